"""The cells of a flow map, in a sparse spatial hash (Rheos, equation 1).

A loop closure moves cells off the grid. Each stores its contents in its own frame, so a move changes only its centre
and its rotation: nothing is resampled, and any number of small moves add up exactly.
"""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dynosim.core.arrays import Floats, Ints, Records, record_type
from dynosim.core.errors import InputError
from dynosim.core.geometry import wrap_all
from dynosim.flow import reservoir
from dynosim.flow.mixtures import gaussians, histograms
from dynosim.flow.mixtures.fitting import keep_heaviest
from dynosim.flow.settings import FlowModel

NO_PLACE = -1  # the `place` of a cell that is bound to no place of the scene graph
ROW_SPAN = 1 << 31  # a key is column × ROW_SPAN + row
MAX_BYTES = 4 << 30  # of a map; a larger one suggests wrong units


def cell_type(model: FlowModel) -> np.dtype:
    bins = model.bins if model.is_binned else 0
    return record_type(
        [
            ("centre", np.float64, 2),
            ("observations", np.int64),  # in total
            ("mass", np.float64),  # the observation count after decay
            ("fitted_mass", np.float64),  # `mass` at the last fit
            ("batch", np.int64),  # the last batch with data in this cell
            ("stale_since", np.int64),  # the map's revision when the cell first needed a refit, or 0
            ("ratios", np.float64, 2),  # CLiFF's p and q, where a file gave them
            ("mixture", np.float64, (bins or model.components, gaussians.COLUMNS)),
            ("filled", np.int64),  # rows of `samples` in use
            ("samples", np.float32, (0 if bins else model.capacity, reservoir.COLUMNS)),
            ("bins", np.float64, (bins,)),
            ("spectra", np.complex128, (bins * (model.method == "stef"), len(histograms.FREQUENCIES))),
            ("off_grid", np.int64),  # 1 once the cell has been moved
            # The rest is not saved.
            ("rotation", np.float64),  # radians, from the cell's frame to the map's
            ("first_seen", np.float64),  # on the robot's clock; NaN for a cell of the initial map
            ("place", np.int64),  # the scene graph's place that the cell moves with
            ("previous_mixture", np.float64, (model.components * (model.method == "online"), gaussians.COLUMNS)),
            ("previous_mass", np.float64),  # with the above: online CLiFF's state before the cell's last batch
        ]
    )


class Cells:
    def __init__(self, model: FlowModel, origin: ArrayLike = (0.0, 0.0)) -> None:
        self.origin = np.array(origin, dtype=float)
        self._model = model
        self.replace(np.zeros(0, cell_type(model)))

    def __len__(self) -> int:
        return self._count

    @property
    def table(self) -> Records:
        return self._store[: self._count]

    def replace(self, table: Records) -> None:
        self._store, self._count = table, len(table)
        self._index()

    def _grid_indices(self, points: Floats) -> Ints:
        """The column and row of each point."""
        indices = np.floor((points - self.origin) / self._model.cell)
        return indices.clip(1 - ROW_SPAN // 2, ROW_SPAN // 2 - 1).astype(np.int64)

    def keys(self, points: Floats) -> Ints:
        return self._grid_indices(points) @ np.array([ROW_SPAN, 1])

    def find_or_create(self, points: Floats) -> Ints:
        """The row of the cell that a lookup finds for each point. Missing cells are created."""
        if not len(self._moved):
            return self.find_or_create_on_grid(points)
        distances, nearest = self._moved_tree.query(points)
        # A grid square that holds a moved cell gets no new cell, or the two would split its data.
        taken = np.isin(self.keys(points), self._taken_keys)
        far = distances >= np.where(taken, self._model.cell, np.hypot(*(points - self._grid_centres(points)).T))
        rows = self._moved[nearest]
        rows[far] = self.find_or_create_on_grid(points[far])
        return np.asarray(rows)

    def find_or_create_on_grid(self, points: Floats) -> Ints:
        """The row of the grid cell that contains each point. Missing cells are created."""
        keys, first, inverse = np.unique(self.keys(points), return_index=True, return_inverse=True)
        rows = np.array([self._hash.get(key, -1) for key in keys.tolist()], dtype=np.int64)
        if (new := rows < 0).any():
            rows[new] = self._append(self._grid_centres(points[first[new]]))
            self._hash.update(zip(keys[new].tolist(), rows[new].tolist(), strict=True))
        return rows[inverse]

    def decay(self, rows: Ints, factor: float) -> None:
        table = self.table
        for name in ("mass", "fitted_mass", "previous_mass"):
            table[name][rows] *= factor
        table["samples"][rows, :, reservoir.WEIGHT :] *= factor
        if not factor:
            table["filled"][rows] = table["mixture"][rows] = 0

    def close_batch(self, rows: Ints) -> None:
        """For online CLiFF's fitted cells: keep the mixture as the previous state, and drop the samples."""
        table = self.table
        table["previous_mixture"][rows] = table["mixture"][rows]
        table["previous_mass"][rows] = table["fitted_mass"][rows]
        table["filled"][rows] = 0

    def move(self, rows: Ints, centres: Floats, rotations: ArrayLike) -> None:
        table = self.table
        table["centre"][rows], table["off_grid"][rows] = centres, 1
        table["rotation"][rows] += rotations
        self._index()

    def change_frame(self, rows: Ints, rotations: ArrayLike) -> None:
        """Express the cells' contents in frames with these rotations. The densities in the map frame do not change."""
        table = self.table
        angles = table["rotation"][rows] - rotations
        table["rotation"][rows], rows, angles = rotations, rows[angles != 0], angles[angles != 0]
        for name, columns in (("samples", reservoir), ("mixture", gaussians), ("previous_mixture", gaussians)):
            table[name][rows] = rotate(table[name][rows], angles[:, None], columns.HEADING, columns.DX)
        for name in ("bins", "spectra"):
            table[name][rows] = histograms.rotate(table[name][rows], angles)

    def merge(self, sources: Ints, targets: Ints, revision: int) -> None:
        """Merge each source into its target, and drop the sources. Rows are renumbered."""
        table = self.table
        self.change_frame(sources, table["rotation"][targets])
        for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
            old, kept = table[source], table[target]
            if old["batch"] != kept["batch"]:
                older = target if old["batch"] > kept["batch"] else source
                self.decay(np.array([older]), self._model.batch_decay)
            shift = ((old["centre"] - kept["centre"]) @ [1, 1j]) * np.exp(-1j * kept["rotation"])
            samples = old["samples"][: old["filled"]].astype(float)
            samples[:, reservoir.DX : reservoir.DY + 1] += shift.real, shift.imag
            reservoir.insert(table["samples"], table["filled"], np.full(len(samples), target), samples)
            old["mixture"][:, gaussians.DX :] += shift.real, shift.imag
            both = np.concatenate([old["mixture"], kept["mixture"]])
            both[:, gaussians.WEIGHT] *= np.repeat([old["fitted_mass"], kept["fitted_mass"]], len(both) // 2)
            keep_heaviest(both, kept["mixture"])
            for name in ("observations", "mass", "fitted_mass", "bins", "spectra"):
                table[name][target] += table[name][source]
            kept["batch"] = max(old["batch"], kept["batch"])
            kept["stale_since"] = kept["stale_since"] or revision
        # The last rows fill the holes, which avoids a copy of the whole table.
        self._count -= len(sources)
        table[sources[sources < self._count]] = table[np.setdiff1d(np.arange(self._count, len(table)), sources)]
        self._index()

    def _index(self) -> None:
        centres, off_grid = self.table["centre"], self.table["off_grid"]
        keys, fixed, self._moved = self.keys(centres), np.flatnonzero(off_grid == 0), np.flatnonzero(off_grid)
        self._hash = dict(zip(keys[fixed].tolist(), fixed.tolist(), strict=True))
        if len(self._moved):
            self._moved_tree = scipy.spatial.KDTree(centres[self._moved])
            self._taken_keys = np.setdiff1d(keys[self._moved], keys[fixed])

    def _grid_centres(self, points: Floats) -> Floats:
        return np.asarray(self.origin + (self._grid_indices(points) + 0.5) * self._model.cell)

    def _append(self, centres: Floats) -> Ints:
        rows = np.arange(self._count, self._count + len(centres))
        check_size(self._count + len(rows), self._model)
        if self._count + len(rows) > len(self._store):
            grown = np.zeros((self._count + len(rows)) * 3 // 2, self._store.dtype)
            grown[: self._count] = self.table
            self._store = grown
        self._count += len(rows)
        self._store[rows] = empty_cells(1, self._model)
        self._store["centre"][rows] = centres
        return rows


def empty_cells(count: int, model: FlowModel) -> Records:
    table = np.zeros(count, cell_type(model))
    table["ratios"], table["first_seen"], table["place"] = np.nan, np.nan, NO_PLACE
    return table


def rotate(rows: Floats, angles: Floats, heading: int, dx: int) -> Floats:
    """Rotate samples or components: the column `heading`, and the offset in columns `dx` and `dx` + 1."""
    if not angles.any():
        return rows
    rows, offsets = rows.copy(), (rows[..., dx] + 1j * rows[..., dx + 1]) * np.exp(1j * angles)
    rows[..., heading] = wrap_all(rows[..., heading] + angles)
    rows[..., dx], rows[..., dx + 1] = offsets.real, offsets.imag
    return rows


def check_size(count: int, model: FlowModel) -> None:
    if count * cell_type(model).itemsize > MAX_BYTES:
        raise InputError(
            f"a flow map of {count:,} cells would take over {MAX_BYTES >> 30} GB; "
            "use larger cells, and check that positions are in metres"
        )
