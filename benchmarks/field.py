"""Every built-in planner on both versions of the field suite, with the causes of its failures. Baselines are tuned.

`DYNOSIM_FIELD_SEEDS` sets the seeds for each scenario, by default 100.
"""

import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from benchmarks.common import evaluated, show, sized
from dynosim.evaluation.reports import statistics
from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.reports.tables import TITLES, cell, failures_by_cause
from dynosim.sim.scenarios.loading import suite_scenarios

PLANNERS = sized(("mpc", "mppi", "dwa", "orca", "sfm", "straight"), ("sfm",))
# From `tuning`. Those of `mpc` and `sfm` are their defaults.
TUNED: dict[str, dict[str, float]] = {
    "dwa": {"margin": 0.173, "horizon": 0.97, "speed_weight": 1.03, "clearance_weight": 0.518},
    "orca": {"margin": 0.082, "time_horizon": 1.6, "wall_horizon": 0.956},
}
SEEDS = sized(int(os.environ.get("DYNOSIM_FIELD_SEEDS", 100)), 1)
BRIEF: dict[str, Any] = sized({}, {"time_limit": 1})
OUTCOMES = ("success", "at_fault", "time_ratio", "near_misses")
DRIVING = tuple(f"{name}_in_successes" for name in ("turning", "stops", "reversals", "people_delay", "intrusion_time"))
PERCEPTION = (
    *("near_tracked", "false_tracks", "velocity_error"),
    *("forecast_error_1s", "forecast_error_2s", "ellipse_1s", "ellipse_2s"),
)


def scenarios(suite: str) -> list[str]:
    return suite_scenarios(suite)[sized(0, -1) :]


def tuned(planner: str) -> dict[str, Any]:
    return {f"planners.{planner}.{key}": value for key, value in TUNED.get(planner, {}).items()}


def episodes(suite: str, planner: str) -> list[Row]:
    return evaluated(scenarios(suite), planners=[planner], episodes=SEEDS, overrides=tuned(planner) | BRIEF).episodes


def pooled(group: Sequence[Row]) -> Row:
    """One summary of episodes from several scenarios."""
    alike, longest = {label: group[0][label] for label in statistics.LABELS}, max(row["time"] or 0 for row in group)
    return statistics.summarise([episode | alike for episode in group], defaultdict(lambda: longest))[0]


def show_pooled(title: str, groups: dict[str, list[Row]], figures: Sequence[str] = OUTCOMES) -> None:
    """A row for each group of episodes. The table of outcomes also has their causes."""
    rows, has_causes = [], "success" in figures
    for name, group in groups.items():
        row = pooled(group)
        cells = [cell(row[figure], TITLES[figure][1], row[f"{figure}_ci"]) for figure in figures]
        rows.append([name, *cells, *[failures_by_cause(row)] * has_causes])
    titles = ["", *(TITLES[name][0] for name in figures), *["Failures by cause"] * has_causes]
    show(f"{title}, {SEEDS} seeds a scenario", titles, rows)


def show_scenarios(suite: str, groups: dict[str, list[Row]]) -> None:
    lines = []
    for name in scenarios(suite):
        solved = [
            {row["seed"] for row in group if row["scenario"] == name and row["outcome"] == "success"}
            for group in groups.values()
        ]
        lines.append([name, *(f"{len(seeds) / SEEDS:.2f}" for seeds in (*solved, set().union(*solved)))])
    show("Success by scenario", ["Scenario", *groups, "Any"], lines)


def main() -> None:
    for suite in sized(("field-2", "field"), ("field-2",)):
        groups = {planner: episodes(suite, planner) for planner in PLANNERS}
        show_pooled(suite, groups)
        show_pooled(f"{suite}: driving", groups, DRIVING)
        # With a baseline at the wheel, changes to the MPC do not move these figures.
        show_pooled(f"{suite}: perception", {name: groups[name] for name in sized(["orca"], PLANNERS)}, PERCEPTION)
        show_scenarios(suite, groups)
