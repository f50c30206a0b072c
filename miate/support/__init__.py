"""Small helpers that know nothing of statistics."""
