"""The tables of people and of landmarks: matching detections to rows, and adding, confirming and removing rows."""

import math
from itertools import count

import numpy as np
from scipy.spatial.distance import cdist

from dynosim.core.arrays import Bools, Floats, Ints, Records, rows_of
from dynosim.core.errors import warn
from dynosim.core.geometry import rotation, squared_mahalanobis
from dynosim.core.records import NO_ID, Correction, Detections, Scan, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.slam.detection.sweep import Sweep
from dynosim.slam.tracking.filters import GATE, TRACK, UNMATCHED, assign, new_tracks
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World

FIRST_OWN_ID = 1_000_000  # the tracker's ids start here, above the ids that sensors give
_HITS_TO_CONFIRM = 3  # detections; trades delay against false tracks
_TENTATIVE_MISSES = 1  # ticks for which an unconfirmed track may go undetected
_FALSE_REMOVAL_PROBABILITY = 1e-4  # that a visible person is missed often enough in a row to be removed
_MAX_VARIANCE = 4.0  # m², summed over both axes; a less certain track is of no use
_MISMATCHES_TO_RESET = 3  # landmarks seen outside their gates; fewer may be misread ids

# Detections from the lidar have evidence, in log odds. A track's score is their sum, as in a sequential test.
_CONFIRM_SCORE = 6.0  # trades delay against false tracks
_UNCONFIRM_SCORE = 2.0  # lower, for hysteresis
_MAX_SCORE = 12.0  # so that a false track is soon removed, however old
_MAX_EVIDENCE = 3.0  # of one detection, so that one detection cannot confirm a track
_EVIDENCE_PERIOD = 0.1  # seconds; scans that come faster are not independent
_WALKED_DISPLACEMENT = 0.6  # metres; a track that has moved further is not furniture
_MIN_BIRTH_DISTANCE = 0.5  # metres from a detected track, within which a new track would be the same person
_DUPLICATE_DISTANCE = 0.25  # metres within which two tracks are one person
_MISS_TIMEOUT = 0.35  # seconds for which a visible person may go undetected


class TrackTable:
    """A track is confirmed by its sensor's id, by three detections, or by the evidence of its detections."""

    def __init__(self, settings: TrackerSettings, sensors: SensorSettings, radius: float, dt: float) -> None:
        self.tracks: Records = np.zeros(0, TRACK)
        self._settings, self._sensors, self._radius, self._dt = settings, sensors, radius, dt
        miss_rate = min(max(sensors.miss_rate, 1e-9), 0.999)
        self._max_misses = max(3.0, math.log(_FALSE_REMOVAL_PROBABILITY) / math.log(miss_rate))
        self._tentative_timeout = (_TENTATIVE_MISSES + 0.5) * dt
        self._uses_evidence = sensors.detector == "lidar"
        self._evidence_weight = min(dt / _EVIDENCE_PERIOD, 1.0)
        if self._uses_evidence:
            self._max_misses = max(2.0, _MISS_TIMEOUT / dt)
            self._tentative_timeout = max(self._tentative_timeout, _MISS_TIMEOUT)
        self._own_ids = count(FIRST_OWN_ID)

    @property
    def confirmed(self) -> Bools:
        return self.tracks["confirmed"].copy()

    def match(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> Ints:
        """The row of each detection's track, by id where there is one. Confirmed tracks are matched first."""
        tracks, rows = self.tracks, rows_of(ids, self.tracks["id"])
        if (ids == NO_ID).any():
            # After a gap in a log, a track may have expired without having been removed yet.
            anonymous = ~tracks["has_sensor_id"] & (tracks["unseen"] < self._settings.max_unseen + 1.5 * self._dt)
            for group in (anonymous & self.confirmed, anonymous & ~self.confirmed):
                free, candidates = np.flatnonzero((ids == NO_ID) & (rows == UNMATCHED)), np.flatnonzero(group)
                if len(free) and len(candidates):
                    means, covariances = tracks["state"][candidates, :2], tracks["covariance"][candidates, :2, :2]
                    chosen = assign(points[free], noise[free], means, covariances)
                    rows[free[chosen != UNMATCHED]] = candidates[chosen[chosen != UNMATCHED]]
        seen = rows[rows != UNMATCHED]
        tracks["hits"][seen] += 1
        tracks["unseen"][seen] = tracks["misses"][seen] = 0
        if evidence is None:
            tracks["confirmed"] |= tracks["hits"] >= _HITS_TO_CONFIRM
        else:
            self._update_scores(seen, evidence[rows != UNMATCHED])
        return rows

    def add(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> None:
        if not len(ids):
            return
        new = new_tracks(points, noise)
        new["has_sensor_id"] = new["confirmed"] = ids != NO_ID
        new["id"] = ids
        if evidence is not None:
            new["score"] = self._evidence_weight * np.minimum(evidence, _MAX_EVIDENCE)
            others = self.tracks["state"][self.tracks["unseen"] == 0, :2]
            is_separate = cdist(points, others).min(axis=1, initial=np.inf) > _MIN_BIRTH_DISTANCE
            new = new[new["has_sensor_id"] | (is_separate & (evidence > 0))]
        new["id"] = [next(self._own_ids) if identity == NO_ID else identity for identity in new["id"].tolist()]
        self.tracks = np.concatenate([self.tracks, new])

    def remove_lost(self, pose: Floats, world: World, scan: Scan | None = None) -> None:
        """An occluded person is kept for `max_unseen`. A person who should be visible is removed after a few misses."""
        tracks = self.tracks
        missed, positions = tracks["unseen"] > 0, tracks["state"][:, :2].copy()
        if not self._uses_evidence:
            if not missed.any():
                return
            radii = np.full(len(tracks), 1.5 * self._radius)
            tracks["misses"] += missed & in_view(self._sensors, world.walls, pose, positions, positions, radii)
        elif scan is not None and missed.any():
            tracks["misses"] += missed & Sweep.of(scan, pose).is_visible(positions, _DUPLICATE_DISTANCE)
        known = tracks["confirmed"] | tracks["has_walked"]
        timeouts = np.where(known, self._settings.max_unseen, self._tentative_timeout)
        uncertain = tracks["covariance"][:, 0, 0] + tracks["covariance"][:, 1, 1] > _MAX_VARIANCE
        lost = (tracks["unseen"] > timeouts + 1e-9) | (tracks["misses"] >= self._max_misses) | (uncertain & missed)
        if self._uses_evidence:
            # Of two tracks on one person, keep the confirmed track, then the recently detected one, then the older.
            rank = np.arange(len(tracks)) + len(tracks) * (2 * ~known + (tracks["unseen"] > _MISS_TIMEOUT))
            duplicate = ((cdist(positions, positions) < _DUPLICATE_DISTANCE) & (rank[:, None] > rank)).any(axis=1)
            lost |= ~tracks["has_sensor_id"] & (duplicate | (tracks["score"] < 0))
        self.tracks = tracks[~lost]

    def as_tracks(self, rows: Bools) -> Tracks:
        chosen = self.tracks[rows]
        ids, states, covariances, unseen = (chosen[name].copy() for name in ("id", "state", "covariance", "unseen"))
        radii = np.full(len(chosen), self._radius)
        return Tracks(ids, states[:, :2].copy(), states[:, 2:].copy(), covariances, radii, unseen)

    def suspects(self) -> Tracks | None:
        """Unconfirmed tracks that were just detected. Without evidence, one detection is too few: it may be false."""
        tracks, min_hits = self.tracks, 1 if self._uses_evidence else 2
        rows = ~tracks["confirmed"] & (tracks["unseen"] < _MISS_TIMEOUT) & (tracks["hits"] >= min_hits)
        return self.as_tracks(rows) if rows.any() else None

    def _update_scores(self, seen: Ints, evidence: Floats) -> None:
        """A track that is undetected for half of `max_unseen` becomes unconfirmed, but keeps its id."""
        tracks, scores = self.tracks, self.tracks["score"]
        decay = (_MAX_SCORE - _UNCONFIRM_SCORE) * self._dt / (self._settings.max_unseen / 2)
        updated = scores[seen] + self._evidence_weight * np.minimum(evidence, _MAX_EVIDENCE)
        scores[:] = np.maximum(scores - decay, np.minimum(scores, _UNCONFIRM_SCORE))
        scores[seen] = np.minimum(updated, _MAX_SCORE)
        passes = (scores >= _CONFIRM_SCORE) & (tracks["hits"] >= _HITS_TO_CONFIRM)
        tracks["confirmed"] = tracks["has_sensor_id"] | passes | (tracks["confirmed"] & (scores > _UNCONFIRM_SCORE))
        moved = np.hypot(*tracks["displacement"][seen].T) > _WALKED_DISPLACEMENT
        tracks["has_walked"][seen] |= tracks["confirmed"][seen] & moved


class LandmarkTable:
    """The static landmarks that the robot has seen."""

    def __init__(self, capacity: int) -> None:
        self.ids: Ints = np.empty(0, np.int64)
        self.positions: Floats = np.empty((0, 2))
        self.covariances: Floats = np.empty((0, 2, 2))  # relative to the robot
        self._capacity = capacity
        self._warned = False
        self._mismatched: set[int] = set()  # rows seen outside their gates since any landmark was seen inside its gate

    def apply_correction(self, correction: Correction) -> None:
        if len(self.ids):
            self.positions, turns = correction.apply(self.positions)
            rotations = np.array([rotation(turn) for turn in turns])
            self.covariances = rotations @ self.covariances @ rotations.mT

    def match(self, detections: Detections, points: Floats, noise: Floats) -> Detections:
        """The detections, with rows of this table as ids. New landmarks are added, and ambiguous detections dropped."""
        rows = rows_of(detections.ids, self.ids)
        anonymous, new = detections.ids == NO_ID, rows == UNMATCHED
        if anonymous.any() and len(self.ids):
            rows[anonymous] = assign(points[anonymous], noise[anonymous], self.positions, self.covariances)
            # Landmarks are never removed, so a detection just outside a gate must not create a duplicate.
            distances = squared_mahalanobis(points[:, None] - self.positions, noise[:, None] + self.covariances)
            new &= ~anonymous | (distances.min(axis=1) > 3 * GATE)
        for detection in np.flatnonzero(new):
            rows[detection] = self._add(int(detections.ids[detection]), points[detection], noise[detection])
        kept = rows != UNMATCHED
        return Detections(rows[kept], detections.ranges[kept], detections.bearings[kept])

    def pose_error(self, detections: Detections, points: Floats, noise: Floats) -> Floats:
        """The error of the pose in metres and radians, once several landmarks were seen outside their gates. Else zero.

        Without this, the robust factors would treat all of these detections as outliers, and the pose would stay wrong.
        """
        rows = rows_of(detections.ids, self.ids)
        known = rows != UNMATCHED
        if not known.any():
            return np.zeros(2)
        offsets = points[known] - self.positions[rows[known]]
        all_outside = squared_mahalanobis(offsets, noise[known] + self.covariances[rows[known]]).min() > GATE
        self._mismatched = self._mismatched | set(rows[known].tolist()) if all_outside else set()
        if len(self._mismatched) < _MISMATCHES_TO_RESET:
            return np.zeros(2)
        self._mismatched, distances = set(), np.hypot(*offsets.T)
        return np.array([distances.min(), min((distances / detections.ranges[known].clip(0.5)).min(), 1.0)])

    def _add(self, identity: int, position: Floats, covariance: Floats) -> int:
        if len(self.ids) >= (limit := self._capacity):
            if not self._warned:
                warn(f"the tracker holds {limit} landmarks and ignores further ones; raise tracker.max_landmarks")
            self._warned = True
            return UNMATCHED
        self.ids = np.append(self.ids, FIRST_OWN_ID + len(self.ids) if identity == NO_ID else identity)
        self.positions = np.vstack([self.positions, position])
        self.covariances = np.concatenate([self.covariances, covariance[None]])
        return len(self.ids) - 1
