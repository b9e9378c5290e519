"""Surfels: short pieces of surface. Each is a row of x, y, normal x, normal y, weight, and travel when last seen.

The normal points to the side from which the surface was seen, so the two faces of a thin wall never match each other.
Clutter, corners and poles have a zero normal. One observation of a wall has weight 1. An object that is small enough
to be a person has less, and its surfels are confirmed only when their weights add up to 1.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled, inlined
from dynosim.core.geometry import length
from dynosim.core.records import Scan

WEIGHT, LAST_SEEN = 4, 5  # columns
MIN_SQUARED_NORMAL = 0.3  # a shorter mean of unit normals has no clear direction
_SPACING = 0.07  # metres over which returns are averaged into one surfel
_NEIGHBOURHOOD = 0.22  # metres on each side of a point, over which its normal is fitted
_MAX_PERSON_WIDTH = 0.8  # metres; anything wider is static
_SMALL_OBJECT_WEIGHT = 0.15  # of one observation, so that seven confirm a surfel
_WALL_ROUGHNESS = 0.025  # metres; of a wall's returns, with a usual lidar
_CELL = 0.3  # metres; a cell of the spatial hash, about the usual search radius
_BUCKETS = 128  # along each axis of the hash, which wraps around and so serves a map of any size


def scan_surfels(scan: Scan, max_range: float = math.inf, roughness: float = _WALL_ROUGHNESS) -> Floats:
    """The surfels of a scan's returns, in the robot's frame."""
    x, y = map(float, scan.origin)
    return extract_surfels(scan.points()[scan.ranges > 0], x, y, max_range, roughness)


@compiled
def extract_surfels(points: Floats, x: float, y: float, max_range: float, roughness: float) -> Floats:
    """Surfels from the returns of a lidar at (x, y), in beam order, with NaN for returns to skip.

    `roughness` is the largest RMS distance, in metres, of points from a line that they are taken to form.
    """
    means, count, first = np.zeros((len(points), 6)), 0, 0
    for beam in range(len(points)):
        px, py = points[beam, 0], points[beam, 1]
        if not 0.0025 < (px - x) ** 2 + (py - y) ** 2 < max_range**2:
            continue
        if count == 0 or (px - points[first, 0]) ** 2 + (py - points[first, 1]) ** 2 > _SPACING**2:
            count, first = count + 1, beam
        means[count - 1, WEIGHT] += 1
        means[count - 1, 0] += (px - means[count - 1, 0]) / means[count - 1, WEIGHT]
        means[count - 1, 1] += (py - means[count - 1, 1]) / means[count - 1, WEIGHT]

    surfels, kept, last, width = np.zeros((count, 6)), 0, -1, 0.0
    for row in range(count):
        if row > last:  # a new cluster of adjacent returns
            last = row
            while last < count - 1 and _distance(means, last, last + 1) < _NEIGHBOURHOOD:
                last += 1
            # Also measure to the middle, because the two ends meet in a cluster that goes round a room.
            width = max(_distance(means, row, last), _distance(means, row, (row + last) // 2))
        low = high = row
        while low > 0 and _distance(means, low - 1, row) < _NEIGHBOURHOOD:
            low -= 1
        while high < count - 1 and _distance(means, high + 1, row) < _NEIGHBOURHOOD:
            high += 1
        nx = ny = 0.0
        for side in range(3):  # fit around the point; at a corner or an edge, fit to one side of the point
            start = row if side == 1 else min(low, row - 1 - side // 2)
            end = row if side == 2 else max(high, row + 1 + side)
            if nx == 0 and ny == 0 and start >= 0 and end < count:
                nx, ny = _fit_normal(means, start, end, roughness)
        dx, dy = x - means[row, 0], y - means[row, 1]
        distance, facing = length(dx, dy), nx * dx + ny * dy
        if abs(facing) < 0.03 * distance:  # a line along the beam is a jump in range, not a surface
            nx = ny = 0.0
            # An isolated return may slide along a wall as the robot moves. Keep only one in front of both neighbours.
            if low == high and not _is_in_front(means, row, count, x, y):
                continue
        sign = 1.0 if facing > 0 else -1.0
        surfels[kept, 0], surfels[kept, 1] = means[row, 0], means[row, 1]
        surfels[kept, 2], surfels[kept, 3] = sign * nx, sign * ny
        is_wall = width > _MAX_PERSON_WIDTH or (width == 0 and (nx != 0 or ny != 0))  # a far wall's returns are sparse
        surfels[kept, WEIGHT] = 1.0 if is_wall else _SMALL_OBJECT_WEIGHT
        kept += 1
    return surfels[:kept]


@inlined
def has_normal(nx: float, ny: float) -> bool:
    return nx * nx + ny * ny > MIN_SQUARED_NORMAL


@compiled
def _is_in_front(points: Floats, row: int, count: int, x: float, y: float) -> bool:
    """Whether a point is clearly nearer to (x, y) than the points before and after it."""
    if not 0 < row < count - 1:
        return False
    before = length(points[row - 1, 0] - x, points[row - 1, 1] - y)
    after = length(points[row + 1, 0] - x, points[row + 1, 1] - y)
    return min(before, after) >= length(points[row, 0] - x, points[row, 1] - y) + _NEIGHBOURHOOD


@inlined
def _distance(points: Floats, one: int, other: int) -> float:
    return length(points[one, 0] - points[other, 0], points[one, 1] - points[other, 1])


@compiled
def _fit_normal(points: Floats, start: int, end: int, roughness: float) -> tuple[float, float]:
    """The unit normal of the line through these rows, or zero if the points are not evenly spread along a line."""
    sx = sy = xx = xy = yy = gap = 0.0
    count = end - start + 1
    for row in range(start, end + 1):
        dx, dy = points[row, 0] - points[start, 0], points[row, 1] - points[start, 1]
        sx, sy, xx, xy, yy = sx + dx, sy + dy, xx + dx * dx, xy + dx * dy, yy + dy * dy
        gap = max(gap, _distance(points, row, max(row - 1, start)))
    xx, xy, yy = xx - sx * sx / count, xy - sx * sy / count, yy - sy * sy / count
    spread = math.sqrt((xx - yy) ** 2 / 4 + xy * xy)
    across, along = (xx + yy) / 2 - spread, (xx + yy) / 2 + spread  # the eigenvalues of the scatter matrix
    if across > (count - 2) * roughness**2 or across > 0.06 * along or gap > 0.72 * _distance(points, start, end):
        return 0.0, 0.0
    nx, ny = (xy, across - xx) if xx > yy else (across - yy, xy)
    return nx / length(nx, ny), ny / length(nx, ny)


@compiled
def transform_surfels(surfels: Floats, pose: Floats) -> Floats:
    """Surfels given in the frame of `pose`, in the parent frame."""
    cos, sin, moved = math.cos(pose[2]), math.sin(pose[2]), surfels.copy()
    for row in range(len(surfels)):
        x, y, nx, ny = surfels[row, 0], surfels[row, 1], surfels[row, 2], surfels[row, 3]
        moved[row, 0], moved[row, 1] = pose[0] + cos * x - sin * y, pose[1] + sin * x + cos * y
        moved[row, 2], moved[row, 3] = cos * nx - sin * ny, sin * nx + cos * ny
    return moved


@compiled
def build_index(surfels: Floats) -> Ints:
    """A spatial hash as linked lists: the first row of each bucket, and then the row that follows each row."""
    index = np.full(_BUCKETS**2 + len(surfels), -1, np.int32)
    for row in range(len(surfels)):
        column, line = math.floor(surfels[row, 0] / _CELL), math.floor(surfels[row, 1] / _CELL)
        bucket = (line & (_BUCKETS - 1)) * _BUCKETS + (column & (_BUCKETS - 1))
        index[_BUCKETS**2 + row], index[bucket] = index[bucket], row
    return index  # type: ignore[return-value]


@inlined
def nearest_surfel(surfels: Floats, index: Ints, x: float, y: float, nx: float, ny: float, radius: float) -> int:
    """The row of the nearest surfel within `radius` whose normal is compatible with (nx, ny), or -1."""
    best, found, oriented = radius * radius, -1, has_normal(nx, ny)
    for line in range(math.floor((y - radius) * (1 / _CELL)), math.floor((y + radius) * (1 / _CELL)) + 1):
        for column in range(math.floor((x - radius) * (1 / _CELL)), math.floor((x + radius) * (1 / _CELL)) + 1):
            row = index[(line & (_BUCKETS - 1)) * _BUCKETS + (column & (_BUCKETS - 1))]
            while row >= 0:
                squared = (surfels[row, 0] - x) ** 2 + (surfels[row, 1] - y) ** 2
                if squared < best:
                    mx, my = surfels[row, 2], surfels[row, 3]
                    if not oriented or not has_normal(mx, my) or mx * nx + my * ny > 0.4:
                        best, found = squared, row
                row = index[_BUCKETS**2 + row]
    return found


@compiled
def fuse_surfels(surfels: Floats, index: Ints, added: Floats, travel: float, max_weight: float) -> Floats:
    """Average each added surfel into one at the same place, or append it. Surfels of `max_weight` stay fixed."""
    result, count = np.empty((len(surfels) + len(added), 6)), len(surfels)
    for row in range(count):
        for column in range(6):
            result[row, column] = surfels[row, column]
    for new in range(len(added)):
        row = nearest_surfel(surfels, index, added[new, 0], added[new, 1], added[new, 2], added[new, 3], 1.3 * _SPACING)
        if row < 0:
            row, count = count, count + 1
            for column in range(5):
                result[row, column] = added[new, column]
        elif result[row, WEIGHT] < max_weight:
            result[row, WEIGHT] += added[new, WEIGHT]
            for column in range(4):
                share = added[new, WEIGHT] / result[row, WEIGHT]
                result[row, column] += share * (added[new, column] - result[row, column])
        result[row, LAST_SEEN] = travel
    return result[:count]
