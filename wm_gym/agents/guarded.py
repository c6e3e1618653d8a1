"""Whether a call is about a guarded task. Its user says so, or else our own recipe has."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from wm_gym._defaults import PENDULUM, PERCEPTRON_FORMAT, SWING_UP
from wm_gym._files import read_json
from wm_gym._zoo import PREFIX, zoo_file
from wm_gym.agents.agent import Agent
from wm_gym.agents.saved import saved_attributes
from wm_gym.envs import zip_record
from wm_gym.tasks import is_guarded, without_unset


class GuardedTask(NamedTuple):
    """An id with its keywords; or an environment, or a function that makes one."""

    env: Any
    given: dict[str, Any]

    @property
    def is_pendulum(self) -> bool:
        """Whether it is the ranked pendulum's id, with any keywords."""
        return self.env in (PENDULUM, f"wm_gym:{PENDULUM}")

    @property
    def table_notes(self) -> dict[str, Any]:
        """As a finite task's. Its policy's file needs none."""
        return {}

    def keywords(self) -> dict[str, Any]:
        """Those that name it."""
        return {"env": self.env} | self.given


def guarded_task_of(policy: Any, keywords: Mapping[str, Any]) -> GuardedTask | None:
    """None if the call is about a finite task."""
    agent = Agent(policy)
    given = without_unset(agent.keywords | dict(keywords))
    env = given.pop("env") if "env" in given else recorded_id(agent.policy)
    return GuardedTask(env, given) if is_guarded(env) else None


def recorded_id(policy: Any) -> str | None:
    """The guarded task that a policy's name, file or record says it is for."""
    if not isinstance(policy, str | os.PathLike):
        return zip_record.guarded_task_in(getattr(policy, "__dict__", {}))
    text = os.fspath(policy)
    if text.partition(":")[0] == SWING_UP and not os.path.isfile(text):
        return PENDULUM
    with contextlib.suppress(OSError, ValueError):  # opening it will say what is wrong
        if text.lower().endswith(".zip"):
            return zip_record.guarded_task_in(saved_attributes(text))
        path = zoo_file(text, attacker=False) if text.startswith(PREFIX) else text
        if "perceptron" in read_json(path, "perceptron", (PERCEPTRON_FORMAT,)):
            return PENDULUM
    return None
