"""The cases. Each contender returns estimates and then a standard error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from benchmarks.speed import data, ours, peers, spellings
from benchmarks.speed.fixest import Fixest


class Case(NamedTuple):
    """Data, who runs on it, and how many standard errors apart their answers may be."""

    make: Callable[[], Any]
    contenders: dict[str, Any]  # functions of the data, or a `Fixest`
    tolerance: float = 1e-5
    note: Callable[[Any, float], str] | None = None
    prepare: Any = None
    imported: tuple[str, ...] = ()  # before the first call is timed


def psi_case(n: int, p: int, peer: bool = True) -> Case:
    """A user's matching-weights psi. delicatessen's default differentiates numerically."""
    contenders = {"mest": ours.matching_psi} | (
        {"delicatessen": peers.matching_psi} if peer else {}
    )
    return Case(partial(data.arrays, n, p), contenders, 1e-3, ours.in_grams if n > 50_000 else None)


def tsls_case(n: int, p: int) -> Case:
    """2SLS with a robust variance."""
    return Case(
        partial(data.frame, n, p),
        {"mest": ours.tsls, "pyfixest": peers.pyfixest_tsls, "linearmodels": peers.tsls},
    )


def synthetic_case(n: int) -> Case:
    """One sandwich against 200 bootstrap refits, whose Monte Carlo error is 5% of an se."""
    return Case(partial(data.one_sided, n), {"mest": ours.synthetic, "NumPy": peers.synthetic}, 0.2)


def files_case(n: int) -> Case:
    """`weighted_late` on Parquet files with 20 covariates."""
    return Case(
        data.scratch,
        {"mest": ours.streamed},
        note=ours.passes,
        prepare=partial(data.write_files, n),
    )


def absorbed_case(make: Callable[[], Any], model: str, peer: bool = True) -> Case:
    """A model with two absorbed factors, clustered. pyfixest iterates to a tolerance."""
    sides = {"mest": ours} | ({"pyfixest": peers} if peer else {})
    return Case(make, {name: getattr(side, model) for name, side in sides.items()}, 1e-3)


def claims_tsls_case(covariates: list[str]) -> Case:
    """Absorbed 2SLS on a million claims. Neither side's first call includes its imports."""
    peer = Fixest("adverse", "surgery", "prefers_surgery", covariates)
    contenders = {"mest": partial(ours.on_claims, "tsls", covariates=covariates), "fixest": peer}
    imported = "mest.iv", "scipy.linalg", "scipy.sparse.csgraph"  # mest loads these on first use
    return Case(data.claims, contenders, 1e-3, imported=imported)


def claims_case(estimator: str) -> Case:
    """Another estimator on them, whose note gives its time over that of `weighted_late`."""
    note = None if estimator == "weighted_late" else ours.in_weighted_fits
    return Case(data.claims, {"mest": partial(ours.on_claims, estimator)}, note=note)


_MILLION = partial(data.nested, 1_000_000)

CASES = {
    "psi-2000x3": psi_case(2000, 3),
    "psi-20000x50": psi_case(20_000, 50),
    "psi-56078x226": psi_case(56_078, 226),
    "psi-100000x50": psi_case(100_000, 50, peer=False),
    "psi-1000000x50": psi_case(1_000_000, 50, peer=False),
    **{
        f"logistic-{name}": Case(
            spellings.rows,
            {"mest": partial(spellings.fit, name)},
            note=partial(spellings.ratio, name),
        )
        for name in spellings.SPELLINGS
    },
    "1000-fits": Case(
        data.replications, {"mest": ours.many_fits, "delicatessen": peers.many_fits}, 1e-3
    ),
    "tsls-3000x15": tsls_case(3000, 15),
    "tsls-1000000x50": tsls_case(1_000_000, 50),
    "absorbed-tsls": absorbed_case(_MILLION, "absorbed_tsls"),
    "absorbed-logit": absorbed_case(_MILLION, "absorbed_logit"),
    "absorbed-weighting": absorbed_case(_MILLION, "absorbed_weighting", peer=False),
    "absorbed-poorly-connected": absorbed_case(
        partial(data.seldom_moving, 1_000_000), "absorbed_tsls"
    ),
    "absorbed-1000-levels": absorbed_case(partial(_MILLION, 1000), "absorbed_tsls", peer=False),
    "absorbed-100000-levels": absorbed_case(
        partial(_MILLION, 100_000), "absorbed_tsls", peer=False
    ),
    "claims-tsls": claims_tsls_case(ours.PATIENT + ours.COMORBIDITIES),
    "claims-tsls-narrow": claims_tsls_case(ours.PATIENT),
    "claims-weighting": claims_case("weighted_late"),
    "claims-dr": claims_case("dr_late"),
    "claims-survival": claims_case("complier_survival"),
    "absorbed-files-5000000": Case(
        data.scratch,
        {"mest": ours.absorbed_from_files, "hdfe-stream": peers.absorbed_from_files},
        1e-3,
        note=ours.passes,
        prepare=partial(data.write_nested_files, 5_000_000, 5000),
    ),
    "absorbed-files-20000000": Case(
        data.scratch,
        {"mest": ours.absorbed_from_files},
        note=ours.passes,
        prepare=partial(data.write_nested_files, 20_000_000, 20_000),
    ),
    "near-far-50000": Case(data.patients, {"mest": ours.near_far}),
    "near-far-balanced-50000": Case(
        data.patients, {"mest": partial(ours.near_far, balance=["insurance", "ethnicity"])}
    ),
    "near-far-continuous-50000": Case(
        data.patients, {"mest": partial(ours.near_far, instrument="rate", separation=0.2)}
    ),
    "matched-320000x5": Case(partial(data.frame, 320_000, 5), {"mest": ours.matched}),
    # scikit-learn's logistic regression stops at a loose tolerance by default.
    "dr-56078x226": Case(
        partial(data.frame, 56_078, 226), {"mest": ours.dr_late, "DoubleML": peers.dr_late}, 0.01
    ),
    # The two forests keep different rows.
    "exclusion-5000x20": Case(
        partial(data.compliance, 5000), {"mest": ours.exclusion, "EconML": peers.exclusion}, 2.0
    ),
    "exclusion-100000x20": Case(partial(data.compliance, 100_000), {"mest": ours.exclusion}),
    "synthetic-1000": synthetic_case(1000),
    "synthetic-10000": synthetic_case(10_000),
    "synthetic-100000": synthetic_case(100_000),
    "files-5000000x20": files_case(5_000_000),
    "files-50000000x20": files_case(50_000_000),
}
