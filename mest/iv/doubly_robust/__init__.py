"""Doubly robust LATE, profiles, conditional effects and sensitivity.

From the slides of Takatsu, Kennedy and Keele. The equations are in docs/methods/doubly-robust.md.
"""
