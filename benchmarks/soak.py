"""Episodes over drawn layouts, doors, seats, robots, crowds, sensors and planners, in which nothing may break.

`DYNOSIM_SOAK_EPISODES` sets their number, by default 5,000, which takes about 90 minutes of one core.
"""

import json
import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import pairwise
from multiprocessing import get_context
from typing import Any, get_args

import numpy as np

from benchmarks.common import show, sized, work_folder
from benchmarks.layouts import Layout, any_layout
from dynosim import DynosimWarning, Episode, Frame, People, load_scenario
from dynosim.forecasting.registry import PRIOR_NAMES
from dynosim.formats.files import write_text
from dynosim.planners.registry import PLANNERS
from dynosim.sim.scenarios.presets import Preset
from dynosim.world.layouts import rectangle
from dynosim.world.world import World

EPISODES = sized(int(os.environ.get("DYNOSIM_SOAK_EPISODES", 5000)), 2)
SECONDS = sized(15, 1)
CLEARING = 60.0  # seconds that people who are stuck at the end get to go on, with the robots taken away
FAULTS = (
    "crash",
    "NaN",
    "tracker failure",
    "robot at a wall",
    "person through a wall",
    "two in one seat",
    "person stuck for good",
)


def draw_case(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 11])

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    robot = {"preset": one_of(*get_args(Preset)), "knows_floor_plan": one_of(True, True, False)}
    room = 0.85 if robot["preset"] == "wheelchair" else 0.4  # in which it can start facing any way
    layout = building = any_layout(seed, narrowest=2 * room + rng.uniform(0.3, 1.0))
    is_working, places = one_of(True, False), list[list[float]]()  # a working building has doors, seats and more robots
    if locks := is_working and len(layout.rooms) > 0 and one_of(True, False):  # draw no place in the locked room
        layout = replace(layout, clutter=[*layout.clutter, rectangle(*layout.rooms[0])])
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
    case = {
        "time_limit": SECONDS,
        "planner": one_of(*PLANNERS),
        "prior": one_of(*(name for name in PRIOR_NAMES if name != "none")),
        "world": building.settings(clutter=one_of(True, False)),
        "robot": robot | {"start": [*start.tolist(), rng.uniform(-3, 3)], "goal": layout.free_point(rng).tolist()},
        "crowd": {"model": one_of("hsfm", "orca", "calibrated"), "radius": 0.25, "people": people},
        "sensors": sensors,
        "flow": {"learn": one_of(True, False)},
    }
    if is_working:
        _add_robots(case, layout, room, rng)
        _add_choices(case, layout, rng)
        _add_doors(case, layout, rng, locks=locks)
    return case


def _places(case: dict[str, Any]) -> list[list[float]]:
    """Where anyone starts, and where they go."""
    robots, people = [case["robot"], *case["other_robots"]], case["crowd"]["people"]
    waypoints = [waypoint for person in people for waypoint in person["waypoints"]]
    offered = [place for each in waypoints for place in (each.get("any_of", []) if isinstance(each, dict) else [each])]
    return [*(each["start"][:2] for each in (*robots, *people)), *(robot["goal"] for robot in robots), *offered]


def _add_robots(case: dict[str, Any], layout: Layout, room: float, rng: np.random.Generator) -> None:
    """Up to two more, of presets that fit wherever the first does."""
    case["other_robots"] = []
    for _ in range(rng.integers(3)):
        start, starts = layout.free_point(rng, 0.4), [case["robot"], *case["other_robots"], *case["crowd"]["people"]]
        if all(math.dist(start, other["start"][:2]) > room + 1.0 for other in starts):
            preset = rng.choice([name for name in get_args(Preset) if name != "wheelchair"])
            trip = {"start": start.tolist(), "goal": layout.free_point(rng).tolist()}
            case["other_robots"].append(trip | {"preset": str(preset), "planner": str(rng.choice([*PLANNERS]))})


def _add_choices(case: dict[str, Any], layout: Layout, rng: np.random.Generator) -> None:
    """Two places that everyone shares, and up to three chairs where they leave room to pass."""
    people, chairs = case["crowd"]["people"], list[list[float]]()
    shared = {"any_of": [layout.free_point(rng).tolist() for _ in range(2)], "wait": [0, 4]}
    for person in people:
        person["waypoints"][rng.integers(3)] = shared
    for point in (layout.free_point(rng) for _ in range(40)):
        is_apart = all(math.dist(point, other) > 1.3 for other in (*_places(case), *chairs))
        if len(chairs) < 3 and is_apart and layout.cluttered.clearance(point) > 1.2:
            chairs.append(point.tolist())
    case["world"]["objects"] = [
        {"label": "chair", "position": point, "size": [0.45, 0.45, 0.9], "yaw": rng.uniform(-3, 3)} for point in chairs
    ]
    for person in people[::2] if chairs else ():
        person["waypoints"].insert(int(rng.integers(2)), {"sit": "chair", "wait": [1, 5]})


def _add_doors(case: dict[str, Any], layout: Layout, rng: np.random.Generator, *, locks: bool) -> None:
    """One for each room. The first room's may be locked, with or without the robot's goal behind it."""
    half, kinds = layout.narrowest / 2, rng.choice(["manual", "automatic"], len(layout.doors)).tolist()
    if locks:
        kinds[0] = "locked"
        if rng.random() < 0.5:
            case["robot"]["goal"] = layout.rooms[0].reshape(2, 2).mean(axis=0).tolist()
    case["world"]["doors"] = [
        {"segment": [x - half, y, x + half, y], "kind": kind}
        for (x, y), kind in zip(layout.doors.tolist(), kinds, strict=True)
    ]


def _is_finite(frame: Frame) -> bool:
    assert frame.belief is not None and frame.robot is not None
    belief = frame.belief
    parts = frame.robot.pose, frame.people.positions, belief.pose, belief.pose_covariance, belief.people.covariances
    return all(np.isfinite(part).all() for part in (*parts, belief.forecast.means, belief.forecast.covariances))


def _crossed(world: World, before: Frame, after: Frame) -> bool:
    """Through a wall, or through a door that stayed closed."""
    if before.doors_open is not None and after.doors_open is not None:
        world = world.with_walls(world.doorways.segments[~(before.doors_open | after.doors_open)])
    return not all(map(world.line_is_clear, before.people.positions, after.people.positions))


def _shares_a_seat(people: People) -> bool:
    return people.seated is not None and len(np.unique(people.positions[people.seated], axis=0)) < people.seated.sum()


def faults_of(seed: int) -> dict[str, str]:
    """Each fault of that episode, with whatever is known of it."""
    warnings.simplefilter("ignore", DynosimWarning)
    try:
        episode = Episode(load_scenario(draw_case(seed)), seed=seed)
        frames, simulation = list(episode), episode.simulation
        results = [result := episode.result(), *result.other_robots]
        for _ in range(round(CLEARING / episode.scenario.dt)):
            if not simulation.crowd.stuck:
                break
            simulation.crowd.step()
    except Exception as error:
        return {"crash": f"{type(error).__name__}: {error}"}
    found = {
        "NaN": not all(_is_finite(own) for frame in frames for own in frame.robot_frames),
        "tracker failure": any(each.tracker_failures for each in results),
        "robot at a wall": any(each.collided_with == "wall" for each in results),
        "person through a wall": any(_crossed(simulation.floor_plan, *pair) for pair in pairwise(frames)),
        "two in one seat": any(_shares_a_seat(frame.people) for frame in frames),
        "person stuck for good": simulation.crowd.stuck,
    }
    return {fault: "" for fault, happened in found.items() if happened}


def kept_faults_of(seed: int) -> dict[str, str]:
    """An episode that an earlier run finished is not run again."""
    if not (path := work_folder("soak") / f"{seed}.json").exists():
        write_text(path, json.dumps(faults_of(seed)))
    return dict(json.loads(path.read_text("utf-8")))


def main() -> None:
    with ProcessPoolExecutor(sized(2, 1), get_context("spawn")) as pool:
        episodes = list(pool.map(kept_faults_of, range(EPISODES)))
    rows = []
    for fault in FAULTS:
        cases = [f"{seed} {found[fault]}".strip() for seed, found in enumerate(episodes) if fault in found]
        rows.append([fault, len(cases), ", ".join(cases[:10])])
    show(f"{EPISODES} generated episodes of up to {SECONDS} s", ["Fault", "Episodes", "The first seeds"], rows)
