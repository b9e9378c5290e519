"""The Headed Social Force Model (Farina et al., 2017), with contact that stays stable at 0.01 s."""

import math
from collections import namedtuple
from typing import Any, cast

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel, RobotSweep, robot_arrays
from dynosim.agents.models.neighbours import close_pairs
from dynosim.agents.settings import HsfmSettings
from dynosim.core.arrays import Floats, Ints, Records, compiled, inlined, set_row
from dynosim.core.geometry import length, wrap
from dynosim.world.walls import MAX_CONTACTS, Walls, clearance, contacts, line_is_clear

_FORCE_RANGE = 9.0  # in units of B; the repulsion there is a ten-thousandth of that at contact
_SEPARATION_SPEED = 0.8  # m/s at which overlapping bodies stop pushing each other
_MAX_OVERLAP = 8.0  # in units of B; keeps the exponential finite for large bodies
_RUNNING_SPEED = 1.9  # m/s above which pushes no longer accelerate a person
_OPPOSING_COSINE = 0.5  # between two walls' normals, below which they are two sides of a gap or a corner
_SKIN = 0.25  # metres that anyone may move before the neighbour list is rebuilt (a Verlet list)

# Columns of the state array, which has a row per person and then a row per robot. _D* is the damping matrix.
# _FROM_* and _CLEARANCE are the position and wall clearance when the neighbour list was built.
_X, _Y, _VX, _VY, _RADIUS, _COS, _SIN, _TURN_ERROR, _FX, _FY, _DXX, _DXY, _DYY, _FROM_X, _FROM_Y, _CLEARANCE = range(16)

# The settings in a form that compiled code can take.
_Parameters: Any = cast(Any, namedtuple)("_Parameters", HsfmSettings.model_fields)


class Hsfm(CrowdModel):
    """People face their walking direction, and are repelled by each other, the robot and walls."""

    passing_room = 0.6

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        self._parameters = _Parameters(**context.settings.hsfm.model_dump())

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        context = self.context
        states, radii = robot_arrays(self._sweeps(robot))
        dt = context.dt / context.substeps
        return _advance(bodies, context.world.walls, states, radii, self._parameters, dt, context.substeps)


@compiled
def _advance(
    bodies: Records, walls: Walls, robots: Floats, robot_radii: Floats, c: _Parameters, dt: float, substeps: int
) -> Floats:
    count = len(bodies)
    state = _load_state(bodies, robot_radii)
    path = np.empty((substeps, count, 2))
    surfaces = np.empty((MAX_CONTACTS, 3))
    force_range = _FORCE_RANGE * c.b
    reach = 2 * (state[:count, _RADIUS].max() + _SKIN) + force_range
    stale = True
    for step in range(substeps):
        if stale:
            pairs = close_pairs(state[:count, _X].copy(), state[:count, _Y].copy(), reach)
            for person in range(count):
                x, y = state[person, _FROM_X], state[person, _FROM_Y] = state[person, _X], state[person, _Y]
                state[person, _CLEARANCE] = clearance(walls, x, y, reach) if walls.rows else reach
            if walls.rows:
                pairs = _visible_pairs(state, pairs, walls)
            in_range = np.empty(len(pairs), np.int64)
            stale = False
        for pair in range(_select_in_range(state, pairs, force_range, in_range)):
            _push_apart(state, pairs[in_range[pair], 0], pairs[in_range[pair], 1], c)
        for row in range(count, len(state)):
            set_row(state, row, robots[row - count, step])
            for person in range(count):
                if bodies[person].heeds_robot and _is_in_range(state, person, row, force_range):
                    x, y = state[person, _X], state[person, _Y]
                    if line_is_clear(walls, x, y, state[row, _X], state[row, _Y], 0.0):
                        _push_apart(state, person, row, c)
        for person in range(count):
            near_wall = state[person, _CLEARANCE] < state[person, _RADIUS] + force_range + _SKIN
            touching = _push_off_walls(state, person, bodies[person], walls, surfaces, c) if near_wall else 0
            _accelerate(state, person, bodies[person], c, dt)
            for surface in range(touching):
                _stop_at_wall(state, person, surfaces[surface, 0], surfaces[surface, 1], surfaces[surface, 2], dt)
            x = path[step, person, 0] = state[person, _X] = state[person, _X] + state[person, _VX] * dt
            y = path[step, person, 1] = state[person, _Y] = state[person, _Y] + state[person, _VY] * dt
            stale |= (x - state[person, _FROM_X]) ** 2 + (y - state[person, _FROM_Y]) ** 2 > _SKIN**2
    for person in range(count):
        body = bodies[person]
        body.position[0], body.position[1] = state[person, _X], state[person, _Y]
        body.velocity[0], body.velocity[1] = state[person, _VX], state[person, _VY]
        body.heading = wrap(body.heading)
    return path


@compiled
def _load_state(bodies: Records, robot_radii: Floats) -> Floats:
    state = np.zeros((len(bodies) + len(robot_radii), _CLEARANCE + 1))
    for robot, radius in enumerate(robot_radii):
        state[len(bodies) + robot, _RADIUS] = radius
    for person in range(len(bodies)):
        body = bodies[person]
        state[person, _X], state[person, _Y] = body.position[0], body.position[1]
        state[person, _VX], state[person, _VY] = body.velocity[0], body.velocity[1]
        state[person, _RADIUS] = body.radius
        state[person, _COS], state[person, _SIN] = math.cos(body.heading), math.sin(body.heading)
        if body.desired[0] != 0.0 or body.desired[1] != 0.0:
            state[person, _TURN_ERROR] = wrap(body.heading - math.atan2(body.desired[1], body.desired[0]))
    return state


@inlined
def _contact_force(
    overlap: float, nx: float, ny: float, dvx: float, dvy: float, c: _Parameters
) -> tuple[float, float, float, float, float]:
    """The force on a body, and the damping matrix (xx, xy, yy) with which it resists a change of velocity.

    (nx, ny) points from the other to this body; (dvx, dvy) is the other's velocity minus this body's.
    """
    push = c.a * math.exp(min(overlap / c.b, _MAX_OVERLAP))
    if overlap <= 0.0:
        return push * nx, push * ny, 0.0, 0.0, 0.0
    # The overlap force fades as bodies separate (Hunt and Crossley), so it cannot throw them apart.
    normal_damping = (push - c.a + c.k1 * overlap) / _SEPARATION_SPEED
    push = c.a + normal_damping * (_SEPARATION_SPEED + dvx * nx + dvy * ny)
    friction = c.k2 * overlap
    drag = friction * (dvy * nx - dvx * ny)
    return (
        push * nx - drag * ny,
        push * ny + drag * nx,
        normal_damping * nx * nx + friction * ny * ny,
        (normal_damping - friction) * nx * ny,
        normal_damping * ny * ny + friction * nx * nx,
    )


@inlined
def _add_force(state: Floats, person: int, fx: float, fy: float, dxx: float, dxy: float, dyy: float) -> None:
    state[person, _FX] += fx
    state[person, _FY] += fy
    state[person, _DXX] += dxx
    state[person, _DXY] += dxy
    state[person, _DYY] += dyy


@inlined
def _is_in_range(state: Floats, first: int, second: int, force_range: float) -> bool:
    squared = (state[first, _X] - state[second, _X]) ** 2 + (state[first, _Y] - state[second, _Y]) ** 2
    return squared < (state[first, _RADIUS] + state[second, _RADIUS] + force_range) ** 2


@compiled
def _visible_pairs(state: Floats, pairs: Ints, walls: Walls) -> Ints:
    """The pairs with no wall between them."""
    count = 0
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        x1, y1, x2, y2 = state[first, _X], state[first, _Y], state[second, _X], state[second, _Y]
        free_distance = state[first, _CLEARANCE] + state[second, _CLEARANCE]
        is_wall_free = free_distance**2 > (x2 - x1) ** 2 + (y2 - y1) ** 2 + 1e-6
        pairs[count, 0], pairs[count, 1] = first, second
        count += is_wall_free or line_is_clear(walls, x1, y1, x2, y2, 0.0)
    return pairs[:count]


@compiled
def _select_in_range(state: Floats, pairs: Ints, force_range: float, selected: Ints) -> int:
    """Select the pairs within force range. A separate, branch-free pass avoids mispredictions in a large crowd."""
    count = 0
    for pair in range(len(pairs)):
        selected[count] = pair
        count += _is_in_range(state, pairs[pair, 0], pairs[pair, 1], force_range)
    return count


@inlined
def _push_apart(state: Floats, first: int, second: int, c: _Parameters) -> None:
    dx, dy = state[first, _X] - state[second, _X], state[first, _Y] - state[second, _Y]
    distance = length(dx, dy)
    if distance < 1e-9:  # coincident: separate along a direction that differs from pair to pair
        nx, ny = math.cos(first + 2.4 * second), math.sin(first + 2.4 * second)
    else:
        nx, ny = dx / distance, dy / distance
    dvx, dvy = state[second, _VX] - state[first, _VX], state[second, _VY] - state[first, _VY]
    overlap = state[first, _RADIUS] + state[second, _RADIUS] - distance
    fx, fy, dxx, dxy, dyy = _contact_force(overlap, nx, ny, dvx, dvy, c)
    # Both bodies move, so their relative velocity changes twice as fast as either velocity.
    _add_force(state, first, fx, fy, 2 * dxx, 2 * dxy, 2 * dyy)
    _add_force(state, second, -fx, -fy, 2 * dxx, 2 * dxy, 2 * dyy)


@compiled
def _push_off_walls(state: Floats, person: int, body: Any, walls: Walls, surfaces: Floats, c: _Parameters) -> int:
    """Add the wall forces. Between two walls, repulsion steers but does not brake a person who will clear both.

    With the published constants, the sides of a 0.8 m door push back harder than anyone walks.
    """
    radius = state[person, _RADIUS]
    count = contacts(walls, state[person, _X], state[person, _Y], radius + _FORCE_RANGE * c.b, surfaces)
    for surface in range(count):
        nx, ny, distance = surfaces[surface, 0], surfaces[surface, 1], surfaces[surface, 2]
        fx, fy, dxx, dxy, dyy = _contact_force(radius - distance, nx, ny, -state[person, _VX], -state[person, _VY], c)
        is_between = False
        for other in range(count):
            is_between |= nx * surfaces[other, 0] + ny * surfaces[other, 1] < _OPPOSING_COSINE
        if is_between and (body.desired[0] != 0.0 or body.desired[1] != 0.0):
            speed = length(body.desired[0], body.desired[1])
            ahead_x, ahead_y = body.desired[0] / speed, body.desired[1] / speed
            clears = min(max(4 * distance * abs(nx * ahead_y - ny * ahead_x) / radius - 2, 0.0), 1.0)
            braking = clears * c.a * math.exp(min(radius - distance, 0.0) / c.b) * (nx * ahead_x + ny * ahead_y)
            fx, fy = fx - braking * ahead_x, fy - braking * ahead_y
        _add_force(state, person, fx, fy, dxx, dxy, dyy)
    return count


@inlined
def _stop_at_wall(state: Floats, person: int, nx: float, ny: float, distance: float, dt: float) -> None:
    """Limit the velocity so that one step covers at most a third of the distance to a wall."""
    excess = min(state[person, _VX] * nx + state[person, _VY] * ny + distance / (3 * dt), 0.0)
    state[person, _VX] -= excess * nx
    state[person, _VY] -= excess * ny


@inlined
def _accelerate(state: Floats, person: int, body: Any, c: _Parameters, dt: float) -> None:
    """Update one person's velocity and heading from the accumulated forces, and reset the forces."""
    vx, vy, cos, sin = state[person, _VX], state[person, _VY], state[person, _COS], state[person, _SIN]
    fx, fy = state[person, _FX], state[person, _FY]
    # A jam stores enough energy to throw people, so a push does not accelerate someone who already runs.
    running = max(_RUNNING_SPEED, 1.2 * body.speed)
    if vx * vx + vy * vy > running * running:
        speed = length(vx, vy)
        unused = max(fx * vx + fy * vy, 0.0) / speed**2 * min((speed - running) / 0.5, 1.0)
        fx, fy = fx - unused * vx, fy - unused * vy
    pull = c.mass / body.tau
    goal_x, goal_y = pull * (body.desired[0] - vx), pull * (body.desired[1] - vy)
    forward, sideways = vx * cos + vy * sin, vy * cos - vx * sin
    forward_force = (goal_x + fx) * cos + (goal_y + fy) * sin
    sideways_force = c.k_o * (fy * cos - fx * sin) - c.k_d * sideways

    # Damping and friction are too stiff for an explicit step: solve (m + dt D) dv = dt F in the body frame.
    dxx, dxy, dyy = state[person, _DXX], state[person, _DXY], state[person, _DYY]
    along = dxx * cos * cos + 2 * dxy * cos * sin + dyy * sin * sin
    mixed = dt * ((dyy - dxx) * cos * sin + dxy * (cos * cos - sin * sin))
    forward_mass = c.mass + dt * along
    sideways_mass = c.mass + dt * (c.k_o * (dxx + dyy - along) + c.k_d)
    scale = dt / (forward_mass * sideways_mass - c.k_o * mixed * mixed)
    forward += scale * (sideways_mass * forward_force - mixed * sideways_force)
    sideways += scale * (forward_mass * sideways_force - c.k_o * mixed * forward_force)

    stiffness = c.k_lambda * length(goal_x, goal_y)
    damping = (1.0 + c.alpha) * math.sqrt(stiffness * (1.0 / c.alpha))
    body.turn_rate = (body.turn_rate - dt * stiffness * state[person, _TURN_ERROR]) / (1.0 + dt * damping)
    if body.desired[0] == 0.0 and body.desired[1] == 0.0:
        body.turn_rate = 0.0  # without a desired velocity, nothing else damps the turn
    turn = body.turn_rate * dt
    body.heading += turn
    state[person, _TURN_ERROR] += turn
    # Taylor series for a small turn; `_load_state` starts each tick from the exact values.
    turn_cos, turn_sin = 1.0 - 0.5 * turn * turn, turn * (1.0 - turn * turn * (1.0 / 6.0))
    cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
    state[person, _COS], state[person, _SIN] = cos, sin
    state[person, _VX], state[person, _VY] = forward * cos - sideways * sin, forward * sin + sideways * cos
    for column in range(_FX, _DYY + 1):
        state[person, column] = 0.0
