"""Interactions between walkers: avoiding predicted encounters, following, walking in groups, and the density ahead.

Throughout, (x, y) is the other walker's position relative to `me`.
"""

import math
from collections import namedtuple
from typing import Any, cast

import numpy as np

from dynosim.agents.bodies import NO_GROUP
from dynosim.agents.models.calibrated.settings import FULL_EFFORT, CalibratedSettings
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined, record_type
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, cast_ray

MAX_SURFACES = 6  # wall surfaces stored per person

# One row per person, and then one per robot. "Ahead" is the direction of the desired velocity.
WALKER = record_type(
    [
        *[(name, np.float64) for name in ("x", "y", "vx", "vy", "radius")],
        *[(name, np.float64) for name in ("ahead_x", "ahead_y")],
        ("pace", np.float64),  # m/s, the desired speed; 0 when standing
        *[(name, np.float64) for name in ("plan_x", "plan_y")],  # the velocity used to predict encounters
        ("to_goal", np.float64),  # m
        ("trait", np.float64),  # from -1 for the person who keeps the smallest gaps, to 1
        ("gap_scale", np.float64),  # this person's factor on all preferred gaps
        ("group", np.int64),
        ("wall_count", np.int64),  # wall surfaces in range
        # Accumulated over the neighbours:
        *[(name, np.float64) for name in ("forward", "leftward")],  # m/s to add to the desired velocity
        ("overtake", np.float64),  # m/s to the left, to pass people who are not oncoming; fades in a crowd
        ("density", np.float64),  # people per m² ahead
        ("speed_limit", np.float64),  # m/s that the person in front allows
        ("oncoming", np.float64),  # the number of oncoming people on this person's side
        ("companions", np.float64),  # how many members of the same group walk along
        *[(name, np.float64) for name in ("companions_ahead", "companions_left")],  # m, their summed offsets
        ("slot_offset", np.float64),  # m left of the group's centre, when the group walks side by side
    ]
)

CONTACT_RANGE = 0.6  # m between bodies that may touch within one step
_NEAR_RANGE = 2.0  # m between bodies, beyond which only a predicted encounter matters
_TIME_FLOOR = 0.3  # s added to the time until an encounter, so that a swerve stays finite
_MIN_CLEARANCE = 0.05  # m by which a gap beside another person must be wider than the body
_WIDE_RESPONSE_SPEED = 0.3  # m/s of excess closing speed, from which the robot gets the wide response in full
_STANDING_HORIZON = 0.3  # times a walker's horizon: standing people react late
# Density is measured in an ellipse that starts at the walker. At this width, the area lost beyond a corridor's walls
# offsets the crowding away from them, so corridors of any width share one relation of speed to density.
_HALF_LENGTH = 1.25  # m
_HALF_WIDTH = 1.0  # m
_KERNEL_PEAK = 3 / (math.pi * _HALF_LENGTH * _HALF_WIDTH)  # 1/m², so that the density kernel integrates to 1

# The settings in a form that compiled code can take. `side` is 1 for right, -1 for left and 0 for none.
Parameters: Any = cast(Any, namedtuple)("Parameters", CalibratedSettings().resolved())


@compiled
def accumulate_interactions(walkers: Records, pairs: Ints, walls: Walls, surfaces: Floats, c: Parameters) -> Ints:
    """Accumulate the interactions of each pair with no wall between them. Return the pairs that may touch."""
    chosen = _select_pairs(walkers, pairs, c)
    touching, count = np.empty((len(chosen), 2), np.int64), 0
    for pair in chosen:
        row = pairs[pair, 0]
        first, second = walkers[row], walkers[pairs[pair, 1]]
        dx, dy = second.x - first.x, second.y - first.y
        distance = max(length(dx, dy), 1e-9)
        # The tangents of the nearest walls bound a free convex region, so few pairs need a ray cast.
        needs_ray = first.wall_count == MAX_SURFACES and distance > surfaces[row, MAX_SURFACES - 1, 2]
        for k in range(first.wall_count):
            needs_ray |= dx * surfaces[row, k, 0] + dy * surfaces[row, k, 1] + surfaces[row, k, 2] < 0.02
        if needs_ray and cast_ray(walls, first.x, first.y, dx / distance, dy / distance, distance) < math.inf:
            continue
        alignment = first.ahead_x * second.ahead_x + first.ahead_y * second.ahead_y
        if _are_companions(first, second) and alignment > 0.7 and first.pace > 0.0 and second.pace > 0.0:
            _add_companion(first, second, dx, dy, c)
            _add_companion(second, first, -dx, -dy, c)
        else:
            _add_density(first, dx, dy, alignment, second.pace > 0.0, c)
            _add_density(second, -dx, -dy, alignment, first.pace > 0.0, c)
            if _will_meet(first, second, dx, dy, c.passing_gap):
                _add_avoidance(first, second, dx, dy, c.passing_gap, c.rear_view, 1.0, c.horizon, walls, c)
            if _will_meet(second, first, -dx, -dy, c.passing_gap):
                _add_avoidance(second, first, -dx, -dy, c.passing_gap, c.rear_view, 1.0, c.horizon, walls, c)
        space = min(c.personal_space, c.group_gap + 0.01) if _are_companions(first, second) else c.personal_space
        if distance < first.radius + second.radius + space * (1.0 + c.variety):
            _add_repulsion(first, dx, dy, distance, second.radius, space, c)
            _add_repulsion(second, -dx, -dy, distance, first.radius, space, c)
        # Of two people in each other's way, the one further ahead goes first. Otherwise arches form at doors.
        lead = dx * (first.ahead_x + second.ahead_x) + dy * (first.ahead_y + second.ahead_y)
        _follow(first, second, dx, dy, (lead >= 0.0) | (alignment < -0.3) | (second.pace == 0.0), c)
        _follow(second, first, -dx, -dy, (lead < 0.0) | (alignment < -0.3) | (first.pace == 0.0), c)
        touching[count, 0], touching[count, 1] = row, pairs[pair, 1]
        count += distance < first.radius + second.radius + CONTACT_RANGE
    return touching[:count]


@compiled
def _select_pairs(walkers: Records, pairs: Ints, c: Parameters) -> Ints:
    """The pairs that are near, about to meet or in one group. Branch-free, which halves a large crowd's time."""
    chosen, count = np.empty(len(pairs), np.int64), 0
    for pair in range(len(pairs)):
        first, second = walkers[pairs[pair, 0]], walkers[pairs[pair, 1]]
        dx, dy = second.x - first.x, second.y - first.y
        is_near = dx * dx + dy * dy < (first.radius + second.radius + _NEAR_RANGE) ** 2
        meet = _will_meet(first, second, dx, dy, c.passing_gap) | _will_meet(second, first, -dx, -dy, c.passing_gap)
        chosen[count] = pair
        count += is_near | meet | _are_companions(first, second)
    return chosen[:count]


@compiled
def avoid_robot(me: Any, robot: Any, walls: Walls, c: Parameters) -> None:
    """Avoid the robot like a person, but with its own gaps and effort, and more weight from behind."""
    x, y = robot.x - me.x, robot.y - me.y
    distance = max(length(x, y), 1e-9)
    is_in_range = distance <= c.sight + robot.radius
    if not is_in_range or cast_ray(walls, me.x, me.y, x / distance, y / distance, distance) < math.inf:
        return
    if x * robot.vx + y * robot.vy < -0.1 * distance:  # the robot approaches, and may pass after the person has arrived
        me.to_goal, me.gap_scale = math.inf, max(me.gap_scale, 1.0 - c.variety)
    # The fitted response is a walker's. It widens where the robot closes in over twice as fast as the person does.
    mine, its = max(x * me.plan_x + y * me.plan_y, 0.0) / distance, -(x * robot.vx + y * robot.vy) / distance
    wide = min(max((its - 2 * mine) / _WIDE_RESPONSE_SPEED, 0.0), 1.0)
    scale = (1.0 + c.robot_variety * me.trait) / (1.0 + c.variety * me.trait)  # `gap_scale` holds the divisor
    crossing = _along_and_left(me, robot.ahead_x, robot.ahead_y)[1] ** 2
    gap = scale * (c.robot_passing_gap + crossing * (c.robot_crossing_gap - c.robot_passing_gap))
    gap = _widened(gap, c.passing_gap + c.robot_gap, wide)
    if _will_meet(me, robot, x, y, gap):
        horizon = _widened(c.horizon + crossing * (c.robot_crossing_horizon - c.horizon), c.horizon, wide)
        effort = _widened(c.robot_effort, FULL_EFFORT, wide)
        _add_avoidance(me, robot, x, y, gap, max(c.rear_view, 0.5), effort, horizon, walls, c)
    space = _widened(scale * c.robot_space, c.personal_space + c.robot_gap, wide)
    _add_repulsion(me, x, y, distance, robot.radius, space, c)
    _follow(me, robot, x, y, True, c)


@inlined
def _widened(fitted: float, wide: float, share: float) -> float:
    return fitted + share * max(wide - fitted, 0.0)


@inlined
def _are_companions(first: Any, second: Any) -> bool:
    return bool((first.group != NO_GROUP) & (first.group == second.group))


@inlined
def _along_and_left(me: Any, x: float, y: float) -> tuple[float, float]:
    return x * me.ahead_x + y * me.ahead_y, y * me.ahead_x - x * me.ahead_y


@inlined
def _view_weight(cosine: float, rear_view: float) -> float:
    """The weight of a neighbour, by the cosine of their bearing: 1 ahead, and `rear_view` behind."""
    return rear_view + (1.0 - rear_view) * 0.25 * (1.0 + cosine) ** 2


@inlined
def _will_meet(me: Any, other: Any, x: float, y: float, gap: float) -> bool:
    """Whether the two are closing in, and would pass within `gap` before `me` reaches the goal."""
    wx, wy = me.plan_x - other.vx, me.plan_y - other.vy
    closing, squared = x * wx + y * wy, wx * wx + wy * wy
    too_near = (wx * y - wy * x) ** 2 < (me.radius + other.radius + gap * me.gap_scale) ** 2 * squared
    return bool((closing > 1e-6) & too_near & (closing * me.pace <= me.to_goal * squared))


@inlined
def _add_avoidance(
    me: Any,
    other: Any,
    x: float,
    y: float,
    gap: float,
    rear_view: float,
    effort: float,
    horizon: float,
    walls: Walls,
    c: Parameters,
) -> None:
    """Add the velocity, across the line of approach, that opens the gap by the time of closest approach."""
    wx, wy = me.plan_x - other.vx, me.plan_y - other.vy
    closing, distance = length(wx, wy), length(x, y)
    time, miss = (x * wx + y * wy) / closing**2, (wx * y - wy * x) / closing  # how far to the left the other passes
    oncoming = max(-me.ahead_x * other.ahead_x - me.ahead_y * other.ahead_y, 0.0)
    side = 1.0 if miss + c.side * (c.side_bias * oncoming + 1e-6) >= 0.0 else -1.0  # both people choose the same side
    if other.pace == 0.0 and me.pace > 0.0 and me.wall_count:  # pass a standing person where there is room
        side = -side if not _has_room(me, other, side, walls) and _has_room(me, other, -side, walls) else side
    shortfall = me.radius + other.radius + gap * me.gap_scale - side * miss
    horizon *= 1.0 if me.pace > 0.0 else _STANDING_HORIZON
    in_sight = min(max(c.sight + other.radius - distance, 0.0), 1.0)
    view = _view_weight(_along_and_left(me, x, y)[0] / distance, rear_view)
    weight = effort * in_sight * view * math.exp(-time / horizon)
    speed = side * c.avoidance * weight * shortfall / (time + _TIME_FLOOR)
    forward, leftward = _along_and_left(me, wy, -wx)
    me.forward += speed * forward / max(closing, 0.2)  # fades at low closing speeds
    urgency = oncoming * oncoming if other.pace > 0.0 and me.pace > 0.0 else 1.0
    me.leftward += urgency * speed * leftward / max(closing, 0.2)
    me.overtake += (1.0 - urgency) * speed * leftward / max(closing, 0.2)


@compiled
def _has_room(me: Any, other: Any, side: float, walls: Walls) -> bool:
    """Whether a body fits between the other and the wall, to the right for a `side` of 1."""
    reach = 2 * me.radius + other.radius + _MIN_CLEARANCE
    return cast_ray(walls, other.x, other.y, side * me.ahead_y, -side * me.ahead_x, reach) == math.inf


@inlined
def _add_repulsion(me: Any, x: float, y: float, distance: float, radius: float, space: float, c: Parameters) -> None:
    """Add the repulsion from a neighbour inside the personal space."""
    ahead, left = _along_and_left(me, x / distance, y / distance)
    intrusion = min(max(1.0 - (distance - me.radius - radius) / (space * me.gap_scale), 0.0), 1.0)
    push = c.repulsion * _view_weight(ahead, c.rear_view) * intrusion * intrusion
    me.forward -= push * ahead
    me.leftward -= push * left


@inlined
def _follow(me: Any, other: Any, x: float, y: float, yields: bool, c: Parameters) -> None:
    """Limit the speed to keep a time gap to a person in front."""
    ahead, left = _along_and_left(me, x, y)
    width = me.radius + other.radius + _MIN_CLEARANCE
    if yields & (ahead > 0.0) & (abs(left) < width):
        free = max(ahead - math.sqrt(width * width - left * left), 0.0)
        leaving = max(other.vx * me.ahead_x + other.vy * me.ahead_y, 0.0)
        me.speed_limit = min(me.speed_limit, free / (c.time_gap * me.gap_scale) + c.following * leaving)


@inlined
def _add_density(me: Any, x: float, y: float, alignment: float, walks: bool, c: Parameters) -> None:
    """Add a neighbour to the density ahead, and to the count of oncoming people."""
    ahead, left = _along_and_left(me, x, y)
    inside = max(1.0 - (ahead * (1 / _HALF_LENGTH) - 1.0) ** 2 - (left * (1 / _HALF_WIDTH)) ** 2, 0.0)
    me.density += _KERNEL_PEAK * inside * inside * (1.0 + (c.oncoming_weight - 1.0) * max(-alignment, 0.0))
    me.oncoming += walks & (alignment < -0.7) & (ahead > 0.0) & (c.side * left < 0.6)


@inlined
def _add_companion(me: Any, other: Any, x: float, y: float, c: Parameters) -> None:
    """Add a member of the same group to the formation."""
    ahead, left = _along_and_left(me, x, y)
    is_left = left > 0.0 or (left == 0.0 and ahead > 0.0)
    me.companions += 1.0
    me.companions_ahead += ahead
    me.companions_left += left
    me.slot_offset += (-0.5 if is_left else 0.5) * (me.radius + other.radius + c.group_gap)
