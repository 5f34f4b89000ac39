"""Variance formulas that hold only in the limit, and simulations of several estimators."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm

import mest
from mest import equations as eq
from tests.support import close, expit

SIZES = {"sizes": (500, 2000, 8000), "reps": 8}


def test_it_passes_the_profiling_papers_variance():
    def claimed(data):
        """Corollary A.1 of Hangartner and others, with the gradient of their appendix."""
        x, d, z = (data[key].to_numpy(float) for key in "xdz")
        terms = np.array([x, z * (1 - d) * x, (1 - z) * d * x, z * (1 - d), (1 - z) * d, z])
        mean, never, always, q_never, q_always, p = terms.mean(axis=1)
        share = 1 - q_never / p - q_always / (1 - p)
        mu = (mean - never / p - always / (1 - p)) / share
        in_p = (never - mu * q_never) / p**2 - (always - mu * q_always) / (1 - p) ** 2
        slope = np.array([1, -1 / p, -1 / (1 - p), mu / p, mu / (1 - p), in_p]) / share
        return slope @ np.cov(terms) @ slope / len(x)

    def estimator(data):
        return mest.iv.profile(data, treatment="d", instrument="z", describe=["x"])["x", "complier"]

    def draw(n, random):
        return mest.datasets.profiling(n, seed=random)

    report = mest.verify.asymptotic(draw, estimator, claimed, **SIZES)
    assert report.ok and pickle.loads(pickle.dumps(report)).ok
    close(report.table.ratio, [n / (n - 1) for n in SIZES["sizes"]])
    small = draw(500, 0)
    assert not mest.verify.variance(estimator(small), claimed(small))


def test_it_fails_a_variance_that_takes_the_propensity_as_known():
    def draw(n, random):
        x = random.uniform(-1, 1, n)
        a = 1.0 * (random.random(n) < expit(x))
        return {"x": x, "a": a, "y": 2 + a + 2 * x + random.normal(size=n)}

    def estimator(data):
        model = mest.stack(
            e=eq.glm("a", "x", family="binomial"), b=eq.ipw("y", "a", eq.prediction("e"))
        )
        return mest.fit(model, data)["b.ate"]

    def claimed(data):
        a, y = data["a"], data["y"]
        e = sm.Logit(a, sm.add_constant(data["x"])).fit(disp=0).predict()
        return sum(
            ((w * (y - np.average(y, weights=w))) ** 2).sum() / w.sum() ** 2
            for w in (a / e, (1 - a) / (1 - e))
        )

    report = mest.verify.asymptotic(draw, estimator, claimed, **SIZES)
    assert report.wrong == ["b.ate"] and report.limits.limit.iloc[0] > 2
    assert "does not approach" in str(report)
    with pytest.raises(mest.InputError, match="two or more different"):
        mest.verify.asymptotic(draw, estimator, claimed, sizes=[100])


@pytest.mark.usefixtures("small_heap")
def test_several_estimators_get_the_same_draws():
    shared = np.random.default_rng(0)

    def draw(_):  # not even a function of its generator
        return {"y": shared.normal(size=50)}

    def spoiling(data):
        data["y"] += 1
        return float(data["y"].mean()), 1.0

    estimators = {
        "spoiling": spoiling,
        "looped": lambda data: mest.fit(eq.mean("y"), data),
        "batched": lambda data: mest.solve(eq.mean("y"), data),
    }
    study = mest.simulate(
        draw, estimators, reps=10, truth={"spoiling": 1, "looped": 0, "batched": 0}
    )
    assert study["batched"].batched and not study["looped"].batched
    close(study["looped"].estimates, study["batched"].estimates)
    close(study.summary().bias, [study["looped"].estimates.mean().iloc[0]] * 3)
    assert str(pickle.loads(pickle.dumps(study))) == str(study)
