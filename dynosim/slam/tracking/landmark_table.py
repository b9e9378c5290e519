"""The table of landmarks: matching detections to rows, and adding rows."""

import numpy as np

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.errors import warn
from dynosim.core.geometry import rotation, squared_mahalanobis
from dynosim.core.records import NO_ID, Correction, Detections
from dynosim.slam.tracking.filters import GATE, UNMATCHED, assign
from dynosim.slam.tracking.track_table import FIRST_OWN_ID

_MISMATCHES_TO_RESET = 3  # landmarks seen outside their gates; fewer may be misread ids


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
