"""A function that returns probabilities is asked once for each observation."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from wm_gym.agents.policies import FactoryPolicy, FunctionPolicy


@pytest.mark.parametrize("spoils", [False, True])
def test_it_draws_as_one_that_is_asked_each_time(spoils):
    asked = []

    def chances(seen):
        asked.append(first := seen[0] / 5)
        seen[0] = (seen[0] + spoils) % 5
        return [first, 0.9 - first, 0.1]

    def actions(policy):
        asked.clear()
        players, rng = policy.start(2, Discrete(3, start=1)), np.random.default_rng(0)
        for place in (0, 1):
            players.begin(place, place)
        return [players.act(rng.integers(5, size=(2, 1)), [0, 1]) for _ in range(2000)]

    each_time = actions(FactoryPolicy(lambda: chances))
    assert len(asked) == 4000
    assert actions(FunctionPolicy(chances)) == each_time and len(asked) <= 6
    assert np.bincount(np.ravel(each_time)) / 4000 == pytest.approx([0, 0.4, 0.5, 0.1], abs=0.03)
