"""Finds the next passage on each person's route that is too narrow for two: a door, a gap or a tight corridor.

A passage is a sequence of gates. A gate is the cell of a coarse grid that holds the middle of a gap. Everyone who uses
a passage finds the same gates, so a floor plan needs no marked doors. A lane is the part of a person's route that
others must keep clear during that person's turn.
"""

import math
from typing import Any

import numpy as np

from dynosim.agents.behaviour.steering import MAX_GATES
from dynosim.core.arrays import Floats, Ints, Records, compiled
from dynosim.core.geometry import length
from dynosim.world.walls import MAX_CONTACTS, Walls, clearance, contacts

MAX_LANE_POINTS = 48  # stored per person
STALL_TIME = 1.5  # seconds without progress before someone counts as stalled
_LANE_SPACING = 0.3  # metres between a lane's points: less than a body's width
_GATE_CELL = 0.4  # metres; too small to hold the middles of two passages
_SEARCH_STEP = 0.2  # metres between the points of a route that are tested for a gap
MIN_CLEARANCE = 0.03  # metres by which a gap must be wider than a body
_JAMMED_WIDTH = 10.0  # body radii; people in a jam take turns in any narrower passage
_LOOKAHEAD = 2.5  # metres of route that are searched
_LONG_LOOKAHEAD = 7.0  # metres, for people who are stalled or waiting
_PASSAGE_MARGIN = 1.2  # metres; a turn lasts this far past the last gate, and gates this close are one passage
_EXIT_LENGTH = 2.4  # metres of lane past the last gate
_APPROACH_LENGTH = 1.2  # metres of lane ahead of the person, and before the first gate


@compiled
def find_passages(
    bodies: Records, intents: Records, walls: Walls, time: float, passing_room: float, lanes: Floats, lane_sizes: Ints
) -> int:
    """Set each person's gates and lane. Return how many people have gates."""
    surfaces, old_gates = np.empty((MAX_CONTACTS, 3)), np.empty(MAX_GATES, np.int64)
    requests = 0
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        old_count, lane_sizes[person], body.near_narrows = intent.gate_count, 0, False
        if intent.arrival_distance < 0 or intent.watches_robot or body.speed == 0:
            intent.gate_count, intent.has_turn, intent.waits = 0, False, False
            continue
        for gate in range(old_count):
            old_gates[gate] = intent.gates[gate]
        from_x, from_y = body.position[0] - intent.last_gate[0], body.position[1] - intent.last_gate[1]
        past_last = length(from_x, from_y)
        lookahead = _LONG_LOOKAHEAD if time - intent.stall_start > STALL_TIME or intent.waits else _LOOKAHEAD
        if old_count and not intent.waits:  # keep a passage that was requested from afar in range, but not the next one
            lookahead = max(lookahead, min(intent.gate_distance + _PASSAGE_MARGIN, _LONG_LOOKAHEAD))
        width = _JAMMED_WIDTH * body.radius if time < intent.jammed_until else 4 * body.radius + passing_room
        first, last = find_gates(body, intent, walls, width, lookahead, surfaces)
        is_same = False
        for gate in range(intent.gate_count):
            for old in range(old_count):
                is_same |= intent.gates[gate] == old_gates[old]
        is_slow = length(body.velocity[0], body.velocity[1]) < 0.5 * body.speed  # probably still among waiting people
        is_leaving = past_last < (3 if is_slow else 1) * _PASSAGE_MARGIN
        if not intent.gate_count and old_count and intent.has_turn and is_leaving:
            angle = intent.octants[old_count - 1] * math.pi / 4
            is_through = from_x * math.cos(angle) + from_y * math.sin(angle) > 0
            intent.gate_count = old_count
            first, last = (0.0, -min(past_last, _PASSAGE_MARGIN)) if is_through else (past_last, past_last)
        elif not (is_same or (intent.waits and intent.gate_count)):  # waiting people keep their place in line
            intent.request_time, intent.has_turn, intent.waits = time, False, False
        if intent.gate_count:
            intent.gate_distance, body.near_narrows = first, True
            lane_sizes[person] = _trace_lane(body, intent, first, last, lanes[person])
            requests += 1
    return requests


@compiled
def _point_on_route(body: Any, intent: Any, distance: float) -> tuple[float, float, float, float]:
    """The point at `distance` along the route, and the direction there. NaN beyond the route's end."""
    x, y = body.position[0], body.position[1]
    for corner in range(intent.corner, intent.corner_count):
        dx, dy = intent.corners[corner, 0] - x, intent.corners[corner, 1] - y
        leg = length(dx, dy)
        if distance < leg:
            return x + distance * dx / leg, y + distance * dy / leg, dx / leg, dy / leg
        x, y, distance = x + dx, y + dy, distance - leg
    return math.nan, math.nan, 0.0, 0.0


@compiled
def find_gates(
    body: Any, intent: Any, walls: Walls, width: float, lookahead: float, surfaces: Floats
) -> tuple[float, float]:
    """Store the gates of the next passage narrower than `width`. Return the distances to its first and last gate."""
    intent.gate_count, distance, first, last = 0, 0.0, 0.0, 0.0
    spare = 2 * _SEARCH_STEP
    while distance <= lookahead and intent.gate_count < MAX_GATES:
        x, y, ahead_x, ahead_y = _point_on_route(body, intent, distance)
        if math.isnan(x):
            break
        # No gap is nearer than `spare`, so skip that far. A wide search is slow, and helps only away from walls.
        spare = clearance(walls, x, y, width / 2 + min(2 * max(spare, _SEARCH_STEP), _LOOKAHEAD)) - width / 2
        if spare < 0:
            reach = width / 2 - spare + _SEARCH_STEP
            middle_x, middle_y, across_x, across_y = _find_gap(walls, x, y, ahead_x, ahead_y, width, reach, surfaces)
            if not math.isnan(middle_x):
                first = first if intent.gate_count else distance
                can_pass = length(across_x, across_y) > 5 * body.radius
                last = distance
                lookahead = (min(last, first + _PASSAGE_MARGIN) if can_pass else last) + _PASSAGE_MARGIN
                _add_gate(intent, middle_x, middle_y, across_y, -across_x)
        distance += max(spare, _SEARCH_STEP)
    return first, last


@compiled
def _find_gap(
    walls: Walls, x: float, y: float, ahead_x: float, ahead_y: float, width: float, reach: float, surfaces: Floats
) -> tuple[float, float, float, float]:
    """The middle of a gap narrower than `width` at (x, y), and the vector across it from right to left; or NaN."""
    count = contacts(walls, x, y, reach, surfaces)
    for right in range(count):
        for left in range(count):
            ax, ay, a = surfaces[right, 0], surfaces[right, 1], surfaces[right, 2]
            bx, by, b = surfaces[left, 0], surfaces[left, 1], surfaces[left, 2]
            is_between = ahead_x * ay - ahead_y * ax > 0 > ahead_x * by - ahead_y * bx and ax * bx + ay * by < -0.5
            if is_between and length(a * ax - b * bx, a * ay - b * by) < width - 1e-6:
                return x - (a * ax + b * bx) / 2, y - (a * ay + b * by) / 2, a * ax - b * bx, a * ay - b * by
    return math.nan, math.nan, 0.0, 0.0


@compiled
def body_fits(walls: Walls, route: Floats, radius: float) -> bool:
    """Whether every gap along a polyline is wide enough for a body."""
    surfaces, width = np.empty((MAX_CONTACTS, 3)), 2 * radius + MIN_CLEARANCE
    for leg in range(len(route) - 1):
        x, y = route[leg, 0], route[leg, 1]
        dx, dy = route[leg + 1, 0] - x, route[leg + 1, 1] - y
        steps = int(length(dx, dy) / MIN_CLEARANCE) + 1
        for step in range(steps):
            at_x, at_y = x + dx * step / steps, y + dy * step / steps
            if not math.isnan(_find_gap(walls, at_x, at_y, dx, dy, width, width, surfaces)[0]):
                return False
    return True


@compiled
def _add_gate(intent: Any, x: float, y: float, ahead_x: float, ahead_y: float) -> None:
    # The offset keeps the middles of doors, which lie on round coordinates, off the borders of cells.
    gate = (math.floor(x / _GATE_CELL + 0.43) << 31) + math.floor(y / _GATE_CELL + 0.43)
    count = intent.gate_count
    if count < MAX_GATES and (count == 0 or intent.gates[count - 1] != gate):
        intent.gates[count], intent.octants[count] = gate, round(math.atan2(ahead_y, ahead_x) * 4 / math.pi) % 8
        intent.gate_count += 1
    if count == 0:
        intent.first_gate[0], intent.first_gate[1] = x, y
    intent.last_gate[0], intent.last_gate[1] = x, y


@compiled
def _trace_lane(body: Any, intent: Any, first: float, last: float, lane: Floats) -> int:
    """Fill `lane` with (x, y, direction x, direction y) along the route. Return the number of points."""
    size, distance = 0, 0.0
    while distance <= last + _EXIT_LENGTH and size < MAX_LANE_POINTS:
        x, y, ahead_x, ahead_y = _point_on_route(body, intent, distance)
        if math.isnan(x):
            break
        if distance <= _APPROACH_LENGTH or distance >= first - _APPROACH_LENGTH:
            lane[size, 0], lane[size, 1], lane[size, 2], lane[size, 3] = x, y, ahead_x, ahead_y
            size += 1
        distance += _LANE_SPACING
    return size
