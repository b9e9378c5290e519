"""The time of a tick, of the first run, and what a second worker buys. Run it on a quiet machine.

`DYNOSIM_RELEASE` may name another checkout, which is then measured in turns with this one, on the same packages.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import dynosim
from benchmarks.common import QUICK, ROOT, show, sized
from dynosim.sim.frames import STAGES

ROUNDS = sized(3, 1)


def throng(people: int) -> dict[str, Any]:
    """Everyone is in sight, has no id, and wanders over a square with 4 m² for each."""
    square = {axis: [-(people**0.5), people**0.5] for axis in "xy"}
    crowd = {"crowd.count": people, "crowd.routes": [{"start": square, "waypoints": [square], "then": "wander"}]}
    return crowd | {"sensors.ids": False, "sensors.range": 4 * people**0.5}


# The scenario, its changes, and the least number of ticks.
WORK: dict[str, tuple[str, dict[str, Any], int]] = {
    "`crossing`, 15 people": ("crossing", {"crowd.count": 15} | sized({}, {"time_limit": 0.3}), sized(600, 1)),
    "`concourse`": ("concourse", {}, 600),
    "`field/office`": ("field/office", {}, 1000),
    "`unknown-office`": ("unknown-office", {}, 1200),
    "1,000 people in sight": ("crossing", throng(1000), 60),
}


def _python(checkout: Path, *arguments: str, **settings: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"} | settings
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def tick_times(checkout: Path, work: tuple[str, dict[str, Any], int]) -> list[float]:
    """Milliseconds: the mean, median, 99th percentile and longest tick, and then the mean of each stage."""
    ticks = json.loads(_python(checkout, str(ROOT / "benchmarks/_probes.py"), json.dumps(work)))
    stages = np.array([[tick[stage] for stage in STAGES] for tick in ticks])
    return [stages.sum(axis=1).mean(), *np.percentile(stages.sum(axis=1), [50, 99, 100]), *stages.mean(axis=0)]


def command_time(checkout: Path, *arguments: str, **settings: str) -> float:
    started = perf_counter()
    _python(checkout, "-m", "dynosim", *arguments, **settings)
    return perf_counter() - started


def start_times(checkout: Path) -> list[float]:
    one_tick = "run", "crossing", "--headless", "--set", "time_limit=0.1"
    with tempfile.TemporaryDirectory() as cache:
        first = command_time(checkout, "run", "concourse", "--headless", NUMBA_CACHE_DIR=cache)
    return [first, *(min(command_time(checkout, *words) for _ in range(3)) for words in (one_tick, ["--help"]))]


def episode_rate(jobs: int, episodes: int = 400) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = perf_counter()
        dynosim.evaluate("crossing", out=folder, episodes=episodes, jobs=jobs, report=False)
        return episodes / (perf_counter() - started)


def main() -> None:
    checkouts, rows = {"this": ROOT}, []
    if other := os.environ.get("DYNOSIM_RELEASE"):
        checkouts["other"] = Path(other).resolve()
    for title in list(WORK)[: sized(None, 1)]:
        rounds = [[tick_times(checkout, WORK[title]) for checkout in checkouts.values()] for _ in range(ROUNDS)]
        for name, times in zip(checkouts, np.median(rounds, axis=0), strict=True):
            rows.append([title, name, *(f"{time:.1f}" for time in times)])
    titles = ["Work", "Checkout", "Mean", "Median", "p99", "Longest", *STAGES]
    show(f"A tick (ms), as the median of {ROUNDS} rounds", titles, rows)
    if not QUICK:
        titles = ["Checkout", "The very first `run concourse`", "A run of one tick", "`--help`"]
        show("Commands (s)", titles, [[name, *start_times(checkout)] for name, checkout in checkouts.items()])
        show("Episodes of `crossing` a second", ["One worker", "Two"], [[episode_rate(1), episode_rate(2)]])
