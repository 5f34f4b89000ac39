"""The simulation designs of the five papers. Columns: outcome y, treatment d, instrument z."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from mest.datasets.drawing import Seed, coins, expit, generator, numbered, simulated
from mest.errors import check_between, check_choice

_STRATA = ["complier", "always_taker", "never_taker"]


def matching_weights(
    n: int = 2000,
    *,
    beta: float = 1.0,
    strength: float = 1.0,
    interaction: str | None = None,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Lehmann et al. (2016), with error variances of 0.1, which the paper omits.

    Args:
        beta: The treatment's coefficient in the outcome's logit.
        strength: The instrument's coefficient in the treatment's logit. Table 4 fits 2.
        interaction: `"outcome"` adds x1 x2 to the logits of z and y, as in Table 4. `"both"` adds
            it to that of d as well.

    The truth is the complier effect under `"ipw"`, and under `"matching"` for k = 1, 2 and 3.

    Examples:
        >>> data = mest.datasets.matching_weights(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    check_choice("interaction", interaction, [None, "outcome", "both"])
    random = generator(n, seed)
    x1, x2, first, second = random.standard_normal((4, n))
    e, untreated, base = _logits(x1, x2, first, second, interaction)
    z = coins(random, e, n)
    d = coins(random, expit(untreated + strength * z), n)
    columns = {"y": coins(random, expit(base + beta * d), n), "d": d, "z": z, "x1": x1, "x2": x2}
    return simulated(columns, **_matching_truth(beta, strength, interaction))


def _logits(x1: Any, x2: Any, first: Any, second: Any, interaction: str | None) -> Any:
    shared = 0.25 * (x2 - x1) + x1 * x2 * (interaction is not None)
    untreated = -1 + x1 * x2 * (interaction == "both") + 0.1**0.5 * first
    return expit(-1 + shared), untreated, shared + 0.1**0.5 * (0.8 * first + 0.6 * second)


@functools.cache
def _matching_truth(beta: float, strength: float, interaction: str | None) -> dict[str, float]:
    wide = np.linspace(-6, 6, 121)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    x1, x2, first, second = np.ix_(wide, wide, nodes, nodes)
    e, untreated, base = _logits(x1, x2, first, second, interaction)
    density = math.prod(np.ix_(*[np.exp(-(wide**2) / 2)] * 2, weights, weights))
    compliers = density * (expit(untreated + strength) - expit(untreated))
    effect = expit(base + beta) - expit(base)
    tilts = {"ipw": 1.0, "matching": np.minimum(e, 1 - e)}
    tilts |= {f"matching_{k}": np.minimum(k * e, 1 - e) for k in (2, 3)}
    return {name: float(np.average(effect, weights=compliers * h)) for name, h in tilts.items()}


def profiling(n: int = 2000, *, design: str = "fixed", seed: Seed = 0) -> pd.DataFrame:
    """The `"fixed"` or `"random"` design of Hangartner et al., with one covariate x and no y.

    The truth has each stratum's `"mean"` and `"share"`. The random design draws them anew.

    Examples:
        >>> data = mest.datasets.profiling(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    check_choice("design", design, ["fixed", "random"])
    random = generator(n, seed)
    shares, encouraged, means, spreads = (
        np.ones(3) / 3,
        0.75,
        np.array([2, 0.5, 1]),
        np.array([0.5, 2, 1]),
    )
    if design == "random":
        shares, encouraged = 0.1 + 0.7 * random.dirichlet(np.ones(3)), random.uniform(0.1, 0.9)
        means, spreads = random.uniform(-2, 2, 3), random.uniform(0.25, 2, 3)
    stratum, z = random.choice(3, n, p=shares), coins(random, encouraged, n)
    x = random.normal(means[stratum], spreads[stratum])
    return simulated(
        {"d": np.where(stratum == 0, z, stratum == 1), "z": z, "x": x},
        mean=dict(zip(_STRATA, means.tolist(), strict=True)),
        share=dict(zip(_STRATA, shares.tolist(), strict=True)),
    )


def doubly_robust(
    n: int = 5000, *, scenario: int = 1, strength: float = 1.1, seed: Seed = 0
) -> pd.DataFrame:
    """Scenario 1, 2 or 3 of Takatsu, Kennedy and Keele. Only in 2 are linear logits right for z.

    The column `effect` is each row's true conditional effect. The truth has the `"late"`, and
    each stratum's `"share"` and `"mean_x1"`.

    Examples:
        >>> data = mest.datasets.doubly_robust(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    check_choice("scenario", scenario, [1, 2, 3])
    random, jump = generator(n, seed), scenario == 1
    x1, x2, hidden = random.uniform(-1, 1, n), coins(random, 0.3, n), random.uniform(-1.5, 1.5, n)
    z = coins(random, expit(0.4 * x1 - 0.8 * x2 + 0.4 * (scenario != 2) * (x1 > 0)), n)
    without, encouraged, effect = _scenario(x1, x2, hidden, scenario, strength)
    d = coins(random, np.where(z, encouraged, without), n)
    base = 40 - 7 * x1 - 8 * x2 + 10 * jump * (x1 > 0) + 1.5 * hidden + random.normal(0, 0.2, n)
    columns = {"y": base + effect * d, "d": d, "z": z, "x1": x1, "x2": x2, "effect": effect}
    return simulated(columns, **_scenario_truth(scenario, strength))


def _scenario(x1: Any, x2: Any, hidden: Any, scenario: int, strength: float) -> Any:
    bent, positive = scenario != 2, x1 > 0
    logit = -0.3 - 0.4 * x1 - 0.14 * x2 - 0.7 * bent * positive + 0.7 * hidden
    effect = -4 * x1 + 6 * (x2 - 0.3) - 4 * (scenario == 1) * (positive - 0.5)
    return expit(logit), expit(logit + strength - 0.55 * bent * x1), effect


@functools.cache
def _scenario_truth(scenario: int, strength: float) -> dict[str, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(24)
    x1, x2, hidden = np.ix_(np.append(nodes - 1, nodes + 1) / 2, np.arange(2), 1.5 * nodes)
    density = math.prod(np.ix_(np.tile(weights, 2) / 4, np.array([0.7, 0.3]), weights / 2))
    without, encouraged, effect = _scenario(x1, x2, hidden, scenario, strength)
    chances = encouraged - without, without, 1 - encouraged
    masses = {name: density * chance for name, chance in zip(_STRATA, chances, strict=True)}
    return {
        "late": float((masses["complier"] * effect).sum() / masses["complier"].sum()),
        "share": {name: float(mass.sum()) for name, mass in masses.items()},
        "mean_x1": {name: float((mass * x1).sum() / mass.sum()) for name, mass in masses.items()},
    }


def exclusion(
    n: int = 2000,
    *,
    compliers: float = 0.4,
    predictors: str = "strong",
    effect: float = 0.25,
    confounded: bool = False,
    n_predictors: int = 5,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Liu, Lawlor, Ungar and Kording. The column `complier` is the hidden truth.

    Args:
        compliers: Their share.
        predictors: How well x1, x2, ... predict compliance: `"strong"`, `"weak"` or `"none"`.
        effect: The compliers' effect, and the truth's `"late"`.
        confounded: The paper's confounder does not affect treatment. With this it decides who,
            among the non-compliers, always takes it.
        n_predictors: The number of predictors. The paper's first figure has none.

    Examples:
        >>> data = mest.datasets.exclusion(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    from scipy.special import ndtr

    check_between("compliers", compliers, 0, 1)
    check_choice("predictors", predictors, ["strong", "weak", "none"])
    random = generator(n, seed)
    x = random.standard_normal((n, n_predictors))
    index = x @ random.uniform(0, 100, n_predictors) * (predictors != "none")
    index += 75 * random.standard_normal(n) * (predictors != "strong" or not n_predictors)
    rank, confounder = ndtr((index - index.mean()) / index.std()), random.normal(0, 2**0.5, n)
    complier, z = rank >= 1 - compliers, coins(random, 0.5, n)
    d = np.where(complier, z, confounder > 0 if confounded else rank >= (1 - compliers) / 2)
    y = (effect + 0.25 * ~complier) * d + confounder + random.standard_normal(n)
    return simulated({"y": y, "d": d, "z": z, **numbered(x), "complier": complier}, late=effect)


def synthetic_1(n: int = 1000, *, eta: float = 0.0, seed: Seed = 0) -> pd.DataFrame:
    """Design 1 of Agniel, Han and Cefalu. A hidden covariate moves compliance by `eta`.

    Examples:
        >>> data = mest.datasets.synthetic_1(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    random = generator(n, seed)
    x, hidden, z = random.standard_normal((n, 4)), coins(random, 0.5, n), coins(random, 0.5, n)
    d = z * coins(random, expit(x @ [0.5, 0.5, 1, 1] + eta * hidden), n)
    y = x.sum(axis=1) + hidden + 2 + d + random.standard_normal(n)
    return simulated({"y": y, "d": d, "z": z, **numbered(x)}, late=1.0)


def synthetic_2(
    n: int = 1000,
    *,
    compliance_effect: float = 0.0,
    compliers: float = 0.5,
    slope: float = math.log(math.log(2)),
    effect: float = 0.0,
    complier_slope: float = 1.0,
    never_taker_slope: float = 1.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Design 2 of Agniel, Han and Cefalu.

    Args:
        compliance_effect: How much higher compliers' outcomes are without treatment.
        compliers: The chance of complying at x1 = 0.
        slope: The slope of its logit. The default is what the authors' script computes; they
            probably meant log 2.
        effect: The compliers' effect, and the truth's `"late"`.
        complier_slope: The outcome's slope in x1 among compliers.
        never_taker_slope: The same among never-takers.

    Examples:
        >>> data = mest.datasets.synthetic_2(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    check_between("compliers", compliers, 0, 1)
    random = generator(n, seed)
    x, z = random.standard_normal(n), coins(random, 0.5, n)
    complier = coins(random, expit(math.log(compliers / (1 - compliers)) + slope * x), n)
    y = complier * (compliance_effect + effect * z) + random.standard_normal(n)
    y += np.where(complier, complier_slope, never_taker_slope) * x
    return simulated({"y": y, "d": complier * z, "z": z, "x1": x}, late=effect)
