"""Covariates as users give them: a list of columns, or a formula's right side."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mest.aliases import Covariates, Name
from mest.data.columns import is_numeric
from mest.data.design import Design, from_columns
from mest.data.first_pass import distinct
from mest.data.formula.factor import Scope
from mest.data.formula.formula import Formula
from mest.data.formula.stored_formula import StoredFormula as _Formula  # noqa: F401  # as pickles name it
from mest.data.table import Batch, Table
from mest.errors import InputError, listing, warn

_MANY_LEVELS = 500  # from which dummies take some twenty times as long as absorbing


@dataclass(frozen=True)
class Terms:
    """Covariates as the user gave them, before any row has been seen."""

    columns: list[Any]
    formula: Formula | None = None

    @classmethod
    def parse(cls, covariates: Covariates, table: Table) -> Terms:
        """Read a list of names, one name, or a formula's right side."""
        if covariates is None:
            return cls([])
        if isinstance(covariates, str) and covariates not in table.names:
            formula = Formula(covariates, table.names)
            terms = cls(formula.columns, formula)
        else:
            is_one = isinstance(covariates, str) or not isinstance(covariates, Iterable)
            terms = cls([covariates] if is_one else list(covariates))
        table.require(terms.columns)
        if repeated := {name for name in terms.columns if terms.columns.count(name) > 1}:
            raise InputError(f"{listing(repeated)} is listed twice.")
        return terms

    @property
    def plain_columns(self) -> list[Any]:
        """The columns that enter as they are, with no function round them."""
        if self.formula is None:
            return self.columns
        return [text for text in self.formula.factors if text in self.columns]

    def learn(self, examples: Batch, scope: Scope, describing: bool = False) -> Design:
        """Fix the levels, knots and centres. For `describing`, keep every level, uncentred."""
        if self.formula is None:
            design = from_columns(self.columns, examples, describing)
        elif describing:
            raise InputError("describe= takes a list of columns, not a formula.")
        else:
            design = self.formula.learn(examples, scope)
        for category in () if describing else design.categories:
            if (levels := len(category.columns) + 1) >= _MANY_LEVELS:
                warn(
                    f"The covariate {design.terms[category.columns[0]]!r} has {levels:,} levels, "
                    "each a column, which is slow. absorb= gives the same effects far sooner."
                )
        return design


def warn_of_codes(table: Table, examples: Batch, names: Iterable[Any]) -> None:
    """Warn of columns that are about to be used as quantities, though they seem to be codes."""

    def has_several_numbers(name: Name) -> bool:
        if not is_numeric(examples[name]):
            return False
        levels = distinct(examples[name])
        return levels is None or sum(level == level for level in levels) > 2  # NaN is no number

    def labels_in_use(name: Name) -> list[str]:
        if name not in table.value_labels or not has_several_numbers(name):
            return []
        labels, found = table.value_labels[name], set(examples[name].tolist())
        return [f"{code:.15g} is {label!r}" for code, label in labels.items() if code in found]

    names = list(dict.fromkeys(names))
    if saved := [n for n in names if n in table.saved_as_categories and has_several_numbers(n)]:
        warn(
            f"{listing(saved)} was saved as a category, but Parquet gives it back as numbers, and "
            f"it is used as one. For a category, write C({saved[0]}) in a formula. If it is a "
            f"quantity, write I({saved[0]})."
        )
    if coded := list(filter(labels_in_use, names)):
        warn(
            f"{listing(coded)} has value labels but is used as a number; in {coded[0]!r}, "
            f"{labels_in_use(coded[0])[-1]}. If a code stands for no answer, leave out its rows. "
            "For a category, write "
            f"C({coded[0]}) in a formula, or convert it with .astype('category'). If it is a "
            f"quantity, write I({coded[0]}), or delete it from .attrs['value_labels']."
        )
