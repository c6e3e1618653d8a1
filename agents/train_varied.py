"""PPO with a memory, on plants that vary: python agents/train_varied.py [STEPS [MEMORY]]

A memory sums something of each step, and adds a summary of those sums to the observation. It reads
only observations and the agent's own actions, since rewards and infos give the plant away.
"""

import math
import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from wm_gym.evaluation import rank
from wm_gym.training import (
    FadingEntropy,
    RampFeatures,
    RankedPolicy,
    ScaledRewards,
    WatermarkVecEnv,
)

ENV_ID = "WatermarkPowerVaried-v0"
STEPS = {"estimates": 30_000_000, "means": 60_000_000}
PRIOR_STEPS = 20  # what a memory's first guess weighs


class Estimates:
    """Running estimates of `p0`, `p1` and `r_trans`. It knows how the node works."""

    n_sums = 8
    model = np.array([0.2, 0.8, 0.8])
    performance = np.array([0, 1, 0.05, 0.95, 0.2, 0.8, 0.4, 0.6])  # its chance, by action

    def terms(self, before: np.ndarray, actions: np.ndarray, after: np.ndarray) -> np.ndarray:
        """What a step adds to the sums."""
        modes = np.column_stack([1 - self.performance[actions], self.performance[actions]])
        sensor, queue, next_queue = before[:, 0], 20 * before[:, 1], 20 * after[:, 1]
        could_leave = (queue > 0.5) & (queue < 19.5)
        left = could_leave * (queue + sensor - next_queue)
        products = modes[:, :1] * modes, modes[:, 1:] * modes
        return np.column_stack([*products, modes * after[:, :1], could_leave, left])

    def summary(self, sums: np.ndarray) -> np.ndarray:
        """Least squares for the sensor, and a share for the queue; in tenths above the model."""
        products = sums[:, :4].reshape(-1, 2, 2) + PRIOR_STEPS * np.eye(2)
        wakes = sums[:, 4:6] + PRIOR_STEPS * self.model[:2]
        p0_and_p1 = np.linalg.solve(products, wakes[:, :, None])[:, :, 0]
        r_trans = (sums[:, 7] + PRIOR_STEPS * self.model[2]) / (sums[:, 6] + PRIOR_STEPS)
        return 10 * (np.column_stack([p0_and_p1, r_trans]) - self.model)


class Means:
    """For each mode and each observed number: its mean after the step, and how often it rose and
    fell. It knows nothing of the plant.
    """

    n_sums = 2 * 10

    def terms(self, before: np.ndarray, actions: np.ndarray, after: np.ndarray) -> np.ndarray:
        """What a step adds to the sums."""
        seen = np.column_stack([np.ones(len(after)), after, after > before, after < before])
        mode = actions[:, None] % 2
        return np.hstack([seen * (1 - mode), seen * mode])

    def summary(self, sums: np.ndarray) -> np.ndarray:
        """The means, spread out around 0."""
        counts, totals = np.split(sums.reshape(len(sums), 2, -1), [1], axis=2)
        means = (totals + PRIOR_STEPS / 3) / (counts + PRIOR_STEPS)
        return 5 * (means - 1 / 3).reshape(len(sums), -1)


MEMORIES = {"estimates": Estimates(), "means": Means()}


def with_summary(memory: Any, observations: Any, sums: np.ndarray) -> np.ndarray:
    """What the policy sees."""
    return np.hstack([observations, memory.summary(sums)], dtype=np.float32)


class WithMemory(VecEnvWrapper):
    """Gives each copy a memory, which lasts for an episode."""

    def __init__(self, venv: VecEnv, memory: Any) -> None:
        self.memory = memory
        self._sums = np.zeros((venv.num_envs, memory.n_sums))
        size = 3 + memory.summary(self._sums).shape[1]
        super().__init__(venv, gym.spaces.Box(-np.inf, np.inf, (size,), np.float32))

    def reset(self) -> np.ndarray:
        """Forget all."""
        self._sums[:] = 0
        self._before: Any = self.venv.reset()
        return with_summary(self.memory, self._before, self._sums)

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions."""
        self._actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        """A copy that ends shows its last observation with its memory, and then forgets."""
        after: Any
        after, rewards, done, infos = self.venv.step_wait()
        for row in np.flatnonzero(done):
            info, sums = infos[row], self._sums[[row]]
            last = with_summary(self.memory, [info["terminal_observation"]], sums)
            info["terminal_observation"] = last[0]
        self._sums += self.memory.terms(self._before, self._actions, after)
        self._sums[done] = 0
        self._before = after
        return with_summary(self.memory, after, self._sums), rewards, done, infos


class Remembering:
    """A trained model with its memory, as one recurrent model for the bare environment."""

    def __init__(self, model: PPO) -> None:
        self.model = model
        self.memory = vars(model.get_env())["memory"]
        bare = gym.make(ENV_ID)  # its spaces tell `rank` the task
        self.observation_space = bare.observation_space
        self.action_space = bare.action_space

    def predict(
        self, observations: Any, state: Any = None, episode_start: Any = None, **options: Any
    ) -> tuple[np.ndarray, Any]:
        """For a batch of observations, as SB3's `predict`."""
        sums = np.zeros((len(observations), self.memory.n_sums))
        if state is not None:
            sums, before, actions = state
            sums = sums + self.memory.terms(before, actions, observations)
            sums[episode_start] = 0
        actions, _ = self.model.predict(with_summary(self.memory, observations, sums), **options)
        return actions, (sums, observations, actions)


class RampsAndSummary(RampFeatures):
    """The usual ramps of the observation, and then the memory's summary as it is."""

    def __init__(self, observation_space: gym.spaces.Box, bare_space: gym.spaces.Box) -> None:
        super().__init__(bare_space)
        self._features_dim += observation_space.shape[0] - 3

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The network's inputs."""
        return torch.hstack([super().forward(observations[:, :3]), observations[:, 3:]])


def untrained(memory: str, seed: int = 0) -> PPO:
    """Its settings were tuned on other plants than the graded ones."""
    env = ScaledRewards(WatermarkVecEnv(ENV_ID, 1024, step_infos=False), 0.7)
    model = PPO(
        RankedPolicy,
        WithMemory(env, MEMORIES[memory]),
        LinearSchedule(0.003, 0.0, 1.0),
        n_steps=16,
        batch_size=2048,
        n_epochs=1,
        gamma=0.998,
        gae_lambda=0.6,
        ent_coef=0.03,
        normalize_advantage=False,
        max_grad_norm=math.inf,
        policy_kwargs={
            "log_barrier": 0.001,
            "net_arch": [64, 32],
            "features_extractor_class": RampsAndSummary,
            "features_extractor_kwargs": {"bare_space": env.observation_space},
        },
        seed=seed,
    )
    env.seed(seed * 2**40)  # or neighbouring seeds would share most copies' plants
    return model


if __name__ == "__main__":
    name = sys.argv[2] if len(sys.argv) > 2 else "estimates"
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS[name]
    model = untrained(name)
    model.learn(steps, FadingEntropy(model.ent_coef))
    found = rank(Remembering(model))
    print("overhead", found["overhead"], "in", found["overhead_interval"], "place", found["place"])
