"""The search's rules, on made-up episodes whose true costs are known."""

import numpy as np
import pytest

from dynosim.evaluation.tuning.cost import DEFAULT_WEIGHTS, Cost
from dynosim.evaluation.tuning.proposals import propose
from dynosim.evaluation.tuning.ranges import Range
from dynosim.evaluation.tuning.results import summarise
from dynosim.evaluation.tuning.search import Candidate, Search


def episode(time=10.0, outcome="success", scenario="0", **more):
    row = {"time": time, "outcome": outcome, "scenario": scenario, "at_fault": None, "near_misses": 0, "turning": 0}
    return row | {"error": None} | more


class Trials:
    """Candidates are numbered in turn, and `result(number, seed)` gives their episodes."""

    def __init__(self, result, scenarios=1):
        self.result, self.names, self.count = result, [str(index) for index in range(scenarios)], 0
        self.cost = Cost(DEFAULT_WEIGHTS, dict.fromkeys(self.names, 30.0))

    def propose(self, ranked, known, count):
        return [Candidate(number, {"x": number}) for number in range(len(known), len(known) + count)]

    def measure(self, candidates, seeds):
        for each in candidates:
            for seed in range(len(each.seeds), seeds):
                each.seeds.append([self.result(each.number, seed) | {"scenario": name} for name in self.names])
                self.count += len(self.names)

    def search(self, *budgets):
        search = Search(Candidate(0, {"x": 0}), self, self.cost)
        for budget in budgets:
            search.spend(budget)
        return search


def test_the_cost_by_hand():
    weights = {"failure": 100, "at_fault": 50, "near_misses": 3, "time": 2, "turning": 0.5}
    episodes = [
        episode(10, near_misses=2, turning=4),
        episode(20, turning=None),
        episode(1, "collision", at_fault=True, near_misses=1, turning=900),
        episode(None, "error", error="oops", near_misses=None),
        episode(1, "collision", "other", at_fault=False),
    ]
    costs = Cost(weights, {"0": 30, "other": 70}).per_episode(episodes)
    assert costs == [20 + 6 + 2, 40, 100 + 50 + 3 + (22 + 40) / 2, 100 + 60, 100 + 140]


@pytest.mark.parametrize("scenarios", [1, 10])
def test_no_sequence_of_budgets_is_exceeded_and_finalists_share_their_seeds(scenarios):
    rng = np.random.default_rng(0)
    for first in [*range(4, 30), 100, 300]:
        trials = Trials(lambda *_: episode(rng.uniform(5, 20)), scenarios)
        search, budget, seeds = trials.search(), first, 0
        for step in (1, 2, 9, 50):
            search.spend(budget)
            assert (budget - 6) * scenarios <= trials.count <= budget * scenarios
            assert search.defaults in search.finalists and search.best in search.finalists
            assert len(search.best.seeds) >= max(seeds, 2)
            assert budget > first or len({len(each.seeds) for each in search.finalists}) == 1
            budget, seeds = budget + step, len(search.best.seeds)


def test_a_candidate_that_is_lucky_on_the_first_seeds_is_not_the_best():
    def result(number, seed):
        if number == 3:  # the quickest, and it fails only after the seeds of every rung
            return episode(2.0, "collision" if seed >= 12 and seed % 3 == 0 else "success")
        return episode({0: 10.0, 5: 8.0}.get(number, 12.0 + number))

    search = Trials(result).search(300)
    assert {0, 3, 5} < {each.number for each in search.finalists}
    assert search.best.number == 5 and set(search.gains) == {2.0}
    assert len(search.candidates[-1].seeds) * 8 < len(search.best.seeds)  # a poor one is dropped early
    for budgets in ((300, 301), (300, 310), (300, 900)):
        assert Trials(result).search(*budgets).best.number == 5


def test_the_defaults_stay_unless_beaten_on_new_seeds():
    assert (
        Trials(lambda number, seed: episode(1.0 if number and seed < 12 else 10.1 if number else 10.0))
        .search(300)
        .best.number
        == 0
    )


def test_fronts_compare_candidates_on_the_same_seeds():
    # Later seeds are harder for all. Up to candidate 3, each is slower and safer; the rest are only slower.
    trials = Trials(lambda number, seed: episode(10.0 + number + seed, near_misses=max(3 - number, 0) * 0.1))
    rows = summarise(trials.search(300), trials.cost).candidates
    assert {row["candidate"] for row in rows if row["on_near_misses_front"]} == {0, 1, 2, 3}
    assert {row["candidate"] for row in rows if row["on_failure_front"]} == {0}


def test_proposals_stay_in_their_ranges_and_move_towards_the_best():
    ranges = {"x": Range("float", (1e-4, 1.0), log=True), "n": Range("integer", (1, 9))}
    known = propose(ranges, [], [], 40, seed=0)
    assert 10 < sum(each["x"] < 0.01 for each in known) < 30
    assert {type(each["n"]) for each in known} == {int} and all(1e-4 <= each["x"] <= 1 for each in known)
    later = propose(ranges, sorted(known, key=lambda each: each["x"]), known, 6, seed=0)
    assert np.median([each["x"] for each in later]) < 1e-3


def test_a_few_choices_are_each_proposed_once():
    ranges = {"a": Range("choice", (True, False)), "b": Range("choice", ([1, 2], None))}
    known = [{"a": True, "b": None}]
    assert len(found := propose(ranges, known, known, 6, seed=0)) == 3 and known[0] not in found
