"""A search's candidates and episodes: read from the folder's journal, or else made and recorded there."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dynosim.core import seeds as random_streams
from dynosim.core.errors import InputError
from dynosim.evaluation.tuning.proposals import propose
from dynosim.evaluation.tuning.ranges import Loader, Range
from dynosim.evaluation.tuning.search import Candidate
from dynosim.jobs.ledger import Ledger
from dynosim.jobs.runner import Pool, episode_job
from dynosim.jobs.worker import Heartbeat, with_heartbeat
from dynosim.sim.episode import Episode

_STORED = ("outcome", "time", "at_fault", "near_misses", "turning", "cause", "error")  # of an episode's result
_JOB = f"{__name__}:run_episode"


@dataclass(frozen=True, slots=True)
class JournalledTrials:
    ranges: Mapping[str, Range]
    load: Loader
    first_seed: int
    ledger: Ledger
    pool: Pool
    on_episodes: Callable[[int], None]  # takes the number that have just been finished or read

    def propose(self, ranked: Sequence[Candidate], known: Sequence[Candidate], count: int) -> list[Candidate]:
        """Proposals are recorded too, so that a search resumes with another version of Optuna."""
        key = json.dumps(["candidates", len(known)])
        if key not in self.ledger.entries:
            seed = int(random_streams.stream(self.first_seed, "tuning", len(known)).integers(2**32))
            history, taken = [each.values for each in ranked], [each.values for each in known]
            self.ledger.record(key, propose(self.ranges, history, taken, count, seed))
        candidates = [Candidate(number, values) for number, values in enumerate(self.ledger.entries[key], len(known))]
        for candidate in candidates:
            try:
                self.load(candidate.values)
            except InputError as error:
                candidate.invalid = str(error)
        return candidates

    def measure(self, candidates: Sequence[Candidate], seeds: int) -> None:
        entries, stop = self.ledger.entries, self.first_seed + seeds
        jobs = {
            each: {scenario.name: episode_job(_JOB, scenario) for scenario in self.load(each.values)}
            for each in candidates
            if len(each.seeds) < seeds
        }
        runs = [(each, seed) for each in jobs for seed in range(self.first_seed + len(each.seeds), stop)]
        wanted = [(_key(each, name, seed), job, seed) for each, seed in runs for name, job in jobs[each].items()]
        self.on_episodes(sum(key in entries for key, _, _ in wanted))
        for key, reply in self.pool.map((key, job(seed=seed)) for key, job, seed in wanted if key not in entries):
            row = reply.value or {"outcome": "error", "error": reply.error}
            self.ledger.record(key, {name: row.get(name) for name in _STORED})
            self.on_episodes(1)
        for each, seed in runs:
            each.seeds.append([entries[_key(each, name, seed)] | {"scenario": name} for name in jobs[each]])


def run_episode(heartbeat: Heartbeat, scenario: dict[str, Any], seed: int) -> dict[str, Any]:
    """A worker's job. It leaves out the metrics of `evaluate`, which a search does not weigh."""
    episode = Episode(scenario, seed=seed)
    for _ in with_heartbeat(episode, heartbeat):
        pass
    result = episode.result().to_dict()
    return {name: result.get(name) for name in _STORED}


def _key(candidate: Candidate, scenario: str, seed: int) -> str:
    return json.dumps(["episode", candidate.number, scenario, seed])
