"""`rank`, and the other commands with a countdown."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, ROOT, agrees
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from wm_gym import MixedAction, Policy, SensingNode
from wm_gym.envs.settings import Settings
from wm_gym.evaluation import (
    Agent,
    Estimate,
    GradingWarning,
    benchmark,
    calibrate,
    rank,
    simulate,
    tabulate,
)
from wm_gym.evaluation.running import intervals, runner
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.standings import rows_on
from wm_gym.ids import RANKED, make_settings, ranked_id_of
from wm_gym.theory import AssumptionError
from wm_gym.training import train

_, TANK, INVENTORY, NETWORK, VARIED = RANKED
NODE = "WatermarkPowerRanked-v0"  # whose three numbers the functions here read
SMALL = {"n_queue": 3, "threshold": 20}
RING = {"env": NETWORK, "n_nodes": 3, "channels": 2, "threshold": 20}
QUICK = {"runs": 32, "horizon": 1000}
BLIND = ("spoof", "likely", "stealth", "worst", "replay", "freeze")


def wary(observation):
    """A mix that grows as the balance falls."""
    return int(observation[1] < 0.5) + 2 * min(3, int(1 + 5 * observation[-1]))


class Wary:
    def __call__(self, observation):
        return wary(observation)


class Nervous:
    """It flips more for a while after the balance has fallen."""

    fear = last = 0.0

    def __call__(self, observation):
        self.fear = 0.8 * self.fear + (observation[-1] > self.last)
        self.last = observation[-1]
        return int(observation[0] < 0.4) + (6 if self.fear > 3 else 2)


def assert_covers(simulated, exact):
    assert not simulated["exact"] and exact["exact"]
    for key in ("overhead", "control_loss", "delay", "mtbfa"):
        assert agrees(estimate(simulated, key), exact[key]), key


def test_a_function_is_exact_and_the_same_agent_from_a_factory_or_in_wrappers_agrees():
    def wrap(env):
        return gym.wrappers.FrameStackObservation(env, 2)

    exact = rank(wary, env=NODE, **SMALL)
    assert_covers(rank(Agent(factory=Wary), env=NODE, runs=64, horizon=2000, **SMALL), exact)
    stacked = rank(lambda seen: wary(seen[-1]), wrap=wrap, env=NODE, runs=8, horizon=1000, **SMALL)
    assert_covers(stacked, exact)


def test_a_memory_needs_a_factory_and_sampling_does_not():
    def latching(observation, seen=[False]):  # noqa: B006
        seen[0] |= observation[-1] > 0.9
        return 6 if seen[0] else 2

    options = {"env": NODE, "runs": 8, "horizon": 200, **SMALL}
    assert not rank(Agent(factory=Nervous), **options)["exact"]
    for function in (Nervous(), latching):
        with pytest.raises(ValueError, match="factory="):
            rank(function, **options)
    sampling = rank(lambda _: [0.5, 0.5] + [0] * 6, **options)
    assert estimate(sampling, "mtbfa").value == pytest.approx(20)  # it has no secret


@pytest.mark.parametrize(
    "trigger", [lambda seen: seen[1] == 0, lambda seen: (seen == [0, 0, 0]).all()]
)
def test_a_memory_that_changes_no_answer_for_long_is_refused(trigger):
    class Streak:
        def __init__(self):
            self.count = 0

        def __call__(self, observation):
            self.count = self.count + 1 if trigger(observation) else 0
            return 0 if self.count > 5000 else 2

    with pytest.raises(ValueError, match="changes as it acts"):
        rank(Streak(), env=NODE, runs=2, horizon=10, threshold=30)


def test_a_row_says_if_a_policy_was_made_for_other_bets():
    rows = benchmark(["zoo:best-bets", "zoo:countdown"], detector="countdown", runs=5, quiet_runs=2)
    assert "policy=zoo:best-bets" in rows[0]["notes"] and not rows[1]["notes"]


@pytest.mark.parametrize("policy", ["zoo:countdown", "zoo:best-bets"])
def test_simulated_figures_cover_the_exact_ones_with_rare_alarms(policy):
    """A second part that never alarms leaves the figures alone, and takes the chain away."""
    exact = rank(policy)
    detector = f"{exact['detector']}+watermark,threshold=inf"
    simulated = rank(policy, detector=detector, runs=64, horizon=20_000)
    low, high = simulated["mtbfa_interval"]
    assert low < exact["mtbfa"] < high and agrees(
        estimate(simulated, "overhead"), exact["overhead"]
    )


def test_runs_that_meet_no_low_balance_are_not_hopeful():
    found = rank("zoo:countdown", detector="countdown+watermark,threshold=inf", runs=4, horizon=500)
    assert found["mtbfa"] == np.inf
    assert found["mtbfa_interval"][0] == pytest.approx(2000 / 3.689, rel=1e-3)
    assert found["overhead_interval"][1] > found["overhead"] + 1000 * 3.68 / 2000


def test_the_interval_of_a_rare_rate_covers_it():
    rng = np.random.default_rng(0)
    for mean in (0.5, 3, 40):
        sums = [rng.binomial(rng.poisson(mean / 8, 32), 0.5) / 2 for _ in range(400)]
        ends = np.array([intervals.rare_rate(each, 1)[1:] for each in sums])
        assert (ends[:, 1] > mean).mean() > 0.96 and (ends[:, 0] < mean).mean() > 0.95


def test_the_alarms_of_another_part_count_too():
    keywords = {"detector": "countdown,threshold=30+watermark,threshold=2", "n_queue": 3}
    found = rank("threshold:1,beta=0.2", runs=64, horizon=5000, **keywords)
    counted = simulate("threshold:1,beta=0.2", attacker=None, runs=4000, **keywords).mtbfa
    assert agrees(counted, found["mtbfa"], 0.02 * found["mtbfa"])


def test_an_agent_that_keeps_changing_gets_a_warning():
    class Tiring:
        steps = 0

        def __call__(self, observation):
            self.steps += 1
            return 6 if self.steps < 1500 else 0

    with pytest.warns(GradingWarning, match="have not settled"):
        rank(Agent(factory=Tiring), env=NODE, runs=16, horizon=1500, **SMALL)


def test_nodes_with_no_coupling_have_the_lone_nodes_figures():
    exact = rank(wary, env=NODE, **SMALL)
    found = rank(wary, **RING | SMALL | {"channels": 3, "overlap": 0}, runs=64, horizon=5000)
    for key in ("control_loss", "delay", "mtbfa"):
        assert agrees(estimate(found, key), exact[key]), key
    assert found["total"] == pytest.approx(
        found["cost"] + found["delay"] / 1000 + 1000 / found["mtbfa"]
    )
    assert "overhead" not in found and found["optimum"] is found["place"] is None


def test_a_central_agent_that_runs_the_shared_policy_has_its_figures():
    def central(observation):
        return [wary(node) for node in observation.reshape(3, 5)]

    shared = rank(wary, **RING, **QUICK)
    found = rank(Agent(central, central=True), **RING, **QUICK)
    assert found["total"] == pytest.approx(shared["total"])
    with pytest.raises(ValueError, match="central=True is for a function on a network"):
        rank(Agent(central, central=True), env=NODE)


def test_a_central_model_acts_as_in_its_environment(tmp_path, monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.running.meter._LEAST_WARM_UP", 20)
    keywords = {key: value for key, value in RING.items() if key != "env"}
    venv = VecNormalize(DummyVecEnv([lambda: gym.make(NETWORK, **keywords)]))
    model = PPO("MlpPolicy", venv, n_steps=64, seed=0).learn(64)
    model.save(tmp_path / "central.zip")

    def by_hand(observation):
        return model.predict(venv.normalize_obs(observation), deterministic=True)[0]

    saved = rank(tmp_path / "central.zip", runs=4, horizon=100)
    stated = rank(Agent(factory=lambda: by_hand, central=True), runs=4, horizon=100, **RING)
    assert saved["total"] == pytest.approx(stated["total"]) and saved["longest_delay"] == 20


def test_a_model_is_read_off_at_each_balance(tmp_path):
    env = gym.make(NODE, **SMALL)
    model = PPO("MlpPolicy", env, n_steps=64, seed=1)
    model.policy.action_net.weight.data *= 1000  # so that its choice varies
    model.learn(64).save(tmp_path / "model.zip")
    table = tabulate(tmp_path / "model.zip")
    observation, info = env.reset(seed=0)
    for _ in range(300):
        expected = table.act(info["true_state"], 20 - info["balance"]).probabilities
        observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
        np.testing.assert_allclose(env.unwrapped.announced_mix, expected)
    found = rank(tmp_path / "model.zip")
    assert table.reactive and found["exact"] and "threshold=20," in found["detector"]


def test_the_detector_is_the_policys_own_or_else_the_tasks_countdown():
    robust = rank("zoo:robust", env=NODE)
    assert robust["overhead"] == pytest.approx(0.196, abs=1e-3) and robust["place"] == 1
    gym.make("WatermarkPower-v0", detector=robust["detector"])
    assert rank(PAPER, detector="watermark")["overhead"] == pytest.approx(0.511, abs=1e-3)
    assert (
        rank("optimal", mdp="tank")["detector"] == "countdown,threshold=60,boldness=0.2,doubt=0.001"
    )


def test_a_detector_with_no_computable_delay_is_refused_or_replaced():
    with pytest.raises(AssumptionError, match="no delay can be computed, as the detector is glr"):
        rank(PAPER, detector="glr")
    with pytest.warns(GradingWarning, match="ranked under the task's countdown"):
        assert rank(Agent(PAPER, detector="glr"))["overhead"] == rank(PAPER)["overhead"]


@pytest.mark.parametrize(("env_id", "most"), [(NODE, 0.158), (TANK, 0.052), (INVENTORY, 0.0545)])
def test_the_shipped_rows_are_what_rank_gives(env_id, most):
    rows = rows_on(ranked_id_of(make_settings({"env": env_id})))
    for place, row in enumerate(rows[:2], start=1):
        found = rank(row["policy"])
        assert found["overhead"] == pytest.approx(row["overhead"], abs=1e-6)
        assert found["optimum"] == pytest.approx(
            found["overhead"], abs=2e-3 if place == 1 else 1e-9
        )
        assert found["place"] == place and not found["too_weak"]
        for key in ("control_loss", "delay", "mtbfa"):
            assert found[key] == pytest.approx(row[key], rel=1e-6)
        cells = f"`{row['policy']}` | {found['longest_delay']:.0f} |"
        assert cells in (ROOT / "benchmarks/results/exact.md").read_text()
    assert rows[0]["overhead"] <= most
    assert not rows_on(ranked_id_of(make_settings({"env": env_id, "audit_rate": 0.1})))


@pytest.mark.parametrize(
    ("policy", "keywords"),
    [
        ("zoo:countdown", {"env": NODE}),
        ("zoo:best-bets", {"detector": "countdown,policy=zoo:best-bets"}),
        ("zoo:countdown-tank", {"env": TANK}),
        ("zoo:best-bets-inventory", {"detector": "countdown,policy=zoo:best-bets-inventory"}),
        ("zoo:ppo-network", {"env": NETWORK, "threshold": 100, "n_nodes": 8}),
        (Agent(factory=Nervous), {"env": NODE, "threshold": 15}),
        (Agent(factory=Nervous), {"env": TANK, "threshold": 15}),
    ],
)
def test_no_blind_attacker_outlasts_the_balance_in_simulation(policy, keywords):
    longest = 0
    threshold = make_settings(keywords | {"mdp": None}).value("threshold")
    for attacker in BLIND:
        runs = simulate(policy, attacker=attacker, runs=400, **keywords)
        delay = runs.mean_delay
        assert runs.alarmed.all() and (delay.value <= threshold or agrees(delay, threshold))
        longest = max(longest, delay.value)
    assert longest > 0.85 * threshold


def test_an_attack_on_a_running_system_lasts_the_mean_balance():
    runs = simulate("zoo:countdown", env=NODE, attacker="worst", attack_start=1000, runs=2000)
    assert agrees(runs.mean_delay, 114.468)


def test_the_least_threshold_for_an_mtbfa():
    keywords = {"detector": "countdown", "n_queue": 3}
    found = calibrate("threshold:1,beta=0.2", 3000, **keywords)
    mtbfas = [
        rank("threshold:1,beta=0.2", threshold=found.threshold.value - less, **keywords)["mtbfa"]
        for less in (1, 0)
    ]
    assert mtbfas[0] < 3000 <= mtbfas[1] == found.mtbfa.value and found.runs == 0
    (row,) = benchmark("threshold:1,beta=0.2", mtbfa=3000, runs=50, **keywords)
    assert (row["threshold"], row["mtbfa"]) == (found.threshold.value, mtbfas[1])
    assert rank("threshold:1,beta=0.2", mtbfa=3000, **keywords)["mtbfa"] == mtbfas[1]
    keywords["detector"] = "countdown+watermark,threshold=inf"
    sampled = calibrate("threshold:1,beta=0.2", 3000, runs=8, **keywords)
    assert sampled.runs == 8 and agrees(Estimate(*sampled.threshold), found.threshold.value, 0.5)


def test_a_policy_that_fails_at_higher_thresholds_gets_the_least_that_works():
    strong, none = (tabulate(f"threshold:1,beta={beta}", n_queue=1).tables[0] for beta in (0.4, 0))
    keywords = {
        "env": "WatermarkPower-v0",
        "n_queue": 1,
        "detector": "countdown,threshold=60,boldness=1",
    }
    policy = Policy(strong, [(19.5, none)], detector=keywords["detector"])
    mtbfas = np.array([rank(policy, threshold=k, **keywords)["mtbfa"] for k in (*range(1, 30), 60)])
    target = (mtbfas[-1] + mtbfas.max()) / 2
    assert mtbfas[-1] < target
    assert calibrate(policy, target, **keywords).threshold.value == 1 + np.argmax(mtbfas >= target)


def test_where_no_threshold_gives_an_mtbfa_that_is_said(cli):
    arguments = "optimal", "--detector", "countdown", "--mtbfa", 5000, "--set", "n_queue=1"
    assert "no threshold up to 2,000" in cli("calibrate", *arguments, status=2)
    (row,) = cli.json("benchmark", *arguments, "--runs", 5)
    assert "no threshold up to 2,000" in row["notes"] and row["threshold"] == 160


@pytest.mark.usefixtures("quick_grades")
def test_the_commands_design_and_rank(cli):
    plant = "--set", "n_queue=3"
    plain = cli.json("design", "--countdown", "--env", NODE, *plant, "--out", "plain.json")
    best = cli.json("design", "--countdown", *plant, "--out", "best.json")
    kept = cli.json("design", "--best-bets", "--policy", PAPER, *plant, "--set", "threshold=50")
    plain_bets = [Policy.load(f"{name}.json").worth is None for name in ("plain", "best")]
    assert plain_bets == [True, False] and best["overhead"] < plain["overhead"] < kept["overhead"]
    assert kept["longest_delay"] == 50
    for name, design in (("plain.json", plain), ("best.json", best)):
        assert cli.json("rank", name)["overhead"] == pytest.approx(design["overhead"])
    assert "takes no --mtbfa" in cli("design", "--countdown", "--mtbfa", 1000, status=2)
    assert "nothing to bet on" in cli("design", "--best-bets", "--policy", "optimal", status=2)
    assert "runs must be" in cli("rank", PAPER, "--runs", 0, status=2)
    assert "is for one plant" in cli("design", "--countdown", "--env", NETWORK, status=2)
    assert "4,000,000" in cli("rank", PAPER, "--set", "threshold=50000", status=2)
    large = "--set", "n_queue=200", "--set", "threshold=1300", "--runs", 2, "--horizon", 10
    assert not cli.json("rank", PAPER, *large)["exact"]

    text = cli("rank", PAPER)
    for part in (
        "0.9481",
        "0.3010",
        "0.1349",
        "0.5122",
        "0.1662",
        "part is the false alarms",
        "too weak",
    ):
        assert part in text
    assert "too weak" not in cli("rank", "zoo:countdown")
    assert "95% intervals" in cli("rank", PAPER, "--env", NETWORK, "--runs", 4, "--horizon", 100)


def test_any_mix_is_ranked_on_the_continuous_id():
    keywords = {"detector": "countdown", **SMALL}
    boxed = rank(lambda _: np.array([-0.26]), env="WatermarkPowerContinuous-v0", **keywords)
    mixed = rank(lambda _: MixedAction([0.63, 0.37]), env="WatermarkPower-v0", **keywords)
    assert boxed["exact"] and boxed["overhead"] == pytest.approx(mixed["overhead"])


@pytest.mark.parametrize(("env_id", "figure"), [(NODE, "overhead"), (NETWORK, "total")])
@pytest.mark.usefixtures("quick_grades")
def test_training_on_a_ranked_id_logs_the_parts_and_ends_in_the_rank(env_id, figure, tmp_path):
    ring = {"n_nodes": 2, "channels": 1} if env_id == NETWORK else {}
    trained = train(tmp_path, env=env_id, steps=1, n_queue=2, threshold=10, **ring)
    found = rank(tmp_path / "policy.json", runs=64, horizon=5000)
    assert trained.grades[figure] == pytest.approx(found[figure], rel=0.01 * bool(ring))
    last = {name: values[-1] for name, values in trained.policy.notes["curve"].items()}
    parts = last["cost" if ring else "control_loss"] + last["delay_cost"] + last["false_alarm_cost"]
    assert last[figure] == pytest.approx(parts, abs=1e-4)
    assert parts == pytest.approx(found[figure], rel=0.05)


@pytest.mark.parametrize("agent", [wary, Agent(factory=Wary)], ids=["exact", "simulated"])
def test_audits_add_their_cost_once(agent):
    plain, audited = (
        rank(agent, env=NODE, audit_rate=rate, audit_cost=30, runs=4, horizon=100, **SMALL)
        for rate in (0, 0.02)
    )
    for key in ("overhead", "control_loss"):
        assert audited[key] - plain[key] == pytest.approx(0.02 * 30)


@pytest.fixture
def simulations(monkeypatch):
    """The episodes of each simulation, but for the trials of a single step."""
    found = []

    def note(job, threads):
        if job.horizon > 1:
            found.append(set(job.keys.tolist()))
        return workers_for(job, threads)

    workers_for = runner._workers_for
    monkeypatch.setattr(runner, "_workers_for", note)
    return found


def test_a_rank_is_from_other_runs_than_those_that_chose_its_threshold(simulations):
    rank(
        Agent(factory=Wary), env=NODE, mtbfa=100, runs=4, horizon=100, **SMALL | {"threshold": None}
    )
    *search, grading = simulations
    assert search and grading.isdisjoint(set().union(*search))


@pytest.mark.parametrize("detector", ["glr", "countdown+glr"])
def test_a_benchmark_is_from_other_runs_than_those_that_chose_its_threshold(detector, simulations):
    sizes = {"runs": 5, "quiet_runs": 4, "horizon": 50}
    benchmark("optimal,beta=0.3", detectors=detector, mtbfa=100, n_queue=3, **sizes)
    *search, quiet = [keys for keys in simulations if len(keys) == 4]
    attacks = next(keys for keys in simulations if len(keys) == 5)
    assert search and (quiet | attacks).isdisjoint(set().union(*search))


def test_a_rank_builds_its_task_and_its_plant_once(monkeypatch):
    def counting(kind, method):
        def counted(*arguments, **keywords):
            built.append(kind)
            return original(*arguments, **keywords)

        original = getattr(kind, method)
        monkeypatch.setattr(kind, method, counted)

    rank("zoo:countdown")  # the first call also builds the ranked id's, to compare with
    built = []
    counting(Settings, "__post_init__")
    counting(SensingNode, "__init__")
    rank("zoo:countdown")
    assert built == [SensingNode, Settings]
