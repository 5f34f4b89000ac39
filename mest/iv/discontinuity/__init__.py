"""Fuzzy regression discontinuity."""
