"""Results side by side, as a table for a paper."""

from __future__ import annotations

import copy
import difflib
import inspect
import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mest.errors import InputError, check_choice, check_count
from mest.report.files import write_whole
from mest.results.estimates import Estimates
from mest.results.tabulated import PLUS, STATISTICS, USUAL_STATISTICS

_SUFFIXES = ".tex", ".docx", ".html"
_WIDEST = 10  # digits in a cell, beyond which numbers go by their significant digits
_IN_LATEX = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {symbol: f"{{{symbol}}}" for symbol in "[]"}  # after a line break, one would start an option
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def table(
    results: Sequence[Estimates] | Mapping[str, Estimates],
    path: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """A maketables `ETable` of some results, in whose LaTeX every name stays text.

    It needs the extra `mest[tables]`.

    Args:
        results: A list, or a dict whose keys head the columns.
        path: A file to write, ending in `.tex`, `.docx` or `.html`.
        **options: Those of `maketables.ETable`, such as `labels`, `caption` and `model_stats`.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> results = [mest.iv.tsls(data, **roles, covariates=x) for x in ([], ["x1", "x2"])]
        >>> table = mest.table(results, "effects.tex")
    """
    if path is not None and Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"A table's file must end in {' or '.join(_SUFFIXES)}; got {str(path)!r}.")
    if isinstance(results, Mapping):
        options, results = (
            {"model_heads": list(map(str, results))} | options,
            list(results.values()),
        )
    models = [results] if isinstance(results, Estimates) else list(results)
    if not models:
        raise InputError("A table needs at least one result.")
    own = [model for model in models if isinstance(model, Estimates)]
    _check_options(options)
    number = _format(own, options.pop("digits", None))
    options.setdefault("coef_fmt", f"b:{number}* \n (se:{number})")
    if len(own) == len(models):
        offered = {key for model in own for key in model.__maketables_default_stat_keys__}
        options.setdefault("model_stats", [key for key in USUAL_STATISTICS if key in offered])
        for key in options["model_stats"]:
            check_choice("model_stats", key, STATISTICS)
    labels = (options.get("labels") or {}) | (options.get("felabels") or {})
    factors = [str(name) for model in own if model.absorbed for name in model.absorbed.levels]
    options["felabels"] = labels | {f.replace("+", PLUS): labels.get(f, f) for f in factors}
    options["model_stats_labels"] = STATISTICS | (options.get("model_stats_labels") or {})
    # maketables would otherwise read a name such as theta[0] as a category's level.
    made = _table_class()(models, **{"cat_template": ""} | options)
    if path is not None:
        write_whole(Path(path), _content(made, Path(path).suffix.lower()))
    return made


def _check_options(options: dict[str, Any]) -> None:
    """maketables would ignore one that it does not know."""
    kinds = _maketables().ETable, _maketables().MTable
    known = [name for kind in kinds for name in inspect.signature(kind.__init__).parameters]
    for name in (name for name in options if name not in known):
        close = difflib.get_close_matches(name, known, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"maketables.ETable has no option {name!r}.{hint}")


def _format(models: list[Estimates], digits: int | None) -> str:
    """By default, decimals that show two digits of each standard error, and at least three."""
    if digits is not None:
        check_count("digits", digits, 0)
        return f".{digits}f"
    errors = [se for model in models for se in model._errors if se > 0]
    digits = max([3, *(1 - math.floor(math.log10(se)) for se in errors)])
    largest = max([1.0, *(abs(value) for model in models for value in model._values)])
    return f".{digits}f" if digits + math.log10(largest) < _WIDEST else ".5g"


def _content(made: Any, suffix: str) -> str | bytes:
    if suffix == ".tex":
        return str(made.make("tex"))
    if suffix == ".html":
        return f'<!doctype html>\n<meta charset="utf-8">\n{made.make("gt").as_raw_html()}\n'
    made.make("docx").save(buffer := io.BytesIO())
    return buffer.getvalue()


def _maketables() -> Any:
    """The library, or an error that says how to get it."""
    try:
        import maketables
    except ImportError:
        raise InputError("Tables need maketables. Run: pip install 'mest[tables]'.") from None
    return maketables


def _table_class() -> Any:
    base = _maketables().ETable

    class ETable(base):  # type: ignore[misc,valid-type]
        """maketables escapes text for HTML and Word, but takes it to be LaTeX already."""

        def _output_tex(self, **options: Any) -> str:
            twin = copy.copy(self)
            frame = self.df.astype(object).map(_escaped)
            twin.df = frame.set_axis(_each(frame.index)).set_axis(_each(frame.columns), axis=1)
            twin.notes, twin.caption = _escaped(self.notes), _escaped(self.caption)
            return str(base._output_tex(twin, **options))

        def _output_gt(self, **options: Any) -> Any:
            twin = copy.copy(self)
            twin.df = self.df.set_axis(_told_apart(self.df.columns), axis=1)
            return base._output_gt(twin, **options)

        def _extract_fixef_string(self, model: Any) -> Any:
            found = base._extract_fixef_string(self, model)
            # An interaction as fixest spells it is the same factor as mest's.
            return found.replace("^", ":") if found and not isinstance(model, Estimates) else found

    return ETable


def _escaped(text: Any) -> Any:
    if isinstance(text, tuple):
        return tuple(map(_escaped, text))
    return text.translate(_IN_LATEX) if isinstance(text, str) else text


def _each(labels: pd.Index) -> pd.Index:
    return pd.Index(list(map(_escaped, labels)))


def _told_apart(columns: pd.Index) -> pd.Index:
    """HTML refuses a heading that a row of headings above it has too, so add an unseen space."""
    if columns.nlevels < 3:
        return columns
    rows: list[list[Any]] = []
    for level in range(columns.nlevels):
        above = {name for row in rows for name in row}
        names = columns.get_level_values(level)
        rows.append([n + "\N{ZERO WIDTH SPACE}" * level if n in above else n for n in names])
    return pd.MultiIndex.from_arrays(rows)
