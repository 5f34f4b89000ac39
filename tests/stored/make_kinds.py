"""Made kinds-2.pickle.gz at commit f914d42: the kinds of result that the other files lack.

With that commit's mest on the path: python -m tests.stored.make_kinds FILE

The file is a dict. "released" has every name that `storage.restore` then knew. "results" has each
result's own pickle beside its answers to some of `QUESTIONS`. A stored file is never made again.
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import mest
from mest import equations as eq
from mest import iv, storage
from tests.stored.questions import QUESTIONS, LinearContrast, plain
from tests.support import ROLES, STORED, nested, trial

ESTIMATES = ["text", "summary", "cov"]
FIT = [*ESTIMATES, "estimate", "sandwich"]
EFFECT = [*ESTIMATES, "sets", "first stage", "comparisons"]
FORMULA = "np.log(income) + bs(year, df=4) + C(region)"


def with_levels(theta, row):
    residual = row["y"] - theta["slope"] * row["a"] - theta["ward"] - theta["month"]
    return {"slope": row["a"] * residual, "ward": residual, "month": residual}


def fits():
    frame = nested(600)
    init = {"slope": 0.0, "ward": mest.per_level("ward"), "month": mest.per_level("month")}
    yield "per level", mest.per_level("ward", [0.5, 2.0]), ["text", "start"]
    yield "fit per level", mest.fit(with_levels, frame, init, cluster="g"), FIT
    yield "formula fit", mest.fit(eq.linear_iv("y", "d", "z", "a * b + C(ward)"), frame), FIT
    best = mest.maximize(lambda t, row: row["count"] * t - jnp.exp(t), frame, 0.0, correction="hc3")
    yield "maximum", best, FIT


def inverse_weighted(theta, row):
    contrast = row["z"] / row["e"] - (1 - row["z"]) / (1 - row["e"])
    return {key: contrast * row[key] - theta[key] for key in "yd"}


def from_a_study():
    study = iv.Study(trial(), **ROLES, covariates="np.log(income)", binary=True)
    fit = study.fit(inverse_weighted, {"y": 0.0, "d": 0.0}, {"e": iv.Nuisance("z")})
    yield "study fit", fit, FIT
    words = {"method": "Inverse weighting", "estimand": "the effect among compliers"}
    effect = study.effect(fit, lambda theta: (theta["y"], theta["d"]), **words)
    yield "study effect", effect, EFFECT
    bare = iv.IVResult.of(fit[["y"]], first_stage=effect.first_stage, fit=fit, **words)
    yield "iv result", bare, [*ESTIMATES, "first stage"]


def absorbing():
    frame, options = nested(1200), {"covariates": ["a"], "absorb": ["ward", "month"]}
    sampling = {"cluster": "g", "weights": "w", "correction": "hc1"}
    several = iv.tsls(frame, **ROLES | {"instrument": ["z", "event"]}, **options, **sampling)
    yield "absorbed 2sls", several, [*EFFECT, "j test"]
    weighted = iv.weighted_late(frame, **ROLES, **options)
    yield "absorbed weighted", weighted, [*EFFECT, "balance", "complier means"]


def of_providers():
    frame = mest.datasets.claims(2000, hospitals=5, surgeons=30, comorbidities=3)
    roles = {"outcome": "adverse", "treatment": "surgery", "instrument": "C(surgeon)"}
    ujive = iv.tsls(frame, **roles, absorb=["hospital"], method="ujive")
    yield "ujive", ujive, [*ESTIMATES, "sets", "first stage", "refusal"]
    who = {"provider": "surgeon", "treatment": "surgery"}
    described = iv.describe_providers(frame, **who, hospital="hospital")
    yield "providers", described, ["text", "providers"]
    frame = frame.assign(tendency=iv.preference_instrument(frame, **who, cut=None))
    design = {"treatment": "surgery", "instrument": "tendency", "covariates": ["age"]}
    path = iv.separation_path(frame.dropna(subset="tendency").head(300), **design)
    yield "separation path", path, ["text", "table"]


def of_a_trial():
    frame = trial()
    lifetime, lost = np.ceil(4 * np.exp((frame.y - frame.y.mean()) / 3)), 1 + frame.g % 20
    followed = frame.assign(time=np.minimum(lifetime, lost), seen=1 * (lifetime <= lost))
    roles = {"time": "time", "event": "seen", "treatment": "d", "instrument": "z"}
    survival = iv.complier_survival(followed, **roles, covariates=["income"], horizon=4)
    yield "survival", survival, [*ESTIMATES, "sets", "first stage", "curves"]
    scored = iv.exclude_noncompliers(
        frame, **ROLES, predictors=FORMULA, folds="fold", learner=LinearContrast()
    )
    yield "causal exclusion", scored, [*ESTIMATES, "sets", "predict"]


def draw(n, random):
    return {"y": random.exponential(2.0, n)}


def mean(sample):
    return mest.fit(eq.mean("y"), sample)


def of_many_draws():
    estimators = {"all": mean, "half": lambda sample: mean({"y": sample["y"][:25]})}
    simulations = mest.simulate(lambda random: draw(50, random), estimators, reps=8, truth=2.0)
    yield "simulations", simulations, ["text", "summary", "draws"]
    report = mest.verify.asymptotic(
        draw, mean, lambda s: s["y"].mean() ** 2 / len(s["y"]), sizes=(100, 400, 1600), reps=5
    )
    yield "asymptotic report", report, ["text", "table", "verdict"]


def parts():
    """What is rarely met in a result, and a formula that has been through both formats."""
    yield "constant", storage.find("Constant")(0.25), ["value"]
    indexes = {
        "categories": pd.CategoricalIndex(["b", "a", "b"], ["b", "c", "a"], ordered=True),
        "zoned dates": pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
    }
    for name, index in indexes.items():
        effects = pd.Series([1.0, 2.0, 3.0], index, name="effect")
        yield name, iv.RowEffects(effects, effects / 4, 2.0), ["effects"]
    first = pickle.loads(gzip.decompress((STORED / "models-1.pickle.gz").read_bytes()))
    yield "formula of format 1", first["formula conditional"][0], [*ESTIMATES, "at"]


def main(file):
    results = {}
    for group in fits, from_a_study, absorbing, of_providers, of_a_trial, of_many_draws, parts:
        for name, result, questions in group():
            answers = {question: plain(QUESTIONS[question](result)) for question in questions}
            results[name] = pickle.dumps(result), answers
            print(f"{name}: {type(result).__name__}, {len(results[name][0]):,} bytes", flush=True)
    stored = {"released": [*storage.KINDS, *storage._OTHERS], "results": results}
    with Path(file).open("xb") as out:
        out.write(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    main(*sys.argv[1:])
