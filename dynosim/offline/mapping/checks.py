"""What `dynosim map` checks about its own result, and the warnings that name a cure."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, warn
from dynosim.core.records import Observation
from dynosim.formats.logs.robot_log import NO_ODOMETRY, RobotLog
from dynosim.offline.mapping.gaps import Gaps
from dynosim.slam.consistency import ConsistencyCheck, Disagreement
from dynosim.slam.mapping.quality import MapQuality
from dynosim.world.sensor_settings import SensorSettings

_MIN_EXPLAINED = 0.7  # share of the returns
_MAX_UNCONSTRAINED_SHARE = 0.25  # of the log's time, with odometry that could not be checked
_MAX_UNCONSTRAINED_TIME = 2.0  # seconds without odometry, in which the robot's motion is only a guess
_MAX_RESET_SHARE = 0.05  # of the scans; odometry that jumps more often has a wrong unit, or two publishers
_MIN_RESETS = 3  # so that one restart in a short log is not taken for that
_MAX_FAILED_TIME = 2.0  # seconds for which odometry may fail, as when a wheel slips, before the map suffers
_MAX_FAR_SHARE = 0.5  # of the returns that may lie beyond the mapper's range; more suggest a wrong unit
_CHECK_UNIT = "check that the ranges are in metres, not millimetres or centimetres"
_WITHOUT_ODOMETRY = f"give --odom-topic {NO_ODOMETRY}"


def check_returns(log: RobotLog, max_range: float) -> None:
    """Refuse a log with nothing to map. This reads only up to the first return."""
    if not any(((scan.ranges > 0) & (scan.ranges <= max_range)).any() for scan in log.scans()):
        raise InputError(
            f"{log.path}: no scan on {log.scan_topic} has a return within the laser's range and "
            f"tracker.mapping.max_range, {max_range:g} m, so there is nothing to map; {_CHECK_UNIT}"
        )


class LogCheck:
    """Give `update` each observation of the log, and then call `report`."""

    def __init__(self, log: RobotLog, sensors: SensorSettings, max_range: float) -> None:
        self.gaps = Gaps(log)
        self._log, self._consistency = log, ConsistencyCheck(sensors, log.mounting, thorough=True)
        self._failure: tuple[float, Disagreement] | None = None  # the first of the odometry, with its time
        self._failed_time = 0.0
        self._max_range, self._returns, self._far_returns = max_range, 0, 0

    def update(self, observation: Observation) -> None:
        assert observation.scan is not None
        ranges = observation.scan.ranges[np.isfinite(observation.scan.ranges)]
        self._returns += len(ranges)
        self._far_returns += int((ranges > self._max_range).sum())
        self._consistency.update(observation)
        if (found := self._consistency.disagreement) and found.kind == "odometry":
            self._failure = self._failure or (observation.time - self._log.times[0], found)
            self._failed_time += self._log.period

    def report(self, quality: MapQuality, poses: Floats) -> dict[str, Any]:
        """Warn of each fault, and return the summary's entries. A wrong input is named in place of its effects."""
        log, found = self._log, self._disagreement()
        duration = float(log.times[-1] - log.times[0])
        if self._far_returns > _MAX_FAR_SHARE * self._returns:
            warn(
                f"{log.path}: {self._far_returns / self._returns:.0%} of the returns lie beyond "
                f"tracker.mapping.max_range, {self._max_range:g} m, and are not mapped; {_CHECK_UNIT}, or raise it"
            )
        if found:
            warn(f"{log.path}: the scans and the odometry disagree: {found.description}; {_cure(found)}")
        else:
            self.gaps.warn_of_unjoined(poses)
            self._warn_of_quality(quality, duration)
        is_checked = found is not None or self._consistency.compared
        return {
            "explained": quality.explained,
            "free_area_m2": quality.free_area,
            "unconstrained_s": quality.unconstrained_time,
            "odometry_agrees": (found is None) if is_checked else None,
            "odometry_resets": len(log.resets) + self.gaps.jumps,
            "disagreement": found and asdict(found),
        }

    def _disagreement(self) -> Disagreement | None:
        resets, found = len(self._log.resets), self._consistency.disagreement
        if resets > max(_MIN_RESETS, _MAX_RESET_SHARE * len(self._log)):
            return Disagreement("odometry", f"the odometry jumps at {resets:,} of {len(self._log):,} scans")
        if found is None and self._failure and self._failed_time > _MAX_FAILED_TIME:
            start, failure = self._failure
            when = f"for {self._failed_time:,.0f} s in all, first at {start:,.0f} s"
            return Disagreement("odometry", f"{failure.description}, {when}")
        return found

    def _warn_of_quality(self, quality: MapQuality, duration: float) -> None:
        log = self._log
        has_odometry = np.isfinite(log.odometry[:, 0]).mean() > 0.5
        limit = _MAX_UNCONSTRAINED_SHARE * duration if has_odometry else _MAX_UNCONSTRAINED_TIME
        if quality.unconstrained_time > limit and not (has_odometry and self._consistency.compared):
            effect = (
                "the odometry could not be checked, and the map there is only as good as it"
                if has_odometry
                else "the path and the map there are a guess, which only a log with working odometry avoids"
            )
            warn(
                f"{log.path}: the scans left the pose unconstrained for {quality.unconstrained_time:,.0f} s of "
                f"{duration:,.0f} s, as on open ground or in a bare corridor; {effect}"
            )
        if quality.explained < _MIN_EXPLAINED:
            warn(
                f"{log.path}: the map explains only {quality.explained:.0%} of the returns; compare them in "
                "overview.png. Unless the rest are on people or plants, the path is wrong"
                + (f"; check --mounting, or {_WITHOUT_ODOMETRY}" if has_odometry else "")
            )


def _cure(found: Disagreement) -> str:
    if found.mounting is None:
        return f"if the ranges are in metres, the odometry is at fault, so {_WITHOUT_ODOMETRY}"
    laser = found.mounting
    x, y, yaw = round(laser.x, 2) + 0.0, round(laser.y, 2) + 0.0, round(laser.yaw, 3) + 0.0  # never -0
    return f"give --mounting {x:g},{y:g},{yaw:g}{' --upside-down' if laser.upside_down else ''}"
