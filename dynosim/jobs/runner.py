"""Runs the jobs that a ledger lacks, in parallel, on this machine or on a Dask cluster."""

import atexit
import os
import shutil
import tempfile
import threading
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from copy import copy
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import dynosim
from dynosim.core.errors import DynosimError, InputError, warn
from dynosim.core.plugins import DEFINED_HERE
from dynosim.core.progress import progress_bar
from dynosim.jobs.ledger import Ledger
from dynosim.jobs.processes import Job, LocalPool, Reply, Tag, WorkerProcess
from dynosim.jobs.shipping import MODULES_FOLDER, Bundle, pickle_class, scenario_data
from dynosim.sim.scenarios.loading import with_files
from dynosim.sim.scenarios.scenario import Scenario

_CONNECT_TIMEOUT = 10  # seconds; a wrong scheduler address fails after this time
_MAX_RESUBMISSIONS = 3  # of a job whose Dask worker was lost, so that a failing cluster ends the run
_SUBMITTED_PER_THREAD = 4  # jobs on a cluster at once: enough that no thread waits for the next
_MIN_SUBMITTED = 1000  # jobs; leaves work for the workers that join later
_thread = threading.local()  # on a Dask worker, each thread's worker process and unpacked bundle


def open_pool(scenarios: Iterable[Scenario], jobs: int | None, cluster: str | None, timeout: float) -> "closing[Pool]":
    if cluster is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return closing(LocalPool(jobs or cores or 1, timeout))
    bundle = Bundle()
    for scenario in scenarios:
        bundle.add_scenario(scenario)
    return closing(ClusterPool(cluster, bundle, timeout))


def episode_job(function: str, scenario: Scenario) -> Callable[..., Job]:
    """A factory of jobs for one scenario. It takes the other arguments of `function`."""
    data = scenario_data(scenario)
    classes = {name: pickle_class(name) for name in scenario.plugins if name in DEFINED_HERE}
    return lambda **arguments: Job(function, {"scenario": data, **arguments}, classes)


def check_counts(episodes: int, jobs: int | None, timeout: float, episodes_flag: str = "--episodes") -> None:
    for flag, value in ((episodes_flag, episodes), ("--jobs", 1 if jobs is None else jobs), ("--timeout", timeout)):
        if not 0 < value <= 1e7:
            raise InputError(f"{flag} must be above 0 and at most 10,000,000, not {value}")


class Work(NamedTuple):
    key: str  # in the ledger
    job: Job
    to_entry: Callable[[Reply], Any]


def run_missing_jobs(ledger: Ledger, work: Iterable[Work], pool: "Pool", done: int, total: int, progress: bool) -> None:
    """Run the work that is not in the ledger, which holds `done` of the `total`. `work` is read as workers get free."""
    if done < total:
        ledger.check_writable()
    missing = ((each, each.job) for each in work if each.key not in ledger.entries)
    with progress_bar(shown=progress) as bar:
        task = bar.add_task("running", total=total, completed=done)
        for each, reply in pool.map(missing):
            ledger.record(each.key, each.to_entry(reply))
            bar.advance(task)


class ClusterPool:
    """Runs jobs on Dask. Each Dask thread supervises one `WorkerProcess`."""

    def __init__(self, address: str, bundle: Bundle, timeout: float) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--cluster needs Dask; install it with pip install '.[cluster]'") from None
        self._dask, self._address = distributed, address
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--cluster {address}: no Dask scheduler answers there ({error}); check the address"
            ) from None
        self._threads = sum(self._client.nthreads().values())
        if not self._threads:
            warn(f"the scheduler at {address} has no workers yet; waiting for one")
        # A task rather than scattered data, so that the scheduler can remake it if its worker is lost.
        self._bundle = self._client.submit(copy, bundle, pure=False)
        self._run = partial(_run_on_dask, run_id=uuid.uuid4().hex, timeout=timeout, version=dynosim.__version__)

    def map(self, jobs: Iterable[tuple[Tag, Job]]) -> Iterator[tuple[Tag, Reply]]:
        """As `LocalPool.map`. Only a limited number of jobs are submitted at once."""
        waiting, finishing = iter(jobs), self._dask.as_completed(loop=self._client.loop)
        submitted: dict[Any, tuple[Tag, Job, int]] = {}

        def submit(tag: Tag, job: Job, losses: int = 0) -> None:
            future = self._client.submit(self._run, job, self._bundle, pure=False)
            submitted[future] = tag, job, losses
            finishing.add(future)

        for tag, job in islice(waiting, max(_SUBMITTED_PER_THREAD * self._threads, _MIN_SUBMITTED)):
            submit(tag, job)
        for future in finishing:
            tag, job, losses = submitted.pop(future)
            try:
                reply = future.result()
            except self._dask.KilledWorker as error:
                if losses == _MAX_RESUBMISSIONS:
                    raise self._cluster_error(error) from None
                submit(tag, job, losses + 1)
            except (Exception, CancelledError) as error:
                raise self._cluster_error(error) from None
            else:
                if following := next(waiting, None):
                    submit(*following)
                yield tag, reply

    def close(self) -> None:
        self._client.close()

    def _cluster_error(self, error: BaseException) -> DynosimError:
        return DynosimError(
            f"the cluster at {self._address} failed ({type(error).__name__}: {error}); "
            "finished episodes are kept, so run the same command again to resume"
        )


Pool = LocalPool | ClusterPool


def _run_on_dask(job: Job, bundle: Bundle, *, run_id: str, timeout: float, version: str) -> Reply:
    if version != dynosim.__version__:
        raise DynosimError(f"a worker has dynosim {dynosim.__version__}, not {version}; install the same one")
    if getattr(_thread, "run_id", None) != run_id:
        if hasattr(_thread, "worker"):
            _clean_up(_thread.worker, _thread.folder)
        _thread.folder = Path(tempfile.mkdtemp(prefix="dynosim-"))
        bundle.unpack(_thread.folder)
        _thread.worker = WorkerProcess(timeout, [str(_thread.folder / MODULES_FOLDER)])
        _thread.run_id = run_id
        atexit.register(_clean_up, _thread.worker, _thread.folder)
    scenario = with_files(job.arguments["scenario"], lambda path: _thread.folder / bundle.bundled_paths[str(path)])
    worker: WorkerProcess = _thread.worker
    return worker.run(Job(job.function, job.arguments | {"scenario": scenario}, job.classes))


def _clean_up(worker: WorkerProcess, folder: Path) -> None:
    worker.close()
    shutil.rmtree(folder, ignore_errors=True)
