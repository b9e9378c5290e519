"""The robot's motion in a plan. A control is (v, ω), or the world's (vx, vy) if the robot is holonomic.

A plan is sampled as a manoeuvre: at each step, an angle from the direction of the route, and a fraction of full speed.
A steering law turns that into controls. So every sample is smooth, and returns to the route when its angle is 0.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, compiled, inlined, set_row
from dynosim.core.dynamics import Limits, respond
from dynosim.core.geometry import drive, length, wrap
from dynosim.core.records import Belief, Command
from dynosim.core.robot import RobotModel, world_velocity
from dynosim.planners.base import PlannerContext

_REAR_VIEW = 5.5  # rad; with a narrower field of view the robot cannot see behind itself
_LOOKAHEAD, _LOOKAHEAD_TIME = 0.3, 0.4  # m, and s at the present speed, before a corner at which a turn begins
_STEERING_TIME = 0.35  # s; the time constant of a small heading error


class RouteAhead(NamedTuple):
    corners: Floats  # (M, 2)
    to_go: Floats  # (M,), the length of the route after each corner
    legs: Floats  # (M + 1, 2), the unit direction to each corner, and then zero
    arrival: float  # m from the last corner at which a plan has arrived

    @classmethod
    def along(cls, start: Floats, route: Floats, arrival: float) -> "RouteAhead":
        points = np.concatenate([start[None], route, route[-1:]])
        legs = points[1:] - points[:-1]
        lengths = np.hypot(legs[:, 0], legs[:, 1])
        to_go = lengths[:0:-1].cumsum()[::-1].copy()
        return cls(points[1:-1], to_go, legs / np.maximum(lengths, 1e-9)[:, None], arrival)


def horizon_times(horizon: float, dt: float) -> Floats:
    return dt * np.arange(1, max(math.ceil(horizon / dt - 1e-9), 2) + 1)


def knows_walls_behind(context: PlannerContext) -> bool:
    return context.has_floor_plan or context.sensors.lidar.field_of_view > _REAR_VIEW


def sees_behind(context: PlannerContext) -> bool:
    sensors = context.sensors
    view = sensors.lidar.field_of_view if sensors.detector == "lidar" else sensors.field_of_view
    return view > _REAR_VIEW and knows_walls_behind(context)


def current_control(belief: Belief, limits: Limits) -> Floats:
    motion = belief.motion
    if not limits.holonomic:
        v = min(max(motion.v, -limits.max_reverse_speed), limits.max_speed)
        return np.array([v, min(max(motion.omega, -limits.max_turn_rate), limits.max_turn_rate)])
    velocity = world_velocity(motion, belief.pose[2], limits.dt)
    return velocity * min(1.0, limits.max_speed / max(float(np.hypot(*velocity)), 1e-9))


def as_command(control: Floats, belief: Belief, robot: RobotModel, dt: float) -> Command:
    if robot.holonomic:
        return robot.command_for(control, belief.pose[2], dt)
    return Command(float(control[0]), float(control[1]))


@inlined
def advance(
    limits: Limits, state: tuple[float, float, float, float, float], a: float, b: float
) -> tuple[float, float, float, float, float]:
    """The pose and the control one step after `state`, with the control nearest to (a, b) that the limits allow."""
    x, y, heading, last_a, last_b = state
    # The command that would give this control despite the lag.
    a, b = last_a + (a - last_a) / limits.response, last_b + (b - last_b) / limits.response
    if limits.holonomic:  # it plans at a fixed heading, so the world's axes serve as the body's
        a, _, b = respond(limits, (a, 0.0, b), (last_a, 0.0, last_b))
        return x + a * limits.dt, y + b * limits.dt, heading, a, b
    a, b, _ = respond(limits, (a, b, 0.0), (last_a, last_b, 0.0))
    x, y, heading = drive(x, y, heading, a, 0.0, b, limits.dt)
    return x, y, heading, a, b


@compiled
def roll_out(limits: Limits, start: Floats, controls: Floats, steps: int) -> Floats:
    """The states (K, steps, 5) while each of these `controls` (K, 2) is held, as far as the limits allow."""
    states = np.empty((len(controls), steps, 5))
    for plan in range(len(controls)):
        state = start[0], start[1], start[2], start[3], start[4]
        for step in range(steps):
            state = advance(limits, state, controls[plan, 0], controls[plan, 1])
            set_row(states[plan], step, state)
    return states


@inlined
def corner_ahead(route: RouteAhead, corner: int, x: float, y: float) -> int:
    """The corner to head for: the next one, once a position near this one is past the bisector of its legs."""
    dx, dy, legs = route.corners[corner, 0] - x, route.corners[corner, 1] - y, route.legs
    before = dx * (legs[corner, 0] + legs[corner + 1, 0]) + dy * (legs[corner, 1] + legs[corner + 1, 1])
    return corner + (corner < len(route.corners) - 1 and before < 0.2 and dx * dx + dy * dy < 2.5)


@inlined
def steer(
    limits: Limits,
    route: RouteAhead,
    corner: int,
    state: tuple[float, float, float, float, float],
    angle: float,
    share: float,
) -> tuple[float, float]:
    """The control for one step of a manoeuvre."""
    x, y, heading, a, b = state
    dx, dy = route.corners[corner, 0] - x, route.corners[corner, 1] - y
    distance = length(dx, dy)
    beyond = max(_LOOKAHEAD + _LOOKAHEAD_TIME * (length(a, b) if limits.holonomic else a) - distance, 0.0)
    direction = angle + math.atan2(dy + beyond * route.legs[corner + 1, 1], dx + beyond * route.legs[corner + 1, 0])
    distance += route.to_go[corner]
    stoppable = min(distance, math.sqrt(1.5 * limits.speed_change * limits.dt * distance)) / limits.dt
    speed = min(share * limits.max_speed, stoppable)
    if limits.holonomic:
        return speed * math.cos(direction), speed * math.sin(direction)
    error = wrap(direction - heading)
    turn_rate = min(abs(error) / max(_STEERING_TIME, limits.dt), math.sqrt(limits.turn_change / limits.dt * abs(error)))
    if limits.turning_radius:  # a car has to roll in order to turn
        speed = min(speed, max(limits.max_turn_rate * limits.turning_radius, speed * (1 - abs(error))))
    elif speed > 0:  # slow enough that the goal lies outside the tightest circle, which the robot would otherwise orbit
        speed = min(speed, 0.4 * limits.max_turn_rate * distance / max(min(abs(error), 1.0), 1e-9))
        speed *= min(max(2.0 - abs(error), 0.0), 1.0)
    return speed, math.copysign(turn_rate, error)
