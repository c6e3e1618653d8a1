"""What commit 584b736 wrote opens whole, and means what it did."""

import json

import numpy as np
import pytest
import stored
from helpers import ROOT

FOLDER = ROOT / "tests/data/release-584b736"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_file_gives_its_old_numbers(name):
    assert EXPECTED[name]
    np.testing.assert_allclose(stored.read(FOLDER / name), EXPECTED[name], rtol=1e-6, atol=2e-5)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/format-*.json")), ids=lambda path: path.parent.name
)
def test_a_stored_file_has_the_format_of_its_name(path):
    assert f"format-{json.loads(path.read_text('utf-8'))['format']}" == path.stem
