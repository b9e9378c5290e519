"""Neighbour search, in time linear in the number of people."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled

_MAX_BRUTE_FORCE = 64  # points; for fewer, building the grid costs more than it saves
_FORWARD_CELLS = ((0, 0), (1, 0), (-1, 1), (0, 1), (1, 1))  # half of the neighbouring cells, so each pair is found once


@compiled
def close_pairs(x: Floats, y: Floats, reach: float) -> Ints:
    """Each pair of points within `reach` of each other, once."""
    count = len(x)
    if count > _MAX_BRUTE_FORCE:
        return _pairs_by_grid(x, y, reach)
    pairs, found = np.empty((count * count // 2 + 1, 2), np.int64), 0
    for first in range(count):
        for second in range(first + 1, count):
            pairs[found, 0], pairs[found, 1] = first, second
            found += (x[first] - x[second]) ** 2 + (y[first] - y[second]) ** 2 < reach * reach
    return pairs[:found]


@compiled
def _pairs_by_grid(x: Floats, y: Floats, reach: float) -> Ints:
    # The world has no edge, so the grid wraps around; the distance test rejects far points in a shared cell.
    side = 1 << math.ceil(math.log2(len(x)) / 2)
    columns = np.floor(x / reach).astype(np.int64) & (side - 1)
    rows = np.floor(y / reach).astype(np.int64) & (side - 1)
    starts = np.zeros(side * side + 1, np.int64)
    for point in range(len(x)):
        starts[rows[point] * side + columns[point]] += 1
    starts = np.cumsum(starts)
    order = np.empty(len(x), np.int64)
    for point in range(len(x)):
        cell = rows[point] * side + columns[point]
        starts[cell] -= 1
        order[starts[cell]] = point

    pairs = np.empty((64 * len(x), 2), np.int64)  # unused memory pages cost nothing
    while True:
        found = _scan_cells(x[order], y[order], columns[order], rows[order], order, starts, side, reach, pairs)
        if found < len(pairs):
            return pairs[:found]
        pairs = np.empty((found + 1, 2), np.int64)


@compiled
def _scan_cells(
    x: Floats, y: Floats, columns: Ints, rows: Ints, order: Ints, starts: Ints, side: int, reach: float, pairs: Ints
) -> int:
    """Count the pairs among points sorted by cell, and store as many as fit."""
    found = 0
    for first in range(len(x)):
        for across, up in _FORWARD_CELLS:
            cell = ((rows[first] + up) & (side - 1)) * side + ((columns[first] + across) & (side - 1))
            for second in range(first + 1 if across == 0 and up == 0 else starts[cell], starts[cell + 1]):
                slot = min(found, len(pairs) - 1)
                pairs[slot, 0], pairs[slot, 1] = order[first], order[second]
                found += (x[first] - x[second]) ** 2 + (y[first] - y[second]) ** 2 < reach * reach
    return found
