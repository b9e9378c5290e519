"""The floor plan: one geometry for sensors, forces, collisions and planners."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import to_local
from dynosim.core.records import OccupancyMap
from dynosim.world import walls as wall_queries
from dynosim.world.doors import Doorways
from dynosim.world.grid import Grid, inside_polygon, outline, polygon_edges, rasterise, with_points

_MIN_RESOLUTION = 0.05  # metres per cell of a routing grid; finer is slower
_MAX_CELLS = 4_000_000  # bounds memory; a larger world gets a coarser grid


class World:
    """Thin walls, solid polygons and a map's blocked cells, all reduced to `segments` (N, 4), in metres.

    Args:
        walls: Segments (x1, y1, x2, y2), without thickness.
        polygons: Solid shapes, each a list of corners.
        occupancy: A map, as `read_map` gives it.
        doorways: The openings that have a door. They are not walls.
    """

    def __init__(
        self,
        walls: ArrayLike = (),
        polygons: Sequence[ArrayLike] = (),
        occupancy: OccupancyMap | None = None,
        doorways: Doorways | None = None,
    ) -> None:
        self.thin_walls = np.array(walls, dtype=float).reshape(-1, 4)
        self.polygons = [np.array(polygon, dtype=float) for polygon in polygons]
        self.occupancy = occupancy
        self.doorways = doorways or Doorways()
        edges = map(polygon_edges, self.polygons)
        self.segments = np.vstack([self.thin_walls, *edges, *([outline(occupancy)] if occupancy else [])])
        self.walls = wall_queries.index_walls(self.segments)
        self.obstacles: Floats = np.empty((0, 4))  # the segments that come from the lidar, not the floor plan
        self._known: World | None = None
        self._last_grid: tuple[float, Grid] | None = None

    @property
    def known(self) -> "World":
        """This world without its `obstacles`."""
        return self._known or self

    @property
    def is_open(self) -> bool:
        """True if the world has no walls or solids."""
        return not len(self.segments)

    def with_polygons(self, more: Floats) -> "World":
        """The same world with more solid shapes in it."""
        return World(self.thin_walls, [*self.polygons, *more], self.occupancy, self.doorways) if len(more) else self

    def with_walls(self, more: Floats) -> "World":
        """The same world with more thin walls (N, 4) in it."""
        if not len(more):
            return self
        world = copy.copy(self)
        world._last_grid, world.thin_walls = None, np.vstack([more, world.thin_walls])
        world.segments = np.vstack([more, world.segments])
        world.walls = wall_queries.index_walls(world.segments)
        return world

    def with_obstacles(self, obstacles: Floats) -> "World":
        """The known world, plus short segments (N, 4) for lidar returns."""
        if not len(obstacles):
            return self.known
        world = self.known.with_walls(obstacles)
        world._known, world.obstacles = self.known, obstacles
        return world

    def is_solid(self, points: Floats) -> Bools:
        """Which of `points` (N, 2) lie inside a polygon, in a blocked cell or off the map."""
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
        """Whether the straight line crosses no wall, and stays `margin` metres from all of them."""
        return self.is_open or wall_queries.line_is_clear(self.walls, start[0], start[1], end[0], end[1], margin)

    def grid(self, reach: float) -> Grid:
        """A clearance grid fine enough to route on. Without a map, it has a free rim around the walls."""
        if self._known is None:
            return self._rasterise(self.segments, reach)
        known, points = self._known, self.obstacles[:, :2]
        if not known.is_open and (known._last_grid is None or known._last_grid[0] != reach):
            known._last_grid = reach, known.grid(reach)
        base = known._last_grid[1] if known._last_grid else None
        if base is None or not (self.occupancy or base.covers(points, reach)):
            base = self._rasterise(known.segments, reach)
        return with_points(base, points, reach)

    def as_map(self) -> OccupancyMap:
        """The world as an occupancy map. Cells that are not blocked are free, except a source map's unknown cells."""
        grid = self.grid(0.5)
        blocked, unknown = grid.clearance < 0.7 * grid.resolution, None
        if self.occupancy is not None and self.occupancy.unknown is not None:
            split = len(blocked) // len(self.occupancy.blocked)
            unknown = self.occupancy.unknown.repeat(split, axis=0).repeat(split, axis=1)
        return OccupancyMap(blocked, grid.resolution, grid.origin, unknown)

    def _rasterise(self, segments: Floats, reach: float) -> Grid:
        if self.occupancy is not None:
            blocked, coarse, origin = self.occupancy.blocked, self.occupancy.resolution, self.occupancy.origin
            split = max(1, min(round(coarse / _MIN_RESOLUTION), math.isqrt(_MAX_CELLS // blocked.size)))
            solid, resolution = blocked.repeat(split, axis=0).repeat(split, axis=1), coarse / split
        else:
            ends = self.segments.reshape(-1, 2)
            size = np.ptp(ends, axis=0) + 4 * reach
            resolution = max(_MIN_RESOLUTION, math.sqrt(size.prod() / _MAX_CELLS))
            # Cell centres fall on round coordinates, as the middles of doors usually do.
            origin = np.append((np.floor((ends.min(axis=0) - 2 * reach) / resolution) - 0.5) * resolution, 0.0)
            solid = np.zeros(np.ceil(size[::-1] / resolution).astype(int) + 2, bool)
        for polygon in self.polygons:
            corners = to_local(origin, polygon) / resolution
            low, high = np.maximum([corners.min(axis=0), corners.max(axis=0)], 0).astype(int)
            box = solid[low[1] : high[1] + 1, low[0] : high[0] + 1]
            centres = np.indices(box.shape)[::-1].reshape(2, -1).T + low + 0.5
            box |= inside_polygon(np.ascontiguousarray(centres), corners).reshape(box.shape)
        return rasterise(segments, solid, resolution, origin, reach)
