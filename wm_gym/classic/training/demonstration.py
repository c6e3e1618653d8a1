"""The demo: a freshly trained agent beside the paper's policy."""

import contextlib
from pathlib import Path
from typing import Any, Unpack

from wm_gym._defaults import MTBFA, PAPER_POLICY, __version__
from wm_gym._files import PathLike, check_free, new_folder, to_json, write_text
from wm_gym.agents.resolving import load_policy
from wm_gym.classic.exploiting import exploit
from wm_gym.classic.reports.comparison import comparison_figure
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.benchmarking import benchmark
from wm_gym.evaluation.running.runner import Progress, part
from wm_gym.model.sensing import as_sensing_node
from wm_gym.tasks import make_task
from wm_gym.theory.chains import AssumptionError
from wm_gym.training.trainer import train


@spelled_out
def demo(
    out: PathLike | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    quiet_runs: int = 400,
    overwrite: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """Train PPO, and benchmark it against `optimal` and the paper's policy at equal false alarms.

    The agent, `demo.json` and `demo.png` go to `out`, by default the first free `runs/demo-N`.
    The result is the content of `demo.json`: the agent's exact grades, the benchmark's `rows`,
    and each policy's figures against the `worst` attacker, as `exploit` gives them.
    """
    task = make_task(keywords)
    task.check_exact("the demo")
    task.check_no_truth("the demo")
    node = as_sensing_node(task.mdp, "the demo")
    if task.detector is None or not task.attacks():
        raise ValueError("the demo needs an attacker and a detector")
    out = new_folder("demo") if out is None else out
    picture = Path(out, "demo.png")
    result_path = Path(out, "demo.json")
    check_free(picture, result_path, overwrite=overwrite)

    trained = train(
        out,
        seed=seed,
        steps=steps,
        overwrite=overwrite,
        progress=part(progress, 0, 0.6),
        **keywords,
    )
    policies = {name: load_policy(name, node) for name in ("optimal", PAPER_POLICY)}
    policies["ppo"] = trained.policy
    rows = benchmark(
        policies,
        mtbfa=MTBFA if task.threshold is None else None,
        quiet_runs=quiet_runs,
        seed=seed,
        progress=part(progress, 0.6, 1),
        **keywords,
    )
    worst = {}
    for name, policy in policies.items():
        with contextlib.suppress(AssumptionError):  # its detector may have no chain
            found = exploit(policy, mdp=node)
            worst[name] = {
                key: found[key] for key in ("detector", "late_worst_delay", "worst_delay", "score")
            }
    about = {"format": 1, "version": __version__, "keywords": task.keywords()}
    result = {**about, **trained.grades, "picture": str(picture), "rows": rows, "worst": worst}
    write_text(result_path, to_json(result), overwrite=overwrite)
    style.save(comparison_figure(rows, worst, policies, node), picture, overwrite=overwrite)
    return result
