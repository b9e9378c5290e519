"""The obstacle layer's marks: at most one per cell, each at the mean of its returns.

Cells alone would thicken walls, and block doors that the robot fits through. A mark is cleared by the beams on
either side of it rather than by those that cross its cell, so that a coarse lidar clears as well as a fine one.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import wrap
from dynosim.world.walls import Walls, clearance

CELL = 0.1  # m
NEAR = 2.0  # m, within which a mark is confirmed at once, since there is no time for more scans
# A mark's columns. OVERLAPPED: a person's track has covered it, so it may have been that person.
# MISSES: the scans since its last return in which the beams towards it had no return.
X, Y, RETURNS, EVIDENCE, CONFIRMED, OVERLAPPED, SEEN_AT, MISSES, COLUMNS = range(9)
UNCHANGED, CHANGED, URGENT = range(3)  # what a scan did to the confirmed marks
_CONFIRM_EVIDENCE = 3.0  # scans that confirm a mark
_MAX_EVIDENCE = 8.0  # scans, so that a removed obstacle clears quickly
_HIT_DISTANCE = 0.03  # m from a mark, within which a beam passes through it
_NEAR_MISS_EVIDENCE = 0.2  # against a mark, from beams that pass too far away to rule out a thin post
_MAX_RETURNS = 20.0  # in the running mean of a mark's position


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
    angle_tolerance: float,
    confirm_all: bool,
) -> tuple[Floats, int]:
    """The marks after one scan, with sorted `bearings`, and whether the confirmed ones have changed.

    A return is explained within `tolerance` + `angle_tolerance` × range of a known wall. New marks are confirmed
    at once if they are near, or with `confirm_all`.
    """
    unexplained = np.zeros(len(ranges), np.bool_)
    for beam in range(len(ranges)):
        if 0.0 < ranges[beam] < reach:
            x, y = _endpoint(lidar, bearings[beam], ranges[beam])
            slack = tolerance + angle_tolerance * ranges[beam]
            unexplained[beam] = clearance(known, x, y, 2 * slack) > slack and not _within(bodies, 2, x, y)

    side = 2 * int(reach / CELL) + 5
    left, bottom = math.floor(lidar[0] / CELL) - side // 2, math.floor(lidar[1] / CELL) - side // 2
    cell_marks = np.zeros((side, side), np.int32)  # of the cells round the lidar: a mark's row, plus one
    kept, count, status = np.zeros((len(marks) + len(ranges), COLUMNS)), 0, UNCHANGED
    for mark in marks:
        distance = math.hypot(mark[X] - lidar[0], mark[Y] - lidar[1])
        if distance < reach:
            row, column = math.floor(mark[Y] / CELL) - bottom, math.floor(mark[X] / CELL) - left
            change = _evidence(
                mark, distance, lidar, bearings, ranges, unexplained, tolerance + angle_tolerance * distance
            )
            if _within(bodies, 2, mark[X], mark[Y]):
                mark[OVERLAPPED] = 1.0
                change = -1.0 if _within(bodies, 3, mark[X], mark[Y]) else change
            mark[EVIDENCE] = min(mark[EVIDENCE] + change, _MAX_EVIDENCE)
            if mark[EVIDENCE] <= 0.0 or cell_marks[row, column]:  # a loop closure can bring two into one cell
                status = max(status, CHANGED if mark[CONFIRMED] else UNCHANGED)
                continue
            if mark[EVIDENCE] >= _CONFIRM_EVIDENCE and not mark[CONFIRMED]:
                mark[CONFIRMED], status = 1.0, max(status, CHANGED)
            cell_marks[row, column] = count + 1
        for part in range(COLUMNS):
            kept[count, part] = mark[part]
        count += 1

    for beam in range(len(ranges)):
        if not unexplained[beam]:
            continue
        x, y = _endpoint(lidar, bearings[beam], ranges[beam])
        row, column = math.floor(y / CELL) - bottom, math.floor(x / CELL) - left
        if not cell_marks[row, column]:
            count += 1
            cell_marks[row, column] = count
            kept[count - 1, EVIDENCE] = 1.0
        mark = kept[cell_marks[row, column] - 1]
        mark[RETURNS], mark[SEEN_AT], mark[MISSES] = min(mark[RETURNS] + 1.0, _MAX_RETURNS), time, 0.0
        mark[X] += (x - mark[X]) / mark[RETURNS]
        mark[Y] += (y - mark[Y]) / mark[RETURNS]
        is_urgent = (
            not mark[CONFIRMED] and (confirm_all or ranges[beam] < NEAR) and _is_isolated(kept, cell_marks, row, column)
        )
        if is_urgent and clearance(known, x, y, 3 * tolerance) > 1.5 * tolerance:  # beyond any wall's noise
            mark[CONFIRMED], status = 1.0, URGENT
    return kept[:count], status


@compiled
def _endpoint(lidar: Floats, bearing: float, distance: float) -> tuple[float, float]:
    return lidar[0] + distance * math.cos(lidar[2] + bearing), lidar[1] + distance * math.sin(lidar[2] + bearing)


@compiled
def _within(bodies: Floats, radius: int, x: float, y: float) -> bool:
    for body in range(len(bodies)):
        if (x - bodies[body, 0]) ** 2 + (y - bodies[body, 1]) ** 2 < bodies[body, radius] ** 2:
            return True
    return False


@compiled
def _is_isolated(marks: Floats, cell_marks: np.ndarray, row: int, column: int) -> bool:
    """Whether no confirmed mark is adjacent. Next to one, a return is probably noise from the same surface."""
    for near_row in range(row - 1, row + 2):
        for near_column in range(column - 1, column + 2):
            if cell_marks[near_row, near_column] and marks[cell_marks[near_row, near_column] - 1, CONFIRMED]:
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
    """From the two beams on either side of a mark: positive, negative, or 0 if it is occluded or out of view.

    Beams without a return do not count against a confirmed mark: they only add to its `MISSES`.
    """
    bearing = wrap(math.atan2(mark[Y] - lidar[1], mark[X] - lidar[0]) - lidar[2])
    after = np.searchsorted(bearings, bearing) % len(bearings)
    before = after - 1
    behind, ahead = (bearing - bearings[before]) % math.tau, (bearings[after] - bearing) % math.tau
    if behind + ahead > 3 * math.tau / len(bearings):  # outside the field of view
        return 0.0
    past_before, past_after = ranges[before] - distance, ranges[after] - distance
    if not (past_before <= 0.6 * slack or past_after <= 0.6 * slack):  # neither beam ends at the mark or before it
        has_no_return = math.isinf(past_before) or math.isinf(past_after)
        miss = min(behind if math.isfinite(past_before) else math.inf, ahead if math.isfinite(past_after) else math.inf)
        if miss * distance < _HIT_DISTANCE or (not mark[CONFIRMED] and (has_no_return or math.isfinite(miss))):
            return -1.0
        mark[MISSES] += has_no_return
        return -_NEAR_MISS_EVIDENCE if math.isfinite(miss) and not has_no_return else 0.0
    agrees = (unexplained[before] and abs(past_before) < 0.4 * slack) or (
        unexplained[after] and abs(past_after) < 0.4 * slack
    )
    lies_between = unexplained[before] and unexplained[after] and past_before * past_after < 0
    mark[MISSES] *= not agrees
    return 1.0 if agrees or (lies_between and abs(past_before - past_after) < 1.0) else 0.0


@compiled
def as_segments(marks: Floats) -> Floats:
    """A segment from each confirmed mark to the nearest one that follows it, so that surfaces have no holes."""
    confirmed = marks[marks[:, CONFIRMED] > 0]
    order = np.argsort(
        confirmed[:, X] + 0.618 * confirmed[:, Y]
    )  # along a direction to which few walls are perpendicular
    segments = np.empty((len(confirmed), 4))
    for place in range(len(order)):
        x, y = confirmed[order[place], X], confirmed[order[place], Y]
        best, to_x, to_y = (2.2 * CELL) ** 2, x + 0.01, y
        for other in order[place + 1 :]:
            dx, dy = confirmed[other, X] - x, confirmed[other, Y] - y
            if dx + 0.618 * dy > 2.6 * CELL:
                break
            if (0.6 * CELL) ** 2 < dx * dx + dy * dy < best:
                best, to_x, to_y = dx * dx + dy * dy, x + dx, y + dy
        segments[place, 0], segments[place, 1], segments[place, 2], segments[place, 3] = x, y, to_x, to_y
    return segments
