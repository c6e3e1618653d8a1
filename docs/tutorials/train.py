# %% [markdown]
# # Train and rank an agent
#
# You will rank a rule of your own, train PPO to beat it, and look at what it learned. Run this page
# with `python docs/tutorials/train.py`. It needs the extra `train`, takes about a minute, and
# writes its pictures to the current folder. [The first tutorial](idea.py) explains the plant and
# the countdown.
#
# ## The task

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
from stable_baselines3 import PPO

from wm_gym.evaluation import rank, tabulate
from wm_gym.training import WatermarkCallback

ENV_ID = "WatermarkPowerRanked-v1"
env = gym.make(ENV_ID)
print(env.observation_space, env.action_space)

# %% [markdown]
# An observation is 29 numbers from 0 to 1. The first is the sensor. The next 20 add up to the
# queue: a queue of 3 is three ones, and then zeros. The mean of the last 8 is the *suspicion*. That
# is 0 when the countdown's balance is full, and 1 when it is empty.
#
# An action is `mode + 2 * k`. The mode is 0 for eco, and 1 for performance. `k` picks the
# watermark's *strength*: the environment flips the mode with the chance 0, 0.05, 0.2 or 0.4.
#
# The mean reward is minus the [overhead](../evaluation.md). That adds up three costs:
# worse control, the time that an attack lasts, and false alarms.
#
# There is no attacker in training. The countdown guarantees the delay, so none is needed.
#
# ## Rank a rule
#
# `rank` takes any function from an observation to an action. If that has no memory and does not
# sample, the figures are exact.


# %%
def rule(observation):
    """Performance while the queue is short, with more flips as the suspicion rises."""
    queue, suspicion = observation[1:21].sum(), observation[21:].mean()
    mode = int(queue <= 2)
    strength = min(3, int(4 * suspicion))
    return mode + 2 * strength


def show(name, agent):
    found = rank(agent, env=ENV_ID)
    print(
        f"{name}: overhead {found['overhead']:.3f}, control loss {found['control_loss']:.3f}, "
        f"delay {found['delay']:.0f}, a false alarm in {found['mtbfa']:,.0f} steps"
    )
    return found


by_hand = show("the rule", rule)
best = show("the optimum", "zoo:countdown")

# %% [markdown]
# ## Train PPO
#
# PPO needs no settings. The reward is [shaped](../environment.md#shaping), so each step says at
# once what its action will cost. **Don't clip the rewards:** that makes an alarm too cheap.

# %%
model = PPO("MlpPolicy", env, seed=0)
watcher = WatermarkCallback(every=10_000)  # it ranks the agent as it learns
model.learn(100_000, callback=watcher)
show("PPO", model)

figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
axis.semilogy(watcher.curve["steps"], watcher.curve["overhead"], "o-", label="PPO")
axis.axhline(by_hand["overhead"], color="tab:orange", label="the rule")
axis.axhline(best["overhead"], color="grey", linestyle="--", label="the optimum")
axis.set(xlabel="steps", ylabel="overhead", ylim=(0.1, 20))
axis.yaxis.set_major_formatter("{x:g}")
axis.legend()
figure.savefig("train-curve.png")

# %% [markdown]
# ![The overhead of one seed of PPO, against steps](train-curve.png)
#
# This is one seed, and seeds differ a lot. For a paper, train five and report the median.
#
# ## What did it learn?
#
# `tabulate` asks an agent about every observation, and returns its table. `act` gives the chance of
# each mode, for a state and a statistic. The statistic is 160 less the balance.

# %%
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3.5), layout="constrained")
for axis, agent, title in zip(axes, (model, "zoo:countdown"), ("PPO", "The optimum"), strict=True):
    table = tabulate(agent)
    performance = [
        [table.act(queue, 160 - balance).probabilities[1] for queue in range(9)]
        for balance in range(1, 161)
    ]
    image = axis.pcolormesh(range(9), range(1, 161), performance, vmin=0, vmax=1, cmap="coolwarm")
    axis.set(title=title, xlabel="queue, with the sensor asleep")
axes[0].set(ylabel="balance")
figure.colorbar(image, label="chance of performance mode")
figure.savefig("train-policy.png")

# %% [markdown]
# ![The chance of performance mode, by queue and balance](train-policy.png)
#
# Pale cells are the watermark. The optimum flips where both modes are about equally good, and
# flips more as the balance falls.
#
# ## Next
#
# - Save the agent with `model.save("model.zip")`. `wm-gym leaderboard model.zip` then adds it to a
#   copy of the [leaderboard](../../benchmarks/README.md).
# - `wm-gym train --env WatermarkPowerRanked-v1` is [a tuned recipe](../training.md) that comes
#   within a few percent of the optimum.
# - An agent from [another library](../libraries.md) is a function, and is ranked as the rule was.
