"""Prints the milliseconds in each stage of each tick, as JSON. Any checkout runs it: it uses the released API."""

import gc
import json
import sys
from typing import Any

import dynosim


def stage_times(name: str, changes: dict[str, Any], count: int) -> list[dict[str, float]]:
    """Over as many episodes as `count` ticks need."""
    scenario, times, seed = dynosim.load_scenario(name, changes), list[dict[str, float]](), 0
    dynosim.run(dynosim.load_scenario(scenario, {"time_limit": min(scenario.time_limit, 3)}), seed=10_000)
    while len(times) < count:
        times += [dict(frame.stage_ms) for frame in dynosim.Episode(scenario, seed=seed)][:-1]
        seed += 1
    return times


if __name__ == "__main__":
    gc.set_threshold(100_000)  # as the commands and the workers do
    print(json.dumps(stage_times(*json.loads(sys.argv[1]))))
