"""Finding the table in a grid of text: its header, and none of the notes around it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.data.files.cells import BLANKS, looks_numeric
from mest.errors import InputError, listing, warn

_SUMMARY = r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average):?"


def find_table(grid: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """The data rows under their names, indexed by line number; and their columns in the grid."""
    grid = grid.apply(lambda cells: cells.str.strip(BLANKS)).set_axis(
        (grid.index + 1).rename("line")
    )
    filled = (grid != "").to_numpy(bool)
    if not filled.any():
        raise InputError("The file holds no data.")
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    filled = (grid != "").to_numpy(bool)
    start = _header_row(grid, filled)
    names = [" ".join(name.split()) for name in grid.iloc[start]]
    body, filled = grid.iloc[start + 1 :], filled[start + 1 :]
    # Files pasted together repeat their header, and some exports carry comments.
    repeats = (body == grid.iloc[start]).to_numpy(bool).all(axis=1)
    comments = body.iloc[:, 0].str.fullmatch(r"#+(\s.*)?").to_numpy(bool)
    rules = body.isin(["", "-", "--", "---", "```"]).to_numpy(bool).all(axis=1)
    body = _without_footer(body[~repeats & ~comments & ~rules])
    if body.empty:
        raise InputError("The file has a header but no rows.")
    last = max(place for place, name in enumerate(names) if name)
    stray = (body.iloc[:, last + 1 :] != "").to_numpy(bool).any(axis=1)
    if stray.any():
        raise InputError(
            f"Line {body.index[stray][0]} has more fields than the header has names. Look for an "
            "unquoted separator, such as a decimal comma, or name the extra column."
        )
    used = [j for j, name in enumerate(names) if name or (body.iloc[:, j] != "").any()]
    table = body.iloc[:, used].set_axis([names[j] or f"column {j + 1}" for j in used], axis=1)
    return table, body.columns[used]


def _header_row(grid: pd.DataFrame, filled: np.ndarray) -> int:
    """Of the rows before the data begins, the first that is as full as any."""
    counts = filled[:200].sum(axis=1)
    numeric = grid.iloc[:200].apply(looks_numeric).to_numpy(bool).sum(axis=1)
    wide = counts > np.median(counts[len(counts) // 2 :]) / 2
    worded = wide & (numeric <= counts / 3)
    data = wide & (numeric > 0) & (np.cumsum(worded) - worded > 0)
    before = np.arange(len(counts)) < (np.argmax(data) if data.any() else len(counts))
    start = int(np.argmax(counts * (worded & before)))
    if not worded[start] or (wide & ~worded & (counts >= counts[start]))[:start].any():
        line = grid.index[np.argmax(wide)]
        raise InputError(
            f"Line {line} should name the columns, but holds numbers. Add a header row."
        )
    return start


def _without_footer(body: pd.DataFrame) -> pd.DataFrame:
    end = len(body)
    while end > 1 and len(body) - end < 20:
        cells = body.iloc[end - 1]
        words = cells[(cells != "") & ~looks_numeric(cells)]
        is_note = (
            body.shape[1] > 2 and len(words) == (cells != "").sum() == 1 and len(words.iloc[0]) > 4
        )
        labels = words[words.str.fullmatch(_SUMMARY)]
        is_total = any((body[column] == label).sum() == 1 for column, label in labels.items())
        if not (is_note or is_total):
            break
        end -= 1
    if end < len(body):
        left_out = [next(cell for cell in row if cell) for row in body.iloc[end:].to_numpy()]
        warn(
            f"Left out the notes or totals from line {body.index[end]} on: {listing(left_out, 3)}."
        )
    return body.iloc[:end]
