# %% [markdown]
# # Guard your own environment
#
# You will take a trained agent on an environment of your own, guard it, attack it, and then train
# it to choose its watermark's strength. Run this page with `python docs/tutorials/environment.py`.
# It needs the extra `train`, takes a few minutes, and writes its files to the current folder.
# [The first tutorial](idea.py) explains the watermark and the balance.
#
# ## The environment and the agent that you have
#
# An oven is to stay at its set temperature. That matters while it is loaded, and hardly at all
# while it is empty. Put your own environment in its place.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from wm_gym.evaluation import rank
from wm_gym.training import WatermarkVecEnv
from wm_gym.wrappers import FreezeAttack, Guarded, GuardedVector

torch.set_num_threads(1)  # more only slow a network this small


class Oven(gym.Env):
    """It shows the temperature's error, and whether it is loaded."""

    observation_space = gym.spaces.Box(np.float32([-10, 0]), np.float32([10, 1]))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.error, self.loaded = 0.0, False
        return np.float32([self.error, self.loaded]), {}

    def step(self, action):
        self.error = 0.9 * self.error + 0.5 * action[0] + self.np_random.normal(0, 0.2)
        cost = self.error**2 * (1 if self.loaded else 0.05)
        self.loaded ^= self.np_random.random() < 0.1
        return np.float32([self.error, self.loaded]), -cost, False, False, {}


def make_oven():
    return gym.wrappers.TimeLimit(Oven(), 200)


def train(envs, steps):
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: 0.005 * left,
        n_steps=32,
        batch_size=1024,
        n_epochs=3,
        gamma=0.97,
        gae_lambda=0.6,
        policy_kwargs={"net_arch": [32, 32], "log_std_init": -1},
        seed=0,
    )
    return model.learn(steps)


agent = train(make_vec_env(make_oven, 128), 150_000)

# %% [markdown]
# ## 1. Guard it
#
# `strength` is what the guard adds to each action or takes off it. It first has to learn how the
# observations answer that. Then it promises a *delay*: the most steps that a replayed, frozen or
# simulated sensor lasts on average. Here we ask for 40; without `delay`, it would pick its own.

# %%
guarded = Guarded(make_oven(), strength=0.5, delay=40)
guarded.warm_up(agent, steps=4000, seed=0)
guarded.learn = False
guarded.save("oven.json", overwrite=True)
print(guarded.report())

# %% [markdown]
# ## 2. Attack it
#
# From step 50 of an episode, an attacker freezes the observation. The alarm ends that.

# %%
env = FreezeAttack(guarded, start=50)
observation, info = env.reset(seed=0)
delays = []
while len(delays) < 20:
    action, _ = agent.predict(observation, deterministic=True)
    observation, reward, terminated, truncated, info = env.step(action)
    if info["alarm"] and not info["false_alarm"]:
        delays.append(info["detection_delay"])
    if terminated or truncated:
        observation, info = env.reset()
print("the attacks lasted", delays)

# %% [markdown]
# ## 3. Let it choose the strength
#
# The watermark makes control worse, also at steps where it is not needed. So we put prices on what
# it buys: one on the balance, which is how long an attack would last, and one on a false alarm.
# The agent then gets a second action, the strength, and sees the *suspicion*, which goes from 0 at
# a full balance to 1 at an alarm. Its spaces are new, so it learns anew.

# %%
prices = {"delay_price": 0.001, "alarm_price": 10, "learn": False}
ovens = gym.vector.SyncVectorEnv([make_oven] * 128, autoreset_mode="SameStep")
envs = GuardedVector.load("oven.json", ovens, choose_strength=True, **prices)
chooser = train(WatermarkVecEnv(envs, step_infos=False), 1_000_000)

# %% [markdown]
# `rank` gives each agent's *total*: its cost per step, with those prices.

# %%
sizes = {"runs": 8, "horizon": 2000}
constant = rank(agent, env=Guarded.load("oven.json", make_oven(), **prices), **sizes)
choosing = Guarded.load("oven.json", make_oven(), choose_strength=True, **prices)
chosen = rank(chooser, env=choosing, **sizes)
for name, found in (("constant", constant), ("chosen", chosen)):
    low, high = found["total_interval"]
    print(f"{name} strength: total {found['total']:.3f} ({low:.3f} to {high:.3f})")

suspicions = np.linspace(0, 1, 50)
figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
for loaded, label in ((0, "empty"), (1, "loaded")):
    seen = np.float32([[0, loaded, suspicion] for suspicion in suspicions])
    actions, _ = chooser.predict(seen, deterministic=True)
    axis.plot(suspicions, 0.5 * (actions[:, 1] + 1) / 2, label=label)
axis.set(xlabel="suspicion", ylabel="strength")
axis.legend(frameon=False)
figure.savefig("environment-strength.png")

# %% [markdown]
# ![The chosen strength by the suspicion, in an empty and a loaded oven](environment-strength.png)
#
# It spends the watermark while the oven is empty, and in a loaded one only as an alarm comes near.
# [Guard any environment](../guarded.md) has the options and the limits, and
# [the pendulum](../environments/pendulum.md) is a harder task of this kind, with a leaderboard.
