"""Sizes beyond which a table or a request is refused at once, all well above real use."""

MAX_CHAINS = 128
#: Of all chains together, in tuning and again after it.
MAX_DRAWS = 2_000_000
MAX_ROWS = 10_000_000
MAX_LEVELS = 500
MAX_FORMULA_TERMS = 2_000
MAX_DESIGN_COLUMNS = 2_000
# Each arm has its own outcome model and its own column of the propensity model.
MAX_ARMS = 12
