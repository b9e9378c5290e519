"""Routes through a world: A* on the inflated grid, pulled tight into a few corners."""

import math
from functools import lru_cache

import numpy as np
import scipy

from dynosim.core.arrays import Floats, compiled
from dynosim.planners.routes.astar import astar
from dynosim.planners.routes.flow_costmap import FlowCostmap, line_cost
from dynosim.world.grid import Grid
from dynosim.world.walls import Walls, line_is_clear
from dynosim.world.world import World

COMFORT = 0.3  # metres of room from walls that a route keeps where it can
_WALL_PENALTY = 2.0  # the added cost per metre of brushing along a wall
_OPEN_RESOLUTION = 0.25
_COST_SLACK = 0.5  # that a shortcut may add, so that a route is a few corners and not a staircase
_NO_FLOW = FlowCostmap.none()


class AStarRouter:
    """Routes for bodies of one radius. An open world needs a grid only for flow costs, over the corners `area`."""

    def __init__(
        self, world: World, radius: float, comfort: float = COMFORT, area: tuple[Floats, Floats] | None = None
    ) -> None:
        self._world = world
        self._radius = radius
        self._roomy = radius + comfort
        if area is not None:
            resolution = max(_OPEN_RESOLUTION, float((area[1] - area[0]).max()) / 500)
            shape = np.ceil((area[1] - area[0])[::-1] / resolution).astype(int)
            self.grid = Grid(np.full(shape, self._roomy + resolution), resolution, np.append(area[0], 0.0))
        elif world.is_open:
            return
        else:
            self.grid = world.grid(reach=self._roomy + 0.5)
        # On a coarse grid, two free neighbours must still not lie on either side of a thin wall.
        thin = len(world.thin_walls) or world.polygons
        free = self.grid.clearance >= max(radius, (0.71 if thin else 0.01) * self.grid.resolution)
        squeeze = np.clip((self._roomy - self.grid.clearance) / COMFORT, 0.0, 1.0)
        self._weights = np.where(free, 1.0 + _WALL_PENALTY * squeeze**2, math.inf)
        self._regions = scipy.ndimage.label(free)[0]

    def for_radius(self, radius: float) -> "AStarRouter":
        """The router of the same world for another body."""
        return router_for(self._world, radius)

    def connected(self, start: Floats, goal: Floats) -> bool:
        if self._world.line_is_clear(start, goal, self._radius):
            return True
        first, last = self._free_cell_near(start), self._free_cell_near(goal)
        return first is not None and last is not None and self._regions[first] == self._regions[last]

    def route(self, start: Floats, goal: Floats, costmap: FlowCostmap | None = None) -> Floats | None:
        """The corners after `start`, ending with `goal`; None if there is no way."""
        if costmap is None and self._world.line_is_clear(start, goal, self._roomy):
            return np.array([goal[:2]])
        first, last = self._free_cell_near(start), self._free_cell_near(goal)
        if first is None or last is None or self._regions[first] != self._regions[last]:
            return np.array([goal[:2]]) if self.connected(start, goal) else None
        costmap = costmap or _NO_FLOW
        cells = astar(self._weights, costmap, first, last)[0]
        points = np.vstack([start[:2], self.grid.centres(cells), goal[:2]])
        room = self.grid.clearance[cells[:, 0], cells[:, 1]]
        room = np.concatenate([[self._world.clearance(start)], room, [self._world.clearance(goal)]])
        margins = np.minimum(room, self._roomy) - 0.02
        return _pull_tight(self._world.walls, costmap, points, margins)

    def _free_cell_near(self, point: Floats) -> tuple[int, int] | None:
        """The nearest free cell in sight. A point beyond the grid maps to its rim."""
        corner = np.array(self._weights.shape) - 1
        cell = np.clip(self.grid.cells(point[:2]), 0, corner)
        if self._regions[cell[0], cell[1]]:
            return int(cell[0]), int(cell[1])
        reach = math.ceil(self._radius / self.grid.resolution) + 2
        low, high = np.maximum(cell - reach, 0), cell + reach + 1
        nearby = np.argwhere(self._regions[low[0] : high[0], low[1] : high[1]]) + low
        centres = self.grid.centres(nearby)
        for index in np.argsort(np.hypot(*(centres - point[:2]).T), kind="stable"):
            if self._world.line_is_clear(point, centres[index]):
                return int(nearby[index, 0]), int(nearby[index, 1])
        return None


def distances_to_go(corners: Floats) -> Floats:
    """The length of a polyline from each of its corners to its end."""
    legs = np.hypot(*np.diff(corners, axis=0).T)
    return np.append(np.cumsum(legs[::-1])[::-1], 0.0)


@lru_cache(maxsize=8)
def router_for(world: World, radius: float, comfort: float = COMFORT) -> AStarRouter:
    """A router is slow to build and never changes, so all who plan in one world share it."""
    return AStarRouter(world, radius, comfort)


@compiled
def _pull_tight(walls: Walls, costmap: FlowCostmap, points: Floats, margins: Floats) -> Floats:
    """Skip points wherever the shortcut keeps as much room as the stretch that it replaces, and is no dearer."""
    kept = [0]
    margin, paid = (
        min(margins[0], margins[1]),
        line_cost(costmap, points[0, 0], points[0, 1], points[1, 0], points[1, 1]),
    )
    for index in range(2, len(points)):
        margin = min(margin, margins[index])
        x, y = points[kept[-1]]
        to_x, to_y = points[index]
        step = line_cost(costmap, points[index - 1, 0], points[index - 1, 1], to_x, to_y)
        paid += step
        if line_cost(costmap, x, y, to_x, to_y) > paid + _COST_SLACK or not line_is_clear(
            walls, x, y, to_x, to_y, margin
        ):
            kept.append(index - 1)
            margin, paid = min(margins[index - 1], margins[index]), step
    kept.append(len(points) - 1)
    return points[np.array(kept[1:])]
