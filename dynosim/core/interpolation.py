"""Changing the time step of an array."""

from functools import lru_cache

import numpy as np

from dynosim.core.arrays import Floats, Ints

_TOLERANCE = 1e-6


def resample(values: Floats, times: Floats, wanted: Floats, *, axis: int, outside: float | None = None) -> Floats:
    """Linear in time along `axis`. Beyond the ends, carry on in a line, or give `outside`."""
    before, after, share = _weights(times.astype(float).tobytes(), wanted.astype(float).tobytes())
    if share is None:
        return values.take(before, axis)
    share = share.reshape([-1 if i == axis else 1 for i in range(values.ndim)])
    low = values.take(before, axis)
    result = low + share * (values.take(after, axis) - low)
    return result if outside is None else np.where((share < 0) | (share > 1), outside, result)


@lru_cache(maxsize=32)
def _weights(given: bytes, asked: bytes) -> tuple[Ints, Ints, Floats | None]:
    """Kept, since a loop asks for the same times on every tick. No shares if all fall on samples."""
    times, wanted = np.frombuffer(given), np.frombuffer(asked)
    if len(times) == 1:
        place = np.where(np.abs(wanted - times[0]) < _TOLERANCE, 0.0, -1.0)
    else:
        after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
        place = after - (times[after] - wanted) / (times[after] - times[after - 1])
    exact = np.round(place).astype(np.int64)
    # A time that falls on a sample takes just that sample, even if its neighbour is NaN.
    on_sample = (np.abs(place - exact) < _TOLERANCE) & (exact >= 0) & (exact < len(times))
    if on_sample.all():
        return exact, exact, None
    before = np.where(on_sample, exact, np.clip(np.floor(place).astype(np.int64), 0, max(len(times) - 2, 0)))
    return before, np.minimum(before + ~on_sample, len(times) - 1), np.where(on_sample, 0.0, place - before)
