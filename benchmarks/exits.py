"""The flow of the calibrated crowd through an exit, against the exit's width."""

from typing import Any

import numpy as np

from benchmarks import walker_runs as runs
from benchmarks.common import show, sized
from dynosim.training.calibration.clips import DT

WIDTHS = (0.8, 1.0, 1.2, 1.6, 2.0, 2.5, 3.0)  # metres
_PEOPLE_PER_METRE = 60  # of width: enough for half a minute of flow


def room(width: float, depth: float) -> dict[str, Any]:
    """People stand in a room of 10 by 10 m. They leave by an exit at x = 0, and walk on for 6 m."""
    jambs = [[[0, y * width / 2], [depth, y * width / 2], [depth, y * 5], [0, y * 5]] for y in (-1, 1)]
    walls = [[0, 5, -10, 5], [-10, 5, -10, -5], [-10, -5, 0, -5]]
    route = {"start": {"x": [-10, 0], "y": [-5, 5]}, "waypoints": [{"x": depth + 6, "y": [-2, 2]}], "then": "leave"}
    crowd = {"count": round(_PEOPLE_PER_METRE * width), "routes": [route]}
    return {"world": {"walls": walls, "polygons": jambs}, "crowd": crowd}


def flow(walk: runs.Walk, width: float, depth: float, seed: int) -> float:
    """People per second, between the first and the last fifth of the crowd."""
    is_out = walk(room(width, depth), 450, seed)[..., 0] > depth
    times = np.sort(np.where(is_out.any(axis=0), DT * is_out.argmax(axis=0), np.inf))
    first, last = len(times) // 5, 4 * len(times) // 5
    return float((last - first) / (times[last] - times[first]))


def main() -> None:
    walk, seeds = runs.walk_with({"model": "calibrated"}), range(sized(3, 1))
    rows = []
    for width in sized(WIDTHS, WIDTHS[:1]):
        door, passage = (float(np.mean([flow(walk, width, depth, seed) for seed in seeds])) for depth in (0.2, 1.0))
        rows.append([f"{width:g}", door, door / width, passage, passage / width])
    titles = ["Width (m)", "0.2 m deep: people per second", "Per metre", "1 m deep: people per second", "Per metre"]
    show(f"Flow through an exit, mean of {len(seeds)} seeds", titles, rows)
