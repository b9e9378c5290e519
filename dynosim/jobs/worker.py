"""The program that a worker process runs: jobs in, replies out, one JSON value per line.

Users' code runs only here, so that whatever it does costs one episode at most.
"""

import gc
import json
import os
import queue
import sys
import threading
import time
import warnings
from importlib import import_module
from typing import IO, Any

from numba.core import event

from dynosim.core.errors import DynosimWarning
from dynosim.jobs.classes import unpack

_BEAT_INTERVAL = 0.25
SETUP_GRACE = 120.0  # seconds allowed for loading files or compiling, however short the tick timeout


class Pulse(event.Listener):
    """Tells the parent that the job is getting somewhere, and how long the next sign may take."""

    def __init__(self, channel: IO[str]) -> None:
        self._channel = channel
        self._last, self._grace = 0.0, 0.0
        self._compiling = 0
        self._grace_before = 0.0

    def send(self, message: dict[str, Any]) -> None:
        self._channel.write(json.dumps(message) + "\n")
        self._channel.flush()

    def beat(self, grace: float = 0.0) -> None:
        if grace != self._grace or grace or time.monotonic() - self._last > _BEAT_INTERVAL:
            self._last, self._grace = time.monotonic(), grace
            self.send({"grace": grace})

    def on_start(self, _: object) -> None:
        if not self._compiling:
            self._grace_before = self._grace
        self._compiling += 1
        self.beat(SETUP_GRACE)

    def on_end(self, _: object) -> None:
        self._compiling -= 1
        self.beat(SETUP_GRACE if self._compiling else self._grace_before)


def _read_jobs(source: IO[str], jobs: "queue.Queue[str]") -> None:
    for line in source:
        jobs.put(line)
    os._exit(0)  # the parent is gone: leave, even in the middle of a planner that hangs


def main() -> None:
    # Keep the pipes to ourselves: users' code prints to standard error, and reads nothing.
    source, pulse = os.fdopen(os.dup(0)), Pulse(os.fdopen(os.dup(1), "w"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    jobs: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_read_jobs, args=(source, jobs), daemon=True).start()
    gc.set_threshold(100_000)  # nearly all that numba and GTSAM load stays, so frequent collections find nothing
    event.register("numba:compile", pulse)
    warnings.simplefilter("ignore", DynosimWarning)  # the parent has shown them, or the row counts them
    while True:
        job = json.loads(jobs.get())
        pulse.beat(SETUP_GRACE)
        try:
            unpack(job["classes"])
            module, _, name = job["function"].partition(":")
            pulse.send({"value": getattr(import_module(module), name)(pulse, **job["arguments"])})
        except (Exception, SystemExit) as error:
            pulse.send({"error": f"{type(error).__name__}: {error}"[:500]})


if __name__ == "__main__":
    main()
