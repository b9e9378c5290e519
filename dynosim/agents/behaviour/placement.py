"""Draws starts and waypoints that are free, apart and reachable."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from dynosim.agents.behaviour.narrows import body_fits
from dynosim.agents.behaviour.reservations import Option
from dynosim.agents.behaviour.seats import Seat, find_seats
from dynosim.agents.settings import CrowdSettings, Place, Route, Waypoint
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.records import Objects
from dynosim.world.corners import Router
from dynosim.world.objects import is_furniture
from dynosim.world.world import World

_ROBOT_CLEARANCE = 0.35  # metres between a new person and the robot: 1 m between centres at the default radii
_CLEARANCE = 0.1  # metres between a new person and other people or walls
_ATTEMPTS = 200  # random draws before a search gives up
_RADIUS_STEP = 0.025  # metres; a router is slow to build, so people of similar radius share one
_OPEN_SIDE = 10.0  # metres, the smallest side of the default area in a world without walls
_OPEN_AREA_PER_PERSON = 3.0  # m², which sets that side for a larger crowd

Discs = Sequence[tuple[Floats, float]]  # a position and a radius each


class BlockedPlaceError(InputError):
    """A place of the scenario is not free. The simulation, which knows the furniture, may name it in the message."""

    subject: str  # the key and the place
    point: Floats

    @classmethod
    def at(cls, subject: str, point: Floats, clearance: float) -> "BlockedPlaceError":
        where = f"{clearance:.2f} m from a wall, which is too close" if clearance else "inside a wall or off the map"
        error = cls(f"{subject} is {where}; move it into free space")
        error.subject, error.point = subject, point
        return error


def default_route(world: World, count: int) -> Route:
    """Wander within the walls' bounds, or else in a square around the origin that grows with the crowd."""
    ends = (world.thin_walls if world.occupancy is None else world.segments).reshape(-1, 2)
    low, high = (ends.min(axis=0), ends.max(axis=0)) if len(ends) else (np.zeros(2), np.zeros(2))
    side = max(_OPEN_SIDE, math.sqrt(count * _OPEN_AREA_PER_PERSON))
    spread = np.where(high - low < 1.0, side / 2, 0.0)
    x, y = zip((low - spread).tolist(), (high + spread).tolist(), strict=True)
    return Route(start=Place(x=x, y=y), waypoints=(Waypoint(x=x, y=y),), then="wander")


class Occupied:
    """Discs that a new person must keep clear of, in a spatial hash."""

    def __init__(self, largest_radius: float, robots: Discs = ()) -> None:
        self._cell = 2 * largest_radius + _CLEARANCE
        self._discs: defaultdict[tuple[int, int], list[tuple[float, float, float]]] = defaultdict(list)
        self._robots = robots

    def add(self, point: Floats, radius: float) -> None:
        x, y = point.tolist()
        self._discs[math.floor(x / self._cell), math.floor(y / self._cell)].append((x, y, radius))

    def has_room(self, point: Floats, radius: float) -> bool:
        x, y = point.tolist()
        if any(math.dist((x, y), at[:2]) < radius + size + _ROBOT_CLEARANCE for at, size in self._robots):
            return False
        column, row = math.floor(x / self._cell), math.floor(y / self._cell)
        return all(
            math.hypot(x - other_x, y - other_y) >= radius + other_radius + _CLEARANCE
            for cell in product((column - 1, column, column + 1), (row - 1, row, row + 1))
            for other_x, other_y, other_radius in self._discs.get(cell, ())
        )


class Placement:
    def __init__(self, settings: CrowdSettings, world: World, router: Router, objects: Objects | None = None) -> None:
        self._min_trip, self._largest_radius = settings.min_trip, settings.largest_radius
        self.set_world(world, router, objects)

    def set_world(self, world: World, router: Router, objects: Objects | None) -> None:
        self._world, self._router, self._objects = world, router, objects
        self._seats: dict[tuple[str, ...], list[Seat]] = {}
        self._smaller_routers: dict[int, Router] = {}

    def route(self, start: Floats, goal: Floats, radius: float) -> Floats | None:
        """The corners of a route wide enough for the largest person or, if there is none, for this radius."""
        route = self._router.route(start, goal)
        return self._tight_route(start, goal, radius) if route is None else route

    def check(self, place: Place, key: str) -> None:
        """Raise an error if no point of the place is free."""
        rng = np.random.default_rng(0)
        attempts = 1 if place.is_fixed else 10 * _ATTEMPTS
        if not any(self._world.clearance(place.draw(rng), _CLEARANCE) >= _CLEARANCE for _ in range(attempts)):
            point = place.draw(rng)
            raise BlockedPlaceError.at(f"crowd.{key}: {place}", point, self._world.clearance(point))

    def check_seats(self, names: tuple[str, ...], key: str) -> None:
        """Raise an error if a name is not that of furniture, or if nobody can sit down on any of it."""
        objects, known = self._objects, set[str]()
        if objects is not None:
            known = {
                name
                for row in np.flatnonzero(is_furniture(objects))
                for name in (objects.labels[row], objects.ids[row])
            }
        for name in names:
            if name in known:
                continue
            if objects is not None and name in (*objects.labels, *objects.ids):
                raise InputError(
                    f"crowd.{key}: the '{name}' is too small to sit on; give it a size such as [0.5, 0.5, 0.9]"
                )
            cure = suggest(name, sorted(known)) if known else "add it under world.objects"
            raise InputError(f"crowd.{key}: the world has no furniture called '{name}'; {cure}")
        if not any(self._has_room(seat, self._largest_radius) for seat in self.seats(names)):
            raise InputError(
                f"crowd.{key}: there is no room to stand in front of any '{names[0]}'; clear one side of it"
            )

    def seats(self, names: tuple[str, ...]) -> list[Seat]:
        """On the furniture with those labels or ids."""
        if names not in self._seats and self._objects is not None:
            self._seats[names] = find_seats(self._objects, names, self._world, self._largest_radius)
        return self._seats.get(names, [])

    def seat_options(self, names: tuple[str, ...], start: Floats, radius: float) -> list[Option]:
        """The seats that someone can walk to from `start`."""
        options = (
            Option(seat, seat.standing_point(radius)) for seat in self.seats(names) if self._has_room(seat, radius)
        )
        return [option for option in options if self._is_connected(start, option.point, radius)]

    def start(
        self, place: Place, radius: float, occupied: Occupied, rng: np.random.Generator, attempts: int
    ) -> Floats | None:
        for _ in range(1 if place.is_fixed else attempts):
            point = place.draw(rng)
            if occupied.has_room(point, radius) and (place.is_fixed or self._is_free(point, radius)):
                return point
        return None

    def beside(self, leader: Floats, radius: float, occupied: Occupied, rng: np.random.Generator) -> Floats | None:
        for attempt in range(_ATTEMPTS):
            angle, distance = math.tau * rng.random(), (2 * radius + 2 * _CLEARANCE) * (1 + attempt / 50)
            point = leader + distance * np.array([math.cos(angle), math.sin(angle)])
            if occupied.has_room(point, radius) and self.fits_near(leader, point, radius):
                return point
        return None

    def fits_near(self, anchor: Floats, point: Floats, radius: float) -> bool:
        """Whether a body fits at `point`, with no wall between it and `anchor`."""
        return self._is_free(point, radius) and self._world.line_is_clear(anchor, point)

    def waypoint(self, place: Place, previous: Floats, radius: float, rng: np.random.Generator) -> Floats | None:
        """A reachable point of `place`: at least `min_trip` from `previous` if possible, else the farthest found."""
        is_mirror = isinstance(place, Waypoint) and place.opposite
        if is_mirror or place.is_fixed:
            point = np.array([sum(place.x), sum(place.y)]) - previous if is_mirror else place.draw(rng)
            return point if self._is_connected(previous, point, radius) else None
        farthest, best = -1.0, None
        for attempt in range(10 * _ATTEMPTS):
            point = place.draw(rng)
            distance = math.dist(point, previous)
            if distance > farthest and self._is_free(point, radius) and self._router.connected(previous, point):
                farthest, best = distance, point
            if farthest >= self._min_trip or (best is not None and attempt >= _ATTEMPTS):
                break
        if best is None:
            points = (place.draw(rng) for _ in range(_ATTEMPTS))
            free = (point for point in points if self._is_free(point, radius))
            return next((point for point in free if self._tight_route(previous, point, radius) is not None), None)
        return best

    def _is_connected(self, start: Floats, goal: Floats, radius: float) -> bool:
        return self._router.connected(start, goal) or self._tight_route(start, goal, radius) is not None

    def _has_room(self, seat: Seat, radius: float) -> bool:
        point = seat.standing_point(radius)
        return self._world.clearance(point, radius) >= radius and self._world.line_is_clear(seat.ahead(0.01), point)

    def _tight_route(self, start: Floats, goal: Floats, radius: float) -> Floats | None:
        """A route through tight gaps. A router's grid closes those, so plan for a smaller radius and check each gap."""
        size = max(math.floor(radius / _RADIUS_STEP + 1e-6) - 1, 1)
        if size not in self._smaller_routers:
            self._smaller_routers[size] = self._router.for_radius(round(size * _RADIUS_STEP, 6))
        route = self._smaller_routers[size].route(start, goal)
        return route if route is not None and body_fits(self._world.walls, np.vstack([start, route]), radius) else None

    def _is_free(self, point: Floats, radius: float) -> bool:
        return self._world.clearance(point, radius + _CLEARANCE) >= radius + _CLEARANCE
