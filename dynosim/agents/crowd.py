"""A simulated crowd: itineraries decide where people go, and a crowd model moves them."""

import math
from itertools import count
from typing import Protocol

import numpy as np

from dynosim.agents.behaviour import steering
from dynosim.agents.behaviour.attitudes import Attitudes
from dynosim.agents.behaviour.itinerary import Itinerary, Queue, Stop, Turnstile
from dynosim.agents.behaviour.placement import Placement
from dynosim.agents.behaviour.spawning import Newcomer, Spawner
from dynosim.agents.behaviour.turns import take_turns
from dynosim.agents.bodies import BODY, NO_GROUP, CrowdContext, CrowdModel, CrowdSweep, RobotSweep, snapshot
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.records import People, RobotState
from dynosim.world.corners import Router
from dynosim.world.world import World

_JOINING_DISTANCE = 1.5  # from the end of a queue
_ALREADY_THERE = -1.0
_LOOK_ROUND_EVERY = 0.3  # seconds


class Crowd(Protocol):
    """What an episode needs of any crowd."""

    people: People

    @property
    def stuck(self) -> int: ...

    def step(self, robot: RobotSweep | None) -> CrowdSweep: ...


class SimulatedCrowd:
    """Compiled code steers and moves everyone; Python runs only for those with a decision to make."""

    def __init__(self, model: CrowdModel, router: Router, robot: RobotState | None, seed: int) -> None:
        context: CrowdContext = model.context
        self._model = model
        self._context = context
        self._placement = Placement(context.settings, context.world, router)
        self._spawner = Spawner(context.settings, context.world, self._placement, seed)
        self._rng = seeds.stream(seed, "detours")
        self._attitudes = Attitudes(context.settings, seed)
        self._turnstiles = {name: Turnstile(sink) for name, sink in context.settings.sinks.items()}
        self._queues: dict[tuple[float, float], Queue] = {}
        self._ids = count(1)
        self._tick = 0
        self._bodies = np.zeros(0, BODY)
        self._intents = np.zeros(0, steering.INTENT)
        self._wished: Floats = np.zeros((0, 2))  # the velocities wanted in the last tick, whatever the robot did
        self._itineraries: list[Itinerary] = []
        self._groups: list[object] = []
        self._admit(self._spawner.initial((robot.pose, robot.radius) if robot else None))

    @property
    def _time(self) -> float:
        return self._tick * self._context.dt

    @property
    def stuck(self) -> int:
        """How many people want to walk, but have gained no ground for ten seconds and are in no line that moves."""
        return steering.count_stuck(self._bodies, self._intents, self._time)

    def step(self, robot: RobotSweep | None) -> CrowdSweep:
        context = self._context
        ticks = max(round(_LOOK_ROUND_EVERY / context.dt), 1)
        if self._tick % ticks == 0:
            steering.note_progress(self._bodies, self._intents, self._time)
            if context.world.walls.rows or self._intents["gate_count"].any():
                until = (self._tick + ticks) * context.dt
                take_turns(self._bodies, self._intents, context.world.walls, self._time, until, self._model)
        if steering.steer(self._bodies, self._intents, context.world.walls, self._time):
            self._decide()
        self._wished = self._bodies["desired"].copy()
        if robot is not None:
            self._attitudes.apply(self._bodies, self._intents, robot.before, context.world, self._time)
        path = self._model.advance(self._bodies, robot) if len(self._bodies) else np.empty((context.substeps, 0, 2))
        self.people = snapshot(self._bodies)
        sweep = CrowdSweep(self.people.ids, path, self.people.radii)
        if context.settings.sources:
            in_the_way = (robot.states[-1], robot.before.radius) if robot else None
            if newcomers := self._spawner.entering(self._time, context.dt, self._bodies, in_the_way):
                self._admit(newcomers)
        self._tick += 1
        return sweep

    def set_world(self, world: World, router: Router) -> None:
        self._model.set_world(world)
        self._context = self._model.context
        self._placement.set_world(world, router)
        for row in range(len(self._bodies)):
            self._find_route(row)

    def add(self, start: Floats, goal: Floats | None) -> None:
        self._admit([self._spawner.visitor(start, goal)])

    def carry(self, row: int, point: Floats) -> None:
        """Set someone down elsewhere. They go on with what they were doing."""
        self._bodies[row]["position"], self._bodies[row]["velocity"] = point, 0.0
        self._find_route(row)
        self.people = snapshot(self._bodies)

    def time_lost(self) -> float:
        """Seconds that the last tick cost people, in all, against walking as they wished."""
        bodies, waits = self._bodies[: len(self._wished)], self._intents["waits"][: len(self._wished)]
        walking = self._wished.any(axis=1) & ~waits & (bodies["speed"] > 0)
        wished, bodies = self._wished[walking], bodies[walking]
        shortfall = ((wished - bodies["velocity"]) * wished).sum(axis=1) / np.hypot(*wished.T) / bodies["speed"]
        return float((shortfall.sum() + waits.sum()) * self._context.dt)

    def _admit(self, newcomers: list[Newcomer]) -> None:
        first = len(self._bodies)
        self._bodies = np.concatenate([self._bodies, np.zeros(len(newcomers), BODY)])
        self._intents = np.concatenate([self._intents, np.zeros(len(newcomers), steering.INTENT)])
        for row, newcomer in enumerate(newcomers, first):
            body = self._bodies[row]
            body["id"], body["position"] = next(self._ids), newcomer.position
            body["radius"], body["tau"], body["speed"] = newcomer.radius, newcomer.tau, newcomer.speed
            body["velocity"], body["heeds_robot"] = newcomer.velocity, True
            self._attitudes.admit(int(body["id"]), newcomer.itinerary.trip.attitude)
            self._itineraries.append(newcomer.itinerary)
            self._groups.append(newcomer.group)
            self._set_out(row)
            ahead = self._intents[row]["corners"][0] - newcomer.position
            dx, dy = newcomer.velocity if any(newcomer.velocity) else ahead
            body["heading"] = math.atan2(dy, dx) if newcomer.heading is None else newcomer.heading
        self._number_groups()
        self.people = snapshot(self._bodies)

    def _remove(self, rows: list[int]) -> None:
        for identity in self._bodies["id"][rows].tolist():
            self._attitudes.forget(identity)
        self._bodies, self._intents = np.delete(self._bodies, rows), np.delete(self._intents, rows)
        for row in reversed(rows):
            del self._itineraries[row], self._groups[row]
        self._number_groups()

    def _number_groups(self) -> None:
        numbers: dict[object, int] = {None: NO_GROUP}
        self._bodies["group"] = [numbers.setdefault(group, len(numbers) - 1) for group in self._groups]

    def _decide(self) -> None:
        leaving, world = [], self._context.world
        for row in np.flatnonzero(self._intents["event"]).tolist():
            event = self._intents["event"][row]
            if event == steering.NEEDS_ROUTE:
                self._find_route(row)
            elif event == steering.BLOCKED and not steering.is_as_close_as_possible(self._bodies, row, world):
                self._step_aside(row)
            elif not (self._move_on(row) if event == steering.WOKE else self._arrive(row)):
                leaving.append(row)
        if leaving:
            self._remove(leaving)

    def _set_out(self, row: int) -> None:
        itinerary = self._itineraries[row]
        stop, goal = itinerary.stop, itinerary.stop.point
        if stop.queue is not None:
            self._head_for(row, self._end_of_queue(row), _JOINING_DISTANCE, stops=False)
            return
        if itinerary.offset.any() and self._placement.is_near(goal, goal + itinerary.offset, self._radius(row)):
            goal = goal + itinerary.offset
        self._head_for(row, goal, steering.ARRIVAL_DISTANCE, stops=bool(stop.wait) or itinerary.ends_here)

    def _head_for(self, row: int, goal: Floats, arrival_distance: float, *, stops: bool) -> None:
        intent = self._intents[row]
        self._bodies[row]["goal"] = goal
        intent["stops"], intent["arrival_distance"], intent["wake_time"] = stops, arrival_distance, math.inf
        intent["anchor_time"], intent["detour_until"], intent["gives_way"] = self._time, 0.0, False
        intent["least_left"] = intent["left_when_free"] = math.inf
        intent["gained_at"] = intent["free_at"] = intent["asked_at"] = self._time
        self._find_route(row)

    def _find_route(self, row: int) -> None:
        body, intent = self._bodies[row], self._intents[row]
        route = self._placement.route(body["position"], body["goal"], self._radius(row))
        route = body["goal"][None] if route is None else route
        corners = route[: steering.CORNERS]
        intent["corners"][: len(corners)], intent["corner_count"], intent["corner"] = corners, len(corners), 0
        intent["beyond_corners"] = np.hypot(*np.diff(route[len(corners) - 1 :], axis=0).T).sum()

    def _arrive(self, row: int) -> bool:
        """Queue, wait, stand or move on; False if they leave."""
        itinerary, intent = self._itineraries[row], self._intents[row]
        stop = itinerary.stop
        if stop.queue is not None and not self._is_served(row):
            return True
        if stop.sink is not None and self._turnstiles[stop.sink].admits(self._time, self._context.dt):
            return False
        if not (stop.sink or stop.wait or itinerary.ends_here):
            return self._move_on(row)
        # Several people cannot hold one spot; giving way lets a gathering spread around it.
        intent["gives_way"] = stop.queue is None and steering.count_rivals(self._bodies, row) > 0
        intent["arrival_distance"], intent["stops"] = _ALREADY_THERE, True
        intent["wake_time"] = math.inf if itinerary.ends_here and not stop.queue else self._time + stop.wait
        return True

    def _move_on(self, row: int) -> bool:
        itinerary = self._itineraries[row]
        if itinerary.stop.sink is not None:  # still waiting at a turnstile
            return self._arrive(row)
        if itinerary.stop.queue is not None:
            queue = self._queue(row)
            queue.members.pop(0)
            self._line_up(queue)
            if itinerary.ends_here:  # make way for the next
                itinerary.stops[-1] = Stop(queue.beside_front(self._rng))
                self._set_out(row)
                return True
        if not itinerary.advance(self._placement, self._radius(row)):
            return False
        self._set_out(row)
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

    def _is_served(self, row: int) -> bool:
        """Join the queue; True on reaching its front."""
        queue, identity = self._queue(row), int(self._bodies[row]["id"])
        if identity in queue.members:
            return queue.members[0] == identity
        queue.members.append(identity)
        self._line_up(queue)
        return False

    def _line_up(self, queue: Queue) -> None:
        """Send the members to their places, and those on their way to the new end of the line."""
        for row, itinerary in enumerate(self._itineraries):
            identity = int(self._bodies[row]["id"])
            if identity in queue.members:
                place = queue.members.index(identity)
                if place or self._intents[row]["wake_time"] == math.inf:  # leave the one being served alone
                    tolerance = _ALREADY_THERE if place else steering.ARRIVAL_DISTANCE
                    self._head_for(row, queue.slot(place), tolerance, stops=True)
            elif itinerary.stop.queue and self._queue(row) is queue and self._intents[row]["event"] != steering.WOKE:
                self._set_out(row)

    def _step_aside(self, row: int) -> None:
        body, intent, world = self._bodies[row], self._intents[row], self._context.world
        if steering.is_off_route(body, intent, world):
            self._find_route(row)
        steering.step_aside(body, intent, world, self._time, self._rng)

    def _radius(self, row: int) -> float:
        return float(self._bodies[row]["radius"])
