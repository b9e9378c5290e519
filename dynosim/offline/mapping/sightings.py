"""The record of the people who were tracked in a log, checked against the finished map."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Records
from dynosim.core.geometry import compose, rotation, to_local, to_world
from dynosim.core.records import OccupancyMap, Tracks
from dynosim.flow.learner import is_reliable
from dynosim.formats.tracks.trajectories import MIN_CONFIDENCE

ROW = np.dtype(
    [
        ("scan", "i8"),
        ("id", "i8"),
        ("position", "f8", 2),
        ("velocity", "f8", 2),
        ("confidence", "f8"),
        ("observed", "?"),
    ]
)
_ROWS_PER_PART = 50_000  # bounds the memory for reading the rows back
_MIN_TRACK_DURATION = 1.0  # seconds observed; shorter tracks are left out of the flow map and the replay
_MIN_CLEARANCE = 0.2  # metres from a person's centre to an occupied cell
_MIN_CLEAR_SHARE = 0.5  # of a track's rows; with fewer that have this clearance, its confidence falls in proportion


class Sightings:
    """One row per track per scan. Rows are buffered on disk in the robot's frame until `finish`."""

    def __init__(self, buffer: IO[bytes], period: float) -> None:
        self._buffer, self._min_observations = buffer, max(math.ceil(_MIN_TRACK_DURATION / period), 2)
        self.rows = 0
        self.observed_counts = Counter[int]()  # by id: the scans that observed the person, with a known velocity
        self._factors: dict[int, float] = {}  # by id, on the confidence

    def add(self, scan: int, pose: Floats, people: Tracks, confidences: Floats) -> None:
        rows = np.zeros(len(people.ids), ROW)
        rows["scan"], rows["id"] = scan, people.ids
        rows["position"] = to_local(pose, people.positions)
        rows["velocity"] = people.velocities @ rotation(pose[2])
        rows["confidence"], rows["observed"] = confidences, is_reliable(people)
        self._buffer.write(rows.tobytes())
        self.rows += len(rows)

    def finish(self, poses: Floats, occupancy: OccupancyMap) -> None:
        """Lower the confidence of tracks that stay on the map's obstacles, which are furniture, and count the rest."""
        occupied = occupancy.blocked if occupancy.unknown is None else occupancy.blocked & ~occupancy.unknown
        centres = to_world(occupancy.origin, (np.argwhere(occupied)[:, ::-1] + 0.5) * occupancy.resolution)
        obstacles, total, clear = scipy.spatial.KDTree(centres), Counter[int](), Counter[int]()
        for rows in self.parts(poses):
            total.update(rows["id"].tolist())
            clear.update(rows["id"][obstacles.query(rows["position"])[0] > _MIN_CLEARANCE].tolist())
        self._factors = {track: min(clear[track] / count / _MIN_CLEAR_SHARE, 1.0) for track, count in total.items()}
        for rows in self.parts(poses):
            self.observed_counts.update(dict.fromkeys(rows["id"][rows["confidence"] >= MIN_CONFIDENCE].tolist(), 0))
            self.observed_counts.update(rows["id"][rows["observed"]].tolist())

    def parts(self, poses: Floats) -> Iterator[Records]:
        """All rows, in the frame of the scans' final `poses`."""
        self._buffer.seek(0)
        while data := self._buffer.read(_ROWS_PER_PART * ROW.itemsize):
            rows = np.frombuffer(data, ROW).copy()
            pose = poses[rows["scan"]]
            for name, frame in (("position", pose), ("velocity", pose * (0, 0, 1))):
                rows[name] = compose(frame, np.pad(rows[name], ((0, 0), (0, 1))))[:, :2]
            factors = [self._factors.get(track, 1.0) for track in rows["id"].tolist()]
            rows["confidence"] = (rows["confidence"] * factors).round(3)
            rows["observed"] &= rows["confidence"] >= MIN_CONFIDENCE
            yield rows

    def confirmed_parts(self, poses: Floats) -> Iterator[Records]:
        """Only the observed rows, not the predicted ones, of tracks that were observed for long enough."""
        confirmed = [person for person, count in self.observed_counts.items() if count >= self._min_observations]
        for rows in self.parts(poses):
            yield rows[rows["observed"] & np.isin(rows["id"], confirmed)]
