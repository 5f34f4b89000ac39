"""Instruments that are categories or a formula: as dummies if they are few, or else as codes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mest.aliases import Name
from mest.data.columns import is_numeric, numbers, reads_as_binary
from mest.data.design import Design, check_width, level_codes, levels_of
from mest.data.first_pass import distinct
from mest.data.formula.factor import Scope
from mest.data.formula.formula import Formula
from mest.data.grouping import Crossed, Grouping
from mest.data.table import Batch, Table
from mest.engine.memory import aligned_copy
from mest.errors import InputError

_MOST_DUMMIES = 250  # above which codes are far quicker
_MOST_CELLS = 20_000_000  # in a matrix of dummies, likewise
_FORMULA_SIGNS = set("+*:(`")


@dataclass(eq=False)
class Instruments:
    """What `Study(instrument=)` takes from an estimator that allows categories and formulas.

    Attributes:
        given: Columns' names and formulas.
        as_codes: Whether to keep categories as codes. If None, they are when they have many levels.
    """

    given: Sequence[Any]
    as_codes: bool | None
    plain: list[Name] = field(default_factory=list)  # the entries that are columns
    formulas: list[Formula] = field(default_factory=list)
    names: list[Any] = field(default_factory=list)  # of the columns of "z"
    dummies: list[Any] = field(default_factory=list)  # those that stand for a category
    code_keys: list[str] = field(default_factory=list)
    _numeric: list[Name] = field(default_factory=list)
    _factors: dict[Crossed, list[list[Any]]] = field(default_factory=dict)  # with each's levels
    _designs: list[Design] = field(default_factory=list)

    def parse(self, table: Table) -> None:
        """Tell the columns from the formulas."""
        for entry in self.given:
            is_formula = isinstance(entry, str) and bool(_FORMULA_SIGNS & set(entry))
            if is_formula and entry not in table.names:
                self.formulas.append(Formula(entry, table.names))
            else:
                self.plain.append(entry)

    @property
    def formula_columns(self) -> list[Name]:
        """The columns that the formulas read."""
        return [name for formula in self.formulas for name in formula.columns]

    def learn(self, examples: Batch, scope: Scope) -> bool:
        """Fix the levels and knots, and say whether there is anything but columns of numbers."""
        self._numeric = [name for name in self.plain if not _is_category(examples[name])]
        factors: list[Crossed] = [(name,) for name in self.plain if name not in self._numeric]
        if not (factors or self.formulas):
            return False
        for formula in self.formulas:
            factors += formula.take_categories(examples)
        self._designs = [formula.learn(examples, scope) for formula in self.formulas]
        sizes = {columns: _size(columns, examples) for columns in factors}
        width = sum(sizes.values())
        is_wide = width > _MOST_DUMMIES or width * len(examples) > _MOST_CELLS
        self.names = [*self._numeric, *(name for d in self._designs for name in d.names[1:])]
        if scope == "memory" and (is_wide if self.as_codes is None else self.as_codes):
            self._factors = {columns: [] for columns in sizes}
            self.code_keys = [f"<instrument {columns!r}>" for columns in sizes]
            return True
        if width > _MOST_DUMMIES * 8:
            raise InputError(
                f"The instruments make {width:,} dummies. So many need one treatment, the rows in "
                "memory, and method='ujive' or '2sls'."
            )
        for columns in sizes:
            self._factors[columns] = [levels_of(name, examples[name]) for name in columns]
            cells = [""]
            for name, levels in zip(columns, self._factors[columns], strict=True):
                cells = [f"{cell}:{name}[{_text(level)}]" for cell in cells for level in levels]
            self.dummies += [cell[1:] for cell in cells[1:]]
        self.names += self.dummies
        check_width(len(self.names))
        return True

    def encode(self, batch: Batch) -> dict[str, np.ndarray]:
        """The columns of "z", and each factor's codes."""
        parts = [numbers(name, batch[name])[:, None] for name in self._numeric]
        parts += [design.matrix(batch)[:, 1:] for design in self._designs]
        found = {}
        for key, columns in zip(self.code_keys, self._factors, strict=False):
            found[key] = Grouping.found_in(batch, columns)[1]
        as_dummies = {} if self.code_keys else self._factors
        for columns, levels in as_dummies.items():
            codes = [level_codes(n, batch[n], own) for n, own in zip(columns, levels, strict=True)]
            shape = tuple(map(len, levels))
            cell = np.ravel_multi_index(codes, shape)
            parts.append(cell[:, None] == np.arange(1, math.prod(shape)))
        return found | {"z": aligned_copy(np.hstack([np.zeros((len(batch), 0)), *parts]))}


def _is_category(column: Any) -> bool:
    return column.ndim == 1 and not is_numeric(column) and not reads_as_binary(distinct(column))


def _text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _size(columns: Crossed, examples: Batch) -> int:
    """The number of dummies that a factor would make, once it is seen to be a plausible one."""
    counts = [len(Grouping.found_in(examples, (name,))[0].labels) for name in columns]
    for name, count in zip(columns, counts, strict=True):
        if count > max(50, len(examples) / 2):
            raise InputError(
                f"The instrument {name!r} has {count:,} levels in {len(examples):,} rows, too many "
                "for a category. If it holds numbers or dates as text, convert it."
            )
        if distinct(examples[name]) is not None:
            levels_of(name, examples[name])  # which refuses numbers that were read as text
    return math.prod(counts)
