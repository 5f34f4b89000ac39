"""The `mest` command. Heavy imports wait until the arguments have been read."""

from __future__ import annotations

import argparse
import atexit
import gc
import json
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import mest
from mest.aliases import Data
from mest.errors import InputError, MestError, warn

if TYPE_CHECKING:
    from mest.report.analysis import Analysis, Request

_READING = ["encoding", "sep", "decimal", "sheet", "text"]
_DEMO = [
    *("401k", "--outcome", "nettfa", "--treatment", "p401k", "--instrument", "e401k"),
    *("--covariates", "bs(inc, df=5) + age + I(age**2) + marr + fsize"),
    *("--describe", "inc", "age", "marr", "fsize", "pira"),
]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help).")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mest", description="Instrumental-variable analysis of a data file.")
    parser.add_argument("--version", action="version", version=f"mest {mest.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    analyze = commands.add_parser(
        "analyze", help="estimate an effect from a file", allow_abbrev=False
    )
    demo = commands.add_parser("demo", help="analyze the bundled 401(k) data")
    for command, report in (analyze, None), (demo, Path("mest-demo.html")):
        command.add_argument(
            "--json", action="store_true", help="print only a JSON object, keyed by method"
        )
        command.add_argument(
            "--report",
            type=Path,
            default=report,
            metavar="OUT.html",
            help="write an HTML report here",
        )
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code in ~/.cache/mest"
        )
    add = analyze.add_argument
    add(
        "file",
        help="CSV, Parquet, Stata, SAS, SPSS or Excel; or a folder or glob of Parquet to stream",
    )
    add("--outcome", required=True, metavar="Y")
    add("--treatment", required=True, metavar="D")
    add("--instrument", metavar="Z")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--covariates",
        **several,
        metavar="X",
        help="columns, or one formula such as 'age + C(region)'",
    )
    add("--describe", **several, metavar="V", help="columns by which to profile the compliers")
    add(
        "--method",
        **several,
        help="functions of mest.iv, or ujive; by default those that suit the design",
    )
    add(
        "--absorb",
        **several,
        metavar="F",
        help="columns whose levels each get an effect; 'hospital:month' is an interaction",
    )
    add("--cluster", metavar="C")
    add("--weights", metavar="W", help="sampling weights")
    add("--correction", default="hc0", help="hc0 (the default), hc1, hc3 or jackknife")
    add("--seed", type=int, default=0)
    add = analyze.add_argument_group("a discontinuity, in place of an instrument").add_argument
    add("--running", metavar="R")
    add("--cutoff", type=_number_or_text, help="a number, or a date such as 2010-01-01")
    add("--bandwidth", type=_number_or_text, help="a number (for dates, of days), or cct or ik")
    add = analyze.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding")
    add("--sep", help="the separator")
    add("--decimal", help="the decimal mark")
    add("--sheet")
    add("--text", **several, metavar="COLUMN", help="columns to keep as text, and so as categories")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if arguments is None:
        # The process is the command's own. Looking for garbage among the libraries' many objects,
        # while importing and again on leaving, would take a fifth of a small analysis.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _run(_parser().parse_args(arguments), shlex.join(["mest", *arguments]))
    except MestError as error:
        print("mest: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except BrokenPipeError:  # as after `| head`; Python would flush into it again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0


def _run(options: argparse.Namespace, command: str) -> None:
    is_demo = options.command == "demo"
    if is_demo:
        output = {"json": options.json, "report": options.report, "no_cache": options.no_cache}
        options = argparse.Namespace(**vars(_parser().parse_args(["analyze", *_DEMO])) | output)
    _check(options)

    from mest.engine.cache import private_cache

    with private_cache(not options.no_cache):
        _analyze(options, command, is_demo)


def _analyze(options: argparse.Namespace, command: str, is_demo: bool) -> None:
    from mest.report.analysis import Analysis

    analysis = Analysis()
    with analysis.noting_warnings():
        data, doubts = (mest.datasets.load(options.file), {}) if is_demo else _read(options)
        request = _request(options, data)
        _check_columns(request, data, doubts)
        analysis.run(request, data, _names(options.method, ()))
        text = json.dumps(analysis.as_json(), indent=2) if options.json else _as_text(analysis)
    if options.report:
        from mest.data.table import as_table
        from mest.report.page import render, write_whole

        has_column = request.instrument in as_table(data).names
        if has_column and request.columns(data) and "profile" not in analysis.results:
            with analysis.noting_warnings():
                analysis.attempt(request, data, "profile")
        credit = data.attrs["credit"] if is_demo else None
        write_whole(options.report, render(analysis, request, command, credit))
    for warning in analysis.warnings:
        print("mest: warning:", warning, file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    if options.report and not options.json:
        print(f"\nReport: {options.report}")


def _check(options: argparse.Namespace) -> None:
    """Refuse what is wrong with the arguments alone, before any slow work."""
    by_cutoff = options.running is not None and options.cutoff is not None
    partly = any(getattr(options, name) is not None for name in ("running", "cutoff", "bandwidth"))
    if (options.instrument is not None) == by_cutoff or partly != by_cutoff:
        raise InputError("Give either --instrument, or else --running and --cutoff.")
    if by_cutoff and options.describe:
        raise InputError("--describe needs --instrument; it does not apply at a cutoff.")
    if options.seed < 0:
        raise InputError("--seed must not be negative.")
    if (report := options.report) is not None:
        if not report.parent.is_dir() or (report.exists() and not report.is_file()):
            raise InputError(
                f"Cannot write the report {str(report)!r}: name a file in a folder that exists."
            )
        if report.exists() and Path(options.file).exists() and report.samefile(options.file):
            raise InputError("The report would overwrite the data; give it another name.")


def _read(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    from mest.data.reading import read_with_doubts

    path, reading = Path(options.file), {name: getattr(options, name) for name in _READING}
    if path.is_dir() or (not path.exists() and re.search(r"[*?\[]", options.file)):
        if any(reading.values()):
            raise InputError("The options for ambiguous files do not apply to Parquet.")
        return mest.scan(path), {}
    return read_with_doubts(path, **reading)


def _names(given: list[str] | None, known: Sequence[Any]) -> list[str] | None:
    """Split at commas, except within a column's own name."""
    parts = ([name] if name in known else name.split(",") for name in given or ())
    return [
        name if name in known else name.strip() for part in parts for name in part if name
    ] or None


def _request(options: argparse.Namespace, data: Data) -> Request:
    from mest.data.table import as_table
    from mest.report.analysis import Request

    known, given = as_table(data).names, options.covariates or []
    covariates: Any = _names(given, known)
    if len(given) == 1 and re.search(r"[+*:(`]", given[0]) and not set(covariates) & set(known):
        covariates = given[0]
    absorb = [f if f in known else tuple(f.split(":")) for f in _names(options.absorb, known) or ()]
    cut = {name: getattr(options, name) for name in ("running", "cutoff", "bandwidth")}
    return Request(
        options.outcome,
        options.treatment,
        options.instrument,
        covariates,
        _names(options.describe, known),
        cut if options.instrument is None else {},
        {name: getattr(options, name) for name in ("cluster", "weights", "correction")}
        | ({"absorb": absorb} if absorb else {}),
        options.seed,
    )


def _check_columns(request: Request, data: Data, doubts: dict[str, Any]) -> None:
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


def _as_text(analysis: Analysis) -> str:
    from mest.study.sections import number

    parts = []
    if analysis.effects:
        table = analysis.table().drop(columns="p_value")
        table["weak_iv_set"] = [
            "" if found is None else repr(found) for found in table["weak_iv_set"]
        ]
        first = next(iter(analysis.effects.values()))
        estimands = [
            f"{method}: {result.estimand} {result.absorbed or ''}".rstrip()
            for method, result in analysis.effects.items()
        ]
        parts += [
            table.to_string(float_format=number),
            "\n".join([f"95% intervals. Variance: {first.variance_type}.", *estimands]),
        ]
    parts += [
        "\n".join(notes) for result in analysis.effects.values() if (notes := result._notes())
    ]
    if (profile := analysis.results.get("profile")) is not None:
        means = profile.summary()["estimate"]
        wide = means.unstack(sort=False).rename_axis(index=None, columns=None)
        parts.append(f"Means by compliance type:\n{wide.to_string(float_format=number, na_rep='')}")
    return "\n\n".join(parts)
