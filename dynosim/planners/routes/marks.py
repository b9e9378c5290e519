"""The obstacle layer's marks: at most one to a small cell, each at the mean of its returns.

Cells alone would thicken walls, and shut doors that the robot fits through. A mark is cleared by the beams on
either side of it rather than by those that cross its cell, so that a coarse lidar clears as well as a fine one.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import wrap
from dynosim.world.walls import Walls, clearance

CELL = 0.1  # metres
NEAR = 2.0  # metres, within which there is no time to wait for a second look
X, Y, RETURNS, EVIDENCE, SOLID, TRODDEN, SEEN_AT, COLUMNS = range(8)
NO_NEWS, NEWS, URGENT = range(3)
_CONFIRMED, _CERTAIN = 3.0, 8.0  # evidence, in scans
_GLANCE = 0.2  # the evidence of beams that pass too far from a mark to rule out a thin post
_GRAZING = 0.03  # metres by which a beam may miss a mark and still pass through it
_MEMORY = 20.0  # returns that a mark's position is the mean of


@compiled
def update(
    marks: Floats,
    time: float,
    lidar: Floats,
    bearings: Floats,
    ranges: Floats,
    reach: float,
    known: Walls,
    bodies: Floats,
    tolerance: float,
    turn: float,
    trusting: bool,
) -> tuple[Floats, int]:
    """The marks after one scan, with sorted `bearings`, and whether the solid ones have changed.

    A return is explained within `tolerance` + `turn` × range of a known wall. New marks are solid at once
    if they are near, or if it is `trusting`.
    """
    unexplained = np.zeros(len(ranges), np.bool_)
    for beam in range(len(ranges)):
        if 0.0 < ranges[beam] < reach:
            x, y = _end(lidar, bearings[beam], ranges[beam])
            slack = tolerance + turn * ranges[beam]
            unexplained[beam] = clearance(known, x, y, 2 * slack) > slack and not _within(bodies, 2, x, y)

    side = 2 * int(reach / CELL) + 5
    left, bottom = math.floor(lidar[0] / CELL) - side // 2, math.floor(lidar[1] / CELL) - side // 2
    owners = np.zeros((side, side), np.int32)  # of the cells round the lidar: a mark's row, plus one
    kept, count, news = np.zeros((len(marks) + len(ranges), COLUMNS)), 0, NO_NEWS
    for mark in marks:
        distance = math.hypot(mark[X] - lidar[0], mark[Y] - lidar[1])
        if distance < reach:
            row, column = math.floor(mark[Y] / CELL) - bottom, math.floor(mark[X] / CELL) - left
            change = _evidence(mark, distance, lidar, bearings, ranges, unexplained, tolerance + turn * distance)
            if _within(bodies, 2, mark[X], mark[Y]):
                mark[TRODDEN] = 1.0
                change = -1.0 if _within(bodies, 3, mark[X], mark[Y]) else change
            mark[EVIDENCE] = min(mark[EVIDENCE] + change, _CERTAIN)
            if mark[EVIDENCE] <= 0.0 or owners[row, column]:  # a loop closure can bring two into one cell
                news = max(news, NEWS if mark[SOLID] else NO_NEWS)
                continue
            if mark[EVIDENCE] >= _CONFIRMED and not mark[SOLID]:
                mark[SOLID], news = 1.0, max(news, NEWS)
            owners[row, column] = count + 1
        for part in range(COLUMNS):
            kept[count, part] = mark[part]
        count += 1

    for beam in range(len(ranges)):
        if not unexplained[beam]:
            continue
        x, y = _end(lidar, bearings[beam], ranges[beam])
        row, column = math.floor(y / CELL) - bottom, math.floor(x / CELL) - left
        if not owners[row, column]:
            count += 1
            owners[row, column] = count
            kept[count - 1, EVIDENCE] = 1.0
        mark = kept[owners[row, column] - 1]
        mark[RETURNS], mark[SEEN_AT] = min(mark[RETURNS] + 1.0, _MEMORY), time
        mark[X] += (x - mark[X]) / mark[RETURNS]
        mark[Y] += (y - mark[Y]) / mark[RETURNS]
        is_pressing = not mark[SOLID] and (trusting or ranges[beam] < NEAR) and _is_new(kept, owners, row, column)
        if is_pressing and clearance(known, x, y, 3 * tolerance) > 1.5 * tolerance:  # beyond any wall's noise
            mark[SOLID], news = 1.0, URGENT
    return kept[:count], news


@compiled
def _end(lidar: Floats, bearing: float, distance: float) -> tuple[float, float]:
    return lidar[0] + distance * math.cos(lidar[2] + bearing), lidar[1] + distance * math.sin(lidar[2] + bearing)


@compiled
def _within(bodies: Floats, radius: int, x: float, y: float) -> bool:
    for body in range(len(bodies)):
        if (x - bodies[body, 0]) ** 2 + (y - bodies[body, 1]) ** 2 < bodies[body, radius] ** 2:
            return True
    return False


@compiled
def _is_new(marks: Floats, owners: np.ndarray, row: int, column: int) -> bool:
    """Beside a solid mark, a return is most likely the same surface's noise."""
    for near_row in range(row - 1, row + 2):
        for near_column in range(column - 1, column + 2):
            if owners[near_row, near_column] and marks[owners[near_row, near_column] - 1, SOLID]:
                return False
    return True


@compiled
def _evidence(
    mark: Floats,
    distance: float,
    lidar: Floats,
    bearings: Floats,
    ranges: Floats,
    unexplained: np.ndarray,
    slack: float,
) -> float:
    """From the two beams on either side of a mark: for it, against it, or nothing if it is hidden or out of view."""
    bearing = wrap(math.atan2(mark[Y] - lidar[1], mark[X] - lidar[0]) - lidar[2])
    after = np.searchsorted(bearings, bearing) % len(bearings)
    before = after - 1
    behind, ahead = (bearing - bearings[before]) % math.tau, (bearings[after] - bearing) % math.tau
    if behind + ahead > 3 * math.tau / len(bearings):  # the gap of a lidar that does not see all round
        return 0.0
    past_before, past_after = ranges[before] - distance, ranges[after] - distance
    # NaN is no reading, and says nothing; but many lidars give it where they meet nothing, so one beam may do.
    if not (
        past_before <= 0.6 * slack or past_after <= 0.6 * slack or (math.isnan(past_before) and math.isnan(past_after))
    ):
        return -1.0 if min(behind, ahead) * distance < _GRAZING or not mark[SOLID] else -_GLANCE
    agrees = (unexplained[before] and abs(past_before) < 0.4 * slack) or (
        unexplained[after] and abs(past_after) < 0.4 * slack
    )
    lies_between = unexplained[before] and unexplained[after] and past_before * past_after < 0
    return 1.0 if agrees or (lies_between and abs(past_before - past_after) < 1.0) else 0.0


@compiled
def as_segments(marks: Floats) -> Floats:
    """A segment from each solid mark to the nearest one that follows it, so that surfaces have no holes."""
    solid = marks[marks[:, SOLID] > 0]
    order = np.argsort(solid[:, X] + 0.618 * solid[:, Y])  # along a direction that few walls are square to
    segments = np.empty((len(solid), 4))
    for place in range(len(order)):
        x, y = solid[order[place], X], solid[order[place], Y]
        best, to_x, to_y = (2.2 * CELL) ** 2, x + 0.01, y
        for other in order[place + 1 :]:
            dx, dy = solid[other, X] - x, solid[other, Y] - y
            if dx + 0.618 * dy > 2.6 * CELL:
                break
            if (0.6 * CELL) ** 2 < dx * dx + dy * dy < best:
                best, to_x, to_y = dx * dx + dy * dy, x + dx, y + dy
        segments[place, 0], segments[place, 1], segments[place, 2], segments[place, 3] = x, y, to_x, to_y
    return segments
