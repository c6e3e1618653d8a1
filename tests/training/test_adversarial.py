import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import POWER, ROOT, rollout
from stable_baselines3 import PPO

from wm_gym.attacks import Worst
from wm_gym.evaluation import GradingWarning, exploit, tabulate
from wm_gym.theory import AssumptionError
from wm_gym.training import AttackPool, RobustPolicy, WatermarkCallback, WatermarkVecEnv, train
from wm_gym.training.adversarial import MIXES
from wm_gym.training.recipes import RECIPES


def pool(n_envs=8):
    return AttackPool(
        WatermarkVecEnv(n_envs=n_envs, attacker=None, **RECIPES["ppo-robust"].keywords), 0.5, 2
    )


def test_the_rise_reward():
    keywords = {
        "observe_statistic": True,
        "detector": "watermark",
        "threshold": 3,
        "attack_start": 50,
    }
    env = gym.make(
        POWER,
        reward="rise",
        on_alarm="continue",
        detection_weight=4,
        attack_penalty=0.5,
        shaping=False,
        **keywords,
    )
    seen, rewards, info = rollout(env, 300, act=lambda _: 5)
    risen = 4 * (np.minimum(info["cusum"], 3) - seen[:-1, 2]) - 0.5
    assert info["alarm"][50:].any()
    np.testing.assert_allclose(
        rewards, np.where(info["under_attack"], risen, -13.123333 - info["cost"]), atol=1e-5
    )


def test_the_actor_never_sees_the_flag_and_acts_with_the_mean_of_its_draws():
    policy = PPO(RobustPolicy, pool(), seed=0).policy
    with torch.no_grad():
        for weights in policy.parameters():
            weights.normal_(0, 0.3)
        quiet, attacked = (torch.tensor([[1, 3, 0.6, flag]] * 4000) for flag in (0.0, 1.0))
        means = [
            policy.predict(seen[:1].numpy(), deterministic=True)[0].item()
            for seen in (quiet, attacked)
        ]
        assert means[0] == means[1] and policy.predict_values(quiet[:1]) != policy.predict_values(
            attacked[:1]
        )
        actions, _, logs = policy(quiet)
        assert torch.equal(policy.evaluate_actions(quiet, actions)[1], logs)
    drawn = (actions.numpy().ravel() + 1) / 2
    assert set(drawn.astype(float).round(5)) <= set(MIXES)
    assert abs(drawn.mean() - (means[0] + 1) / 2) < 4 * drawn.std() / 4000**0.5
    with pytest.raises(ValueError, match="needs RobustPolicy"):
        tabulate(PPO("MlpPolicy", pool()))


def test_the_pool_holds_the_latest_best_responses():
    model = PPO(RobustPolicy, envs := pool(), n_steps=8, batch_size=64, n_epochs=1, seed=0)
    model.learn(64, envs.callback(every=10**6))
    assert envs.get_attr("attacker") == [None] * 4 + ["spoof"] * 4
    envs.adapt(model)
    first = tabulate(model)
    model.learn(128, envs.callback(every=64))
    old, new = envs.get_attr("attacker")[4:6]
    np.testing.assert_array_equal(old.policy.tables, first.tables)
    assert not np.array_equal(new.policy.tables, first.tables)
    assert envs.reset()[:, -1].tolist() == [0] * 4 + [1] * 4


@pytest.mark.usefixtures("quick_grades")
def test_the_recipes_model_and_policy_file_have_one_score(tmp_path):
    trained = train(tmp_path, "ppo-robust", steps=1, threshold=8.0)
    np.testing.assert_array_equal(tabulate(tmp_path / "model.zip").tables, trained.policy.tables)
    assert exploit(tmp_path / "policy.json")["score"] == trained.grades["score"]


def test_an_agent_whose_score_is_refused_is_still_saved(tmp_path, monkeypatch, quick_grades):
    def refuse(*arguments):
        raise AssumptionError("the simulation disagrees")

    monkeypatch.setattr("wm_gym.training.grading.best_scored", refuse)
    with pytest.warns(UserWarning, match="no score, as the simulation disagrees"):
        trained = train(tmp_path, "ppo-robust", steps=1)
    assert np.isnan(trained.grades["score"]) and tabulate(tmp_path / "policy.json").reactive


def test_the_callback_logs_the_score():
    callback = WatermarkCallback()
    env = gym.make(POWER, strengths=[0.2], n_queue=5, detector="watermark")
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback)
    assert callback.curve["score"][-1] == pytest.approx(exploit(model)["score"], rel=0.01)


def test_the_shipped_agent_is_the_median_seed_and_meets_its_target():
    sweep = json.loads((ROOT / "benchmarks/results/training/ppo-robust.json").read_text())
    scores = [agent["score"] or np.inf for agent in sweep["agents"]]
    assert len(scores) == 5 and exploit("zoo:ppo-robust")["score"] == pytest.approx(
        np.median(scores), rel=1e-3
    )
    assert exploit("zoo:ppo-robust", cells=1440)["score"] <= 0.30


def test_what_would_train_the_wrong_thing_is_refused(tmp_path):
    with pytest.raises(ValueError, match="for the default plant"):
        train(tmp_path, "ppo-robust", p0=0.3)
    with pytest.raises(ValueError, match="needs attacker=None"):
        AttackPool(WatermarkVecEnv(n_envs=4, **RECIPES["ppo-robust"].keywords))
    discrete = RECIPES["ppo-robust"].keywords | {"continuous": False, "attacker": None}
    with pytest.raises(ValueError, match="needs continuous actions"):
        PPO(RobustPolicy, AttackPool(WatermarkVecEnv(n_envs=4, **discrete)))


def test_the_recipe_replaces_its_attackers_as_it_learns(tmp_path, monkeypatch, quick_grades):
    def stop_after_one_replacement(share):
        if share > 0.6:
            raise KeyboardInterrupt

    def adapt(envs, model):
        replace(envs, model)
        attackers.extend(envs.get_attr("attacker"))

    attackers, replace = [], AttackPool.adapt
    monkeypatch.setattr(AttackPool, "adapt", adapt)
    monkeypatch.setattr("wm_gym.training.trainer._LOOKS", 1)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, "ppo-robust", steps=200_000, progress=stop_after_one_replacement)
    assert sum(isinstance(each, Worst) for each in attackers) == 512 // 4 // 4


def test_any_recipe_that_learns_the_rise_is_graded_by_its_score(tmp_path, quick_grades):
    keywords = {"reward": "rise", "observe_statistic": True, "detector": "watermark", "n_queue": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GradingWarning)  # about an untrained agent's figures
        grades = train(tmp_path, "a2c", steps=1, **keywords).grades
    assert "score" in grades and "mean_delay" not in grades
