"""Tracking and forecasting from the lidar, on version 1 of the field suite, pooled over all people and ticks.

`orca` drives, so that changes to the MPC do not move the figures. `--tuning` uses tuning seeds, and `--seeds N` sets
the seeds for each scenario.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import dynosim
from benchmarks.common import TUNING_SEED, show, sized
from dynosim.evaluation.perception_metrics import PerceptionMetrics
from dynosim.sim.scenarios.loading import suite_scenarios

TRACKING = {"near_tracked": "Near people tracked", "false_tracks": "False tracks", "velocity_error": "Velocity, m/s"}


def measure(name: str, seed: int, changes: dict[str, Any]) -> PerceptionMetrics:
    episode = dynosim.Episode(dynosim.load_scenario(name, changes), seed=seed, planner="orca")
    metrics = PerceptionMetrics(episode.scenario.sensors, episode.simulation.floor_plan, episode.scenario.dt)
    for frame in episode:
        metrics.add(frame)
    return metrics


def report(runs: Sequence[PerceptionMetrics]) -> None:
    totals = np.array([[run.sums[name] for name in TRACKING] for run in runs]).sum(axis=0)
    show(f"Tracks in {len(runs)} episodes", list(TRACKING.values()), [(totals[:, 0] / totals[:, 1].clip(1)).tolist()])
    checks = np.array([check for run in runs for check in run.checks[1]], float).reshape(-1, 5)
    rows = []
    for name, group in (("all", checks), ("hidden", checks[checks[:, 4] > 0])):
        if len(group):
            error, straight, _, inside, _ = group.mean(axis=0).tolist()
            lengths = np.quantile(group[:, 2], [0.5, 1]).tolist()
            rows.append([name, len(group), error, straight, 1 - error / straight, inside, *lengths])
    titles = ["People", "Forecasts", "Error, m", "Straight line", "Gain", "In the ellipse", "Median, m", "Longest, m"]
    show("Forecasts 1 s ahead", titles, rows)


def run_suite(seeds: Iterable[int], changes: dict[str, Any]) -> None:
    names = suite_scenarios("field")[sized(0, -1) :]
    report([measure(name, seed, changes) for seed in seeds for name in names])


def main() -> None:
    first = TUNING_SEED if "--tuning" in sys.argv else 0
    count = int(sys.argv[sys.argv.index("--seeds") + 1]) if "--seeds" in sys.argv else sized(20, 1)
    run_suite(range(first, first + count), sized({}, {"time_limit": 3}))


if __name__ == "__main__":
    main()
