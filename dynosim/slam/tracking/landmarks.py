"""The static landmarks that the robot has seen."""

import numpy as np

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.errors import warn
from dynosim.core.geometry import rotation, squared_mahalanobis
from dynosim.core.records import NO_ID, Correction, Detections, Landmarks
from dynosim.slam.tracking.association import GATE, UNMATCHED, assign
from dynosim.slam.tracking.factors import carried_along
from dynosim.slam.tracking.track_table import FIRST_OWN_ID

_MISPLACED = 3


class LandmarkTable:
    def __init__(self, most: int) -> None:
        self.ids: Ints = np.empty(0, np.int64)
        self.positions: Floats = np.empty((0, 2))
        self.covariances: Floats = np.empty((0, 2, 2))  # relative to the robot
        self._most = most
        self._warned = False
        self._misplaced: set[int] = set()  # since one was last seen where it should be

    def as_landmarks(self) -> Landmarks:
        return Landmarks(self.ids, self.positions)

    def blur(self, pose: Floats, slip: Floats) -> None:
        """Seen from a robot that has slipped with this covariance, they are that much less certain."""
        if len(self.ids):
            carried = carried_along(pose, self.positions)
            self.covariances = self.covariances + carried @ slip @ carried.mT

    def follow(self, correction: Correction) -> None:
        if len(self.ids):
            self.positions, turns = correction.apply(self.positions)
            turned = np.array([rotation(turn) for turn in turns])
            self.covariances = turned @ self.covariances @ turned.mT

    def match(self, detections: Detections, points: Floats, noise: Floats) -> Detections:
        """The detections, with rows of this table for ids. New landmarks are added; doubtful ones dropped."""
        rows = rows_of(detections.ids, self.ids)
        anonymous = detections.ids == NO_ID
        new = rows == UNMATCHED
        if anonymous.any() and len(self.ids):
            rows[anonymous] = assign(points[anonymous], noise[anonymous], self.positions, self.covariances)
            # A landmark is for ever, so a detection just outside a gate must not found a twin.
            distances = squared_mahalanobis(points[:, None] - self.positions, noise[:, None] + self.covariances)
            new &= ~anonymous | (distances.min(axis=1) > 3 * GATE)
        for detection in np.flatnonzero(new):
            rows[detection] = self._add(int(detections.ids[detection]), points[detection], noise[detection])
        kept = rows != UNMATCHED
        return Detections(rows[kept], detections.ranges[kept], detections.bearings[kept])

    def lost_by(self, detections: Detections, points: Floats, noise: Floats) -> Floats:
        """The metres and radians by which the pose is off, once several landmarks have turned up in the wrong place.

        One may be a misread id. Robust factors would take them all for outliers, and never find the way back.
        """
        rows = rows_of(detections.ids, self.ids)
        known = rows != UNMATCHED
        if not known.any():
            return np.zeros(2)
        offsets = points[known] - self.positions[rows[known]]
        surprises = squared_mahalanobis(offsets, noise[known] + self.covariances[rows[known]])
        self._misplaced = self._misplaced | set(rows[known].tolist()) if surprises.min() > GATE else set()
        if len(self._misplaced) < _MISPLACED:
            return np.zeros(2)
        self._misplaced, distances = set(), np.hypot(*offsets.T)
        return np.array([distances.min(), min((distances / detections.ranges[known].clip(0.5)).min(), 1.0)])

    def _add(self, identity: int, position: Floats, covariance: Floats) -> int:
        if len(self.ids) >= self._most:
            if not self._warned:
                warn(f"the tracker holds {self._most} landmarks and ignores further ones; raise tracker.max_landmarks")
            self._warned = True
            return UNMATCHED
        self.ids = np.append(self.ids, FIRST_OWN_ID + len(self.ids) if identity == NO_ID else identity)
        self.positions = np.vstack([self.positions, position])
        self.covariances = np.concatenate([self.covariances, covariance[None]])
        return len(self.ids) - 1
