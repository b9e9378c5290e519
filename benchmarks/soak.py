"""Episodes over drawn layouts, robots, crowds, sensors and planners, in which nothing may break.

`DYNOSIM_SOAK_EPISODES` sets their number, by default 5,000, which takes about 90 minutes of one core.
"""

import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from typing import Any, get_args

import numpy as np

from benchmarks.common import show, sized
from benchmarks.layouts import any_layout
from dynosim import DynosimWarning, Episode, Frame, load_scenario
from dynosim.forecasting.registry import PRIOR_NAMES
from dynosim.planners.registry import PLANNERS
from dynosim.sim.scenarios.presets import Preset
from dynosim.world.world import World

EPISODES = sized(int(os.environ.get("DYNOSIM_SOAK_EPISODES", 5000)), 2)
SECONDS = sized(15, 1)
CLEARING = 60.0  # seconds that people who are stuck at the end get to go on, with the robot taken away
FAULTS = ("crash", "NaN", "tracker failure", "robot at a wall", "person through a wall", "person stuck for good")


def draw_case(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 11])

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    robot = {"preset": one_of(*get_args(Preset)), "knows_floor_plan": one_of(True, True, False)}
    room = 0.85 if robot["preset"] == "wheelchair" else 0.4  # in which it can start facing any way
    layout, places = any_layout(seed, narrowest=2 * room + rng.uniform(0.3, 1.0)), list[list[float]]()
    start = layout.free_point(rng, room)
    for _ in range(rng.integers(1, 9)):
        point = layout.free_point(rng, 0.4).tolist()
        if math.dist(point, start) > 1.5 and all(math.dist(point, other) > 0.8 for other in places):
            places.append(point)
    people = [
        {"start": place, "waypoints": [layout.free_point(rng).tolist() for _ in range(3)], "then": "loop"}
        for place in places
    ]
    sensors = {
        "detector": one_of("ideal", "lidar"),
        "ids": one_of(True, False),
        "occlusion": one_of("walls", "all"),
        "miss_rate": one_of(0, 0.2),
        "clutter": one_of(0, 1),
        "latency": one_of(0, 0.05, 0.2),
        "lidar": {"height": one_of("torso", "shin")},
        "odometry": one_of({}, {"scale_error": [-0.03, 0.03], "drift": [-0.01, 0.01]}),
    }
    return {
        "time_limit": SECONDS,
        "planner": one_of(*PLANNERS),
        "prior": one_of(*(name for name in PRIOR_NAMES if name != "none")),
        "world": layout.settings(clutter=one_of(True, False)),
        "robot": robot | {"start": [*start.tolist(), rng.uniform(-3, 3)], "goal": layout.free_point(rng).tolist()},
        "crowd": {"model": one_of("hsfm", "orca", "calibrated"), "radius": 0.25, "people": people},
        "sensors": sensors,
        "flow": {"learn": one_of(True, False)},
    }


def _is_finite(frame: Frame) -> bool:
    assert frame.belief is not None and frame.robot is not None
    belief = frame.belief
    parts = frame.robot.pose, frame.people.positions, belief.pose, belief.pose_covariance, belief.people.covariances
    return all(np.isfinite(part).all() for part in (*parts, belief.forecast.means, belief.forecast.covariances))


def _crossed(world: World, before: Frame, after: Frame) -> bool:
    return not all(map(world.line_is_clear, before.people.positions, after.people.positions))


def faults_of(seed: int) -> dict[str, str]:
    """Each fault of that episode, with whatever is known of it."""
    warnings.simplefilter("ignore", DynosimWarning)
    try:
        episode = Episode(load_scenario(draw_case(seed)), seed=seed)
        frames, simulation = list(episode), episode.simulation
        result = episode.result()
        for _ in range(round(CLEARING / episode.scenario.dt)):
            if not simulation.crowd.stuck:
                break
            simulation.crowd.step()
    except Exception as error:
        return {"crash": f"{type(error).__name__}: {error}"}
    found = {
        "NaN": not all(map(_is_finite, frames)),
        "tracker failure": result.tracker_failures,
        "robot at a wall": result.outcome == "collision" and result.collided_with != "person",
        "person through a wall": any(_crossed(simulation.world, *pair) for pair in pairwise(frames)),
        "person stuck for good": simulation.crowd.stuck,
    }
    return {fault: "" for fault, happened in found.items() if happened}


def main() -> None:
    with ProcessPoolExecutor(sized(2, 1), get_context("spawn")) as pool:
        episodes = list(pool.map(faults_of, range(EPISODES)))
    rows = []
    for fault in FAULTS:
        cases = [f"{seed} {found[fault]}".strip() for seed, found in enumerate(episodes) if fault in found]
        rows.append([fault, len(cases), ", ".join(cases[:10])])
    show(f"{EPISODES} generated episodes of up to {SECONDS} s", ["Fault", "Episodes", "The first seeds"], rows)
