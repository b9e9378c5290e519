"""Drawing starts and waypoints that are free, apart and reachable."""

import math
from collections import defaultdict
from itertools import product

import numpy as np

from dynosim.agents.behaviour.narrows import fits
from dynosim.agents.settings import CrowdSettings, Place, Route, Waypoint
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.world.corners import Router
from dynosim.world.world import World

ROBOT_GAP = 0.35  # between a new person and the robot: 1 m between centres at the default radii
_GAP = 0.1  # between new people, and from walls
_ATTEMPTS = 200
_SIZE_STEP = 0.025  # of radius; a router is slow to build, so similar people share one
_OPEN_SIDE = 10.0
_OPEN_AREA_PER_PERSON = 3.0


def default_route(world: World, count: int) -> Route:
    """Wander within the walls, or else over a square around the origin that grows with the crowd."""
    ends = (world.thin_walls if world.occupancy is None else world.segments).reshape(-1, 2)
    low, high = (ends.min(axis=0), ends.max(axis=0)) if len(ends) else (np.zeros(2), np.zeros(2))
    side = max(_OPEN_SIDE, math.sqrt(count * _OPEN_AREA_PER_PERSON))
    spread = np.where(high - low < 1.0, side / 2, 0.0)
    x, y = zip((low - spread).tolist(), (high + spread).tolist(), strict=True)
    return Route(start=Place(x=x, y=y), waypoints=(Waypoint(x=x, y=y),), then="wander")


class Occupied:
    """Discs that a new person must keep clear of, in a spatial hash."""

    def __init__(self, largest_radius: float, robot: tuple[Floats, float] | None) -> None:
        self._cell = 2 * largest_radius + _GAP
        self._discs: defaultdict[tuple[int, int], list[tuple[float, float, float]]] = defaultdict(list)
        self._robot = robot

    def add(self, point: Floats, radius: float) -> None:
        x, y = point.tolist()
        self._discs[math.floor(x / self._cell), math.floor(y / self._cell)].append((x, y, radius))

    def has_room(self, point: Floats, radius: float) -> bool:
        x, y = point.tolist()
        if self._robot is not None and math.dist((x, y), self._robot[0][:2]) < radius + self._robot[1] + ROBOT_GAP:
            return False
        column, row = math.floor(x / self._cell), math.floor(y / self._cell)
        return all(
            math.hypot(x - other_x, y - other_y) >= radius + other_radius + _GAP
            for cell in product((column - 1, column, column + 1), (row - 1, row, row + 1))
            for other_x, other_y, other_radius in self._discs.get(cell, ())
        )


class Placement:
    def __init__(self, settings: CrowdSettings, world: World, router: Router) -> None:
        self._min_trip = settings.min_trip
        self.set_world(world, router)

    def set_world(self, world: World, router: Router) -> None:
        self._world, self._router = world, router
        self._slimmer: dict[int, Router] = {}

    def route(self, start: Floats, goal: Floats, radius: float) -> Floats | None:
        """The corners of a way that would do for the largest person; failing that, of one for this body."""
        route = self._router.route(start, goal)
        return self._squeeze(start, goal, radius) if route is None else route

    def check(self, place: Place, key: str) -> None:
        """Refuse a place where nobody could ever be."""
        rng = np.random.default_rng(0)
        attempts = 1 if place.is_fixed else 10 * _ATTEMPTS
        if not any(self._world.clearance(place.draw(rng), _GAP) >= _GAP for _ in range(attempts)):
            raise InputError(f"crowd.{key}: {place} is inside a wall or off the map; move it into free space")

    def start(
        self, place: Place, radius: float, occupied: Occupied, rng: np.random.Generator, attempts: int
    ) -> Floats | None:
        for _ in range(1 if place.is_fixed else attempts):
            point = place.draw(rng)
            if occupied.has_room(point, radius) and (place.is_fixed or self._is_free(point, radius)):
                return point
        return None

    def beside(self, friend: Floats, radius: float, occupied: Occupied, rng: np.random.Generator) -> Floats | None:
        for attempt in range(_ATTEMPTS):
            angle, distance = math.tau * rng.random(), (2 * radius + 2 * _GAP) * (1 + attempt / 50)
            point = friend + distance * np.array([math.cos(angle), math.sin(angle)])
            if occupied.has_room(point, radius) and self.is_near(friend, point, radius):
                return point
        return None

    def is_near(self, anchor: Floats, point: Floats, radius: float) -> bool:
        """Whether a body fits at `point`, with no wall between it and `anchor`."""
        return self._is_free(point, radius) and self._world.line_is_clear(anchor, point)

    def waypoint(self, place: Place, after: Floats, radius: float, rng: np.random.Generator) -> Floats | None:
        """A reachable point of `place`: `min_trip` from `after` if there is one, else the farthest found."""
        is_mirror = isinstance(place, Waypoint) and place.opposite
        if is_mirror or place.is_fixed:
            point = np.array([sum(place.x), sum(place.y)]) - after if is_mirror else place.draw(rng)
            is_reachable = self._router.connected(after, point) or self._squeeze(after, point, radius) is not None
            return point if is_reachable else None
        farthest, best = -1.0, None
        for attempt in range(10 * _ATTEMPTS):
            point = place.draw(rng)
            distance = math.dist(point, after)
            if distance > farthest and self._is_free(point, radius) and self._router.connected(after, point):
                farthest, best = distance, point
            if farthest >= self._min_trip or (best is not None and attempt >= _ATTEMPTS):
                break
        if best is None:
            points = (place.draw(rng) for _ in range(_ATTEMPTS))
            free = (point for point in points if self._is_free(point, radius))
            return next((point for point in free if self._squeeze(after, point, radius) is not None), None)
        return best

    def _squeeze(self, start: Floats, goal: Floats, radius: float) -> Floats | None:
        """A router's grid closes gaps that are barely wide enough, so ask for a slimmer body and measure the gaps."""
        size = max(math.floor(radius / _SIZE_STEP + 1e-6) - 1, 1)
        if size not in self._slimmer:
            self._slimmer[size] = self._router.for_radius(round(size * _SIZE_STEP, 6))
        route = self._slimmer[size].route(start, goal)
        return route if route is not None and fits(self._world.walls, np.vstack([start, route]), radius) else None

    def _is_free(self, point: Floats, radius: float) -> bool:
        return self._world.clearance(point, radius + _GAP) >= radius + _GAP
