"""Random estimating functions from a grammar of jax.numpy, held against plain vmap and jacfwd.

`python -m tests.engine.random_psi FIRST LAST` tries those seeds, and prints each that fails.
"""

import functools
import gc
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine import proof
from mest.engine.compiling import Effort, compiler_options
from mest.engine.jacobian import wide_scores
from mest.engine.model import in_float64, trace_model
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import mean_value, row_values
from mest.engine.solve.acceptance import final_pass
from mest.engine.variance.meat import Variance

# Either side of: joining narrow pieces (4), a cut (8), a one-hot (16), a count (32), wide (100)
# and a strip of a symmetric product (128). Most can be laid out as a table.
SIZES = [2, 3, 4, 7, 8, 9, 15, 16, 18, 20, 31, 32, 36, 100, 102, 128, 130]
ODDS = np.array([2.0 if size < 100 else 0.7 for size in SIZES])
DISTINCT = 24  # rows, which longer data repeats, so that the plain Jacobian stays cheap
UNARY = [jnp.sin, jnp.tanh, jax.nn.sigmoid, jax.nn.softplus, jnp.negative, lambda v: v / (2 + v**2)]


class Grammar:
    """Each method draws an expression, as a function of theta and a row."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.sizes = self.random.choice(SIZES, 2, p=ODDS / ODDS.sum()).tolist()
        self.p = sum(self.sizes) + 2
        self.data = {"y": self.random.normal(size=DISTINCT)}

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def column(self, name, make):
        if name not in self.data:
            self.data[name] = make()
        return lambda t, r: r[name]

    def features(self, size):
        name = f"{self.pick('x', 'x', 'w')}{size}"
        return self.column(name, lambda: self.random.normal(size=(DISTINCT, size)) / size**0.5)

    def level(self, size):
        """Usually in range, but sometimes negative or past the end."""
        name, spill = f"{self.pick('g', 'h')}{size}", self.pick(0, 0, 2)
        return self.column(name, lambda: self.random.integers(-spill, size + spill, DISTINCT))

    def shape(self, size):
        rows = self.pick(*(k for k in range(1, size + 1) if size % k == 0))
        return rows, size // rows

    def parameters(self, size):
        start = self.pick(0, self.p - size, int(self.random.integers(self.p - size + 1)))
        order, (a, b) = self.random.permutation(self.p)[:size], self.shape(size)
        return self.pick(
            lambda t, r: t[start : start + size],
            lambda t, r: t[start : start + size],
            lambda t, r: t[start : start + size][::-1],
            lambda t, r: t[order],
            lambda t, r: jnp.cumsum(t[start : start + size]) / size,
            lambda t, r: jnp.outer(t[:a], t[-b:]).ravel(),
            lambda t, r: t[start : start + size].reshape(a, b).T.ravel(),
        )

    def table(self, size):
        a, b = self.shape(size)
        u, v, flat = (self.random.uniform(1, 2, n) for n in (a, b, size))
        return self.pick(
            lambda t, r: flat,
            lambda t, r: jnp.outer(u, v).ravel(),
            lambda t, r: (u[:, None] + jnp.sin(r["y"] * v)).reshape(-1),
            lambda t, r: jnp.broadcast_to(v, (a, b)).ravel(),
            lambda t, r: jnp.repeat(u, b),
            lambda t, r: jnp.tile(v, a),
            lambda t, r: jax.lax.reshape(flat.reshape(a, b), (size,), (1, 0)),
            lambda t, r: jnp.indices((a, b))[0].ravel() / a,
            lambda t, r: jax.lax.broadcasted_iota(float, (a, b), 1).ravel() / b,
            lambda t, r: np.arange(1.0, size + 1) * jnp.cos(r["y"]) / size,
        )

    def one_hot(self, size):
        a, b = self.shape(size)
        g, i, j = self.level(size), self.level(a), self.level(b)
        hot = jax.nn.one_hot
        return self.pick(
            lambda t, r: hot(g(t, r), size),
            lambda t, r: hot(g(t, r), size),
            lambda t, r: np.arange(size) == g(t, r),
            lambda t, r: g(t, r) + 1.0 == np.arange(1.0, size + 1),
            lambda t, r: jnp.eye(size)[g(t, r)],
            lambda t, r: jnp.eye(size, k=1)[g(t, r)],
            lambda t, r: jnp.zeros(size).at[g(t, r)].set(1.0),
            lambda t, r: jnp.zeros(size).at[g(t, r)].add(r["y"], mode="clip"),
            lambda t, r: jax.lax.dynamic_update_slice(jnp.zeros(size), r["y"][None], [g(t, r)]),
            lambda t, r: jnp.zeros((a, b)).at[i(t, r), j(t, r)].set(1.0).ravel(),
            lambda t, r: jnp.outer(hot(i(t, r), a), hot(j(t, r), b)).ravel(),
            lambda t, r: (jax.lax.broadcasted_iota(int, (a, b), 0) == i(t, r)).ravel(),
            lambda t, r: (jax.lax.broadcasted_iota(int, (1, size), 0) == g(t, r) % 2).ravel(),
            lambda t, r: hot(g(t, r)[None], size).T.reshape(-1),
            lambda t, r: jnp.arange(size) <= g(t, r),
        )

    def scalar(self, depth):
        size = self.pick(*self.sizes)
        (a, b), k = self.shape(size), int(self.random.integers(self.p))
        x, beta, g = self.features(size), self.parameters(size), self.level(size)
        if not depth:
            i, j, hot, short = self.level(a), self.level(b), self.one_hot(size), self.features(a)
            terms = range(min(size, 10))
            return self.pick(
                lambda t, r: t[k] - r["y"],
                lambda t, r: x(t, r) @ beta(t, r),
                lambda t, r: x(t, r) @ beta(t, r),
                lambda t, r: (beta(t, r) * x(t, r)).sum(),
                lambda t, r: x(t, r) @ (beta(t, r) + hot(t, r) * r["y"]),
                lambda t, r: (x(t, r) - t[:size]) @ beta(t, r),
                lambda t, r: sum(t[n] * x(t, r)[n] for n in terms),
                lambda t, r: beta(t, r)[g(t, r)],
                lambda t, r: beta(t, r).at[g(t, r)].get(mode="fill", fill_value=0.5),
                lambda t, r: beta(t, r).reshape(a, b)[i(t, r), j(t, r)],
                lambda t, r: jnp.sin(beta(t, r).reshape(a, b)[:, j(t, r)]) @ short(t, r),
                lambda t, r: hot(t, r) @ beta(t, r),
                lambda t, r: jax.nn.logsumexp(short(t, r) @ beta(t, r).reshape(a, b)),
            )
        first, second, f = self.scalar(depth - 1), self.scalar(0), self.pick(*UNARY)
        vector = self.vector(size, depth - 1)
        return self.pick(
            lambda t, r: f(first(t, r)),
            lambda t, r: r["y"] - f(first(t, r) + second(t, r)),
            lambda t, r: first(t, r) * second(t, r),
            lambda t, r: (lambda s: s * f(s + second(t, r)))(first(t, r)),
            lambda t, r: jnp.where(r["y"] > 0, first(t, r), second(t, r)),
            lambda t, r: jnp.where(r["y"] > 0, first(t, r) * jnp.log(r["y"]), 0.0),
            lambda t, r: jax.jit(f)(first(t, r)) * jax.lax.stop_gradient(second(t, r)),
            lambda t, r: jnp.mean(vector(t, r) ** 2),
            lambda t, r: jnp.asarray(vector(t, r))[g(t, r)],
        )

    def vector(self, size, depth):
        if not depth:
            return self.pick(self.features, self.parameters, self.table)(size)
        s, hot, g = self.scalar(depth - 1), self.one_hot(size), self.level(size)
        u, v = self.vector(size, depth - 1), self.vector(size, 0)
        x, beta, f = self.features(size), self.parameters(size), self.pick(*UNARY)
        (a, b), table = self.shape(size), self.table(size)
        cell, short = self.level(a), self.pick(self.features, self.parameters)(b)
        column = self.pick(
            lambda t, r: jax.nn.one_hot(cell(t, r), a)[:, None],
            lambda t, r: (cell(t, r) == np.arange(a))[:, None],
            lambda t, r: jnp.eye(a)[cell(t, r)].reshape(a, 1) * jnp.sin(t[:a, None]),
            lambda t, r: jnp.broadcast_to(jax.nn.one_hot(cell(t, r), a)[:, None], (a, b)),
        )

        def own_row(t, r):
            return jnp.asarray(beta(t, r)).reshape(a, b)[cell(t, r)]

        return self.pick(
            lambda t, r: (column(t, r) * (short(t, r) * s(t, r))).ravel(),
            lambda t, r: (column(t, r) * f(own_row(t, r) * s(t, r)) / (2 + r["y"] ** 2)).ravel(),
            lambda t, r: jnp.where(column(t, r), short(t, r) * f(own_row(t, r).sum()), 0).ravel(),
            lambda t, r: (column(t, r) * (short(t, r) - v(t, r).reshape(a, b))).ravel(),
            lambda t, r: u(t, r) * s(t, r),
            lambda t, r: x(t, r) * (r["y"] - f(x(t, r) @ beta(t, r) + s(t, r))),
            lambda t, r: x(t, r) * (r["y"] - f(x(t, r) @ beta(t, r))),
            lambda t, r: s(t, r) * jnp.cos(x(t, r) @ beta(t, r)) * x(t, r),
            lambda t, r: hot(t, r) * s(t, r),
            lambda t, r: hot(t, r) * (s(t, r) - u(t, r) * table(t, r)),
            lambda t, r: -(f(v(t, r)) * hot(t, r)) / (1 + table(t, r) ** 2),
            lambda t, r: jnp.where(hot(t, r), u(t, r) - s(t, r), 0),
            lambda t, r: jnp.where(hot(t, r), 0, u(t, r)),
            lambda t, r: jnp.zeros(size).at[g(t, r)].add(s(t, r)) * v(t, r),
            lambda t, r: jnp.asarray(v(t, r)).at[g(t, r)].set(s(t, r)),
            lambda t, r: (u(t, r).reshape(a, b) * f(v(t, r))[:b]).T.ravel(),
            lambda t, r: jnp.pad(u(t, r)[1:], (0, 1)) + jnp.pad(s(t, r)[None], (size - 1, 0)),
            lambda t, r: f(u(t, r)) - v(t, r),
        )

    def psi(self):
        if self.random.random() < 0.2:
            objective = self.scalar(self.pick(1, 2))
            return jax.grad(lambda t, r: jnp.sin(objective(t, r)))
        vectors = [self.vector(size, self.pick(1, 1, 2)) for size in self.sizes]
        parts = [*vectors, self.scalar(0), self.scalar(1)]
        parts = [parts[k] for k in self.random.permutation(len(parts))]
        return lambda t, r: jnp.concatenate([jnp.ravel(part(t, r)).astype(float) for part in parts])


def gap(found, expected):
    return np.abs(found - expected).max() / max(np.abs(expected).max(), 1e-3)


@in_float64
def trial(seed):
    """Each quantity's gap from plain JAX, and the rewrites that this psi met."""
    grammar = Grammar(seed)
    psi, random, data = grammar.psi(), grammar.random, grammar.data
    theta = random.normal(size=grammar.p) / 2
    shapes = {name: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for name, v in data.items()}
    model, quickly = trace_model(psi, grammar.p, shapes), compiler_options(False, Effort.LEAST)
    both = jax.vmap(lambda t, r: (psi(t, r), jax.jacfwd(psi)(t, r)), (None, 0))
    values, slopes = map(np.asarray, jax.jit(both, compiler_options=quickly)(theta, data))
    if not (model.columns and np.isfinite(slopes).all()):  # as for the gradient of a masked log
        return trial(seed + 10**6)

    # One block, several, or enough for two lanes; compiled quickly or in full.
    n = grammar.pick(*[DISTINCT] * 6, 4200, 1_600_000 // model.program.width)
    source, weight = np.arange(n) % DISTINCT, random.uniform(0.5, 2, n)
    clusters = grammar.pick((), (), (source // 2,))
    chunk = Chunk({k: data[k][source] for k in model.columns}, weight, np.ones(n), clusters)
    rows = MemoryRows(chunk, length=grammar.pick(*[n] * 7, 1e9))
    point, meat = final_pass(model, rows, theta, Variance())

    share = np.bincount(source, weight) / weight.sum()
    if clusters:
        sums = (share[:, None] * values).reshape(DISTINCT // 2, 2, -1).sum(axis=1)
    else:
        sums = np.sqrt(np.bincount(source, weight**2))[:, None] * values / weight.sum()
    traced, jacobian = model.program.traced, np.tensordot(share, slopes, 1)
    some = rows.sample_at(np.arange(DISTINCT))
    gaps = {
        "psi": gap(row_values(model, some, theta), values),
        "mean": max(
            gap(found, share @ values) for found in (point.value, mean_value(model, rows, theta))
        ),
        "A": gap(np.where(traced.pattern, point.jacobian, 0.0), jacobian),
        "B": gap(meat, n * sums.T @ sums),
        "proof": proof.proved(model, rows, functools.partial(proof.dense_gap, theta))[1] or 0.0,
    }
    compact = traced.compact
    met = {
        "one-hot": compact.sizes != compact.lengths,
        "row of a table": any(
            1 < a < b for a, b in zip(compact.sizes, compact.lengths, strict=True)
        ),
        "split gradient": compact is not traced and compact.sizes == compact.lengths,
        "product": len(compact.body_pattern[1]) > len(compact.lookups) + len(compact.bottlenecks),
        "lookup": compact.lookups,
        "bottleneck": compact.bottlenecks,
        "wide square": wide_scores(traced),
    }
    return gaps, [name for name, found in met.items() if found]


def main(first, last):
    gc.set_threshold(50_000, 5, 20)  # JAX makes many objects that live long
    failures, worst, rewrites = 0, 0.0, Counter()
    for seed in range(first, last):
        try:
            gaps, met = trial(seed)
        except Exception as error:
            gaps, met = {repr(error)[:300]: np.inf}, []
        rewrites.update(met)
        if wrong := {name: size for name, size in gaps.items() if not size < 1e-10}:
            failures += 1
            print(f"seed {seed}: {wrong}", flush=True)
        else:
            worst = max(worst, *gaps.values())
    print(f"{failures} of {last - first} failed. Largest gap of the rest: {worst:.1e}.")
    print("Rewrites:", dict(rewrites))
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
