"""Chance-constrained model predictive control, seeded from sampled manoeuvres."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.records import Belief, Plan
from dynosim.planners import manoeuvres, rollouts
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.hazards import half_planes, hazards_from, plane_count
from dynosim.planners.optimal_control import ControlProblem
from dynosim.planners.patience import Patience
from dynosim.planners.rollouts import Course, Hazards, Limits

_TOLERANCE = 0.01  # metres of violation that still count as safe


class Mpc(Planner):
    """One local solve keeps to one side of each person, so the seed picks the sides and the solver the rest."""

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context)
        self._settings = context.settings.mpc
        self._limits = Limits.of(context.robot, context.dt)
        self._times = context.dt * np.arange(1, max(math.ceil(self._settings.horizon / context.dt - 1e-9), 2) + 1)
        self._problem = ControlProblem(self._limits, len(self._times), plane_count(context.world.walls))
        self._manoeuvres = manoeuvres.library(self._limits)
        self._patience = Patience(self._settings.patience, context.dt)
        self._last_plan = np.zeros((len(self._times), 2))

    def plan(self, belief: Belief, route: Floats) -> Plan:
        context, limits, pose = self.context, self._limits, belief.pose
        course = Course.along(route, 0.5 * context.goal_radius)
        caution = self._patience.caution(belief, course)
        hazards = hazards_from(belief, context, self._settings, self._times, caution)
        control = rollouts.current_control(belief, limits)

        plans = manoeuvres.perform(self._manoeuvres, limits, pose, control, course, len(self._times))
        plans = np.concatenate([plans, np.vstack([self._last_plan[1:], self._last_plan[-1:]])[None]])
        seed = self._best(plans, pose, control, course, hazards)
        refined = self._refine(*seed, pose, control, course, hazards)
        # The solver sees only the nearest hazards, so its plan must beat the seed against them all.
        chosen = seed if refined is None else self._best(np.array([refined, seed[0]]), pose, control, course, hazards)
        self._last_plan, poses, heading_for = chosen

        poses = poses[: rollouts.steps_that_count(heading_for)]
        if caution < 1:
            hazards = hazards_from(belief, context, self._settings, self._times, 1.0)
        command = rollouts.as_command(self._last_plan[0], belief, context.robot, context.dt)
        return Plan(command, poses[:, :2].copy(), safe=self._is_safe(poses, hazards), solver_failed=refined is None)

    def _best(self, plans: Floats, pose: Floats, control: Floats, course: Course, hazards: Hazards) -> tuple[Floats, Floats, Ints]:
        poses = rollouts.roll_out(self._limits, pose, control, plans)
        costs, heading_for = rollouts.progress(self._limits, pose, poses, course)
        best = rollouts.cheapest(poses, costs, heading_for, hazards, self.context.world.walls)[0]
        return plans[best], poses[best], heading_for[best]

    def _refine(
        self, seed: Floats, poses: Floats, heading_for: Ints, pose: Floats, control: Floats, course: Course, hazards: Hazards
    ) -> Floats | None:
        here = np.array([pose[0], pose[1], 0.0])
        planes = half_planes(poses, rollouts.steps_that_count(heading_for), hazards, self.context.world.walls)
        planes[..., 2] -= planes[..., :2] @ here[:2]
        weights = np.full(len(seed), self.context.dt)
        weights[-1] += heading_for[-1] >= 0
        targets = course.corners[heading_for] - here[:2]
        states = np.vstack([np.append(pose - here, control), np.hstack([poses - here, seed])])
        return self._problem.solve(states, targets, weights, hazards.penalties, planes)

    def _is_safe(self, poses: Floats, hazards: Hazards) -> bool:
        poses = poses[: max(int(self._settings.safe_horizon / self.context.dt + 1e-9), 1)]
        depths = np.zeros(len(poses))
        rollouts.violations(poses, hazards, self.context.world.walls, depths, math.inf)
        return bool(depths.max() < _TOLERANCE)
