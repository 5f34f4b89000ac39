"""What must not matter, for every estimator. A new one joins by a line in ESTIMATORS."""

import copy
import pickle
import re
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mest
from mest import equations as eq
from mest import iv
from mest.engine import devices
from mest.fitting import guards
from mest.iv.exclusion import scoring
from tests.sources import SOURCES, trial_as_sas
from tests.support import ROLES, close, nested, same, trial

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

X = {"covariates": ["income", "year", "square", "region"]}
CUT = {"outcome": "y", "treatment": "above", "running": "running", "cutoff": 0.0}
EXCLUSION = ROLES | {"predictors": ["income", "year"], "folds": "fold"}


@pytest.fixture(autouse=True)
def few_trees(monkeypatch):
    """What must not matter to a forest must not matter to any of its trees."""
    monkeypatch.setattr(scoring, "_TREES", 8)


def engine(function, block):
    return lambda data, **options: function(block, data, **{"missing": "drop"} | options)[["d"]]


def survival(data, **options):
    roles = {"time": "time", "event": "seen", "treatment": "d", "instrument": "z"}
    return iv.complier_survival(data, **roles, **X, horizon=6, **options)


# Each is an estimator, and the checks that do not apply to it.
ESTIMATORS = {
    "fit": (engine(mest.fit, eq.linear_iv("y", "d", "z", X["covariates"])), ""),
    "gmm": (
        engine(mest.gmm, eq.linear_iv("y", "d", ["z", "fold"], "income + year + region")),
        "",
    ),
    "weighted": (partial(iv.weighted_late, **ROLES, **X), ""),
    "augmented": (partial(iv.weighted_late, **ROLES, **X, augment="both"), ""),
    "matched": (partial(iv.matched_late, **ROLES, **X, caliper=0.05), "weights files"),
    "tsls": (partial(iv.tsls, **ROLES, **X), ""),
    "liml": (partial(iv.tsls, **ROLES | {"instrument": ["z", "running"]}, **X, method="liml"), ""),
    "profile": (partial(iv.profile, treatment="d", instrument="z", describe=["running"], **X), ""),
    "dr": (partial(iv.dr_late, **ROLES, **X, folds="fold"), ""),
    "dr stacked": (partial(iv.dr_late, **ROLES, **X, folds=1), ""),
    "debiased": (partial(iv.weighted_late, **ROLES, **X, folds="fold"), ""),
    "partially linear": (partial(iv.partially_linear, **ROLES, **X, folds="fold"), ""),
    "rd": (partial(iv.fuzzy_rd, **CUT, **X), ""),
    "exclusion": (partial(iv.exclude_noncompliers, **EXCLUSION), "files"),
    "soft exclusion": (partial(iv.exclude_noncompliers, **EXCLUSION, weighting="soft"), "files"),
    "survival": (survival, ""),
    "synthetic": (partial(iv.synthetic_cace, **ROLES, **X), "files"),
}


def each(without=None):
    names = [name for name, (_, lacks) in ESTIMATORS.items() if without not in lacks.split()]
    return pytest.mark.parametrize(
        "name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in names]
    )


def data(name, seed=0):
    frame = trial(900, seed, one_sided=name == "synthetic")
    if name == "survival":
        lifetime, lost = np.ceil(6 * np.exp((frame.y - frame.y.mean()) / 3)), 1 + frame.g % 20
        frame = frame.assign(time=np.minimum(lifetime, lost), seen=1 * (lifetime <= lost))
    return frame


def run(name, frame=None, **options):
    return ESTIMATORS[name][0](data(name) if frame is None else frame, **options)


@cache
def baseline(name, seed=0):
    return run(name, data(name, seed))


@each()
@pytest.mark.parametrize("seed", [0, 1])
def test_row_order(name, seed):
    same(run(name, data(name, seed).sample(frac=1, random_state=seed)), baseline(name, seed))


@each()
def test_units(name):
    frame = data(name)
    moved = frame.assign(
        income=100 * frame.income, year=frame.year - 2010, square=(frame.year - 2010) ** 2
    )
    same(run(name, moved), baseline(name))


@each()
@pytest.mark.parametrize("origin, unit", [(2010, 1), (20_100_101, 10_000), (20_100_101, 100)])
def test_origins(name, origin, unit):
    """Six years from 2010; and the same or six months as yyyymmdd, each with its square."""
    frame = data(name).assign(step=lambda f: (f.year - 2000) * 6 // 21)

    def from_(year):
        return run(name, frame.assign(year=year, square=year**2))

    if name == "fit" and unit == 100:  # a block's columns are not centred, and 11 digits cancel
        with pytest.raises(mest.IdentificationError, match="'year', 'square'.*centre"):
            from_(origin + unit * frame.step)
        return
    # GMM's normal equations hold the square of a date's distance from zero, and lose those digits.
    same(from_(origin + unit * frame.step), from_(frame.step), 1e-4 if name == "gmm" else 1e-6)


@each()
def test_float32_columns_equal_their_float64_twins(name):
    frame = data(name)
    numeric = frame.select_dtypes("number").columns
    single = frame.astype(dict.fromkeys(numeric, "float32"))
    same(run(name, single), run(name, single.astype(dict.fromkeys(numeric, "float64"))), 1e-9)
    same(run(name, single), baseline(name), 1e-4)


@each()
@pytest.mark.parametrize("correction, cluster", [("hc1", None), ("hc0", "g")])
@pytest.mark.filterwarnings("ignore:.*rests on effectively")
def test_frequency_weights_equal_repeated_rows(name, correction, cluster):
    frame, options = data(name), {"correction": correction, "cluster": cluster}
    counts = np.random.default_rng(1).integers(0, 4, len(frame))
    repeated = run(name, frame.loc[frame.index.repeat(counts)], **options)
    counted = run(name, frame, freq_weights=counts, **options)
    same(counted, repeated)
    assert counted.n == repeated.n


@each("weights")
def test_a_zero_weight_equals_a_dropped_row_and_scale_is_immaterial(name):
    frame = data(name)
    zeroed = frame.assign(
        w=1e6 * frame.w.where(frame.g > 5, 0), income=frame.income.where(frame.g > 2)
    )
    options = {"weights": "w", "cluster": "g", "correction": "hc1"}
    same(run(name, zeroed, **options), run(name, frame[frame.g > 5], **options))


@each()
@pytest.mark.parametrize("correction", ["hc1", "hc3"])
def test_singleton_clusters_equal_no_clusters(name, correction):
    alone = run(name, cluster=np.arange(900), correction=correction)
    same(alone, run(name, correction=correction))


@each()
def test_block_size(name, monkeypatch):
    expected = baseline(name)
    monkeypatch.setattr(devices, "block_size", lambda width: 256)
    same(run(name), expected, 1e-9)


@each()
def test_files(name, tmp_path):
    frame = data(name).sort_values("region")  # so that the files' levels differ
    for number, rows in enumerate([slice(100), slice(100, 650), slice(650, None)]):
        frame.iloc[rows].to_parquet(tmp_path / f"{number}.parquet")
    files, options = mest.scan(tmp_path, batch_rows=200), {"cluster": "g", "weights": "w"}
    if "files" in ESTIMATORS[name][1]:
        with pytest.raises(mest.InputError, match="cannot run on mest.scan"):
            run(name, files)
        assert files.passes == 0
    else:
        same(run(name, files, **options), run(name, frame, **options), 1e-9)


@each("files")
def test_other_sources(name, tmp_path):
    frame = data(name)
    sources = [make(frame, tmp_path) for make in SOURCES.values()]
    if name != "survival":  # whose times the stored file lacks
        sources.append(trial_as_sas(tmp_path))
    for source in sources:
        same(run(name, mest.scan(source, batch_rows=400)), baseline(name), 1e-9)


@each()
def test_the_input_is_untouched_and_the_seed_decides(name):
    frame = data(name)
    result = run(name, frame)
    pd.testing.assert_frame_equal(frame, data(name))
    pd.testing.assert_frame_equal(result.summary(), baseline(name).summary(), check_exact=True)
    same(run(name, pl.from_pandas(frame)), result)


@each()
def test_rows_keep_their_index(name):
    result = baseline(name)
    influence = getattr(result, "candidates", result).influence()
    assert len(influence) == result.n and influence.index.isin(data(name).index).all()
    close(np.sqrt((influence**2).sum()) / result.n, getattr(result, "candidates", result).se, 1e-7)


@each()
def test_missing_values_share_one_mask(name):
    frame = data(name)
    holed = frame.assign(
        income=frame.income.where(frame.g != 1), g=frame.g.where(frame.g != 2), unused=np.nan
    )
    kept = frame[~frame.g.isin([1, 2])]
    with pytest.warns(mest.MestWarning, match=f"Dropped {900 - len(kept)} rows"):
        result = run(name, holed, cluster="g")
    same(result, run(name, kept, cluster="g"))
    assert result.n_dropped == 900 - len(kept)
    with pytest.raises(mest.InputError, match="missing"):
        run(name, holed, missing="raise")


@pytest.fixture
def gaps(monkeypatch):
    """Has mest's own functions checked against plain JAX as a user's are, and lists the gaps."""
    found, proved = [], guards.proved

    def recording(*arguments):
        model, gap = proved(*arguments)
        found.append(gap)
        return model, gap

    monkeypatch.setattr(guards, "proved", recording)
    monkeypatch.setattr(guards, "_is_due", lambda bound: True)
    return found


@each()
def test_the_rewritten_psi_equals_plain_jax(name, gaps):
    run(name)
    assert max(gaps) < 1e-10


def holds_rows(stored, column):
    """Whether a pickle has most of a column's values, from any origin and in float64 or float32.

    Differences between rows survive centring. They are sought among the differences between
    numbers that lie at any one distance from each other, as a matrix's column does.
    """
    wanted = np.abs(np.diff(column))
    for kind in np.dtype("f8"), np.dtype("f4"):
        for offset in range(kind.itemsize):
            count = (len(stored) - offset) // kind.itemsize
            with np.errstate(all="ignore"):
                numbers = np.frombuffer(stored, kind, count, offset).astype(float)
                for stride in range(1, 13):
                    steps = np.sort(np.abs(numbers[stride:] - numbers[:-stride]))
                    ends = steps.searchsorted([wanted * (1 - 1e-5), wanted * (1 + 1e-5)])
                    if (ends[1] > ends[0]).mean() > 0.5:
                        return True
    return False


@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_a_design_that_is_planted_in_a_pickle_is_found(kind):
    frame, result = data("tsls"), copy.copy(baseline("tsls"))
    design = iv.Study(frame, **ROLES, **X, centre=True).rows["x"]
    vars(result)["method"] = result.method, design.astype(kind)
    assert holds_rows(pickle.dumps(result), frame.income)


@each()
def test_pickling(name):
    result = baseline(name)
    stored = pickle.dumps(result)
    copy = pickle.loads(stored)
    assert str(copy) == str(result) and re.search(r"rows used", copy._repr_html_())
    assert not holds_rows(stored, data(name).income) or "exclusion" in name
    if hasattr(result, "weak_iv_set"):
        assert copy.weak_iv_set() == result.weak_iv_set()
    if hasattr(result, "plot"):
        assert copy.plot()._repr_png_().startswith(b"\x89PNG")


SEVERAL = ROLES | {"instrument": ["z", "event"]}
ABSORBING = {
    "tsls": partial(iv.tsls, **ROLES),
    "2sls": partial(iv.tsls, **SEVERAL),
    "liml": partial(iv.tsls, **SEVERAL, method="liml"),
    "weighted": partial(iv.weighted_late, **ROLES),
    "augmented": partial(iv.weighted_late, **ROLES, augment="both"),
    "dr stacked": partial(iv.dr_late, **ROLES, folds=1),
    "profile": partial(iv.profile, treatment="d", instrument="z", describe=["running"]),
    "rd": partial(iv.fuzzy_rd, **CUT, bandwidth=0.9),
}


@pytest.mark.parametrize("name", ABSORBING)
def test_absorbed_equals_dummies(name):
    frame, options = nested(), {"cluster": "g", "weights": "w", "correction": "hc1"}
    absorbed = ABSORBING[name](frame, covariates=["a"], absorb=["hospital", "ward"], **options)
    same(absorbed, ABSORBING[name](frame, covariates="a + hospital + C(ward)", **options), 1e-7)


@pytest.mark.parametrize("name", ["2sls", "augmented", "profile"])
def test_the_sums_by_level_equal_plain_jax(name, gaps):
    ABSORBING[name](nested(), covariates=["a"], absorb=["hospital", "ward"])
    assert max(gaps) < 1e-10


def test_absorbed_equals_dummies_in_the_rows_that_exclusion_keeps():
    frame = nested()
    result = iv.exclude_noncompliers(
        frame, **ROLES, predictors=["a", "b"], absorb="ward", learner=mest.learners.GLM()
    )
    same(result, iv.tsls(frame[result.kept], **ROLES, covariates="C(ward)"))


@pytest.mark.parametrize("name", ["tsls", "liml", "weighted", "dr"])
@pytest.mark.filterwarnings("ignore:.*badly calibrated")
def test_absorbing_from_files_in_small_blocks(name, tmp_path, monkeypatch):
    frame = nested().sort_values("hospital").assign(fold=lambda f: f.g % 2)
    estimator = ABSORBING.get(name, partial(iv.dr_late, **ROLES, folds="fold"))
    options = {
        "covariates": ["a"],
        "absorb": [("hospital", "fold") if name == "tsls" else "hospital", "ward"],
    }
    options |= {"cluster": "g", "freq_weights": "copies", "correction": "hc1"}
    expected = estimator(
        frame.loc[frame.index.repeat(frame.copies)], **options | {"freq_weights": None}
    )
    for number, rows in enumerate([slice(100), slice(100, 1650), slice(1650, None)]):
        frame.iloc[rows].to_parquet(tmp_path / f"{number}.parquet")
    monkeypatch.setattr(devices, "block_size", lambda width: 256)
    same(estimator(mest.scan(tmp_path, batch_rows=500), **options), expected)
