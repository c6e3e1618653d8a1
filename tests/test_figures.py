"""Each shipped policy keeps its rank, with every key, and each seed its trace."""

import json

import figures
import pytest
from helpers import ROOT

STORED = json.loads((ROOT / "tests/data/figures.json").read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::wm_gym.evaluation.GradingWarning")
@pytest.mark.parametrize("name", figures.FIGURES)
def test_a_figure_has_not_moved(name):
    found = figures.numbers_in(figures.FIGURES[name]())
    assert found.keys() == STORED[name].keys()
    for key, value in STORED[name].items():
        assert found[key] == value or found[key] == pytest.approx(value, rel=1e-4, abs=1e-9), key
