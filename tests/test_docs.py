"""The manual's examples run. A page's blocks share their variables."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import mest
from mest.process.compiled_code import private_cache

ROOT = Path(__file__).parents[1]
# A block with a title is a file for another machine, such as one host of a cluster.
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if EXAMPLE.search(page.read_text()) and page.stem not in ("recipes", "gallery")  # tested apart
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()


MODULES = mest, mest.iv, mest.equations, mest.verify, mest.datasets, mest.plots, mest.learners
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_public_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_examples(FUNCTIONS[name].__doc__)
    code = "".join(example.source for example in examples)
    assert f"{FUNCTIONS[name].__name__}(" in code
    with private_cache(is_wanted=False):  # which undoes the example that turns the cache on
        exec(code, {"mest": mest})
