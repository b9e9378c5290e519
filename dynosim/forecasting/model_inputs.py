"""What a trained model is shown. Training and running build it with the same code."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.forecasting.surroundings import SURROUNDINGS

NEIGHBOURS = 6
_REACH = 6.0
_LOOKAHEAD = 2.0  # seconds


class ModelInputs(NamedTuple):
    history: np.ndarray  # (N, T, 2), relative to the present position; 0 where unknown
    known: np.ndarray  # (N, T), 1 or 0
    traits: np.ndarray  # (N, 3): is the robot; standard deviation of position, and of velocity
    edges: np.ndarray  # (2, E): neighbour, then target. Everyone is their own neighbour too.
    offsets: np.ndarray  # (E, 2), from the target to the neighbour
    surroundings: np.ndarray  # (N, SURROUNDINGS): walls and flow, which a model of version 1 does not take


def model_inputs(
    past: Floats, traits: Floats, dt: float, scene_starts: Ints | None = None, around: Floats | None = None
) -> ModelInputs:
    """`past` (N, T, 2) has NaN where unknown. Rows from each of `scene_starts` on form a scene of their own."""
    positions = np.ascontiguousarray(past[:, -1])
    history = past - positions[:, None]
    known = ~np.isnan(history[..., 0])
    history[~known] = 0.0
    bounds = np.append([0] if scene_starts is None else scene_starts, len(past))
    edges = _neighbours(positions, -history[:, -2] / dt, bounds)
    offsets = positions[edges[0]] - positions[edges[1]]
    around = np.zeros((len(past), SURROUNDINGS)) if around is None else around
    single = partial(np.array, dtype=np.float32)
    return ModelInputs(single(history), single(known), single(traits), edges, single(offsets), single(around))


@compiled
def _neighbours(positions: Floats, velocities: Floats, bounds: Ints) -> Ints:
    """Those who are close, or soon will be: the nearest few within the radius of DynoSLAM's equation 7."""
    edges, count = np.empty((2, len(positions) * (NEIGHBOURS + 1)), np.int64), 0
    for scene in range(len(bounds) - 1):
        first = bounds[scene]
        near, remoteness = np.empty(bounds[scene + 1] - first, np.int64), np.empty(bounds[scene + 1] - first)
        for target in range(first, bounds[scene + 1]):
            found = 0
            for other in range(first, bounds[scene + 1]):
                x, y = positions[other, 0] - positions[target, 0], positions[other, 1] - positions[target, 1]
                distance = length(x, y)
                if other != target and not distance < _REACH:
                    continue
                vx, vy = velocities[other, 0] - velocities[target, 0], velocities[other, 1] - velocities[target, 1]
                soon = min(max(-(x * vx + y * vy) / (vx * vx + vy * vy + 1e-6), 0.0), _LOOKAHEAD)
                passing = length(x + soon * vx, y + soon * vy) + 0.4 * distance
                near[found], remoteness[found] = other, -1.0 if other == target else passing
                found += 1
            for _ in range(min(NEIGHBOURS + 1, found)):
                nearest = remoteness[:found].argmin()
                edges[0, count], edges[1, count], remoteness[nearest] = near[nearest], target, np.inf
                count += 1
    return edges[:, :count].copy()
