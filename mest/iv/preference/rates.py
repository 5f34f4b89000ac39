"""`preference_instrument`: each provider's treatment rate, taken from other patients."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from mest.aliases import Data
from mest.errors import InputError, check_choice, check_count, warn
from mest.process import in_turn
from mest.randomness import row_generator
from mest.study import binary_values, read_columns
from mest.study.internal import is_at


@in_turn
def preference_instrument(
    data: Data,
    *,
    provider: str,
    treatment: str,
    method: str = "split",
    time: str | None = None,
    start: Any = None,
    min_cases: int = 5,
    cut: str | None = "default",
    seed: int = 0,
) -> pd.Series:
    """Whether a patient's provider treats more than most, judged on other patients.

    The result has the data's index, and is NaN in the rows that must not be analysed: those that
    supplied the rates, and those whose provider has too few cases. Cluster by provider, or by
    hospital if the hospitals have their own effects. It is for the methods that need one binary
    instrument; for a linear estimate, give the provider itself to `tsls(method="ujive")`.

    Args:
        provider: The column of surgeons, hospitals or areas.
        treatment: The binary treatment.
        method: `"split"` takes the rate from a random half of each provider's patients.
            `"earlier"` takes it from the rows whose `time` is before `start`. `"leave_one_out"`
            takes it from all the provider's other patients.
        time: For `"earlier"`, the column of dates or periods.
        start: For `"earlier"`, when the period to be analysed begins.
        min_cases: The fewest patients from which a rate may be taken.
        cut: `"median"` over the patients analysed, `"mean"` over their providers, or None for
            the rate itself. By default the mean for `"earlier"` and otherwise the median.
        seed: The seed of the split.

    Examples:
        >>> data = mest.datasets.claims(3000, hospitals=20, surgeons=80)
        >>> data["z"] = mest.iv.preference_instrument(data, provider="surgeon", treatment="surgery")
    """
    check_choice("method", method, ["split", "earlier", "leave_one_out"])
    check_choice("cut", cut, ["default", "median", "mean", None])
    check_count("min_cases", min_cases)
    lacks_period = method == "earlier" and (time is None or start is None)
    has_unused_period = method != "earlier" and (time is not None or start is not None)
    if lacks_period or has_unused_period:
        raise InputError("method='earlier' needs time= and start=, and the others take neither.")
    names = [provider, treatment] if time is None else [provider, treatment, time]
    if len(set(names)) < len(names):
        raise InputError("provider, treatment and time must be different columns.")
    whole = read_columns(data, names, "preference_instrument")
    frame = whole.reset_index(drop=True).dropna()
    treated = pd.Series(binary_values("treatment", frame[treatment]), frame.index)
    providers = pd.Series(pd.factorize(frame[provider])[0], frame.index)

    source = pd.Series(True, frame.index)
    if method == "split":
        shuffled = pd.Series(row_generator(seed).random(len(frame)), frame.index)
        source = shuffled.groupby(providers).rank() % 2 == 1
    elif method == "earlier":
        if (
            isinstance(start, str)
            and not re.match(r"\d{4}", start)
            and frame[time].dtype.kind != "M"
        ):
            raise InputError(
                f"{time!r} would be ordered as text. Convert it with pandas.to_datetime."
            )
        try:
            source = frame[time] < start
        except TypeError as error:
            raise InputError(
                f"start={start!r} cannot be compared with {time!r}: {error}"
            ) from error
        if frame[time].dtype.kind == "f":
            source &= ~is_at(frame[time].to_numpy(float), start)
    cases = source.groupby(providers).transform("sum")
    events = (treated * source).groupby(providers).transform("sum")
    if method == "leave_one_out":
        rate = ((events - treated) / (cases - 1))[cases - 1 >= min_cases]
    else:
        rate = (events / cases)[(cases >= min_cases) & ~source]
    if rate.empty:
        raise InputError(f"No patient has a provider with {min_cases} other cases to give a rate.")
    if cut is not None:
        by_mean = cut == "mean" or (cut == "default" and method == "earlier")
        middle = rate.groupby(providers).mean().mean() if by_mean else rate.median()
        rate = 1.0 * (rate > middle if middle < rate.max() else rate >= middle)
        if (split := rate.groupby(providers).transform("nunique") > 1).any():
            warn(
                f"Left out {split.sum():,} patients of providers so near the cut that a patient's "
                "own treatment would decide the instrument."
            )
            rate = rate[~split]
    return pd.Series(
        rate.reindex(range(len(whole))).to_numpy(float), whole.index, name="preference"
    )
