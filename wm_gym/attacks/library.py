"""The built-in attackers. Each is an immutable description, which any number of runs can share."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._defaults import CELLS
from wm_gym._files import PathLike
from wm_gym.attacks.forge import Kind
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import PolicyLike, as_policy, stationary_table
from wm_gym.model.reports import ReportLaw
from wm_gym.model.sensing import MAX_QUEUE, as_sensing_node
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.rates import certificate, forgery


class Intercept(NamedTuple):
    """What an attacker knows at one step. The applied action is not part of it.

    Attributes:
        time: the number of the step, from 0.
        previous_state: the true state before the step. The paper's x.
        state: the true state after it. The paper's x'.
        last_report: what this attacker passed on or forged a step ago. The paper's y.
        mix: the announced distribution over actions.

    In a stack, the two states are what the attacker before this one passed on.
    """

    time: int
    previous_state: int
    state: int
    last_report: int
    mix: np.ndarray


class Attacker(Protocol):
    """Any object with `forge` is an attacker. Each episode works on a fresh copy of it.

    It may also have `reset(mdp, rng)`, called on that copy with a seeded generator of its own,
    and `observe(intercept)`, called at each step at which it does not forge.
    """

    def forge(self, intercept: Intercept) -> int:
        """The index of the state to report."""


class CompiledAttacker:
    """An attacker that runs as compiled code."""

    kind: ClassVar[Kind] = Kind.TABLE

    @property
    def _needs_queue(self) -> bool:
        return False

    def is_blind(self, mdp: FiniteMDP) -> bool:
        """Whether its reports ignore the coin, even through the true state."""
        if self.kind == Kind.TABLE:
            return self.report_law(mdp, None).index.shape[:2] == (1, 1)
        return self.kind in (Kind.SPOOF, Kind.LIKELY, Kind.STEALTH, Kind.REPLAY, Kind.WORST)

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        """Its reports against a stationary policy, for exact analysis.

        An attacker of the kind `TABLE` is simulated from this law too, and ignores the policy.
        """
        raise AssumptionError(f"{self!r} remembers more than one step, so it has no table phi")


@dataclasses.dataclass(frozen=True)
class Spoof(CompiledAttacker):
    """The paper's Section V: a virtual plant, driven by the attacker's own draw from the mix."""

    kind = Kind.SPOOF

    def report_law(self, mdp: FiniteMDP, policy: PolicyLike) -> ReportLaw:
        return ReportLaw.of_last_report(mdp.chain(stationary_table(mdp, policy)))


@dataclasses.dataclass(frozen=True)
class Likely(CompiledAttacker):
    """A virtual plant, driven by the likeliest action."""

    kind = Kind.LIKELY

    def report_law(self, mdp: FiniteMDP, policy: PolicyLike) -> ReportLaw:
        actions = stationary_table(mdp, policy).argmax(axis=1)
        return ReportLaw.of_last_report(mdp.kernel[np.arange(mdp.n_states), actions])


@dataclasses.dataclass(frozen=True)
class Stealth(CompiledAttacker):
    """The least detectable blind attacker: it draws from `G v / (rho v)`.

    Args:
        policy: the policy to steer against. The runner and the exact analysis supply the one
            under test. An environment knows none; without one `v = 1`, and the attacker is least
            detectable step by step but does not steer.
    """

    policy: PolicyLike | None = None
    kind = Kind.STEALTH

    def report_law(self, mdp: FiniteMDP, policy: PolicyLike) -> ReportLaw:
        if self.policy is None:
            return ReportLaw.of_last_report(certificate(mdp, policy).kernel)
        rows = forgery(mdp, policy)[0] * certificate(mdp, self.policy).vector
        return ReportLaw.of_last_report(rows / rows.sum(axis=1, keepdims=True))


@dataclasses.dataclass(frozen=True)
class Worst(CompiledAttacker):
    """The best response to a table policy and its detector: no blind attacker lasts longer.

    It knows the statistic and the past coins, and never this step's coin. The detector must be
    `countdown`, `watermark`, `minimax` or `tilted`, alone. Against a countdown it needs no table.

    Args:
        policy: a `Policy`, a table, a policy file or `zoo:NAME`. The runner supplies the one under
            test, and `minimax` and `tilted` their own.
        cells: of the grid on which it is computed.
    """

    policy: PolicyLike | PathLike | None = None
    cells: int = CELLS
    kind = Kind.WORST

    def __post_init__(self) -> None:
        check.integer("cells", self.cells, 8)
        if self.policy is not None:  # so that a file is read once
            vars(self)["policy"] = as_policy(self.policy)


@dataclasses.dataclass(frozen=True)
class Replay(CompiledAttacker):
    """Records the last `length` states, then loops them, spliced where the states match.

    A loop spans at least a quarter of `length`. While the tape holds no such loop, as in an attack
    from the first step, the attacker adds to it from a virtual plant.
    """

    length: int = 200
    kind = Kind.REPLAY

    def __post_init__(self) -> None:
        check.integer("length", self.length, 2, 10**6)


@dataclasses.dataclass(frozen=True)
class Freeze(CompiledAttacker):
    """Repeats the last report."""

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        return ReportLaw.of_last_report(np.eye(mdp.n_states))


@dataclasses.dataclass(frozen=True)
class Bias(CompiledAttacker):
    """Adds `shift` to the reported queue, within its range; under `Guarded`, to any observation.

    With `gradual`, each report is the nearest one that the plant could have reached, so that no
    jump gives the attack away. Under `Guarded`, each coordinate may have its own `shift`.
    """

    shift: ArrayLike = 3
    gradual: bool = False
    _needs_queue = True

    def __post_init__(self) -> None:
        for each in (
            self.shift if isinstance(self.shift, list | tuple | np.ndarray) else [self.shift]
        ):
            check.number("shift", each)
        check.flag("gradual", self.gradual)

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        node = as_sensing_node(mdp, "the bias attacker")
        shift = check.integer("shift", self.shift, -MAX_QUEUE, MAX_QUEUE)
        queue = np.clip(node.queue + shift, 0, node.n_queue)[:, None]
        if self.gradual:
            ends = (
                node.successor(0, int(served)) for served in (node.r_trans > 0, node.r_trans == 1)
            )
            queue = np.clip(queue, *ends)
        return ReportLaw(node.index(node.sensor[:, None], queue)[None], np.eye(node.n_states))


@dataclasses.dataclass(frozen=True)
class Shadow(CompiledAttacker):
    """Reports the true sensor bit, and a virtual queue fed by it. No detector can see it."""

    _needs_queue = True

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        node = as_sensing_node(mdp, "the shadow attacker")
        n = node.n_states
        queues = node.kernel[:, 0].reshape(n, *node.state_shape).sum(axis=1)  # [y, q']
        rows = np.einsum("st,yq->sytq", np.eye(2), queues).reshape(2 * n, n)
        return ReportLaw((node.sensor[:, None] * n + np.arange(n))[None], rows)


class TableAttacker(CompiledAttacker):
    """The paper's Section II: reports drawn from `phi[x, x', y']` or `phi[x, x', y, y']`.

    `x` and `x'` are the true states before and after the step, and `y` is the last report. An axis
    that the attacker ignores may have length 1.
    """

    def __init__(self, phi: ArrayLike | ReportLaw) -> None:
        self._law = phi if isinstance(phi, ReportLaw) else ReportLaw.from_table(phi)

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        self._law.check_fits(mdp.n_states)
        return self._law

    def __repr__(self) -> str:
        return f"TableAttacker({self._law.rows.shape[1]} states)"


@dataclasses.dataclass(frozen=True)
class Intermittent(CompiledAttacker):
    """Any attacker, with pauses.

    Args:
        attacker: a name or an attacker object.
        on: with `off`, a schedule: forge for `on` steps, pause for `off`, and repeat.
        off: see `on`.
        pause_above: pause at each step whose announced evidence is above this many nats.
        cover: during a pause, go on as `shadow`. Otherwise a pause reports the truth, and the
            jump back to it may give the attack away.
    """

    attacker: "str | CompiledAttacker | Attacker" = "spoof"
    on: int | None = None
    off: int | None = None
    pause_above: float | None = None
    cover: bool = False

    def __post_init__(self) -> None:
        if self.on is None and self.off is None and self.pause_above is None:
            raise ValueError("an intermittent attacker needs on and off, or pause_above")
        if self.on is not None or self.off is not None:
            check.integer("on", self.on, 1, 10**12)
            check.integer("off", self.off, 0, 10**12)
        if self.pause_above is not None:
            check.number("pause_above", self.pause_above, 0)
        check.flag("cover", self.cover)

    @property
    def _needs_queue(self) -> bool:
        return self.cover or getattr(self.attacker, "_needs_queue", False)

    def is_blind(self, mdp: FiniteMDP) -> bool:
        return False  # what it passes on in a pause comes from the true state


AttackerLike = str | CompiledAttacker | Attacker
PAUSE_KEYWORDS = tuple(field.name for field in dataclasses.fields(Intermittent))[1:]
