"""The result of `rank`, in a few lines."""

import math
import textwrap
from typing import Any

from wm_gym._defaults import GUARD
from wm_gym.evaluation.standings import is_classic, prices_of

_REMEDIES = {  # by the largest part
    "control loss": "Bring its actions nearer to the best control, and flip only where that is "
    "cheap or an alarm is near.",
    "delay": "A lower threshold shortens it, at the price of more false alarms. Train anew for it.",
    "false alarms": "A higher threshold makes them rarer, at the price of a longer delay. "
    "Train anew for it.",
}


def rank_text(result: dict[str, Any]) -> str:
    """The figure and its three parts, the optimum, the place, and what to work on."""
    lines = [*_figure_lines(result), *_return_lines(result)]
    lines += [_optimum_line(result), _place_line(result)]
    table = [f"{name:15}{value:>9}  {meaning}" for name, value, meaning in lines]
    sentences = [*_advice(result), _method(result), *(f"Note: {x}." for x in result["notes"])]
    return "\n".join([*table, "", *(textwrap.fill(each, 100) for each in sentences)])


def _figure_lines(result: dict[str, Any]) -> list[tuple[str, str, str]]:
    if result["detector"] == GUARD:
        name, cost, meaning = "total", "cost", "minus the plant's own mean reward"
    elif "total" in result:
        name, cost, meaning = "total", "cost", "a node's mean cost"
    else:
        name, cost, meaning = "overhead", "control_loss", "what it costs above the best control"
    lasts = "a blind attacker can hide for ever"
    if math.isfinite(result["delay"]):
        lasts = (
            f"a blind attacker lasts {result['delay']:,.0f} steps on average, and "
            f"{result['longest_delay']:,.0f} from its best moment"
        )
    alarms = f"one in {result['mtbfa']:,.0f} steps"
    if math.isinf(result["mtbfa"]):
        alarms = "too rare to measure"
    prices = prices_of(result)
    delay_part = result.get("delay_cost", prices.of_delay(result["delay"]))
    alarm_part = result.get("false_alarm_cost", prices.alarm_price / result["mtbfa"])
    return [
        (
            name,
            f"{result[name]:.4f}",
            f"per step, and lower is better{_range(result, name, '.4f')}",
        ),
        (
            f"  {cost.replace('_', ' ')}",
            f"{result[cost]:.4f}",
            meaning + _range(result, cost, ".4f"),
        ),
        ("  delay", f"{delay_part:.4f}", lasts),
        ("  false alarms", f"{alarm_part:.4f}", alarms + _range(result, "mtbfa", ",.0f")),
    ]


def _return_lines(result: dict[str, Any]) -> list[tuple[str, str, str]]:
    if result.get("episode_return") is None:
        return []
    meaning = "of an episode, with the prices" + _range(result, "episode_return", ",.1f")
    return [("return", f"{result['episode_return']:,.1f}", meaning)]


def _range(result: dict[str, Any], key: str, spec: str) -> str:
    if result["exact"]:
        return ""
    low, high = result[f"{key}_interval"]
    if high > 1e12:
        return f" (at least {low:{spec}})"
    return f" ({low:{spec}} to {high:{spec}})"


def _optimum_line(result: dict[str, Any]) -> tuple[str, str, str]:
    if result["optimum"] is None:
        return "optimum", "-", "not known for this task and detector"
    strengths = ", ".join(f"{strength:g}" for strength in result["optimum_strengths"])
    meaning = f"the least under this detector, with the strengths {strengths}"
    return "optimum", f"{result['optimum']:.4f}", meaning


def _place_line(result: dict[str, Any]) -> tuple[str, str, str]:
    count = result["shipped_rows"]
    if not count:
        return "place", "-", "no shipped policy is for this very task"
    if result["place"] is None:
        return "place", "-", "the figure is not sure enough; see the notes"
    best, worst = result.get("place_interval", [result["place"]] * 2)
    if best < worst:
        return (
            "place",
            f"{best} to {worst}",
            f"among the {count} shipped; more runs would settle it",
        )
    table = "the classic route" if is_classic(result["detector"]) else "this task"
    ahead = result["place"] - 1
    return "place", str(result["place"]), f"behind {ahead} of the {count} shipped for {table}"


def _advice(result: dict[str, Any]) -> list[str]:
    part = result["largest_part"]
    if part is None:
        return []
    largest = "The largest part"
    if "total" in result:
        largest += ", beside the cost,"
    remedy = _REMEDIES[part]
    if math.isinf(result["delay"]):
        remedy = "The watermark is too weak: some states have none."
    elif result["too_weak"] and part == "false alarms":
        remedy = (
            "The watermark is too weak for this threshold: true reports can't keep the balance up. "
            "Make it stronger when the balance is low, or raise the threshold."
        )
    return [f"{largest} is the {part}. {remedy}"]


def _method(result: dict[str, Any]) -> str:
    how = "computed"
    if not result["exact"]:
        how = f"from {result['runs']:,} runs of {result['horizon']:,} steps, with 95% intervals"
    text = f"The figures are {how}, under {result['detector']} on {result['plant']}"
    return f"{text}{prices_of(result).clause()}."
