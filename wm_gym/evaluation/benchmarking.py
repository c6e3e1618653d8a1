"""The calls that simulate policies on a task: `simulate`, `calibrate` and `benchmark`."""

from collections.abc import Mapping
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._progress import Progress, part, shows_progress
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import open_agent
from wm_gym.agents.record import warn_of
from wm_gym.agents.tables import table_of
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.labels import labelled
from wm_gym.evaluation.reports.benchmark import Rows
from wm_gym.evaluation.running.calibration import METHODS, Calibration, find_threshold
from wm_gym.evaluation.running.grid_chains import Chains
from wm_gym.evaluation.running.measuring import Entry, Sizes
from wm_gym.evaluation.running.overhead import Sampling, has_chain
from wm_gym.evaluation.running.runner import Runs
from wm_gym.evaluation.tasks.choosing import (
    check_wrap,
    default_detector,
    make_task,
    resolve,
    task_keywords,
    under_own_detector,
    with_default_detector,
)


@spelled_out
@shows_progress
def simulate(
    policy: Any,
    *,
    runs: int | None = None,
    horizon: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> Runs:
    """Run a policy to its first alarm, many times.

    Run `i` depends only on the seed and `i`. It is episode `i` of an environment that was reset
    with `seed`, so different policies and attackers meet the same plant noise.

    Args:
        policy: a POLICY, a `Policy`, an SB3 model, an `Agent`, or a function from an observation
            to an action, or to its probabilities over the discrete actions.
        runs: how many. By default 1,000; on a guarded task, 100.
        horizon: the most steps in a run; under attack, counted from its start. By default 10,000;
            on a guarded task, ten times its delay, from 1,000 to 10,000.
        seed: of all the draws.
        threads: by default one per core. Python attackers, detectors and agents use one.
        progress: called with the share of the runs that are done.
        wrap: a function that wraps an environment as in training, to run the agent through.
        **keywords: the environment's. The attack is certain, and starts at `attack_start` or 0.
            False alarms before it restart the detector. `attacker=None` measures false alarms.
            `env` names the task by its id. Without that it is the policy's own; a function has
            none. A keyword of the network asks for one. `env` may be a guarded task, as for `rank`;
            it takes `attacker`, `attack_start` and `sensors`.
    """
    opened = open_agent(policy, wrap)
    _, task = resolve(opened, with_default_detector(opened, keywords), wrap)
    return task.simulate(task.adapt(opened), Sampling(runs, horizon, seed, threads, progress))


@spelled_out
@shows_progress
def calibrate(
    policy: Any,
    mtbfa: float,
    *,
    runs: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    method: str = "simulate",
    **keywords: Unpack[TaskKeywords],
) -> Calibration:
    """The least threshold at which false alarms are `mtbfa` steps apart on average.

    Args:
        policy: as for `simulate`.
        mtbfa: the target, from 10 to 10 million.
        runs: of twice `mtbfa` steps each. The achieved MTBFA has a standard error of about
            `1.1 / sqrt(runs)`. By default 2,400, or 100 for an agent in Python.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: as for `simulate`.
        wrap: as for `simulate`.
        method: `"chain"` computes the threshold with no sampling, as `exploit` does. That needs a
            table, and the detector `watermark`, `minimax` or `tilted`. A countdown's threshold is
            computed wherever it can be, with either method; it is whole, and at most 2,000.
        **keywords: the environment's, such as `detector`.
    """
    agent, settings = under_own_detector(policy, keywords, wrap)
    settings.check_no_truth("calibrate")
    if settings.mdp._fit is not None:
        warn_of(settings.mdp._fit.caveats, stacklevel=3)
    if check.one_of("method", method, METHODS) == "chain" and not has_chain(agent.table, settings):
        chains = Chains.confirmed(table_of(agent), settings, mtbfa)
        return Calibration(*chains.threshold_and_mtbfa(), 0, 0)
    found, caveats = find_threshold(agent, settings, mtbfa, runs, seed, threads, progress)
    warn_of(caveats, stacklevel=3)
    return found


@spelled_out
@shows_progress
def benchmark(
    policies: Any,
    attackers: Any = None,
    detectors: Any = None,
    *,
    mtbfa: float | None = None,
    runs: int | None = None,
    quiet_runs: int | None = None,
    horizon: int | None = None,
    late_start: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    method: str = "auto",
    **keywords: Unpack[TaskKeywords],
) -> Rows:
    """One row for each policy, detector and attacker, all on common random numbers.

    The result is a list of dicts, which prints as a table. Each estimate `x` in a row comes with
    its interval `x_interval`, and `intervals` says what those cover. A *quiet* run has no attack.

    | Key | Meaning |
    |---|---|
    | `policy`, `attacker`, `detector`, `threshold` | what the row is about |
    | `control_loss` | with no attack |
    | `scene_miss_rate` | likewise: the share of steps at which the node's sensor misses a change |
    | `mtbfa` | computed; or all quiet steps over all false alarms, on fresh seeds |
    | `mean_delay`, `median_delay`, `p90_delay` | forged reports, up to and including the alarm |
    | `missed` | the share of attacks that last `horizon` steps. They count as they stood |
    | `mean_steps` | from the attack's start to the alarm, with any pauses |
    | `harm` | the cost of those steps above the best control, with their later effects |
    | `false_reports`, `attacked_scene_miss_rate` | over the same steps |
    | `late_*` | the same figures, for attacks after `late_start` steps |
    | `runs`, `horizon`, `quiet_runs`, `quiet_horizon` | the sample sizes |
    | `plant`, `notes` | the plant, and any assumption behind the row |

    Args:
        policies: one, a list, or a dict by label. Each is as for `simulate`.
        attackers: likewise; by default the environment's.
        detectors: likewise; by default each policy's own, or else the environment's.
        mtbfa: calibrate each pair of policy and detector to this mean time between false alarms.
            Without it the detectors keep their thresholds, and delays are not comparable.
        runs: attacks per row. By default 2,000; on a guarded task, 100.
        quiet_runs: unless the chain calibrates, runs with no attack to calibrate,
            and as many again on fresh seeds to measure the false alarms.
            By default 1,000; 100 with no `mtbfa`; 50 for an agent in Python; 20 on a guarded task.
        horizon: an attack that lasts this many steps counts as missed. Its default is `simulate`'s.
        late_start: also attack after this many quiet steps, for the keys `late_*`.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: called with the share of the work that is done.
        wrap: as for `simulate`, for each model and function.
        method: of calibration, as for `calibrate`. `"auto"` takes the chain where there is one.
        **keywords: the environment's. All policies run on one plant: by default, their own.
            `env` may be a guarded task, as for `simulate`. Its guard is the detector.
    """
    sizes = Sizes(mtbfa, runs, quiet_runs, horizon, late_start, seed, threads, method)
    entries = make_entries(policies, attackers, detectors, sizes, keywords, wrap)
    for entry in entries:
        entry.try_out()
    rows = Rows()
    for k, entry in enumerate(entries):
        rows += entry.measure(part(progress, k / len(entries), (k + 1) / len(entries)))
    return rows


def make_entries(
    policies: Any,
    attackers: Any,
    detectors: Any,
    sizes: Sizes,
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
) -> list[Entry]:
    """Each policy with each detector. Files are read here, once."""
    for name in ("runs", "horizon"):
        if getattr(sizes, name) is not None:
            check.integer(name, getattr(sizes, name), 1)
    check.integer("seed", sizes.seed)
    check.one_of("method", sizes.method, ("auto", *METHODS))
    agents = {
        label: open_agent(each, wrap)._replace(name=label)
        for label, each in labelled(policies).items()
    }
    check_wrap(wrap, agents.values())
    implied: dict[str, Any] = {} if attackers is None else {"attacker": "spoof"}
    if detectors is not None and len(labelled(detectors)) == 1:
        (implied["detector"],) = labelled(detectors).values()
    task = make_task(implied | task_keywords(agents.values(), keywords), keywords)
    attackers = None if attackers is None else labelled(attackers)
    detectors = None if detectors is None else labelled(detectors)
    entries = []
    for name, opened in agents.items():
        try:
            agent = task.adapt(opened)
        except ValueError as error:
            error.args = (f"{name}: {error}",)
            raise
        own = default_detector(opened, keywords)
        entries += task.entries(name, agent, attackers, detectors, own, sizes)
    return entries
