"""The robot's motion between observations, from odometry or at constant velocity, and the odometry's calibration."""

import math
from collections import deque

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import between, rotation, wrap
from dynosim.core.records import Command
from dynosim.slam.mapping.icp import Match
from dynosim.slam.tracking.filters import kalman_update
from dynosim.world.sensor_settings import OdometrySettings, SensorNoise

_SIDE_SLIP_SIGMA = 0.01  # m/s, of a robot that cannot drive sideways
# The sigmas of real wheels. Rows: forward, sideways and heading. Columns: for each metre, and for each radian.
_WHEEL_SIGMAS = np.array([[0.05, 0.05], [0.04, 0.05], [0.04, 0.1]])
_BIAS_INFLATION = 3.0  # the factor on a systematic error, which accumulates faster than noise
_TIMING_SIGMA = 0.4  # steps by which odometry may be late
_ACCELERATION_SIGMAS = np.array([1.0, 0.5, 2.0])  # m/s² forward and sideways, and rad/s²; used without odometry
_MAX_VELOCITY_SIGMAS = np.array([0.7, 0.5, 0.7])  # m/s and rad/s; the limit on the error that those give
_MAX_EXTRAPOLATION = 1.0  # seconds for which a velocity is assumed to hold
_MAX_BLIND_TIME = 3.0  # seconds for which a speed is assumed to hold while the scans show nothing
_MAX_CORRIDOR_TIME = 60.0  # seconds, likewise, while walls still show the heading
_MIN_HELD_SPEED = 0.1  # m/s; a lower speed is the noise of a standing robot, and does not hold
_FADE_TIME = 0.5  # seconds; the time constant with which a velocity that nothing measures then falls to zero
_MAX_VELOCITY_CHANGE = 4.0  # sigmas of acceleration; a step that implies more is a correction of the pose
_SCALE_PRIOR = 5.0  # metres of travel; the weight of the initial scale of 1
_SCALE_MEMORY = 50.0  # metres of travel over which the scale is averaged
_MIN_SCALE_SPEED = 0.2  # m/s; slower odometry is mostly noise

# The calibration's five errors: the scale of distance, the scale of turn, radians turned for each metre, metres lost
# for each radian, and the lag in seconds from odometry to motion.
_INITIAL_SIGMAS = np.array([0.05, 0.08, 0.05, 0.08, 0.2])
_LAG = 4  # the index of the lag
_MAX_LAG = 1.0  # seconds of odometry that are stored
_FORGETTING_RATE = 1e-3  # 1/s at which the variances return to their initial values, since tyres and floors change
_MIN_BASELINE = 2.0  # seconds between two compared detections; over less, their noise hides the errors
_MAX_BASELINE = 20.0  # seconds; over more, dead reckoning is too inaccurate
_BLIND_TIME = 20.0  # seconds for which the robot is assumed to drive without seeing a landmark
_OUTLIER_THRESHOLD = 2.0  # sigmas beyond which a comparison loses weight


class MotionModel:
    """With scan matching, it trusts the odometry less and learns its scale. Without, landmarks calibrate it."""

    def __init__(self, noise: SensorNoise, errors: OdometrySettings, dt: float, *, holonomic: bool) -> None:
        self.velocity = Command()  # as measured; without odometry, as estimated
        self.calibration = OdometryCalibration()
        self._dt, self._holonomic = dt, holonomic
        self._noise = np.array([noise.speed, noise.speed if holonomic else _SIDE_SLIP_SIGMA, noise.turn_rate])
        scale, turn_scale, drift = errors.largest()
        self._bias_sigmas = _BIAS_INFLATION * np.array([[scale, 0], [scale * holonomic, 0], [drift, turn_scale]])
        self._odometry: Command | None = None
        self._matched_velocity: Floats = np.zeros(3)
        self._unmeasured_time = 0.0  # seconds since the speed was last measured
        self._matched_distance = self._odometry_distance = _SCALE_PRIOR

    def predict(self, odometry: Command | None, dt: float, *, matching: bool) -> tuple[Floats, Floats]:
        """The twist (forward, sideways, turn) of a step and its sigmas. `matching`: a scan match will follow."""
        self._odometry, self.velocity = odometry, odometry or self.velocity
        twist = dt * np.array([self.velocity.v, self.velocity.lateral, self.velocity.omega])
        if odometry is None:
            acceleration = _ACCELERATION_SIGMAS[[0, 0, 2]] if self._holonomic else _ACCELERATION_SIGMAS
            # Timestamps jitter, so even a very short step gets the sigmas of a whole tick.
            sigmas = np.minimum(acceleration * max(dt, self._dt), _MAX_VELOCITY_SIGMAS) * max(dt, self._dt)
            return twist * _MAX_EXTRAPOLATION / max(dt, _MAX_EXTRAPOLATION), sigmas * (dt > 0)
        self._unmeasured_time = 0.0
        twist[:2] *= self._matched_distance / self._odometry_distance
        # The noise is given for one tick, and accumulates as a random walk over any other interval.
        noise = self._noise * math.sqrt(dt * self._dt)
        travel = math.hypot(twist[0], twist[1]), abs(twist[2])
        if not matching:
            return self.calibration.predict(twist, np.hypot(noise, self._bias_sigmas @ travel), dt)
        # Odometry that is late, or stalls and then catches up, shows as a sudden change of velocity.
        timing = _TIMING_SIGMA * (twist - self._matched_velocity * dt) * min(1.0, _MAX_EXTRAPOLATION / max(dt, 1e-9))
        return twist, np.sqrt(noise**2 + (np.maximum(self._bias_sigmas, _WHEEL_SIGMAS) @ travel) ** 2 + timing**2)

    def update(self, before: Floats, after: Floats, dt: float, match: Match | None) -> None:
        """Learn the odometry's scale from a step that ended with a scan `match`; or, without odometry, the velocity."""
        midway = before.copy()
        midway[2] += wrap(after[2] - before[2]) / 2  # the chord of an arc points along the heading at its middle
        measured = (between(midway, after) - between(midway, before)) / dt
        if self._odometry is None:
            self._estimate_velocity(measured, np.ones(3) if match is None else match.open_shares(), dt)
        if match is None:
            return
        self._matched_velocity, forward = measured, float(measured[0])
        if self._odometry and abs(self._odometry.v) > _MIN_SCALE_SPEED and 0.5 < forward / self._odometry.v < 1.5:
            decay = math.exp(-abs(self._odometry.v) * dt / _SCALE_MEMORY)
            self._matched_distance = decay * self._matched_distance + abs(forward) * dt
            self._odometry_distance = decay * self._odometry_distance + abs(self._odometry.v) * dt

    def _estimate_velocity(self, measured: Floats, open_shares: Floats, dt: float) -> None:
        """Follow the scans where they show the motion. Elsewhere come to rest, or the pose would spin and run away."""
        velocity = np.array([self.velocity.v, self.velocity.lateral, self.velocity.omega])
        limits = _MAX_VELOCITY_CHANGE * _ACCELERATION_SIGMAS[[0, 0, 2]] * max(dt, self._dt)
        velocity += np.clip(measured - velocity, -limits, limits)
        self._unmeasured_time = self._unmeasured_time + dt if open_shares[:2].sum() > 0.5 else 0.0
        drives_along_wall = open_shares[2] < 0.5 and math.hypot(velocity[0], velocity[1]) > _MIN_HELD_SPEED
        stops = self._unmeasured_time > (_MAX_CORRIDOR_TIME if drives_along_wall else _MAX_BLIND_TIME)
        fades = open_shares * [stops, stops, True]
        forward, sideways, turn = (velocity * np.exp(-fades * dt / _FADE_TIME)).tolist()
        self.velocity = Command(forward, turn, sideways)


class OdometryCalibration:
    """Estimates five systematic errors. Each landmark is dead-reckoned in the robot's frame until it is seen again."""

    def __init__(self) -> None:
        self.errors: Floats = np.zeros(len(_INITIAL_SIGMAS))
        self.covariance: Floats = np.diag(_INITIAL_SIGMAS**2)
        self._time = 0.0
        self._history: deque[Floats] = deque([np.zeros(4)])  # time, and the sum of the twists until then
        self._rows: dict[int, int] = {}  # of each landmark in the arrays below
        self._seen_at: Floats = np.empty(0)
        self._points: Floats = np.empty((0, 2))
        self._noise: Floats = np.empty((0, 2, 2))
        self._jacobians: Floats = np.empty((0, 2, len(_INITIAL_SIGMAS)))  # of each point by the errors

    def predict(self, twist: Floats, sigmas: Floats, dt: float) -> tuple[Floats, Floats]:
        """The calibrated step and its sigmas, when the odometry reports `twist` (forward, sideways, turn)."""
        self._time += dt
        if not dt or not self._rows:
            self._history = deque([np.array([self._time, 0.0, 0.0, 0.0])])
            return twist, sigmas
        self._history.append(self._history[-1] + np.append(dt, twist))
        while self._history[1][0] < self._time - dt - _MAX_LAG:
            self._history.popleft()
        times, *sums = np.array(self._history).T
        # The twist one lag ago, and an earlier twist for the finite difference by the lag.
        lag, delta = self.errors[_LAG], max(dt, 0.05)
        ends = self._time - np.array([lag + dt, lag, lag + delta + dt, lag + delta])
        delayed, earlier = np.diff(np.array([np.interp(ends, times, row) for row in sums]).reshape(3, 2, 2))[..., 0].T
        forward, sideways, turn = delayed
        lost = min(abs(turn), abs(forward) / max(self.errors[3], 1e-9)) * np.sign(forward)
        jacobian = np.array([[forward, 0, 0, -lost, 0], [sideways, 0, 0, 0, 0], [0, turn, forward, 0, 0]])
        jacobian[:, _LAG] = (earlier - delayed) / delta
        twist = delayed + jacobian[:, :_LAG] @ self.errors[:_LAG]
        self.covariance += np.diag(_FORGETTING_RATE * dt * (_INITIAL_SIGMAS**2 - self.covariance.diagonal()))
        self._dead_reckon(twist, jacobian, sigmas)
        # The remaining calibration error is the same at every step, and so accumulates faster than noise.
        jacobian[:, :_LAG] *= math.sqrt(_BLIND_TIME / dt)
        return twist, np.sqrt(sigmas**2 + ((jacobian @ self.covariance) * jacobian).sum(axis=1))

    def update(self, ids: Ints, points: Floats, covariances: Floats) -> None:
        """Compare detected landmarks, as `points` in the robot's frame, with their dead-reckoned positions."""
        for identity, point, noise in zip(ids.tolist(), points, covariances, strict=True):
            row = self._rows.setdefault(identity, len(self._rows))
            if row == len(self._seen_at):
                self._seen_at = np.append(self._seen_at, -math.inf)
                self._points, self._noise, self._jacobians = (
                    np.concatenate([part, np.zeros((1, *part.shape[1:]))])
                    for part in (self._points, self._noise, self._jacobians)
                )
            if (age := self._time - self._seen_at[row]) >= _MIN_BASELINE:
                if age < _MAX_BASELINE:
                    self._correct(point - self._points[row], self._jacobians[row], noise + self._noise[row])
                self._seen_at[row], self._points[row] = self._time, point
                self._noise[row], self._jacobians[row] = noise, 0

    def _dead_reckon(self, twist: Floats, twist_by_errors: Floats, sigmas: Floats) -> None:
        back, half = rotation(-twist[2]), rotation(-twist[2] / 2)
        self._points = self._points @ back.T - half @ twist[:2]
        by_twist = np.empty((len(self._points), 2, 3))
        by_twist[..., :2], by_twist[..., 2] = -half, self._points[:, ::-1] * [1, -1]
        self._jacobians = back @ self._jacobians + by_twist @ twist_by_errors
        self._noise = back @ self._noise @ back.T + (by_twist * sigmas**2) @ by_twist.mT

    def _correct(self, innovation: Floats, jacobian: Floats, noise: Floats) -> None:
        before = self.errors.copy()
        kalman_update(self.errors, self.covariance, jacobian, innovation, noise, _OUTLIER_THRESHOLD, 2)
        self.errors[_LAG] = min(max(self.errors[_LAG], 0.0), _MAX_LAG)
        self._points = self._points + self._jacobians @ (self.errors - before)
