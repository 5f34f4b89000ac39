"""The same psi without the zeros that its spelling makes each row write out.

A level's equation is a long vector with one entry that is not zero, a one-hot vector: it becomes
that entry and its place. A one-hot column times a vector, as when a person has hazards in one cell
alone, becomes that vector and its place. `jax.grad` pads each part of a gradient to the full length
and adds them up: the parts become pieces. Whatever is not recognised stays as it is.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mest.engine.tracing.graph import Atom, Graph, is_literal, shapes_of, trace, variables
from mest.engine.tracing.sparsity import ELEMENTWISE

_LONG = 16  # entries, from which a vector is worth taking apart
_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "copy")

Read = Callable[[Atom], jax.Array]
Locate = Callable[[Read], jax.Array]


class OneHot(NamedTuple):
    """Where in its vector a short piece belongs, counting in stretches of its own size."""

    place: Atom
    length: int


def compacted(graph: Graph) -> tuple[Graph, dict[Atom, OneHot]] | None:
    """The graph with compact outputs, and which of those are one-hot; or None if it has none."""
    reader = _Reader(graph)
    parts = [part for atom in graph.outputs for part in reader.parts(atom)]
    locators = [reader.stretch(terms[0]) if len(terms) == 1 else None for _, terms in parts]
    if len(parts) == len(graph.outputs) and not any(locators):
        return None
    inputs = [*graph.consts, *graph.inputs]
    atoms = [*inputs, *(var for op in graph.operations for var in op.outvars)]

    def rewritten(*args: Any) -> list[jax.Array]:
        values = dict(zip(atoms, graph.function(inputs, atoms)(*args), strict=True))

        def read(atom: Atom) -> jax.Array:
            return jnp.asarray(atom.val, atom.aval.dtype) if is_literal(atom) else values[atom]

        pieces, places = [], []
        for (length, terms), locate in zip(parts, locators, strict=True):
            if locate is None:
                first, *others = list(map(read, terms)) or [jnp.zeros(length)]
                pieces.append(sum(others, first))
            else:
                table = reader.table(terms[0])
                count = length if table is None else table.aval.shape[0]
                places.append(jnp.clip(locate(read), 0, count - 1).astype("int32"))
                if table is None:
                    pieces.append(reader.entry(terms[0], places[-1], read)[None])
                else:
                    row = reader.row(table, places[-1], read)
                    pieces.append(jnp.broadcast_to(row, table.aval.shape[1:]))
        return pieces + places

    with jax.enable_x64(True):
        new, consts = trace(rewritten, *shapes_of(inputs))
    if consts:
        return None
    pieces, places = new.outputs[: len(parts)], iter(new.outputs[len(parts) :])
    one_hots = {
        piece: OneHot(next(places), length)
        for piece, (length, _), locate in zip(pieces, parts, locators, strict=True)
        if locate is not None
    }
    count = len(graph.consts)
    split = {"consts": new.inputs[:count], "inputs": new.inputs[count:], "outputs": pieces}
    return dataclasses.replace(new, **split), one_hots


def _is_vector(atom: Atom) -> bool:
    """Whether all of a value's entries lie along one axis."""
    return bool(max(atom.aval.shape, default=1) == atom.aval.size)


class _Reader:
    """Questions about how a graph's vectors were made."""

    def __init__(self, graph: Graph) -> None:
        self._producers = graph.producers()

    def _made(self, atom: Atom) -> tuple[str, Any]:
        op = None if is_literal(atom) else self._producers.get(atom)
        return ("", None) if op is None else (op.primitive.name, op)

    def _is_zero(self, atom: Atom) -> bool:
        name, op = self._made(atom)
        if name in ("broadcast_in_dim", "convert_element_type"):
            return self._is_zero(op.invars[0])
        return bool(is_literal(atom) and not atom.aval.ndim and atom.val == 0)

    def parts(self, atom: Atom) -> list[tuple[int, list[Atom]]]:
        """A vector as consecutive stretches: each one's length, and the terms that add up to it."""
        size, spans = atom.aval.size, dict[tuple[int, int], list[Atom]]()
        for start, term in self._padded(atom, 0) if size >= _LONG else [(0, atom)]:
            spans.setdefault((start, start + term.aval.size), []).append(term)
        found, end = list[tuple[int, list[Atom]]](), 0
        for start, stop in [*sorted(spans), (size, size)]:
            if start < end:
                return [(size, [atom])]
            found += [(start - end, []), (stop - start, spans.get((start, stop), []))]
            end = stop
        return [part for part in found if part[0]]

    def _padded(self, atom: Atom, start: int) -> list[tuple[int, Atom]]:
        name, op = self._made(atom)
        if name == "add_any":
            return [term for part in op.invars for term in self._padded(part, start)]
        if name == "pad" and self._is_zero(op.invars[1]):
            ((before, after, between),) = op.params["padding_config"]
            if min(before, after) >= 0 and not between:
                return self._padded(op.invars[0], start + before)
        return [(start, atom)]

    def stretch(self, atom: Atom) -> Locate | None:
        """How to find the only entry or row of a long piece that may not be zero, if any."""
        if atom.aval.size < _LONG:
            return None
        if (table := self.table(atom)) is None:
            return self.locator(atom)
        return self._row_locator(table) if self._is_outer(table) else None

    def table(self, atom: Atom) -> Atom | None:
        """The matrix that a vector is, row after row."""
        name, op = self._made(atom)
        if name != "reshape" or op.params["dimensions"] is not None:
            return None
        table = op.invars[0]
        return table if table.aval.ndim == 2 and not _is_vector(table) else None

    def _is_outer(self, atom: Atom) -> bool:
        """Whether a table is made entry by entry from columns, rows and numbers."""
        name, op = self._made(atom)
        if _is_vector(atom):
            return True
        if name == "broadcast_in_dim":
            return _is_vector(op.invars[0])
        return name in ELEMENTWISE and all(map(self._is_outer, op.invars))

    def _is_column(self, atom: Atom) -> bool:
        """Whether an operand of such a table differs between its rows alone."""
        name, op = self._made(atom)
        if atom.aval.ndim != 2 or atom.aval.shape[0] == 1:
            return False
        if atom.aval.shape[1] == 1:
            return True
        if name != "broadcast_in_dim":
            return False
        sizes = dict(zip(op.params["broadcast_dimensions"], op.invars[0].aval.shape, strict=True))
        return bool(sizes.get(0, 1) > 1)

    def _row_locator(self, atom: Atom) -> Locate | None:
        name, op = self._made(atom)
        if self._is_column(atom):
            return self.locator(atom if _is_vector(atom) else op.invars[0])
        if _is_vector(atom):
            return None
        if name in ("convert_element_type", "neg", "div"):
            return self._row_locator(op.invars[0])
        if name in ("mul", "and"):
            return self._row_locator(op.invars[0]) or self._row_locator(op.invars[1])
        if name == "select_n" and len(op.invars) == 3 and self._is_zero(op.invars[1]):
            return self._row_locator(op.invars[0])
        return None

    def row(self, atom: Atom, place: jax.Array, read: Read) -> jax.Array:
        """One row of such a table, or its one value if all its entries are equal."""
        name, op = self._made(atom)
        source = op.invars[0] if name == "broadcast_in_dim" and not _is_vector(atom) else atom
        if self._is_column(atom):
            return self.entry(source, place, read)[None]
        if _is_vector(source):
            return read(source).ravel()
        rows = jnp.broadcast_arrays(*(self.row(operand, place, read) for operand in op.invars))
        return jnp.asarray(op.primitive.bind(*rows, **op.params))

    def locator(self, atom: Atom) -> Locate | None:
        """How to find the only place at which a vector may not be zero, if there is one."""
        name, op = self._made(atom)
        if op is None or atom.aval.size == 1 or not _is_vector(atom):
            return None
        operands = op.invars
        if name in (*_RESHAPES, "convert_element_type", "neg", "div"):
            return self.locator(operands[0])
        if name in ("mul", "and"):
            return self.locator(operands[0]) or self.locator(operands[1])
        if name == "select_n" and len(operands) == 3 and self._is_zero(operands[1]):
            return self.locator(operands[0])
        if name == "eq":
            return self._match(*operands) or self._match(*operands[::-1])
        if (index := self._sole_index(op)) is not None:
            return lambda read: read(index).reshape(())
        return None

    def _match(self, counting: Atom, level: Atom) -> Locate | None:
        """The place at which consecutive whole numbers equal one number."""
        while level.aval.size > 1 and self._made(level)[0] in _RESHAPES:
            level = self._made(level)[1].invars[0]
        axis = self._counts_along(counting)
        if level.aval.size > 1 or axis is None or counting.aval.shape[axis] < counting.aval.size:
            return None

        def locate(read: Read) -> jax.Array:
            first = self.entry(counting, jnp.zeros((), "int32"), read)
            return jnp.nan_to_num(read(level).reshape(()) - first)

        return locate

    def _counts_along(self, atom: Atom) -> int | None:
        """The axis along which a value goes up in ones, if it does."""
        name, op = self._made(atom)
        if name == "iota":
            is_exact = atom.aval.dtype.itemsize >= 4
            return int(op.params["dimension"]) if is_exact else None
        if name == "convert_element_type" and atom.aval.dtype.itemsize >= 4:
            return self._counts_along(op.invars[0])
        if name == "add" and len(others := variables(op.invars)) == 1:
            (offset,) = (a.val for a in op.invars if is_literal(a))
            return self._counts_along(others[0]) if offset % 1 == 0 else None
        return None

    def _sole_index(self, op: Any) -> Atom | None:
        """The index, where one entry is written into zeros or a row is read from the identity."""
        name, (array, *others) = op.primitive.name, op.invars or [None]
        if name in ("scatter", "scatter-add", "dynamic_update_slice") and array.aval.ndim == 1:
            index, update = others[::-1] if name == "dynamic_update_slice" else others
            is_one = index.aval.size == update.aval.size == 1
            return index if is_one and self._is_zero(array) else None
        is_row = name == "dynamic_slice" and op.outvars[0].aval.shape == (1, *array.aval.shape[1:])
        return others[0] if is_row and self._is_identity(array) else None

    def _is_identity(self, atom: Atom) -> bool:
        name, op = self._made(atom)
        if name == "convert_element_type":
            return self._is_identity(op.invars[0])
        if name != "eq" or atom.aval.shape != atom.aval.shape[:1] * 2:
            return False
        makers = [self._made(operand) for operand in op.invars]
        from_zero = all(
            n == "iota" or (n == "add" and self._is_zero(m.invars[1])) for n, m in makers
        )
        return from_zero and set(map(self._counts_along, op.invars)) == {0, 1}

    def entry(self, atom: Atom, place: jax.Array, read: Read) -> jax.Array:
        """One entry of a vector, worked out without the others where that can be done."""
        name, op = self._made(atom)
        if atom.aval.size == 1:
            return read(atom).reshape(())
        # Only vectors are followed. A table's operands may be broadcast, so their places differ.
        if name in _RESHAPES and _is_vector(op.invars[0]):
            return self.entry(op.invars[0], place, read)
        if name == "iota" and atom.aval.shape[op.params["dimension"]] > 1:
            return place.astype(atom.aval.dtype)
        if name in ELEMENTWISE:
            entries = [self.entry(operand, place, read) for operand in op.invars]
            return jnp.asarray(op.primitive.bind(*entries, **op.params))
        if op is not None and (index := self._sole_index(op)) is not None:
            at = read(index).reshape(())
            if name.startswith("dynamic") or op.params["mode"] == jax.lax.GatherScatterMode.CLIP:
                at = jnp.clip(at, 0, atom.aval.size - 1)
            if name == "dynamic_slice":
                return (at == place).astype(atom.aval.dtype)
            update = read(op.invars[1 if name == "dynamic_update_slice" else 2]).reshape(())
            return jnp.where(at == place, update, jnp.zeros_like(update))
        return read(atom).ravel()[place]
