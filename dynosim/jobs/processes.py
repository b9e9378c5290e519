"""Worker processes on this machine. They are supervised, so that a hang or a crash fails only one job."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import islice
from typing import IO, Any, TypeVar

Tag = TypeVar("Tag")

DEFAULT_TIMEOUT = 15.0  # seconds for one tick, after which the worker counts as hung
SETUP_GRACE = 120.0  # seconds added to the timeout while a worker starts, loads files or compiles
HEARTBEAT_INTERVAL = 0.25  # seconds; the least time between heartbeats, so that fast ticks do not flood the pipe
_MAX_ATTEMPTS = 3  # of one job; one dead worker may have been killed from outside, but repeated deaths mean a crash
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(frozen=True, slots=True)
class Job:
    function: str  # module:name; it takes a `Heartbeat` and the arguments
    arguments: dict[str, Any]
    classes: dict[str, str] = field(default_factory=dict)  # pickles by name, of classes that the worker cannot import


@dataclass(frozen=True, slots=True)
class Reply:
    value: Any = None
    error: str | None = None


class WorkerProcess:
    """Starts on first use, and restarts after a hang or a crash."""

    def __init__(self, timeout: float, module_paths: Sequence[str] = ()) -> None:
        self._timeout = timeout
        self._module_paths = [*sys.path, *module_paths]
        self._process: subprocess.Popen[str] | None = None
        self._closed = False

    def run(self, job: Job) -> Reply:
        for _ in range(_MAX_ATTEMPTS):
            if self._closed:
                break
            try:
                if (reply := self._attempt(job)) is not None:
                    return reply
            except queue.Empty:
                self._stop()
                return Reply(error=f"hung: no tick finished within {self._timeout:g} s")
            self._stop()
        return Reply(error="crashed: the worker process died on every attempt")

    def close(self) -> None:
        self._closed = True
        self._stop()

    def _attempt(self, job: Job) -> Reply | None:
        """Returns None if the process dies. Raises `queue.Empty` if it hangs."""
        process = self._process or self._start()
        assert process.stdin
        if self._closed:  # by another thread, while the process was starting
            return None
        try:
            process.stdin.write(json.dumps(asdict(job)) + "\n")
            process.stdin.flush()
        except (OSError, ValueError):
            return None
        grace = SETUP_GRACE
        while (line := self._lines.get(timeout=self._timeout + grace)).endswith("\n"):
            message = json.loads(line)
            if "grace" not in message:
                return Reply(**message)
            grace = message["grace"] or HEARTBEAT_INTERVAL
        return None

    def _start(self) -> "subprocess.Popen[str]":
        paths = os.pathsep.join(path or "." for path in self._module_paths)
        process = self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dynosim.jobs.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **_ONE_THREAD, "PYTHONPATH": paths, "PYTHONHASHSEED": "0"},
            start_new_session=True,  # so that only the parent receives Ctrl-C
        )
        self._lines: queue.Queue[str] = queue.Queue()
        threading.Thread(target=_forward_lines, args=(process.stdout, self._lines), daemon=True).start()
        return process

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is not None and process.stdin is not None:
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()


def _forward_lines(source: IO[str], lines: "queue.Queue[str]") -> None:
    with source:
        for line in source:
            lines.put(line)
    lines.put("")


class LocalPool:
    def __init__(self, workers: int, timeout: float) -> None:
        self._size, self._timeout = workers, timeout
        self._workers: list[WorkerProcess] = []
        self._idle: list[WorkerProcess] = []
        self._threads = ThreadPoolExecutor(workers)

    def map(self, jobs: Iterable[tuple[Tag, Job]]) -> Iterator[tuple[Tag, Reply]]:
        """Each job's tag and reply, in the order in which they finish. A job is taken only when a worker is free."""
        waiting = iter(jobs)
        running: dict[Future[Reply], tuple[Tag, WorkerProcess]] = {}
        while True:
            for tag, job in islice(waiting, self._size - len(running)):
                worker = self._free_worker()
                running[self._threads.submit(worker.run, job)] = tag, worker
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                tag, worker = running.pop(future)
                self._idle.append(worker)
                yield tag, future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()

    def _free_worker(self) -> WorkerProcess:
        if self._idle:
            return self._idle.pop()
        self._workers.append(WorkerProcess(self._timeout))
        return self._workers[-1]
