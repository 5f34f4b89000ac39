"""What a study keeps of the nuisances that it has fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest.aliases import Psi, Theta
from mest.fitting.level_effects import Effects
from mest.learners.regression import Models, Regression, Solved
from mest.study.columns import Columns, Computed, Predict
from mest.study.row_functions import RowFunction
from mest.study.sample import Sample

PILOT = "pilot of theta"  # the key, in theta and in a row, of the flat root of the plug-in psi
_SMALLEST_PROBABILITY = 1e-15  # so that one confident miss does not make a log loss infinite


class Pilot(NamedTuple):
    """A psi whose root some nuisances' responses read."""

    psi: Psi
    init: Theta


@dataclass(frozen=True, eq=False)
class Fitted:
    """The nuisances that a study has fitted.

    Attributes:
        models: All of them. The sample stores the predictions of those that are not in the stack.
        stack: Those that are fitted again with each psi.
        coefficients: Of the GLMs that were fitted to all rows, on the centred designs.
        effects: Their effects of the absorbed levels.
        inputs: By key, the stack's responses and weights that are made from its predictions.
        pilot: The psi that is solved in the stack for those to read, if there is one.
    """

    models: Mapping[str, Regression] = field(default_factory=dict)
    stack: Models = ()
    coefficients: Mapping[str, pd.Series] = field(default_factory=dict)
    effects: Mapping[str, Effects] = field(default_factory=dict)
    inputs: Mapping[str, RowFunction] = field(default_factory=dict)
    pilot: Pilot | None = None

    @property
    def start(self) -> dict[str, pd.Series]:
        """The stack's part of theta."""
        names = [name for name, model in self.stack if model.constant is None]
        return {
            name: self.coefficients[name] for name in ([*names, PILOT] if self.pilot else names)
        }

    @property
    def known(self) -> list[str]:
        """The names of those whose predictions are stored, and so are treated as known."""
        return [name for name in self.models if name not in dict(self.stack)]

    @property
    def predicted(self) -> Computed:
        """What gives the stack's predictions from the stored columns."""
        found: dict[str, Predict] = {}
        for name, model in self.stack:
            coefficients = np.asarray(self.coefficients.get(name, ()))
            found[name] = Solved(model, coefficients, self.effects.get(name, [])).predict
        if self.pilot is not None:
            root = self.coefficients[PILOT].to_numpy()
            found[PILOT] = lambda stored: np.tile(root, (len(stored["x"]), 1))
        return found

    def is_alike_on(self, before: Sample, after: Sample) -> bool:
        """Whether the stack would have the same solution on two samples."""
        keys = {key for function in self.inputs.values() for key in function.reads}
        for name, model in self.stack:
            keys |= {name, model.response, model.design, *(key for key, _, _ in model.conditions)}
        is_as_read = all(before.stored.get(key) is after.stored.get(key) for key in keys)
        return not self.stack or (is_as_read and before.absorbs == after.absorbs)


def as_known(sample: Sample, fitted: Fitted) -> tuple[Sample, Fitted]:
    """With the stack's predictions stored in the rows, where no later fit can change them."""
    if not fitted.stack:
        return sample, fitted

    def stored(rows: Columns) -> dict[str, np.ndarray]:
        inputs = {key: function.values(rows) for key, function in fitted.inputs.items()}
        return inputs | {name: rows[name] for name, _ in fitted.stack}

    known = replace(fitted, stack=(), inputs={}, pilot=None)
    return sample.with_columns(stored, fitted.predicted), known


def losses(sample: Sample, fitted: Fitted, are_held_out: bool) -> pd.DataFrame:
    """Each nuisance's mean loss in the rows that it is for."""
    if fitted.inputs:
        sample, fitted = as_known(sample, fitted)

    def totals(rows: Columns) -> np.ndarray:
        sums = []
        for name, model in fitted.models.items():
            observed, weight = rows[model.response], rows["weight"] * model.weight_of(rows)
            if model.logistic:
                chance = np.where(observed, rows[name], 1 - rows[name])
                loss = -np.log(chance.clip(_SMALLEST_PROBABILITY))
            else:
                loss = (observed - rows[name]) ** 2
            sums.append([weight @ loss, weight.sum()])
        return np.array(sums).reshape(-1, 2)

    sums = sample.total(totals, predicted=fitted.predicted)
    metrics = ["log loss" if m.logistic else "squared error" for m in fitted.models.values()]
    table = {
        "loss": sums[:, 0] / sums[:, 1],
        "metric": metrics,
        "held_out": are_held_out,
    }
    return pd.DataFrame(table, pd.Index(list(fitted.models), name="model"))
