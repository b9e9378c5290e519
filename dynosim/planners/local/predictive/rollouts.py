"""Simulating and scoring candidate plans. A plan is (H, 2) controls: (v, ω), or world (vx, vy) if holonomic."""

import math
from typing import Any, NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled, inlined
from dynosim.core.dynamics import Limits, respond
from dynosim.core.geometry import drive, length, wrap
from dynosim.core.records import Belief, Command
from dynosim.core.robot import RobotModel, world_velocity
from dynosim.planners.local.predictive.halting import Hazards, governed
from dynosim.planners.routes.router import distances_to_go
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

TURN_WEIGHT = 0.6  # of the time that turning to face the route would take, at the horizon
EAGERNESS = 0.15  # the same after the first step, or turning on the spot could be put off for ever
WALL_FACTOR = 2.0
SAFE_OVERSTEP = 0.05  # of a margin: the solver's tolerance
_UNSAFE = 8.0  # for any unsafe plan: more than the progress that cutting into a margin could earn
_GRAZE = 0.1
_CERTAIN = 1.2  # an overstep beyond which contact is likelier than not, so that going deeper changes little


class Course(NamedTuple):
    """The route ahead."""

    corners: Floats  # (M, 2)
    beyond: Floats  # (M,), the length of the route after each corner
    arrival: float  # the distance from the last corner at which a plan has arrived

    @classmethod
    def along(cls, route: Floats, arrival: float) -> "Course":
        return cls(np.ascontiguousarray(route), distances_to_go(route), arrival)


class ChanceConstraints(NamedTuple):
    """What to keep clear of at each step."""

    means: Floats  # (H, N, 2)
    spreads: Floats  # (H, N, 3): xx, xy, yy of the covariance, times the squared quantile
    distances: Floats  # (N,), from each person's centre to the robot's outline, with the fixed margin
    body: Footprint
    margin: float
    wall_gap: float
    wall_margin: float  # the unit of a wall's overstep
    penalties: Floats  # (H,)
    safe_steps: int  # over which a plan must keep every margin to count as safe


def horizon_times(horizon: float, dt: float) -> Floats:
    return dt * np.arange(1, max(math.ceil(horizon / dt - 1e-9), 2) + 1)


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
def bounded(limits: Limits, a: float, b: float, last_a: float, last_b: float) -> tuple[float, float]:
    """The nearest control that the limits allow."""
    # The command that would give this control despite the lag.
    a, b = last_a + (a - last_a) / limits.response, last_b + (b - last_b) / limits.response
    if limits.holonomic:  # it plans at a fixed heading, so the world's axes serve as the body's
        a, _, b = respond(limits, (a, 0.0, b), (last_a, 0.0, last_b))
    else:
        a, b, _ = respond(limits, (a, b, 0.0), (last_a, last_b, 0.0))
    return a, b


@inlined
def advanced(limits: Limits, x: float, y: float, heading: float, a: float, b: float) -> tuple[float, float, float]:
    if limits.holonomic:
        return x + a * limits.dt, y + b * limits.dt, heading
    return drive(x, y, heading, a, 0.0, b, limits.dt)


@inlined
def corner_ahead(corners: Floats, corner: int, x: float, y: float, from_x: float, from_y: float) -> int:
    """Moves on to the next corner once a plan draws level with this one."""
    if corner == len(corners) - 1:
        return corner
    leg_x, leg_y = corners[corner, 0] - from_x, corners[corner, 1] - from_y
    if corner:
        leg_x, leg_y = (
            corners[corner, 0] - corners[corner - 1, 0],
            corners[corner, 1] - corners[corner - 1, 1],
        )
    dx, dy = corners[corner, 0] - x, corners[corner, 1] - y
    level = dx * leg_x + dy * leg_y < 0.2 * length(leg_x, leg_y)
    return corner + (level and dx * dx + dy * dy < 1.5)


@inlined
def ellipse_margin(spreads: Floats, step: int, person: int, nx: float, ny: float) -> float:
    """How far a person's risk ellipse reaches along a unit direction."""
    xx, xy, yy = spreads[step, person, 0], spreads[step, person, 1], spreads[step, person, 2]
    return math.sqrt(max(xx * nx * nx + 2 * xy * nx * ny + yy * ny * ny, 0.0))


@compiled
def roll_out(limits: Limits, hazards: Hazards, pose: Floats, control: Floats, plans: Floats) -> Floats:
    """Bring `plans` (K, H, 2) within the limits and the speeds that `hazards` allow, in place. Returns their poses."""
    poses = np.empty((plans.shape[0], plans.shape[1], 3))
    for plan in range(len(plans)):
        x, y, heading, a, b = pose[0], pose[1], pose[2], control[0], control[1]
        for step in range(plans.shape[1]):
            wanted = bounded(limits, plans[plan, step, 0], plans[plan, step, 1], a, b)
            a, b = governed(limits, hazards, step, (x, y, heading), wanted, bounded(limits, 0.0, 0.0, a, b))
            x, y, heading = advanced(limits, x, y, heading, a, b)
            plans[plan, step, 0], plans[plan, step, 1] = a, b
            poses[plan, step, 0], poses[plan, step, 1], poses[plan, step, 2] = x, y, heading
    return poses


@compiled
def progress(limits: Limits, pose: Floats, poses: Floats, course: Course) -> tuple[Floats, Ints]:
    """The cost of each plan's distance still to go, and the corner that it heads for at each step.

    The corner is -1 after arrival.
    """
    costs = np.zeros(len(poses))
    heading_for = np.full(poses.shape[:2], -1, np.int64)
    corners, last = course.corners, len(course.corners) - 1
    for plan in range(len(poses)):
        corner = 0
        for step in range(poses.shape[1]):
            x, y = poses[plan, step, 0], poses[plan, step, 1]
            corner = heading_for[plan, step] = corner_ahead(corners, corner, x, y, pose[0], pose[1])
            dx, dy = corners[corner, 0] - x, corners[corner, 1] - y
            distance = length(dx, dy)
            costs[plan] += (distance + course.beyond[corner]) * limits.dt
            if corner == last and distance < course.arrival:
                break
            is_last = step == poses.shape[1] - 1
            costs[plan] += distance + course.beyond[corner] if is_last else 0.0  # as if for one more second
            if (is_last or step == 0) and not limits.holonomic:
                turn = abs(wrap(math.atan2(dy, dx) - poses[plan, step, 2]))
                costs[plan] += (TURN_WEIGHT if is_last else EAGERNESS) * limits.max_speed * turn / limits.max_turn_rate
    return costs, heading_for


@inlined
def overstep_cost(overstep: Any) -> Any:
    """An overstep is 0 at the edge of a margin and 1 at contact. Grazing is cheap, and contact is not."""
    return overstep * (_GRAZE + overstep * overstep)


@compiled
def violations(path: Floats, constraints: ChanceConstraints, walls: Walls, found: Floats, budget: float) -> float:
    """The penalty of one path, with each step's worst overstep in `found`. Gives up beyond `budget`."""
    means, spreads, distances = constraints.means, constraints.spreads, constraints.distances
    body, total, wall_room, is_safe = constraints.body, 0.0, 0.0, True
    for step in range(len(path)):
        x, y, heading, worst = path[step, 0], path[step, 1], path[step, 2], 0.0
        for person in range(len(distances)):
            dx, dy = x - means[step, person, 0], y - means[step, person, 1]
            touching = (distances[person] + body.radius) ** 2
            if dx * dx + dy * dy < 2 * (touching + spreads[step, person, 0] + spreads[step, person, 2]):
                distance, nx, ny, _ = gap_to_point(body, x, y, heading, x - dx, y - dy)
                reach = ellipse_margin(spreads, step, person, nx, ny)
                worst = max(worst, (distances[person] + reach - distance) / (reach + constraints.margin))
        total += constraints.penalties[step] * (overstep_cost(min(worst, _CERTAIN)) + max(worst - _CERTAIN, 0.0))
        if walls.rows:
            if step:
                wall_room -= length(x - path[step - 1, 0], y - path[step - 1, 1])
                wall_room -= body.swing * abs(heading - path[step - 1, 2])
            if wall_room <= 0.0:
                wall_room = (
                    gap_to_walls(body, walls, x, y, heading, constraints.wall_gap + 1.0)[0] - constraints.wall_gap
                )
                overstep = max(-wall_room, 0.0) / constraints.wall_margin
                # A wall is certain, so its price does not fall with time.
                total += WALL_FACTOR * constraints.penalties[0] * overstep_cost(overstep)
                worst = max(worst, overstep)
        if is_safe and worst > SAFE_OVERSTEP and step < constraints.safe_steps:
            is_safe, total = False, total + _UNSAFE
        found[step] = worst
        if total > budget:
            break
    return total


@compiled
def add_penalties(
    costs: Floats, poses: Floats, heading_for: Ints, constraints: ChanceConstraints, walls: Walls, slack: float
) -> None:
    """Plans are tried in order of progress, and given up at infinite cost once `slack` behind the best."""
    lowest, found = math.inf, np.empty(poses.shape[1])
    for plan in np.argsort(costs):
        budget = lowest + slack - costs[plan]
        steps = steps_that_count(heading_for[plan]) if budget >= 0 else 0
        penalty = violations(poses[plan, :steps], constraints, walls, found, budget)
        costs[plan] = costs[plan] + penalty if penalty <= budget else math.inf
        lowest = min(lowest, costs[plan])


@compiled
def steps_that_count(heading_for: Ints) -> int:
    """Up to arrival and a little past it, in case the robot is not quite where it thinks."""
    return min(int(np.count_nonzero(heading_for >= 0)) + 2, len(heading_for))
