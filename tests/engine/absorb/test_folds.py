"""Folds with level effects that are solved at once, against each fold's own penalised fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mest
from mest.iv import Nuisance, Study
from mest.learners import absorbing
from mest.learners.regression import RARE_PENALTY
from tests.support import ROLES, close, expit

N, NAMES = 12_000, [f"x{j}" for j in range(18)]
RANDOM = np.random.default_rng(0)
# Hospitals of very unequal sizes, of which the small ones often have all their events in one fold.
HOSPITAL = RANDOM.choice(150, N, p=RANDOM.dirichlet(np.full(150, 1.5)))
X, SHIFT = RANDOM.normal(size=(N, len(NAMES))), RANDOM.normal(size=150)[HOSPITAL]
FRAME = pd.DataFrame(X + SHIFT[:, None] / 2, columns=NAMES).assign(
    hospital=HOSPITAL,
    month=RANDOM.integers(12, size=N),
    fold=RANDOM.integers(3, size=N),
    w=RANDOM.uniform(0.5, 2, N),
    z=RANDOM.integers(2, size=N),
    d=1 * (RANDOM.logistic(size=N) < SHIFT + X[:, 0] - 2),
    y=1000 + 50 * (SHIFT + X[:, 1] + RANDOM.normal(size=N)),
)
FRAME = FRAME[FRAME.groupby("hospital").z.transform("size") > 1]


def by_newton(response, weight):
    """Each row's prediction from the other folds, with a weak ridge on the dummies."""
    dummies = [pd.get_dummies(FRAME[name]) for name in ("hospital", "month")]
    x = sparse.csr_array(
        np.column_stack([np.ones(len(FRAME)), FRAME[NAMES], *dummies]).astype(float)
    )
    ridge = RARE_PENALTY * FRAME.w.mean() * (np.arange(x.shape[1]) > len(NAMES))
    link, found = expit if response == "d" else np.asarray, np.zeros(len(FRAME))
    for fold in range(3):
        mass, beta = np.asarray(weight * FRAME.w * (FRAME.fold != fold)), np.zeros(x.shape[1])
        for _ in range(12):
            mean = link(x @ beta)
            curvature = mass * (mean * (1 - mean) if response == "d" else 1)
            hessian = (x.T * curvature @ x).toarray() + np.diag(ridge)
            beta += np.linalg.solve(hessian, x.T @ (mass * (FRAME[response] - mean)) - ridge * beta)
        found += (FRAME.fold == fold) * link(x @ beta)
    return found


def predictions(frame, nuisances):
    design = {"covariates": NAMES, "absorb": ["hospital", "month"], "weights": "w"}
    return Study(frame, **ROLES, **design, folds="fold").predict(nuisances).predictions()


def test_they_equal_each_folds_own_fit(monkeypatch):
    monkeypatch.delattr(absorbing, "fit_regressions")  # by which a fold is fitted alone
    nuisances = {"d1": Nuisance("d", arm=1), "m": Nuisance("y", weight=lambda row: 1 + row["d"])}
    found = predictions(FRAME, nuisances)
    close(found.d1, by_newton("d", FRAME.z), 1e-5)
    close(found.m, by_newton("y", 1 + FRAME.d), 1e-7)


def test_a_fold_that_does_not_converge_is_fitted_alone(monkeypatch):
    monkeypatch.setattr("mest.engine.absorb.folds._STEPS", 1)
    close(predictions(FRAME, {"d1": Nuisance("d", arm=1)}).d1, by_newton("d", FRAME.z), 1e-6)


def test_separation_in_a_training_set_is_not_hidden():
    is_event = np.where(FRAME.fold == 0, FRAME.d, FRAME.x0 > 1)
    with pytest.raises(mest.ConvergenceError, match="separat"):
        predictions(FRAME.assign(d=1 * is_event), {"d1": Nuisance("d", arm=1)})


@pytest.mark.parametrize("origin", [1e5, 1e8])
def test_the_origin_of_the_response_does_not_matter(origin):
    found = predictions(FRAME.assign(y=FRAME.y + origin), {"y1": Nuisance("y", arm=1)})
    close(found.y1 - origin, by_newton("y", FRAME.z), 0, 1e-4)  # of a spread of 50
