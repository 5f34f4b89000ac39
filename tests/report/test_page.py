"""The report from Python, and what its sections and figures say."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import mest
from mest import iv
from tests.support import ROLES, close, nested, trial

F = trial()


def text_of(path):
    return " ".join(re.sub(r"<style.*?/style>|<[^>]*>", "", path.read_text(), flags=re.S).split())


def own_wald(frame):
    study = iv.Study(frame, **ROLES)

    def psi(theta, row):
        return {v: np.ones(2) * (row["z"] == np.array([1, 0])) * (row[v] - theta[v]) for v in "yd"}

    fit = study.fit(psi, dict.fromkeys("yd", np.zeros(2)))
    return study.effect(
        fit, lambda t: [t[v][0] - t[v][1] for v in "yd"], method="Mine <b>", estimand="My effect."
    )


def test_a_users_own_effect_opens_the_report_with_its_warnings(tmp_path):
    arms, path = F.groupby("z")[["y", "d"]].mean().diff().iloc[1], tmp_path / "r.html"
    mest.write_report([own_wald(F)], path)
    text = text_of(path)
    assert f"The effect of d on y The estimate is {arms.y / arms.d:.4g}," in text
    assert "Mine &lt;b&gt;" in text and "are not repeated here" in text
    weak = F.assign(z=F.g % 2)
    with pytest.warns(mest.MestWarning, match="weak"):
        mest.write_report({"mine": lambda: own_wald(weak), "other": own_wald(F)}, path)
    assert re.search("Read the warnings before.* mine: The instrument is weak", text_of(path))
    with pytest.raises(mest.InputError, match="takes results of mest.iv"):
        mest.write_report([mest.fit(mest.equations.mean("y"), F)], path)


def test_many_levels_are_summarised(tmp_path):
    frame = nested()
    design = {"treatment": "d", "instrument": "z", "covariates": ["a", "hospital"]}
    results = [
        iv.weighted_late(frame, outcome="y", **design),
        iv.profile(frame, **design, describe=["a", "hospital"]),
    ]
    mest.write_report(results, tmp_path / "r.html")
    text = text_of(tmp_path / "r.html")
    assert (
        f"hospital has {frame.hospital.nunique()} levels" in text and text.count("hospital[") == 1
    )


def test_a_sharp_design_is_called_sharp_and_its_path_marks_the_bandwidth(tmp_path):
    result = iv.fuzzy_rd(
        F.eval("d = running >= 0"), outcome="y", treatment="d", running="running", cutoff=0
    )
    mest.write_report(result, tmp_path / "r.html")
    text, (lower, upper) = text_of(tmp_path / "r.html"), result.summary().iloc[0, 2:4]
    assert "design is sharp" in text and "design is sharp" in str(result) and " inf " not in text
    assert f"robust 95% interval {lower:.4g} to {upper:.4g}" in text
    path, _, mark = result.plot("bandwidth").axes[0].lines
    assert mark.get_xdata()[0] == result.bandwidth[1] == 4 * path.get_xdata()[0]


def test_bands_are_smooth_and_a_flat_sensitivity_says_why():
    effect = iv.dr_late(trial(one_sided=True), **ROLES, covariates=["income"])
    assert "there can be none" in effect.defier_sensitivity().plot().axes[0].get_title().replace(
        "\n", " "
    )
    curve = effect.conditional("income")
    x, y = curve.plot().axes[0].lines[0].get_data()
    assert len(x) > 100
    np.testing.assert_allclose(y, curve.at({"income": x}).estimate)


def test_instruments_that_disagree_are_not_passed(tmp_path):
    frame, path = F.assign(bad=F.y), tmp_path / "r.html"
    result = iv.tsls(frame, **ROLES | {"instrument": ["z", "bad"]})
    mest.write_report(lambda: result, path)
    text = text_of(path)
    assert "Read the warnings" in text and "set is empty" in text and "disagree. Hansen" in text
    assert "set is empty" in str(result)


CUT = {"outcome": "y", "treatment": "d", "running": "running", "cutoff": 0, "bandwidth": 0.9}
AT = F.assign(side=1.0 * (F.running >= 0)).eval("d = 1.0 * (3 * side + d + z > 1)")


def test_a_covariate_that_jumps_is_not_passed(tmp_path):
    frame = AT.assign(later=AT.income / AT.income.std() + 3 * AT.side)
    for covariate, verdict in ("income", "None of mest"), ("later", "Read the warnings"):
        result = iv.fuzzy_rd(frame, **CUT, covariates=[covariate])
        mest.write_report(lambda result=result: result, tmp_path / "r.html")
        text = text_of(tmp_path / "r.html")
        assert verdict in text and "no covariate jumps" in text and "changes at the cutoff" in text
    with pytest.raises(mest.IdentificationError, match="'income', 'later' tell which side"):
        iv.fuzzy_rd(frame, **CUT, covariates=["income", "later", "w"])


def test_as_treated_at_a_cutoff_allows_for_the_running_variable():
    found = iv.fuzzy_rd(AT, **CUT, covariates=["income"], absorb="region").as_treated
    near = AT[AT.running.abs() < 0.9]
    formula = "y ~ d + income + region + running + running:side"
    peer = smf.wls(formula, near, weights=1 - near.running.abs() / 0.9).fit(cov_type="HC0")
    close([found.estimate, found.se], [peer.params["d"], peer.bse["d"]])
