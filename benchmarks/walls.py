"""Every planner in generated, empty buildings, with drawn bodies and starts. None may touch a wall."""

import math
from collections import Counter
from typing import Any

import numpy as np

import dynosim
from benchmarks.common import show, sized
from benchmarks.layouts import any_layout
from dynosim.core.arrays import Floats
from dynosim.core.robot import RobotModel
from dynosim.planners.routes.router import router_for
from dynosim.world.footprint import Footprint, gap_to_walls
from dynosim.world.world import World

EPISODES = {"mpc": 200, "mppi": 200, "dwa": 150, "orca": 150, "sfm": 150, "straight": 150}
TRIP = (3.0, 8.0)  # metres along the route


def draw_body(rng: np.random.Generator) -> dict[str, Any]:
    """Three in four have limited acceleration; about a third each have corners, a delay and a lag."""
    kinematics = str(rng.choice(["unicycle", "holonomic", "car"], p=[0.6, 0.25, 0.15]))
    half_width = rng.uniform(0.15, 0.4)
    body = {"kinematics": kinematics, "radius": half_width}
    body |= {"max_speed": rng.uniform(0.5, 1.8), "max_turn_rate": rng.uniform(0.8, 2.5)}
    if kinematics == "car" or rng.random() < 0.4:
        body["max_reverse_speed"] = rng.uniform(0.2, 0.5)
    if kinematics == "car":
        body["min_turning_radius"] = rng.uniform(0.4, 1.0)
    if rng.random() < 0.75:
        body |= {"max_acceleration": 0.3 * 8 ** rng.random(), "max_turn_acceleration": 0.5 * 8 ** rng.random()}
    if rng.random() < 0.35:
        side = min(half_width, 0.3)
        front, back = side * rng.uniform(1.0, 2.5), side * rng.uniform(0.5, 1.2)
        body["footprint"] = [[front, side], [-back, side], [-back, -side], [front, -side]]
    return body | {key: rng.uniform(0.05, 0.3) for key in ("command_delay", "velocity_lag") if rng.random() < 0.35}


def draw_case(seed: int) -> dict[str, Any]:
    """A scenario. The robot starts facing any way, and half of the time within 3 to 15 cm of a wall."""
    rng = np.random.default_rng([seed, 7])
    body = draw_body(rng)
    robot = RobotModel(**body)
    # Doors are 20 to 60 cm wider than the robot, and wider again if it is long or steers like a car.
    extra = 0.5 * (robot.radius - robot.half_width) + 0.4 * robot.turning_radius
    layout = any_layout(seed, narrowest=2 * robot.half_width + extra + rng.uniform(0.2, 0.6))
    world, widest = layout.world, 0.15 if rng.random() < 0.5 else 5.0
    while True:
        start = np.append(layout.free_point(rng, 0.05), rng.uniform(-math.pi, math.pi))
        if not 0.03 < gap_to_walls(Footprint.of(robot), world.walls, start[0], start[1], start[2], 4.0)[0] < widest:
            continue
        if robot.footprint and not (robot.holonomic or robot.max_reverse_speed or _can_turn(robot, world, start)):
            continue  # with its nose in a corner and no reverse gear, it could never leave
        goal = layout.free_point(rng, robot.half_width + 0.1)
        route = router_for(world, robot.half_width).route(start, goal)
        if route is not None and TRIP[0] < _length(start, route) < TRIP[1]:
            break
    return {
        "prior": "cvm",  # there is nobody to forecast
        "time_limit": 60,
        "world": layout.settings(),
        "robot": body | {"start": start.tolist(), "goal": goal.tolist()},
        "sensors": {"latency": rng.uniform(0.05, 0.2) if rng.random() < 0.25 else 0.0},
    }


def _can_turn(robot: RobotModel, world: World, pose: Floats) -> bool:
    """Whether it can turn on the spot by 45°, one way or the other."""
    body, turns = Footprint.of(robot), np.linspace(0, math.pi / 4, 16)
    return any(
        all(gap_to_walls(body, world.walls, pose[0], pose[1], pose[2] + side * turn, 1.0)[0] > 0.03 for turn in turns)
        for side in (1, -1)
    )


def _length(start: Floats, route: Floats) -> float:
    return float(np.hypot(*np.diff(np.vstack([start[:2], route]), axis=0).T).sum())


def main() -> None:
    rows, first = [], 0
    for planner, count in EPISODES.items():
        seeds = range(first, first + sized(count, 1))
        results = [dynosim.run(draw_case(seed), seed=seed, planner=planner) for seed in seeds]
        outcomes, first = Counter(result.outcome for result in results), first + count
        times = [result.time for result in results if result.outcome == "success"]
        closest = min(result.min_clearance or 0.0 for result in results)
        rows.append(
            [
                planner,
                len(seeds),
                outcomes["collision"],
                len(times) / len(seeds),
                float(np.median(times or [0])),
                closest,
            ]
        )
    show(
        "Empty buildings", ["Planner", "Episodes", "Wall contacts", "Arrived", "Median time (s)", "Least gap (m)"], rows
    )
