"""Between a pytree of parameters and a flat, labelled vector."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.data.columns import as_index
from mest.errors import InputError, listing
from mest.storage import Stored


@dataclass(frozen=True)
class Slot(Stored):
    """Where one leaf lies in the flat vector."""

    start: int
    shape: tuple[int, ...]

    @property
    def span(self) -> slice:
        """The leaf's part of the vector."""
        return slice(self.start, self.start + math.prod(self.shape))


@dataclass(frozen=True, eq=False)
class Layout(Stored):
    """A pytree with a `Slot` for each numeric leaf, and a label for each element."""

    template: Any
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def unflatten(self, flat: jax.Array | np.ndarray) -> Any:
        """The pytree of a flat vector. On NumPy, a scalar leaf is a float."""

        def leaf(slot: Any) -> Any:
            if not isinstance(slot, Slot):
                return slot
            value = flat[slot.span].reshape(slot.shape)
            return float(value) if isinstance(value, np.ndarray) and not slot.shape else value

        return jax.tree.map(leaf, self.template)

    @classmethod
    def vector(cls, labels: Any) -> Layout:
        """A plain vector with these labels."""
        return cls(
            Slot(0, (len(labels),)), labels if isinstance(labels, pd.Index) else as_index(labels)
        )

    @classmethod
    def scalar(cls, label: Any) -> Layout:
        """One number."""
        is_tuple = isinstance(label, tuple)
        index = pd.Index([label], tupleize_cols=False) if is_tuple else as_index([label])
        return cls(Slot(0, ()), index)


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(x, Real) for x in node)


def describe(tree: Any, root: str = "theta") -> tuple[Layout, list[Any]]:
    """A pytree's layout and numeric leaves. A pandas leaf lends its labels to its elements."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_number_list)
    slots, leaves = [], []
    labels: list[str] = []
    for path, leaf in pairs:
        if isinstance(leaf, bool) or not (isinstance(leaf, Real | list) or hasattr(leaf, "shape")):
            slots.append(leaf)  # such as an equinox module's activation function
            continue
        name = ".".join(jax.tree_util.keystr((key,), simple=True) for key in path)
        if path and isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{root}.{name}"
        slots.append(Slot(len(labels), np.shape(leaf)))
        labels += _labels(name, leaf, root)
        plain = leaf.to_numpy() if isinstance(leaf, pd.Series) else leaf  # far quicker than asarray
        leaves.append(plain if isinstance(plain, jax.Array) else np.asarray(plain))
    return Layout(jax.tree.unflatten(structure, slots), pd.Index(labels, dtype=object)), leaves


def _labels(name: str, leaf: Any, root: str) -> list[str]:
    if isinstance(leaf, pd.Series):
        return [f"{name}[{label}]" if name else str(label) for label in leaf.index.tolist()]
    if isinstance(leaf, pd.DataFrame):
        return [f"{name or root}[{i}, {j}]" for i in leaf.index for j in leaf.columns]
    if not np.shape(leaf):
        return [name or root]
    return [f"{name or root}[{', '.join(map(str, at))}]" for at in np.ndindex(np.shape(leaf))]


def flatten(tree: Any, what: str = "init") -> tuple[Layout, np.ndarray]:
    """A pytree of finite numbers as a float64 vector."""
    layout, leaves = describe(tree)
    if not len(layout):
        raise InputError(f"{what} holds no numbers. Give a number, an array, or a dict of them.")
    flat = np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])
    if not np.isfinite(flat).all():
        raise InputError(f"{what} is NaN or infinite at {layout.labels[~np.isfinite(flat)][0]!r}.")
    return layout, flat


def align(given: Any, labels: pd.Index, what: str) -> np.ndarray:
    """One number for each label. Whatever has names is matched by name, never by position."""
    named = isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    )
    if named and all(label in given for label in labels):
        return flatten([given[label] for label in labels], what)[1]
    layout, values = flatten(given, what)
    if named and set(labels) == set(layout.labels):
        return values[layout.labels.get_indexer(labels)]
    if named and len(values) > 1:
        # JAX sorts a dict's keys, but a stack keeps its own order.
        blocks = dict.fromkeys(re.split(r"[.\[]", str(label))[0] for label in labels)
        if set(blocks) != set(given.keys()):
            raise InputError(
                f"The names in {what} are not those of the estimates, {listing(labels)}."
            )
        values = flatten([(given[name],) for name in blocks], what)[1]
    if len(values) not in (1, len(labels)):
        raise InputError(
            f"{what} has {len(values)} numbers, but the estimates are {listing(labels)}."
        )
    return np.broadcast_to(values, len(labels))


def in_order_of(given: Any, *axes: pd.Index, what: str) -> Any:
    """A Series or a frame with its labels in the order of `axes`; anything else as it is."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    for number, (own, wanted) in enumerate(zip(given.axes, axes, strict=False)):
        if len(own) == len(wanted) and not own.equals(wanted):
            given = given.take(_places(own, wanted, what), axis=number)
    return given


def _places(own: pd.Index, wanted: pd.Index, what: str) -> np.ndarray:
    """Where each wanted label stands. Labels that are all another package's go by position."""
    if isinstance(own, pd.RangeIndex) and set(own) != set(wanted):
        return np.arange(len(own))
    place_of = {label: place for place, label in enumerate(own)}
    # A block's coefficient is labelled "block[age]", and "age" is as good if it is the only one.
    places = np.array(
        [place_of.get(k, place_of.get(str(k).removesuffix("]").split("[")[-1], -1)) for k in wanted]
    )
    matched = places >= 0
    if (places == np.arange(len(own)))[matched].all():
        return np.arange(len(own))
    left_over = np.setdiff1d(np.arange(len(own)), places)
    if len(left_over) != (~matched).sum() or len(left_over) > 1:  # one may be "const" for Intercept
        raise InputError(
            f"The labels of {what} are in another order than {listing(wanted)}, and cannot all be "
            "matched to those. Rename them, or pass .to_numpy() to match by position."
        )
    places[~matched] = left_over
    return places


def join(leaves: list[Any]) -> jax.Array:
    """Traced leaves as one float64 vector."""
    return jnp.concatenate([jnp.asarray(leaf, jnp.float64).ravel() for leaf in leaves])
