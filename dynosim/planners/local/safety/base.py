"""The base of the built-in planners. A user's planner derives from `Planner`, and none of this touches it."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import wrap
from dynosim.core.records import Belief, Command, Plan
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.local.safety.collision_monitor import CollisionMonitor, without_lag
from dynosim.planners.local.safety.prediction import StatePredictor
from dynosim.planners.local.safety.recovery import Recovery
from dynosim.planners.local.safety.stopping import free_run
from dynosim.planners.local.safety.suspects import with_walking_suspects
from dynosim.world.footprint import Footprint, gap_to_point

_SWING_WIDE = 0.3  # metres by which it may overshoot a bend
_WALL_ROOM = 0.06


class MonitoredPlanner(Planner):
    """A subclass says in `propose` what motion it wants, as if the robot had no delay and no lag."""

    minds_people = True  # whether the monitor also stops it from driving into people

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context)
        self.limits, self.body = context.robot.limits(context.dt), Footprint.of(context.robot)
        self.predictor = StatePredictor(context)
        self.monitor = CollisionMonitor(context, minds_people=self.minds_people)
        self._recovery = Recovery(context, self.monitor, minds_people=self.minds_people)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        raise NotImplementedError

    def plan(self, belief: Belief, route: Floats) -> Plan:
        belief, world = self.predictor.predict(with_walking_suspects(belief)), self.context.world
        plan = self._recovery.plan(belief, route, world, self.predictor)
        if plan is None:
            plan = self._without_swinging(self.propose(belief, route), belief)
        robot, motion, period = self.context.robot, belief.motion, self.predictor.period
        response = robot.limits(period).response
        command, is_safe = self.monitor.filter(without_lag(plan.command, motion, response), belief, world.walls, period)
        # It asks for no more than the base can do. Where limits cut a command, its effect is hard to predict.
        command = self._within_speed_limits(without_lag(robot.limited(command, motion, period), motion, response))
        self.predictor.sent(command)
        return Plan(command, plan.path, plan.safe and is_safe, plan.solver_failed)

    def steer(self, velocity: Floats, belief: Belief, route: Floats) -> Plan:
        """Follow a world-frame velocity, slowly enough for the bends ahead and to finish turning before a wall."""
        robot, walls = self.context.robot, self.context.world.walls
        command = robot.command_for(velocity, belief.pose[2], self.predictor.period)
        limit = self.speed_limit(belief, route)
        if walls.rows and command.v > 0 and not (robot.holonomic or robot.turning_radius):
            seconds = self._turning_time(abs(wrap(math.atan2(velocity[1], velocity[0]) - belief.pose[2])))
            if seconds > self.context.dt:
                limit = min(limit, free_run(self.body, walls, belief.pose, _WALL_ROOM, command.v * seconds) / seconds)
        return Plan(self.slowed(command, limit))

    def speed_limit(self, belief: Belief, route: Floats) -> float:
        """The speed from which a robot with limited braking can still take the bends ahead, and halt at the goal."""
        robot, limit, distance = self.context.robot, math.inf, 0.0
        if robot.max_acceleration is None:
            return limit
        legs = np.diff(route @ [1, 1j], prepend=complex(*belief.pose[:2])).tolist()
        for leg, following in zip(legs, [*legs[1:], None], strict=True):
            distance, speed = distance + abs(leg), 0.0
            if following is not None:
                turn = abs(np.angle(following * leg.conjugate()))
                sideways = max(math.sin(min(turn, math.pi / 2)), 1e-6)
                speed = math.sqrt(2 * _SWING_WIDE * robot.max_acceleration) / sideways
                if not robot.holonomic:
                    speed = 2 * _SWING_WIDE / max(self._turning_time(turn) * sideways, 1e-6)
            limit = min(limit, math.sqrt(speed**2 + 1.4 * robot.max_acceleration * distance))
            if 1.4 * robot.max_acceleration * distance > robot.max_speed**2:
                break
        return limit

    def slowed(self, command: Command, limit: float) -> Command:
        speed = math.hypot(command.v, command.lateral)
        if speed <= limit:
            return command
        return Command(command.v * limit / speed, command.omega, command.lateral * limit / speed)

    def reaches(self, belief: Belief) -> Floats:
        """How far the robot's outline reaches from its position towards each person."""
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

    def _without_swinging(self, plan: Plan, belief: Belief) -> Plan:
        """A holonomic robot plans as if it kept its heading, so a polygon turns only where it has the room."""
        command, pose, room = plan.command, belief.pose, self.body.swing + 0.2
        if not (self.limits.holonomic and self.body.swing and command.omega):
            return plan
        people = np.hypot(*(belief.people.positions - pose[:2]).T) - belief.people.radii
        if min(self.context.world.clearance(pose, room), people.min(initial=room)) >= room - 1e-9:
            return plan
        velocity = complex(command.v, command.lateral) * np.exp(0.5j * command.omega * self.context.dt)
        return replace(plan, command=Command(float(velocity.real), 0.0, float(velocity.imag)))

    def _within_speed_limits(self, command: Command) -> Command:
        """Undoing a lag overshoots them, by rounding or when the robot is thought to be too fast."""
        robot = self.context.robot
        omega = min(max(command.omega, -robot.max_turn_rate), robot.max_turn_rate)
        if robot.holonomic:
            return self.slowed(replace(command, omega=omega), robot.max_speed)
        return Command(min(max(command.v, -robot.max_reverse_speed), robot.max_speed), omega)
