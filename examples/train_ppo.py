"""Trains Stable-Baselines3's PPO in the environment, and then evaluates it like any other planner.

python train_ppo.py [STEPS [EPISODES]]      (needs the `rl` extra)
"""

import sys
import tempfile
from functools import cache

import gymnasium
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import dynosim

POLICY = "out/ppo.zip"
# The same safety stages apply to the policy in training and as a planner.
SCENARIO = dynosim.load_scenario("crossing", {"planners.safety": True})


class Ppo(dynosim.PolicyPlanner):
    # It learns on the truth, which is fast. As a planner it gets the SLAM belief in the same layout.
    observation = "truth"
    people = 4

    def act(self, observation: np.ndarray) -> np.ndarray:
        return _trained().predict(observation, deterministic=True)[0]


@cache
def _trained() -> PPO:
    return PPO.load(POLICY, device="cpu")


def main(steps: int = 300_000, episodes: int = 100) -> None:
    def environment() -> gymnasium.Env:
        return gymnasium.make(
            "dynosim/Navigation-v0", scenario=SCENARIO, observation=Ppo.observation, people=Ppo.people
        )

    model = PPO("MlpPolicy", make_vec_env(environment, n_envs=8), n_steps=256, batch_size=256, seed=0, device="cpu")
    model.learn(steps).save(POLICY)
    # A folder of its own for each policy: a folder that holds results would be resumed.
    folder = tempfile.mkdtemp(prefix="ppo-", dir="out")
    results = dynosim.evaluate(SCENARIO, planners=["train_ppo:Ppo", "straight"], episodes=episodes, out=folder)
    for row in results.summary:
        print(f"{row['planner']}: success {row['success']:.2f}, errors {row['error']:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
