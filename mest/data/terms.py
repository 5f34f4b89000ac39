"""Covariates as users give them: a list of columns, or a formula's right side."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import all_finite, is_numeric
from mest.data.design import (
    INTERCEPT,
    Category,
    Design,
    check_width,
    dominant,
    from_columns,
    is_zero_or_one,
    level_codes,
    levels_of,
    middle,
)
from mest.data.table import Batch, Table
from mest.errors import InputError, listing, suggestion

Covariates = str | Sequence[Any] | None

_FORMULA_WORDS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}


@dataclass(frozen=True)
class Terms:
    """Covariates as the user gave them, before any row has been seen."""

    columns: list[Any]
    formula: Any = None

    @classmethod
    def parse(cls, covariates: Covariates, table: Table) -> Terms:
        """Read a list of names, one name, or a formula's right side."""
        if covariates is None:
            return cls([])
        if isinstance(covariates, str) and covariates not in table.names:
            terms = _parse_formula(covariates, table.names)
        else:
            terms = cls([covariates] if isinstance(covariates, str) else list(covariates))
        table.require(terms.columns)
        if repeated := {name for name in terms.columns if terms.columns.count(name) > 1}:
            raise InputError(f"{listing(repeated)} is listed twice.")
        return terms

    def learn(self, examples: Batch, describing: bool = False) -> Design:
        """Fix the levels, knots and centres. For `describing`, keep every level, uncentred."""
        if self.formula is None:
            return from_columns(self.columns, examples, describing)
        if describing:
            raise InputError("describe= takes a list of columns, not a formula.")
        return _from_formula(self, examples)


def _parse_formula(text: str, known: list[Any]) -> Terms:
    import formulaic

    try:
        formula = formulaic.Formula(text)
        if not isinstance(formula, formulaic.SimpleFormula):
            raise InputError(f"Give only a formula's right side, with no '~' or '|': {text!r}.")
        columns = sorted(_variables(formula), key=lambda name: (text.find(name), name))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(
            f"{text!r} is neither a column nor a formula ({str(error).splitlines()[0]}). In a "
            "formula, put `backticks` round a name with spaces. " + suggestion(text, known)
        ) from error
    if "1" not in map(str, formula):
        raise InputError(f"The intercept is implied and cannot be removed: {text!r}.")
    return Terms(columns, formula)


def _variables(terms: Any) -> set[str]:
    """The columns that terms read. formulaic's own list leaves out those inside `bs(...)`."""
    found = set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.add(factor.expr)
        elif factor.eval_method.value == "python":
            found.update(re.findall(r"`([^`]*)`", factor.expr))
            nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0)", factor.expr), mode="eval")))
            calls = [node for node in nodes if isinstance(node, ast.Call)]
            functions = {id(call.func) for call in calls}
            names = {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in functions}
            found |= names - _FORMULA_WORDS
            quoted = [c.args[0] for c in calls if getattr(c.func, "id", "") == "Q" and c.args]
            found.update(str(arg.value) for arg in quoted if isinstance(arg, ast.Constant))
    return found


def _from_formula(terms: Terms, examples: Batch) -> Design:
    labelled = {name: examples[name] for name in terms.columns if not is_numeric(examples[name])}
    levels = {name: levels_of(name, column) for name, column in labelled.items()}

    def width(factor: Any) -> int:
        bare = re.fullmatch(r"C\(\s*`?([^`,()]+?)`?\s*(,.*)?\)", factor.expr)
        name = bare[1] if bare else factor.expr
        if name in levels or (bare and name in terms.columns):
            return len(levels_of(name, examples[name]))
        return 1

    check_width(max(math.prod(map(width, term.factors)) for term in terms.formula))

    fill = _Formula(terms.columns, levels, terms.formula)
    learnt = fill.evaluate(examples, output="numpy", na_action="ignore")
    fill.recipe = spec = learnt.model_spec
    check_width(len(spec.column_names))
    seen = fill.finite(learnt)
    is_indicator = np.array([False, *map(is_zero_or_one, seen.T[1:])])
    fill.centre = np.where(is_indicator, 0.0, [0.0, *map(middle, seen.T[1:])])
    fill.ready = examples, seen
    categories = [
        Category(np.array(places), f"{term}[first level]")
        for term, places in spec.term_indices.items()
        if len(places) > 1 and is_indicator[places].all() and seen[:, places].sum(axis=1).max() <= 1
    ]
    names = [INTERCEPT, *spec.column_names[1:]]
    is_sparse = ~is_indicator & [False, *(dominant(column) is not None for column in seen.T[1:])]
    return Design(terms.columns, names, fill.centre, is_indicator, is_sparse, categories, fill)


@dataclass(eq=False)
class _Formula:
    """Writes a formula's terms into a design matrix."""

    columns: list[Any]
    levels: dict[Any, list[Any]]
    recipe: Any
    centre: Any = None
    ready: Any = None  # in memory the examples are the data, so their matrix is kept for one use

    def __call__(self, batch: Batch, out: np.ndarray) -> None:
        ready, self.ready = self.ready, None
        values = ready[1] if ready and ready[0] is batch else self.finite(self.evaluate(batch))
        np.subtract(values, self.centre, out=out)

    def evaluate(self, batch: Batch, **options: Any) -> Any:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        columns = {name: batch[name] for name in self.columns}
        for name, known in self.levels.items():
            columns[name] = pd.Categorical.from_codes(
                level_codes(name, columns[name], known), known
            )
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(batch)))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return self.recipe.get_model_matrix(frame, context={}, **options)
        except (FormulaicError, DataMismatchWarning) as error:
            raise InputError(f"Cannot evaluate the formula: {error}") from error

    def finite(self, matrix: Any) -> np.ndarray:
        values = np.asarray(matrix, float)
        if not all_finite(values):
            broken = np.array(self.recipe.column_names)[~np.isfinite(values).all(axis=0)].tolist()
            raise InputError(
                f"The term {listing(broken)} is NaN or infinite for some rows. Drop those rows, "
                "or change the term."
            )
        return values
