"""PPO in plain torch, on a ranked id of one plant: python agents/plain_ppo.py [STEPS [ID]]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from wm_gym.evaluation import rank  # importing wm_gym registers the ids

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
ENV_ID = sys.argv[2] if len(sys.argv) > 2 else "WatermarkPowerRanked-v1"
N_ENVS = 1024
N_STEPS = 32  # of each copy, between two updates
BATCH_SIZE = 4096
GAMMA = 0.995
GAE_LAMBDA = 0.6
CLIP_RANGE = 0.2
LEARNING_RATE = 0.005
ENTROPY_BONUS = 0.02
REWARD_SCALE = 0.2  # and no clipping, which would make an alarm too cheap


def network(n_inputs: int, n_outputs: int) -> nn.Module:
    """Two small hidden layers."""
    hidden = [nn.Linear(n_inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(32, n_outputs))


def value_of(observations: np.ndarray) -> torch.Tensor:
    """The critic's estimate of the discounted return."""
    return critic(torch.tensor(observations))[:, 0]


@torch.no_grad()
def collect(observations: np.ndarray) -> tuple[list[torch.Tensor], np.ndarray]:
    """A rollout's inputs, actions, log-chances, advantages and returns; and where it ends."""
    steps, errors, continues = [], [], []
    values = value_of(observations)
    for _ in range(N_STEPS):
        inputs = torch.tensor(observations)
        policy = Categorical(logits=actor(inputs))
        actions = policy.sample()
        observations, rewards, _, truncated, infos = envs.step(actions.numpy())
        steps.append((inputs, actions, policy.log_prob(actions), values))

        # An episode only ends by truncation, so the return goes on from its last observation.
        next_values = value_of(observations)
        onward = next_values.clone()
        if truncated.any():
            onward[truncated] = value_of(np.stack(infos["final_obs"][truncated]))
        errors.append(REWARD_SCALE * torch.tensor(rewards).float() + GAMMA * onward - values)
        continues.append(torch.tensor(~truncated))
        values = next_values

    advantages = torch.stack(errors)
    for t in reversed(range(N_STEPS - 1)):
        advantages[t] += GAMMA * GAE_LAMBDA * continues[t] * advantages[t + 1]
    inputs, actions, log_chances, values = map(torch.cat, zip(*steps, strict=True))
    advantages = advantages.flatten()
    return [inputs, actions, log_chances, advantages, advantages + values], observations


def update(rollout: list[torch.Tensor], share_left: float) -> None:
    """One pass over a rollout. The learning rate and the entropy bonus fall to 0."""
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * share_left
    for batch in torch.randperm(N_ENVS * N_STEPS).split(BATCH_SIZE):
        inputs, actions, log_chances, advantages, returns = (each[batch] for each in rollout)
        policy = Categorical(logits=actor(inputs))
        ratios = (policy.log_prob(actions) - log_chances).exp()
        clipped = ratios.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
        gain = torch.minimum(ratios * advantages, clipped * advantages).mean()
        bonus = ENTROPY_BONUS * share_left**3 * policy.entropy().mean()
        value_loss = (critic(inputs)[:, 0] - returns).square().mean()
        optimizer.zero_grad()
        (0.5 * value_loss - gain - bonus).backward()
        optimizer.step()


torch.manual_seed(0)
envs = gym.make_vec(ENV_ID, N_ENVS, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
observations, _ = envs.reset(seed=0)
assert isinstance(envs.single_action_space, gym.spaces.Discrete)
actor = network(observations.shape[1], int(envs.single_action_space.n))
critic = network(observations.shape[1], 1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
for done in range(0, STEPS, N_ENVS * N_STEPS):
    rollout, observations = collect(observations)
    update(rollout, share_left=1 - done / STEPS)

found = rank(lambda seen: actor(torch.tensor(seen)).argmax(), env=ENV_ID)
print("overhead", found["overhead"], "and the optimum", found["optimum"])
