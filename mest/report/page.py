"""An analysis as one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
import platform
import uuid
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2

import mest
from mest import plots
from mest.errors import InputError
from mest.report.analysis import Analysis, Request
from mest.study.sections import BALANCE, COMPLIERS, SENSITIVITY, Part, Picture, Sections, number

_DOTS_PER_INCH = 160
# The sections that a design with an instrument always has, and what each says if it is empty.
_WHEN_ABSENT = {
    BALANCE: "These need covariates, a binary instrument and treatment, and weighted_late.",
    COMPLIERS: "This needs a binary instrument and treatment, and columns named by --describe.",
    SENSITIVITY: "This needs an instrument that encourages a binary treatment, and dr_late.",
}


def _laid_out(part: Part) -> dict[str, Any]:
    """A part of a section as the template takes it."""
    if not isinstance(part, Picture):
        return {"text": part} if isinstance(part, str) else {"grid": part}
    figure, buffer = part.draw(), io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    png, width = base64.b64encode(buffer.getvalue()).decode(), round(90 * figure.get_figwidth())
    return {"description": part.description, "png": png, "width": width}


def render(analysis: Analysis, request: Request, command: str, credit: str | None) -> str:
    """The page. The template escapes every name and label."""

    sections: Sections = {} if request.discontinuity else {title: [] for title in _WHEN_ABSENT}
    with analysis.noting_warnings():
        for result in analysis.results.values():
            for title, parts in result._sections().items():
                sections[title] = sections.get(title) or parts
        laid_out = {
            title: list(map(_laid_out, parts or [_WHEN_ABSENT[title]]))
            for title, parts in sections.items()
        }
        effects = list(analysis.effects.values())
        forest = Picture("Each method's estimate and interval", lambda: plots.forest(effects))
        drawn = _laid_out(forest) if effects else None
        rows = analysis.table().to_dict("index")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = number
    template = resources.files("mest.report").joinpath("page.html").read_text("utf-8")
    versions = {"mest": mest.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "numpy", "pandas")}
    return environment.from_string(template).render(
        analysis=analysis,
        request=request,
        rows=rows,
        forest=drawn,
        sections=laid_out,
        command=command,
        credit=credit,
        versions=versions,
    )


def write_whole(path: Path, page: str) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="replace") as file:
            file.write(page)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write the report {str(path)!r}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
