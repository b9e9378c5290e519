"""Keeps a route from where the robot believes it is to its next goal."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.planners.base import PlannerContext
from dynosim.planners.goal_search import GoalSearch
from dynosim.world.corners import LOST, Router, next_corner

_SHORTCUT_ROOM = 0.2  # from walls, beyond the radius, to skip a corner
_WAYPOINT_REACH = 0.5
_SEARCH_DISTANCE = 1.0  # beyond the goal's radius, where the search starts ruling places out


class Navigator:
    def __init__(self, stops: Floats, context: PlannerContext, router: Router, *, loop: bool = False) -> None:
        self._stops = stops
        self._context = context
        self._router = router
        self._loop = loop
        self._index = 0
        self._route: Floats | None = None
        self._search: GoalSearch | None = None

    @property
    def goal(self) -> Floats:
        return np.array(self._stops[self._index])

    @property
    def on_last_leg(self) -> bool:
        return not self._loop and self._index == len(self._stops) - 1

    def route(self, pose: Floats, covariance: Floats | None = None) -> Floats:
        """The corners ahead, and the goal last."""
        context, position = self._context, pose[:2]
        distance = math.dist(position, self.goal)
        if not self.on_last_leg and distance < max(_WAYPOINT_REACH, context.goal_radius):
            self._index, self._route = (self._index + 1) % len(self._stops), None
        target = self.goal
        if self.on_last_leg and covariance is not None and covariance.any():
            if self._search is None and math.dist(position, target) < context.goal_radius + _SEARCH_DISTANCE:
                self._search = GoalSearch(target, covariance, context)
            target = target if self._search is None else self._search.target(pose)
        if context.world.is_open:
            return target[None]

        if self._route is not None and (self._route[-1] == target).all():
            margin = context.robot.radius + _SHORTCUT_ROOM
            corner = next_corner(context.world.walls, position[0], position[1], self._route, 0, margin)
            self._route = None if corner == LOST else self._route[corner:]
        else:
            self._route = None
        if self._route is None:
            self._route = self._router.route(position, target)
        return target[None] if self._route is None else self._route
