"""What the benchmarks share."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import dynosim
from benchmarks._runner import results_folder
from dynosim.evaluation.reports.tables import TextTable

ROOT = Path(__file__).parent.parent
TUNING_SEED = 10_000  # settings are chosen on seeds from here on, and figures measured on seeds from 0
QUICK = os.environ.get("DYNOSIM_QUICK") == "1"  # a sliver of the work, to show that a benchmark still runs

Amount = TypeVar("Amount")


class Skipped(Exception):
    """Data or a peer is absent. The runner says so, and goes on."""


def sized(full: Amount, quick: Amount) -> Amount:
    return quick if QUICK else full


def data_folder() -> Path:
    folder = Path(os.environ.get("DYNOSIM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        raise Skipped("it needs the public data sets; point DYNOSIM_DATA at them (see docs/data.md)")
    return folder


def peer(module: str) -> Any:
    """Another project's package, to compare with."""
    if find_spec(module) is None:
        raise Skipped(f"it needs {module}, which is not installed")
    return import_module(module)


@contextmanager
def optional(part: str) -> Iterator[None]:
    """A part of a benchmark that may be skipped while the rest runs."""
    try:
        yield
    except Skipped as reason:
        print(f"\nSKIPPED {part}: {reason}", flush=True)


def show(title: str, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[f"{value:.3f}" if isinstance(value, float) else str(value) for value in row] for row in rows]
    print(f"\n### {title}\n\n{TextTable(list(titles), cells, labels=1).markdown()}", flush=True)


def work_folder(name: str) -> Path:
    """Where a benchmark keeps unfinished work, so that a stopped run resumes."""
    folder = Path(os.environ.get("DYNOSIM_BENCH_OUT") or results_folder(), name)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def evaluated(scenarios: Any, *, episodes: int, **options: Any) -> dynosim.Evaluation:
    """Episodes that an earlier run finished with the same arguments are not run again."""
    folder = work_folder("episodes") / hashlib.sha256(repr((scenarios, episodes, options)).encode()).hexdigest()[:16]
    return dynosim.evaluate(scenarios, out=folder, episodes=episodes, report=False, jobs=sized(None, 1), **options)


def summaries(scenarios: Any, **options: Any) -> list[dict[str, Any]]:
    return evaluated(scenarios, **options).summary


def replay(name: str, y: float) -> dict[str, Any]:
    """The robot crosses an ETH/UCY recording along a line."""
    robot = {"start": [1, y, 0], "goal": [14, y], "radius": 0.3, "max_speed": 1.5, "max_turn_rate": 1.5}
    crowd = {"tracks": data_folder() / "ethucy" / f"{name}.txt", "frame_rate": 25, "radius": 0.2}
    return {"name": name, "time_limit": 30, "robot": robot, "crowd": crowd}
