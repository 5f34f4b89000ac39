"""Fits from a user's threads finish, and leave the process as they found it."""

import gc
import os
import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Future

import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

import mest

DATA = mest.datasets.matching_weights(400)
HUNG = 120  # seconds, so that a deadlock fails rather than stops the suite


def in_threads(*calls):
    def run(call, future):
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    futures = [Future() for _ in calls]
    for job in zip(calls, futures, strict=True):
        threading.Thread(target=run, args=job, daemon=True).start()
    return [future.result(HUNG) for future in futures]


def process_state():
    return {
        "numpy": repr(np.random.get_state()),  # noqa: NPY002
        "python": random.getstate(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "threads": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        "gc": (gc.isenabled(), gc.get_threshold()),
    }


def predictions(learner):
    study = mest.iv.Study(DATA, outcome="y", covariates=["x1"], folds=2)
    return study.predict({"m": mest.iv.Nuisance("y", learner=learner)}).rows["m"]


class Constant(RegressorMixin, BaseEstimator):
    """It predicts what a function makes of the outcome."""

    def __init__(self, summary):
        self.summary = summary

    def fit(self, x, y):
        self.value_ = self.summary(y)
        return self

    def predict(self, x):
        return np.full(len(x), self.value_)


def drawn(y):
    return np.random.choice(y) + random.random()  # noqa: NPY002


def mean_of(y):
    return mest.fit(lambda theta, row: row["y"] - theta, {"y": y}, 0.0).estimate


@pytest.mark.parametrize("entry", [mest.fit, mest.solve])
def test_fits_that_solve_linear_systems_finish(entry):
    y, s = np.random.default_rng(0).random((2, 5000, 8))

    def psi(theta, row):
        return jnp.linalg.solve(jnp.diag(1 + row["s"]) + 0.3, row["y"] - theta).sum()

    weights = np.linalg.inv((1 + s)[:, None] * np.eye(8) + 0.3).sum(axis=1)
    calls = [lambda: entry(psi, {"y": y, "s": s}, 0.0).estimate] * (2 * os.cpu_count())
    assert_allclose(in_threads(*calls), np.average(y, weights=weights))


@pytest.mark.parametrize("learner", [RandomForestRegressor(4, n_jobs=2), Constant(drawn)])
def test_learners_leave_the_process_alone_and_are_repeatable(learner):
    alone, before = predictions(learner), process_state()
    together = in_threads(*[lambda: predictions(learner)] * 4)
    assert process_state() == before
    assert_allclose(together, [alone] * 4)


def test_a_thread_that_draws_beside_a_fit_keeps_its_stream(monkeypatch):
    seen, fit = [], DecisionTreeRegressor.fit

    def fit_beside_a_draw(*given):
        seen.extend(in_threads(np.random.random))
        return fit(*given)

    monkeypatch.setattr(DecisionTreeRegressor, "fit", fit_beside_a_draw)
    np.random.seed(7)  # noqa: NPY002
    predictions(DecisionTreeRegressor())
    assert seen == np.random.RandomState(7).random(2).tolist()


def test_a_learner_may_wait_for_a_fit_in_another_thread():
    learner = Constant(lambda y: in_threads(lambda: mean_of(y))[0])
    (found,) = in_threads(lambda: predictions(learner))
    assert_allclose(found, predictions(Constant(np.mean)))


def test_one_threads_warning_is_not_taken_by_anothers_report(tmp_path):
    roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
    gaps = DATA.assign(y=DATA["y"].mask(np.arange(len(DATA)) < 17))

    def analysis():
        in_threads(lambda: mest.iv.tsls(gaps, **roles))
        return mest.iv.tsls(DATA, **roles)

    with pytest.warns(mest.MestWarning, match="Dropped 17"):
        mest.write_report(analysis, tmp_path / "report.html")
    assert "Dropped 17" not in (tmp_path / "report.html").read_text()


def test_a_warning_that_a_fit_ignores_is_still_shown_in_other_threads():
    def noisy(y):
        in_threads(lambda: warnings.warn("from a thread", stacklevel=1))
        calls.append(1)
        return y.mean()

    calls = []
    data = DATA.assign(code=(DATA["x1"] > 0).astype(int).astype("category"))  # tried quietly first
    study = mest.iv.Study(data, outcome="y", covariates=["code"], folds=2)
    with pytest.warns(UserWarning, match="from a thread") as caught:
        study.predict({"m": mest.iv.Nuisance("y", learner=Constant(noisy))})
    assert len(caught) == len(calls) > 2


def test_the_first_use_leaves_the_global_stream_alone():
    code = "import mest, numpy as np; np.random.seed(1); mest.fit; print(np.random.random())"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert float(shown) == np.random.RandomState(1).random()
