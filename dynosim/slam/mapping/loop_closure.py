"""Submaps, and loop closure: finds where a new submap overlaps old ones, and optimises the pose graph to fit.

A closure must pass four tests: the search finds no second place; the surfels fit; neither submap saw free space at
the other's walls; and, if the closure moves the map far, closures from other submaps agree. A robust loss limits the
effect of a wrong closure that passes.
"""

import math
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import between, compose, inverse, tangent_to_world, to_local, within
from dynosim.slam.mapping.correlative import Window, search
from dynosim.slam.mapping.icp import IcpSettings, Match, align
from dynosim.slam.mapping.occupancy import MISS, Cells, OccupancyGrid, look_up
from dynosim.slam.mapping.pose_graph import MAX_DRIFT, MAX_TURN_DRIFT, Edge, PoseGraph
from dynosim.slam.mapping.surfels import build_index, fuse_surfels, transform_surfels

_FREE_EVIDENCE = -3 * MISS  # a cell that three beams crossed is free
_SKIPPED_SUBMAPS = 4  # the latest submaps share surfels with the new one, so a match with them adds nothing
_MAX_CANDIDATES = 3  # old submaps tried for each new one, which bounds the time
_OVERLAP_DISTANCE = 7.0  # metres between the centres of submaps that may show the same walls
_MIN_WINDOW = Window(0.15, math.radians(2))  # the search window before drift is added
_MAX_WINDOW = Window(20.0, math.pi)  # bounds the time of a search
_ICP_ONLY_WINDOW = 0.6  # metres; in a smaller window, ICP converges without a search
_MIN_SCORE = 0.35  # of the search, from 0 to 1
_MIN_FIT = 0.35  # the share of the surfels that ICP must match
_MAX_CONFLICT = 0.12  # surfels in the other submap's free space, for each surfel that fits
_MAX_SIGMA = 0.1  # metres; a searched match that is less certain leaves one direction unconstrained
_SMALL_CORRECTION = Window(0.3, math.radians(2))  # a closure that moves the map less needs no confirmation
_LARGE_CORRECTION = 3.0  # metres; a closure that moves the map further needs two confirmations
_AGREEMENT = Window(0.3, math.radians(2))  # closures that differ by less confirm each other
_CONFIRMATION_TIMEOUT = 10  # submaps for which a closure waits for confirmation
_COVARIANCE_FLOOR = np.diag([0.02, 0.02, math.radians(0.2)]) ** 2  # m², rad²; the surfels' errors are correlated
_INFORMATION_FLOOR = np.diag([0.04, 0.04, 1.0])  # 1/m², 1/rad²; makes the match in a corridor invertible
_MERGE_RADIUS = 2.0  # metres within which submaps show the same place
_MERGE_COUNT = 5  # submaps of one place that are kept; trades memory against candidates for closures
_MERGE_PATH_LENGTH = 15.0  # metres along the graph, within which two submaps are aligned well enough to merge


class Submap:
    """A finished piece of the map: surfels and a compressed occupancy grid, in the frame of one robot pose."""

    def __init__(self, anchor: Floats, surfels: Floats, grid: OccupancyGrid) -> None:
        self._surfels = transform_surfels(surfels, inverse(anchor)).astype(np.float32)
        self._resolution = grid.resolution
        self._compress(grid, anchor)
        # With a forward-facing lidar, the centre of the surfels is far from the anchor.
        self.centre: Floats = np.median(self._surfels[:, :2], axis=0).astype(float) if len(surfels) else np.zeros(2)

    @property
    def surfels(self) -> Floats:
        return self._surfels.astype(float)

    def draw(self, grid: OccupancyGrid, pose: Floats) -> None:
        """Add the submap's evidence to `grid`, with the anchor at `pose`."""
        grid.add(self._evidence(), compose(pose, self._corner))

    def count_in_free_space(self, points: Floats) -> int:
        """`points` are in the submap's frame."""
        evidence = look_up(self._evidence(), 0.0, 0.0, self._resolution, to_local(self._corner, points))
        return int((evidence <= _FREE_EVIDENCE).sum())

    def merge(self, newer: "Submap", pose: Floats, grid: OccupancyGrid) -> None:
        """Add a later submap of the same place, whose anchor is at `pose`. `grid` is an empty grid to work in."""
        # Work in the frame of this submap's grid, because resampling would blur its cells at every merge.
        anchor = inverse(self._corner)
        self.draw(grid, anchor)
        newer.draw(grid, compose(anchor, pose))
        self._compress(grid, anchor)
        own = self.surfels
        fused = fuse_surfels(own, build_index(own), transform_surfels(newer.surfels, pose), 0.0, 0.0)
        self._surfels = fused[grid.at(transform_surfels(fused, anchor)) > _FREE_EVIDENCE].astype(np.float32)

    def _compress(self, grid: OccupancyGrid, anchor: Floats) -> None:
        evidence, corner = grid.crop()
        compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
        self._compressed = compressor.compress(evidence.tobytes()) + compressor.flush()
        self._shape, self._corner = evidence.shape, between(anchor, corner)

    def _evidence(self) -> Cells:
        return np.frombuffer(bytearray(zlib.decompress(self._compressed)), np.int8).reshape(self._shape)


class LoopCloser:
    def __init__(self, graph: PoseGraph, icp: IcpSettings, new_grid: Callable[[], OccupancyGrid]) -> None:
        self.submaps: dict[int, Submap] = {}  # by node, oldest first
        self.closures = 0
        self._graph, self._icp, self._new_grid = graph, icp, new_grid
        self._unconfirmed: list[Edge] = []

    def close(self, node: int, surfels: Floats) -> Iterator[None]:
        """Close loops for a new submap, and yield every few milliseconds. `surfels` were seen during the submap."""
        small, confirmed = [], []
        for old, window in self._candidates(node):
            edge = self._register(old, node, surfels, window)
            if edge is not None and within(self._graph.error(edge), *_SMALL_CORRECTION):
                small.append(edge)
            elif edge is not None:
                confirmed += self._confirm(edge)
            yield
        for edge in small + confirmed:
            self._graph.add(edge)
            self.closures += 1
        if small or confirmed:
            yield from self._graph.solve(confirmed)
        self._merge_if_redundant(node - _CONFIRMATION_TIMEOUT - 1)

    def _candidates(self, node: int) -> list[tuple[int, Window]]:
        """The nearest old submaps, each from a different visit, with the window that covers the drift since then."""
        nodes = np.array([old for old in self.submaps if old < node - _SKIPPED_SUBMAPS] + [node])
        if len(nodes) == 1:
            return []
        centres = compose(self._graph.poses[nodes], np.array([[*self.submaps[old].centre, 0] for old in nodes]))
        distances = np.hypot(*(centres[:-1, :2] - centres[-1, :2]).T)
        paths = self._graph.path_lengths(node)[nodes[:-1]]
        windows = np.minimum(np.outer(paths, [MAX_DRIFT, MAX_TURN_DRIFT]) + _MIN_WINDOW, _MAX_WINDOW)
        # Prefer a long loop to one that the graph has already closed.
        costs = np.where(distances < _OVERLAP_DISTANCE + windows[:, 0] / 2, distances - np.log(paths), np.inf)
        chosen: list[tuple[int, Window]] = []
        while len(chosen) < _MAX_CANDIDATES and np.isfinite(costs.min()):
            best = int(costs.argmin())
            chosen.append((int(nodes[best]), Window(*windows[best])))
            costs[np.abs(nodes[:-1] - nodes[best]) <= 2] = np.inf
        return chosen

    def _register(self, old: int, new: int, surfels: Floats, window: Window) -> Edge | None:
        """The closure between two submaps, or None if their match fails a test."""
        reference, guess = self.submaps[old].surfels, between(self._graph.poses[old], self._graph.poses[new])
        covariance = np.diag((np.array([window.distance, window.distance, window.angle]) / 3) ** 2)
        needs_search = window.distance > _ICP_ONLY_WINDOW
        if needs_search:
            peaks = search(surfels, reference, guess, window, _MIN_SCORE)
            if peaks is None or not peaks.is_unique():
                return None
            guess, covariance = peaks.poses[0], peaks.covariance()
        match = align(surfels, (reference, build_index(reference)), guess, covariance, self._icp)
        if match.fit < _MIN_FIT or self._conflict(old, new, surfels, match) > _MAX_CONFLICT:
            return None
        axes = tangent_to_world(match.pose)
        covariance = np.linalg.inv(axes.T @ match.information @ axes + _INFORMATION_FLOOR) + _COVARIANCE_FLOOR
        # In a featureless corridor, a search only aligns the two fields of view, whatever their true offset.
        if needs_search and covariance[0, 0] + covariance[1, 1] > _MAX_SIGMA**2:
            return None
        return Edge(old, new, match.pose, covariance, closure=True)

    def _conflict(self, old: int, new: int, surfels: Floats, match: Match) -> float:
        """The number of surfels in the other submap's free space, for each surfel that fits."""
        earlier, later = self.submaps[old], self.submaps[new]
        forwards = earlier.count_in_free_space(transform_surfels(surfels, match.pose)[:, :2])
        backwards = later.count_in_free_space(transform_surfels(earlier.surfels, inverse(match.pose))[:, :2])
        return (forwards + backwards) / (2 * match.fit * len(surfels))

    def _confirm(self, edge: Edge) -> list[Edge]:
        """This edge and the edges that agree with it, if they come from enough submaps. Otherwise the edge is kept."""
        poses, oldest = self._graph.poses, edge.second - _CONFIRMATION_TIMEOUT
        self._unconfirmed = [other for other in self._unconfirmed if other.second >= oldest] + [edge]

        def implied_pose(other: Edge) -> Floats:
            """The pose of the new submap, if the other edge is right."""
            correction = compose(compose(poses[other.first], other.pose), inverse(poses[other.second]))
            return compose(correction, poses[edge.second])

        pose = implied_pose(edge)
        agreeing = [other for other in self._unconfirmed if within(between(pose, implied_pose(other)), *_AGREEMENT)]
        needed = 2 if within(self._graph.error(edge), _LARGE_CORRECTION, math.pi) else 3
        if len({other.second for other in agreeing}) < needed:
            return []
        self._unconfirmed = [other for other in self._unconfirmed if other not in agreeing]
        return agreeing

    def _merge_if_redundant(self, node: int) -> None:
        """Merge a submap of an often visited place into an older one, so that memory grows only with the area."""
        if node not in self.submaps:
            return
        poses, older = self._graph.poses, np.array([old for old in self.submaps if old < node], np.int64)
        near = older[np.hypot(*(poses[older, :2] - poses[node, :2]).T) < _MERGE_RADIUS]
        if len(near) < _MERGE_COUNT:
            return
        paths = self._graph.path_lengths(node)[near]
        if paths.min() < _MERGE_PATH_LENGTH or len(near) >= 2 * _MERGE_COUNT:
            host = int(near[paths.argmin()])
            self.submaps[host].merge(self.submaps.pop(node), between(poses[host], poses[node]), self._new_grid())
            self._graph.merge(node, host)
