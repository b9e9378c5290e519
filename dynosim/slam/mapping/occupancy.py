"""An occupancy grid that grows as needed, with Moravec and Elfes' clamped log-odds as integer evidence."""

import math

import numpy as np
from numpy.typing import NDArray

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.errors import InputError
from dynosim.core.geometry import from_polar, to_world
from dynosim.core.records import OccupancyMap, Scan

Cells = NDArray[np.int8]

HIT = 12  # evidence that a return adds to its cell
MISS = 6  # evidence that a beam takes from each cell that it crosses
_GRAZING_MISS = 1  # less, because just before its return a beam may already be in the wall's cells
_GRAZING_FLOOR = -6  # the lowest evidence that such misses can give
_GRAZING_DEPTH = 1.6  # cells from the surface, along its normal, in which a miss is of that kind
_MAX_EVIDENCE = 40  # so that seven misses clear a cell, however long it was occupied
_GROWTH_MARGIN = 64  # extra cells, so that the grid seldom has to grow
_MAX_CELLS = 1_000_000_000  # one gigabyte


class OccupancyGrid:
    """`evidence[row, column]` is above 0 where occupied, below 0 where free, and 0 where never seen.

    Row 0 is at the bottom. Returns beyond `max_range` only clear cells, and beams without a return are left to
    `open_space`. A cell that has long been free becomes occupied after `hits_to_occupy` scans.
    """

    def __init__(self, resolution: float = 0.05, *, max_range: float = 30.0, hits_to_occupy: int = 2) -> None:
        self.resolution = resolution
        self.evidence: Cells = np.zeros((0, 0), np.int8)
        self.corner = (0, 0)  # the column and row of evidence[0, 0], counted from the frame's origin
        self._max_range = max_range
        self._floor = HIT // 2 - HIT * hits_to_occupy  # the lowest evidence

    @property
    def origin(self) -> Floats:
        """The pose of the lower-left corner, which moves by whole cells as the grid grows."""
        return np.array([self.corner[0] * self.resolution, self.corner[1] * self.resolution, 0.0])

    def insert(self, pose: Floats, scan: Scan, masked: Bools | None = None) -> None:
        """Add a scan taken by a robot at `pose`. A `masked` beam clears the cells up to its return, but marks none."""
        cos, sin, scale = math.cos(pose[2]), math.sin(pose[2]), 1 / self.resolution
        x = (pose[0] + cos * scan.origin[0] - sin * scan.origin[1]) * scale
        y = (pose[1] + sin * scan.origin[0] + cos * scan.origin[1]) * scale
        angles, ranges = np.asarray(scan.bearings, float) + pose[2], np.asarray(scan.ranges, float) * scale
        valid = np.isfinite(angles) & np.isfinite(ranges) & (ranges > 0)
        ranges[~valid] = np.nan
        limit = self._max_range * scale
        ends = from_polar(np.array([x, y, 0.0]), np.minimum(ranges[valid], limit), angles[valid])
        self.grow_to(np.vstack([ends, (x, y)]))
        masked = np.zeros(len(ranges), bool) if masked is None else masked
        _trace_scan(self.evidence, x - self.corner[0], y - self.corner[1], angles, ranges, masked, limit, self._floor)

    def add(self, evidence: Cells, origin: Floats) -> None:
        """Add the evidence of another grid of the same resolution, whose lower-left corner is at the pose `origin`."""
        if not evidence.size:
            return
        rows, columns = evidence.shape
        pose = np.array([origin[0] / self.resolution, origin[1] / self.resolution, origin[2]])
        self.grow_to(to_world(pose, np.array([[0.0, 0], [columns, 0], [0, rows], [columns, rows]])))
        _add_cells(self.evidence, evidence, pose[0] - self.corner[0], pose[1] - self.corner[1], pose[2], self._floor)

    def at(self, points: Floats) -> Cells:
        """The evidence at each of `points` (N, 2); 0 outside the grid."""
        left, bottom, _ = self.origin
        return look_up(self.evidence, left, bottom, self.resolution, np.ascontiguousarray(points, float))

    def crop(self) -> tuple[Cells, Floats]:
        """A copy of the part that has been seen, with a border of one cell, and the pose of its lower-left corner."""
        rows, columns = np.flatnonzero(self.evidence.any(axis=1)), np.flatnonzero(self.evidence.any(axis=0))
        if not len(rows):
            return np.zeros((1, 1), np.int8), self.origin
        seen = self.evidence[rows[0] - 1 : rows[-1] + 2, columns[0] - 1 : columns[-1] + 2]
        return seen.copy(), self.origin + self.resolution * np.array([columns[0] - 1, rows[0] - 1, 0])

    def as_map(self, hits: int = 1) -> OccupancyMap:
        """The part that has been seen. A cell that is not free, and has fewer than `hits` net hits, is unknown."""
        evidence, origin = self.crop()
        occupied = evidence > (hits - 1) * HIT
        # A gap of one cell is the inside of a thin wall, or lies between two beams.
        gaps = (occupied[:-2, 1:-1] & occupied[2:, 1:-1]) | (occupied[1:-1, :-2] & occupied[1:-1, 2:])
        occupied[1:-1, 1:-1] |= gaps & (evidence[1:-1, 1:-1] > -HIT)
        return OccupancyMap(occupied | (evidence >= 0), self.resolution, origin, ~occupied & (evidence >= 0))

    def grow_to(self, points: Floats) -> None:
        """Grow until these points (N, 2), in cells, lie inside with a margin of two cells."""
        (left, right), (bottom, top) = ((axis.min(), axis.max()) for axis in points.T)
        (column, row), (rows, columns) = self.corner, self.evidence.shape
        if not rows:
            column, row = math.floor(left), math.floor(bottom)
        missing = (row - bottom, top - row - rows, column - left, right - column - columns)
        below, above, before, after = (math.ceil(cells) + _GROWTH_MARGIN if cells > -3 else 0 for cells in missing)
        if below or above or before or after:
            height, width = below + rows + above, before + columns + after
            if height * width > _MAX_CELLS:
                raise InputError(
                    f"the map would be {width * self.resolution:.0f} by {height * self.resolution:.0f} m, which is too "
                    "many cells; check the odometry's units, or raise tracker.mapping.resolution"
                )
            grown = np.zeros((height, width), np.int8)
            grown[below : below + rows, before : before + columns] = self.evidence
            self.evidence, self.corner = grown, (column - before, row - below)


@compiled
def _trace_scan(
    cells: Cells, x: float, y: float, angles: Floats, ranges: Floats, masked: Bools, max_range: float, floor: int
) -> None:
    """Add one scan from (x, y). Lengths are in cells, NaN is no return, and the grid must hold every beam.

    Evidence of 0 means never seen, so an update that gives 0 stores -1.
    """
    beams = len(ranges)
    hits, count = np.empty((beams, 3), np.int64), 0
    for beam in range(beams):
        if 0 < ranges[beam] <= max_range and not masked[beam]:
            row, column = int(y + ranges[beam] * math.sin(angles[beam])), int(x + ranges[beam] * math.cos(angles[beam]))
            hits[count, 0], hits[count, 1], hits[count, 2] = row, column, cells[row, column]
            count += 1

    for beam in range(beams):
        distance, before, after = ranges[beam], max(beam - 1, 0), min(beam + 1, beams - 1)
        if math.isnan(distance):
            continue
        # The neighbouring returns give the angle at which the beam hits the surface.
        slope = 20.0
        for other in (before, after):
            if other != beam and not math.isnan(ranges[other]):
                across = distance * abs(math.sin(angles[other] - angles[beam])) + 1e-9
                slope = min(slope, abs(ranges[other] - distance) / across)
        clear = min(
            max(distance - _GRAZING_DEPTH * math.sqrt(1 + slope * slope), distance / 2 - _GRAZING_DEPTH), max_range
        )
        end = clear if masked[beam] else min(distance, max_range)
        cos, sin = math.cos(angles[beam]), math.sin(angles[beam])
        stride = 1 / max(abs(cos), abs(sin))
        dx, dy, clear_steps = cos * stride, sin * stride, max(math.ceil(clear / stride), 0)
        for step in range(clear_steps):
            cell = np.uint32(y + step * dy), np.uint32(x + step * dx)  # unsigned, so numba skips its sign check
            value = max(cells[cell] - MISS, floor)
            cells[cell] = value - (value == 0)
        for step in range(clear_steps, math.ceil(end / stride)):
            cell = np.uint32(y + step * dy), np.uint32(x + step * dx)
            if cells[cell] > _GRAZING_FLOOR:
                value = cells[cell] - _GRAZING_MISS
                cells[cell] = value - (value == 0)

    # A return outweighs all the beams of the same scan that passed through its cell.
    for hit in range(count):
        value = min(hits[hit, 2] + HIT, _MAX_EVIDENCE)
        cells[hits[hit, 0], hits[hit, 1]] = value - (value == 0)


@compiled
def _add_cells(cells: Cells, others: Cells, x: float, y: float, turn: float, floor: int) -> None:
    """Add the evidence of another grid, whose corner lies at (x, y) cells and which is rotated by `turn`."""
    cos, sin = math.cos(turn), math.sin(turn)
    rows, columns = others.shape
    left = x + min(columns * cos, 0.0) + min(-rows * sin, 0.0)
    bottom = y + min(columns * sin, 0.0) + min(rows * cos, 0.0)
    right, top = left + abs(columns * cos) + abs(rows * sin), bottom + abs(columns * sin) + abs(rows * cos)
    for row in range(max(int(bottom), 0), min(int(top) + 1, cells.shape[0])):
        for column in range(max(int(left), 0), min(int(right) + 1, cells.shape[1])):
            dx, dy = column + 0.5 - x, row + 0.5 - y
            u, v = cos * dx + sin * dy, cos * dy - sin * dx
            if 0 <= u < columns and 0 <= v < rows and others[np.uint32(v), np.uint32(u)] != 0:
                evidence, old = others[np.uint32(v), np.uint32(u)], cells[row, column]
                if _GRAZING_FLOOR <= evidence < 0:  # beams that only grazed a wall must not add up to erase it
                    value = min(max(old + evidence // 2, _GRAZING_FLOOR), old)
                else:
                    value = min(max(old + evidence, floor), _MAX_EVIDENCE)
                cells[row, column] = value - (value == 0)


@compiled
def look_up(cells: Cells, left: float, bottom: float, resolution: float, points: Floats) -> Cells:
    found = np.zeros(len(points), np.int8)
    for index in range(len(points)):
        column, row = (points[index, 0] - left) / resolution, (points[index, 1] - bottom) / resolution
        if 0 <= column < cells.shape[1] and 0 <= row < cells.shape[0]:
            found[index] = cells[int(row), int(column)]
    return found
