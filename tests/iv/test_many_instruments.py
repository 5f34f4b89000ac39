"""Categorical instruments, UJIVE and the jackknife set, against dense matrices in plain NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import mest
from mest import iv
from mest.study import instruments
from tests.support import close, same

ROLES = {"outcome": "y", "treatment": "d", "instrument": "judge"}
quiet = pytest.mark.filterwarnings("ignore:With .* instruments", "ignore:The instrument is weak")


def courts(n=900, seed=0, spread=1.0):
    """Thirty judges in five courts. Three cases are heard together, and some judges have one."""
    random = np.random.default_rng(seed)
    g = np.arange(n) // 3
    judge = random.integers(30, size=n)[g]
    court, (x, hidden, noise) = judge % 5, random.normal(size=(3, n))
    d = 1.0 * (hidden + 0.3 * x < spread * random.normal(size=30)[judge])
    judge[:3] = [97, 98, 99]
    columns = {"y": d * (1 + x) + court - hidden + noise, "d": d, "x": x, "g": g, "court": court}
    more = {"year": random.integers(4, size=n), "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | more | {"judge": [f"J{code:02}" for code in judge]})


F = courts()


def hat(*parts):
    matrix = np.column_stack(parts).astype(float)
    return matrix @ np.linalg.pinv(matrix, 1e-10)


def dense(frame, by=None, weights=None):
    """y, d, M_W, M_X and G, for rows scaled by the roots of their weights."""
    root = np.sqrt(frame[weights].to_numpy() if weights else np.ones(len(frame)))[:, None]
    w = root * np.column_stack([frame.x, pd.get_dummies(frame.court), pd.get_dummies(frame.year)])
    narrow, wide, identity = hat(w), hat(w, root * pd.get_dummies(frame.judge)), np.eye(len(frame))
    own = identity if by is None else frame[by].to_numpy()[:, None] == frame[by].to_numpy()
    c = ((wide - narrow) * own) @ np.linalg.inv(identity - wide * own)
    y, d = (root * frame[["y", "d"]].to_numpy()).T
    return y, d, identity - narrow, identity - wide, wide - narrow - c @ (identity - wide)


CONTROLS = {"covariates": ["x"], "absorb": ["court", "year"]}


@pytest.mark.parametrize("by, weights", [(None, None), (None, "w"), ("g", "w")])
def test_ujive_and_both_its_standard_errors(by, weights):
    kept = F.iloc[3:]
    y, d, without_w, without_x, g = dense(kept, by, weights)
    effect = (g @ d) @ y / ((g @ d) @ d)
    u = y - effect * d
    constant = (g @ d) * (without_w @ u)
    for effects, score in ("constant", constant), (None, constant + (without_x @ d) * (g.T @ u)):
        options = {"method": "ujive", "effects": effects, "cluster": by, "weights": weights}
        result = iv.tsls(F, **ROLES, **CONTROLS, **options)
        totals = score if by is None else np.bincount(kept[by], score)
        close([result.estimate, result.se], [effect, np.linalg.norm(totals) / ((g @ d) @ d)], 1e-8)
    assert result.n_instruments == 25 and "Left out 3 rows" in str(result)


def test_every_spelling_of_the_design_is_the_same():
    expected = iv.tsls(F, **ROLES, **CONTROLS, method="ujive")
    dummies = pd.get_dummies(F.judge, drop_first=True)
    frame = F.join(dummies).assign(number=F.judge.str[1:].astype(int))
    for options in [
        CONTROLS | {"instrument": "C(number)"},
        CONTROLS | {"instrument": "C(court) * C(number)"},
        {"covariates": "x + C(court) + C(year)"},
    ]:
        same(iv.tsls(frame, **ROLES | options, method="ujive"), expected)
    with pytest.warns(mest.MestWarning, match="Left out the instrument 'J26'"):
        listed = iv.tsls(frame, **ROLES | CONTROLS | {"instrument": list(dummies)}, method="ujive")
    same(listed, expected)
    assert pickle.loads(pickle.dumps(expected)).weak_iv_set() == expected.weak_iv_set()


def test_counts_equal_repeated_rows():
    counts, options = np.arange(len(F)) % 3 + 1, ROLES | CONTROLS | {"method": "ujive"}
    counted = iv.tsls(F, **options, freq_weights=counts)
    repeated = iv.tsls(F.loc[F.index.repeat(counts)], **options)
    same(counted, repeated)
    close(counted.weak_iv_set(), repeated.weak_iv_set())


@quiet
def test_2sls_on_a_category_equals_dummies_as_columns_or_as_codes(monkeypatch, tmp_path):
    from linearmodels import IV2SLS

    kept = F.iloc[3:]
    controls = pd.get_dummies(kept.court).rename(columns=str).assign(x=kept.x) * 1.0
    spare = pd.get_dummies(kept.judge).iloc[:, 5:] * 1.0  # one judge in each court is redundant
    theirs = IV2SLS(kept.y, controls, kept.d, spare).fit(debiased=True)
    options = ROLES | {"covariates": ["x"], "absorb": "court", "correction": "hc1"}
    kept.to_parquet(tmp_path / "cases.parquet")
    results = [iv.tsls(data, **options) for data in (kept, mest.scan(tmp_path))]
    monkeypatch.setattr(instruments, "_MOST_DUMMIES", 10)
    for ours in *results, iv.tsls(kept, **options):
        close([ours.estimate, ours.se], [theirs.params["d"], theirs.std_errors["d"]])
        close([ours.sargan.statistic, ours.sargan.df], [theirs.sargan.stat, 24])


@quiet
def test_a_formula_may_mix_categories_and_numbers():
    frame = F.assign(a=F.w**2, b=1.0 * (F.year == 1), c=1.0 * (F.year == 2), e=1.0 * (F.year == 3))
    same(*(iv.tsls(frame, **ROLES | {"instrument": z}) for z in ("I(w**2) + C(year)", [*"abce"])))


@quiet
@pytest.mark.parametrize("method", ["2sls", "ujive"])
def test_the_set_ends_where_the_jackknife_statistic_is_critical(method):
    y, d, without_w, _, g = dense(F.iloc[3:])
    ((lower, upper),) = iv.tsls(F, **ROLES, **CONTROLS, method=method).weak_iv_set()
    for end in lower, upper:
        u = without_w @ (y - end * d)
        terms = u * ((g + g.T) @ u) / 2
        statistic = terms.sum() / np.sqrt(2 * (terms**2 / np.diag(without_w)).sum())
        close(statistic, (chi2.ppf(0.95, 25) - 25) / np.sqrt(2 * chi2.ppf(0.95, 25)))


def test_2sls_warns_when_its_bias_matters():
    with pytest.warns(mest.MestWarning) as caught:
        iv.tsls(courts(3000, spread=0.25), **ROLES, **CONTROLS)
    for part in "leans towards least squares", "classical first-stage F":
        assert any(part in str(w.message) for w in caught)
    assert iv.tsls(courts(20_000).iloc[3:], **ROLES, **CONTROLS).first_stage.f_statistic > 100


def test_an_outcome_far_from_zero_warns():
    with pytest.warns(mest.MestWarning, match="far from zero.*Subtract its mean"):
        iv.tsls(F.assign(y=F.y + 1e4), **ROLES, **CONTROLS, method="ujive")


@pytest.mark.filterwarnings("ignore:.*has only")
@pytest.mark.parametrize(
    "options, message",
    [
        ({"cluster": "judge"}, "assignment is by case"),
        ({"cluster": "court", "absorb": "court"}, "assignment is by case"),
        ({"cluster": ["g", "year"]}, "one way of clustering"),
        ({"instrument": "C(court)", "absorb": "court"}, "do not vary apart"),
        ({"instrument": "C(judge) + y"}, "only one role"),
        ({"instrument": "C(jugde)"}, "judge"),
        ({"treatment": ["d", "x"]}, "one treatment"),
        ({"method": "liml", "effects": "varying"}, "not LIML"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mest.MestError, match=message):
        iv.tsls(F, **ROLES | {"method": "ujive"} | options)


def test_it_cannot_be_refitted_or_streamed(tmp_path):
    F.to_parquet(tmp_path / "cases.parquet")
    with pytest.raises(mest.InputError, match="UJIVE.*cannot run on mest.scan"):
        iv.tsls(mest.scan(tmp_path), **ROLES, method="ujive")
    with pytest.raises(mest.InputError, match="multiplier"):
        iv.tsls(F, **ROLES, **CONTROLS, method="ujive").bootstrap(5)


@quiet
def test_an_identifier_that_is_used_as_a_number_warns():
    with pytest.warns(mest.MestWarning, match=r"write 'C\(judge\)'"):
        iv.tsls(F.assign(judge=F.judge.str[1:].astype(int)), **ROLES, method="ujive")
