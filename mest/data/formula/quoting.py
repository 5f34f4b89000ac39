"""Finding the names in a formula's text, so that no parser has to read one.

Python changes some letters of a name (the micro sign becomes a Greek mu), and formulaic takes
apart what is in backticks. So each name is swapped for a plain one before either sees the text.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

_LETTER = r"(?:\w|[^\x00-\x7f\s])"  # accents that are written apart are not in \w
_STRING = "|".join(rf"{quote}(?:\\.|[^\\])*?{quote}" for quote in ("'''", '"""', "'", '"'))
_PYTHON_TOKEN = re.compile(rf"{_STRING}|{_LETTER}+|.", re.DOTALL)
_FORMULA_TOKEN = re.compile(rf"{_STRING}|%\w*%|(?P<word>(?:{_LETTER}|\.)+)|.", re.DOTALL)
_QUOTED = re.compile(r"`((?:[^`]|``)*)`")


class Token(NamedTuple):
    """A piece of text as it was written, and the column if it is one that Python cannot read."""

    text: str
    column: str | None = None


class Written(NamedTuple):
    """A factor as it is printed, and whether that is a column's name or some Python."""

    text: str
    is_name: bool


def python_tokens(text: str, known: Collection[Any], start: int = 0) -> Iterator[Token]:
    """The strings, words, names in backticks and single signs that make up some Python."""
    while start < len(text):
        if text[start] == "`":
            token = _in_backticks(text, start, known)
        else:
            word = _PYTHON_TOKEN.match(text, start)[0]  # type: ignore[index]
            would_change = not unicodedata.is_normalized("NFKC", word) and word[-1] not in "'\""
            token = Token(word, word if would_change and word in known else None)
        start += len(token.text)
        yield token


def _in_backticks(text: str, start: int, known: Collection[Any]) -> Token:
    """A backtick within a name is doubled, though it need not be if that leaves no doubt."""
    found = _QUOTED.match(text, start)
    if found is None:
        raise SyntaxError("a backtick is not closed")
    name = found[1].replace("``", "`")
    if name not in known:
        as_typed = [n for n in known if isinstance(n, str) and text.startswith(f"`{n}`", start)]
        if as_typed:
            name = max(as_typed, key=len)
            return Token(f"`{name}`", name)
    return Token(found[0], name)


def masked(text: str, known: Collection[Any]) -> tuple[ast.Expression, dict[str, Token]]:
    """Some Python with a stand-in for each name that it cannot read, and what each stands for."""
    prefix = "_quoted"
    while prefix in unicodedata.normalize("NFKC", text):
        prefix += "_"
    pieces, hidden = [], {}
    for place, token in enumerate(python_tokens(text, known)):
        if token.column is None:
            pieces.append(token.text)
        else:
            hidden[stand_in := f"{prefix}{place}_"] = token
            pieces.append(f" {stand_in} ")
    return ast.parse("".join(pieces).strip(), mode="eval"), hidden


def unmasked(tree: ast.AST, hidden: dict[str, Token]) -> str:
    """The text of such a tree, with each name as it was written."""
    return re.sub(
        r"\w+",
        lambda word: hidden[word[0]].text if word[0] in hidden else word[0],
        ast.unparse(tree),
    )


def split_formula(text: str, known: Collection[Any]) -> tuple[str, dict[str, Written]]:
    """A formula with a safe name in place of each factor, and the factors by those names."""
    safe: dict[Written, str] = {}
    pieces, start = [], 0
    while start < len(text):
        end, factor = _next_factor(text, start, known)
        if factor is None:
            pieces.append(text[start:end])
        else:
            pieces.append(f" {safe.setdefault(factor, f'factor_{len(safe)}')} ")
        start = end
    return "".join(pieces), {name: factor for factor, name in safe.items()}


def _next_factor(text: str, start: int, known: Collection[Any]) -> tuple[int, Written | None]:
    """Where the next piece of a formula ends, and its factor unless it is an operator or number."""
    if text[start] == "`":
        token = _in_backticks(text, start, known)
        return start + len(token.text), Written(str(token.column), True)
    if text[start] == "{":
        end = _closed_at(text, start, known)
        return end, _python(text[start + 1 : end - 1], known)
    found: Any = _FORMULA_TOKEN.match(text, start)
    end = found.end()
    if found["word"] is None or re.fullmatch(r"[0-9.]+", found["word"]):
        return end, None
    while text.startswith(("(", "["), end):
        end = _closed_at(text, end, known)
    return end, Written(found[0], True) if end == found.end() else _python(text[start:end], known)


def _closed_at(text: str, start: int, known: Collection[Any]) -> int:
    """The place just after the bracket that closes the one at `start`."""
    depth, end = 0, start
    for token in python_tokens(text, known, start):
        end += len(token.text)
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if depth == 0:
            return end
    raise SyntaxError(f"{text[start]!r} is not closed")


def _python(code: str, known: Collection[Any]) -> Written:
    tree, hidden = masked(code, known)
    text = unmasked(tree, hidden)
    return Written(text, is_name=isinstance(tree.body, ast.Name) and not text.startswith("`"))
