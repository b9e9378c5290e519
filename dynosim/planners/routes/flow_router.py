"""Routes in the known world, with the costs of the flow map if there is one."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.planners.base import PlannerContext
from dynosim.planners.routes.astar import FlowCostmap, line_cost
from dynosim.planners.routes.router import AStarRouter, router_for

_OPEN_MARGIN = 8.0  # m around the start and the goal that is searched in a world without walls
_MIN_COST_CHANGE = 0.3  # in any cell's flow cost, for the route to be searched again
_SWITCH_RATIO = 0.9  # of the present route's cost, that another must beat; hysteresis against oscillation
_SHORTCUT_TOLERANCE = 0.15  # m of cost that skipping a corner may add


class FlowRouter:
    """Valid for one world. Without a flow map, or with a `flow_weight` of 0, it gives the plain A* route."""

    def __init__(self, context: PlannerContext) -> None:
        self.world, self._context = context.world, context
        self.flow = context.flow if context.settings.route.flow_weight > 0 else None
        self._costmap = FlowCostmap.none()
        self._revision = 0

    @cached_property
    def _router(self) -> AStarRouter:
        """A world with obstacles is soon replaced, so its router stays out of the shared cache."""
        make = router_for if self.world is self.world.known else AStarRouter
        return make(self.world, self._context.robot.half_width)

    def route(self, start: Floats, goal: Floats) -> Floats | None:
        if self.flow is None:
            return self._router.route(start, goal)
        if self.world.is_open:
            area = np.minimum(start, goal) - _OPEN_MARGIN, np.maximum(start, goal) + _OPEN_MARGIN
            self._router, self._revision = AStarRouter(self.world, self._context.robot.radius, area=area), 0
        if not self._revision:
            self._costmap = self._build_costmap()
        return self._router.route(start, goal, self._costmap)

    def reachable(self, start: Floats, points: Floats) -> Bools:
        return self._router.reachable(start, points)

    def connected(self, start: Floats, goal: Floats) -> bool:
        return self._router.connected(start, goal)

    def review(self, start: Floats, route: Floats) -> Floats:
        """A clearly cheaper route, if the flow has changed enough to offer one."""
        if self.flow is None or self._revision == self.flow.revision:
            return route
        costmap = self._build_costmap()
        if np.abs(costmap.table - self._costmap.table).max() < _MIN_COST_CHANGE:
            return route
        self._costmap = costmap
        other = self._router.route(start, route[-1], costmap)
        limit = _SWITCH_RATIO * self._cost(start, route)
        return other if other is not None and self._cost(start, other) < limit else route

    def furthest_corner(self, start: Floats, route: Floats, in_sight: int) -> int:
        """The furthest visible corner whose shortcut costs no more; it may cross a stream."""
        while in_sight and (
            self._cost(start, route[in_sight : in_sight + 1])
            > self._cost(start, route[: in_sight + 1]) + _SHORTCUT_TOLERANCE
        ):
            in_sight -= 1
        return in_sight

    def _cost(self, start: Floats, corners: Floats) -> float:
        return sum(line_cost(self._costmap, *a, *b) for a, b in pairwise([start.tolist(), *corners.tolist()]))

    def _build_costmap(self) -> FlowCostmap:
        assert self.flow is not None
        context, self._revision = self._context, self.flow.revision
        return FlowCostmap.over(self._router.grid, self.flow.lookup(), context.settings.route, context.robot.max_speed)
