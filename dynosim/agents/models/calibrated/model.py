"""The calibrated crowd: people swerve for meetings that they foresee, and slow down as the way ahead fills."""

import math
from typing import Any

import numpy as np

from dynosim.agents.bodies import NO_GROUP, CrowdContext, CrowdModel, RobotSweep, robot_arrays
from dynosim.agents.models.calibrated.anticipation import SURFACES, TOUCHING, WALKER, Constants, heed_robot, look_around
from dynosim.agents.models.neighbours import close_pairs
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined
from dynosim.core.geometry import length, wrap
from dynosim.world.walls import Walls, cast_ray, contacts

_LONGEST_STEP = 0.1  # s between decisions
_SIDES = {"right": 1.0, "left": -1.0, "none": 0.0}
_NUDGE = 0.12  # m/s with which people edge on against someone in their way
_HURRY = 1.25  # times their own speed: the most that they put on
_STOPPING_TIME = 0.2  # s: people brake for the one in front more sharply than they set off
_WALL_PUSH = 0.6  # m/s away from a wall that they touch
_DOOR_APPROACH = 1.0  # m
_WEAVING_DENSITY = 1.1  # people per m² beyond which one follows rather than overtakes
_ARRIVING = 2.5  # m
_SIDE_DRIFT = 0.2  # m/s towards their side of a corridor, for oncoming people
_FORMATION = 0.8  # 1/s at which companions make for their places
_TURN_RATE = 5.0  # rad/s

_ROUNDS = 6
_PARTING_SPEED = 0.6  # m/s at which bodies that overlap come apart
_YIELD = 0.05  # m/s: even someone who stands gives a little to a push


class CalibratedCrowd(CrowdModel):
    """docs/calibration.md gives the rules, and the recordings that their numbers were fitted to."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        settings = context.settings.calibrated
        self._constants = Constants(**settings.model_dump() | {"side": _SIDES[settings.side]})
        self._salt = context.rng.random()
        self._stride = max(int(_LONGEST_STEP * context.substeps / context.dt + 1e-9), 1)  # in physics steps

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        context = self.context
        states, radius = robot_arrays(robot)
        path, walls, dt = np.empty((context.substeps, len(bodies), 2)), context.world.walls, context.dt
        for first in range(0, context.substeps, self._stride):
            part, now = path[first : first + self._stride], states[first : first + 1]
            _step(bodies, walls, now, radius, self._constants, self._salt, dt / context.substeps, part)
        return path


@compiled
def _step(
    bodies: Records, walls: Walls, robot: Floats, radius: float, c: Constants, salt: float, dt: float, path: Floats
) -> None:
    """One decision, held for as many physics steps of `dt` as `path` has room for."""
    count, duration = len(bodies), dt * len(path)
    walkers, surfaces = np.zeros(count + 1, WALKER), np.empty((count, SURFACES, 3))
    x, y, reach = np.empty(count), np.empty(count), c.sight
    for row in range(count):
        me = walkers[row]
        _load(me, bodies[row], c.variety, salt)
        x[row], y[row], reach = me.x, me.y, max(reach, 2 * me.radius + TOUCHING)
    if walls.rows:
        for row in range(count):
            walkers[row].surfaces = contacts(walls, x[row], y[row], reach, surfaces[row])
    touching = look_around(walkers, close_pairs(x, y, reach), walls, surfaces, c)
    if len(robot):  # it takes the last row
        _load_robot(walkers[count], robot[0, 0], robot[0, 1], robot[0, 2], robot[0, 3], radius)
    for row in range(count):
        heeds = len(robot) > 0 and bodies[row].heeds_robot
        if heeds:
            heed_robot(walkers[row], walkers[count], walls, c)
        _decide(walkers[row], bodies[row], surfaces, row, c, duration)
        if heeds:
            stop_at_robot(walkers[row], walkers[count], duration)
    resolve_contacts(walkers, count, touching, walls, surfaces, duration)
    for row in range(count):
        me = walkers[row]
        for step in range(len(path)):
            path[step, row, 0], path[step, row, 1] = me.x + me.vx * dt * (step + 1), me.y + me.vy * dt * (step + 1)
        body = bodies[row]
        body.position[0], body.position[1] = path[-1, row, 0], path[-1, row, 1]
        body.velocity[0], body.velocity[1] = me.vx, me.vy
        _turn(me, body, duration)


@inlined
def _load(me: Any, body: Any, variety: float, salt: float) -> None:
    me.x, me.y, me.vx, me.vy = body.position[0], body.position[1], body.velocity[0], body.velocity[1]
    me.radius, me.group, me.limit = body.radius, body.group, math.inf
    me.pace = length(body.desired[0], body.desired[1])
    if me.pace > 0.0:
        me.ahead_x, me.ahead_y = body.desired[0] / me.pace, body.desired[1] / me.pace
    else:
        me.ahead_x, me.ahead_y = math.cos(body.heading), math.sin(body.heading)
    soon = min(me.pace, length(me.vx, me.vy) + 0.3)
    me.plan_x, me.plan_y = 0.5 * (me.vx + soon * me.ahead_x), 0.5 * (me.vy + soon * me.ahead_y)
    me.to_goal = length(body.goal[0] - me.x, body.goal[1] - me.y)
    # Steps of the golden ratio spread people evenly, and give each the same trait for life.
    trait = salt + 0.6180339887498949 * body.id
    me.reserve = 1.0 + variety * (2 * (trait - math.floor(trait)) - 1.0)
    # People make do with less room to reach their goal, and to stand.
    me.reserve *= 0.4 + 0.6 * min(me.to_goal / _ARRIVING, 1.0) if me.pace > 0.0 else 0.4


@inlined
def _load_robot(robot: Any, x: float, y: float, vx: float, vy: float, radius: float) -> None:
    """Its pace stays 0, as for someone who stands: nobody expects it to make room."""
    robot.x, robot.y, robot.vx, robot.vy, robot.radius, robot.group = x, y, vx, vy, radius, NO_GROUP
    speed = max(length(vx, vy), 0.1)
    robot.ahead_x, robot.ahead_y = vx / speed, vy / speed


@inlined
def _decide(me: Any, body: Any, surfaces: Floats, row: int, c: Constants, dt: float) -> None:
    """Relax the velocity towards what they want, given all that they have seen."""
    push, funnel, room, own_side_is_walled = _read_walls(me, surfaces, row, c)
    area = 1.0 / max(me.density * (1.0 + c.door_caution * funnel), 1e-3)
    allowed = c.shuffle + c.free_flow * max(area - 1.0 / c.jam_density, 0.0)
    pace = me.pace / math.sqrt(math.sqrt(1.0 + (me.pace / allowed) ** 4))  # a smooth minimum
    braking = c.braking if me.pace > 0.7 * body.speed else 1.0  # who stands or arrives has no pace to keep
    forward, leftward = pace + braking * me.forward, me.leftward + push
    leftward += me.weave / (1.0 + (me.density / _WEAVING_DENSITY) ** 4)
    if own_side_is_walled:
        leftward -= c.side * _SIDE_DRIFT * min(me.oncoming, 2.0) * min(pace, 1.0)
    if me.companions and me.pace > 0.0:
        # A row needs room: it falls into file in a crowd, at a door, and when someone must be let by.
        ease = min(max(1.5 - me.density, 0.0), 1.0) * min(max(room / 0.4, 0.0), 1.0) / (1.0 + 5 * abs(me.leftward))
        gain, size = _FORMATION * ease * min(me.pace, 1.0), me.companions + 1.0
        forward += min(max(gain * me.companions_ahead / size, -0.4 * pace), 0.4 * pace)
        leftward += min(max(gain * (me.companions_left / size + me.place), -0.4), 0.4)
    if me.pace > 0.0:
        forward = min(forward, max(me.limit, _NUDGE))
    share = min(_HURRY * max(body.speed, me.pace) / max(length(forward, leftward), 1e-9), 1.0)
    was_forward, was_leftward = me.vx * me.ahead_x + me.vy * me.ahead_y, me.vy * me.ahead_x - me.vx * me.ahead_y
    tau = min(body.tau, _STOPPING_TIME) if was_forward > me.limit else body.tau
    forward = was_forward + (share * forward - was_forward) * min(dt / (tau + dt / 2), 1.0)
    leftward = was_leftward + (share * leftward - was_leftward) * min(dt / (body.tau + dt / 2), 1.0)
    me.vx, me.vy = forward * me.ahead_x - leftward * me.ahead_y, forward * me.ahead_y + leftward * me.ahead_x


@inlined
def _read_walls(me: Any, surfaces: Floats, row: int, c: Constants) -> tuple[float, float, float, bool]:
    """The push to the left, how much walls close in ahead, the nearest gap, and if one runs along their side."""
    push, funnel, room, own_side_is_walled = 0.0, 0.0, math.inf, False
    for k in range(me.surfaces):
        nx, ny, gap = surfaces[row, k, 0], surfaces[row, k, 1], surfaces[row, k, 2] - me.radius
        along, across = nx * me.ahead_x + ny * me.ahead_y, ny * me.ahead_x - nx * me.ahead_y
        # Only sideways: a push from ahead would keep people out of a narrow door.
        push += _WALL_PUSH * across * min(me.pace, 1.0) * min(max(1.0 - gap / c.wall_gap, 0.0), 1.0) ** 2
        funnel += max(-along, 0.0) ** 2 * max(1.0 - gap / _DOOR_APPROACH, 0.0)
        own_side_is_walled |= c.side * across > 0.95 and gap > c.wall_gap
        room = min(room, gap)
    return push, funnel, room, own_side_is_walled


@inlined
def _turn(me: Any, body: Any, dt: float) -> None:
    """People face where they walk, but a shuffle or a step aside hardly turns them."""
    turn = wrap(math.atan2(me.vy + 0.3 * me.ahead_y, me.vx + 0.3 * me.ahead_x) - body.heading) if me.pace else 0.0
    body.turn_rate = min(max(turn / dt, -_TURN_RATE), _TURN_RATE)
    body.heading = wrap(body.heading + body.turn_rate * dt)


@compiled
def resolve_contacts(walkers: Records, count: int, pairs: Ints, walls: Walls, surfaces: Floats, dt: float) -> None:
    """Gauss-Seidel over the contacts. Walls come last, and so always hold."""
    for _ in range(_ROUNDS):
        worst = 0.0
        for pair in range(len(pairs)):
            worst = max(worst, _part(walkers[pairs[pair, 0]], walkers[pairs[pair, 1]], pair, dt))
        for row in range(count):
            me = walkers[row]
            for k in range(me.surfaces):
                nx, ny, gap = surfaces[row, k, 0], surfaces[row, k, 1], surfaces[row, k, 2] - me.radius
                excess = min(me.vx * nx + me.vy * ny + max(gap / dt, -0.5 * _PARTING_SPEED), 0.0)
                me.vx, me.vy = me.vx - excess * nx, me.vy - excess * ny
                worst = max(worst, -excess)
        if worst < 0.01:
            break
    for row in range(count):  # in a sharp corner, sliding along one wall may lead into the other
        me = walkers[row]
        stride = length(me.vx, me.vy) * dt
        if me.surfaces and surfaces[row, 0, 2] < 2 * stride:
            free = cast_ray(walls, me.x, me.y, me.vx * dt / stride, me.vy * dt / stride, 2 * stride)
            share = min(0.5 * free / stride, 1.0)
            me.vx, me.vy = share * me.vx, share * me.vy


@inlined
def _part(first: Any, second: Any, pair: int, dt: float) -> float:
    """Each gives way as far as they were the one walking into the other. Returns the speed that was taken."""
    dx, dy = second.x - first.x, second.y - first.y
    distance = length(dx, dy)
    # On one spot, they part along a direction that differs from pair to pair.
    nx, ny = (dx / distance, dy / distance) if distance > 1e-9 else (math.cos(2.4 * pair), math.sin(2.4 * pair))
    mine, theirs = first.vx * nx + first.vy * ny, -second.vx * nx - second.vy * ny
    excess = mine + theirs - max((distance - first.radius - second.radius) / dt, -_PARTING_SPEED)
    if excess > 0.0:
        share = (max(mine, 0.0) + _YIELD) / (max(mine, 0.0) + max(theirs, 0.0) + 2 * _YIELD)
        first.vx, first.vy = first.vx - share * excess * nx, first.vy - share * excess * ny
        second.vx, second.vy = second.vx + (1 - share) * excess * nx, second.vy + (1 - share) * excess * ny
    return excess


@compiled
def stop_at_robot(me: Any, robot: Any, dt: float) -> None:
    """People do not walk into the robot, but are not swept out of its way either: it can still hit them."""
    dx, dy = robot.x - me.x, robot.y - me.y
    distance = max(length(dx, dy), 1e-9)
    nx, ny = dx / distance, dy / distance
    allowed = max((distance - me.radius - robot.radius - 0.05) / (2 * dt) + robot.vx * nx + robot.vy * ny, 0.0)
    excess = max(me.vx * nx + me.vy * ny - allowed, 0.0)
    me.vx, me.vy = me.vx - excess * nx, me.vy - excess * ny
