"""A formula as pickles of format 1 hold it: formulaic's own record of what it learnt."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest.data.design import level_codes
from mest.data.formula.factor import Factor, evaluating
from mest.data.table import Batch
from mest.errors import InputError
from mest.storage import Stored

_MADE_UP_ROWS = 500  # enough to place any usual number of knots


class StoredFormula(Stored):
    """Writes the design matrix of new rows. Only a pickle makes one."""

    columns: list[Any]
    levels: dict[Any, list[Any]]
    recipe: Any
    centre: np.ndarray

    def __call__(self, batch: Batch, out: np.ndarray) -> None:
        self._refuse_summaries()
        columns = {name: batch[name] for name in self.columns}
        for name, known in self.levels.items():
            codes = level_codes(name, columns[name], known)
            columns[name] = pd.Categorical.from_codes(codes, known)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(batch)))
        with evaluating("the formula"):
            values = np.asarray(self.recipe.get_model_matrix(frame, context={}), float)
        if not np.isfinite(values).all():
            raise InputError("A term of the formula is NaN or infinite for some of these rows.")
        np.subtract(values, self.centre, out=out)

    def _refuse_summaries(self) -> None:
        """That format kept no summary of a column, so the new rows' own would stand in for it."""
        numbers = np.linspace(1, 2, _MADE_UP_ROWS)
        made_up = pd.DataFrame(dict.fromkeys(self.columns, numbers))
        for name, known in self.levels.items():
            made_up[name] = pd.Categorical.from_codes(np.arange(len(numbers)) % len(known), known)
        factors = (f for term in self.recipe.formula for f in term.factors)
        for text in (f.expr for f in factors if f.eval_method.value == "python"):
            factor = Factor(text, False, self.columns)
            if factor.looks_beyond_one_row(Batch.of(made_up)):
                raise InputError(
                    f"The value of {text!r} in one row depends on the other rows, which this "
                    "pickle does not hold. Fit the model again."
                )
