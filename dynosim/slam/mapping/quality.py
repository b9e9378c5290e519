"""Measures of a finished map, and the bounded sample of returns from which they are computed."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dynosim.core.arrays import Floats
from dynosim.core.geometry import compose, to_local
from dynosim.core.records import OccupancyMap

_EXPLAINED_DISTANCE = 0.15  # metres from the centre of an occupied cell, for the lidar's noise and the cell's size
_MAX_SAMPLE = 40_000  # returns; half as many still give a share to within 0.01


@dataclass(frozen=True, slots=True)
class MapQuality:
    """How far a map can be trusted."""

    explained: float  # the share of the mapped returns that end within 0.15 m of an occupied cell; 0 without returns
    free_area: float  # m²
    unconstrained_time: float  # seconds for which the scans left the position in some direction, or the heading, open


class ReturnSample:
    """A uniform random sample of the mapped returns, which is halved whenever it is full."""

    def __init__(self) -> None:
        self._rows = np.empty((_MAX_SAMPLE, 3))  # the number of the scan, and x and y in the robot's frame
        self._count, self._share = 0, 1.0
        self._rng = np.random.default_rng(0)

    def add(self, scan_number: int, points: Floats) -> None:
        points = points[self._rng.random(len(points)) < self._share]
        while self._count + len(points) > _MAX_SAMPLE:
            kept = self._rows[: self._count][self._rng.random(self._count) < 0.5]
            self._rows[: len(kept)], self._count, self._share = kept, len(kept), self._share / 2
            points = points[self._rng.random(len(points)) < 0.5]
        rows = self._rows[self._count : self._count + len(points)]
        rows[:, 0], rows[:, 1:] = scan_number, points
        self._count += len(points)

    def explained(self, poses: Floats, occupancy: OccupancyMap) -> float:
        """The share of the sample that ends near an occupied cell, with the robot at `poses`, one for each scan."""
        assert occupancy.unknown is not None
        rows, cells = self._rows[: self._count], np.argwhere(occupancy.blocked & ~occupancy.unknown)[:, ::-1]
        if not len(rows) or not len(cells):
            return 0.0
        ends = compose(poses[rows[:, 0].astype(int)], np.column_stack([rows[:, 1:], np.zeros(len(rows))]))
        tree = KDTree((cells + 0.5) * occupancy.resolution)
        limit = max(_EXPLAINED_DISTANCE, occupancy.resolution)  # a return may lie anywhere in a coarse cell
        return float(np.mean(tree.query(to_local(occupancy.origin, ends[:, :2]))[0] <= limit))
