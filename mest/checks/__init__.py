"""Checks of hand-derived formulas. Internal; use the names in `mest.verify`."""
