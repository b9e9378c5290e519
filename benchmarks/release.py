"""Speed beside another checkout of dynosim, taken in turns, since a shared machine's speed swings.

`DYNOSIM_RELEASE` names that checkout, which runs on this environment's packages.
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

from benchmarks.common import ROOT, Skipped, show, sized

ROUNDS = sized(3, 1)
PROBES: dict[str, tuple[str, list[Any]]] = {
    "`crossing`, 15 people": ("ticks", ["crossing", {"crowd.count": 15}, sized(500, 1)]),
    "`concourse`": ("ticks", ["concourse", {}, sized(500, 1)]),
    "200 people without ids": ("throng", [200, sized(100, 1)]),
}


def _python(checkout: Path, *arguments: str, **settings: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"} | settings
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def probe(checkout: Path, name: str, arguments: list[Any]) -> list[float]:
    return list(json.loads(_python(checkout, str(ROOT / "benchmarks/_probes.py"), json.dumps([name, arguments]))))


def first_run(checkout: Path) -> float:
    """Seconds, with nothing compiled yet."""
    with tempfile.TemporaryDirectory() as cache:
        started = perf_counter()
        _python(checkout, "-m", "dynosim", "run", "concourse", "--headless", NUMBA_CACHE_DIR=cache)
        return perf_counter() - started


def main() -> None:
    if not (other := os.environ.get("DYNOSIM_RELEASE")):
        raise Skipped("it needs another checkout to compare with; point DYNOSIM_RELEASE at one")
    checkouts, rows = (Path(other).resolve(), ROOT), []
    for title, (name, arguments) in PROBES.items():
        times = np.median([[probe(each, name, arguments) for each in checkouts] for _ in range(ROUNDS)], axis=0)
        rows.append([f"{title}: median / p99 tick (ms)", *(f"{median:.1f} / {p99:.0f}" for median, p99, _ in times)])
    rows.append(["The very first `run concourse` (s)", *(f"{first_run(each):.0f}" for each in checkouts)])
    show("Beside the other checkout", ["Work", "The other", "This one"], rows)
