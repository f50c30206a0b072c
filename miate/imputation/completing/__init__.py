"""From posterior draws to completed tables."""
