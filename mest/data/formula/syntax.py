"""The Python inside a formula's terms, and what can be told of it without any data."""

from __future__ import annotations

import ast
import builtins
import functools
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mest.data.formula.quoting import masked
from mest.errors import InputError

_MODULES = ("np", "pd", "contr")
_COLUMN = "_column_"
# These work a row at a time, and pass a missing value on.
_PLAIN_FUNCTIONS = {"I", "C", "exp10", "hashed", "abs", "_real", "_counted", "_flag"}
# These methods take a function or a type, and these functions are as wide as their second argument.
_TAKE_CODE = {"astype", "apply", "map", "transform", "agg", "pipe"}
_SIZED_BY = {"bs": "df", "cc": "df", "cr": "df", "cs": "df", "poly": "degree", "hashed": "levels"}
_ABSORB_NAN = {np.isnan, np.isfinite, np.isinf, np.fmin, np.fmax, np.matmul, np.vecdot}


def _kind(value: Any) -> str:
    return np.asarray(value).dtype.kind if np.isscalar(value) else getattr(value.dtype, "kind", "O")


def _real(value: Any) -> Any:
    """Integers as floats, whose powers cannot wrap round."""
    return value * 1.0 if hasattr(value, "dtype") and _kind(value) in "biu" else value


def _counted(value: Any) -> Any:
    """Booleans as numbers, which add up. NumPy would take True + True as True."""
    return value * 1 if hasattr(value, "dtype") and _kind(value) == "b" else value


def _flag(value: pd.Series) -> pd.Series:
    """What ~ or ^ is applied to. On other numbers than 0 and 1 they would work on the bits."""
    if _kind(value) != "b" and not np.isin(value, (0, 1)).all():
        raise InputError(
            "In a term, &, |, ^ and ~ are 'and', 'or', 'either' and 'not', and take only booleans "
            "or 0 and 1. For a power write **, as in I(age**2)."
        )
    return value != 0


# What is put round the operands of these operators, so that they mean what they seem to.
_GUARDS: dict[type, Any] = {
    ast.Pow: _real,
    ast.Add: _counted,
    ast.Sub: _counted,
    ast.USub: _counted,
}
_GUARDS |= {ast.BitXor: _flag, ast.Invert: _flag}


@functools.cache
def functions() -> dict[str, Any]:
    """What a term may use beside columns and Python's built-ins."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "pd": pd} | {guard.__name__: guard for guard in _GUARDS.values()}


def parse(text: str, known: Collection[Any]) -> tuple[ast.expr, dict[str, str]]:
    """A term's Python with a name of its own for each column, and the columns by those names."""
    names: dict[str, str] = {}

    def alias(column: str) -> str:
        return names.setdefault(column, f"{_COLUMN}{len(names)}")

    tree, quoted = masked(text, known)
    code = {id(name) for node in ast.walk(tree) for name in _code_in(node)}
    code |= {id(name) for node in ast.walk(tree) for name in _bound_in(node)}

    def guarded(operator: ast.AST, operand: ast.expr) -> ast.expr:
        guard = _GUARDS.get(type(operator))
        return operand if guard is None else ast.Call(variable(guard.__name__), [operand], [])

    class Renamer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            if node.id in quoted:
                return variable(alias(str(quoted[node.id].column)))
            if id(node) in code or (node.id not in known and _is_defined(node)):
                return node
            return variable(alias(node.id))

        def visit_Call(self, node: ast.Call) -> ast.AST:
            if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return variable(alias(str(node.args[0].value)))
            return self.generic_visit(node)

        def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
            self.generic_visit(node)
            node.left, node.right = guarded(node.op, node.left), guarded(node.op, node.right)
            return node

        def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
            self.generic_visit(node)
            node.operand = guarded(node.op, node.operand)
            return node

    return Renamer().visit(tree).body, {short: column for column, short in names.items()}


def _is_defined(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and (node.id in functions() or hasattr(builtins, node.id))


def _code_in(node: ast.AST) -> list[ast.expr]:
    """A node's parts that are no column, whatever the columns are called.

    A column may share its name with a function, as in `log(log)`; its place tells which is meant.
    """
    if isinstance(node, ast.Attribute):
        return [node.value] if _is_in_module(node) else []
    if not isinstance(node, ast.Call):
        return []
    given = [word.value for word in node.keywords if word.arg in ("dtype", "contrasts")]
    if called(node) == "C":
        given += node.args[1:]
    if isinstance(node.func, ast.Attribute) and node.func.attr in _TAKE_CODE:
        given += node.args[:1]
    return [node.func, *filter(_is_defined, given)]


def _bound_in(node: ast.AST) -> list[ast.Name]:
    """The uses of a lambda's arguments, or of a comprehension's variables, within it."""
    if isinstance(node, ast.Lambda):
        own = {n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)}
        return [n for n in _names_in(node.body) if n.id in own]
    if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
        own = {n.id for loop in node.generators for n in _names_in(loop.target)}
        outside = _names_in(node.generators[0].iter)
        return [n for n in _names_in(node) if n.id in own and n not in outside]
    own = {n.target.id for n in ast.walk(node) if isinstance(n, ast.NamedExpr)}
    return [n for n in _names_in(node) if n.id in own] if own else []


def _names_in(node: ast.AST) -> list[ast.Name]:
    return [n for n in ast.walk(node) if isinstance(n, ast.Name)]


def _is_in_module(node: ast.AST) -> bool:
    if not isinstance(node, ast.Attribute) or not isinstance(node.value, ast.Name):
        return False
    return node.value.id in _MODULES and hasattr(functions()[node.value.id], node.attr)


def variable(name: str) -> ast.Name:
    """The node that reads a name."""
    return ast.Name(name, ast.Load())


def called(node: ast.AST) -> str | None:
    """The function that a node calls, as written."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _function(node: ast.AST) -> Any:
    name = called(node) or ""
    return getattr(np, name[3:], None) if name.startswith("np.") else functions().get(name)


def learns(node: ast.AST) -> bool:
    """Whether it calls one of formulaic's functions that keep what they learn, such as `bs`."""
    return getattr(_function(node), "__is_stateful_transform__", False)


def stated_width(node: ast.AST) -> int:
    """The number of columns that a call such as `bs(x, df=5)` asks for, or else 1."""
    if not isinstance(node, ast.Call) or (option := _SIZED_BY.get(str(called(node)))) is None:
        return 1
    given = [*node.args[1:2], *(word.value for word in node.keywords if word.arg == option)]
    sizes = [n.value for n in given if isinstance(n, ast.Constant) and isinstance(n.value, int)]
    return max([1, *sizes])


def columns_in(node: ast.AST) -> set[str]:
    """The names by which a node reads columns."""
    return {n.id for n in ast.walk(node) if isinstance(n, ast.Name) and n.id.startswith(_COLUMN)}


def is_arithmetic(node: ast.AST) -> bool:
    """Whether a node plainly works a row at a time, and is missing where its operands are."""
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if isinstance(node, ast.Call):
        is_ufunc = isinstance(_function(node), np.ufunc) and _function(node) not in _ABSORB_NAN
        return is_ufunc or learns(node) or called(node) in _PLAIN_FUNCTIONS
    return isinstance(node, ast.UnaryOp | ast.Compare | ast.Name | ast.Constant)


def is_opaque(node: ast.AST) -> bool:
    """Whether only running it can tell what a node does with the columns that it reads."""
    if isinstance(node, ast.Attribute) and node.attr == "astype":
        return False
    open_ended = ast.Call | ast.Attribute | ast.Subscript | ast.BinOp | ast.ListComp
    is_plain = is_arithmetic(node) or bool(operands(node))
    return isinstance(node, open_ended) and not is_plain and bool(columns_in(node))


def operands(node: ast.AST) -> list[ast.expr]:
    """The values that go into an arithmetic node, or into a change of type."""
    method = node.func if isinstance(node, ast.Call) else None
    if isinstance(method, ast.Attribute) and method.attr == "astype":
        return [method.value]
    if not is_arithmetic(node):
        return []
    if isinstance(node, ast.Call):
        return node.args if isinstance(_function(node), np.ufunc) else node.args[:1]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def needs_own_types(tree: ast.AST, kinds: dict[str, str]) -> bool:
    """Whether a term would quietly mean something else if its columns were given as floats."""

    def reads(node: ast.AST, *wanted: str) -> bool:
        return any(kinds[name] in wanted for name in columns_in(node))

    for node in ast.walk(tree):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and reads(tree, "date", "time"):  # date == '2020-01-01'
            return True
        makes_text = ast.unparse(node) in ("str", "'str'", "'string'", "repr", "format")
        if (makes_text or isinstance(node, ast.JoinedStr)) and reads(tree, "integer", "bool"):
            return True
        if isinstance(node, ast.Subscript) and reads(node.slice, "bool"):  # x[flag]
            return True
        if isinstance(node, ast.Attribute) and node.attr == "map" and reads(node.value, "bool"):
            return True
    return False
