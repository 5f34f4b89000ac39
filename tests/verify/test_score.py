"""Published scores pass, and slips that are planted in them fail."""

import pickle
import re

import pytest

import mest
from mest.iv import Nuisance

INIT = {"y": 0.0, "d": 0.0}
NUISANCES = {"e": Nuisance("z")} | {f"{v}{a}": Nuisance(v, arm=a) for v in "yd" for a in (1, 0)}


def ratio(theta):
    return theta["y"] / theta["d"]


def late(theta, row):
    return {v: row[f"{v}1"] - row[f"{v}0"] - theta[v] for v in "yd"}


def late_score(
    one=lambda r: r["z"] / r["e"], zero=lambda r: (1 - r["z"]) / (1 - r["e"]), at=(1, 0), only="yd"
):
    def psi(theta, row):
        def correction(v):
            return one(row) * (row[v] - row[f"{v}{at[0]}"]) - zero(row) * (
                row[v] - row[f"{v}{at[1]}"]
            )

        return {v: gap + (v in only) * correction(v) for v, gap in late(theta, row).items()}

    return psi


def on_treated(theta, row):
    return {v: row["z"] * (row[v] - row[f"{v}0"] - theta[v]) for v in "yd"}


def on_treated_score(odds=lambda r: r["e"] / (1 - r["e"]), share=lambda r: r["z"]):
    def psi(theta, row):
        weight = row["z"] - (1 - row["z"]) * odds(row)
        return {v: weight * (row[v] - row[f"{v}0"]) - share(row) * theta[v] for v in "yd"}

    return psi


def contrast(row):
    return row["z"] / row["e"] - (1 - row["z"]) / (1 - row["e"])


WANG = {name: NUISANCES[name] for name in ("e", "y0", "d0", "d1")} | {
    "delta": Nuisance(lambda r: contrast(r) * r["y"] / (r["d1"] - r["d0"]))
}


def average(theta, row):
    return row["delta"] - theta


def average_score(untreated=lambda r: r["d0"], compliers=lambda r: r["d1"] - r["d0"]):
    def psi(theta, row):
        residual = row["y"] - row["y0"] - row["delta"] * (row["d"] - untreated(row))
        return average(theta, row) + contrast(row) * residual / compliers(row)

    return psi


def of_late(claimed, **options):
    return mest.verify.score(claimed, late, INIT, NUISANCES, **{"target": ratio} | options)


def of_treated(claimed):
    used = {name: NUISANCES[name] for name in ("e", "y0", "d0")}
    return mest.verify.score(claimed, on_treated, INIT, used, target=ratio)


def of_average(claimed):
    return mest.verify.score(claimed, average, 0.0, WANG)


@pytest.mark.parametrize(
    "check, claimed, robust",
    [
        (of_late, late_score(), [{"e"}, {"y1", "y0", "d1", "d0"}]),
        (of_treated, on_treated_score(), [{"e"}, {"y0", "d0"}]),
        (of_average, average_score(), [{"e", "delta"}, {"y0", "d0", "delta"}, {"e", "d1", "d0"}]),
    ],
)
def test_published_scores_and_what_they_rest_on(check, claimed, robust):
    report = check(claimed)
    assert report.ok and report.unbiased and report.efficient and all(report.orthogonal.values())
    assert sorted(map(sorted, report.robust)) == sorted(map(sorted, robust))
    assert str(report).startswith("The score is right") and "restriction" not in str(report)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


SLIPS = [
    (of_late, late_score(only="y"), "'d1' is missing.*\n.*'d0' is missing"),
    (of_late, late_score(zero=lambda r: 0.0), "'y0' is missing.*\n.*'d0' is missing"),
    (of_late, late_score(zero=lambda r: (r["z"] - 1) / (1 - r["e"])), "'y0' has the wrong sign"),
    (of_late, late_score(zero=lambda r: (1 - r["z"]) / r["e"]), "'y0' has the wrong weight"),
    (of_late, late_score(one=lambda r: 2 * r["z"] / r["e"]), "'y1' is 2 times"),
    (of_late, late_score(one=lambda r: r["z"]), "'y1' has the wrong weight"),
    (of_late, late_score(at=(0, 1)), "not the efficient"),
    (of_late, late_score(one=lambda r: r["d"] / r["e"]), "is biased"),
    (of_treated, on_treated_score(odds=lambda r: 1 / (1 - r["e"])), "'y0' has the wrong weight"),
    (of_treated, on_treated_score(odds=lambda r: (1 - r["e"]) / r["e"]), "not orthogonal to 'y0'"),
    (of_average, average_score(untreated=lambda r: r["d1"]), "not the efficient"),
    (of_average, average_score(compliers=lambda r: r["d1"]), "not orthogonal to 'delta'"),
]


@pytest.mark.parametrize("check, claimed, words", SLIPS)
def test_a_planted_slip_fails(check, claimed, words):
    report = check(claimed)
    assert not report.ok and re.search(words, str(report)) and "no restrictions" in str(report)


def test_only_the_target_is_judged():
    """A wrong share of the encouraged scales both parameters alike."""
    claimed = on_treated_score(share=lambda r: 1.0)
    assert of_treated(claimed).ok
    used = {name: NUISANCES[name] for name in ("e", "y0", "d0")}
    assert not mest.verify.score(claimed, on_treated, INIT, used).unbiased


def test_another_support_and_design():
    def identifies(theta, row):
        return row["m"] - theta

    def claimed(theta, row):
        return identifies(theta, row) + (row["z"] == 2) / row["e"] * (row["y"] - row["m"])

    nuisances = {
        "e": Nuisance(lambda row: row["z"] == 2, design="xw"),
        "m": Nuisance("y", given={"z": 2}, design="xw"),
    }
    support = {"z": [0, 1, 2], "w": [0, 1], "xw": ["x", "w"]}
    assert mest.verify.score(claimed, identifies, 0.0, nuisances, support=support, seed=1).ok
    with pytest.raises(mest.InputError, match="support needs the design 'xw'"):
        mest.verify.score(claimed, identifies, 0.0, nuisances)
    with pytest.raises(mest.InputError, match="given z = 2, which no cell has"):
        mest.verify.score(claimed, identifies, 0.0, nuisances, support=support | {"z": [0, 1]})


def test_a_threshold_that_no_cell_crosses_is_not_passed_over():
    nuisances = {"e": Nuisance("z"), "high": Nuisance(lambda row: row["y"] > 10, arm=1)}

    def plug_in(theta, row):
        return row["high"] - theta

    with pytest.raises(mest.InputError, match="comparison of 'y'.*both sides"):
        mest.verify.score(plug_in, plug_in, 0.0, nuisances)
    report = mest.verify.score(plug_in, plug_in, 0.0, nuisances, support={"y": [0, 5, 20]})
    assert report.faults == {"high": "is missing"}

    def trimmed(theta, row):
        return {v: (row["e"] > 0.05) * value for v, value in late_score()(theta, row).items()}

    with pytest.warns(mest.MestWarning, match="comparison of 'e'.*says nothing"):
        mest.verify.score(trimmed, late, INIT, NUISANCES)
