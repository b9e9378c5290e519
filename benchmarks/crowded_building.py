"""Mapping a generated office among 40 people, from lidar and odometry alone, with people masked and not."""

import math
from typing import Any

import numpy as np

from benchmarks.common import show, sized
from benchmarks.layouts import Layout, office
from dynosim.core.arrays import Floats
from dynosim.core.geometry import to_local, to_world
from dynosim.core.records import Command, Observation, OccupancyMap
from dynosim.mind.slam import Slam
from dynosim.offline.tracking.protocols import rigid_alignment
from dynosim.planners.base import Planner
from dynosim.sim.briefing import load_mind
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.sensing import Sensing
from dynosim.sim.simulation import Simulation
from dynosim.world.world import World

PEOPLE = 40
STRAY = 0.1  # metres; an occupied cell whose centre is further from every wall and all furniture is a ghost
SPEED = 1.0


def scenario_in(layout: Layout, seed: int, height: str) -> Scenario:
    """People go from place to place. One in four lingers at each for up to a minute."""
    rng, people = np.random.default_rng(seed), list[dict[str, Any]]()
    taken = [layout.tour[0]]
    while len(people) < PEOPLE:
        start, *places = (layout.free_point(rng, 0.55) for _ in range(7))
        if min(math.dist(start, other) for other in taken) > 1:
            wait = [0, 3] if len(people) % 4 else [20, 60]
            waypoints = [{"x": x, "y": y, "wait": wait} for x, y in np.array(places).tolist()]
            people.append({"start": start.tolist(), "waypoints": waypoints, "then": "loop"})
            taken.append(start)
    odometry = {"scale_error": [-0.03, 0.03], "turn_scale_error": [-0.03, 0.03], "drift": [-0.01, 0.01]}
    return load_scenario(
        {
            "prior": "cvm",
            "time_limit": 1000,
            "world": layout.settings(clutter=True),
            "robot": {"start": [*layout.tour[0].tolist(), 0], "knows_floor_plan": False},
            "crowd": {"people": people, "radius": 0.25},
            "sensors": {"detector": "lidar", "odometry": odometry, "lidar": {"height": height}},
        }
    )


def drive(scenario: Scenario, tour: Floats, seed: int, ticks: int) -> tuple[list[Observation], Floats]:
    """The readings and the true poses of a robot that is steered round the tour, and slows for people in its way."""
    simulation = Simulation(scenario, seed)
    sensing, stops, observations, poses = Sensing(simulation, seed), list(tour), [], list[Floats]()
    while stops and len(poses) < ticks:
        assert simulation.robot is not None
        pose = simulation.robot.pose
        observations.append(sensing.observe())
        poses.append(pose.copy())
        ahead, left = to_local(pose, stops[0])
        if math.hypot(ahead, left) < 0.3:
            stops.pop(0)
        turn, around = math.atan2(left, ahead), to_local(pose, simulation.people.positions)
        blocked = (np.hypot(around[:, 0] - 0.5, around[:, 1]) < 0.6).any()
        simulation.step(Command((SPEED / 2 if blocked else SPEED) * max(1 - 2 * abs(turn), 0), 2 * turn))
    return observations, np.array(poses)


def mapped(scenario: Scenario, observations: list[Observation], start: Floats) -> tuple[Floats, Floats, OccupancyMap]:
    """The poses as believed at the time, the poses after all loop closures, and the map."""
    mind = load_mind(scenario, start=start, planner=Planner)
    assert isinstance(mind.estimator, Slam) and mind.estimator.tracker.mapper is not None
    believed = np.array([mind.estimator.update(observation).pose for observation in observations])
    mapper = mind.estimator.tracker.mapper
    mapper.finish()
    return believed, mapper.trajectory()[1], mapper.occupancy()


def scores(world: World, truth: Floats, believed: Floats, poses: Floats, occupancy: OccupancyMap) -> list[float]:
    """The ATE, the error at the time without any alignment, and the percentage of ghosts among the occupied cells."""
    assert occupancy.unknown is not None
    turn, shift = rigid_alignment(poses[:, :2], truth[:, :2])
    cells = np.argwhere(occupancy.blocked & ~occupancy.unknown)[:, ::-1]
    points = to_world(occupancy.origin, (cells + 0.5) * occupancy.resolution) @ turn.T + shift
    ghosts = np.mean([world.clearance(point, 2 * STRAY) > STRAY for point in points])
    errors = poses[:, :2] @ turn.T + shift - truth[:, :2], believed[:, :2] - truth[:, :2]
    return [*(math.sqrt((error**2).sum(axis=1).mean()) for error in errors), 100 * float(ghosts)]


def main() -> None:
    rows = []
    for seed in range(sized(2, 1)):
        layout, height = office(seed, blocks=(2, 2)), ("torso", "shin")[seed % 2]
        scenario = scenario_in(layout, seed, height)
        observations, truth = drive(scenario, layout.tour, seed, sized(10_000, 100))
        row: list[Any] = [f"{seed}, {height}", round(np.hypot(*np.diff(truth[:, :2], axis=0).T).sum())]
        for masking in (True, False):
            settings = load_scenario(scenario, {"tracker.mapping.mask_people": masking})
            row += scores(layout.cluttered, truth, *mapped(settings, observations, truth[0]))
        rows.append(row)
    rows.append(["mean", "", *np.mean([row[2:] for row in rows], axis=0).tolist()])
    columns = [f"{name}{how}" for how in ("", ", not masked") for name in ("ATE (m)", "Live error (m)", "Ghosts (%)")]
    show(f"An office with four loops and {PEOPLE} people", ["Seed, lidar height", "Metres", *columns], rows)
