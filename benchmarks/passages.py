"""Whether people get through: at doors, in generated buildings and on real maps. And recorded people who give way."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import layouts
from benchmarks.common import data_folder, show, sized
from dynosim import Command, load_scenario
from dynosim.sim.simulation import Simulation

MODELS = ("hsfm", "orca", "calibrated")
LIMIT = 300  # seconds
# The width and the depth of the passage, and how many people go through it each way.
DOORS = [(0.8, 0.1, 1, 0), (0.8, 0.1, 30, 0), (0.8, 0.1, 15, 15), (1.2, 0.1, 15, 15), (2, 0.1, 30, 30), (1, 6, 8, 8)]
BUILDINGS: dict[str, tuple[Callable[[int], layouts.Layout], int]] = {
    "Office, 0.8 m doors": (lambda seed: layouts.office(seed, door=0.8), 20),
    "Office, 0.7 m doors, 1.2 m corridors": (lambda seed: layouts.office(seed, door=0.7, corridor=1.2), 10),
    "Bent corridor, 1 m": (lambda seed: layouts.bent_corridor(seed, width=1.0), 4),
    "Pillars, 0.8 m apart": (lambda seed: layouts.pillar_hall(seed, gap=0.8), 10),
}
MAPS = {"tb3_sandbox.yaml": 3, "depot.yaml": 30, "den520d.map": 40}


def at_a_door(width: float, depth: float, east: int, west: int) -> dict[str, Any]:
    """Two rooms of 8 by 8 m, less the wall between them. People leave at the far side of the other."""
    half = depth / 2
    jambs = [
        [[-half, side * width / 2], [half, side * width / 2], [half, side * 4], [-half, side * 4]] for side in (-1, 1)
    ]
    people = [
        {
            "start": {"x": sorted([side * half, side * 8]), "y": [-4, 4]},
            "waypoints": [{"x": -7 * side, "y": [-3, 3]}],
            "then": "leave",
        }
        for side in [-1] * east + [1] * west
    ]
    walls = [[-8, -4, 8, -4], [8, -4, 8, 4], [8, 4, -8, 4], [-8, 4, -8, -4]]
    return {"world": {"walls": walls, "polygons": jambs}, "crowd": {"people": people}}


def in_a_building(layout: layouts.Layout, count: int, seed: int) -> dict[str, Any]:
    """Everyone walks to two random places, and leaves."""
    rng = np.random.default_rng(seed)
    people: list[dict[str, Any]] = []
    while len(people) < count:
        start, *waypoints = (layout.free_point(rng, 0.4).tolist() for _ in range(3))
        if all(math.dist(start, other["start"]) > 0.7 for other in people):
            people.append({"start": start, "waypoints": waypoints, "then": "leave"})
    return {"world": layout.settings(), "crowd": {"people": people}}


def time_to_clear(scenario: dict[str, Any], model: str, seed: int, limit: float = LIMIT) -> float:
    crowd = Simulation(load_scenario(scenario, {"crowd.model": model}), seed).crowd
    for tick in range(round(10 * limit)):
        if not len(crowd.people.ids):
            return tick / 10
        crowd.step()
    return math.inf


def wander(name: str, model: str, seed: int, seconds: int) -> tuple[float, float, int]:
    """The mean speed, the least that anyone walked, and how many are stuck at the end."""
    scenario = {"world": {"map": data_folder() / "maps" / name}, "crowd": {"model": model, "count": MAPS[name]}}
    with warnings.catch_warnings(action="ignore"):  # the depot's grey cells
        crowd = Simulation(load_scenario(scenario), seed).crowd
    walked = np.zeros(MAPS[name])
    for _ in range(seconds):
        before = crowd.people.positions
        for _ in range(10):
            crowd.step()
        walked += np.hypot(*(crowd.people.positions - before).T)
    return float(walked.mean() / seconds), float(walked.min()), crowd.stuck


def walked_into(name: str, y: float, reactive: bool, seed: int) -> bool:
    """Whether anyone touches a robot that crawls blindly through a recording, at 0.3 m/s for 20 s."""
    crowd = {"tracks": data_folder() / "ethucy" / f"{name}.txt", "frame_rate": 25, "radius": 0.2, "reactive": reactive}
    robot = {"start": [4, y, 0], "radius": 0.3}
    simulation = Simulation(load_scenario({"time_limit": 20, "robot": robot, "crowd": crowd}), seed)
    while simulation.outcome is None:
        simulation.step(Command(0.3))
    return simulation.outcome == "collision"


def _cell(times: list[float]) -> str:
    return f"{np.median(times):.0f} / {max(times):.0f}"


def _clearing_rows(seeds: range) -> Iterator[list[str]]:
    for width, depth, east, west in sized(DOORS, DOORS[:1]):
        scenario = at_a_door(width, depth, east, west)
        name = f"{width:g} m {'door' if depth < 1 else f'passage, {depth:g} m long'}: {east} against {west}"
        yield [name, *(_cell([time_to_clear(scenario, model, seed) for seed in seeds]) for model in MODELS)]
    for name, (make, count) in sized(list(BUILDINGS.items()), list(BUILDINGS.items())[-1:]):
        plans = [in_a_building(make(seed), count, seed) for seed in seeds]
        times = [[time_to_clear(plans[seed], model, seed) for seed in seeds] for model in MODELS]
        yield [f"{name}: {count} people", *map(_cell, times)]


def main() -> None:
    seeds = range(sized(5, 1))
    show(f"Seconds until all are out, median / worst of {len(seeds)} seeds", ["Place", *MODELS], _clearing_rows(seeds))
    rows, seconds = [], sized(120, 5)
    for name in sized(list(MAPS), list(MAPS)[:1]):
        for model in MODELS:
            speeds, least, stuck = zip(*(wander(name, model, seed, seconds) for seed in seeds[:3]), strict=True)
            rows.append(
                (f"{name}, {MAPS[name]} people, {model}", float(np.mean(speeds)), round(min(least)), sum(stuck))
            )
    show(f"Wandering for {seconds} s", ["Map", "Mean speed (m/s)", "Shortest walk (m)", "Stuck at the end"], rows)
    runs = range(sized(30, 1))
    touched = [
        (name, *(sum(walked_into(name, y, reactive, seed) for seed in runs) for reactive in (False, True)))
        for name, y in sized([("crowds_zara02", 5.5), ("students001", 7.0)], [("crowds_zara02", 5.5)])
    ]
    show(
        f"Collisions of a blind, crawling robot, in {len(runs)} runs", ["Recording", "As recorded", "Reactive"], touched
    )
