"""Routes that go with the flow, and notice when it has changed."""

from itertools import pairwise

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.flow.flow_map import FlowMap
from dynosim.planners.base import PlannerContext
from dynosim.planners.routes.flow_costmap import FlowCostmap, line_cost
from dynosim.planners.routes.router import AStarRouter

_OPEN_MARGIN = 8.0  # metres around the start and the goal, within which a route may stray in an open world
_NOTICEABLE = 0.3  # of a flow cost, anywhere
_WORTH_A_CHANGE = 0.9  # of the present route's cost; any nearer, and the robot would dither between two
_SHORTCUT_SLACK = 0.15


class FlowRouter:
    def __init__(self, router: AStarRouter, flow: FlowMap, context: PlannerContext) -> None:
        self._router, self._flow, self._context = router, flow, context
        self._costmap = FlowCostmap.none()
        self._revision = 0

    def route(self, start: Floats, goal: Floats) -> Floats | None:
        world = self._context.world
        if world.is_open:
            area = np.minimum(start, goal) - _OPEN_MARGIN, np.maximum(start, goal) + _OPEN_MARGIN
            self._router, self._revision = AStarRouter(world, self._context.robot.radius, area=area), 0
        if not self._revision:
            self._costmap = self._fresh_costmap()
        return self._router.route(start, goal, self._costmap)

    def review(self, start: Floats, route: Floats) -> Floats:
        """A clearly cheaper route, if the flow has changed enough to offer one."""
        if self._revision == self._flow.revision:
            return route
        costmap = self._fresh_costmap()
        if np.abs(costmap.table - self._costmap.table).max() < _NOTICEABLE:
            return route
        self._costmap = costmap
        other = self._router.route(start, route[-1], costmap)
        is_better = other is not None and self._cost(start, other) < _WORTH_A_CHANGE * self._cost(start, route)
        return other if other is not None and is_better else route

    def furthest_corner(self, start: Floats, route: Floats, in_sight: int) -> int:
        """A corner that is in sight may still be dearer to make for, across a stream."""
        while in_sight and (
            self._cost(start, route[in_sight : in_sight + 1])
            > self._cost(start, route[: in_sight + 1]) + _SHORTCUT_SLACK
        ):
            in_sight -= 1
        return in_sight

    def _cost(self, start: Floats, corners: Floats) -> float:
        return sum(line_cost(self._costmap, *a, *b) for a, b in pairwise([start.tolist(), *corners.tolist()]))

    def _fresh_costmap(self) -> FlowCostmap:
        context, self._revision = self._context, self._flow.revision
        return FlowCostmap.over(self._router.grid, self._flow.lookup(), context.settings.route, context.robot.max_speed)
