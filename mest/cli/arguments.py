"""The command's arguments."""

from __future__ import annotations

import argparse
import importlib.util
import os
from pathlib import Path
from typing import Any, NoReturn

import mest
from mest.errors import InputError
from mest.report import METHODS

LEARNERS = "glm", "forest", "boosting", "network", "stack"


class _Last(argparse.Action):
    """Stores a flag's value, and notes an earlier one that this replaces."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("given", {})
        if given.get(self.dest, value) != value:
            vars(options).setdefault("replaced", []).append(flag)
        given[self.dest] = value
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _Last)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help).")


def _count_or_text(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdigit() else text


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def make_parser() -> argparse.ArgumentParser:
    """The parser of `mest analyze` and `mest demo`."""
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
            "--table",
            type=Path,
            metavar="OUT.tex",
            help="write the comparison as .tex, .docx or .html",
        )
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code in ~/.cache/mest"
        )
    add = analyze.add_argument
    add(
        "file",
        nargs="?",
        help="CSV, Parquet, Stata, SAS, SPSS or Excel; or to stream, a folder of Parquet or a glob "
        "of Parquet or .sas7bdat files",
    )
    add("--outcome", required=True, metavar="Y")
    add("--treatment", required=True, metavar="D")
    add("--instrument", nargs="+", metavar="Z", help="columns, or a formula such as 'C(judge)'")
    add("--provider", metavar="P", help="in place of --instrument, use this provider's preference")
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
        help=f"any of {', '.join(METHODS)}; by default those that suit the design",
    )
    add(
        "--absorb",
        **several,
        metavar="F",
        help="columns whose levels each get an effect; 'hospital:month' is an interaction",
    )
    add("--cluster", nargs="+", metavar="C", help="one column, or two for two-way clusters")
    add("--weights", metavar="W", help="sampling weights")
    add("--freq-weights", metavar="W", help="how many identical rows each row stands for")
    add("--correction", default="hc0", help="hc0 (the default), hc1, hc3 or jackknife")
    add("--seed", type=int, default=0)
    add = analyze.add_argument_group("options of some methods").add_argument
    add("--folds", type=_count_or_text, help="for cross-fitting: a number, or a column of labels")
    add("--learner", choices=LEARNERS, help="what fits the nuisance models")
    add(
        "--dose",
        action="store_const",
        const=True,
        help="let weighted_late and dr_late take a treatment that is any number",
    )
    add("--clip", type=float, help="the least propensity that dr_late divides by")
    add("--weighting", choices=["matching", "ipw", "overlap"], help="for weighted_late")
    add("--caliper", type=float, help="for matched_late, in standard deviations")
    add = analyze.add_argument_group("changing the rows, but not the file").add_argument
    add("--generate", action="append", metavar="NAME=EXPR", help="a new column, as in 'u = 1 - z'")
    add("--where", action="append", metavar="EXPR", help="the rows to keep, as in 'age >= 18'")
    add("--in-memory", action="store_true", help="load a folder or a glob, and do not stream it")
    add = analyze.add_argument_group("a discontinuity, in place of an instrument").add_argument
    add("--running", metavar="R")
    add("--cutoff", type=_number_or_text, help="a number, or a date such as 2010-01-01")
    add("--bandwidth", type=_number_or_text, help="a number (for dates, of days), or cct or ik")
    add("--kernel", choices=["triangular", "uniform", "epanechnikov"])
    add = analyze.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding")
    add("--sep", help="the separator")
    add("--decimal", help="the decimal mark")
    add("--sheet")
    add("--text", **several, metavar="COLUMN", help="columns to keep as text, and so as categories")
    return parser


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong with the arguments alone, before any slow work."""
    for listed in options.cluster, options.instrument:
        if options.file is None and len(listed or ()) > 1 and os.path.exists(listed[-1]):
            options.file = listed.pop()  # which came straight after that flag's one column
    if options.file is None:
        raise InputError("Name the data's file (see mest analyze --help).")
    by_cutoff = options.running is not None and options.cutoff is not None
    at_cutoff = "running", "cutoff", "bandwidth", "kernel"
    partly = any(getattr(options, name) is not None for name in at_cutoff)
    designs = (options.instrument is not None) + (options.provider is not None) + by_cutoff
    if partly and not by_cutoff:
        flag = next(name for name in at_cutoff if getattr(options, name) is not None)
        raise InputError(f"--{flag} is for a discontinuity, which needs --running and --cutoff.")
    if designs != 1:
        raise InputError("Give either --instrument, or --provider, or else --running and --cutoff.")
    if by_cutoff and options.describe:
        raise InputError("--describe needs --instrument; it does not apply at a cutoff.")
    if options.provider and "ujive" in ",".join(options.method or ()).split(","):
        raise InputError(
            "UJIVE makes the providers' rates itself, from all the rows. In place of --provider, "
            f"give --instrument 'C({options.provider})'."
        )
    if options.seed < 0:
        raise InputError("--seed must not be negative.")
    for what, path in ("report", options.report), ("table", options.table):
        if path is None:
            continue
        # Unlike Path's methods, these do not raise for a name that is too long.
        if not os.path.isdir(path.parent) or (os.path.exists(path) and not os.path.isfile(path)):
            raise InputError(
                f"Cannot write the {what} {str(path)!r}: name a file in a folder that exists."
            )
        if os.path.exists(path) and os.path.exists(options.file) and path.samefile(options.file):
            raise InputError(f"The {what} would overwrite the data; give it another name.")
    if options.table is not None:
        if options.report and os.path.realpath(options.table) == os.path.realpath(options.report):
            raise InputError("Give the table and the report different names.")
        if options.table.suffix.lower() not in (".tex", ".docx", ".html"):
            raise InputError("--table must end in .tex, .docx or .html.")
        if importlib.util.find_spec("maketables") is None:
            raise InputError("--table needs maketables. Run: pip install 'mest[tables]'.")
