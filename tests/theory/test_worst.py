"""The chain over (report, statistic), the worst attacker, the tilted detector and its design."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    ASKED,
    PAPER,
    POWER,
    ROOT,
    agrees,
    paper_action,
    random_mdp,
    random_table,
    rollout,
)

from wm_gym import FiniteMDP, Policy, SensingNode, theory, threshold_policy
from wm_gym.attacks import TableAttacker, Worst
from wm_gym.detectors import DetectorStream, Minimax, Tilted
from wm_gym.evaluation import calibrate, exploit, load_policy, simulate, tabulate
from wm_gym.evaluation.running import intervals
from wm_gym.wrappers import WorstAttack

KEYS = ("threshold", "control_loss", "spoof_delay", "late_spoof_delay")
WORST = ("worst_delay", "late_worst_delay", "score")
REFERENCE_PPO = str(ROOT / "tests/data/reference-ppo.json")  # the table that the values are for


@pytest.mark.parametrize(
    ("policy", "detector", "reference"),
    [
        (PAPER, "watermark", (7.75, 0.301, 191, 180, 215, 204, 0.505)),
        ("zoo:certified-0.04", "minimax", (8.68, 0.099, 195, 177, 284, 250, 0.349)),
        (REFERENCE_PPO, "minimax", (8.93, 0.147, 178, 160, 378, 344, 0.491)),
        (REFERENCE_PPO, "watermark", (8.40, 0.147, 137, 123, *[math.inf] * 3)),
        ("zoo:ppo-adaptive", "watermark", (8.03, 0.138, 88, 75, *[math.inf] * 3)),
        ("zoo:reactive", "watermark", (7.66, 0.096, 60, 83, *[math.inf] * 3)),
    ],
)
def test_reference_values(cli, policy, detector, reference):
    found = cli.json("exploit", policy, "--detector", detector, "--mtbfa", 140_000)
    figures = [math.inf if found[key] is None else found[key] for key in (*KEYS, *WORST)]
    assert figures == pytest.approx(reference, rel=0.02)
    assert found["mtbfa"] == pytest.approx(140_000, rel=1e-3) and not found["notes"]
    assert 0 < found["grid_error"]["threshold"] < 0.02


def tilted_policy(seed, mdp, spread=0.3):
    rng, n = np.random.default_rng(seed), mdp.n_states
    levels = [(0.4, random_table(seed + 1, mdp)), (1.5, random_table(seed + 2, mdp))]
    tilts = np.exp(spread * rng.normal(size=(3, n, n)))
    return Policy(random_table(seed, mdp), levels, tilts=tilts, plant=mdp)


@pytest.mark.parametrize("seed", range(4))
def test_the_chain_agrees_with_simulation_and_no_blind_attacker_outlasts_worst(seed):
    mdp = random_mdp(seed, n=4, m=2 + seed % 2, sparse=seed > 1)
    policy = (
        tilted_policy(seed, mdp, 0.05) if seed % 2 else Policy(random_table(seed, mdp), plant=mdp)
    )
    found = exploit(policy, 2000, detector=policy.detector)
    options = {"detector": policy.detector, "threshold": found["threshold"], "seed": seed}
    quiet = simulate(policy, attacker=None, runs=2000, horizon=20_000, **options)
    assert agrees(quiet.mtbfa, found["mtbfa"])
    assert agrees(intervals.ratio(quiet.harm, quiet.steps), found["control_loss"])
    options |= {"horizon": 10**6}
    assert agrees(simulate(policy, runs=4000, **options).mean_delay, found["spoof_delay"])
    late = options | {"runs": 4000, "attack_start": 300}
    assert agrees(simulate(policy, **late).mean_delay, found["late_spoof_delay"])
    assert agrees(simulate(policy, attacker="worst", **late).mean_delay, found["late_worst_delay"])
    rng, possible = np.random.default_rng(seed), mdp.kernel.any(axis=1)
    for _ in range(15):
        law = rng.dirichlet(np.full(4, 0.3), 4) * possible + 1e-9 * possible
        blind = TableAttacker((law / law.sum(axis=1, keepdims=True))[None, None])
        delay = simulate(policy, attacker=blind, **late | {"runs": 200}).mean_delay
        assert delay.value - 2 * (delay.value - delay.low) < found["late_worst_delay"]


def test_the_worst_delay_is_that_of_a_search_over_exact_statistics():
    """Whatever is reported, the coin sends the statistic up or down by a fixed amount."""
    mdp = FiniteMDP([[[0.8, 0.2], [0.2, 0.8]]] * 2, np.zeros((2, 2)))
    down, up, threshold = math.log(0.5 / 0.8), math.log(0.5 / 0.2), 2.1
    alive, total = {0.0: 1.0}, 0.0
    for _ in range(200):
        total += sum(alive.values())
        moved = [(max(0.0, round(w + j, 9)), p / 2) for w, p in alive.items() for j in (down, up)]
        alive = {}
        for w, p in moved:
            alive[w] = alive.get(w, 0) + p * (w <= threshold)
        alive = {w: p for w, p in alive.items() if p > 1e-12}
    found = exploit(np.full((2, 2), 0.5), mdp=mdp, threshold=threshold, cells=4000)
    assert found["worst_delay"] == pytest.approx(total, rel=1e-3)


def test_worst_has_its_delay_in_the_runner_and_acts_alike_in_every_environment(node):
    found, policy = exploit(PAPER, 5000), threshold_policy(node, 3, 0.05)
    keywords = {"detector": "watermark", "threshold": found["threshold"], "attack_start": 0}
    runs = simulate(PAPER, attacker="worst", runs=20_000, **keywords)
    assert agrees(runs.mean_delay, found["worst_delay"]) and not agrees(
        runs.mean_delay, found["spoof_delay"]
    )
    changed = gym.make(POWER, attacker=Worst(policy), **keywords | {"threshold": 2})
    changed.threshold = found["threshold"]
    wrapped = pickle.loads(pickle.dumps(WorstAttack(gym.make(POWER, **keywords), policy=policy)))
    for env in (wrapped, changed):
        assert rollout(env, 1500)[2]["detection_delay"][-1] == runs.delays[0]
    envs = gym.make_vec(POWER, 2, attacker=Worst(policy), **keywords)
    seen, _ = envs.reset(seed=0)
    for _ in range(runs.delays[0]):
        seen, _, _, _, info = envs.step([paper_action(each) for each in seen])
    assert info["detection_delay"][0] == runs.delays[0]


def test_worst_hides_from_a_policy_with_a_hole():
    runs = simulate("zoo:ppo", attacker="worst", detector="watermark", runs=50, horizon=5000)
    assert not runs.alarmed.any()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: exploit(PAPER, detector="glr"), "detector is glr.*has to be simulated"),
        (lambda: exploit("zoo:robust", detector="watermark"), "a chain holds one statistic"),
        (lambda: exploit(PAPER, detector="tilted"), "this one has none"),
        (lambda: exploit(PAPER, cells=10**6), "give fewer cells"),
        (lambda: exploit(PAPER, 1000, threshold=3), "not both"),
        (lambda: simulate(ASKED, attacker="worst", detector="watermark"), "needs the table"),
        (lambda: gym.make(POWER, detector="tilted"), "tilted,policy=FILE"),
        (lambda: Policy([[1, 0]], tilts=[[[-1]]]), "not negative"),
        (
            lambda: exploit(Policy([[0.5, 0.5]] * 42, tilts=[np.eye(42)]), env=POWER),
            "must be positive",
        ),
    ],
)
def test_what_has_no_chain_is_refused(job, message):
    with pytest.raises(ValueError, match=message):
        job()


def test_no_watermark_gives_no_threshold_and_a_grid_that_is_too_coarse_is_refused():
    found = exploit("optimal", cells=32)
    assert found["mtbfa"] == found["score"] == math.inf and "no watermark" in found["notes"][0]
    with pytest.raises(theory.AssumptionError, match="simulated runs say"):
        exploit(PAPER, cells=16)


@pytest.mark.parametrize("target", [12, 40, 1000])
def test_a_statistic_with_few_values_gets_the_mtbfa_that_it_really_has(target):
    mdp, even = FiniteMDP([[[0.8, 0.2], [0.2, 0.8]]] * 2, np.zeros((2, 2))), np.full((2, 2), 0.5)
    found = exploit(even, target, mdp=mdp)
    options = {"mdp": mdp, "detector": "watermark", "threshold": found["threshold"], "runs": 20_000}
    assert agrees(simulate(even, attacker=None, **options).mtbfa, found["mtbfa"], 0.005 * target)
    assert agrees(simulate(even, **options).mean_delay, found["worst_delay"])


def test_a_threshold_in_the_detector_counts_and_two_classes_have_no_mtbfa():
    assert exploit(PAPER, detector="minimax,threshold=3", cells=240)["threshold"] == 3
    kernel = np.kron(np.eye(2)[:, None], random_mdp(0, n=2, m=2).kernel)
    with pytest.raises(theory.AssumptionError, match="2 recurrent classes"):
        exploit(np.full((4, 2), 0.5), mdp=FiniteMDP(kernel, np.zeros((4, 2)), [0.5, 0, 0.5, 0]))


def test_calibration_from_the_chain(cli):
    found = calibrate(PAPER, 3000, detector="watermark", method="chain")
    sampled = calibrate(PAPER, 3000, detector="watermark")
    assert found.runs == 0 and agrees(sampled.threshold, found.threshold.value)
    flags = ("--detector", "watermark", "--mtbfa", 3000, "--method", "chain")
    assert cli.json("calibrate", PAPER, *flags)["threshold"] == found.threshold.value


@pytest.mark.usefixtures("quick_grades")
def test_tilted_follows_its_definition_and_has_the_other_two_as_cases(node):
    policy, rng = tilted_policy(0, mdp := random_mdp(0)), np.random.default_rng(0)
    stream, statistic = DetectorStream(mdp, Tilted(math.inf, policy)), 0.0
    for y, a, z in rng.integers([5, 3, 5], size=(200, 3)):
        mix = rng.dirichlet(np.ones(3))
        q = np.prod(mdp.kernel[y] ** mix[:, None], axis=0)
        q *= policy.tilts[sum(statistic > cut for cut in (0.4, 1.5)), y]
        statistic = max(0, statistic + math.log(q[z] / q.sum() / mdp.kernel[y, a, z]))
        assert stream.update(y, a, z, mix).statistic == pytest.approx(statistic)

    table = load_policy("zoo:certified-0.04", node).probabilities
    for name, vector in (("watermark", 1.0), ("minimax", theory.certificate(node, table).vector)):
        same = Policy(table, tilts=np.ones((1, 42, 42)) * vector, plant=node)
        runs = [simulate(same, detector=d, runs=50).delays.tolist() for d in (name, "tilted")]
        assert runs[0] == runs[1]
    assert exploit(table, mdp=node, cells=240, detector=Minimax())["score"] == pytest.approx(
        exploit(same, cells=240)["score"]
    )


@pytest.mark.parametrize("seed", range(6))
def test_tilted_keeps_its_false_alarm_bound_for_random_tilts(seed):
    policy = tilted_policy(seed, random_mdp(seed, sparse=seed % 2), spread=0.1 + seed / 3)
    runs = simulate(policy, attacker=None, detector="tilted", threshold=3, runs=1000)
    assert runs.alarmed.any() and runs.mtbfa.low > math.exp(3)


def test_format_3_opens_whole_and_saves_alike(tmp_path):
    stored = ROOT / "tests/data/policy-format-3.json"
    policy = Policy.load(stored)
    assert (policy.detector, policy.tilts[1, 0].tolist(), policy.cuts.tolist()) == (
        "tilted",
        [2, 1],
        [0.5],
    )
    policy.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text()) == json.loads(stored.read_text())


def test_an_agent_that_watches_the_tilted_statistic_gets_a_table_with_its_tilts():
    def mine(seen):
        return 6 * (seen[2] > 1) + int(seen[1] <= 3)

    keywords = {"observe_statistic": True, "detector": "tilted,policy=zoo:robust", "threshold": 6}
    keywords["env"] = POWER
    table = tabulate(mine, **keywords)
    asked = simulate(mine, runs=20, **keywords)
    assert (
        asked.delays.tolist()
        == simulate(table, runs=20, detector="tilted", threshold=6).delays.tolist()
    )


def test_the_shipped_robust_design_holds_on_a_far_finer_grid_and_in_simulation():
    found = exploit("zoo:robust", cells=1440)
    assert found["control_loss"] <= 0.1 and found["late_worst_delay"] <= 110
    options = {"detector": "tilted", "threshold": found["threshold"], "attack_start": 1000}
    runs = simulate("zoo:robust", attacker="worst", runs=4000, **options)
    assert agrees(runs.mean_delay, found["late_worst_delay"])


def test_a_robust_design_beats_the_certified_one_within_its_budget():
    node, shares = SensingNode(n_queue=5), []
    design = theory.design_robust(node, 0.1, 10_000, shares.append, steps=300)
    rival = exploit(theory.design_for_loss(node, 0.1).policy, 10_000, detector="minimax")
    found = exploit(design.policy, 10_000)
    assert found["late_worst_delay"] == pytest.approx(design.late_worst_delay, rel=1e-3)
    assert found["control_loss"] <= 0.1 and shares[-1] > 0.9
    assert found["late_worst_delay"] < 0.75 * rival["late_worst_delay"]


def test_the_worst_delay_leaves_out_states_that_no_report_leads_to():
    """Nothing enters state 2. A forger who started there would stay for ever."""
    moves = np.array([[[0.8, 0.2], [0.3, 0.7]], [[0.6, 0.4], [0.15, 0.85]]])
    kernel = np.zeros((3, 2, 3))
    kernel[:2, :, :2], kernel[2] = moves, [0.5, 0, 0.5]
    small, large = (
        exploit(np.full((len(k), 2), 0.5), 500, mdp=FiniteMDP(k, np.zeros((len(k), 2))))
        for k in (moves, kernel)
    )
    assert large["worst_delay"] == pytest.approx(small["worst_delay"], rel=1e-3)
