"""Near-far matching against brute force, and the description of providers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.spatial.distance import cdist

import mest
from mest import iv
from tests.support import close, nested

X = {"instrument": "z", "covariates": ["a", "b"]}


def small(seed, is_binary, n=11):
    random = np.random.default_rng(seed)
    z = random.permutation(n) % 2 if is_binary else random.integers(10, size=n) / 10
    numbers = dict(zip("ab", random.normal(size=(2, n)), strict=True))
    labels = {name: random.choice(list("pq"), n) for name in ("site", "sex", "race")}
    return pd.DataFrame({"z": z, **numbers, **labels}, index=[f"r{k}" for k in range(n)])


def matchings(rows, allowed):
    if not rows:
        yield []
        return
    first, *rest = rows
    yield from matchings(rest, allowed)
    for other in rest:
        for pair in {(first, other), (other, first)} & allowed:
            for others in matchings([row for row in rest if row != other], allowed):
                yield [pair, *others]


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6])  # with 3, the covariates separate the arms
@pytest.mark.parametrize(
    "is_binary, options",
    [
        (True, {"exact": "site", "caliper": None}),
        (True, {"caliper": 0.7}),
        (True, {"caliper": 1.2, "balance": ["sex", "race"]}),
        (True, {"exact": "site", "caliper": None, "balance": ["sex", "race"]}),
        (False, {"caliper": None, "separation": 0.4}),
        (False, {"exact": "site", "caliper": 1.5, "separation": 0.2}),
    ],
)
def test_it_equals_brute_force(seed, is_binary, options):
    f = small(seed, is_binary)
    x, z, site = f[["a", "b"]].to_numpy(), f.z.to_numpy(), f.site.to_numpy()
    distance = cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(x.T)))
    model = sm.Logit if is_binary else sm.OLS
    score = sm.add_constant(x) @ model(z, sm.add_constant(x)).fit(disp=0).params
    allowed = (z[:, None] - z).round(6) >= max(options.get("separation", 0), 0.01)
    allowed &= np.abs(score[:, None] - score) <= (options["caliper"] or np.inf) * score.std(ddof=1)
    allowed &= (site[:, None] == site) | ("exact" not in options)
    levels = [
        pd.get_dummies(c).to_numpy(int) for c in (f.sex, f.sex + f.race) if "balance" in options
    ]

    def rank(pairs):
        gaps = [np.abs(sum(level[i] - level[j] for i, j in pairs)).sum() for level in levels]
        return -len(pairs), *gaps, sum(distance[pair] for pair in pairs)

    possible = set(map(tuple, np.argwhere(allowed).tolist()))
    found = iv.near_far(f, **X, **options)
    assert found.index.equals(f.index) and (found.pair.isna() == found.encouraged.isna()).all()
    places = found.assign(row=range(len(f))).dropna().pivot(index="pair", columns="encouraged")
    pairs = list(map(tuple, places["row"][[1, 0]].to_numpy().tolist()))
    assert set(pairs) <= possible
    close(rank(pairs), min(map(rank, matchings(list(range(len(f))), possible))), 1e-8)


def test_its_pairs_feed_the_estimators_and_the_balance_table():
    f = nested().set_axis(np.arange(len(nested())) // 2)  # an index with repeats
    with pytest.warns(mest.MestWarning, match="index has repeated labels"):
        pairs = iv.near_far(f, **X, exact="hospital", balance="ward")
    kept = f.assign(**{k: v.to_numpy() for k, v in pairs.items()}).dropna(subset="pair")
    gaps = kept[kept.z == 1].set_index("pair")[["y", "d"]] - kept[kept.z == 0].set_index("pair")
    effect = iv.tsls(kept, outcome="y", treatment="d", instrument="encouraged", cluster="pair")
    ratio = gaps.y.sum() / gaps.d.sum()
    close(
        [effect.estimate, effect.se],
        [ratio, np.linalg.norm(gaps.y - ratio * gaps.d) / gaps.d.sum()],
    )
    row, spread = (
        iv.pair_balance(f, pairs, **X).loc["a"],
        f.groupby("z").a.var(ddof=0).mean() ** 0.5,
    )
    differences = [one.groupby("z").a.mean().diff().iloc[1] / spread for one in (f, kept)]
    close(row[["smd_before", "smd_after"]], differences)


def test_more_separation_keeps_fewer_pairs_and_balance_keeps_their_number():
    f = nested(600).assign(z=lambda f: f.z + f.running / 2)
    options = X | {"exact": "hospital"}
    path = iv.separation_path(f, treatment="d", **options, separations=[0.8, 0, 99])
    pairs = iv.near_far(f, **options, separation=0.8)
    gap = f.d[pairs.encouraged == 1].mean() - f.d[pairs.encouraged == 0].mean()
    close(path.table.loc[0.8, ["pairs", "first_stage"]], [pairs.pair.nunique(), gap])
    assert path.table.pairs.is_monotonic_decreasing and path.table.pairs[99] == 0
    assert pickle.loads(pickle.dumps(path)).plot()._repr_png_().startswith(b"\x89PNG")
    balanced = iv.near_far(f, **options, separation=0.8, balance="ward")
    assert balanced.pair.nunique() == pairs.pair.nunique()
    assert (f.z * (2 * balanced.encouraged - 1)).groupby(balanced.pair).sum().min() >= 0.8


def test_what_cannot_be_matched_is_named():
    f = small(0, True, 40)
    with pytest.warns(mest.MestWarning, match="Dropped 1 rows with missing values in 'site'"):
        found = iv.near_far(f.assign(site=f.site.drop("r3")), **X, exact="site")
    assert np.isnan(found.pair["r3"])
    with pytest.raises(mest.InputError, match="No two rows can be paired"):
        iv.near_far(f, **X, separation=2)
    with pytest.raises(mest.InputError, match="stratum of 3,000 rows.*exactly on more"):
        iv.near_far(small(0, False, 3000), **X)


def test_providers_are_described_as_pandas_would():
    f = nested()
    found = iv.describe_providers(
        f, provider="g", treatment="d", hospital="hospital", instrument="z"
    )
    close(found.providers, f.groupby("g").d.agg(["size", "mean"]))
    arms = f.groupby(["hospital", "z"]).d
    close(found.hospitals.estimate, arms.mean().unstack().diff(axis=1)[1])
    close(found.hospitals.se, (arms.var(ddof=0) / arms.size()).groupby("hospital").sum() ** 0.5)
    for kind in "caseload", "rates", "strength":
        assert pickle.loads(pickle.dumps(found)).plot(kind)._repr_png_().startswith(b"\x89PNG")


def test_the_weight_curves_are_the_papers():
    encouraged, unencouraged = iv.weight_curves(k=[1, 3]).axes[1].lines
    e = encouraged.get_xdata()
    close(encouraged.get_ydata(), np.minimum(3 * e, 1 - e) / (3 * e))
    close(unencouraged.get_ydata(), np.minimum(3 * e, 1 - e) / (1 - e))


def test_a_path_needs_a_continuous_instrument_and_numbers():
    f = nested(200)
    with pytest.raises(mest.InputError, match="has only two values"):
        iv.separation_path(f, treatment="d", **X)
    f = f.assign(z=f.z + f.running)
    for bad in [], "far":
        with pytest.raises(mest.InputError, match="must be a list of numbers"):
            iv.separation_path(f, treatment="d", **X, separations=bad)
    assert iv.separation_path(f, treatment="d", **X, separations=99).table.pairs.tolist() == [0]


@pytest.mark.parametrize(
    ("covariates", "exact", "arm"),
    [
        (["age", "site"], "site", 1),
        ("age * C(site)", ["site", "sex"], 0),
        (["age", "is_first"], "site", 1),
    ],
)
def test_a_stratum_with_one_arm_is_unmatched_though_a_covariate_marks_it(covariates, exact, arm):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"age": rng.normal(size=320), "site": np.repeat(list("abcd"), 80)})
    data = data.assign(sex=np.arange(320) % 2, is_first=1 * (data["site"] == "a"))
    data["z"] = np.where(data["is_first"], arm, rng.integers(0, 2, 320))
    pairs = mest.iv.near_far(data, instrument="z", covariates=covariates, exact=exact, caliper=50)
    most = pd.crosstab([data[name] for name in np.ravel(exact)], data["z"]).min(axis=1).sum()
    assert pairs["pair"].nunique() == most
    assert pairs["pair"][:80].isna().all()
