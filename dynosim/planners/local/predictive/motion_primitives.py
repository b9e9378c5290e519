"""Manoeuvres from which the MPC takes its initial guess: swerve or wait, then pursue the route."""

import math
from itertools import product

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.dynamics import Limits
from dynosim.core.geometry import length, wrap
from dynosim.planners.local.predictive.passive_safety import Hazards, limit_for_stopping
from dynosim.planners.local.predictive.rollouts import RouteAhead, clip_control, corner_ahead, integrate

_SWERVES = (0.2, 0.45, 0.75, 1.1, 1.6)  # rad, to either side
_WIDE_SWERVES = (2.1, 2.6, 3.1)  # rad; only a holonomic robot can take these within the horizon
_SPEEDS = (1.0, 0.6, 0.3)  # fractions of the maximum speed
_DURATIONS = (0.2, 0.4, 0.65, 1.0)  # of a swerve or wait, as fractions of the horizon


def library(limits: Limits) -> Floats:
    """Rows of angle, speed, duration and speed afterwards, the last three as fractions. Direct pursuit is first.

    The angle is from the direction of the route if holonomic, and otherwise from the robot's heading.
    """
    swerves = _SWERVES + (_WIDE_SWERVES if limits.holonomic else ())
    angles = (0.0, *swerves, *(-angle for angle in swerves))
    speeds = _SPEEDS + (() if limits.holonomic else (0.0,))
    if limits.max_reverse_speed and not limits.holonomic:
        speeds += (-1.0,)
    rows = [(0.0, 0.0, 0.0, speed) for speed in _SPEEDS]
    rows += [(0.0, 0.0, duration, 1.0) for duration in _DURATIONS]
    rows += [(*row, 1.0) for row in product(angles, speeds, _DURATIONS)]
    rows += [(*row, 0.0) for row in product(angles, _SPEEDS[:2], _DURATIONS[:2])]
    rows += [(0.0, 0.0, 0.0, 0.0)]
    return np.array(rows)


@compiled
def roll_out_manoeuvres(
    manoeuvres: Floats,
    limits: Limits,
    hazards: Hazards,
    pose: Floats,
    control: Floats,
    route_ahead: RouteAhead,
    steps: int,
) -> tuple[Floats, Floats]:
    """The controls (K, steps, 2) and the poses (K, steps, 3) of each manoeuvre."""
    plans, poses = np.empty((len(manoeuvres), steps, 2)), np.empty((len(manoeuvres), steps, 3))
    corners = route_ahead.corners
    ahead = math.atan2(corners[0, 1] - pose[1], corners[0, 0] - pose[0]) if limits.holonomic else pose[2]
    for plan in range(len(manoeuvres)):
        angle, first_speed, duration, later_speed = manoeuvres[plan]
        x, y, heading, a, b, corner = pose[0], pose[1], pose[2], control[0], control[1], 0
        for step in range(steps):
            corner = corner_ahead(corners, corner, x, y, pose[0], pose[1])
            if step < duration * steps:
                wanted = _swerve(limits, heading, ahead + angle, first_speed * limits.max_speed)
            else:
                dx, dy = corners[corner, 0] - x, corners[corner, 1] - y
                wanted = _pursue(limits, heading, dx, dy, later_speed * limits.max_speed, corner == len(corners) - 1)
            wanted = clip_control(limits, wanted[0], wanted[1], a, b)
            a, b = limit_for_stopping(
                limits, hazards, step, (x, y, heading), wanted, clip_control(limits, 0.0, 0.0, a, b)
            )
            x, y, heading = integrate(limits, x, y, heading, a, b)
            plans[plan, step, 0], plans[plan, step, 1] = a, b
            poses[plan, step, 0], poses[plan, step, 1], poses[plan, step, 2] = x, y, heading
    return plans, poses


@compiled
def _turn_rate(limits: Limits, error: float) -> float:
    """The highest turn rate that does not overshoot."""
    return math.copysign(
        min(limits.response * abs(error), math.sqrt(limits.turn_change * limits.dt * abs(error))) / limits.dt, error
    )


@compiled
def _swerve(limits: Limits, heading: float, direction: float, speed: float) -> tuple[float, float]:
    if limits.holonomic:
        return speed * math.cos(direction), speed * math.sin(direction)
    return speed, _turn_rate(limits, direction - heading)


@compiled
def _pursue(limits: Limits, heading: float, dx: float, dy: float, speed: float, stop: bool) -> tuple[float, float]:
    distance = max(length(dx, dy), 1e-9)
    if stop:
        speed = min(speed, min(distance, math.sqrt(limits.speed_change * limits.dt * distance)) / limits.dt)
    if limits.holonomic:
        return speed * dx / distance, speed * dy / distance
    error = wrap(math.atan2(dy, dx) - heading)
    if limits.turning_radius:  # a car has to roll in order to turn
        return min(speed, max(limits.max_turn_rate * limits.turning_radius, speed * (1 - abs(error)))), _turn_rate(
            limits, error
        )
    # Slow enough that the point lies outside the tightest circle, which the robot would otherwise orbit.
    speed = min(speed, 0.8 * limits.max_turn_rate * distance / max(2 * min(abs(error), 1.0), 1e-9))
    return (speed if abs(error) < 1.4 else 0.0), _turn_rate(limits, error)
