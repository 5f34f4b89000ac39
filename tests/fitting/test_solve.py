"""The pure solver under JAX's transforms, and simulation studies built on it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mest
from mest.engine.model import trace_model
from mest.engine.solve.pure import solve_arrays
from tests.support import close, logistic, matching, poisson, regression_data


def counts(n=400, seed=0):
    data = regression_data(n, seed)
    return {
        "x": data["x"],
        "y": np.random.default_rng(seed).poisson(np.exp(3 + data["x"][:, 1])) * 1.0,
    }


def peer(data):
    return sm.GLM(data["y"], data["x"], sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)


def test_on_its_own_over_several_blocks():
    data = counts(9000)
    found = mest.solve(poisson, data, np.zeros(3))
    assert found.converged and isinstance(found.estimate, np.ndarray)
    close(found.estimate, peer(data).params)
    close(found.derive(lambda t: 2 * t[1]).se, 2 * peer(data).bse[1])


def test_under_jit_and_vmap_a_failure_is_a_status():
    good, bad = counts(), counts()
    bad["x"][:, 2] = bad["x"][:, 1]
    both = {key: np.stack([good[key], bad[key]]) for key in good}
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda data: mest.solve(poisson, data, np.zeros(3))))(both)
        assert found.converged.tolist() == [True, False]
        close(found.se[0], peer(good).bse)
        assert np.isnan(found.estimate[1]).all()


def test_grad_matches_finite_differences():
    data = counts(60)
    direction = {key: np.random.default_rng(1).normal(size=v.shape) for key, v in data.items()}

    def target(data):
        found = mest.solve(poisson, data, np.zeros(3))
        return found.estimate[1] + found.se[2]

    def by_peer(step):
        moved = peer({key: data[key] + step * direction[key] for key in data})
        return moved.params[1] + moved.bse[2]

    with jax.enable_x64(True):
        gradient = jax.tree.map(np.asarray, jax.jit(jax.grad(target))(data))
    along = sum((gradient[key] * direction[key]).sum() for key in data)
    close(along, (by_peer(1e-5) - by_peer(-1e-5)) / 2e-5, 1e-5)


def test_second_derivatives_in_a_closed_over_value():
    def log_mean(shift):
        data = {"y": np.array([1.0, 3.0])}
        return mest.solve(lambda t, row: row["y"] + shift - jnp.exp(t), data, 0.0).estimate

    with jax.enable_x64(True):
        close(jax.jit(jax.hessian(log_mean))(1.0), -1 / 9, 1e-9)


def test_a_32_bit_transform_is_refused():
    with pytest.raises(mest.InputError, match="enable_x64"):
        jax.jit(lambda data: mest.solve(poisson, data, np.zeros(3)))(counts())


def test_everything_lowers_for_cuda_without_a_host_callback():
    def psi(flat, row):
        parts = matching({"eta": flat[:3], "y": flat[3:5], "d": flat[5:]}, row)
        return jnp.concatenate([parts["eta"], parts["y"], parts["d"]])

    shapes = {"x": (3,), "y": (), "d": (), "z": ()}
    with jax.enable_x64(True):
        model = trace_model(psi, 7, {k: jax.ShapeDtypeStruct(s, float) for k, s in shapes.items()})
        program, theta, ones = model.program, np.zeros(7), np.ones(64)
        columns = [np.ones((64, *spec.shape)) for spec in model.columns.values()]
        kernels = [program.linearised, program.outer, program.total, program.values]
        kernels.append(lambda consts, at, rows, w: solve_arrays(program, 9, at, consts, rows, w, w))
        for kernel in kernels:
            exported = jax.export.export(jax.jit(kernel), platforms=["cuda"])
            lowered = exported(model.consts, theta, columns, ones)
            assert lowered.platforms == ("cuda",) and not re.search(
                r"custom_call @\w*callback", lowered.mlir_module()
            )


def mean(mu, row):
    return row["y"] - mu


@pytest.mark.usefixtures("small_heap")
def test_batched_and_looped_simulations_agree_with_theory():
    def draw(random):
        return {"y": random.normal(2.0, 3.0, 100)}

    options = {"reps": 400, "truth": 2.0, "seed": 1}
    batched = mest.simulate(draw, lambda data: mest.solve(mean, data, 0.0), **options)
    looped = mest.simulate(
        draw, lambda d: (np.mean(np.asarray(d["y"])), d["y"].std() / 10), **options
    )
    assert batched.batched and not looped.batched
    close(batched.summary(), looped.summary(), 1e-9)
    found = batched.summary().iloc[0]
    for name, expected in {"bias": 0, "sd": 0.3, "mse": 0.09, "coverage": 0.946}.items():
        assert abs(found[name] - expected) < 3 * found[f"{name}_mc"]
    close(found["bias_mc"], 0.3 / 20, 0.1)


@pytest.mark.usefixtures("small_heap")
def test_failures_are_counted_and_nothing_is_printed(capsys):
    drawn = []

    def draw(key):
        y = np.asarray(jax.random.bernoulli(key, 0.15, (8,)), float)
        drawn.append(y.any())
        return {"x": np.ones((8, 1)), "y": y}

    with pytest.warns(mest.MestWarning, match="replications failed"):
        study = mest.simulate(
            draw, lambda d: mest.fit(logistic, d, np.zeros(1)), reps=12, truth=-1.7
        )
    assert study.failed == 12 - sum(drawn[-12:]) > 0
    assert capsys.readouterr().err == ""


def test_a_frame_reaches_the_estimator_as_a_frame():
    study = mest.simulate(
        lambda random: pd.DataFrame({"y": random.normal(size=100)}),
        lambda frame: (frame["y"].mean(), 1 / len(frame) ** 0.5),
        reps=5,
        truth=0.0,
    )
    close(study.standard_errors, 0.1)
