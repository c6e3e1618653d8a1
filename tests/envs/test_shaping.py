"""`shaping` and `thermometer_observation`."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import POWER, ROOT, random_mdp, random_table

import wm_gym
from wm_gym import MixedAction, Policy, theory
from wm_gym.evaluation import Agent, describe, rank, tabulate
from wm_gym.ids import make_settings

V0, V1 = "WatermarkPowerRanked-v0", "WatermarkPowerRanked-v1"
PLANTS = ("Power", "Tank", "Inventory")
SOFT = "countdown,threshold=12,boldness=0.5,doubt=0.01"


def runs(env_id, steps, policy, copies=64, **keywords):
    """`[step, copy]`: the rewards and some infos, under `policy(reported states, infos)`."""
    envs = gym.make_vec(env_id, copies, max_episode_steps=-1, **keywords)
    _, infos = envs.reset(seed=0)
    found = {"reward": [], "true_state": [], "alarm": []}
    for _ in range(steps):
        _, reward, _, _, infos = envs.step(policy(envs._lanes["report"], infos))
        for key, column in found.items():
            column.append((infos | {"reward": reward})[key].copy())
    return {key: np.array(column) for key, column in found.items()}


def same_mean(first, second):
    """Past the start, within 4.5 standard errors of the copies' differences; and that error."""
    differences = (first - second)[200:].mean(axis=0)
    error = differences.std(ddof=1) / len(differences) ** 0.5
    return abs(differences.mean()) < 4.5 * error, error


def plain_chain(mdp, truth, table, threshold=12, boldness=0.5, doubt=0.01):
    """`[state, balance, next state, next balance]`, from the docs' rule. Balance 0 is an alarm."""
    chain = np.zeros((mdp.n_states, threshold + 1) * 2)
    for state, balance, after in np.ndindex(mdp.n_states, threshold + 1, mdp.n_states):
        mix, weights = table[state], (mdp.kernel[state, :, after] + doubt) ** boldness
        stakes = max(0, balance - 1) * weights / (mix @ weights)
        for chance, stake in zip(mix * truth.kernel[state, :, after], stakes, strict=True):
            low, rest = divmod(stake, 1)
            chain[state, balance, after, min(int(low), threshold)] += chance * (1 - rest)
            chain[state, balance, after, min(int(low) + 1, threshold)] += chance * rest
    return chain


def plain_potentials(mdp, threshold=12):
    """By balance, in alarms, from a dense solve of the average-cost equations."""
    best = theory.solve(mdp).policy.probabilities
    chain = plain_chain(mdp, mdp, 0.8 * best + 0.2 * (1 - best) / (mdp.n_actions - 1), threshold)
    alarms = chain[:, 1:, :, 0].sum(axis=2).ravel()
    chain[..., -1] += chain[..., 0]
    moves = chain[:, 1:, :, 1:].reshape(len(alarms), -1)
    values = np.linalg.solve(np.eye(len(alarms)) - moves + 1, alarms)
    by_balance = values.reshape(-1, threshold).mean(axis=0)
    return np.append(1, by_balance - by_balance[-1])


@pytest.mark.parametrize("has_truth", [False, True])
@pytest.mark.parametrize("own_mixes", [False, True])
def test_the_overhead_is_the_chance_of_an_alarm_plus_the_potentials_rise(has_truth, own_mixes):
    mdp = random_mdp(1)
    truth = random_mdp(2) if has_truth else mdp
    env = gym.make(V1, mdp=mdp, truth=truth if has_truth else None, detector=SOFT, alarm_price=70)
    potentials = plain_potentials(mdp)
    optimum = theory.solve(truth)
    regrets = truth.cost + truth.kernel @ optimum.values - optimum.values[:, None] - optimum.cost
    rng = np.random.default_rng(0)
    _, last = env.reset(seed=0)
    for _ in range(150):
        action = MixedAction(rng.dirichlet(np.ones(3))) if own_mixes else int(rng.integers(9, 12))
        _, reward, _, _, info = env.step(action)
        mix, state, balance = env.unwrapped.announced_mix, last["true_state"], last["balance"]
        law = plain_chain(mdp, truth, np.tile(mix, (5, 1)))[state, balance].sum(axis=0)
        alarms = law @ potentials - potentials[balance]
        assert -reward == pytest.approx(
            mix @ regrets[state] + balance / 1000 + 70 * alarms, abs=1e-5
        )
        last = info
    assert info["alarms"] > 2


@pytest.mark.parametrize("reward", ["evidence", "alarm", "belief", "rise"])
def test_a_cost_becomes_the_regret_of_the_announced_mix(reward):
    keywords = {"reward": reward, "observe_statistic": True, "attack_start": 30, "threshold": 5}
    shaped, plain = (gym.make(POWER, shaping=each, **keywords) for each in (True, False))
    node = shaped.unwrapped.mdp
    optimum = theory.solve(node)
    regrets = node.cost + node.kernel @ optimum.values - optimum.values[:, None] - optimum.cost
    (_, last), _ = shaped.reset(seed=0), plain.reset(seed=0)
    for action in np.random.default_rng(0).integers(8, size=100):
        (_, new, _, _, info), (_, old, _, _, same) = shaped.step(action), plain.step(action)
        regret = shaped.unwrapped.announced_mix @ regrets[last["true_state"]]
        change = -regret - (optimum.cost - info["cost"])
        assert new - old == pytest.approx(
            0 if reward == "rise" and info["under_attack"] else change
        )
        assert info == same
        last = info


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"truth": random_mdp(7)},
        {"truth": [random_mdp(7), random_mdp(8)]},
        {"detector": SOFT + "+glr-full,threshold=6,min_samples=2"},
        {"attacker": "spoof,on=3,off=4", "attack_start": 0, "on_alarm": "continue"},
        {"attacker": "freeze", "attack_start": 0, "on_alarm": "continue", "audit_rate": 0.2},
        {"reward": "evidence"},
    ],
    ids=["plain", "truth", "truths", "two detectors", "bursts", "audits", "evidence"],
)
def test_a_random_table_keeps_its_states_its_alarms_and_its_mean_reward(seed, keywords):
    mdp = random_mdp(seed)
    table = np.random.default_rng(seed).integers(12, size=(5, 13))
    keywords = {"mdp": mdp, "detector": SOFT} | keywords

    def policy(reports, infos):
        return table[reports, infos["balance"]]

    shaped, plain = (runs(V0, 1500, policy, shaping=each, **keywords) for each in (True, False))
    for key in ("true_state", "alarm"):
        np.testing.assert_array_equal(shaped[key], plain[key])
    agrees, error = same_mean(shaped["reward"], plain["reward"])
    assert agrees and error < 0.02 * max(1, abs(plain["reward"].mean()))
    assert not np.allclose(shaped["reward"], plain["reward"])


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_reward_is_minus_the_exact_overhead_with_far_less_noise(seed):
    mdp = random_mdp(seed)
    table = random_table(seed, mdp)
    exact = rank(Policy(table), mdp=mdp, detector=SOFT)["overhead"]

    def policy(reports, infos):
        return MixedAction(table[reports])

    shaped, plain = (
        runs(each, 1500, policy, mdp=mdp, detector=SOFT)["reward"] for each in (V1, V0)
    )
    assert same_mean(shaped, -exact)[0] and shaped.std() < plain.std() / 4


def test_the_potential_follows_a_live_threshold_in_each_copy():
    thresholds = [12, 30, 5]
    envs = gym.make_vec(V1, 3, threads=2)
    envs.reset(seed=0)
    envs.step(np.ones(3, int))
    envs.set_attr("threshold", thresholds)
    envs.reset(seed=0)
    singles = [gym.make(V1, threshold=threshold) for threshold in thresholds]
    for copy_number, env in enumerate(singles):
        env.reset(seed=copy_number)
    for actions in np.random.default_rng(0).integers(8, size=(100, 3)):
        observations, rewards, *_ = envs.step(actions)
        for env, action, observation, reward in zip(
            singles, actions, observations, rewards, strict=True
        ):
            own_observation, own_reward, *_ = env.step(action)
            assert own_reward == reward and (own_observation == observation).all()


def test_a_balance_too_high_to_solve_counts_as_full():
    potentials = make_settings({"env": V1, "threshold": 10**6}).potentials()
    assert len(potentials) == 10**6 + 1 and not potentials[500:].any()
    np.testing.assert_allclose(
        potentials[:50], make_settings({"env": V1}).potentials()[:50], atol=0.01
    )
    env = gym.make(V1, threshold=10**6)
    env.reset(seed=0)
    assert env.step(5)[1] == pytest.approx(-1000, abs=5)


def test_a_copy_goes_on_with_the_same_rewards():
    env = gym.make(V1, threshold=20)
    env.reset(seed=0)
    env.step(5)
    twins = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert len({tuple(each.step(k % 8)[1] for k in range(50)) for each in twins}) == 1


def test_shaping_is_the_default_on_one_plant_alone():
    ids = [name for name in gym.registry if name.startswith("Watermark")]
    unshaped = [name for name in ids if not getattr(gym.make(name).unwrapped, "shaping", False)]
    assert {name.removeprefix("Watermark") for name in unshaped} == {
        *(f"{plant}Ranked-v0" for plant in (*PLANTS, "Network", "Pendulum")),
        *("Network-v0", "NetworkRanked-v1", "PowerVaried-v0"),
    }
    assert wm_gym.PowerMgmtWatermarkEnv().shaping
    with pytest.raises(ValueError, match="network has only shaping=False"):
        gym.make("WatermarkNetwork-v0", shaping=True)


def test_a_spec_keeps_its_rewards_whether_it_is_new_or_stored():
    new = gym.make(EnvSpec.from_json(gym.make(POWER).spec.to_json()))
    text = (ROOT / f"tests/data/release-584b736/spec/{POWER}.json").read_text()
    assert "shaping" not in json.loads(text)["kwargs"]
    old = gym.make(EnvSpec.from_json(text), render_mode="ansi")
    twin = gym.make(POWER, shaping=False, render_mode="ansi")
    assert new.unwrapped.shaping and not gym.make(old.spec).unwrapped.shaping
    old.reset(seed=1), twin.reset(seed=1)
    assert [old.step(1)[1] for _ in range(9)] == [twin.step(1)[1] for _ in range(9)]
    assert old.render() == twin.render()


@pytest.mark.parametrize("plant", PLANTS)
def test_the_thermometer_has_a_bit_for_each_step_and_eight_ramps(plant):
    env = gym.make(f"Watermark{plant}Ranked-v1")
    shape, threshold = env.unwrapped.mdp.state_shape, env.unwrapped.threshold
    env.action_space.seed(0)
    observation, info = env.reset(seed=0)
    for _ in range(300):
        values = np.unravel_index(info["true_state"], shape)
        bits = [value > i for value, k in zip(values, shape, strict=True) for i in range(k - 1)]
        ramps = np.clip(8 * (1 - info["balance"] / threshold) - np.arange(8), 0, 1)
        assert observation in env.observation_space and observation[:-8].tolist() == bits
        np.testing.assert_allclose(observation[-8:], ramps, atol=1e-6)
        observation, _, _, _, info = env.step(env.action_space.sample())


def test_the_thermometer_needs_no_other_keyword():
    envs = gym.make_vec("WatermarkTank-v0", 2, thermometer_observation=True)
    assert envs.reset(seed=0)[0].tolist() == [[1] * 30 + [0] * 35] * 2
    network = gym.make("WatermarkNetwork-v0", n_nodes=2, thermometer_observation=True)
    assert network.reset(seed=0)[0].shape == network.observation_space.shape == (2 * 25,)


def on_numbers(observation):
    return int(observation[1] <= 2.5 / 20) + 2 * (1 + int(observation[2] > 0.3))


def on_bits(observation):
    return int(observation[1:21].sum() <= 2) + 2 * (1 + int(observation[21:].mean() > 0.3 + 1e-6))


def test_both_versions_have_one_overhead_one_optimum_and_one_leaderboard():
    old, new = rank(on_numbers, env=V0), rank(on_bits, env=V1)
    assert new == old and new["exact"] and new["place"] is not None
    assert rank(Agent(on_numbers, env=V0), env=V1) == rank(Agent(on_bits, env=V1), env=V0) == old
    assert "thermometer" in describe(on_bits, env=V1).facts["observations"].value


@pytest.mark.parametrize("env_id", [V0, V1])
def test_a_model_keeps_its_own_observations_on_either_version(env_id, tmp_path):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make(env_id, threshold=20), n_steps=64, seed=0).learn(64)
    model.save(path := tmp_path / "model.zip")
    expected = rank(
        lambda seen: model.predict(seen, deterministic=True)[0], env=env_id, threshold=20
    )
    stated = Agent(path, env=env_id, threshold=20)
    for found in (rank(model), rank(path, env=V0), rank(path, env=V1), rank(stated)):
        assert found["overhead"] == expected["overhead"]
    if env_id == V1:
        with pytest.raises(ValueError, match="env that it was trained in"):
            tabulate(model, n_queue=30)
