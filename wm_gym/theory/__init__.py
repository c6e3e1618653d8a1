"""Exact analysis of any finite MDP: costs, evidence, attacks, and the paper's bounds."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.classic.reactive import (
        ReactiveDesign as ReactiveDesign,
        design_reactive as design_reactive,
    )
    from wm_gym.classic.robust import (
        RobustDesign as RobustDesign,
        design_robust as design_robust,
        robust_frontier as robust_frontier,
    )
    from wm_gym.theory.attacked import (
        JointChain as JointChain,
        Limit as Limit,
        attacked_cost as attacked_cost,
        information_rate as information_rate,
        joint_chain as joint_chain,
        limit as limit,
        state_action_kernel as state_action_kernel,
    )
    from wm_gym.theory.bounds import (
        AttackConstants as AttackConstants,
        Doeblin as Doeblin,
        attack_constants as attack_constants,
        delay_bound as delay_bound,
        doeblin as doeblin,
        false_alarm_bound as false_alarm_bound,
        hoeffding_bound as hoeffding_bound,
    )
    from wm_gym.theory.chains import (
        AssumptionError as AssumptionError,
        TooLargeError as TooLargeError,
        period as period,
        recurrent_classes as recurrent_classes,
        stationary_distribution as stationary_distribution,
    )
    from wm_gym.theory.costs import (
        Solution as Solution,
        average_cost as average_cost,
        control_loss as control_loss,
        discounted_cost as discounted_cost,
        discounted_values as discounted_values,
        occupancy as occupancy,
        scene_miss_rate as scene_miss_rate,
        solve as solve,
    )
    from wm_gym.theory.countdown_design import (
        CountdownDesign as CountdownDesign,
        design_best_bets as design_best_bets,
        design_countdown as design_countdown,
    )
    from wm_gym.theory.design import (
        Design as Design,
        design_for_loss as design_for_loss,
        design_for_rate as design_for_rate,
        design_for_weight as design_for_weight,
        frontier as frontier,
    )
    from wm_gym.theory.log_support import Trust as Trust, trust as trust
    from wm_gym.theory.perturbation import (
        Versions as Versions,
        control_loss_slope as control_loss_slope,
        performance_difference as performance_difference,
        potential as potential,
    )
    from wm_gym.theory.rates import (
        Certificate as Certificate,
        certificate as certificate,
        certified_rate as certified_rate,
        evidence_rate as evidence_rate,
        objective as objective,
        step_evidence as step_evidence,
    )

export_lazily(__name__)
