"""What `dynosim map` checks about its own result, and the warnings that name a cure."""

from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, warn
from dynosim.core.geometry import to_world
from dynosim.core.records import Observation, Scan
from dynosim.formats.logs.robot_log import NO_ODOMETRY, RobotLog
from dynosim.slam.consistency import ConsistencyCheck, Disagreement
from dynosim.slam.mapping.quality import MapQuality
from dynosim.world.sensor_settings import SensorSettings

_MIN_EXPLAINED = 0.7  # share of the returns
_MAX_UNCONSTRAINED_SHARE = 0.25  # of the log's time, with odometry that could not be checked
_MAX_UNCONSTRAINED_TIME = 2.0  # seconds without odometry, in which the robot's motion is only a guess
_MAX_RESET_SHARE = 0.05  # of the scans; odometry that jumps more often has a wrong unit, or two publishers
_MIN_RESETS = 3  # so that one restart in a short log is not taken for that
_MAX_FAILED_TIME = 2.0  # seconds for which odometry may fail, as when a wheel slips, before the map suffers
_MIN_GAP = 2.0  # seconds without scans, in which a robot may leave the reach of scan matching
_MIN_BRIDGED_GAP = 5.0  # seconds; over less, odometry drifts too little to matter
_SCANS_BEFORE_GAP = 50  # on which the first scan after a gap should lie
_MIN_OVERLAP, _OVERLAP_DISTANCE = 0.6, 0.15  # the share of its returns that must lie within these metres of theirs
_WITHOUT_ODOMETRY = f"give --odom-topic {NO_ODOMETRY}"


def check_returns(log: RobotLog, max_range: float) -> None:
    """Refuse a log with nothing to map. This reads only up to the first return."""
    if not any(((scan.ranges > 0) & (scan.ranges <= max_range)).any() for scan in log.scans()):
        raise InputError(
            f"{log.path}: no scan on {log.scan_topic} has a return within the laser's range and "
            f"tracker.mapping.max_range, {max_range:g} m, so there is nothing to map; check that the ranges are in "
            "metres, not millimetres"
        )


class LogCheck:
    """Give `update` each observation of the log, and then call `report`."""

    def __init__(self, log: RobotLog, sensors: SensorSettings) -> None:
        self._log, self._consistency = log, ConsistencyCheck(sensors, log.mounting, thorough=True)
        self._failure: tuple[float, Disagreement] | None = None  # the first of the odometry, with its time
        self._failed_time = 0.0
        self._recent: deque[tuple[int, Scan]] = deque(maxlen=_SCANS_BEFORE_GAP + 1)  # with their numbers
        self._gaps: list[list[tuple[int, Floats]]] = []  # the returns of the scans before each, and of the one after

    def update(self, observation: Observation) -> None:
        assert observation.scan is not None
        index, times = self._recent[-1][0] + 1 if self._recent else 0, self._log.times
        self._recent.append((index, observation.scan))
        limit = _MIN_GAP if observation.odometry is None else _MIN_BRIDGED_GAP
        if index and times[index] - times[index - 1] > max(limit, 3 * self._log.period):
            self._gaps.append([(number, _returns(scan)) for number, scan in self._recent])
        self._consistency.update(observation)
        if (found := self._consistency.disagreement) and found.kind == "odometry":
            self._failure = self._failure or (observation.time - self._log.times[0], found)
            self._failed_time += self._log.period

    def report(self, quality: MapQuality, poses: Floats) -> dict[str, Any]:
        """Warn of each fault, and return the summary's entries. A wrong input is named in place of its effects."""
        log, found = self._log, self._disagreement()
        duration = float(log.times[-1] - log.times[0])
        if found:
            warn(f"{log.path}: the scans and the odometry disagree: {found.description}; {_cure(found)}")
        else:
            self._warn_of_gaps(poses)
            self._warn_of_quality(quality, duration)
        is_checked = found is not None or self._consistency.compared
        return {
            "explained": quality.explained,
            "free_area_m2": quality.free_area,
            "unconstrained_s": quality.unconstrained_time,
            "odometry_agrees": (found is None) if is_checked else None,
            "odometry_resets": len(log.resets),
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

    def _warn_of_gaps(self, poses: Floats) -> None:
        """The map explains both sides of a gap even if they are joined wrongly, so each join is checked."""
        log, unjoined = self._log, []
        for gap in self._gaps:
            *before, after = (to_world(poses[number], returns) for number, returns in gap)
            near = KDTree(np.vstack(before)).query(after)[0] < _OVERLAP_DISTANCE
            if np.count_nonzero(near) <= _MIN_OVERLAP * len(near):
                unjoined.append(gap[-1][0])
        if unjoined:
            first, others = unjoined[0], len(unjoined) - 1
            start, end = log.stamps[first - 1 : first + 1] - log.stamps[first - 1] + log.times[first - 1] - log.times[0]
            bridged = np.isfinite(log.odometry[first - 1 : first + 1]).all() and first not in log.resets
            effect = "only the odometry joins" if bridged else "the odometry is missing or was reset, so nothing joins"
            warn(
                f"{log.path}: the scans after the gap from {start:,.0f} to {end:,.0f} s do not lie on those before it"
                f"{f', nor at {others:,} more gaps' if others else ''}; {effect} the two parts of the map. If "
                "overview.png shows them apart, cut the log there and map each part"
            )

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


def _returns(scan: Scan) -> Floats:
    return scan.points()[np.isfinite(scan.ranges)]


def _cure(found: Disagreement) -> str:
    if found.mounting is None:
        return f"if the ranges are in metres, the odometry is at fault, so {_WITHOUT_ODOMETRY}"
    laser = found.mounting
    x, y, yaw = round(laser.x, 2) + 0.0, round(laser.y, 2) + 0.0, round(laser.yaw, 3) + 0.0  # never -0
    return f"give --mounting {x:g},{y:g},{yaw:g}{' --upside-down' if laser.upside_down else ''}"
