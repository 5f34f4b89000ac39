"""A stack with level effects as smaller problems, each with all the rest held fixed."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row, Value
from mest.engine.absorb.model import FINITE, OWN, LevelModel, on_device
from mest.engine.model import Model, trace_model
from mest.engine.stages import Stage, components


def parts_of(levels: LevelModel) -> list[tuple[Stage, np.ndarray]]:
    """Its stages, in each of which the equations that go with no effect stand apart."""
    p, found = levels.n_shared, []
    for stage, slots in levels.stages:
        equations, parameters = (np.append(own, p + slots) for own in stage)
        linked = levels.pattern[np.ix_(equations, parameters)]
        is_apart = np.zeros(len(equations), bool)
        for members in components(linked | np.eye(len(linked), dtype=bool)):
            is_apart[members] = (parameters[members] < p).all()
        is_apart = is_apart[: len(stage.parameters)]
        if len(slots):
            found.append((_in_order(stage.take(np.flatnonzero(~is_apart))), slots))
        if is_apart.any():
            found.append((_in_order(stage.take(np.flatnonzero(is_apart))), slots[:0]))
    return found


def _in_order(stage: Stage) -> Stage:
    return Stage(np.sort(stage.equations), np.sort(stage.parameters))


def narrowed(
    levels: LevelModel, theta: np.ndarray, alpha: np.ndarray, stage: Stage, slots: np.ndarray
) -> LevelModel | Model:
    """One part's equations as a function of its own parameters, and of its own effects if any."""
    model, traced, held = levels.model, levels.program.traced, on_device(alpha)
    is_wanted = np.isin(np.arange(sum(traced.sizes)), [*stage.equations, *len(theta) + slots])
    by_piece = np.split(is_wanted, np.cumsum(traced.sizes)[:-1])
    wanted = [i for i, own in enumerate(by_piece) if own.any()]
    theta, graph = theta.copy(), traced.graph
    # Each slice of theta is made apart, so that what is held is seen not to depend on the part.
    slices = {
        op.outvars[0]: slice(op.params["start_indices"][0], op.params["limit_indices"][0])
        for op in graph.operations
        if op.primitive.name == "slice" and op.invars[0] is graph.inputs[0]
        if op.params["strides"] in (None, (1,))
    }
    function = graph.function(
        [*graph.consts, *graph.inputs, *slices], [graph.outputs[i] for i in wanted]
    )

    def psi(part: jax.Array, row: Row) -> jax.Array:
        own = held[levels.places(row)]
        if len(slots):
            own = _put(own, slots, row[OWN], slice(0, len(own)))
        whole = {**row, OWN: own, FINITE: jnp.ones(len(levels.slots))}
        read = [whole[name] for name in model.columns]
        every, *sliced = (
            _put(theta, stage.parameters, part, span)
            for span in [slice(0, len(theta)), *slices.values()]
        )
        pieces = function(*model.consts, every, *read, *sliced)
        each = zip(pieces, wanted, strict=True)
        return jnp.concatenate(
            [v[run] for v, i in each for run in _runs(np.flatnonzero(by_piece[i]))]
        )

    if not len(slots):
        return trace_model(psi, len(stage.parameters), levels.columns)
    columns = levels.columns | {OWN: jax.ShapeDtypeStruct((len(slots),), np.float64)}
    own_model = trace_model(psi, len(stage.parameters), columns)
    return LevelModel(own_model, tuple(levels.slots[slot] for slot in slots))


def _runs(places: np.ndarray) -> list[slice]:
    """Sorted places as slices, which the tracer can follow as it could not an index."""
    parts = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts if len(part)]


def _put(whole: Value, places: np.ndarray, values: jax.Array, span: slice) -> jax.Array:
    """A span of a vector that has other values at some sorted places."""
    used, last = np.searchsorted(places, [span.start, span.stop]).tolist()
    parts, end = [], span.start
    for run in _runs(places[used:last]):
        size = run.stop - run.start
        parts += [whole[end : run.start], values[used : used + size]]
        end, used = run.stop, used + size
    parts.append(whole[end : span.stop])
    return jnp.concatenate([part for part in parts if len(part)] or parts)
