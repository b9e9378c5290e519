"""An occupancy grid that grows to hold whatever it is shown (Moravec and Elfes' clamped log-odds, in integers)."""

import math

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import to_world
from dynosim.core.records import OccupancyMap, Scan
from dynosim.slam.mapping.ray_tracing import HIT, Cells, add_cells, extent, look_up, trace_scan

_SPARE = 64  # cells added beyond need, so that growing is rare
_MOST_CELLS = 1_000_000_000
# A lidar that reaches further than rooms are long, and has no return, has mostly met glass or black paint.
_ROOMY, _BEFORE_GLASS = 20.0, 2.5  # metres


class OccupancyGrid:
    """`evidence[row, column]` is above 0 where occupied, below 0 where free, and 0 where never seen.

    Row 0 is at the bottom. Returns beyond `max_range` only clear cells, and a beam without a return clears
    up to `open_range` at most. A cell long seen free turns occupied after `hits_to_occupy` scans.
    """

    def __init__(
        self, resolution: float = 0.05, *, max_range: float = 30.0, open_range: float = 10.0, hits_to_occupy: int = 2
    ) -> None:
        self.resolution = resolution
        self.evidence: Cells = np.zeros((0, 0), np.int8)
        self.corner = (0, 0)  # the column and row of evidence[0, 0], counted from the frame's origin
        self._max_range, self._open_range = max_range, min(open_range, max_range)
        self._least = HIT // 2 - HIT * hits_to_occupy

    @property
    def origin(self) -> Floats:
        """The pose of the lower-left corner. It moves by whole cells as the grid grows."""
        return np.array([self.corner[0] * self.resolution, self.corner[1] * self.resolution, 0.0])

    def insert(self, pose: Floats, scan: Scan, masked: Bools | None = None) -> None:
        """Add a scan taken by a robot at `pose`. A `masked` beam clears the way to its return, but marks nothing."""
        cos, sin, scale = math.cos(pose[2]), math.sin(pose[2]), 1 / self.resolution
        x = (pose[0] + cos * scan.origin[0] - sin * scan.origin[1]) * scale
        y = (pose[1] + sin * scan.origin[0] + cos * scan.origin[1]) * scale
        angles, ranges = np.asarray(scan.bearings, float) + pose[2], np.asarray(scan.ranges, float) * scale
        ranges[~np.isfinite(angles)] = np.nan
        trusted = 0.95 * scan.reach if scan.reach <= _ROOMY else _BEFORE_GLASS
        limits = self._max_range * scale, min(self._open_range, trusted) * scale
        self._hold(*extent(x, y, angles, ranges, *limits))
        masked = np.zeros(len(ranges), bool) if masked is None else masked
        trace_scan(self.evidence, x - self.corner[0], y - self.corner[1], angles, ranges, masked, *limits, self._least)

    def add(self, evidence: Cells, origin: Floats) -> None:
        """Add the evidence of another grid of the same resolution, whose lower-left corner is at the pose `origin`."""
        if not evidence.size:
            return
        rows, columns = evidence.shape
        place = np.array([origin[0] / self.resolution, origin[1] / self.resolution, origin[2]])
        corners = to_world(place, np.array([[0.0, 0], [columns, 0], [0, rows], [columns, rows]]))
        self._hold(*corners.min(axis=0), *corners.max(axis=0))
        add_cells(self.evidence, evidence, place[0] - self.corner[0], place[1] - self.corner[1], place[2], self._least)

    def at(self, points: Floats) -> Cells:
        """The evidence at each of `points` (N, 2); 0 outside the grid."""
        left, bottom, _ = self.origin
        return look_up(self.evidence, left, bottom, self.resolution, np.ascontiguousarray(points, float))

    def cropped(self) -> tuple[Cells, Floats]:
        """A copy of the part that has been seen, with a rim of one cell, and the pose of its lower-left corner."""
        rows, columns = np.flatnonzero(self.evidence.any(axis=1)), np.flatnonzero(self.evidence.any(axis=0))
        if not len(rows):
            return np.zeros((1, 1), np.int8), self.origin
        seen = self.evidence[rows[0] - 1 : rows[-1] + 2, columns[0] - 1 : columns[-1] + 2]
        return seen.copy(), self.origin + self.resolution * np.array([columns[0] - 1, rows[0] - 1, 0])

    def as_map(self, hits: int = 1) -> OccupancyMap:
        """What has been seen. A cell with fewer than `hits` returns to its credit, and not free, is unknown."""
        evidence, origin = self.cropped()
        occupied = evidence > (hits - 1) * HIT
        # A slit of one cell is the inside of a thin wall, or fell between two beams.
        slits = (occupied[:-2, 1:-1] & occupied[2:, 1:-1]) | (occupied[1:-1, :-2] & occupied[1:-1, 2:])
        occupied[1:-1, 1:-1] |= slits & (evidence[1:-1, 1:-1] > -HIT)
        return OccupancyMap(occupied | (evidence >= 0), self.resolution, origin, ~occupied & (evidence >= 0))

    def _hold(self, left: float, bottom: float, right: float, top: float) -> None:
        """Grow until this box, in cells, lies inside with two cells to spare."""
        (column, row), (rows, columns) = self.corner, self.evidence.shape
        if not rows:
            column, row = math.floor(left), math.floor(bottom)
        wanting = (row - bottom, top - row - rows, column - left, right - column - columns)
        below, above, before, after = (math.ceil(cells) + _SPARE if cells > -3 else 0 for cells in wanting)
        if below or above or before or after:
            height, width = below + rows + above, before + columns + after
            if height * width > _MOST_CELLS:
                raise InputError(
                    f"the map would be {width * self.resolution:.0f} by {height * self.resolution:.0f} m, which is too "
                    "many cells; check the odometry's units, or raise tracker.mapping.resolution"
                )
            grown = np.zeros((height, width), np.int8)
            grown[below : below + rows, before : before + columns] = self.evidence
            self.evidence, self.corner = grown, (column - before, row - below)
