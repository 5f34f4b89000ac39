"""An analysis as one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
import platform
import uuid
from importlib import metadata, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

import mest
from mest import iv, plots
from mest.errors import InputError
from mest.report.analysis import Analysis, Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 160


def number(value: Any) -> str:
    """Four significant digits, without an exponent for ordinary sizes."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _picture(figure: Figure) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    return {
        "png": base64.b64encode(buffer.getvalue()).decode(),
        "width": round(90 * figure.get_figwidth()),
    }


def render(analysis: Analysis, request: Request, command: str, credit: str | None) -> str:
    """The page. The template escapes every name and label."""

    def first(kind: type) -> Any:
        return next((r for r in analysis.results.values() if isinstance(r, kind)), None)

    balanced, robust, cut, profile = map(
        first, [iv.BalancedEffect, iv.DoublyRobustEffect, iv.Discontinuity, iv.Profile]
    )
    figures, parts = {}, {"balanced": balanced, "profile": profile, "cut": cut}
    with analysis.noting_warnings():
        if analysis.effects:
            figures["forest"] = plots.forest(list(analysis.effects.values()))
        if balanced and len(balanced.balance()) > 2:
            figures |= {kind: balanced.plot(kind) for kind in ("balance", "overlap")}
        elif robust and request.covariates:
            figures["overlap"] = robust.plot("overlap")
        if cut:
            figures |= {kind: cut.plot(kind) for kind in ("stages", "histogram", "bandwidth")}
        if profile:
            figures["profile"] = profile.plot()
        if robust and robust.first_stage.estimate > 0 and robust.se > 0:
            everyone = robust.first_stage.estimate > 1 - 1e-9
            direct = robust.exclusion_sensitivity(
                affects="everyone" if everyone else "noncompliers"
            )
            defiers = robust.defier_sensitivity()
            parts |= {"direct": direct, "defiers": defiers}
            figures["direct"] = direct.plot()
            if defiers.summary().index.levshape[0] > 1:
                figures["defiers"] = defiers.plot()
        rows = analysis.table().to_dict("index")
        pictures = {name: _picture(figure) for name, figure in figures.items()}
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = number
    template = resources.files("mest.report").joinpath("page.html").read_text("utf-8")
    versions = {"mest": mest.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "numpy", "pandas")}
    return environment.from_string(template).render(
        analysis=analysis,
        request=request,
        rows=rows,
        pictures=pictures,
        command=command,
        credit=credit,
        versions=versions,
        **parts,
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
