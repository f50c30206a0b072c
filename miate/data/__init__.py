"""The encoded table: its columns, checked once, and their roles."""
