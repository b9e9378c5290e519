"""Steps per second in the environment, and what a second process buys. All with random actions, and 15 people."""

import tempfile
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import gymnasium
import numpy as np
import yaml

import dynosim
from benchmarks.common import optional, peer, show, sized
from dynosim.core.arrays import Floats

FIFTEEN = {"crowd.count": 15}
REPEATS = sized(5, 1)  # of the same steps; the fastest counts, so that compiling and other programs do not
# The scenario, the observation, the overrides and the steps to time.
CASES: list[tuple[str, Any, dict[str, Any], int]] = [
    ("crossing", ["truth"], FIFTEEN, 10_000),
    ("doorway", ["lidar"], FIFTEEN, 4000),
    ("crossing", "truth", FIFTEEN, 10_000),
    ("corridor", ["lidar"], FIFTEEN, 4000),
    ("field-2/office", ["lidar"], FIFTEEN, 3000),
    ("field-2", ["truth", "lidar", "route"], {}, 4000),
    ("crossing", ["belief", "forecast"], FIFTEEN, 500),
    ("doorway", "lidar", FIFTEEN, 500),
]


def rates(scenario: str, observation: Any, overrides: dict[str, Any], steps: int) -> tuple[float, float]:
    """Steps per second of CPU time: with the resets, and between them."""
    environment = gymnasium.make(
        "dynosim/Navigation-v0", scenario=scenario, observation=observation, overrides=overrides
    )
    actions, runs = np.random.default_rng(0).uniform(-1, 1, (steps, 2)).astype(np.float32), []
    for _ in range(REPEATS):
        environment.reset(seed=0)
        started, resetting = process_time(), 0.0
        for action in actions:
            if any(environment.step(action)[2:4]):
                ended = process_time()
                environment.reset()
                resetting += process_time() - ended
        runs.append((process_time() - started, resetting))
    seconds, resetting = min(runs)
    return steps / seconds, steps / (seconds - resetting)


def vector_rates(scenario: str, observation: Any, steps: int = sized(150, 2)) -> Floats:
    """By the clock, for one process and two, with 64 environments each. In turns, as the machine's speed varies."""
    vectors = [
        dynosim.vector_env(
            scenario, num_envs=sized(64, 1) * jobs, jobs=jobs, observation=observation, overrides=FIFTEEN
        )
        for jobs in (1, 2)
    ]
    best = np.zeros(2)
    for _ in range(REPEATS):
        for index, vector in enumerate(vectors):
            actions = np.random.default_rng(0).uniform(-1, 1, (steps, vector.num_envs, 2)).astype(np.float32)
            vector.reset(seed=0)
            started = perf_counter()
            for action in actions:
                vector.step(action)
            best[index] = max(best[index], steps * vector.num_envs / (perf_counter() - started))
    for vector in vectors:
        vector.close()
    return best


def ir_sim_rate(steps: int = sized(300, 2)) -> float:
    """The same job in ir-sim: 15 people walk by social forces at 0.1 s, and nothing is drawn."""
    irsim = peer("irsim")
    walker = {"kinematics": {"name": "omni"}, "shape": {"name": "circle", "radius": 0.3}}
    square = {"range_low": [1, 1, -3.14], "range_high": [11, 11, 3.14]}
    people = {
        "number": 15,
        "distribution": {"name": "random", **square},
        "behavior": {"name": "sfm", "wander": True, **square},
    }
    world = {
        "world": {"height": 12, "width": 12, "step_time": 0.1, "collision_mode": "unobstructed"},
        "robot": {**walker, "kinematics": {"name": "diff"}, "state": [0.5, 0.5, 0]},
        "obstacle": [walker | people],
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "world.yaml").write_text(yaml.safe_dump(world))
        environment = irsim.make(str(path), display=False, disable_all_plot=True, log_level="ERROR")
    started = perf_counter()
    for _ in range(steps):
        environment.step(np.array([[0.3], [0.1]]))
    return steps / (perf_counter() - started)


def main() -> None:
    rows = [
        [scenario, repr(observation), *map(round, rates(scenario, observation, overrides, sized(steps, 20)))]
        for scenario, observation, overrides, steps in sized(CASES, CASES[:2])
    ]
    show("Steps per second, on one core", ["Scenario", "Observation", "With resets", "Between resets"], rows)
    rows = []
    for scenario, observation, *_ in CASES[: sized(2, 1)]:
        one, two = vector_rates(scenario, observation)
        rows.append([scenario, repr(observation), round(one), round(two), f"{two / one:.2f}"])
    show("Steps per second in `vector_env`", ["Scenario", "Observation", "One process", "Two", "Ratio"], rows)
    with optional("the comparison with ir-sim"):
        print(f"ir-sim: {ir_sim_rate():.0f} steps per second.")
