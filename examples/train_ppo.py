"""Trains Stable-Baselines3's PPO, saves the policy as ONNX, and evaluates it like any other planner.

    python train_ppo.py --jobs 2      (needs the `rl` extra; --help lists the flags)

The --out folder gets policy.onnx, curve.png, curve.csv and a checkpoint. The same command resumes a stopped run.
"""

import argparse
import csv
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import Progress
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

import dynosim

ROLLOUT = 64  # steps of each environment between updates
FIRST_SEED = 10_000  # evaluations use the seeds from 0
LEARNING_RATE = 1e-3  # at the start; it falls linearly to 0
HORIZON = 8.0  # seconds over which rewards are discounted by a factor of e
WIDTH = 64  # of the encoders
CURVE_EPISODES = 500  # for each point of the learning curve
CHECKPOINT_PERIOD = 30.0  # seconds


def reward(info: dict[str, Any]) -> float:
    """Scaled so that returns are near ±1. The cost of coming close tells of a collision before it happens."""
    cost = 0.1 + 2.0 * info["intrusion"] + 4.0 * max(0.2 - info["clearance"], 0.0)  # per second
    ending = {"success": 1.0, "collision": -1.0}.get(info.get("outcome", ""), 0.0)
    return 0.1 * (info["progress"] - cost * info["dt"]) + ending


class Encoder(BaseFeaturesExtractor):
    """Deep sets: one small network encodes each person, and the maximum over them does not depend on their order."""

    def __init__(self, space: gymnasium.spaces.Dict) -> None:
        self.people_key = next((key for key in ("belief", "truth") if key in space.spaces), None)
        own = 7 + space["body"].shape[0] + (math.prod(space["route"].shape) if "route" in space.spaces else 0)
        super().__init__(space, own + WIDTH * (bool(self.people_key) + ("lidar" in space.spaces)))
        if self.people_key:
            self.person = nn.Sequential(nn.Linear(12, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU())
        if "lidar" in space.spaces:
            self.lidar = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(space["lidar"].shape), WIDTH), nn.ReLU())

    def forward(self, observation: dict[str, torch.Tensor]) -> torch.Tensor:
        goal, corner, motion = observation["robot"].split([2, 2, 3], dim=1)
        features = [shortened(goal, 4.0), shortened(corner, 1.0), motion, observation["body"] / 2]
        if "route" in observation:
            features.append(observation["route"].flatten(1) / 3)
        if self.people_key:
            present, position, velocity, radius = observation[self.people_key][..., :6].split([1, 2, 2, 1], dim=2)
            relative = velocity - motion[:, None, :2]
            # When, and where, each person would pass closest if both kept their velocity.
            seconds = (-dot(position, relative) / (dot(relative, relative) + 0.01)).clamp(0, 3)
            nearness = torch.exp(radius - dot(position, position).sqrt())
            passing = shortened(position + seconds * relative, 1.0)
            rows = [shortened(position, 2.0), velocity, relative, passing, seconds / 3, 2 * nearness, radius, present]
            features.append((self.person(torch.cat(rows, dim=2)) * present).max(dim=1).values)
        if "lidar" in observation:
            features.append(self.lidar(observation["lidar"].clamp(max=5) / 2))
        return torch.cat(features, dim=1)


def dot(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    return first[..., :1] * second[..., :1] + first[..., 1:] * second[..., 1:]


def shortened(vectors: torch.Tensor, scale: float) -> torch.Tensor:
    """The same directions, with lengths under 2. Vectors much shorter than `scale` stay in proportion."""
    return 2 * vectors / (dot(vectors, vectors) + scale**2).sqrt()


class Actor(nn.Module):
    """The policy's mean action, without its noise and its critic."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.layers = nn.Sequential(policy.pi_features_extractor, policy.mlp_extractor.policy_net, policy.action_net)

    def forward(self, observation: dict[str, torch.Tensor]) -> torch.Tensor:
        return self.layers(observation).clamp(-1, 1)


class Environments(VecEnv):
    """A Gymnasium vector environment in Stable-Baselines3's own interface."""

    def __init__(self, vector: Any, seed: int) -> None:
        self.vector, self.first_seed = vector, seed
        self.outcomes: list[str] = []
        super().__init__(vector.num_envs, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> Any:
        return self.vector.reset(seed=self.first_seed)[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.vector.step(self.actions)
        infos: list[dict[str, Any]] = [{} for _ in rewards]
        for index in np.flatnonzero(terminated | truncated):
            infos[index] = {"terminal_observation": info["final_obs"][index], "TimeLimit.truncated": truncated[index]}
            self.outcomes.append(info["final_info"]["outcome"][index])
        return observations, rewards, terminated | truncated, infos

    def close(self) -> None:
        self.vector.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.vector, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def set_attr(self, *_: Any) -> None:
        raise NotImplementedError("PPO does not need it")

    env_method = set_attr


class Run:
    """The budget, the progress bar, the learning curve and the checkpoint."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.path = options, options.out / "checkpoint.pt"
        task = {key: getattr(options, key) for key in ("scenario", "observation", "set", "seed")}
        self.state: dict[str, Any] = {"task": task, "steps": 0, "seconds": 0.0, "curve": []}
        if self.path.exists():
            self.state = torch.load(self.path, weights_only=True)
            if self.state["task"] != task:
                sys.exit(f"{options.out} holds a run with {self.state['task']}; choose another --out")
        self.bar = Progress(console=Console(stderr=True))
        self.bar_task = self.bar.add_task("starting", total=1.0, completed=self.fraction())

    def fraction(self) -> float:
        """Of the budget that is spent."""
        return min(max(self.state["steps"] / self.options.steps, self.state["seconds"] / 60 / self.options.minutes), 1)

    def train(self, model: PPO, environments: Environments) -> None:
        state, saved_at = self.state, time.monotonic()
        if "policy" in state:
            model.policy.load_state_dict(state["policy"])
            model.policy.optimizer.load_state_dict(state["optimizer"])
        with self.bar:
            while self.fraction() < 1:
                started = time.monotonic()
                model.learn(environments.num_envs * ROLLOUT, reset_num_timesteps=False)
                state["steps"] += environments.num_envs * ROLLOUT
                state["seconds"] += time.monotonic() - started
                if len(outcomes := environments.outcomes) >= CURVE_EPISODES or (outcomes and self.fraction() == 1):
                    rates = [outcomes.count(name) / len(outcomes) for name in ("success", "collision", "timeout")]
                    state["curve"].append([state["steps"], state["seconds"] / 60, *rates])
                    outcomes.clear()
                success = f", success {state['curve'][-1][2]:.2f}" if state["curve"] else ""
                self.bar.update(
                    self.bar_task, completed=self.fraction(), description=f"{state['steps']:,} steps{success}"
                )
                if time.monotonic() > saved_at + CHECKPOINT_PERIOD or self.fraction() == 1:
                    self.save(model)
                    saved_at = time.monotonic()

    def save(self, model: PPO) -> None:
        out, columns = self.options.out, ("steps", "minutes", "success", "collision", "timeout")
        out.mkdir(parents=True, exist_ok=True)
        weights = {"policy": model.policy.state_dict(), "optimizer": model.policy.optimizer.state_dict()}
        with (partial := self.path.with_suffix(".part")).open("wb") as file:
            torch.save(self.state | weights, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)  # so that a stop never leaves half a checkpoint
        with (out / "curve.csv").open("w", newline="") as table:
            csv.writer(table).writerows([columns, *self.state["curve"]])
        curve, figure = np.reshape(self.state["curve"], (-1, len(columns))), Figure(figsize=(6, 3.5), layout="tight")
        axes = figure.add_subplot(xlabel="Steps", ylabel="Share of training episodes", ylim=(0, 1))
        axes.plot(curve[:, 0], curve[:, 2:], label=columns[2:])
        axes.legend()
        figure.savefig(out / "curve.png", dpi=120)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("steps", nargs="?", type=int, default=2_000_000, help="to train for, by default %(default)s")
    add("episodes", nargs="?", type=int, default=500, help="to evaluate on, by default %(default)s; 0 for none")
    add("--minutes", type=float, default=17.0, help="the longest that training takes, by default %(default)s")
    add("--jobs", type=int, default=1, help="processes for the environments and the evaluation")
    add("--envs", type=int, default=64, help="environments in all, by default %(default)s")
    add("--scenario", nargs="+", default=["circle-5"], help="names, files or a suite, by default circle-5")
    add("--observation", nargs="+", default=["truth"], choices=["truth", "belief", "lidar", "route"])
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a scenario key to change")
    add("--seed", type=int, default=0, help="of the network and the training episodes")
    add("--out", type=Path, default=Path("out/ppo"), help="a new folder, or one to resume; by default %(default)s")
    options = parser.parse_args(arguments)
    if min(options.steps, options.minutes) <= 0:
        parser.error("steps and --minutes must be above 0")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    torch.set_num_threads(1)  # the network is too small to gain from more
    run = Run(options)
    overrides = {key: yaml.safe_load(value) for key, _, value in (text.partition("=") for text in options.set)}
    vector = dynosim.vector_env(
        options.scenario,
        num_envs=options.envs,
        jobs=options.jobs,
        autoreset_mode="SameStep",
        observation=options.observation,
        people=6,
        reward=reward,
        overrides=overrides,
    )
    # A resumed run goes on with new episodes and new noise.
    seed = FIRST_SEED + options.envs * options.seed + run.state["steps"]
    environments = Environments(vector, seed)
    model = PPO(
        "MultiInputPolicy",
        environments,
        learning_rate=lambda _: LEARNING_RATE * (1 - run.fraction()),
        n_steps=ROLLOUT,
        batch_size=options.envs * ROLLOUT // 8,
        n_epochs=4,
        gamma=math.exp(-vector.scenarios[0].dt / HORIZON),
        policy_kwargs={"features_extractor_class": Encoder, "net_arch": [128, 64], "log_std_init": -0.7},
        seed=seed,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    run.train(model, environments)
    policy, steps = options.out / "policy.onnx", run.state["steps"]
    dynosim.save_policy(Actor(model.policy), vector, policy, overwrite=True)
    vector.close()
    print(f"{policy}: {steps:,} steps in {run.state['seconds'] / 60:.1f} minutes")
    if options.episodes:
        results = dynosim.evaluate(
            vector.scenarios,
            planners=[str(policy)],
            episodes=options.episodes,
            jobs=options.jobs,
            out=options.out / f"evaluation-{steps}",
            report=False,
            progress=True,
        )
        for row in results.summary:
            rates = ", ".join(f"{name} {row[name]:.2f}" for name in ("success", "collision", "timeout", "error"))
            print(f"{row['scenario']}: {rates}")


if __name__ == "__main__":
    try:
        main()
    except dynosim.InputError as error:
        sys.exit(str(error))
