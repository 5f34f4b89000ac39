"""Every remedy that the command line names can be followed there."""

import ast
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import mest
from mest import iv
from mest.cli import main
from mest.cli.wording import for_command_line
from tests.support import ROLES, close, trial

FLAGS = ["--outcome", "y", "--treatment", "d"]
F = trial(900).assign(copies=lambda f: 1 + f.g % 3, h=lambda f: f.index.argsort() % 45)
F = F.assign(days=F.copies * F.d, rate=F.z * F.w)
SOURCE = Path(mest.__file__).parent
# The files whose messages a run of the command can give.
REACHED = [
    *(
        p
        for p in SOURCE.glob("data/files/*.py")
        if p.stem not in ("scan", "parquet", "sources", "batching", "folders", "delta")
    ),
    *SOURCE.glob("iv/discontinuity/*.py"),
    *(
        SOURCE / f"{name}.py"
        for name in """data/columns data/dataset data/design data/formula/factor data/terms
        learners/folds engine/solve/diagnosis engine/variance/jackknife engine/absorb/jackknife
        engine/variance/meat fitting/level_effects
        results/concentration study/first_stage study/instruments study/leniency
        study/diagnostics/clustering study/diagnostics/overlap iv/profiling iv/weighting
        iv/linear/ujive iv/linear/estimator iv/linear/result iv/matching/estimator
        iv/doubly_robust/estimator iv/exclusion/estimator iv/synthetic/estimator""".split()
    ),
]
# Those messages that only a call from Python can bring.
ONLY_PYTHON = """algorithm= augment= reps covariance= bias= k.applies j_test conditional_f
mest.maximize""".split()


def messages(path):
    tree = ast.parse(path.read_text())
    parts = {id(p) for n in ast.walk(tree) if isinstance(n, ast.JoinedStr) for p in n.values}
    documentation = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "1 " for p in node.values)
        elif isinstance(node, ast.Constant) and id(node) not in parts | documentation:
            yield str(node.value)


def test_no_message_names_python_or_a_flag_that_is_not_there(capsys):
    with pytest.raises(SystemExit):
        main(["analyze", "--help"])
    known = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    said = [for_command_line(m) for path in REACHED for m in messages(path) if m.count(" ") > 2]
    said = [m for m in said if not any(re.search(words, m) for words in ONLY_PYTHON)]
    python = [m for m in said if re.search(r"[a-z]{3}=(?!5)| \.[a-z]|mest\.\w|pandas\.|`init", m)]
    assert not python
    named = set(re.findall(r"--[a-z][a-z-]*", " ".join(said)))
    assert len(named) > 12 and named <= known


def test_a_quoted_name_is_left_alone():
    assert for_command_line("'folds=1' is odd. Use folds=1.") == "'folds=1' is odd. Use --folds 1."


@pytest.fixture
def run(tmp_path, capsys):
    F.to_parquet(tmp_path / "rows.parquet")

    def analyze(*flags, file=tmp_path / "rows.parquet"):
        assert main(["analyze", *FLAGS, "--json", *flags, "--seed", "0", str(file)]) == 0
        return json.loads(capsys.readouterr().out)

    return analyze


X = {"covariates": ["income"]}
CASES = {
    "--cluster g h --freq-weights copies": (
        iv.tsls,
        {"cluster": ["g", "h"], "freq_weights": "copies"},
    ),
    "--cluster g --correction jackknife": (iv.tsls, {"cluster": "g", "correction": "jackknife"}),
    "--instrument z running": (iv.tsls, {"instrument": ["z", "running"]}),
    "--folds 1 --clip 0.3": (iv.dr_late, {"folds": 1, "clip": 0.3}),
    "--folds fold --learner glm": (iv.dr_late, {"folds": "fold"}),
    "--weighting overlap": (iv.weighted_late, {"weighting": "overlap"}),
    "--folds 3 --weighting ipw": (iv.weighted_late, {"folds": 3, "weighting": "ipw"}),
    "--dose --treatment days": (iv.weighted_late, {"dose": True, "treatment": "days"}),
    "--folds 2 --instrument rate": (iv.partially_linear, {"folds": 2, "instrument": "rate"}),
    "--caliper 0.02": (iv.matched_late, {"caliper": 0.02}),
}


@pytest.mark.parametrize("flags", CASES)
def test_each_flag_is_its_keyword(flags, run):
    estimator, options = CASES[flags]
    name, expected = estimator.__name__, estimator(F, **ROLES | X | options)
    found = run("--instrument", "z", "--covariates", "income", "--method", name, *flags.split())
    close([found[name]["estimate"], found[name]["se"]], [expected.estimate, expected.se])


def test_a_learner_by_name_is_near_the_default(run):
    flags = "--instrument z --covariates income --method dr_late --folds 2".split()
    usual, boosted = (run(*flags, *more)["dr_late"] for more in ([], ["--learner", "boosting"]))
    assert 0 < abs(boosted["estimate"] - usual["estimate"]) < usual["se"]


def test_a_learner_reaches_weighted_late_unless_dr_late_is_there_to_take_it(run):
    flags = "--instrument z --covariates income --learner boosting --method weighted_late".split()
    plain = iv.weighted_late(F, **ROLES, **X).estimate
    close(run(*flags, "dr_late", "--folds", "2")["weighted_late"]["estimate"], plain)
    boosted = run(*flags)["weighted_late"]
    assert 0 < abs(boosted["estimate"] - plain) < boosted["se"]


def test_rows_can_be_dropped_and_columns_made_even_from_a_folder(run, tmp_path):
    changes = ["--generate", "u = 1 - z", "--where", "region != 'west' and index != 3"]
    found = run("--instrument", "u", "--method", "tsls", *changes, file=tmp_path)["tsls"]
    kept = F.reset_index(drop=True).query("region != 'west'").drop(3, errors="ignore")
    close([found["estimate"], found["n"]], [iv.tsls(kept, **ROLES).estimate, len(kept)])


def test_a_provider_gives_an_instrument_and_the_clusters(run, tmp_path):
    names = {"adverse": "y", "surgery": "d"}
    claims = mest.datasets.claims(4000, hospitals=20, surgeons=60).rename(columns=names)
    claims.to_parquet(tmp_path / "claims.parquet")
    found = run("--provider", "surgeon", "--method", "tsls", file=tmp_path / "claims.parquet")
    z = iv.preference_instrument(claims, provider="surgeon", treatment="d")
    expected = iv.tsls(claims.assign(z=z).dropna(), **ROLES, cluster="surgeon")
    close(
        pd.Series(found["tsls"])[["estimate", "se"]].astype(float), [expected.estimate, expected.se]
    )


def test_a_warning_names_its_methods_and_a_flag(tmp_path, capsys):
    F.to_parquet(file := tmp_path / "rows.parquet")
    flags = ["--instrument", "z", "--table", str(tmp_path / "t.tex"), "--cluster", "year"]
    assert main(["analyze", *FLAGS, *flags, str(file)]) == 0
    said = capsys.readouterr().err
    assert re.search(
        "tsls, weighted_late, dr_late: 'year' has only .* --correction jackknife", said
    )
    assert "As treated" in (tmp_path / "t.tex").read_text()
    assert main(["analyze", str(file), *FLAGS, "--instrument=z", "--caliper=1"]) == 2
    assert "--caliper needs --method matched_late" in capsys.readouterr().err


def test_repeated_conditions_all_hold_and_other_repeats_warn(run, tmp_path, capsys):
    flags = ["--instrument", "z", "--method", "tsls"]
    found = run(*flags, "--where", "running > -0.5", "--where", "region != 'west'")["tsls"]
    assert found["n"] == len(F.query("running > -0.5 and region != 'west'"))
    assert "Instrument: z." in found["design"] and "running > -0.5 and region" in found["design"]
    twice = ["--cluster", "g", "--cluster", "h"]
    assert main(["analyze", str(tmp_path / "rows.parquet"), *FLAGS, *flags, *twice]) == 0
    assert "--cluster was given more than once" in capsys.readouterr().err


def test_the_advice_for_a_text_treatment_can_be_pasted(run, tmp_path, capsys):
    F.assign(d=F.d.map({0: "keyhole", 1: "open"})).to_parquet(file := tmp_path / "text.parquet")
    flags = ["--instrument", "z", "--method", "tsls"]
    assert main(["analyze", str(file), *FLAGS, *flags]) == 2
    (advice,) = re.findall('--generate "(.*?)"', capsys.readouterr().err)
    found = run(*flags, "--generate", advice, "--treatment", "new", file=file)
    close(found["tsls"]["estimate"], iv.tsls(F, **ROLES).estimate)
