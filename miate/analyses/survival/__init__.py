"""Effects on a time to an event. docs/survival.md has the formulas."""
