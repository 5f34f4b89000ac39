"""An analysis as one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata, resources
from typing import Any, NamedTuple

import jinja2

import mest
from mest import plots
from mest.errors import InputError, MestWarning
from mest.process import recording
from mest.report.analysis import Analysis
from mest.report.files import as_path, making, write_whole
from mest.study import IVResult
from mest.study.sections import BALANCE, COMPLIERS, SENSITIVITY, Part, Picture, number
from mest.study.target import Target

Source = IVResult | Callable[[], IVResult]

_DOTS_PER_INCH = 160
_STATISTICS = "first_stage_f", "weak_iv_set", "as_treated", "reduced_form", "outcome_mean"
_FIRST_SECTIONS = BALANCE, COMPLIERS, SENSITIVITY


def _laid_out(part: Part) -> dict[str, Any]:
    """A part of a section as the template takes it."""
    if not isinstance(part, Picture):
        return {"text": part} if isinstance(part, str) else {"grid": part}
    with making("a figure of the report"):
        figure, buffer = part.draw(), io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    png, width = base64.b64encode(buffer.getvalue()).decode(), round(80 * figure.get_figwidth())
    return {"description": part.description, "png": png, "width": width}


class Heading(NamedTuple):
    """What a report says of the analysis itself."""

    title: str
    design: str = ""
    command: str = ""
    credit: str | None = None


def write_report(
    results: Sequence[Source] | Mapping[str, Source],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
) -> None:
    """Write the HTML report of the command line, for any results of `mest.iv` or of the kit.

    Args:
        results: A list, or a dict by name. The first effect is the report's answer. In place of a
            result give a function of no arguments that makes it, and its warnings are reported.
        path: The file to write.
        title: By default, the treatment and the outcome.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> mest.write_report([lambda: mest.iv.tsls(data, **roles)], "report.html")
    """
    analysis, path = Analysis(), as_path(path)
    single = isinstance(results, IVResult) or not isinstance(results, Iterable)
    given: Any = [results] if single else results
    named = given.items() if isinstance(given, Mapping) else [(None, one) for one in given]
    for place, (name, source) in enumerate(named, 1):
        with recording(always=MestWarning) as caught:
            result = source() if callable(source) else source
        if not isinstance(result, IVResult):
            kind = type(result).__name__
            raise InputError(
                f"A report takes results of mest.iv, Study.effect or Study.result; got a {kind}."
            )
        name = str(name or result.method)
        name += f" ({place})" if name in analysis.results else ""
        analysis.results[name] = result
        analysis.unwatched += [] if callable(source) else [name]
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
            analysis.warnings.setdefault(str(warning.message), []).append(name)
        if not callable(source):
            with analysis.noting_warnings(name):
                result.first_stage.warn_if_weak()
    if not analysis.results:
        raise InputError("A report needs at least one result.")
    first = next(iter(analysis.effects.values()), None)
    if title is None and first is not None and first._outcome and not isinstance(first, Target):
        title = f"The effect of {first.labels[0]} on {first._outcome}"
    heading = Heading(title or "An instrumental-variable analysis")
    write_whole(path, render(analysis, heading, next(iter(analysis.effects), None)))


def render(
    analysis: Analysis, heading: Heading, answer: str | None, reword: Callable[[str], str] = str
) -> str:
    """The page, which opens with the method `answer`. The template escapes every name."""
    sections: dict[str, list[dict[str, Any]]] = {title: [] for title in _FIRST_SECTIONS}
    for method, result in analysis.results.items():
        with analysis.noting_warnings(method):
            for title, parts in result._sections().items():
                title = method if title == result.method else title  # which no other result has
                sections[title] = sections.get(title) or list(map(_laid_out, parts))
    rows = analysis.table().to_dict("index")
    for method, result in analysis.effects.items():
        with analysis.noting_warnings(method):
            rows[method]["said"] = {key: result._statistic(key) for key in _STATISTICS}
    caption = "Each method's estimate, with its 95% interval."
    forest = Picture(caption, lambda: plots.forest(analysis.effects))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": number, "reword": reword}
    template = resources.files("mest.report").joinpath("page.html").read_text("utf-8")
    versions = {"mest": mest.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "numpy", "pandas")}
    return environment.from_string(template).render(
        analysis=analysis,
        heading=heading,
        answer=answer,
        doubts=sum(answer in methods or not methods for methods in analysis.warnings.values()),
        rows=rows,
        forest=_laid_out(forest) if len(rows) > 1 else None,
        sections={title: parts for title, parts in sections.items() if parts},
        versions=versions,
    )
