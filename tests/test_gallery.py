"""Each entry of the manual's gallery finds the truth of its design, with no warning."""

import numpy as np
import pytest
from scipy.integrate import quad

from tests.support import expit
from tests.test_docs import EXAMPLE, ROOT


def mean_effect(weight):
    """That of 1 + x, for x uniform on -1 to 1 and then weighted."""
    return quad(lambda x: (1 + x) * weight(x), -1, 1)[0] / quad(weight, -1, 1)[0]


TRUTHS = {
    "treated": mean_effect(expit),
    "average": 1,
    "despite_gaps": 1,
    "transported": mean_effect(lambda x: expit(x - 0.5)),
    "differenced": 1,
    "steps": [1, 1],
    "two_samples": 1,
    "curve": [1] * 5,
}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("gallery"))
        for example in EXAMPLE.findall((ROOT / "docs" / "gallery.md").read_text()):
            exec(example, names)
    return names


@pytest.mark.parametrize("name", TRUTHS)
def test_an_entry_is_near_its_truth(page, name):
    table = page[name].summary()
    assert (np.abs(table.estimate - TRUTHS[name]) < 3 * table.se).all()
    assert (table.se < 0.25).all()
