"""Results pickled by earlier releases open. Add a file for a new format; never replace one.

Each file holds results beside the answers that the release which wrote it gave.
"""

import gzip
import pickle

import numpy as np
import pytest

from .support import STORED, close, trial


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def stored_files(prefix):
    paths = sorted(STORED.glob(f"{prefix}-*.pickle.gz"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@stored_files("results")
def test_stored_results_open_whole(path):
    stored = opened(path)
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
@stored_files("models")
def test_stored_formulas_and_learners_answer_as_they_did(path):
    stored = opened(path)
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
