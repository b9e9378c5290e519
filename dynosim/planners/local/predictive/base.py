"""What MPC and MPPI share: the horizon, the cost of a plan, and the check of its safety."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext, TickTiming
from dynosim.planners.local.base import BuiltInPlanner, limit_speed
from dynosim.planners.local.predictive import rollouts
from dynosim.planners.local.predictive.chance_constraints import build_constraints
from dynosim.planners.local.predictive.lane_cost import LaneCost, Lanes, add_lane_costs
from dynosim.planners.local.predictive.modes import split_modes
from dynosim.planners.local.predictive.occlusions import find_occlusions
from dynosim.planners.local.predictive.passive_safety import Hazards, find_hazards
from dynosim.planners.local.predictive.rollouts import ChanceConstraints, RouteAhead
from dynosim.planners.local.predictive.social_costs import add_social_costs, social_zones
from dynosim.planners.settings import PredictiveSettings

_REQUIRED_PROGRESS = 0.3  # m, or what a slow robot covers in a third of `patience`
_MIN_CAUTION = 0.15  # of the ellipses, that is always kept
_RAMP_TIME = 2.0  # s, both down and back up


class RiskRelaxation:
    """Against the freezing robot problem: the margins shrink while the robot makes no progress."""

    def __init__(self, patience: float, max_speed: float) -> None:
        self._patience = patience
        self._required = min(_REQUIRED_PROGRESS, max_speed * patience / 3)
        self._caution = 1.0
        self._closest = math.inf
        self._since = 0.0
        self._goal = (math.inf, math.inf)

    def caution(self, belief: Belief, route_ahead: RouteAhead, timing: TickTiming) -> float:
        """The scale of the risk ellipses: 1, or less when the robot is stuck."""
        to_go = math.dist(belief.pose[:2], route_ahead.corners[0]) + route_ahead.to_go[0]
        goal = tuple(route_ahead.corners[-1])
        if timing.restarted:  # the robot was not trying to move during the pause
            self._caution, self._closest = 1.0, math.inf
        if to_go < self._closest - self._required or goal != self._goal:
            self._closest, self._since, self._goal = to_go, belief.time, goal
        elif to_go > self._closest + 2.0:  # driven back or rerouted: measure from here
            self._closest = to_go
        stuck = belief.time - self._since > self._patience
        change = (-1 if stuck else 1) * timing.elapsed / _RAMP_TIME
        self._caution = min(max(self._caution + change, _MIN_CAUTION), 1.0)
        return self._caution


@dataclass(frozen=True, slots=True)
class Situation:
    """The inputs of one tick's optimisation."""

    belief: Belief
    control: Floats
    route_ahead: RouteAhead
    constraints: ChanceConstraints
    caution: float
    lanes: Lanes | None
    hazards: Hazards
    social_zones: Floats

    @property
    def without_people(self) -> Hazards:
        """For ranking many plans quickly, since passive safety is expensive."""
        return self.hazards._replace(people=self.hazards.people[:, :0].copy())


@dataclass(frozen=True, slots=True)
class Candidate:
    controls: Floats  # (H, 2)
    poses: Floats  # (H, 3)
    corner_indices: Ints  # (H,), the corner of the route; -1 after arrival
    cost: float


class PredictivePlanner(BuiltInPlanner):
    def __init__(self, context: PlannerContext, settings: PredictiveSettings) -> None:
        super().__init__(context)
        self.times = rollouts.horizon_times(settings.horizon, context.dt)
        self._settings = settings
        self._relaxation = RiskRelaxation(settings.patience, context.robot.max_speed)
        self._last_controls: Floats = np.zeros((len(self.times), 2))
        self._last_middle: Floats = np.zeros(2)
        self._planned_at = -math.inf
        self.lane_cost = None
        if context.flow is not None and settings.flow_weight:
            self.lane_cost = LaneCost(context.flow, settings.flow_weight, context.robot.max_speed, settings.horizon)

    def situation(self, belief: Belief, route: Floats) -> Situation:
        context, settings, speed = self.context, self._settings, float(self.limits.max_speed)
        can_hide = context.sensors.detector == "lidar" or context.sensors.occlusion != "none"
        occlusions = (
            find_occlusions(belief, context.world.walls) if can_hide and settings.hidden_speed else np.empty((0, 2))
        )
        belief = split_modes(belief) if settings.modes else belief
        forecast = resample_forecast(replace(belief.forecast, samples=None), belief.people.positions, self.times)
        belief = replace(belief, forecast=forecast)
        route_ahead = RouteAhead.along(route, 0.5 * self.context.goal_radius)
        caution = self._relaxation.caution(belief, route_ahead, context.timing)
        constraints = build_constraints(belief, self.context, self.body, self._settings, self.times, caution)
        lanes = self.lane_cost.around(belief.pose[:2], belief.time) if self.lane_cost else None
        means = belief.forecast.means
        hazards = find_hazards(belief.people, means, occlusions, belief.pose, context, self.body, settings, caution)
        spaces, reach = belief.people.radii + settings.personal_space, speed * settings.horizon + 2.0
        width = float(context.robot.half_width)
        zones = social_zones(means, spaces, occlusions, belief.pose, width, speed, reach, context.dt)
        control = rollouts.current_control(belief, self.limits)
        return Situation(belief, control, route_ahead, constraints, caution, lanes, hazards, zones)

    def shifted_previous_plan(self, now: Situation) -> Floats:
        """The previous plan, shifted by the time since it was made."""
        steps = np.arange(len(self.times))
        later = steps + min(max(round((now.belief.time - self._planned_at) / self.context.dt, 6), 0.0), len(steps))
        return np.column_stack([np.interp(later, steps, control) for control in self._last_controls.T])

    def roll_out(self, plans: Floats, hazards: Hazards, now: Situation) -> tuple[Floats, Floats]:
        """`plans` clipped to the limits and to passive safety, and their poses."""
        return plans, rollouts.roll_out(self.limits, hazards, now.belief.pose, now.control, plans)

    def evaluate(self, controls: Floats, now: Situation) -> Candidate:
        """One plan and its cost, slowed wherever the robot could not stop in time."""
        return self.cheapest(*self.roll_out(controls[None], now.hazards, now), now)

    def costs(self, poses: Floats, now: Situation, slack: float = 0.0) -> tuple[Floats, Ints]:
        """The costs of paths, and the corners that they head for. A cost is exact if within `slack` of the lowest."""
        costs, corner_indices = rollouts.progress_costs(self.limits, now.belief.pose, poses, now.route_ahead)
        walls = self.context.world.walls
        if now.lanes is not None:
            add_lane_costs(costs, poses, corner_indices, now.route_ahead.corners, now.lanes, walls, self.context.dt)
        if weight := self._settings.courtesy * now.caution * self.context.dt:
            add_social_costs(costs, poses, corner_indices, now.social_zones, weight)
        costs += self.plan_change_cost(poses, now)
        rollouts.add_penalties(costs, poses, corner_indices, now.constraints, walls, slack)
        return costs, corner_indices

    def plan_change_cost(self, poses: Floats, now: Situation) -> Floats:
        """The cost of deviating from the previous plan at mid-horizon, which stops oscillation between two sides."""
        middle, ticks_since = len(self.times) // 2, (now.belief.time - self._planned_at) / self.context.dt
        if not 0 <= ticks_since < middle:
            return np.zeros(len(poses))
        offsets = poses[:, middle - round(ticks_since), :2] - self._last_middle
        return self._settings.commitment * np.minimum(np.hypot(offsets[:, 0], offsets[:, 1]), 1.0)

    def cheapest(self, plans: Floats, poses: Floats, now: Situation) -> Candidate:
        costs, corner_indices = self.costs(poses, now)
        best = costs.argmin()
        return Candidate(plans[best], poses[best], corner_indices[best], float(costs[best]))

    def violations(self, plan: Candidate, constraints: ChanceConstraints) -> Floats:
        """The worst violation at each step, up to arrival."""
        found = np.zeros(rollouts.checked_steps(plan.corner_indices))
        rollouts.path_penalty(plan.poses[: len(found)], constraints, self.context.world.walls, found, math.inf)
        return found

    def select(self, chosen: Candidate, now: Situation, *, solver_failed: bool = False) -> Plan:
        context, settings = self.context, self._settings
        self._last_controls, self._planned_at = chosen.controls, now.belief.time
        self._last_middle = chosen.poses[len(self.times) // 2, :2]
        # Safety is judged at the risk that the user set, without relaxation.
        constraints = (
            now.constraints
            if now.caution == 1
            else build_constraints(now.belief, context, self.body, settings, self.times, 1.0)
        )
        violations = self.violations(chosen, constraints)
        safe = violations[: constraints.safe_steps].max() <= rollouts.SAFE_VIOLATION
        held = chosen.controls[: round(context.timing.period / context.dt)].mean(axis=0)
        command = rollouts.as_command(held, now.belief, context.robot, context.timing.period)
        if context.robot.max_speed > 0.5 * settings.horizon * (context.robot.max_acceleration or math.inf):
            # The stopping time is long relative to the horizon, so bends would be seen too late.
            command = limit_speed(command, self.speed_limit(now.belief, now.route_ahead.corners))
        return Plan(command, chosen.poses[: len(violations), :2].copy(), safe=bool(safe), solver_failed=solver_failed)
