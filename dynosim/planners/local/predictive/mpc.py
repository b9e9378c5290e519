"""Chance-constrained model predictive control, with an initial guess from sampled manoeuvres."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive import motion_primitives
from dynosim.planners.local.predictive.base import Candidate, PredictivePlanner, Situation
from dynosim.planners.local.predictive.chance_constraints import half_planes, plane_count
from dynosim.planners.local.predictive.lane_cost import lane_residuals
from dynosim.planners.local.predictive.optimal_control import ControlProblem
from dynosim.planners.local.predictive.passive_safety import Hazards
from dynosim.planners.local.predictive.rollouts import checked_steps, progress_costs

_NEGLIGIBLE_COST = 0.01  # if direct pursuit is within this of the lower bound, no swerve is tried
_SHORTLIST_SIZE = 24  # manoeuvres to which passive safety, which is slow, is applied first
_SHORTLIST_COST = 4.0  # by which their cost may exceed the lowest
_SOLVE_PERIOD = 0.25  # s for which a plan is reused, while it stays feasible and its cost does not rise
_MAX_REUSE_VIOLATION = 0.15  # of a margin, for a plan to count as still feasible
_STRAIGHT = 0.1  # rad of heading change, below which the solver is skipped


class Mpc(PredictivePlanner):
    """A local solver cannot change the side on which a person is passed, so the initial guess chooses the sides."""

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context, context.settings.mpc)
        self._manoeuvres = motion_primitives.library(self.limits)
        self._solved_at, self._solved_for, self._cost = -math.inf, [math.inf, math.inf], math.inf
        self._problems: dict[int, ControlProblem] = {}
        self._problem(plane_count(context.world.walls))  # built now, so that the first tick is not slow

    def propose(self, belief: Belief, route: Floats) -> Plan:
        now, goal, previous = self.situation(belief, route), route[-1].tolist(), None
        if belief.time < self._solved_at + _SOLVE_PERIOD - 1e-9 and goal == self._solved_for:
            previous = self.evaluate(self.shifted_previous_plan(now), now)
            if previous.cost <= self._cost and self._keeps_margins(previous, now):
                return self.select(previous, now)
        guess = self.cheapest(*self._roll_out_manoeuvres(self._manoeuvres[:1], now.hazards, now), now)
        unconstrained = self._roll_out_manoeuvres(self._manoeuvres[:1], now.without_people, now)[1]
        lower_bound = progress_costs(self.limits, belief.pose, unconstrained, now.route_ahead)[
            0
        ] + self.plan_change_cost(unconstrained, now)
        if guess.cost > lower_bound[0] + _NEGLIGIBLE_COST:
            other, previous = self._best_manoeuvre(now), previous or self.evaluate(self.shifted_previous_plan(now), now)
            guess = previous if previous.cost < other.cost else other
        elif now.lanes is None and self._is_straight(guess):  # there is nothing for the solver to improve
            return self.select(guess, now)
        refined, converged = self._refine(guess, now)
        # The solver sees only the nearest constraints, so its plan must beat the guess on the full cost.
        solved = guess if refined is None else self.evaluate(refined, now)
        best = solved if solved.cost <= guess.cost else guess
        self._solved_at, self._solved_for, self._cost = belief.time, goal, best.cost
        return self.select(best, now, solver_failed=not converged)

    def _best_manoeuvre(self, now: Situation) -> Candidate:
        """Passive safety is applied to a shortlist first, and to all only if the shortlist then costs too much."""
        if now.hazards.people.size:
            costs = self.costs(
                self._roll_out_manoeuvres(self._manoeuvres, now.without_people, now)[1], now, _SHORTLIST_COST
            )[0]
            order = np.argsort(costs, kind="stable")[: min(np.isfinite(costs).sum(), _SHORTLIST_SIZE)]
            best = self.cheapest(*self._roll_out_manoeuvres(self._manoeuvres[order], now.hazards, now), now)
            if best.cost < costs.min() + _SHORTLIST_COST:
                return best
        return self.cheapest(*self._roll_out_manoeuvres(self._manoeuvres, now.hazards, now), now)

    def _keeps_margins(self, plan: Candidate, now: Situation) -> bool:
        return bool(self.violations(plan, now.constraints).max() <= _MAX_REUSE_VIOLATION)

    def _is_straight(self, plan: Candidate) -> bool:
        if self.limits.holonomic:
            return bool(
                np.ptp(np.arctan2(*plan.controls[: max(checked_steps(plan.corner_indices) - 2, 1)].T)) < _STRAIGHT
            )
        return bool(np.ptp(plan.poses[:, 2]) < _STRAIGHT)

    def _problem(self, planes: int) -> ControlProblem:
        """There is one for an open world, and one for any with walls."""
        if planes not in self._problems:
            has_lanes, has_corners = self.lane_cost is not None, bool(self.body.swing)
            self._problems[planes] = ControlProblem(self.limits, len(self.times), planes, has_lanes, has_corners)
        return self._problems[planes]

    def _roll_out_manoeuvres(self, library: Floats, hazards: Hazards, now: Situation) -> tuple[Floats, Floats]:
        return motion_primitives.roll_out_manoeuvres(
            library, self.limits, hazards, now.belief.pose, now.control, now.route_ahead, len(self.times)
        )

    def _refine(self, guess: Candidate, now: Situation) -> tuple[Floats | None, bool]:
        here = np.append(now.belief.pose[:2], 0.0)
        planes = half_planes(
            guess.poses, checked_steps(guess.corner_indices), now.constraints, self.context.world.walls
        )
        planes[..., 3] -= planes[..., :2] @ here[:2]
        weights = np.full(len(self.times), self.context.dt)
        weights[-1] += guess.corner_indices[-1] >= 0
        targets = now.route_ahead.corners[guess.corner_indices] - here[:2]
        states = np.vstack(
            [np.append(now.belief.pose - here, now.control), np.hstack([guess.poses - here, guess.controls])]
        )
        residuals: Floats = np.empty((len(self.times), 0))
        if now.lanes is not None:
            residuals = lane_residuals(
                guess.poses, targets + here[:2], now.lanes, self.context.world.walls, self.context.dt
            )
            residuals *= (guess.corner_indices >= 0)[:, None]
            residuals[:, 2] -= residuals[:, :2] @ here[:2]
        return self._problem(planes.shape[1]).solve(
            states, targets, weights, now.constraints.penalties, planes, residuals
        )
