"""One factor of a formula, such as `age` or `C(np.floor(age / 10))`, evaluated on rows.

Rows come in batches, and more come after the fit, so a factor must give a row the same value
whatever rows are beside it. What it takes from a whole column, such as a mean, is therefore frozen
as learnt. What cannot be frozen, such as a rank, is kept for the rows in memory and refused for
any others.
"""

from __future__ import annotations

import ast
import contextlib
import copy
from collections.abc import Collection, Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

from mest.data.columns import has_long_integers, kind_of, normalise, restore
from mest.data.design import level_codes
from mest.data.first_pass import MOST_LEVELS, in_order
from mest.data.formula import coding, syntax
from mest.data.formula.operators import Operators, compares, kinds_of
from mest.data.precision import SINGLE, stored_precision
from mest.data.table import Batch
from mest.errors import InputError
from mest.process import filtering
from mest.storage import Stored
from mest.tolerances import BETWEEN_BATCHES

# What the rows that a formula learns from are.
Scope = Literal["memory", "whole files", "sample of files"]

_PROBE_ROWS = 200  # on which a term is tried for whether it reads other rows
# Where the last digits of a long integer matter.
_EXACT = ast.Mod | ast.FloorDiv | ast.Sub | ast.Compare | ast.Attribute


@contextlib.contextmanager
def evaluating(what: str) -> Iterator[None]:
    """Run the user's Python, any failure of which is a mistake in the formula."""
    from formulaic.errors import DataMismatchWarning

    try:
        with (
            np.errstate(all="ignore"),
            filtering("ignore", FutureWarning),
            filtering("error", DataMismatchWarning),
        ):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if "Unordered Categoricals" in cause:
            cause = (
                "the category has no order. One that is in folders' names has none, nor has one "
                "whose files do not fix one order between them. Name the levels with isin."
            )
        raise InputError(f"Cannot evaluate {what}: {cause}") from error


class Factor(Stored):
    """A column's name or some Python, and what it has learnt from the rows."""

    # What `Operators` must know of the columns. Older pickles do not say.
    _mixed: Collection[str] | None = None
    _single: Collection[str] = ()

    def __init__(self, text: str, is_name: bool, known: Collection[Any]) -> None:
        self.text = text
        tree, self._columns = syntax.parse(f"Q({text!r})" if is_name else text, known)
        self._written = self._source = ast.unparse(tree)
        self._kinds: dict[str, str] = {}
        self._categories: dict[str, pd.CategoricalDtype] = {}
        self._own_types = False
        self._learnt: dict[str, Any] = {}  # summaries, and the states of `bs` and its like
        self._by_row: dict[str, Any] = {}  # what depends on other rows, by the rows' positions
        self._origin: object = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_by_row": dict.fromkeys(self._by_row), "_origin": None}

    @property
    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        return list(self._columns.values())

    @property
    def name(self) -> str:
        """Its column if it is just that, or that as a category; otherwise its text."""
        inner = self._inner(self._tree(self._written))
        return self._columns.get(inner.id, self.text) if isinstance(inner, ast.Name) else self.text

    @property
    def is_category(self) -> bool:
        """Whether it is written as `C(...)`."""
        return self._inner(tree := self._tree(self._written)) is not tree

    @property
    def stated_width(self) -> int:
        """The number of columns that its text asks for, as in `bs(x, df=5)`, or else 1."""
        return syntax.stated_width(self._tree(self._written))

    @property
    def can_be_missing(self) -> bool:
        """Whether it may make a missing value from complete columns."""
        nodes = ast.walk(self._tree(self._written))
        return any(syntax.is_opaque(node) or _compared(node) for node in nodes)

    @staticmethod
    def _tree(source: str) -> ast.expr:
        return ast.parse(source, mode="eval").body

    @staticmethod
    def _inner(tree: ast.expr) -> ast.expr:
        is_wrapped = isinstance(tree, ast.Call) and syntax.called(tree) == "C" and tree.args
        return tree.args[0] if is_wrapped else tree  # type: ignore[attr-defined]

    def learn(self, examples: Batch, scope: Scope) -> None:
        """Fix the types in which columns are given, and freeze the summaries of them."""
        tree = self._tree(self._written)
        stored = {short: examples.stored(name) for short, name in self._columns.items()}
        self._kinds = {short: kind_of(values) for short, values in stored.items()}
        self._categories = {k: v.dtype for k, v in stored.items() if self._kinds[k] == "category"}
        self._mixed = []
        if any(map(compares, ast.walk(tree))):
            self._mixed = [short for short, values in stored.items() if len(kinds_of(values)) > 1]
            floats = {k: normalise(k, v) for k, v in stored.items() if self._kinds[k] == "number"}
            self._single = [k for k, v in floats.items() if stored_precision(v) == SINGLE]
        if ".cat." in self._written:
            texts = {k: v for k, v in stored.items() if self._kinds[k] == "text"}
            self._categories |= {k: pd.CategoricalDtype(in_order(set(v))) for k, v in texts.items()}
        self._own_types = self._needs_own_types(tree, stored)
        try:
            self._freeze(examples, scope)
        except InputError:
            if self._own_types or set(self._kinds.values()) <= {"number", "text", "category"}:
                raise
            self._own_types = True
            self._freeze(examples, scope)

    def _needs_own_types(self, tree: ast.expr, stored: dict[str, Any]) -> bool:
        # Floats cannot overflow, and booleans add up as them, so own types are the exception.
        exact = self.is_category or any(isinstance(n, _EXACT) for n in ast.walk(tree))
        return syntax.needs_own_types(tree, self._kinds) or (
            exact and any(map(has_long_integers, stored.values()))
        )

    def looks_beyond_one_row(self, rows: Batch) -> bool:
        """Whether it takes a summary of a column, or anything else from other rows."""
        with contextlib.suppress(InputError):  # what it found before failing still counts
            self.learn(rows, "memory")
        return bool(self._by_row) or any(name.startswith("_summary") for name in self._learnt)

    def _freeze(self, examples: Batch, scope: Scope) -> None:
        self._learnt, self._by_row, self._origin = {}, {}, examples.origin
        tree = self._tree(self._written)
        for node in filter(syntax.learns, ast.walk(tree)):
            state = self._remember(self._learnt, "_state", {})
            node.keywords.append(ast.keyword("_state", state))  # type: ignore[attr-defined]
        with evaluating(repr(self.text)):
            tree = self._frozen(tree, examples, scope)
        self._source = ast.unparse(tree)
        if isinstance(self._inner(tree), ast.Name):
            return
        # A trial shows whether the types will do. What it would learn is thrown away.
        some = examples.take(np.arange(min(len(examples), _PROBE_ROWS)))
        if len(complete := np.flatnonzero(~self.missing(some))):
            trial = copy.copy(self)
            trial._learnt = copy.deepcopy(self._learnt)
            trial.values(some.take(complete))

    @staticmethod
    def _remember(store: dict[str, Any], prefix: str, value: Any) -> ast.Name:
        store[name := f"{prefix}_{len(store)}"] = value
        return syntax.variable(name)

    def _frozen(self, node: Any, rows: Batch, scope: Scope) -> Any:
        """The node, with whatever in it looks beyond one row replaced by its value."""
        if isinstance(node, ast.Lambda | ast.comprehension):  # whose names mean nothing outside
            return node
        opaque = syntax.is_opaque(node)
        value = self._evaluate(node, rows) if opaque else None
        if opaque and _is_summary(value, len(rows)):
            if scope == "sample of files":
                raise InputError(
                    f"The term {self.text!r} takes a summary of a whole column, which mest.scan "
                    "never holds. Write the number itself, or use center() or scale()."
                )
            return self._remember(self._learnt, "_summary", value)
        fields = [] if isinstance(node, ast.ListComp) else list(ast.iter_fields(node))
        for field, child in fields:
            if isinstance(child, list):
                setattr(node, field, [self._frozen(item, rows, scope) for item in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self._frozen(child, rows, scope))
        if opaque and _has_rows(value, len(rows)) and self._sees_other_rows(node, value, rows):
            if scope != "memory":
                raise self._other_rows("files that are read in batches")
            return self._remember(self._by_row, "_by_row", (pd.Index(rows.positions), value))
        return node

    def _sees_other_rows(self, node: ast.expr, value: Any, rows: Batch) -> bool:
        """Whether some rows get another value when they are shuffled, repeated or alone."""
        shuffled = np.random.default_rng(0).integers(len(rows), size=_PROBE_ROWS)
        whole = pd.DataFrame(np.asarray(_take(value, shuffled), object))
        unlike_the_first = shuffled[whole.astype(str).ne(whole.iloc[0].astype(str)).any(axis=1)]
        for chosen in np.append(shuffled, shuffled[:9]), shuffled[:1], unlike_the_first[:1]:
            try:
                if len(chosen) and not _agree(
                    self._evaluate(node, rows.take(chosen)), _take(value, chosen)
                ):
                    return True
            except Exception:  # as when one row cannot be cut into quartiles
                return True
        return False

    def _other_rows(self, what: str) -> InputError:
        return InputError(
            f"The value of {self.text!r} in one row depends on the other rows, so it cannot be "
            f"worked out for {what}. Make it a column of the data first."
        )

    def _column(self, short: str, rows: Batch) -> pd.Series:
        name, kind = self._columns[short], self._kinds[short]
        stored = pd.Series(rows.stored(name)).reset_index(drop=True)
        if (dtype := self._categories.get(short)) is not None:
            codes = level_codes(name, stored, list(dtype.categories))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
        if kind == "text":
            return stored.astype(object)
        values = normalise(name, stored)
        if not isinstance(values, np.ndarray):
            raise InputError(f"Column {name!r} holds labels here, but did not in the fit.")
        if not self._own_types:
            return pd.Series(values, copy=False)
        if has_long_integers(stored):
            return pd.Series([int(value) for value in stored])
        is_native = stored.dtype.kind in "Mm" and not isinstance(stored.dtype, pd.ArrowDtype)
        return stored if is_native else restore(values, kind)

    def _evaluate(self, node: ast.expr, rows: Batch) -> Any:
        names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        given = {short: self._column(short, rows) for short in names & self._columns.keys()}
        for name in names & self._by_row.keys():
            if rows.origin is not self._origin:
                raise self._other_rows("new rows")
            positions, value = self._by_row[name]
            given[name] = _take(value, positions.get_indexer(rows.positions))
        mixed = self._columns if self._mixed is None else self._mixed
        node, checks = Operators(self._columns, mixed, self._single).checked(node)
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, syntax.functions() | self._learnt | given | checks)

    def values(self, rows: Batch) -> Any:
        """Its value in each row; for `C(x)`, that of x."""
        with evaluating(repr(self.text)):
            return self._evaluate(self._inner(self._tree(self._source)), rows)

    def as_category(self, codes: np.ndarray, levels: list[Any], rows: Batch) -> coding.Coding:
        """Its coding as a category, with any contrasts that the user gave to `C(...)`."""
        if not self.is_category:
            return coding.of_category(codes, levels)
        tree: Any = self._tree(self._source)
        with evaluating(repr(self.text)):
            more = [self._evaluate(argument, rows) for argument in tree.args[1:]]
            options = {word.arg: self._evaluate(word.value, rows) for word in tree.keywords}
            return coding.of_category(codes, levels, *more, **options)

    def missing(self, rows: Batch) -> np.ndarray:
        """The rows in which it makes a missing value, as by `np.where` or `.map`.

        Arithmetic that is undefined, such as the log of a negative number, is a mistake rather
        than a missing value. It is left to be refused, since dropping those rows selects on them.
        """

        def within(node: ast.expr, is_compared: bool = False) -> np.ndarray:
            inputs = syntax.operands(node)
            found = np.zeros(len(rows), bool)
            for operand in inputs:
                found |= within(operand, isinstance(node, ast.Compare))
            is_column = isinstance(node, ast.Name) and node.id in self._columns
            # A comparison would hide any NaN in its operand as False.
            is_plain = is_column or isinstance(node, ast.Constant)
            if not is_plain and (not inputs or is_compared) and len(rest := np.flatnonzero(~found)):
                value = self._evaluate(node, rows.take(rest))
                if _has_rows(value, len(rest)):
                    found[rest] = np.asarray(pd.isna(value)).reshape(len(rest), -1).any(axis=1)
            return found

        with evaluating(repr(self.text)):
            return within(self._tree(self._source))


def _compared(node: ast.AST) -> bool:
    """Whether it compares something that is computed."""
    sides = syntax.operands(node) if isinstance(node, ast.Compare) else []
    return any(syntax.columns_in(side) and not isinstance(side, ast.Name) for side in sides)


_ARRAYS = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray | list


def _has_rows(value: Any, size: int) -> bool:
    return isinstance(value, _ARRAYS) and np.ndim(value) > 0 and len(value) == size


def _is_summary(value: Any, size: int) -> bool:
    if pd.api.types.is_scalar(value) or getattr(value, "shape", None) == ():
        return True
    is_table = isinstance(value, _ARRAYS | tuple | dict)
    return is_table and len(value) != size and len(value) <= MOST_LEVELS


def _take(value: np.ndarray | pd.Series, positions: np.ndarray) -> np.ndarray | pd.Series:
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[positions].reset_index(drop=True)
    return (np.array(value, object) if isinstance(value, list) else value)[positions]


def _agree(first: np.ndarray | pd.Series, second: np.ndarray | pd.Series) -> bool:
    first, second = np.asarray(first, object), np.asarray(second, object)
    if first.shape != second.shape or (pd.isna(first) != pd.isna(second)).any():
        return False
    first, second = first[~pd.isna(first)], second[~pd.isna(second)]
    if pd.api.types.infer_dtype(np.append(first, second)) in ("floating", "mixed-integer-float"):
        return np.allclose(first.astype(float), second.astype(float), rtol=BETWEEN_BATCHES, atol=0)
    return bool((first == second).all())
