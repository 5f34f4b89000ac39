"""A formula's right side as a design. formulaic reads its grammar and codes its categories."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import all_finite, as_stored, is_numeric, normalise
from mest.data.design import (
    INTERCEPT,
    Category,
    Design,
    check_width,
    dominant,
    is_zero_or_one,
    level_codes,
    levels_of,
    middle,
)
from mest.data.factor import Factor, Scope, evaluating
from mest.data.grammar import warn_of_lookalikes
from mest.data.table import Batch
from mest.errors import InputError, listing, suggestion
from mest.storage import Stored


class Formula(Stored):
    """A formula, which learns its summaries, knots and levels from the rows of one fit."""

    def __init__(self, text: str, known: Collection[Any]) -> None:
        import formulaic

        try:
            parsed = formulaic.Formula(text)
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise InputError(f"Give only a formula's right side, with no '~' or '|': {text!r}.")
            self.factors = {
                f.expr: Factor(f.expr, f.eval_method.value == "lookup", known)
                for term in parsed
                for f in term.factors
                if f.eval_method.value != "literal"
            }
        except InputError:
            raise
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError, AttributeError) as error:
            raise InputError(
                f"{text!r} is neither a column nor a formula ({str(error).splitlines()[0]}). In a "
                "formula, put arithmetic inside I(...), and `backticks` round a name with spaces. "
                + suggestion(text, known)
            ) from error
        if "1" not in map(str, parsed):
            raise InputError(f"The intercept is implied and cannot be removed: {text!r}.")
        self.text = text
        self._terms = [[factor.expr for factor in term.factors] for term in parsed]
        columns = {name for factor in self.factors.values() for name in factor.columns}
        self.columns = sorted(columns, key=lambda name: (text.find(name), name))
        self._settled: set[str] = set()  # the factors whose missing values have dropped rows
        self._levels: dict[str, list[Any]] = {}
        self._names: list[str] = []
        self._centre = np.zeros(0)
        self._ready: tuple[Batch, np.ndarray] | None = None  # in memory the examples are the data

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ready": None}

    @property
    def can_be_missing(self) -> bool:
        """Whether some term may make a missing value from complete columns."""
        return any(factor.can_be_missing for factor in self.factors.values())

    @property
    def labelled(self) -> list[str]:
        """The factors that are categories."""
        return list(self._levels)

    def take_categories(self, examples: Batch) -> list[tuple[str, ...]]:
        """Remove the terms that are made of categories alone, and give each one's columns."""

        def is_category(text: str) -> bool:
            factor = self.factors.get(text)
            if factor is None or [factor.name] != factor.columns:
                return False
            return factor.is_category or not is_numeric(examples[factor.name])

        taken = [term for term in self._terms if all(map(is_category, term))]
        found = [tuple(self.factors[text].name for text in term) for term in taken]
        self._terms = [term for term in self._terms if term not in taken]
        left = {text for term in self._terms for text in term}
        self.factors = {text: factor for text, factor in self.factors.items() if text in left}
        return found

    def learn_missing(self, complete: Batch, scope: Scope) -> None:
        """Learn what `missing` needs, from rows whose columns are complete."""
        for factor in self.factors.values():
            if factor.can_be_missing:
                factor.learn(complete, scope)

    def missing(self, complete: Batch) -> dict[str, np.ndarray]:
        """For each factor that makes missing values, the rows in which it does."""
        masks = {k: f.missing(complete) for k, f in self.factors.items() if f.can_be_missing}
        masks = {text: mask for text, mask in masks.items() if mask.any()}
        self._settled |= masks.keys()
        return masks

    def learn(self, examples: Batch, scope: Scope) -> Design:
        """Fix the levels, knots and centres."""
        values = {}
        for text, factor in self.factors.items():
            if text not in self._settled:  # learnt again, it could make other rows missing
                factor.learn(examples, scope)
            values[text] = self._values(factor, examples)
            if isinstance(values[text], pd.Series):
                self._levels[text] = levels_of(factor.name, values[text])
        sizes = ([len(self._levels.get(text, [1])) for text in term] for term in self._terms)
        check_width(max(map(math.prod, sizes)))
        quantities = {k for k, v in values.items() if is_numeric(v) and not is_zero_or_one(v)}
        warn_of_lookalikes(self.text, quantities)

        seen, spec = self._matrix(values, examples)
        self._names = [INTERCEPT, *spec.column_names[1:]]
        check_width(len(self._names))
        is_indicator = np.array([False, *map(is_zero_or_one, seen.T[1:])])
        usual = [dominant(column) for column in seen.T[1:]]
        is_sparse = ~is_indicator & [False, *(value is not None for value in usual)]
        self._centre = np.where(is_indicator, 0.0, [0.0, *map(middle, seen.T[1:], usual)])
        self._ready = examples, seen
        categories, terms = [], [INTERCEPT] * len(self._names)
        for term, places in list(spec.term_indices.items())[1:]:
            names = [self.factors[f.expr].name for f in term.factors if f.expr in self.factors]
            for place in places:
                terms[place] = ":".join(names)
            exclusive = is_indicator[places].all() and seen[:, places].sum(axis=1).max() <= 1
            if len(places) > 1 and exclusive:
                categories.append(Category(np.array(places), f"{term}[first level]"))
        return Design(
            sources=list(self.columns),
            names=self._names,
            centre=self._centre,
            is_indicator=is_indicator,
            is_sparse=is_sparse,
            categories=categories,
            fill=self,
            terms=terms,
        )

    def __call__(self, batch: Batch, out: np.ndarray) -> None:
        """Write the centred matrix."""
        ready, self._ready = self._ready, None
        if ready and ready[0] is batch:
            matrix = ready[1]
        else:
            values = {text: self._values(factor, batch) for text, factor in self.factors.items()}
            matrix, spec = self._matrix(values, batch)
            if list(spec.column_names[1:]) != self._names[1:]:
                raise InputError(f"The formula {self.text!r} makes other columns in other rows.")
        np.subtract(matrix, self._centre, out=out)

    @staticmethod
    def _values(factor: Factor, batch: Batch) -> Any:
        """Numbers as an array, labels as a Series, and several columns as formulaic made them."""
        value = factor.values(batch)
        if hasattr(value, "__formulaic_metadata__") or isinstance(value, dict | pd.DataFrame):
            return value
        value = as_stored(value)
        if value.shape[:1] != (len(batch),):
            raise InputError(f"The term {factor.text!r} does not give one value for each row.")
        value = pd.Series(value) if factor.is_category else normalise(factor.text, value)
        if isinstance(value, pd.Series) and value.isna().any():
            raise _undefined([factor.text])
        return value

    def _matrix(self, values: dict[str, Any], batch: Batch) -> tuple[np.ndarray, Any]:
        import formulaic
        from formulaic.parser.types import Factor as Parsed
        from formulaic.parser.types import Term

        given = dict(values)
        for text, levels in self._levels.items():
            factor = self.factors[text]
            codes = level_codes(factor.name, values[text], levels)
            labels = pd.Series(pd.Categorical.from_codes(codes, levels))
            given[text] = factor.as_category(labels, batch) if factor.is_category else labels
        terms = [
            Term(
                Parsed(text, eval_method="lookup" if text in given else "literal") for text in term
            )
            for term in self._terms
        ]
        with evaluating(f"the formula {self.text!r}"):
            made = formulaic.SimpleFormula(terms, _ordering="none").get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(len(batch))),
                context=given,
                output="numpy",
                na_action="ignore",
            )
            matrix = np.asarray(made, float)
        if not all_finite(matrix):
            broken = ~np.isfinite(matrix).all(axis=0)
            places = made.model_spec.term_indices
            raise _undefined([str(term) for term in places if broken[places[term]].any()])
        return matrix, made.model_spec


def _undefined(terms: list[str]) -> InputError:
    return InputError(
        f"The term {listing(terms)} is NaN or infinite for some rows. Drop those rows, or change "
        "the term."
    )
