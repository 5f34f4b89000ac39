"""From the values of a formula's factors to the columns of its design.

formulaic says which factors of each term lose a level to the terms before it, and gives the
contrasts. It keeps columns in dicts by name, where one can replace or hide another, so it is shown
only stand-ins. The columns are multiplied here, by position, and named afterwards.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.errors import InputError, listing


class Columns(NamedTuple):
    """A factor's columns. They are named, and so counted, before they are made."""

    suffixes: list[str]  # what follows the factor's text in each one's name
    make: Callable[[], np.ndarray]


class Coding(NamedTuple):
    """A factor's columns with or without the one that an intercept makes redundant."""

    spans_intercept: bool
    columns: Callable[[bool], Columns]  # of whether that one is left out


class Block(NamedTuple):
    """Every product of one column from each of some factors. The first factor varies fastest."""

    term: int
    scale: float
    parts: list[tuple[str, Columns]]

    @property
    def width(self) -> int:
        """The number of products."""
        return math.prod(len(columns.suffixes) for _, columns in self.parts)

    def names(self, texts: Mapping[str, str]) -> list[str]:
        """The products' names, given how each factor is printed."""
        each = [[texts[key] + end for end in columns.suffixes] for key, columns in self.parts]
        return [":".join(reversed(names)) for names in itertools.product(*reversed(each))]

    def values(self, size: int) -> np.ndarray:
        """The products in `size` rows."""
        product = np.full((size, 1), self.scale)
        for _, columns in self.parts:
            product = (columns.make()[:, :, None] * product[:, None, :]).reshape(size, -1)
        return product


def blocks_of(terms: Sequence[Sequence[str]], codings: Mapping[str, Coding]) -> list[Block]:
    """The blocks of some terms. A term lists the keys of its factors, and any numbers."""
    safe = {key: f"factor_{place}" for place, key in enumerate(codings)}
    keys = {name: key for key, name in safe.items()}
    structure = _structure(
        tuple(tuple(safe.get(key, key) for key in term) for term in terms),
        tuple((safe[key], coding.spans_intercept) for key, coding in codings.items()),
    )
    columns = functools.cache(lambda name, reduced: codings[keys[name]].columns(reduced))
    return [
        Block(term, scale, [(keys[name], columns(name, reduced)) for name, reduced in factors])
        for term, scale, factors in structure
    ]


@functools.lru_cache(256)  # it is the same for every batch
def _structure(
    terms: tuple[tuple[str, ...], ...], spans_intercept: tuple[tuple[str, bool], ...]
) -> list[tuple[int, float, list[tuple[str, bool]]]]:
    """Each block's term, scale and factors, and whether each of those loses a column."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    category = pd.Categorical(["a"], ["a", "b"])
    row = {name: category if spans else [1.0] for name, spans in spans_intercept}
    parsed = [
        Term(Factor(name, eval_method="lookup" if name in row else "literal") for name in term)
        for term in terms
    ]
    made: Any = SimpleFormula(parsed, _ordering="none").get_model_matrix(
        pd.DataFrame(row, index=[0]), context={}, output="numpy", na_action="ignore"
    )
    return [
        (place, float(block.scale), [(f.factor.expr, f.reduced) for f in block.factors])
        for place, term in enumerate(made.model_spec.structure)
        for block in term.scoped_terms
    ]


def of_category(
    codes: np.ndarray,
    seen: list[Any],
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Coding:
    """A category, from each row's place among the levels `seen` and the options of `C(...)`."""
    ordered = list(pd.Index(list(seen if levels is None else levels), tupleize_cols=False))
    if levels is not None:
        places = {level: place for place, level in enumerate(ordered)}
        if len(places) < len(ordered):
            raise InputError(f"levels= names a level twice: {listing(ordered)}.")
        if unlisted := [level for level in seen if level not in places]:
            raise InputError(f"levels= leaves out {listing(unlisted)}, which some rows have.")
        codes = np.array([places[level] for level in seen])[codes]
    printed = {f"level_{place}": level for place, level in enumerate(ordered)}
    safe = list(printed)
    contrasts = _on_safe_names(contrasts, dict(zip(ordered, safe, strict=True)))

    def columns(reduced: bool) -> Columns:
        if reduced and len(safe) == 1:
            return Columns([], lambda: np.zeros((len(codes), 0)))
        form = contrasts.get_factor_format(safe, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(safe, reduced_rank=reduced)
        return Columns(
            [form.format(name="", field=printed.get(field, field)) for field in fields],
            lambda: contrasts.get_coding_matrix(safe, reduced_rank=reduced).to_numpy(float)[codes],
        )

    return Coding(spans_intercept, columns)


def _on_safe_names(contrasts: Any, safe: dict[Any, str]) -> Any:
    """Contrasts in any form that `C` takes, with the base level under its safe name."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
    from formulaic.utils.sentinels import UNSET

    contrasts = TreatmentContrasts if contrasts is None else contrasts
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        return CustomContrasts(contrasts)
    if not isinstance(contrasts, TreatmentContrasts) or contrasts.base is UNSET:
        return contrasts
    if contrasts.base not in safe:
        raise InputError(f"The base {contrasts.base!r} is not among the levels, {listing(safe)}.")
    return dataclasses.replace(contrasts, base=safe[contrasts.base])


def of_numbers(value: Any) -> Coding:
    """One column or several, such as a spline's basis, a frame or a dict."""
    about = getattr(value, "__formulaic_metadata__", None)
    if about is not None and (about.encoder is not None):
        return _of_encoder(value, about)
    spans_intercept = about is not None and about.spans_intercept

    def columns(reduced: bool) -> Columns:
        found = list(_flattened(value))
        if reduced and about is not None:
            redundant = about.format.format(name="", field=about.drop_field)
            found = [(suffix, column) for suffix, column in found if suffix != redundant]
        return Columns(
            [suffix for suffix, _ in found],
            lambda: np.array([np.asarray(column, float) for _, column in found]).T,
        )

    return Coding(spans_intercept, columns)


def _flattened(value: Any) -> Iterator[tuple[str, Any]]:
    about = getattr(value, "__formulaic_metadata__", None)
    plain = getattr(value, "__wrapped__", value)
    if isinstance(plain, dict | pd.DataFrame):
        fields: Any = plain.items()
    elif np.ndim(plain) == 2:
        names = getattr(about, "column_names", None) or range(plain.shape[1])
        fields = zip(names, plain.T, strict=True)
    else:
        yield "", plain
        return
    form = "{name}[{field}]" if about is None else about.format
    for field, column in fields:
        for suffix, inner in _flattened(column):
            yield form.format(name="", field=field) + suffix, inner


def _of_encoder(value: Any, about: Any) -> Coding:
    """A category that brings its own coding, as `hashed(...)` does."""
    from formulaic import ModelSpec

    codes, found = pd.factorize(pd.Series(value.__wrapped__), use_na_sentinel=False)

    def columns(reduced: bool) -> Columns:
        spec = ModelSpec(formula=[], output="numpy")  # type: ignore[arg-type]
        coded = about.encoder(found, reduced, [], {}, spec)
        suffixes = [suffix for suffix, _ in _flattened(coded)]
        return Columns(suffixes, lambda: np.asarray(coded.__wrapped__, float)[codes])

    return Coding(about.spans_intercept, columns)
