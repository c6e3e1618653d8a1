"""Draw the README's film and the environments' pictures anew: python docs/pictures.py"""

from pathlib import Path
from typing import Any

import numpy as np

from wm_gym.evaluation import film
from wm_gym.evaluation.reports import style
from wm_gym.pendulum import load_policy

FILMS: dict[str, tuple[str, dict[str, Any]]] = {
    "attack": ("zoo:countdown", {"detector": "countdown"}),
    "environments/tank": ("zoo:countdown-tank", {"env": "WatermarkTankRanked-v0"}),
    "environments/inventory": ("zoo:countdown-inventory", {"env": "WatermarkInventoryRanked-v0"}),
    "environments/network": ("zoo:ppo-network", {}),
    "environments/pendulum": ("zoo:ppo-ranked-pendulum", {}),
    "environments/mdp": ("optimal,beta=0.2", {"env": "WatermarkMDP-v0"}),
    "environments/attacker": (
        "threshold:3,beta=0.05",
        {"attacker": "zoo:attacker-informed", "detector": "watermark", "audit_rate": 0.02},
    ),
}

for name, (policy, keywords) in FILMS.items():
    path = Path(__file__).parent / f"{name}.gif"
    delay = film(policy, path, overwrite=True, attack_start=10, **keywords)
    print(f"{path.name}: found after {delay} forged reports")
