"""Solving the candidates' stack: once with its sandwich, and again for resamples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mest.aliases import Theta
from mest.binding.functions import Static
from mest.errors import ConvergenceError, IdentificationError
from mest.iv.synthetic import candidates
from mest.iv.synthetic.candidates import NEEDS, ON_THE_SCORE
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import Nuisance, Study
from mest.study.internal import Regression

_UNSOLVABLE = ConvergenceError, IdentificationError


@dataclass(frozen=True, eq=False)
class Solved:
    """The candidates that could be computed."""

    study: Study
    score: Regression | None
    equal_strata: bool
    fit: Fit
    names: tuple[str, ...]

    def estimates(self) -> Estimates:
        """The candidates with their joint sandwich, which holds the strata fixed."""
        return self.fit.derive(
            Static(candidates.values, (self.names, self.equal_strata)), labels=self.names
        )

    def refit(self, counts: np.ndarray) -> np.ndarray:
        """The candidates for each resample's row counts, with the score and its cuts made anew.

        Each is solved apart from the rest, so one's failure leaves the others standing.
        """
        rows, theta, psi = self.study.rows, self.fit.estimate, Static(candidates.psi, (self.score,))
        varying, failed = {}, np.zeros(len(counts), bool)
        if "cells" in theta and "score" in theta:
            scores = self.study.refit(psi, {"score": theta["score"]}, counts, Static(_itself))
            logits, failed = np.nan_to_num(scores) @ rows["x"].T, np.isnan(scores[:, 0])
            sampling, pairs = rows["weight"] / rows["count"], zip(logits, counts, strict=True)
            varying["stratum"] = np.array([candidates.strata(s, sampling, c) for s, c in pairs])
        draws = np.zeros((len(counts), len(self.names)))
        for parts in dict.fromkeys(NEEDS[name] for name in self.names):
            names = tuple(name for name in self.names if NEEDS[name] == parts)
            start = {part: theta[part] for part in parts if part in theta}
            values = Static(candidates.values, (names, self.equal_strata))
            found = self.study.refit(psi, start, counts, values, varying)
            if "cells" in parts:
                found[failed] = np.nan
            draws[:, [self.names.index(name) for name in names]] = found
        return draws


def _itself(theta: Theta) -> Theta:
    return theta


def solve(study: Study, names: Sequence[str], equal_strata: bool) -> tuple[Solved, dict[str, str]]:
    """Solve the stack. Also say why any of `names` could not be in it."""
    design, columns = study.designs["x"], study.rows
    left_out: dict[str, str] = {}
    model, score, scored = None, None, [name for name in names if name in ON_THE_SCORE]
    if scored and (columns["d"] > columns["z"]).any():
        why = "there are always-takers, and the principal score assumes that there are none"
        left_out = dict.fromkeys(scored, why)
    elif scored:
        try:
            study, model, score = _principal_score(study)
        except _UNSOLVABLE as error:
            study.require_full_rank()
            left_out = dict.fromkeys(scored, f"the principal score has no fit ({_cause(error)})")

    def fit(chosen: Sequence[str]) -> Fit:
        parts = {"arms", *(part for name in chosen for part in NEEDS[name])}
        if "cells" in parts:
            parts.add("score")
        # One k for all, so that a candidate's hc1 does not depend on which others are asked for.
        psi, k = Static(candidates.psi, (model,)), len(design.names) + 1
        return study.fit(psi, candidates.zeros(sorted(parts), design, score), n_parameters=k)

    def remaining() -> tuple[str, ...]:
        return tuple(name for name in names if name not in left_out)

    try:
        whole = fit(remaining())
    except _UNSOLVABLE:
        study.require_full_rank()
        for name in remaining():
            try:
                fit([name])
            except _UNSOLVABLE as error:
                left_out[name] = f"it has no fit ({_cause(error)})"
        whole = fit(remaining())
    if tried := remaining():
        values = whole.evaluate(Static(candidates.values, (tried, equal_strata)))
        for name, value in zip(tried, values, strict=True):
            if not np.isfinite(value):
                lacking = "an arm, or compliers" if equal_strata else "an arm"
                left_out[name] = (
                    f"a stratum lacks {lacking}" if "strat" in name else "it is undefined"
                )
    return Solved(study, model, equal_strata, whole, remaining()), left_out


def _cause(error: Exception) -> str:
    return str(error).split(". ")[0]


def _principal_score(study: Study) -> tuple[Study, Regression, pd.Series | None]:
    """Fit the chance of complying in the assigned arm, and add each row's stratum."""
    model, coefficients = study.predict({"score": Nuisance("d", arm=1)}).model("score")
    rows = study.rows
    logit = (
        np.zeros(len(rows["x"])) if coefficients is None else rows["x"] @ coefficients.to_numpy()
    )
    stratum = candidates.strata(logit, rows["weight"] / rows["count"], rows["count"])
    return study.with_columns(lambda _: {"stratum": stratum}), model, coefficients
