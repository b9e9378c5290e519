"""A scenario before it runs: each robot's and each trip's route, and what cannot be reached."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, pairwise

import numpy as np
import scipy

from dynosim.agents.behaviour.placement import BlockedPlaceError, Placement
from dynosim.agents.behaviour.seats import Seat
from dynosim.agents.settings import Choice, Place, Trip
from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError
from dynosim.planners.routes.router import router_for
from dynosim.sim import assets
from dynosim.sim.doors import misplaced_doors
from dynosim.sim.objects import WorldObjects
from dynosim.sim.robots import robot_key
from dynosim.sim.scenarios.loading import with_layout
from dynosim.sim.scenarios.scenario import RobotSettings, Scenario
from dynosim.sim.simulation import Simulation
from dynosim.world.grid import Grid
from dynosim.world.world import World

_DRAWS = 200  # points of a box that are tried
_STARTS = 5  # points of a start box that are tried, since a part of it may be walled off
_MIN_CLEARANCE = 0.1  # m between a wall and a person's fixed place
_MAX_TRIPS = 200  # more would be slow, and could not be told apart in a picture

_Step = dict[str, Place]  # by key, the places of which one is visited
_Route = Callable[[Floats, Floats], Floats | None]


@dataclass(frozen=True, slots=True)
class Problem:
    text: str
    point: Floats | None = None


@dataclass(slots=True)
class Journey:
    """Of one robot, or of the people of one trip."""

    key: str
    start: Place
    origin: Floats | None = None  # the point of `start` that the legs begin from; None if none is free
    stops: list[Place] = field(default_factory=list)
    legs: list[Floats] = field(default_factory=list)  # polylines
    problems: list[Problem] = field(default_factory=list)


class Survey:
    """It does not raise the errors that would stop an episode, but lists them in `problems`."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario = scenario = with_layout(scenario, seed)
        self.floor_plan = plan = assets.world_for(scenario.world)
        self._objects = WorldObjects(scenario.world, plan, seed)
        self.objects, crowd = self._objects.objects, scenario.crowd
        kinds = np.array([door.kind for door in scenario.world.doors], str)
        self._world = world = self._objects.world.with_walls(plan.doorways.segments[kinds == "locked"])
        self._manual_doors = World(plan.doorways.segments[kinds == "manual"])
        self._placement = Placement(crowd, world, router_for(world, crowd.largest_radius), self.objects)
        self.seats: list[Seat] = []
        self.bodies = [own.robot for own in scenario.per_robot() if own.robot]
        self.robots = [self._robot_journey(robot_key(number), body) for number, body in enumerate(self.bodies)]
        trips = crowd.trips()
        self.trips = [self._trip_journey(f"crowd.{key}", trip) for key, trip in islice(trips.items(), _MAX_TRIPS)]
        middles = plan.doorways.segments.reshape(-1, 2, 2).mean(axis=1)
        problems = [Problem(f"world.doors.{index}: {fault}", middles[index]) for index, fault in misplaced_doors(plan)]
        problems += [problem for journey in (*self.robots, *self.trips) for problem in journey.problems]
        self.problems = list({problem.text: problem for problem in problems}.values())
        if not self.problems:
            try:
                Simulation(scenario.model_copy(update={"crowd": crowd.model_copy(update={"warm_up": 0.0})}), seed)
            except InputError as error:
                self.problems.append(Problem(str(error)))

    @property
    def notes(self) -> list[str]:
        """What is allowed, but may not be meant."""
        return [
            f"{journey.key}: its route passes a manual door, which only people can open"
            for journey in self.robots
            if not all(self._manual_doors.line_is_clear(*ends) for leg in journey.legs for ends in pairwise(leg))
        ]

    def unreachable_floor(self, *, by_robots: bool) -> tuple[Grid, Bools] | None:
        """The enclosed floor that no robot, or else no person, can reach from a start; None if there is none."""
        radii = [body.half_width for body in self.bodies] if by_robots else [self.scenario.crowd.largest_radius]
        origins = [each.origin for each in (self.robots if by_robots else self.trips) if each.origin is not None]
        start_anywhere = not by_robots and self.scenario.crowd.count[1] and not self.scenario.crowd.routes
        if self._world.is_open or start_anywhere or not origins:
            return None
        router = router_for(self._world, min(radii))
        grid, cells = router.grid, router.cut_off_from(origins)
        # The router's cells are those of a body's centre, so widen them by the body.
        reach = min(radii) / grid.resolution
        return (grid, scipy.ndimage.distance_transform_edt(~cells) <= reach) if cells.any() else None

    def _robot_journey(self, key: str, robot: RobotSettings) -> Journey:
        steps = [{f"{key}.waypoints.{k}": Place.model_validate(point)} for k, point in enumerate(robot.waypoints)]
        steps += [{f"{key}.goal": robot.goal}] if robot.goal else []
        route, clearance = router_for(self._world, robot.half_width).route, robot.half_width - robot.goal_radius / 2
        return self._journey(key, robot.start, steps, route, robot.half_width, max(clearance, 1e-9), loops=robot.loop)

    def _trip_journey(self, key: str, trip: Trip) -> Journey:
        crowd, steps, problems = self.scenario.crowd, list[_Step](), []
        radius = (trip.radius or crowd.radius)[1]
        for index, waypoint in enumerate(trip.waypoints):
            name = f"{key}.waypoints.{index}"
            if not isinstance(waypoint, Choice):
                steps += [] if waypoint.opposite else [{name: waypoint}]
            elif waypoint.any_of:
                steps.append({f"{name}.any_of.{k}": place for k, place in enumerate(waypoint.any_of)})
            else:
                try:
                    self._placement.check_seats(waypoint.sit, f"{name.removeprefix('crowd.')}.sit")
                except InputError as error:
                    problems.append(Problem(str(error)))
                    continue
                self.seats += (seats := self._placement.seats(waypoint.sit))
                points = {
                    f"the seat on {s.object_id}" + f" ({s.number + 1})" * bool(s.number): s.standing_point(radius)
                    for s in seats
                }
                steps.append({seat: Place.model_validate(point.round(2).tolist()) for seat, point in points.items()})
        steps += [{f"crowd.sinks.{name}.at": crowd.sinks[name].at for name in trip.sinks}] if trip.sinks else []
        route, loops = partial(self._placement.route, radius=radius), trip.then == "loop" and not trip.sinks
        journey = self._journey(key, trip.start, steps, route, radius, _MIN_CLEARANCE, loops=loops)
        journey.stops = [place for name, place in trip.places().items() if name != "start"]
        journey.problems += problems
        return journey

    def _journey(
        self,
        key: str,
        start: Place,
        steps: Sequence[_Step],
        route: _Route,
        radius: float,
        clearance: float,
        *,
        loops: bool,
    ) -> Journey:
        """A drawn point must be `radius` from all walls, and a fixed one `clearance`."""

        def free_points(place: Place) -> Iterator[Floats]:
            rng, needed = np.random.default_rng(0), clearance if place.is_fixed else radius
            points = [place.draw(rng) for _ in range(1 if place.is_fixed else _DRAWS)]
            points = points if place.ring else [place.middle, *points[1:]]
            return (point for point in points if self._world.clearance(point, needed) >= needed)

        def from_origin(origin: Floats | None) -> Journey:
            journey = Journey(key, start, origin, [place for step in steps for place in step.values()])
            journey.problems += [self._blocked(f"{key}.start", start)] if origin is None else []
            previous = [] if origin is None else [origin]
            for step in (*steps, *steps[: loops and len(steps) > 1]):
                reached = []
                for name, place in step.items():
                    if (first := next(free_points(place), None)) is None:
                        journey.problems.append(self._blocked(name, place))
                    elif not previous:
                        reached.append(first)
                    elif (leg := _first_leg(previous[0], free_points(place), route)) is None:
                        journey.problems.append(Problem(f"{name}: {place} cannot be reached from {key}.start", first))
                    else:
                        journey.legs.append(leg)
                        reached.append(leg[-1])
                if reached:  # the ways on from the other places of the last step
                    legs = (_first_leg(point, iter(reached[:1]), route) for point in previous[1:])
                    journey.legs += [leg for leg in legs if leg is not None]
                previous = reached or previous
            return journey

        journeys = []
        for origin in islice(free_points(start), _STARTS):
            journeys.append(from_origin(origin))
            if not journeys[-1].problems:
                break
        return min(journeys, key=lambda journey: len(journey.problems)) if journeys else from_origin(None)

    def _blocked(self, key: str, place: Place) -> Problem:
        point = place.middle
        error = BlockedPlaceError.at(f"{key}: {place}", point, self._world.clearance(point))
        return Problem(str(self._objects.naming_furniture(error)), point)


def _first_leg(start: Floats, goals: Iterator[Floats], route: _Route) -> Floats | None:
    routes = (route(start, goal) for goal in goals)
    return next((np.vstack([start, corners]) for corners in routes if corners is not None), None)
