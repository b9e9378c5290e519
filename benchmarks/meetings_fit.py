"""Fits the calibrated crowd's response to a robot, on the scenes in `FITTED` alone. Prints it beside the shipped."""

import numpy as np
from scipy.stats import wasserstein_distance

from benchmarks import meeting_runs as runs
from benchmarks.common import TUNING_SEED, show, sized
from dynosim.agents.models.calibrated.settings import CalibratedSettings
from dynosim.training.calibration.calibrate import Values, search

# From earlier trials on the same scenes.
FIRST_GUESS = {
    **{"robot_passing_gap": 0.15, "robot_crossing_gap": 0.35, "robot_space": 0.25},
    **{"robot_crossing_horizon": 1.4, "robot_effort": 1.2, "robot_variety": 0.6},
}
BOUNDS = dict.fromkeys(FIRST_GUESS, (0.05, 0.9)) | dict.fromkeys(("robot_crossing_horizon", "robot_effort"), (0.8, 4.0))


def loss(values: Values, number: int) -> float:
    """1 is a centimetre of ADE, a centimetre between the distributions of the closest approach, or 1% who touch."""
    total, crowd = 0.0, {"model": "calibrated", "calibrated": values}
    for scenes in runs.FITTED.values():
        cases = [meeting for scene in scenes for meeting in runs.meetings(scene)][: sized(None, 1)]
        acted = runs.act_all(cases, crowd, TUNING_SEED + 1000 * number, repeats=sized(2, 1))
        real = [runs.closest_approach(*meeting) for meeting in cases]
        total += 100 * (acted.ade.mean() + wasserstein_distance(acted.closest, real) + acted.touches.mean())
    return float(total)


def main() -> None:
    fitted = search(loss, FIRST_GUESS, np.linspace(0, 1, sized(8, 1)), np.random.default_rng(TUNING_SEED), BOUNDS)
    shipped = {name: getattr(CalibratedSettings(), name) for name in fitted}
    columns = {"First guess": FIRST_GUESS, "Fitted": fitted, "Shipped": shipped}
    rows: list[list[object]] = [[name, *(values[name] for values in columns.values())] for name in fitted]
    seeds = range(100, sized(103, 101))
    rows.append(["loss", *(float(np.mean([loss(values, seed) for seed in seeds])) for values in columns.values())])
    show("The calibrated crowd's response to a robot", ["Setting", *columns], rows)
