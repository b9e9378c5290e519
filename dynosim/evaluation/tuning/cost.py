"""The cost that a search minimises: a weighted sum of an episode's metrics."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from dynosim.core.errors import InputError, suggest
from dynosim.evaluation.reports.statistics import Row

# The cost of a failure, of a collision at fault on top of that, of a near miss, of a second, and of a degree per metre.
DEFAULT_WEIGHTS = {"failure": 60.0, "at_fault": 0.0, "near_misses": 5.0, "time": 1.0, "turning": 0.0}
_MAX_WEIGHT = 1e9


def checked_weights(given: Mapping[str, Any]) -> dict[str, float]:
    weights = dict(DEFAULT_WEIGHTS)
    for name, value in given.items():
        if name not in weights:
            raise InputError(f"--weight {name}: there is no such weight; {suggest(name, weights)}")
        try:
            weights[name] = float(value)
        except (TypeError, ValueError):
            weights[name] = math.nan
        if not 0 <= weights[name] <= _MAX_WEIGHT:
            raise InputError(f"--weight {name}={value}: give a number from 0 to {_MAX_WEIGHT:,.0f}")
    if not any(weights.values()):
        raise InputError("--weight: every weight is 0, so there is nothing to minimise; set one above 0")
    return weights


def has_failed(episode: Row) -> bool:
    return episode["outcome"] not in ("success", "done")


@dataclass(frozen=True, slots=True)
class Cost:
    weights: Mapping[str, float]
    time_limits: Mapping[str, float]  # seconds, by scenario

    def per_episode(self, episodes: Sequence[Row]) -> list[float]:
        """The costs of one candidate's episodes.

        A failure takes the mean time and turning of that scenario's successes, so that an early collision saves no
        time. With no successes, or after an error, it takes the time limit.
        """
        weights, successes = self.weights, defaultdict(list)

        def driving_cost(row: Row) -> float:
            return weights["time"] * row["time"] + weights["turning"] * (row["turning"] or 0)

        for row in (row for row in episodes if not has_failed(row)):
            successes[row["scenario"]].append(driving_cost(row))
        means, costs = {name: fmean(values) for name, values in successes.items()}, []
        for row in episodes:
            cost = sum(weights[name] * (row[name] or 0) for name in ("at_fault", "near_misses"))
            if has_failed(row):
                limit = weights["time"] * self.time_limits[row["scenario"]]
                cost += weights["failure"] + (limit if row["error"] else means.get(row["scenario"], limit))
            costs.append(cost if has_failed(row) else cost + driving_cost(row))
        return costs
