"""Comparisons and arithmetic in a term, which are checked on their values as they are worked out.

pandas finds every text unequal to a number, repeats a text that is multiplied, and lets integers
wrap round, each without a word.
"""

from __future__ import annotations

import ast
import copy
import datetime
import functools
import numbers
import operator
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mest.data.formula import syntax
from mest.errors import InputError

_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le"}
_COMPARISONS |= {ast.Gt: "gt", ast.GtE: "ge"}
_COMPARING_METHODS = {*_COMPARISONS.values(), "isin", "between"}
_COMPARING_FUNCTIONS = {"np.isin", "np.equal", "np.not_equal"}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_"}
TEXT, NUMBERS, DATES, TIMES = "text", "numbers", "dates", "lengths of time"
_ONE = {NUMBERS: "a number", DATES: "a date", TIMES: "a length of time"}
_TYPES: dict[str, Any] = {
    TEXT: str,
    TIMES: datetime.timedelta | np.timedelta64,  # before numbers, which NumPy counts it among
    NUMBERS: numbers.Number | np.bool_,
    DATES: datetime.date | np.datetime64,
    "intervals": pd.Interval,
}
_DTYPES = dict.fromkeys("biuf", NUMBERS) | {"M": DATES, "m": TIMES, "U": TEXT}
_LARGEST = 2.0**63 * (1 - 1e-12)  # of int64, with room for the rounding of the float that tests it


def compares(node: ast.AST) -> bool:
    """Whether a node compares values, by an operator, a method or one of NumPy's functions."""
    is_method = isinstance(node, ast.Attribute) and node.attr in _COMPARING_METHODS
    return isinstance(node, ast.Compare) or is_method or syntax.called(node) in _COMPARING_FUNCTIONS


def kinds_of(value: Any) -> set[str]:
    """Which of text, numbers, dates and lengths of time are among one value or many."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    if kind := _DTYPES.get(_letter(value)):
        return {kind}
    values = pd.Series(_listed(value), dtype=object).dropna()
    if len(values) and pd.api.types.infer_dtype(values) == "string":
        return {TEXT}
    return {
        next((kind for kind, types in _TYPES.items() if issubclass(found, types)), "")
        for found in set(map(type, values))
    } - {""}


def _letter(value: Any) -> str:
    """NumPy's letter for the type of an array or of a plain number."""
    if isinstance(value, bool | int):
        return "b" if isinstance(value, bool) else "i"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | pd.Series):
        return np.ravel(value)
    return list(value) if pd.api.types.is_list_like(value) else [value]


class Operators:
    """The checked operators of one term.

    Args:
        columns: The table's columns, by the names that the term reads them by.
        mixed: Those that hold both text and numbers, and so may be compared with either.
        single: Those that were rounded to single precision when they were stored.
    """

    def __init__(
        self, columns: Mapping[str, str], mixed: Collection[str], single: Collection[str]
    ) -> None:
        self._columns, self._mixed, self._single = columns, mixed, single

    def compare(self, how: str, nodes: list[ast.expr], left: Any, right: Any) -> Any:
        """`left < right` and the like."""
        self._require_alike(nodes, left, right)
        return getattr(operator, how)(*self._as_stored(nodes, (left, right)))

    def method(
        self, name: str, nodes: list[ast.expr], value: pd.Series, *others: Any, **how: Any
    ) -> pd.Series:
        """`value.isin(others)`, `np.isin(value, others)` and the like."""
        others = tuple(list(other) if isinstance(other, Iterator) else other for other in others)
        for node, other in zip(nodes[1 : 3 if name == "between" else 2], others, strict=False):
            self._require_alike([nodes[0], node], value, other)
        value, *rest = self._as_stored(nodes, (value, *others))
        if name.endswith("isin") and _letter(value) in "Mm" and kinds_of(others[0]) == {TEXT}:
            # == reads text as a date, and isin does not.
            return pd.concat([value == text for text in others[0]], axis=1).any(axis=1)
        if name in _COMPARING_FUNCTIONS:
            return getattr(np, name.removeprefix("np."))(value, *rest, **how)
        return getattr(value, name)(*rest, **how)

    def calculate(self, how: str, nodes: list[ast.expr], left: Any, right: Any) -> pd.Series:
        """`+`, `-` or `*`. Integers stay exact while they fit in 64 bits, and then are floats."""
        apply, sides = getattr(operator, how), (left, right)
        for node, side in zip(nodes, sides, strict=True):
            if how == "mul" and isinstance(side, pd.Series) and kinds_of(side) == {TEXT}:
                raise InputError(f"Text cannot be multiplied, and {self._described(node, side)}.")
        letters = set(map(_letter, sides))
        if letters - set("biu") or letters == {"b"} or not any(map(np.ndim, sides)):
            return apply(left, right)
        rough = apply(left * 1.0, right * 1.0)
        if any(np.any(np.abs(part) >= _LARGEST) for part in (rough, left * 1.0, right * 1.0)):
            return rough
        return apply(*map(_as_int64, sides))

    def combine(self, how: str, nodes: list[ast.expr], left: pd.Series, right: Any) -> pd.Series:
        """`&` or `|`. Beside a boolean, only a number's last bit would count."""
        if "b" in (_letter(left), _letter(right)):
            left, right = (syntax.functions()["_flag"](side) for side in (left, right))
        return getattr(operator, how)(left, right)

    def _require_alike(self, nodes: list[ast.expr], left: Any, right: Any) -> None:
        if any(name in self._mixed for node in nodes for name in syntax.columns_in(node)):
            return
        kinds = kinds_of(left) | kinds_of(right)
        if len(kinds) < 2 or _reads_as_time(left, right) or _reads_as_time(right, left):
            return
        first, second = map(self._described, nodes, (left, right))
        words = {str(word).lower() for side in (left, right) for word in _listed(side)[:2]}
        is_yes_or_no = NUMBERS in kinds and words & {"yes", "no", "true", "false"}
        hint = (
            " A file's yes and no, or true and false, are read as 1 and 0." if is_yes_or_no else ""
        )
        raise InputError(f"In a comparison, {first}, and {second}. Compare like with like.{hint}")

    def _described(self, node: ast.expr, value: Any) -> str:
        kinds = kinds_of(value)
        said = " and ".join(sorted(kinds))
        if not (names := [repr(self._columns[name]) for name in sorted(syntax.columns_in(node))]):
            is_several = pd.api.types.is_list_like(value)
            return (
                f"{value!r} holds {said}" if is_several else f"{value!r} is {_ONE.get(said, said)}"
            )
        if kinds == {TEXT}:  # the word that kept a column from being numbers is the one to show
            texts = pd.Series(_listed(value), dtype=object).dropna()
            words = texts[pd.to_numeric(texts, errors="coerce").isna()]
            said += f" such as {(words if len(words) else texts).iloc[0]!r}"
        subject = "column" if isinstance(node, ast.Name) else "what is made from"
        return f"{subject} {' and '.join(names)} holds {said}"

    def _as_stored(self, nodes: list[ast.expr], values: tuple[Any, ...]) -> tuple[Any, ...]:
        """Thresholds rounded as their column was, so that a stored 0.1 equals the 0.1 written."""
        reading = [node for node in nodes if any(isinstance(n, ast.Name) for n in ast.walk(node))]
        if len(reading) != 1 or getattr(reading[0], "id", None) not in self._single:
            return values
        return tuple(_in_single(v) if kinds_of(v) == {NUMBERS} else v for v in values)

    def checked(self, tree: ast.expr) -> tuple[ast.expr, dict[str, Any]]:
        """A copy of a tree that calls these methods, and what its new names stand for."""
        calls: dict[str, Any] = {}

        def call(check: Any, how: str, nodes: list[ast.expr], keywords: Any = ()) -> ast.expr:
            calls[name := f"_checked_{len(calls)}"] = functools.partial(check, how, nodes)
            return ast.Call(syntax.variable(name), nodes, list(keywords))

        def rewritten(node: Any) -> Any:
            if isinstance(node, ast.Compare) and len(node.ops) == 1:
                if how := _COMPARISONS.get(type(node.ops[0])):
                    return call(self.compare, how, [node.left, *node.comparators])
            elif isinstance(node, ast.BinOp):
                for check, table in (self.calculate, _ARITHMETIC), (self.combine, _LOGIC):
                    if how := table.get(type(node.op)):
                        return call(check, how, [node.left, node.right])
            elif isinstance(node, ast.Call) and node.args:
                if (name := syntax.called(node)) in _COMPARING_FUNCTIONS:
                    return call(self.method, str(name), node.args, node.keywords)
                if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARING_METHODS:
                    nodes = [node.func.value, *node.args]
                    return call(self.method, node.func.attr, nodes, node.keywords)
            return node

        class Checker(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                if isinstance(node, ast.Lambda):  # which is run once for each row
                    return node
                return rewritten(self.generic_visit(node))

        return Checker().visit(copy.deepcopy(tree)), calls


def _in_single(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return value.astype(np.float32)
    return np.asarray(list(value) if isinstance(value, set) else value, np.float32)[()]


def _as_int64(value: Any) -> Any:
    is_plain = isinstance(getattr(value, "dtype", None), np.dtype)
    return value.astype(np.int64 if is_plain else "Int64") if hasattr(value, "astype") else value


def _reads_as_time(times: Any, texts: Any) -> bool:
    """Whether one side holds dates or lengths of time, and the other is text that spells some."""
    times = getattr(getattr(times, "dtype", None), "categories", times)
    if _letter(times) not in "Mm" or kinds_of(texts) != {TEXT}:
        return False
    read = pd.Timestamp if _letter(times) == "M" else pd.Timedelta
    try:
        return all(read(text) is not pd.NaT for text in set(_listed(texts)))
    except ValueError:
        return False
