"""People found in the scan alone: on real logs, in a cluttered simulated hall, and in closed loop."""

import math
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from scipy.optimize import linear_sum_assignment

import dynosim
from benchmarks.common import QUICK, data_folder, show, sized, summaries
from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.geometry import rotation, squared_mahalanobis, to_local
from dynosim.core.records import Command, Observation, People, Tracks
from dynosim.formats.logs.reading import read_log
from dynosim.offline.mapping.map_log import map_log
from dynosim.sensors.lidar import at_shin_height
from dynosim.sim.sensing import Sensing
from dynosim.sim.simulation import Simulation
from dynosim.world.visibility import in_view

MATCH = 0.5  # metres
SECTORS = {"wheelchair.bag": (-80, 12), "following.bag": (-180, 180)}  # degrees in which their authors marked people
SIGHT = 8.0  # metres within which a simulated person in plain view has to be tracked
CIRCLE, SPEED = 3.5, 0.6  # the simulated robot's path
STANDING = 3


def matches(tracks: Floats, people: Floats, reach: float = MATCH) -> tuple[Ints, Ints]:
    """The rows of as many one-to-one pairs within `reach` as there can be."""
    distances = np.linalg.norm(tracks[:, None] - people, axis=2)
    rows, columns = linear_sum_assignment(np.where(distances <= reach, distances, 1e3))
    paired = distances[rows, columns] <= reach
    return rows[paired], columns[paired]


def read_marks(path: Path, scan_topic: str | None) -> list[Floats]:
    """The marked people in each scan, in the laser's frame. A mark belongs to the scan before it."""
    marks: list[list[tuple[float, float]]] = []
    with AnyReader([path]) as bag:
        links = [link for link in bag.connections if link.topic in (scan_topic, "/ground_truth_people_tracks")]
        for link, _, raw in bag.messages(links):
            if link.topic == scan_topic:
                marks.append([])
            elif marks:
                place = vars(bag.deserialize(raw, link.msgtype))["pose"].position
                marks[-1].append((place.x, place.y))
    return [np.reshape(marked, (-1, 2)) for marked in marks]


def real_log(name: str) -> list[list[Any]]:
    """Scores the people.csv of `dynosim map`. Every scan counts, so a track where nobody is marked is always false."""
    log = read_log(data_folder() / "bags" / name)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        poses = map_log(log, folder).poses
        rows = np.loadtxt(Path(folder) / "people.csv", delimiter=",", skiprows=1, ndmin=2)
    rows, marks = rows[rows[:, 6] >= 0.5], read_marks(log.path, log.scan_topic)
    laser, seen = np.array([log.mounting.x, log.mounting.y, log.mounting.yaw]), []
    for stamp, pose in zip(log.stamps, poses, strict=True):
        tracks = to_local(laser, to_local(pose, rows[np.abs(rows[:, 0] - stamp) < 1e-3, 2:4]))
        bearings = np.degrees(np.arctan2(tracks[:, 1], tracks[:, 0]))
        seen.append(tracks[(SECTORS[name][0] <= bearings) & (bearings <= SECTORS[name][1])])
    lines, total, tracked = [], sum(map(len, marks)), sum(map(len, seen))
    for reach in (MATCH, 0.75):
        found = sum(len(matches(*pair, reach)[0]) for pair in zip(seen, marks, strict=True))
        lines.append([name, reach, total, found / total, found / max(tracked, 1), (tracked - found) / len(log)])
    return lines


def hall(seed: int, height: str, *, floor_plan: bool) -> dict[str, Any]:
    """Furniture that is on no plan, people who stand from the start, and people who walk and pause."""
    rng, places = np.random.default_rng(seed), [np.array([CIRCLE, 0.0])]
    while len(places) < 13 + STANDING:
        place = rng.uniform([-7, -5], [7, 5])
        if abs(np.hypot(*place) - CIRCLE) > 1.3 and np.hypot(*(np.array(places) - place).T).min() > 2.0:
            places.append(place)
    things = []
    kinds = [("table", 1.2, 0.7), ("chair", 0.45, 0.45), ("crate", 0.6, 0.5), ("bin", 0.3, 0.3)]
    for place, (label, length, width) in zip(places[1 + STANDING :], kinds * 3, strict=True):
        things.append(
            {"label": label, "position": place.tolist(), "size": [length, width, 0.8], "yaw": rng.random() * 3}
        )
    anywhere = {"x": [-7.5, 7.5], "y": [-5.5, 5.5]}
    standing = [{"start": [*place.tolist(), rng.uniform(-3, 3)]} for place in places[1 : 1 + STANDING]]
    route = {"start": anywhere, "waypoints": [anywhere | {"wait": [0, 4]}], "then": "wander"}
    return {
        "prior": "cvm",
        "scene": {"enabled": False},
        "world": {"walls": [[-8, -6, 8, -6], [8, -6, 8, 6], [8, 6, -8, 6], [-8, 6, -8, -6]], "objects": things},
        "robot": {"start": [CIRCLE, 0, math.pi / 2], "knows_floor_plan": floor_plan},
        "crowd": {"people": standing, "count": 8, "routes": [route]},
        "sensors": {"detector": "lidar", "lidar": {"height": height}},
    }


@dataclass(frozen=True)
class Tick:
    observation: Observation
    pose: Floats
    people: People
    in_sight: Bools


def circling(scenario: dict[str, Any], seed: int, ticks: int) -> Iterator[Tick]:
    """The robot drives blindly round a circle, so that every detector is given the same scans."""
    simulation = Simulation(dynosim.load_scenario(scenario), seed)
    sensing, view = Sensing(simulation, seed), dynosim.SensorSettings(range=SIGHT, occlusion="all")
    world = simulation.world
    if scenario["sensors"]["lidar"]["height"] == "shin":
        world = at_shin_height(simulation.floor_plan, simulation.world_objects.objects)
    for _ in range(ticks):
        assert simulation.robot
        pose, people = simulation.robot.pose, simulation.people
        in_sight = in_view(view, world.walls, pose, people.positions, people.positions, people.radii)
        yield Tick(sensing.observe(), pose, people, in_sight)
        simulation.step(Command(SPEED, SPEED / CIRCLE))


def scores(runs: Iterable[tuple[Tick, Floats, Tracks]]) -> list[float]:
    """Each tick comes with the believed pose and tracks. Errors are taken in the robot's frame."""
    wanted, standing, errors, distances, tracked = [], [], [], [], 0
    for tick, pose, tracks in runs:
        turn = rotation(pose[2] - tick.pose[2]).T
        people = (tick.people.positions - tick.pose[:2]) @ turn + pose[:2]
        rows, columns = matches(tracks.positions, people)
        wanted.append(np.isin(np.arange(len(people)), columns)[tick.in_sight])
        standing.append((np.arange(len(people)) < STANDING)[tick.in_sight])
        error = np.hstack([tracks.positions, tracks.velocities])[rows]
        error -= np.hstack([people, tick.people.velocities @ turn])[columns]
        blocks = (slice(2), slice(2, 4))
        distances.append(np.array([squared_mahalanobis(error[:, b], tracks.covariances[rows, b, b]) for b in blocks]))
        errors.append(error)
        tracked += len(tracks.ids)
    found, stood, squares = np.concatenate(wanted), np.concatenate(standing), np.vstack(errors) ** 2
    rmse, covered = (
        np.sqrt(2 * squares.reshape(-1, 2, 2).mean(axis=(0, 2))),
        (np.hstack(distances) < 5.991).mean(axis=1),
    )
    return [float(x) for x in (found[~stood].mean(), found[stood].mean(), len(squares) / tracked, *rmse, *covered)]


def in_the_hall(height: str, *, floor_plan: bool) -> Iterator[tuple[Tick, Floats, Tracks]]:
    for seed in range(sized(4, 1)):
        scenario = hall(seed, height, floor_plan=floor_plan)
        mind = dynosim.load_mind(scenario, seed=seed, planner=dynosim.Planner)
        for tick in circling(scenario, seed, sized(400, 25)):
            belief = mind.step(tick.observation, plan=False).belief
            yield tick, belief.pose, belief.people


def closed_loop(name: str) -> list[Any]:
    rates = []
    for sensors in ({}, *({"detector": "lidar", "lidar": {"height": height}} for height in ("torso", "shin"))):
        scenario = dynosim.load_scenario(name, {"sensors": sensors} | sized({}, {"time_limit": 0.5, "prior": "cvm"}))
        rates.append(summaries(scenario, episodes=sized(20, 1))[0]["success"])
    return [name, *rates]


def main() -> None:
    """Name any of `real`, `hall` and `loop` to run only those."""
    parts = {"real", "hall", "loop"} & set(sys.argv) or {"real", "hall", "loop"}
    if "real" in parts and not QUICK:
        titles = ["log", "within, m", "marks", "recall", "precision", "other tracks a scan"]
        show("Real logs", titles, [row for name in SECTORS for row in real_log(name)])
    if "hall" in parts:
        titles = ["lidar", "recall, walking", "recall, standing", "precision", "error, m", "error, m/s"]
        rows = [
            [f"{height}, {'floor plan' if plan else 'mapping'}", *scores(in_the_hall(height, floor_plan=plan))]
            for height in ("torso", "shin")
            for plan in sized((True, False), (True,))
        ]
        show("A cluttered hall", [*titles, "places in 95% ellipse", "velocities in it"], rows)
    if "loop" in parts:
        rows = [closed_loop(name) for name in sized(("crossing", "corridor", "doorway"), ("crossing",))]
        show("Success in closed loop", ["scenario", "ideal detector", "torso lidar", "shin lidar"], rows)


if __name__ == "__main__":
    main()
