"""Tunes the MPC and the baselines on the tuning seeds of `field-2`, each with the same budget and cost."""

from typing import Any

import dynosim
from benchmarks.common import show, sized, work_folder
from benchmarks.field import BRIEF, scenarios

BUDGET = sized(3000, 20)
WEIGHTS = {"failure": 100.0, "at_fault": 50.0}
RANGES: dict[str, dict[str, tuple[Any, ...]]] = {
    "mpc": {
        "risk": (0.1, 0.45),
        "margin": (0.0, 0.2),
        "penalty": (40.0, 200.0, "log"),
        "penalty_decay": (0.6, 1.6),
        "courtesy": (0.5, 8.0, "log"),
        "stray_speed": (0.0, 0.8),
        "smoothness": (0.5, 2.0),
        "hidden_speed": (0.2, 0.8),
    },
    "dwa": {
        "margin": (0.0, 0.5),
        "horizon": (0.8, 3.0),
        "speed_weight": (0.1, 2.0, "log"),
        "clearance_weight": (0.1, 3.0, "log"),
    },
    "orca": {"margin": (0.0, 0.5), "time_horizon": (0.8, 6.0, "log"), "wall_horizon": (0.3, 2.0, "log")},
    "sfm": {
        "strength": (0.5, 6.0, "log"),
        "range": (0.15, 1.2, "log"),
        "anticipation": (0.3, 3.0),
        "wall_strength": (0.5, 5.0, "log"),
    },
}


def search(planner: str) -> dynosim.Tuning:
    return dynosim.tune(
        scenarios("field-2"),
        planner=planner,
        ranges={f"planners.{planner}.{key}": values for key, values in RANGES[planner].items()},
        overrides=BRIEF,
        weights=WEIGHTS,
        budget=BUDGET,
        jobs=sized(None, 1),
        out=work_folder("tuning") / planner,
    )


def cheapest(planner: str) -> dict[str, Any]:
    """The finalist with the lowest cost, even if its gain may be chance, so that each baseline is at its strongest."""
    finalists = [row for row in search(planner).candidates if row["status"] in ("best", "finalist")]
    row = min(finalists, key=lambda row: row["cost"])
    return {key: row["values"][f"planners.{planner}.{key}"] for key in RANGES[planner]}


def main() -> None:
    rows = [[name, cheapest(name)] for name in sized(list(RANGES), ["sfm"])]
    show(f"The best settings in {BUDGET} episodes", ["Planner", "Settings"], rows)
