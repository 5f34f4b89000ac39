"""Regressions. Each score is the automatic gradient of its objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special

from mest.aliases import Absorb, Row, Theta, Value
from mest.data.grouping import factors_in
from mest.equations.blocks import Block, Domain, OwnEquations
from mest.equations.variables import Regressors, Shapes, Variable, Variables, is_term, read
from mest.errors import InputError, check_between, check_choice, check_count

_INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda eta: eta,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    "probit": special.ndtr,
    "cloglog": lambda eta: -jnp.expm1(-jnp.exp(eta)),
}
_DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "log",
    "negative_binomial": "log",
}
_CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}
_DOMAINS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "binomial": (lambda y: (y >= 0) & (y <= 1), "between 0 and 1"),
    "poisson": (lambda y: y >= 0, "zero or more"),
    "gamma": (lambda y: y >= 0, "zero or more"),
    "negative_binomial": (lambda y: y >= 0, "zero or more"),
}


def _log_likelihood(family: str, link: str, eta: Value, y: Any, alpha: Value) -> Any:
    """Up to terms that involve no parameter."""
    mu = _INVERSE_LINKS[link](eta)
    if family == "gaussian":
        return -((y - mu) ** 2) / 2
    log_mu = eta if link == "log" else special.log_ndtr(eta) if link == "probit" else jnp.log(mu)
    if family == "binomial":
        if link == "probit":  # these two keep their digits far into the upper tail
            return y * log_mu + (1 - y) * special.log_ndtr(-eta)
        return y * log_mu + (1 - y) * (-jnp.exp(eta) if link == "cloglog" else jnp.log1p(-mu))
    if family == "poisson":
        return y * log_mu - mu
    if family == "gamma":
        return -y / mu - log_mu
    size = 1 / alpha
    ways = special.gammaln(y + size) - special.gammaln(size)
    return ways + y * (log_mu + jnp.log(alpha)) - (y + size) * jnp.log1p(alpha * mu)


# In eta and alpha. jit keeps the trace, which for a probit takes longer than a small fit does.
_slopes = jax.jit(jax.grad(_log_likelihood, (2, 4)), static_argnums=(0, 1))


def glm(
    y: Variable,
    x: Variables,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: Variable | None = None,
    dispersion: float | None = None,
    weight: Variable | None = None,
    intercept: bool | None = None,
    subset: Variable | None = None,
    absorb: Absorb = None,
) -> Block:
    """A generalised linear model: psi = x dl/deta, for a log-likelihood l and eta = x @ beta.

    With the default links but the gamma's and negative binomial's, that is x (y - mean). It
    predicts the mean.

    Args:
        y: The response.
        x: The covariates.
        family: `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"` or `"negative_binomial"`.
        link: `"identity"`, `"log"`, `"logit"`, `"probit"` or `"cloglog"`. The default is
            identity for the Gaussian, logit for the binomial and log for the rest.
        offset: Added to the linear predictor.
        dispersion: The negative binomial's alpha, in variance = mu + alpha mu^2. If it is not
            given it is estimated, and is the last parameter.
        weight: Multiplies this block's equations, and may depend on earlier blocks.
        intercept: Whether to add an intercept. By default, unless `x` is a whole matrix.
        subset: A variable that is non-zero in the rows to fit.
        absorb: Columns whose levels each get an effect. The intercept is then their average.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.glm("e401k", ["inc"], family="binomial"), data)
    """
    if factors := factors_in(absorb):
        if intercept is False:
            raise InputError("With absorb= the intercept is the average effect, so it must stay.")
        intercept = True
    check_choice("family", family, _DEFAULT_LINKS)
    chosen = _DEFAULT_LINKS[family] if link is None else link
    check_choice("link", chosen, _INVERSE_LINKS)
    if dispersion is not None:
        if family != "negative_binomial":
            raise InputError("dispersion= applies to family='negative_binomial' only.")
        check_between("dispersion", dispersion, 0, np.inf)
    design, inverse_link = Regressors.of(x, intercept).explaining(y), _INVERSE_LINKS[chosen]
    free_alpha = family == "negative_binomial" and dispersion is None

    def predictor(own: Theta, theta: Theta, row: Row) -> Value:
        eta = design(theta, row) @ (own[:-1] if free_alpha else own)
        return eta if offset is None else eta + read(offset, theta, row)

    def assemble(in_eta: Value, in_alpha: Value, theta: Theta, row: Row) -> Value:
        scale = 1.0 if weight is None else read(weight, theta, row)
        scores = design(theta, row) * (scale * in_eta)
        return jnp.append(scores, scale * in_alpha) if free_alpha else scores

    def moments(own: Theta, theta: Theta, row: Row) -> Value:
        mu = inverse_link(predictor(own, theta, row))
        residual = read(y, theta, row) - mu
        return assemble(residual, residual**2 - mu - own[-1] * mu**2, theta, row)

    def scores(own: Theta, theta: Theta, row: Row) -> Value:
        alpha = own[-1] if free_alpha else float(dispersion or 1)
        eta = predictor(own, theta, row)
        in_eta, in_alpha = _slopes(family, chosen, eta, read(y, theta, row), alpha)
        return assemble(in_eta, in_alpha, theta, row)

    def start(shape_of: Shapes) -> pd.Series:
        zeros = design.zeros(shape_of)
        return pd.concat([zeros, pd.Series({"alpha": 0.0})]) if free_alpha else zeros

    def mean(own: Theta, theta: Theta, row: Row) -> Value:
        return inverse_link(predictor(own, theta, row))

    bounds: list[tuple[OwnEquations, str, str]] = []
    if family == "binomial" and chosen in ("log", "identity"):
        other = "'poisson', whose sandwich" if chosen == "log" else "'gaussian', whose sandwich"
        bounds.append(
            (
                lambda *args: jnp.abs(mean(*args) - 0.5) > 0.5,
                "The fitted risk is outside 0 to 1 in {rows}",
                f"Use family={other} is valid for a 0/1 response.",
            )
        )
    elif family != "gaussian" and chosen == "identity":
        remedy = "Use link='log', or family='gaussian'."
        bounds.append(
            (lambda *args: mean(*args) <= 0, "The fitted mean is negative in {rows}", remedy)
        )
    if factors and bounds:
        raise InputError(
            f"absorb= cannot keep the mean valid under link={chosen!r}. {bounds[0][2]}"
        )
    if free_alpha:
        bounds.append(
            (
                lambda own, *_: own[-1] < 0,
                "alpha is negative, since the counts vary less than Poisson ones",
                "The negative binomial then fits best at alpha = 0; use family='poisson'.",
            )
        )

    # Other links' likelihoods are undefined or not concave at zero, so moments lead the way.
    canonical = (family, chosen) in _CANONICAL
    return Block(
        moments if canonical else scores,
        start,
        mean,
        None if canonical else moments,
        subset,
        (Domain(y, *_DOMAINS[family]),) if family in _DOMAINS else (),
        _bounds=tuple(bounds),
        _absorb=factors,
    )


def multinomial(
    y: Variable,
    x: Variables,
    *,
    classes: int,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """A multinomial logit: psi = x (1[y = k] - p_k) for each class k but the first.

    `y` is a category, or is coded 0 to `classes - 1`. It predicts every class's probability.
    The coefficients have a row for each covariate and a column for each class but the first.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.claims(3000)
        >>> fit = mest.fit(eq.multinomial("insurance", ["age"], classes=4), data)
    """
    check_count("classes", classes, 2)
    design = Regressors.of(x, intercept).explaining(y)

    def probabilities(own: Theta, theta: Theta, row: Row) -> Value:
        return jax.nn.softmax(jnp.append(0.0, design(theta, row) @ own))

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        if is_term(y, row):
            observed = read(y, theta, row, is_covariate=True)
            if len(observed) != classes - 1:
                raise InputError(f"{y!r} has {len(observed) + 1} levels, but classes={classes}.")
        else:
            observed = read(y, theta, row) == jnp.arange(1, classes)
        return jnp.outer(design(theta, row), observed - probabilities(own, theta, row)[1:])

    def start(shape_of: Shapes) -> pd.DataFrame:
        levels = shape_of.encoded(y)
        labelled = levels is not None and len(levels.names) == classes - 1
        columns = levels.names if levels and labelled else range(1, classes)
        return pd.DataFrame(0.0, design.zeros(shape_of).index, columns)

    return Block(
        equations,
        start,
        probabilities,
        _subset=subset,
        _domains=(Domain(y, lambda v: np.isin(v, range(classes)), f"0 to {classes - 1}"),),
    )


def ridge(
    y: Variable,
    x: Variables,
    *,
    penalty: Any,
    family: str = "gaussian",
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """A penalised GLM: psi = x (y - mean) - penalty * coefficients.

    The penalty is per row: divide a whole-sample one by n. One number spares an intercept that
    mest added; an array gives each coefficient its own. The sandwich is about the penalised
    estimand, so it does not account for shrinkage bias.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.ridge("nettfa", ["inc", "age"], penalty=0.1), data)
    """
    check_choice("family", family, [name for name, _ in sorted(_CANONICAL)])
    strength = np.array(penalty, float)
    if strength.ndim > 1 or not (np.isfinite(strength) & (strength >= 0)).all():
        raise InputError(
            f"penalty must be a number or a vector, and not negative; got {penalty!r}."
        )
    plain = glm(y, x, family=family, intercept=intercept, subset=subset)

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        if strength.ndim and len(strength) != len(own):
            raise InputError(f"penalty has {len(strength)} values for {len(own)} coefficients.")
        spared = int(Regressors.of(x, intercept).has_intercept(theta, row) and not strength.ndim)
        return plain._equations(own, theta, row) - strength * (np.arange(len(own)) >= spared) * own

    return replace(plain, _equations=equations)


def _robust(
    y: Variable, design: Regressors, score: Callable[[Any], Any], subset: Variable | None
) -> Block:
    def fitted(own: Theta, theta: Theta, row: Row) -> Value:
        return design(theta, row) @ own

    def with_score(of: Callable[[Any], Any]) -> Any:
        return lambda own, theta, row: (
            design(theta, row) * of(read(y, theta, row) - fitted(own, theta, row))
        )

    # A bounded score is flat far from the root, so least squares leads the way.
    return Block(with_score(score), design.zeros, fitted, with_score(lambda r: r), subset)


def huber(
    y: Variable,
    x: Variables = (),
    *,
    k: float,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """Huber's regression: psi = x clip(residual, -k, k), with `k` in the units of `y`.

    The usual choice of `k` is 1.345 times the residuals' robust standard deviation.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.huber("nettfa", ["inc"], k=20), data)
    """
    check_between("k", k, 0, np.inf)
    return _robust(
        y, Regressors.of(x, intercept).explaining(y), lambda r: jnp.clip(r, -k, k), subset
    )


def quantile(
    y: Variable,
    x: Variables = (),
    *,
    q: float = 0.5,
    bandwidth: float,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """Smoothed quantile regression: psi = x (q - Phi(-residual / bandwidth)).

    The bandwidth is in the units of `y`. The residuals' standard deviation times n^(-1/3) keeps
    the smoothing bias below the standard error.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.quantile("inc", q=0.9, bandwidth=2), data)
    """
    check_between("q", q, 0, 1)
    check_between("bandwidth", bandwidth, 0, np.inf)
    return _robust(
        y, Regressors.of(x, intercept), lambda r: q - special.ndtr(-r / bandwidth), subset
    )
