"""Learning how the robot really moves for what its odometry says, from landmarks that it sees twice."""

import math
from collections import deque

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import rotation

# The errors of scale in distance and in turn, the turn for each metre, the metres lost to each radian, and the lag
# in seconds from the odometry to the motion. These are their standard deviations at the start.
_DOUBTS = np.array([0.05, 0.08, 0.05, 0.08, 0.2])
_LAG, _LONGEST_LAG = 4, 1.0
_WANDER = 1e-3  # of those variances, for each second: tyres wear, floors change, and a wrong lesson must fade
_BASELINE, _STALE = 2.0, 20.0  # seconds between two sightings that are worth comparing
_UNCHECKED = 20.0  # seconds for which it may drive without seeing a landmark
_OUTLIER = 2.0  # standard deviations, beyond which a comparison counts for less


class WheelCalibration:
    """A Kalman filter on five errors. Each landmark is dead-reckoned in the robot's frame until seen again."""

    def __init__(self) -> None:
        self.errors: Floats = np.zeros(len(_DOUBTS))
        self.covariance: Floats = np.diag(_DOUBTS**2)
        self._time = 0.0
        self._travel: deque[Floats] = deque([np.zeros(4)])  # time, and the sums of the twists so far
        self._ids: Ints = np.empty(0, np.int64)
        self._seen_at: Floats = np.empty(0)
        self._points: Floats = np.empty((0, 2))
        self._noise: Floats = np.empty((0, 2, 2))
        self._slopes: Floats = np.empty((0, 2, len(_DOUBTS)))  # of each point, by the errors

    def corrected(self, twist: Floats, sigmas: Floats, dt: float) -> tuple[Floats, Floats]:
        """The step really taken when the odometry reports `twist` (forward, sideways, turn), and its deviations."""
        self._time += dt
        if not dt or not len(self._ids):
            self._travel = deque([np.array([self._time, 0.0, 0.0, 0.0])])
            return twist, sigmas
        self._travel.append(self._travel[-1] + np.append(dt, twist))
        while self._travel[1][0] < self._time - dt - _LONGEST_LAG:
            self._travel.popleft()
        times, *sums = np.array(self._travel).T
        lag, step = self.errors[_LAG], max(dt, 0.05)
        moments = self._time - np.array([lag + dt, lag, lag + step + dt, lag + step])
        late, later = np.diff(np.array([np.interp(moments, times, row) for row in sums]).reshape(3, 2, 2))[..., 0].T
        forward, sideways, turn = late
        lost = min(abs(turn), abs(forward) / max(self.errors[3], 1e-9)) * np.sign(forward)
        slopes = np.array([[forward, 0, 0, -lost, 0], [sideways, 0, 0, 0, 0], [0, turn, forward, 0, 0]])
        slopes[:, _LAG] = (later - late) / step
        twist = late + slopes[:, :_LAG] @ self.errors[:_LAG]
        self.covariance = self.covariance + np.diag(_WANDER * dt * (_DOUBTS**2 - self.covariance.diagonal()))
        self._move(twist, slopes, sigmas)
        # What is still unknown of the errors is the same at every step, and so adds up faster than noise.
        slopes[:, :_LAG] *= math.sqrt(_UNCHECKED / dt)
        return twist, np.sqrt(sigmas**2 + ((slopes @ self.covariance) * slopes).sum(axis=1))

    def see(self, ids: Ints, points: Floats, noise: Floats) -> None:
        """Landmarks by their rows, as `points` in the robot's frame with their covariances."""
        for identity, point, doubt in zip(ids.tolist(), points, noise, strict=True):
            if identity not in self._ids:
                self._ids, self._seen_at = np.append(self._ids, identity), np.append(self._seen_at, -math.inf)
                self._points, self._noise, self._slopes = (
                    np.concatenate([part, np.zeros((1, *part.shape[1:]))])
                    for part in (self._points, self._noise, self._slopes)
                )
            row = int(np.flatnonzero(self._ids == identity)[0])
            if (age := self._time - self._seen_at[row]) >= _BASELINE:
                if age < _STALE:
                    self._learn(point - self._points[row], self._slopes[row], doubt + self._noise[row])
                self._seen_at[row], self._points[row], self._noise[row], self._slopes[row] = self._time, point, doubt, 0

    def _move(self, twist: Floats, slopes: Floats, sigmas: Floats) -> None:
        back, half = rotation(-twist[2]), rotation(-twist[2] / 2)
        self._points = self._points @ back.T - half @ twist[:2]
        by_twist = np.empty((len(self._ids), 2, 3))
        by_twist[..., :2], by_twist[..., 2] = -half, self._points[:, ::-1] * [1, -1]
        self._slopes = back @ self._slopes + by_twist @ slopes
        self._noise = back @ self._noise @ back.T + (by_twist * sigmas**2) @ by_twist.mT

    def _learn(self, surprise: Floats, slopes: Floats, noise: Floats) -> None:
        explained = slopes @ self.covariance @ slopes.T
        noise = noise * max(float(surprise @ np.linalg.solve(explained + noise, surprise)) / _OUTLIER**2, 1.0)
        gain = np.linalg.solve(explained + noise, slopes @ self.covariance).T
        errors = self.errors + gain @ surprise
        errors[_LAG] = min(max(errors[_LAG], 0.0), _LONGEST_LAG)
        self._points = self._points + self._slopes @ (errors - self.errors)
        self.errors, self.covariance = errors, self.covariance - gain @ slopes @ self.covariance
