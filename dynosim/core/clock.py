"""A clock for timing ticks."""

from time import perf_counter

from numba.core import event


class _CompilerTime(event.Listener):
    """The seconds that numba has spent compiling, or loading what it compiled before."""

    seconds, _depth, _started = 0.0, 0, 0.0

    def on_start(self, _: object) -> None:
        self._started, self._depth = self._started if self._depth else perf_counter(), self._depth + 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        self.seconds += 0.0 if self._depth else perf_counter() - self._started


_COMPILER = _CompilerTime()
event.register("numba:compiler_lock", _COMPILER)


def working_time() -> float:
    """Seconds on a clock that excludes compilation, which happens once and belongs to no tick."""
    return perf_counter() - _COMPILER.seconds


class StageClock:
    """Measures the time of each stage of a tick."""

    def __init__(self) -> None:
        self.stage_ms: dict[str, float] = {}
        self._last = working_time()

    def lap(self, stage: str, **parts: float) -> None:
        """Assign the time since the last lap to `stage`, less the seconds that belong to other `parts`."""
        now = working_time()
        for name, seconds in {stage: now - self._last - sum(parts.values()), **parts}.items():
            self.stage_ms[name] = 1000 * seconds
        self._last = now
