"""A sliding window of a GTSAM factor graph. Variables that leave the window are marginalised."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gtsam
import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from dynosim.core.arrays import Floats, Ints

Factor = Any  # GTSAM has no usable type stubs

# People's positions are numbered from 0, so keys sort as positions, landmarks, poses.
_FIRST_LANDMARK = 1 << 60
_FIRST_POSE = 1 << 61
_THREADS = ThreadpoolController().select(user_api="blas")
_MAX_ITERATIONS = 8  # bounds the time of one tick
_CONVERGED_STEP = 0.15  # metres or radians; a smaller step needs no second linearisation in the same tick


@dataclass(slots=True)
class _Step:
    """One tick's variables, and the factors that involve no older variable."""

    pose: int
    first_position: int
    factors: Any = field(default_factory=gtsam.NonlinearFactorGraph)


class SlidingWindow:
    """A fixed-lag smoother. It usually takes one Gauss-Newton step per tick, which relinearises every factor."""

    def __init__(self) -> None:
        self.values = gtsam.Values()
        self._steps: deque[_Step] = deque()
        self._positions = 0
        self._landmarks = 0
        self._points = np.empty((0, 2))

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def newest_pose(self) -> int:
        return self._steps[-1].pose

    def add_pose(self, guess: Floats) -> int:
        key = self.newest_pose + 1 if self._steps else _FIRST_POSE
        self.values.insert(key, gtsam.Pose2(*guess))
        self._steps.append(_Step(key, self._positions))
        return key

    def add_position(self, guess: Floats) -> int:
        self.values.insert(self._positions, guess)
        self._positions += 1
        return self._positions - 1

    def add_landmark(self, guess: Floats) -> int:
        """Landmarks are never marginalised, so that seeing one again closes the loop."""
        self.values.insert(_FIRST_LANDMARK + self._landmarks, guess)
        self._landmarks += 1
        return _FIRST_LANDMARK + self._landmarks - 1

    def add_factor(self, factor: Factor, oldest_key: int) -> Callable[[Factor], None]:
        """`oldest_key` is the factor's oldest variable. Returns a function that replaces the factor."""
        for step in reversed(self._steps):
            if oldest_key >= (step.pose if oldest_key >= _FIRST_POSE else step.first_position):
                step.factors.push_back(factor)
                return partial(step.factors.replace, step.factors.size() - 1)
        raise KeyError(f"variable {oldest_key} has left the window")

    def optimise(self, points: Sequence[int]) -> Floats:
        """Update every estimate. Returns the joint covariance of `points` and then the newest pose."""
        wanted = [*points, self.newest_pose]
        graph = gtsam.NonlinearFactorGraph()
        for step in self._steps:
            graph.push_back(step.factors)
        last = gtsam.Ordering(wanted)
        if self._positions > self._steps[0].first_position or self._landmarks:
            order = gtsam.Ordering.ColamdConstrainedLastNonlinearFactorGraph(graph, wanted, True)
            first = gtsam.Ordering([order.at(index) for index in range(order.size() - len(wanted))])
        else:  # a chain of poses
            first = gtsam.Ordering(list(range(self._steps[0].pose, self.newest_pose)))
        for _ in range(_MAX_ITERATIONS):
            # Eliminating all other variables leaves a small dense system, whose inverse is the wanted covariance.
            conditionals, remainder = graph.linearize(self.values).eliminatePartialSequential(first)
            information, gradient = remainder.hessian(last)
            covariance = _inverse(information)
            step, given = covariance @ gradient, gtsam.VectorValues()
            for index, key in enumerate(wanted):
                given.insert(key, step[2 * index :] if key >= _FIRST_POSE else step[2 * index : 2 * index + 2])
            self.values = self.values.retract(conditionals.optimize(given))
            if np.abs(step).max() < _CONVERGED_STEP:
                break
        self._points = gtsam.utilities.extractPoint2(self.values)
        return covariance

    def poses(self) -> Floats:
        return np.asarray(gtsam.utilities.extractPose2(self.values))

    def points(self, keys: Ints) -> Floats:
        """Positions or landmarks as of the last `optimise`; NaN for keys that are not in the window."""
        first = self._steps[0].first_position
        rows = np.where(keys >= _FIRST_LANDMARK, keys - _FIRST_LANDMARK + self._positions, keys) - first
        found = np.full((*keys.shape, 2), np.nan)
        found[rows >= 0] = self._points[rows[rows >= 0]] if len(self._points) else np.nan
        return found

    def marginalise_oldest(self) -> None:
        oldest = self._steps.popleft()
        leaving = [*range(oldest.first_position, self._steps[0].first_position), oldest.pose]
        remainder = oldest.factors.linearize(self.values).eliminatePartialSequential(gtsam.Ordering(leaving))[1]
        self._steps[0].factors.push_back(gtsam.LinearContainerFactor(gtsam.HessianFactor(remainder), self.values))
        for key in leaving:
            self.values.erase(key)


def _inverse(information: Floats) -> Floats:
    # LAPACK rounds differently for each number of threads, and an episode would amplify the difference.
    threaded = len(information) > 3 and any(pool.num_threads > 1 for pool in _THREADS.lib_controllers)
    with _THREADS.limit(limits=1) if threaded else nullcontext():
        factor, status = lapack.dpotrf(information, lower=True)
        if status == 0:
            lower, status = lapack.dpotri(factor, lower=True)
    if status != 0 or not np.isfinite(lower).all():
        raise FloatingPointError("the information matrix is not positive definite")
    inverse: Floats = lower + lower.T
    inverse.flat[:: len(lower) + 1] = lower.diagonal()
    return inverse
