"""Which of each planner's settings matter on the `field` suite: a random two-level design, on the tuning seeds.

Each episode draws every setting's level afresh, so that all episodes count towards every effect.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from multiprocessing import get_context
from typing import Any

import numpy as np

import dynosim
from benchmarks.common import TUNING_SEED, show, sized
from benchmarks.field import BRIEF, scenarios

LEVELS: dict[str, dict[str, tuple[Any, Any]]] = {
    "dwa": {"margin": (0.15, 0.3), "horizon": (1.5, 2.5), "speed_weight": (0.25, 0.5), "clearance_weight": (0.3, 0.9)},
    "orca": {"margin": (0.1, 0.3), "time_horizon": (1.5, 3.0), "wall_horizon": (0.5, 1.5)},
    "sfm": {"strength": (1.5, 3.0), "range": (0.4, 0.7), "anticipation": (1.0, 2.0), "wall_strength": (1.5, 3.0)},
    "mpc": {"margin": (0.1, 0.25), "risk": (0.05, 0.15), "courtesy": (1.0, 3.0), "stray_speed": (0.05, 0.25)},
}
SCENARIOS = scenarios("field")
EPISODES = sized(300, 1)


def trial(planner: str, index: int) -> list[float]:
    """Whether it arrived, whether it was at fault and the seconds that it took; then each level, as 0 or 1."""
    levels = np.random.default_rng([TUNING_SEED, index]).integers(2, size=len(LEVELS[planner])).tolist()
    changes = {
        f"planners.{planner}.{key}": pair[level]
        for (key, pair), level in zip(LEVELS[planner].items(), levels, strict=True)
    }
    scenario = dynosim.load_scenario(SCENARIOS[index % len(SCENARIOS)], changes | BRIEF)
    result = dynosim.run(scenario, seed=TUNING_SEED + index // len(SCENARIOS), planner=planner)
    return [result.outcome == "success", bool(result.at_fault), result.time, *levels]


def effects(planner: str, trials: np.ndarray) -> list[list[Any]]:
    """Of going from the first level to the second, by least squares with a constant for each scenario."""
    places = np.eye(len(SCENARIOS))[np.arange(len(trials)) % len(SCENARIOS)]
    design, arrived = np.hstack([trials[:, 3:], places]), trials[:, 0] > 0
    rates = np.linalg.lstsq(design, trials[:, :2])[0]
    times = np.linalg.lstsq(design[arrived], trials[arrived, 2])[0]
    error = 2 * float(trials[:, 0].std()) / np.sqrt(len(trials))
    return [
        [f"{planner}.{key}: {low} to {high}", rates[row, 0], error, rates[row, 1], times[row]]
        for row, (key, (low, high)) in enumerate(LEVELS[planner].items())
    ]


def main() -> None:
    with ProcessPoolExecutor(sized(2, 1), get_context("spawn")) as pool:
        for planner in list(LEVELS)[: sized(None, 1)]:
            trials = np.array(list(pool.map(trial, repeat(planner), range(EPISODES))), float)
            title = f"{planner}: {trials[:, 0].mean():.3f} of {EPISODES} episodes succeeded"
            show(title, ["Setting", "Success", "Its standard error", "At fault", "Time (s)"], effects(planner, trials))
