"""Maintains a route from the estimated pose to the next goal, and replans as the known world changes."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief
from dynosim.planners.base import PlannerContext
from dynosim.planners.people import are_walking
from dynosim.planners.routes.blockages import Blockages, is_in_view
from dynosim.planners.routes.flow_router import FlowRouter
from dynosim.planners.routes.goal_checker import GoalChecker
from dynosim.planners.routes.router import distances_to_go, router_for
from dynosim.planners.routes.waiting import Wait, lane_along, priority
from dynosim.world.corners import LOST, next_corner
from dynosim.world.walls import Walls, clearance, index_walls, line_is_clear
from dynosim.world.world import World

_SHORTCUT_GAP = 0.2  # m between the robot's side and any wall, for it to skip a corner
_WAYPOINT_TOLERANCE = 0.5  # m; a waypoint is only passed, so it need not be met as closely as the goal
_REPLAN_PERIOD = 2.0  # s between searches for a better route, after obstacles or the flow have changed
_RETRY_PERIOD = 0.5  # s between searches while the route is tight, or there is none
_BLOCKED_GAP = -0.06  # m between the robot's side and an obstacle; negative, since the local planner can swerve
_TIGHT_GAP = 0.12  # m; with less, a route that has more clearance is looked for...
_MAX_DETOUR = 1.0  # ...which may be this many metres longer
_SWITCH_RATIO = 0.85  # of the present route's length, that another must beat; hysteresis against oscillation
_CLEARING_PERIOD = 2.0  # s without any route, after which remembered obstacles are cleared
_WAYPOINT_GAP = 0.6  # m between the robot and someone who stands on a waypoint, at which it counts as passed
_MAX_WAYPOINT_TOLERANCE = 1.6  # m
_MAX_WAIT = 12.0  # s beside anything but a door, after which the robot tries again


class Navigator:
    """Unknown space counts as free, so the robot tries the shortest route, and turns back when it sees a dead end.

    Routes also go round `Blockages`. Where there is no way round, a robot that gives way waits beside the blockage.
    """

    def __init__(self, context: PlannerContext) -> None:
        self._given = self._context = context  # the second has the blockages in its world
        self._searched_at = self._cleared_at = -math.inf
        self._router = FlowRouter(context)  # of the last search
        self._world_changed = False  # since the last search
        self._obstacles: Walls | None = None
        self._blocked_since = math.inf
        self._blockages, self._stopped_since = Blockages(), math.inf
        self._jitter = context.rng.spawn(1)[0]  # a stream of its own, which leaves the planner's draws alone
        self._wait: Wait | None = None
        self.goal_checker = GoalChecker()

    def set_stops(self, stops: Floats, *, loop: bool, search: bool) -> None:
        """The waypoints, and the goal last. With `search`, the robot looks for a goal that drift has displaced."""
        self._stops, self._loop, self._index = stops, loop, 0
        self._route: Floats | None = None
        self._leg_start: Floats | None = None
        self.goal_checker.reset(search=search)

    def set_context(self, context: PlannerContext) -> None:
        if context.world.known is not self._context.world.known:
            self._route = None
        self._given, self._blockages.has_changed = context, True

    @property
    def goal(self) -> Floats:
        return np.array(self._stops[self._index])

    @property
    def avoids_someone(self) -> bool:
        """Whether it has stopped waiting for someone who stands in the way."""
        return self._blockages.has_bodies

    @property
    def waits_for(self) -> Floats | None:
        """The blockage, while the robot is to stand beside it."""
        return self._wait.blockage if self._wait and self._wait.has_arrived else None

    def should_clear_obstacles(self, time: float) -> bool:
        """True periodically, while obstacles block every route to the goal."""
        if time < (self._blocked_since if self._wait is None else self._cleared_at) + _CLEARING_PERIOD:
            return False
        self._cleared_at = time
        self._blocked_since = time if math.isfinite(self._blocked_since) else math.inf
        self._blockages.forget_old(time)
        return True

    def route(self, belief: Belief, *, can_stop: bool) -> Floats:
        """The corners ahead, and the goal last. `can_stop` is False if the mind's commands do not drive the robot."""
        time, position, target = belief.time, belief.pose[:2], self._target(belief, can_stop)
        self._update_blockages(belief, target)
        if self._wait is not None and self._has_waited(self._wait, belief, target):
            self._wait, self._route, self._blocked_since, self._stopped_since = None, None, math.inf, math.inf
        if self._wait is not None:
            return self._follow(time, position, self._wait.place)
        route = self._follow(time, position, target)
        if self._context.settings.route.give_way:
            self._wait = self._begin_wait(belief, route)
        return route

    def _follow(self, time: float, position: Floats, target: Floats) -> Floats:
        if self._context.world.is_open and (self._router.flow is None or self.goal_checker.search is not None):
            self._route, self._blocked_since = None, math.inf
            return target[None]
        route = self._route if self._route is not None and (self._route[-1] == target).all() else None
        if route is not None and math.isfinite(self._blocked_since):
            route = self._prune(position, route, self._context.world.known)
            route = None if time >= self._searched_at + _RETRY_PERIOD - 1e-6 and self._world_changed else route
        elif route is not None:
            route = self._prune(position, route, self._context.world)
            route = None if route is None else self._review(time, position, route)
        self._route = self._replan(time, position, target) if route is None else route
        return self._route

    @property
    def _on_last_leg(self) -> bool:
        return not self._loop and self._index == len(self._stops) - 1

    def _target(self, belief: Belief, can_stop: bool) -> Floats:
        if not self._on_last_leg and math.dist(belief.pose[:2], self.goal) < self._waypoint_tolerance():
            self._index, self._route, self._leg_start = (self._index + 1) % len(self._stops), None, None
        if not self._on_last_leg:
            return self.goal
        return self.goal_checker.target(self.goal, belief, self._given, can_stop=can_stop)

    def _waypoint_tolerance(self) -> float:
        tolerance = max(_WAYPOINT_TOLERANCE, self._context.goal_radius)
        if reach := self._blockages.reach_of_body_on(self.goal, self._context.robot.half_width):
            tolerance = max(tolerance, min(reach + self._context.robot.radius + _WAYPOINT_GAP, _MAX_WAYPOINT_TOLERANCE))
        return tolerance

    def _update_blockages(self, belief: Belief, target: Floats) -> None:
        blockages, given = self._blockages, self._given
        if self._leg_start is None:
            self._leg_start, self._wait, self._stopped_since = belief.pose[:2].copy(), None, math.inf
            blockages.has_changed = True
            blockages.forget_old(belief.time)
        route = target[None] if self._route is None else self._route
        stands = self.waits_for is not None or self.goal_checker.should_stop
        blockages.update(belief, given, None if stands else route, self._patience(belief, route))
        if blockages.has_changed:
            world = blockages.added_to(given.world, target, given.robot.half_width)
            if world is not self._context.world:
                self._world_changed, self._obstacles = True, None
            self._context = replace(given, world=world)

    def _patience(self, belief: Belief, route: Floats) -> float:
        """Of two robots that stand in each other's way, one must be the first to look for another."""
        settings = self._given.settings.route
        return settings.patience * (0.5 + 1.5 * priority(route[0] - belief.pose[:2]) if settings.give_way else 1.0)

    def _has_waited(self, wait: Wait, belief: Belief, target: Floats) -> bool:
        if (
            wait.users(belief) & are_walking(belief.people)
        ).any():  # whoever stood there, out of view, has come through
            self._blockages.forget_bodies(unseen_at=belief.time)
        is_open = self._current_router().connected(belief.pose[:2], target)
        is_seen = is_in_view(wait.blockage, belief, self._given)
        is_over = belief.correction is not None or wait.is_over(belief, is_open=is_open, sees_blockage=is_seen)
        if is_over and not is_open:
            self._blockages.forget_bodies()
        return is_over

    def _begin_wait(self, belief: Belief, route: Floats) -> Wait | None:
        """A wait, if `route` is blocked by a blockage, or has been by obstacles for long."""
        time, position, (robot, world) = belief.time, belief.pose[:2], (self._context.robot, self._context.world)
        self._stopped_since = min(self._stopped_since, time) if math.isfinite(self._blocked_since) else math.inf
        if math.isinf(self._stopped_since) or self._leg_start is None:
            return None
        lane = lane_along(np.vstack([position, route]))
        last = int(np.flatnonzero(self._current_router().reachable(position, lane)).max(initial=0))
        kind = self._blockages.kind_near(lane[last], world, robot.half_width + 0.3)
        if len(lane) - last < 3 or (kind is None and time - self._stopped_since < self._patience(belief, route)):
            return None
        # Those who come the other way will probably go where the robot has come from, or else straight on.
        direction = lane[last + 2] - lane[last]
        back = router_for(world.known, robot.half_width).route(lane[last], self._leg_start)
        corners = np.vstack([lane[last], position if back is None else back])
        behind = lane_along(np.vstack([corners, corners[-1] - 15 * direction]))
        if (wait := Wait.beside(behind, lane[last:], world, robot)) is None or not self._router.connected(
            position, wait.place
        ):
            return None
        if kind != "door":
            wait.delay = 0.3 + 2 * (1 - priority(direction)) + 0.5 * self._jitter.random()
            wait.duration, wait.deadline = (
                _MAX_WAIT,
                time + _MAX_WAIT + 2 * math.dist(position, wait.place) / robot.max_speed,
            )
        return wait

    def _prune(self, position: Floats, route: Floats, world: World) -> Floats | None:
        """The route without the corners that have been passed; None if a wall hides the next one."""
        margin = self._context.robot.half_width + _SHORTCUT_GAP
        corner = next_corner(world.walls, position[0], position[1], route, 0, margin)
        if corner == LOST:
            return None
        if self._router.flow is not None:
            corner = self._router.furthest_corner(position, route, corner)
        return route[corner:]

    def _review(self, time: float, position: Floats, route: Floats) -> Floats | None:
        """The route, or a better one after a change of obstacles or flow; None if it is blocked."""
        age = time - self._searched_at + 1e-6
        if not self._world_changed:
            if age < _REPLAN_PERIOD or self._router.flow is None:
                return route
            self._searched_at = time
            return self._router.review(position, route)
        if not self._keeps_gap(_BLOCKED_GAP, position, route):
            return None
        is_tight = age >= _RETRY_PERIOD and not self._keeps_gap(_TIGHT_GAP, position, route)
        if not is_tight and age < _REPLAN_PERIOD:
            return route
        other, length = self._search(time, position, route[-1]), _length(position, route)
        limit = length + _MAX_DETOUR if is_tight else _SWITCH_RATIO * length
        return other if other is not None and _length(position, other) < limit else route

    def _keeps_gap(self, gap: float, position: Floats, route: Floats) -> bool:
        """Whether the route keeps `gap` from the obstacles. Near its ends, it need keep no more than they have."""
        if self._obstacles is None:
            self._obstacles = index_walls(self._context.world.obstacles)
        walls, margin = self._obstacles, max(self._context.robot.half_width + gap, 0.02)
        points = [position.tolist(), *route.tolist()]
        margins = [margin] * len(points)
        for end in (0, -1):
            margins[end] = 0.95 * clearance(walls, points[end][0], points[end][1], margin / 0.95)
        legs = zip(pairwise(points), pairwise(margins), strict=True)
        return all(line_is_clear(walls, x1, y1, x2, y2, min(pair)) for ((x1, y1), (x2, y2)), pair in legs)

    def _replan(self, time: float, position: Floats, target: Floats) -> Floats:
        """If obstacles block every route, the one that ignores them: the robot then sees whether they have gone."""
        route, known = self._search(time, position, target), self._context.world.known
        self._blocked_since = math.inf if route is not None else min(self._blocked_since, time)
        if route is None and known is not self._context.world:
            route = router_for(known, self._context.robot.half_width).route(position, target)
        return target[None] if route is None else route

    def _search(self, time: float, position: Floats, target: Floats) -> Floats | None:
        self._searched_at, self._world_changed = time, False
        return self._current_router().route(position, target)

    def _current_router(self) -> FlowRouter:
        if self._router.world is not self._context.world:
            self._router = FlowRouter(self._context)
        return self._router


def _length(start: Floats, route: Floats) -> float:
    return float(distances_to_go(np.vstack([start, route]))[0])
