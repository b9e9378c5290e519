"""What each person makes of those in sight: whom to swerve for, whom to follow, and how dense the way ahead is."""

import math
from collections import namedtuple
from typing import Any, cast

import numpy as np

from dynosim.agents.bodies import NO_GROUP
from dynosim.agents.models.calibrated.settings import CalibratedSettings
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, cast_ray

SURFACES = 6  # of wall, kept for each person

# One row per person, and a last one for the robot. "Ahead" is the way that they want to go.
WALKER = np.dtype(
    [
        *[(name, np.float64) for name in ("x", "y", "vx", "vy", "radius")],
        *[(name, np.float64) for name in ("ahead_x", "ahead_y")],
        ("pace", np.float64),  # the speed that they want now; 0 if they stand
        *[(name, np.float64) for name in ("plan_x", "plan_y")],  # the velocity with which they foresee meetings
        ("to_goal", np.float64),  # m
        ("reserve", np.float64),  # their own multiple of the gaps that people keep
        ("group", np.int64),
        ("surfaces", np.int64),  # how many they have in sight
        # What they make of those around them:
        *[(name, np.float64) for name in ("forward", "leftward")],  # m/s to add to what they want
        ("weave", np.float64),  # m/s to the left, to get past those who are not oncoming; only where there is room
        ("density", np.float64),  # people per m² ahead
        ("limit", np.float64),  # m/s that the person in front allows
        ("oncoming", np.float64),  # how many are coming at them on their own side
        *[(name, np.float64) for name in ("companions", "companions_ahead", "companions_left")],  # count, and m
        ("place", np.float64),  # m left of their group's middle that they would be, were all abreast
    ]
)

TOUCHING = 0.6  # m between bodies that may meet within a step
_NEAR = 2.0  # m between bodies, beyond which only a coming meeting matters
_REACTION = 0.3  # s added to the time left, so that a swerve stays finite at the moment of passing
_SHOULDER = 0.05  # m that a way past someone must have to spare
_STANDING_HORIZON = 0.3  # of a walker's: who stands leaves it to others until late
# Density is taken over an ellipse that begins at the walker. One this narrow loses as much beyond a corridor's walls
# as it gains from people keeping off them, so corridors of any width share one relation of speed to density.
_HALF_LENGTH, _HALF_WIDTH = 1.25, 1.0
_PEAK = 3 / (math.pi * _HALF_LENGTH * _HALF_WIDTH)

# The settings in a form that compiled code can take. `side` is 1 for right, -1 for left and 0 for none.
Constants: Any = cast(Any, namedtuple)("Constants", CalibratedSettings.model_fields)


@compiled
def look_around(walkers: Records, pairs: Ints, walls: Walls, surfaces: Floats, c: Constants) -> Ints:
    """Let each pair with no wall between them heed each other; return those that may touch."""
    chosen = _worth_a_look(walkers, pairs, c)
    touching, count = np.empty((len(chosen), 2), np.int64), 0
    for pair in chosen:
        row = pairs[pair, 0]
        first, second = walkers[row], walkers[pairs[pair, 1]]
        dx, dy = second.x - first.x, second.y - first.y
        distance = max(length(dx, dy), 1e-9)
        # The tangents of the nearest walls bound a free convex space, so few pairs need a ray.
        doubtful = first.surfaces == SURFACES and distance > surfaces[row, SURFACES - 1, 2]
        for k in range(first.surfaces):
            doubtful |= dx * surfaces[row, k, 0] + dy * surfaces[row, k, 1] + surfaces[row, k, 2] < 0.02
        if doubtful and cast_ray(walls, first.x, first.y, dx / distance, dy / distance, distance) < math.inf:
            continue
        alike = first.ahead_x * second.ahead_x + first.ahead_y * second.ahead_y
        if _are_companions(first, second) and alike > 0.7 and first.pace > 0.0 and second.pace > 0.0:
            _join(first, second, dx, dy, c)
            _join(second, first, -dx, -dy, c)
        else:
            _count(first, dx, dy, alike, second.pace > 0.0, c)
            _count(second, -dx, -dy, alike, first.pace > 0.0, c)
            if _will_meet(first, second, dx, dy, c.passing_gap):
                _pass_by(first, second, dx, dy, c.passing_gap, c.rear_view, 1.0, walls, c)
            if _will_meet(second, first, -dx, -dy, c.passing_gap):
                _pass_by(second, first, -dx, -dy, c.passing_gap, c.rear_view, 1.0, walls, c)
        space = min(c.personal_space, c.group_gap + 0.01) if _are_companions(first, second) else c.personal_space
        if distance < first.radius + second.radius + space * (1.0 + c.variety):
            _keep_off(first, dx, dy, distance, second.radius, space, c)
            _keep_off(second, -dx, -dy, distance, first.radius, space, c)
        # Of two in each other's way, the one further on goes first, or they would arch before a door.
        lead = dx * (first.ahead_x + second.ahead_x) + dy * (first.ahead_y + second.ahead_y)
        _follow(first, second, dx, dy, (lead >= 0.0) | (alike < -0.3) | (second.pace == 0.0), c)
        _follow(second, first, -dx, -dy, (lead < 0.0) | (alike < -0.3) | (first.pace == 0.0), c)
        touching[count, 0], touching[count, 1] = row, pairs[pair, 1]
        count += distance < first.radius + second.radius + TOUCHING
    return touching[:count]


@compiled
def _worth_a_look(walkers: Records, pairs: Ints, c: Constants) -> Ints:
    """Most pairs are neither near nor about to meet. Sifting without branches halves the cost of a large crowd."""
    chosen, count = np.empty(len(pairs), np.int64), 0
    for pair in range(len(pairs)):
        first, second = walkers[pairs[pair, 0]], walkers[pairs[pair, 1]]
        dx, dy = second.x - first.x, second.y - first.y
        is_near = dx * dx + dy * dy < (first.radius + second.radius + _NEAR) ** 2
        meet = _will_meet(first, second, dx, dy, c.passing_gap) | _will_meet(second, first, -dx, -dy, c.passing_gap)
        chosen[count] = pair
        count += is_near | meet | _are_companions(first, second)
    return chosen[:count]


@compiled
def heed_robot(me: Any, robot: Any, walls: Walls, c: Constants) -> None:
    """As for a person, but with more room, and without counting on it to do its half. It is heard from behind."""
    x, y = robot.x - me.x, robot.y - me.y
    distance = max(length(x, y), 1e-9)
    is_in_range = distance <= c.sight + robot.radius
    if not is_in_range or cast_ray(walls, me.x, me.y, x / distance, y / distance, distance) < math.inf:
        return
    if x * robot.vx + y * robot.vy < -0.1 * distance:  # it may come by while they stand at their goal
        me.to_goal, me.reserve = math.inf, max(me.reserve, 1.0 - c.variety)
    if _will_meet(me, robot, x, y, c.passing_gap + c.robot_gap):
        _pass_by(me, robot, x, y, c.passing_gap + c.robot_gap, max(c.rear_view, 0.5), 2.0, walls, c)
    _keep_off(me, x, y, distance, robot.radius, c.personal_space + c.robot_gap, c)
    _follow(me, robot, x, y, True, c)


@inlined
def _are_companions(first: Any, second: Any) -> bool:
    return bool((first.group != NO_GROUP) & (first.group == second.group))


@inlined
def _along_and_left(me: Any, x: float, y: float) -> tuple[float, float]:
    return x * me.ahead_x + y * me.ahead_y, y * me.ahead_x - x * me.ahead_y


@inlined
def _view(cosine: float, rear_view: float) -> float:
    return rear_view + (1.0 - rear_view) * 0.25 * (1.0 + cosine) ** 2


@inlined
def _will_meet(me: Any, other: Any, x: float, y: float, gap: float) -> bool:
    """Whether they close in, and would pass within the gap before `me` is at the goal."""
    wx, wy = me.plan_x - other.vx, me.plan_y - other.vy
    closing, squared = x * wx + y * wy, wx * wx + wy * wy
    too_near = (wx * y - wy * x) ** 2 < (me.radius + other.radius + gap * me.reserve) ** 2 * squared
    return bool((closing > 1e-6) & too_near & (closing * me.pace <= me.to_goal * squared))


@inlined
def _pass_by(
    me: Any, other: Any, x: float, y: float, gap: float, rear_view: float, duty: float, walls: Walls, c: Constants
) -> None:
    """Add the velocity, across the line of approach, that would open the gap by the time of the meeting."""
    wx, wy = me.plan_x - other.vx, me.plan_y - other.vy
    closing, distance = length(wx, wy), length(x, y)
    time, miss = (x * wx + y * wy) / closing**2, (wx * y - wy * x) / closing  # how far to the left the other passes
    oncoming = max(-me.ahead_x * other.ahead_x - me.ahead_y * other.ahead_y, 0.0)
    side = 1.0 if miss + c.side * (c.side_bias * oncoming + 1e-6) >= 0.0 else -1.0  # both come to the same answer
    if other.pace == 0.0 and me.pace > 0.0 and me.surfaces:  # they will make no room, so there must be some
        side = -side if not _has_room(me, other, side, walls) and _has_room(me, other, -side, walls) else side
    lacking = me.radius + other.radius + gap * me.reserve - side * miss
    horizon = c.horizon if me.pace > 0.0 else _STANDING_HORIZON * c.horizon
    in_sight = min(max(c.sight + other.radius - distance, 0.0), 1.0)
    heed = duty * in_sight * _view(_along_and_left(me, x, y)[0] / distance, rear_view) * math.exp(-time / horizon)
    speed = side * c.avoidance * heed * lacking / (time + _REACTION)
    forward, leftward = _along_and_left(me, wy, -wx)
    me.forward += speed * forward / max(closing, 0.2)  # which fades for those who hardly close in
    needed = oncoming * oncoming if other.pace > 0.0 and me.pace > 0.0 else 1.0
    me.leftward += needed * speed * leftward / max(closing, 0.2)
    me.weave += (1.0 - needed) * speed * leftward / max(closing, 0.2)


@compiled
def _has_room(me: Any, other: Any, side: float, walls: Walls) -> bool:
    """Whether a body fits between the other and the wall, to the right for a `side` of 1."""
    reach = 2 * me.radius + other.radius + _SHOULDER
    return cast_ray(walls, other.x, other.y, side * me.ahead_y, -side * me.ahead_x, reach) == math.inf


@inlined
def _keep_off(me: Any, x: float, y: float, distance: float, radius: float, space: float, c: Constants) -> None:
    ahead, left = _along_and_left(me, x / distance, y / distance)
    intrusion = min(max(1.0 - (distance - me.radius - radius) / (space * me.reserve), 0.0), 1.0)
    push = c.repulsion * _view(ahead, c.rear_view) * intrusion * intrusion
    me.forward -= push * ahead
    me.leftward -= push * left


@inlined
def _follow(me: Any, other: Any, x: float, y: float, gives_way: bool, c: Constants) -> None:
    """Keep a time gap to someone in the way."""
    ahead, left = _along_and_left(me, x, y)
    width = me.radius + other.radius + _SHOULDER
    if gives_way & (ahead > 0.0) & (abs(left) < width):
        free = max(ahead - math.sqrt(width * width - left * left), 0.0)
        leaving = max(other.vx * me.ahead_x + other.vy * me.ahead_y, 0.0)
        me.limit = min(me.limit, free / (c.time_gap * me.reserve) + c.following * leaving)


@inlined
def _count(me: Any, x: float, y: float, alike: float, walks: bool, c: Constants) -> None:
    ahead, left = _along_and_left(me, x, y)
    inside = max(1.0 - (ahead * (1 / _HALF_LENGTH) - 1.0) ** 2 - (left * (1 / _HALF_WIDTH)) ** 2, 0.0)
    me.density += _PEAK * inside * inside * (1.0 + (c.oncoming_weight - 1.0) * max(-alike, 0.0))
    me.oncoming += walks & (alike < -0.7) & (ahead > 0.0) & (c.side * left < 0.6)


@inlined
def _join(me: Any, other: Any, x: float, y: float, c: Constants) -> None:
    ahead, left = _along_and_left(me, x, y)
    is_left = left > 0.0 or (left == 0.0 and ahead > 0.0)
    me.companions += 1.0
    me.companions_ahead += ahead
    me.companions_left += left
    me.place += (-0.5 if is_left else 0.5) * (me.radius + other.radius + c.group_gap)
