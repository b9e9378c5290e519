"""Opposing streams take turns in narrow passages, and people who wait or stand keep out of the others' lanes.

One-way traffic never waits. narrows.py finds the passages and lanes.
"""

import math
from typing import Any

import numpy as np

from dynosim.agents.behaviour.narrows import MAX_LANE_POINTS, STALL_TIME, find_passages
from dynosim.agents.behaviour.steering import MAX_GATES
from dynosim.agents.bodies import CrowdModel
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, clearance, line_is_clear

_JOIN_TIME = 6.0  # seconds for which people may still enter, once someone waits on the other side
_ENTERED_DISTANCE = 0.3  # metres from the first gate, within which a person counts as inside the passage
_JAM_TIME = 5.0  # seconds that a jam lasts after it was last detected
_JAM_RADIUS = 2.5  # metres within which people are counted, and a jam spreads
_JAM_MIN_PEOPLE = 4  # within that radius, for a jam to continue
_SIDESTEP_INTERVAL = 1.25  # seconds between one detour and the next
_TURN_TIMEOUT = 7.0  # seconds stalled before a turn is given up, since the others may have no room to yield

_LANE_CLEARANCE = 0.2  # metres between the bodies of a waiting and a passing person
_MAX_INTRUSION = 0.25  # metres into a lane, beyond which a waiting spot is rejected
_DIRECTIONS = 12  # of the waiting spots that are tried, on each ring
_RINGS = 4  # of waiting spots around a person; more reach further but are slower
_RING_SPACING = 0.35  # metres
_DISTANCE_WEIGHT = 0.15  # cost per metre walked to a waiting spot; a metre of intrusion costs 1
_MAX_POINTS = 256  # lane points that one person avoids; bounds the time in a dense crowd
_CONTACT_GAP = 0.3  # metres between bodies, below which two people obstruct each other
_SAME_GATE_DISTANCE = 0.5  # metres; first gates this close belong to one passage
_YIELD_TIME = 0.8  # seconds stalled before yielding where two passages meet, and the duration of that detour
_DOORWAY_RADIUS = 1.0  # metres from a gate, within which two people can wedge each other
_WEDGED_SPEED = 0.3  # times the preferred speed; a slower person in a doorway counts as wedged
_BACK_OFF_SPEED = 0.3  # times the preferred speed, when backing away from a wedged person
_NOTICE_GAP = 1.0  # metres between bodies, at which a standing person notices a stalled one
_STAND_ASIDE_TIME = 2.0  # seconds that a standing person stays aside after last being in a lane


def take_turns(bodies: Records, intents: Records, walls: Walls, time: float, until: float, model: CrowdModel) -> None:
    """Decide who goes and who waits. People in the way get a detour that lasts `until` the next call."""
    lanes, lane_sizes = np.empty((len(bodies), MAX_LANE_POINTS, 4)), np.empty(len(bodies), np.int64)
    _detect_jams(bodies, intents, walls, time, model.patience)
    if not find_passages(bodies, intents, walls, time, model.passing_room, lanes, lane_sizes):
        return
    rows = np.flatnonzero(intents["gate_count"])
    is_under_way = intents["has_turn"][rows] | (intents["gate_distance"][rows] < _ENTERED_DISTANCE)
    rows = rows[np.lexsort((intents["request_time"][rows], ~is_under_way))]
    _grant_turns(intents, rows, int(is_under_way.sum()))
    _clear_lanes(bodies, intents, walls, lanes, lane_sizes, time, until)


@compiled
def _detect_jams(bodies: Records, intents: Records, walls: Walls, time: float, patience: float) -> None:
    """Mark stalled people as jammed, so that wider passages count as narrow. A longer stall ends their turn."""
    for person in range(len(intents)):
        body, intent = bodies[person], intents[person]
        stalled_for = time - max(intent.stall_start, intent.flow_time) - body.tau
        is_slow = length(body.velocity[0], body.velocity[1]) < 0.6 * body.speed
        if time < intent.jammed_until and intent.gate_count and (is_slow or intent.waits):
            _spread_jam(bodies, intents, person, time)
        if stalled_for > patience:
            intent.jammed_until, reach = time + _JAM_TIME, 4 * body.radius
            is_idle = not intent.gate_count and time > intent.detour_until + _SIDESTEP_INTERVAL
            if is_idle and clearance(walls, body.position[0], body.position[1], 2 * reach) < reach:
                intent.anchor_time = -np.inf  # sliding back along a wall is not progress, so force a sidestep
        if stalled_for > _TURN_TIMEOUT and intent.has_turn:
            intent.has_turn, intent.request_time, intent.stall_start = False, time, time


@compiled
def _spread_jam(bodies: Records, intents: Records, person: int, time: float) -> None:
    """Extend a person's jam while a crowd is near. A waiting person also marks everyone near as jammed."""
    x, y = bodies[person].position[0], bodies[person].position[1]
    crowd = 0
    for other in range(len(bodies)):
        if (bodies[other].position[0] - x) ** 2 + (bodies[other].position[1] - y) ** 2 < _JAM_RADIUS**2:
            crowd += 1
    if crowd < _JAM_MIN_PEOPLE:
        return
    intents[person].jammed_until = time + _JAM_TIME
    for other in range(len(bodies) if intents[person].waits else 0):
        if (bodies[other].position[0] - x) ** 2 + (bodies[other].position[1] - y) ** 2 < _JAM_RADIUS**2:
            intents[other].jammed_until = time + _JAM_TIME


@compiled
def _grant_turns(intents: Records, rows: Ints, under_way: int) -> None:
    """Grant turns in order of request, after the first `under_way` rows. People going the same way share a turn."""
    slots, count = _number_gates(intents, rows)
    # By gate and direction: opposing requests made after this time must wait.
    closed_from, flow_time = np.full((count, 8), np.inf), np.zeros(count)
    for place, row in enumerate(rows):
        intent = intents[row]
        request_time, may_go = -1.0 if place < under_way else intent.request_time, True
        for gate in range(intent.gate_count):
            for turned in range(3, 6):
                may_go &= request_time <= closed_from[slots[place, gate], (intent.octants[gate] + turned) % 8]
        intent.has_turn, intent.waits = may_go, not may_go
        for gate in range(intent.gate_count):
            slot, octant = slots[place, gate], intent.octants[gate]
            closes_at = -np.inf if may_go else intent.request_time + _JOIN_TIME
            closed_from[slot, octant] = min(closed_from[slot, octant], closes_at)
            if intent.gate_distance == 0:
                flow_time[slot] = max(flow_time[slot], intent.progress_time)
    for place, row in enumerate(rows):
        for gate in range(intents[row].gate_count):
            intents[row].flow_time = max(intents[row].flow_time, flow_time[slots[place, gate]])


@compiled
def _number_gates(intents: Records, rows: Ints) -> tuple[Ints, int]:
    """The gates of each of `rows` as consecutive indices, and the number of indices."""
    numbers, slots = {0: 0}, np.empty((len(rows), MAX_GATES), np.int64)
    for place, row in enumerate(rows):
        for gate in range(intents[row].gate_count):
            slots[place, gate] = numbers.setdefault(intents[row].gates[gate], len(numbers))
    return slots, len(numbers)


@compiled
def _clear_lanes(
    bodies: Records, intents: Records, walls: Walls, lanes: Floats, lane_sizes: Ints, time: float, until: float
) -> None:
    """Set detours for people who wait, or who stand in the lane of a stalled person with a turn."""
    points = np.empty((_MAX_POINTS, 5))
    movers = np.array([row for row in range(len(intents)) if intents[row].has_turn], np.int64)
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        if intent.has_turn:
            _back_off_if_wedged(bodies, intents, person, movers, until)
            rival = _find_priority_mover(bodies, intents, person, movers, time)
            if rival >= 0:
                size = _collect_lane_points(bodies, person, movers[rival : rival + 1], lanes, lane_sizes, walls, points)
                if _intrusion(points, size, body.position[0], body.position[1]) > 0:
                    intent.detour[0], intent.detour[1] = escape_velocity(body, walls, points, size)
                    intent.detour_until = intent.anchor_time = max(until, time + _YIELD_TIME)
            continue
        stands = intent.arrival_distance < 0
        if not (intent.waits or (stands and _is_in_the_way(bodies, intents, person, movers, time))):
            continue
        size = _collect_lane_points(bodies, person, movers, lanes, lane_sizes, walls, points)
        x, y = body.position[0], body.position[1]
        if not intent.waits:  # stay away from the goal while it lies in a lane
            if max(_intrusion(points, size, x, y), _intrusion(points, size, body.goal[0], body.goal[1])) == 0:
                continue
            intent.yield_until = time + _STAND_ASIDE_TIME
        intent.detour[0], intent.detour[1] = escape_velocity(body, walls, points, size)
        intent.detour_until = intent.anchor_time = until


@compiled
def _back_off_if_wedged(bodies: Records, intents: Records, person: int, movers: Ints, until: float) -> None:
    """Two people who reach a door together wedge each other, so the one further from it backs away."""
    body, intent = bodies[person], intents[person]
    if intent.gate_distance > 2 * _DOORWAY_RADIUS:
        return
    own_distance = length(body.position[0] - intent.first_gate[0], body.position[1] - intent.first_gate[1])
    for mover in movers:
        other, gate = bodies[mover], intents[mover].first_gate
        dx, dy = body.position[0] - other.position[0], body.position[1] - other.position[1]
        distance = max(length(dx, dy), 1e-9)
        if mover == person or distance > body.radius + other.radius + _CONTACT_GAP:
            continue
        other_distance = length(other.position[0] - gate[0], other.position[1] - gate[1])
        progress = other.velocity[0] * other.desired[0] + other.velocity[1] * other.desired[1]
        is_wedged = progress < (_WEDGED_SPEED * other.speed) * other.speed
        is_same_gate = length(gate[0] - intent.first_gate[0], gate[1] - intent.first_gate[1]) <= _SAME_GATE_DISTANCE
        if is_same_gate and is_wedged and other_distance < min(own_distance, _DOORWAY_RADIUS):
            speed = _BACK_OFF_SPEED * body.speed
            intent.detour[0], intent.detour[1] = speed * dx / distance, speed * dy / distance
            intent.detour_until = intent.anchor_time = until
            return


@compiled
def _find_priority_mover(bodies: Records, intents: Records, person: int, movers: Ints, time: float) -> int:
    """Where two passages meet, two people may both have a turn. The index in `movers` of one to yield to, or -1."""
    body, intent = bodies[person], intents[person]
    if time - intent.stall_start <= _YIELD_TIME:
        return -1
    for place in range(len(movers)):
        other, theirs = bodies[movers[place]], intents[movers[place]]
        is_earlier = (theirs.request_time, movers[place]) < (intent.request_time, person)
        apart = length(theirs.first_gate[0] - intent.first_gate[0], theirs.first_gate[1] - intent.first_gate[1])
        is_touching = _distance(body, other) < body.radius + other.radius + _CONTACT_GAP
        if is_earlier and is_touching and apart > _SAME_GATE_DISTANCE:
            return place
    return -1


@compiled
def _is_in_the_way(bodies: Records, intents: Records, person: int, movers: Ints, time: float) -> bool:
    body, is_noticed = bodies[person], time < intents[person].yield_until
    for mover in movers:
        if time - intents[mover].stall_start > STALL_TIME:
            is_noticed |= _distance(body, bodies[mover]) < body.radius + bodies[mover].radius + _NOTICE_GAP
    return is_noticed


@compiled
def _collect_lane_points(
    bodies: Records, person: int, movers: Ints, lanes: Floats, lane_sizes: Ints, walls: Walls, points: Floats
) -> int:
    """Fill `points` with visible lane points: x, y, direction, and the distance to keep. Return their number."""
    x, y, size = bodies[person].position[0], bodies[person].position[1], 0
    for mover in movers:
        if abs(bodies[mover].position[0] - x) + abs(bodies[mover].position[1] - y) > 20.0:
            continue
        keep = bodies[person].radius + bodies[mover].radius + _LANE_CLEARANCE
        for point in range(lane_sizes[mover]):
            near_x, near_y = lanes[mover, point, 0], lanes[mover, point, 1]
            if size == _MAX_POINTS or (near_x - x) ** 2 + (near_y - y) ** 2 > (keep + _RINGS * _RING_SPACING) ** 2:
                continue
            is_new = True  # the lanes of one stream overlap, so skip duplicates
            for known in range(size):
                is_new &= abs(points[known, 0] - near_x) + abs(points[known, 1] - near_y) > 0.2
            if is_new and line_is_clear(walls, x, y, near_x, near_y, 0.0):
                for column in range(4):
                    points[size, column] = lanes[mover, point, column]
                points[size, 4] = keep
                size += 1
    return size


@inlined
def _distance(body: Any, other: Any) -> float:
    return length(body.position[0] - other.position[0], body.position[1] - other.position[1])


@compiled
def _intrusion(points: Floats, size: int, x: float, y: float) -> float:
    """How far (x, y) lies inside the lanes, in metres."""
    deepest = 0.0
    for point in range(size):
        deepest = max(deepest, points[point, 4] - length(points[point, 0] - x, points[point, 1] - y))
    return deepest


@compiled
def escape_velocity(body: Any, walls: Walls, points: Floats, size: int) -> tuple[float, float]:
    """The velocity towards the best spot outside the lanes. If there is none, retreat in the lanes' direction."""
    x, y = body.position[0], body.position[1]
    best_cost = intrusion = _intrusion(points, size, x, y)
    margin = min(body.radius, 0.9 * clearance(walls, x, y, 2 * body.radius))
    to_x = to_y = 0.0
    for ring in range(1, _RINGS + 1):
        distance = ring * _RING_SPACING
        if _DISTANCE_WEIGHT * distance >= best_cost:
            break
        for direction in range(_DIRECTIONS):
            angle = math.tau * direction / _DIRECTIONS
            dx, dy = distance * math.cos(angle), distance * math.sin(angle)
            spot_intrusion = _intrusion(points, size, x + dx, y + dy)
            cost = spot_intrusion + _DISTANCE_WEIGHT * distance
            if cost < best_cost and line_is_clear(walls, x, y, x + dx, y + dy, margin):
                best_cost, intrusion, to_x, to_y = cost, spot_intrusion, dx, dy
    if intrusion > _MAX_INTRUSION:
        nearest = math.inf
        for point in range(size):
            distance = length(points[point, 0] - x, points[point, 1] - y)
            if distance < nearest:
                nearest = distance
                to_x, to_y = points[point, 0] + points[point, 2] - x, points[point, 1] + points[point, 3] - y
    scale = body.speed / max(length(to_x, to_y), 2 * _RING_SPACING)
    return scale * to_x, scale * to_y
