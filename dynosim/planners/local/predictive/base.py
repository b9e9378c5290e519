"""What MPC and MPPI share: each tick's problem, the previous plan, and the command."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.base import BuiltInPlanner, limit_speed
from dynosim.planners.local.predictive import rollouts
from dynosim.planners.local.predictive.costs import Problem, Weights
from dynosim.planners.local.predictive.hazards import find_hazards
from dynosim.planners.local.predictive.lanes import with_lane
from dynosim.planners.local.predictive.rollouts import RouteAhead
from dynosim.planners.settings import PredictiveSettings

PURSUIT = np.array([0.0, 1.0])  # the step of a manoeuvre that follows the route at full speed
_STOPPING_SHARE = 0.6  # of the stopping distance, where the contact cost is at half; people also give way
_REQUIRED_PROGRESS = 0.3  # m, or what a slow robot covers in a third of `patience`
_MIN_CAUTION = 0.15  # of the margins, that is always kept
_RAMP_TIME = 2.0  # s in which caution falls, or comes back


class PredictivePlanner(BuiltInPlanner):
    def __init__(self, context: PlannerContext, settings: PredictiveSettings) -> None:
        super().__init__(context)
        robot, self._settings = context.robot, settings
        self.times = rollouts.horizon_times(settings.horizon, context.dt)
        may_reverse = rollouts.sees_behind(context) and not robot.holonomic
        self.least_share = -robot.max_reverse_speed / robot.max_speed if may_reverse else 0.0  # of full speed
        braking = settings.halting * _STOPPING_SHARE / (robot.max_acceleration or math.inf)
        self.weights = Weights(
            settings.halting * _STOPPING_SHARE * robot.velocity_lag,
            braking / 2,
            settings.wall_margin,
            settings.smoothness,
            settings.commitment / len(self.times),
        )
        self._manoeuvre: Floats = np.tile(PURSUIT, (len(self.times), 1))
        self._path: Floats = np.empty((0, 2))
        self._planned_at = self._progress_at = -math.inf
        self._caution, self._closest, self._goal = 1.0, math.inf, [math.inf, math.inf]

    def problem(self, belief: Belief, route: Floats) -> tuple[Problem, Floats]:
        """This tick's problem, and what is left of the previous manoeuvre."""
        context, settings, steps = self.context, self._settings, len(self.times)
        ahead = RouteAhead.along(
            belief.pose[:2], with_lane(route, belief.pose[:2], context, settings), 0.5 * context.goal_radius
        )
        people, zones = find_hazards(belief, context, settings, self.times, self._relax(belief, ahead))
        start = np.concatenate([belief.pose, rollouts.current_control(belief, self.limits)])
        done = round(min(max((belief.time - self._planned_at) / context.dt, 0), steps))
        safe_steps = max(round(settings.safe_horizon / context.dt), 1)
        walls, previous = context.world.walls, self._path[done:]
        problem = Problem(
            self.limits, self.body, start, ahead, people, zones, walls, previous, self.weights, safe_steps
        )
        return problem, np.concatenate([self._manoeuvre[done:], np.tile(PURSUIT, (done, 1))])

    def select(self, manoeuvre: Floats, states: Floats, belief: Belief, route: Floats, *, safe: bool) -> Plan:
        context, robot = self.context, self.context.robot
        self._manoeuvre, self._path, self._planned_at = manoeuvre, states[:, :2].copy(), belief.time
        held = states[: round(context.timing.period / context.dt), 3:5].mean(axis=0)
        command = rollouts.as_command(held, belief, robot, context.timing.period)
        if robot.max_speed > self._settings.horizon * (robot.max_acceleration or math.inf) / 1.4:
            # The stopping time is long relative to the horizon, so bends would be seen too late.
            command = limit_speed(command, self.speed_limit(belief, route))
        return Plan(command, self._path.copy(), safe=safe and self._caution == 1)

    def _relax(self, belief: Belief, route: RouteAhead) -> float:
        """Against the freezing robot problem, the margins' scale falls while the robot makes no progress."""
        timing, patience = self.context.timing, self._settings.patience
        to_go, goal = math.dist(belief.pose[:2], route.corners[0]) + route.to_go[0], route.corners[-1].tolist()
        if timing.restarted:  # the robot was not trying to move during the pause
            self._caution, self._closest = 1.0, math.inf
        if to_go < self._closest - min(_REQUIRED_PROGRESS, self.limits.max_speed * patience / 3) or goal != self._goal:
            self._closest, self._progress_at, self._goal = to_go, belief.time, goal
        elif to_go > self._closest + 2.0:  # driven back or rerouted: measure from here
            self._closest = to_go
        change = timing.elapsed / _RAMP_TIME * (-1 if belief.time - self._progress_at > patience else 1)
        self._caution = min(max(self._caution + change, _MIN_CAUTION), 1.0)
        return self._caution
