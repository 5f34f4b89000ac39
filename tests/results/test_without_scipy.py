"""The usual cases are worked out without SciPy, whose import is slow, and agree with it."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, stats

import mest
from mest.results import concentration, wald, weak_sets


@pytest.mark.parametrize("statistic", [0.0, 1e-20, 0.3, 3.84, 50.0, 1200.0, np.inf])
def test_the_p_value_of_one_restriction(statistic):
    found = wald.chi_squared(statistic, 1).p_value
    np.testing.assert_allclose(found, stats.chi2.sf(statistic, 1), 1e-12)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 1 - 1e-12])
def test_the_quantile_of_one_restriction(level):
    np.testing.assert_allclose(wald.wald_quantile(level, 1), stats.chi2.isf(1 - level, 1), 1e-12)


@pytest.mark.parametrize("square", [2.0, -2.0, 1e-13, -1e-13, 0.0])
def test_the_nearer_end_of_a_set_that_is_all_but_unbounded(square):
    found = weak_sets._singular_at(*np.reshape([-0.7, 3.0, square], (3, 1, 1)))
    expected = linalg.eigvals([[0, 1], [0.7, 3.0]], [[1, 0], [0, square]])
    np.testing.assert_allclose(min(found, key=abs), min(expected, key=abs), 1e-13)


@pytest.mark.parametrize("units", [2, 10, 52.5, 59.9, 60, 1000, 1e8])
def test_the_share_above_which_a_row_is_dominant(units):
    cochrans = stats.beta.isf(1e-3 / units, 0.5, (units - 1) / 2)
    np.testing.assert_allclose(concentration._dominant_share(units), max(0.3, cochrans), 1e-10)


def test_a_plain_analysis_imports_none_of_its_slow_parts(tmp_path):
    mest.datasets.matching_weights(500).to_csv(tmp_path / "rows.csv", index=False)
    script = """
import sys
from mest.cli import main
roles = "--outcome y --treatment d --instrument z --covariates x1 x2".split()
assert main(["analyze", sys.argv[1], *roles]) == 0
assert not {"scipy.linalg", "scipy.sparse", "scipy.special"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "rows.csv"], check=True)
