"""Robots that share a building without talking: whether all arrive, and what each further robot costs."""

import math
import time
from typing import Any

from benchmarks.common import show, sized, summaries
from dynosim import Episode
from dynosim.world.grid import polygon_edges
from dynosim.world.layouts import rectangle

EPISODES = sized(100, 1)
COUNTS = sized((1, 2, 5, 10, 20), (1, 2))
TIMED_TICKS = sized(50, 2)


def _room(*corners: float) -> list[list[float]]:
    return list(polygon_edges(rectangle(*corners)).tolist())


def _near(x: float, y: float, spread: float = 0.3) -> dict[str, list[float]]:
    return {"x": [x - 0.5, x + 0.5], "y": [y - spread, y + spread]}


def _jackals(name: str, walls: list[list[float]], trips: list[tuple[Any, Any]], **more: Any) -> dict[str, Any]:
    first, *others = ({"preset": "jackal", "start": start, "goal": goal} for start, goal in trips)
    robots = {"robot": first, "other_robots": others}
    return {"name": name, "time_limit": sized(60, 1), "world": {"walls": walls}, **robots, **more}


def corners() -> dict[str, Any]:
    """Four swap the corners of a room, among six people."""
    trips = [(_near(x, y), _near(-x, -y)) for x, y in ((-4, -4), (4, 4), (-4, 4), (4, -4))]
    return _jackals("corners", _room(-6, -6, 6, 6), trips, crowd={"model": "calibrated", "count": 6})


def corridor(width: float) -> dict[str, Any]:
    """Two swap the rooms at the ends of a corridor of 6 m."""
    side = width / 2
    walls = [[x, sign * side, x, sign * 3] for x in (-3, 3) for sign in (-1, 1)]
    walls += [[-3, side, 3, side], [-3, -side, 3, -side], *_room(-8, -3, 8, 3)]
    return _jackals(f"corridor, {width:g} m", walls, [(_near(x, 0), _near(-x, 0, 1.5)) for x in (-6, 6)])


def door() -> dict[str, Any]:
    """Two swap rooms through an opening of 0.9 m."""
    walls = [*_room(-6, -3, 6, 3), [0, -3, 0, -0.45], [0, 0.45, 0, 3]]
    return _jackals("door, 0.9 m", walls, [(_near(x, 0, 1), _near(-x, 0, 1.5)) for x in (-4, 4)])


def meetings() -> list[dict[str, Any]]:
    return [corners(), corridor(2.0), corridor(1.4), corridor(0.9), door()]


def tick_ms(count: int) -> float:
    """The CPU time of a tick, while that many cross a circle among ten people."""
    points = [(9 * math.cos(angle), 9 * math.sin(angle)) for angle in (math.tau * k / count for k in range(count))]
    trips = [([x, y], [-x, -y]) for x, y in points]
    episode = Episode(_jackals("circle", _room(-11, -11, 11, 11), trips, crowd={"count": 10}))
    episode.step()
    started = time.process_time()
    for _ in range(TIMED_TICKS):
        episode.step()
    return 1000 * (time.process_time() - started) / TIMED_TICKS


def main() -> None:
    rows = summaries(meetings(), episodes=EPISODES, vary={"sensors.detector": sized(["ideal", "lidar"], ["ideal"])})
    cells = [
        [
            row["scenario"],
            *row["varied"].values(),
            row["all_arrived"],
            "{:.2f} to {:.2f}".format(*row["all_arrived_ci"]),
            row["last_arrival"] or "-",
        ]
        for row in rows
    ]
    show(
        f"Jackals that meet, {EPISODES} episodes each",
        ["Scenario", "Detector", "All arrive", "95%", "Last arrival (s)"],
        cells,
    )
    tick_ms(COUNTS[1])  # so that nothing is compiled or loaded while the others are timed
    costs = [[count, (cost := tick_ms(count)), cost / count] for count in COUNTS]
    show("The CPU time of a tick", ["Robots", "Tick (ms)", "For each robot (ms)"], costs)
