"""Shortest paths on a map's own cells."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import OccupancyMap
from dynosim.core.settings import validated
from dynosim.flow.flow_map import FlowMap
from dynosim.planners.routes.astar import FlowCostmap, astar
from dynosim.planners.settings import RouteSettings
from dynosim.world.grid import outline, rasterise

_DEFAULTS = RouteSettings()


@dataclass(frozen=True, slots=True)
class GridPath:
    """A path over a map's cells."""

    path: Floats  # (N, 2), cell centres in metres
    length: float  # metres
    cost: float  # the length and the flow's costs, in metres


class GridPlanner:
    """A* on a map's own cells: 8-connected, and cutting no corners. Make one, then ask for any number of paths.

    Args:
        occupancy: The map, as from `read_map`.
        radius: Metres to keep from blocked cells.
        flow: A flow map to go with, as it stands at each query. If it is well observed, paths stay where people go.
        flow_cost: `upstream`, `cliff` (Down-the-CLiFF) or `intensity`.
        flow_weight: The metres of detour that a flow cost of 1 is worth, per metre.
    """

    def __init__(
        self,
        occupancy: OccupancyMap,
        *,
        radius: float = 0.0,
        flow: FlowMap | None = None,
        flow_cost: str = _DEFAULTS.flow_cost,
        flow_weight: float = _DEFAULTS.flow_weight,
    ) -> None:
        self._flow, self._revision, self._costmap = flow, 0, FlowCostmap.none()
        self._settings = validated(RouteSettings, {"flow_cost": flow_cost, "flow_weight": flow_weight}, "")
        if not 0 <= radius <= 1000:
            raise InputError(f"the radius must be from 0 to 1000 m, not {radius}")
        reach = radius + occupancy.resolution
        self._radius = radius
        self._grid = rasterise(outline(occupancy), occupancy.blocked, occupancy.resolution, occupancy.origin, reach)
        self._weights = np.where(occupancy.blocked | (self._grid.clearance < radius - 1e-9), math.inf, 1.0)

    def plan(self, start: ArrayLike, goal: ArrayLike) -> GridPath:
        """The cheapest path between two points (x, y) in metres: its cells' centres as `path`, `length` and `cost`.

        Raises InputError if either point is not free, or if no path joins them.
        """
        if self._flow is not None and self._flow.revision != self._revision:
            self._revision = self._flow.revision
            self._costmap = FlowCostmap.over(self._grid, self._flow.lookup(), self._settings)
        first, last = self._free_cell(start, "start"), self._free_cell(goal, "goal")
        cells, cost = astar(self._weights, self._costmap, first, last)
        if not len(cells):
            cure = "choose another goal" + (" or a smaller radius" if self._radius else "")
            raise InputError(f"the goal cannot be reached from the start; {cure}")
        resolution = self._grid.resolution
        length = float(np.hypot(*np.diff(cells, axis=0).T).sum())
        return GridPath(self._grid.centres(cells), length * resolution, cost * resolution)

    def _free_cell(self, place: ArrayLike, role: str) -> tuple[int, int]:
        point = np.asarray(place, dtype=float)
        if point.shape != (2,) or not np.all(np.abs(point) < 1e12):
            raise InputError(f"the {role} must be two finite numbers, x and y")
        name = f"the {role} ({point[0]:g}, {point[1]:g})"
        row, column = self._grid.cells(point).tolist()
        rows, columns = self._weights.shape
        if not (0 <= row < rows and 0 <= column < columns):
            (x1, y1), (x2, y2) = self._grid.centres(np.array([[0, 0], [rows - 1, columns - 1]]))
            raise InputError(f"{name} is outside the map, which runs from ({x1:g}, {y1:g}) to ({x2:g}, {y2:g})")
        if self._grid.clearance[row, column] == 0:
            raise InputError(f"{name} is inside a wall or unknown space; move it to a free cell")
        if math.isinf(self._weights[row, column]):
            raise InputError(f"{name} is closer to a wall than the radius, {self._radius:g} m; move it away")
        return row, column
