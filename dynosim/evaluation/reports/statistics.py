"""Summaries with 95% confidence intervals, and comparisons on paired seeds."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, get_args

import numpy as np
from scipy import special

from dynosim.evaluation.episode_metrics import COLUMNS
from dynosim.evaluation.experiment import condition_name
from dynosim.sim.causes.diagnosis import Cause

Row = dict[str, Any]
Interval = tuple[float, float]

# The columns that are the same in every episode of a condition.
LABELS = ("scenario", "planner", "prior", "variant", "varied", "safety")
RATES = (
    "success",
    "collision",
    "at_fault",
    "timeout",
    "error",
    "person_collision",
    "wall_collision",
    "robot_collision",
)
# Tables average these over successes. Otherwise a planner that collides at once would get the best values.
COMFORT = (
    *("min_clearance", "min_time_to_collision", "intrusion_time", "people_delay", "head_on_encounters"),
    *("stalled_time", "mean_acceleration", "max_acceleration", "mean_jerk", "max_jerk"),
    *("turning", "stops", "reversals", "near_misses"),
)
_OVER_SUCCESSES = ("time", "time_ratio", "path_length")
_NOT_AVERAGED = {
    *LABELS,
    "seed",
    "outcome",
    "collided_with",
    "at_fault",
    "cause",
    "error",
    "all_arrived",
    "other_robots",
}
# The possible range of each metric that is not simply non-negative.
_BOUNDS = {
    **dict.fromkeys(("spl", "forecast_coverage", "near_tracked", "false_tracks"), (0.0, 1.0)),
    "mota": (-math.inf, 1.0),
    "people_delay": (-math.inf, math.inf),
}
_Z = 1.959964  # the half-width of a normal distribution's 95% interval, in sigmas


def wilson_interval(hits: int, trials: int) -> Interval:
    centre, scale = hits + _Z**2 / 2, trials + _Z**2
    half = _Z * math.sqrt(hits * (trials - hits) / trials + _Z**2 / 4)
    return max((centre - half) / scale, 0.0), min((centre + half) / scale, 1.0)


def mean_interval(values: Sequence[float]) -> Interval | None:
    """The 95% interval of the mean, by Student's t."""
    if len(values) < 2:
        return None
    half = float(special.stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)))
    return float(np.mean(values)) - half, float(np.mean(values)) + half


def mcnemar_p_value(only_first: int, only_second: int) -> float:
    """The exact two-sided p-value for paired successes."""
    fewer, total = min(only_first, only_second), only_first + only_second
    return min(1.0, 2 * float(special.bdtr(fewer, total, 0.5))) if total else 1.0


def paired_interval(only_first: int, only_second: int, pairs: int) -> Interval:
    """The Wald interval of a difference of two rates on the same seeds, with 0.5 added to each cell."""
    first, second, total = only_first + 0.5, only_second + 0.5, pairs + 2
    half = _Z * math.sqrt(first + second - (first - second) ** 2 / total) / total
    centre, observed = (first - second) / total, (only_first - only_second) / pairs
    return max(min(centre - half, observed), -1.0), min(max(centre + half, observed), 1.0)


def group_by_condition(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(condition_name(row), []).append(row)
    return groups


def summarise(rows: Sequence[Row], time_limits: Mapping[str, float]) -> list[Row]:
    """A row for each condition, with an interval beside every figure. Errors count as episodes that did not succeed."""
    summaries = []
    for name, group in group_by_condition(rows).items():
        counts = Counter(row["outcome"] for row in group)
        counts.update(f"{row['collided_with']}_collision" for row in group)
        counts["at_fault"] = sum(bool(row["at_fault"]) for row in group)
        summary: Row = {key: group[0][key] for key in LABELS} | {"episodes": len(group)}
        for rate in RATES:
            summary |= {rate: counts[rate] / len(group), f"{rate}_ci": wilson_interval(counts[rate], len(group))}
        summary |= {"all_arrived": None, "all_arrived_ci": None}
        if any(row.get("other_robots") for row in group):
            arrived = sum(bool(row["all_arrived"]) for row in group)
            summary |= {"all_arrived": arrived / len(group), "all_arrived_ci": wilson_interval(arrived, len(group))}
        if any(row["outcome"] == "collision" and row["at_fault"] is None for row in group):  # results of 0.1.0
            summary |= {"at_fault": None, "at_fault_ci": None}
        causes = Counter(row["cause"] for row in group if row["outcome"] in ("collision", "timeout"))
        # Releases before 0.3.0 stored no cause.
        summary["causes"] = None if None in causes else {cause: causes[cause] for cause in get_args(Cause)}
        successes = [row for row in group if row["outcome"] == "success"]
        finished = [row for row in group if row["outcome"] in ("success", "done")]
        for column in (column for column in COLUMNS if column not in _NOT_AVERAGED):
            bounds = _bounds(column, time_limits[name])
            summary |= _mean_with_interval(
                column, _column_values(successes if column in _OVER_SUCCESSES else group, column), bounds
            )
            if column in COMFORT:
                summary |= _mean_with_interval(f"{column}_in_successes", _column_values(finished, column), bounds)
        summaries.append(summary)
    return summaries


def compare(rows: Sequence[Row], time_limits: Mapping[str, float]) -> list[Row]:
    """The differences, first minus second, for each pair of conditions in a scenario that differ in one label."""
    comparisons = []
    for (first, first_rows), (second, second_rows) in combinations(group_by_condition(rows).items(), 2):
        if not _differ_in_one_label(first_rows[0], second_rows[0]):
            continue
        by_seed = {row["seed"]: row for row in second_rows}
        pairs = [(row, by_seed[row["seed"]]) for row in first_rows if row["seed"] in by_seed]
        if not pairs:
            continue
        wins = [(a["outcome"] == "success") - (b["outcome"] == "success") for a, b in pairs]
        time_differences = [a["time"] - b["time"] for a, b in pairs if a["outcome"] == b["outcome"] == "success"]
        comparison = {
            "scenario": first_rows[0]["scenario"],
            "first": row_label(first_rows[0]),
            "second": row_label(second_rows[0]),
            "first_safety": first_rows[0]["safety"],
            "second_safety": second_rows[0]["safety"],
            "success": float(np.mean(wins)),
            "success_ci": paired_interval(wins.count(1), wins.count(-1), len(wins)),
            "only_first": wins.count(1),
            "only_second": wins.count(-1),
            "p_value": mcnemar_p_value(wins.count(1), wins.count(-1)),
        }
        comparisons.append(
            comparison | _mean_with_interval("time", time_differences, (-time_limits[second], time_limits[first]))
        )
    return comparisons


def row_label(row: Row) -> str:
    """The text that distinguishes a row from the other rows of its scenario."""
    varied = (f"{key}={as_text(value)}" for key, value in row["varied"].items() if key not in ("planner", "prior"))
    return ", ".join([row["variant"] or f"{row['planner']}, {row['prior']}", *varied])


def as_text(value: Any) -> str:
    return "-" if value is None else value if isinstance(value, str) else json.dumps(value)


def _differ_in_one_label(first: Row, second: Row) -> bool:
    if first["scenario"] != second["scenario"]:
        return False
    keys = {*first["varied"], *second["varied"]}
    different = {key for key in keys if first["varied"].get(key, ...) != second["varied"].get(key, ...)}
    # A variant counts as one difference, even if it changes both the planner and the prior.
    labels = ["variant"] if first["variant"] != second["variant"] else ["planner", "prior"]
    return len(different | {key for key in labels if first[key] != second[key]}) == 1


def _bounds(column: str, time_limit: float) -> Interval:
    if column in _BOUNDS:
        return _BOUNDS[column]
    return 0.0, time_limit if column in ("time", "last_arrival", "stalled_time", "intrusion_time") else math.inf


def _mean_with_interval(name: str, values: Sequence[float], bounds: Interval) -> Row:
    """The mean and its interval. With few values the interval can exceed `bounds`, so it is clipped to them."""
    interval = mean_interval(values)
    if interval is not None:
        interval = max(interval[0], min(bounds[0], *values)), min(interval[1], max(bounds[1], *values))
    return {name: float(np.mean(values)) if values else None, f"{name}_ci": interval}


def _column_values(rows: Sequence[Row], column: str) -> list[float]:
    return [row[column] for row in rows if row.get(column) is not None]
