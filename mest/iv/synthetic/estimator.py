"""`synthetic_cace`: nine estimators of the complier effect, and their best combination."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, PerRow
from mest.binding.functions import Static
from mest.errors import InputError, check_choice, check_count, listing, warn
from mest.iv.synthetic import stack
from mest.iv.synthetic.candidates import BY_DEFAULT, NEEDS, arm_differences
from mest.iv.synthetic.combiner import Combination, combine, distinct_candidates
from mest.iv.synthetic.mean_squared_error import biases, mse_weights
from mest.process import in_turn
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates, from_replicates
from mest.study import IVResult, Study, comparisons
from mest.study.internal import complete_rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SyntheticEffect(Combination, IVResult):
    """The synthetic estimate. In `.fit`, intercepts are those of centred covariates.

    Attributes:
        itt: The intention-to-treat effect, which is no candidate.
    """

    itt: Estimates

    def _footing(self) -> list[str]:
        return [
            *super()._footing(),
            f"Intention to treat: {self.itt.estimate:.5g} (se {self.itt.se:.5g}).",
        ]


@in_turn
def synthetic_cace(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    absorb: Absorb = None,
    reference: str = "tsls",
    bias: str = "raw",
    candidates: Sequence[str] | None = None,
    covariance: str = "sandwich",
    strata_weights: str = "complier",
    reps: int | None = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> SyntheticEffect:
    """Combine an unbiased estimator of the complier effect with steadier but biased ones.

    The instrument is a randomised assignment.

    Args:
        reference: The candidate that is taken to be unbiased. It is always included.
        bias: How the others' biases are estimated: `"raw"`, `"shrunk"` or `"split"`, which takes
            the weights from the other half of the rows. Its standard error is the bootstrap's,
            with the squared distance from the reference added to the variance.
        candidates: Some of `iv`, `tsls`, `per_protocol`, `as_treated`, `principal_score`,
            `principal_score_assisted`, `iv_stratified`, `as_treated_stratified` and
            `per_protocol_stratified`. By default all of those. `tsls_logistic`, with a
            logistic first stage, must be asked for.
        covariance: `"sandwich"`, from one stack, or `"bootstrap"`, the paper's refits.
        strata_weights: `"complier"` weights strata by their compliers; `"equal"` is the paper's.
        reps: Bootstrap replicates, where there are any. By default 200.
        seed: The seed of the bootstrap and the split.
        absorb: Refused.

    Examples:
        >>> data = mest.datasets.synthetic_1(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.synthetic_cace(data, **roles, candidates=["tsls", "as_treated"])
    """
    if absorb:
        raise InputError("synthetic_cace cannot honour absorb=. Make the column a covariate.")
    check_choice("bias", bias, ["raw", "shrunk", "split"])
    check_choice("covariance", covariance, ["sandwich", "bootstrap"])
    check_choice("strata_weights", strata_weights, ["complier", "equal"])
    check_choice("reference", reference, NEEDS)
    asked = [candidates] if isinstance(candidates, str) else candidates
    asked = BY_DEFAULT if asked is None else asked
    for name in asked:
        check_choice("candidates", name, NEEDS)
    resampling = covariance == "bootstrap" or bias == "split"
    if reps is not None and not resampling:
        raise InputError("reps applies only with covariance='bootstrap' or bias='split'.")
    reps = 200 if reps is None else reps
    check_count("reps", reps, 20)
    if covariance == "bootstrap" and correction != "hc0":
        raise InputError("correction applies to the sandwich, not to covariance='bootstrap'.")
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
        in_memory="synthetic_cace",
    )
    names = [name for name in NEEDS if name in (*asked, reference)]
    solved, left_out = stack.solve(study, names, strata_weights == "equal")
    differences = solved.fit.derive(Static(arm_differences))
    first_stage = study.first_stage(
        differences.take(1, "first stage"),
        remedy="The reference is then unreliable; see tsls(...).weak_iv_set().",
    )
    _check_reference(reference, left_out)
    estimates = solved.estimates()
    study.check_variance(estimates[reference])
    if covariance == "bootstrap":
        draws = np.concatenate([solved.refit(c) for c in study.resamples(reps, seed)])[:reps]
        shaky = ~(np.isfinite(draws).mean(axis=0) > 0.5)
        left_out |= dict.fromkeys(
            np.array(solved.names)[shaky].tolist(), "it fails in half the resamples or more"
        )
        _check_reference(reference, left_out)
        solved = replace(solved, names=tuple(name for name in solved.names if name not in left_out))
        estimates = from_replicates(estimates[list(solved.names)], draws[:, ~shaky], "refit")
    for why in dict.fromkeys(left_out.values()):
        warn(f"Left out {listing(name for name in left_out if left_out[name] == why)}: {why}.")
    combined = combine(estimates, reference, bias="raw" if bias == "split" else bias)
    if bias == "split":
        combined = _split(solved, combined, reference, reps, seed)
    return SyntheticEffect.of(
        Estimates.of(combined).take(0, treatment),
        method="Synthetic estimate",
        estimand=f"The average effect of {treatment} on {outcome} among compliers, taking "
        f"{reference} as unbiased.",
        first_stage=first_stage,
        fit=solved.fit,
        itt=differences.take(0, "intention to treat"),
        _reduced_form=Deferred(lambda: differences.take(0, instrument)),
        **comparisons(study),
        candidates=estimates,
        weights=combined.weights,
        left_out=left_out | combined.left_out,
    )


def _check_reference(reference: str, left_out: dict[str, str]) -> None:
    if reference in left_out:
        raise InputError(f"{reference!r} cannot be the reference: {left_out[reference]}.")


def _split(
    solved: stack.Solved, raw: Combination, reference: str, reps: int, seed: int
) -> Combination:
    """Weight each half's candidates as the other half's differences suggest."""
    kept, _ = distinct_candidates(raw.candidates, reference)
    cov = raw.candidates.cov.to_numpy()[np.ix_(kept, kept)]
    solved = replace(solved, study=solved.study.with_folds(2, seed))
    rows = solved.study.rows

    def crossed(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A resampled row stays in its half, so that no copy of it lands in the other.
        halves = np.stack([solved.refit(counts * (rows["fold"] == h))[:, kept] for h in (0, 1)], 1)
        estimates, weights = np.full(len(counts), np.nan), np.zeros((len(counts), len(kept)))
        for number, pair in enumerate(halves):
            if (usable := np.isfinite(pair).all(axis=0))[0]:
                within, pair = cov[np.ix_(usable, usable)], pair[:, usable]
                each = np.array(
                    [mse_weights(within, biases(half, within, 0, False)) for half in pair]
                )
                estimates[number], weights[number, usable] = (
                    (each * pair[::-1]).sum() / 2,
                    each.mean(0),
                )
        return estimates, weights

    batches = list(solved.study.resamples(reps + 1, seed))
    # The data itself rides in the first batch, to share a compilation.
    batches[0][0] = rows["count"]
    estimates, weights = (np.concatenate(part) for part in zip(*map(crossed, batches), strict=True))
    if np.isnan(estimates[0]):
        raise InputError(f"{reference!r} has no fit in one half of the rows; use bias='raw'.")
    moved = raw.linear([[0.0]], plus=estimates[0])  # on the same rows, with another value
    spread = from_replicates(moved, estimates[1 : reps + 1, None], "refit")
    # The bootstrap cannot see the bias, for which the distance from the reference stands.
    bias = estimates[0] - raw.candidates[reference].estimate
    average = pd.Series(0.0, raw.weights.index, name="weight")
    average.iloc[kept] = weights[0]
    return Combination.of(
        spread,
        variance_type=f"estimated mean squared error, from the {spread.variance_type}",
        df=raw.df,
        _cov=spread.cov.to_numpy() + bias**2,
        candidates=raw.candidates,
        weights=average,
        left_out=raw.left_out,
    )
