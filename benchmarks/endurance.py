"""Long patrols among people, over which neither the tick nor memory may grow."""

import gc
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import show, sized
from dynosim import Episode, Scenario, load_scenario

# No walls and no landmarks, so the robot's frame drifts without bound: the hardest case for the graph.
OPEN = {
    "name": "An open square, as people come and go",
    "time_limit": sized(1800, 3),
    "robot": {"start": [-4, 0], "goal": [4, 0], "loop": True},
    "crowd": {
        "sources": [
            {"start": {"x": [-9, 9], "y": y}, "waypoints": [{"x": [-9, 9], "y": -y}], "rate": 0.25} for y in (-9, 9)
        ]
    },
}
# Round the block, so that it closes the same loop again and again.
MAPPING: dict[str, Any] = {
    "name": "Mapping `unknown-office`",
    "time_limit": sized(7200, 3),
    "robot.waypoints": [[8, 1.4], [17.5, 6], [8, 10.6]],
    "robot.goal": [2.5, 6],
    "robot.loop": True,
}
PARTS = 6


def patrol(scenario: Scenario) -> None:
    gc.set_threshold(100_000)  # as the commands and the workers do
    episode, rows, ticks = Episode(scenario), list[list[Any]](), []
    for frame in episode:
        ticks.append(sum(frame.stage_ms.values()))
        if frame.time >= scenario.time_limit * (len(rows) + 1) / PARTS - 1e-6:
            # `getrusage` would include the peak of the parent, which may have run other benchmarks.
            memory = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024
            rows.append([round(frame.time / 60), *np.percentile(ticks, [50, 99, 100]).tolist(), memory])
            ticks.clear()
    show(scenario.name, ["Minute", "Median tick (ms)", "p99", "Longest", "Peak memory (MB)"], rows)
    result = episode.result()
    print(f"Outcome: {result.outcome} at {result.time:g} s.")
    print(f"{result.tracker_failures} tracker failures, and a robot RMSE of {result.robot_rmse:.3f} m.")


def main() -> None:
    for scenario in (load_scenario(OPEN), load_scenario("unknown-office", MAPPING)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a process has only one peak of memory
            pool.submit(patrol, scenario).result()
