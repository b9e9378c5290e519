"""Chance-constrained model predictive control, seeded from sampled manoeuvres."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive import motion_primitives
from dynosim.planners.local.predictive.base import Candidate, PredictivePlanner, Situation
from dynosim.planners.local.predictive.chance_constraints import half_planes, plane_count
from dynosim.planners.local.predictive.halting import Hazards
from dynosim.planners.local.predictive.lane_cost import lane_pulls
from dynosim.planners.local.predictive.optimal_control import ControlProblem
from dynosim.planners.local.predictive.rollouts import progress, steps_that_count

_NEGLIGIBLE = 0.01  # of cost: if the direct way loses no more to anything, no swerve can beat it
_SHORTLIST, _PROMISING = 24, 4.0  # manoeuvres, and by how much their cost may exceed the lowest
_SOLVE_EVERY = 0.25  # seconds for which a solved plan is followed, as long as it stays safe and gets no dearer
_GRAZING = 0.15  # of a margin
_STRAIGHT = 0.1  # radians


class Mpc(PredictivePlanner):
    """One local solve keeps to one side of each person, so the seed picks the sides and the solver the rest."""

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context, context.settings.mpc)
        self._manoeuvres = motion_primitives.library(self.limits)
        self._solved_at, self._solved_for, self._cost = -math.inf, [math.inf, math.inf], math.inf
        self._problems: dict[int, ControlProblem] = {}
        self._problem(plane_count(context.world.walls))  # built now, so that the first tick is not slow

    def propose(self, belief: Belief, route: Floats) -> Plan:
        now, goal, held = self.situation(belief, route), route[-1].tolist(), None
        if belief.time < self._solved_at + _SOLVE_EVERY - 1e-9 and goal == self._solved_for:
            held = self.carried_out(self.carried_on(now), now)
            if held.cost <= self._cost and self._keeps_margins(held, now):
                return self.adopt(held, now)
        seed = self.cheapest(*self._performed(self._manoeuvres[:1], now.hazards, now), now)
        unhindered = self._performed(self._manoeuvres[:1], now.nobody, now)[1]
        least = progress(self.limits, belief.pose, unhindered, now.course)[0] + self.wavering(unhindered, now)
        if seed.cost > least[0] + _NEGLIGIBLE:
            other, held = self._best_manoeuvre(now), held or self.carried_out(self.carried_on(now), now)
            seed = held if held.cost < other.cost else other
        elif now.lanes is None and self._is_straight(seed):  # there is nothing for the solver to improve
            return self.adopt(seed, now)
        refined, converged = self._refine(seed, now)
        # The solver sees only the nearest constraints, so its plan must beat the seed against them all.
        solved = seed if refined is None else self.carried_out(refined, now)
        best = solved if solved.cost <= seed.cost else seed
        self._solved_at, self._solved_for, self._cost = belief.time, goal, best.cost
        return self.adopt(best, now, solver_failed=not converged)

    def _best_manoeuvre(self, now: Situation) -> Candidate:
        """The most promising are slowed down first, and the others only if that spoils them."""
        if now.hazards.people.size:
            costs = self.costs(self._performed(self._manoeuvres, now.nobody, now)[1], now, _PROMISING)[0]
            order = np.argsort(costs, kind="stable")[: min(np.isfinite(costs).sum(), _SHORTLIST)]
            best = self.cheapest(*self._performed(self._manoeuvres[order], now.hazards, now), now)
            if best.cost < costs.min() + _PROMISING:
                return best
        return self.cheapest(*self._performed(self._manoeuvres, now.hazards, now), now)

    def _keeps_margins(self, plan: Candidate, now: Situation) -> bool:
        return bool(self.oversteps(plan, now.constraints).max() <= _GRAZING)

    def _is_straight(self, plan: Candidate) -> bool:
        if self.limits.holonomic:
            return bool(
                np.ptp(np.arctan2(*plan.controls[: max(steps_that_count(plan.heading_for) - 2, 1)].T)) < _STRAIGHT
            )
        return bool(np.ptp(plan.poses[:, 2]) < _STRAIGHT)

    def _problem(self, planes: int) -> ControlProblem:
        """There is one for an open world, and one for any with walls."""
        if planes not in self._problems:
            has_lanes, has_corners = self.lane_cost is not None, bool(self.body.swing)
            self._problems[planes] = ControlProblem(self.limits, len(self.times), planes, has_lanes, has_corners)
        return self._problems[planes]

    def _performed(self, library: Floats, hazards: Hazards, now: Situation) -> tuple[Floats, Floats]:
        return motion_primitives.perform(
            library, self.limits, hazards, now.belief.pose, now.control, now.course, len(self.times)
        )

    def _refine(self, seed: Candidate, now: Situation) -> tuple[Floats | None, bool]:
        here = np.append(now.belief.pose[:2], 0.0)
        planes = half_planes(seed.poses, steps_that_count(seed.heading_for), now.constraints, self.context.world.walls)
        planes[..., 3] -= planes[..., :2] @ here[:2]
        weights = np.full(len(self.times), self.context.dt)
        weights[-1] += seed.heading_for[-1] >= 0
        targets = now.course.corners[seed.heading_for] - here[:2]
        states = np.vstack(
            [np.append(now.belief.pose - here, now.control), np.hstack([seed.poses - here, seed.controls])]
        )
        pulls: Floats = np.empty((len(self.times), 0))
        if now.lanes is not None:
            pulls = lane_pulls(seed.poses, targets + here[:2], now.lanes, self.context.world.walls, self.context.dt)
            pulls *= (seed.heading_for >= 0)[:, None]
            pulls[:, 2] -= pulls[:, :2] @ here[:2]
        return self._problem(planes.shape[1]).solve(states, targets, weights, now.constraints.penalties, planes, pulls)
