"""Runs the episodes that an evaluation's folder lacks, on shared seeds, and writes its tables, figures and report."""

import json
import math
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import yaml

from dynosim.core.errors import InputError, warn
from dynosim.evaluation.episode_metrics import EpisodeMetrics
from dynosim.evaluation.experiment import (
    Condition,
    Experiment,
    build_conditions,
    condition_name,
    is_experiment,
    load_experiment,
)
from dynosim.evaluation.reports import statistics, tables
from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.results import Evaluation, safety_by_condition
from dynosim.formats.files import write_text
from dynosim.jobs.ledger import describe, open_ledger
from dynosim.jobs.processes import DEFAULT_TIMEOUT, Reply
from dynosim.jobs.runner import Pool, Work, check_counts, episode_job, open_pool, run_missing_jobs
from dynosim.jobs.shipping import digest
from dynosim.jobs.worker import Heartbeat, with_heartbeat
from dynosim.planners.registry import has_safety, planner_class
from dynosim.sim.assets import world_for
from dynosim.sim.episode import Episode, check_scenario
from dynosim.sim.scenarios.loading import ScenarioLike, suite_scenarios, value_at
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.world.world import World

_WORST_SHOWN = 6  # episodes in the report; each is run again to draw it
_SEVERITY = {"error": 0, "collision": 1, "timeout": 2}  # the sort order of failures, worst first
_FAILURE_COLUMNS = ("scenario", "planner", "prior", "seed", "outcome", "time", "cause", "at_fault", "command")
SUITE_EPISODES = 100  # seeds per row by default, as in the published results
_DRAWING_GRACE = 60.0  # seconds allowed for drawing an episode, which is much slower than a tick


def evaluate(
    scenarios: ScenarioLike | Sequence[ScenarioLike] = (),
    *,
    out: str | Path,
    episodes: int | None = None,
    planners: Sequence[str | type] = (),
    priors: Sequence[str | type] = (),
    overrides: Mapping[str, Any] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    variants: Sequence[Mapping[str, Any]] = (),
    suite: str | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    report: bool = True,
    figures: str = "pdf",
    progress: bool = False,
) -> Evaluation:
    """Compare planners, priors and settings on the same seeds. It runs only what `out` still lacks.

    Args:
        scenarios: Built-in names, YAML files, dictionaries or `Scenario`s. One file may be an experiment.
        out: A new folder, or one to resume or add to.
        episodes: The number of seeds for each row.
        planners: Names or classes, those of a notebook included. By default, each scenario's own.
        priors: Likewise, or model files. Every planner runs with every prior.
        overrides: Scenario keys for every row, such as `{"crowd.count": 15}`.
        vary: Lists of values by key, such as `{"crowd.count": [5, 10]}`. Every combination gets a row.
        variants: Rows of your own, each with a `label`, and any of `planner`, `prior` and `settings`.
        suite: The name of a suite, whose scenarios are added.
        seed: The first seed, by default 0.
        jobs: Worker processes, by default one per core. Results do not depend on their number.
        cluster: The address of a Dask scheduler to run on instead.
        timeout: Seconds for one tick, after which the episode counts as an error.
        report: Whether to write `report.html` and the figures, as well as the tables.
        figures: Their format, `pdf` or `svg`.
        progress: Whether to show a bar.

    Returns:
        All that the folder holds. It warns if any episode ended in an error, and if only some rows of a scenario run
        with the safety stages (see `planners.safety`).
    """
    sources = [scenarios] if isinstance(scenarios, str | Path | Mapping | Scenario) else list(scenarios)
    files = [source for source in sources if is_experiment(source)]
    if len(files) > 1:
        raise InputError(f"{files[1]}: give one experiment file at a time; a second run can add to the same folder")
    experiment = load_experiment(Path(str(files[0]))) if files else Experiment()
    sources = [*experiment.scenarios, *(each for each in sources if each not in files), *suite_scenarios(suite)]
    episodes = _first_given(episodes, experiment.episodes, SUITE_EPISODES if suite else None)
    if episodes is None:
        raise InputError("give the number of seeds to run for each row, with --episodes")
    check_counts(episodes, jobs, timeout)
    if figures not in ("pdf", "svg"):
        raise InputError(f"--figures {figures}: choose pdf or svg")
    conditions = build_conditions(
        sources,
        [*experiment.variants, *variants],
        planners,
        priors,
        experiment.settings | dict(overrides or {}),
        experiment.vary | dict(vary or {}),
    )
    first_seed, out = _first_given(seed, experiment.seed) or 0, Path(out)
    for condition in conditions.values():
        check_scenario(condition.scenario, first_seed)
    safety = {name: _runs_with_safety(each.scenario) for name, each in conditions.items()}
    commands: dict[str, str] = {}
    worlds = {each.scenario.name: each.scenario.world for each in conditions.values()}
    # Map files are read before the run, in case they are moved while it lasts.
    maps = {name: world_for(world) if world.map else None for name, world in worlds.items()}
    identity = {"seed": first_seed, "conditions": {name: describe(each.scenario) for name, each in conditions.items()}}
    seeds = range(first_seed, first_seed + episodes)

    def to_entry(name: str, number: int, reply: Reply) -> Row:
        failed = {"seed": number, "outcome": "error", "error": reply.error, "spl": 0.0}
        return (
            dict(reply.value or failed) | conditions[name].labels | {"safety": safety[name], "command": commands[name]}
        )

    with (
        open_pool((condition.scenario for condition in conditions.values()), jobs, cluster, timeout) as pool,
        open_ledger(out / "config.json", identity, episodes, extendable="conditions") as ledger,
    ):
        if not ledger.is_read_only:
            stored_safety = safety_by_condition(ledger.entries.values(), ledger.configuration)
            _warn_of_mixed_safety(stored_safety | safety, ledger.configuration["conditions"])
            commands |= {name: _run_command(condition, out) for name, condition in conditions.items()}
        measure = {name: episode_job(f"{__name__}:measure_episode", each.scenario) for name, each in conditions.items()}
        work = (
            Work(_journal_key(condition.labels, number), measure[name](seed=number), partial(to_entry, name, number))
            for name, condition in conditions.items()
            for number in seeds
        )
        done = sum(condition_name(entry) in conditions for entry in ledger.entries.values())
        run_missing_jobs(ledger, work, pool, done, episodes * len(conditions), progress)
        evaluation = Evaluation.of(ledger.entries.values(), ledger.configuration)
        if not ledger.is_read_only:
            # Rows that an earlier run added to the folder have their command only in the journal.
            commands = {condition_name(entry): entry.get("command") for entry in ledger.entries.values()} | commands
            rows = [
                row | {"command": f"{commands[condition_name(row)]} --seed {row['seed']}"}
                for row in evaluation.episodes
            ]
            _write_tables(evaluation, rows, out)
            if report:
                _write_report(evaluation, rows, conditions, maps, pool, out, figures)
    if failed := [row for row in evaluation.episodes if row["error"]]:
        example = "{planner} in {scenario}, seed {seed}: {error}".format(**failed[0])
        warn(f"{len(failed)} of {len(evaluation.episodes)} episodes ended in an error; the first was {example}")
    return evaluation


def measure_episode(heartbeat: Heartbeat, scenario: dict[str, Any], seed: int) -> Row:
    """A worker's job: run an episode, and return its metrics."""
    episode = Episode(scenario, seed=seed)
    metrics = EpisodeMetrics(episode)
    for frame in with_heartbeat(episode, heartbeat):
        metrics.add(frame)
    return metrics.row() | {"path": metrics.path()}


def draw_episode(heartbeat: Heartbeat, scenario: dict[str, Any], seed: int) -> str:
    """A worker's job: run an episode, and return its picture as a PNG in base 64."""
    from dynosim.viewer.plots.figures import png_base64
    from dynosim.viewer.plots.trajectories import episode_figure

    episode = Episode(scenario, seed=seed)
    for _ in with_heartbeat(episode, heartbeat):
        pass
    heartbeat.beat(_DRAWING_GRACE)
    return png_base64(episode_figure(episode), dpi=90)


def _runs_with_safety(scenario: Scenario) -> bool:
    return scenario.robot is not None and has_safety(planner_class(scenario.planner), scenario.planners)


def _warn_of_mixed_safety(safety: Mapping[str, bool], scenarios: Mapping[str, Row]) -> None:
    """Both arguments are by condition name, and include the rows that earlier runs added to the folder."""
    groups = defaultdict(list)
    for name, scenario in scenarios.items():
        groups[scenario["name"]].append(name)
    for names in groups.values():
        is_varied = len({value_at(scenarios[name], "planners.safety") for name in names}) > 1
        if not is_varied and len({safety[name] for name in names}) > 1:
            without = dict.fromkeys(scenarios[name]["planner"] for name in names if not safety[name])
            warn(
                "the built-in planners run with the safety stages (state prediction, recovery, collision monitor), "
                f"but {', '.join(without)} without them; for a fair comparison, use --set planners.safety=true "
                "and a new --out folder"
            )
            return


def _first_given(*numbers: int | None) -> int | None:
    return next((number for number in numbers if number is not None), None)


def _journal_key(labels: Row, seed: int) -> str:
    more = [condition_name(labels)] if labels["variant"] or labels["varied"] else []
    return json.dumps([labels["scenario"], labels["planner"], labels["prior"], seed, *more])


def _severity(row: Row) -> int:
    """That of the worst of its robots' outcomes."""
    return min(_SEVERITY.get(each["outcome"], len(_SEVERITY)) for each in (row, *(row["other_robots"] or ())))


def _has_failed(row: Row) -> bool:
    return _severity(row) < len(_SEVERITY)


def _write_tables(evaluation: Evaluation, rows: Sequence[Row], out: Path) -> None:
    """`rows` are the evaluation's episodes, each with its `command`."""
    headline, failures = tables.headline_table(evaluation.summary), list(filter(_has_failed, rows))
    columns = (*_FAILURE_COLUMNS, *["other_robots"] * any(row["other_robots"] for row in rows))
    write_text(out / "failures.csv", tables.episodes_csv(failures, columns), overwrite=True)
    write_text(out / "episodes.csv", tables.episodes_csv(evaluation.episodes), overwrite=True)
    write_text(out / "summary.md", headline.markdown(), overwrite=True)
    write_text(out / "summary.tex", headline.latex(), overwrite=True)


def _write_report(
    evaluation: Evaluation,
    rows: Sequence[Row],
    conditions: Mapping[str, Condition],
    maps: Mapping[str, World | None],
    pool: Pool,
    out: Path,
    extension: str,
) -> None:
    from dynosim.evaluation.reports.figures import write_figures
    from dynosim.evaluation.reports.page import render_report

    worst = _worst_episodes([row for row in rows if condition_name(row) in conditions])
    draw = {
        index: episode_job(f"{__name__}:draw_episode", conditions[condition_name(row)].scenario)(seed=row["seed"])
        for index, row in enumerate(worst)
        if row["outcome"] != "error"
    }
    pictures = {index: reply.value for index, reply in pool.map(draw.items())}
    examples = [row | {"picture": pictures.get(index)} for index, row in enumerate(worst)]
    failures = list(filter(_has_failed, rows))
    write_figures(evaluation, maps, out / "figures", extension)
    write_text(out / "report.html", render_report(evaluation, failures, examples), overwrite=True)


def _run_command(condition: Condition, out: Path) -> str:
    """The command that runs a condition, less its seed. A scenario that did not come from a file is saved as one."""
    labels, source = condition.labels, condition.source
    changes = chain.from_iterable(("--set", f"{key}={json.dumps(value)}") for key, value in labels["settings"].items())
    if source is None:
        source, changes = str(save_scenario(condition.scenario, out)), chain()
    return shlex.join(["dynosim", "run", source, *changes, "--planner", labels["planner"], "--prior", labels["prior"]])


def save_scenario(scenario: Scenario, folder: Path, *, resolved: bool = True) -> Path:
    """The file is named by its content. Unless `resolved`, it has only the keys that were given."""
    text = yaml.safe_dump(scenario.model_dump(mode="json", exclude_unset=not resolved), sort_keys=False)
    path = folder / f"scenario-{digest({'': text.encode()})[:8]}.yaml"
    write_text(path, text, overwrite=True)
    return path


def _worst_episodes(rows: Sequence[Row]) -> list[Row]:
    """Takes one episode from each condition in turn, so that one bad planner does not fill the list."""

    def severity(row: Row) -> tuple[float, float]:
        gap = row["min_clearance"]
        return _severity(row), math.inf if gap is None else gap

    ranked = [sorted(group, key=severity)[:_WORST_SHOWN] for group in statistics.group_by_condition(rows).values()]
    in_turn = [row for turn in zip_longest(*ranked) for row in sorted(filter(None, turn), key=severity)]
    return sorted(in_turn, key=lambda row: not _has_failed(row))[: min(_WORST_SHOWN, max(len(rows) // 4, 2))]
