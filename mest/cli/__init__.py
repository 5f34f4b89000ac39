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
from mest.cli.arguments import check, make_parser
from mest.errors import InputError, MestError, warn

_DEMO = [
    *("401k", "--outcome", "nettfa", "--treatment", "p401k", "--instrument", "e401k"),
    *("--covariates", "bs(inc, df=5) + age + I(age**2) + marr + fsize"),
    *("--describe", "inc", "age", "marr", "fsize", "pira"),
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if arguments is None:
        # The process is the command's own. Looking for garbage among the libraries' many objects,
        # while importing and again on leaving, would take a fifth of a small analysis.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _run(make_parser().parse_args(arguments), shlex.join(["mest", *arguments]))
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
        options = argparse.Namespace(**vars(make_parser().parse_args(["analyze", *_DEMO])) | output)
    check(options)

    from mest.engine.cache import private_cache

    with private_cache(not options.no_cache):
        _analyze(options, command, is_demo)


def _analyze(options: argparse.Namespace, command: str, is_demo: bool) -> None:
    from mest.cli.design import check_columns, make_request, names, read
    from mest.cli.printing import as_text
    from mest.report.analysis import Analysis

    analysis = Analysis()
    with analysis.noting_warnings():
        data, doubts = (mest.datasets.load(options.file), {}) if is_demo else read(options)
        request = make_request(options, data)
        check_columns(request, data, doubts)
        analysis.run(request, data, names(options.method, ()))
        text = json.dumps(analysis.as_json(), indent=2) if options.json else as_text(analysis)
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
