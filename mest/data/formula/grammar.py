"""A formula's operators look like arithmetic and are not. Warn where that changes the model."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Set
from typing import Any

from mest.data.formula.quoting import Written
from mest.errors import warn


def warn_of_lookalikes(
    text: str, safe: str, factors: Mapping[str, Written], quantities: set[Written]
) -> None:
    """`safe` is the text with safe names for its factors. `quantities` are not labels or 0/1."""
    named = frozenset(name for name, factor in factors.items() if factor in quantities)
    for message in _messages(safe, tuple(factors.items()), named):
        warn(f"In the formula {text!r}, {message}")


@functools.lru_cache(256)  # a simulation study parses the same formula thousands of times
def _messages(
    safe: str, factors: tuple[tuple[str, Written], ...], quantities: frozenset[str]
) -> tuple[str, ...]:
    from formulaic.parser import DefaultFormulaParser

    if not set(safe) & set("*^:/-"):
        return ()
    tree = DefaultFormulaParser().get_ast(safe)
    return tuple(dict.fromkeys(_lookalikes(tree, dict(factors), quantities)))


def _terms(node: Any) -> list[frozenset[str]]:
    return [frozenset(factor.expr for factor in term.factors) for term in node.to_terms()]


def _lookalikes(node: Any, factors: Mapping[str, Written], quantities: Set[str]) -> Iterator[str]:
    def written(name: str) -> str:
        text, is_name = factors.get(name, (name, False))  # a number is no factor
        return "`" + text.replace("`", "``") + "`" if is_name and not text.isidentifier() else text

    if not hasattr(node, "operator"):
        return
    for operand in node.args:
        yield from _lookalikes(operand, factors, quantities)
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
        text = factors[name].text
        yield (
            f"{text!r} times itself is just {text!r}, since {symbol} makes interactions. For the "
            f"power, write I({written(name)}**{power})."
        )
    if symbol == "/" and len(on_left) == len(on_right) == 1 and on_left | on_right <= quantities:
        top, bottom = map(written, [*on_left, *on_right])
        yield (
            f"/ nests and does not divide, so it gives {top} + {top}:{bottom}. For the ratio, "
            f"write I({top} / {bottom})."
        )
    if symbol == "-":
        for term in (term for term in right if term not in left and len(term) == 1):
            yield (
                f"- leaves a term out and does not subtract, so '- {written(*term)}' does "
                "nothing. For a difference, put it inside I(...)."
            )
