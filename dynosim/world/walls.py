"""Wall segments in a uniform grid, and the queries that forces, sensors and planners share."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import closest_on_segment, distance_to_segment, length, ray_to_segment

MAX_CONTACTS = 4  # wall surfaces that act on one body at a time
_MIN_CELL = 1.0  # metres, the side of a grid cell
_PIECE_LENGTH = 3.1  # cells; a long line is checked in pieces, so that each bounding box is small
_MAX_CELLS_ACROSS = 1000  # bounds memory; a larger world gets larger cells


class Walls(NamedTuple):
    """Cell c = row * columns + column holds the segments `members[starts[c]:starts[c + 1]]`."""

    members: Floats
    starts: Ints
    left: float
    bottom: float
    cell: float
    columns: int
    rows: int


def index_walls(segments: Floats) -> Walls:
    if not len(segments):
        return Walls(np.empty((0, 4)), np.zeros(1, np.int64), 0.0, 0.0, _MIN_CELL, 0, 0)
    ends = segments.reshape(-1, 2)
    low, size = ends.min(axis=0), np.ptp(ends, axis=0)
    cell = max(_MIN_CELL, float(size.max()) / _MAX_CELLS_ACROSS)
    columns, rows = (int(side / cell) + 1 for side in size)
    empty = Walls(np.empty((0, 4)), np.zeros(1, np.int64), float(low[0]), float(low[1]), cell, columns, rows)
    cells, members = _cells_touched(empty, segments).T
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[order], np.arange(columns * rows + 1)).astype(np.int64)
    return empty._replace(members=segments[members[order]], starts=starts)


@compiled
def _cells_touched(walls: Walls, segments: Floats) -> Ints:
    pairs = []
    for index in range(len(segments)):
        x1, y1, x2, y2 = segments[index]
        first_column, end_column, first_row, end_row = cells_around(walls, x1, y1, x2, y2, 0.0)
        for row in range(first_row, end_row):
            for column in range(first_column, end_column):
                x, y = walls.left + (column + 0.5) * walls.cell, walls.bottom + (row + 0.5) * walls.cell
                if distance_to_segment(x, y, x1, y1, x2, y2) <= 0.71 * walls.cell:
                    pairs.append((row * walls.columns + column, index))
    return np.array(pairs)


@compiled
def cells_around(walls: Walls, x1: float, y1: float, x2: float, y2: float, reach: float) -> tuple[int, int, int, int]:
    """Half-open ranges of the columns and rows within `reach` of a box."""
    scale = 1.0 / walls.cell
    return (
        min(max(math.floor((min(x1, x2) - reach - walls.left) * scale), 0), walls.columns),
        max(min(math.floor((max(x1, x2) + reach - walls.left) * scale) + 1, walls.columns), 0),
        max(math.floor((min(y1, y2) - reach - walls.bottom) * scale), 0),
        min(math.floor((max(y1, y2) + reach - walls.bottom) * scale) + 1, walls.rows),
    )


@compiled
def members_in_row(walls: Walls, row: int, first_column: int, end_column: int) -> range:
    return range(walls.starts[row * walls.columns + first_column], walls.starts[row * walls.columns + end_column])


@compiled
def segment_at(walls: Walls, member: int) -> tuple[float, float, float, float]:
    return walls.members[member, 0], walls.members[member, 1], walls.members[member, 2], walls.members[member, 3]


@compiled
def nearest_wall(
    walls: Walls, x: float, y: float, reach: float, known: Floats, count: int
) -> tuple[float, float, float]:
    """The distance, at most `reach`, and the nearest wall point (NaN if none).

    Points behind the first `count` surfaces in `known`, as `contacts` fills it, are skipped.
    """
    best, best_x, best_y = reach * reach, math.nan, math.nan
    first_column, end_column, first_row, end_row = cells_around(walls, x, y, x, y, reach)
    for row in range(first_row, end_row):
        for member in members_in_row(walls, row, first_column, end_column):
            near_x, near_y = closest_on_segment(x, y, *segment_at(walls, member))
            squared = (x - near_x) ** 2 + (y - near_y) ** 2
            if squared >= best:
                continue
            hidden = False
            for contact in range(count):
                ahead = (near_x - x) * known[contact, 0] + (near_y - y) * known[contact, 1] + known[contact, 2]
                hidden |= ahead < 0.02
            if not hidden:
                best, best_x, best_y = squared, near_x, near_y
    return math.sqrt(best), best_x, best_y


@compiled
def contacts(walls: Walls, x: float, y: float, reach: float, found: Floats) -> int:
    """Fill `found` with (normal x, normal y, distance) of each surface in reach; return how many.

    Points on or behind a nearer surface's tangent are skipped, so a wall acts the same
    whether it is one segment or many, and a corner acts as two walls.
    """
    for count in range(len(found)):
        distance, near_x, near_y = nearest_wall(walls, x, y, reach, found, count)
        if math.isnan(near_x) or distance == 0.0:
            return count
        found[count, 0], found[count, 1] = (x - near_x) / distance, (y - near_y) / distance
        found[count, 2] = distance
    return len(found)


@compiled
def clearance(walls: Walls, x: float, y: float, reach: float) -> float:
    """The distance to the nearest wall, at most `reach`."""
    return nearest_wall(walls, x, y, reach, walls.members, 0)[0]


@compiled
def cast_ray(walls: Walls, x: float, y: float, dx: float, dy: float, reach: float) -> float:
    """The distance along a unit direction to the first wall, or infinity if none is in reach."""
    hit, near = math.inf, 0.0
    while walls.rows and near < min(hit, reach):
        far = near + walls.cell
        first_column, end_column, first_row, end_row = cells_around(
            walls, x + near * dx, y + near * dy, x + far * dx, y + far * dy, 1e-9
        )
        for row in range(first_row, end_row):
            for member in members_in_row(walls, row, first_column, end_column):
                hit = min(hit, ray_to_segment(x, y, dx, dy, *segment_at(walls, member)))
        near = far
    return hit if hit <= reach else math.inf


@compiled
def line_is_clear(walls: Walls, x1: float, y1: float, x2: float, y2: float, margin: float) -> bool:
    """Whether a straight line crosses no wall and stays `margin` away from all of them."""
    dx, dy = x2 - x1, y2 - y1
    pieces = int(length(dx, dy) / (_PIECE_LENGTH * walls.cell)) + 1 if walls.rows else 0
    for piece in range(pieces):
        near, far = piece / pieces, (piece + 1) / pieces
        first_column, end_column, first_row, end_row = cells_around(
            walls, x1 + near * dx, y1 + near * dy, x1 + far * dx, y1 + far * dy, margin + 1e-9
        )
        for row in range(first_row, end_row):
            for member in members_in_row(walls, row, first_column, end_column):
                ax, ay, bx, by = segment_at(walls, member)
                gap = min(
                    distance_to_segment(ax, ay, x1, y1, x2, y2),
                    distance_to_segment(bx, by, x1, y1, x2, y2),
                    distance_to_segment(x1, y1, ax, ay, bx, by),
                    distance_to_segment(x2, y2, ax, ay, bx, by),
                )
                if gap < margin or ray_to_segment(x1, y1, dx, dy, ax, ay, bx, by) <= 1.0:
                    return False
    return True
