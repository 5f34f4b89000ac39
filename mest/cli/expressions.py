"""The expressions of --generate and --where: a formula's terms, which may be spelt as in pandas.

This only translates the spelling and chooses the rows. `Factor` works them out, with its guards.
"""

from __future__ import annotations

import ast
import functools
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.data.columns import LARGEST_EXACT, as_stored, kind_of
from mest.data.formula import syntax
from mest.data.formula.factor import Factor
from mest.data.formula.operators import NUMBERS, kinds_of
from mest.data.formula.quoting import Token, masked, python_tokens, unmasked
from mest.data.table import Batch, as_table
from mest.errors import InputError

_WORDS = {"&": " and ", "|": " or "}  # which bind less tightly than a comparison, as in pandas
# These are given a column's missing values, which is what they are for.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLERS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}


class Computed(NamedTuple):
    """An expression's value in each row."""

    values: pd.Series
    undefined: pd.Series  # where arithmetic failed, as against where an input was missing


class Expression(Factor):
    """A term that is worked out on a whole frame, and is missing where a formula drops the row."""

    def __init__(self, text: str, frame: pd.DataFrame) -> None:
        if "index" not in frame:
            frame = frame.assign(index=frame.index)
        try:
            super().__init__(_as_term(text, frame), False, list(frame))
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"{text!r} is not an expression ({getattr(error, 'msg', error)}). To compare, "
                "write ==, and put `backticks` round a name with spaces."
            ) from error
        as_table(frame).require(self.columns)
        self.text, self._frame = text, frame[self.columns]
        self._wants_own_types = False

    def compute(self) -> Computed:
        """Floats are tried first, as in a formula, unless they would lose a date or a digit."""
        kinds = {kind_of(column) for _, column in self._frame.items()}
        if not kinds & {"date", "time"}:
            found = self._computed()
            if "number" in kinds or found.values.dtype.kind != "f":
                return found
            if not (found.values.abs() >= LARGEST_EXACT).any():
                is_whole = (found.values.dropna() % 1 == 0).all()
                return found._replace(values=_as_integers(found.values)) if is_whole else found
        try:
            self._wants_own_types = True
            return self._computed()
        except InputError:  # as when days are added to a date
            self._wants_own_types = False
            return self._computed()

    def _needs_own_types(self, tree: ast.expr, stored: dict[str, Any]) -> bool:
        return self._wants_own_types or super()._needs_own_types(tree, stored)

    def _computed(self) -> Computed:
        frame = self._frame
        complete = frame[self._required()].notna().all(axis=1).to_numpy()
        if not complete.any():
            raise InputError(f"{self.text!r} is missing in every row.")
        rows = Batch.of(frame).take(np.flatnonzero(complete))
        self.learn(rows, "memory")
        rows = rows.take(np.flatnonzero(~self.missing(rows)))
        value = self.values(rows)
        if pd.api.types.is_scalar(value):
            value = pd.Series([value]).repeat(len(rows))
        value = as_stored(getattr(value, "__wrapped__", value))
        if value.shape != (len(rows),):
            raise InputError(f"{self.text!r} does not give one value for each row.")
        values = pd.Series(value).set_axis(rows.positions).infer_objects()
        if values.dtype == object and kinds_of(values) == {NUMBERS}:  # as after fillna(False)
            values = values.astype(float)
        undefined = values.isna() & frame.iloc[rows.positions].notna().all(axis=1).to_numpy()
        everywhere = pd.RangeIndex(len(frame))
        return Computed(
            _with_gaps(values, everywhere).set_axis(frame.index),
            undefined.reindex(everywhere, fill_value=False).set_axis(frame.index),
        )

    def _required(self) -> list[str]:
        """The columns without which a row has no value: all but those that are tested or filled."""
        tested: set[str] = set()

        def unfilled(node: ast.AST) -> set[str]:
            function = (syntax.called(node) or "").rpartition(".")[2]
            if function in _TESTS:
                tested.update(syntax.columns_in(node))
            if function in _FILLERS:
                return set()
            if isinstance(node, ast.Name):
                return syntax.columns_in(node)
            return set().union(*map(unfilled, ast.iter_child_nodes(node)))

        return [self._columns[short] for short in unfilled(self._tree(self._written)) - tested]

    def _column(self, short: str, rows: Batch) -> pd.Series:
        present = np.flatnonzero(rows.stored(self._columns[short]).notna())
        column = super()._column(short, rows.take(present)).set_axis(present)
        return _with_gaps(column, pd.RangeIndex(len(rows)))


def _as_integers(values: pd.Series) -> pd.Series:
    return values.astype("Int64" if values.isna().any() else "int64")


def _with_gaps(values: pd.Series, index: pd.Index) -> pd.Series:
    """Values on a longer index, in a type that keeps booleans and integers as they are."""
    if len(values) < len(index) and values.dtype.kind in "biu":
        values = values.convert_dtypes()
    return values.reindex(index)


def _as_term(text: str, frame: pd.DataFrame) -> str:
    """An expression as a formula's term would spell it."""
    known = list(frame)
    written = [token.text for token in python_tokens(text, known)]
    tree, quoted = masked("".join(_WORDS.get(piece, piece) for piece in written), known)
    dates = {name for name, column in frame.items() if kind_of(column) == "date"}
    has_signs = not _WORDS.keys().isdisjoint(written)
    return unmasked(_FromPandas(known, dates, quoted, has_signs).visit(tree), quoted)


class _FromPandas(ast.NodeTransformer):
    """Rewrites what pandas' `query` reads, and Python cannot apply to whole columns."""

    def __init__(
        self, known: list[Any], dates: Collection[Any], quoted: dict[str, Token], has_signs: bool
    ) -> None:
        self._known, self._dates, self._quoted, self._has_signs = known, dates, quoted, has_signs

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node  # it is given one value at a time

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_infinity = node.id in ("inf", "Inf") and node.id not in self._known
        return ast.Constant(np.inf) if is_infinity else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = str(syntax.called(node))
        if name not in syntax.functions() and isinstance(getattr(np, name, None), np.ufunc):
            node.func = ast.Attribute(syntax.variable("np"), name)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _negated(node.operand) if isinstance(node.op, ast.Not) else node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        # & may be meant for an integer's bits. "and" is not, and ~ takes only true and false.
        values = node.values if self._has_signs else [_negated(_negated(v)) for v in node.values]
        return _joined(ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        pairs = itertools.pairwise([node.left, *node.comparators])
        links = [self._link(a, how, b) for how, (a, b) in zip(node.ops, pairs, strict=True)]
        return _joined(ast.BitAnd(), links)

    def _link(self, left: ast.expr, how: ast.cmpop, right: ast.expr) -> ast.expr:
        """One comparison of a chain."""
        left, right = self._beside(left, right), self._beside(right, left)
        is_equality = isinstance(how, ast.Eq | ast.NotEq)
        if is_equality and ast.dump(left) == ast.dump(right):  # only a missing value is not itself
            found = _method(left, "notna")
        elif isinstance(how, ast.In | ast.NotIn) or (
            is_equality and any(map(_is_list, (left, right)))
        ):
            if _is_list(left) or isinstance(left, ast.Constant):
                left, right = right, left
            found = _method(
                left, "isin", ast.List([right]) if isinstance(right, ast.Constant) else right
            )
        else:
            return ast.Compare(left, [how], [right])
        return _negated(found) if isinstance(how, ast.NotEq | ast.NotIn) else found

    def _beside(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """Beside a column of dates, 2010 is that year and 20100301 that day."""
        name = getattr(other, "id", None)
        is_date = (self._quoted[name].column if name in self._quoted else name) in self._dates
        if is_date and isinstance(node, ast.Constant) and type(node.value) is int:
            return ast.Constant(str(node.value))
        return node


def _is_list(node: ast.expr) -> bool:
    return isinstance(node, ast.List | ast.Tuple | ast.Set)


def _negated(node: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Invert(), node)


def _joined(how: ast.operator, values: list[ast.expr]) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, how, right), values)


def _method(value: ast.expr, name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(value, name), list(arguments), [])
