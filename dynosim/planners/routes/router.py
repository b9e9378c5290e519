"""Routes through a world: A* on the inflated grid, shortened to a few corners."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.planners.routes.astar import FlowCostmap, astar, line_cost
from dynosim.world.grid import Grid
from dynosim.world.walls import Walls, line_is_clear
from dynosim.world.world import World

PREFERRED_GAP = 0.3  # m from walls that a route keeps where it can
_WALL_WEIGHT = 2.0  # the added cost per metre with no gap at all
_OPEN_RESOLUTION = 0.25  # m per cell in a world without walls, where only flow costs vary
_SHORTCUT_TOLERANCE = 0.5  # m of cost that a shortcut may add, so that a route has few corners
_NO_FLOW = FlowCostmap.none()


class AStarRouter:
    """Routes for bodies of one radius. An open world needs a grid only for flow costs, over the rectangle `area`."""

    def __init__(
        self, world: World, radius: float, gap: float = PREFERRED_GAP, area: tuple[Floats, Floats] | None = None
    ) -> None:
        self._world = world
        self._radius = radius
        self._preferred = radius + gap
        if area is not None:
            resolution = max(_OPEN_RESOLUTION, float((area[1] - area[0]).max()) / 500)
            shape = np.ceil((area[1] - area[0])[::-1] / resolution).astype(int)
            self.grid = Grid(np.full(shape, self._preferred + resolution), resolution, np.append(area[0], 0.0))
        elif world.is_open:
            return
        else:
            self.grid = world.grid(reach=self._preferred + 0.5)
        # On a coarse grid, two free neighbours must still not lie on either side of a thin wall.
        thin = len(world.thin_walls) or world.polygons
        free = self.grid.clearance >= max(radius, (0.71 if thin else 0.01) * self.grid.resolution)
        tightness = np.clip((self._preferred - self.grid.clearance) / PREFERRED_GAP, 0.0, 1.0)
        self._weights = np.where(free, 1.0 + _WALL_WEIGHT * tightness**2, math.inf)
        self._regions = scipy.ndimage.label(free)[0]

    def for_radius(self, radius: float) -> "AStarRouter":
        """The router of the same world for another body."""
        return router_for(self._world, radius)

    def connected(self, start: Floats, goal: Floats) -> bool:
        if self._world.line_is_clear(start, goal, self._radius):
            return True
        first, last = self._free_cell_near(start), self._free_cell_near(goal)
        return first is not None and last is not None and self._regions[first] == self._regions[last]

    def reachable(self, start: Floats, points: Floats) -> Bools:
        """Which of `points` (N, 2) lie in free cells that are connected to `start`."""
        if self._world.is_open:
            return np.ones(len(points), bool)
        first, cells = (
            self._free_cell_near(start),
            np.clip(self.grid.cells(points), 0, np.array(self._weights.shape) - 1),
        )
        return np.asarray(self._regions[cells[:, 0], cells[:, 1]] == (-1 if first is None else self._regions[first]))

    def cut_off_from(self, starts: Sequence[Floats]) -> Bools:
        """The grid's free cells that are connected neither to any of `starts`, nor to the open ground outside."""
        cells = [(0, 0), *filter(None, map(self._free_cell_near, starts))]
        return ~np.isin(self._regions, [0, *(self._regions[cell] for cell in cells)])

    def route(self, start: Floats, goal: Floats, costmap: FlowCostmap | None = None) -> Floats | None:
        """The corners after `start`, ending with `goal`; None if there is no route."""
        if costmap is None and self._world.line_is_clear(start, goal, self._preferred):
            return np.array([goal[:2]])
        first, last = self._free_cell_near(start), self._free_cell_near(goal)
        if first is None or last is None or self._regions[first] != self._regions[last]:
            return np.array([goal[:2]]) if self.connected(start, goal) else None
        costmap = costmap or _NO_FLOW
        cells = astar(self._weights, costmap, first, last)[0]
        points = np.vstack([start[:2], self.grid.centres(cells), goal[:2]])
        clearances = self.grid.clearance[cells[:, 0], cells[:, 1]]
        clearances = np.concatenate([[self._world.clearance(start)], clearances, [self._world.clearance(goal)]])
        margins = np.minimum(clearances, self._preferred) - 0.02
        return _shortcut(self._world.walls, costmap, points, margins)

    def _free_cell_near(self, point: Floats) -> tuple[int, int] | None:
        """The nearest free cell in sight. A point beyond the grid maps to its border."""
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


@lru_cache(maxsize=24)
def router_for(world: World, radius: float, gap: float = PREFERRED_GAP) -> AStarRouter:
    """A router is slow to build and never changes, so it is shared within a world."""
    return AStarRouter(world, radius, gap)


@compiled
def _shortcut(walls: Walls, costmap: FlowCostmap, points: Floats, margins: Floats) -> Floats:
    """Skip points wherever the shortcut keeps the clearance of the part that it replaces, and costs no more."""
    kept = [0]
    margin = min(margins[0], margins[1])
    cost = line_cost(costmap, points[0, 0], points[0, 1], points[1, 0], points[1, 1])
    for index in range(2, len(points)):
        margin = min(margin, margins[index])
        x, y = points[kept[-1]]
        to_x, to_y = points[index]
        step = line_cost(costmap, points[index - 1, 0], points[index - 1, 1], to_x, to_y)
        cost += step
        costs_more = line_cost(costmap, x, y, to_x, to_y) > cost + _SHORTCUT_TOLERANCE
        if costs_more or not line_is_clear(walls, x, y, to_x, to_y, margin):
            kept.append(index - 1)
            margin, cost = min(margins[index - 1], margins[index]), step
    kept.append(len(points) - 1)
    return points[np.array(kept[1:])]
