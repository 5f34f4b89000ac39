"""The average treatment effect. Each block's parameters are `ate`, `treated` and `untreated`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mest.aliases import Row, Theta, Value
from mest.equations.blocks import Block, Domain
from mest.equations.variables import Variable, read


def _two_arms(arm: Callable[[int, Any, Any, Any], Any], subset: Variable | None) -> Block:
    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        return {
            "ate": own["treated"] - own["untreated"] - own["ate"],
            "treated": arm(1, own["treated"], theta, row),
            "untreated": arm(0, own["untreated"], theta, row),
        }

    start = {"ate": 0.0, "treated": 0.0, "untreated": 0.0}
    return Block(equations, lambda _: start, _subset=subset)


def _weighting(block: Block, treatment: Variable, propensity: Variable) -> Block:
    """The block, knowing the values that a treatment and its propensity may take."""
    domains = (
        Domain(treatment, lambda a: a * a == a, "0 or 1", varies=True),
        Domain(propensity, lambda e: (e > 0) & (e < 1), "strictly between 0 and 1"),
    )
    impossible = (
        lambda _, theta, row: abs(read(propensity, theta, row) - 0.5) > 0.5,
        "The propensity is outside 0 to 1 in {rows}",
        "Fit the propensity with family='binomial'.",
    )
    return replace(block, _domains=domains, _bounds=(impossible,) if callable(propensity) else ())


def _weight(arm: int, treatment: Variable, propensity: Variable, theta: Theta, row: Row) -> Value:
    a, e = read(treatment, theta, row), read(propensity, theta, row)
    return a / e if arm else (1 - a) / (1 - e)


def g_formula(treated: Variable, untreated: Variable, *, subset: Variable | None = None) -> Block:
    """The means of the outcomes predicted with and without treatment: psi = predicted - mean.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> arms = [eq.prediction("m", e401k=arm) for arm in (1, 0)]
        >>> model = mest.stack(m=eq.glm("nettfa", "e401k * inc"), ate=eq.g_formula(*arms))
        >>> fit = mest.fit(model, data)
    """

    def arm(which: int, mean: Any, theta: Theta, row: Row) -> Value:
        return read(treated if which else untreated, theta, row) - mean

    return _two_arms(arm, subset)


def ipw(
    y: Variable,
    treatment: Variable,
    propensity: Variable,
    *,
    normalise: bool = True,
    subset: Variable | None = None,
) -> Block:
    """Inverse probability weighting: psi = w (y - mean) in each arm, where w is a / e or its like.

    That is Hajek's. Without `normalise` it is Horvitz and Thompson's, psi = w y - mean.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> e = eq.glm("e401k", ["inc"], family="binomial")
        >>> model = mest.stack(e=e, ate=eq.ipw("nettfa", "e401k", eq.prediction("e")))
        >>> fit = mest.fit(model, data)
    """

    def arm(which: int, mean: Any, theta: Theta, row: Row) -> Value:
        weight = _weight(which, treatment, propensity, theta, row)
        return weight * read(y, theta, row) - (weight if normalise else 1.0) * mean

    return _weighting(_two_arms(arm, subset), treatment, propensity)


def aipw(
    y: Variable,
    treatment: Variable,
    propensity: Variable,
    treated: Variable,
    untreated: Variable,
    *,
    subset: Variable | None = None,
) -> Block:
    """Augmented IPW: psi = m + w (y - m) - mean in each arm, where m is the outcome predicted.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> e = eq.glm("e401k", ["inc"], family="binomial")
        >>> m = eq.glm("nettfa", ["e401k", "inc"])
        >>> arms = [eq.prediction("m", e401k=arm) for arm in (1, 0)]
        >>> model = mest.stack(e=e, m=m, ate=eq.aipw("nettfa", "e401k", eq.prediction("e"), *arms))
        >>> fit = mest.fit(model, data)
    """

    def arm(which: int, mean: Any, theta: Theta, row: Row) -> Value:
        fitted = read(treated if which else untreated, theta, row)
        weight = _weight(which, treatment, propensity, theta, row)
        return fitted + weight * (read(y, theta, row) - fitted) - mean

    return _weighting(_two_arms(arm, subset), treatment, propensity)
