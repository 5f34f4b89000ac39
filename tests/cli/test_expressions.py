"""--generate and --where mean what a formula's term does, and read what pandas' query does."""

import json

import numpy as np
import pandas as pd
import pytest

import mest
from mest.cli import main
from mest.cli.changes import changed
from tests.support import close, numpy_iv, trial

F = trial().reset_index(drop=True)
F = F.assign(
    rich=F.income > 22_000,
    late=F.year > 2010,
    small=(F.g + 60).astype("int8"),
    seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(F.g * 9, "D"),
    born=pd.Timestamp("1950-01-01") + pd.to_timedelta(F.year, "D"),
    grade=pd.Categorical(F.region, ["west", "north", "south"], ordered=True),
    gappy=F.running.where(F.g > 9),
    place=F.region.where(F.g > 9),
    tenths=(F.g % 5 / 10).astype("float32"),
    long=10**16 + F.g,
    **{"a & b": F.running},
)
SEEN = F.g > 9
F = F.assign(
    kind=F.place.astype("category"),
    flag=F.rich.astype("boolean").where(SEEN),
    code=F.long.astype("Int64").where(SEEN),
    day=F.seen.dt.date,
)


def generated(text, frame=F):
    return changed(frame, [f"u = {text}"], [], {})[0]["u"]


def kept(text):
    return changed(F, [], [text], {})[0].index


@pytest.mark.parametrize(
    "text",
    [
        "running > 0 and not rich or g == 3",
        "running > 0 & g < 20 | ~late",
        "(running > 0) & z",
        "z and fold",
        "10 <= g < 20",
        "g in [1, 2, 3]",
        "g not in (1, 2)",
        "g == [4, 5]",
        "region != ['west', 'a & b']",
        "'west' in region",
        "g in fold",
        "`a & b` < 0.5",
        "log(income) > 10 and sqrt(g) < inf and abs(running) < arctan2(1, 2)",
        "seen >= '2020-06-01'",
        "'2020-02-01' < seen <= 20200601",
        "seen < 2021",
        "seen.dt.month == 2",
        "seen - born > '24000 days'",
        "region.str.startswith('n')",
        "grade > 'west'",
        "income > income.median()",
        "index % 2 == 0",
        "rich",
        "rich == True",
        "tenths <= 0.1",
        "g.between(3, 30)",
        "gappy.notna()",
        "gappy.isna() or gappy > 0",
        "gappy != gappy",
        "kind.isna() | (kind == 'west')",
        "place.fillna('west') == 'west'",
    ],
)
def test_conditions_that_pandas_reads(text):
    assert kept(text).equals(F.index[F.eval(text, engine="python").astype(bool)])


@pytest.mark.parametrize(
    "text",
    [
        "1 - z",
        "g & year",
        "g // 7",
        "long * 10 + fold",
        "g * 10**16 + year",
        "seen",
        "seen - born",
        "region + place",
        "kind",
        "gappy.fillna(gappy.mean())",
        "income - income.mean()",
        "income.rank()",
        "floor(running * 3)",
    ],
)
def test_columns_that_pandas_makes(text):
    found, expected = generated(text), F.eval(text, engine="python")
    assert found.isna().equals(expected.isna())
    assert found.dropna().tolist() == expected.dropna().tolist()


@pytest.mark.parametrize(
    "text, expected",
    [
        ("gappy > 0", (1.0 * (F.running > 0)).where(SEEN)),
        ("not gappy > 0 or rich", (1.0 * ((F.running <= 0) | F.rich)).where(SEEN)),
        ("place != 'west'", (1.0 * (F.region != "west")).where(SEEN)),
        ("kind in ['west']", (1.0 * (F.region == "west")).where(SEEN)),
        ("gappy.fillna(0) + (gappy > 0)", (F.running + (F.running > 0)).where(SEEN)),
        ("np.where(gappy > 0, 2, 3)", (3.0 - (F.running > 0)).where(SEEN)),
        ("log(running) > -1", (1.0 * (F.running > np.exp(-1))).where(F.running > 0)),
        ("small + small", 2 * (F.g + 60)),
        ("year ** 7", F.year.astype(float) ** 7),
        ("long * long", F.long.astype(float) ** 2),
        ("rich + late - (g > 3)", 1 * F.rich + 1 * F.late - 1 * (F.g > 3)),
        ("seen in ['2020-01-10']", F.g == 1),
        ("seen - born > 24000", (F.seen - F.born).dt.days > 24000),
        ("flag.fillna(False) + late", 1 * (F.rich & SEEN) + F.late),
        ("code.fillna(0) % 100", F.g * SEEN),
        ("day >= 20200601", F.seen >= "2020-06-01"),
        ("2", np.full(len(F), 2)),
    ],
)
def test_missing_stays_missing_and_numbers_are_numbers(text, expected):
    close(generated(text).astype("Float64").to_numpy(float, na_value=np.nan), expected, 1e-15)


def test_a_row_whose_condition_is_missing_is_left_out_and_counted():
    with pytest.warns(mest.MestWarning, match=f"left out {(~SEEN).sum()} rows"):
        assert kept("place != 'west'").equals(F.index[SEEN & (F.region != "west")])


@pytest.mark.parametrize(
    "text, words",
    [
        ("g != '3'", "like with like"),
        ("region not in [1, 2]", "like with like"),
        ("kind != 1", "like with like"),
        ("rich != 'yes'", "read as 1 and 0"),
        ("seen != 'soon'", "like with like"),
        ("region * 2 != 'a'", "cannot be multiplied"),
        ("g and rich", "only booleans"),
        ("g & 2 > 0", "only booleans"),
        ("g", "true or false"),
        ("g = 3", "write =="),
        ("incme > 0", "Did you mean 'income'"),
    ],
)
def test_a_mistake_is_refused(text, words):
    with pytest.raises(mest.InputError, match=words):
        kept(text)


@pytest.fixture
def analyze(tmp_path, capsys):
    F.assign(age=["unknown", *F.g[1:]]).to_csv(file := tmp_path / "rows.csv", index=False)

    def run(*flags):
        roles = "--outcome y --treatment d --instrument z --method tsls --json".split()
        return main(["analyze", str(file), *roles, *flags]), capsys.readouterr()

    return run


def test_a_refusal_gives_the_readers_doubt(analyze):
    for flags in (
        ["--where", "age not in [3]"],
        ["--generate", "old = age == 3"],
        ["--covariates", "I(age != 3)"],
        ["--instrument", "I(z * (age != 3))"],
    ):
        status, printed = analyze(*flags)
        assert status == 2 and "'unknown' on line 2" in printed.err


def test_undefined_arithmetic_is_refused_only_in_the_rows_kept(analyze):
    flags = ["--generate", "u = log(running)", "--generate", "v = 2 * u", "--covariates", "v"]
    status, printed = analyze(*flags)
    assert status == 2 and f"NaN in {(F.running < 0).sum()} rows" in printed.err
    found = json.loads(analyze(*flags, "--where", "running > 0")[1].out)["tsls"]
    rows = F[F.running > 0]
    close([found["estimate"], found["se"]], numpy_iv(rows, np.log(rows.running)))
