"""What a monitor knows about a log, and its file.

The file is JSON, and may be edited by hand. `time` and `run` name those columns, and `steps` has
the shortest and the longest step in time that is no break. Each of its `channels` has:

| Key | Holds |
|---|---|
| `state`, `action` | a `column`, with `edges`, or with `values` and `other` |
| `probabilities` | the columns with the actions' probabilities |
| `kernel` | the chance of each transition |
| `detector`, `threshold`, `sensor` | the test of the transitions, and the labels for `glr` |

Format 2 adds `held` to a column that is logged only on change; a channel's `gauge`, for the checks
of its numbers; and its `visits`, the clean log's moves by state and action. `surveys`, beside
`channels`, has what else `to_mdp` needs. Format 1 gives rougher onsets; fit again to get all this.
"""

import dataclasses
import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym._log_format import RUN_COLUMN, probability_column
from wm_gym.detectors.names import DETECTORS, make_detector, spec_of
from wm_gym.detectors.python import adapted
from wm_gym.logs.coding import Coding
from wm_gym.logs.gauge import Gauge
from wm_gym.logs.plant import Cost, Logged, counted_plant, linear_plant
from wm_gym.logs.survey import Survey
from wm_gym.model.mdp import FiniteMDP
from wm_gym.wrappers import core_of


class LoggedMDP(FiniteMDP):
    """A kernel with no costs, and optionally the part of the state that `glr` watches."""

    def __init__(self, kernel: Any, sensor: Any = None) -> None:
        kernel = check.floats("kernel", kernel)
        super().__init__(kernel, np.zeros(kernel.shape[:2]))
        if sensor is not None:
            self.sensor = check.indices("sensor", sensor, self.n_states)
        self._seal()


@dataclasses.dataclass(frozen=True)
class Channel:
    """One control loop: its columns, its honest kernel, and its detector.

    `probabilities` names a column for each action, or with two actions one for the second. The
    checks of a `gauge` run beside the detector. `visits[state][action]` counts the clean log's
    transitions, and `survey` has what else `to_mdp` needs of it.
    """

    state: Coding
    action: Coding
    mdp: FiniteMDP
    detector: str
    threshold: float
    probabilities: tuple[str, ...] = ()
    gauge: Gauge | None = None
    visits: tuple[tuple[int, ...], ...] | None = None
    survey: Survey | None = dataclasses.field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        shape = (self.state.size, self.action.size, self.state.size)
        if self.mdp.kernel.shape != shape:
            raise ValueError(f"kernel must have shape {shape}; got {self.mdp.kernel.shape}")
        if self.visits is not None:
            visits = check.shaped(check.floats("visits", self.visits), shape[:2], "visits")
            vars(self)["visits"] = tuple(
                map(tuple, np.nan_to_num(visits).clip(0, 2**53).astype(int).tolist())
            )
        check_probabilities(self.action, self.probabilities)
        for part in self.parts:
            if part.spec() is None or part.countdown():
                raise ValueError("a log is watched by glr, glr-full or watermark")
            if part.needs_mixes and not self.probabilities:
                raise ValueError(
                    f"the watermark detector needs the action probabilities of {self.name}; fit "
                    "the channel as STATE:ACTION:PROBABILITY"
                )

    @property
    def name(self) -> str:
        """`STATE:ACTION`."""
        return f"{self.state.column}:{self.action.column}"

    @property
    def parts(self) -> list[Any]:
        """The detectors that watch it, each with the threshold at which it alarms."""
        return _parts(make_detector(self.detector, self.threshold))

    def watched_by(self, detector: str) -> "Channel":
        """With that detector alone. The bare name of one that it has keeps that one's threshold."""
        made = make_detector(detector)
        for part in self.parts:
            if detector in DETECTORS and type(made) is type(part):
                made, detector = part, spec_of([part])
        return dataclasses.replace(self, detector=detector, threshold=made.threshold, gauge=None)

    def to_mdp(self, cost: Cost, edges: ArrayLike | None = None) -> FiniteMDP:
        """The log's plant, to design a watermark for. It starts at its commonest state.

        It warns where the log can't be trusted, and the plant's file keeps those warnings.

        Args:
            cost: a function of a reading and an action, or a table `[state, action]`. A bin's
                reading is its middle with `edges`, and else the log's mean in it.
            edges: of the plant's states, in the reading's units. The moves then come from a fitted
                line for each action. Without edges, they are the counts of the channel's own bins.
        """
        logged = Logged(self.state, self.action, self.mdp, self.gauge, self.visits, self.survey)
        if edges is None:
            plant = counted_plant(logged, cost)
        else:
            plant = linear_plant(logged, cost, edges)
        if plant._fit is not None:
            for warning in plant._fit.warnings:
                warnings.warn(warning, stacklevel=2)
        return plant

    def sharpened(self, sensitivity: float) -> "Channel":
        """With the thresholds of its detector and its CUSUMs divided by that."""
        gauge = self.gauge and dataclasses.replace(
            self.gauge, thresholds=tuple(each / sensitivity for each in self.gauge.thresholds)
        )
        return dataclasses.replace(self, threshold=self.threshold / sensitivity, gauge=gauge)


@dataclasses.dataclass(frozen=True)
class LogModel:
    """Channels, and how to tell that two rows are consecutive.

    Attributes:
        channels: the control loops.
        time: the time column, if any.
        steps: the shortest and the longest time between two rows that is no gap.
        run: a column whose change starts a new run, and restarts the detectors.
        notes: anything else in the file, such as what the fit can promise.
        format: of the file that it came from. Format 1 keeps its rougher onsets.
    """

    channels: tuple[Channel, ...]
    time: str | None = None
    steps: tuple[float, float] = (0.0, math.inf)
    run: str | None = None
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    format: int = 2

    @classmethod
    def from_env(cls, env: gym.Env) -> "LogModel":
        """An environment's own kernel and detector, for the logs that `RecordLog` writes of it."""
        settings = core_of(env).settings
        detector, (n, m) = settings.made_detector(), settings.mdp.cost.shape
        if detector is None:
            raise ValueError("the environment has no detector")
        channel = Channel(
            state=Coding("state", None, tuple(range(n))),
            action=Coding("action", None, tuple(range(m))),
            mdp=settings.mdp,
            detector=spec_of(_parts(detector)),
            threshold=float(detector.threshold),
            probabilities=tuple(probability_column("action", str(a)) for a in range(m)),
        )
        return cls((channel,), "step", (0.5, 1.5), RUN_COLUMN)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a model file."""
        channels = [
            {
                "state": each.state.to_json(),
                "action": each.action.to_json(),
                "probabilities": each.probabilities,
                "detector": each.detector,
                "threshold": each.threshold,
                "sensor": each.mdp.sensor,
                "kernel": each.mdp.kernel,
            }
            | ({"gauge": vars(each.gauge)} if each.gauge else {})
            | ({"visits": each.visits} if each.visits else {})
            for each in self.channels
        ]
        content: dict[str, Any] = {
            "time": self.time,
            "steps": self.steps,
            "run": self.run,
            "channels": channels,
        }
        # Beside the channels, where a release that does not know them takes them for a note.
        surveys = {each.name: each.survey.to_json() for each in self.channels if each.survey}
        if surveys:
            content["surveys"] = surveys
        write_text(
            path, to_json({"format": self.format} | self.notes | content), overwrite=overwrite
        )

    @classmethod
    def load(cls, path: PathLike) -> "LogModel":
        """Read a model file."""
        notes = read_json(path, "model", (1, 2))
        version = int(notes.pop("format"))
        with blaming(path):
            listed, steps = notes.pop("channels"), notes.pop("steps", [0, None])
            if not (isinstance(listed, list) and listed):
                raise ValueError('"channels" must be a list that is not empty')
            if not (isinstance(steps, list) and len(steps) == 2):
                raise ValueError('"steps" must be [shortest, longest]')
            shortest = check.number("the shortest step", steps[0], 0)
            longest = check.number("the longest step", _or_inf(steps[1]), shortest, finite=False)
            time, run = (_name(key, notes.pop(key, None)) for key in ("time", "run"))
            surveys = notes.pop("surveys", {})
            if not isinstance(surveys, dict):
                raise ValueError('"surveys" must be an object')
        channels = []
        for k, content in enumerate(listed):
            with blaming(f"{path}, channel {k}"):
                channels.append(_with_survey(_channel(content), surveys))
        return cls(tuple(channels), time, (shortest, longest), run, notes, version)


def check_probabilities(action: Coding, columns: tuple[str, ...]) -> None:
    """Raise unless the columns can be matched with the actions."""
    count = len(action.values)
    if columns and len(columns) != count and (len(columns), count) != (1, 2):
        raise ValueError(
            f"{action.column!r} has the values {[action.label(k) for k in range(count)]}: give one "
            "probability column for each, in that order, or with two values one for the second"
        )


def _parts(detector: Any) -> list[Any]:
    parts = adapted(detector).scaled_parts()
    return [
        make_detector(p, detector.threshold / scale if scale else math.inf) for p, scale in parts
    ]


def _channel(content: Any) -> Channel:
    if not isinstance(content, dict):
        raise ValueError("a channel must be an object")
    keys = ("state", "action", "probabilities", "detector", "threshold", "sensor", "kernel")
    check.keywords("a channel", content, (*keys, "gauge", "visits"))
    columns = content.get("probabilities", [])
    if not (isinstance(columns, list) and all(isinstance(name, str) for name in columns)):
        raise ValueError('"probabilities" must be a list of column names')
    if not isinstance(content["detector"], str):
        raise ValueError('"detector" must be a detector\'s name')
    action, gauge = Coding.from_json(content["action"]), content.get("gauge")
    return Channel(
        state=Coding.from_json(content["state"]),
        action=action,
        mdp=LoggedMDP(content["kernel"], content.get("sensor")),
        detector=content["detector"],
        threshold=check.number("threshold", _or_inf(content["threshold"]), 0, finite=False),
        probabilities=tuple(columns),
        gauge=None if gauge is None else Gauge.from_json(gauge, action.size),
        visits=content.get("visits"),
    )


def _with_survey(channel: Channel, surveys: dict[str, Any]) -> Channel:
    if channel.name not in surveys:
        return channel
    survey = Survey.from_json(surveys[channel.name], channel.state, channel.action)
    return dataclasses.replace(channel, survey=survey)


def _or_inf(value: Any) -> Any:
    return math.inf if value is None else value


def _name(key: str, value: Any) -> str | None:
    if not isinstance(value, str | None):
        raise ValueError(f'"{key}" must be a column\'s name or null; got {value!r}')
    return value
