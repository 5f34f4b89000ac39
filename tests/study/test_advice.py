"""Warnings whose cause and remedy are the right ones."""

import numpy as np
import pytest

import mest
from mest import iv
from tests.support import ROLES


@pytest.mark.parametrize("years", [30, 80])
def test_clustering_by_the_running_variable_gets_that_one_warning(years):
    random = np.random.default_rng(0)
    year = 1947 + random.integers(-years // 2, years // 2, 20_000)
    data = {"y": random.normal(size=20_000), "d": 1 * (year >= 1947), "year": year}
    design = {"outcome": "y", "treatment": "d", "running": "year", "cutoff": 1947, "bandwidth": 4}
    with pytest.warns(mest.MestWarning, match="Do not cluster by the running variable") as said:
        iv.fuzzy_rd(data, **design, cluster="year")
    assert len(said) == 1 and iv.fuzzy_rd(data, **design).se > 0


def test_few_coarser_clusters_are_not_advised():
    random, state = np.random.default_rng(0), np.repeat(np.arange(45), 30)
    z, (hidden, noise) = (
        random.normal(size=45)[state] + random.normal(size=1350),
        random.normal(size=(2, 1350)),
    )
    data = {"y": hidden + noise, "d": z + hidden, "z": z, "state": state, "region": state // 5}
    for controls in {"covariates": "C(region)"}, {"absorb": "region"}:
        with pytest.warns(
            mest.MestWarning, match="Use correction='jackknife'; those levels are too"
        ):
            usual = iv.tsls(data, **ROLES, **controls, cluster="state")
        assert (
            iv.tsls(data, **ROLES, **controls, cluster="state", correction="jackknife").se
            > usual.se
        )


def test_a_risk_that_is_below_zero_by_chance_casts_no_doubt():
    random, n = np.random.default_rng(14), 3000
    z = random.integers(2, size=n)
    kind = random.choice(["always", "complier", "never"], n, p=[0.2, 0.12, 0.68])
    d = 1 * ((kind == "always") | ((kind == "complier") & (z == 1)))
    y = 1 * (random.random(n) < np.where((kind == "complier") & (d == 1), 0.002, 0.1))
    assert iv.tsls({"y": y, "d": d, "z": z}, **ROLES).complier_means.vector[0] < 0
    direct = np.where(d & ~z, random.random(n) < 0.5, y)
    with pytest.warns(mest.MestWarning, match="outside 0 to 1 by more than chance"):
        _ = iv.tsls({"y": direct, "d": d, "z": z}, **ROLES).complier_means
