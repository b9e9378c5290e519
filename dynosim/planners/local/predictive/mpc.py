"""Model predictive control: the cheapest of a library of manoeuvres, and of small changes to the previous one."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive.base import PURSUIT, PredictivePlanner
from dynosim.planners.local.predictive.costs import evaluate

_STOP = (0.0, 0.0)  # a manoeuvre's step is an angle from the route and a fraction of the maximum speed
_ANGLES = (0.2, 0.45, 0.8, 1.4)  # rad from the route, to either side
_WIDE_ANGLES = (2.0, 2.6)  # only a holonomic robot can take these within the horizon
_SPEEDS = (1.0, 0.5)  # fractions of the maximum
_DURATIONS = (0.25, 0.5, 0.8)  # fractions of the horizon
_ESCAPE_ANGLES = (0.0, 0.3, -0.3, 0.7, -0.7, 1.1, -1.1, 1.6, -1.6, 2.3, -2.3, 3.1)  # rad from the route
_NUDGES = ((0.08, 0.0), (-0.08, 0.0), (0.0, 0.15), (0.0, -0.15))  # of the previous manoeuvre's angle and speed


class Mpc(PredictivePlanner):
    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context, context.settings.mpc)
        shares = (self.times / self.times[-1])[:, None]
        self._library = _library(shares, self.least_share, holonomic=self.limits.holonomic)
        self._escapes = _escapes(shares)
        spans = [(start < shares) & (shares <= end) for start, end in ((0, 0.3), (0, 0.65), (0.3, 1), (0, 1))]
        self._nudges = np.array([0 * shares * PURSUIT, *(span * nudge for span in spans for nudge in _NUDGES)])
        self._solver = None
        if context.settings.mpc.solver:
            from dynosim.planners.local.predictive.optimal_control import ControlProblem  # CasADi is slow to import

            limits = self.limits._replace(max_reverse_speed=-self.least_share * self.limits.max_speed)
            self._solver = ControlProblem(limits, self.weights, len(self.times))

    def propose(self, belief: Belief, route: Floats) -> Plan:
        problem, previous = self.problem(belief, route)
        nudged = previous + self._nudges
        nudged[..., 1] = nudged[..., 1].clip(self.least_share, 1.0)
        manoeuvres = np.concatenate([nudged, self._library])
        costs, states, safe = evaluate(problem, manoeuvres, False, 0.0)
        if not safe:
            manoeuvres = np.concatenate([manoeuvres[costs.argmin(), None], self._escapes])
            costs, states, safe = evaluate(problem, manoeuvres, False, 0.0)
        converged = True
        if self._solver is not None and len(states) == len(self.times):
            controls, converged = self._solver.solve(problem, states)
            # The solver sees only the nearest people and walls, so its plan must beat the guess on the full cost.
            if controls is not None and (solved := evaluate(problem, controls[None], True, 0.0))[0][0] < costs.min():
                _, states, safe = solved
        plan = self.select(manoeuvres[costs.argmin()], states, belief, route, safe=safe)
        return plan if converged else replace(plan, solver_failed=True)


def _library(shares: Floats, least_share: float, *, holonomic: bool) -> Floats:
    """Manoeuvres (K, H, 2) that swerve, slow down or wait for a while, and then follow the route or stop."""
    angles = [side * angle for angle in _ANGLES + _WIDE_ANGLES * holonomic for side in (-1, 1)]
    straight = [(0.0, speed) for speed in (0.75, 0.5, 0.25, 0.0)]
    reversing = [(angle, max(least_share, -0.5)) for angle in (0.0, 0.8, -0.8) if least_share]
    rows: list[tuple[Any, ...]] = [(PURSUIT, 1.0, PURSUIT)]
    rows += product([*straight, *reversing], (*_DURATIONS, 1.0), [PURSUIT])
    rows += product(product(angles, _SPEEDS), _DURATIONS, [PURSUIT])
    rows += product(product([0.0, *angles], _SPEEDS[:1]), _DURATIONS[:2], [_STOP])
    return _as_manoeuvres(rows, shares)


def _escapes(shares: Floats) -> Floats:
    """A larger library that also turns back, or turns on the spot. It takes too long to try at every tick."""
    resuming = product(product(_ESCAPE_ANGLES, (1.0, 0.6, 0.3, 0.0)), (0.2, 0.5, 1.0), [PURSUIT])
    stopping = product(product(_ESCAPE_ANGLES, _SPEEDS), (0.2, 0.4), [_STOP])
    return _as_manoeuvres([*resuming, *stopping], shares)


def _as_manoeuvres(rows: Iterable[tuple[Any, ...]], shares: Floats) -> Floats:
    """Each row is (first step, the fraction of the horizon for which it is held, the step for the rest)."""
    return np.array([np.where(shares <= duration + 1e-9, first, then) for first, duration, then in rows])
