"""The Markov chain of the report and the countdown's balance. It is finite, so it needs no grid.

A vector over its states has the index `state * threshold + balance - 1`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._compiled import kernel, rule
from wm_gym._defaults import ALARM_PRICE, DELAY_PRICE
from wm_gym.engine.tables import SparseKernel, by_slot, sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.bets import Bets, Betting, lottery
from wm_gym.theory.chains import AssumptionError, TooLargeError, recurrent_classes
from wm_gym.theory.solvers import dot, long_run_law, mean_law, time_between

MAX_MOVES = 4_000_000
_UNSETTLED = 0.25  # a total variation


class Prices(NamedTuple):
    """What a step of delay and a false alarm add to the overhead."""

    delay_price: float = DELAY_PRICE
    alarm_price: float = ALARM_PRICE

    @classmethod
    def checked(cls, delay_price: Any, alarm_price: Any) -> "Prices":
        """Each is a finite number, and not negative."""
        return cls(
            check.number("delay_price", delay_price, 0), check.number("alarm_price", alarm_price, 0)
        )

    def of_delay(self, delay: float) -> float:
        """An attack that never ends is infinitely dear, even at a price of 0."""
        return delay if math.isinf(delay) else self.delay_price * delay

    def keywords(self) -> dict[str, float]:
        """Those that give these prices; none for the default ones."""
        return {} if self == DEFAULT_PRICES else self._asdict()

    def clause(self) -> str:
        """What follows a task's name; nothing for the default ones."""
        stated = " and ".join(f"{name}={price:.12g}" for name, price in self.keywords().items())
        return stated and f", at {stated}"


DEFAULT_PRICES = Prices()


@rule
def overhead(control_loss: Any, delay: Any, alarm_rate: Any, prices: Prices) -> Any:
    """The cost per step of being protected. It takes numbers, or arrays of them."""
    return control_loss + prices.delay_price * delay + prices.alarm_price * alarm_rate


def largest_threshold(plant: SparseKernel) -> int:
    """The largest at which a plant's chain is computed."""
    return MAX_MOVES // plant.cdf.size


def check_size(plant: SparseKernel, threshold: int) -> None:
    """Refuse a chain that is too large."""
    if threshold > largest_threshold(plant):
        raise TooLargeError(
            f"a countdown from {threshold:,} has {threshold * plant.cdf.size:,} moves on this "
            f"plant, and the limit for exact figures is {MAX_MOVES:,}; give a lower threshold or a "
            "smaller plant"
        )


class Figures(NamedTuple):
    """A countdown's long-run figures with no attack. The delay is the mean balance."""

    control_loss: float
    delay: float
    alarm_rate: float

    @property
    def mtbfa(self) -> float:
        """The mean time between false alarms."""
        return time_between(self.alarm_rate)


class Game(NamedTuple):
    """A countdown on a plant, ready for any policy.

    Attributes:
        threshold: the largest balance.
        bets: how the countdown bets.
        successors: `[state, slot]`.
        kernel: `[state, action, slot]`, the true plant's chance of each.
        model_kernel: likewise for the model, which attackers use.
        start: the true plant's first law.
    """

    threshold: int
    bets: Bets
    successors: np.ndarray
    kernel: np.ndarray
    model_kernel: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, mdp: FiniteMDP, betting: Betting, truth: FiniteMDP | None = None) -> "Game":
        """The game, unless it is too large. The bets follow `mdp`, and the moves any `truth`."""
        model = sparse_kernel(mdp)
        plant = model if truth is None else sparse_kernel(mdp, truth)
        check_size(plant, betting.threshold)
        model_kernel = by_slot(mdp, plant.successors)
        return cls(
            threshold=betting.threshold,
            bets=betting.bets(model),
            successors=plant.successors,
            kernel=model_kernel if truth is None else by_slot(truth, plant.successors),
            model_kernel=model_kernel,
            start=(truth or mdp).start,
        )

    @property
    def balances(self) -> np.ndarray:
        """The balance of each of the chain's states."""
        return np.tile(np.arange(1.0, self.threshold + 1), len(self.start))

    def first_law(self) -> np.ndarray:
        """The plant's start, with a full balance."""
        return np.kron(self.start, np.arange(1, self.threshold + 1) == self.threshold)

    def mixes_of(self, policy: Policy) -> np.ndarray:
        """`[state, balance - 1, action]`, for a table whose levels follow this countdown."""
        statistics = np.arange(self.threshold)[::-1]
        tables = check.distributions("the policy's tables", policy.tables)
        return np.ascontiguousarray(tables[policy.cuts.searchsorted(statistics)].swapaxes(0, 1))

    def chain(self, mixes: np.ndarray) -> "Chain":
        """The chain under `mixes[state, balance - 1, action]`."""
        shape = (*mixes.shape[:2], self.successors.shape[1], mixes.shape[2], 2)
        balances = np.zeros(shape, np.int32)
        chances = np.zeros(shape)
        mixes = np.ascontiguousarray(mixes)
        scratch = np.zeros(mixes.shape[2], np.int64)
        _fill(self.bets, self.successors, mixes, balances, chances, scratch)
        return Chain(self, mixes, balances, chances)

    def drawn_chain(self, odds: np.ndarray, tables: np.ndarray) -> "Chain":
        """Each step announces one of `tables[k, state]`, by `odds[state, balance - 1, k]`."""
        balances = []
        chances = []
        for k in np.flatnonzero(odds.any(axis=(0, 1))):
            part = self.chain(tables[k][:, None].repeat(self.threshold, axis=1))
            balances.append(part.balances)
            chances.append(part.chances * odds[:, :, k, None, None, None])
        blend = np.einsum("xbk,kxa->xba", odds, tables)
        return Chain(self, blend, np.concatenate(balances, -1), np.concatenate(chances, -1))


class Chain(NamedTuple):
    """A game under one policy.

    Attributes:
        game: that game.
        mixes: `[state, balance - 1, action]`.
        balances: the next one, `[state, balance - 1, slot, action, outcome]`. 0 is an alarm.
        chances: of that action and that balance, given the report in that slot.
    """

    game: Game
    mixes: np.ndarray
    balances: np.ndarray
    chances: np.ndarray

    def moves(self) -> tuple[Any, np.ndarray]:
        """With no attack: the sparse transition matrix, and each state's chance of an alarm."""
        game = self.game
        size = len(game.start) * game.threshold
        chances = _flat(self.chances) * self._for_each_move(game.kernel.swapaxes(1, 2))
        balances = _flat(self.balances)
        alarms = balances == 0
        columns = self._index_of(np.where(alarms, np.int32(game.threshold), balances))
        alarm_chances = np.einsum("xbm,xbm->xb", chances, alarms).ravel()
        rows = np.arange(size + 1, dtype=np.int32) * (columns.size // size)
        matrix = scipy.sparse.csr_array((chances.ravel(), columns.ravel(), rows), (size, size))
        matrix.eliminate_zeros()
        return matrix, alarm_chances

    def regrets(self, regret: np.ndarray) -> np.ndarray:
        """Each state's mean of `regret[state, action]`."""
        return np.einsum("xba,xa->xb", self.mixes, regret).ravel()

    def long_run(self, regret: np.ndarray, steps: float = math.inf) -> "LongRun":
        """What a run with no attack comes to, if it lasts so many `steps` on average.

        `regret[state, action]` gives its control loss.
        """
        matrix, alarm_chances = self.moves()
        start = self.game.first_law()
        distances = scipy.sparse.csgraph.dijkstra(
            matrix, indices=np.flatnonzero(start), unweighted=True, min_only=True
        )
        met = np.flatnonzero(np.isfinite(distances))
        matrix = matrix[met][:, met]
        classes = recurrent_classes(matrix)
        recurrent = met[np.concatenate(classes)]
        law = np.zeros(len(start))
        if math.isinf(steps):
            law[met] = long_run_law(matrix, start[met])
            law[np.setdiff1d(met, recurrent)] = 0.0
        else:
            law[met] = mean_law(matrix, start[met], steps, start[met])
        law /= law.sum()
        figures = Figures(
            control_loss=max(0.0, float(dot(law, self.regrets(regret)))),
            delay=float(dot(law, self.game.balances)),
            alarm_rate=float(dot(law, alarm_chances)),
        )
        return LongRun(figures, law, len(classes) if math.isinf(steps) else 1)

    def settles_within(self, law: np.ndarray, steps: int) -> bool:
        """Whether by then a run spends most of its time as the long-run `law` has it.

        With no bets the balance has the threshold as its period, so it takes means over as long.
        """
        backward = self.moves()[0].T.tocsr()
        now, period = self.game.first_law(), self.game.threshold
        for _ in range(1 + steps // period):
            total = np.zeros(len(now))
            for _ in range(period):
                now = backward @ now
                total += now
            if abs(total / period - law).sum() / 2 < _UNSETTLED:
                return True
        return False

    def best_response(self) -> "Response":
        """The blind attacker who lasts longest. It may report any state.

        Of equally good reports it takes an impossible one, which is no bet under any policy.
        """
        game = self.game
        n_states = len(game.start)
        impossible = game.bets.slots < 0
        times = game.balances
        # The balance bounds the time left, so each sweep lowers a bound on it.
        for _ in range(1000 + 100 * game.threshold):
            by_state = times.reshape(n_states, -1)
            after_paying = np.pad(by_state[:, :-1], ((0, 0), (1, 0)))
            ahead = np.full((n_states, game.threshold), -1.0)
            reports = np.zeros(ahead.shape, np.uint32)
            after_betting = self._time_after(times)
            for state in range(n_states):
                options = after_paying.copy()
                slots = game.bets.slots[state, ~impossible[state]]
                options[~impossible[state]] = after_betting[state][:, slots].T
                reports[state] = (options + 1e-9 * impossible[state, :, None]).argmax(axis=0)
                ahead[state] = options.max(axis=0)
            before, times = times, 1 + ahead.ravel()
            if abs(times - before).max() < 1e-9:
                return Response(times, reports)
        raise AssumptionError("the search for the worst attacker did not settle")

    def spoof_times(self) -> np.ndarray:
        """The mean steps to the alarm from each state, if the reports come from a virtual plant."""
        reports = np.einsum("xba,xas->xbs", self.mixes, self.game.model_kernel)
        times = self.game.balances
        for _ in range(1000 + 100 * self.game.threshold):
            before, times = times, 1 + (reports * self._time_after(times)).sum(axis=2).ravel()
            if abs(times - before).max() < 1e-9:
                return times
        raise AssumptionError("the delay of spoof did not settle")

    def _time_after(self, times: np.ndarray) -> np.ndarray:
        """`[state, balance - 1, slot]`: the mean time left after a blind report in that slot."""
        balances = _flat(self.balances)
        left = np.where(balances > 0, times[self._index_of(balances)], 0.0)
        return np.einsum("xbsak,xbsak->xbs", self.chances, left.reshape(self.chances.shape))

    def _index_of(self, balances: np.ndarray) -> np.ndarray:
        first = self.game.successors.astype(np.int32) * self.game.threshold
        return self._for_each_move(first[:, :, None] - 1) + balances

    def _for_each_move(self, values: np.ndarray) -> np.ndarray:
        """`values[state, slot, action]`, to go with a `_flat` array."""
        shape = self.chances[:, :1].shape
        return _flat(np.broadcast_to(values[:, None, :, :, None], shape))


def _flat(moves: np.ndarray) -> np.ndarray:
    """As `[state, balance - 1, move]`. NumPy is slow on short last axes."""
    return moves.reshape(*moves.shape[:2], -1)


class LongRun(NamedTuple):
    """A chain's figures, its long-run law, and how many recurrent classes a run can end in."""

    figures: Figures
    law: np.ndarray
    n_classes: int


class Response(NamedTuple):
    """An attacker's mean steps to the alarm from each state, and its `[state, balance - 1]`."""

    times: np.ndarray
    reports: np.ndarray


@kernel
def _fill(
    bets: Bets,
    successors: np.ndarray,
    mixes: np.ndarray,
    balances: np.ndarray,
    chances: np.ndarray,
    reached: np.ndarray,
) -> None:
    n_states, threshold, n_actions = mixes.shape
    for state in range(n_states):
        for slot in range(successors.shape[1]):
            report = successors[state, slot]
            for k in range(threshold):
                mix = mixes[state, k]
                same_mix = k > 0
                for action in range(n_actions):
                    same_mix &= mix[action] == mixes[state, k - 1, action]
                for action in range(n_actions):
                    reached[action] *= same_mix
                for action in range(n_actions):
                    low, high, chance = lottery(bets, mix, state, report, action, k + 1.0, reached)
                    balances[state, k, slot, action, 0] = min(low, threshold)
                    balances[state, k, slot, action, 1] = min(high, threshold)
                    chances[state, k, slot, action, 0] = mix[action] * (1 - chance)
                    chances[state, k, slot, action, 1] = mix[action] * chance
