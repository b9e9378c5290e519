"""Decides when the robot has arrived, and searches for a goal that it may have missed because its pose has drifted."""

import math
from collections import deque

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import wrap_all
from dynosim.core.records import Belief
from dynosim.planners.base import PlannerContext

STOP_FRACTION = 0.6  # of `goal_radius`: the robot stops this near, and the rest is left for error in its pose
_REST_WINDOW = 0.3  # s over which odometry is averaged, since one reading is too noisy to show rest
_REST_SPEED = 0.02  # m/s or rad/s, on top of the noise of that average
_APPROACH_DISTANCE = 1.0  # m beyond `goal_radius`, from where the places that the robot passes are ruled out
_GRID = np.linspace(-3.5, 3.5, 21)  # the places to search, in sigmas along each axis of the pose's ellipse
_SIGMA_INFLATION = 1.3  # a linearised graph underestimates the pose's covariance
_MIN_SIGMA = 0.02  # m, so that the ellipse is never degenerate
_MISS_PROBABILITY = 0.005  # the search ends when the places not visited hold less than this...
_MAX_SEARCH_TIME = 60.0  # ...or after this many seconds
_MAX_SEARCH_RADIUS = 1.5  # m from the goal, however uncertain the pose is


class GoalChecker:
    """The robot stops at its goal, and has `arrived` once it is at rest there.

    If nothing ends the order then, the true goal may be elsewhere in the pose's uncertainty ellipse. The robot searches
    that ellipse once, returns to the goal and stays.
    """

    def __init__(self) -> None:
        self._motions: deque[tuple[float, float, float, float]] = deque()  # time, v, lateral, omega
        self.reset(search=False)

    def reset(self, *, search: bool) -> None:
        """Call this for each new goal."""
        self.arrived = self.should_stop = self._is_searching = False
        self._may_search = search
        self.search: GoalSearch | None = None

    def target(self, goal: Floats, belief: Belief, context: PlannerContext, *, can_stop: bool) -> Floats:
        """The point to drive to. The robot searches without stopping first if something else drives it,
        or if people ignore it and would walk into it while it stands.
        """
        distance, radius = math.dist(belief.pose.tolist()[:2], goal.tolist()), context.goal_radius
        self._add_motion(belief)
        is_at_rest = (distance < radius or self.should_stop) and self._is_at_rest(context)
        is_reached = distance < STOP_FRACTION * radius
        self._is_searching |= self.arrived or (is_reached and not (can_stop and context.robot_visible))
        is_arriving = not self.arrived and is_at_rest and distance < radius
        self.arrived |= is_arriving
        is_uncertain = self._may_search and belief.pose_covariance.any()
        if self.search is None and is_uncertain and distance < radius + _APPROACH_DISTANCE:
            self.search = GoalSearch(goal, belief.pose_covariance)
        if self.search is not None:
            self.search.visit(belief.pose[:2], radius)
            if self._is_searching and (place := self.search.next_place(belief, context)) is not None:
                self.should_stop = False
                return place
        # A stop, once begun, ends only if the robot comes to rest outside the radius.
        self.should_stop = is_reached or is_arriving or (self.should_stop and (distance < radius or not is_at_rest))
        return goal

    def _add_motion(self, belief: Belief) -> None:
        motions = self._motions
        motions.append((belief.time, belief.motion.v, belief.motion.lateral, belief.motion.omega))
        while motions[0][0] < belief.time - _REST_WINDOW + 1e-6:
            motions.popleft()

    def _is_at_rest(self, context: PlannerContext) -> bool:
        motions, noise, count = self._motions, context.sensors.noise, len(self._motions)
        _, v, lateral, omega = (abs(sum(column)) / count for column in zip(*motions, strict=True))
        sigmas = 1.5 / math.sqrt(count)
        return max(v, lateral) < _REST_SPEED + sigmas * noise.speed and omega < _REST_SPEED + sigmas * noise.turn_rate


class GoalSearch:
    """A grid of places where the true goal may be, each with its probability."""

    def __init__(self, goal: Floats, pose_covariance: Floats) -> None:
        unit = np.stack(np.meshgrid(_GRID, _GRID), axis=-1).reshape(-1, 2)
        offsets = unit @ np.linalg.cholesky(_SIGMA_INFLATION**2 * pose_covariance[:2, :2] + _MIN_SIGMA**2 * np.eye(2)).T
        near = np.hypot(*offsets.T) < _MAX_SEARCH_RADIUS
        densities = np.exp(-0.5 * (unit[near] ** 2).sum(axis=1))
        self._places, self._probabilities = goal + offsets[near], densities / densities.sum()
        self._target: Floats | None = None
        self._deadline = math.inf

    def visit(self, position: Floats, radius: float) -> None:
        self._probabilities[np.hypot(*(self._places - position).T) < 0.9 * radius] = 0.0

    def next_place(self, belief: Belief, context: PlannerContext) -> Floats | None:
        """Where to look. It changes only when the robot gets there, and is None once the search is over."""
        self._deadline = min(self._deadline, belief.time + _MAX_SEARCH_TIME)
        if belief.time > self._deadline:
            return None
        if self._target is None or math.dist(belief.pose[:2], self._target) < STOP_FRACTION * context.goal_radius:
            is_exhausted = self._probabilities.sum() < _MISS_PROBABILITY
            self._target = None if is_exhausted else self._best_place(belief.pose, context)
            self._deadline = -math.inf if self._target is None else self._deadline
        return self._target

    def _best_place(self, pose: Floats, context: PlannerContext) -> Floats | None:
        """The one in sight with the most probability per second of travel, counting the places passed on the way."""
        robot, radius = context.robot, context.goal_radius
        offsets = self._places - pose[:2]
        distances = np.maximum(np.hypot(*offsets.T), 1e-9)
        products, squares = offsets @ offsets.T, distances**2
        along = np.clip(products / squares[:, None], 0.0, 1.0)
        # Whether the straight path to place i passes near place j. Dot products avoid a slow (n, n, 2) array.
        passed = along * (along * squares[:, None] - 2 * products) + squares < (0.8 * radius) ** 2
        seconds = 1.0 + distances / robot.max_speed
        if not robot.holonomic:
            seconds += np.abs(wrap_all(np.arctan2(offsets[:, 1], offsets[:, 0]) - pose[2])) / robot.max_turn_rate
        rates = passed @ self._probabilities / seconds
        for index in np.argsort(-rates)[: np.count_nonzero(rates)]:
            place = self._places[index]
            if distances[index] > 0.7 * radius and context.world.line_is_clear(pose, place, robot.half_width):
                return np.array(place)
        return None
