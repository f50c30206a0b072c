"""A complete table in, estimates and influence values out."""
