"""The columns that --generate adds, and the rows that --where keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mest.cli.expressions import Computed, Expression
from mest.data.columns import kind_of
from mest.errors import InputError, warn


def changed(
    frame: pd.DataFrame,
    assignments: Sequence[str],
    conditions: Sequence[str],
    doubts: Mapping[str, Any],
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame, and for each new column that must not be used, the reason.

    Undefined arithmetic is refused as in a formula, but only in the rows that are kept.
    """
    frame = frame.copy(deep=False)
    undefined = pd.DataFrame(index=frame.index)
    for assignment in assignments:
        name, equals, text = map(str.strip, assignment.partition("="))
        if not (name and equals) or name in frame:
            raise InputError(f"--generate needs a new name, as in 'u = 1 - z'; got {assignment!r}.")
        found, columns = _computed("--generate", text, frame, doubts)
        frame[name] = found.values
        inherited = undefined[undefined.columns.intersection(columns)].any(axis=1)
        undefined[name] = found.undefined | (inherited & _is_arithmetic(found.values))
    for condition in conditions:
        values = _computed("--where", condition, frame, doubts)[0].values
        answers = values.dropna()
        is_logical = (
            kind_of(answers) in ("bool", "integer", "number") and answers.isin([0, 1]).all()
        )
        if not is_logical or not answers.any():
            raise InputError("--where must be true or false in each row, and true in some.")
        if unknown := len(values) - len(answers):
            warn(f"--where left out {unknown:,} rows in which {condition!r} is missing.")
        keep = values.astype("Float64").fillna(0).to_numpy(bool)
        frame, undefined = frame[keep], undefined[keep]
    return frame, {
        str(name): (
            f"--generate makes {name!r} NaN in {count:,} rows by undefined arithmetic, such as the "
            "log of a negative number. Drop those rows, or change the expression."
        )
        for name, count in undefined.sum().items()
        if count
    }


def _is_arithmetic(values: pd.Series) -> pd.Series:
    """Where a NaN was passed on as a number. A comparison makes it missing, as in a formula."""
    return values.isna() & (kind_of(values) != "bool")


def _computed(
    flag: str, text: str, frame: pd.DataFrame, doubts: Mapping[str, Any]
) -> tuple[Computed, list[str]]:
    """An expression's values and the columns that it reads, with the reader's doubts about them."""
    said = []
    try:
        expression = Expression(text, frame)
        said = [doubts[name].message for name in expression.columns if name in doubts]
        found = expression.compute()
    except InputError as error:
        raise InputError(" ".join([f"{flag} cannot work out {text!r}. {error}", *said])) from error
    for message in said:
        warn(message)
    return found, expression.columns
