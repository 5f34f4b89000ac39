"""Results side by side, as a table for a paper."""

from __future__ import annotations

import copy
import difflib
import inspect
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mest.errors import InputError, check_choice, check_count
from mest.report import coefficients
from mest.report.files import as_path, making, write_whole
from mest.results.estimates import Estimates
from mest.results.tabulated import STATISTICS, USUAL_STATISTICS, factor_key, printed

_SUFFIXES = ".tex", ".docx", ".html"
_WIDEST = 10  # digits in a cell, beyond which numbers go by their significant digits
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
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
    file = None if path is None else as_path(path)
    if file is not None and file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"A table's file must end in {' or '.join(_SUFFIXES)}; got {str(path)!r}.")
    if isinstance(results, Mapping):
        options, results = (
            {"model_heads": list(map(str, results))} | options,
            list(results.values()),
        )
    is_one = isinstance(results, Estimates) or not isinstance(results, Iterable)
    models: list[Any] = [results] if is_one else list(results)
    if not models:
        raise InputError("A table needs at least one result.")
    _check_options(options)
    with making("the table"):
        made = _made(models, options)
        if file is not None:
            write_whole(file, _content(made, file.suffix.lower()))
    return made


def _made(models: list[Any], options: dict[str, Any]) -> Any:
    own = [model for model in models if isinstance(model, Estimates)]
    digits = options.pop("digits", None)
    number = _format(own, digits)
    if options.get("coef_fmt") is None:
        options["coef_fmt"] = f"b:{number}* \n (se:{number})"
    if len(own) == len(models):
        offered = {key for model in own for key in model.__maketables_default_stat_keys__}
        options.setdefault("model_stats", [key for key in USUAL_STATISTICS if key in offered])
        for key in options["model_stats"]:
            check_choice("model_stats", key, STATISTICS)
    for option in "labels", "felabels":
        if options.get(option) is not None:
            options[option] = {printed(k): str(v) for k, v in dict(options[option]).items()}
    for option in "keep", "drop", "order":
        if isinstance(options.get(option), str | int | re.Pattern):
            options[option] = [options[option]]
        elif options.get(option) is not None:
            options[option] = list(options[option])
    labels = (options.get("labels") or {}) | (options.get("felabels") or {})
    factors = [str(name) for model in own if model.absorbed for name in model.absorbed.levels]
    options["felabels"] = labels | {factor_key(f): labels.get(f, f) for f in factors}
    if options.get("feorder") is not None:
        options["feorder"] = list(map(factor_key, options["feorder"]))
    options["model_stats_labels"] = STATISTICS | (options.get("model_stats_labels") or {})
    # maketables would otherwise read a name such as theta[0] as a category's level.
    return _table_class(digits)(models, **{"cat_template": ""} | options)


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


def _table_class(digits: int | None) -> Any:
    base = _maketables().ETable

    class ETable(base):  # type: ignore[misc,valid-type]
        """A table in which names are matched as they are printed, and stay text."""

        def _build_coef_table(self, *, models: list[Any], **options: Any) -> tuple[Any, str]:
            tidy = [self._extract_tidy_df(model) for model in models]
            names = list(dict.fromkeys(name for one in tidy for name in one.index))
            labels, exact = options["labels"], options["exact_match"]
            for option in "keep", "drop":
                options[option] = coefficients.matching(
                    option, options[option], names, exact, labels
                )
            options |= {"exact_match": True, "order": list(map(printed, options["order"]))}
            if digits is not None:
                numbers = [*tidy[0].columns, *options["custom_stats"]]
                options["coef_fmt"] = coefficients.with_decimals(
                    options["coef_fmt"], numbers, digits
                )
            unlabelled = options | {"labels": {}, "cat_template": ""}
            cells, title = base._build_coef_table(self, models=models, **unlabelled)
            shown = [coefficients.labelled(name, labels, names) for name in cells.index]
            if options["cat_template"]:
                templated = base._build_coef_table(self, models=models, **options)[0].index
                for place, name in enumerate(cells.index):
                    if name not in labels and ("[" in name or "::" in name):
                        shown[place] = templated[place]
            cells = cells.astype(object).map(lambda c: c.replace(coefficients.END_OF_FORMAT, ""))
            cells.index = pd.Index(shown, name=cells.index.name)
            return cells, title.replace(coefficients.END_OF_FORMAT, "")

        def _extract_stat(self, model: Any, key: str) -> Any:
            found = model._statistic(key, digits) if isinstance(model, Estimates) else None
            return found if isinstance(found, str) else base._extract_stat(self, model, key)

        def _output_tex(self, **options: Any) -> str:
            # maketables escapes text for HTML and Word, but takes it to be LaTeX already.
            twin = _rewritten(self, lambda text: _visible(text).translate(_IN_LATEX))
            return str(base._output_tex(twin, **options))

        def _output_docx(self, **options: Any) -> Any:
            return base._output_docx(_rewritten(self, _visible), **options)

        def _output_gt(self, **options: Any) -> Any:
            twin = _rewritten(self, _visible)
            twin.df = twin.df.set_axis(_told_apart(twin.df.columns), axis=1)
            return base._output_gt(twin, **options)

        def _extract_fixef_string(self, model: Any) -> Any:
            found = base._extract_fixef_string(self, model)
            # An interaction as fixest spells it is the same factor as mest's.
            return found.replace("^", ":") if found and not isinstance(model, Estimates) else found

    return ETable


def _visible(text: str) -> str:
    """Control characters as Python writes them, since Word and LaTeX refuse them."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _rewritten(made: Any, change: Callable[[str], str]) -> Any:
    """A copy of a table with all its text changed."""

    def each(item: Any) -> Any:
        if isinstance(item, tuple):
            return tuple(map(each, item))
        return change(item) if isinstance(item, str) else item

    twin, cells = copy.copy(made), made.df.astype(object).map(each)
    rows, columns = (pd.Index(list(map(each, axis))) for axis in cells.axes)
    twin.df = cells.set_axis(rows).set_axis(columns, axis=1)
    twin.notes, twin.caption = each(made.notes), each(made.caption)
    return twin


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
