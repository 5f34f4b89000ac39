"""`matched_late`: the Wald ratio in a sample matched on the instrument propensity."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta
from mest.binding.functions import Static
from mest.errors import InputError, check_between, check_choice, check_count, warn
from mest.iv.matching import pairing
from mest.iv.weighting import arm_differences
from mest.process import in_turn
from mest.study import BalancedEffect, Columns, Nuisance, Study, complier_means
from mest.study.internal import complete_rows
from mest.tolerances import MATCHING_DECIMALS

_IMBALANCE = 0.05  # standard deviations of the logit, beyond which the bias showed in simulations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatchedEffect(BalancedEffect):
    """An effect in a matched sample; `n` counts the matched rows.

    Attributes:
        algorithm: `"exact"` or `"greedy"`.
        pairs: For each pair, the index labels of its `encouraged` and `unencouraged` rows and
            the `distance` between their logits.
    """

    algorithm: str
    pairs: pd.DataFrame

    def _footing(self) -> list[str]:
        return [*super()._footing(), f"{len(self.pairs):,} pairs, by {self.algorithm} matching."]


def _psi(theta: Theta, row: Row) -> Equations:
    """s (z, 1 - z) (v - means), for v the outcome and the treatment, and s a row's share."""
    arm = row["share"] * jnp.array([row["z"], 1 - row["z"]])
    return {key: arm * (row[key] - theta[key]) for key in theta}


@in_turn
def matched_late(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    absorb: Absorb = None,
    k: int = 1,
    caliper: float = 0.25,
    algorithm: str = "greedy",
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> MatchedEffect:
    """The Wald ratio in a sample matched, without replacement, on the logit of the propensity.

    As in the paper, the variance treats the matched rows as independent.

    Args:
        k: The most unencouraged rows for each encouraged one. They share its weight equally.
        caliper: The widest gap within a pair, in standard deviations of the logit.
        algorithm: `"greedy"` takes the closest remaining pair each time. `"exact"` makes as many
            pairs as possible and then the closest, which stretches them where one arm is scarce.
        weights: Refused, since a matched pair has no sampling weight.
        seed: Breaks ties between rows with the same propensity.
        absorb: Refused.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.matched_late(data, **roles, covariates=["x1", "x2"])
    """
    if absorb:
        raise InputError(
            "matched_late cannot honour absorb=. Use weighted_late, whose matching weights can."
        )
    check_count("k", k)
    check_choice("algorithm", algorithm, ["greedy", "exact"])
    if caliper != np.inf:
        check_between("caliper", caliper, 0, np.inf)
    if weights is not None:
        raise InputError("matched_late cannot honour sampling weights; use weighted_late.")
    study = Study(
        data,
        outcome=outcome,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        binary=True,
        centre=True,
        in_memory="matched_late",
    )
    study = study.repeated().predict({"propensity": Nuisance("z")})  # each copy is matched alone
    logit = (study.rows["x"] @ np.asarray(study.model("propensity")[1])).round(MATCHING_DECIMALS)
    encouraged, controls = _match(logit, study.rows, k, caliper, algorithm, seed)
    if abs(gap := (logit[encouraged] - logit[controls]).mean() / (logit.std() or 1.0)) > _IMBALANCE:
        warn(
            f"The matched arms still differ by {abs(gap):.2f} standard deviations of the logit, "
            "which biases the estimate. See .balance(), and use a smaller caliper or weighted_late."
        )
    partners = np.bincount(encouraged, minlength=len(logit))
    share = np.minimum(partners, 1.0)
    share[controls] = 1 / partners[encouraged]
    study = study.with_columns(lambda _: {"share": share})
    matched = study.where(lambda rows: rows["share"] > 0)
    effect = study.effect(
        matched.fit(Static(_psi), {"y": np.zeros(2), "d": np.zeros(2)}),
        arm_differences,
        method=f"{k}:1 matching",
        estimand=f"The average effect of {treatment} on {outcome} among matched compliers.",
        weight=lambda rows: rows["share"],
        means=lambda: complier_means(
            [matched],
            lambda study: study.fit(Static(_psi), {v: np.zeros(2) for v in ("y", "d", "yd")}),
            arm_differences,
        ),
        inverse_weights=False,
        poor_overlap="Most of them find no match.",
    )
    pairs = {
        "encouraged": list(study.index[encouraged]),
        "unencouraged": list(study.index[controls]),
        "distance": np.abs(logit[encouraged] - logit[controls]),
    }
    return MatchedEffect.of(effect, algorithm=algorithm, pairs=pd.DataFrame(pairs))


def _match(
    logit: np.ndarray, columns: Columns, k: int, caliper: float, algorithm: str, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    # Shuffling a canonical order breaks ties at random, yet the same way for any row order.
    order = np.lexsort([columns["y"], columns["d"], columns["z"], logit])
    order = np.random.default_rng(seed).permutation(order)
    order = order[np.argsort(logit[order], kind="stable")]
    encouraged = np.repeat(order[columns["z"][order] == 1], k)
    controls = order[columns["z"][order] == 0]
    if algorithm == "exact" and len(encouraged) * len(controls) > pairing.EXACT_LIMIT:
        raise InputError(
            f"algorithm='exact' allows {pairing.EXACT_LIMIT:,} for k times the two arms' sizes. "
            "Use algorithm='greedy'."
        )
    width = caliper * (logit.std(ddof=1) or 1.0)
    find = pairing.exact_pairs if algorithm == "exact" else pairing.greedy_pairs
    pairs = find(logit[encouraged], logit[controls], width)
    if len(np.unique(encouraged[pairs[:, 0]])) < 2:
        raise InputError(f"Fewer than two rows find a match within caliper={caliper}. Widen it.")
    return encouraged[pairs[:, 0]], controls[pairs[:, 1]]
