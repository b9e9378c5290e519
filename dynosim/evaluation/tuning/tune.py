"""Checks a search's arguments, runs what its folder lacks, and writes the results."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from dynosim.core.errors import DynosimError, InputError, warn
from dynosim.core.progress import progress_bar
from dynosim.evaluation.experiment import build_conditions, is_experiment
from dynosim.evaluation.tuning import results
from dynosim.evaluation.tuning.best import write_best
from dynosim.evaluation.tuning.cost import Cost, checked_weights
from dynosim.evaluation.tuning.ranges import Values, default_values, fit_ranges, parse_range
from dynosim.evaluation.tuning.results import Tuning
from dynosim.evaluation.tuning.search import MIN_SEEDS, Candidate, Search
from dynosim.formats.files import write_text
from dynosim.jobs.ledger import Ledger, describe, open_ledger
from dynosim.jobs.processes import DEFAULT_TIMEOUT
from dynosim.jobs.runner import check_counts, open_pool
from dynosim.sim.episode import check_scenario
from dynosim.sim.scenarios.loading import FILE_KEYS, PLUGIN_KEYS, ScenarioLike, load_scenario, suite_scenarios
from dynosim.sim.scenarios.scenario import Scenario

TUNING_SEED = 10_000  # results are reported on seeds from 0, so settings are chosen on seeds from here


def tune(
    scenarios: ScenarioLike | Sequence[ScenarioLike] = (),
    *,
    ranges: Mapping[str, Any],
    budget: int,
    out: str | Path,
    planner: str | type | None = None,
    prior: str | type | None = None,
    overrides: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
    suite: str | None = None,
    seed: int = TUNING_SEED,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    progress: bool = False,
) -> Tuning:
    """Search for the scenario settings with the lowest cost. This needs the `tune` extra.

    Args:
        scenarios: Built-in names, YAML files, dictionaries or `Scenario`s. Every candidate runs them all.
        ranges: By scenario key: a tuple `(low, high)` or `(low, high, "log")`, or a list of choices.
        budget: The most episodes to run, in all.
        out: A new folder, or one to resume or to continue with a larger budget.
        planner: A name or a class. By default, each scenario's own.
        prior: Likewise, or a model file.
        overrides: Scenario keys for every candidate. For a key with a range, this sets its default.
        weights: Changes to the cost's weights: `failure` 60, `at_fault` 0, `near_misses` 5, `time` 1 and `turning` 0.
        suite: The name of a suite, whose scenarios are added.
        seed: The first of the seeds that all candidates share.
        jobs: Worker processes, by default one per core. Results do not depend on their number.
        cluster: The address of a Dask scheduler to run on instead.
        timeout: Seconds for one tick, after which the episode counts as an error.
        progress: Whether to show a bar.

    Returns:
        The best values, and a row for each candidate. It warns if the gain over the defaults may be chance.
    """
    from dynosim.evaluation.tuning.trials import JournalledTrials  # imports Optuna

    sources = [scenarios] if isinstance(scenarios, str | Path | Mapping | Scenario) else list(scenarios)
    sources, out = [*sources, *suite_scenarios(suite)], Path(out)
    shared = dict(overrides or {}) | {key: name for key, name in (("planner", planner), ("prior", prior)) if name}
    check_counts(budget, jobs, timeout, "--budget")
    if not ranges:
        raise InputError("give a key to search, as in --range planners.dwa.margin=0.05:0.4")
    # Sorted, so that the order of the arguments does not change the search.
    spans = {key: parse_range(key, ranges[key]) for key in sorted(ranges)}
    cost_weights, base = checked_weights(weights or {}), _checked_scenarios(sources, shared, budget, seed)
    load = partial(_load, sources, shared)
    spans, ends = fit_ranges(spans, load)
    described = {scenario.name: describe(scenario) for scenario in base}
    for choice, loaded in ends.items():
        if choice.partition("=")[0] in (*FILE_KEYS, *PLUGIN_KEYS):  # their content must not change either
            check_scenario(loaded[0], seed)
            described[choice] = describe(loaded[0])
    identity = {"seed": seed, "weights": cost_weights, "ranges": {key: asdict(span) for key, span in spans.items()}}
    cost = Cost(cost_weights, {scenario.name: scenario.time_limit for scenario in base})
    with (
        open_pool(chain(base, *ends.values()), jobs, cluster, timeout) as pool,
        open_ledger(out / "config.json", identity | {"scenarios": described}, budget) as ledger,
    ):
        ledger.check_writable()
        with progress_bar(shown=progress) as bar:
            task = bar.add_task("tuning", total=budget)
            trials = JournalledTrials(spans, load, seed, ledger, pool, partial(bar.advance, task))
            search = Search(Candidate(0, default_values(spans, load)), trials, cost)
            for each in _budgets(ledger, budget // len(base)):
                search.spend(each)
            bar.update(task, total=search.spent * len(base))  # a few episodes may be left over
        tuning = results.summarise(search, cost)
        write_text(out / "candidates.csv", results.candidates_csv(tuning), overwrite=True)
        if not search.best.works:
            raise DynosimError(
                f"every episode ended in an error, the first in {search.defaults.episodes()[0]['error']}; "
                "'dynosim check module:Class' shows where"
            )
        write_best(out, sources, shared, tuning.best)
        _write_results(tuning, base, out)
    _warn_of_doubts(tuning)
    return tuning


def _load(sources: Sequence[ScenarioLike], shared: Values, values: Values) -> list[Scenario]:
    return sorted((load_scenario(source, shared | values) for source in sources), key=lambda scenario: scenario.name)


def _checked_scenarios(sources: Sequence[ScenarioLike], shared: Values, budget: int, seed: int) -> list[Scenario]:
    for source in filter(is_experiment, sources):
        raise InputError(f"{source}: is an experiment file; name its scenarios, and give its settings with --set")
    scenarios = [each.scenario for each in build_conditions(sources, (), (), (), shared, {}).values()]
    if budget < (least := MIN_SEEDS * len(scenarios)):
        raise InputError(f"--budget {budget}: is too small to compare two candidates; give at least {least} episodes")
    for scenario in scenarios:
        if scenario.robot is None:
            raise InputError(f"{scenario.name}: has no robot, so there is nothing to tune; choose another scenario")
        check_scenario(scenario, seed)
    if seed < TUNING_SEED:
        warn(f"--seed {seed}: results are reported on seeds from 0, so tune on seeds from {TUNING_SEED}")
    return scenarios


def _budgets(ledger: Ledger, budget: int) -> list[int]:
    """Every budget that the folder was given. They are spent in turn, so that no finished episode is discarded."""
    budgets: list[int] = ledger.entries.get("budgets", [])
    if budget not in budgets:
        ledger.record("budgets", budgets := [*budgets, budget])
    return budgets


def _write_results(tuning: Tuning, scenarios: Sequence[Scenario], out: Path) -> None:
    from dynosim.evaluation.tuning.figure import front_figure
    from dynosim.viewer.plots.figures import save_figure

    content = {"version": results.VERSION, **asdict(tuning)}
    write_text(out / results.RESULT_FILE, json.dumps(content, indent=1) + "\n", overwrite=True)
    planners = ", ".join(sorted({each.planner for each in scenarios}))
    places = ", ".join(each.name for each in scenarios) if len(scenarios) <= 3 else f"{len(scenarios)} scenarios"
    title = f"{planners} in {places}: {len(tuning.candidates)} candidates, {tuning.episodes} episodes"
    save_figure(front_figure(tuning, title), out / "front.png", overwrite=True)


def _warn_of_doubts(tuning: Tuning) -> None:
    if faulty := [row for row in tuning.candidates if row["error"]]:
        kinds = Counter("invalid settings" if row["status"] == "invalid" else "errors" for row in faulty)
        counts = " and ".join(f"{count} had {kind}" for kind, count in kinds.items())
        example = "candidate {candidate}: {error}".format(**faulty[0])
        warn(f"of {len(tuning.candidates)} candidates, {counts}; for example, {example}")
    if tuning.gain is not None and not (tuning.gain_ci and tuning.gain_ci[0] > 0):
        warn("the best candidate's gain over the defaults may be chance; run again with a larger --budget")
