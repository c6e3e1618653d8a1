# %% [markdown]
# # The idea, and the paper's experiment
#
# You will see why a forger is invisible without a watermark, what a watermark costs, and how the
# countdown guarantees a delay. Run this page with `python docs/tutorials/idea.py`. It takes about
# a minute, and writes its pictures to the current folder.
#
# ## The plant
#
# The system under control is called the *plant*. Ours is a sensing node. At each step the
# controller picks a *mode*. In eco mode (0) the sensor wakes 20% of the time, and in performance
# mode (1) it wakes 80% of the time. A sensor that wakes is useful, but adds a packet to a queue.
# So a good rule is to use performance mode while the queue is short.
#
# The controller can't see the node. It gets a *report* of `(sensor, queue)` over a network.

# %%
import gymnasium as gym
import matplotlib.pyplot as plt

from wm_gym.evaluation import benchmark
from wm_gym.wrappers import DynamicWatermark, SpoofingAttack


def run(env, steps):
    """Follow the rule. Return the info of each step, up to any alarm."""
    (_, queue), info = env.reset(seed=0)
    infos = []
    while len(infos) < steps and not info["alarm"]:
        (_, queue), _, _, _, info = env.step(int(queue <= 3))
        infos.append(info | {"reported_queue": queue})
    return infos


# %% [markdown]
# ## An attack that nobody sees
#
# From step 300, an attacker replaces the reports. It simulates a node of its own, and knows the
# rule, so its reports look just like true ones.
#
# A *detector* compares each report with what the mode should have caused. It sums up its suspicion
# in one number, the *statistic*, which is `info["cusum"]`. It raises an alarm when that passes a
# *threshold*, here 15.

# %%
plain = run(SpoofingAttack(gym.make("WatermarkPower-v0"), start=300), 1000)
print("alarm without a watermark:", plain[-1]["alarm"])

# %% [markdown]
# ## The watermark
#
# Now a secret coin flips the mode 10% of the time. The attacker knows that chance, but not the
# coin. The real sensor answers each flip, and the simulated one can't.

# %%
env = DynamicWatermark(SpoofingAttack(gym.make("WatermarkPower-v0"), start=300), beta=0.1)
marked = run(env, 1000)
print("forged reports until the alarm:", marked[-1]["detection_delay"])

figure, axes = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(9, 4.5), layout="constrained")
for (top, bottom), infos, title in zip(
    axes.T, (plain, marked), ("No watermark", "10% of modes flipped"), strict=True
):
    top.plot([info["true_state"] % 21 for info in infos], label="true")
    top.plot([info["reported_queue"] for info in infos], label="reported")
    top.set(title=title)
    bottom.plot([info["cusum"] for info in infos], color="tab:green")
    bottom.axhline(15, color="grey", linestyle="--")
    bottom.set(xlabel="step")
axes[0, 0].set(ylabel="queue")
axes[1, 0].set(ylabel="statistic")
axes[0, 1].legend()
figure.savefig("idea-attack.png")

# %% [markdown]
# ![The queue and the statistic, without a watermark and with one](idea-attack.png)
#
# On the left, the true queue drifts away from the reports, and yet the statistic stays low. On the
# right, it climbs to the threshold.
#
# ## What it costs
#
# A flip is a worse action than the rule's. The *control loss* is the cost per step above the best
# control. The *delay* is the number of forged reports until the alarm. The paper's experiment
# varies the chance of a flip, `beta`, and measures both.
#
# A low threshold is quick, but gives false alarms. So we set each for the same mean time between
# those, the *MTBFA*. `threshold:3,beta=0.1` is the name of the rule above with its flips.

# %%
betas = [0.02, 0.05, 0.1, 0.2]
policies = [f"threshold:3,beta={beta}" for beta in betas]
rows = benchmark(policies, "spoof", "glr", mtbfa=5000, runs=500, quiet_runs=200)

figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
for beta, row in zip(betas, rows, strict=True):
    point = row["control_loss"], row["mean_delay"]
    axis.plot(*point, "o", color="tab:blue")
    axis.vlines(row["control_loss"], *row["mean_delay_interval"])
    axis.annotate(f"beta = {beta}", point, (8, 4), textcoords="offset points")
axis.set(xlabel="control loss", ylabel="mean delay", xlim=(0, 1.5), ylim=(0, None))
axis.set(title="500 attacks each, with 95% intervals")
figure.savefig("idea-price.png")

# %% [markdown]
# ![The delay falls as the control loss rises](idea-price.png)
#
# That is the trade-off. The paper flips equally in every state. An agent can do far better, by
# flipping where it is cheap, and when it is suspicious.
#
# ## A delay with a guarantee
#
# Those delays are for one attacker, and a cleverer one may last longer. Call an attacker *blind* if
# its reports don't depend on the coin, as when it simulates or replays the plant. The *countdown*
# is a detector that bounds the mean delay of every blind attacker.
#
# It holds a *balance* of up to 160, and pays 1 for each step. It bets the rest on the mode that the
# report seems to answer. True reports win those bets. Blind ones only break even, so the balance
# runs down, and at 0 there is an alarm.

# %%
env = gym.make("WatermarkPower-v0", detector="countdown")
infos = run(DynamicWatermark(SpoofingAttack(env, start=300), beta=0.2), 2000)

figure, axis = plt.subplots(figsize=(7, 3), layout="constrained")
axis.plot([160 - info["cusum"] for info in infos], color="tab:green")
axis.axvspan(300, len(infos), color="tab:red", alpha=0.1, label="the attack")
axis.set(xlabel="step", ylabel="balance", ylim=(0, None))
axis.legend(loc="lower left")
figure.savefig("idea-countdown.png")

# %% [markdown]
# ![The balance stays high, and runs down under attack](idea-countdown.png)
#
# On average, a blind attack lasts no more steps than the balance that it began with. The agent's
# job is to keep the balance low enough for a quick alarm, high enough to avoid false ones, and to
# flip as little as it can. [The next tutorial](train.py) trains one.
# [The paper's page](../paper.md) has its experiment at full size.
