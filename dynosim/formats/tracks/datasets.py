"""The episode table, in DynoSLAM's columns, and generated datasets: Parquet shards with a manifest."""

import csv
import gzip
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError
from dynosim.core.records import Command, People, RobotState
from dynosim.formats.files import atomic_path, read_bytes, read_json
from dynosim.formats.logs.sensor_log import GroundTruth
from dynosim.formats.tables.columns import PEDESTRIAN, NamedTable, sort_unique_rows, split_episodes
from dynosim.formats.tables.table import (
    COLUMNS_ADVICE,
    NO_HINTS,
    BadRow,
    Hints,
    Table,
    parse_parquet,
    warn_skipped_rows,
)

# One row per agent per tick.
EPISODE_COLUMNS = (
    *("episode", "time", "agent_type", "agent_id", "x", "y", "theta"),
    *("vx", "vy", "u_v", "u_omega", "goal_x", "goal_y"),
)
_NOT_CSV = (".parquet", ".xlsx", ".json")

VERSION = 1
MANIFEST = "manifest.json"
KINDS = ("episodes", "sensors", "tracks")
EPISODES_PER_SHARD = 250  # trades the number of files against the cost of rewriting one to extend it
_PARQUET_TYPES = {  # other columns are floats
    **dict.fromkeys(("episode", "agent_id", "id"), pa.int64()),
    **dict.fromkeys(("agent_type", "kind"), pa.string()),
}


class EpisodeTableWriter:
    """Passes each row to `sink` at once, so that memory does not grow with the episode."""

    def __init__(self, sink: Callable[[list[Any]], object], episode: int = 0) -> None:
        self._sink = sink
        self.episode = episode

    def robot(self, time: float, robot: RobotState, motion: Command, goal: Floats | None, number: int = 0) -> None:
        target = (None, None) if goal is None else goal
        self._write_row(time, "robot", number, *robot.pose, *robot.velocity, motion.v, motion.omega, *target)

    def people(self, time: float, people: People) -> None:
        fields = (people.ids, people.positions, people.headings, people.velocities, people.goals)
        for agent_id, position, heading, velocity, goal in zip(*(f.tolist() for f in fields), strict=True):
            self._write_row(time, "pedestrian", agent_id, *position, heading, *velocity, None, None, *goal)

    def landmarks(self, time: float, positions: Floats, ids: Ints | None = None) -> None:
        for row, position in enumerate(positions.tolist()):
            agent_id = row + 1 if ids is None else int(ids[row])
            self._write_row(time, "landmark", agent_id, *position, 0.0, 0.0, 0.0, None, None, None, None)

    def _write_row(self, time: float, agent_type: str, agent_id: int, *numbers: float | None) -> None:
        cells = [None if value is None or math.isnan(value) else float(value) for value in numbers]
        self._sink([self.episode, time, agent_type, agent_id, *cells])


@contextmanager
def write_episode_table(path: Path, *, overwrite: bool = False) -> Iterator[EpisodeTableWriter]:
    if path.suffix.lower() in _NOT_CSV:
        raise InputError(f"{path}: this table is CSV; end its name in .csv or .csv.gz")
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        opener(temporary, "wt", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(EPISODE_COLUMNS)
        yield EpisodeTableWriter(writer.writerow)


def read_ground_truth(table: NamedTable, hints: Hints = NO_HINTS) -> dict[int, GroundTruth]:
    """The episodes of a table that has a robot, by number."""
    kinds = table.agent_types()
    if missing := [name for name in ("agent_type", "time", "id", "x", "y", "theta") if not table.has(name)]:
        raise InputError(
            f"{table.path}: no column for {missing[0]}; tracking needs an episode table or a sensor log, "
            f"so if this is one, {COLUMNS_ADVICE}"
        )
    wanted = np.isin(kinds, ("robot", "landmark", PEDESTRIAN))
    numbers = table.numbers_or_none(table.index["id"])
    if numbers is not None and (numbers[kinds == "robot"] == 0).any():  # of several robots, the first
        wanted &= ~((kinds == "robot") & (numbers > 0))
    table, kinds = table.select(wanted), kinds[wanted]
    usable = np.ones(len(table), bool)
    if hints.skip_bad_rows:
        usable = table.complete_rows("episode", "time", "x", "y")
        usable &= np.where(kinds == "robot", table.complete_rows("theta"), table.complete_rows("id"))
    with hints.suggest_skipping():
        truths, kept = _convert_rows(table.select(usable), kinds[usable], hints.skip_bad_rows)
    if hints.skip_bad_rows:
        warn_skipped_rows(table, kept)
    return truths


def _convert_rows(table: NamedTable, kinds: np.ndarray, skip: bool) -> tuple[dict[int, GroundTruth], int]:
    """The episodes, and the number of rows that were used."""
    if not (kinds == "robot").any():
        raise InputError(f"{table.path}: has no 'robot' rows, so there is nothing to sense from")
    episodes, times, positions = table.labels("episode"), table.times_or_frames(), table.positions()
    headings, ids = np.zeros(len(kinds)), np.zeros(len(kinds), np.int64)
    headings[kinds == "robot"] = table.select(kinds == "robot").values("theta")
    ids[kinds != "robot"] = table.select(kinds != "robot").labels("id")

    truths, kept = {}, 0
    for number, rows in split_episodes(episodes, np.argsort(episodes, kind="stable")):
        robot, landmark_rows = rows[kinds[rows] == "robot"], rows[kinds[rows] == "landmark"]
        if not len(robot):
            continue
        robot = sort_unique_rows(table, episodes, ids, times, positions, robot, keep_first=skip)
        people = sort_unique_rows(
            table, episodes, ids, times, positions, rows[kinds[rows] == PEDESTRIAN], keep_first=skip
        )
        steps = np.searchsorted(times[robot], times[people] - 1e-6).clip(max=len(robot) - 1)
        if (unmatched := np.abs(times[robot][steps] - times[people]) > 1e-6).any() and not skip:
            raise BadRow(
                f"{table.place(people[unmatched.argmax()])}: the robot has no row at this time; give all the same times"
            )
        people, steps = people[~unmatched], steps[~unmatched]
        kept += len(robot) + len(people) + len(landmark_rows)
        person_ids, person_columns = np.unique(ids[people], return_inverse=True)
        paths = np.full((len(robot), len(person_ids), 2), np.nan)
        paths[steps, person_columns] = positions[people]
        landmarks = positions[landmark_rows][np.unique(ids[landmark_rows], return_index=True)[1]]
        poses = np.column_stack([positions[robot], headings[robot]])
        truths[number] = GroundTruth(times[robot], poses, person_ids, paths, landmarks)
    return truths, kept


def split_of(seed: int) -> str:
    """One in twelve is for testing, as in the DynoSLAM paper, and as many for validation."""
    return {10: "validation", 11: "test"}.get(seed % 12, "train")


def to_parquet(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> bytes:
    values = list(zip(*rows, strict=True)) or [()] * len(columns)
    schema = pa.schema([(name, _PARQUET_TYPES.get(name, pa.float64())) for name in columns])
    sink = pa.BufferOutputStream()
    pyarrow.parquet.write_table(pa.table(values, schema=schema), sink)
    return bytes(sink.getvalue())


def store_episode(folder: Path, kind: str, episode: int, parquet: bytes) -> None:
    """Write the episode to its own file until `gather_shards`, so that an interruption loses nothing."""
    with atomic_path(folder / ".pending" / kind / f"{episode}.parquet", overwrite=True) as temporary:
        temporary.write_bytes(parquet)


def gather_shards(folder: Path, kind: str) -> list[str]:
    """Move stored episodes into their shards, and return all shards' names. Safe to repeat after a kill."""
    pending: dict[int, list[int]] = {}
    for path in (folder / ".pending" / kind).glob("[0-9]*.parquet"):
        pending.setdefault(int(path.stem) // EPISODES_PER_SHARD, []).append(int(path.stem))
    for number, episodes in pending.items():
        shard = folder / kind / f"part-{number:05d}.parquet"
        parts = [folder / ".pending" / kind / f"{episode}.parquet" for episode in episodes]
        tables = [pyarrow.parquet.read_table(part) for part in parts]
        if shard.exists():
            tables.append(pyarrow.parquet.read_table(shard).filter(~pc.field("episode").isin(episodes)))
        with atomic_path(shard, overwrite=True) as temporary:
            pyarrow.parquet.write_table(pa.concat_tables(tables).sort_by("episode"), temporary, compression="zstd")
        for part in parts:
            part.unlink()
    return [f"{kind}/{path.name}" for path in sorted((folder / kind).glob("part-*.parquet"))]


def is_dataset(path: Path) -> bool:
    return (path / MANIFEST).exists() or (path / "journal.jsonl").exists()


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder}: the dataset is unfinished; run its generate command again to resume")
    return read_json(folder / MANIFEST, VERSION)


def read_episode_shards(folder: Path) -> Table:
    names = read_manifest(folder)["shards"]["episodes"]
    shards = [parse_parquet(read_bytes(folder / name), folder / name) for name in names]
    if not shards:
        raise InputError(f"{folder}: the dataset is empty; generate some episodes")
    columns = zip(*(shard.columns for shard in shards), strict=True)
    joined = [pa.chunked_array([c for part in parts for c in part.chunks], parts[0].type) for parts in columns]
    return Table(folder, shards[0].headings, joined)
