"""Changing the time step of an array."""

import numpy as np

from dynosim.core.arrays import Floats

_TOLERANCE = 1e-6


def resample(values: Floats, times: Floats, wanted: Floats, *, axis: int, outside: float | None = None) -> Floats:
    """Linear in time along `axis`. Beyond the ends, carry on in a line, or give `outside`."""
    if len(times) == 1:
        place = np.where(np.abs(wanted - times[0]) < _TOLERANCE, 0.0, -1.0)
    else:
        after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
        place = after - (times[after] - wanted) / (times[after] - times[after - 1])
    exact = np.round(place).astype(np.int64)
    # A time that falls on a sample takes just that sample, even if its neighbour is NaN.
    on_sample = (np.abs(place - exact) < _TOLERANCE) & (exact >= 0) & (exact < len(times))
    if on_sample.all():
        return values.take(exact, axis)
    before = np.where(on_sample, exact, np.clip(np.floor(place).astype(np.int64), 0, max(len(times) - 2, 0)))
    share = np.where(on_sample, 0.0, place - before).reshape([-1 if i == axis else 1 for i in range(values.ndim)])
    low, high = values.take(before, axis), values.take(np.minimum(before + ~on_sample, len(times) - 1), axis)
    result = low + share * (high - low)
    return result if outside is None else np.where((share < 0) | (share > 1), outside, result)
