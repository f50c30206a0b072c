"""Conditionals, and the chains that miate declares from them. Nothing here is bound to data."""
