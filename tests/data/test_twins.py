"""A code that was rounded in two ways makes two levels, and that is said."""

import numpy as np
import pandas as pd
import pytest

import mest
from mest.data.twins import warn_of_twins
from tests.support import ROLES, same, trial

FRAME = trial().assign(code=lambda f: np.arange(len(f)) % 60 // 2 + 250.1, site=lambda f: f.year)
USES = {
    "absorb": {"absorb": "code"},
    "interaction": {"absorb": [("site", "code")], "correction": "hc1"},
    "cluster": {"cluster": "code"},
    "category": {"covariates": "C(code)"},
}
PARTS = FRAME[:300], FRAME[300:].astype({"code": "float32"})


@pytest.mark.parametrize("use", USES)
def test_in_files_and_in_memory(use, tmp_path):
    for number, part in enumerate(PARTS):
        part.to_parquet(tmp_path / f"{number}.parquet")
    for data in mest.scan(tmp_path), pd.concat(PARTS):
        with pytest.warns(mest.MestWarning, match=r"250\.1 and 250\.100006\d+ of 'code' differ"):
            mest.iv.tsls(data, **ROLES, **USES[use])


@pytest.mark.filterwarnings("error")
def test_the_remedy_gives_the_answer_of_codes_as_text():
    mended = pd.concat(PARTS).round({"code": 1})
    as_text = FRAME.assign(code=FRAME.code.map("{:.1f}".format))
    same(*(mest.iv.tsls(data, **ROLES, absorb="code") for data in (mended, as_text)))


@pytest.mark.parametrize(
    "labels", [[0.3, 0.1 + 0.2], [3.0, 0.1 * 3 * 10], [-7.7, np.float32(-7.7)]]
)
def test_twins_of_other_kinds(labels):
    with pytest.warns(mest.MestWarning, match="differ only by rounding"):
        warn_of_twins("code", np.array([1.0, *labels], float))


SOUND = {
    "patient and visit": np.add.outer([1234567, 12345678901], np.arange(100) / 100).ravel(),
    "long identifiers": np.append(2.0**53 - np.arange(100), 0.5),
    "a running variable": np.random.default_rng(0).normal(size=100_000),
    "all float32": np.arange(1000, dtype="float32").astype(float) * np.float32(0.1),
}


@pytest.mark.parametrize("kind", SOUND)
def test_labels_that_are_only_close_get_no_warning(kind, recwarn):
    warn_of_twins("code", SOUND[kind])
    assert not recwarn.list
