"""An attack and its alarm, as a GIF."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from PIL import Image

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free
from wm_gym.agents.guarded import guarded_task_of
from wm_gym.agents.resolving import resolve_for_running
from wm_gym.agents.tables import table_of
from wm_gym.engine.lanes import episode_keys
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.rendering import RENDER_FPS
from wm_gym.evaluation.guarded.attacks import scenes
from wm_gym.evaluation.running.benchmarking import attacker_to_meet

MAX_FRAMES = 1000
_BEFORE = 50  # steps before the attack, by default
_AFTER = 20  # steps after its alarm
_CERTAIN = "a film is of a certain attack: it needs an attacker, and no attack_probability"


@spelled_out
def film(
    policy: Any,
    path: PathLike,
    *,
    seed: int = 0,
    overwrite: bool = False,
    **keywords: Unpack[TaskKeywords],
) -> int | None:
    """Film one attack on a policy, until just after its alarm, or for 1,000 steps.

    Args:
        policy: as for `tabulate`; on the ranked pendulum, as for `rank`.
        path: a `.gif` file.
        seed: of the episode.
        overwrite: whether to replace that file.
        **keywords: the environment's. The attack is certain, and starts at step 50, or at an
            `attack_start` of up to 500.

    Returns:
        The number of forged reports up to the alarm; None if there was none.
    """
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"a film's name needs the suffix .gif; got {path}")
    check_free(path, overwrite=overwrite)
    start = keywords.get("attack_start")
    start = check.integer("attack_start", _BEFORE if start is None else start, 0, MAX_FRAMES // 2)
    seed = check.integer("seed", seed)
    if keywords.get("attack_probability", 1) != 1 or keywords.get("attacker", "") is None:
        raise ValueError(_CERTAIN)
    if guarded := guarded_task_of(policy, keywords):
        steps = scenes(policy, guarded, start, seed)
    else:
        steps = _scenes(policy, keywords, start, seed)
    frames = []
    last = MAX_FRAMES
    for time, (frame, delay) in enumerate(steps):
        frames.append(Image.fromarray(frame).quantize(256, Image.Quantize.FASTOCTREE))
        if delay >= 0:
            last = min(last, time + _AFTER)
        if time >= last:
            break
    _save(frames, path, overwrite)
    return None if delay < 0 else delay


def _scenes(
    policy: Any, keywords: Mapping[str, Any], start: int, seed: int
) -> Iterator[tuple[Any, int]]:
    """For each step on a finite task, its frame and its `detection_delay`."""
    agent, task = resolve_for_running(policy, keywords)
    task = task.but(attacker=attacker_to_meet(task, keywords), reward="evidence")
    if not task.attacks():
        raise ValueError(_CERTAIN)
    table = table_of(agent)
    simulation = task.but(attack_start=start, report_statistic=True).table_simulation(1, table)
    simulation.begin([0], episode_keys(np.random.default_rng(seed), 1))
    renderer = task.renderer("rgb_array", simulation)
    lane = simulation.lanes[0]
    while True:
        renderer.record()
        yield renderer.render(0), int(lane["detection_delay"])
        if lane["terminated"]:
            return
        simulation.follow(table)
        simulation.step()


def _save(frames: list[Image.Image], path: PathLike, overwrite: bool) -> None:
    """With one palette for all frames, a GIF stores only what changes."""
    stride = 1 + len(frames) // 16
    samples = np.vstack([np.asarray(frame.convert("RGB")) for frame in frames[::-stride]])
    palette = Image.fromarray(samples).quantize(64, Image.Quantize.MAXCOVERAGE)
    first, *others = (
        frame.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
    )
    with atomic(path, overwrite=overwrite) as scratch:
        first.save(scratch, save_all=True, append_images=others, duration=1000 / RENDER_FPS, loop=0)
