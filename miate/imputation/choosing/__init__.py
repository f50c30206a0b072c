"""Learn the flexible model from the data, and choose between it and the causal chain."""
