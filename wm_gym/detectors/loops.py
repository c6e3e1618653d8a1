"""A CUSUM and a table policy, as the chain of (report, statistic) that a grid takes."""

from wm_gym.detectors.base import BaseDetector
from wm_gym.detectors.names import parts_of, watched_by
from wm_gym.detectors.page import Minimax, Tilted
from wm_gym.detectors.watermark import Watermark
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.grid import Loop, same_statistic


def loop_of(detector: BaseDetector, mdp: FiniteMDP, policy: Policy | None) -> Loop:
    """The chain over (report, statistic). With no policy, it has the detector's own."""
    if not isinstance(detector, Watermark | Minimax | Tilted):
        raise AssumptionError(
            f"the detector is {detector.name()}, which has no chain here and has to be "
            "simulated. A chain needs watermark, minimax, tilted or countdown, alone, and a table "
            "that watches no other statistic"
        )
    if isinstance(detector, Minimax | Tilted):
        policy = policy or detector._own(None)
    if policy is None:
        raise ValueError(
            "the worst attacker needs the table of the policy that will run: name it as "
            "worst,policy=FILE, or pass policy=. For a function, see wm_gym.evaluation.tabulate"
        )
    loop = _loop_if_watched(detector, mdp, policy)
    if not policy.reactive:
        return loop
    watched = parts_of(watched_by(policy))[0]
    has_chain = isinstance(watched, Watermark | Minimax | Tilted)
    if has_chain and same_statistic(loop, _loop_if_watched(watched, mdp, policy)):
        return loop
    raise AssumptionError(
        f"the policy reacts to the statistic of {policy.detector}, and this "
        f"{type(detector).__name__.lower()} detector has another; a chain holds one "
        "statistic, so this has to be simulated"
    )


def _loop_if_watched(detector: BaseDetector, mdp: FiniteMDP, policy: Policy) -> Loop:
    """The chain, if the policy's levels referred to this detector's statistic."""
    if isinstance(detector, Minimax | Tilted):
        return detector._loop(mdp, policy)
    return Loop.of(mdp, policy)
