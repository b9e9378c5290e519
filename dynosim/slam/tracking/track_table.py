"""The life of a track: matched to detections, born, confirmed and forgotten."""

import math
from itertools import count

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, Records, rows_of
from dynosim.core.records import NO_ID, Scan, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.slam.detection.sweep import Sweep
from dynosim.slam.tracking import filters
from dynosim.slam.tracking.association import UNMATCHED, assign
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World

FIRST_OWN_ID = 1_000_000  # ids that the tracker gives stay clear of those that sensors give
_HITS_TO_CONFIRM = 3
_TENTATIVE_MISSES = 1
_BAD_LUCK = 1e-4  # the chance of so many misses in a row for someone who is still there
_LOST_VARIANCE = 4.0  # m², summed over both axes: too vague to be of any use

# For detections that bring evidence, a sequential test on its sum.
_CONFIRMING_SCORE, _DOUBTFUL_SCORE, _HIGHEST_SCORE = 6.0, 2.0, 12.0
_MOST_EVIDENCE = 3.0  # that one detection can bring
_EVIDENCE_PERIOD = 0.1  # seconds; scans that come faster tell no more
_WALK = 0.6  # metres of travel
_PERSONAL_SPACE, _SAME_PERSON = 0.5, 0.25  # metres: no track is born so near another; two so near are one
_MISSED_FOR = 0.35  # seconds in plain view


class TrackTable:
    """Tracks are confirmed by their id, by three detections, or by the evidence that their detections bring."""

    def __init__(self, settings: TrackerSettings, sensors: SensorSettings, radius: float, dt: float) -> None:
        self.tracks: Records = np.zeros(0, filters.TRACK)
        self._settings = settings
        self._sensors = sensors
        self._misses_to_leave = max(3.0, math.log(_BAD_LUCK) / math.log(min(max(sensors.miss_rate, 1e-9), 0.999)))
        self._radius = radius
        self._dt = dt
        self._tentative_patience = (_TENTATIVE_MISSES + 0.5) * dt
        self._weighs = sensors.detector == "lidar"
        self._evidence_weight = min(dt / _EVIDENCE_PERIOD, 1.0)
        if self._weighs:
            self._misses_to_leave = max(2.0, _MISSED_FOR / dt)
            self._tentative_patience = max(self._tentative_patience, _MISSED_FOR)
        self._own_ids = count(FIRST_OWN_ID)

    @property
    def confirmed(self) -> Bools:
        return self.tracks["confirmed"].copy()

    def match(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> Ints:
        """The row of each detection's track, by id where there is one. Confirmed tracks choose first."""
        rows = rows_of(ids, self.tracks["id"])
        if (ids == NO_ID).any():
            # After a gap in a log, a track may be too old before it has had the chance to be forgotten.
            anonymous = ~self.tracks["named"] & (self.tracks["unseen"] < self._settings.max_unseen + 1.5 * self._dt)
            for candidates in (anonymous & self.confirmed, anonymous & ~self.confirmed):
                open_detections, open_rows = (
                    np.flatnonzero((ids == NO_ID) & (rows == UNMATCHED)),
                    np.flatnonzero(candidates),
                )
                if not (len(open_detections) and len(open_rows)):
                    continue
                tracks = self.tracks[open_rows]
                chosen = assign(
                    points[open_detections],
                    noise[open_detections],
                    tracks["state"][:, :2],
                    tracks["covariance"][:, :2, :2],
                )
                rows[open_detections[chosen != UNMATCHED]] = open_rows[chosen[chosen != UNMATCHED]]
        seen = rows[rows != UNMATCHED]
        self.tracks["hits"][seen] += 1
        self.tracks["unseen"][seen] = self.tracks["misses"][seen] = 0
        if evidence is None:
            self.tracks["confirmed"] |= self.tracks["hits"] >= _HITS_TO_CONFIRM
        else:
            self._weigh(seen, evidence[rows != UNMATCHED])
        return rows

    def add(self, ids: Ints, points: Floats, noise: Floats, evidence: Floats | None = None) -> None:
        if not len(ids):
            return
        newborn = filters.born(points, noise)
        newborn["named"] = newborn["confirmed"] = ids != NO_ID
        newborn["id"] = ids
        if evidence is not None:
            newborn["score"] = self._evidence_weight * np.minimum(evidence, _MOST_EVIDENCE)
            others = self.tracks["state"][self.tracks["unseen"] == 0, :2]
            has_room = _distances(points, others).min(axis=1, initial=np.inf) > _PERSONAL_SPACE
            newborn = newborn[newborn["named"] | (has_room & (evidence > 0))]
        newborn["id"] = [next(self._own_ids) if identity == NO_ID else identity for identity in newborn["id"].tolist()]
        self.tracks = np.concatenate([self.tracks, newborn])

    def forget_the_lost(self, pose: Floats, world: World, scan: Scan | None = None) -> None:
        """Someone hidden is kept for a while. Someone missing from plain view has left."""
        tracks = self.tracks
        missed, positions = tracks["unseen"] > 0, tracks["state"][:, :2].copy()
        if not self._weighs and not missed.any():
            return
        if not self._weighs:
            radii = np.full(len(tracks), 1.5 * self._radius)
            tracks["misses"] += missed & in_view(self._sensors, world.walls, pose, positions, positions, radii)
        elif scan is not None and missed.any():
            tracks["misses"] += missed & Sweep.of(scan, pose).shows(positions, _SAME_PERSON)
        known = tracks["confirmed"] | tracks["walked"]
        patience = np.where(known, self._settings.max_unseen, self._tentative_patience)
        vague = tracks["covariance"][:, 0, 0] + tracks["covariance"][:, 1, 1] > _LOST_VARIANCE
        lost = (tracks["unseen"] > patience + 1e-9) | (tracks["misses"] >= self._misses_to_leave) | (vague & missed)
        if self._weighs:
            # Of two tracks on one person, the older stays, unless it has lost them.
            rank = np.arange(len(tracks)) + len(tracks) * (2 * ~known + (tracks["unseen"] > _MISSED_FOR))
            doubled = ((_distances(positions, positions) < _SAME_PERSON) & (rank[:, None] > rank)).any(axis=1)
            lost |= ~tracks["named"] & (doubled | (tracks["score"] < 0))
        self.tracks = tracks[~lost]

    def as_tracks(self, rows: Bools) -> Tracks:
        chosen = self.tracks[rows]
        return Tracks(
            chosen["id"].copy(),
            chosen["state"][:, :2].copy(),
            chosen["state"][:, 2:].copy(),
            chosen["covariance"].copy(),
            np.full(len(chosen), self._radius),
            chosen["unseen"].copy(),
        )

    def suspects(self) -> Tracks | None:
        """Those not confirmed, but seen just now. Where false detections are expected, one sighting is too few."""
        tracks = self.tracks
        rows = ~tracks["confirmed"] & (tracks["unseen"] < _MISSED_FOR) & (tracks["hits"] > (not self._weighs))
        return self.as_tracks(rows) if rows.any() else None

    def _weigh(self, seen: Ints, evidence: Floats) -> None:
        """Someone unseen for half of `max_unseen` is no longer reported, but keeps their id if they turn up."""
        tracks, scores = self.tracks, self.tracks["score"]
        fading = (_HIGHEST_SCORE - _DOUBTFUL_SCORE) * self._dt / (self._settings.max_unseen / 2)
        gained = scores[seen] + self._evidence_weight * np.minimum(evidence, _MOST_EVIDENCE)
        scores[:] = np.maximum(scores - fading, np.minimum(scores, _DOUBTFUL_SCORE))
        scores[seen] = np.minimum(gained, _HIGHEST_SCORE)
        convincing = (scores >= _CONFIRMING_SCORE) & (tracks["hits"] >= _HITS_TO_CONFIRM)
        tracks["confirmed"] = tracks["named"] | convincing | (tracks["confirmed"] & (scores > _DOUBTFUL_SCORE))
        tracks["walked"][seen] |= tracks["confirmed"][seen] & (np.hypot(*tracks["travel"][seen].T) > _WALK)


def _distances(these: Floats, those: Floats) -> Floats:
    return np.asarray(np.hypot(these[:, :1] - those[:, 0], these[:, 1:] - those[:, 1]))
