"""Trajectory files that are not plain tables: JuPedSim's SQLite, Jülich's HDF5 and TrajNet's JSON lines."""

import io
import json
import math
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dynosim.core.errors import InputError
from dynosim.formats.files import MAP_ADVICE
from dynosim.formats.tables.table import Table, check_rows
from dynosim.formats.tracks.velocities import most_common_stride

_COLUMNS = ("frame", "id", "x", "y")


def parse_jupedsim(data: bytes, path: Path) -> Table:
    """Versions 1 and 2 differ only in how they store the geometry, which is not read."""
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.deserialize(data[:18] + b"\1\1" + data[20:])  # clear the write-ahead log flags, invalid in memory
            tables = sorted(name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'"))
            if {"topics", "messages"} <= set(tables):
                raise InputError(f"{path}: is a ROS 2 bag, not a table; {MAP_ADVICE}")
            if "trajectory_data" not in tables:
                raise InputError(
                    f"{path}: is an SQLite database without JuPedSim's table 'trajectory_data' "
                    f"(it has: {', '.join(tables) or 'none':.200}); save the table as CSV"
                )
            metadata = dict(database.execute("SELECT key, value FROM metadata")) if "metadata" in tables else {}
            rows = database.execute("SELECT frame, id, pos_x, pos_y FROM trajectory_data")
            parts = [np.array(part, float) for part in iter(lambda: rows.fetchmany(100_000), [])]
    except InputError:
        raise
    except (sqlite3.Error, ValueError, MemoryError) as error:
        raise InputError(
            f"{path}: the SQLite file is truncated, or not as JuPedSim writes it ({error!s:.80}); copy it again"
        ) from None
    if not parts:
        raise InputError(f"{path}: holds no people; JuPedSim writes its last frames when its writer is closed")
    cells = pa.table(list(np.concatenate(parts).T), names=_COLUMNS)
    return Table.of(path, cells, frame_rate=_parse_rate(metadata.get("fps")))


def parse_hdf5(data: bytes, path: Path) -> Table:
    """The layout of Jülich's Pedestrian Dynamics Data Archive, which JuPedSim can write too."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: is an HDF5 file, which needs h5py; pip install 'dynosim[hdf5]'") from None
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            dataset = file.get("trajectory")
            if not (isinstance(dataset, h5py.Dataset) and dataset.dtype.names and dataset.ndim == 1):
                raise InputError(
                    f"{path}: is an HDF5 file without the Jülich archive's table 'trajectory' "
                    f"(it has: {', '.join(file) or 'nothing':.200}); save the table as CSV"
                )
            check_rows(len(dataset), path)
            names = [name for name in dataset.dtype.names if dataset.dtype[name].kind in "iuf"]
            rows, attributes = dataset[:], dict(file.attrs) | dict(dataset.attrs)
    except (OSError, KeyError, RuntimeError, TypeError, OverflowError):
        raise InputError(f"{path}: the HDF5 file is truncated or damaged; copy it again") from None
    # The archive describes each column, as in 'pedestrian x-coordinate (meter [m])'.
    matches = [re.search(r"\[([\w/]+)\]", str(attributes.get(name, ""))) for name in names]
    units = tuple(match[1] if match else "" for match in matches)
    cells = pa.table({name: rows[name].astype(float) for name in names})
    return Table.of(path, cells, units=units, frame_rate=_parse_rate(attributes.get("fps")))


def _parse_rate(stated: Any) -> float | None:
    try:
        rate = float(np.ravel(stated)[0])
    except (TypeError, ValueError, IndexError):
        return None
    return rate if 0 < rate < math.inf else None


def parse_trajnet(text: str, path: Path, first_line: int) -> Table:
    rows, annotation_rate = [], None
    for number, line in enumerate(text.split("\n"), first_line):
        try:
            entry = json.loads(line) if line.strip() else {"scene": {}}
            if "scene" in entry:
                annotation_rate = float(entry["scene"].get("fps") or 0) or annotation_rate
            elif entry["track"].get("prediction_number") is None:
                rows.append([number, *(str(entry["track"][key]) for key in "fpxy")])
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{path}, line {number}: expected a TrajNet 'scene', or a 'track' with f, p, x and y"
            ) from None
    if not rows:
        raise InputError(f"{path}: holds no 'track' lines")
    numbers, *columns = zip(*rows, strict=True)
    table = Table.of(path, pa.table(columns, names=_COLUMNS), line_numbers=np.array(numbers), is_text=True)
    if annotation_rate is None:
        return table
    # TrajNet's fps counts annotations, not frames.
    frames, ids = table.numbers(0, "frame"), table.texts(1)
    order = np.lexsort((frames, ids))
    stride = most_common_stride(np.diff(frames[order])[ids[order][1:] == ids[order][:-1]])
    return replace(table, frame_rate=_parse_rate(annotation_rate * stride))
