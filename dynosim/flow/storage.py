"""Flow maps on disk: our own `.npz`, which keeps everything, and CLiFF maps, which keep the mixtures."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Records
from dynosim.core.errors import InputError
from dynosim.core.geometry import wrap_all
from dynosim.core.settings import validated
from dynosim.flow.cells import MAX_BYTES, Cells, check_size, empty_cells
from dynosim.flow.mixtures import histograms
from dynosim.flow.mixtures.gaussians import COLUMNS, DX, HEADING, HH, HS, SPEED, SS, WEIGHT
from dynosim.flow.settings import FlowModel
from dynosim.formats import cliff
from dynosim.formats.files import ZIP, check_version, check_writable, read_bytes
from dynosim.formats.serialization import read_arrays, write_arrays

VERSION = 1
_COUNTS = ("observations", "mass", "fitted_mass", "batch", "stale_since", "ratios", "filled")
_SAVED_FIELDS = ("centre", *_COUNTS, "mixture", "bins", "spectra")  # the cell fields that are written as they are
_MIN_VARIANCE = 1e-6  # rad² or (m/s)²: keeps a CLiFF file's covariances invertible
_DEFAULT_COUNT = 100.0  # observations assumed for a location with p × q = 1, if a CLiFF file gives no count


@dataclass(frozen=True, slots=True)
class Stored:
    model: FlowModel
    cells: Cells
    batch: int
    speed_counts: np.ndarray


def read(path: Path) -> Stored:
    data = read_bytes(path)
    if data.startswith(ZIP) or path.suffix.lower() == ".npz":
        return _from_arrays(read_arrays(data, path, MAX_BYTES), path)
    return _from_cliff(cliff.parse(data, path), path)


def check_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in (".npz", ".xml", ".csv"):
        raise InputError(f"{path}: end a flow map's name in .npz, or in .xml or .csv for a CLiFF map")
    check_writable(path, overwrite=overwrite)


def write(stored: Stored, path: Path, *, layout: str, overwrite: bool) -> None:
    check_path(path, overwrite=overwrite)
    if path.suffix.lower() != ".npz":
        cliff.write(_to_cliff(stored), path, layout=layout, overwrite=overwrite)
        return
    table = _cells_in_map_frame(stored).table
    arrays = {name: table[name] for name in _SAVED_FIELDS} | {"owner": table["off_grid"] - 1}
    arrays["samples"] = table["samples"][_filled_slots(table)]
    header = {"version": VERSION, "flow": json.dumps(stored.model.model_dump()), "batches": stored.batch}
    extras = {"origin": stored.cells.origin, "speed_counts": stored.speed_counts}
    write_arrays(path, header | arrays | extras, overwrite=overwrite)


def _cells_in_map_frame(stored: Stored) -> Cells:
    """A copy, so that saving in the middle of a batch changes nothing that is learned afterwards."""
    cells, rows = Cells(stored.model, stored.cells.origin), np.arange(len(stored.cells))
    cells.replace(stored.cells.table.copy())
    cells.change_frame(rows, 0.0)
    if stored.model.method == "online":
        cells.close_batch(rows)
    return cells


def _filled_slots(table: Records) -> np.ndarray:
    return np.asarray(np.arange(table["samples"].shape[1]) < table["filled"][:, None])


def _from_arrays(arrays: dict[str, np.ndarray], path: Path) -> Stored:
    if "flow" not in arrays or "version" not in arrays:
        raise InputError(f"{path}: is not a flow map; name a file written by 'dynosim flow fit'")
    check_version(arrays["version"].tolist(), VERSION, path)
    try:
        model = validated(FlowModel, json.loads(str(arrays["flow"])), str(path))
        check_size(len(arrays["centre"]), model)
        table = empty_cells(len(arrays["centre"]), model)
        table["off_grid"] = arrays["owner"].reshape(len(table)) != -1
        for name in _SAVED_FIELDS:
            table[name] = arrays[name].reshape(table[name].shape)
        table["samples"][_filled_slots(table)] = arrays["samples"]
        cells, counts = Cells(model, arrays["origin"].reshape(2)), arrays["speed_counts"].reshape(histograms.SPEED_BINS)
        if _is_valid(table) and np.isfinite(cells.origin).all():
            cells.replace(table)
            return Stored(model, cells, int(arrays["batches"]), counts.astype(float))
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        pass
    raise InputError(f"{path}: the flow map is damaged; fit it again")


def _is_valid(table: Records) -> bool:
    """Compiled code checks no bounds and inverts the covariances, so a file's values are checked here."""
    used = table["mixture"][table["mixture"][..., WEIGHT] > 0]
    numbers = "centre", "mass", "fitted_mass", "mixture", "samples", "bins", "spectra"
    return bool(
        all(np.isfinite(table[name]).all() for name in numbers)
        and np.all((table["filled"] >= 0) & (table["filled"] <= table["samples"].shape[1]))
        and np.all((used[:, HH] > 0) & (used[:, HH] * used[:, SS] > used[:, HS] ** 2))
    )


def _from_cliff(source: cliff.CliffMap, path: Path) -> Stored:
    """As an `online` map, whose update needs nothing but the mixtures."""
    origin = source.positions.min(axis=0) - source.step / 2
    locations, first, rows = np.unique(source.positions, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(rows, kind="stable")
    slots = np.empty(len(rows), np.int64)
    slots[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    settings = {"method": "online", "cell": source.step, "components": max(int(slots.max()) + 1, 5)}
    model = validated(FlowModel, settings, str(path))
    cells = Cells(model, origin)
    cell_rows = cells.find_or_create_on_grid(locations)
    if len(cells) < len(locations):
        raise InputError(f"{path}: its locations are closer together than its step of {source.step:g} m")
    components = np.zeros((len(rows), COLUMNS))
    components[:, :DX] = source.components
    components[:, HEADING], components[:, SPEED] = wrap_all(components[:, HEADING]), components[:, SPEED].clip(0.0)
    components[:, WEIGHT] /= np.bincount(rows, components[:, WEIGHT])[rows]
    components[:, [HH, SS]] = components[:, [HH, SS]].clip(_MIN_VARIANCE)
    bound = 0.9999 * np.sqrt(components[:, HH] * components[:, SS])
    components[:, HS] = components[:, HS].clip(-bound, bound)

    table, ratios = cells.table, source.ratios[first]
    masses = np.where(np.isnan(source.counts[first]), _DEFAULT_COUNT * ratios.prod(axis=1), source.counts[first])
    table["mixture"][cell_rows[rows], slots] = components
    table["centre"][cell_rows], table["ratios"][cell_rows] = locations, ratios
    table["mass"][cell_rows] = table["fitted_mass"][cell_rows] = np.maximum(masses, 1e-6)
    table["observations"][cell_rows] = np.ceil(masses)
    return Stored(model, cells, 1, histograms.count_speeds(components[:, SPEED]))


def _to_cliff(stored: Stored) -> cliff.CliffMap:
    cells = _cells_in_map_frame(stored)
    moved = np.flatnonzero(cells.table["off_grid"])
    cells.merge(moved, cells.find_or_create_on_grid(cells.table["centre"][moved]), 1)  # a CLiFF map is a grid
    table = cells.table
    rows, slots = np.nonzero(table["mixture"][..., WEIGHT])
    # Only the product of the two ratios is ever used: it is the confidence in a location.
    confidence = table["mass"] / (table["mass"] + stored.model.background)
    ratios = np.where(np.isnan(table["ratios"]), np.column_stack([np.ones(len(table)), confidence]), table["ratios"])
    components = table["mixture"][rows, slots, :DX]
    return cliff.CliffMap(stored.model.cell, table["centre"][rows], components, table["mass"][rows], ratios[rows])
