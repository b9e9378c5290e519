"""Time per tick, and what a second worker buys."""

import subprocess
import sys
import timeit
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks import _probes
from benchmarks.common import show, sized, summaries
from dynosim import load_scenario
from dynosim.forecasting.registry import DEFAULT_PRIOR
from dynosim.sim.frames import STAGES

SQUARE = {"x": [-6, 6], "y": [-6, 6]}
CROWDS: dict[int, dict[str, Any]] = {
    15: {"crowd.count": 15},
    60: {
        "crowd.count": 60,
        "crowd.routes": [{"start": SQUARE, "waypoints": [SQUARE], "then": "wander"}],
        "sensors.range": 30,
    },
}
SHORTENED = sized({}, {"time_limit": 0.3})


def tick_times(people: int, prior: str, ticks: int = sized(400, 1)) -> list[float]:
    times = _probes.stage_times("crossing", CROWDS[people] | {"prior": prior} | SHORTENED, ticks)
    stages = [[tick[stage] for stage in STAGES] for tick in times]
    return [*np.percentile(np.sum(stages, axis=1), [50, 99]).tolist(), *np.median(stages, axis=0).tolist()]


def heavy_ticks() -> list[list[Any]]:
    told = {"robot.knows_floor_plan": True, "sensors.detector": "ideal"}
    return [
        ["`unknown-office`", *_probes.ticks("unknown-office", SHORTENED, sized(3000, 1))],
        ["the same, with the plan and a detector", *_probes.ticks("unknown-office", told | SHORTENED, sized(3000, 1))],
        *(
            [f"{people} people without ids", *_probes.throng(people, sized(100, 1))]
            for people in sized([200, 1000], [])
        ),
    ]


def start_time(*arguments: str) -> float:
    """The best of three, so that compiling is not counted."""
    command = [sys.executable, "-m", "dynosim", *arguments]
    return min(
        timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), number=1, repeat=sized(3, 1))
    )


def episode_rate(jobs: int, episodes: int = sized(500, 2)) -> float:
    started = perf_counter()
    summaries(load_scenario("crossing", SHORTENED), episodes=episodes, jobs=jobs)
    return episodes / (perf_counter() - started)


def main() -> None:
    cases = dict.fromkeys(
        [(15, DEFAULT_PRIOR), (60, DEFAULT_PRIOR), *((15, p) for p in ("cvm", "gat", "gat-mc", "gat-fm"))]
    )
    rows = [(prior, people, *tick_times(people, prior)) for people, prior in cases]
    show("A whole tick (ms)", ["Prior", "People", "Median", "p99", *STAGES], rows)
    show("Heavier ticks (ms)", ["Work", "Median", "p99", "Longest"], heavy_ticks())
    one_tick = start_time("run", "crossing", "--headless", "--set", "time_limit=0.1")
    print(f"--help takes {start_time('--help'):.2f} s, and a run of one tick {one_tick:.2f} s.")
    one, two = episode_rate(1), episode_rate(2)
    print(f"Episodes per second, with start-up: {one:.2f} with one worker, {two:.2f} with two ({two / one:.2f} times).")
