"""A plant and the agent's mixed actions, as tables for compiled code.

For a mixed action `u` at state `y`, let `G(y') = prod_a R(y' | y, a) ** u_a` and `Z = sum G`.
The evidence is `-log Z`, and `g = G / Z` is the forgery that is hardest to tell from the truth.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import kernel, rule
from wm_gym.engine.lanes import Index, cumulative, pick
from wm_gym.model.mdp import FiniteMDP


class SparseKernel(NamedTuple):
    """A kernel stored by slot: the states that any action can reach from a state, then padding."""

    successors: np.ndarray  # [state, slot]
    slots: np.ndarray  # [state, next state]; -1 where no action leads there
    cdf: np.ndarray  # [state, action, slot]
    log_kernel: np.ndarray  # [state, action, slot]


class Menu(NamedTuple):
    """Mixed actions, each priced at one state.

    Row `choice * n_states + state` is fixed. Spare rows at the end take one new mix per lane.
    """

    mixes: np.ndarray  # [row, action]
    cdf: np.ndarray  # [row, action]
    evidence: np.ndarray  # [row]
    log_forgery: np.ndarray  # [row, slot]: log g


def sparse_kernel(mdp: FiniteMDP, truth: FiniteMDP | None = None) -> SparseKernel:
    """The tables of a plant. Its padding starts with the moves that only `truth` can make."""
    reachable = mdp.kernel.any(axis=1)
    either = reachable | (truth or mdp).kernel.any(axis=1)
    width = either.sum(axis=1).max()
    successors = np.lexsort((~either, ~reachable), axis=1)[:, :width]
    slots = np.where(reachable, np.cumsum(reachable, axis=1) - 1, -1)
    rows = by_slot(mdp, successors)
    with np.errstate(divide="ignore"):
        log_kernel = np.log(rows)
    return SparseKernel(
        successors.astype(np.uint32), slots.astype(np.int16), cumulative(rows), log_kernel
    )


def stacked_kernel(plants: Sequence[FiniteMDP]) -> SparseKernel:
    """The tables of several plants, one under the other. Only `slots` has the first one's alone."""
    kernels = [sparse_kernel(plant) for plant in plants]
    width = max(each.successors.shape[1] for each in kernels)

    def stacked(name: str, **padding: Any) -> np.ndarray:
        tables = []
        for table in (getattr(each, name) for each in kernels):
            missing = [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])]
            tables.append(np.pad(table, missing, **padding))
        return np.concatenate(tables)

    return SparseKernel(
        successors=stacked("successors"),
        slots=kernels[0].slots,
        cdf=stacked("cdf", constant_values=1.0),
        log_kernel=stacked("log_kernel", constant_values=-np.inf),
    )


def by_slot(mdp: FiniteMDP, successors: np.ndarray) -> np.ndarray:
    """`[state, action, slot]`: a plant's chance of each of the `successors[state, slot]`."""
    return np.ascontiguousarray(np.take_along_axis(mdp.kernel, successors[:, None, :], axis=2))


def make_menu(plant: SparseKernel, tables: np.ndarray, spare: int = 0) -> Menu:
    """The menu of `tables[choice, state, action]`."""
    _, n_actions, width = plant.cdf.shape
    fixed = tables.reshape(-1, n_actions)
    rows = len(fixed) + spare
    check.fits(f"a table of {rows:,} mixed actions", 8 * rows * (2 * n_actions + width))
    mixes = np.concatenate([fixed, np.zeros((spare, n_actions))])
    menu = Menu(mixes, np.zeros_like(mixes), np.zeros(rows), np.zeros((rows, width)))
    _price_rows(plant, menu, len(fixed))
    return menu


def box_width(n_actions: int) -> int:
    """How many numbers a continuous action has."""
    return 1 if n_actions == 2 else n_actions


@kernel
def unbox(values: np.ndarray, mixes: np.ndarray) -> bool:
    """Put continuous actions into the last rows of `mixes`, if all are from -1 to 1."""
    for i in range(len(values)):
        for k in range(values.shape[1]):
            if not abs(values[i, k]) <= 1:
                return False
    for i in range(len(values)):
        box, mix = values[i], mixes[len(mixes) - len(values) + i]
        if len(mix) == 2:
            mix[1] = (box[0] + 1) / 2
            mix[0] = 1 - mix[1]
            continue
        total = 0.0
        for action in range(len(mix)):
            total += box[action] + 1
        for action in range(len(mix)):
            mix[action] = (box[action] + 1) / total if total > 0 else 1 / len(mix)
    return True


@rule
def next_state(plant: SparseKernel, state: Index, action: Index, draw: float) -> int:
    """One move of the plant, real or virtual."""
    return plant.successors[state, pick(plant.cdf[state, action], draw)]


@kernel
def price(plant: SparseKernel, menu: Menu, row: int, state: Index) -> None:
    """Fill in a row of the menu from its mix."""
    mix, log_kernel, log_g = menu.mixes[row], plant.log_kernel[state], menu.log_forgery[row]
    total, used = 0.0, 0
    for action in range(len(mix)):
        total += mix[action]
        used += mix[action] > 0
        menu.cdf[row, action] = total
    for action in range(len(mix)):
        menu.cdf[row, action] /= total

    z = 0.0
    for slot in range(len(log_g)):
        log_g[slot] = 0.0
        for action in range(len(mix)):
            if mix[action] > 0:
                log_g[slot] += mix[action] * log_kernel[action, slot]
        z += math.exp(log_g[slot])
    menu.evidence[row] = max(0.0, -np.log(z)) if used > 1 else 0.0

    for slot in range(len(log_g)):
        if z > 0:
            log_g[slot] += menu.evidence[row]
        else:  # No report suits every action, so g is undefined; the mixture stands in for it.
            mixture = 0.0
            for action in range(len(mix)):
                mixture += mix[action] * math.exp(log_kernel[action, slot])
            log_g[slot] = np.log(mixture)


@kernel
def _price_rows(plant: SparseKernel, menu: Menu, count: int) -> None:
    for row in range(count):
        price(plant, menu, row, row % len(plant.successors))
