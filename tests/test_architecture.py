"""The calls that docs/architecture.md follows are those that the source makes."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text()
TREES = re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)


def definition(name, file):
    node = ast.parse((ROOT / "mest" / file).read_text())
    for part in name.split("."):
        (node,) = (one for one in node.body if getattr(one, "name", None) == part)
    return node


def names_in(node):
    return {getattr(one, "id", None) or getattr(one, "attr", None) for one in ast.walk(node)}


@pytest.mark.parametrize("tree", TREES)
def test_each_function_is_named_by_the_one_above_it(tree):
    callers = {}
    for indent, name, file in re.findall(r"(?m)^( *)(\S+) +(\S+)", tree):
        callers[len(indent)] = definition(name, file)
        if indent:
            assert name.split(".")[-1] in names_in(callers[len(indent) - 2])


def test_the_files_that_it_names_exist():
    assert len(TREES) == 3
    for file in re.findall(r"`([\w/]+\.py)`", PAGE):
        assert any(ROOT.glob(file)) or any(ROOT.glob(f"mest/**/{file}")), file
