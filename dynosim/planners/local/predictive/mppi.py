"""Model predictive path integral control (Williams et al., 2017), on the same costs as the MPC."""

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive.base import PredictivePlanner

_KNOTS = 4  # the noise is interpolated between these, since white noise averages out over the horizon
_NEGLIGIBLE = 10.0  # temperatures above the best cost, where a sample's weight no longer matters


class Mppi(PredictivePlanner):
    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context, context.settings.mppi)
        limits, share = self.limits, np.linspace(0, _KNOTS - 1, len(self.times))
        self._blend = np.maximum(1 - np.abs(share[:, None] - np.arange(_KNOTS)), 0.0)
        ranges = limits.max_speed, limits.max_speed if limits.holonomic else 2 * limits.max_turn_rate
        self._sigmas = context.settings.mppi.noise * np.array(ranges)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        settings, now = self.context.settings.mppi, self.situation(belief, route)
        noise = self.context.rng.standard_normal((settings.samples, _KNOTS, 2)) * self._sigmas
        noise[0] = 0.0
        plans = self.shifted_previous_plan(now) + self._blend @ noise
        plans[1] = 0.0  # stopping is always a candidate
        costs = self.costs(
            self.roll_out(plans, now.without_people, now)[1], now, slack=_NEGLIGIBLE * settings.temperature
        )[0]
        weights = np.exp((costs.min() - costs) / settings.temperature)
        average = np.tensordot(weights / weights.sum(), plans, axes=1)
        return self.select(self.evaluate(average, now), now)
