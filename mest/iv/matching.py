"""Matching on the instrument propensity: the comparator of Lehmann, Li, Saran and Li (2016)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.binding.functions import Static
from mest.engine.rows import Chunk, MemoryRows
from mest.errors import InputError, check_between, check_count, warn
from mest.iv import pairing
from mest.iv.weighting import ARM_DIFFERENCES
from mest.learners.regression import Regressions, fit_regressions, report_rare
from mest.study.balance import PROPENSITY, BalancedEffect, balance_fields, check_overlap
from mest.study.effect import ratio_and_parts, ratio_fields
from mest.study.rows import Options, Study, binary_roles, prepare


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


def _psi(theta: Any, row: Any) -> Any:
    arm = row["share"] * jnp.array([row["z"], 1 - row["z"]])
    return {key: arm * (row[key] - theta[key]) for key in ("y", "d")}


def matched_late(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    k: int = 1,
    caliper: float = 0.25,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> MatchedEffect:
    """The Wald ratio in a sample matched, without replacement, on the logit of the propensity.

    Matching is exact while k times the two arms' sizes is at most 100,000,000, and greedy above.
    As in the paper, the variance treats the matched rows as independent.

    Args:
        k: The most unencouraged rows for each encouraged one. They share its weight equally.
        caliper: The widest gap within a pair, in standard deviations of the logit.
        weights: Refused, since a matched pair has no sampling weight.
        seed: Breaks ties between rows with the same propensity.
    """
    check_count("k", k)
    if caliper != np.inf:
        check_between("caliper", caliper, 0, np.inf)
    if weights is not None:
        raise InputError("matched_late cannot honour sampling weights; use weighted_late.")
    options = Options(cluster, weights, freq_weights, correction, missing)
    roles = binary_roles(outcome, treatment, instrument)
    study = _one_row_each(prepare(data, roles, {"x": covariates}, options, "matched_late"))

    def run(models: Regressions) -> Any:
        return study.solve(Static(Regressions.scores, (models,)), models.zeros(study.designs))

    with study.explaining():
        wanted = {"propensity": PROPENSITY}
        theta, _, rare_columns = fit_regressions(study.dataset, study.designs, wanted, run)
    report_rare(study.dataset, study.designs, rare_columns)

    def propensity(chunk: Chunk) -> np.ndarray:
        return PROPENSITY.predict(theta["propensity"], chunk.columns)

    check_overlap(study.dataset, propensity, False, "Most of them find no match.")
    columns = study.dataset.chunk.columns
    logit = (columns["x"] @ theta["propensity"]).round(10)  # so that equal rows tie exactly
    encouraged, controls, algorithm = _match(logit, columns, k, caliper, seed)
    if abs(gap := (logit[encouraged] - logit[controls]).mean() / (logit.std() or 1.0)) > 0.05:
        warn(
            f"The matched arms still differ by {abs(gap):.2f} standard deviations of the logit, "
            "because making as many pairs as possible stretches them. See .balance(), and use a "
            "smaller caliper or weighted_late."
        )
    partners = np.bincount(encouraged, minlength=len(logit))
    share = np.minimum(partners, 1.0)
    share[controls] = 1 / partners[encouraged]
    study = study.on(study.dataset.with_columns(lambda _: {"share": share}))
    matched = study.on(study.dataset.take(np.flatnonzero(share)))
    fit = matched.fit(Static(_psi), {"y": np.zeros(2), "d": np.zeros(2)})
    effect, fields = ratio_fields(ratio_and_parts(fit, ARM_DIFFERENCES, study), study)
    index = study.dataset.index
    pairs = {"encouraged": list(index[encouraged]), "unencouraged": list(index[controls])}
    return effect._as(
        MatchedEffect,
        method=f"{k}:1 matching",
        estimand=f"The average effect of {treatment} on {outcome} among matched compliers.",
        fit=fit,
        algorithm=algorithm,
        pairs=pd.DataFrame(pairs).assign(distance=np.abs(logit[encouraged] - logit[controls])),
        **fields,
        **balance_fields(study, propensity, lambda chunk: chunk.columns["share"]),
    )


def _one_row_each(study: Study) -> Study:
    """Spell out frequency weights, since each copy is matched on its own."""
    counts = study.dataset.chunk.count.astype(int)
    if counts.max() == 1:
        return study
    dataset = study.dataset.take(np.repeat(np.arange(len(counts)), counts))
    chunk = replace(dataset.chunk, count=np.ones(counts.sum()))
    return study.on(replace(dataset, rows=MemoryRows(chunk)))


def _match(
    logit: np.ndarray, columns: Any, k: int, caliper: float, seed: int
) -> tuple[np.ndarray, np.ndarray, str]:
    # Shuffling a canonical order breaks ties at random, yet the same way for any row order.
    order = np.lexsort([columns["y"], columns["d"], columns["z"], logit])
    order = np.random.default_rng(seed).permutation(order)
    order = order[np.argsort(logit[order], kind="stable")]
    encouraged = np.repeat(order[columns["z"][order] == 1], k)
    controls = order[columns["z"][order] == 0]
    exact = len(encouraged) * len(controls) <= pairing.EXACT_LIMIT
    width = caliper * (logit.std(ddof=1) or 1.0)
    find = pairing.exact_pairs if exact else pairing.greedy_pairs
    pairs = find(logit[encouraged], logit[controls], width)
    if len(np.unique(encouraged[pairs[:, 0]])) < 2:
        raise InputError(f"Fewer than two rows find a match within caliper={caliper}. Widen it.")
    return encouraged[pairs[:, 0]], controls[pairs[:, 1]], "exact" if exact else "greedy"
