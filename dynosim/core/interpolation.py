"""Linear resampling in time, of arrays and of forecasts."""

from functools import lru_cache

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.records import Forecast

_TOLERANCE = 1e-6  # of a step: rounding error in a time that is meant to fall on a sample


def resample(values: Floats, times: Floats, wanted: Floats, *, axis: int, outside: float | None = None) -> Floats:
    """Linear in time along `axis`. Beyond the ends it extrapolates, or gives `outside` if that is set."""
    before, after, weight = _weights(times.astype(float).tobytes(), wanted.astype(float).tobytes())
    if weight is None:
        return values.take(before, axis)
    weight = weight.reshape([-1 if i == axis else 1 for i in range(values.ndim)])
    low = values.take(before, axis)
    result = low + weight * (values.take(after, axis) - low)
    return result if outside is None else np.where((weight < 0) | (weight > 1), outside, result)


def resample_forecast(forecast: Forecast, positions: Floats, times: Floats) -> Forecast:
    """The forecast at other `times`, of people who are at `positions` (N, 2) at time 0.

    Means are extrapolated beyond the last step. Covariances, and the samples' offsets from the means, are held there.
    """
    if np.array_equal(times, forecast.times):
        return forecast
    ahead = forecast.times > 0  # an estimator's own forecast may start at time 0
    paths = np.concatenate([positions[:, None], forecast.means[:, ahead]], axis=1)
    means = resample(paths, np.append(0.0, forecast.times[ahead]), times, axis=1)
    within, samples = np.clip(times, forecast.times[0], forecast.times[-1]), forecast.samples
    if samples is not None:
        samples = resample(samples - forecast.means[:, None], forecast.times, within, axis=2) + means[:, None]
    return Forecast(times, means, resample(forecast.covariances, forecast.times, within, axis=1), samples)


@lru_cache(maxsize=32)
def _weights(given: bytes, asked: bytes) -> tuple[Ints, Ints, Floats | None]:
    """Indices and weights; no weights if all times fall on samples. Cached: every tick asks for the same times."""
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
