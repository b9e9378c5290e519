"""Checks each observation for faults that real sensors have, and limits the robot's speed while there is one."""

import math
from dataclasses import replace

import numpy as np
import scipy

from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import wrap_all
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
_SECTOR_GAP = math.radians(5)  # beams that are nearer belong to one sector, since a covered lidar drops some beams
_AHEAD = math.radians(10)  # no lidar is mounted behind a strut, so "too close" within this bearing is an obstacle


class SensorGuard:
    """Call `filter` with each observation. `speed_factor`, `may_reverse` and `warning` then describe it."""

    def __init__(self, robot: RobotModel, sensors: SensorSettings) -> None:
        self._body, self._latency = Footprint.of(robot), sensors.latency
        self._body_margin = _BODY_SIGMAS * sensors.noise.lidar
        self._hit_body_at: Floats = np.empty(0)  # for each beam
        self._struts: Bools = np.empty(0, bool)  # the beams that may read "too close" because of the robot's own parts
        self._covered_behind: Bools = np.empty(0, bool)  # in the first scan: by its body, or by a dock or a wall
        self._is_too_close = False
        self._consistency = ConsistencyCheck(sensors)
        self.lateness = 0.0  # s by which the observation is older than `sensors.latency` says
        self.speed_factor = 1.0  # of the robot's maximum speeds
        self.may_reverse = True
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
        ranges, bearings = np.asarray(scan.ranges, float), wrap_all(np.asarray(scan.bearings, float))
        too_close = ranges == -math.inf
        if len(ranges) != len(self._hit_body_at):
            self._hit_body_at = np.full(len(ranges), -math.inf)
            self._struts = _struts(too_close, bearings)
            self._covered_behind = _widen(too_close & (np.cos(bearings) < 0))
        invalid = too_close | self._on_body(scan, ranges, observation.time)
        if too_close.any():  # a strut at the lidar's minimum range gives a return in some scans, and -inf in others
            self._struts |= _struts(self._hit_body_at > observation.time - _BODY_MEMORY, bearings)
        blocked = too_close & ~self._struts
        self._is_too_close, self.may_reverse = bool((blocked & ~self._covered_behind).any()), not blocked.any()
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


def _struts(beams: Bools, bearings: Floats) -> Bools:
    """Those of the `beams` that form narrow sectors, and are not straight ahead. `bearings` are within ±π."""
    struts, rows = np.zeros(len(beams), bool), np.flatnonzero(beams)
    rows, gap = rows[np.argsort(bearings[rows])], max(_SECTOR_GAP, 1.5 * math.tau / len(beams))
    for sector in np.split(rows, np.flatnonzero(np.diff(bearings[rows]) > gap) + 1) if len(rows) else ():
        struts[sector] = np.ptp(bearings[sector]) < _MAX_STRUT_ANGLE and np.abs(bearings[sector]).min() > _AHEAD
    return _widen(struts)


def _widen(beams: Bools) -> Bools:
    return np.asarray(scipy.ndimage.maximum_filter1d(beams, 2 * _EDGE_BEAMS + 1, mode="wrap")) if beams.any() else beams
