"""Creates people from `crowd.people`, `crowd.count` and `crowd.sources`. A party is one person or one group."""

from dataclasses import dataclass, replace
from itertools import count, cycle

import numpy as np

from dynosim.agents.behaviour.itinerary import Itinerary, draw_itinerary
from dynosim.agents.behaviour.narrows import MIN_CLEARANCE
from dynosim.agents.behaviour.placement import Discs, Occupied, Placement, default_route
from dynosim.agents.settings import MAX_PEOPLE, Choice, CrowdSettings, Person, Route, ShareSampler, Trip, rate_at
from dynosim.core import seeds
from dynosim.core.arrays import Floats, Ints, Records
from dynosim.core.errors import InputError
from dynosim.core.settings import draw
from dynosim.world.world import World

_MAX_REDRAWS = 20  # of a start from which the waypoints cannot be reached
_START_ATTEMPTS = 2000  # draws to find a free start; failure is an error, so there are many
_ENTRY_ATTEMPTS = 10  # draws per tick at a source; few, since the next tick tries again


@dataclass(frozen=True, slots=True)
class Newcomer:
    position: Floats
    heading: float | None  # None: facing along the route
    radius: float
    tau: float
    speed: float
    itinerary: Itinerary
    group: object | None = None
    velocity: tuple[float, float] = (0.0, 0.0)


class Spawner:
    def __init__(self, settings: CrowdSettings, world: World, placement: Placement, seed: int) -> None:
        self._settings = settings
        self._world = world
        self._placement = placement
        self._seed = seed
        # One generator per party, so that moving the robot changes only the people who would overlap it.
        self._parties = count()
        self._arrivals = seeds.stream(seed, "arrivals")
        self._waiting = [0] * len(settings.sources)
        self._kinds, self._placed = ShareSampler("kind", seed), 0
        self._check_places()

    def initial(self, robots: Discs) -> list[Newcomer]:
        settings = self._settings
        occupied = Occupied(settings.largest_radius, robots)
        people = [self._place_person(index, person, occupied) for index, person in enumerate(settings.people)]
        wanted = int(seeds.stream(self._seed, "count").integers(settings.count[0], settings.count[1] + 1))
        routes = cycle(enumerate(settings.routes or [default_route(self._world, wanted)]))
        while (placed := len(people) - len(settings.people)) < wanted:
            index, route = next(routes)
            key = f"routes.{index}" if settings.routes else "count"
            party = self._place_party(route, occupied, wanted - placed, key)
            if not party:
                raise InputError(
                    f"crowd.count: only {placed} of {wanted} people fit in {route.start} without overlap; "
                    "lower the count or give them more room"
                )
            people += party
        return people

    def entering(self, time: float, dt: float, bodies: Records, robots: Discs) -> list[Newcomer]:
        """Poisson arrivals. People who find the entrance occupied enter once it is free."""
        newcomers: list[Newcomer] = []
        for index, source in enumerate(self._settings.sources):
            parties_per_second = rate_at(source.rate, time) / (sum(source.group_size) / 2)
            self._waiting[index] += self._arrivals.poisson(parties_per_second * dt)
        if not any(self._waiting) or len(bodies) >= MAX_PEOPLE:
            return newcomers
        occupied = Occupied(self._settings.largest_radius, robots)
        is_reversed = self._settings.reverse_at is not None and time >= self._settings.reverse_at
        for index, source in enumerate(self._settings.sources):
            if not self._waiting[index]:
                continue
            route = source.backwards(self._settings.sinks) if is_reversed else source
            for row in self._rows_near_start(route, bodies).tolist():
                occupied.add(bodies["position"][row], float(bodies["radius"][row]))
            while self._waiting[index] and (party := self._place_party(route, occupied, MAX_PEOPLE, key=None)):
                newcomers += party
                self._waiting[index] -= 1
        return newcomers

    def extra_person(self, start: Floats, goal: Floats | None) -> Newcomer:
        """A person added during an episode, who walks between `start` and `goal`, or stands without a goal."""
        waypoints = [] if goal is None else [goal.tolist()]
        then = "loop" if waypoints else "stand"
        trip = Trip.model_validate({"start": start.tolist(), "waypoints": waypoints, "then": then})
        newcomer = self._place_leader(trip, Occupied(self._settings.largest_radius), self._next_rng(), key=None)
        if newcomer is None:
            raise InputError("the person cannot reach that goal")
        return newcomer

    def _rows_near_start(self, route: Route, bodies: Records) -> Ints:
        """The rows of the people who may overlap a party that starts on `route`."""
        start, width = route.start, 2 * self._settings.largest_radius + 0.2
        reach = start.ring + width * (1 if route.group_size[1] == 1 else 6)  # group members start within 5 widths
        low, high = np.array([start.x, start.y]).T
        return np.flatnonzero(((bodies["position"] > low - reach) & (bodies["position"] < high + reach)).all(axis=1))

    def _check_places(self) -> None:
        settings = self._settings
        for name, sink in settings.sinks.items():
            self._placement.check(sink.at, f"sinks.{name}.at")
        for key, trip in settings.trips().items():
            for name, place in trip.places().items():
                self._placement.check(place, f"{key}.{name}")
            for index, waypoint in enumerate(trip.waypoints):
                if isinstance(waypoint, Choice) and waypoint.sit:
                    self._placement.check_seats(waypoint.sit, f"{key}.waypoints.{index}.sit")
        # A source creates its people later, so check now that each of its trips is possible.
        for index, source in enumerate(settings.sources):
            for trip in [source.model_copy(update={"sinks": (name,)}) for name in source.sinks] or [source]:
                empty = Occupied(settings.largest_radius)
                if self._place_leader(trip, empty, np.random.default_rng(0), f"sources.{index}") is None:
                    raise InputError(f"crowd.sources.{index}.start: nobody fits in {trip.start}; make it larger")

    def _place_person(self, index: int, person: Person, occupied: Occupied) -> Newcomer:
        # People with a fixed start begin exactly there, even if they overlap.
        others = Occupied(self._settings.largest_radius) if person.start.is_fixed else occupied
        newcomer = self._place_leader(person, others, self._next_rng(), f"people.{index}", person.group)
        if newcomer is None:
            raise InputError(f"crowd.people.{index}.start: no room is left in {person.start}; make it larger")
        occupied.add(newcomer.position, newcomer.radius)
        return replace(newcomer, velocity=person.velocity)

    def _place_party(self, route: Route, occupied: Occupied, max_size: int, key: str | None) -> list[Newcomer]:
        rng = self._next_rng()
        size = min(int(rng.integers(route.group_size[0], route.group_size[1] + 1)), max_size)
        leader = self._place_leader(route, occupied, rng, key, group=object() if size > 1 else None)
        if leader is None:
            return []
        party = [leader]
        occupied.add(leader.position, leader.radius)
        for _ in range(size - 1):
            position = self._placement.beside(leader.position, leader.radius, occupied, self._next_rng())
            if position is not None:
                occupied.add(position, leader.radius)
                itinerary = leader.itinerary.for_companion(position - leader.position)
                party.append(replace(leader, position=position, itinerary=itinerary))
        return party

    def _place_leader(
        self, trip: Trip, occupied: Occupied, rng: np.random.Generator, key: str | None, group: object = None
    ) -> Newcomer | None:
        """A party's first person, or None if there is no room. Given a `key`, an unreachable waypoint is an error."""
        settings = self._settings
        kind, traits = self._kinds.sample(trip.kind or settings.kind, self._placed), settings.traits
        kind_speed = {"runner": traits.runner_speed, "child": traits.child_speed}.get(kind or "", settings.speed)
        scale = traits.child_scale if kind == "child" and trip.radius is None else 1.0
        radius = scale * draw(trip.radius or settings.radius, rng)
        tau, speed = draw(trip.tau or settings.tau, rng), draw(trip.speed or kind_speed, rng)
        for _ in range(1 if trip.start.is_fixed or key is None else _MAX_REDRAWS):
            attempts = _ENTRY_ATTEMPTS if key is None else _START_ATTEMPTS
            start = self._placement.start(trip.start, radius, occupied, rng, attempts)
            if start is None:
                return None
            itinerary = draw_itinerary(trip, start, settings.sinks, self._placement, radius, rng)
            if itinerary is not None:
                self._placed += 1
                return Newcomer(start, trip.start.heading, radius, tau, speed, itinerary, group)
        if key is None:
            return None
        raise InputError(
            f"crowd.{key}: a waypoint or sink is unreachable from {trip.start}; "
            f"move it, or open a gap wider than {2 * radius + MIN_CLEARANCE:.2f} m"
        )

    def _next_rng(self) -> np.random.Generator:
        return seeds.stream(self._seed, "party", next(self._parties))
