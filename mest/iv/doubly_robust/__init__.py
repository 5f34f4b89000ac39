"""Doubly robust LATE, profiles, conditional effects and sensitivity (Takatsu et al.)."""
