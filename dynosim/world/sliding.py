"""Forecast paths that slide along walls instead of crossing them."""

from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.records import Forecast
from dynosim.world.walls import Walls, cast_ray, nearest_wall

_MIN_CLEARANCE = 0.12  # metres between a wall and the centre of a person who slides along it
_START_SEARCH_RADIUS = 2.0  # metres; one wide search at the start, which all of a person's samples share
_SEARCH_RADIUS = 1.0  # metres; a wider search takes longer, but is repeated less often


def slide_along_walls(forecast: Forecast, positions: Floats, walls: Walls) -> Forecast:
    """A copy of the forecast of people at `positions` (N, 2), in which no mean or sample crosses a wall."""
    starts, means = np.ascontiguousarray(positions), forecast.means[:, None].copy()
    samples = None if forecast.samples is None else np.array(forecast.samples, float, order="C")
    for paths in (means, samples):
        if paths is not None:
            _slide_paths(walls, starts, paths)
    return replace(forecast, means=means[:, 0], samples=samples)


@compiled
def _slide_paths(walls: Walls, starts: Floats, paths: Floats) -> None:
    """Make `paths` (N, S, H, 2) from `starts` (N, 2) slide along the walls that they would cross, in place."""
    for person in range(len(paths)):
        start_x, start_y = starts[person, 0], starts[person, 1]
        start_clearance = nearest_wall(walls, start_x, start_y, _START_SEARCH_RADIUS, walls.members, 0)[0]
        margin = min(_MIN_CLEARANCE, start_clearance)
        for sample in range(paths.shape[1]):
            x, y, clearance = start_x, start_y, start_clearance  # a lower bound, which saves most searches
            for step in range(paths.shape[2]):
                dx, dy = paths[person, sample, step, 0] - x, paths[person, sample, step, 1] - y
                if length(dx, dy) > clearance - margin:
                    clearance, wall_x, wall_y = nearest_wall(walls, x, y, _SEARCH_RADIUS, walls.members, 0)
                    if length(dx, dy) > clearance - margin:
                        dx, dy = _limit_step(walls, x, y, dx, dy, x - wall_x, y - wall_y, clearance - margin)
                x, y, clearance = x + dx, y + dy, clearance - length(dx, dy)
                paths[person, sample, step, 0], paths[person, sample, step, 1] = x, y


@compiled
def _limit_step(
    walls: Walls, x: float, y: float, dx: float, dy: float, normal_x: float, normal_y: float, gap: float
) -> tuple[float, float]:
    """Limit the step to `gap` metres towards the nearest wall, then shorten it to end before any other wall."""
    norm = length(normal_x, normal_y)
    if norm > 0:  # false for NaN, which means that no wall is near
        excess = min((dx * normal_x + dy * normal_y) / norm + max(gap, 0.0), 0.0)
        dx, dy = dx - excess * normal_x / norm, dy - excess * normal_y / norm
    distance = max(length(dx, dy), 1e-9)
    free = cast_ray(walls, x, y, dx / distance, dy / distance, distance + _MIN_CLEARANCE) - _MIN_CLEARANCE
    fraction = min(max(free / distance, 0.0), 1.0)
    return fraction * dx, fraction * dy
