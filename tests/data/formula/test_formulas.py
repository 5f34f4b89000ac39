"""A formula means what it seems to, for any rows, or says why not."""

import pickle
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

import mest
from mest import iv
from mest.data import loading
from mest.data.formula.formula import Formula
from mest.data.table import Batch
from tests.compatibility.test_stored import STORED, opened
from tests.support import ROLES, close, numpy_iv, same, trial

F = trial().reset_index(drop=True)
F = F.assign(
    rich=F.income > 22_000,
    late=F.year > 2010,
    grade=pd.Categorical(F.region, ["west", "north", "south"], ordered=True),
    seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(F.g * 9, "D"),
    code=F.g % 4,
    dx=[f"{'IJK'[g % 3]}{i}" for i, g in enumerate(F.g)],
    Diff=F.income,
    scale=F.running,
    long=10**17 + F.g % 3,
)


def run(covariates, data=F, **options):
    return iv.tsls(data, **ROLES, covariates=covariates, **options)


def check(result, columns, frame=F):
    close([result.estimate, result.se], numpy_iv(frame, columns), 1e-8)


@pytest.fixture
def files(tmp_path):
    F.sort_values("income").to_parquet(tmp_path / "a.parquet")
    return mest.scan(tmp_path, batch_rows=150)


@pytest.mark.parametrize(
    "formula, remedy",
    [
        ("income + income**2", r"I\(income\*\*2\)"),
        ("running + running^3", r"I\(running\*\*3\)"),
        ("region + running:running", r"I\(running\*\*2\)"),
        ("running * (running + region)", r"I\(running\*\*2\)"),
        ("np.log(income)**2", r"I\(np.log\(income\)\*\*2\)"),
        ("income/year", r"I\(income / year\)"),
        ("income - running", "does not subtract"),
        ("year - 2010", "does not subtract"),
    ],
)
def test_an_operator_that_looks_like_arithmetic_warns(formula, remedy):
    with pytest.warns(mest.MestWarning, match=remedy):
        run(formula)


@pytest.mark.parametrize(
    "formula", ["(running + income)**2", "region**2", "rich*rich", "region/running", "a*b - a:b"]
)
def test_the_usual_grammar_does_not(formula):
    frame = F.assign(a=F.income, b=F.running)
    check(run(formula, frame), formulaic.model_matrix(formula, frame).iloc[:, 1:])


@pytest.mark.parametrize(
    "formula, kept, same_as",
    [
        ("C(np.where(code == 3, np.nan, code))", F.code != 3, "C(code)"),
        ("C(region.map({'north': 1, 'south': 2}))", F.region != "west", "region"),
        ("I(region.where(region != 'west'))", F.region != "west", "region"),
        ("bs(running.mask(running > 0.8), df=5)", F.running <= 0.8, "bs(running, df=5)"),
        ("I(code.replace(3, np.nan) > 1)", F.code != 3, "I(code > 1)"),
        ("I(np.log(running) > -1)", F.running > 0, "I(np.log(running) > -1)"),
        ("C(pd.cut(year, [2004, 2010, 2030]))", F.year > 2004, "late"),
        ("I(income.where(late).astype(int))", F.late, "np.floor(income)"),
    ],
)
def test_a_missing_value_made_in_a_term_is_like_any_other(formula, kept, same_as, files):
    for data in F, files:
        with pytest.warns(mest.MestWarning, match=f"Dropped {(~kept).sum()} rows"):
            result = run(formula, data)
        check(result, formulaic.model_matrix(same_as, F[kept]).iloc[:, 1:], F[kept])
        with pytest.raises(mest.InputError, match="missing"):
            run(formula, data, missing="raise")


SUMMARIES = {
    "I(running - running.mean())": F.running,
    "I(income > np.quantile(income, 0.7))": F.income > F.income.quantile(0.7),
    "I((running / running.abs().max()) ** 2)": F.running**2,
    "I(center(running) * center(running))": (F.running - F.running.mean()) ** 2,
    "I(income > income[rich].mean())": F.income > F.income[F.rich].mean(),
    "I(region.map(income.groupby(region).mean()))": F.income.groupby(F.region).transform("mean"),
}
OTHER_ROWS = {
    "I(income.rank())": F.income.rank(),
    "I(income.groupby(code).transform('mean'))": F.income.groupby(F.code).transform("mean"),
    "C(pd.qcut(income, 2))": F.income > F.income.median(),
    "np.cumsum(running)": F.running.cumsum(),
    "I(g.duplicated())": F.g.duplicated(),
}


@pytest.mark.parametrize("formula", SUMMARIES)
def test_a_summary_is_frozen_for_files(formula, files, monkeypatch):
    for data in F, files:
        check(run(formula, data), SUMMARIES[formula])
    if "center" not in formula:
        monkeypatch.setattr(loading, "SAMPLE_ROWS", 200)
        with pytest.raises(mest.InputError, match="summary of a whole column"):
            run(formula, files)


@pytest.mark.parametrize("formula", OTHER_ROWS)
def test_what_cannot_be_frozen_works_in_memory_only(formula, files):
    check(run(formula), OTHER_ROWS[formula])
    with pytest.raises(mest.InputError, match="depends on the other rows"):
        run(formula, files)


def test_a_lag_drops_only_the_first_row():
    with pytest.warns(mest.MestWarning, match="Dropped 1 rows"):
        check(run("lag(running)"), F.running.shift()[1:], F[1:])


@pytest.mark.filterwarnings("ignore:The complier share is near zero")
def test_new_rows_get_what_was_learnt():
    late = iv.dr_late(F, **ROLES, covariates=["income"], folds=1)
    point, cut = {"income": [30_000.0]}, float(F.income.median())
    for formula, plain in [
        ("I((income - income.mean()) / income.std())", "income"),
        ("I(income > np.median(income))", f"I(income > {cut!r})"),
    ]:
        curve = pickle.loads(pickle.dumps(late.conditional(formula)))
        same(curve.at(point), late.conditional(plain).at(point))
    with pytest.raises(mest.InputError, match="depends on the other rows.*new rows"):
        late.conditional("I(income.rank())")


def test_an_old_pickle_that_lacks_its_summary_refuses_new_rows():
    curve = opened(STORED / "models-1.pickle.gz")["centred conditional"][0]
    with pytest.raises(mest.InputError, match="depends on the other rows"):
        curve.at({"running": [0.5]})


@pytest.mark.parametrize(
    "formula",
    [
        "I(rich | ~late)",
        "I(rich ^ (code == 1))",
        "I(grade > 'west')",
        "I((running > 0).astype(float))",
        "I(code.astype(str) == '1')",
        "I(code & 1)",
        "I(region.map({'north': 0, 'south': 1, 'west': 5}))",
        "C(dx.str[0])",
        "C(region + code.astype(str))",
        "C(seen.dt.quarter)",
        "I(seen >= '2020-07-01')",
        "I(seen == '2020-01-10')",
        "C(long)",
        "log(Diff) + scale(scale)",
        "C(region, contr.sum) + Q('income')",
        "I(income.apply(lambda v: max(v, 20000)))",
        "I(np.select([rich, late], [1, 2], 0))",
        "cr(running, df=3, constraints='center')",
    ],
)
def test_what_formulaic_evaluates_works(formula, files):
    # formulaic lets a column hide a function of the same name.
    theirs = formula.replace("scale(scale)", "scale")
    for data in F, files:
        check(run(formula, data), formulaic.model_matrix(theirs, F).iloc[:, 1:])


def test_integers_do_not_overflow_and_booleans_add():
    check(run("I(year**6)"), (F.year / 2000) ** 6)
    check(run("I(seen.dt.day**8)"), (F.seen.dt.day / 10) ** 8)
    check(run("I(rich + late)"), 1.0 * F.rich + F.late)
    check(run("I((income > 22000) + late + ~rich)"), F.late)
    check(run("I(~fold * income)"), (1 - F.fold) * F.income)
    check(run("I(long % 1000)"), F.g % 3)


@pytest.mark.parametrize(
    "formula",
    [
        "C(region, contr.treatment(base='typo'))",
        "C(region, contr.nonsense)",
        "C(region, levels=['north', 'south'])",
        "bs(income, df=1)",
        "I(region * income)",
        "nonsense(income)",
        "I(income.mean())",
        "I(income[:5])",
        "income ** running",
        "I(income +)",
        "C(np.sqrt(running))",
        "C()",
        "I(year^2)",
    ],
)
def test_a_mistake_is_an_input_error(formula):
    with pytest.raises(mest.InputError):
        run(formula)


def design(formula, frame=F):
    """The names of a formula's columns, and their values in rows that it has not seen."""
    learnt = Formula(formula, list(frame)).learn(Batch.of(frame), "memory")
    return learnt.names, learnt.matrix_of(frame) + learnt.centre


@pytest.mark.parametrize(
    "formula",
    [
        "region * C(g % 2)",
        "region:grade + 2:running",
        "region / running + running %in% grade",
        "bs(income, df=4, include_intercept=True) * region",
        "poly(income, 2):poly(running, 2)",
        "C(region, contr.sum) + C(g % 4, contr.poly) + C(g % 3, contr.helmert):running",
        "C(region, contr.treatment('south')) + C(g % 3 > 0, contr.SAS)",
        "C(region, levels=['west', 'north', 'south']) + hashed(dx, 3)",
        "C(region, {'a': [1, 0, -1], 'b': [0, 1, -1]})",
        "np.log( `my income` ):`a:b` + {running+1} + Q('a:b')",
    ],
)
def test_columns_and_their_names_are_formulaics(formula):
    frame = F.assign(**{"my income": F.income, "a:b": F.running, "g": 1.0 * F.g})
    theirs = formulaic.model_matrix(formula, frame)
    names, values = design(formula, frame)
    assert names == list(theirs)
    close(values, theirs, 1e-12, 1e-10)


@pytest.mark.parametrize(
    "formula, name",
    [
        ("`1` + running", "1"),
        ("`I(running)` + I(running)", "I(running)"),
        ("I(`a``b`) + running", "a`b"),
        ("I(`a`b`) + running", "a`b"),
        ("`ends\\` + running", "ends\\"),
        ("I(`it's`) + I(running * (region != \"it's `so`)\"))", "it's"),
        ("I(_column_0) + I(`running` + 0 * _column_0)", "_column_0"),
        ("I(\u00b5) + I(\u03bc)", "\u00b5"),
        ("I(v.apply(lambda v: v)) + running", "v"),
        ("I(float) + I(running.astype(float))", "float"),
        ("`.` + running", "."),
        ("`` + running", ""),
    ],
)
def test_a_columns_name_is_only_a_name(formula, name):
    frame = F.assign(**{name: F.income, "\u03bc": F.running})
    close(design(formula, frame)[1][:, 1:], F[["income", "running"]], 1e-12, 1e-12)


@pytest.mark.parametrize("levels", [["A", "__a", "__b__"], [0, 1, "1"], ["", "{0}", "}]:"]])
def test_a_levels_name_is_only_a_name(levels):
    frame = F.assign(site=pd.Series(levels, dtype=object)[F.g % 3].to_numpy())
    dummies = np.eye(3)[F.g % 3]
    for formula, expected in [
        ("site", dummies[:, 1:]),
        ("site:running", dummies * F[["running"]].to_numpy()),
        ("C(site, contr.sum)", dummies[:, :2] - dummies[:, 2:]),
        (f"C(site, contr.treatment({levels[2]!r}))", dummies[:, :2]),
        (f"I({{{levels[1]!r}: running, {levels[2]!r}: income}})", F[["running", "income"]]),
    ]:
        names, values = design(formula, frame)
        assert len(set(names)) == len(names)
        close(values[:, 1:], expected, 1e-12, 1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "a + b + c",
        "C(a, contr.sum) + b:x + c:x",
        "bs(x, df=50):bs(w, df=50)",
        "bs(x, df=40):C(k)",
        "bs(x, df=1500) + poly(w, 1500)",
    ],
)
def test_a_wide_formula_is_refused_before_it_is_built(formula):
    random, n = np.random.default_rng(0), 10_000
    frame = pd.DataFrame({name: pd.Categorical(random.integers(800, size=n)) for name in "abc"})
    frame = frame.assign(x=random.random(n), w=random.random(n), k=random.integers(60, size=n))
    design("bs(x, df=4) + C(k)", frame)  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(mest.InputError, match="at most 2,000"):
            design(formula, frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * 2000 / 4


@pytest.mark.parametrize(
    "term",
    [
        "code == '1'",
        "region != 1",
        "grade == 2",
        "region == code",
        "rich == 'yes'",
        "code.isin(['1', '2'])",
        "np.isin(region, [1])",
        "region.eq(0)",
        "np.where(region.str[0] == 0, 1, income)",
        "seen != 'never'",
    ],
)
def test_unlike_kinds_are_not_compared(term):
    with pytest.raises(mest.InputError, match="Compare like with like"):
        design(f"I({term})")


def test_terms_in_their_own_types_do_not_wrap_round():
    year = F.seen.dt.year.astype(float)
    close(design("I(seen.dt.year * seen.dt.year * seen.dt.year)")[1][:, 1], year**3, 1e-15)
    close(design("I(long * long - 1)")[1][:, 1], F.long.astype(float) ** 2, 1e-15)


def test_a_threshold_is_rounded_as_its_column_was():
    tenths = F.g % 5
    single = (tenths / 10).astype("float32")
    for stored in single, single.astype(float):
        values = design("I(x <= 0.1) + I(x.isin([0.3]))", F.assign(x=stored))[1]
        close(values[:, 1:], np.c_[tenths <= 1, tenths == 3], 0)
