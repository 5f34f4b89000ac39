"""Learners for nuisance models. Any scikit-learn estimator may be used beside these."""

from mest.learners.crossfit import cross_fit
from mest.learners.glm import GLM
from mest.learners.network import Network
from mest.learners.stacking import Stack

__all__ = ["GLM", "Network", "Stack", "cross_fit"]
