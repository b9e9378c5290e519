"""Odometry with range-bearing detections, for a tracker: dynosim's sensor log, and the UTIAS MRCLAM datasets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError, suggest
from dynosim.core.records import NO_ID, Command, Observation
from dynosim.formats.files import read_text
from dynosim.formats.tables.columns import NamedTable, split_episodes
from dynosim.formats.tables.delimited import parse_text
from dynosim.formats.tables.table import COLUMNS_ADVICE, NO_HINTS, BadRow, Hints, warn_skipped_rows

# One reading per row.
COLUMNS = ("episode", "time", "kind", "id", "v", "omega", "range", "bearing", "lateral")
_KINDS = ("odometry", "person", "landmark")

_MRCLAM_ROBOTS = range(1, 6)  # their subject numbers; higher numbers are landmarks


@dataclass(frozen=True, slots=True)
class Readings:
    """One episode of a sensor log, in order of time."""

    odometry_times: Floats
    odometry: Floats  # (K, 3): v, lateral, omega; each holds until the next
    times: Floats  # of the detections
    is_landmark: Bools
    ids: Ints
    ranges: Floats
    bearings: Floats


@dataclass(frozen=True, slots=True)
class GroundTruth:
    """The true state during one episode, at the times of the robot's rows."""

    times: Floats  # (T,)
    poses: Floats  # (T, 3)
    ids: Ints  # (N,)
    people: Floats  # (T, N, 2), NaN where absent
    landmarks: Floats  # (L, 2)

    def during(self, steps: slice) -> "GroundTruth":
        return GroundTruth(self.times[steps], self.poses[steps], self.ids, self.people[steps], self.landmarks)

    @property
    def present(self) -> Bools:
        return np.asarray(~np.isnan(self.people[..., 0]))


def sensor_rows(episode: int, observations: Sequence[Observation]) -> Iterator[list[Any]]:
    """A row's odometry is for the interval after its time, but an observation's is for the interval before."""
    motions = [*(observation.odometry or Command() for observation in observations[1:]), Command()]
    for observation, motion in zip(observations, motions, strict=False):
        yield [episode, observation.time, "odometry", None, motion.v, motion.omega, None, None, motion.lateral]
        for kind, seen in (("person", observation.people), ("landmark", observation.landmarks)):
            ids = [None if number == NO_ID else number for number in seen.ids.tolist()]
            for number, distance, bearing in zip(ids, seen.ranges.tolist(), seen.bearings.tolist(), strict=True):
                yield [episode, observation.time, kind, number, None, None, distance, bearing, None]


def read_sensor_log(table: NamedTable, hints: Hints = NO_HINTS) -> dict[int, Readings]:
    """The episodes of a log, by number."""
    if missing := [name for name in ("time", "kind", "v", "omega", "range", "bearing") if not table.has(name)]:
        raise InputError(
            f"{table.path}: no column for {missing[0]}; a sensor log has time,kind,id,v,omega,range,bearing, "
            f"so add it, or {COLUMNS_ADVICE}"
        )
    if hints.skip_bad_rows:
        usable = _usable_rows(table)
        warn_skipped_rows(table, int(usable.sum()))
        table = table.select(usable)
    with hints.suggest_skipping():
        return _convert_rows(table)


def _usable_rows(table: NamedTable) -> Bools:
    kinds = table.texts(table.index["kind"], lower=True)
    is_detection = table.complete_rows("range", "bearing")
    is_detection[is_detection] = table.select(is_detection).numbers(table.index["range"], "range") >= 0
    complete = np.where(kinds == "odometry", table.complete_rows("v", "lateral", "omega"), is_detection)
    return complete & np.isin(kinds, _KINDS) & table.complete_rows("episode", "time")


def _convert_rows(table: NamedTable) -> dict[int, Readings]:
    kinds = table.texts(table.index["kind"], lower=True)
    if (unknown := ~np.isin(kinds, _KINDS)).any():
        row = int(unknown.argmax())
        raise InputError(f"{table.place(row)}: unknown kind '{kinds[row]}'; {suggest(kinds[row], _KINDS)}")
    is_odometry = kinds == "odometry"
    if not is_odometry.any():
        raise InputError(f"{table.path}: has no 'odometry' rows; add one, with v and omega 0 if the robot stands still")
    numbers = np.zeros((len(kinds), 5))
    for column, name in enumerate(("v", "lateral", "omega", "range", "bearing")):
        if table.has(name):
            rows = is_odometry if column < 3 else ~is_odometry
            numbers[rows, column] = table.select(rows).values(name)
    if (numbers[:, 3] < 0).any():
        raise BadRow(f"{table.place(int(numbers[:, 3].argmin()))}: the range is negative; fix or remove the row")
    ids = np.full(len(kinds), NO_ID)
    if table.has("id"):
        has_id = ~is_odometry & (table.texts(table.index["id"]) != "")
        ids[has_id] = table.select(has_id).labels("id")
    times, episodes = table.times_or_frames(), table.labels("episode")
    logs = {}
    for number, rows in split_episodes(episodes, np.lexsort((numbers[:, 4], ids, times, episodes))):
        odometry, seen = rows[is_odometry[rows]], rows[~is_odometry[rows]]
        detections = times[seen], kinds[seen] == "landmark", ids[seen], *numbers[seen, 3:].T
        logs[number] = Readings(times[odometry], numbers[odometry, :3], *detections)
    return logs


def is_mrclam(path: Path) -> bool:
    return (path / "Barcodes.dat").exists()


def read_mrclam(folder: Path, robot: int) -> tuple[Readings, GroundTruth]:
    """An MRCLAM dataset (Leung et al., 2011) as one robot sensed it. The other four robots are the people."""
    if robot not in _MRCLAM_ROBOTS:
        raise InputError(f"--robot {robot}: an MRCLAM set has robots 1 to 5")
    subject_of = {barcode: int(subject) for subject, barcode in _read_mrclam_file(folder / "Barcodes.dat", 2).tolist()}
    odometry = _read_mrclam_file(folder / f"Robot{robot}_Odometry.dat", 3)
    seen = _read_mrclam_file(folder / f"Robot{robot}_Measurement.dat", 4)
    # The column headed "Subject" holds barcodes, a few of them misread.
    subjects = np.array([subject_of.get(barcode, robot) for barcode in seen[:, 1].tolist()])
    seen, subjects = seen[subjects != robot], subjects[subjects != robot]
    motion = np.column_stack([odometry[:, 1], np.zeros(len(odometry)), odometry[:, 2]])
    # The camera measures distance by a barcode's height, which gives the depth along its axis, not the range.
    ranges = seen[:, 2] / np.cos(seen[:, 3])
    readings = Readings(
        odometry[:, 0], motion, seen[:, 0], subjects > max(_MRCLAM_ROBOTS), subjects, ranges, seen[:, 3]
    )

    files = {number: folder / f"Robot{number}_Groundtruth.dat" for number in _MRCLAM_ROBOTS}
    paths = {number: _read_mrclam_file(file, 4) for number, file in files.items() if file.exists() or number == robot}
    poses = paths.pop(robot)
    others = [
        [np.interp(poses[:, 0], path[:, 0], path[:, axis], np.nan, np.nan) for axis in (1, 2)]
        for path in paths.values()
    ]
    people = np.reshape(others, (len(paths), 2, len(poses))).transpose(2, 0, 1)
    return readings, GroundTruth(poses[:, 0], poses[:, 1:], np.array(list(paths), np.int64), people, np.empty((0, 2)))


def _read_mrclam_file(path: Path, count: int) -> Floats:
    """Rows, sorted by their first column."""
    table = parse_text(read_text(path), path, lambda _: False)
    if len(table.columns) != count:
        raise InputError(f"{path}: has {len(table.columns)} columns, where MRCLAM has {count}")
    rows = np.column_stack([table.numbers(column, f"column {column + 1}") for column in range(count)])
    return np.asarray(rows[np.argsort(rows[:, 0], kind="stable")])
