"""Who the compliers are (Hangartner, Marbach, Henckel, Maathuis, Kelz and Keele)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.binding.functions import Static
from mest.binding.layout import Layout
from mest.data.design import Design
from mest.engine.rows import Chunk
from mest.errors import IdentificationError, InputError
from mest.learners.regression import Regressions, fit_regressions, report_rare
from mest.plots import intervals
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.balance import PROPENSITY, check_overlap
from mest.study.effect import IVResult, require_first_stage, scalar_first_stage, warn_if_weak
from mest.study.rows import Options, Role, Study, in_user_units, prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GROUPS = ("sample", "complier", "always_taker", "never_taker")
_CONTRASTS = [(1, 0), (1, 2), (1, 3), (2, 3)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(IVResult):
    """Means by `(variable, group)`. The variable `"share"` holds the groups' sizes.

    An empty group has share 0 and missing means.
    """

    _balance: Deferred[pd.DataFrame]

    def contrasts(self) -> Estimates:
        """Differences in means between groups, by `(variable, contrast)`."""
        variables = self._layout.labels.get_level_values(0)[:: len(GROUPS)][:-1]

        def differences(flat: Any) -> Any:
            table = flat.reshape(-1, len(GROUPS))[:-1]
            columns = [table[:, a] - table[:, b] for a, b in _CONTRASTS]
            return jnp.stack(columns, axis=1).ravel()

        names = [f"{GROUPS[a]} - {GROUPS[b]}" for a, b in _CONTRASTS]
        labels = pd.MultiIndex.from_product([variables, names], names=["variable", "contrast"])
        return self.derive(differences, labels=labels)

    def balance(self) -> pd.DataFrame:
        """Each variable's unadjusted mean in the instrument's arms, with Welch's p-value."""
        return self._balance().copy()

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        return {"profile": lambda: intervals.profile(self.summary())}


def strata_equations(kappa: Sequence[Any], values: Any, theta: Any) -> dict[str, Any]:
    """The means of `values` under each group's weight, and the means of those weights."""
    weights = dict(zip(GROUPS, [1.0, *kappa], strict=True))
    return {
        "mean": {g: weights[g] * (values - mean) for g, mean in theta["mean"].items()},
        "share": {g: weights[g] - share for g, share in theta["share"].items()},
    }


def strata_zeros(study: Study, names: Sequence[Any]) -> dict[str, Any]:
    """Starting values for `strata_equations`, without the groups that are empty."""

    def sizes(chunk: Chunk) -> np.ndarray:
        z, d = chunk.columns["z"], chunk.columns["d"]
        return np.array([d @ (1 - z), (1 - d) @ z])

    always, never = study.dataset.screen(sizes, lambda found: not found.all())
    present = [g for g, size in zip(GROUPS, [1, 1, always, never], strict=True) if size]
    means = {g: pd.Series(0.0, list(names)) for g in present}
    return {"mean": means, "share": dict.fromkeys(present[1:], 0.0)}


def strata_table(fit: Fit, names: Sequence[Any]) -> Estimates:
    """A fit of `strata_equations` as estimates by `(variable, group)`."""
    template, size = fit._layout.template, len(fit._values)
    # Places beyond theta stand for the constants NaN, 1 and 0.
    means = [
        np.arange(size)[template["mean"][g].span] if g in template["mean"] else [size] * len(names)
        for g in GROUPS
    ]
    shares = [
        template["share"][g].start if g in template["share"] else size + 2 for g in GROUPS[1:]
    ]
    places = np.concatenate([np.transpose(means).ravel(), [size + 1], shares])

    def pick(draws: np.ndarray) -> np.ndarray:
        return np.hstack([draws, np.tile([np.nan, 1.0, 0.0], (len(draws), 1))])[:, places]

    labels = pd.MultiIndex.from_product([[*names, "share"], GROUPS], names=["variable", "group"])
    jacobian = np.eye(size + 3, size)[places]
    return fit._mapped(pick(fit._values[None])[0], jacobian, Layout.vector(labels), pick)


def described(design: Design) -> list[str]:
    """The names of the variables to describe."""
    if len(design.names) == 1:
        raise InputError("describe= needs at least one column.")
    if "share" in design.names:
        raise InputError("The name 'share' is kept for the groups' sizes; rename that column.")
    return design.names[1:]


def as_profile(table: Estimates, study: Study, method: str, fit: Fit, design: Design) -> Profile:
    """Check the complier share, and finish a profile."""
    compliers = table["share", "complier"]
    require_first_stage(compliers._values, compliers._errors, 1.0, study)
    first_stage = scalar_first_stage(compliers)
    first_stage._require_positive()
    warn_if_weak(first_stage, "The compliers' means are then unreliable.")
    return table._warned()._as(
        Profile,
        method=method,
        estimand=f"Means by how {study.name('d')} responds to {study.name('z')}, given no defiers.",
        first_stage=first_stage,
        fit=fit,
        _balance=Deferred(lambda: _balance(study, design)),
    )


def _psi(models: Regressions, theta: Any, row: Any) -> Any:
    z, d, p = row["z"], row["d"], models.predict("propensity", theta, row)
    always, never = d * (1 - z) / (1 - p), (1 - d) * z / p
    kappa = [1 - always - never, always, never]
    return models.scores(theta, row) | strata_equations(kappa, row["v"][1:], theta)


def profile(
    data: Any,
    *,
    treatment: str,
    instrument: str,
    describe: Covariates,
    covariates: Covariates = None,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> Profile:
    """The means of pre-treatment variables among compliers, always-takers and never-takers.

    Args:
        describe: The columns to describe. A categorical one is described level by level.
        covariates: Adjust for these with a logistic propensity, if the instrument is random only
            given them.
    """
    roles = {
        "d": Role("treatment", treatment, "binary"),
        "z": Role("instrument", instrument, "binary"),
    }
    options = Options(cluster, weights, freq_weights, correction, missing)
    study = prepare(data, roles, {"x": covariates, "v": describe}, options)
    design, adjusting = study.designs["v"], {"x": study.designs["x"]}
    zeros = strata_zeros(study, described(design))

    def run(models: Regressions) -> Fit:
        psi = Static(_psi, (models,))
        # The same k whatever is described, so that one variable's hc1 does not hang on the rest.
        return study.fit(psi, zeros | models.zeros(adjusting), len(adjusting["x"].names) + 1)

    with study.explaining():
        wanted = {"propensity": PROPENSITY}
        fit, models, rare_columns = fit_regressions(study.dataset, adjusting, wanted, run)
    if abs(fit.estimate["share"]["complier"]) < 1e-12:
        raise IdentificationError("The first stage is zero, so there are no compliers to describe.")
    report_rare(study.dataset, adjusting, rare_columns)
    propensity = functools.partial(models.predict, "propensity", fit.estimate)
    remedy = "Restrict the sample to where both arms occur."
    check_overlap(study.dataset, lambda chunk: propensity(chunk.columns), True, remedy)
    whole = in_user_units(fit, models.designs(adjusting))
    return as_profile(strata_table(fit, design.names[1:]), study, "Complier profile", whole, design)


def _arm_means(theta: Any, row: Any) -> Any:
    return jnp.array([row["z"], 1 - row["z"]])[:, None] * (row["v"][1:] - theta)


def _balance(study: Study, design: Design) -> pd.DataFrame:
    count, dataset = len(design.names) - 1, study.dataset
    fit = study.uncorrected().fit(Static(_arm_means), np.zeros((2, count)))
    sizes = dataset.reduce(lambda c: np.array([c.columns["z"], 1 - c.columns["z"]]) @ c.count)
    most_df = min(dataset.rows.cluster_counts, default=np.inf) - 1
    p_values = [
        wald.welch(fit.estimate[:, j], fit._cov[j::count, j::count], sizes, most_df)
        for j in range(count)
    ]
    one, zero = fit.estimate
    columns = {"mean_1": one, "mean_0": zero, "difference": one - zero, "p_value": p_values}
    return pd.DataFrame(columns, pd.Index(design.names[1:], name="variable"))
