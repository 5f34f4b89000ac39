"""The rows of the table. An analysis takes a frame, and says whether it covered the truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mest
from benchmarks.coverage import derived, designs
from benchmarks.studies.common import ROLES, columns

Analysis = Callable[[pd.DataFrame], bool]


class Case(NamedTuple):
    """A design, the default analysis, and what the warning advises or a peer does."""

    title: str
    draw: Callable[[Any], pd.DataFrame]
    default: Analysis
    other: Analysis | None = None
    other_name: str = ""
    is_sound: bool = False


def covers(estimator: str, frame: pd.DataFrame, by_set: bool = False, **options: Any) -> bool:
    """Whether the printed interval, or the weak-instrument set, holds the true effect."""
    roles = {"outcome": "y", "treatment": "d"} if "running" in options else ROLES
    result, truth = getattr(mest.iv, estimator)(frame, **roles | options), frame.attrs["truth"]
    pieces = result.weak_iv_set() if by_set else result.summary()[["lower", "upper"]].to_numpy()
    return any(lower <= truth["late"] <= upper for lower, upper in pieces)


def profile_covers(frame: pd.DataFrame) -> bool:
    """Compliance is unrelated to x in `designs.confounded`, so the compliers' mean is 0."""
    result = mest.iv.profile(frame, treatment="d", instrument="z", describe=["x"], covariates=["x"])
    return bool(result["x", "complier"].test().p_value >= 0.05)


def rdrobust_covers(frame: pd.DataFrame) -> bool:
    """rdrobust's robust interval, with its defaults."""
    from rdrobust import rdrobust

    sign = 1 if frame.d[frame.r.idxmax()] else -1
    lower, upper = rdrobust(sign * frame.y, frame.r).ci.to_numpy()[2]
    return bool(lower <= frame.attrs["truth"]["late"] <= upper)


def ratio_covers(estimator: str, frame: pd.DataFrame, **options: Any) -> bool:
    """The risk ratio, from the outcome without censoring."""
    treated, untreated = 1 - np.array(frame.attrs["curves"])[:, -1]
    row = getattr(mest.iv, estimator)(frame, **ROLES, **X, **options).risk_ratio().iloc[0]
    return bool(row["lower"] <= treated / untreated <= row["upper"])


_survival_draws: dict[bytes, tuple[dict[str, bool], list[Any]]] = {}


def survival_covers(what: str, frame: pd.DataFrame) -> bool:
    """One of the estimates of `complier_survival`. The table's rows share each draw's fit."""
    if (key := frame["x"][:8].to_numpy().tobytes()) not in _survival_draws:
        with warnings.catch_warnings(record=True) as caught:
            _survival_draws[key] = _survival(frame), caught
    covered, caught = _survival_draws[key]
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    return covered[what]


def _survival(frame: pd.DataFrame) -> dict[str, bool]:
    roles: dict[str, Any] = {"time": "time", "event": "event", "treatment": "d", "instrument": "z"}
    found = mest.iv.complier_survival(frame, **roles, **X, horizon=12)
    curves = np.array(frame.attrs["curves"])
    treated, untreated = 1 - curves[:, -1]
    each = {
        "difference": (found.summary(), treated - untreated),
        "ratio": (found.risk_ratio(), treated / untreated),
        "mean": (found.restricted_mean.summary(), (curves[0] - curves[1])[:-1].sum()),
        "bands": (found.curves.bands(draws=20_000), curves[:, 1:].ravel()),
    }
    return {
        k: bool(((t["lower"] <= true) & (true <= t["upper"])).all())
        for k, (t, true) in each.items()
    }


def mended(title: str, draw: Any, default: Any, name: str, **remedy: Any) -> Case:
    """A case whose remedy is some other options."""
    return Case(title, draw, default, partial(default, **remedy), name)


def sound(title: str, draw: Any, default: Analysis) -> Case:
    """A case that should cover and get no warning."""
    return Case(title, draw, default, is_sound=True)


tsls, weighted = partial(covers, "tsls"), partial(covers, "weighted_late")
matched, dr = partial(covers, "matched_late"), partial(covers, "dr_late")
exclusion, synthetic = partial(covers, "exclude_noncompliers"), partial(covers, "synthetic_cace")
X: dict[str, Any] = {"covariates": ["x"]}
at_zero = partial(covers, "fuzzy_rd", running="r", cutoff=0)
by_judge = partial(tsls, instrument="judge")
by_group = partial(tsls, cluster="g")
by_surgeon = partial(dr, covariates=["age", "sepsis", "hospital"], cluster="surgeon")
synthetic_1 = partial(synthetic, covariates=columns(4))
IN_HOSPITALS = {"covariates": ["age", "sepsis"], "absorb": ["hospital"], "cluster": "hospital"}
BOOSTED = {"late": "the matching-weights LATE", "ate": "Wang and Tchetgen Tchetgen's effect"}
JACKKNIFE: dict[str, Any] = {"name": '`correction="jackknife"`', "correction": "jackknife"}
BY_HOSPITAL: dict[str, Any] = {"name": '`cluster="hospital"`', "cluster": "hospital"}


def clusters(count: int, encouraged: int, spread: float = 0.0) -> Any:
    """`designs.clustered` with its settings."""
    return partial(designs.clustered, clusters=count, encouraged=encouraged, spread=spread)


def trial(eta: float) -> Any:
    """The synthetic paper's first design. Unless `eta` is 0, some candidates are biased."""
    return lambda random: mest.datasets.synthetic_1(eta=eta, seed=random)


CASES = {
    "counts": Case(
        "`dr_late` on 32 cells with counts",
        designs.cells,
        partial(dr, covariates=["x1", "x2"], freq_weights="n"),
    ),
    "nested-effects": mended(
        "`tsls`, 48 states' effects, clustered by state",
        designs.panel,
        partial(tsls, absorb=["state", "year"], cluster="state"),
        **JACKKNIFE,
    ),
    "one-encouraged": Case("1 of 40 clusters encouraged", clusters(40, 1), by_group, None, "none"),
    "three-encouraged": Case("3 of 40 encouraged", clusters(40, 3), by_group, None, "none"),
    "few-clusters": mended("10 equal clusters", clusters(10, 5), by_group, **JACKKNIFE),
    "unequal": mended("40 unequal clusters", clusters(40, 20, 1.0), by_group, **JACKKNIFE),
    "judges": mended(
        "2SLS, 100 judges with 100 cases",
        partial(designs.judges, cases=100, spread=0.45),
        by_judge,
        '`method="ujive"`',
        method="ujive",
    ),
    "judges-set": Case(
        "the weak-instrument set, 100 judges with 20 cases",
        partial(designs.judges, cases=20, spread=0.3),
        partial(by_judge, by_set=True),
    ),
    "matching": Case(
        "`matched_late`, one strong confounder",
        partial(designs.confounded, n=4000, strength=1.0),
        partial(matched, **X),
    ),
    "skewed": mended(
        "`dr_late`, linear in a skewed income",
        designs.skewed,
        partial(dr, covariates=["income"]),
        "a spline",
        covariates="bs(income, df=5)",
    ),
    "lee": Case(
        "`fuzzy_rd`, Lee's design",
        partial(designs.curved, name="Lee"),
        at_zero,
        rdrobust_covers,
        "rdrobust",
    ),
    "ludwig-miller": Case(
        "`fuzzy_rd`, Ludwig and Miller's",
        partial(designs.curved, name="Ludwig-Miller"),
        at_zero,
        rdrobust_covers,
        "rdrobust",
    ),
    "narrow": Case(
        "`fuzzy_rd`, rows only near the cutoff",
        designs.narrow,
        at_zero,
        rdrobust_covers,
        "rdrobust",
    ),
    "split": Case(
        '`synthetic_cace(bias="split")`, biased candidates',
        trial(-2.0),
        partial(synthetic_1, bias="split", reps=30),
    ),
    "raw": Case("`synthetic_cace`, biased candidates", trial(-2.0), synthetic_1),
    "raw-2": Case("the same, with the opposite bias", trial(2.0), synthetic_1),
    "surgeons": mended(
        "`dr_late`, hospital dummies, clustered by surgeon",
        designs.preferences,
        by_surgeon,
        **BY_HOSPITAL,
    ),
    "surgeons-stacked": mended(
        "the same, absorbed, with `folds=1`",
        designs.preferences,
        partial(by_surgeon, covariates=None, absorb="hospital", folds=1),
        **BY_HOSPITAL,
    ),
    "tsls": sound("`tsls`", designs.confounded, partial(tsls, **X)),
    "tsls-clusters": sound("`tsls`, 60 clusters", clusters(60, 30, 0.2), by_group),
    "ujive": sound(
        "UJIVE, 100 judges with 50 cases",
        partial(designs.judges, cases=50, spread=0.45),
        partial(by_judge, method="ujive"),
    ),
    "ujive-clusters": sound(
        "the same, assigned in clusters of 5",
        partial(designs.judges, cases=100, spread=0.6, together=5),
        partial(by_judge, method="ujive", cluster="g"),
    ),
    "weighted": sound("`weighted_late`", designs.confounded, partial(weighted, **X)),
    "matched": sound("`matched_late`", designs.confounded, partial(matched, **X)),
    "dr": sound("`dr_late`", designs.confounded, partial(dr, **X)),
    "profile": sound("`profile`", designs.confounded, profile_covers),
    "rd": sound("`fuzzy_rd`", designs.fuzzy, at_zero),
    "exclusion": sound("`exclude_noncompliers`", designs.confounded, partial(exclusion, **X)),
    "synthetic": sound("`synthetic_cace`", trial(0.0), synthetic_1),
    "ratio-weighted": sound(
        "the risk ratio of `weighted_late`",
        designs.followed,
        partial(ratio_covers, "weighted_late", weighting="ipw"),
    ),
    "ratio-dr": sound("that of `dr_late`", designs.followed, partial(ratio_covers, "dr_late")),
    **{
        f"survival-{what}": sound(
            f"`complier_survival`, {title}", designs.followed, partial(survival_covers, what)
        )
        for what, title in {
            "difference": "the risk difference",
            "ratio": "the risk ratio",
            "mean": "the restricted mean",
            "bands": "both curves' bands",
        }.items()
    },
    **{
        f"derived-{estimand}": sound(
            f"{title}, derived", designs.wavy, partial(derived.covers, estimand, debias=True)
        )
        for estimand, title in BOOSTED.items()
    },
    **{
        f"plug-in-{estimand}": mended(
            f"{title}, as a plug-in",
            designs.wavy,
            partial(derived.covers, estimand, debias=False),
            "`debias=`",
            debias=True,
        )
        for estimand, title in BOOSTED.items()
    },
    "claims-tsls": sound("`tsls` on the claims", designs.claims, partial(tsls, **IN_HOSPITALS)),
    "claims-weighted": sound(
        "`weighted_late` on the claims", designs.claims, partial(weighted, **IN_HOSPITALS)
    ),
    "claims-dr": sound("`dr_late` on the claims", designs.claims, partial(dr, **IN_HOSPITALS)),
}
