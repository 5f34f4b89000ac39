"""Solving the candidates' stack: once with its sandwich, and again for resamples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.binding.functions import Static, bind_function
from mest.binding.layout import Layout
from mest.data.collinearity import require_full_rank
from mest.engine.model import at_each
from mest.engine.replicates import solve_replicates
from mest.errors import ConvergenceError, IdentificationError
from mest.fitting.loaded import bind_to
from mest.iv.synthetic import candidates
from mest.iv.synthetic.candidates import NEEDS, ON_THE_SCORE
from mest.learners.regression import Regressions, fit_regressions, report_rare
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.balance import in_arm
from mest.study.rows import Study

_UNSOLVABLE = ConvergenceError, IdentificationError


@dataclass(frozen=True, eq=False)
class Solved:
    """The candidates that could be computed."""

    study: Study
    models: Regressions
    equal_strata: bool
    fit: Fit
    names: tuple[str, ...]

    def estimates(self) -> Estimates:
        """The candidates with their joint sandwich, which holds the strata fixed."""
        return self.fit._derive(
            Static(candidates.values, (self.names, self.equal_strata)), self.names
        )

    def refit(self, counts: np.ndarray) -> np.ndarray:
        """The candidates for each resample's row counts, with the score and its cuts made anew.

        Each is solved apart from the rest, so one's failure leaves the others standing.
        """
        chunk, theta = self.study.dataset.chunk, self.fit.estimate
        varying, failed = {}, np.zeros(len(counts), bool)
        if "cells" in theta and "score" in theta:
            scores = self._solve_each(["score"], counts, {})[1]
            logits, failed = np.nan_to_num(scores) @ chunk.columns["x"].T, np.isnan(scores[:, 0])
            pairs = zip(logits, counts, strict=True)
            varying["stratum"] = np.array([candidates.strata(s, chunk.weight, c) for s, c in pairs])
        draws = np.zeros((len(counts), len(self.names)))
        for parts in dict.fromkeys(NEEDS[name] for name in self.names):
            names = tuple(name for name in self.names if NEEDS[name] == parts)
            layout, thetas = self._solve_each(parts, counts, varying)
            values = bind_function(Static(candidates.values, (names, self.equal_strata)), layout)
            unusable = np.isnan(thetas[:, 0]) | (failed & ("cells" in parts))
            found = np.where(unusable[:, None], np.nan, at_each(values.model, thetas))
            draws[:, [self.names.index(name) for name in names]] = found
        return draws

    def _solve_each(
        self, parts: Sequence[str], counts: np.ndarray, varying: Any
    ) -> tuple[Layout, np.ndarray]:
        theta, dataset = self.fit.estimate, self.study.dataset
        init = {part: theta[part] for part in parts if part in theta}
        bound, start = bind_to(dataset, Static(candidates.psi, (self.models,)), init)
        return bound.layout, solve_replicates(bound.model, dataset.chunk, start, counts, varying)


def solve(study: Study, names: Sequence[str], equal_strata: bool) -> tuple[Solved, dict[str, str]]:
    """Solve the stack. Also say why any of `names` could not be in it."""
    design, columns = study.designs["x"], study.dataset.chunk.columns
    left_out: dict[str, str] = {}
    models, score, scored = Regressions(()), None, [name for name in names if name in ON_THE_SCORE]
    if scored and (columns["d"] > columns["z"]).any():
        why = "there are always-takers, and the principal score assumes that there are none"
        left_out = dict.fromkeys(scored, why)
    elif scored:
        try:
            study, models, score = _principal_score(study)
        except _UNSOLVABLE as error:
            require_full_rank(study.dataset, "x", design)
            left_out = dict.fromkeys(scored, f"the principal score has no fit ({_cause(error)})")

    def fit(chosen: Sequence[str]) -> Fit:
        parts = {"arms", *(part for name in chosen for part in NEEDS[name])}
        parts |= {"score"} if "cells" in parts else set()
        # One k for all, so that a candidate's hc1 does not depend on which others are asked for.
        psi, k = Static(candidates.psi, (models,)), len(design.names) + 1
        return study.fit(psi, candidates.zeros(sorted(parts), design, score), fitted=k)

    def remaining() -> tuple[str, ...]:
        return tuple(name for name in names if name not in left_out)

    try:
        whole = fit(remaining())
    except _UNSOLVABLE:
        require_full_rank(study.dataset, "x", design)
        for name in remaining():
            try:
                fit([name])
            except _UNSOLVABLE as error:
                left_out[name] = f"it has no fit ({_cause(error)})"
        whole = fit(remaining())
    if tried := remaining():
        values = bind_function(Static(candidates.values, (tried, equal_strata)), whole._layout)
        for name, value in zip(tried, at_each(values.model, whole._values[None])[0], strict=True):
            if not np.isfinite(value):
                lacking = "an arm, or compliers" if equal_strata else "an arm"
                left_out[name] = (
                    f"a stratum lacks {lacking}" if "strat" in name else "it is undefined"
                )
    return Solved(study, models, equal_strata, whole, remaining()), left_out


def _cause(error: Exception) -> str:
    return str(error).split(". ")[0]


def _principal_score(study: Study) -> tuple[Study, Regressions, Any]:
    """Fit the chance of complying in the assigned arm, and add each row's stratum."""

    def run(models: Regressions) -> Any:
        zeros = models.zeros(study.designs)
        return (
            zeros["score"] + study.solve(Static(Regressions.scores, (models,)), zeros)["score"]
            if zeros
            else None
        )

    wanted = {"score": in_arm("d", "x", 1, study)}
    score, models, rare_columns = fit_regressions(study.dataset, study.designs, wanted, run)
    report_rare(study.dataset, study.designs, rare_columns)
    chunk = study.dataset.chunk
    logit = np.zeros(len(chunk)) if score is None else chunk.columns["x"] @ score.to_numpy()
    stratum = candidates.strata(logit, chunk.weight, chunk.count)
    return study.on(study.dataset.with_columns(lambda _: {"stratum": stratum})), models, score
