"""On many rows, a GLM's folds are solved together. That must not change what the user gets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mest
from mest import iv
from mest.learners import glm
from tests.support import ROLES, close, expit

N, NAMES = 30_000, [f"x{j}" for j in range(20)]


def cohort():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(N, len(NAMES))), columns=NAMES)
    frame["x2"], frame["x3"] = 1.0 * (frame.x2 > 1), np.exp(frame.x3)
    z = random.random(N) < expit(frame.x1 / 2)
    d = random.random(N) < expit(3 * z - 2 + frame.x0 + frame.x2 - frame.x3 / 4)
    y = d + frame.x0 + random.normal(size=N)
    return frame.assign(z=1.0 * z, d=1.0 * d, y=y, fold=np.arange(N) % 4)


def test_each_fold_equals_statsmodels(monkeypatch):
    monkeypatch.delattr(glm, "solve")  # the way for one fold at a time
    frame = cohort()
    study = iv.Study(frame, **ROLES, covariates=NAMES, folds="fold")
    wanted = {v + str(arm): iv.Nuisance(v, arm=arm) for v in "yd" for arm in (0, 1)}
    rows, x = study.predict(wanted).rows, sm.add_constant(frame[NAMES])
    for name in wanted:
        family = sm.families.Binomial() if name[0] == "d" else sm.families.Gaussian()
        for _, held in frame.groupby("fold"):
            train = (frame.z == int(name[1])) & ~frame.index.isin(held.index)
            theirs = sm.GLM(frame[name[0]][train], x[train], family).fit(tol=1e-12)
            close(rows[name][held.index], theirs.predict(x.loc[held.index]), atol=1e-7)


def with_always_takers(edge, columns):
    """Everyone beyond an edge is treated, and one or two columns can tell who they are."""
    frame = cohort()
    always = frame.x4 > edge
    tells = frame.x4 * always if columns == 1 else frame.x6 + always
    return frame.assign(d=frame.d.mask(always, 1.0), x5=tells)


@pytest.mark.parametrize(("edge", "columns"), [(0.5, 1), (1.5, 1), (0.5, 2), (1.5, 2), (3, 2)])
def test_separation_is_refused(edge, columns):
    with pytest.raises(mest.ConvergenceError, match=r"treatment_1\[x5\].*separation"):
        iv.dr_late(with_always_takers(edge, columns), **ROLES, covariates=NAMES)


def test_a_rare_column_that_separates_is_shrunk():
    with pytest.warns(mest.MestWarning, match="x5.* in the treatment_1 model"):
        iv.dr_late(with_always_takers(3, 1), **ROLES, covariates=NAMES)


def test_columns_that_differ_in_one_fold_alone_are_refused():
    frame = cohort().assign(y=lambda f: 1.0 * (f.y > 0), x7=lambda f: 1.0 * (f.x7 > 1.8))
    frame["x5"] = frame.x5.where(frame.fold == 3, frame.x6)
    with pytest.raises(mest.IdentificationError, match=r"\[x5\].*\[x6\].*a fold is held out"):
        iv.dr_late(frame, **ROLES, covariates=NAMES, folds="fold")
