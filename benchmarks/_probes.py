"""Timings through the released API alone, so that any checkout can run them. As a script, it prints one as JSON."""

import json
import math
import sys
from typing import Any

import numpy as np

import dynosim


def stage_times(name: str, changes: dict[str, Any], count: int) -> list[dict[str, float]]:
    """Milliseconds in each stage of each whole tick, over as many episodes as `count` needs."""
    scenario, times, seed = dynosim.load_scenario(name, changes), list[dict[str, float]](), 0
    dynosim.run(dynosim.load_scenario(scenario, {"time_limit": min(scenario.time_limit, 3)}), seed=10_000)
    while len(times) < count:
        times += [dict(frame.stage_ms) for frame in dynosim.Episode(scenario, seed=seed)][:-1]
        seed += 1
    return times


def ticks(name: str, changes: dict[str, Any], count: int) -> list[float]:
    """The median, p99 and longest, in milliseconds."""
    times = [sum(stages.values()) for stages in stage_times(name, changes, count)]
    return [*np.percentile(times, [50, 99, 100]).tolist()]


def throng(people: int, count: int) -> list[float]:
    """Everyone is in sight, has no id, and wanders over a square with 4 m² for each."""
    half = math.sqrt(people)
    square = {"x": [-half, half], "y": [-half, half]}
    crowd = {"crowd.count": people, "crowd.routes": [{"start": square, "waypoints": [square], "then": "wander"}]}
    return ticks("crossing", crowd | {"sensors.ids": False, "sensors.range": 4 * half}, count)


if __name__ == "__main__":
    probe, arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[probe](*arguments)))
