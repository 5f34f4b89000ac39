"""From the arguments to the data and the design."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

import mest
from mest.aliases import Data
from mest.cli.changes import changed
from mest.data.categories import joined
from mest.data.table import as_table
from mest.data.terms import Terms
from mest.errors import InputError, warn
from mest.report.analysis import TAKEN_BY, Request

_READING = ["encoding", "sep", "decimal", "sheet", "text"]
_FORMULA_SIGNS = r"[+*:(`]"


def read(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The data, and the reader's doubts about its columns."""
    from mest.data.files.formats import read_with_doubts
    from mest.data.files.scan import is_sas

    path, reading = Path(options.file), {name: getattr(options, name) for name in _READING}
    if not (path.is_dir() or (not path.exists() and re.search(r"[*?\[]", options.file))):
        return read_with_doubts(path, **reading)
    encoding = reading.pop("encoding") if is_sas(options.file) else None
    if any(reading.values()):
        raise InputError(
            "The options for ambiguous files do not apply to Parquet, and only --encoding does to "
            "SAS files that are streamed."
        )
    files = mest.scan(path, encoding=encoding)
    if not (options.in_memory or options.generate or options.where or options.provider):
        return files, {}
    frame = joined([batch.frame(files.names) for batch in files.batches(files.names)])
    frame.attrs["saved_as_categories"] = files.saved_as_categories
    return frame, {}


def prepared(
    data: Any, options: argparse.Namespace, doubts: dict[str, Any]
) -> tuple[Any, dict[str, str]]:
    """The data as the flags change it, and why any of its new columns must not be used."""
    unusable: dict[str, str] = {}
    if options.generate or options.where:
        data, unusable = changed(data, options.generate or (), options.where or (), doubts)
    return _with_preference(data, options), unusable


def _with_preference(data: Any, options: argparse.Namespace) -> Any:
    if options.provider is None:
        return data
    name = _preference(options)
    rates = {"provider": options.provider, "treatment": options.treatment, "seed": options.seed}
    if options.freq_weights:
        raise InputError(
            "--provider splits each provider's rows, so it cannot take --freq-weights."
        )
    return data.assign(**{name: mest.iv.preference_instrument(data, **rates)}).dropna(subset=name)


def _preference(options: argparse.Namespace) -> str:
    return f"preference of {options.provider}"


def _learner(name: str) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

    # Large leaves and slow learning, since a propensity near 0 or 1 makes a weight explode.
    each = {
        "glm": mest.learners.GLM(),
        "forest": RandomForestRegressor(200, min_samples_leaf=50, max_features=0.5),
        "boosting": HistGradientBoostingRegressor(
            learning_rate=0.05, max_depth=3, min_samples_leaf=50, early_stopping=True
        ),
        "network": mest.learners.Network(),
    }
    return each[name] if name in each else mest.learners.Stack([each["glm"], each["boosting"]])


def names(given: list[str] | None, known: Sequence[Any]) -> list[str] | None:
    """Split at commas, except within a column's own name."""
    parts = ([name] if name in known else name.split(",") for name in given or ())
    return [
        name if name in known else name.strip() for part in parts for name in part if name
    ] or None


def make_request(options: argparse.Namespace, data: Data) -> Request:
    """The design that the arguments give."""
    known, given = as_table(data).names, options.covariates or []
    covariates: Any = names(given, known)
    if (
        len(given) == 1
        and re.search(_FORMULA_SIGNS, given[0])
        and not set(covariates) <= set(known)
    ):
        covariates = given[0]
    absorb = [f if f in known else tuple(f.split(":")) for f in names(options.absorb, known) or ()]
    cut = {name: getattr(options, name) for name in ("running", "cutoff", "bandwidth")}
    cut |= {"kernel": options.kernel} if options.kernel else {}
    instruments = options.instrument or ([_preference(options)] if options.provider else [None])
    if len(instruments) == 1 and not re.search(r"[(`]", instruments[0] or "("):
        instruments = names(instruments, known) or instruments
    clusters = names(options.cluster, known) or [options.provider]
    tuning = {name: value for name in TAKEN_BY if (value := getattr(options, name)) is not None}
    tuning |= {"learner": _learner(options.learner)} if options.learner else {}
    return Request(
        options.outcome,
        options.treatment,
        instruments[0] if len(instruments) == 1 else instruments,
        covariates,
        names(options.describe, known),
        cut if options.running is not None else {},
        {name: getattr(options, name) for name in ("weights", "freq_weights", "correction")}
        | {"cluster": clusters[0] if len(clusters) == 1 else clusters}
        | ({"absorb": absorb} if absorb else {}),
        options.seed,
        tuning,
    )


def check_columns(
    request: Request, data: Data, doubts: dict[str, Any], unusable: dict[str, str]
) -> None:
    """Raise the reader's doubts about the columns that are used, as far as they bear on that."""
    covariates = request.columns(data)
    given = request.instrument or request.discontinuity["running"]
    roles, table = [request.outcome, request.treatment], as_table(data)
    for entry in given if isinstance(given, list) else [given]:
        is_formula = entry not in table.names and re.search(_FORMULA_SIGNS, entry)
        roles += Terms.parse(entry, table).columns if is_formula else [entry]
    weights = request.sampling["weights"], request.sampling["freq_weights"]
    for name in *roles, *covariates, *(request.describe or ()), *weights:
        if name in unusable:
            raise InputError(unusable[name])
        if name in doubts and doubts[name].unread:
            raise InputError(doubts[name].message)
        if name in doubts:
            warn(doubts[name].message)
    for name in jax.tree.leaves([request.sampling["cluster"], request.sampling.get("absorb")]):
        if name in doubts and doubts[name].splits:
            warn(doubts[name].message)


def described(request: Request, options: argparse.Namespace, seeded: bool) -> str:
    """The design and the settings, in a few sentences."""

    def listed(given: object) -> str:
        return ", ".join(given) if isinstance(given, list) else str(given or "none")

    said = [f"Instrument: {listed(request.instrument)}."]
    if request.discontinuity:
        said = [f"Discontinuity at {options.running} = {options.cutoff}."]
    elif options.provider:
        said.append("It is judged on a random half of each one's patients, who are then left out.")
    said.append(f"Covariates: {listed(request.covariates)}.")
    said += [f"Rows: {' and '.join(options.where)}."] if options.where else []
    names = [name for name in request.tuning if name != "dose"]
    if seeded or options.provider or {"folds", "learner"} & set(names):
        names.append("seed")
    return " ".join(said + [f"{name.capitalize()}: {getattr(options, name)}." for name in names])
