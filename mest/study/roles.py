"""The parts that columns play in a study, and what each must be like to play it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from mest.aliases import Name
from mest.data.columns import Column, absent, check_binary, is_numeric, numbers, reads_as_binary
from mest.data.design import is_zero_or_one, level_codes
from mest.data.first_pass import distinct
from mest.data.sampling import Sampling
from mest.data.table import Batch
from mest.errors import InputError, listing


class Role(NamedTuple):
    """A column's name, or a list of names, with the word by which messages call its part."""

    title: str
    given: Any
    kind: Literal["number", "binary", "folds", "extra"] = "number"

    @property
    def is_vector(self) -> bool:
        """Whether a row holds a vector for it, which is when it was given as a list."""
        return isinstance(self.given, list)

    @property
    def names(self) -> list[Any]:
        """The columns."""
        return self.given if self.is_vector else [self.given]

    def check_form(self) -> None:
        """Refuse a list where there must be one name."""
        may_be_several = self.kind == "extra" or (self.kind == "number" and self.title in _SEVERAL)
        if self.given is None or not self.names or (self.is_vector and not may_be_several):
            several = "or a list of names" if may_be_several else "and only one"
            raise InputError(f"The {self.title} must be a column's name, {several}.")

    def fold_labels(self, examples: Batch) -> list[Any]:
        """The values of a column of folds."""
        found = distinct(examples[self.given])
        if found is None:
            raise InputError(f"The {self.title} column {self.given!r} has too many values.")
        return found

    def check_values(self, examples: Batch) -> bool:
        """Refuse columns that cannot play this part, and say whether all are 0/1 where known."""
        are_binary = []
        for name in self.names:
            column = examples[name]
            if (is_missing := absent(column)) is not None:
                if is_missing.all():
                    raise InputError(f"The {self.title} {name!r} is missing in every row used.")
                column = column[~is_missing]
            are_binary.append(self._check_column(name, column))
        return all(are_binary)

    def _check_column(self, name: Name, column: Column) -> bool:
        if column.ndim != 1:
            raise InputError(f"The {self.title} {name!r} must be one column.")
        if not (is_numeric(column) and is_zero_or_one(column)):
            if self.kind == "binary" or (not is_numeric(column) and column.nunique() == 2):
                check_binary(self.title, name, distinct(column))
            if not is_numeric(column) and not reads_as_binary(distinct(column)):
                raise self._labels_error(name, column)
        values = numbers(name, column)
        if self.kind != "extra" and values.min() == values.max():
            consequence = "one arm is empty" if self.kind == "binary" else "it cannot be analysed"
            raise InputError(
                f"The {self.title} {name!r} is {values[0]:g} in every row used, so {consequence}. "
                "Check the column, and which rows the weights and missing values leave."
            )
        return is_zero_or_one(values)

    def _labels_error(self, name: Name, column: Column) -> InputError:
        remedy = "To use it as a number, convert it with pandas.to_numeric or pandas.to_datetime."
        if self.title in _SEVERAL:
            remedy += " For an indicator of each level, list the columns of pandas.get_dummies"
            remedy += "(drop_first=True)."
        return InputError(
            f"The {self.title} {name!r} is text or a category with several levels, such as "
            f"{listing(column.unique()[:3].tolist())}. {remedy}"
        )

    def encode(self, batch: Batch, fold_labels: Sequence[Any]) -> np.ndarray:
        """Its numbers in some rows."""
        if self.kind == "folds":
            return level_codes(self.given, batch[self.given], list(fold_labels))
        parts = [numbers(name, batch[name]) for name in self.names]
        return np.column_stack(parts) if self.is_vector else parts[0]


_SEVERAL = ("treatment", "instrument")


def check_one_role_each(
    roles: Mapping[str, Role], covariates: Sequence[Any], sampling: Sampling
) -> None:
    """Refuse a column that is given two parts which it cannot both play."""
    main = [role for role in roles.values() if role.kind in ("number", "binary")]
    parts = [(name, role.title) for role in main for name in role.names]
    parts += [(sampling.weights, "weights"), (sampling.counts, "freq_weights")]
    # Covariates may serve several models, and may be weights, as a town's population is. A cluster
    # may be a covariate or a continuous instrument.
    weights = sampling.weights, sampling.counts
    parts += [(name, "covariates") for name in dict.fromkeys(covariates) if name not in weights]
    barred = [role.given for role in main if role.kind == "binary" or role.title == "outcome"]
    parts += [(name, "cluster") for name in sampling.clusters if name in barred]
    parts += [
        (name, "absorb") for role in main for name in role.names if (name,) in sampling.absorbed
    ]
    taken: dict[Any, str] = {}
    for name, title in parts:
        if name is not None and name in taken:
            raise InputError(
                f"Column {name!r} is given both as {taken[name]} and as {title}. A column can "
                "have only one role."
            )
        taken[name] = title


def listed(given: Any) -> Any:
    """A tuple of names as a list; a list or one name as it is."""
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else given
