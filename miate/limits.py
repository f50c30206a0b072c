"""Sizes beyond which a table is refused at once, all well above real use."""

MAX_ROWS = 10_000_000
MAX_LEVELS = 500
MAX_DESIGN_COLUMNS = 2_000
