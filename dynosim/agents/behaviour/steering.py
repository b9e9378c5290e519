"""The velocity that each person wants this tick: along their route, with their group, around a jam."""

import math
from typing import Any

import numpy as np

from dynosim.agents.bodies import NO_GROUP
from dynosim.core.arrays import Floats, Records, compiled, inlined
from dynosim.core.geometry import closest_on_segment, length
from dynosim.world.corners import LOST, next_corner
from dynosim.world.walls import Walls
from dynosim.world.world import World

ARRIVAL_DISTANCE = 0.3
CORNERS = 6  # of a route, held at a time
GATES = 24  # of a narrow passage, likewise
INTENT = np.dtype(
    [
        ("corners", np.float64, (CORNERS, 2)),
        ("corner_count", np.int64),
        ("corner", np.int64),
        ("stops", np.bool_),  # slow down for the goal, rather than walk through it
        ("gives_way", np.bool_),  # stand wherever others push them, rather than return to the goal
        ("arrival_distance", np.float64),  # negative once arrival needs no report
        ("wake_time", np.float64),
        ("anchor", np.float64, 2),  # where they last made headway
        ("anchor_time", np.float64),
        ("detour", np.float64, 2),
        ("detour_until", np.float64),
        ("event", np.int64),
        ("lingers", np.bool_),  # off their route on purpose, to look at the robot
        ("bold_until", np.float64),  # wary, but with no room to show it
        # Gaining ground: see progress.py.
        ("beyond_corners", np.float64),  # metres of the route after the corners held
        ("least_left", np.float64),
        ("gained_at", np.float64),
        ("left_when_free", np.float64),
        ("free_at", np.float64),
        # Taking turns: see narrows.py and turns.py.
        ("gate_count", np.int64),
        ("has_turn", np.bool_),
        ("waits", np.bool_),
        ("asked_at", np.float64),
        ("flowed_at", np.float64),  # when anyone last gained ground in the passage that they want
        ("jammed_until", np.float64),
        ("polite_until", np.float64),
        ("first_gate_in", np.float64),  # metres
        ("first_gate", np.float64, 2),
        ("last_gate", np.float64, 2),
        ("gates", np.int64, GATES),
        ("octants", np.int8, GATES),  # the direction through each gate
    ],
    align=True,
)

# What needs a decision from the itinerary.
NOTHING, ARRIVED, WOKE, NEEDS_ROUTE, BLOCKED = range(5)

_BRAKING_TIME = 1.0  # people slow down this many seconds from a stop, as in CrowdNav
_STANDING_TOLERANCE = 0.1
_PATIENCE = 2.0  # seconds without headway before someone counts as blocked
_HEADWAY = 0.25  # of the distance that they would walk in a second
_GROUP_SPREAD = 0.5  # per √member: how far from the group's centre someone strays freely
_COHESION = 0.6  # 1/s

_STUCK_AFTER = 10.0  # seconds
_STRIDE = 0.4  # seconds of free walking that count as ground gained
_SETBACK = 1.0  # metres; of a longer way back, only this much must be made up
_LONG_SETBACK = 4.0
_LINE_LENGTH, _LINE_WIDTH = 6.0, 1.0  # metres ahead, and to either side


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
        if walls.rows and not intent.gives_way:
            corners = intent.corners[: intent.corner_count]
            corner = next_corner(walls, x, y, corners, intent.corner, body.radius + 0.1)
            ends_at_goal = corners[-1, 0] == body.goal[0] and corners[-1, 1] == body.goal[1]
            if corner == LOST or (corner == CORNERS - 1 and not ends_at_goal):
                intent.event = NEEDS_ROUTE
            else:
                intent.corner = corner
        on_last_leg = intent.corner == intent.corner_count - 1 and intent.event == NOTHING

        dx, dy = intent.corners[intent.corner, 0] - x, intent.corners[intent.corner, 1] - y
        distance = max(length(dx, dy), 1e-9)
        speed = 0.0 if intent.gives_way else body.speed
        if on_last_leg and intent.stops:
            braking_time = max(_BRAKING_TIME, 2 * body.tau)
            speed = min(speed, distance / braking_time) if distance > _STANDING_TOLERANCE else 0.0
        body.desired[0], body.desired[1] = speed * dx / distance, speed * dy / distance
        if body.group != NO_GROUP and speed == body.speed and not intent.gate_count:  # single file through a door
            _keep_together(body, centres[body.group])
        if time < intent.detour_until:
            body.desired[0], body.desired[1] = intent.detour[0], intent.detour[1]

        if length(x - intent.anchor[0], y - intent.anchor[1]) >= _HEADWAY * speed:
            intent.anchor[0], intent.anchor[1], intent.anchor_time = x, y, time
        if on_last_leg and to_goal < intent.arrival_distance:
            intent.event = ARRIVED
        elif time >= intent.wake_time:
            intent.event = WOKE
        elif time - intent.anchor_time > _PATIENCE + body.tau and intent.arrival_distance > 0:
            intent.event = BLOCKED
        events += intent.event != NOTHING
    return events


@compiled
def count_rivals(bodies: Records, row: int) -> int:
    """How many others are making for, or standing at, the spot that this person wants."""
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
def _keep_together(body: Any, centre: Floats) -> None:
    dx, dy = centre[0] / centre[2] - body.position[0], centre[1] / centre[2] - body.position[1]
    distance = max(length(dx, dy), 1e-9)
    # Capped below the walking speed, so that a wall between friends cannot hold them for ever.
    pull = min(_COHESION * max(distance - _GROUP_SPREAD * math.sqrt(centre[2]), 0.0), 0.5 * body.speed)
    body.desired[0] += pull * dx / distance
    body.desired[1] += pull * dy / distance


def is_as_close_as_possible(bodies: Records, row: int, world: World) -> bool:
    """Whether the goal is taken, and they are at the edge of the people gathered around it."""
    position, goal, radius = (bodies[row][name] for name in ("position", "goal", "radius"))
    if world.is_solid(goal[None])[0]:  # furniture has been put there
        return True
    edge = ARRIVAL_DISTANCE + radius * (2.5 + math.sqrt(count_rivals(bodies, row)))
    return bool(math.dist(position, goal) < edge) and world.line_is_clear(position, goal)


def is_off_route(body: Any, intent: Any, world: World) -> bool:
    """Whether they were pushed so far that the next steps towards their corner would brush a wall."""
    ahead = intent["corners"][intent["corner"]] - body["position"]
    ahead = ahead / max(math.hypot(*ahead), 1.0)
    return not world.line_is_clear(body["position"], body["position"] + ahead, 0.7 * float(body["radius"]))


def step_aside(body: Any, intent: Any, world: World, time: float, rng: np.random.Generator) -> None:
    """Forces alone can balance for ever, nose to nose or in an arch before a door. Right, unless a wall is there."""
    ahead, turn = math.atan2(body["desired"][1], body["desired"][0]), rng.uniform(0.9, 2.4)
    side, left = (np.array([math.cos(angle), math.sin(angle)]) for angle in (ahead - turn, ahead + turn))
    position, radius = body["position"], float(body["radius"])
    if time < intent["jammed_until"] and not world.line_is_clear(position, position + 2 * radius * side, radius / 2):
        side = left
    intent["detour"] = 0.7 * body["speed"] * side
    intent["detour_until"] = intent["anchor_time"] = time + rng.uniform(0.0, 1.5)


@inlined
def _way_left(body: Any, intent: Any) -> float:
    x, y, left = body.position[0], body.position[1], float(intent.beyond_corners)
    for corner in range(intent.corner, intent.corner_count):
        left += length(intent.corners[corner, 0] - x, intent.corners[corner, 1] - y)
        x, y = intent.corners[corner, 0], intent.corners[corner, 1]
    return left


@compiled
def note_progress(bodies: Records, intents: Records, time: float) -> None:
    """Update when each person last gained ground: `gained_at` in all, and `free_at` apart from waiting their turn.

    What counts is the way left to go, since someone who is stuck may still shuffle about.
    """
    for person in range(len(bodies)):
        body, intent = bodies[person], intents[person]
        left = _way_left(body, intent)
        stands = intent.arrival_distance < 0 or body.speed == 0 or intent.lingers
        if stands or left < intent.least_left - _STRIDE * body.speed:
            intent.least_left, intent.gained_at = left, time
        if stands or intent.waits or left < intent.left_when_free - _STRIDE * body.speed:
            intent.left_when_free, intent.free_at = left, time
        intent.least_left = max(intent.least_left, left - _LONG_SETBACK)
        intent.left_when_free = max(intent.left_when_free, left - _SETBACK)


@compiled
def count_stuck(bodies: Records, intents: Records, time: float) -> int:
    """Those who gain no ground, unless they wait for a door that people get through, or are in a line that moves."""
    stuck = 0
    for person in range(len(bodies)):
        since = time - _STUCK_AFTER - 2 * bodies[person].tau
        if max(intents[person].gained_at, intents[person].flowed_at) < since:
            stuck += not _line_moves(bodies, intents, person, since)
    return stuck


@compiled
def _line_moves(bodies: Records, intents: Records, person: int, since: float) -> bool:
    """Whether someone has gained ground on this person's route, further along than they have ever been."""
    body, intent = bodies[person], intents[person]
    furthest = max(_way_left(body, intent) - intent.least_left + _STRIDE * body.speed, 0.0)
    for other in range(len(bodies)):
        x, y = bodies[other].position[0], bodies[other].position[1]
        x1, y1, along = body.position[0], body.position[1], 0.0
        if intents[other].gained_at < since or length(x - x1, y - y1) > _LINE_LENGTH:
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
