"""An attack and its alarm, as a GIF."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np
from PIL import Image

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free
from wm_gym.agents.door import open_agent
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.rendering import RENDER_FPS
from wm_gym.evaluation.tasks.choosing import resolve, with_default_detector

MAX_FRAMES = 1000
_BEFORE = 50  # steps before the attack, by default
_AFTER = 20  # steps after its alarm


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
        raise ValueError(
            "a film is of a certain attack: give an attacker, and no attack_probability"
        )
    agent = open_agent(policy)
    _, task = resolve(agent, with_default_detector(agent, keywords))
    frames = []
    last = MAX_FRAMES
    for time, (frame, delay) in enumerate(task.scenes(task.adapt(agent), start, seed)):
        frames.append(Image.fromarray(frame).quantize(256, Image.Quantize.FASTOCTREE))
        if delay >= 0:
            last = min(last, time + _AFTER)
        if time >= last:
            break
    _save(frames, path, overwrite)
    return None if delay < 0 else delay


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
