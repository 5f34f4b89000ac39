"""The formulas and categories that a psi's blocks read, as more columns of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from mest.aliases import Name
from mest.binding.schema import Encoded, Schema, Term, UnknownTermError
from mest.data.columns import check_binary, has_long_integers, numbers
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.first_pass import distinct
from mest.data.formula.factor import Scope
from mest.data.grouping import Crossed
from mest.data.loading import Encoder, load
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table
from mest.data.terms import Terms, warn_of_codes
from mest.engine.memory import aligned_copy
from mest.errors import MestWarning, listing, warn
from mest.fitting.gaps import GapFiller
from mest.process import filtering

T = TypeVar("T")


class Reader:
    """Reads a table's columns for a psi, with whatever terms its blocks turn out to ask for."""

    def __init__(self, table: Table, sampling: Sampling) -> None:
        self._table, self._sampling = table, sampling
        self._encoded: dict[Term, Encoded] = {}
        self._encoders: dict[Term, Callable[[Term, Batch], np.ndarray]] = {}

    def sources(self, keys: Iterable[Any]) -> set[Name]:
        """The table's columns behind some columns and terms."""
        return {n for k in keys for n in (self._encoded[k].sources if isinstance(k, Term) else [k])}

    def encode(self, keys: Iterable[Any], batch: Batch) -> dict[Any, np.ndarray]:
        """Some columns and terms in complete rows, as the terms were last learnt."""

        def values(key: Any) -> np.ndarray:
            if isinstance(key, Term):
                return self._encoders[key._replace(settings=())](key, batch)
            return numbers(key, batch[key])

        return {key: aligned_copy(values(key)) for key in keys}

    def absorb(self, factors: Sequence[Crossed]) -> None:
        """Read these factors too, from now on."""
        self._sampling = self._sampling.absorbing(self._table, factors)

    @property
    def terms(self) -> dict[Term, Encoded]:
        """What each term was found to be when the table was last read."""
        return dict(self._encoded)

    def tracing(self, schema: Schema, trace: Callable[[Schema], T]) -> T:
        """Trace a psi, learning the width of each term as it is asked for."""
        while True:
            try:
                return trace(schema.with_terms(self.terms))
            except UnknownTermError as unknown:
                term = unknown.term
            plain = term._replace(settings=())
            if plain not in self._encoded:
                with filtering("ignore", MestWarning):  # they come again with the rows used
                    self.load([plain], "drop")
            self._encoded[term] = self._encoded[plain]

    def load(
        self,
        keys: Sequence[Name],
        missing: str,
        check: Callable[[dict[Any, np.ndarray]], None] | None = None,
        with_coefficients: Sequence[Any] = (),
        fill: GapFiller | None = None,
    ) -> Dataset:
        """The columns and terms under these keys, in the rows where all are complete."""
        table = self._table
        terms = [key for key in keys if isinstance(key, Term)]
        names = [key for key in keys if not isinstance(key, Term)]
        parsed = {term.text: Terms.parse(term.text, table) for term in terms}
        designs: dict[str, Design] = {}

        def is_yes_or_no(term: Term) -> bool:
            return not term.is_covariate and parsed[term.text].formula is None

        def learn(examples: Batch, scope: Scope) -> Encoder:
            if examples.has(names):
                plain = [name for one in parsed.values() for name in one.plain_columns]
                measured = [name for name in names if _is_partly_labelled(table, examples, name)]
                warn_of_codes(table, examples, [*with_coefficients, *plain, *measured])
                _warn_of_rounding(examples, names)
            for term in terms:
                self._encoders[term._replace(settings=())] = values_of
                if is_yes_or_no(term):
                    check_binary("column", term.text, distinct(examples[term.text]), remedy="")
                    self._encoded[term] = Encoded([term.text], [term.text], False)
                    continue
                if term.text not in designs:
                    designs[term.text] = parsed[term.text].learn(examples, scope)
                design = designs[term.text]
                self._encoded[term] = Encoded(design.names[1:], design.sources, design.has_labels)
            return encode

        def values_of(term: Term, batch: Batch) -> np.ndarray:
            batch = batch.with_values(dict(term.settings), self._encoded[term].sources)
            if is_yes_or_no(term):
                return numbers(term.text, batch[term.text])[:, None]
            design = designs[term.text]
            return (design.matrix(batch) + design.centre)[:, 1:]

        def encode(batch: Batch) -> dict[Any, np.ndarray]:
            columns = self.encode([*names, *terms], batch)
            if check is not None:
                check(columns)
            return columns

        sources = [name for one in parsed.values() for name in one.columns]
        formulas = [one.formula for one in parsed.values() if one.formula]
        kept = [name for name in names if name not in sources] if missing == "keep" else []
        return load(
            table,
            names + sources,
            self._sampling,
            learn,
            missing,
            formulas,
            bool(terms),
            kept=kept,
            fill=fill,
        )


def _is_partly_labelled(table: Table, examples: Batch, name: Name) -> bool:
    """Such a column is a quantity with some codes among its values, however a psi uses it."""
    labels = table.value_labels.get(name)
    return bool(labels) and not np.isin(examples[name], list(labels or ())).all()


def _warn_of_rounding(examples: Batch, names: list[Name]) -> None:
    if long := [name for name in names if has_long_integers(examples.stored(name))]:
        warn(
            f"Column {listing(long)} has integers too long for float64, so psi gets them rounded. "
            "If they are identifiers, number them from 0 with pandas.factorize."
        )
