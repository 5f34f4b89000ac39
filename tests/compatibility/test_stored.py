"""Results pickled by earlier releases open. Add a file for a new format; never replace one.

Each file holds results beside the answers that the first release gave for them.
"""

import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import mest
from mest import storage
from tests.stored.questions import QUESTIONS, plain
from tests.support import STORED, close, trial


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def stored_files(prefix):
    paths = sorted(STORED.glob(f"{prefix}-*.pickle.gz"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def stored_again(path):
    """A file's contents, after being written by this release too."""
    return pickle.loads(pickle.dumps(opened(path)))


@pytest.mark.parametrize("read", [opened, stored_again])
@stored_files("results")
def test_stored_results_open_whole(path, read):
    stored = read(path)
    for result, table in stored.values():
        close(result.summary(), table, 1e-12)
        assert "rows used" in str(result)
    results = {name: result for name, (result, _) in stored.items()}
    close(results["fit"].derive(lambda t: t["a"][1]).se, results["derived"].se)
    for name in "weighted", "matched", "tsls", "dr", "rd", "exclusion":
        assert any(a < results[name].estimate < b for a, b in results[name].weak_iv_set())
    assert len(results["weighted"].balance()) == 8 and len(results["profile"].balance()) == 1
    close(results["conditional"].at({"region": ["north"]}).se, results["conditional"].se[0])
    close(results["dr"].exclusion_sensitivity([0, 1]).se, results["sensitivity"].se)
    assert len(results["exclusion"].predict(trial(10))) == 10


@pytest.mark.filterwarnings("ignore:The complier share is near zero")
@pytest.mark.parametrize("read", [opened, stored_again])
@stored_files("models")
def test_stored_formulas_and_learners_answer_as_they_did(path, read):
    stored = read(path)
    frame = trial().assign(site=lambda f: (f.g % 3).astype("category"))
    for name, (result, answers) in stored.items():
        if "summary" in answers:
            close(result.summary(), answers["summary"], 1e-12)
        if "predict" in answers:
            np.testing.assert_array_equal(result.predict(frame), answers["predict"], name)
    result, answers = stored["formula conditional"]
    close(result.at(frame.head(12)).summary(), answers["at"], 1e-9)
    result, answers = stored["row effects"]
    close(result.effects, answers["effects"], 0)
    for name in "report", "set", "test", "learners", "simulation":
        assert str(stored[name][0]) == stored[name][1]["text"]


KINDS = opened(STORED / "kinds-2.pickle.gz")


def assert_alike(now, then):
    if isinstance(then, dict):
        assert now.keys() >= then.keys()
        for key, value in then.items():
            assert_alike(now[key], value)
    elif isinstance(then, np.ndarray):
        np.testing.assert_allclose(now, then, 1e-9, 1e-13)
    else:
        assert now == then


@pytest.mark.parametrize("name", KINDS["results"])
def test_each_kind_of_result_answers_as_it_did(name):
    stored, answers = KINDS["results"][name]
    result = pickle.loads(stored)
    for version in result, pickle.loads(pickle.dumps(result)):
        assert_alike(
            {question: plain(QUESTIONS[question](version)) for question in answers}, answers
        )


def test_no_released_kind_is_forgotten():
    assert set(KINDS["released"]) <= {*storage.KINDS, *storage._OTHERS}


@pytest.mark.parametrize("prefix", ["results", "models"])
def test_a_pickle_names_one_function_of_mest_and_nothing_of_pandas(prefix):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    for name, (result, _) in opened(STORED / f"{prefix}-1.pickle.gz").items():
        if "encoder" not in name:  # scikit-learn's own pickle holds a pandas index
            Listing(io.BytesIO(pickle.dumps(result))).load()
    assert {n for n in named if n.startswith(("mest", "pandas"))} == {"mest.storage.restore"}


def test_every_stored_kind_can_be_found():
    assert all(hasattr(storage.find(kind), "__reduce__") for kind in storage.KINDS)
    with pytest.raises(mest.InputError, match="newer mest"):
        storage.restore(storage.FORMAT + 1, "Fit", {})


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", None, "c"], name="id"),
        pd.Index([("a", 1), 2.5, None], tupleize_cols=False),
        pd.DatetimeIndex(["2020-01-01", "2020-01-05", None], tz="Asia/Tokyo"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "c", "a"], ordered=True),
        pd.Index([2**60, None, 1], dtype="Int64"),
        pd.interval_range(0, 3, closed="left"),
        pd.MultiIndex.from_arrays([["x", "y", "x"], [3, 2, 1]], names=["a", None]),
        pd.RangeIndex(4, 10, 2),
    ],
)
def test_any_index_comes_back_as_it_was(index):
    series = pd.Series([1.0, 2.0, 3.0], index, name="effect")
    rows = pickle.loads(pickle.dumps(mest.iv.RowEffects(series, series > 1, 2.0)))
    pd.testing.assert_series_equal(rows.effects, series)
    pd.testing.assert_series_equal(rows.complier_share, series > 1)
