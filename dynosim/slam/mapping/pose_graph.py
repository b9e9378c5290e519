"""The poses of the submaps and the measurements between them, solved by GTSAM one Gauss-Newton step at a time."""

import math
from collections.abc import Iterator
from typing import Any

import gtsam
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import between, compose, inverse

MAX_DRIFT = 0.02  # metres of error for each metre of travel
MAX_TURN_DRIFT = math.radians(0.06)  # radians of error for each metre of travel
_CAUCHY_SCALE = 3.0  # sigmas of error beyond which a loop closure loses weight
_TRUSTED_STEPS = 3  # Gauss-Newton steps in which a confirmed loop closure has no robust loss
_MAX_STEPS = 15  # bounds the time of one solve
_CONVERGED_STEP = 2e-3  # metres or radians


class Edge:
    """The pose of node `second` relative to `first`, with a covariance along the axes of `second`."""

    def __init__(self, first: int, second: int, pose: Floats, covariance: Floats, *, closure: bool) -> None:
        self.first, self.second, self.pose, self.covariance, self.closure = first, second, pose, covariance, closure
        self.factor = self.make_factor(robust=closure)
        # The metres of travel over which drift would give this covariance.
        shift, turn = math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[1]), math.sqrt(covariance[2, 2])
        self.length = max(math.hypot(pose[0], pose[1]) + shift / MAX_DRIFT, turn / MAX_TURN_DRIFT)

    def make_factor(self, *, robust: bool) -> Any:
        noise = gtsam.noiseModel.Gaussian.Covariance(self.covariance)
        if robust:
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy.Create(_CAUCHY_SCALE), noise)
        return gtsam.BetweenFactorPose2(self.first, self.second, gtsam.Pose2(*self.pose), noise)


class PoseGraph:
    """Nodes are numbered from 0, which is fixed at the start. A merged node keeps a fixed offset from its host."""

    def __init__(self, start: Floats) -> None:
        self.edges: dict[tuple[int, int], Edge] = {}
        self.poses: Floats = start[None].copy()  # of every node, merged or not
        self._hosts: Ints = np.zeros(1, np.int64)
        self._offsets: Floats = np.zeros((1, 3))
        self._prior = gtsam.PriorFactorPose2(0, gtsam.Pose2(*start), gtsam.noiseModel.Isotropic.Sigma(3, 1e-4))

    def extend(self, step: Floats, covariance: Floats) -> None:
        """Add a node that lies at `step` from the last."""
        node = len(self.poses)
        self.poses = np.vstack([self.poses, compose(self.poses[-1], step)])
        self._hosts, self._offsets = np.append(self._hosts, node), np.vstack([self._offsets, np.zeros(3)])
        self.add(Edge(node - 1, node, step, covariance, closure=False))

    def add(self, edge: Edge) -> None:
        """Keep only the more certain of two edges between the same nodes, so the graph does not grow with time."""
        first, second = int(self._hosts[edge.first]), int(self._hosts[edge.second])
        if first == second:
            return
        if (first, second) != (edge.first, edge.second):
            offset = self._offsets[edge.second]
            pose = compose(compose(self._offsets[edge.first], edge.pose), inverse(offset))
            adjoint = gtsam.Pose2(*offset).AdjointMap()
            edge = Edge(first, second, pose, adjoint @ edge.covariance @ adjoint.T, closure=edge.closure)
        pair = min(first, second), max(first, second)
        if pair not in self.edges or edge.length < self.edges[pair].length:
            self.edges[pair] = edge

    def merge(self, node: int, host: int) -> None:
        """Fix a node to a host at their current relative pose, and move its edges to the host."""
        merged = self._hosts == node
        self._hosts[merged], self._offsets[merged] = host, between(self.poses[host], self.poses[merged])
        for pair in [pair for pair in self.edges if node in pair]:
            self.add(self.edges.pop(pair))

    def error(self, edge: Edge) -> Floats:
        """The residual of an edge at the graph's current poses."""
        return between(compose(self.poses[edge.first], edge.pose), self.poses[edge.second])

    def path_lengths(self, node: int) -> Floats:
        """The shortest path to every node, in metres of travel, which bounds the drift between the two nodes."""
        pairs, lengths = np.array(list(self.edges), np.int32).reshape(-1, 2), [e.length for e in self.edges.values()]
        matrix = csr_array((lengths, (pairs[:, 0], pairs[:, 1])), shape=(len(self.poses),) * 2)
        return np.asarray(dijkstra(matrix, directed=False, indices=node))

    def solve(self, trusted: list[Edge]) -> Iterator[None]:
        """Yields after each step. A robust loss would ignore the closure of a long loop, whose first error is huge,
        so `trusted` edges have full weight in the first steps. Later steps undo a closure that the graph contradicts.
        """
        for step in range(_MAX_STEPS):
            forced = trusted if step < _TRUSTED_STEPS else []
            change = self._step([edge.make_factor(robust=False) for edge in forced])
            yield
            if change < _CONVERGED_STEP and not forced:
                return

    def _step(self, extra: list[Any]) -> float:
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for factor in (self._prior, *(edge.factor for edge in self.edges.values()), *extra):
            graph.add(factor)
        nodes = np.flatnonzero(self._hosts == np.arange(len(self._hosts)))
        for node, pose in zip(nodes.tolist(), self.poses[nodes].tolist(), strict=True):
            values.insert(node, gtsam.Pose2(*pose))
        try:
            step = graph.linearize(values).optimize()
        except RuntimeError:  # too ill-conditioned to factorise; the poses so far are still valid
            return 0.0
        self.poses[nodes] = gtsam.utilities.extractPose2(values.retract(step))
        self.poses = compose(self.poses[self._hosts], self._offsets)
        return float(np.abs(step.vector()).max())
