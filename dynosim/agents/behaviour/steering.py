"""Each person's desired velocity along their route, and the detection of people who are blocked or stuck."""

import math
from typing import Any

import numpy as np

from dynosim.agents.bodies import NO_GROUP
from dynosim.core.arrays import Floats, Records, compiled, inlined, record_type
from dynosim.core.geometry import closest_on_segment, length
from dynosim.world.corners import LOST, next_corner
from dynosim.world.walls import Walls
from dynosim.world.world import World

ARRIVAL_DISTANCE = 0.3  # metres from a waypoint at which it counts as reached
MAX_CORNERS = 6  # route corners stored per person; a longer route is planned again when they run out
MAX_GATES = 24  # gates stored per person; see narrows.py
INTENT = record_type(
    [
        ("corners", np.float64, (MAX_CORNERS, 2)),
        ("corner_count", np.int64),
        ("corner", np.int64),
        ("brakes", np.bool_),  # slow down for the goal, rather than walk through it
        ("yields_goal", np.bool_),  # stay where pushed by others, rather than return to the goal
        ("arrival_distance", np.float64),  # metres; negative once the person has arrived
        ("wake_time", np.float64),  # when the wait at a stop ends
        ("anchor", np.float64, 2),  # the position at the last check for being blocked
        ("anchor_time", np.float64),
        ("detour", np.float64, 2),  # a velocity that replaces the desired one
        ("detour_until", np.float64),
        ("event", np.int64),
        ("watches_robot", np.bool_),  # curious, and off the route on purpose
        ("ignore_gap_until", np.float64),  # wary, but without room to keep the gap
        # Progress along the route: see `update_progress`.
        ("length_beyond", np.float64),  # metres of route after the stored corners
        ("best_remaining", np.float64),  # metres of route left at `progress_time`
        ("progress_time", np.float64),
        ("stall_remaining", np.float64),  # metres of route left at `stall_start`
        ("stall_start", np.float64),
        # Taking turns: see narrows.py and turns.py.
        ("gate_count", np.int64),
        ("has_turn", np.bool_),
        ("waits", np.bool_),
        ("request_time", np.float64),  # when the person asked for a turn
        ("flow_time", np.float64),  # when anyone last made progress in this person's passage
        ("jammed_until", np.float64),
        ("yield_until", np.float64),
        ("gate_distance", np.float64),  # metres along the route to the first gate
        ("first_gate", np.float64, 2),
        ("last_gate", np.float64, 2),
        ("gates", np.int64, MAX_GATES),
        ("octants", np.int8, MAX_GATES),  # the direction through each gate, in eighths of a turn
        # Taking turns with the robot: see robot_turns.py.
        ("waits_for_robot", np.bool_),
        ("robot_remaining", np.float64),  # metres that the robot had left to go, at its last progress
        ("robot_deadline", np.float64),  # when the wait ends, unless the robot makes progress
        ("robot_retry_time", np.float64),
    ],
    align=True,
)

# The events that `SimulatedCrowd` handles in Python.
NOTHING, ARRIVED, WAIT_OVER, NEEDS_ROUTE, BLOCKED = range(5)

_BRAKING_TIME = 1.0  # seconds before a stop at which people slow down, as in CrowdNav
_STANDING_TOLERANCE = 0.1  # metres from the goal, within which people stand still
_BLOCKED_TIMEOUT = 2.0  # seconds near one position before someone counts as blocked
_UNBLOCKED_TRAVEL = 0.25  # seconds of free walking; moving that far restarts the timeout
_GROUP_SPREAD = 0.5  # metres per √member from a group's centre, within which there is no pull
_COHESION_GAIN = 0.6  # m/s of pull towards the group's centre, per metre beyond that

_STUCK_TIMEOUT = 10.0  # seconds without progress before someone is reported as stuck
_MIN_PROGRESS = 0.4  # seconds of free walking that count as progress; shuffling does not
_MAX_STALL_SETBACK = 1.0  # metres; someone pushed back further must recover only this much to end a stall
_MAX_PROGRESS_SETBACK = 4.0  # metres; the same, to count as making progress
_LINE_LENGTH = 6.0  # metres ahead, within which other people count as being in the same line
_LINE_WIDTH = 1.0  # metres to either side of the route, for the same test


@compiled
def steer(bodies: Records, intents: Records, walls: Walls, time: float) -> int:
    """Set each body's desired velocity and each intent's event; return the number of events."""
    centres = _group_centres(bodies)
    events = 0
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        x, y = body.position[0], body.position[1]
        to_goal = length(body.goal[0] - x, body.goal[1] - y)
        intent.event = NOTHING
        if walls.rows and not intent.yields_goal:
            corners = intent.corners[: intent.corner_count]
            corner = next_corner(walls, x, y, corners, intent.corner, body.radius + 0.1)
            ends_at_goal = corners[-1, 0] == body.goal[0] and corners[-1, 1] == body.goal[1]
            if corner == LOST or (corner == MAX_CORNERS - 1 and not ends_at_goal):
                intent.event = NEEDS_ROUTE
            else:
                intent.corner = corner
        on_last_leg = intent.corner == intent.corner_count - 1 and intent.event == NOTHING

        dx, dy = intent.corners[intent.corner, 0] - x, intent.corners[intent.corner, 1] - y
        distance = max(length(dx, dy), 1e-9)
        speed = 0.0 if intent.yields_goal else body.speed
        if on_last_leg and intent.brakes:
            braking_time = max(_BRAKING_TIME, 2 * body.tau)
            speed = min(speed, distance / braking_time) if distance > _STANDING_TOLERANCE else 0.0
        body.desired[0], body.desired[1] = speed * dx / distance, speed * dy / distance
        if body.group != NO_GROUP and speed == body.speed and not intent.gate_count:  # single file through a door
            _add_cohesion(body, centres[body.group])
        if time < intent.detour_until:
            body.desired[0], body.desired[1] = intent.detour[0], intent.detour[1]

        if length(x - intent.anchor[0], y - intent.anchor[1]) >= _UNBLOCKED_TRAVEL * speed:
            intent.anchor[0], intent.anchor[1], intent.anchor_time = x, y, time
        if on_last_leg and to_goal < intent.arrival_distance:
            intent.event = ARRIVED
        elif time >= intent.wake_time:
            intent.event = WAIT_OVER
        elif time - intent.anchor_time > _BLOCKED_TIMEOUT + body.tau and intent.arrival_distance > 0:
            intent.event = BLOCKED
        events += intent.event != NOTHING
    return events


@compiled
def count_rivals(bodies: Records, row: int) -> int:
    """How many other people have a goal that overlaps this person's goal."""
    rivals = 0
    x, y = bodies[row].goal[0], bodies[row].goal[1]
    for other in range(len(bodies)):
        squared = (bodies[other].goal[0] - x) ** 2 + (bodies[other].goal[1] - y) ** 2
        rivals += squared < (bodies[row].radius + bodies[other].radius) ** 2
    return rivals - 1


@compiled
def _group_centres(bodies: Records) -> Floats:
    """Rows of (sum of x, sum of y, members)."""
    groups = 0
    for person in range(len(bodies)):
        groups = max(groups, bodies[person].group + 1)
    centres = np.zeros((groups, 3))
    for person in range(len(bodies)):
        group = bodies[person].group
        if group != NO_GROUP:
            centres[group, 0] += bodies[person].position[0]
            centres[group, 1] += bodies[person].position[1]
            centres[group, 2] += 1
    return centres


@inlined
def _add_cohesion(body: Any, centre: Floats) -> None:
    dx, dy = centre[0] / centre[2] - body.position[0], centre[1] / centre[2] - body.position[1]
    distance = max(length(dx, dy), 1e-9)
    # Capped below the walking speed, so that a wall between group members cannot hold them for ever.
    pull = min(_COHESION_GAIN * max(distance - _GROUP_SPREAD * math.sqrt(centre[2]), 0.0), 0.5 * body.speed)
    body.desired[0] += pull * dx / distance
    body.desired[1] += pull * dy / distance


def is_as_close_as_possible(bodies: Records, row: int, world: World) -> bool:
    """Whether the goal is occupied, and the person has reached the edge of the crowd around it."""
    position, goal, radius = (bodies[row][name] for name in ("position", "goal", "radius"))
    if world.is_solid(goal[None])[0]:  # furniture was moved onto the goal
        return True
    edge = ARRIVAL_DISTANCE + radius * (2.5 + math.sqrt(count_rivals(bodies, row)))
    return bool(math.dist(position, goal) < edge) and world.line_is_clear(position, goal)


def is_off_route(body: Any, intent: Any, world: World) -> bool:
    """Whether the person was pushed so far that the next metre towards their corner touches a wall."""
    ahead = intent["corners"][intent["corner"]] - body["position"]
    ahead = ahead / max(math.hypot(*ahead), 1.0)
    return not world.line_is_clear(body["position"], body["position"] + ahead, 0.7 * float(body["radius"]))


def step_aside(body: Any, intent: Any, world: World, time: float, rng: np.random.Generator) -> None:
    """Start a short random detour, to the right unless a wall is there.

    This breaks deadlocks in which forces balance: two people face to face, or an arch of people at a door.
    """
    ahead, turn = math.atan2(body["desired"][1], body["desired"][0]), rng.uniform(0.9, 2.4)
    side, left = (np.array([math.cos(angle), math.sin(angle)]) for angle in (ahead - turn, ahead + turn))
    position, radius = body["position"], float(body["radius"])
    if time < intent["jammed_until"] and not world.line_is_clear(position, position + 2 * radius * side, radius / 2):
        side = left
    intent["detour"] = 0.7 * body["speed"] * side
    intent["detour_until"] = intent["anchor_time"] = time + rng.uniform(0.0, 1.5)


@inlined
def _remaining_length(body: Any, intent: Any) -> float:
    x, y, remaining = body.position[0], body.position[1], float(intent.length_beyond)
    for corner in range(intent.corner, intent.corner_count):
        remaining += length(intent.corners[corner, 0] - x, intent.corners[corner, 1] - y)
        x, y = intent.corners[corner, 0], intent.corners[corner, 1]
    return remaining


@compiled
def update_progress(bodies: Records, intents: Records, time: float) -> None:
    """Update `progress_time` and `stall_start`, the times of the last progress. Waiting for a turn resets the latter.

    Progress is measured by the remaining route length, since someone who is stuck may still move about.
    """
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        remaining = _remaining_length(body, intent)
        stands = intent.arrival_distance < 0 or body.speed == 0 or intent.watches_robot
        if stands or remaining < intent.best_remaining - _MIN_PROGRESS * body.speed:
            intent.best_remaining, intent.progress_time = remaining, time
        if stands or intent.waits or remaining < intent.stall_remaining - _MIN_PROGRESS * body.speed:
            intent.stall_remaining, intent.stall_start = remaining, time
        intent.best_remaining = max(intent.best_remaining, remaining - _MAX_PROGRESS_SETBACK)
        intent.stall_remaining = max(intent.stall_remaining, remaining - _MAX_STALL_SETBACK)


@compiled
def count_stuck(bodies: Records, intents: Records, time: float) -> int:
    """Count the people without progress, except those at a passage in use or in a line that moves."""
    stuck = 0
    for person in range(len(bodies)):
        since = time - _STUCK_TIMEOUT - 2 * bodies[person].tau
        if max(intents[person].progress_time, intents[person].flow_time) < since:
            stuck += not _line_moves(bodies, intents, person, since)
    return stuck


@compiled
def _line_moves(bodies: Records, intents: Records, person: int, since: float) -> bool:
    """Whether another person has made progress on this person's route, beyond this person's best point."""
    body, intent = bodies[person], intents[person]
    furthest = max(_remaining_length(body, intent) - intent.best_remaining + _MIN_PROGRESS * body.speed, 0.0)
    for other in range(len(bodies)):
        x, y = bodies[other].position[0], bodies[other].position[1]
        x1, y1, along = body.position[0], body.position[1], 0.0
        if intents[other].progress_time < since or length(x - x1, y - y1) > _LINE_LENGTH:
            continue
        target = intents[other].corners[intents[other].corner]
        going = math.atan2(target[1] - y, target[0] - x)
        for corner in range(intent.corner, intent.corner_count):
            x2, y2 = intent.corners[corner, 0], intent.corners[corner, 1]
            near_x, near_y = closest_on_segment(x, y, x1, y1, x2, y2)
            is_ahead = along + length(near_x - x1, near_y - y1) > furthest
            goes_along = math.cos(going - math.atan2(y2 - y1, x2 - x1)) > 0.5
            if is_ahead and goes_along and length(x - near_x, y - near_y) < _LINE_WIDTH:
                return True
            x1, y1, along = x2, y2, along + length(x2 - x1, y2 - y1)
    return False
