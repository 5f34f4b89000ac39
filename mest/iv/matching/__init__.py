"""Matching on the instrument propensity: the comparator of Lehmann, Li, Saran and Li (2016)."""

from mest.iv.matching.estimator import MatchedEffect

__all__ = ["MatchedEffect"]  # pickles of format 1 look for it here
