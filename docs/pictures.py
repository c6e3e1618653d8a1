"""Draw the README's film and the environments' pictures anew: python docs/pictures.py"""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym._palette import BLUE, ORANGE
from wm_gym.evaluation import film, rank
from wm_gym.evaluation.reports import style
from wm_gym.pendulum import load_policy

FILMS: dict[str, tuple[str, dict[str, Any]]] = {
    "attack": ("zoo:countdown", {"detector": "countdown"}),
    "environments/tank": ("zoo:countdown-tank", {"env": "WatermarkTankRanked-v1"}),
    "environments/inventory": ("zoo:countdown-inventory", {"env": "WatermarkInventoryRanked-v1"}),
    "environments/network": ("zoo:ppo-network", {}),
    "environments/pendulum": ("zoo:ppo-ranked-pendulum", {"attack_start": 80}),
    "environments/mdp": ("optimal,beta=0.2", {"env": "WatermarkMDP-v0"}),
    "environments/attacker": (
        "threshold:3,beta=0.05",
        {"attacker": "zoo:attacker-informed", "detector": "watermark", "audit_rate": 0.02},
    ),
}


def draw_strengths(path: Path) -> None:
    """Where the pendulum's agent spends its watermark. A line rings 99% of its steps."""
    agent = load_policy("zoo:ppo-ranked-pendulum")
    envs = gym.make_vec("WatermarkPendulumRanked-v0", 512, max_episode_steps=-1)
    visits = [envs.reset(seed=0)[0]]
    for _ in range(2500):
        visits.append(envs.step(agent.predict(visits[-1])[0])[0])
    cosines, sines, speeds, _ = np.concatenate(visits[500:]).T
    edges = np.linspace(-0.3, 0.3, 41), np.linspace(-1.5, 1.5, 41)
    counts, *_ = np.histogram2d(np.arctan2(sines, cosines), speeds, edges)
    descending = np.sort(counts, axis=None)[::-1]
    least = descending[np.searchsorted(descending.cumsum(), 0.99 * len(speeds))]
    centres = [(each[1:] + each[:-1]) / 2 for each in edges]

    grid_angles, grid_speeds = np.meshgrid(*(np.linspace(each[0], each[-1], 200) for each in edges))
    figure, axes = style.panels(1, 4, (10, 2.8), sharey=True)
    for axis, balance in zip(axes, (45, 40, 35, 25), strict=True):
        suspicion = np.full_like(grid_angles, 1 - balance / 60)
        seen = np.stack([np.cos(grid_angles), np.sin(grid_angles), grid_speeds, suspicion], -1)
        strengths = (agent.predict(seen)[0][..., 1] + 1) / 2
        mesh = axis.pcolormesh(grid_angles, grid_speeds, strengths, vmin=0, vmax=1, cmap="Purples")
        axis.contour(*centres, counts.T, [least], colors="tab:orange")
        axis.set(title=f"balance {balance}", xlabel="angle (rad)")
    axes[0].set_ylabel("speed (rad/s)")
    figure.colorbar(mesh, ax=axes, label="watermark (N m)")
    style.save(figure, path, overwrite=True)


def draw_varied(path: Path) -> None:
    """The overheads of two tables on each graded plant, and that plant's own optimum."""
    env_id = "WatermarkPowerVaried-v1"
    plants = sorted(gym.spec(env_id).kwargs["test_truth"], key=lambda plant: plant["r_trans"])
    figure, (axis,) = style.panels(1, 1, (10, 3.6))
    tables = {
        "zoo:countdown": "best for the model",
        "zoo:ppo-ranked-varied": "trained on 64 plants",
    }
    for (name, words), colour in zip(tables.items(), (ORANGE, BLUE), strict=True):
        ranks = [rank(name, env=env_id, truth=plant) for plant in plants]
        axis.plot(
            [each["overhead"] for each in ranks], "o", color=colour, label=f"the table {words}"
        )
    axis.plot(
        [each["optimum"] for each in ranks], "k_", markersize=14, label="the plant's own optimum"
    )
    labels = [f"{plant['p0']:g}\n{plant['p1']:g}\n{plant['r_trans']:g}" for plant in plants]
    axis.set_xticks(range(len(plants)), labels, fontsize=8)
    axis.set(xlabel="the plant: p0, p1 and r_trans", ylabel="overhead", ylim=(0, None))
    axis.legend(framealpha=1)
    style.save(figure, path, overwrite=True)


draw_varied(Path(__file__).parent / "environments/varied.png")
draw_strengths(Path(__file__).parent / "environments/pendulum-strength.png")
for name, (policy, keywords) in FILMS.items():
    path = Path(__file__).parent / f"{name}.gif"
    keywords.setdefault("attack_start", 10)
    delay = film(policy, path, overwrite=True, **keywords)
    print(f"{path.name}: found after {delay} forged reports")
