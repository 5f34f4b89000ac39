"""Complier profiles against R's ivdesc."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import mest
from mest import iv
from tests.support import close, entries, peer, trial

ROLES = {"treatment": "d", "instrument": "z"}
NAMES = {"sample": "sample", "co": "complier", "nt": "never_taker", "at": "always_taker"}
SMALL = pd.DataFrame(
    {
        "x": [1, 4, 2, 7, 3, 5, 6, 2, 8, 3, 9, 4],
        "d": [0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 1],
        "z": [0] * 5 + [1] * 7,
    }
)


@pytest.mark.parametrize("name", entries("ivdesc"))
def test_stored_values(name):
    entry, spec, frame = peer(name)
    result = iv.profile(frame, treatment=spec["D"], instrument=spec["Z"], describe=[spec["X"]])
    table, cells = result.summary(), entry["cell_n"]
    for short in "sample", "co", "nt":
        theirs, count = entry["groups"][short], cells.get(short, spec["n"])
        mean, share = table.loc[spec["X"], NAMES[short]], table.loc["share", NAMES[short]]
        close(
            [mean.estimate, mean.se * (count / (count - 1)) ** 0.5], [theirs["mu"], theirs["mu_se"]]
        )
        close(
            [share.estimate, share.se * (cells["z1"] / (cells["z1"] - 1)) ** 0.5],
            [theirs["pi"], theirs["pi_se"]],
        )
    close(result.balance()["p_value"], entry["balance_p"])
    assert table.loc[("share", "always_taker"), "estimate"] == 0
    assert table.loc[spec["X"], "always_taker"].isna().all()


def test_a_small_example_by_hand():
    with pytest.warns(mest.MestWarning, match="weak"):
        result = iv.profile(SMALL, **ROLES, describe="x")
    table = result.summary()
    close(table["estimate"], [4.5, 2.954545, 5, 5.5, 1, 0.314286, 0.4, 0.285714], 2e-6)
    factors = np.sqrt([12 / 11, 12 / 11, 2, 2])
    close(table.loc["x", "se"] * factors, [0.733402, 2.761063, 2, 0.5])
    close(
        result.balance()["p_value"],
        stats.ttest_ind(SMALL.x[:5], SMALL.x[5:], equal_var=False).pvalue,
    )
    between = result.contrasts()["x", "always_taker - never_taker"]
    close([between.estimate, between.se], [-0.5, np.sqrt(2 + 1 / 8)])


def test_adjustment_and_categories():
    frame = trial()
    result = iv.profile(frame, **ROLES, describe=["region", "year"], covariates=["income"])
    p = sm.Logit(frame.z, sm.add_constant(frame.income)).fit(disp=0).predict()
    always, never = frame.d * (1 - frame.z) / (1 - p), (1 - frame.d) * frame.z / p
    for variable, values in ("year", frame.year), ("region[north]", frame.region == "north"):
        expected = [
            np.average(values, weights=w) for w in (None, 1 - always - never, always, never)
        ]
        close(result.summary().loc[variable, "estimate"], expected)
    close(result.bootstrap(500).se, result.se, 0.2, 1e-12)


def test_an_empty_stratum_leaves_the_other_contrasts():
    result = iv.profile(trial(one_sided=True), **ROLES, describe=["year"])
    for table in result.contrasts().summary(), result.bootstrap(50).summary().loc[["year"]]:
        assert table["se"].notna().tolist() == ["always" not in label for _, label in table.index]


def test_a_negative_first_stage_is_refused():
    with pytest.raises(mest.InputError, match="negative"):
        iv.profile(trial().assign(z=lambda f: 1 - f.z), **ROLES, describe=["year"])
