"""The one look-up by name. It is how the core reaches what it loads only if asked."""

import collections
import pkgutil
from typing import Any


class Registry(collections.UserDict[str, Any]):
    """Things by name. An entry `"module:name"` is imported at its first use, as Gymnasium's are."""

    def __getitem__(self, name: str) -> Any:
        entry = self.data[name]
        if isinstance(entry, str):
            return pkgutil.resolve_name(entry)
        return entry


CLASSIC_DETECTORS = {
    "minimax": "wm_gym.classic.detectors:MINIMAX",
    "tilted": "wm_gym.classic.detectors:TILTED",
}
CLASSIC_RECIPES = {"ppo-robust": "wm_gym.classic.training.recipe:ROBUST"}
# Only an agent with `wrap` needs real environments.
BEHIND_WRAP = Registry(
    runs="wm_gym.agents.wrapped:WrappedRuns", sample="wm_gym.agents.wrapped:wrapped_sample"
)
TOY_TEXT = Registry(read="wm_gym.model.toy_text:read_toy_text")
ON_A_GUARD = Registry(rank="wm_gym.evaluation.guarded.rank:rank")
# Under any detector but a countdown, these need a grid.
ON_A_GRID = Registry(
    loop="wm_gym.classic.detectors:loop_of",
    worst="wm_gym.classic.detectors:best_response",
    rank="wm_gym.classic.figures:graded",
    calibrate="wm_gym.classic.figures:calibration",
    benchmark="wm_gym.classic.figures:baseline",
    score="wm_gym.classic.figures:rough_score",
)
