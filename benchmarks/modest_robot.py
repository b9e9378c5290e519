"""A slow robot with a poor detector crosses recorded crowds, which take no notice of it."""

import math
from typing import Any

from benchmarks.common import replay, show, sized, summaries
from dynosim import load_scenario
from dynosim.evaluation.reports.tables import cell

MODEST: dict[str, Any] = {
    "time_limit": sized(60, 1),
    **{"robot.max_speed": 1, "robot.max_acceleration": 1, "robot.max_turn_acceleration": 3},
    **{"sensors.ids": False, "sensors.occlusion": "all", "sensors.miss_rate": 0.1, "sensors.clutter": 0.5},
    "sensors.field_of_view": math.radians(225),
}
FIGURES = ("success", "at_fault", "timeout", "time")


def main() -> None:
    scenarios = [load_scenario(replay(*place), MODEST) for place in (("crowds_zara02", 5.5), ("students003", 7))]
    rows = [
        [row["scenario"], *(cell(row[name], 2, row[f"{name}_ci"]) for name in FIGURES)]
        for row in summaries(scenarios[: sized(None, 1)], episodes=sized(100, 1))
    ]
    show("The modest robot, 100 seeds", ["Recording", "Crossed", "At fault", "Timed out", "Time (s)"], rows)
