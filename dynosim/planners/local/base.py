"""What the built-in local planners share: speed limits for bends, and steering towards a velocity."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import wrap
from dynosim.core.records import Belief, Command, Plan
from dynosim.planners.base import Planner, PlannerContext
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

_MAX_OVERSHOOT = 0.3  # m by which the robot may run wide at a bend
_TURNING_WALL_GAP = 0.06  # m to keep from a wall while it turns towards the route
_ROTATION_GAP = 0.2  # m beyond a holonomic polygon's corners that must be free for it to rotate
_MIN_MARCH_STEP = 0.025  # m, so that marching along a wall ends


class BuiltInPlanner(Planner):
    """A subclass defines `propose`. It plans for a base without delay or lag, which the Controller compensates for."""

    avoids_people = True  # if not, the Controller's stages ignore people too

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context)
        self.limits, self.body = context.robot.limits(context.dt), Footprint.of(context.robot)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        raise NotImplementedError

    def plan(self, belief: Belief, route: Floats) -> Plan:
        """The proposal. A holonomic robot plans at a fixed heading, so a polygon rotates only in free space."""
        plan = self.propose(belief, route)
        command, pose, required = plan.command, belief.pose, self.body.swing + _ROTATION_GAP
        if not (self.limits.holonomic and self.body.swing and command.omega):
            return plan
        people = np.hypot(*(belief.people.positions - pose[:2]).T) - belief.people.radii
        if min(self.context.world.clearance(pose, required), people.min(initial=required)) >= required - 1e-9:
            return plan
        velocity = complex(command.v, command.lateral) * np.exp(0.5j * command.omega * self.context.dt)
        return replace(plan, command=Command(float(velocity.real), 0.0, float(velocity.imag)))

    def steer(self, velocity: Floats, belief: Belief, route: Floats) -> Plan:
        """Follow a world-frame velocity, slowly enough for the bends ahead and to finish turning before a wall."""
        robot, walls = self.context.robot, self.context.world.walls
        command = robot.command_for(velocity, belief.pose[2], self.context.timing.period)
        limit = self.speed_limit(belief, route)
        if walls.rows and command.v > 0 and not (robot.holonomic or robot.turning_radius):
            seconds = self._turning_time(abs(wrap(math.atan2(velocity[1], velocity[0]) - belief.pose[2])))
            if seconds > self.context.dt:
                limit = min(limit, _free_distance(self.body, walls, belief.pose, command.v * seconds) / seconds)
        return Plan(limit_speed(command, limit))

    def speed_limit(self, belief: Belief, route: Floats) -> float:
        """The speed from which a robot with limited braking can still take the bends ahead, and stop at the goal."""
        robot, limit, distance = self.context.robot, math.inf, 0.0
        if robot.max_acceleration is None:
            return limit
        legs = np.diff(route @ [1, 1j], prepend=complex(*belief.pose[:2])).tolist()
        for leg, following in zip(legs, [*legs[1:], None], strict=True):
            distance, speed = distance + abs(leg), 0.0
            if following is not None:
                turn = abs(np.angle(following * leg.conjugate()))
                sideways = max(math.sin(min(turn, math.pi / 2)), 1e-6)
                speed = math.sqrt(2 * _MAX_OVERSHOOT * robot.max_acceleration) / sideways
                if not robot.holonomic:
                    speed = 2 * _MAX_OVERSHOOT / max(self._turning_time(turn) * sideways, 1e-6)
            braked = 1.4 * robot.max_acceleration * distance  # 2 a d, at 70% of the maximum deceleration
            limit = min(limit, math.sqrt(speed**2 + braked))
            if braked > robot.max_speed**2:
                break
        return limit

    def radii_towards_people(self, belief: Belief) -> Floats:
        """The distance from the robot's position to its outline, towards each person."""
        positions, (x, y, heading) = belief.people.positions, belief.pose.tolist()
        if not len(self.body.corners):
            return np.full(len(positions), self.body.radius)
        gaps = [gap_to_point(self.body, x, y, heading, *position)[0] for position in positions.tolist()]
        return np.hypot(*(positions - belief.pose[:2]).T) - gaps

    def _turning_time(self, angle: float) -> float:
        robot = self.context.robot
        acceleration = robot.max_turn_acceleration or 1e9
        peak = max(min(robot.max_turn_rate, math.sqrt(angle * acceleration)), 1e-9)
        return angle / peak + peak / acceleration + robot.velocity_lag * (angle > 0.05)


def limit_speed(command: Command, limit: float) -> Command:
    speed = math.hypot(command.v, command.lateral)
    if speed <= limit:
        return command
    return Command(command.v * limit / speed, command.omega, command.lateral * limit / speed)


@compiled
def _free_distance(body: Footprint, walls: Walls, pose: Floats, limit: float) -> float:
    """How far the robot can drive straight ahead, up to `limit`, before it approaches a wall too closely."""
    cos, sin, distance = math.cos(pose[2]), math.sin(pose[2]), 0.0
    while distance < limit:
        gap, nx, ny, _ = gap_to_walls(body, walls, pose[0] + distance * cos, pose[1] + distance * sin, pose[2], 1.0)
        if gap < _TURNING_WALL_GAP and nx * cos + ny * sin < 0:
            return distance
        distance += max(gap - _TURNING_WALL_GAP, _MIN_MARCH_STEP)
    return limit
