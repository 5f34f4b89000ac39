"""Blocks that use an instrument."""

from __future__ import annotations

import jax.numpy as jnp

from mest.aliases import Row, Theta, Value
from mest.equations.blocks import Block
from mest.equations.regression import glm
from mest.equations.variables import Regressors, Variable, Variables, read
from mest.errors import check_choice


def linear_iv(
    y: Variable,
    treatment: Variables,
    instrument: Variables,
    x: Variables = (),
    *,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """Linear IV: psi = (x, instrument) (y - (x, treatment) @ coefficients).

    With more instruments than treatments, fit it with `mest.gmm`.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.linear_iv("nettfa", "p401k", "e401k", ["inc"]), data)
    """
    covariates = Regressors.of(x, intercept)
    regressors, instruments = covariates.plus(treatment).explaining(y), covariates.plus(instrument)

    def fitted(own: Theta, theta: Theta, row: Row) -> Value:
        return regressors(theta, row) @ own

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        return instruments(theta, row) * (read(y, theta, row) - fitted(own, theta, row))

    def in_subset(row: Row) -> Value:
        return instruments(None, row) * (1.0 if subset is None else read(subset, None, row) != 0)

    return Block(equations, regressors.zeros, fitted, _subset=subset, _instruments=in_subset)


def residual_inclusion(
    y: Variable,
    treatment: Variable,
    fitted: Variable,
    x: Variables = (),
    *,
    family: str = "gaussian",
    link: str | None = None,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """Two-stage residual inclusion: a GLM of `y` on `x`, the treatment and its residual.

    `fitted` is the first stage's prediction, such as `prediction("first")`.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fitted = eq.prediction("first")
        >>> second = eq.residual_inclusion("pira", "p401k", fitted, family="binomial")
        >>> model = mest.stack(first=eq.glm("p401k", ["e401k"]), second=second)
        >>> fit = mest.fit(model, data)
    """

    def residual(theta: Theta, row: Row) -> Value:
        return read(treatment, theta, row) - read(fitted, theta, row)

    design = Regressors.of(x, intercept).plus([treatment, residual])
    return glm(y, design, family=family, link=link, subset=subset)


def structural_mean(
    y: Variable,
    treatment: Variable,
    instrument: Variable,
    expected: Variable,
    *,
    modifiers: Variables = (),
    model: str = "additive",
    subset: Variable | None = None,
) -> Block:
    """A structural mean model, by g-estimation: psi = v (instrument - expected) h.

    Args:
        y: The outcome.
        treatment: The treatment, whose effect is `v @ coefficients`.
        instrument: The instrument. With no unmeasured confounding it is the treatment itself.
        expected: The instrument's mean given the covariates, such as `prediction("propensity")`.
        modifiers: With an intercept, these make v.
        model: `"additive"`, where h = y - effect * treatment, or `"multiplicative"`, where
            h = y exp(-effect * treatment).
        subset: A variable that is non-zero in the rows to fit.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> e = eq.glm("e401k", ["inc"], family="binomial")
        >>> effect = eq.structural_mean("nettfa", "p401k", "e401k", eq.prediction("e"))
        >>> model = mest.stack(e=e, effect=effect)
        >>> fit = mest.fit(model, data)
    """
    check_choice("model", model, ["additive", "multiplicative"])
    design = Regressors.of(modifiers, None)

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        outcome, shift = (
            read(y, theta, row),
            read(treatment, theta, row) * (design(theta, row) @ own),
        )
        untreated = outcome - shift if model == "additive" else outcome * jnp.exp(-shift)
        residual = read(instrument, theta, row) - read(expected, theta, row)
        return design(theta, row) * (residual * untreated)

    return Block(equations, design.zeros, _subset=subset)
