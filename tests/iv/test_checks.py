"""Bounds, bias components and Ramsey's test, against published values and peers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from scipy.optimize import linprog
from scipy.stats import norm

import mest
from mest import iv
from tests.support import CARD_CONTROLS, ROLES, close, expit, nested

CELLS = pd.DataFrame(itertools.product((0, 1), repeat=3), columns=["z", "d", "y"])
# Each kind of person: the treatment under z = 0 and 1, and the outcome under d = 0 and 1.
KINDS = np.array(list(itertools.product((0, 1), repeat=4)))
SEEN = np.array([(KINDS[:, z] == d) & (KINDS[:, 2 + d] == y) for z, d, y in CELLS.to_numpy()]) * 1.0


def by_linear_programme(chances):
    effect = KINDS[:, 3] - KINDS[:, 2]
    return np.array([s * linprog(s * effect, A_eq=SEEN, b_eq=chances).fun for s in (1, -1)])


def random_table(random):
    """Both arms have the same 40,000 people."""
    return SEEN @ random.multinomial(40_000, random.dirichlet(np.full(16, 0.4)))


def test_the_vitamin_a_trial():
    counts = [74, 11_514, 0, 0, 34, 2385, 12, 9663]
    found = iv.bounds(CELLS, **ROLES, freq_weights=np.array(counts))
    close(found.estimate, [-0.1946, 0.0054], 0, 5e-5)
    # These bounds are far apart, so each end of the interval is one-sided.
    close(found.interval(), found.estimate + norm.ppf(0.95) * found.se * [-1, 1])
    assert list(found.labels) == ["lower", "upper"] and found.inequalities.p_value > 0.5
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.filterwarnings("ignore:The data contradicts")
def test_bounds_equal_the_linear_programme_and_their_errors_its_derivative():
    random = np.random.default_rng(0)
    for _ in range(12):
        counts = random_table(random)
        found, chances = iv.bounds(CELLS, **ROLES, freq_weights=counts), counts / 40_000
        close(found.estimate, by_linear_programme(chances), 0, 1e-9)
    influence = []
    for cell, own in enumerate(np.eye(8)):
        move = 1e-6 * (own - chances * (CELLS.z == CELLS.z[cell]).to_numpy())
        influence.append((by_linear_programme(chances + move) - found.vector) / 1e-6)
    close(found.se, np.sqrt(chances @ np.array(influence) ** 2 / 40_000), 1e-4)


@pytest.mark.filterwarnings("ignore:The data contradicts")
def test_with_a_covariate_they_average_the_bounds_of_its_strata():
    random = np.random.default_rng(5)
    tables = [random_table(random) + 2000 for _ in range(2)]
    counts = np.concatenate([tables[0] * np.where(CELLS.z, 3, 1), tables[1]])
    frame = pd.concat([CELLS.assign(x=0), CELLS.assign(x=1)]).assign(n=counts)
    expected = np.average([by_linear_programme(t / 48_000) for t in tables], 0, [2, 1])
    options = ROLES | {"covariates": ["x"], "freq_weights": "n"}
    with pytest.raises(mest.InputError, match="needs several folds"):
        iv.bounds(frame, **options, folds=1)
    crossed = iv.bounds(frame, **options)
    assert (np.abs(crossed.estimate - expected) < 0.5 * crossed.se).all()


@pytest.mark.parametrize("discourages", [False, True])
def test_a_direct_effect_is_refuted(discourages):
    random, n = np.random.default_rng(0), 6000
    z, kind = random.integers(2, size=n), random.random(n)
    frame = pd.DataFrame({"z": z ^ discourages, "d": 1 * (kind < 0.3 + 0.15 * z)})
    sound = iv.bounds(frame.assign(y=1 * (random.random(n) < 0.3)), **ROLES)
    assert sound.inequalities.p_value > 0.5
    with pytest.warns(mest.MestWarning, match="contradicts the instrument's assumptions"):
        iv.bounds(frame.assign(y=1 * (random.random(n) < 0.15 + 0.4 * z)), **ROLES)


def test_bounds_refuse_what_they_cannot_take():
    with pytest.raises(mest.InputError, match="outcome that is 0 or 1, and 'y'"):
        iv.bounds(nested(), **ROLES)
    with pytest.raises(mest.InputError, match="learner needs covariates"):
        iv.bounds(nested(), **ROLES | {"outcome": "event"}, learner=mest.learners.GLM())


def test_small_absorbed_levels_of_noise_do_not_narrow_the_bounds():
    frame = nested().assign(noise=np.arange(2400) % 120)
    options = ROLES | {"outcome": "event", "weights": "w"}
    plain = iv.bounds(frame, **options)
    with pytest.warns(mest.MestWarning, match="The bounds are wider too"):
        absorbed = iv.bounds(frame, **options, absorb="noise")
    assert absorbed.vector[0] < plain.vector[0] < plain.vector[1] < absorbed.vector[1]


@pytest.mark.filterwarnings("ignore:Some rare categories")
def test_a_cell_with_one_row_does_not_stop_the_fit(tmp_path):
    frame = nested().assign(d=lambda f: f.d * f.z, k=lambda f: f.ward % 2)
    frame.loc[frame.index[frame.z == 0][0], "d"] = 1
    options = ROLES | {"outcome": "event", "cluster": "g"}
    found, plain = iv.bounds(frame, **options, covariates=["k"]), iv.bounds(frame, **options)
    assert (np.abs(found.vector - plain.vector) < plain.se).all()
    mest.write_report([found], tmp_path / "report.html")
    assert "interval for the effect" in (tmp_path / "report.html").read_text()


def test_bounds_that_cross_have_no_interval():
    with pytest.warns(mest.MestWarning, match="no effect fits the data"):
        found = iv.bounds(CELLS, **ROLES, freq_weights=np.array([900, 50, 25, 25, 50, 900, 25, 25]))
    assert "no effect fits" in str(found)
    with pytest.raises(mest.IdentificationError, match="bounds cross"):
        found.interval()


@pytest.mark.parametrize("absorb", [None, "hospital"])
def test_bias_components_are_least_squares_and_2sls(absorb):
    frame = nested().assign(year=lambda f: 2010 + f.month)
    options = {"covariates": ["a"], "absorb": absorb, "weights": "w", "cluster": "g"}
    found = iv.bias_components(
        frame, treatment="d", instrument="z", describe=["b", "year"], **options
    )
    x = pd.get_dummies(frame[["a", *filter(None, [absorb])]], drop_first=True).assign(one=1) * 1.0
    for name in "b", "year":
        peers = {"as_treated": (x.join(frame.d), None, None), "instrumental": (x, frame.d, frame.z)}
        for kind, parts in peers.items():
            peer = IV2SLS(frame[name], *parts, weights=frame.w).fit(
                cov_type="clustered", clusters=frame.g
            )
            own = found.summary().loc[name, kind]
            close([own.estimate, own.se], [peer.params["d"], peer.std_errors["d"]])
    assert len(pickle.loads(pickle.dumps(found)).plot().axes) >= 2
    frame = frame.assign(double=2 * frame.a + 7, one=3.0)
    for name in "a", "double", "one", *(["region"] if absorb else []):
        with pytest.raises(mest.InputError, match=f"'{name}' does not vary apart"):
            iv.bias_components(frame, treatment="d", instrument="z", describe=[name], **options)


def test_ramseys_f_on_card_is_the_published_one():
    roles = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}
    found = iv.tsls(mest.datasets.load("card"), **roles, covariates=CARD_CONTROLS, correction="hc1")
    close(found.linearity.statistic, 9.886839, 1e-6)
    assert (found.linearity.df, found.linearity.df_denominator) == (2, 3010 - 17)


def test_ramseys_test_with_absorbed_effects_clusters_and_weights():
    frame = nested().assign(z=lambda f: expit(2 * f.a) + f.z)
    found = iv.tsls(frame, **ROLES, covariates=["a"], absorb="hospital", weights="w", cluster="g")
    x = np.column_stack([frame.a, pd.get_dummies(frame.hospital)]).astype(float)
    fitted = sm.WLS(frame.z, x, frame.w).fit().predict()
    clustered = {"groups": frame.g, "use_correction": False}
    peer = sm.WLS(frame.z, np.c_[fitted**2, fitted**3, x], frame.w).fit(
        "pinv", "cluster", clustered
    )
    close(found.linearity.statistic, peer.f_test(np.eye(2, 2 + x.shape[1])).statistic)


def test_a_mean_that_cannot_but_be_linear_has_no_test():
    frame = nested()
    for options in {}, {"covariates": "C(ward)"}, {"absorb": "hospital"}:
        assert iv.tsls(frame, **ROLES, **options).linearity is None
    assert iv.tsls(frame.assign(k=frame.ward % 3), **ROLES, covariates=["k"]).linearity.df == 1
    with pytest.raises(mest.InputError, match="one numeric instrument"):
        _ = iv.tsls(frame, **ROLES | {"instrument": ["z", "a"]}).linearity
