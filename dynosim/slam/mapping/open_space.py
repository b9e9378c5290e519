"""What beams without a return say about a map.

Such a beam may have met nothing, or glass, black cloth, a wall at a grazing angle or a filter. So these beams are
judged last, against all that the returns have shown, whether those came earlier or later.
"""

import math

import numpy as np
from scipy import ndimage

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.slam.mapping.departures import has_gone
from dynosim.slam.mapping.occupancy import MISS, OccupancyGrid
from dynosim.slam.mapping.views import BINS, OPEN_RANGE, ViewArrays

_WALL_MARGIN = 0.15  # metres by which an open beam must miss every return, so that it cannot slip between two
_MAX_MISSED_SHARE = 0.25  # of the beams at walls; a bin or a range at which more give no return is not trusted
_MIN_MISSES = 20  # bins; fewer may come from a door that closed later
_MIN_RELIABLE_RANGE = 2.5  # metres to which a beam is always trusted, so that the way through a door clears
_OPEN_GROUND_BINS = 90  # so wide a run of open bins is open ground, and is trusted however poor the lidar is


def add_open_space(grid: OccupancyGrid, views: ViewArrays, has_returned: Bools) -> None:
    """Free the cells of objects that have gone, and the unknown cells on open beams that meet no wall."""
    any_open = views.open_scans.any(axis=1)
    if not any_open.any():
        return
    scale = 1 / grid.resolution
    centres, radii = views.lidars[any_open, :2], views.open_ranges[any_open, None] + _WALL_MARGIN
    grid.grow_to(scale * np.vstack([centres - radii, centres + radii]))
    views, margin = views._replace(lidars=views.lidars - grid.origin), max(_WALL_MARGIN * scale, 1.0)
    lidars = views.lidars * [scale, scale, 1]
    lengths: Floats = np.where(views.open_scans > 0, views.open_ranges[:, None] * scale - margin, 0.0)
    walls = grid.evidence > 0
    cells, evidence = np.argwhere(walls), grid.evidence[walls]

    def gone_cells(trusted: Bools) -> Bools:
        return has_gone((cells[:, ::-1] + 0.5) / scale, evidence, views._replace(open_scans=views.open_scans * trusted))

    # A beam that misses walls which are still there has failed. It clears nothing, so look again without it.
    gone = gone_cells(has_returned)
    walls[tuple(cells[gone].T)] = False
    missed = _cast(walls, lidars, lengths, None) / scale
    failed = _has_failed(lengths > 0, np.isfinite(views.ranges), np.isfinite(missed))
    if gone.any():
        gone &= gone_cells(has_returned & ~failed)
    grid.evidence[tuple(cells[gone].T)] = -MISS

    near_walls, crossed = np.zeros((2, *walls.shape), bool)
    _stamp(near_walls, cells[~gone], margin)
    lengths[failed | np.isfinite(_cast(near_walls, lidars, lengths, None))] = 0
    is_narrow = _run_lengths(lengths > 0) < _OPEN_GROUND_BINS
    lengths[is_narrow] = lengths[is_narrow].clip(max=scale * _reliable_range(views.ranges, missed[:, has_returned]))
    _cast(near_walls, lidars, lengths, crossed)
    edges = np.argwhere(crossed & ~ndimage.binary_erosion(crossed, mask=crossed))
    _stamp(crossed, edges, 0.99 * margin)  # gives the margin back, and fills in between the beams
    grid.evidence[crossed & (grid.evidence == 0)] = -1


def _has_failed(is_open: Bools, returned: Bools, missed: Bools) -> Bools:
    """For each bin of each view, whether that bin often missed a wall between its last return and its next."""
    intervals = np.cumsum(returned, axis=0) + (len(returned) + 1) * np.arange(BINS)
    excess = np.bincount(intervals[is_open], missed[is_open] - _MAX_MISSED_SHARE, intervals.max() + 1)
    return np.asarray(excess[intervals] > 0)


def _reliable_range(returned: Floats, missed: Floats) -> float:
    """The metres up to which the lidar sees most walls, from the ranges of its returns and of the walls it missed."""
    bands = np.arange(_MIN_RELIABLE_RANGE, OPEN_RANGE + 1)
    returns, misses = np.histogram(returned, bands)[0], np.histogram(missed, bands)[0]
    fails = misses > _MAX_MISSED_SHARE * (returns + misses) + _MIN_MISSES
    return float(bands[fails.argmax()]) if fails.any() else math.inf


def _run_lengths(is_open: Bools) -> Ints:
    """For each open bin of each view, the number of bins in its run of adjacent open bins."""
    runs = ndimage.label(is_open, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    joined, wraps = np.arange(runs.max() + 1), is_open[:, 0] & is_open[:, -1]
    joined[runs[wraps, -1]] = runs[wraps, 0]
    return np.asarray(np.bincount(joined[runs].ravel())[joined[runs]])


@compiled
def _cast(walls: Bools, lidars: Floats, lengths: Floats, crossed: Bools | None) -> Floats:
    """The distance along each bin to a wall within its length, or inf, all in cells. Marks the way in `crossed`."""
    distances = np.full(lengths.shape, np.inf)
    for view in range(len(lidars)):
        for beam in range(BINS):
            if lengths[view, beam] <= 0:
                continue
            angle = lidars[view, 2] + beam * math.tau / BINS
            cos, sin = math.cos(angle), math.sin(angle)
            for step in range(int(lengths[view, beam])):
                cell = np.uint32(lidars[view, 1] + step * sin), np.uint32(lidars[view, 0] + step * cos)
                if walls[cell]:
                    distances[view, beam] = step
                    break
                if crossed is not None:
                    crossed[cell] = True
    return distances


@compiled
def _stamp(marks: Bools, cells: Ints, radius: float) -> None:
    """Mark a disc, with its radius in cells, around each of these cells (row, column)."""
    span = int(radius)
    for cell in range(len(cells)):
        y, x = cells[cell, 0], cells[cell, 1]
        for row in range(max(y - span, 0), min(y + span + 1, marks.shape[0])):
            for column in range(max(x - span, 0), min(x + span + 1, marks.shape[1])):
                marks[row, column] |= (row - y) ** 2 + (column - x) ** 2 <= radius * radius
