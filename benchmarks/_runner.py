"""Finds the benchmarks and runs them. It is apart from `__main__`, which worker processes cannot import."""

import argparse
import hashlib
import io
import multiprocessing
import os
import re
import sys
import tempfile
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from time import perf_counter


def discover() -> list[str]:
    """From their text, since importing one fixes its size, and may be slow."""
    paths = sorted(Path(__file__).parent.glob("[!_]*.py"))
    return [path.stem for path in paths if re.search(r"^def main\(", path.read_text("utf-8"), re.MULTILINE)]


def results_folder() -> Path:
    """One for each state of the code, so that a resumed run never mixes the figures of two."""
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for folder in ("dynosim", "scenarios", "benchmarks"):
        for path in sorted((root / folder).rglob("*")):
            if path.suffix in (".py", ".yaml", ".onnx"):
                digest.update(path.read_bytes())
    return root / "out" / "benchmarks" / digest.hexdigest()[:12]


def run(name: str) -> tuple[str, str, int]:
    """Its name, how it went, and the seconds that it took. One that fails does not stop the others."""
    from benchmarks.common import Skipped, work_folder
    from dynosim import DynosimWarning

    if (path := work_folder("") / f"{name}.md").exists():
        print(path.read_text("utf-8"), end="", flush=True)
        return name, "ran earlier", 0
    warnings.simplefilter("ignore", DynosimWarning)  # ETH/UCY's frame rate is the one assumed
    started, outcome = perf_counter(), "ran"
    with redirect_stdout(io.StringIO()) as printed:
        try:
            import_module(f"benchmarks.{name}").main()
        except Skipped as reason:
            outcome = f"SKIPPED: {reason}"
        except (Exception, SystemExit):
            traceback.print_exc()
            outcome = "FAILED"
    print(tables := printed.getvalue(), end="", flush=True)
    if outcome == "ran" and "SKIPPED" not in tables:
        (partial := path.with_suffix(".partial")).write_text(tables, "utf-8")
        partial.replace(path)
    return name, outcome, round(perf_counter() - started)


def run_all() -> None:
    known, parser = discover(), argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="a sliver of the work, whose figures mean nothing")
    parser.add_argument("--out", type=Path, help="where results are kept and resumed from; by default under out/")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown benchmark {min(unknown)}; choose from {', '.join(known)}")
    if options.quick:
        os.environ["DYNOSIM_QUICK"] = "1"  # worker processes inherit it

    from benchmarks.common import QUICK, show

    names = options.names or known
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["DYNOSIM_BENCH_OUT"] = out = scratch if QUICK else str(options.out or results_folder())
        if QUICK and len(names) > 1:  # their timings mean nothing, so they may share the machine
            with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
                rows = list(pool.map(run, names))
        else:
            rows = list(map(run, names))
    show(
        "Quick runs, whose figures mean nothing" if QUICK else f"Runs, kept in {out}",
        ["Benchmark", "Outcome", "Seconds"],
        rows,
    )
    sys.exit(any(outcome == "FAILED" for _, outcome, _ in rows))
