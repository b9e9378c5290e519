"""Opposed streams take turns wherever two cannot pass. One-way traffic is never held back."""

import math
from typing import Any

import numpy as np

from dynosim.agents.behaviour.narrows import HELD_UP, LANE_POINTS, survey
from dynosim.agents.behaviour.steering import GATES
from dynosim.agents.bodies import CrowdModel
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, clearance, line_is_clear

_TURN = 6.0  # seconds for which a stream may still be joined, once someone waits on the other side
_INSIDE = 0.3  # metres from the first gate
_JAMMED_FOR = 5.0  # seconds
_JAM_SEEN_FROM, _CROWD = 2.5, 4  # metres, and the people within them
_BETWEEN_SIDESTEPS = 1.25  # seconds
_GIVE_UP_AFTER = 7.0  # seconds; those who should make way may have nowhere to go

_ELBOW_ROOM = 0.2  # between someone who waits and someone who passes
_TOO_TIGHT = 0.25  # metres short of that, at which a spot is no use
_DIRECTIONS, _RINGS, _RING_SPACING = 12, 4, 0.35  # the spots that are tried
_EFFORT = 0.15  # metres of room that a metre's walk is worth
_MOST_POINTS = 256
_TOUCHING = 0.3  # metres between bodies
_SAME_GATE = 0.5
_YIELD_TIME = 0.8  # seconds
_MOUTH = 1.0  # metres from a gate
_WEDGED = 0.3  # of someone's speed
_BACK = 0.3  # likewise
_CLOSE = 1.0  # metres between bodies, at which someone who stands sees that they are in the way
_POLITE_FOR = 2.0  # seconds


def take_turns(bodies: Records, intents: Records, walls: Walls, time: float, until: float, model: CrowdModel) -> None:
    """Decide who goes and who waits; those in the way get a detour that lasts `until` the next call."""
    lanes, lane_sizes = np.empty((len(bodies), LANE_POINTS, 4)), np.empty(len(bodies), np.int64)
    _lose_patience(bodies, intents, walls, time, model.patience)
    if not survey(bodies, intents, walls, time, model.passing_room, lanes, lane_sizes):
        return
    rows = np.flatnonzero(intents["gate_count"])
    is_under_way = intents["has_turn"][rows] | (intents["first_gate_in"][rows] < _INSIDE)
    rows = rows[np.lexsort((intents["asked_at"][rows], ~is_under_way))]
    _grant(intents, rows, int(is_under_way.sum()))
    make_way(bodies, intents, np.flatnonzero(intents["has_turn"]), walls, lanes, lane_sizes, time, until)


@compiled
def _lose_patience(bodies: Records, intents: Records, walls: Walls, time: float, patience: float) -> None:
    """For someone held up, wider passages count as narrow too; held up for longer, they let the other side try."""
    for person in range(len(intents)):
        body, intent = bodies[person], intents[person]
        held_up = time - max(intent.free_at, intent.flowed_at) - body.tau
        is_slow = length(body.velocity[0], body.velocity[1]) < 0.6 * body.speed
        if time < intent.jammed_until and intent.gate_count and (is_slow or intent.waits):
            _spread_jam(bodies, intents, person, time)
        if held_up > patience:
            intent.jammed_until, reach = time + _JAMMED_FOR, 4 * body.radius
            is_idle = not intent.gate_count and time > intent.detour_until + _BETWEEN_SIDESTEPS
            if is_idle and clearance(walls, body.position[0], body.position[1], 2 * reach) < reach:
                intent.anchor_time = -np.inf  # being pushed back along a wall is no headway: step aside
        if held_up > _GIVE_UP_AFTER and intent.has_turn:
            intent.has_turn, intent.asked_at, intent.free_at = False, time, time


@compiled
def _spread_jam(bodies: Records, intents: Records, person: int, time: float) -> None:
    """A jam lasts while there is a crowd. All who come upon people waiting in it take turns too."""
    x, y = bodies[person].position[0], bodies[person].position[1]
    crowd = 0
    for other in range(len(bodies)):
        if (bodies[other].position[0] - x) ** 2 + (bodies[other].position[1] - y) ** 2 < _JAM_SEEN_FROM**2:
            crowd += 1
    if crowd < _CROWD:
        return
    intents[person].jammed_until = time + _JAMMED_FOR
    for other in range(len(bodies) if intents[person].waits else 0):
        if (bodies[other].position[0] - x) ** 2 + (bodies[other].position[1] - y) ** 2 < _JAM_SEEN_FROM**2:
            intents[other].jammed_until = time + _JAMMED_FOR


@compiled
def _grant(intents: Records, rows: Ints, under_way: int) -> None:
    """First come, first served, after the first `under_way` rows. All who go the same way may go together."""
    slots, count = _number_gates(intents, rows)
    # By gate and direction: whoever asked after this time must not come the other way.
    closed_from, flowed_at = np.full((count, 8), np.inf), np.zeros(count)
    for place, row in enumerate(rows):
        intent = intents[row]
        asked_at, may_go = -1.0 if place < under_way else intent.asked_at, True
        for gate in range(intent.gate_count):
            for turned in range(3, 6):
                may_go &= asked_at <= closed_from[slots[place, gate], (intent.octants[gate] + turned) % 8]
        intent.has_turn, intent.waits = may_go, not may_go
        for gate in range(intent.gate_count):
            slot, octant = slots[place, gate], intent.octants[gate]
            closed_from[slot, octant] = min(closed_from[slot, octant], -np.inf if may_go else intent.asked_at + _TURN)
            if intent.first_gate_in == 0:
                flowed_at[slot] = max(flowed_at[slot], intent.gained_at)
    for place, row in enumerate(rows):
        for gate in range(intents[row].gate_count):
            intents[row].flowed_at = max(intents[row].flowed_at, flowed_at[slots[place, gate]])


@compiled
def _number_gates(intents: Records, rows: Ints) -> tuple[Ints, int]:
    """The gates of each of `rows` as small numbers, and how many there are."""
    numbers, slots = {0: 0}, np.empty((len(rows), GATES), np.int64)
    for place, row in enumerate(rows):
        for gate in range(intents[row].gate_count):
            slots[place, gate] = numbers.setdefault(intents[row].gates[gate], len(numbers))
    return slots, len(numbers)


@compiled
def make_way(
    bodies: Records,
    intents: Records,
    goers: Ints,
    walls: Walls,
    lanes: Floats,
    lane_sizes: Ints,
    time: float,
    until: float,
) -> None:
    """Set the detours of all who wait, and of those who stand in the way of someone held up."""
    points = np.empty((_MOST_POINTS, 5))
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        if intent.has_turn:
            _let_first(bodies, intents, person, goers, until)
            rival = _rival(bodies, intents, person, goers, time)
            if rival >= 0:
                size = _points_near(bodies, person, goers[rival : rival + 1], lanes, lane_sizes, walls, points)
                if _intrusion(points, size, body.position[0], body.position[1]) > 0:
                    intent.detour[0], intent.detour[1] = _way_out(body, walls, points, size)
                    intent.detour_until = intent.anchor_time = max(until, time + _YIELD_TIME)
            continue
        stands = intent.arrival_distance < 0
        if not (intent.waits or (stands and _is_in_the_way(bodies, intents, person, goers, time))):
            continue
        size = _points_near(bodies, person, goers, lanes, lane_sizes, walls, points)
        x, y = body.position[0], body.position[1]
        if not intent.waits:  # stay off one's own spot for as long as someone needs it
            if max(_intrusion(points, size, x, y), _intrusion(points, size, body.goal[0], body.goal[1])) == 0:
                continue
            intent.polite_until = time + _POLITE_FOR
        intent.detour[0], intent.detour[1] = _way_out(body, walls, points, size)
        intent.detour_until = intent.anchor_time = until


@compiled
def _let_first(bodies: Records, intents: Records, person: int, goers: Ints, until: float) -> None:
    """Two who reach a door together wedge each other: the one further from it falls back."""
    body, intent = bodies[person], intents[person]
    if intent.first_gate_in > 2 * _MOUTH:
        return
    own = length(body.position[0] - intent.first_gate[0], body.position[1] - intent.first_gate[1])
    for goer in goers:
        other, gate = bodies[goer], intents[goer].first_gate
        dx, dy = body.position[0] - other.position[0], body.position[1] - other.position[1]
        distance = max(length(dx, dy), 1e-9)
        if goer == person or distance > body.radius + other.radius + _TOUCHING:
            continue
        theirs = length(other.position[0] - gate[0], other.position[1] - gate[1])
        pace = other.velocity[0] * other.desired[0] + other.velocity[1] * other.desired[1]
        is_same_gate = length(gate[0] - intent.first_gate[0], gate[1] - intent.first_gate[1]) <= _SAME_GATE
        if is_same_gate and theirs < min(own, _MOUTH) and pace < (_WEDGED * other.speed) * other.speed:
            intent.detour[0], intent.detour[1] = _BACK * body.speed * dx / distance, _BACK * body.speed * dy / distance
            intent.detour_until = intent.anchor_time = until
            return


@compiled
def _rival(bodies: Records, intents: Records, person: int, goers: Ints, time: float) -> int:
    """Where two passages meet, both may have their turn. The place in `goers` of whoever goes first, or -1."""
    body, intent = bodies[person], intents[person]
    if time - intent.free_at <= _YIELD_TIME:
        return -1
    for place in range(len(goers)):
        other, theirs = bodies[goers[place]], intents[goers[place]]
        is_earlier = (theirs.asked_at, goers[place]) < (intent.asked_at, person)
        apart = length(theirs.first_gate[0] - intent.first_gate[0], theirs.first_gate[1] - intent.first_gate[1])
        if is_earlier and _distance(body, other) < body.radius + other.radius + _TOUCHING and apart > _SAME_GATE:
            return place
    return -1


@compiled
def _is_in_the_way(bodies: Records, intents: Records, person: int, goers: Ints, time: float) -> bool:
    body, is_noticed = bodies[person], time < intents[person].polite_until
    for goer in goers:
        if time - intents[goer].free_at > HELD_UP:
            is_noticed |= _distance(body, bodies[goer]) < body.radius + bodies[goer].radius + _CLOSE
    return is_noticed


@compiled
def _points_near(
    bodies: Records, person: int, goers: Ints, lanes: Floats, lane_sizes: Ints, walls: Walls, points: Floats
) -> int:
    """Fill `points` with the lanes' points in sight: x, y, direction, and the distance to keep. Return how many."""
    x, y, size = bodies[person].position[0], bodies[person].position[1], 0
    for goer in goers:
        if abs(bodies[goer].position[0] - x) + abs(bodies[goer].position[1] - y) > 20.0:
            continue
        keep = bodies[person].radius + bodies[goer].radius + _ELBOW_ROOM
        for point in range(lane_sizes[goer]):
            near_x, near_y = lanes[goer, point, 0], lanes[goer, point, 1]
            if size == _MOST_POINTS or (near_x - x) ** 2 + (near_y - y) ** 2 > (keep + _RINGS * _RING_SPACING) ** 2:
                continue
            is_new = True  # a stream's lanes lie on top of each other
            for known in range(size):
                is_new &= abs(points[known, 0] - near_x) + abs(points[known, 1] - near_y) > 0.2
            if is_new and line_is_clear(walls, x, y, near_x, near_y, 0.0):
                for column in range(4):
                    points[size, column] = lanes[goer, point, column]
                points[size, 4] = keep
                size += 1
    return size


@inlined
def _distance(body: Any, other: Any) -> float:
    return length(body.position[0] - other.position[0], body.position[1] - other.position[1])


@compiled
def _intrusion(points: Floats, size: int, x: float, y: float) -> float:
    deepest = 0.0
    for point in range(size):
        deepest = max(deepest, points[point, 4] - length(points[point, 0] - x, points[point, 1] - y))
    return deepest


@compiled
def _way_out(body: Any, walls: Walls, points: Floats, size: int) -> tuple[float, float]:
    """The velocity to the nearest spot off the lanes; if there is none, back along them."""
    x, y = body.position[0], body.position[1]
    least = intrusion = _intrusion(points, size, x, y)
    room = min(body.radius, 0.9 * clearance(walls, x, y, 2 * body.radius))
    to_x = to_y = 0.0
    for ring in range(1, _RINGS + 1):
        distance = ring * _RING_SPACING
        if _EFFORT * distance >= least:
            break
        for direction in range(_DIRECTIONS):
            angle = math.tau * direction / _DIRECTIONS
            dx, dy = distance * math.cos(angle), distance * math.sin(angle)
            there = _intrusion(points, size, x + dx, y + dy)
            if there + _EFFORT * distance < least and line_is_clear(walls, x, y, x + dx, y + dy, room):
                least, intrusion, to_x, to_y = there + _EFFORT * distance, there, dx, dy
    if intrusion > _TOO_TIGHT:
        nearest = math.inf
        for point in range(size):
            distance = length(points[point, 0] - x, points[point, 1] - y)
            if distance < nearest:
                nearest = distance
                to_x, to_y = points[point, 0] + points[point, 2] - x, points[point, 1] + points[point, 3] - y
    scale = body.speed / max(length(to_x, to_y), 2 * _RING_SPACING)
    return scale * to_x, scale * to_y
