"""What MPC and MPPI share: the horizon, the cost of a plan, and the verdict on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.base import BuiltInPlanner, limit_speed
from dynosim.planners.local.predictive import rollouts
from dynosim.planners.local.predictive.chance_constraints import build_constraints
from dynosim.planners.local.predictive.courtesy import add_courtesy_costs, rude_places
from dynosim.planners.local.predictive.halting import Hazards, find_hazards
from dynosim.planners.local.predictive.lane_cost import LaneCost, Lanes, add_lane_costs
from dynosim.planners.local.predictive.modes import by_modes
from dynosim.planners.local.predictive.risk_relaxation import RiskRelaxation
from dynosim.planners.local.predictive.rollouts import ChanceConstraints, Course
from dynosim.planners.local.predictive.shadows import find_shadows
from dynosim.planners.settings import PredictiveSettings


@dataclass(frozen=True, slots=True)
class Situation:
    belief: Belief
    control: Floats
    course: Course
    constraints: ChanceConstraints
    caution: float
    lanes: Lanes | None
    hazards: Hazards
    rude_places: Floats

    @property
    def nobody(self) -> Hazards:
        """For a first look at many plans, since finding the speed that lets it halt is dear."""
        return self.hazards._replace(people=self.hazards.people[:, :0].copy())


@dataclass(frozen=True, slots=True)
class Candidate:
    controls: Floats  # (H, 2)
    poses: Floats  # (H, 3)
    heading_for: Ints  # (H,), the corner of the route; -1 after arrival
    cost: float


class PredictivePlanner(BuiltInPlanner):
    def __init__(self, context: PlannerContext, settings: PredictiveSettings) -> None:
        super().__init__(context)
        self.times = rollouts.horizon_times(settings.horizon, context.dt)
        self._settings = settings
        self._patience = RiskRelaxation(settings.patience, context.robot.max_speed)
        self._last_controls: Floats = np.zeros((len(self.times), 2))
        self._last_middle: Floats = np.zeros(2)
        self._planned_at = -math.inf
        self.lane_cost = None
        if context.flow is not None and settings.flow_weight:
            self.lane_cost = LaneCost(context.flow, settings.flow_weight, context.robot.max_speed, settings.horizon)

    def situation(self, belief: Belief, route: Floats) -> Situation:
        context, settings, speed = self.context, self._settings, float(self.limits.max_speed)
        can_hide = context.sensors.detector == "lidar" or context.sensors.occlusion != "none"
        shadows = find_shadows(belief, context.world.walls) if can_hide and settings.hidden_speed else np.empty((0, 2))
        belief = by_modes(belief) if settings.modes else belief
        forecast = resample_forecast(replace(belief.forecast, samples=None), belief.people.positions, self.times)
        belief = replace(belief, forecast=forecast)
        course = Course.along(route, 0.5 * self.context.goal_radius)
        caution = self._patience.caution(belief, course, self.context.timing.elapsed)
        constraints = build_constraints(belief, self.context, self.body, self._settings, self.times, caution)
        lanes = self.lane_cost.around(belief.pose[:2], belief.time) if self.lane_cost else None
        means = belief.forecast.means
        hazards = find_hazards(belief.people, means, shadows, belief.pose, context, self.body, settings, caution)
        spaces, reach = belief.people.radii + settings.personal_space, speed * settings.horizon + 2.0
        width = float(context.robot.half_width)
        rude = rude_places(means, spaces, shadows, belief.pose, width, speed, reach, context.dt)
        control = rollouts.current_control(belief, self.limits)
        return Situation(belief, control, course, constraints, caution, lanes, hazards, rude)

    def carried_on(self, now: Situation) -> Floats:
        """What is left of the last plan."""
        steps = np.arange(len(self.times))
        later = steps + min(max(round((now.belief.time - self._planned_at) / self.context.dt, 6), 0.0), len(steps))
        return np.column_stack([np.interp(later, steps, control) for control in self._last_controls.T])

    def rolled_out(self, plans: Floats, hazards: Hazards, now: Situation) -> tuple[Floats, Floats]:
        """`plans` as the robot may carry them out, and their poses."""
        return plans, rollouts.roll_out(self.limits, hazards, now.belief.pose, now.control, plans)

    def carried_out(self, controls: Floats, now: Situation) -> Candidate:
        """One plan, slowed down wherever it could not halt."""
        return self.cheapest(*self.rolled_out(controls[None], now.hazards, now), now)

    def costs(self, poses: Floats, now: Situation, slack: float = 0.0) -> tuple[Floats, Ints]:
        """The costs of paths, and the corners that they head for. A cost is exact if within `slack` of the lowest."""
        costs, heading_for = rollouts.progress(self.limits, now.belief.pose, poses, now.course)
        walls = self.context.world.walls
        if now.lanes is not None:
            add_lane_costs(costs, poses, heading_for, now.course.corners, now.lanes, walls, self.context.dt)
        if price := self._settings.courtesy * now.caution * self.context.dt:
            add_courtesy_costs(costs, poses, heading_for, now.rude_places, price)
        costs += self.wavering(poses, now)
        rollouts.add_penalties(costs, poses, heading_for, now.constraints, walls, slack)
        return costs, heading_for

    def wavering(self, poses: Floats, now: Situation) -> Floats:
        """The price of leaving the last plan's way round, judged half way along."""
        middle, gone = len(self.times) // 2, (now.belief.time - self._planned_at) / self.context.dt
        if not 0 <= gone < middle:
            return np.zeros(len(poses))
        offsets = poses[:, middle - round(gone), :2] - self._last_middle
        return self._settings.commitment * np.minimum(np.hypot(offsets[:, 0], offsets[:, 1]), 1.0)

    def cheapest(self, plans: Floats, poses: Floats, now: Situation) -> Candidate:
        costs, heading_for = self.costs(poses, now)
        best = costs.argmin()
        return Candidate(plans[best], poses[best], heading_for[best], float(costs[best]))

    def oversteps(self, plan: Candidate, constraints: ChanceConstraints) -> Floats:
        """The worst at each step, until the plan has arrived."""
        found = np.zeros(rollouts.steps_that_count(plan.heading_for))
        rollouts.violations(plan.poses[: len(found)], constraints, self.context.world.walls, found, math.inf)
        return found

    def adopt(self, chosen: Candidate, now: Situation, *, solver_failed: bool = False) -> Plan:
        context, settings = self.context, self._settings
        self._last_controls, self._planned_at = chosen.controls, now.belief.time
        self._last_middle = chosen.poses[len(self.times) // 2, :2]
        # Safe means safe at the risk that the user set, whatever impatience allowed.
        constraints = (
            now.constraints
            if now.caution == 1
            else build_constraints(now.belief, context, self.body, settings, self.times, 1.0)
        )
        oversteps = self.oversteps(chosen, constraints)
        safe = oversteps[: constraints.safe_steps].max() <= rollouts.SAFE_OVERSTEP
        held = chosen.controls[: round(context.timing.period / context.dt)].mean(axis=0)
        command = rollouts.as_command(held, now.belief, context.robot, context.timing.period)
        if context.robot.max_speed > 0.5 * settings.horizon * (context.robot.max_acceleration or math.inf):
            # It takes too long to stop for the horizon to show it the bends in time.
            command = limit_speed(command, self.speed_limit(now.belief, now.course.corners))
        return Plan(command, chosen.poses[: len(oversteps), :2].copy(), safe=bool(safe), solver_failed=solver_failed)
