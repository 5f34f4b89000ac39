"""A formula's right side as a design. formulaic reads its grammar, with safe names for factors."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import all_finite, as_stored, is_numeric, normalise, told_apart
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
from mest.data.formula import coding
from mest.data.formula.factor import Factor, Scope, evaluating
from mest.data.formula.grammar import warn_of_lookalikes
from mest.data.formula.quoting import Written, split_formula
from mest.data.table import Batch
from mest.errors import InputError, listing, suggestion
from mest.storage import Stored


class Formula(Stored):
    """A formula, which learns its summaries, knots and levels from the rows of one fit."""

    _parsed: tuple[str, dict[str, Written], dict[str, Written]] | None = None

    def __init__(self, text: str, known: Collection[Any]) -> None:
        import formulaic

        written: dict[str, Written] = {}
        try:
            safe, written = split_formula(text, known)
            parsed = formulaic.Formula(safe)
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise InputError(f"Give only a formula's right side, with no '~' or '|': {text!r}.")
            terms = [[factor.expr for factor in term.factors] for term in parsed]
            keys = _keys(terms, written)
            self.factors = {key: Factor(*written[name], known) for name, key in keys.items()}
        except InputError:
            raise
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError, AttributeError) as error:
            cause = re.sub(
                r"\w+",
                lambda word: written[word[0]].text if word[0] in written else word[0],
                str(error).splitlines()[0],
            )
            raise InputError(
                f"{text!r} is neither a column nor a formula ({cause}). In a formula, put "
                "arithmetic inside I(...), and `backticks` round a name with spaces. "
                + suggestion(text, known)
            ) from error
        if ["1"] not in terms:
            raise InputError(f"The intercept is implied and cannot be removed: {text!r}.")
        self.text = text
        self._terms = [[keys.get(name, name) for name in term] for term in terms]
        widths = {key: factor.stated_width for key, factor in self.factors.items()}
        check_width(sum(math.prod(widths.get(key, 1) for key in term) for term in self._terms))
        self._parsed = safe, written, {key: written[name] for name, key in keys.items()}
        columns = {name for factor in self.factors.values() for name in factor.columns}
        self.columns = sorted(columns, key=lambda name: (text.find(name), name))
        self._settled: set[str] = set()  # the factors whose missing values have dropped rows
        self._levels: dict[str, list[Any]] = {}
        self._names: list[str] = []
        self._centre = np.zeros(0)
        self._ready: tuple[Batch, np.ndarray] | None = None  # in memory the examples are the data

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ready": None, "_parsed": None}  # which only learning needs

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
            if isinstance(values[text], pd.Series) and not _is_coded(values[text]):
                self._levels[text] = levels_of(factor.name, values[text])
        blocks = self._blocks(values, examples)
        check_width(sum(block.width for block in blocks))
        if self._parsed is not None:
            safe, written, by_key = self._parsed
            quantities = [k for k, v in values.items() if is_numeric(v) and not is_zero_or_one(v)]
            warn_of_lookalikes(self.text, safe, written, {by_key[key] for key in quantities})

        self._names = self._names_of(blocks)
        seen = self._matrix(blocks, len(examples))
        is_indicator = np.array([False, *map(is_zero_or_one, seen.T[1:])])
        usual = [dominant(column) for column in seen.T[1:]]
        is_sparse = ~is_indicator & [False, *(value is not None for value in usual)]
        self._centre = np.where(is_indicator, 0.0, [0.0, *map(middle, seen.T[1:], usual)])
        self._ready = examples, seen
        categories, terms = [], [INTERCEPT] * len(self._names)
        owners = np.repeat([block.term for block in blocks], [block.width for block in blocks])
        for number, term in enumerate(self._terms[1:], 1):
            places = np.flatnonzero(owners == number)
            for place in places:
                terms[place] = ":".join(self.factors[k].name for k in term if k in self.factors)
            exclusive = is_indicator[places].all() and seen[:, places].sum(axis=1).max() <= 1
            if len(places) > 1 and exclusive:
                categories.append(Category(places, f"{self._printed(term)}[first level]"))
        return Design(
            sources=list(self.columns),
            names=told_apart(self._names),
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
            blocks = self._blocks(values, batch)
            if self._names_of(blocks) != self._names:
                raise InputError(f"The formula {self.text!r} makes other columns in other rows.")
            matrix = self._matrix(blocks, len(batch))
        np.subtract(matrix, self._centre, out=out)

    @staticmethod
    def _values(factor: Factor, batch: Batch) -> Any:
        """Numbers as an array, labels as a Series, and several columns as formulaic made them."""
        value = factor.values(batch)
        if _is_coded(value) or isinstance(value, dict | pd.DataFrame):
            return value
        value = as_stored(value)
        if value.shape[:1] != (len(batch),):
            raise InputError(f"The term {factor.text!r} does not give one value for each row.")
        value = pd.Series(value) if factor.is_category else normalise(factor.text, value)
        if isinstance(value, pd.Series) and value.isna().any():
            raise _undefined([factor.text])
        return value

    def _blocks(self, values: dict[str, Any], batch: Batch) -> list[coding.Block]:
        """The design's columns, not yet made."""
        codings = {}
        with evaluating(f"the formula {self.text!r}"):
            for key, factor in self.factors.items():
                if (levels := self._levels.get(key)) is None:
                    codings[key] = coding.of_numbers(values[key])
                else:
                    codes = level_codes(factor.name, values[key], levels)
                    codings[key] = factor.as_category(codes, levels, batch)
            return coding.blocks_of(self._terms, codings)

    def _names_of(self, blocks: list[coding.Block]) -> list[str]:
        texts = {key: factor.text for key, factor in self.factors.items()}
        return [INTERCEPT, *(name for block in blocks[1:] for name in block.names(texts))]

    def _printed(self, term: list[str]) -> str:
        return ":".join(self.factors[key].text if key in self.factors else key for key in term)

    def _matrix(self, blocks: list[coding.Block], size: int) -> np.ndarray:
        matrix, start, broken = np.empty((size, len(self._names))), 0, []
        for block in (block for block in blocks if block.width):
            with evaluating(f"the formula {self.text!r}"):
                matrix[:, start : start + block.width] = values = block.values(size)
            start += block.width
            if not all_finite(values):
                broken.append(self._printed(self._terms[block.term]))
        if broken:
            raise _undefined(list(dict.fromkeys(broken)))
        return matrix


def _keys(terms: list[list[str]], written: dict[str, Written]) -> dict[str, str]:
    """A key for each factor: its text, in backticks if a number or another factor has the same."""
    names = dict.fromkeys(name for term in terms for name in term)
    taken, keys = {name for name in names if name not in written}, {}
    for name in (name for name in names if name in written):
        key = written[name].text
        while key in taken:
            key = f"`{key}`"
        taken.add(key)
        keys[name] = key
    return keys


def _is_coded(value: Any) -> bool:
    return hasattr(value, "__formulaic_metadata__")


def _undefined(terms: list[str]) -> InputError:
    return InputError(
        f"The term {listing(terms)} is NaN or infinite for some rows. Drop those rows, or change "
        "the term."
    )
