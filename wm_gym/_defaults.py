"""Figures that several parts of the package must agree on."""

from typing import Any

__version__ = "0.7.0"

PAPER_POLICY = "threshold:3,beta=0.05"
# Steps between false alarms, at which delays are compared. The paper's detector gives the paper's
# policy that many, at its threshold of 15.
MTBFA = 140_000
MAX_MTBFA = 10**7
EPISODE_STEPS = 2000
PENDULUM = "WatermarkPendulumRanked-v0"
SWING_UP = "swing-up"  # its policy that is written by hand
PERCEPTRON_FORMAT = 1  # of the file of one that is trained
GUARD = "guard"  # the detector of a guarded task, in results
CELLS = 480  # of a grid over a CUSUM's statistic

# The default prices: an attack comes once in so many steps, and each of its steps costs 1.
STEPS_BETWEEN_ATTACKS = 1000.0
DELAY_PRICE = 1 / STEPS_BETWEEN_ATTACKS
ALARM_PRICE = 1000.0
STRENGTHS = (0.0, 0.05, 0.2, 0.4)  # of the discrete actions
# The countdown's options, and the countdown of each named plant's ranked task.
BALANCE = 160
BOLDNESS = 0.3
DOUBT = 0.001
COUNTDOWNS = {
    "tank": "countdown,threshold=60,boldness=0.2",
    "inventory": "countdown,threshold=50,boldness=0.4",
}
# What a ranked id adds to its plain one, beside its countdown.
RANKED_KEYWORDS: dict[str, Any] = {
    "reward": "overhead",
    "observe_statistic": True,
    "scale_observation": True,
    "attacker": None,
}
