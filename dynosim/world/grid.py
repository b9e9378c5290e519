"""Conversions between cells and segments: the outline of an occupancy map, and distance fields."""

import math
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import distance_to_segment, to_local, to_world
from dynosim.core.records import OccupancyMap


@dataclass(frozen=True, slots=True)
class Grid:
    """A distance field: metres from each cell's centre to the nearest wall, up to a limit, and 0 inside solids."""

    clearance: Floats  # [row, column], row 0 at the bottom
    resolution: float
    origin: Floats  # the pose of the lower-left corner

    def cells(self, points: Floats) -> Ints:
        """The (row, column) under each point, which may lie outside the grid."""
        return np.floor(to_local(self.origin, points) / self.resolution).astype(np.int64)[..., ::-1]

    def covers(self, points: Floats, margin: float) -> bool:
        """Whether all the points lie at least `margin` metres inside the grid."""
        cells, border = self.cells(points), margin / self.resolution
        return bool(((cells >= border) & (cells < np.array(self.clearance.shape) - border)).all())

    def centres(self, cells: Ints) -> Floats:
        return to_world(self.origin, (cells[..., ::-1] + 0.5) * self.resolution)


def outline(occupancy: OccupancyMap) -> Floats:
    """The borders between free and blocked cells, as segments. Everything outside the map counts as blocked."""
    padded = np.pad(occupancy.blocked, 1, constant_values=True)
    horizontal = _runs(padded[1:, 1:-1] != padded[:-1, 1:-1])
    vertical = _runs((padded[1:-1, 1:] != padded[1:-1, :-1]).T)[:, [1, 0, 3, 2]]
    ends = np.vstack([horizontal, vertical]).reshape(-1, 2) * occupancy.resolution
    return to_world(occupancy.origin, ends).reshape(-1, 4)


def _runs(edges: Bools) -> Ints:
    """(start, row, end, row) of each unbroken run along a row."""
    changes = np.diff(np.pad(edges, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    rows, starts = np.nonzero(changes == 1)
    return np.column_stack([starts, rows, np.nonzero(changes == -1)[1], rows])


def rasterise(segments: Floats, solid: Bools, resolution: float, origin: Floats, reach: float) -> Grid:
    """The distance field of `segments`, up to `reach` metres, on a grid shaped like `solid`."""
    in_cells = to_local(origin, segments.reshape(-1, 2)).reshape(-1, 4) / resolution
    distances = _distance_field(in_cells, solid.shape[0], solid.shape[1], reach / resolution) * resolution
    distances[solid] = 0.0
    return Grid(distances, resolution, origin)


def with_points(grid: Grid, points: Floats, reach: float) -> Grid:
    """A copy of the grid, with walls at `points` too."""
    squares, scale = grid.clearance**2, grid.resolution
    _add_points(squares, to_local(grid.origin, points), scale, math.ceil(reach / scale))
    return Grid(np.sqrt(squares, out=squares), scale, grid.origin)


@compiled
def _add_points(squares: Floats, points: Floats, resolution: float, reach: int) -> None:
    """Lower squared distances near `points`. Row and column terms are separate, so the inner loop vectorises."""
    across = np.empty(2 * reach + 1)
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        first = max(int(x / resolution) - reach, 0)
        width = min(int(x / resolution) + reach + 1, squares.shape[1]) - first
        for column in range(width):
            across[column] = ((first + column + 0.5) * resolution - x) ** 2
        for row in range(max(int(y / resolution) - reach, 0), min(int(y / resolution) + reach + 1, len(squares))):
            down, line = ((row + 0.5) * resolution - y) ** 2, squares[row, first:]
            for column in range(width):
                line[column] = min(line[column], down + across[column])


@compiled
def _distance_field(segments: Floats, rows: int, columns: int, reach: float) -> Floats:
    distances = np.full((rows, columns), reach)
    for x1, y1, x2, y2 in segments:
        for row in range(max(int(min(y1, y2) - reach), 0), min(math.ceil(max(y1, y2) + reach), rows)):
            for column in range(max(int(min(x1, x2) - reach), 0), min(math.ceil(max(x1, x2) + reach), columns)):
                distance = distance_to_segment(column + 0.5, row + 0.5, x1, y1, x2, y2)
                distances[row, column] = min(distances[row, column], distance)
    return distances


def polygon_edges(polygon: Floats) -> Floats:
    return np.hstack([polygon, np.roll(polygon, -1, axis=0)])


@compiled
def inside_polygon(points: Floats, polygon: Floats) -> Bools:
    """Which points lie inside the polygon, by the even-odd rule."""
    inside = np.zeros(len(points), np.bool_)
    for corner in range(len(polygon)):
        (x1, y1), (x2, y2) = polygon[corner - 1], polygon[corner]
        for index in range(len(points)):
            x, y = points[index, 0], points[index, 1]
            if (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1):
                inside[index] = not inside[index]
    return inside
