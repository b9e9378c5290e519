"""The scenario of each training episode: one of a list, with values drawn from ranges."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dynosim.core import seeds
from dynosim.core.errors import InputError, suggest
from dynosim.sim.scenarios.loading import ScenarioLike, in_suites, load_scenario, suite_scenarios
from dynosim.sim.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from dynosim.evaluation.tuning.ranges import Range

Scenarios = ScenarioLike | Sequence[ScenarioLike]


class ScenarioDraws:
    """`scenarios` have the overrides and no drawn values. `extremes` adds them at each end and choice of each range."""

    def __init__(self, sources: Scenarios, overrides: Mapping[str, Any], ranges: Mapping[str, Any]) -> None:
        self._sources, self._overrides = _listed(sources), dict(overrides)
        self.scenarios = [load_scenario(source, overrides) for source in self._sources]
        self.extremes = list(self.scenarios)
        self._ranges: dict[str, Range] = {}
        if ranges:
            from dynosim.evaluation.tuning.ranges import fit_ranges, parse_range  # slow to import

            try:
                parsed = {key: parse_range(key, given) for key, given in ranges.items()}
                self._ranges, checked = fit_ranges(parsed, self._load_all)
            except InputError as error:
                raise InputError(str(error).replace("--range ", "ranges: ").replace("--set", "overrides")) from None
            self.extremes += [scenario for scenarios in checked.values() for scenario in scenarios]

    def draw(self, seed: int, name: str | None = None) -> tuple[Scenario, dict[str, Any]]:
        """The seed's scenario, or the one of that `name`, and the values that were drawn for it."""
        names = [scenario.name for scenario in self.scenarios]
        if name is not None and name not in names:
            raise InputError(f"options: this environment has no scenario '{name}'; {suggest(str(name), names)}")
        index = 0 if name is None else names.index(name)
        if name is None and len(names) > 1:
            index = int(seeds.stream(seed, "scenario").integers(len(names)))
        values = {key: _draw(span, seeds.stream(seed, f"range {key}")) for key, span in self._ranges.items()}
        return self._load(index, values), values

    def _load(self, index: int, values: Mapping[str, Any]) -> Scenario:
        return load_scenario(self._sources[index], self._overrides | dict(values)) if values else self.scenarios[index]

    def _load_all(self, values: Mapping[str, Any]) -> list[Scenario]:
        return [self._load(index, values) for index in range(len(self._sources))]


def _listed(sources: Scenarios) -> list[ScenarioLike]:
    """A suite's name stands for all its scenarios."""
    suites, listed = {name.partition("/")[0] for name in in_suites()}, list[ScenarioLike]()
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not isinstance(source, str | Path | Mapping | Scenario):
            raise InputError(f"scenario: give a name, a file, a dictionary, or a list of those, not {source!r:.60}")
        listed += suite_scenarios(source) if isinstance(source, str) and source in suites else [source]
    if not listed:
        raise InputError("scenario: the list is empty; name at least one")
    return listed


def _draw(span: "Range", rng: np.random.Generator) -> Any:
    if span.kind == "choice":
        return span.values[rng.integers(len(span.values))]
    (low, high), is_integer = span.values, span.kind == "integer"
    end = high + is_integer
    value = low * (end / low) ** rng.random() if span.log else rng.uniform(low, end)
    return min(math.floor(value), high) if is_integer else value
