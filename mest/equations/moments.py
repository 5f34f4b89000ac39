"""Means, variances and ratios."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mest.aliases import Row, Theta, Value
from mest.equations.blocks import Block
from mest.equations.variables import Regressors, Variable, read


def mean(y: Variable, *, weight: Variable | None = None, subset: Variable | None = None) -> Block:
    """The mean of `y`, which may be a vector or a list of columns: psi = weight (y - mean).

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.mean("inc"), data)
    """
    if isinstance(y, list | tuple):
        several = Regressors.of(y, intercept=False)
        return replace(mean(several, weight=weight, subset=subset), _start=several.zeros)

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        return (1.0 if weight is None else read(weight, theta, row)) * (read(y, theta, row) - own)

    return Block(
        equations, lambda shape_of: np.zeros(shape_of(y)), lambda own, *_: own, None, subset
    )


def variance(y: Variable, *, subset: Variable | None = None) -> Block:
    """The `"mean"` and `"variance"` of `y`: psi = (y - mean, (y - mean)^2 - variance).

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.variance("inc"), data)
    """

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        deviation = read(y, theta, row) - own["mean"]
        return {"mean": deviation, "variance": deviation**2 - own["variance"]}

    return Block(
        equations,
        lambda shape_of: dict.fromkeys(["mean", "variance"], np.zeros(shape_of(y))),
        _subset=subset,
    )


def ratio(numerator: Variable, denominator: Variable, *, subset: Variable | None = None) -> Block:
    """The ratio of two means: psi = numerator - ratio * denominator.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.ratio("nettfa", "inc"), data)
    """

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        return read(numerator, theta, row) - own * read(denominator, theta, row)

    return Block(equations, lambda shape_of: np.zeros(shape_of(numerator)), _subset=subset)
