"""Gaps in a log: repairs odometry that jumped within one, and warns if the map's two sides are not joined."""

import math
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from dynosim.core.arrays import Floats
from dynosim.core.errors import warn
from dynosim.core.geometry import between, to_world, within
from dynosim.core.records import Observation, Scan
from dynosim.formats.logs.robot_log import RobotLog, mean_velocity
from dynosim.slam.mapping.correlative import Window, search
from dynosim.slam.mapping.icp import IcpSettings, align
from dynosim.slam.mapping.surfels import WEIGHT, build_index, scan_surfels

_MIN_GAP = 0.5  # seconds without scans, in which a jump of the odometry can pass for driving
_MIN_UNBRIDGED_GAP = 2.0  # seconds without odometry, in which a robot may leave the reach of scan matching
_MIN_BRIDGED_GAP = 5.0  # seconds; over less, odometry drifts too little to matter
_SCANS_BEFORE_GAP = 50  # on which the first scan after a gap should lie
_MIN_OVERLAP, _OVERLAP_DISTANCE = 0.6, 0.15  # the share of its returns that must lie within these metres of theirs

_MAX_SPEED, _MAX_SEARCH_DISTANCE = 2.0, 8.0  # m/s and metres; they bound the search for the motion within a gap
_ODOMETRY_COVARIANCE = np.diag([0.2, 0.2, 0.1]) ** 2  # m², rad²; of the motion within a gap
_MIN_FIT = 0.8  # of a scan on the one before the gap, to overrule the odometry; other places seldom reach it
_MAX_ODOMETRY_FIT = 0.55  # likewise, at the odometry's motion
_MIN_LEAD = 0.1  # by which the best fit must exceed that of any other motion, such as half a turn in a symmetric room
_SAME_MOTION = Window(0.3, math.radians(5))  # matches that differ by less are one
_MAX_PEAKS = 40  # of a search that ICP refines, which bounds the time


class Gaps:
    """Pass each observation of the log through `bridge`, and then call `warn_of_unjoined`."""

    def __init__(self, log: RobotLog) -> None:
        self.jumps = 0  # gaps in which the scans overruled the odometry
        self._log = log
        self._recent: deque[tuple[int, Scan]] = deque(maxlen=_SCANS_BEFORE_GAP + 1)  # with their numbers
        self._gaps: list[list[tuple[int, Floats]]] = []  # the returns of the scans before each, and of the one after
        self._unjoined: set[int] = set()  # the scans after gaps that cannot be trusted

    def bridge(self, index: int, observation: Observation) -> Observation:
        """The observation, with the motion that the scans show if the odometry jumped in a gap just before it."""
        log, scan = self._log, observation.scan
        assert scan is not None
        self._recent.append((index, scan))
        seconds = log.times[index] - log.times[max(index - 1, 0)]
        if seconds <= max(_MIN_GAP, 3 * log.period):
            return observation
        if observation.odometry is not None:
            by_odometry = between(log.odometry[index - 1], log.odometry[index])
            motions = _contradicting_motions(self._recent[-2][1], scan, by_odometry, seconds)
            if len(motions) == 1:
                self.jumps += 1
                return replace(observation, odometry=mean_velocity(np.zeros(3), motions[0], seconds))
            if motions:
                self._unjoined.add(index)
        if seconds > (_MIN_UNBRIDGED_GAP if observation.odometry is None else _MIN_BRIDGED_GAP):
            self._gaps.append([(number, each.points()[np.isfinite(each.ranges)]) for number, each in self._recent])
        return observation

    def warn_of_unjoined(self, poses: Floats) -> None:
        """The map explains both sides of a gap even if they are joined wrongly, so each join is checked."""
        log, unjoined = self._log, self._unjoined
        for gap in self._gaps:
            *before, after = (to_world(poses[number], returns) for number, returns in gap)
            near = KDTree(np.vstack(before)).query(after)[0] < _OVERLAP_DISTANCE
            if np.count_nonzero(near) <= _MIN_OVERLAP * len(near):
                unjoined.add(gap[-1][0])
        if unjoined:
            first, others = min(unjoined), len(unjoined) - 1
            start, end = log.elapsed[first - 1 : first + 1]
            bridged = np.isfinite(log.odometry[first - 1 : first + 1]).all() and first not in log.resets
            effect = "only the odometry joins" if bridged else "the odometry is missing or was reset, so nothing joins"
            warn(
                f"{log.path}: the scans after the gap from {start:,.0f} to {end:,.0f} s do not lie on those before it"
                f"{f', nor at {others:,} more gaps' if others else ''}; {effect} the two parts of the map. If "
                "overview.png shows them apart, cut the log there and map each part"
            )


def _contradicting_motions(before: Scan, after: Scan, by_odometry: Floats, seconds: float) -> list[Floats]:
    """The motions at which two scans fit about equally well, best first; none if they fit at the odometry's."""
    reference, surfels = scan_surfels(before), scan_surfels(after)
    reference[:, WEIGHT] = 1.0  # or small objects would not count in the fit
    icp = partial(align, surfels, (reference, build_index(reference)), settings=IcpSettings())
    if icp(by_odometry, _ODOMETRY_COVARIANCE).fit > _MAX_ODOMETRY_FIT:
        return []
    window = Window(min(_MAX_SPEED * seconds, _MAX_SEARCH_DISTANCE), math.pi)
    if (peaks := search(surfels, reference, np.zeros(3), window, _MIN_FIT / 2)) is None:
        return []
    matches = [icp(pose, peaks.covariance()) for pose in peaks.poses[:: len(peaks.poses) // _MAX_PEAKS + 1]]
    best = max(matches, key=lambda match: match.fit)
    if best.fit < _MIN_FIT or best.open_shares().sum() > 0.5:
        return []
    rivals = [match.pose for match in matches if match.fit > best.fit - _MIN_LEAD]
    return [best.pose, *(pose for pose in rivals if not within(between(best.pose, pose), *_SAME_MOTION))]
