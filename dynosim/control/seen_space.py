"""The space round the robot that it knows to be free: where its lidar has looked, and where it has stood."""

import math
from collections import deque

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import between, to_local, to_world, within
from dynosim.core.records import Belief, Scan
from dynosim.world.footprint import Footprint, gap_to_point

_KEYFRAME_DISTANCE, _KEYFRAME_TURN = 0.2, 0.3  # m and rad between the scans that are kept
_KEYFRAMES = 40  # enough for the last few metres, which is as far as the robot reverses
_OUTLINE_SPACING = 0.1  # m between the points that are checked, round the footprint and along a path
_TOLERANCE = 0.03  # m, for noise in the pose and the ranges; also how far the robot may creep into unseen space


class SeenSpace:
    """For a robot without a floor plan, whose lidar may not cover its rear."""

    def __init__(self, body: Footprint) -> None:
        self._body = body
        self._keyframes: deque[tuple[Floats, Scan | None]] = deque(maxlen=_KEYFRAMES)
        self._latest: Belief | None = None
        corners = body.corners @ [1, 1j] if len(body.corners) else body.radius * np.exp(np.arange(16) * math.tau / 16j)
        edges = zip(corners, np.roll(corners, -1), strict=True)
        points = np.concatenate([np.linspace(a, b, math.ceil(abs(b - a) / _OUTLINE_SPACING), False) for a, b in edges])
        self._outline = np.column_stack([points.real, points.imag])

    def add(self, belief: Belief) -> None:
        if belief.correction is not None and self._keyframes:
            poses = np.array([pose for pose, _ in self._keyframes])
            positions, turns = belief.correction.apply(poses[:, :2])
            for (pose, _), position, turn in zip(self._keyframes, positions, turns, strict=True):
                pose[:] = *position, pose[2] + turn
        self._latest = belief
        if self._keyframes:
            last, last_scan = self._keyframes[-1]
            is_near = within(between(last, belief.pose), _KEYFRAME_DISTANCE, _KEYFRAME_TURN)
            if is_near and (last_scan or not belief.scan):
                return
        self._keyframes.append((belief.pose.copy(), belief.scan))

    def covers(self, poses: Floats) -> bool:
        """Whether the footprint lies in seen space all along a path of poses."""
        stride = max(int(_OUTLINE_SPACING * len(poses) / max(math.dist(poses[0, :2], poses[-1, :2]), 1e-3)), 1)
        points = np.vstack([to_world(pose, self._outline) for pose in poses[::-stride]])
        # The latest footprint does not count, or the robot could creep on by the tolerance at every tick.
        if self._latest is not None and self._latest.scan is not None:
            points = points[~_is_visible(self._latest.scan, to_local(self._latest.pose, points))]
        for pose, scan in reversed(self._keyframes):
            if not len(points):
                break
            local = to_local(pose, points)
            unseen = np.ones(len(points), bool) if scan is None else ~_is_visible(scan, local)
            for row in np.flatnonzero(unseen & (np.hypot(*local.T) < self._body.radius + _TOLERANCE)).tolist():
                unseen[row] = gap_to_point(self._body, 0.0, 0.0, 0.0, local[row, 0], local[row, 1])[0] > _TOLERANCE
            points = points[unseen]
        return not len(points)


def _is_visible(scan: Scan, points: Floats) -> Bools:
    """Which points, in the robot's frame, a beam on either side reaches."""
    if len(scan.ranges) < 2:
        return np.zeros(len(points), bool)
    bearings, ranges = np.asarray(scan.bearings, float) % math.tau, np.asarray(scan.ranges, float)
    if np.isinf(ranges).mean() < 0.5:  # among walls, a beam without a return may be blanked; in the open it is free
        ranges = np.where(np.isinf(ranges), math.nan, ranges)
    order, (x, y) = np.argsort(bearings), (points - scan.origin).T
    after = np.searchsorted(bearings[order], np.arctan2(y, x) % math.tau) % len(order)
    before, after = order[after - 1], order[after]
    in_view = (bearings[after] - bearings[before]) % math.tau < 3 * math.tau / len(order)
    return in_view & (np.fmax(ranges[before], ranges[after]) + _TOLERANCE > np.hypot(x, y))
