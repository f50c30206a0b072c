"""Whether the arms can be compared: overlap, balance, and what mends them."""
