# %% [markdown]
# # Write an attacker
#
# You will write two attackers. The countdown's guarantee holds against the first, and not against
# the second. Run this page with `python docs/tutorials/attacker.py`. It takes under a minute, and
# writes its picture to the current folder. [The first tutorial](idea.py) explains the plant and the
# countdown.
#
# ## A blind attacker
#
# An attacker is a class with the method `forge`. It gets an `intercept` at each step of the attack,
# and returns the index of the state to report. The node's index is `21 * sensor + queue`.
#
# | In the intercept | Meaning |
# |---|---|
# | `mix` | The chance of each mode, which the controller announces. The coin is secret |
# | `last_report` | What the controller got a step ago |
# | `state`, `previous_state` | The true state, now and a step ago |
# | `time` | The number of the step |
#
# This one guesses the likelier mode, and reports a state that could follow from it. It never reads
# the true state, so it is *blind*. `reset` is called at the start of each episode.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from wm_gym.evaluation import simulate
from wm_gym.wrappers import Attack


class Guesser:
    def reset(self, mdp, rng):
        self.kernel = mdp.kernel  # kernel[state, mode] has the chance of each next state
        self.rng = rng

    def forge(self, intercept):
        chances = self.kernel[intercept.last_report, intercept.mix.argmax()]
        return self.rng.choice(len(chances), p=chances)


# %% [markdown]
# The wrapper `Attack` plugs it into an environment. The action 5 is performance mode, with 20% of
# flips.

# %%
env = Attack(gym.make("WatermarkPower-v0", detector="countdown"), Guesser(), start=50)
_, info = env.reset(seed=0)
while not info["alarm"]:
    *_, info = env.step(5)
print("found after", info["detection_delay"], "forged reports")

# %% [markdown]
# ## Measure it
#
# One episode says little. `simulate` runs many attacks, each from the first step to its alarm. The
# defender is the shipped policy `zoo:countdown`, and its balance starts at 160.

# %%
sizes = {"detector": "countdown", "runs": 400, "horizon": 2000}
blind = simulate("zoo:countdown", attacker=Guesser(), **sizes)
print(f"blind: a mean delay of {blind.mean_delay:.0f}, and {blind.alarm_share:.0%} found")

# %% [markdown]
# That prints a mean delay near 160, with its 95% interval. Change `forge` as you like: while it
# stays blind, the true mean can't pass 160.
#
# ## An attacker who sees the true state
#
# The watermark shows only in the sensor. This attacker passes the true sensor on, and says that the
# queue is short. The controller then keeps filling it.


# %%
class Insider:
    def forge(self, intercept):
        sensor = intercept.state // 21
        last_sensor, last_queue = divmod(intercept.last_report, 21)
        queue = max(last_queue - 1, 0) + last_sensor  # as if a packet left at every step
        return 21 * sensor + queue


insider = simulate("zoo:countdown", attacker=Insider(), **sizes)
print(f"insider: {insider.alarm_share:.0%} found in 2,000 steps")

# %% [markdown]
# Its reports answer the coin, so they win the countdown's bets. No watermark stops that. An *audit*
# does: a secret, costly look at the true state, with an alarm if the report differs.

# %%
audited = simulate("zoo:countdown", attacker=Insider(), audit_rate=0.01, **sizes)
print(f"insider, with 1% of steps audited: a mean delay of {audited.mean_delay:.0f}")

figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
steps = np.arange(800)
for runs, label in ((blind, "blind"), (insider, "insider"), (audited, "insider, with audits")):
    axis.plot(steps, (runs.steps[:, None] > steps).mean(axis=0), label=label)
axis.set(xlabel="steps since the attack began", ylabel="share of 400 attacks not yet found")
axis.legend()
figure.savefig("attacker-survival.png")

# %% [markdown]
# ![The share of attacks that are not yet found, against time](attacker-survival.png)
#
# Some blind attacks last far longer than 160 steps, since the guarantee is about their mean.
# [Detectors and attackers](../detectors.md) has the built-in attackers, and how to train one.
