"""Which candidate runs on which seeds: successive halving (Li et al., 2020), then a final on further seeds.

Every decision depends only on finished episodes, and not on the order in which they finished. So a search that is
repeated on a folder's journal takes the same steps, whatever the number of workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Protocol

from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.tuning.cost import Cost
from dynosim.evaluation.tuning.ranges import Values

MIN_SEEDS = 4  # a budget must cover this many runs of every scenario: two candidates, on two seeds each
_BATCH = 6  # candidates proposed at once
_REDUCTION = 3  # the best third of a rung goes on to the next, which has three times the seeds
_FINAL_SHARE = 0.4  # of the budget
_TOP_RUNG_SHARE = 1 / 15  # of the budget, at most, for one candidate; the final then at least doubles its seeds
_CHALLENGERS = 3  # in the final, beside the defaults and the best of a smaller budget
_MIN_GAIN = 1.0  # standard errors by which a candidate must beat the defaults to replace them
_MAX_INVALID = 200  # candidates; they use no episodes, so the budget alone would not end the search


@dataclass(eq=False, slots=True)
class Candidate:
    number: int  # 0 for the defaults
    values: Values
    invalid: str | None = None  # why its settings cannot be loaded
    seeds: list[list[Row]] = field(default_factory=list)  # for each seed so far, an episode of every scenario

    def episodes(self, stop: int | None = None) -> list[Row]:
        return [row for rows in self.seeds[:stop] for row in rows]

    @property
    def works(self) -> bool:
        return any(not row["error"] for row in self.episodes())


class Trials(Protocol):
    def propose(self, ranked: Sequence[Candidate], known: Sequence[Candidate], count: int) -> list[Candidate]:
        """Up to `count` new candidates."""

    def measure(self, candidates: Sequence[Candidate], seeds: int) -> None:
        """Bring each candidate up to that many seeds."""


class Search:
    """Budgets are counted here in seeds: one candidate's run of every scenario."""

    def __init__(self, defaults: Candidate, trials: Trials, cost: Cost) -> None:
        self.candidates, self.finalists = [defaults], [defaults]
        self.defaults = self.best = defaults
        self.gains: list[float] = []  # the defaults' cost minus the best's, in each episode that only the final ran
        self._trials, self._cost = trials, cost
        self._rungs: list[int] = []  # the number of seeds in each
        self._screened = 0  # seeds of the highest rung that was run; finalists are selected on these alone

    @property
    def spent(self) -> int:
        return sum(len(each.seeds) for each in self.candidates)

    def spend(self, budget: int) -> None:
        """Continue until `budget` is spent in all. It may be called again with a larger one."""
        if not self._rungs:  # a larger budget gives both more candidates and a more reliable first rung
            self._rungs = [max(1, round(math.sqrt(budget / len(self._cost.time_limits)) / 4))]
        while len(self._rungs) < 2 or self._rungs[-1] * _REDUCTION <= budget * _TOP_RUNG_SHARE:
            self._rungs.append(self._rungs[-1] * _REDUCTION)
        self._explore(budget - math.ceil((budget - self.spent) * _FINAL_SHARE))
        self._run_final(budget)

    def _explore(self, limit: int) -> None:
        first = self._rungs[0]
        self._trials.measure([self.defaults], first)
        self._screened = max(self._screened, first)
        while count := min(_BATCH, (limit - self.spent) // first):
            batch = self._trials.propose(self._ranked(), self.candidates, count)
            self.candidates += batch
            self._trials.measure([each for each in batch if not each.invalid], first)
            self._promote(limit)
            if not batch or sum(bool(each.invalid) for each in self.candidates) >= _MAX_INVALID:
                return

    def _promote(self, limit: int) -> None:
        for seeds, more in zip(self._rungs, self._rungs[1:], strict=False):
            members = [each for each in self.candidates if each.works and len(each.seeds) >= seeds]
            members.sort(key=lambda each: self._mean_cost(each, seeds))
            promoted = members[: len(members) // _REDUCTION]
            while promoted and self.spent + _missing(promoted, more) > limit:
                promoted.pop()
            if _missing(promoted, more):
                self._trials.measure(promoted, more)
                self._screened = max(self._screened, more)

    def _run_final(self, budget: int) -> None:
        """All finalists end on the same seeds, and on no fewer than an earlier final had."""
        kept = [each for each in dict.fromkeys([self.defaults, self.best]) if each.works]
        challengers = [each for each in self._ranked() if each.works and each not in kept][:_CHALLENGERS]
        for count in range(len(challengers), 0, -1):
            finalists = kept + challengers[:count]
            seeds = max(self._screened + 1, *(len(each.seeds) for each in finalists))
            if self.spent + _missing(finalists, seeds) <= budget:
                while self.spent + _missing(finalists, seeds + 1) <= budget:
                    seeds += 1
                self._trials.measure(finalists, seeds)
                self.finalists = finalists
                self._choose_best()
                return

    def _choose_best(self) -> None:
        """The finalist with the lowest cost, among those that beat the defaults on the seeds that only they ran."""
        start = self._screened * len(self._cost.time_limits)
        baseline = self._cost.per_episode(self.defaults.episodes())[start:]
        for each in sorted(self.finalists, key=self._mean_cost):
            if each is self.defaults or not self.defaults.works:
                self.best, self.gains = each, []
                return
            costs = self._cost.per_episode(each.episodes())[start:]
            if _is_clearly_positive(gains := [old - new for old, new in zip(baseline, costs, strict=True)]):
                self.best, self.gains = each, gains
                return

    def _ranked(self) -> list[Candidate]:
        """Best first: by the rung reached, then by the cost on that rung's seeds."""

        def key(each: Candidate) -> tuple[int, float]:
            rung = self._rung_of(each)
            return (-rung, self._mean_cost(each, rung)) if each.works else (0, 0.0)

        return sorted(self.candidates, key=key)

    def _rung_of(self, candidate: Candidate) -> int:
        reached = min(len(candidate.seeds), self._screened)
        return max((seeds for seeds in self._rungs if seeds <= reached), default=0)

    def _mean_cost(self, candidate: Candidate, seeds: int | None = None) -> float:
        return fmean(self._cost.per_episode(candidate.episodes(seeds)))


def _missing(candidates: Sequence[Candidate], seeds: int) -> int:
    return sum(max(0, seeds - len(each.seeds)) for each in candidates)


def _is_clearly_positive(gains: Sequence[float]) -> bool:
    return len(gains) > 1 and fmean(gains) > _MIN_GAIN * stdev(gains) / math.sqrt(len(gains))
