"""Runs a local planner each tick, like Nav2's controller server followed by its collision monitor."""

import math
from dataclasses import replace

from dynosim.control.collision_monitor import CollisionMonitor
from dynosim.control.prediction import StatePredictor
from dynosim.control.recovery import Recovery
from dynosim.core.arrays import Floats
from dynosim.core.dynamics import lag_compensated
from dynosim.core.errors import PlannerError
from dynosim.core.geometry import to_polar
from dynosim.core.records import Belief, Command, Plan
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.local.base import BuiltInPlanner, limit_speed
from dynosim.planners.people import with_walking_suspects
from dynosim.planners.registry import has_safety
from dynosim.world.world import World

_FACING_TOLERANCE = 0.4  # rad
_TURNING_SPEED = 0.2  # m/s, below which a robot that stops may begin to turn


class Controller:
    """With `safety`, a tick is: state prediction, then the planner or the recovery, then the collision monitor.

    Without it, the planner gets the belief unchanged, and its command goes straight to the wheels.
    """

    def __init__(self, planner: Planner, context: PlannerContext) -> None:
        self.planner, self.safety = planner, has_safety(type(planner), context.settings)
        self._robot, self._world, self._timing = context.robot, context.world, context.timing
        self._timing.reset()
        avoids_people = planner.avoids_people if isinstance(planner, BuiltInPlanner) else True
        self._predictor = StatePredictor(context)
        self._monitor = CollisionMonitor(context, avoids_people=avoids_people)
        self._recovery = Recovery(context, self._monitor, avoids_people=avoids_people)
        self._measured: Belief | None = None
        self._lateness, self._speed_factor, self._may_reverse = 0.0, 1.0, True

    def set_world(self, world: World) -> None:
        self._world = world
        self.planner.set_world(world)

    def observe(self, belief: Belief, lateness: float, speed_factor: float, *, may_reverse: bool) -> None:
        """Call on every tick, with the seconds by which the belief is late, and the fraction of full speed allowed."""
        self._lateness, self._speed_factor, self._may_reverse = lateness, speed_factor, may_reverse
        if self.safety and self._monitor.seen is not None:
            self._monitor.seen.add(belief)

    def predict(self, belief: Belief) -> Belief:
        """The belief that the planner gets. Calling it again with the same belief changes nothing."""
        if belief is not self._measured:
            self._timing.update(belief.time)
            self._measured = belief
            self._predicted = belief
            if self.safety:
                self._predicted = self._predictor.predict(with_walking_suspects(belief), self._lateness)
        return self._predicted

    def step(self, belief: Belief, route: Floats, action: Command | None = None, *, is_patient: bool = True) -> Plan:
        """The plan for this tick. An `action` takes the place of the planner's command.

        While `is_patient`, a robot that makes no progress near people may only be waiting for them.
        """
        belief = self.predict(belief)
        plan = self._recovery.plan(belief, route, self._world, is_patient=is_patient) if self.safety else None
        if plan is None:
            plan = checked_plan(self.planner.plan(belief, route.copy()) if action is None else action)
        return self._monitored(plan, belief)

    def brake(self, belief: Belief, facing: Floats | None = None) -> Plan:
        """Stop, without asking the planner or the recovery. If it can turn on the spot, it turns to that point."""
        belief, omega = self.predict(belief), 0.0
        if facing is not None and not self._robot.turning_radius and abs(belief.motion.v) < _TURNING_SPEED:
            bearing = float(to_polar(belief.pose, facing[None])[1][0])
            omega = self._robot.turn_rate_for(bearing / 2, self._timing.period) * (abs(bearing) > _FACING_TOLERANCE)
        return self._monitored(Plan(Command(0.0, omega)), belief)

    def halt(self) -> Plan:
        """A zero command, for when the belief cannot be trusted. The next tick starts as after a pause."""
        self._timing.reset()
        return Plan(Command(), safe=False)

    def _monitored(self, plan: Plan, belief: Belief) -> Plan:
        if plan.command.v < 0 and not self._may_reverse:
            plan = replace(plan, command=replace(plan.command, v=0.0), safe=False)
        if self._speed_factor < 1:
            plan = replace(plan, command=self._slow_down(plan.command))
        if not self.safety:
            return plan
        robot, motion, period = self._robot, belief.motion, self._timing.period
        response = robot.limits(period).response
        wanted = lag_compensated(plan.command, motion, response)
        # While data are late, the next may be later still, and the command is held for longer.
        command, is_safe = self._monitor.filter(wanted, belief, self._world.walls, period + self._lateness)
        # A command beyond the base's limits has an effect that is hard to predict, so only reachable ones are sent.
        command = self._clip_speeds(lag_compensated(robot.limited(command, motion, period), motion, response))
        self._predictor.record(command)
        return replace(plan, command=command, safe=plan.safe and is_safe)

    def _slow_down(self, command: Command) -> Command:
        """The command on the same arc, within `speed_factor` of the robot's limits."""
        robot = self._robot
        used = max(math.hypot(command.v, command.lateral) / robot.max_speed, abs(command.omega) / robot.max_turn_rate)
        scale = self._speed_factor / max(used, self._speed_factor)
        return Command(scale * command.v, scale * command.omega, scale * command.lateral)

    def _clip_speeds(self, command: Command) -> Command:
        """Lag compensation can exceed the speed limits, by rounding or when the measured speed is too high."""
        robot = self._robot
        omega = min(max(command.omega, -robot.max_turn_rate), robot.max_turn_rate)
        if robot.holonomic:
            return limit_speed(replace(command, omega=omega), robot.max_speed)
        return Command(min(max(command.v, -robot.max_reverse_speed), robot.max_speed), omega)


def checked_plan(answer: object) -> Plan:
    """A planner's answer as a `Plan`, or one error that says what is wrong with it."""
    plan = Plan(answer) if isinstance(answer, Command) else answer
    if not (isinstance(plan, Plan) and isinstance(plan.command, Command)):
        raise PlannerError(f"the planner returned {type(answer).__name__}; return a dynosim.Command or Plan")
    try:
        command = Command(float(plan.command.v), float(plan.command.omega), float(plan.command.lateral))
    except (TypeError, ValueError, RuntimeError):  # torch raises the last
        raise PlannerError(f"the planner returned {plan.command}; each field must be one number") from None
    if not math.isfinite(command.v + command.omega + command.lateral):
        raise PlannerError(f"the planner returned {plan.command}, which is not finite")
    return Plan(command, plan.path, plan.safe, plan.solver_failed)
