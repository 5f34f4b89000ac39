"""A formula's operators look like arithmetic and are not. Warn where that changes the model."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Set
from typing import Any

from mest.errors import warn


def warn_of_lookalikes(text: str, quantities: set[str]) -> None:
    """`quantities` are the factors that are neither labels nor 0/1."""
    for message in _messages(text, frozenset(quantities)):
        warn(f"In the formula {text!r}, {message}")


@functools.lru_cache(256)  # a simulation study parses the same formula thousands of times
def _messages(text: str, quantities: frozenset[str]) -> tuple[str, ...]:
    from formulaic.parser import DefaultFormulaParser

    if not set(text) & set("*^:/-"):
        return ()
    return tuple(dict.fromkeys(_lookalikes(DefaultFormulaParser().get_ast(text), quantities)))


def _terms(node: Any) -> list[frozenset[str]]:
    return [frozenset(factor.expr for factor in term.factors) for term in node.to_terms()]


def _written(factor: str) -> str:
    return factor if factor.isidentifier() or factor.endswith(")") else f"`{factor}`"


def _lookalikes(node: Any, quantities: Set[str]) -> Iterator[str]:
    if not hasattr(node, "operator"):
        return
    for operand in node.args:
        yield from _lookalikes(operand, quantities)
    if len(node.args) != 2:
        return
    symbol, (left, right) = node.operator.symbol, map(_terms, node.args)
    on_left, on_right = (frozenset().union(*side) for side in (left, right))
    repeated: Set[str] = set()
    power = "2"
    if symbol in ("*", ":"):
        repeated = quantities & on_left & on_right
    elif symbol in ("**", "^"):
        (power,) = on_right
        # (a + b)**2 is the usual way to ask for the interactions of a and b.
        repeated = quantities & on_left if int(power) > len(left) else set()
    for name in sorted(repeated):
        yield (
            f"{name!r} times itself is just {name!r}, since {symbol} makes interactions. For the "
            f"power, write I({_written(name)}**{power})."
        )
    if symbol == "/" and len(on_left) == len(on_right) == 1 and on_left | on_right <= quantities:
        top, bottom = map(_written, [*on_left, *on_right])
        yield (
            f"/ nests and does not divide, so it gives {top} + {top}:{bottom}. For the ratio, "
            f"write I({top} / {bottom})."
        )
    if symbol == "-":
        for term in (term for term in right if term not in left and len(term) == 1):
            yield (
                f"- leaves a term out and does not subtract, so '- {_written(*term)}' does "
                "nothing. For a difference, put it inside I(...)."
            )
