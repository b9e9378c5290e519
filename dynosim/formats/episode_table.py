"""The episode table: one row per agent per tick, in DynoSLAM's columns."""

import csv
import gzip
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Command, People, RobotState
from dynosim.formats.files import atomic_path

COLUMNS = (
    *("episode", "time", "agent_type", "agent_id", "x", "y", "theta"),
    *("vx", "vy", "u_v", "u_omega", "goal_x", "goal_y"),
)
_NOT_CSV = (".parquet", ".xlsx", ".json")


class EpisodeTableWriter:
    """Hands each row to `sink`, so that an episode of any length can take the same memory."""

    def __init__(self, sink: Callable[[list[Any]], object], episode: int = 0) -> None:
        self._sink = sink
        self.episode = episode

    def robot(self, time: float, robot: RobotState, motion: Command, goal: Floats | None) -> None:
        target = (None, None) if goal is None else goal
        self._row(time, "robot", 0, *robot.pose, *robot.velocity, motion.v, motion.omega, *target)

    def people(self, time: float, people: People) -> None:
        fields = (people.ids, people.positions, people.headings, people.velocities, people.goals)
        for identity, position, heading, velocity, goal in zip(*(f.tolist() for f in fields), strict=True):
            self._row(time, "pedestrian", identity, *position, heading, *velocity, None, None, *goal)

    def landmarks(self, time: float, positions: Floats) -> None:
        for identity, position in enumerate(positions.tolist(), 1):
            self._row(time, "landmark", identity, *position, 0.0, 0.0, 0.0, None, None, None, None)

    def _row(self, time: float, agent_type: str, identity: int, *values: float | None) -> None:
        cells = [None if value is None or math.isnan(value) else float(value) for value in values]
        self._sink([self.episode, time, agent_type, identity, *cells])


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
        writer.writerow(COLUMNS)
        yield EpisodeTableWriter(writer.writerow)
