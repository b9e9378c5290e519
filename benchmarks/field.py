"""Every planner on the `field` suite, and how often any of them gets through when given the truth.

`DYNOSIM_FIELD_SEEDS` sets the seeds for each scenario, by default 100, which takes about four hours of one core.
"""

import os
import tempfile
from collections import defaultdict
from typing import Any

import dynosim
from benchmarks.common import show, sized
from dynosim.evaluation.reports import statistics
from dynosim.evaluation.reports.tables import TITLES, cell
from dynosim.sim.scenarios.loading import suite_scenarios

PLANNERS = sized(("mpc", "mppi", "dwa", "orca", "sfm"), ("sfm",))
SCENARIOS = suite_scenarios("field")[sized(0, -1) :]
SEEDS = sized(int(os.environ.get("DYNOSIM_FIELD_SEEDS", 100)), 1)
BRIEF: dict[str, Any] = sized({}, {"time_limit": 1})
FIGURES = ("success", "at_fault", "time_ratio", "people_delay_in_successes", "intrusion_time_in_successes")


def episodes(planner: str, changes: dict[str, Any]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        options = {"planners": [planner], "episodes": SEEDS, "overrides": changes | BRIEF, "jobs": sized(None, 1)}
        return dynosim.evaluate(SCENARIOS, out=folder, report=False, **options).episodes  # type: ignore[arg-type]


def show_pooled(title: str, groups: dict[str, list[dict[str, Any]]]) -> None:
    """A row for each group of episodes, over all its scenarios."""
    longest = max(dynosim.load_scenario(name).time_limit for name in SCENARIOS)
    rows = []
    for name, group in groups.items():
        alike = {label: group[0][label] for label in statistics.LABELS}
        (row,) = statistics.summarise([episode | alike for episode in group], defaultdict(lambda: longest))
        rows.append(
            [name, *(cell(row[figure], 3 if figure in FIGURES[:2] else 2, row[f"{figure}_ci"]) for figure in FIGURES)]
        )
    show(f"{title}, {SEEDS} seeds a scenario", ["", *(TITLES[name][0] for name in FIGURES)], rows)


def show_scenarios(groups: dict[str, list[dict[str, Any]]]) -> None:
    lines = []
    for name in SCENARIOS:
        solved = [
            {row["seed"] for row in group if row["scenario"] == name and row["outcome"] == "success"}
            for group in groups.values()
        ]
        possible = sum(any(seed in seeds for seeds in solved) or _oracle_solves(name, seed) for seed in range(SEEDS))
        lines.append([name, *(f"{count / SEEDS:.2f}" for count in (*map(len, solved), possible))])
    show("Success by scenario", ["Scenario", *groups, "Any, on its sensors or the oracle"], lines)


def _oracle_solves(name: str, seed: int) -> bool:
    scenario = dynosim.load_scenario(name, BRIEF | {"perception": "oracle"})
    return any(dynosim.run(scenario, seed=seed, planner=planner).outcome == "success" for planner in PLANNERS)


def main() -> None:
    groups = {planner: episodes(planner, {}) for planner in PLANNERS}
    show_pooled("The field suite", groups)
    show_scenarios(groups)
