"""Pickled environments of version 0.1, whose simulations have another layout than today's.

Their parts load as plain data. A new simulation is then made, and takes over the running episodes.
This module is imported only once such a pickle names a module that is gone.
"""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np

from wm_gym import _compiled
from wm_gym.agents.attack_env import PowerAttackEnv
from wm_gym.attacks.forge import Forger
from wm_gym.detectors import glr
from wm_gym.detectors.watermark import PageBank
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.single import AttackerSlot, WatermarkEnv
from wm_gym.envs.step import Scoring, World
from wm_gym.envs.task import Task
from wm_gym.envs.vector import TaskVectorEnv


class _Data:
    """Stands for a class that is gone. It keeps its arguments as `values`."""

    values: tuple[Any, ...]
    score = None  # a pickle may hold this method of a stage

    def __new__(cls, *values: Any) -> "_Data":
        data = super().__new__(cls)
        data.values = values
        return data


Plant = Menu = Reader = Detection = GLRStage = PageStage = PythonStage = _Data


def upgrade_env(env: Any) -> None:
    """Set a loaded environment up anew, in the state that it had."""
    state = vars(env)
    old = SimpleNamespace(**state)
    for name in ("settings", "mdp", "render_mode", "_renderer", "defender", "observe_state"):
        state.pop(name, None)
    task = Task(**vars(old.settings))
    if isinstance(env, PowerAttackEnv):
        env._set_up(task, old.defender, old.observe_state)
        env._running = old._running
    elif isinstance(env, WatermarkEnv):
        env._set_up(task)
        env._plugged = [AttackerSlot(attack) for attack in old._plugged]
        env._in_episode = list(env._plugged)
        env._plan(env._plugged)
        env._running = old._running
    else:
        _, horizon = state.pop("_read").values
        TaskVectorEnv.__init__(env, task, old.num_envs, horizon, old.autoreset_mode)
        env._generators = old._generators
        env._ended = old._ended
    _take_over(env._simulation, old._simulation)
    env.render_mode = old.render_mode
    env._remember()


def _take_over(new: Simulation, old: Any) -> None:
    count = len(new.lanes)
    new.begin(np.arange(count), np.zeros(count, np.uint64))
    for stage, old_stage in zip(new.detection.stages, old.detection.stages, strict=True):
        if hasattr(old_stage, "_copies"):
            vars(stage)["_copies"] = old_stage._copies
        elif isinstance(stage.bank, PageBank):
            stage.bank.sums[:] = old_stage.bank.values[-1]
        else:
            _replay_history(new, stage, old_stage.bank, old.lanes)
    for attack, old_attack in zip(new.attack_stages, vars(old)["attack_stages"], strict=True):
        *_, tape, memory = old_attack.forger.values
        attack.forger.tape[:] = tape
        attack.forger.memory[:] = memory
        attack._copies = old_attack._copies
    for field in old.lanes.dtype.names:
        new.lanes[field] = old.lanes[field]
    new.choices[:] = old.choices
    for table, old_table in zip(new.menu, old.menu.values, strict=True):
        table[:] = old_table


def _replay_history(simulation: Simulation, stage: Any, old_bank: _Data, old: np.ndarray) -> None:
    """Show a new GLR the transitions that the old one remembers."""
    mask, history, *_ = old_bank.values[-1].values
    model = stage.bank.model
    _, state_of_label = np.unique(model.labels, return_index=True)
    cells, firsts = np.unique(model.cell, return_index=True)
    example_of_cell = np.zeros(cells.max() + 1, int)
    example_of_cell[cells] = firsts
    lanes = simulation.lanes
    lanes["threshold"] = old["threshold"]
    for time in range(old["scored"].max()):
        examples = example_of_cell[history[:, time & mask]]
        label, action, next_label = np.unravel_index(examples, model.cell.shape)
        lanes["report"] = state_of_label[label]
        lanes["applied_action"] = action
        lanes["next_report"] = state_of_label[next_label]
        lanes["scored"] = time
        lanes["idle"] = old["scored"] <= time
        stage.reserve(1)
        stage.score()


def _accept_old_arguments(function: Any, count: int) -> Any:
    """A function that gives plain data when it gets `count` arguments, as only old pickles do."""

    @functools.wraps(function)
    def either(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == count and not keywords:
            return _Data(*arguments)
        return function(*arguments, **keywords)

    return either


# These names still exist, with other fields. Each count is the class and its old fields.
for _kind, _count in ((Forger, 12), (PageBank, 5), (World, 7), (Scoring, 9)):
    _kind.__new__ = _accept_old_arguments(_kind.__new__, _count)  # type: ignore[method-assign]
_compiled._rebind = _accept_old_arguments(_compiled._rebind, 3)
vars(glr).update(Cells=_Data, History=_Data, GLRBank=_Data)
