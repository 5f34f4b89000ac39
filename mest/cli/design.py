"""From the arguments to the data and the design."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mest
from mest.aliases import Data
from mest.errors import InputError, warn
from mest.report.analysis import Request

_READING = ["encoding", "sep", "decimal", "sheet", "text"]


def read(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    from mest.data.reading import read_with_doubts

    path, reading = Path(options.file), {name: getattr(options, name) for name in _READING}
    if path.is_dir() or (not path.exists() and re.search(r"[*?\[]", options.file)):
        if any(reading.values()):
            raise InputError("The options for ambiguous files do not apply to Parquet.")
        return mest.scan(path), {}
    return read_with_doubts(path, **reading)


def names(given: list[str] | None, known: Sequence[Any]) -> list[str] | None:
    """Split at commas, except within a column's own name."""
    parts = ([name] if name in known else name.split(",") for name in given or ())
    return [
        name if name in known else name.strip() for part in parts for name in part if name
    ] or None


def make_request(options: argparse.Namespace, data: Data) -> Request:
    from mest.data.table import as_table
    from mest.report.analysis import Request

    known, given = as_table(data).names, options.covariates or []
    covariates: Any = names(given, known)
    if len(given) == 1 and re.search(r"[+*:(`]", given[0]) and not set(covariates) & set(known):
        covariates = given[0]
    absorb = [f if f in known else tuple(f.split(":")) for f in names(options.absorb, known) or ()]
    cut = {name: getattr(options, name) for name in ("running", "cutoff", "bandwidth")}
    return Request(
        options.outcome,
        options.treatment,
        options.instrument,
        covariates,
        names(options.describe, known),
        cut if options.instrument is None else {},
        {name: getattr(options, name) for name in ("cluster", "weights", "correction")}
        | ({"absorb": absorb} if absorb else {}),
        options.seed,
    )


def check_columns(request: Request, data: Data, doubts: dict[str, Any]) -> None:
    """Raise the reader's doubts about the columns that are used as numbers, and no others."""
    covariates = request.columns(data)
    roles = (
        request.outcome,
        request.treatment,
        request.instrument or request.discontinuity["running"],
    )
    for name in *roles, *covariates, *(request.describe or ()), request.sampling["weights"]:
        if name in doubts and doubts[name].unread:
            raise InputError(doubts[name].message)
        if name in doubts:
            warn(doubts[name].message)
