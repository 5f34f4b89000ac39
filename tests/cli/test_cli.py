"""The command line and its report."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from formulaic import model_matrix

import mest
from mest.cli import main
from tests.support import close, numpy_iv, trial

pytestmark = pytest.mark.xdist_group("cli")
ROLES = ["--outcome", "y", "--treatment", "d", "--instrument", "z"]
HOSTILE = '<img src=x onerror="document.title=1"> $a^{$'


@pytest.fixture
def file(tmp_path):
    frame = trial().assign(note=["1", "2", "oops"] * 200)
    frame.assign(**{HOSTILE: frame.running}).to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--json"]) == 0
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert list(found) == ["tsls", "weighted_late", "dr_late", "profile"]
    assert all({"estimate", "se", "lower", "upper", "n"} <= set(entry) for entry in found.values())
    frame = mest.datasets.load("401k")
    controls = model_matrix("bs(inc, df=5) + age + I(age**2) + marr + fsize", frame).iloc[:, 1:]
    roles = frame.assign(y=frame.nettfa, d=frame.p401k, z=frame.e401k)
    close([found["tsls"]["estimate"], found["tsls"]["se"]], numpy_iv(roles, controls))
    assert abs(found["dr_late"]["estimate"] - found["tsls"]["estimate"]) < found["tsls"]["se"]
    assert printed.err == ""
    assert [path.name for path in tmp_path.iterdir()] == ["mest-demo.html"]


def test_options_reach_the_estimators(file, capsys):
    options = ["--covariates", "income,region", "--cluster", "g", "--weights", "w"]
    assert main(["analyze", file, *ROLES, *options, "--method", "tsls", "--json"]) == 0
    roles = {"outcome": "y", "treatment": "d", "instrument": "z", "cluster": "g", "weights": "w"}
    expected = mest.iv.tsls(trial(), **roles, covariates=["income", "region"])
    close(json.loads(capsys.readouterr().out)["tsls"]["se"], expected.se)


def test_the_default_methods_suit_the_design(file, capsys, tmp_path):
    report = ["--report", str(tmp_path / "r.html")]
    assert (
        main(["analyze", file, "--outcome", "y", "--treatment", "g", "--instrument", "z", *report])
        == 0
    )
    printed = capsys.readouterr()
    assert "tsls" in printed.out and "dr_late" not in printed.out and "weak" in printed.err
    cut = ["--treatment", "above", "--running", "running", "--cutoff", "0"]
    assert main(["analyze", file, "--outcome", "y", *cut, "--json", *report]) == 0
    assert list(json.loads(capsys.readouterr().out)) == ["fuzzy_rd"]


@pytest.mark.parametrize(
    "more, words",
    [
        (["--covariates", "incme"], "Did you mean 'income'"),
        (["--covariates", "note"], "'oops' on line 4"),
        (["--method", "tsl"], "Did you mean 'tsls'"),
        (["--method", "fuzzy_rd"], "--running"),
        (["--method", "matched_late", "--weights", "w"], "cannot honour"),
        (["--report", "no/such/folder.html"], "folder"),
        (["--method", "near_far"], "error: --method near_far"),
        (["--folds", "0"], "folds"),
        (["--kernel", "uniform"], "--kernel is for a discontinuity"),
        (["--clustre", "g"], "unrecognized"),
    ],
)
def test_bad_input_gets_one_line(file, capsys, more, words):
    assert main(["analyze", file, *ROLES, *more]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and words in printed.err


def test_a_number_written_with_and_without_a_zero_is_warned_of(tmp_path, capsys):
    hours = [f"{row % 13:0{1 + row % 2}d}" for row in range(600)]
    trial().assign(hour=hours).to_csv(tmp_path / "a.csv", index=False)
    command = ["analyze", str(tmp_path / "a.csv"), *ROLES, "--method", "tsls"]
    for use in "--covariates", "--cluster", "--absorb":
        assert main([*command, use, "hour"]) == 0
        assert "'0' on line 2 is also written" in capsys.readouterr().err
    assert main([*command, "--covariates", "hour", "--text", "hour"]) == 0
    assert "also written" not in capsys.readouterr().err


def test_as_a_module_with_no_traceback():
    done = subprocess.run(
        [sys.executable, "-m", "mest", "analyze", "absent.csv", *ROLES],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "absent.csv" in done.stderr


def test_nothing_is_lost_when_the_report_cannot_be_written(file, tmp_path, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    report, data = tmp_path / "report.html", Path(file).read_text()
    report.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    for target in report, file:
        assert main(["analyze", file, *ROLES, "--method", "tsls", "--report", str(target)]) == 2
    assert "No space" in capsys.readouterr().err
    assert (report.read_text(), Path(file).read_text()) == ("earlier", data)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if browser is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield driver.chromium.launch(executable_path=browser, args=quiet).new_page()


def test_a_report_with_many_hospitals_is_short_and_fits_a_phone(page, tmp_path):
    claims = mest.datasets.claims(12_000, hospitals=90, surgeons=360, comorbidities=3)
    claims.to_parquet(file := tmp_path / "claims.parquet")
    roles = "--outcome adverse --treatment surgery --instrument prefers_surgery --cluster hospital"
    more = f"--covariates age sepsis insurance hospital --folds 1 --report {tmp_path}/r.html"
    assert main(["analyze", str(file), *roles.split(), *more.split()]) == 0
    page.goto((tmp_path / "r.html").as_uri())
    for width in 1200, 390:
        page.set_viewport_size({"width": width, "height": 800})
        size = page.evaluate("[document.documentElement.scrollWidth, document.body.scrollHeight]")
        assert size[0] <= width and size[1] < 6000
    assert page.locator("figcaption").count() == page.locator("img").count() > 4


def test_the_report_in_a_browser(page, file, tmp_path):
    report, requests = tmp_path / "report.html", []
    assert (
        main(["analyze", file, *ROLES, "--covariates", HOSTILE, "region", "--report", str(report)])
        == 0
    )
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    images = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.clientHeight])")
    text, title = page.inner_text("body"), page.title()
    assert len(images) == 6 and all(width > 500 and height > 100 for width, height in images)
    assert HOSTILE in text and title == "The effect of d on y"
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert all(
        part in text for part in ("weak-instrument set", "Compliers", "defiers", mest.__version__)
    )


def test_absorb_takes_columns_and_interactions(file, capsys):
    options = ["--absorb", "year", "region:fold", "--method", "tsls", "--json"]
    assert main(["analyze", file, *ROLES, *options]) == 0
    frame = trial().assign(cell=lambda f: f.region + f.fold.astype(str))
    dummies = pd.get_dummies(frame[["year", "cell"]].astype(str), drop_first=True)
    found = json.loads(capsys.readouterr().out)["tsls"]
    close([found["estimate"], found["se"]], numpy_iv(frame, dummies))
    assert found["absorbed"]["levels"] == {"year": 21, "region:fold": 6}


def test_a_category_or_a_formula_as_the_instrument(tmp_path, capsys):
    frame = trial().assign(
        arm=lambda f: f.z.astype(str) + f.region, code=lambda f: 2 * f.z + f.fold
    )
    frame.to_csv(path := tmp_path / "arms.csv")
    roles = ["analyze", str(path), "--outcome", "y", "--treatment", "d", "--json"]
    report = ["--report", str(tmp_path / "report.html")]
    assert main([*roles, "--instrument", "arm", *report]) == 0
    assert list(json.loads(capsys.readouterr().out)) == ["tsls"]
    assert main([*roles, "--instrument", "C(code)", "--method", "ujive", *report]) == 0
    printed = capsys.readouterr()
    expected = mest.iv.tsls(frame, outcome="y", treatment="d", instrument="C(code)", method="ujive")
    close(json.loads(printed.out)["ujive"]["estimate"], expected.estimate)
    assert printed.err == ""


def test_compiled_code_is_kept_only_in_a_private_folder(file, tmp_path, monkeypatch):
    import jax

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = tmp_path / "mest"

    def entries(power, *more):
        # Each power gives another number of columns, and so code that is not yet compiled.
        covariates = f"poly(income, {power}) + poly(year, 4) + region"
        assert (
            main(["analyze", file, *ROLES, "--method=tsls", "--covariates", covariates, *more]) == 0
        )
        return len(list(folder.glob("*")))

    assert entries(11, "--no-cache") == 0 and not folder.exists()
    kept = entries(12)
    assert kept and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert entries(13) == kept and jax.config.jax_compilation_cache_dir is None
