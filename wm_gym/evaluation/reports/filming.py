"""An attack and its alarm, as a GIF."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np
from PIL import Image

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free
from wm_gym.agents.resolving import as_table, resolve
from wm_gym.detectors.names import make_detector
from wm_gym.engine.lanes import episode_keys
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.rendering import RENDER_FPS, Renderer
from wm_gym.envs.simulation import Simulation

MAX_FRAMES = 1000
_BEFORE, _AFTER = 50, 20  # steps before the attack, by default, and after its alarm


@spelled_out
def film(
    policy: Any,
    path: PathLike,
    *,
    seed: int = 0,
    overwrite: bool = False,
    **keywords: Unpack[Keywords],
) -> int | None:
    """Film one attack on a policy, until just after its alarm, or for 1,000 steps.

    Args:
        policy: as for `tabulate`.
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
    resolved, settings = resolve(policy, keywords)
    if not settings.attacks() or keywords.get("attack_probability", 1) != 1:
        raise ValueError(
            "a film is of a certain attack: it needs an attacker, and no attack_probability"
        )
    table, start = as_table(resolved.policy), keywords.get("attack_start")
    start = check.integer("attack_start", _BEFORE if start is None else start, 0, MAX_FRAMES // 2)
    simulation = Simulation(
        settings.but(attack_start=start, report_statistic=True),
        1,
        table.tables,
        known_policy=table,
        watched=make_detector(table.detector) if table.reactive else None,
    )
    simulation.begin([0], episode_keys(np.random.default_rng(check.integer("seed", seed)), 1))
    lane, renderer = simulation.lanes[0], Renderer("rgb_array", simulation)
    frames, last = [], MAX_FRAMES
    while True:
        renderer.record()
        frame: Any = renderer.render(0)
        frames.append(Image.fromarray(frame).quantize(256, Image.Quantize.FASTOCTREE))
        if lane["detection_delay"] >= 0:
            last = min(last, lane["time"] + _AFTER)
        if lane["time"] >= last or lane["terminated"]:
            break
        simulation.choices[0] = table.cuts.searchsorted(lane["observed"])
        simulation.step()
    _save(frames, path, overwrite)
    return int(lane["detection_delay"]) if lane["detection_delay"] >= 0 else None


def _save(frames: list[Image.Image], path: PathLike, overwrite: bool) -> None:
    """With one palette for all frames, a GIF stores only what changes."""
    samples = np.vstack(
        [np.asarray(each.convert("RGB")) for each in frames[:: -1 - len(frames) // 16]]
    )
    palette = Image.fromarray(samples).quantize(64, Image.Quantize.MAXCOVERAGE)
    first, *others = (
        each.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE) for each in frames
    )
    with atomic(path, overwrite=overwrite) as scratch:
        first.save(scratch, save_all=True, append_images=others, duration=1000 / RENDER_FPS, loop=0)
