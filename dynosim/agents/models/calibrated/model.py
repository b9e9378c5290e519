"""The calibrated crowd: people avoid predicted encounters, slow down with the density ahead, and do not overlap."""

import math
from typing import Any

import numpy as np

from dynosim.agents.bodies import NO_GROUP, CrowdContext, CrowdModel, RobotSweep, robot_arrays
from dynosim.agents.models.calibrated.anticipation import (
    CONTACT_RANGE,
    MAX_SURFACES,
    WALKER,
    Parameters,
    accumulate_interactions,
    avoid_robot,
)
from dynosim.agents.models.neighbours import close_pairs
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined
from dynosim.core.geometry import length, wrap
from dynosim.world.walls import Walls, cast_ray, contacts

_MAX_DECISION_PERIOD = 0.1  # s between velocity updates, whatever the tick
_SIDES = {"right": 1.0, "left": -1.0, "none": 0.0}
_CREEP_SPEED = 0.12  # m/s at which people still move towards someone in their way
_MAX_SPEED_FACTOR = 1.25  # times the preferred speed
_BRAKING_TAU = 0.2  # s; people brake for the person in front faster than they accelerate
_WALL_REPULSION = 0.6  # m/s away from a wall, at contact
_DOOR_RANGE = 1.0  # m within which walls ahead slow a person down
_DENSITY_MEMORY = 5.0  # s, the time constant of `recent_density`: about as long as it takes to walk clear of an exit
_OVERTAKING_DENSITY = 1.1  # people per m², above which people follow rather than overtake
_ARRIVAL_RANGE = 2.5  # m from the goal, within which people accept smaller gaps
_SIDE_DRIFT = 0.2  # m/s towards the preferred side of a corridor, per oncoming person
_FORMATION_GAIN = 0.8  # m/s per metre that a group member is from their slot
_MAX_TURN_RATE = 5.0  # rad/s, so that the heading does not jump

_CONTACT_ITERATIONS = 6  # at most; more leave less overlap in a jam, but are slower
_SEPARATION_SPEED = 0.6  # m/s at which overlapping bodies separate
_BASE_YIELD = 0.05  # m/s added to both closing speeds, so that a standing person also yields a little


class CalibratedCrowd(CrowdModel):
    """docs/calibration.md gives the rules, and the recordings that the parameters were fitted to."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        settings = context.settings.calibrated
        self._parameters = Parameters(**settings.resolved() | {"side": _SIDES[settings.side]})
        self._phase = context.rng.random()
        self._stride = max(int(_MAX_DECISION_PERIOD * context.substeps / context.dt + 1e-9), 1)  # in physics steps

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        context = self.context
        states, radii = robot_arrays(self._sweeps(robot))
        path, walls, dt = np.empty((context.substeps, len(bodies), 2)), context.world.walls, context.dt
        for first in range(0, context.substeps, self._stride):
            part, now = path[first : first + self._stride], states[:, first : first + 1].copy()
            _step(bodies, walls, now, radii, self._parameters, self._phase, dt / context.substeps, part)
        return path


@compiled
def _step(
    bodies: Records, walls: Walls, robots: Floats, radii: Floats, c: Parameters, phase: float, dt: float, path: Floats
) -> None:
    """Update the velocities once, and hold them for `len(path)` physics steps of `dt`."""
    count, duration = len(bodies), dt * len(path)
    walkers, surfaces = np.zeros(count + len(radii), WALKER), np.empty((count, MAX_SURFACES, 3))
    x, y, reach = np.empty(count), np.empty(count), c.sight
    for row in range(count):
        me = walkers[row]
        _load_walker(me, bodies[row], c.variety, phase)
        x[row], y[row], reach = me.x, me.y, max(reach, 2 * me.radius + CONTACT_RANGE)
    if walls.rows:
        for row in range(count):
            walkers[row].wall_count = contacts(walls, x[row], y[row], reach, surfaces[row])
    touching = accumulate_interactions(walkers, close_pairs(x, y, reach), walls, surfaces, c)
    for robot in range(len(radii)):
        state = robots[robot, 0]
        _load_robot(walkers[count + robot], state[0], state[1], state[2], state[3], radii[robot])
    for row in range(count):
        last = len(walkers) if bodies[row].heeds_robot else count
        for robot in range(count, last):
            avoid_robot(walkers[row], walkers[robot], walls, c)
        _update_velocity(walkers[row], bodies[row], surfaces, row, c, duration)
        for robot in range(count, last):
            _stop_at_robot(walkers[row], walkers[robot], duration)
    _resolve_contacts(walkers, count, touching, walls, surfaces, duration)
    for row in range(count):
        me = walkers[row]
        for step in range(len(path)):
            path[step, row, 0], path[step, row, 1] = me.x + me.vx * dt * (step + 1), me.y + me.vy * dt * (step + 1)
        body = bodies[row]
        body.position[0], body.position[1] = path[-1, row, 0], path[-1, row, 1]
        body.velocity[0], body.velocity[1] = me.vx, me.vy
        _update_heading(me, body, duration)


@inlined
def _load_walker(me: Any, body: Any, variety: float, phase: float) -> None:
    me.x, me.y, me.vx, me.vy = body.position[0], body.position[1], body.velocity[0], body.velocity[1]
    me.radius, me.group, me.speed_limit = body.radius, body.group, math.inf
    me.pace = length(body.desired[0], body.desired[1])
    if me.pace > 0.0:
        me.ahead_x, me.ahead_y = body.desired[0] / me.pace, body.desired[1] / me.pace
    else:
        me.ahead_x, me.ahead_y = math.cos(body.heading), math.sin(body.heading)
    next_speed = min(me.pace, length(me.vx, me.vy) + 0.3)
    me.plan_x, me.plan_y = 0.5 * (me.vx + next_speed * me.ahead_x), 0.5 * (me.vy + next_speed * me.ahead_y)
    me.to_goal = length(body.goal[0] - me.x, body.goal[1] - me.y)
    # Golden-ratio steps spread the values evenly, and keep each person's value constant.
    trait = phase + 0.6180339887498949 * body.id
    me.trait = 2 * (trait - math.floor(trait)) - 1.0
    me.gap_scale = 1.0 + variety * me.trait
    # People accept smaller gaps near their goal, and when standing.
    me.gap_scale *= 0.4 + 0.6 * min(me.to_goal / _ARRIVAL_RANGE, 1.0) if me.pace > 0.0 else 0.4


@inlined
def _load_robot(robot: Any, x: float, y: float, vx: float, vy: float, radius: float) -> None:
    """The robot's `pace` stays 0, like a standing person's, so that nobody expects it to yield."""
    robot.x, robot.y, robot.vx, robot.vy, robot.radius, robot.group = x, y, vx, vy, radius, NO_GROUP
    speed = max(length(vx, vy), 0.1)
    robot.ahead_x, robot.ahead_y = vx / speed, vy / speed


@inlined
def _update_velocity(me: Any, body: Any, surfaces: Floats, row: int, c: Parameters, dt: float) -> None:
    """Relax the velocity towards the desired velocity plus the accumulated interactions."""
    push, funnel, wall_gap, own_side_is_walled = _wall_effects(me, surfaces, row, c)
    # People who leave a jam accept a higher density. Otherwise a wide exit passes no more per metre than a corridor.
    body.recent_density += (me.density - body.recent_density) * min(dt / _DENSITY_MEMORY, 1.0)
    tolerance = 1.0 + c.jam_tolerance * max(body.recent_density - me.density, 0.0)
    area = tolerance / max(me.density * (1.0 + c.door_caution * funnel), 1e-3)
    allowed = c.shuffle + c.free_flow * max(area - 1.0 / c.jam_density, 0.0)
    pace = me.pace / math.sqrt(math.sqrt(1.0 + (me.pace / allowed) ** 4))  # a smooth minimum
    braking = c.braking if me.pace > 0.7 * body.speed else 1.0  # standing or arriving people change speed freely
    forward, leftward = pace + braking * me.forward, me.leftward + push
    leftward += me.overtake / (1.0 + (me.density / _OVERTAKING_DENSITY) ** 4)
    if own_side_is_walled:
        leftward -= c.side * _SIDE_DRIFT * min(me.oncoming, 2.0) * min(pace, 1.0)
    if me.companions and me.pace > 0.0:
        # A group changes to single file in a crowd, at a door, and when avoiding someone.
        freedom = min(max(1.5 - me.density, 0.0), 1.0) * min(max(wall_gap / 0.4, 0.0), 1.0)
        freedom /= 1.0 + 5 * abs(me.leftward)
        gain, size = _FORMATION_GAIN * freedom * min(me.pace, 1.0), me.companions + 1.0
        forward += min(max(gain * me.companions_ahead / size, -0.4 * pace), 0.4 * pace)
        leftward += min(max(gain * (me.companions_left / size + me.slot_offset), -0.4), 0.4)
    if me.pace > 0.0:
        forward = min(forward, max(me.speed_limit, _CREEP_SPEED))
    share = min(_MAX_SPEED_FACTOR * max(body.speed, me.pace) / max(length(forward, leftward), 1e-9), 1.0)
    was_forward, was_leftward = me.vx * me.ahead_x + me.vy * me.ahead_y, me.vy * me.ahead_x - me.vx * me.ahead_y
    tau = min(body.tau, _BRAKING_TAU) if was_forward > me.speed_limit else body.tau
    forward = was_forward + (share * forward - was_forward) * min(dt / (tau + dt / 2), 1.0)
    leftward = was_leftward + (share * leftward - was_leftward) * min(dt / (body.tau + dt / 2), 1.0)
    me.vx, me.vy = forward * me.ahead_x - leftward * me.ahead_y, forward * me.ahead_y + leftward * me.ahead_x


@inlined
def _wall_effects(me: Any, surfaces: Floats, row: int, c: Parameters) -> tuple[float, float, float, bool]:
    """The push to the left, how much walls converge ahead, the smallest gap, and whether the kept side has a wall."""
    push, funnel, wall_gap, own_side_is_walled = 0.0, 0.0, math.inf, False
    for k in range(me.wall_count):
        nx, ny, gap = surfaces[row, k, 0], surfaces[row, k, 1], surfaces[row, k, 2] - me.radius
        along, across = nx * me.ahead_x + ny * me.ahead_y, ny * me.ahead_x - nx * me.ahead_y
        # Only sideways: a push from ahead would keep people out of a narrow door.
        push += _WALL_REPULSION * across * min(me.pace, 1.0) * min(max(1.0 - gap / c.wall_gap, 0.0), 1.0) ** 2
        funnel += max(-along, 0.0) ** 2 * max(1.0 - gap / _DOOR_RANGE, 0.0)
        own_side_is_walled |= c.side * across > 0.95 and gap > c.wall_gap
        wall_gap = min(wall_gap, gap)
    return push, funnel, wall_gap, own_side_is_walled


@inlined
def _update_heading(me: Any, body: Any, dt: float) -> None:
    """Turn towards the walking direction. Slow or sideways steps change the heading little."""
    turn = wrap(math.atan2(me.vy + 0.3 * me.ahead_y, me.vx + 0.3 * me.ahead_x) - body.heading) if me.pace else 0.0
    body.turn_rate = min(max(turn / dt, -_MAX_TURN_RATE), _MAX_TURN_RATE)
    body.heading = wrap(body.heading + body.turn_rate * dt)


@compiled
def _resolve_contacts(walkers: Records, count: int, pairs: Ints, walls: Walls, surfaces: Floats, dt: float) -> None:
    """Remove the velocity that would cause an overlap, by Gauss-Seidel. Walls come last, and so always hold."""
    for _ in range(_CONTACT_ITERATIONS):
        worst = 0.0
        for pair in range(len(pairs)):
            worst = max(worst, _separate(walkers[pairs[pair, 0]], walkers[pairs[pair, 1]], pair, dt))
        for row in range(count):
            me = walkers[row]
            for k in range(me.wall_count):
                nx, ny, gap = surfaces[row, k, 0], surfaces[row, k, 1], surfaces[row, k, 2] - me.radius
                excess = min(me.vx * nx + me.vy * ny + max(gap / dt, -0.5 * _SEPARATION_SPEED), 0.0)
                me.vx, me.vy = me.vx - excess * nx, me.vy - excess * ny
                worst = max(worst, -excess)
        if worst < 0.01:
            break
    for row in range(count):  # in a sharp corner, sliding along one wall may lead into the other
        me = walkers[row]
        stride = length(me.vx, me.vy) * dt
        if me.wall_count and surfaces[row, 0, 2] < 2 * stride:
            free = cast_ray(walls, me.x, me.y, me.vx * dt / stride, me.vy * dt / stride, 2 * stride)
            share = min(0.5 * free / stride, 1.0)
            me.vx, me.vy = share * me.vx, share * me.vy


@inlined
def _separate(first: Any, second: Any, pair: int, dt: float) -> float:
    """Split the excess closing speed in proportion to each person's own closing speed. Return that excess."""
    dx, dy = second.x - first.x, second.y - first.y
    distance = length(dx, dy)
    # Coincident people separate along a direction that differs from pair to pair.
    nx, ny = (dx / distance, dy / distance) if distance > 1e-9 else (math.cos(2.4 * pair), math.sin(2.4 * pair))
    mine, theirs = first.vx * nx + first.vy * ny, -second.vx * nx - second.vy * ny
    excess = mine + theirs - max((distance - first.radius - second.radius) / dt, -_SEPARATION_SPEED)
    if excess > 0.0:
        share = (max(mine, 0.0) + _BASE_YIELD) / (max(mine, 0.0) + max(theirs, 0.0) + 2 * _BASE_YIELD)
        first.vx, first.vy = first.vx - share * excess * nx, first.vy - share * excess * ny
        second.vx, second.vy = second.vx + (1 - share) * excess * nx, second.vy + (1 - share) * excess * ny
    return excess


@compiled
def _stop_at_robot(me: Any, robot: Any, dt: float) -> None:
    """Stop a person from walking into the robot. The robot does not push people away, so it can still hit them."""
    dx, dy = robot.x - me.x, robot.y - me.y
    distance = max(length(dx, dy), 1e-9)
    nx, ny = dx / distance, dy / distance
    allowed = max((distance - me.radius - robot.radius - 0.05) / (2 * dt) + robot.vx * nx + robot.vy * ny, 0.0)
    excess = max(me.vx * nx + me.vy * ny - allowed, 0.0)
    me.vx, me.vy = me.vx - excess * nx, me.vy - excess * ny
