"""A small neural network as a learner."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.model import in_float64
from mest.errors import check_between, check_count
from mest.learners.folds import inner_folds
from mest.learners.regression import inverse_logit
from mest.learners.task import Features, Learner, Predictor, Task
from mest.storage import Stored

_STEPS_PER_ROUND = 25
_VALIDATION_ROWS = 4096  # a fixed size, so that every fold shares one compilation


@dataclass(frozen=True)
class Network(Learner, Stored):
    """A multilayer perceptron (equinox, trained by optax's AdamW) on standardised inputs.

    A fifth of the training rows is held out, and the weights that did best on it are kept.

    Attributes:
        width: Units in each hidden layer.
        depth: Hidden layers.
        learning_rate: AdamW's step size.
        weight_decay: AdamW's decay.
        batch_size: Rows in each step.
        max_rounds: The most rounds of 25 steps.
        patience: Stop after this many rounds without a better held-out loss.
    """

    width: int = 32
    depth: int = 2
    learning_rate: float = 5e-3
    weight_decay: float = 0.01
    batch_size: int = 256
    max_rounds: int = 400
    patience: int = 12

    def __post_init__(self) -> None:
        for option in "width", "depth", "batch_size", "max_rounds", "patience":
            check_count(option, getattr(self, option))
        check_between("learning_rate", self.learning_rate, 0, np.inf)
        if self.weight_decay != 0:
            check_between("weight_decay", self.weight_decay, 0, np.inf)

    @in_float64
    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        random, weights = np.random.default_rng(seed), task.weights(rows)
        matrix, target = task.features.matrix[rows, 1:], task.target[rows]
        centre, spread = _moments(matrix, weights)
        # Standardising a rare indicator would blow its few rows up.
        spread = np.where(task.design.is_indicator[1:], 1.0, spread)
        middle, scale = _moments(target, weights)
        middle, scale = (np.log(middle / (1 - middle)), 1.0) if task.binary else (middle, scale)
        x = (matrix - centre) / spread
        y = target if task.binary else (target - middle) / scale
        offset = np.array(middle if task.binary else 0.0)

        held = inner_folds(task.dataset, rows, 5, seed) == 0
        training, order = np.flatnonzero(~held), random.permutation(np.flatnonzero(held))
        checked = np.resize(order, _VALIDATION_ROWS)
        once = np.arange(_VALIDATION_ROWS) < len(order)
        validation = jax.device_put((x[checked], y[checked], weights[checked] * once))

        start, train, loss, _ = _compiled(self, x.shape[1], task.binary)
        parameters, state = start(jax.random.key(seed))
        best, least, waited = parameters, float(loss(parameters, offset, *validation)), 0
        for _ in range(self.max_rounds):
            batch = random.choice(training, (_STEPS_PER_ROUND, self.batch_size))
            parameters, state = train(parameters, state, offset, x[batch], y[batch], weights[batch])
            waited += 1
            if (current := float(loss(parameters, offset, *validation))) < least:
                best, least, waited = parameters, current, 0
            if waited >= self.patience:
                break
        kept = [np.asarray(leaf) for leaf in best]
        return _Trained(self, kept, task.binary, (centre, spread), (middle, scale))


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
    centre = np.average(values, axis=0, weights=weights)
    spread = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(spread > 0, spread, 1.0)


@functools.lru_cache(16)
def _compiled(settings: Network, inputs: int, binary: bool) -> tuple[Any, Any, Any, Any]:
    """Functions of a flat list of weights: start, train for a round, the loss, and the output."""
    import equinox as eqx
    import optax

    def build(key: jax.Array) -> Any:
        return eqx.nn.MLP(inputs, "scalar", settings.width, settings.depth, jax.nn.silu, key=key)

    shapes = eqx.filter_eval_shape(build, jax.random.key(0))
    arrays, static = eqx.partition(shapes, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    structure = jax.tree.structure(arrays)
    optimiser = optax.adamw(settings.learning_rate, weight_decay=settings.weight_decay)

    def start(key: jax.Array) -> Any:
        parameters = jax.tree.leaves(eqx.filter(build(key), eqx.is_array))
        parameters[-2:] = [0 * leaf for leaf in parameters[-2:]]  # begin at the response's mean
        return parameters, optimiser.init(parameters)

    def output(parameters: Any, x: jax.Array) -> jax.Array:
        return jax.vmap(eqx.combine(jax.tree.unflatten(structure, parameters), static))(x)

    def loss(
        parameters: Any, offset: jax.Array, x: jax.Array, y: jax.Array, weights: jax.Array
    ) -> jax.Array:
        each = optax.sigmoid_binary_cross_entropy if binary else optax.l2_loss
        return jnp.mean(weights * each(offset + output(parameters, x), y))

    def train(parameters: Any, state: Any, offset: jax.Array, *batches: Any) -> Any:
        def step(carried: Any, batch: Any) -> Any:
            now, state = carried
            updates, state = optimiser.update(jax.grad(loss)(now, offset, *batch), state, now)
            return (optax.apply_updates(now, updates), state), None

        return jax.lax.scan(step, (parameters, state), batches)[0]

    return jax.jit(start), jax.jit(train), jax.jit(loss), jax.jit(output)


@dataclass(frozen=True, eq=False)
class _Trained(Stored):
    settings: Network
    parameters: list[np.ndarray]
    binary: bool
    inputs: tuple[Any, Any]
    outputs: tuple[Any, Any]

    @in_float64
    def __call__(self, features: Features) -> np.ndarray:
        x = (features.matrix[:, 1:] - self.inputs[0]) / self.inputs[1]
        output = _compiled(self.settings, x.shape[1], self.binary)[3]
        blocks = np.resize(x, (-(-len(x) // 1024), 1024, x.shape[1]))
        raw = np.concatenate([output(self.parameters, block) for block in blocks])[: len(x)]
        value = self.outputs[0] + self.outputs[1] * raw
        return inverse_logit(value) if self.binary else value
