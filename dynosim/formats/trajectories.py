"""One reader for every trajectory format: it detects which from the content."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.core.records import Trajectories
from dynosim.formats.columns import Column, locate_columns, names_a_position
from dynosim.formats.files import decode, read_bytes
from dynosim.formats.tables import Heading, Table, is_number, parse_parquet, parse_text

ASSUMED_STRIDE = 0.4  # seconds between annotated frames, as in ETH/UCY
_PLAUSIBLE_SPEEDS = (0.15, 3.0)  # m/s, for the upper quartile of all samples
_FRAME_RATE = re.compile(r"(?:frame[ _]?rate|fps)\D{0,5}(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_NOT_PEOPLE = ("robot", "landmark")


def read_trajectories(path: str | Path, *, frame_rate: float | None = None) -> Trajectories:
    """Read recorded people, in metres and seconds. `frame_rate` converts frame numbers to time."""
    path = Path(path)
    if frame_rate is not None and not frame_rate > 0:
        raise InputError(f"{path}: the frame rate must be above 0, not {frame_rate}")
    if path.is_dir():
        return _read_mrclam(path)
    table = _read_table(path)
    columns = locate_columns(table)
    _require_columns(table, columns)
    if "agent_type" in columns:
        table = table.select(~np.isin(np.char.lower(table.texts(columns["agent_type"].index)), _NOT_PEOPLE))
    if not len(table.columns[0]):
        raise InputError(f"{path}: holds no people")

    ids = _labels(table, columns["id"], "id") if "id" in columns else np.ones(len(table.columns[0]), np.int64)
    episodes = _labels(table, columns["episode"], "episode") if "episode" in columns else np.zeros_like(ids)
    clock = _clock(table, columns)
    positions = np.column_stack([_values(table, columns, axis) for axis in "xy"])
    rows = _ordered_rows(table, episodes, ids, clock, positions)
    episodes, ids, clock, positions = episodes[rows], ids[rows], clock[rows], positions[rows]

    continues = (np.diff(ids) == 0) & (np.diff(episodes) == 0)
    times = clock if "time" in columns else clock / (frame_rate or _frame_rate(table, np.diff(clock)[continues]))
    derived = _derived_velocities(times, positions, continues)
    _warn_if_implausible(derived, path)
    stated = _stated_velocities(table, columns)
    velocities = derived if stated is None else np.where(np.isfinite(stated[rows]), stated[rows], derived)
    return Trajectories(episodes, ids, times, positions, velocities)


def _read_table(path: Path) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return parse_parquet(data, path)
    text = decode(data, path)
    if text.lstrip().startswith("{"):
        return _parse_trajnet(text, path)
    table = parse_text(text, path, names_a_position)
    if table.headings is None and len(table.columns) == 5 and _FRAME_RATE.search(table.preamble):
        return replace(table, headings=[Heading(name) for name in ("id", "frame", "x", "y", "z")])  # PeTrack
    return table


def _require_columns(table: Table, columns: dict[str, Column]) -> None:
    missing = [name for name in ("x", "y") if name not in columns]
    if "time" not in columns and "frame" not in columns:
        missing.append("time")
    if "id" not in columns and "Groundtruth" not in table.preamble:  # an MRCLAM file holds one robot
        missing.append("id")
    if missing:
        found = ", ".join(heading.name for heading in table.headings or ())
        raise InputError(
            f"{table.path}: no column for {' or '.join(missing)} among: {found}; title them time, id, x and y"
        )


def _parse_trajnet(text: str, path: Path) -> Table:
    rows, annotation_rate = [], None
    for number, line in enumerate(text.split("\n"), 1):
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
    headings = [Heading(name) for name in ("frame", "id", "x", "y")]
    table = Table(path, headings, [pa.chunked_array([column]) for column in columns], np.array(numbers))
    if annotation_rate is None:
        return table
    # TrajNet's fps counts annotations, not frames.
    frames, ids = table.numbers(0, "frame"), table.texts(1)
    order = np.lexsort((frames, ids))
    stride = _commonest(np.diff(frames[order])[ids[order][1:] == ids[order][:-1]])
    return replace(table, preamble=f"frame rate {annotation_rate * stride:f}")


def _read_mrclam(folder: Path) -> Trajectories:
    """The robots of an MRCLAM set, as people 1 to 5."""
    files = sorted(folder.glob("Robot[0-9]_Groundtruth.dat"))
    if not files:
        raise InputError(f"{folder}: is a folder, but not an MRCLAM set; name a trajectory file")
    robots = [read_trajectories(file) for file in files]
    ids = np.repeat([int(file.name[len("Robot")]) for file in files], [len(robot.ids) for robot in robots])
    fields = ("times", "positions", "velocities")
    return Trajectories(np.zeros_like(ids), ids, *(np.concatenate([getattr(r, f) for r in robots]) for f in fields))


def _values(table: Table, columns: dict[str, Column], meaning: str) -> Floats:
    return table.numbers(columns[meaning].index, meaning) * columns[meaning].scale


def _labels(table: Table, column: Column, meaning: str) -> Ints:
    """Whole numbers stay as they are; any other labels are numbered from 1 in sorted order."""
    numbers = table.numbers_or_none(column.index)
    if numbers is not None:
        numbers = table.numbers(column.index, meaning)
        if np.all((numbers >= 0) & (numbers < 2**53) & (numbers == np.round(numbers))):
            return numbers.astype(np.int64)
    texts = table.texts(column.index)
    if (texts == "").any():
        raise InputError(f"{table.place(int(np.argmax(texts == '')))}: {meaning} is empty; mend or remove the row")
    labels, rows = np.unique(texts, return_inverse=True)
    natural = sorted(range(len(labels)), key=lambda index: (len(labels[index]), labels[index]))  # p2 before p10
    return np.argsort(natural)[rows] + 1


def _clock(table: Table, columns: dict[str, Column]) -> Floats:
    if "time" not in columns:
        return _values(table, columns, "frame")
    first = str(table.columns[columns["time"].index][0].as_py())
    if is_number(first) or not first[:4].isdigit():
        return _values(table, columns, "time")
    return table.timestamps(columns["time"].index)


def _ordered_rows(table: Table, episodes: Ints, ids: Ints, clock: Floats, positions: Floats) -> Ints:
    """The rows in order, without exact repeats."""
    rows = np.lexsort((clock, ids, episodes))
    repeats = (np.diff(clock[rows]) == 0) & (np.diff(ids[rows]) == 0) & (np.diff(episodes[rows]) == 0)
    conflicts = repeats & (np.abs(np.diff(positions[rows], axis=0)).max(axis=1) > 1e-6)
    if conflicts.any():
        row = rows[np.argmax(conflicts) + 1]
        raise InputError(
            f"{table.place(row)}: person {ids[row]} is in two places at {clock[row]:g}; "
            "remove one row, or check that the columns are titled correctly"
        )
    return rows[np.concatenate([[True], ~repeats])]


def _commonest(strides: Floats) -> float:
    values, counts = np.unique(strides[strides > 0].round(9), return_counts=True)
    return float(values[counts.argmax()]) if len(values) else 1.0


def _frame_rate(table: Table, strides: Floats) -> float:
    stated = _FRAME_RATE.search(table.preamble)
    if stated and (rate := float(stated[1].replace(",", "."))) > 0:
        return rate
    stride = _commonest(strides)
    warn(
        f"{table.path} gives no frame rate: taking its stride of {stride:g} frames as {ASSUMED_STRIDE} s; "
        "set frame_rate if that is wrong"
    )
    return stride / ASSUMED_STRIDE


def _derived_velocities(times: Floats, positions: Floats, continues: Bools) -> Floats:
    """Central differences, one-sided at the ends of a track, and zero for a lone sample."""
    rows = np.arange(len(times))
    before, after = rows - np.concatenate([[0], continues]), rows + np.concatenate([continues, [0]])
    return (positions[after] - positions[before]) / np.maximum(times[after] - times[before], 1e-12)[:, None]


def _stated_velocities(table: Table, columns: dict[str, Column]) -> Floats | None:
    def with_gaps(meaning: str) -> Floats:
        values = table.numbers_or_none(columns[meaning].index)
        return _values(table, columns, meaning) if values is None else values * columns[meaning].scale

    if "vx" in columns and "vy" in columns:
        return np.column_stack([with_gaps("vx"), with_gaps("vy")])
    if "speed" in columns and "heading" in columns:
        heading = with_gaps("heading")
        return with_gaps("speed")[:, None] * np.column_stack([np.cos(heading), np.sin(heading)])
    return None


def _warn_if_implausible(velocities: Floats, path: Path) -> None:
    speeds = np.hypot(*velocities.T)
    if not speeds.any():
        return
    brisk = float(np.percentile(speeds[speeds > 0], 75))
    if not _PLAUSIBLE_SPEEDS[0] <= brisk <= _PLAUSIBLE_SPEEDS[1] and not path.name.endswith("Groundtruth.dat"):
        warn(
            f"{path}: people move at about {brisk:.3g} m/s, which is an implausible speed; "
            "check frame_rate, and name any unit in the header, as in 'x [mm]'"
        )
