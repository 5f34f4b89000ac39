"""Results pickled by earlier releases open. Add a file for a new format; never replace one."""

import gzip
import pickle

import pytest

from .support import STORED, close, trial


@pytest.mark.parametrize("path", sorted(STORED.glob("results-*.pickle.gz")), ids=lambda p: p.name)
def test_stored_results_open_whole(path):
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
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
