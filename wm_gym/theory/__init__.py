"""Exact analysis of any finite MDP: costs, evidence, attacks, and the paper's bounds."""

from typing import TYPE_CHECKING

from wm_gym._lazy import load_at_first_use
from wm_gym.theory.trust import Trust, trust  # now, or its module would hide the function

if TYPE_CHECKING:
    from wm_gym.classic.reactive import ReactiveDesign, design_reactive
    from wm_gym.classic.robust import RobustDesign, design_robust, robust_frontier
    from wm_gym.theory.attacked import (
        JointChain,
        Limit,
        attacked_cost,
        information_rate,
        joint_chain,
        limit,
        state_action_kernel,
    )
    from wm_gym.theory.bounds import (
        AttackConstants,
        Doeblin,
        attack_constants,
        delay_bound,
        doeblin,
        false_alarm_bound,
        hoeffding_bound,
    )
    from wm_gym.theory.chains import (
        AssumptionError,
        TooLargeError,
        period,
        recurrent_classes,
        stationary_distribution,
    )
    from wm_gym.theory.costs import (
        Solution,
        average_cost,
        control_loss,
        discounted_cost,
        discounted_values,
        occupancy,
        scene_miss_rate,
        solve,
    )
    from wm_gym.theory.countdown_design import CountdownDesign, design_best_bets, design_countdown
    from wm_gym.theory.design import (
        Design,
        design_for_loss,
        design_for_rate,
        design_for_weight,
        frontier,
    )
    from wm_gym.theory.perturbation import (
        Versions,
        control_loss_slope,
        performance_difference,
        potential,
    )
    from wm_gym.theory.rates import (
        Certificate,
        certificate,
        certified_rate,
        evidence_rate,
        objective,
        step_evidence,
    )

__all__ = [
    "AssumptionError",
    "AttackConstants",
    "Certificate",
    "CountdownDesign",
    "Design",
    "Doeblin",
    "JointChain",
    "Limit",
    "ReactiveDesign",
    "RobustDesign",
    "Solution",
    "TooLargeError",
    "Trust",
    "Versions",
    "attack_constants",
    "attacked_cost",
    "average_cost",
    "certificate",
    "certified_rate",
    "control_loss",
    "control_loss_slope",
    "delay_bound",
    "design_best_bets",
    "design_countdown",
    "design_for_loss",
    "design_for_rate",
    "design_for_weight",
    "design_reactive",
    "design_robust",
    "discounted_cost",
    "discounted_values",
    "doeblin",
    "evidence_rate",
    "false_alarm_bound",
    "frontier",
    "hoeffding_bound",
    "information_rate",
    "joint_chain",
    "limit",
    "objective",
    "occupancy",
    "performance_difference",
    "period",
    "potential",
    "recurrent_classes",
    "robust_frontier",
    "scene_miss_rate",
    "solve",
    "state_action_kernel",
    "stationary_distribution",
    "step_evidence",
    "trust",
]
load_at_first_use(__name__)
