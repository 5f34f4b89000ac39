"""The command's arguments."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NoReturn

import mest
from mest.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help).")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def make_parser() -> argparse.ArgumentParser:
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


def check(options: argparse.Namespace) -> None:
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
