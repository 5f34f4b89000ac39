"""Programs written against a release keep working. Add a file for a release; never replace one."""

import json

import pytest

from tests.support import STORED

from .public_names import describe, find, flags

RELEASES = [json.loads(path.read_text()) for path in sorted(STORED.glob("interface-*.json"))]
NAMES = [(path, then) for release in RELEASES for path, then in release["names"].items()]


def still_takes(now, then):
    """Every old call is valid, and means the same."""
    by_position = [p for p in then if p[1].startswith("POSITIONAL")]
    assert now[: len(by_position)] == by_position
    assert [p for p in then if p not in now] == []
    added = [p for p in now if p not in then and not p[1].startswith("VAR")]
    assert all(default is not None for _, _, default in added)


@pytest.mark.parametrize("path, then", NAMES, ids=[path for path, _ in NAMES])
def test_a_released_name_keeps_its_signature(path, then):
    now = describe(find(path))
    assert now.keys() >= then.keys()
    if "parameters" in then:
        still_takes(now["parameters"], then["parameters"])
    assert set(now.get("bases", ())) >= set(then.get("bases", ()))
    for name, parameters in then.get("members", {}).items():
        assert name in now["members"]
        if parameters is not None:
            still_takes(now["members"][name], parameters)


def test_released_flags_keep_their_defaults():
    assert RELEASES
    for release in RELEASES:
        for command, then in release["flags"].items():
            assert flags()[command].items() >= then.items()
