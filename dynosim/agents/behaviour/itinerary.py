"""A person's sequence of stops, the queues at waypoints, and the rate limits of sinks."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from dynosim.agents.behaviour.placement import Placement
from dynosim.agents.behaviour.reservations import Option
from dynosim.agents.settings import Choice, Sink, Trip, Waypoint, rate_at
from dynosim.core.arrays import Floats
from dynosim.core.settings import draw
from dynosim.world.world import World

_QUEUE_GAP = 0.35  # metres between the bodies of neighbours in a queue


@dataclass(frozen=True, slots=True)
class Stop:
    point: Floats
    wait: float = 0.0
    queue: Waypoint | None = None
    sink: str | None = None
    choice: Choice | None = None  # then `point` is only the first of the `options`
    options: tuple[Option, ...] = ()
    preference: float = 0.0  # from 0 to 1: where among the options the person begins to look for a free one


@dataclass(slots=True)
class Itinerary:
    """One person's stops. Group members hold copies with the same generator state, and so draw the same stops."""

    trip: Trip
    stops: list[Stop]
    rng: np.random.Generator
    index: int = 0
    group_offset: Floats = field(default_factory=lambda: np.zeros(2))  # metres from the group's leader
    reserved: Option | None = None  # at a stop with a choice, once the person has got a place

    @property
    def stop(self) -> Stop:
        return self.stops[self.index]

    @property
    def ends_here(self) -> bool:
        """Whether the person stands at this stop for the rest of the episode."""
        return self.index == len(self.stops) - 1 and self.trip.then == "stand" and self.stop.sink is None

    def options(self, placement: Placement, position: Floats, radius: float) -> list[Option]:
        """The places that this stop offers, the preferred first. Seats are looked up now, since furniture may move."""
        stop = self.stop
        assert stop.choice
        options = placement.seat_options(stop.choice.sit, position, radius) if stop.choice.sit else [*stop.options]
        first = int(stop.preference * len(options))
        return options[first:] + options[:first]

    def for_companion(self, group_offset: Floats) -> "Itinerary":
        return replace(self, stops=list(self.stops), rng=deepcopy(self.rng), group_offset=group_offset)

    def advance(self, placement: Placement, radius: float) -> bool:
        """Go to the next stop. Return False if there is none, and the person leaves."""
        self.index, self.reserved = self.index + 1, None
        if self.index < len(self.stops):
            return True
        self.index = 0
        if self.trip.then == "wander":
            self.stops = _draw_stops(self.trip, self.stops[-1].point, placement, radius, self.rng) or self.stops
        return self.trip.then in ("loop", "wander")


def draw_itinerary(
    trip: Trip, start: Floats, sinks: dict[str, Sink], placement: Placement, radius: float, rng: np.random.Generator
) -> Itinerary | None:
    """None if some stop cannot be reached from `start`."""
    stops = _draw_stops(trip, start, placement, radius, rng)
    if stops is None:
        return None
    if trip.sinks:
        name = trip.sinks[rng.integers(len(trip.sinks))]
        exit_point = placement.waypoint(sinks[name].at, stops[-1].point if stops else start, radius, rng)
        if exit_point is None:
            return None
        stops.append(Stop(exit_point, sink=name))
    elif not stops or (trip.then == "loop" and len(stops) == 1):
        stops.append(Stop(start))  # without waypoints, stay; a loop with one waypoint goes there and back
    return Itinerary(trip, stops, rng)


def _draw_stops(
    trip: Trip, previous: Floats, placement: Placement, radius: float, rng: np.random.Generator
) -> list[Stop] | None:
    stops = []
    for waypoint in trip.waypoints:
        if isinstance(waypoint, Choice):
            if not (options := draw_options(waypoint, previous, placement, radius, rng)):
                return None
            stop = Stop(options[0].point, draw(waypoint.wait, rng), None, None, waypoint, tuple(options), rng.random())
        elif (point := placement.waypoint(waypoint, previous, radius, rng)) is not None:
            stop = Stop(point, draw(waypoint.wait, rng), waypoint if waypoint.queue else None)
        else:
            return None
        stops.append(stop)
        previous = stop.point
    return stops


def draw_options(
    choice: Choice, previous: Floats, placement: Placement, radius: float, rng: np.random.Generator
) -> list[Option]:
    """A point for each of its places or seats that can be reached."""
    if choice.sit:
        return placement.seat_options(choice.sit, previous, radius)
    points = ((place, placement.waypoint(place, previous, radius, rng)) for place in choice.any_of)
    return [Option((place.x, place.y, place.ring), point) for place, point in points if point is not None]


class Queue:
    """First come, first served, in a line that bends to stay clear of walls."""

    def __init__(self, front: Floats, direction: float, radius: float, world: World) -> None:
        self.members: list[int] = []
        self._slots = [front]
        self._direction = direction
        self._radius = radius
        self._world = world

    def slot(self, place: int) -> Floats:
        spacing = 2 * self._radius + _QUEUE_GAP
        while len(self._slots) <= place:
            last = self._slots[-1]
            for bend in (0.0, 0.5, -0.5, 1.0, -1.0, 1.6, -1.6, 2.2, -2.2, math.pi):
                angle = self._direction + bend
                point = last + spacing * np.array([math.cos(angle), math.sin(angle)])
                if self._fits(last, point):
                    break
            else:
                point = last
            self._slots.append(point)
            self._direction = angle
        return self._slots[place]

    def beside_front(self, rng: np.random.Generator) -> Floats:
        """A free spot away from the line, for someone who has been served and has no further stop."""
        front, (dx, dy) = self._slots[0], self.slot(1) - self._slots[0]
        for _ in range(50):
            angle = math.atan2(dy, dx) + rng.uniform(1.0, math.tau - 1.0)
            point = front + rng.uniform(2.0, 4.0) * np.array([math.cos(angle), math.sin(angle)])
            if self._fits(front, point):
                return point
        return front

    def _fits(self, anchor: Floats, point: Floats) -> bool:
        return self._world.clearance(point) > self._radius + 0.1 and self._world.line_is_clear(anchor, point)


class ExitLimiter:
    """Limits how fast people leave through a sink."""

    def __init__(self, sink: Sink) -> None:
        self._rate = sink.rate
        self._last_exit = -math.inf

    def try_exit(self, time: float, schedule_time: float, dt: float) -> bool:
        if self._rate is None:
            return True
        rate = rate_at(self._rate, schedule_time)
        if rate == 0 or time < self._last_exit + 1 / rate - 1e-9:
            return False
        # Counting from when the exit was due keeps the rate exact between ticks.
        self._last_exit = max(self._last_exit + 1 / rate, time - dt)
        return True
