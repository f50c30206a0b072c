"""The effect of a categorical treatment."""
