"""A simulated crowd: itineraries decide where people go, and a crowd model moves them."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Protocol

import numpy as np

from dynosim.agents.behaviour import steering
from dynosim.agents.behaviour.attitudes import Attitudes
from dynosim.agents.behaviour.itinerary import ExitLimiter, Itinerary, Queue, Stop
from dynosim.agents.behaviour.placement import Placement
from dynosim.agents.behaviour.reservations import Reservations
from dynosim.agents.behaviour.robot_turns import RobotTurns
from dynosim.agents.behaviour.seats import Seat, Sitters
from dynosim.agents.behaviour.spawning import Newcomer, Spawner
from dynosim.agents.behaviour.turns import take_turns
from dynosim.agents.bodies import (
    BODY,
    NO_GROUP,
    CrowdContext,
    CrowdModel,
    CrowdSweep,
    RobotSweep,
    advance_among,
    snapshot,
)
from dynosim.agents.settings import Choice
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.records import Objects, People, RobotState
from dynosim.world.corners import Router
from dynosim.world.world import World

_QUEUE_JOIN_DISTANCE = 1.5  # metres from the end of a queue, at which someone takes their place in it
_NO_ARRIVAL_EVENT = -1.0  # an arrival distance that is never met, for people who have arrived and now stand
_TURN_TAKING_PERIOD = 0.3  # seconds between checks of progress and passages, which are too slow for every tick
_START_CLEARANCE = 0.3  # metres between people and the robot at the end of a warm-up
_START_CLEAR_TIME = 1.0  # seconds for which that clearance must hold, if people keep their velocity
_MAX_EXTRA_WARM_UP = 10.0  # seconds spent waiting for that clearance, since someone may stand beside the robot for good


class Crowd(Protocol):
    """The interface that simulated and replayed crowds share."""

    people: People

    @property
    def stuck(self) -> int: ...

    def step(self, robots: Sequence[RobotSweep] = ()) -> CrowdSweep: ...


class SimulatedCrowd:
    """Compiled code steers and moves everyone. Python runs only for people who have an event to handle."""

    def __init__(
        self, model: CrowdModel, router: Router, robots: Sequence[RobotState], seed: int, objects: Objects | None = None
    ) -> None:
        context: CrowdContext = model.context
        self._model = model
        self._context = context
        self._placement = Placement(context.settings, context.world, router, objects)
        self._spawner = Spawner(context.settings, context.world, self._placement, seed)
        self._rng = seeds.stream(seed, "detours")
        self._attitudes = Attitudes(context.settings, seed)
        self._robot_turns = RobotTurns()
        self._exits = {name: ExitLimiter(sink) for name, sink in context.settings.sinks.items()}
        self._queues: dict[tuple[float, float], Queue] = {}
        self._reservations, self._sitters = Reservations(), Sitters()
        self._ids = count(1)
        self._tick = 0
        self._start_tick: float = 0  # the tick of the robot's time 0; infinite during the warm-up
        self._bodies = np.zeros(0, BODY)
        self._intents = np.zeros(0, steering.INTENT)
        self._free_velocities: Floats = np.zeros((0, 2))  # the last tick's, before attitudes to the robot applied
        self._itineraries: list[Itinerary] = []
        self._groups: list[object] = []
        self._add_people(self._spawner.initial([(robot.pose, robot.radius) for robot in robots]))

    @property
    def _time(self) -> float:
        return self._tick * self._context.dt

    @property
    def _schedule_time(self) -> float:
        """The episode's time, which the scenario's schedules use. It stays at 0 during the warm-up."""
        return max(self._tick - self._start_tick, 0) * self._context.dt

    @property
    def stuck(self) -> int:
        """How many people want to walk, but have made no progress for ten seconds and are in no moving line."""
        return steering.count_stuck(self._bodies, self._intents, self._time)

    def warm_up(self, seconds: float, robots: Sequence[RobotSweep]) -> None:
        """Run for `seconds`, and on until nobody is about to hit the standing `robots`. Everyone is attentive."""
        dt, self._start_tick = self._context.dt, math.inf
        for _ in range(round(seconds / dt)):
            self.step(robots)
        for _ in range(round(_MAX_EXTRA_WARM_UP / dt)):
            if all(self._is_clear_of(robot.before) for robot in robots):
                break
            self.step(robots)
        self._start_tick = self._tick
        self._attitudes.mark_aware()

    def _is_clear_of(self, robot: RobotState) -> bool:
        people, times = self.people, np.linspace(0, _START_CLEAR_TIME, 11)[:, None, None]
        distances = np.linalg.norm(people.positions + times * people.velocities - robot.pose[:2], axis=2)
        return bool((distances > people.radii + robot.radius + _START_CLEARANCE).all())

    def step(self, robots: Sequence[RobotSweep] = ()) -> CrowdSweep:
        context, before = self._context, [robot.before for robot in robots]
        ticks = max(round(_TURN_TAKING_PERIOD / context.dt), 1)
        if self._tick % ticks == 0:
            steering.update_progress(self._bodies, self._intents, self._time)
            if context.world.walls.rows or self._intents["gate_count"].any():
                walls, until = context.world.walls, (self._tick + ticks) * context.dt
                take_turns(self._bodies, self._intents, walls, self._time, until, self._model)
                if robots:
                    self._robot_turns.apply(self._bodies, self._intents, walls, before, self._time, until)
        if steering.steer(self._bodies, self._intents, context.world.walls, self._time):
            self._handle_events()
        self._free_velocities = self._bodies["desired"].copy()
        if robots and self._tick >= self._start_tick:
            self._attitudes.apply(self._bodies, self._intents, before, context.world, self._time, context.dt)
        path = self._advance(robots) if len(self._bodies) else np.empty((context.substeps, 0, 2))
        self._publish()
        sweep = CrowdSweep(self.people.ids, path, self.people.radii)
        if context.settings.sources:
            discs = [(robot.states[-1], robot.before.radius) for robot in robots]
            if newcomers := self._spawner.entering(self._schedule_time, context.dt, self._bodies, discs):
                self._add_people(newcomers)
        self._tick += 1
        return sweep

    def _advance(self, robots: Sequence[RobotSweep]) -> Floats:
        walk = partial(advance_among, self._model, self._bodies, robots)
        path, risen = self._sitters.advance(self._bodies, robots, self._context.world, self._context.dt, walk)
        for row in risen:
            self._start_leg(row)
        if risen:
            self._grant_places()
        return path

    def _publish(self) -> None:
        self.people = snapshot(self._bodies, self._sitters.seated(self._bodies))

    def set_world(self, world: World, router: Router, objects: Objects | None = None) -> None:
        self._model.set_world(world)
        self._context = self._model.context
        self._placement.set_world(world, router, objects)
        for row, itinerary in enumerate(self._itineraries):
            self._find_route(row)
            if itinerary.stop.choice is not None:
                self._review_seats(row, itinerary.stop.choice)
        self._grant_places()

    def add(self, start: Floats, goal: Floats | None) -> None:
        self._add_people([self._spawner.extra_person(start, goal)])

    def teleport(self, row: int, point: Floats) -> None:
        """Move someone to `point` at once. Their itinerary continues from there."""
        self._bodies[row]["position"], self._bodies[row]["velocity"] = point, 0.0
        self._find_route(row)
        if self._sitters.seat_of(self._id(row)):
            self._sitters.remove(self._id(row))
            self._start_leg(row)
            self._grant_places()
        self._publish()

    def time_lost(self) -> float:
        """Seconds that people lost in the last tick, in total, compared with walking at their desired velocity."""
        bodies, waits = self._bodies[: len(self._free_velocities)], self._intents["waits"][: len(self._free_velocities)]
        walking = self._free_velocities.any(axis=1) & ~waits & (bodies["speed"] > 0)
        desired, bodies = self._free_velocities[walking], bodies[walking]
        shortfall = ((desired - bodies["velocity"]) * desired).sum(axis=1) / np.hypot(*desired.T) / bodies["speed"]
        return float((shortfall.sum() + waits.sum()) * self._context.dt)

    def _add_people(self, newcomers: list[Newcomer]) -> None:
        first = len(self._bodies)
        self._bodies = np.concatenate([self._bodies, np.zeros(len(newcomers), BODY)])
        self._intents = np.concatenate([self._intents, np.zeros(len(newcomers), steering.INTENT)])
        for row, newcomer in enumerate(newcomers, first):
            body = self._bodies[row]
            body["id"], body["position"] = next(self._ids), newcomer.position
            body["radius"], body["tau"], body["speed"] = newcomer.radius, newcomer.tau, newcomer.speed
            body["velocity"], body["heeds_robot"] = newcomer.velocity, True
            self._attitudes.add(int(body["id"]), newcomer.itinerary.trip.attitude)
            self._itineraries.append(newcomer.itinerary)
            self._groups.append(newcomer.group)
            self._start_leg(row)
            if newcomer.itinerary.stop.choice:
                self._grant_places()
            ahead = self._intents[row]["corners"][0] - newcomer.position
            dx, dy = newcomer.velocity if any(newcomer.velocity) else ahead
            body["heading"] = math.atan2(dy, dx) if newcomer.heading is None else newcomer.heading
        self._number_groups()
        self._publish()

    def _remove(self, rows: list[int]) -> None:
        for identity in self._bodies["id"][rows].tolist():
            self._attitudes.remove(identity)
            self._reservations.release(identity)
            self._sitters.remove(identity)
        self._bodies, self._intents = np.delete(self._bodies, rows), np.delete(self._intents, rows)
        for row in reversed(rows):
            del self._itineraries[row], self._groups[row]
        self._number_groups()

    def _number_groups(self) -> None:
        numbers: dict[object, int] = {None: NO_GROUP}
        self._bodies["group"] = [numbers.setdefault(group, len(numbers) - 1) for group in self._groups]

    def _handle_events(self) -> None:
        leaving, world = [], self._context.world
        for row in np.flatnonzero(self._intents["event"]).tolist():
            event = self._intents["event"][row]
            if event == steering.NEEDS_ROUTE:
                self._find_route(row)
            elif event == steering.BLOCKED and not steering.is_as_close_as_possible(self._bodies, row, world):
                self._step_aside(row)
            elif not (self._next_stop(row) if event == steering.WAIT_OVER else self._arrive(row)):
                leaving.append(row)
        if leaving:
            self._remove(leaving)
        self._grant_places()

    def _start_leg(self, row: int, waiting_point: Floats | None = None) -> None:
        """Set off for the itinerary's stop. Until a place there is free, stay, or stand at the `waiting_point`."""
        itinerary, body, radius = self._itineraries[row], self._bodies[row], self._radius(row)
        stop, goal, seat = itinerary.stop, itinerary.stop.point, self._sitters.seat_of(self._id(row))
        if stop.choice is None:
            self._reservations.release(self._id(row))
        if stop.choice and itinerary.reserved is None:
            here = body["position"].copy() if seat is None else seat.standing_point(radius)
            self._reservations.request(self._id(row), itinerary.options(self._placement, here, radius))
            self._intents[row]["wake_time"] = math.inf
            if seat is None:
                self._set_goal(row, here if waiting_point is None else waiting_point, _NO_ARRIVAL_EVENT, brakes=True)
        elif seat is not None:  # the leg starts once they stand
            self._intents[row]["wake_time"] = math.inf
            self._sitters.stand_up(body)
        elif stop.queue is not None:
            self._set_goal(row, self._end_of_queue(row), _QUEUE_JOIN_DISTANCE, brakes=False)
        else:
            beside = goal + itinerary.group_offset
            if itinerary.reserved is not None:
                goal = itinerary.reserved.point
            elif itinerary.group_offset.any() and self._placement.fits_near(goal, beside, radius):
                goal = beside
            self._set_goal(row, goal, steering.ARRIVAL_DISTANCE, brakes=bool(stop.wait) or itinerary.ends_here)

    def _grant_places(self) -> None:
        for identity, option in self._reservations.grants():
            row = int(np.searchsorted(self._bodies["id"][: len(self._itineraries)], identity))
            self._itineraries[row].reserved = option
            self._start_leg(row)

    def _review_seats(self, row: int, choice: Choice) -> None:
        """After furniture has moved: get off a seat that has gone, and choose among those that there are now."""
        itinerary, seat = self._itineraries[row], self._sitters.seat_of(self._id(row))
        if seat is not None and seat not in self._placement.seats((seat.object_id,)):
            self._sitters.stand_up(self._bodies[row])
        if choice.sit and itinerary.reserved and itinerary.reserved.key not in self._placement.seats(choice.sit):
            self._reservations.release(self._id(row))
            itinerary.reserved = None
        if choice.sit and itinerary.reserved is None:
            self._start_leg(row)

    def _set_goal(self, row: int, goal: Floats, arrival_distance: float, *, brakes: bool) -> None:
        intent = self._intents[row]
        self._bodies[row]["goal"] = goal
        intent["brakes"], intent["arrival_distance"], intent["wake_time"] = brakes, arrival_distance, math.inf
        intent["anchor_time"], intent["detour_until"], intent["yields_goal"] = self._time, 0.0, False
        intent["best_remaining"] = intent["stall_remaining"] = math.inf
        intent["progress_time"] = intent["stall_start"] = intent["request_time"] = self._time
        self._find_route(row)

    def _find_route(self, row: int) -> None:
        body, intent = self._bodies[row], self._intents[row]
        route = self._placement.route(body["position"], body["goal"], self._radius(row))
        route = body["goal"][None] if route is None else route
        corners = route[: steering.MAX_CORNERS]
        intent["corners"][: len(corners)], intent["corner_count"], intent["corner"] = corners, len(corners), 0
        beyond = route[len(corners) - 1 :]
        intent["length_beyond"] = np.hypot(*np.diff(beyond, axis=0).T).sum() if len(beyond) > 1 else 0.0

    def _arrive(self, row: int) -> bool:
        """Queue, wait, stand or go to the next stop. Return False if the person leaves the world."""
        itinerary, intent = self._itineraries[row], self._intents[row]
        stop = itinerary.stop
        if stop.queue is not None and not self._join_queue(row):
            return True
        if stop.sink is not None and self._exits[stop.sink].try_exit(self._time, self._schedule_time, self._context.dt):
            return False
        if not (stop.sink or stop.wait or itinerary.ends_here):
            return self._next_stop(row)
        # Several people cannot stand on one spot. If each yields it, they spread around it.
        intent["yields_goal"] = stop.queue is None and steering.count_rivals(self._bodies, row) > 0
        intent["arrival_distance"], intent["brakes"] = _NO_ARRIVAL_EVENT, True
        intent["wake_time"] = math.inf if itinerary.ends_here and not stop.queue else self._time + stop.wait
        if itinerary.reserved is not None and isinstance(seat := itinerary.reserved.key, Seat):
            intent["yields_goal"] = True  # so that they look for no route from inside the furniture
            intent["wake_time"] += self._sitters.sit_down(self._bodies[row], seat)
        return True

    def _next_stop(self, row: int) -> bool:
        """End a wait and go to the next stop. Return False if the person leaves the world."""
        itinerary = self._itineraries[row]
        if itinerary.stop.sink is not None:  # still waiting for the sink's rate limit
            return self._arrive(row)
        queue = None if itinerary.stop.queue is None else self._queue(row)
        if queue is not None:
            queue.members.pop(0)
            self._update_queue(queue)
            if itinerary.ends_here:  # free the front for the next person
                itinerary.stops[-1] = Stop(queue.beside_front(self._rng))
                self._start_leg(row)
                return True
        if not itinerary.advance(self._placement, self._radius(row)):
            return False
        self._start_leg(row, queue.beside_front(self._rng) if queue and itinerary.stop.choice else None)
        return True

    def _queue(self, row: int) -> Queue:
        stop = self._itineraries[row].stop
        key = (float(stop.point[0]), float(stop.point[1]))
        if key not in self._queues:
            dx, dy = self._bodies[row]["position"] - stop.point
            heading = stop.queue.heading if stop.queue else None
            direction = math.atan2(dy, dx) if heading is None else heading
            self._queues[key] = Queue(stop.point, direction, self._radius(row), self._context.world)
        return self._queues[key]

    def _end_of_queue(self, row: int) -> Floats:
        queue = self._queue(row)
        return queue.slot(len(queue.members))

    def _join_queue(self, row: int) -> bool:
        """Join the queue if not yet in it. Return True at its front."""
        queue, identity = self._queue(row), self._id(row)
        if identity in queue.members:
            return queue.members[0] == identity
        queue.members.append(identity)
        self._update_queue(queue)
        return False

    def _update_queue(self, queue: Queue) -> None:
        """Send the members to their slots, and people who are still approaching to the new end of the line."""
        for row, itinerary in enumerate(self._itineraries):
            identity, intent = self._id(row), self._intents[row]
            if identity in queue.members:
                place = queue.members.index(identity)
                if place or intent["wake_time"] == math.inf:  # do not interrupt the person being served
                    tolerance = _NO_ARRIVAL_EVENT if place else steering.ARRIVAL_DISTANCE
                    self._set_goal(row, queue.slot(place), tolerance, brakes=True)
            elif itinerary.stop.queue and self._queue(row) is queue and intent["event"] != steering.WAIT_OVER:
                self._start_leg(row)

    def _step_aside(self, row: int) -> None:
        body, intent, world = self._bodies[row], self._intents[row], self._context.world
        if steering.is_off_route(body, intent, world):
            self._find_route(row)
        steering.step_aside(body, intent, world, self._time, self._rng)

    def _id(self, row: int) -> int:
        return int(self._bodies[row]["id"])

    def _radius(self, row: int) -> float:
        return float(self._bodies[row]["radius"])
