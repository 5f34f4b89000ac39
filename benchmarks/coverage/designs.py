"""Simulated designs. Each takes a generator, and gives a frame with the effect in its `attrs`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from numpy.random import Generator
from scipy.special import expit

import mest

# The regression functions, left and then right, in Calonico, Cattaneo and Titiunik (2014).
CURVES = {
    "Lee": ([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3.0, 7.99, -9.01, 3.56]),
    "Ludwig-Miller": (
        [3.71, 2.3, 3.28, 1.45, 0.23, 0.03],
        [0.26, 18.49, -54.81, 74.3, -45.02, 9.83],
    ),
}


def with_effect(columns: Any, effect: float) -> pd.DataFrame:
    """A frame that knows its true effect, as those of `mest.datasets` do."""
    frame = pd.DataFrame(columns)
    frame.attrs["truth"] = {"late": effect}
    return frame


def confounded(random: Generator, n: int = 2000, strength: float = 0.5) -> pd.DataFrame:
    """An instrument that follows a covariate, and a hidden cause of treatment and outcome."""
    x, hidden, noise = random.normal(size=(3, n))
    z = 1 * (random.random(n) < expit(strength * x))
    d = 1 * (hidden < 1.6 * z - 0.8)
    return with_effect({"y": d + x + 0.5 * hidden + noise, "d": d, "z": z, "x": x}, 1.0)


def cells(random: Generator, n: int = 20_000) -> pd.DataFrame:
    """Binary columns alone, as a table of counts."""
    x1, x2, hidden = random.integers(2, size=(3, n))
    z = 1 * (random.random(n) < expit(x1 + 0.5 * x2 - 0.5))
    d = 1 * (random.random(n) < 0.1 + 0.5 * z + 0.2 * hidden)
    y = 1 * (random.random(n) < 0.1 + 0.2 * (d + x1 + hidden) + 0.1 * x2)
    rows = pd.DataFrame({"y": y, "d": d, "z": z, "x1": x1, "x2": x2})
    return with_effect(rows.value_counts().rename("n").reset_index(), 0.2)


def panel(random: Generator) -> pd.DataFrame:
    """48 states in two years, with a continuous instrument and treatment."""
    state, year = np.divmod(np.arange(96), 2)
    level, (z, hidden, noise) = random.normal(size=48)[state], random.normal(size=(3, 96))
    d = z + level + 0.5 * hidden
    y = d + level + year + 0.5 * hidden + noise
    return with_effect({"y": y, "d": d, "z": z + level, "state": state, "year": year}, 1.0)


def clustered(random: Generator, clusters: int, encouraged: int, spread: float) -> pd.DataFrame:
    """Whole clusters are encouraged. Their sizes are lognormal with this `spread`."""
    sizes = np.maximum(5, 40 * np.exp(random.normal(0, spread, clusters))).astype(int)
    g = np.arange(clusters).repeat(sizes)
    z = 1 * (random.permutation(clusters) < encouraged)[g]
    (hidden, own, noise), shared = (
        random.normal(size=(3, len(g))),
        random.normal(size=(2, clusters)),
    )
    d = 1 * (0.6 * hidden + 0.8 * own + 0.2 * shared[0, g] < 1.6 * z - 0.8)
    y = d + 0.5 * hidden + noise + 0.37 * shared[1, g]
    return with_effect({"y": y, "d": d, "z": z, "g": g}, 1.0)


def judges(random: Generator, cases: int, spread: float, together: int = 1) -> pd.DataFrame:
    """100 judges of unequal leniency, whose cases come in clusters of so many `together`."""
    judge, g = np.arange(100).repeat(cases), np.arange(100 * cases) // together
    hidden = (random.normal(size=len(g)) + random.normal(size=len(g))[g]) / 2**0.5
    d = 1 * (hidden < np.linspace(-1, 1, 100)[judge] * spread * 3**0.5)
    y = 0.6 * random.normal(size=len(g)) - 0.8 * hidden
    return with_effect({"y": y, "d": d, "judge": pd.Categorical(judge), "g": g}, 0.0)


@functools.cache
def _incomes() -> np.ndarray:
    return mest.datasets.load("401k")["inc"].to_numpy()


def skewed(random: Generator) -> pd.DataFrame:
    """The 401(k) data's incomes. Eligibility levels off at high ones, where wealth varies most."""
    income = random.choice(_incomes(), len(_incomes()))
    z = 1 * (random.random(len(income)) < 0.65 - 0.8 * np.exp(-income / 28))
    d = z * (random.random(len(income)) < 0.7)
    y = 10 * d + 0.008 * income**2 + 0.8 * income * random.standard_t(5, len(income))
    return with_effect({"y": y, "d": d, "z": z, "income": income}, 10.0)


def curved(random: Generator, name: str) -> pd.DataFrame:
    """A sharp discontinuity with 500 rows."""
    (left, right), r = CURVES[name], 2 * random.beta(2, 4, 500) - 1
    y = np.where(r < 0, polyval(r, left), polyval(r, right)) + random.normal(0, 0.1295, 500)
    return with_effect({"y": y, "d": 1 * (r >= 0), "r": r}, right[0] - left[0])


def narrow(random: Generator) -> pd.DataFrame:
    """Like Manacorda, Miguel and Vigorito's transfers: a survey only of those near the cutoff."""
    r = random.uniform(-0.02, 0.02, 1948)
    y = random.binomial(2, 0.73 + 0.1 * (r < 0) - r) / 2
    return with_effect({"y": y, "d": 1 * (r < 0), "r": r}, 0.1)


def fuzzy(random: Generator, n: int = 5000) -> pd.DataFrame:
    """A fuzzy discontinuity with some curvature."""
    r, hidden, noise = random.normal(size=(3, n))
    d = 1 * (hidden + 0.2 * r < 2 * (r >= 0) - 1)
    return with_effect(
        {"y": d + r + 0.3 * r * np.abs(r) + 0.5 * hidden + noise, "d": d, "r": r}, 1.0
    )


def claims(random: Generator) -> pd.DataFrame:
    """The simulated claims at their default size."""
    names = {"adverse": "y", "surgery": "d", "prefers_surgery": "z"}
    return mest.datasets.claims(seed=random).rename(columns=names)


def preferences(random: Generator) -> pd.DataFrame:
    """A third as many hospitals, with each surgeon's preference estimated, and overlap in each."""
    frame = mest.datasets.claims(18_000, hospitals=60, surgeons=133, comorbidities=2, seed=random)
    z = mest.iv.preference_instrument(frame, provider="surgeon", treatment="surgery")
    rows = frame.rename(columns={"adverse": "y", "surgery": "d"}).assign(z=z).dropna()
    rows = rows[rows.groupby("hospital", observed=True).z.transform("nunique") == 2]
    rows = rows.assign(hospital=rows.hospital.cat.remove_unused_categories())
    return with_effect(rows, frame.attrs["truth"]["late"])


def followed(random: Generator, n: int = 4000) -> pd.DataFrame:
    """Months to an event. Frailty confounds the treatment, and x also decides who is censored."""

    def risks(x: np.ndarray, frailty: np.ndarray, d: Any) -> np.ndarray:
        return 0.06 * np.exp(0.5 * x + 0.8 * frailty) * 0.5**d

    x, frailty = random.normal(size=n), random.uniform(-1, 1, n)
    z = 1 * (random.logistic(size=n) < 0.6 * x)
    d = np.where(frailty > 0.6, 1, np.where(frailty < -0.7, 0, z))
    lifetime = np.ceil(random.exponential(1 / risks(x, frailty, d)))
    lost = np.ceil(random.exponential(25 * np.exp(0.5 * d - 0.6 * x)))
    columns = {"time": np.minimum(lifetime, lost), "event": lifetime <= lost, "y": lifetime <= 12}
    frame = pd.DataFrame(columns | {"x": x, "z": z, "d": d})
    # The compliers' true curves by quadrature, for arms treated and untreated, and months 0 to 12.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rates = risks(
        nodes[:, None], np.linspace(-0.7, 0.6, 261)[1::2], np.array([1, 0])[:, None, None]
    )
    curves = np.exp(-rates[..., None] * np.arange(13)).mean(axis=2)
    frame.attrs["curves"] = np.tensordot(weights / weights.sum(), curves, (0, 1)).tolist()
    return frame


def wavy(random: Generator, n: int = 2000) -> pd.DataFrame:
    """A confounder that no line follows. The effect varies with it, and compliance does not."""

    def propensity(x: np.ndarray) -> np.ndarray:
        return expit(0.3 + np.sin(2 * x))

    def effect(x: np.ndarray) -> np.ndarray:
        return 1 + x**2 / 4

    x, hidden, grid = random.uniform(-2, 2, n), random.random(n), np.linspace(-2, 2, 100_001)
    z = 1 * (random.random(n) < propensity(x))
    d = 1 * (hidden < 0.15 + 0.7 * z)
    y = effect(x) * d + np.sin(2 * x) + hidden + random.normal(size=n)
    tilt = np.minimum(propensity(grid), 1 - propensity(grid))
    frame = with_effect({"y": y, "d": d, "z": z, "x": x}, np.average(effect(grid), weights=tilt))
    frame.attrs["truth"]["ate"] = effect(grid).mean()
    return frame
