"""A table's rows of coefficients: which are shown, under what labels, and to how many decimals.

maketables reads a name as a regular expression, and as an interaction if it has a colon. mest's
names hold brackets and anything that a user's column does, so they are matched here.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from mest.errors import InputError, listing, suggestion, warn
from mest.results.tabulated import printed

# maketables ends a number's format only at a few signs, such as a space. This is taken out again.
END_OF_FORMAT = " \0"
_CODED = re.compile(r"\S.*[])]", re.DOTALL)  # a level or a function's value, as formulas print them


def matching(
    option: str, wanted: Sequence[Any], names: Sequence[str], exact: bool, labels: Mapping[str, str]
) -> list[str]:
    """The rows that `keep` or `drop` means, in the order asked for."""
    found: list[str] = []
    for entry in wanted:
        text = entry.pattern if isinstance(entry, re.Pattern) else printed(entry)
        own = [] if isinstance(entry, re.Pattern) else _by_name(text, names, exact, labels)
        if not own and not exact:
            own = _by_pattern(entry if isinstance(entry, re.Pattern) else text, names)
        if not own:
            warn(f"{option}={text!r} matches no coefficient. {suggestion(text, names)}")
        found += own
    if option == "keep" and wanted and not found:
        raise InputError(f"keep= leaves no coefficient. They are {listing(names)}.")
    return list(dict.fromkeys(found))


def _by_name(text: str, names: Sequence[str], exact: bool, labels: Mapping[str, str]) -> list[str]:
    if text in names:
        return [text]
    containing = [] if exact else [name for name in names if text in name]
    return containing or [name for name in names if labels.get(name) == text]


def _by_pattern(pattern: str | re.Pattern[str], names: Sequence[str]) -> list[str]:
    try:
        return [name for name in names if re.search(pattern, name)]
    except re.error:  # then it was meant as a name
        return []


def labelled(name: str, labels: Mapping[str, str], names: Collection[str]) -> str:
    """A name's label; for an interaction, those of its factors; or else the name as it is."""
    if name in labels:
        return labels[name]
    factors = _factors(name, {*labels, *names} - {name}) or []
    if not any(factor in labels for factor in factors):
        return name
    return " \N{MULTIPLICATION SIGN} ".join(labels.get(factor, factor) for factor in factors)


def _factors(name: str, known: Collection[str]) -> list[str] | None:
    """A name cut at colons into known names and a formula's columns, or None if it cannot be."""
    if name in known:
        return [name]
    for colon in re.finditer(":", name):
        first, rest = name[: colon.start()], name[colon.end() :]
        if (first in known or _is_coded(first)) and (others := _factors(rest, known)):
            return [first, *others]
    return [name] if _is_coded(name) else None


def _is_coded(text: str) -> bool:
    is_balanced = text.count("[") == text.count("]") and text.count("(") == text.count(")")
    return is_balanced and _CODED.fullmatch(text) is not None


def with_decimals(coef_fmt: str, numbers: Iterable[Any], digits: int) -> str:
    """A `coef_fmt` in which each of the `numbers` that has no format of its own has `digits`."""
    either = "|".join(map(re.escape, sorted(map(str, numbers), key=len, reverse=True)))

    def formatted(found: re.Match[str]) -> str:
        number, own, stars = found.groups()
        return found[0] if own else f"{number}:.{digits}f{stars}{END_OF_FORMAT}"

    return re.sub(rf"({either})(:[^\s()\[\]\\*]*)?(\*?)", formatted, coef_fmt)
