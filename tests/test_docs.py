"""The manual's examples run. A page's blocks share their variables."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A block with a title is a file for another machine, such as one host of a cluster.
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if EXAMPLE.search(page.read_text()) and page.stem != "recipes"  # which has its own tests
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()
