"""A regression of any family: its coefficients, tests, predictions, checks and tables."""
