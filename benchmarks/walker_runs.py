"""The CITR and HERMES experiments as ordinary scenarios, and which runs the calibrated crowd's fit may see."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import data_folder
from dynosim import load_scenario, read_trajectories
from dynosim.core.arrays import Floats
from dynosim.core.records import Trajectories
from dynosim.formats.tracks.trajectories import track_bounds
from dynosim.sim.simulation import Simulation
from dynosim.training.calibration.clips import DT, STRIDE, Clip, cut_clips, velocities

# The split was fixed before the first fit.
FITTED = {
    "citr": ("head_on_1", "head_on_2", "one_way_1", "one_way_2"),
    "hermes": ("uo-050-180-180", "uo-145-180-180", "uo-180-180-120", "uo-180-180-070"),
    "ethucy": ("biwi_hotel", "crowds_zara01", "crowds_zara03", "uni_examples"),
}
HELD_OUT = {
    "citr": ("head_on_3", "head_on_4", "one_way_3", "one_way_4"),
    "hermes": ("uo-100-180-180", "uo-180-180-095"),
    "two-way": ("bo-360-090-090",),
    "ethucy": ("crowds_zara02", "students003"),
}
_SATURATING = 1.8  # people per second and metre of corridor: more than any run carried

Scenario = dict[str, Any]
Walk = Callable[[Scenario, int, int], Floats]  # a scenario, ticks and a seed give paths (ticks, people, 2)


def walk_with(crowd: Mapping[str, Any]) -> Walk:
    """Through the simulator, with these keys added to the scenario's crowd."""

    def walk(scenario: Scenario, ticks: int, seed: int) -> Floats:
        simulation, seen = Simulation(load_scenario(scenario | {"crowd": scenario["crowd"] | dict(crowd)}), seed), []
        for _ in range(ticks):
            seen.append(simulation.people)
            simulation.crowd.step()
        paths = np.full((ticks, max(people.ids.max(initial=0) for people in seen), 2), np.nan)
        for tick, people in enumerate(seen):
            paths[tick, people.ids - 1] = people.positions
        return paths

    return walk


@cache
def ethucy(name: str, most: int) -> list[Clip]:
    tracks = read_trajectories(data_folder() / "ethucy" / f"{name}.txt", frame_rate=25)
    return cut_clips(tracks, most, np.random.default_rng(0))


@cache
def citr(name: str) -> tuple[Floats, Scenario]:
    """The real paths, and a scenario with each one's start, first velocity, mean pace and a goal 3 m further on."""
    tracks = read_trajectories(data_folder() / "citr" / f"{name}.csv")
    paths, firsts = _paths(tracks), tracks.velocities[track_bounds(tracks)[:-1]]
    trips = paths[-1] - paths[0]
    goals = paths[-1] + 3 * trips / np.linalg.norm(trips, axis=1, keepdims=True)
    people = [
        {"start": start.tolist(), "velocity": first.tolist(), "speed": float(pace), "waypoints": [goal.tolist()]}
        for start, first, pace, goal in zip(paths[0], firsts, Clip(paths).mean_speeds, goals, strict=True)
    ]
    return paths, {"crowd": {"people": people}}


@cache
def hermes(name: str) -> Floats:
    path = data_folder() / "hermes" / f"{name}.txt.gz"
    return _paths(read_trajectories(path, frame_rate=16, columns="id,frame,x[cm],y[cm],z"))


def _paths(tracks: Trajectories) -> Floats:
    grid, edges = np.arange(tracks.times.min(), tracks.times.max(), DT), track_bounds(tracks)
    paths = np.empty((len(grid), len(edges) - 1, 2))
    for person, rows in enumerate(map(slice, edges[:-1], edges[1:])):
        for axis in range(2):
            paths[:, person, axis] = np.interp(grid, tracks.times[rows], tracks.positions[rows, axis], np.nan, np.nan)
    return paths


class Stream(NamedTuple):
    density: float  # people per m²
    speed: float  # m/s along the corridor
    flow: float  # people per second out of the corridor


def stream(paths: Floats, width: float, first: float = 0.3, last: float = 0.7) -> Stream:
    """Over |y| < 1 m, and between these shares of the run."""
    paths = paths[int(first * len(paths)) : int(last * len(paths))]
    inside = np.abs(paths[..., 1]) < 1
    speeds = np.abs(velocities(paths)[..., 1])[inside[2 : 2 - STRIDE]]
    left = ((paths[1:, :, 1] < -4.1) & (paths[:-1, :, 1] >= -4.1)).sum()
    left -= ((paths[1:, :, 1] >= -4.1) & (paths[:-1, :, 1] < -4.1)).sum()
    speed = np.nanmean(speeds) if np.isfinite(speeds).any() else 0.0
    return Stream(float(inside.sum() / len(paths) / (2 * width)), float(speed), float(left / (len(paths) * DT)))


def widths(name: str) -> tuple[float, float]:
    """Of a one-way run's corridor and its exit."""
    return int(name.split("-")[2]) / 100, int(name.split("-")[3]) / 100


def corridor(width: float, opening: float, top: float) -> list[list[float]]:
    """Walls from y = `top` down to an exit at y = -4."""
    jamb = (width - opening) / 2
    exit_walls = [[0, -4, jamb, -4], [width - jamb, -4, width, -4]] if jamb else []
    return [[0, -4, 0, top], [width, -4, width, top], [0, top, width, top], *exit_walls]


def fed_corridor(width: float, opening: float, real: Stream) -> Scenario:
    """People arrive at the real run's rate, or, before a narrowed exit, faster than it can let them out."""
    across = [0.25, width - 0.25]
    source = {"start": {"x": across, "y": [5, 9]}, "waypoints": [{"x": across, "y": -7}]}
    rate = width * (real.density * real.speed if opening == width else _SATURATING)
    return {"world": {"walls": corridor(width, opening, 9.5)}, "crowd": {"sources": [source | {"rate": rate}]}}


def filled_corridor(width: float, opening: float, density: float, length: float) -> Scenario:
    """People stand at this density, in staggered rows, over `length` metres before the exit."""
    abreast = max(round(width * density**0.5), 1)
    rng, count = np.random.default_rng(0), round(density * width * length)
    places = (np.arange(count) % abreast + 0.25 + 0.5 * (np.arange(count) // abreast % 2)) / abreast
    x = 0.2 + (width - 0.4) * places + rng.uniform(-0.03, 0.03, count)
    y = -3.6 + np.arange(count) // abreast * abreast / (density * width) + rng.uniform(-0.05, 0.05, count)
    people = [
        {"start": [x, y], "waypoints": [[x, -7]], "then": "leave"} for x, y in zip(x.tolist(), y.tolist(), strict=True)
    ]
    return {"world": {"walls": corridor(width, opening, length - 2)}, "crowd": {"people": people}}


def two_way_corridor(width: float, flow: float) -> Scenario:
    """Each way, people start and end anywhere across the corridor, so any lanes are of their own making."""
    across = [0.3, width - 0.3]
    sources = [
        {"start": {"x": across, "y": sorted([9 * way, 11 * way])}, "waypoints": [{"x": across, "y": -9 * way}]}
        for way in (1, -1)
    ]
    walls = [[0, -12, 0, 12], [width, -12, width, 12], [0, 12, width, 12], [0, -12, width, -12]]
    return {"world": {"walls": walls}, "crowd": {"sources": [source | {"rate": flow / 2} for source in sources]}}


def lane_order(paths: Floats) -> tuple[float, float]:
    """How far those in line with someone walk the same way, from 0 to 1; and the same with directions shuffled.

    The mean of ((same - opposite) / (same + opposite))² over |y| < 4 m, counting those within 0.3 m across.
    """
    rng, orders = np.random.default_rng(0), []
    for tick in range(int(0.3 * len(paths)), int(0.7 * len(paths)), 10):
        ways = np.sign(paths[tick + 10, :, 1] - paths[tick, :, 1])
        inside = (np.abs(paths[tick, :, 1]) < 4) & np.isfinite(ways)
        x, ways = paths[tick, inside, 0], ways[inside]
        in_line = (np.abs(x[:, None] - x) < 0.3) & ~np.eye(len(x), dtype=bool)
        in_line = in_line[in_line.any(axis=1)]
        orders.append([(in_line @ each / in_line.sum(axis=1)) ** 2 for each in (ways, rng.permutation(ways))])
    order, shuffled = np.concatenate(orders, axis=1).mean(axis=1)
    return float(order), float(shuffled)
