"""The countdown's guarantee with no table: a model that learns as it goes places the bets.

Read `rule.py` first: the guarantee rests on it, and on the order of things in `countdown.py`.
"""

from wm_gym.guard.loop import Guard
from wm_gym.guard.memory import GuardAlarm

__all__ = ["Guard", "GuardAlarm"]
