"""Measures of a finished map, and the bounded sample of returns from which they are computed."""

from array import array
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from dynosim.core.arrays import Floats
from dynosim.core.geometry import compose, to_local
from dynosim.core.records import OccupancyMap

_EXPLAINED_DISTANCE = 0.15  # metres from the centre of an occupied cell, for the lidar's noise and the cell's size
_MAX_SAMPLE = 120_000  # returns; half as many still show the walls in a plot


@dataclass(frozen=True, slots=True)
class MapQuality:
    """How far a map can be trusted."""

    explained: float  # the share of the mapped returns that end within 0.15 m of an occupied cell; 0 without returns
    free_area: float  # m²
    unconstrained_time: float  # seconds for which the scans left the position in some direction, or the heading, open
    returns: Floats = field(repr=False, compare=False)  # (N, 2), the sample from which `explained` is computed


class ReturnSample:
    """A uniform random sample of the mapped returns, which is halved whenever it is full."""

    def __init__(self) -> None:
        self._rows = array("d")  # of the number of the scan, and x and y in the robot's frame
        self._share, self._rng = 1.0, np.random.default_rng(0)

    def add(self, scan_number: int, points: Floats) -> None:
        points = points[self._rng.random(len(points)) < self._share]
        self._rows.frombytes(np.column_stack([np.full(len(points), scan_number), points]).tobytes())
        if len(self._rows) > 3 * _MAX_SAMPLE:
            rows, self._share = np.reshape(self._rows, (-1, 3)), self._share / 2
            self._rows = array("d", rows[self._rng.random(len(rows)) < 0.5].tobytes())

    def points(self, poses: Floats) -> Floats:
        """The sample in the map's frame, with the robot at `poses`, one for each scan."""
        numbers, x, y = np.array(self._rows).reshape(-1, 3).T
        return compose(poses[numbers.astype(int)], np.column_stack([x, y, np.zeros(len(x))]))[:, :2]


def explained_share(returns: Floats, occupancy: OccupancyMap) -> float:
    """The share of these returns (N, 2) that end near an occupied cell."""
    assert occupancy.unknown is not None
    cells = np.argwhere(occupancy.blocked & ~occupancy.unknown)[:, ::-1]
    if not len(returns) or not len(cells):
        return 0.0
    tree = KDTree((cells + 0.5) * occupancy.resolution)
    limit = max(_EXPLAINED_DISTANCE, occupancy.resolution)  # a return may lie anywhere in a coarse cell
    return float(np.mean(tree.query(to_local(occupancy.origin, returns))[0] <= limit))
