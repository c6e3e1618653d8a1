"""The subcommands that measure a policy."""

from pathlib import Path
from typing import Annotated

import typer

import wm_gym
from wm_gym import _checks as check
from wm_gym._defaults import CELLS, MTBFA
from wm_gym.cli import common
from wm_gym.cli.common import (
    AnyPolicy,
    Env,
    Json,
    Normalizer,
    Overwrite,
    Policy,
    Scheduler,
    Seed,
    Set,
    Truth,
    Wrap,
)

Mtbfa = typer.Option(help="Calibrate thresholds to this mean time between false alarms.")


def benchmark(
    policies: Annotated[list[str], typer.Argument(metavar="POLICY", help=common.ANY_POLICY_HELP)],
    attacker: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="spoof (default), likely, stealth, worst, replay, bias, freeze, shadow, "
            "zoo:NAME, a .json file, or FILE.py:FUNCTION, which makes one. Repeatable; a suite "
            "adds them to its own.",
        ),
    ] = None,
    detector: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="countdown, glr, glr-full, watermark, minimax, tilted or A+B. Repeatable. By "
            "default each policy's own, or else the task's: glr for the sensing node.",
        ),
    ] = None,
    mtbfa: Annotated[float | None, Mtbfa] = None,
    suite: Annotated[str | None, typer.Option(help="v3, which ranks by overhead; or v1.")] = None,
    runs: Annotated[
        int | None, typer.Option(help="Attacks per row; default 2,000, or 100.")
    ] = None,
    quiet_runs: Annotated[
        int | None, typer.Option(help="For false alarms; default 100, or 1,000 with --mtbfa.")
    ] = None,
    horizon: Annotated[int | None, typer.Option(help="Steps to a miss; default 10,000.")] = None,
    late_start: Annotated[int | None, typer.Option(help="Also attack after a quiet run.")] = None,
    method: Annotated[
        str | None, typer.Option(help="Of calibration: auto (default), chain or simulate.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Folder for JSON, CSV and HTML.")] = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    env: Env = None,
    pairs: Set = None,
    truth: Truth = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure policies' loss, delay and false alarms."""
    from wm_gym.evaluation.labels import labelled
    from wm_gym.evaluation.suites.suite import CUSTOM

    keywords = common.keywords(pairs, env, *common.OF_A_GUARD, truth=truth)
    sizes = {"runs": runs, "quiet_runs": quiet_runs, "horizon": horizon, "late_start": late_start}
    options = {
        key: value
        for key, value in (sizes | {"mtbfa": mtbfa, "method": method}).items()
        if value is not None
    }
    made = {spec: common.attacker(spec) for spec in attacker or ()}
    if suite is None:
        attackers = made or labelled([keywords.get("attacker", "spoof")])
        detectors = labelled(detector or ([keywords["detector"]] if "detector" in keywords else []))
        chosen = wm_gym.evaluation.Suite(CUSTOM, attackers, detectors, options)
    else:
        chosen = wm_gym.evaluation.SUITES[check.one_of("suite", suite, wm_gym.evaluation.SUITES)]
        detectors = labelled(detector or chosen.detectors)
        chosen = chosen._replace(detectors=detectors, options=dict(chosen.options) | options)
    result = wm_gym.evaluation.run_suite(
        {spec: common.agent(spec, normalizer) for spec in policies},
        chosen,
        more_attackers={} if suite is None else made,
        out=out,
        seed=seed,
        scheduler=scheduler,
        overwrite=overwrite,
        wrap=common.wrap_function(wrap),
        **keywords,
    )
    common.print_report(result, out, as_json)
    for policy in () if as_json else result.get("policies", ()):
        run = {row["detector"] for row in result["rows"] if row["policy"] == policy}
        if len(detectors) > 1 and (unfit := [each for each in detectors if each not in run]):
            print(f"{policy} can't run with {' or '.join(unfit)}, so that is left out.")


def analyze(
    policy: Policy,
    attacker: Annotated[str | None, typer.Option(help="Default spoof.")] = None,
    discount: Annotated[float, typer.Option(help="For the discounted figures.")] = 0.5,
    env: Env = None,
    pairs: Set = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    as_json: Json = False,
) -> None:
    """A policy's exact costs, rates and bounds."""
    keywords = common.keywords(pairs, env, attacker=attacker)
    result = wm_gym.evaluation.analyze(
        common.agent(policy, normalizer), discount, wrap=common.wrap_function(wrap), **keywords
    )
    if as_json:
        common.print_json(result)
        return
    notes = result.pop("notes")
    common.print_values(result)
    print("The last two are the paper's bounds, which are very loose; benchmark measures both.")
    for note in notes:
        print(f"note on {note}")


def calibrate(
    policy: Policy,
    mtbfa: Annotated[float, typer.Option(help="Mean steps between false alarms.")] = MTBFA,
    detector: Annotated[str | None, typer.Option(help="By default the task's.")] = None,
    runs: Annotated[int | None, typer.Option(help="Quiet runs; default 2,400.")] = None,
    method: Annotated[str, typer.Option(help="simulate, or chain for no sampling.")] = "simulate",
    seed: Seed = 0,
    env: Env = None,
    pairs: Set = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    as_json: Json = False,
) -> None:
    """Find the threshold for a false-alarm rate."""
    from wm_gym.evaluation.running.intervals import flattened

    keywords = common.keywords(pairs, env, detector=detector)
    keywords |= {"wrap": common.wrap_function(wrap), "method": method}
    found = wm_gym.evaluation.calibrate(
        common.agent(policy, normalizer), mtbfa, runs=runs, seed=seed, **keywords
    )
    if as_json:
        figures = flattened({"threshold": found.threshold, "mtbfa": found.mtbfa})
        common.print_json(figures | {"runs": found.runs, "horizon": found.horizon})
        return
    common.print_values({"threshold": f"{found.threshold:.4f}", "MTBFA": f"{found.mtbfa:,.0f}"})
    sampled = f"95% intervals, from {found.runs:,} runs of {found.horizon:,} steps with no attack."
    if found.runs:
        print(sampled)
    elif found.threshold.low == found.threshold.high:
        print("Computed, with no sampling.")
    else:
        print("Computed on a grid; the ranges are its error, and not chance.")
    if found.threshold.low == found.threshold.high and found.mtbfa.high == float("inf"):
        print("No run raised a false alarm at this threshold. Does the policy have a watermark?")


def reproduce(
    out: Annotated[Path | None, typer.Option(help="Folder; default a new runs/paper-N.")] = None,
    full: Annotated[bool, typer.Option("--full", help="The paper's 100,000 runs.")] = False,
    runs: Annotated[int | None, typer.Option(help="Runs per beta; default 2,000.")] = None,
    beta: Annotated[
        list[float] | None, typer.Option(metavar="NUMBER", help="Repeatable; default six values.")
    ] = None,
    seed: Seed = 0,
    env: Env = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run the paper's experiments, and draw its six panels."""
    from wm_gym.evaluation import paper
    from wm_gym.evaluation.running.intervals import estimate

    if full and runs is not None:
        raise ValueError("give --full or --runs, not both")
    if runs is None:
        runs = paper.FULL_RUNS if full else 2000
    result = paper.reproduce(
        out,
        runs=runs,
        betas=beta or paper.BETAS,
        seed=seed,
        overwrite=overwrite,
        **common.keywords(pairs, env),
    )
    if as_json:
        common.print_json(result)
        return
    columns = {"mean_delay": ".1f", "missed": ".1%", "cut_mean": ".0f", "mtbfa": ",.0f"}
    common.print_table(
        ["beta", "control loss", "mean delay", "missed", "quiet run, cut", "MTBFA"],
        (
            [f"{row['beta']:g}", f"{row['control_loss']:.4f}"]
            + [format(estimate(row, key), spec) for key, spec in columns.items()]
            for row in result["betas"]
        ),
    )
    print(
        f"\nEach figure is from {result['runs']:,} runs of {result['horizon']:,} steps; ranges are "
        f"95% intervals.\nThe picture is {result['picture']}, and the numbers are beside it."
    )


def film(
    policy: AnyPolicy,
    out: Annotated[Path, typer.Option(help="The GIF.")] = Path("attack.gif"),
    seed: Seed = 0,
    env: Env = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Film an attack and its alarm."""
    keywords = common.keywords(pairs, env, *common.OF_A_GUARD)
    delay = wm_gym.evaluation.film(policy, out, seed=seed, overwrite=overwrite, **keywords)
    if as_json:
        common.print_json({"film": str(out), "detection_delay": delay})
        return
    found = (
        "an attack that goes unnoticed"
        if delay is None
        else f"an alarm after {delay} forged reports"
    )
    print(f"{out} shows {found}.")


def exploit(
    policy: Policy,
    detector: Annotated[
        str | None, typer.Option(help="watermark, minimax, tilted or countdown; default its own.")
    ] = None,
    mtbfa: Annotated[
        float | None, typer.Option(help="Between false alarms; default 140,000.")
    ] = None,
    cells: Annotated[int, typer.Option(help="Of the grid over the statistic.")] = CELLS,
    out: Annotated[Path | None, typer.Option(help="Draw where the attacker hides.")] = None,
    env: Env = None,
    pairs: Set = None,
    truth: Truth = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Compute the worst attacker, and the policy's score."""
    options = common.keywords(pairs, env, truth=truth, detector=detector)
    options |= {"cells": cells, "picture": out, "overwrite": overwrite}
    result = wm_gym.evaluation.exploit(
        common.agent(policy, normalizer), mtbfa, wrap=common.wrap_function(wrap), **options
    )
    if as_json:
        common.print_json(result)
        return
    errors = result["grid_error"]
    common.print_table(
        ["", "value", "grid error"],
        ([key.replace("_", " "), f"{result[key]:,.6g}", f"{errors[key]:,.2g}"] for key in errors),
    )
    method = "The figures are exact."
    if result["cells"] is not None:
        method = (
            f"The figures are computed on {cells} cells, and checked by simulation.\n"
            "The error is the change from half as many cells."
        )
    print(
        f"\nDetector {result['detector']}, on {result['plant']}.\n"
        "The worst attacker's delay is 'late' at a random moment, 'waiting' if it waits for a\n"
        "statistic of 0, and else at its best moment and state. inf is above 100,000 steps.",
        method,
        *(f"note: {note}" for note in result["notes"]),
        sep="\n",
    )
