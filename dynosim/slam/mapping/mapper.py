"""Builds the map from the tracker's poses, and matches each scan against that map for the tracker.

Scans are matched against a local map: the surfels of the last few metres, in a frame that drifts and never jumps, like
ROS's `odom`. Every few metres, the recent scans become a submap, with a node in the pose graph. Loop closure moves the
nodes, and with them the local frame.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import between, compose, inverse, step_jacobian, tangent_to_world, within, wrap, wrap_all
from dynosim.core.records import Correction, OccupancyMap, Scan
from dynosim.core.tracker_settings import MappingSettings
from dynosim.slam.mapping.correlative import Recovery, Window, search
from dynosim.slam.mapping.icp import IcpSettings, Match, align
from dynosim.slam.mapping.loop_closure import LoopCloser, Submap
from dynosim.slam.mapping.occupancy import MISS, OccupancyGrid
from dynosim.slam.mapping.open_space import add_open_space
from dynosim.slam.mapping.pose_graph import PoseGraph
from dynosim.slam.mapping.quality import MapQuality, ReturnSample, explained_share
from dynosim.slam.mapping.surfels import LAST_SEEN, WEIGHT, build_index, fuse_surfels, scan_surfels, transform_surfels
from dynosim.slam.mapping.views import Views

_SUBMAP_LENGTH = 3.0  # metres of travel; trades the size of the graph against the drift within a submap
_SUBMAP_SURFEL_LENGTH = 6.0  # metres of travel whose surfels a submap keeps, for later submaps to match against
_LOCAL_MAP_LENGTH = 12.0  # metres of travel; older surfels have drifted, and are left to loop closure
_MAX_SURFEL_WEIGHT = 30.0  # observations after which a surfel is fixed, so that a standing robot does not drift
_CLEARED_EVIDENCE = -4 * MISS  # a surfel is removed once four beams have crossed its cell
_MIN_SURFELS = 5  # in the scan and in the map; fewer do not constrain a pose
_KEYFRAME_MOTION = Window(0.1, math.radians(3))  # a scan is inserted after this much motion
_KEYFRAME_INTERVAL = 0.29  # or after this many seconds
_CORRELATION_LENGTH = 0.25  # metres or radians; matches closer together than this have the same errors
_DRIFT_PER_METRE = np.diag([0.005, 0.005, math.radians(0.08)]) ** 2  # m², rad²; even when the scans match well
_LOST_COVARIANCE = np.diag([0.1, 0.1, math.radians(3)]) ** 2  # m², rad²; added for each scan that does not match
_MIN_CORRECTION = Window(0.05, math.radians(0.5))  # smaller ones accumulate, since each restarts the tracker's window
_SEARCH_WINDOW = Window(0.6, math.radians(25))  # the smallest window, after a poor match
_LOST_SEARCH_WINDOW = Window(1.8, math.radians(75))  # the smallest window, after a match that is probably wrong
_MIN_FITTED_SURFELS = 15  # about a metre of wall; noise, such as from the sun, can fit fewer by chance
_MIN_SEARCHED_SURFELS = 25  # that must fit after a search, which tries many poses and so has more chances
_SPARSE_MAP_SIZE = 4  # scans' worth of surfels; a smaller map, as at the start, gives no chance fits
_MIN_OVERLAP = 0.7  # of a scan that must lie on the map if too few surfels fit, as among a few poles


class Mapper:
    """The map that a `Tracker` with `mapping=True` makes. Its frame is that of the tracker's start."""

    def __init__(self, start: Floats, settings: MappingSettings, lidar_sigma: float) -> None:
        self._settings, self._roughness = settings, max(1.25 * lidar_sigma, 0.02)
        self._icp = IcpSettings(sigma=max(1.5 * lidar_sigma, 0.03), loss_scale=max(3 * lidar_sigma, 0.1))
        self._local_map: Floats = np.empty((0, 6))
        self._index = build_index(self._local_map)
        self._recovery = Recovery(_SEARCH_WINDOW, _LOST_SEARCH_WINDOW)
        self._grid = self._new_grid()  # of the current submap
        self._graph = PoseGraph(start)
        self._closer = LoopCloser(self._graph, self._icp, self._new_grid)
        self._pending: deque[Iterator[None]] = deque()  # unfinished loop closure, for each submap
        self._frame: Floats = np.zeros(3)  # the local frame in the world, as of the last correction
        self._reported_nodes: Floats = start[None].copy()  # the nodes' poses, as of the last correction
        # Rows of time, travel and local pose: one for each scan, and one for each node.
        self._scans, self._anchors = array("d"), array("d")
        self._pose = self._last_travel_pose = start.copy()  # in the local frame
        self._travel = self._submap_start = 0.0  # metres
        self._keyframe: tuple[Floats, float] = start.copy(), -math.inf  # the pose and time of the last inserted scan
        self._drift = np.zeros((3, 3))  # the covariance of the local pose relative to the last node
        self._cached: tuple[Scan, bytes, Floats] | None = None
        self._views, self._sample = Views(settings.max_range), ReturnSample()
        self._constrained, self._unconstrained_time = False, 0.0  # whether the last match fixed the pose; seconds
        _precompile()

    @property
    def closures(self) -> int:
        """The number of accepted loop closures."""
        return self._closer.closures

    @property
    def submaps(self) -> int:
        """The number of finished submaps."""
        return len(self._closer.submaps)

    def match(self, scan: Scan, masked: Bools, guess: Floats, covariance: Floats) -> Match | None:
        """Match the scan against the local map. Poses are in the world frame. None if the scan or the map is empty.

        A match that may be chance is returned at the guess, with no information.
        """
        surfels = self._scan_surfels(scan, masked)
        self._constrained = False
        if min(len(surfels), len(self._local_map)) < _MIN_SURFELS:
            return None
        axes = tangent_to_world(self._frame)
        covariance = axes.T @ covariance @ axes
        icp = partial(align, surfels, (self._local_map, self._index), settings=self._icp)
        find_peaks = partial(search, surfels, self._local_map)
        min_fit = _MIN_SEARCHED_SURFELS / len(surfels)
        match = self._recovery.match(icp, find_peaks, between(self._frame, guess), covariance, min_fit)
        if self._recovery.is_lost(match):  # weaken the graph's next edge, so that a loop closure can correct it
            self._drift = self._drift + 4 * covariance + _LOST_COVARIANCE
        is_weak = match.fit * len(surfels) < _MIN_FITTED_SURFELS and match.overlap < _MIN_OVERLAP
        if is_weak and len(self._local_map) > _SPARSE_MAP_SIZE * len(surfels):
            return Match(guess.copy(), np.zeros((3, 3)), np.zeros(3), match.fit)
        self._constrained = not self._recovery.is_lost(match) and match.open_shares().sum() < 0.5
        pose = compose(self._frame, match.pose)
        pose[2] = guess[2] + wrap(pose[2] - guess[2])
        return Match(pose, axes @ match.information @ axes.T, axes @ match.gradient, match.fit)

    def add(self, time: float, scan: Scan, masked: Bools, pose: Floats, step_covariance: Floats) -> Correction | None:
        """Add a scan at the tracker's `pose`, given the covariance of the step since the last scan.

        This also does some loop closure. If that moves the map, the last row of the result is the robot's pose.
        """
        local = between(self._frame, pose)
        if self._scans and not within(between(self._pose, local), _SUBMAP_LENGTH, math.pi):
            self._finish_submap()  # one grid for both ends of a jump could be of any size
        if self._scans and not self._constrained:
            self._unconstrained_time += time - self._scans[-5]
        self._advance(time, local, step_covariance)
        last_pose, last_time = self._keyframe
        if time - last_time > _KEYFRAME_INTERVAL or not within(between(last_pose, local), *_KEYFRAME_MOTION):
            self._insert(scan, masked)
            self._keyframe = local, time
        if self._travel >= self._submap_start + _SUBMAP_LENGTH / 2:
            self._add_node()
        if self._travel >= self._submap_start + _SUBMAP_LENGTH:
            self._finish_submap()
            return None
        for _ in range(min(len(self._pending), 3)):  # more steps when loop closure is behind
            try:
                next(self._pending[0])
            except StopIteration:
                self._pending.popleft()
                return self._report_correction(time, pose)
        return None

    def finish(self) -> None:
        """At the end of a log, finish the last submap and all pending loop closure."""
        if self._travel > self._submap_start:
            self._finish_submap()
        while self._pending:
            deque(self._pending.popleft(), maxlen=0)

    def trajectory(self) -> tuple[Floats, Floats]:
        """The times (N,) of all the scans, and the robot's poses (N, 3) at those times, after all loop closures."""
        scans, anchors = np.array(self._scans).reshape(-1, 5), np.array(self._anchors).reshape(-1, 5)
        if not len(scans):
            return np.empty(0), np.empty((0, 3))
        # Interpolate between the corrections of the nodes before and after each pose, so that the path has no jumps.
        frames = compose(self._graph.poses, inverse(anchors[:, 2:]))
        node = np.interp(scans[:, 1], anchors[:, 1], np.arange(len(anchors)))
        earlier, later = (compose(frames[side(node).astype(int)], scans[:, 2:]) for side in (np.floor, np.ceil))
        poses = compose(earlier, (node % 1)[:, None] * between(earlier, later))
        poses[:, 2] = wrap_all(poses[:, 2])
        return scans[:, 0], poses

    def grid(self) -> OccupancyGrid:
        """The evidence of all the submaps at their current poses. Later submaps override earlier ones."""
        grid = self._new_grid()
        for node, submap in self._closer.submaps.items():
            submap.draw(grid, self._graph.poses[node])
        if self._anchors:
            evidence, corner = self._grid.crop()
            grid.add(evidence, compose(self._graph.poses[-1], between(self._last_anchor(), corner)))
            add_open_space(grid, self._views.arrays(self.trajectory()[1]), self._views.has_returned)
        return grid

    def occupancy(self) -> OccupancyMap:
        """The whole map, after all loop closures so far. A cell needs two returns to count as occupied."""
        return self.grid().as_map(hits=2)

    def quality(self) -> MapQuality:
        """How well the map explains the scans. Call `finish` first, so that every loop closure counts."""
        occupancy, returns = self.occupancy(), self._sample.points(self.trajectory()[1])
        free_area = float(np.count_nonzero(~occupancy.blocked) * occupancy.resolution**2)
        return MapQuality(explained_share(returns, occupancy), free_area, self._unconstrained_time, returns)

    def _new_grid(self) -> OccupancyGrid:
        return OccupancyGrid(self._settings.resolution, max_range=self._settings.max_range, hits_to_occupy=5)

    def _last_anchor(self) -> Floats:
        """The pose of the newest node in the local frame."""
        return np.array(self._anchors[-3:])

    def _scan_surfels(self, scan: Scan, masked: Bools) -> Floats:
        """The last result is cached, because most scans are matched and then added with the same mask."""
        mask = masked.tobytes()
        if self._cached is None or self._cached[0] is not scan or self._cached[1] != mask:
            unmasked = replace(scan, ranges=np.where(masked, np.nan, scan.ranges))
            self._cached = scan, mask, scan_surfels(unmasked, self._settings.max_range, self._roughness)
        return self._cached[2]

    def _insert(self, scan: Scan, masked: Bools) -> None:
        """Add a scan to the grid and the local map. Remove old surfels, and surfels in free space."""
        self._grid.insert(self._pose, scan, masked)
        mapped = ~masked & (scan.ranges > 0) & (scan.ranges <= self._settings.max_range)
        scan_number = len(self._scans) // 5 - 1
        self._sample.add(scan_number, scan.points()[mapped])
        self._views.add(scan_number, compose(self._frame, self._pose), scan)
        added = transform_surfels(self._scan_surfels(scan, masked), self._pose)
        fused = fuse_surfels(self._local_map, self._index, added, self._travel, _MAX_SURFEL_WEIGHT)
        recent = fused[:, LAST_SEEN] > self._travel - _LOCAL_MAP_LENGTH
        self._local_map = fused.compress(recent & (self._grid.at(fused) > _CLEARED_EVIDENCE), axis=0)
        self._index = build_index(self._local_map)

    def _advance(self, time: float, pose: Floats, step_covariance: Floats) -> None:
        step = math.hypot(pose[0] - self._pose[0], pose[1] - self._pose[1])
        jacobian, axes = step_jacobian(self._pose, pose), tangent_to_world(self._frame)
        share = min(max(step, abs(wrap(pose[2] - self._pose[2]))) / _CORRELATION_LENGTH, 1.0)
        propagated = jacobian @ self._drift @ jacobian.T
        self._drift = propagated + share * (axes.T @ step_covariance @ axes) + step * _DRIFT_PER_METRE
        self._pose = pose
        # Travel counts only larger steps, so that the jitter of a standing robot does not add up.
        if (moved := math.dist(pose[:2], self._last_travel_pose[:2])) > _KEYFRAME_MOTION.distance:
            self._travel, self._last_travel_pose = self._travel + moved, pose
        self._scans.extend((time, self._travel, *pose))
        if not self._anchors:
            self._anchors.extend((time, 0.0, *self._reported_nodes[0]))

    def _add_node(self) -> None:
        """Make the current pose the node of the current submap, unless the submap has a node."""
        if len(self._graph.poses) - 1 not in self._closer.submaps:
            return
        axes = tangent_to_world(self._pose)
        covariance = axes.T @ self._drift @ axes + 0.01 * _DRIFT_PER_METRE
        self._graph.extend(between(self._last_anchor(), self._pose), covariance)
        self._anchors.extend(self._scans[-5:])
        self._reported_nodes = np.vstack([self._reported_nodes, compose(self._frame, self._pose)])
        self._drift = np.zeros((3, 3))

    def _finish_submap(self) -> None:
        self._add_node()
        node, anchor, surfels = len(self._graph.poses) - 1, self._last_anchor(), self._local_map
        surfels = surfels[(surfels[:, WEIGHT] > 1) & (surfels[:, LAST_SEEN] >= self._travel - _SUBMAP_SURFEL_LENGTH)]
        self._closer.submaps[node] = Submap(anchor, surfels, self._grid)
        if self._settings.close_loops:
            own = surfels[surfels[:, LAST_SEEN] >= self._submap_start]
            self._pending.append(self._closer.close(node, transform_surfels(own, inverse(anchor))))
        self._grid, self._submap_start = self._new_grid(), self._travel

    def _report_correction(self, time: float, pose: Floats) -> Correction | None:
        if within(between(self._reported_nodes, self._graph.poses), *_MIN_CORRECTION):
            return None
        self._frame = compose(self._graph.poses[-1], inverse(self._last_anchor()))
        before, self._reported_nodes = self._reported_nodes, self._graph.poses.copy()
        after = np.vstack([self._reported_nodes, compose(self._frame, self._pose)])
        after[-1, 2] = wrap(after[-1, 2])
        return Correction(np.vstack([before, pose]), after, np.append(self._anchors[::5], time))


@cache
def _precompile() -> None:
    """Load the compiled code that only loop closure and open space run, or its first use would stall a moving robot."""
    ring = scan_surfels(Scan(np.linspace(0, 6, 100), np.full(100, 2.0)))
    search(ring, ring, np.zeros(3), Window(0.2, 0.0), 0.0)
    grid, views = OccupancyGrid(), Views(1.0)
    grid.add(np.ones((2, 2), np.int8), np.zeros(3))
    for _ in range(3):
        views.add(0, np.zeros(3), Scan(np.linspace(0, 1, 9), np.full(9, math.inf)))
    add_open_space(grid, views.arrays(np.zeros((1, 3))), views.has_returned)
