"""The mixture at any point: one cell's own, or a blend of its neighbours' with a background."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.flow.cells import ROW_SPAN, Cells, rotate
from dynosim.flow.mixtures import gaussians
from dynosim.flow.mixtures.gaussians import COLUMNS, DX, DY, HEADING, WEIGHT
from dynosim.flow.settings import FlowModel

NO_CELL = -1
_MAX_COMPONENTS = 4000  # in one blend: the size of the buffer, far above what default settings need
_KERNEL_RADIUS = 3.0  # kernel sigmas within which cells are blended
_POINTS_PER_BIN = 32  # for integrating the density over a heading bin


class Lookup(NamedTuple):
    """An immutable snapshot of the fitted cells, sorted by key. Recordings store it under these field names."""

    keys: Ints
    rows: Ints  # in the map's own table
    centres: Floats
    masses: Floats  # decayed observation counts
    trusts: Floats  # confidence from 0 to 1: the mixture's weight against the background
    bound: Ints  # 1 for a cell moved off the grid, which covers the points nearest to it within one cell size
    mixtures: Floats
    origin: Floats
    cell: float
    kernel_width: float
    background: float

    @classmethod
    def of(cls, cells: Cells, model: FlowModel) -> "Lookup":
        table = cells.table
        rows = np.flatnonzero(table["fitted_mass"] > 0)
        keys = cells.keys(table["centre"][rows])
        rows, masses = rows[np.argsort(keys, kind="stable")], table["fitted_mass"]
        from_file = table["ratios"][rows].prod(axis=1)
        trusts = np.where(np.isnan(from_file), masses[rows] / (masses[rows] + model.background), from_file.clip(0, 1))
        mixtures = rotate(table["mixture"][rows], table["rotation"][rows, None], HEADING, DX)
        columns = table["centre"][rows], masses[rows], trusts, table["off_grid"][rows], mixtures
        return cls(np.sort(keys), rows, *columns, cells.origin, model.cell, model.kernel_width, model.background)


@compiled
def component_buffer() -> Floats:
    return np.empty((_MAX_COMPONENTS, COLUMNS))


@compiled
def components_at(flow: Lookup, x: float, y: float, out: Floats) -> tuple[int, float, float, int]:
    """Write the components at a point into `out`, with weights that sum to 1.

    Returns their number, the confidence from 0 to 1, the observation count, and the nearest cell.
    """
    width, keys, centres, mixtures = flow.kernel_width, flow.keys, flow.centres, flow.mixtures
    grid_x, grid_y = (x - flow.origin[0]) / flow.cell, (y - flow.origin[1]) / flow.cell
    if not abs(grid_x) + abs(grid_y) < ROW_SPAN // 4:
        return 0, 0.0, 0.0, NO_CELL
    radius = max(_KERNEL_RADIUS * width / flow.cell, 1.0)
    own_key = math.floor(grid_x) * ROW_SPAN + math.floor(grid_y)
    count, mass, nearest, nearest_squared = 0, 0.0, NO_CELL, flow.cell**2
    for column in range(math.floor(grid_x - radius), math.floor(grid_x + radius) + 1):
        cell = np.searchsorted(keys, column * ROW_SPAN + math.floor(grid_y - radius))
        while cell < len(keys) and keys[cell] <= column * ROW_SPAN + math.floor(grid_y + radius):
            dx, dy = centres[cell, 0] - x, centres[cell, 1] - y
            if dx * dx + dy * dy < nearest_squared and (flow.bound[cell] or keys[cell] == own_key):
                nearest, nearest_squared = cell, dx * dx + dy * dy
            for k in range(mixtures.shape[1]):
                if width and mixtures[cell, k, WEIGHT] and count < len(out):
                    exponent = 0.5 * ((dx + mixtures[cell, k, DX]) ** 2 + (dy + mixtures[cell, k, DY]) ** 2) / width**2
                    if exponent < 9.0:  # beyond this, the kernel is about 1e-4 or less
                        for field in range(COLUMNS):
                            out[count, field] = mixtures[cell, k, field]
                        out[count, WEIGHT] *= flow.masses[cell] * math.exp(-exponent)
                        mass += out[count, WEIGHT]
                        count += 1
            cell += 1
    if width:
        for k in range(count):
            out[k, WEIGHT] /= max(mass, 1e-300)
        return count, mass / (mass + flow.background), mass, nearest
    if nearest == NO_CELL:
        return 0, 0.0, 0.0, NO_CELL
    for k in range(mixtures.shape[1]):
        for field in range(COLUMNS):
            out[count, field] = mixtures[nearest, k, field]
        count += out[count, WEIGHT] > 0
    return count, flow.trusts[nearest], flow.masses[nearest], nearest


@compiled
def evaluate(flow: Lookup, points: Floats, headings: Floats, speeds: Floats, bins: int) -> tuple[Floats, Ints]:
    """Rows of (joint density, heading density, bin probability, confidence), and each sample's cell."""
    results, cells, out = np.zeros((len(points), 4)), np.empty(len(points), np.int64), component_buffer()
    for i in range(len(points)):
        count, results[i, 3], _, cells[i] = components_at(flow, points[i, 0], points[i, 1], out)
        mixture = out[:count]
        results[i, 0] = gaussians.density(mixture, headings[i], speeds[i])
        results[i, 1] = gaussians.heading_density(mixture, headings[i])
        for point in range(_POINTS_PER_BIN * (bins > 0)):
            width = math.tau / bins
            heading = (np.rint(headings[i] / width) - 0.5 + (point + 0.5) / _POINTS_PER_BIN) * width
            results[i, 2] += gaussians.heading_density(mixture, heading) * width / _POINTS_PER_BIN
    return results, cells
