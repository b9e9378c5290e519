"""A dataset's `tracks` table: what the tracker gave the prior at each tick, and which true person each track was."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.geometry import move_with, rotation
from dynosim.core.records import NO_ID
from dynosim.forecasting.forecaster import KEPT_HISTORY, Forecaster
from dynosim.forecasting.model_inputs import track_traits
from dynosim.formats.files import read_bytes
from dynosim.formats.tables.table import translate_parquet_errors
from dynosim.sim.frames import Frame
from dynosim.sim.matching import TRACKED_DISTANCE, match_points, truth_at

_SCHEMA = pa.schema(
    [
        *((name, pa.int64()) for name in ("episode", "id", "person")),
        ("time", pa.float64()),
        *((name, pa.float32()) for name in ("vx", "vy", "position_sigma", "velocity_sigma", "unseen")),
        ("past", pa.list_(pa.float32())),
    ]
)


@dataclass(frozen=True, slots=True)
class TrackerOutput:
    """A row for each track at each tick, in order of episode and time. A tick's last row is the robot's."""

    dt: float
    episodes: Ints
    times: Floats
    is_robot: Bools
    people: Ints  # the true id, or `NO_ID`
    velocities: Floats  # (R, 2)
    sigmas: Floats  # (R, 2), of the position and of the velocity
    unseen: Floats
    past: Floats  # (R, T, 2), `dt` apart and oldest first; NaN before the track began


class TrackRecorder:
    """Call `add` with each frame. Tracks are moved into the true frame, so that drift of the pose is not an error."""

    def __init__(self, episode: int) -> None:
        self._episode = episode
        self._frames: list[Frame] = []
        self._person_of: dict[int, int] = {}
        self._rows: list[tuple[Any, ...]] = []

    def add(self, frame: Frame, forecaster: Forecaster) -> None:
        belief = frame.belief
        assert belief is not None
        self._frames = [*(old for old in self._frames if old.time > belief.time - 1.0), frame]
        tracks = belief.people
        if not len(tracks.ids) or not np.array_equal(tracks.ids, forecaster.ids):  # an estimator may not use the prior
            return
        (pose, people), past = truth_at(self._frames, belief.time), forecaster.past(KEPT_HISTORY)
        paths = move_with(belief.pose, pose, np.concatenate([past.people, past.robot[None]]))
        matches = np.append(people.ids, NO_ID)[match_points(paths[:-1, -1], people.positions, TRACKED_DISTANCE)]
        # An undetected track stays with its last person, so that training also sees the tracks that go astray.
        self._person_of = {
            track: self._person_of.get(track, match) if unseen else match
            for track, match, unseen in zip(tracks.ids.tolist(), matches.tolist(), tracks.unseen.tolist(), strict=True)
        }
        velocities = tracks.velocities @ rotation(pose[2] - belief.pose[2]).T
        sigmas = track_traits(np.ascontiguousarray(tracks.covariances, float), len(tracks.ids))[:, 1:]
        states = np.column_stack([velocities, sigmas, tracks.unseen]).tolist()
        labels = [*self._person_of.items(), (NO_ID, NO_ID)]
        for label, state, path in zip(labels, [*states, [0.0] * 5], paths, strict=True):
            self._rows.append((self._episode, *label, belief.time, *state, path.ravel().tolist()))

    def to_parquet(self) -> bytes:
        sink = pa.BufferOutputStream()
        columns = list(zip(*self._rows, strict=True)) or [()] * len(_SCHEMA)
        pyarrow.parquet.write_table(pa.table(columns, schema=_SCHEMA), sink)
        return bytes(sink.getvalue())


def read_tracker_output(folder: Path, manifest: dict[str, Any]) -> TrackerOutput | None:
    """None if the dataset has no tracks."""
    tables = []
    for name in manifest["shards"].get("tracks", []):
        with translate_parquet_errors(folder / name):
            data = pa.BufferReader(read_bytes(folder / name))
            tables.append(pyarrow.parquet.read_table(data, use_threads=False).cast(_SCHEMA))
    if not sum(map(len, tables)):
        return None
    table = pa.concat_tables(tables)

    def columns(*names: str) -> np.ndarray:
        return np.column_stack([table[name].to_numpy() for name in names])

    episodes, ids, people = columns("episode", "id", "person").T
    past = table["past"].combine_chunks().flatten().to_numpy().reshape(len(table), -1, 2)
    states = columns("vx", "vy"), columns("position_sigma", "velocity_sigma"), table["unseen"].to_numpy()
    dt = manifest["scenario"]["dt"]
    return TrackerOutput(dt, episodes, table["time"].to_numpy(), ids == NO_ID, people, *states, past)
