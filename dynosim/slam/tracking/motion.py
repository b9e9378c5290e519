"""How far the robot has moved since the last observation: by its odometry, or else by going on as it was."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import wrap
from dynosim.core.records import Command
from dynosim.slam.mapping.poses import between
from dynosim.slam.tracking.wheels import WheelCalibration
from dynosim.world.sensor_settings import OdometrySettings, SensorNoise

_SIDE_SLIP = 0.01  # m/s, of a robot that cannot drive sideways
# Real wheels err in proportion to how far they go. Rows: the error forward, sideways and in heading;
# columns: for each metre, and for each radian.
_WHEELS = np.array([[0.05, 0.05], [0.04, 0.05], [0.04, 0.1]])
_RUN = 3.0  # a systematic error adds up faster than noise does, so it counts this many times over
_LATE = 0.4  # of a step
_ACCELERATION = np.array([1.0, 0.5, 2.0])  # without odometry: m/s² forward and sideways, and rad/s²
_SPEED = np.array([0.7, 0.5, 0.7])  # what no velocity is likely to be wrong by more than, in m/s and rad/s
_COASTING = 1.0  # seconds for which a velocity says anything
_SCALE_PRIOR, _SCALE_MEMORY = 5.0, 50.0  # metres
_ROLLING = 0.2  # m/s; slower odometry is mostly noise


class MotionModel:
    """Where scans check it, it trusts the odometry less, and learns the wheels' true size. Else landmarks teach it."""

    def __init__(self, noise: SensorNoise, errors: OdometrySettings, dt: float, *, holonomic: bool) -> None:
        self.velocity = Command()  # as measured; without odometry, as estimated
        self._dt, self._holonomic = dt, holonomic
        self._noise = np.array([noise.speed, noise.speed if holonomic else _SIDE_SLIP, noise.turn_rate])
        scale, turn_scale, drift = errors.largest()
        self._stated = _RUN * np.array([[scale, 0], [scale * holonomic, 0], [drift, turn_scale]])
        self.wheels = WheelCalibration()
        self._odometry: Command | None = None
        self._matched: Floats = np.zeros(3)  # the velocity by the scans
        self._driven = self._reported = _SCALE_PRIOR

    def predict(self, odometry: Command | None, dt: float, *, checked: bool) -> tuple[Floats, Floats]:
        """The twist (forward, sideways, turn) of a step of `dt` seconds, and its standard deviations."""
        self._odometry, self.velocity = odometry, odometry or self.velocity
        twist = dt * np.array([self.velocity.v, self.velocity.lateral, self.velocity.omega])
        if odometry is None:
            acceleration = _ACCELERATION[[0, 0, 2]] if self._holonomic else _ACCELERATION
            # Even two scans a moment apart may have been taken at other times than their stamps say.
            sigmas = np.minimum(acceleration * max(dt, self._dt), _SPEED) * max(dt, self._dt)
            return twist * _COASTING / max(dt, _COASTING), sigmas * (dt > 0)
        twist[:2] *= self._driven / self._reported
        # The noise is stated per tick, and adds up as a random walk over any other interval.
        noise = self._noise * math.sqrt(dt * self._dt)
        travel = math.hypot(twist[0], twist[1]), abs(twist[2])
        if not checked:
            return self.wheels.corrected(twist, np.hypot(noise, self._stated @ travel), dt)
        # Odometry that comes late, or stalls and then catches up, shows as a sudden change of velocity.
        sudden = _LATE * (twist - self._matched * dt) * min(1.0, _COASTING / max(dt, 1e-9))
        return twist, np.sqrt(noise**2 + (np.maximum(self._stated, _WHEELS) @ travel) ** 2 + sudden**2)

    def learn(self, before: Floats, after: Floats, dt: float) -> None:
        """From a step, between these poses, that a scan has corrected."""
        midway = before.copy()
        midway[2] += wrap(after[2] - before[2]) / 2  # the chord of an arc points along the heading at its middle
        self._matched = (between(midway, after) - between(midway, before)) / dt
        forward, sideways, turn = self._matched.tolist()
        if self._odometry is None:
            self.velocity = Command(forward, turn, sideways)
        elif abs(self._odometry.v) > _ROLLING and 0.5 < forward / self._odometry.v < 1.5:
            kept = math.exp(-abs(self._odometry.v) * dt / _SCALE_MEMORY)
            self._driven = kept * self._driven + abs(forward) * dt
            self._reported = kept * self._reported + abs(self._odometry.v) * dt
