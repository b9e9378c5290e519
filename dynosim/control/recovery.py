"""Recovery manoeuvres that no local planner finds: out of a corner, square into a door, a car's three-point turn."""

import math

import numpy as np

from dynosim.control.collision_monitor import CollisionMonitor
from dynosim.control.path_follower import PathFollower
from dynosim.control.progress_checker import ProgressChecker
from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import wrap
from dynosim.core.records import Belief, Command, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.people import are_walking
from dynosim.planners.routes.goal_checker import STOP_FRACTION
from dynosim.planners.routes.hybrid_astar import HybridAStar, Search
from dynosim.world.world import World

_PEOPLE_RANGE = 3.0  # m; with someone this near, the robot may only be waiting for them...
_EXTRA_TIMEOUT_NEAR_PEOPLE = 10.0  # ...so it gets this many seconds more before it counts as stuck
_ABORT_GAP = 1.5  # m from a walker, at which the planner takes over: a manoeuvre does not avoid walkers
_START_GAP = 1.8  # m from any walker, for a manoeuvre to start; more than the abort gap, for hysteresis
_LOOKAHEAD_PERIOD = 0.3  # s between checks of whether the next bend can be driven
_SEARCH_STEP, _FINE_SEARCH_STEP = 0.15, 0.08  # m per move of hybrid A*; the fine one follows a failed search
_MIN_RETRY, _MAX_RETRY = 1.5, 16.0  # s between searches; it doubles after each failure, since searching is slow


class Recovery:
    """Takes over from the planner when the robot is stuck, or is about to drive where it cannot back out.

    It stops the robot, searches for a path that rejoins the route further on, and follows that path.
    """

    def __init__(self, context: PlannerContext, monitor: CollisionMonitor, *, avoids_people: bool) -> None:
        robot = self._robot = context.robot
        self._monitor, self._avoids_people, self._timing = monitor, avoids_people, context.timing
        self._goal_radius = context.goal_radius
        self._search = HybridAStar(robot, context.goal_radius, _SEARCH_STEP)
        self._fine_search = HybridAStar(robot, context.goal_radius, _FINE_SEARCH_STEP)
        self._progress = ProgressChecker(robot)
        self._braking, self._turn_braking = robot.max_acceleration or math.inf, robot.max_turn_acceleration or math.inf
        can_reverse = robot.holonomic or robot.max_reverse_speed > 0
        self._needs_lookahead = bool(robot.turning_radius or (robot.footprint and not can_reverse))
        self._follower: PathFollower | None = None
        self._searching: Search | None = None
        self._is_stopping = False
        self._goal = [math.inf, math.inf]
        self._next_search = self._next_lookahead = -math.inf
        self._retry = _MIN_RETRY

    def plan(self, belief: Belief, route: Floats, world: World, *, is_patient: bool = True) -> Plan | None:
        """None while the planner should drive."""
        if world.is_open and not self._robot.turning_radius:
            self._abort()
            self._goal = [math.inf, math.inf]
            return None
        goal = route[-1].tolist()
        if self._timing.restarted or belief.correction is not None or math.dist(goal, self._goal) > 0.05:
            self._goal, self._next_search, self._retry = goal, -math.inf, _MIN_RETRY
            self._finish()
        gaps, walking = self._people(belief)
        if self._follower is None and not self._is_stopping:
            self._is_stopping = self._is_needed(belief, route, world, gaps, walking, is_patient)
            if not self._is_stopping:
                return None
        if (gaps[walking] < _ABORT_GAP).any():
            self._abort()
            return None
        if self._follower is None:
            if self._searching is None and self._has_stopped(belief.motion):
                self._searching = self._find_path(belief, route, world, ~walking)
            if self._searching is None or not self._advance_search(self._searching, belief.time):
                return Plan(Command())
        if self._follower is not None:
            command = self._follower.command(belief, self._timing.period)
            stalled_for = self._progress.stalled_for(belief.time, self._follower.remaining)
            if command is not None and stalled_for < 2 * self._progress.timeout:  # manoeuvres are slow
                return Plan(command, self._follower.ahead)
        self._finish()
        return None

    def _is_needed(
        self, belief: Belief, route: Floats, world: World, gaps: Floats, walking: Bools, is_patient: bool
    ) -> bool:
        (x, y, heading), corners = belief.pose.tolist(), route.tolist()
        distance = sum(map(math.dist, [(x, y), *corners], corners))
        turn = abs(wrap(math.atan2(corners[0][1] - y, corners[0][0] - x) - heading))
        stalled_for = self._progress.stalled_for(belief.time, distance, turn, STOP_FRACTION * self._goal_radius)
        if belief.time < self._next_search or (gaps[walking] < _START_GAP).any():
            return False
        may_be_waiting = is_patient and (gaps < _PEOPLE_RANGE).any()
        if stalled_for > self._progress.timeout + may_be_waiting * _EXTRA_TIMEOUT_NEAR_PEOPLE:
            return True
        if not self._needs_lookahead or belief.time < self._next_lookahead:
            return False
        self._next_lookahead = belief.time + _LOOKAHEAD_PERIOD - 1e-6
        speed = abs(belief.motion.v)
        stopping_distance = speed * (speed / (2 * self._braking) + self._robot.velocity_lag + _LOOKAHEAD_PERIOD)
        return not self._search.can_pursue(world.walls, belief.pose, route, stopping_distance)

    def _has_stopped(self, motion: Command) -> bool:
        """Whether it will roll no more than about 4 cm and turn no more than 0.1 rad, so a search can start here."""
        speed = math.hypot(motion.v, motion.lateral)
        rolls = speed * (speed / self._braking + self._robot.velocity_lag)
        return rolls <= 0.04 and motion.omega**2 <= 0.2 * self._turn_braking

    def _people(self, belief: Belief) -> tuple[Floats, Bools]:
        """The gap to each person, and who is walking."""
        people, count = belief.people, len(belief.people.ids) * self._avoids_people
        gaps = np.hypot(*(people.positions[:count] - belief.pose[:2]).T) - people.radii[:count] - self._robot.half_width
        return gaps, are_walking(people)[:count]

    def _find_path(self, belief: Belief, route: Floats, world: World, standing: Bools) -> Search:
        margins, rows = self._monitor.margins(belief), np.flatnonzero(standing)
        people = np.column_stack([belief.people.positions[rows], belief.people.radii[rows]])
        search = self._search if self._retry == _MIN_RETRY else self._fine_search
        margin, seen = margins.fixed + min(margins.max_pose_margin, 0.05), self._monitor.seen
        path = yield from search.path(world.walls, belief.pose, route, people, margin)
        if path is not None and seen and not all(seen.covers(move[None, :3]) for move in path[path[:, 3] < 0]):
            yield
            path = yield from search.path(world.walls, belief.pose, route, people, margin, reverse=False)
        return path

    def _advance_search(self, search: Search, time: float) -> bool:
        """Do one tick's share of the search. At its end, start to follow any path found, and return True."""
        try:
            next(search)
            return False
        except StopIteration as end:
            path = end.value
        self._finish()
        self._follower = None if path is None else PathFollower(self._robot, path)
        self._retry = min(2 * self._retry, _MAX_RETRY) if path is None else _MIN_RETRY
        self._next_search = time + self._retry
        return True

    def _abort(self) -> None:
        self._follower, self._searching, self._is_stopping = None, None, False

    def _finish(self) -> None:
        self._abort()
        self._progress.reset()
