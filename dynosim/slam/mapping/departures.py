"""Finds what has gone from in front of open ground, where no return from behind it can clear it.

Something has gone only if it stops returning where it should return: no further away than before, and, for a wall,
head on or from the same place. Glass, dark surfaces and grazing angles do not pass that test.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.slam.mapping.occupancy import HIT, Cells
from dynosim.slam.mapping.views import BINS, ViewArrays

_GONE_SCANS = 7  # without a return, after which something has gone; as many as clear a cell with returns
_MAX_RANGE = 8.0  # metres within which cells are checked, which bounds the time
_GROUP_CELL = 0.25  # metres; points in adjacent cells of this size belong to one thing
_MAX_OBJECT_WIDTH = 1.0  # metres; a free-standing thing up to this size, such as a person, returns from all sides
_MAX_TRAIL_EVIDENCE = 2 * HIT  # on average; a group with fewer hits may be the trail of an undetected walker
_MIN_DOOR_WIDTH = 0.4  # metres; a narrower piece is the edge of what returns
_MAX_HEAD_ON_RANGE = 3.0  # metres within which even a dark wall returns head on
_MAX_DOOR_WIDTH = 2.2  # metres; if more of a wall stops returning, the lidar has failed
_HIT_TOLERANCE = 0.1  # metres between a cell and a return from it
_RANGE_JITTER = 0.03  # metres by which the range to a cell varies while the robot stands
_SAME_PLACE = 0.05  # metres between two views of a robot that stands
_HEAD_ON_BINS = np.arange(-3, 4)  # around a wall's normal, which is known to a few degrees; even glass returns there


def has_gone(points: Floats, evidence: Cells, views: ViewArrays) -> Bools:
    """Which occupied points, given in order of y, are a person who has left or a door that has opened."""
    if not len(points):
        return np.zeros(0, bool)
    last_seen, last_open, counts = _count_open_scans(points, *views)
    was_seen = last_seen >= 0

    # An object or a trail goes as a whole. Its points that the views have seen decide, if there are any.
    groups, widths = _group(points)
    is_movable = (widths <= _MAX_OBJECT_WIDTH) | (
        np.bincount(groups, evidence.astype(float) - _MAX_TRAIL_EVIDENCE) <= 0
    )
    votes = was_seen | (np.bincount(groups, was_seen) == 0)[groups]
    gone = np.asarray(is_movable & (np.bincount(groups, votes * ((counts >= _GONE_SCANS) - 0.5)) > 0))[groups]

    if not (rows := np.flatnonzero((counts > 0) & was_seen & ~is_movable[groups])).size:
        return gone
    pieces, widths = _group(points[rows])
    is_open = np.bincount(pieces, counts[rows] - _GONE_SCANS) >= 0
    for piece in np.flatnonzero(is_open & (widths >= _MIN_DOOR_WIDTH) & (widths <= _MAX_DOOR_WIDTH)):
        door = rows[pieces == piece]
        moved = np.hypot(*(views.lidars[last_seen[door], :2] - views.lidars[last_open[door], :2]).T)
        since = np.arange(last_seen[door].max() + 1, last_open[door].max() + 1)
        gone[door] = np.median(moved) < _SAME_PLACE or _is_open_head_on(points[door], views, since)
    return gone


def _is_open_head_on(door: Floats, views: ViewArrays, rows: Ints) -> bool:
    """Whether one of these views looked straight at the door from nearby, and had no return."""
    centre = door.mean(axis=0)
    normal, along = np.linalg.eigh(np.cov(door.T))[1].T
    offsets, span = centre - views.lidars[rows, :2], (centre - door) @ along
    depths = offsets @ normal
    facing = (span.min() < offsets @ along) & (offsets @ along < span.max()) & (np.abs(depths) < _MAX_HEAD_ON_RANGE)
    bearings = math.atan2(normal[1], normal[0]) + math.pi * (depths < 0) - views.lidars[rows, 2]
    bins = np.rint(bearings * BINS / math.tau).astype(int)[:, None] + _HEAD_ON_BINS
    return bool((facing & views.open_scans[rows[:, None], bins % BINS].all(axis=1)).any())


def _group(points: Floats) -> tuple[Ints, Floats]:
    """The connected group of each point, and the diagonal of each group's bounding box."""
    cells = tuple(((points - points.min(axis=0)) / _GROUP_CELL).astype(int).T)
    coarse = np.zeros([axis.max() + 1 for axis in cells], bool)
    coarse[cells] = True
    labels, count = ndimage.label(coarse, np.ones((3, 3)))
    groups, low, high = labels[cells] - 1, np.full((count, 2), math.inf), np.full((count, 2), -math.inf)
    np.minimum.at(low, groups, points)
    np.maximum.at(high, groups, points)
    return groups, np.hypot(*(high - low).T)


@compiled
def _count_open_scans(
    points: Floats, lidars: Floats, open_ranges: Floats, ranges: Floats, open_scans: NDArray[np.uint8]
) -> tuple[Ints, Ints, Ints]:
    """For each point: the last view that saw it, or -1; the last that was open there; and the open scans in between.

    Scans from further away than the point was ever seen do not count.
    """
    last_seen, last_open, counts = np.full(len(points), -1), np.full(len(points), -1), np.zeros(len(points), np.int64)
    furthest, heights = np.zeros(len(points)), points[:, 1].copy()
    for view in range(len(lidars)):
        x, y, heading, reach = lidars[view, 0], lidars[view, 1], lidars[view, 2], min(open_ranges[view], _MAX_RANGE)
        for point in range(np.searchsorted(heights, y - reach), np.searchsorted(heights, y + reach)):
            distance = length(points[point, 0] - x, points[point, 1] - y)
            if distance > reach:
                continue
            beam = round((math.atan2(points[point, 1] - y, points[point, 0] - x) - heading) * BINS / math.tau) % BINS
            if abs(ranges[view, beam] - distance) < _HIT_TOLERANCE:
                last_seen[point], counts[point], furthest[point] = view, 0, max(furthest[point], distance)
            elif open_scans[view, beam] and (last_seen[point] < 0 or distance < furthest[point] + _RANGE_JITTER):
                last_open[point], counts[point] = view, counts[point] + open_scans[view, beam]
    return last_seen, last_open, counts
