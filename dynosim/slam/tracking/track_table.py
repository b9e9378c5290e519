"""The table of people: matching detections to rows, and adding, confirming and removing rows."""

import math
from itertools import count

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, Records, rows_of
from dynosim.core.records import NO_ID, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.slam.tracking.filters import TRACK, UNMATCHED, assign, new_tracks
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World

FIRST_OWN_ID = 1_000_000  # the tracker's ids start here, above the ids that sensors give
MAX_VARIANCE = 4.0  # m², summed over both axes; a less certain track is of no use
_HITS_TO_CONFIRM = 3  # detections; trades delay against false tracks
_TENTATIVE_MISSES = 1  # ticks for which an unconfirmed track may go undetected
_FALSE_REMOVAL_PROBABILITY = 1e-4  # that a visible person is missed often enough in a row to be removed
_SUSPECT_TIMEOUT = 0.35  # seconds undetected for which an unconfirmed track is still reported
# If detections have evidence, in log odds, a track's score is their sum, as in a sequential test.
_CONFIRM_SCORE, _UNCONFIRM_SCORE = 6.0, 2.0
_MAX_SCORE = 12.0  # so that a false track is soon unconfirmed, however old
_MAX_EVIDENCE = 3.0  # of one detection, and that of a detection without any


class TrackTable:
    """For a sensor that reports people. A track is confirmed by the sensor's id, or by three detections."""

    def __init__(self, settings: TrackerSettings, sensors: SensorSettings, radius: float, dt: float) -> None:
        self.tracks: Records = np.zeros(0, TRACK)
        self._settings, self._sensors, self._radius, self._dt = settings, sensors, radius, dt
        miss_rate = min(max(sensors.miss_rate, 1e-9), 0.999)
        self._max_misses = max(3.0, math.log(_FALSE_REMOVAL_PROBABILITY) / math.log(miss_rate))
        self._own_ids = count(FIRST_OWN_ID)

    @property
    def confirmed(self) -> Bools:
        return self.tracks["confirmed"].copy()

    def match(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> Ints:
        """The row of each detection's track, by id where there is one."""
        tracks, rows = self.tracks, rows_of(ids, self.tracks["id"])
        if (anonymous := ids == NO_ID).any():
            costs = np.where(anonymous[:, None] & ~tracks["has_sensor_id"], 0.0, np.inf)
            rows[anonymous] = self._assign(points, noise, costs, tracks["confirmed"])[anonymous]
        seen = rows[rows != UNMATCHED]
        tracks["hits"][seen] += 1
        tracks["unseen"][seen] = tracks["misses"][seen] = 0
        gains = _MAX_EVIDENCE if evidence is None else evidence[rows != UNMATCHED].clip(max=_MAX_EVIDENCE)
        scores = tracks["score"]
        scores[seen] = np.minimum(scores[seen] + gains, _MAX_SCORE)
        passes = (scores >= _CONFIRM_SCORE) & (tracks["hits"] >= _HITS_TO_CONFIRM)
        tracks["confirmed"] = tracks["has_sensor_id"] | passes | (tracks["confirmed"] & (scores > _UNCONFIRM_SCORE))
        return rows

    def add(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> None:
        new = new_tracks(points, noise)
        new["has_sensor_id"] = new["confirmed"] = ids != NO_ID
        new["id"], new["score"] = ids, _MAX_EVIDENCE if evidence is None else evidence.clip(max=_MAX_EVIDENCE)
        self._append(new[new["has_sensor_id"] | (new["score"] > 0)])

    def remove_lost(self, pose: Floats, world: World) -> None:
        """An occluded person is kept for `max_unseen`. A person who should be visible is removed after a few misses."""
        tracks = self.tracks
        missed, positions = tracks["unseen"] > 0, tracks["state"][:, :2].copy()
        if not missed.any():
            return
        radii = np.full(len(tracks), 1.5 * self._radius)
        tracks["misses"] += missed & in_view(self._sensors, world.walls, pose, positions, positions, radii)
        timeouts = np.where(tracks["confirmed"], self._settings.max_unseen, (_TENTATIVE_MISSES + 0.5) * self._dt)
        uncertain = tracks["covariance"][:, 0, 0] + tracks["covariance"][:, 1, 1] > MAX_VARIANCE
        lost = (tracks["unseen"] > timeouts + 1e-9) | (tracks["misses"] >= self._max_misses) | (uncertain & missed)
        self.tracks = tracks[~lost]

    def as_tracks(self, rows: Bools) -> Tracks:
        names = ("id", "state", "covariance", "unseen")
        ids, states, covariances, unseen = (self.tracks[name][rows] for name in names)
        radii = np.full(len(ids), self._radius)
        return Tracks(ids, states[:, :2].copy(), states[:, 2:].copy(), covariances, radii, unseen)

    def suspects(self) -> Bools:
        """Unconfirmed tracks that a planner should heed. One detection is too few: it may be false."""
        tracks = self.tracks
        return np.asarray(~tracks["confirmed"] & (tracks["unseen"] < _SUSPECT_TIMEOUT) & (tracks["hits"] >= 2))

    def _assign(self, points: Floats, noise: Floats, costs: Floats, first: Bools) -> Ints:
        """Each detection's row. The tracks that are `first` choose before the others."""
        tracks = self.tracks
        means, covariances = tracks["state"][:, :2], tracks["covariance"][:, :2, :2]
        # After a gap in a log, a track may have expired without having been removed yet.
        alive = tracks["unseen"] < self._settings.max_unseen + 1.5 * self._dt
        rows = assign(points, noise, means, covariances, np.where(alive & first, costs, np.inf))
        if (free := rows == UNMATCHED).any() and not first.all():
            costs = np.where(alive & ~first, costs[free], np.inf)
            rows[free] = assign(points[free], noise[free], means, covariances, costs)
        return rows

    def _append(self, new: Records) -> None:
        if len(new):
            given = zip(new["id"].tolist(), new["has_sensor_id"].tolist(), strict=True)
            new["id"] = [identity if has_id else next(self._own_ids) for identity, has_id in given]
            # Concatenating as bytes skips the slow comparison of record types.
            self.tracks = np.concatenate([self.tracks.view(np.uint8), new.view(np.uint8)]).view(TRACK)
