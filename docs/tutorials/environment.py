# %% [markdown]
# # Guard your own environment
#
# You will guard a trained agent, let it learn where to spend the watermark, and then attack it. Run
# this page with `python docs/tutorials/environment.py`. It takes a few minutes.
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
from stable_baselines3.common.vec_env import VecEnvWrapper

from wm_gym.evaluation import benchmark, rank
from wm_gym.training import WatermarkVecEnv
from wm_gym.wrappers import AttackerEnv, FreezeAttack, Guarded, GuardedVector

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
# `strength` is the most that the guard adds to an action or takes off it. The warm-up learns how
# the observations answer that. The guard then promises a *delay*: a replayed, frozen or simulated
# sensor lasts at most so many steps on average.

# %%
guarded = Guarded(make_oven(), strength=0.5)
guarded.warm_up(agent, steps=4000, seed=0)
guarded.save("oven.json", overwrite=True)
print(guarded.report())


def make_guarded(**keywords):
    return Guarded.load("oven.json", make_oven(), learn=False, **keywords)


# %% [markdown]
# ## 2. Learn only the strength
#
# With `choose_strength`, the action gains a strength. The observation gains the *suspicion*, which
# is 1 at an alarm. Two prices make long attacks and false alarms costly. Your agent stays frozen,
# and a second one learns the strength.


# %%
class StrengthOnly(VecEnvWrapper):
    def reset(self):
        self.seen = self.venv.reset()
        return self.seen

    def step_async(self, strengths):
        actions, _ = agent.predict(self.seen[:, :-1], deterministic=True)
        self.venv.step_async(np.hstack([actions, strengths]))

    def step_wait(self):
        self.seen, *rest = self.venv.step_wait()
        return self.seen, *rest


terms = {"choose_strength": True, "delay_price": 0.001, "alarm_price": 10}
ovens = gym.vector.SyncVectorEnv([make_oven] * 128, autoreset_mode="SameStep")
envs = WatermarkVecEnv(GuardedVector.load("oven.json", ovens, learn=False, **terms))
chooser = train(StrengthOnly(envs, action_space=gym.spaces.Box(-1, 1, (1,))), 500_000)


def both(seen):
    action, _ = agent.predict(seen[:-1], deterministic=True)
    return np.append(action, chooser.predict(seen, deterministic=True)[0])


found = rank(both, env=make_guarded(**terms), runs=8, horizon=1000)
print("cost per step, with the prices:", np.round(found["total_interval"], 3))

suspicions = np.linspace(0, 1, 50)
figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
for loaded, label in ((0, "empty"), (1, "loaded")):
    chosen = np.array([both(np.float32([0, loaded, each]))[1] for each in suspicions])
    axis.plot(suspicions, 0.5 * (chosen + 1) / 2, label=label)
axis.set(xlabel="suspicion", ylabel="strength")
axis.legend(frameon=False)
figure.savefig("environment-strength.png")

# %% [markdown]
# ![The chosen strength by the suspicion, in an empty and a loaded oven](environment-strength.png)
#
# It spends the watermark while the oven is empty, and in a loaded one only as an alarm comes near.
#
# ## 3. Measure the harm, and train an attacker
#
# The *harm* is the return that an attack takes from an episode. In `AttackerEnv`, an agent learns
# to do harm. It may shift the temperature's reading by up to 0.5.

# %%
games = make_vec_env(lambda: AttackerEnv(make_guarded, agent, reach=[0.5, 0]), 32)
attacker = AttackerEnv(make_guarded, agent, [0.5, 0]).as_attacker(train(games, 60_000))
attackers = {"freeze": "freeze", "learned": attacker}
sizes = {"runs": 40, "horizon": 150, "quiet_runs": 4}
rows = benchmark(agent, attackers, env=make_guarded, attack_start=50, **sizes)
print(rows)

# %% [markdown]
# The table shows that a freeze is found after about 50 steps, within the promise. The learned
# attacker is never found: it shifts the live reading, which still answers the watermark.
#
# ## 4. Fall back at an alarm
#
# So far an alarm has ended the attack. With `on_alarm="continue"` it goes on, and the defender must
# help itself. This one stops trusting the sensor, and holds the power steady.


# %%
def episode(env, seed, falls_back):
    observation, info = env.reset(seed=seed)
    total = 0
    for _ in range(200):
        action, _ = agent.predict(observation, deterministic=True)
        if falls_back and info["alarms"]:
            action = np.float32([0])
        observation, reward, _, _, info = env.step(action)
        total += reward
    return total


env = FreezeAttack(make_guarded(on_alarm="continue"), start=50)
gains = [episode(env, seed, True) - episode(env, seed, False) for seed in range(50)]
print(f"the fallback gains {np.mean(gains):.0f} ± {2 * np.std(gains) / 50**0.5:.0f} an episode")
