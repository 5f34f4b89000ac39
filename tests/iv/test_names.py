"""No column's or level's name changes an estimate, for any estimator."""

import zlib
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mest
from mest import equations as eq
from mest import iv
from tests.iv.test_invariance import ABSORBING, ESTIMATORS, X, data, each, few_trees  # noqa: F401
from tests.support import ROLES, close, nested, numpy_iv, same

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:.*differ only in")

AWKWARD = [
    *("a`b", "`", "it's", 'say "no"', "back\\slash", "ends\\", "two\nlines", "tab\t", " ", ""),
    *(
        "a:b",
        "Q1: treated",
        "a[b]",
        "a[T.b]",
        "]",
        "f(x",
        "{}",
        "{name}",
        "a + b",
        "~",
        "%in%",
        ".",
    ),
    *("dose_\u00b5g", "dose_\u03bcg", "\ufb01", "fi", "x\u00b2", "e\u0301", "\u5e74"),
    *("class", "lambda", "None", "in", "C", "I", "Q", "np", "log", "bs", "scale", "abs", "float"),
    *("Intercept", "1", "0", "2.0", "_column_0", "_column_1", "factor_0", "level_1", "_quoted0_"),
    *("__x__", "__other__", "x", "y", "z", "d", "weight", "count", "<cluster>", "<weight>"),
    *("treatment", "share", "outcome", "instrument", "running", "index", "self", "estimate"),
]
NAMING = "outcome treatment instrument covariates predictors describe running time event folds"
NAMING += " cluster weights absorb"


def linear_iv(function, frame, *, outcome, treatment, instrument, covariates, **options):
    fit = function(eq.linear_iv(outcome, treatment, instrument, covariates), frame, **options)
    return fit[[fit.labels[-1]]]  # the treatment's, which may be named as another is


# These hold their columns' names where they cannot be replaced, so they are restated.
RESTATED = {
    "fit": partial(linear_iv, mest.fit, **ROLES, **X),
    "gmm": partial(
        linear_iv,
        mest.gmm,
        **ROLES | {"instrument": ["z", "fold"]},
        covariates=["income", "year", "region"],
    ),
    "survival": partial(
        iv.complier_survival,
        time="time",
        event="seen",
        treatment="d",
        instrument="z",
        **X,
        horizon=6,
    ),
}


def awkward(random, labels):
    labels = list(labels)
    return dict(zip(labels, map(str, random.permutation(np.array(AWKWARD, object))), strict=False))


def renamed(frame, random, categories):
    """The frame with new names for its columns and for the levels of some, and the columns'."""
    levels = {c: frame[c].map(awkward(random, frame[c].unique())) for c in categories}
    names = awkward(random, frame)
    return frame.assign(**levels).rename(columns=names), names


def translated(options, names):
    def new(given):
        return (
            [names[name] for name in given] if isinstance(given, list) else names.get(given, given)
        )

    return options | {key: new(options[key]) for key in NAMING.split() if key in options}


def as_formula(columns, frame, random):
    """Each column alone, or within a function that changes nothing."""
    terms = []
    for name in columns:
        quoted = "`" + name.replace("`", "``") + "`"
        function = "I" if frame[name].dtype.kind in "if" else "C"
        terms.append(random.choice([quoted, f"{function}({quoted})", f"{function}(Q({name!r}))"]))
    return " + ".join(terms)


def check(estimator, frame, options, categories, seed):
    random = np.random.default_rng(zlib.crc32(seed.encode()))
    options = estimator.keywords | options
    expected = estimator(frame, **options)
    for is_formula in False, True:
        odd, names = renamed(frame, random, categories)
        given = translated(options, names)
        if is_formula and "covariates" in given:
            given["covariates"] = as_formula(given["covariates"], odd, random)
        same(estimator(odd, **given), expected, 1e-7)


@each()
def test_names_of_columns_and_levels(name):
    estimator, lacks = ESTIMATORS[name]
    options = {"cluster": "g"} | ({} if "weights" in lacks else {"weights": "w"})
    check(RESTATED.get(name, estimator), data(name), options, ["region", "g"], name)


@pytest.mark.parametrize("name", ["tsls", "weighted"])
def test_names_of_absorbed_factors(name):
    options = {"covariates": ["a"], "absorb": ["hospital", "ward"], "cluster": "g", "weights": "w"}
    check(ABSORBING[name], nested(), options, ["hospital", "ward"], name)


@pytest.mark.xdist_group("tsls")
@pytest.mark.parametrize("covariates", [["a", "a[1]", "Intercept"], "a + `a[T.1]` + Intercept"])
def test_names_that_print_alike_are_kept_apart(covariates):
    frame = data("tsls")
    levels = frame.region.astype(object).map({"north": 0, "south": 1, "west": "1"})
    odd = frame.assign(**{"a": levels, "a[1]": frame.year, "a[T.1]": frame.year})
    odd["Intercept"] = frame.income
    x = np.c_[np.ones(len(frame)), levels == 1, levels == "1", frame.year, frame.income]
    expected = np.linalg.lstsq(x, frame.y)[0]
    found = mest.fit(eq.glm("y", covariates), odd).summary().estimate
    assert found.index.is_unique
    close(np.sort(found), np.sort(expected))
    plain = iv.tsls(frame, **ROLES, covariates=["region", "year", "income"])
    same(iv.tsls(odd, **ROLES, covariates=covariates), plain)


def test_a_column_named_as_an_interaction_is_another_factor():
    frame = nested().assign(**{"ward:month": lambda f: f.hospital})
    dummies = pd.get_dummies(frame[["hospital"]].assign(c=frame.ward + 5 * frame.month).astype(str))
    expected = numpy_iv(frame, dummies.drop(columns=["c_0", dummies.columns[0]]))
    found = iv.tsls(frame, **ROLES, absorb=["ward:month", ("ward", "month")])
    close([found.estimate, found.se], expected)
