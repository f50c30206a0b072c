"""Regressions fitted to one completed table, each with the influence of its own fitting."""
