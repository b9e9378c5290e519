"""Checks each observation for faults that real sensors have, and limits the robot's speed while there is one."""

import math
from dataclasses import replace

import numpy as np
import scipy

from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Observation, Scan
from dynosim.core.robot import RobotModel
from dynosim.slam.consistency import ConsistencyCheck
from dynosim.world.footprint import Footprint, gap_to_point
from dynosim.world.sensor_settings import SensorSettings

_MAX_LATENESS = 0.5  # s beyond `sensors.latency`, at which the robot stops; its speed limit falls linearly until then
_REPORTED_LATENESS = 0.1  # s; less is ordinary jitter, and is not worth a warning
_BODY_MEMORY = 1.0  # s for which a beam that ended inside the footprint counts as pointing at the robot's body
_BODY_SIGMAS = 4.0  # of the lidar's noise, by which such a beam's return may lie outside the footprint
_EDGE_BEAMS = 2  # beams to either side of a part of the body, which hit it only sometimes
_MAX_STRUT_ANGLE = math.radians(15)  # a wider "too close" sector ahead is an obstacle, or a covered lidar


class SensorGuard:
    """Call `filter` with each observation. `speed_factor` and `warning` then describe it."""

    def __init__(self, robot: RobotModel, sensors: SensorSettings) -> None:
        self._body, self._latency = Footprint.of(robot), sensors.latency
        self._body_margin = _BODY_SIGMAS * sensors.noise.lidar
        self._hit_body_at: Floats = np.empty(0)  # for each beam
        self._always_too_close: Bools = np.empty(0, bool)
        self._is_too_close = False
        self._consistency = ConsistencyCheck(sensors)
        self.lateness = 0.0  # s by which the observation is older than `sensors.latency` says
        self.speed_factor = 1.0  # of the robot's maximum speeds
        self.warning: str | None = None

    def filter(self, observation: Observation, now: float | None, *, drives: bool) -> Observation:
        """The observation with NaN for the beams that end on the robot's own body, or are too close to measure.

        The scans are compared with the odometry only while the mind `drives` the robot.
        """
        if now is not None and not math.isfinite(now):
            raise InputError(f"now is the time of the call in seconds, on the observations' clock; it cannot be {now}")
        self.lateness = 0.0 if now is None else max(round(now - observation.time - self._latency, 6), 0.0)
        scan = observation.scan
        if scan is not None and np.size(scan.ranges) and np.shape(scan.ranges) == np.shape(scan.bearings):
            observation = self._filter_scan(observation, scan)
        elif scan is not None:  # empty, or malformed, which the estimator reports
            drives = False
        if drives and observation.truth is None:
            self._consistency.update(observation)
        self.speed_factor, self.warning = self._judge()
        return observation

    def _judge(self) -> tuple[float, str | None]:
        found, factor = self._consistency.disagreement, max(1 - self.lateness / _MAX_LATENESS, 0.0)
        if found is not None and found.mounting is not None:
            fit, advice = found.mounting, "correct the lidar's TF"
            if not fit.upside_down:
                advice += f", or without TF set sensors.lidar.mount to [{fit.x:.2f}, {fit.y:.2f}, {fit.yaw:.2f}]"
            return 0.0, f"stopping: {found.description}; {advice}, and restart"
        if self._is_too_close:
            return 0.0, "stopping: something is too close to the lidar to be measured"
        if self.lateness > _REPORTED_LATENESS:
            action = "slowing" if factor else "stopping"
            return factor, f"{action}: the sensors' data arrive later than sensors.latency ({self._latency:g} s)"
        return factor, None if found is None else found.description

    def _filter_scan(self, observation: Observation, scan: Scan) -> Observation:
        ranges = np.asarray(scan.ranges, float)
        too_close = ranges == -math.inf
        if len(ranges) != len(self._hit_body_at):
            self._hit_body_at = np.full(len(ranges), -math.inf)
            self._always_too_close = _widen(_struts(too_close, np.asarray(scan.bearings, float)))
        self._is_too_close = bool((too_close & ~self._always_too_close).any())
        invalid = too_close | self._on_body(scan, ranges, observation.time)
        if not invalid.any():
            return observation
        return replace(observation, scan=replace(scan, ranges=np.where(invalid, math.nan, ranges)))

    def _on_body(self, scan: Scan, ranges: Floats, time: float) -> Bools:
        near = (ranges > 0) & (ranges < self._body.radius + math.hypot(*scan.origin) + self._body_margin)
        if not near.any():
            return near
        gaps = np.full(len(ranges), math.inf)
        gaps[near] = [gap_to_point(self._body, 0.0, 0.0, 0.0, x, y)[0] for x, y in scan.points()[near].tolist()]
        self._hit_body_at[gaps < 0] = time
        return (gaps < self._body_margin) & _widen(self._hit_body_at > time - _BODY_MEMORY)


def _struts(too_close: Bools, bearings: Floats) -> Bools:
    """The "too close" sectors of the first scan that are taken for the robot's own: narrow ones, and those behind."""
    sectors, count = scipy.ndimage.label(too_close)
    struts = np.zeros(len(too_close), bool)
    for sector in (sectors == label for label in range(1, count + 1)):
        if np.ptp(bearings[sector]) < _MAX_STRUT_ANGLE or (np.cos(bearings[sector]) < 0).all():
            struts |= sector
    return struts


def _widen(beams: Bools) -> Bools:
    return np.asarray(scipy.ndimage.maximum_filter1d(beams, 2 * _EDGE_BEAMS + 1, mode="wrap")) if beams.any() else beams
