"""A study's instruments as one projection, from which a row's own part can be left out."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mest.data.dataset import Dataset
from mest.data.level_counts import factors_of
from mest.data.precision import stored_precision
from mest.engine.absorb.projection import ALONE, LeaveOut, Projection
from mest.errors import IdentificationError, InputError
from mest.study.study import Study

_SOME_ROWS = 10_000  # enough to show how finely a column was stored
_NOTHING_STUCK = 0.01  # of one dimension of the instruments


class Projected:
    """With W the controls and X those and the instruments: M_W, M_X and C, each times columns.

    Attributes:
        study: The study, on which a psi is to use what these have made and no absorbed effects.
        n_instruments: The number of instruments that are independent given the controls.
    """

    def __init__(self, study: Study) -> None:
        dataset = study._sample.dataset
        chunk = dataset.in_memory("An analysis of many instruments").chunk
        if len(study.n_clusters) > 1:
            raise InputError("Many instruments allow one way of clustering.")
        absorbed = [chunk.columns[factor.key] for factor in factors_of(dataset)]
        codes = [chunk.columns[key] for key in study._sample.categories.codes]
        x, z = chunk.columns["x"][:, 1:], chunk.columns["z"]
        both = np.column_stack([x, z])
        origin = np.append(study.designs["x"].centre[1:], np.zeros(z.shape[1]))
        some = both[:: max(1, len(both) // _SOME_ROWS)] + origin
        precision, width = np.array([stored_precision(column) for column in some.T]), x.shape[1]
        self._controls = Projection(absorbed, x, chunk.mass, precision[:width], origin[:width])
        self._everything = Projection(absorbed + codes, both, chunk.mass, precision, origin)
        self.study = study._with(replace(study._sample, taken_out="controls"))
        self.n_instruments = self._everything.rank - self._controls.rank
        if not self.n_instruments:
            raise IdentificationError(
                "The instruments do not vary apart from the covariates and absorbed effects, so "
                "the effect is not identified."
            )

    @classmethod
    def for_leaving_out(cls, study: Study) -> Projected:
        """Without the rows whose instrument no other row or cluster says anything of."""
        chunk = study._sample.dataset.in_memory("An analysis of many instruments").chunk
        keep = _in_several_clusters(study._sample.dataset, study._sample.categories.codes)
        if keep.any() and not keep.all():
            study = study.where(lambda _: keep)
            chunk = study._sample.dataset.chunk
        projected = cls(study)
        keep = projected._everything.leverages() < (1 - ALONE) * chunk.count
        if not keep.any():
            raise IdentificationError("The instruments and controls fit every row exactly.")
        projected = projected if keep.all() else cls(study.where(lambda _: keep))
        if projected.leave_out.stuck > _NOTHING_STUCK:
            (way,) = study._sample.dataset.sampling.clusters
            raise IdentificationError(
                f"Some instruments vary only inside one cluster of {way!r}, as when the clusters "
                "are the providers, so leaving the cluster out leaves nothing to estimate them "
                "from. If cases are assigned one by one, assignment is by case: drop cluster=."
            )
        return projected

    def without_controls(self, values: np.ndarray) -> np.ndarray:
        """M_W values."""
        return self._controls.residuals(values)

    def without_everything(self, values: np.ndarray) -> np.ndarray:
        """M_X values."""
        return self._everything.residuals(values)

    @functools.cached_property
    def leave_out(self) -> LeaveOut:
        """C."""
        chunk = self.study._sample.dataset.chunk
        clusters = chunk.clusters[0] if chunk.clusters else None
        return LeaveOut(self._controls, self._everything, chunk.mass, chunk.count, clusters)

    @property
    def n_controls(self) -> int:
        """The number of independent controls, with the absorbed effects."""
        return self._controls.rank

    def fitted(self, values: np.ndarray, leaving_out: bool, transposed: bool = False) -> np.ndarray:
        """G values, or G' values: the instruments' fit, G = M_W - M_X, perhaps less C M_X."""
        left = self.without_everything(values)
        fit = self.without_controls(values) - left
        if not leaving_out:
            return fit
        if transposed:
            return fit - self.without_everything(self.leave_out.times(values, transposed=True))
        return fit - self.leave_out.times(left)


def _in_several_clusters(dataset: Dataset, keys: Sequence[str]) -> np.ndarray:
    """The rows whose level of each factor has rows in other clusters too."""
    chunk, keep = dataset.chunk, np.ones(len(dataset.chunk), bool)
    while chunk.clusters and keep.any():
        before = keep.sum()
        for codes in (chunk.columns[key] for key in keys):
            lowest, highest = np.full((2, codes.max() + 1), [[np.inf], [-np.inf]])
            np.minimum.at(lowest, codes[keep], chunk.clusters[0][keep])
            np.maximum.at(highest, codes[keep], chunk.clusters[0][keep])
            keep &= (lowest < highest)[codes]
        if keep.sum() == before:
            break
    return keep
