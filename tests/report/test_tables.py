"""Tables for a paper, and the comparisons that go beside an effect."""

import html
import pickle
import re
import shutil
import subprocess

import docx
import maketables
import pytest
import statsmodels.formula.api as smf

import mest
from mest import iv
from tests.support import ROLES, close, nested

pytestmark = pytest.mark.xdist_group("tables")
F = nested()
NAME = "a_b & 5% <i>"


@pytest.fixture(scope="module")
def results():
    odd = F.rename(columns={"d": NAME, "y": "[y] $^~", "ward": "ward #\\"})
    design = {"outcome": "[y] $^~", "treatment": NAME, "instrument": "z"}
    return [
        iv.tsls(odd, **design),
        iv.tsls(odd, **design, covariates=["a"], absorb="ward #\\", cluster="g"),
        iv.weighted_late(odd, **design, covariates=["a"], cluster=["g", "hospital"]),
    ]


def test_maketables_reads_results_by_itself(results):
    copies = pickle.loads(pickle.dumps(results))
    cells = maketables.ETable(copies).df.droplevel(0)
    second = results[1]
    assert cells.loc[NAME].iloc[1].split() == [f"{second.estimate:.3f}***", f"({second.se:.3f})"]
    assert list(cells.loc["Rows"]) == [f"{len(F):,}"] * 3
    counts = [f"{F.g.nunique()}", f"{F.g.nunique()} and {F.hospital.nunique()}"]
    assert list(cells.loc["Clusters"]) == ["-", *counts]
    assert list(cells.loc["ward #\\"]) == ["-", "x", "-"]
    assert cells.loc["First-stage F"].iloc[1] == f"{second.first_stage.f_statistic:,.1f}"
    ends = cells.loc["Weak-instrument set"].iloc[1].strip("()").split(",")
    close(list(map(float, ends)), second.weak_iv_set()[0], 1e-3)
    plain = mest.table([mest.fit(mest.equations.glm("y", "a + C(ward)"), F.eval("a = 1e5 * a"))])
    assert plain.df.index[1][1].startswith("C(ward)[T.") and "(0.000)" not in str(plain.df.values)


def test_names_stay_text_in_each_format(results, tmp_path):
    for suffix in "docx", "html", "tex":
        mest.table(results, tmp_path / f"table.{suffix}", caption=NAME)
    cells = [
        c.text for row in docx.Document(tmp_path / "table.docx").tables[0].rows for c in row.cells
    ]
    assert NAME in cells and "[y] $^~" in cells
    page = (tmp_path / "table.html").read_text("utf-8")
    assert html.escape(NAME) in page and "<i>" not in page
    assert r"a\_b \& 5\% \textless{}i\textgreater{} &" in (tmp_path / "table.tex").read_text()
    with pytest.raises(mest.InputError, match="must end in"):
        mest.table(results, tmp_path / "table.pdf")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_the_latex_compiles(results, tmp_path):
    mest.table(results, tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,makecell,tabularx,threeparttable}"
        r"\begin{document}\input{table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True)
    assert "b & 5% <i>" in subprocess.check_output(
        ["pdftotext", tmp_path / "paper.pdf", "-"], text=True
    )


@pytest.mark.parametrize("estimator", [iv.tsls, iv.weighted_late, iv.dr_late])
def test_the_comparisons_are_plain_regressions(estimator):
    effect = estimator(F, **ROLES, covariates=["a"], absorb="ward", cluster="g", weights="w")
    effect = pickle.loads(pickle.dumps(effect))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": F.g, "use_correction": False}}
    ours = {"d": effect.as_treated, "Intercept": effect.outcome_mean, "z": effect.reduced_form}
    for term, found in ours.items():
        right = "1" if term == "Intercept" else f"{term} + a + C(ward)"
        peer = smf.wls(f"y ~ {right}", F, weights=F.w).fit(**errors)
        if term != "z" or estimator is iv.tsls:
            close([found.estimate, found.se], [peer.params[term], peer.bse[term]])
    close(effect.reduced_form.estimate, effect.estimate * effect.first_stage.estimate)


def test_a_table_beside_pyfixest_shares_its_rows():
    import pyfixest

    ours = iv.tsls(F, **ROLES, absorb=[("ward", "hospital")], cluster="g")
    peer = pyfixest.feols("y ~ d | ward^hospital", F, vcov={"CRV1": "g"})
    cells = mest.table([ours, peer]).df.droplevel(0)
    assert list(cells.loc["ward:hospital"]) == ["x", "x"]
    assert list(cells.loc["Clusters"]) == [str(ours.n_clusters[0])] * 2


def test_odd_headings_options_and_scales(tmp_path):
    result = iv.tsls(F.rename(columns={"ward": "h+k"}), **ROLES, absorb="h+k")
    table = mest.table({"y": result, "other": result}, tmp_path / "t.html", digits=1)
    cells = table.df.droplevel(0)
    assert list(cells.loc["h+k"]) == ["x", "x"] and f"({result.se:.1f})" in cells.iloc[0, 0]
    large, small = (iv.tsls(F.assign(y=F.y * k), **ROLES) for k in (1e6, 1e-7))
    printed = mest.table([large, small]).df.iloc[0].str.split("*").str[0]
    assert printed.str.len().max() < 12
    close(printed.astype(float) / [large.estimate, small.estimate], [1, 1], 1e-4)
    for bad, words in ({"captoin": "A"}, "'caption'"), ({"model_stats": ["ivf"]}, "model_stats"):
        with pytest.raises(mest.InputError, match=words):
            mest.table(result, **bad)


def test_stars_from_a_robust_interval_come_with_it():
    cut = {"outcome": "y", "treatment": "d", "running": "running", "cutoff": 0}
    result = iv.fuzzy_rd(F.eval("d = running >= 0"), **cut)
    cell = mest.table(result).df.droplevel(0).loc["Robust interval, from which the stars come"]
    ends = list(map(float, cell.iloc[0].strip("()").split(",")))
    close(ends, result.summary().iloc[0][["lower", "upper"]], 1e-3)


@pytest.fixture(scope="module")
def regression():
    frame = F.assign(**{"Q1: b": F.b, "a2": F.a**2})
    return mest.fit(mest.equations.glm("y", "a * `Q1: b` + a2 + I(a**3) + C(ward > 1)"), frame)


def rows(table):
    return list(table.df.loc["coef"].index)


@pytest.mark.parametrize(
    "coef_fmt, cell",
    [
        ("b (se)", "{b:.1f} ({se:.1f})"),
        ("b/se", "{b:.1f}/{se:.1f}"),
        ("b [ci95l; ci95u]", "{b:.1f} [{lower:.1f}; {upper:.1f}]"),
        ("b (se:.4f)", "{b:.1f} ({se:.4f})"),
    ],
)
def test_digits_reach_every_estimate(results, coef_fmt, cell):
    result, foot = results[1], ["as_treated", "reduced_form", "outcome_mean", "weak_iv_set"]
    table = mest.table(result, digits=1, coef_fmt=coef_fmt, model_stats=foot, show_fe=False)
    assert table.df.iloc[:, 0].tolist() == [
        cell.format(b=result.estimate, **result.summary().iloc[0]),
        *(f"{r.estimate:.1f} ({r.se:.1f})" for r in (result.as_treated, result.reduced_form)),
        f"{result.outcome_mean.estimate:.1f}",
        "({:.1f}, {:.1f})".format(*result.weak_iv_set()[0]),
    ]
    assert table.notes.isprintable()


def test_keep_and_drop_take_names_as_they_are_printed(regression):
    names = list(regression.summary().index)
    for name in names:
        assert rows(mest.table(regression, keep=name)) == [name]
        assert set(rows(mest.table(regression, drop=[name]))) == set(names) - {name}
    assert rows(mest.table(regression, keep=["C(ward > 1)", r"^a\d"])) == [
        "C(ward > 1)[T.True]",
        "a2",
    ]
    assert rows(mest.table(regression, keep=re.compile("A2", re.IGNORECASE))) == ["a2"]
    with pytest.warns(mest.MestWarning, match="drop='age' matches no coefficient"):
        assert rows(mest.table(regression, drop=["age"])) == rows(mest.table(regression))
    for bad in {"keep": "I(a**3"}, {"keep": "C(ward", "exact_match": True}:
        with pytest.warns(match="matches no"), pytest.raises(mest.InputError, match="leaves no"):
            mest.table(regression, **bad)


def test_labels_go_to_whole_names_and_to_an_interactions_factors(regression):
    def shown(labels):
        return rows(mest.table(regression, keep=["Q1: b", "a:Q1: b"], labels=labels))

    assert shown({"Q1": "Quarter"}) == ["Q1: b", "a:Q1: b"]
    assert shown({"a": "A", "Q1: b": "B"}) == ["B", "A \N{MULTIPLICATION SIGN} B"]
    assert shown({"a:Q1: b": "Both"}) == ["Q1: b", "Both"]


def test_an_absorbed_factor_keeps_its_row_whatever_its_name():
    for name in "0", " ward":
        odd = F.rename(columns={"ward": name})
        table = mest.table([iv.tsls(odd, **ROLES, absorb=absorb) for absorb in (name, None)])
        assert table.df.loc["fe", name].tolist() == ["x", "-"]


def test_control_characters_are_shown(results, tmp_path):
    options = {"caption": "bell\a", "labels": {NAME: "nul\0"}, "notes": "half \ud800"}
    for suffix in "docx", "html", "tex":
        mest.table({"escape\x1b": results[0]}, tmp_path / f"t.{suffix}", **options)
    cells = [c.text for row in docx.Document(tmp_path / "t.docx").tables[0].rows for c in row.cells]
    assert r"escape\x1b" in cells and r"nul\x00" in cells
    assert r"bell\textbackslash{}x07" in (tmp_path / "t.tex").read_text()


def test_no_other_librarys_error_escapes(results, tmp_path):
    (tmp_path / "file").write_text("")
    (tmp_path / "folder.html").mkdir()
    for name in "file/t.html", "folder.html", "nul\0.html", "long" * 100 + ".html":
        with pytest.raises(mest.InputError, match="Cannot write"):
            mest.table(results[0], tmp_path / name)
    with pytest.raises(mest.InputError, match="Cannot write"):
        mest.write_report(results[0], tmp_path / "file" / "report.html")
    for write in mest.table, mest.write_report:
        for arguments in (results[0], 3), (3, tmp_path / "t.html"):
            with pytest.raises(mest.InputError):
                write(*arguments)
    for bad in {"model_heads": ["one", "two"]}, {"signif_code": [0.5]}, {"labels": 3}:
        with pytest.raises(mest.InputError, match="Cannot make the table"):
            mest.table(results[0], **bad)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder.html"]
