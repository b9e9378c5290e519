"""Model predictive path integral control (Williams et al., 2017), on the same manoeuvres and costs as the MPC."""

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive.base import PURSUIT, PredictivePlanner
from dynosim.planners.local.predictive.costs import evaluate

_KNOTS = 4  # the noise is interpolated between these, since white noise averages out over the horizon
_NEGLIGIBLE = 10.0  # temperatures above the best cost, where a sample's weight no longer matters


class Mppi(PredictivePlanner):
    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context, context.settings.mppi)
        self._blend = np.maximum(1 - np.abs(np.linspace(0, _KNOTS - 1, len(self.times))[:, None] - range(_KNOTS)), 0.0)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        settings, (problem, previous) = self.context.settings.mppi, self.problem(belief, route)
        noise = settings.noise * self.context.rng.standard_normal((settings.samples + 1, _KNOTS, 2))
        manoeuvres = previous + self._blend @ noise
        manoeuvres[0], manoeuvres[1], manoeuvres[2] = previous, PURSUIT, 0.0  # stopping is always a candidate
        manoeuvres[..., 1] = manoeuvres[..., 1].clip(self.least_share, 1.0)
        costs = evaluate(problem, manoeuvres, False, _NEGLIGIBLE * settings.temperature)[0]
        weights = np.exp((costs.min() - costs) / settings.temperature)
        # The mean of samples on both sides of someone is no plan, so the best sample competes with it.
        finalists = np.array([np.tensordot(weights / weights.sum(), manoeuvres, axes=1), manoeuvres[costs.argmin()]])
        costs, states, safe = evaluate(problem, finalists, False, 0.0)
        return self.select(finalists[costs.argmin()], states, belief, route, safe=safe)
