"""Builds the map from the tracker's poses, and gives the tracker each scan's match against it.

Scans are matched in a local frame, which drifts and never jumps. Every few metres, what was seen becomes a submap: a
node of the pose graph. Loop closure moves the nodes, and with them the local frame's place in the world.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterator
from functools import cache

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import wrap, wrap_all
from dynosim.core.records import Correction, OccupancyMap, Scan
from dynosim.core.tracker_settings import MappingSettings
from dynosim.slam.mapping.correlative import Window, search
from dynosim.slam.mapping.icp import Match, Tolerances
from dynosim.slam.mapping.local_map import LocalMap
from dynosim.slam.mapping.loop_closure import LoopCloser
from dynosim.slam.mapping.occupancy import OccupancyGrid
from dynosim.slam.mapping.pose_graph import PoseGraph
from dynosim.slam.mapping.poses import between, carrying, compose, inverse, within
from dynosim.slam.mapping.submap import Submap
from dynosim.slam.mapping.surfels import SEEN, WEIGHT, placed, surfels_of
from dynosim.slam.tracking.factors import tangent_to_world, transition

_SUBMAP = 3.0  # metres of travel
_CONTEXT = 6.0  # metres of travel whose surfels a submap keeps, for later ones to be matched against
_NEWS = (0.1, math.radians(3), 0.29)  # a scan enters the map after this many metres, radians or seconds
_STRIDE = 0.25  # metres. Matches closer together than this share their errors
_DRIFT = np.diag([0.005, 0.005, math.radians(0.08)]) ** 2  # for each metre, however well the scans match
_LOST = np.diag([0.1, 0.1, math.radians(3)]) ** 2
_WORTH_TELLING = (0.05, math.radians(0.5))  # smaller corrections are saved up
_LEAST_SURFELS = 5


class Mapper:
    """The map that a `Tracker` with `mapping=True` makes. Its frame is that of the tracker's start."""

    def __init__(self, start: Floats, settings: MappingSettings, lidar_sigma: float) -> None:
        self._settings, self._roughness = settings, max(1.25 * lidar_sigma, 0.02)
        tolerances = Tolerances(sigma=max(1.5 * lidar_sigma, 0.03), outlier=max(3 * lidar_sigma, 0.1))
        self._local, self._grid = LocalMap(tolerances), self._new_grid()
        self._graph = PoseGraph(start)
        self._closer = LoopCloser(self._graph, tolerances, self._new_grid)
        self._work: deque[Iterator[None]] = deque()
        self._frame: Floats = np.zeros(3)  # of the local map in the world, as the tracker has been told
        # Rows of time, travel and local pose: one for each scan, and one for each node.
        self._scans, self._anchors = array("d"), array("d")
        self._told: Floats = start[None].copy()  # the nodes' poses, as of the last correction
        self._pose = self._milestone = start.copy()
        self._travel = 0.0
        self._inserted: tuple[Floats, float] = start.copy(), -math.inf
        self._began = 0.0  # the travel at which the submap in the making began
        self._drift = np.zeros((3, 3))  # of the local pose since the last node
        self._anchored = True  # the submap in the making has its node
        self._last: tuple[Scan, bytes, Floats] | None = None
        _compile()

    @property
    def closures(self) -> int:
        """How many loop closures it has accepted."""
        return self._closer.closures

    @property
    def submaps(self) -> int:
        """How many finished submaps it holds."""
        return len(self._closer.submaps)

    def match(self, scan: Scan, masked: Bools, guess: Floats, covariance: Floats) -> Match | None:
        """The scan against the local map, in the world's frame. None if either is empty."""
        surfels = self._surfels(scan, masked)
        if min(len(surfels), len(self._local.surfels)) < _LEAST_SURFELS:
            return None
        axes = tangent_to_world(self._frame)
        covariance = axes.T @ covariance @ axes
        match = self._local.match(surfels, between(self._frame, guess), covariance)
        if self._local.recovery.is_lost(match):  # leave a joint in the graph, for a loop closure to bend
            self._drift = self._drift + 4 * covariance + _LOST
        pose = compose(self._frame, match.pose)
        pose[2] = guess[2] + wrap(pose[2] - guess[2])
        return Match(pose, axes @ match.information @ axes.T, axes @ match.gradient, match.fit)

    def add(self, time: float, scan: Scan, masked: Bools, pose: Floats, slip: Floats) -> Correction | None:
        """Add a scan at the tracker's `pose`, whose step since the last scan has the covariance `slip`.

        It also does a piece of loop closure. If that has moved the map, the result's last row is the robot's pose.
        """
        local = between(self._frame, pose)
        if self._scans and not within(between(self._pose, local), _SUBMAP, math.pi):
            self._finish_submap()  # one grid for both ends of a leap could be of any size
        self._advance(time, local, slip)
        where, when = self._inserted
        if time - when > _NEWS[2] or not within(between(where, self._pose), *_NEWS[:2]):
            self._grid.insert(self._pose, scan, masked)
            self._local.insert(self._surfels(scan, masked), self._pose, self._travel, self._grid)
            self._inserted = self._pose, time
        if self._travel >= self._began + _SUBMAP / 2:
            self._drop_anchor()
        if self._travel >= self._began + _SUBMAP:
            self._finish_submap()
            return None
        for _ in range(min(len(self._work), 3)):  # more at a time when it falls behind
            try:
                next(self._work[0])
            except StopIteration:
                self._work.popleft()
                return self._correction(time, pose)
        return None

    def finish(self) -> None:
        """At the end of a log, close what loops the last few metres close, and do the work that is still to do."""
        if self._travel > self._began:
            self._finish_submap()
        while self._work:
            deque(self._work.popleft(), maxlen=0)

    def trajectory(self) -> tuple[Floats, Floats]:
        """The times (N,) of all the scans, and the robot's poses (N, 3) at them after all loop closures so far."""
        scans, anchors = np.array(self._scans).reshape(-1, 5), np.array(self._anchors).reshape(-1, 5)
        if not len(scans):
            return np.empty(0), np.empty((0, 3))
        # Each pose follows the nodes before and after it, in proportion, so the path has no steps.
        frames = carrying(anchors[:, 2:], self._graph.poses)
        place = np.interp(scans[:, 1], anchors[:, 1], np.arange(len(anchors)))
        earlier, later = (compose(frames[side(place).astype(int)], scans[:, 2:]) for side in (np.floor, np.ceil))
        poses = compose(earlier, (place % 1)[:, None] * between(earlier, later))
        poses[:, 2] = wrap_all(poses[:, 2])
        return scans[:, 0], poses

    def grid(self) -> OccupancyGrid:
        """The evidence of all the submaps, where they now lie. Later ones overrule earlier ones."""
        grid = self._new_grid()
        for node, submap in self._closer.submaps.items():
            submap.draw(grid, self._graph.poses[node])
        if self._anchors:
            evidence, corner = self._grid.cropped()
            grid.add(evidence, compose(self._graph.poses[-1], between(np.array(self._anchors[-3:]), corner)))
        return grid

    def occupancy(self) -> OccupancyMap:
        """The whole map, after all loop closures so far. A cell needs two returns to count as occupied."""
        return self.grid().as_map(hits=2)

    def _new_grid(self) -> OccupancyGrid:
        return OccupancyGrid(self._settings.resolution, max_range=self._settings.max_range, hits_to_occupy=5)

    def _surfels(self, scan: Scan, masked: Bools) -> Floats:
        """Most scans are matched and then added with the same mask, so the last answer is kept."""
        key = scan, masked.tobytes()
        if self._last is None or self._last[0] is not scan or self._last[1] != key[1]:
            points, (x, y) = scan.points(), map(float, scan.origin)
            points[masked | (scan.ranges <= 0)] = np.nan
            self._last = *key, surfels_of(points, x, y, self._settings.max_range, self._roughness)
        return self._last[2]

    def _advance(self, time: float, pose: Floats, slip: Floats) -> None:
        step = math.hypot(pose[0] - self._pose[0], pose[1] - self._pose[1])
        carry, axes = transition(self._pose, pose), tangent_to_world(self._frame)
        share = min(max(step, abs(wrap(pose[2] - self._pose[2]))) / _STRIDE, 1.0)
        self._drift = carry @ self._drift @ carry.T + share * (axes.T @ slip @ axes) + step * _DRIFT
        # Travel is measured in strides, or the jitter of a standing robot would add up to a journey.
        self._pose = pose
        if (stride := math.dist(pose[:2], self._milestone[:2])) > _NEWS[0]:
            self._travel, self._milestone = self._travel + stride, pose
        self._scans.extend((time, self._travel, *pose))
        if not self._anchors:
            self._anchors.extend((time, 0.0, *self._told[0]))

    def _drop_anchor(self) -> None:
        """Make the present pose the node of the submap in the making, unless that has one."""
        if self._anchored:
            return
        self._anchored = True
        axes = tangent_to_world(self._pose)
        self._graph.extend(
            between(np.array(self._anchors[-3:]), self._pose), axes.T @ self._drift @ axes + 0.01 * _DRIFT
        )
        self._anchors.extend(self._scans[-5:])
        self._told, self._drift = np.vstack([self._told, compose(self._frame, self._pose)]), np.zeros((3, 3))

    def _finish_submap(self) -> None:
        self._drop_anchor()
        node, anchor, surfels = len(self._graph.poses) - 1, np.array(self._anchors[-3:]), self._local.surfels
        surfels = surfels[(surfels[:, WEIGHT] > 1) & (surfels[:, SEEN] >= self._travel - _CONTEXT)]
        self._closer.submaps[node] = Submap(anchor, surfels, self._grid)
        own = placed(surfels[surfels[:, SEEN] >= self._began], inverse(anchor))
        if self._settings.close_loops:
            self._work.append(self._closer.close(node, own))
        self._grid, self._began, self._anchored = self._new_grid(), self._travel, False

    def _correction(self, time: float, pose: Floats) -> Correction | None:
        if within(between(self._told, self._graph.poses), *_WORTH_TELLING):
            return None
        self._frame = carrying(np.array(self._anchors[-3:]), self._graph.poses[-1])
        before, self._told = self._told, self._graph.poses.copy()
        after = np.vstack([self._told, compose(self._frame, self._pose)])
        after[-1, 2] = wrap(after[-1, 2])
        return Correction(np.vstack([before, pose]), after, np.append(self._anchors[::5], time))


@cache
def _compile() -> None:
    """Load now what only loop closure runs, or the first closure would stall a moving robot."""
    ring = surfels_of(Scan(np.linspace(0, 6, 100), np.full(100, 2.0)).points(), 0.0, 0.0, 10.0, 0.02)
    search(ring, ring, np.zeros(3), Window(0.2, 0.0), 0.0)
    OccupancyGrid().add(np.ones((2, 2), np.int8), np.zeros(3))
