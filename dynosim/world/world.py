"""The floor plan: one geometry for sensors, forces, collisions and planners."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import to_local
from dynosim.core.records import OccupancyMap
from dynosim.world import walls as wall_queries
from dynosim.world.grid import Grid, inside_polygon, outline, rasterise

_FINEST_CELL = 0.05
_MAX_CELLS = 4_000_000


class World:
    """Thin walls, solid polygons and a map's blocked cells, all reduced to segments."""

    def __init__(
        self, walls: ArrayLike = (), polygons: Sequence[ArrayLike] = (), occupancy: OccupancyMap | None = None
    ) -> None:
        self.thin_walls = np.array(walls, dtype=float).reshape(-1, 4)
        self.polygons = [np.array(polygon, dtype=float) for polygon in polygons]
        self.occupancy = occupancy
        edges = [np.hstack([polygon, np.roll(polygon, -1, axis=0)]) for polygon in self.polygons]
        self.segments = np.vstack([self.thin_walls, *edges, *([outline(occupancy)] if occupancy else [])])
        self.walls = wall_queries.index_walls(self.segments)

    @property
    def is_open(self) -> bool:
        """True if there is nothing to bump into."""
        return not len(self.segments)

    def with_polygons(self, more: Floats) -> "World":
        return World(self.thin_walls, [*self.polygons, *more], self.occupancy) if len(more) else self

    def is_solid(self, points: Floats) -> Bools:
        solid = np.zeros(len(points), bool)
        for polygon in self.polygons:
            solid |= inside_polygon(points, polygon)
        if self.occupancy is not None:
            blocked = self.occupancy.blocked
            cells = np.floor(to_local(self.occupancy.origin, points) / self.occupancy.resolution)[:, ::-1]
            clipped = np.clip(cells, 0, np.array(blocked.shape) - 1).astype(np.int64)
            solid |= blocked[clipped[:, 0], clipped[:, 1]] | (cells != clipped).any(axis=1)
        return solid

    def clearance(self, point: Floats, reach: float = 5.0) -> float:
        """The distance to the nearest wall, at most `reach`; 0 inside anything solid."""
        if self.is_open:
            return reach
        if self.is_solid(point[None, :2])[0]:
            return 0.0
        return wall_queries.clearance(self.walls, point[0], point[1], reach)

    def line_is_clear(self, start: Floats, end: Floats, margin: float = 0.0) -> bool:
        return self.is_open or wall_queries.line_is_clear(self.walls, start[0], start[1], end[0], end[1], margin)

    def grid(self, reach: float) -> Grid:
        """A clearance grid fine enough to route on. Without a map, it has a free rim around the walls."""
        if self.occupancy is not None:
            blocked, coarse, origin = self.occupancy.blocked, self.occupancy.resolution, self.occupancy.origin
            split = max(1, min(round(coarse / _FINEST_CELL), math.isqrt(_MAX_CELLS // blocked.size)))
            solid, resolution = blocked.repeat(split, axis=0).repeat(split, axis=1), coarse / split
        else:
            ends = self.segments.reshape(-1, 2)
            size = np.ptp(ends, axis=0) + 4 * reach
            resolution = max(_FINEST_CELL, math.sqrt(size.prod() / _MAX_CELLS))
            # Cell centres fall on round coordinates, as the middles of doors usually do.
            origin = np.append((np.floor((ends.min(axis=0) - 2 * reach) / resolution) - 0.5) * resolution, 0.0)
            solid = np.zeros(np.ceil(size[::-1] / resolution).astype(int) + 2, bool)
        for polygon in self.polygons:
            corners = to_local(origin, polygon) / resolution
            low, high = (
                np.maximum(corners.min(axis=0), 0).astype(int),
                np.maximum(corners.max(axis=0), 0).astype(int),
            )
            box = solid[low[1] : high[1] + 1, low[0] : high[0] + 1]
            centres = np.indices(box.shape)[::-1].reshape(2, -1).T + low + 0.5
            box |= inside_polygon(np.ascontiguousarray(centres), corners).reshape(box.shape)
        return rasterise(self.segments, solid, resolution, origin, reach)
