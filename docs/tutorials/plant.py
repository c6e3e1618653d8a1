# %% [markdown]
# # Protect your own plant
#
# You will take a fridge that wm-gym knows nothing about, and build a control loop for it that
# notices a replay attack. Run this page with `python docs/tutorials/plant.py`. It takes under a
# minute, and writes its picture to the current folder. [The first tutorial](idea.py) explains the
# watermark and the countdown.
#
# This is research software. On a real plant, the safety interlocks stay outside it.
#
# ## The plant
#
# Put your own simulator, or your hardware, in this class's place. It needs one numeric reading and
# a few actions. An action must move the next reading by more than the noise does, or there is
# little for a detector to see.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import wm_gym
from wm_gym import logs, theory


class Fridge:
    def __init__(self):
        self.degrees = 4.0
        self.rng = np.random.default_rng(0)

    def apply(self, action):
        """Run for one period."""
        warming = 0.03 * (20 - self.degrees)
        cooling = 1.0 if action == "on" else 0.0
        self.degrees += warming - cooling + self.rng.normal(0, 0.25)


def thermostat(degrees):
    """How the fridge is controlled today."""
    return "on" if degrees > 4 else "off"


def cost(degrees, action):
    """What you want little of: here, the distance from 4 degrees, and power."""
    return 0.5 * (degrees - 4) ** 2 + 0.1 * (action == "on")


fridge = Fridge()
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

# %% [markdown]
# ## 1. Probe
#
# Under a thermostat, the compressor runs only when the fridge is warm. So its log can't tell the
# effect of the action from that of the temperature. A `Probe` runs your rule, takes another action
# 10% of the time, and logs it all.

# %%
with wm_gym.Probe(thermostat, ("off", "on"), strength=0.1, log=folder / "probe.csv") as probe:
    for _ in range(3000):
        fridge.apply(probe.step(fridge.degrees))

# %% [markdown]
# ## 2. Fit a model
#
# `edges` cut the readings into the model's states. Make them wider than the range that you expect,
# and about as fine as one step's noise.

# %%
(channel,) = logs.fit(folder / "probe.csv", "state:action").channels
model = channel.to_mdp(cost, edges=np.arange(0, 8.1, 0.25))

# %% [markdown]
# ## 3. Design
#
# The design chooses the control, the watermark and the detector together. `trust` says what the log
# supports of it. **Heed any warning:** it says what the log lacks.

# %%
policy = theory.design_best_bets(model).policy
promise = theory.trust(model, policy)
print(f"promised cost per step: {promise.average_cost:.2f}")
print("warnings:", promise.warnings or "none")

# %% [markdown]
# ## 4. Run
#
# The `Controller` takes the thermostat's place. Its `balance` is the guarantee: an attack that
# began now would last at most that many steps on average. That covers readings that are replayed,
# frozen or simulated. It has [limits](../countdown.md#what-it-does-not-cover).

# %%
controller = wm_gym.Controller(policy, model, when_missing="on")  # if a reading is lost, cool
temperatures, balances, costs = [], [], []


def step(reading):
    action = controller.step(reading)
    temperatures.append(fridge.degrees)
    balances.append(0 if controller.alarm else controller.balance)  # an alarm refills it
    costs.append(cost(fridge.degrees, action))
    fridge.apply(action)


for _ in range(2000):
    step(fridge.degrees)
print(f"real cost per step, over 2,000 steps: {np.mean(costs):.2f}")
print("false alarms:", controller.alarms)

# %% [markdown]
# ## 5. Meet an attack
#
# An attacker replays those readings. They are real ones, but they don't answer today's coin.

# %%
controller.acknowledge()  # an alarm stays on until this call
for reading in temperatures[:2000]:
    step(reading)
    if controller.alarm:
        break
forged = len(temperatures) - 2000
print(f"alarm after {forged} forged readings: {controller.last_alarm.reason}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
times = np.arange(-100, forged)
top.plot(times, temperatures[1900:], label="true")
top.plot(times[100:], temperatures[:forged], "--", label="replayed")
top.set(ylabel="degrees")
top.legend(loc="upper left", ncols=2)
bottom.plot(times, balances[1900:], color="tab:green")
bottom.set(xlabel="steps since the attack began", ylabel="balance")
figure.savefig("plant-replay.png")
scratch.cleanup()

# %% [markdown]
# ![The temperature and the balance, before and during a replay](plant-replay.png)
#
# Your picture will differ, since the coin comes from the operating system's secure generator.
# `model.save` and `policy.save` write files that a `Controller` takes too.
# [A real control loop](../real-loop.md) covers alarms, restarts, lost readings and wrong models.
