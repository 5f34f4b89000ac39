"""Linear IV: the Wald estimator, two-stage least squares, LIML, GMM and UJIVE.

UJIVE is from Kolesar (2013) and Goldsmith-Pinkham, Hull and Kolesar (2025). The equations are in
docs/methods/linear.md and docs/methods/many-instruments.md.
"""

from mest.iv.linear.result import LinearEffect

__all__ = ["LinearEffect"]  # pickles of format 1 look for it here
