"""The `mest` command. Heavy imports wait until the arguments have been read."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import mest
from mest.cli.arguments import check, make_parser
from mest.cli.wording import for_command_line
from mest.errors import InputError, MestError, warn
from mest.process import collect_seldom

if TYPE_CHECKING:
    from mest.report.analysis import Analysis, Request

_TABLE_FOOT = ["as_treated", "outcome_mean"]
_LISTS = "--instrument", "--cluster"
_DEMO = [
    *("401k", "--outcome", "nettfa", "--treatment", "p401k", "--instrument", "e401k"),
    *("--covariates", "bs(inc, df=5) + age + I(age**2) + marr + fsize"),
    *("--describe", "inc", "age", "marr", "fsize", "pira"),
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if arguments is None:
        collect_seldom()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _run(make_parser().parse_args(arguments), shlex.join(["mest", *arguments]))
    except MestError as error:
        print("mest: error:", for_command_line(" ".join(str(error).split())), file=sys.stderr)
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
        output = {name: getattr(options, name) for name in ("json", "report", "table", "no_cache")}
        options = argparse.Namespace(**vars(make_parser().parse_args(["analyze", *_DEMO])) | output)
    check(options)

    from mest.process.compiled_code import private_cache

    with private_cache(not options.no_cache):
        _analyze(options, command, is_demo)


def _analyze(options: argparse.Namespace, command: str, is_demo: bool) -> None:
    from mest.cli.design import check_columns, described, make_request, names, prepared, read
    from mest.cli.printing import as_text
    from mest.report.analysis import SEEDED, Analysis

    analysis = Analysis()
    with analysis.noting_warnings():
        for flag in getattr(options, "replaced", ()):
            several = " For several columns, list them after one flag." if flag in _LISTS else ""
            warn(f"{flag} was given more than once, and only the last counts.{several}")
        data, doubts = (mest.datasets.load(options.file), {}) if is_demo else read(options)
        data, unusable = prepared(data, options, doubts)
        request = make_request(options, data)
        check_columns(request, data, doubts, unusable)
        analysis.run(request, data, names(options.method, ()))
        design = described(request, options, not SEEDED.isdisjoint(analysis.results))
        if options.json:
            entries = {name: one | {"design": design} for name, one in analysis.as_json().items()}
            text = json.dumps(entries, indent=2)
        else:
            text = as_text(analysis, design)
    if options.table:
        if not analysis.effects:
            raise InputError("--table needs a --method that estimates an effect.")
        with analysis.noting_warnings():
            results = analysis.effects.values()
            usual = [key for one in results for key in one.__maketables_default_stat_keys__]
            foot = [*dict.fromkeys(usual), *_TABLE_FOOT]
            mest.table(analysis.effects, options.table, model_stats=foot)
    if options.report:
        from mest.data.table import as_table

        has_column = request.instrument in as_table(data).names
        if has_column and request.columns(data) and "profile" not in analysis.results:
            analysis.attempt(request, data, "profile")
        credit = data.attrs["credit"] if is_demo else None
        _report(analysis, request, options, design, command, credit)
    for warning, methods in analysis.warnings.items():
        whose = f"{', '.join(methods)}: " if methods else ""
        print(f"mest: warning: {whose}{for_command_line(warning)}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    for what, path in ("Table", options.table), ("Report", options.report):
        if path and not options.json:
            print(f"\n{what}: {path}")


def _report(
    analysis: Analysis,
    request: Request,
    options: argparse.Namespace,
    design: str,
    command: str,
    credit: str | None,
) -> None:
    from mest.report.files import write_whole
    from mest.report.page import Heading, render

    heading = Heading(
        f"The effect of {request.treatment} on {request.outcome}",
        design,
        command,
        credit,
    )
    # Unless the user chose, the answer is the one for all compliers that assumes least.
    prefers_robust = not options.method and "dr_late" in analysis.effects
    answer = "dr_late" if prefers_robust else next(iter(analysis.effects), None)
    write_whole(options.report, render(analysis, heading, answer, for_command_line))
