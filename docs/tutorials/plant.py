# %% [markdown]
# # Guard a heater
#
# You will take a heater under a PID controller, add two lines to its loop, and see it notice a
# replay attack. Run this page with `python docs/tutorials/plant.py`. It needs the extra
# `simulators`, takes a few seconds, and writes its picture to the current folder.
# [The first tutorial](idea.py) explains the watermark and the balance.
#
# This is research software. On a real plant, the safety interlocks stay outside it.
#
# ## The loop that you have
#
# The plant is the simulator of TCLab, a small heater for teaching. The controller is `simple-pid`,
# and a step is 5 seconds. Put your own in their place: wm-gym needs to know nothing of either.

# %%
import itertools
import random

import matplotlib.pyplot as plt
import numpy as np
import tclab
from simple_pid import PID

import wm_gym

random.seed(7)  # the simulator's noise
lab = tclab.TCLabModel(synced=False)
seconds = itertools.count(lab.tlast + 5, 5)
pid = PID(5, 5 / 150, 0, setpoint=50, sample_time=None, output_limits=(0, 100))

# %% [markdown]
# ## 1. Add the guard
#
# It needs two numbers. `strength` is how much it may add to the power or take off it: here 3%.
# `response` is the steps within which the sensor shows a change of power: here about 90 seconds.

# %%
guard = wm_gym.Guard(strength=3.0, response=18, limits=(0, 100))
rows = []


def step(forged=None):
    true = lab.T1
    reading = true if forged is None else forged
    power = guard.step(reading, pid(reading, dt=5))  # it was: power = pid(reading, dt=5)
    lab.Q1(power)
    lab.update(next(seconds))
    rows.append((true, reading, power, guard.balances[0]))


# %% [markdown]
# ## 2. Let it learn
#
# At first the guard protects nothing, and says so. It is learning how the sensor answers the
# watermark. Then it promises a *delay*: the most steps that a replayed, frozen or simulated reading
# lasts on average.

# %%
while not guard.protected:
    step()
print("guarded after", len(rows), "steps")
for _ in range(3000):
    step()
print(guard.report())
print("false alarms:", guard.alarms)

# %% [markdown]
# ## 3. Meet an attack
#
# An attacker replays the last readings. They are real ones, but they don't answer today's coin. So
# the balance runs down.

# %%
guard.acknowledge()  # an alarm stays on until this call
start = len(rows)
recording = itertools.cycle([row[0] for row in rows[-500:]])
while not guard.alarm:
    step(next(recording))
forged = len(rows) - start
print(f"alarm after {forged} forged readings: {guard.last_alarm.reason}")

true, reported, power, balance = np.array(rows[start - 150 :]).T
balance[-1] = 0  # the alarm has filled it again
times = np.arange(-150, forged)
figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5), layout="constrained")
axes[0].plot(times, true, label="true")
axes[0].plot(times[150:], reported[150:], label="replayed")
axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
axes[1].plot(times, power, color="tab:gray", drawstyle="steps-post")
axes[2].plot(times, balance, color="tab:green")
axes[2].set_xlabel("steps since the attack began")
for axis, label in zip(axes, ("°C", "power (%)", "balance"), strict=True):
    axis.set_ylabel(label)
    axis.axvspan(0, forged, color="tab:orange", alpha=0.1, lw=0)
figure.savefig("plant-replay.png")

# %% [markdown]
# ![The temperature, the power and the balance, before and during a replay](plant-replay.png)
#
# Your picture will differ, since the coin comes from the operating system's secure generator.
# [The guard's page](../guard.md) says what the promise leaves out, such as a slow ramp on the
# true reading. It also covers several sensors, manual mode and restarts.
