"""The program that a worker process runs: jobs in, replies out, one JSON value per line.

Users' code runs only here, so that a fault in it fails one episode at most.
"""

import base64
import gc
import json
import os
import queue
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from importlib import import_module
from typing import IO, Any, TypeVar

import cloudpickle
from numba.core import event

from dynosim.core.errors import DynosimWarning
from dynosim.core.plugins import DEFINED_HERE
from dynosim.jobs.processes import HEARTBEAT_INTERVAL, SETUP_GRACE

Item = TypeVar("Item")


class Heartbeat(event.Listener):
    """Reports progress to the parent. `grace` is the extra time, in seconds, allowed before the next report.

    It also listens to numba, to allow extra time while code is compiled.
    """

    def __init__(self, channel: IO[str]) -> None:
        self._channel = channel
        self._last, self._grace = 0.0, 0.0
        self._compile_depth = 0
        self._grace_before = 0.0

    def send(self, message: dict[str, Any]) -> None:
        self._channel.write(json.dumps(message) + "\n")
        self._channel.flush()

    def beat(self, grace: float = 0.0) -> None:
        if grace != self._grace or grace or time.monotonic() - self._last > HEARTBEAT_INTERVAL:
            self._last, self._grace = time.monotonic(), grace
            self.send({"grace": grace})

    def on_start(self, _: object) -> None:
        if not self._compile_depth:
            self._grace_before = self._grace
        self._compile_depth += 1
        self.beat(SETUP_GRACE)

    def on_end(self, _: object) -> None:
        self._compile_depth -= 1
        self.beat(SETUP_GRACE if self._compile_depth else self._grace_before)


def with_heartbeat(frames: Iterable[Item], heartbeat: Heartbeat) -> Iterator[Item]:
    heartbeat.beat()
    for frame in frames:
        heartbeat.beat()
        yield frame


@lru_cache(maxsize=32)
def _unpickle_class(text: str) -> Any:
    """The text comes from the process that started the run, never from a file."""
    return cloudpickle.loads(base64.b64decode(text))


def _read_jobs(source: IO[str], jobs: "queue.Queue[str]") -> None:
    for line in source:
        jobs.put(line)
    os._exit(0)  # the parent has exited: exit too, even if a planner is hanging


def main() -> None:
    # Reserve the pipes for jobs and replies. Users' code prints to standard error, and reads from the null device.
    source, heartbeat = os.fdopen(os.dup(0)), Heartbeat(os.fdopen(os.dup(1), "w"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    jobs: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_read_jobs, args=(source, jobs), daemon=True).start()
    gc.set_threshold(100_000)  # numba and GTSAM load long-lived objects, so frequent collections waste time
    event.register("numba:compiler_lock", heartbeat)
    warnings.simplefilter("ignore", DynosimWarning)  # the parent has shown each warning, or a metric counts it
    while True:
        job = json.loads(jobs.get())
        heartbeat.beat(SETUP_GRACE)
        try:
            DEFINED_HERE.update({name: _unpickle_class(text) for name, text in job["classes"].items()})
            module, _, name = job["function"].partition(":")
            heartbeat.send({"value": getattr(import_module(module), name)(heartbeat, **job["arguments"])})
        except (Exception, SystemExit) as error:
            heartbeat.send({"error": f"{type(error).__name__}: {error}"[:500]})


if __name__ == "__main__":
    main()
