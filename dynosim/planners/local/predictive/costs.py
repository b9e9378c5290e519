"""The cost of a plan: progress, contact, courtesy, walls, smoothness and commitment.

A second at which the robot is one second further from its goal costs 1. Each term is a function of plain numbers, so
the solver minimises the same ones, with symbols in their place.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, compiled, inlined, set_row
from dynosim.core.dynamics import Limits
from dynosim.core.geometry import length, wrap
from dynosim.planners.local.predictive.rollouts import RouteAhead, advance, corner_ahead, steer
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

X, Y, XX, XY, YY, RADIUS, TOUCH, IMPACT = range(8)  # the columns of `Problem.people`
TERMINAL_TIME = 1.0  # s that the last step counts for, on top of its own
_WALL_WEIGHT = 300.0  # of a second in contact with a wall
_MIN_WALL_MARGIN = 0.03  # m; a violation is divided by the margin
_SIDEWAYS = 0.15  # the square of the share of its speed that counts as closing, when the robot passes a person
_TAIL = 6.0  # scales of a person's position, beyond which contact is taken to be impossible
_SAFE_SCALES = 2.94  # the logistic distribution's 95% quantile


class Weights(NamedTuple):
    reaction: float  # s, and s per m/s of closing speed, that give the stopping distance
    braking: float
    wall_margin: float
    smoothness: float
    commitment: float  # per step


class Problem(NamedTuple):
    """One tick's optimisation. Steps are `limits.dt` apart."""

    limits: Limits
    body: Footprint
    start: Floats  # x, y, heading and the present control
    route: RouteAhead
    # (H, N, 8): the mean, the squared logistic scale as a matrix, the radius with the margin, and two weights
    people: Floats
    zones: Floats  # (H, M, 4): the centre, radius and weight of each place that courtesy avoids
    walls: Walls
    previous: Floats  # (S, 2): the last plan's positions, from the next step on
    weights: Weights
    safe_steps: int


@inlined
def contact_cost(gap: Any, closing: Any, speed: Any, scale: Any, touch: Any, impact: Any, weights: Any) -> Any:
    """The chance of coming within stopping distance of a person, times a cost that grows with the closing speed."""
    # The direction to the person is uncertain, so some of the sideways speed counts too.
    closing = (closing + np.sqrt(closing * closing + _SIDEWAYS * speed * speed + 1e-6)) / 2
    stopping_distance = closing * (weights.reaction + weights.braking * closing)
    return (touch + impact * closing) / (1 + np.exp(np.fmin((gap - stopping_distance) / scale, 30.0)))


@inlined
def courtesy_cost(dx: Any, dy: Any, radius: Any) -> Any:
    return np.fmax(1 - (dx * dx + dy * dy) / (radius * radius), 0.0) ** 2


@inlined
def wall_cost(gap: Any, margin: Any) -> Any:
    return _WALL_WEIGHT * (np.fmax(margin - gap, 0.0) / np.fmax(margin, _MIN_WALL_MARGIN)) ** 2


@inlined
def smoothness_cost(limits: Limits, a: Any, b: Any, last_a: Any, last_b: Any, dt: float) -> Any:
    """The radians turned and half the change of speed in m/s; or the change of velocity if holonomic."""
    if limits.holonomic:
        return np.sqrt((a - last_a) ** 2 + (b - last_b) ** 2 + 1e-4) / 2
    return dt * np.sqrt(b * b + 1e-3) + np.sqrt((a - last_a) ** 2 + 1e-4) / 4


@inlined
def commitment_cost(dx: Any, dy: Any) -> Any:
    return 1 - 1 / (1 + 4 * (dx * dx + dy * dy))


@inlined
def heading_cost(limits: Limits, error: Any, smoothness: Any) -> Any:
    """What it will take to turn towards the route after the horizon."""
    return error * (smoothness + error / limits.max_turn_rate)


@inlined
def scale_towards(people: Floats, step: int, person: int, nx: float, ny: float) -> float:
    xx, xy, yy = people[step, person, XX], people[step, person, XY], people[step, person, YY]
    return math.sqrt(xx * nx * nx + 2 * xy * nx * ny + yy * ny * ny)


@compiled
def evaluate(problem: Problem, plans: Floats, are_controls: bool, slack: float) -> tuple[Floats, Floats, bool]:
    """The cost of each plan (K, H, 2), the states of the cheapest until it arrives, and whether that one is safe.

    A state's last column is the corner that it heads for. A plan is dropped, with an infinite cost, as soon as it must
    cost `slack` more than an earlier one. So the likeliest plans should come first.
    """
    limits, body, start, route, people, zones, walls, previous, weights, safe_steps = problem
    steps, dt, last_corner = plans.shape[1], limits.dt, len(route.corners) - 1
    costs, states, best = np.empty(len(plans)), np.empty((steps, 6)), np.empty((0, 6))
    lowest, best_is_safe = math.inf, False
    for plan in range(len(plans)):
        state, corner, cost = (start[0], start[1], start[2], start[3], start[4]), 0, 0.0
        wall_slack, is_safe = 0.0, True
        for step in range(steps):
            a, b, last = plans[plan, step, 0], plans[plan, step, 1], state
            if not are_controls:
                a, b = steer(limits, route, corner, state, a, b)
            state = x, y, heading, a, b = advance(limits, state, a, b)
            corner = corner_ahead(route, corner, x, y)
            set_row(states, step, (x, y, heading, a, b, float(corner)))
            vx, vy, omega = (x - last[0]) / dt, (y - last[1]) / dt, (heading - last[2]) / dt
            speed = length(vx, vy) + body.swing * abs(omega)

            reach = body.radius + speed * (weights.reaction + weights.braking * speed)
            for n in range(people.shape[1]):
                at_x, at_y, radius = people[step, n, X], people[step, n, Y], people[step, n, RADIUS]
                clear = max(length(at_x - x, at_y - y) - radius - reach, 0.0)
                if clear * clear < _TAIL**2 * max(people[step, n, XX], people[step, n, YY]):
                    gap, nx, ny, lever = gap_to_point(body, x, y, heading, at_x, at_y)
                    scale, closing = scale_towards(people, step, n, nx, ny), -(nx * vx + ny * vy + lever * omega)
                    touch, impact = people[step, n, TOUCH], people[step, n, IMPACT]
                    cost += contact_cost(gap - radius, closing, speed, scale, touch, impact, weights)
                    is_safe &= step >= safe_steps or not touch or gap - radius > _SAFE_SCALES * scale
            discourtesy = 0.0  # the largest, since a sum over a crowd would outweigh contact
            for n in range(zones.shape[1]):
                dx, dy = x - zones[step, n, 0], y - zones[step, n, 1]
                discourtesy = max(discourtesy, zones[step, n, 3] * courtesy_cost(dx, dy, zones[step, n, 2]))
            cost += discourtesy
            wall_slack -= speed * dt
            if walls.rows and wall_slack <= 0.0:
                gap = gap_to_walls(body, walls, x, y, heading, weights.wall_margin + 0.5)[0]
                cost += dt * wall_cost(gap, weights.wall_margin)
                wall_slack, is_safe = gap - weights.wall_margin, is_safe and (step >= safe_steps or gap > 0)
            cost += weights.smoothness * smoothness_cost(limits, a, b, last[3], last[4], dt)
            if step < len(previous):
                cost += weights.commitment * commitment_cost(x - previous[step, 0], y - previous[step, 1])

            dx, dy = route.corners[corner, 0] - x, route.corners[corner, 1] - y
            to_go, left = (length(dx, dy) + route.to_go[corner]) / limits.max_speed, (steps - 1 - step) * dt
            cost += dt * to_go
            if corner == last_corner and to_go * limits.max_speed < route.arrival:
                break
            if step == steps - 1:
                cost += TERMINAL_TIME * to_go
                if not limits.holonomic:
                    cost += heading_cost(limits, abs(wrap(math.atan2(dy, dx) - heading)), weights.smoothness)
            # The least that the remaining steps can cost is that of driving at full speed.
            driven = max(min(left, to_go - route.arrival / limits.max_speed), 0.0)
            least = driven * (to_go - (driven + dt) / 2) + TERMINAL_TIME * (to_go - left) * (driven == left > 0)
            if cost + least > lowest + slack:
                cost = math.inf
                break
        costs[plan] = cost
        if cost < lowest or not plan:
            lowest, best, best_is_safe = cost, states[: step + 1].copy(), is_safe
    return costs, best, best_is_safe
