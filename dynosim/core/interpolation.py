"""Linear resampling in time, of arrays and of forecasts."""

from functools import lru_cache

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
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
    first = int(forecast.times[0] <= 0)  # an estimator's own forecast may start at time 0
    along, within = _forecast_places(forecast.times.astype(float).tobytes(), times.astype(float).tobytes(), first)
    count, steps, samples = len(positions), len(forecast.times), forecast.samples
    means = _interpolated(np.concatenate([positions[:, None], forecast.means[:, first:]], axis=1, dtype=float), along)
    covariances = _interpolated(np.ascontiguousarray(forecast.covariances, float).reshape(count, steps, 4), within)
    if samples is not None:
        offsets = np.ascontiguousarray(samples - forecast.means[:, None], float).reshape(-1, steps, 2)
        samples = _interpolated(offsets, within).reshape(*samples.shape[:2], len(times), 2) + means[:, None]
    return Forecast(times, means, covariances.reshape(count, len(times), 2, 2), samples)


@lru_cache(maxsize=32)
def _forecast_places(given: bytes, asked: bytes, first: int) -> tuple[Floats, Floats]:
    """Fractional indices of the asked times: along a path from time 0, and within the forecast's own steps."""
    times, wanted = np.frombuffer(given), np.frombuffer(asked)
    before, _, weight = _weights(np.append(0.0, times[first:]).tobytes(), asked)
    return before + (0.0 if weight is None else weight), np.interp(wanted, times, np.arange(len(times)))


@compiled
def _interpolated(values: Floats, places: Floats) -> Floats:
    """`values` (N, H, K) at fractional indices of H. It extrapolates beyond the ends."""
    result, last = np.empty((len(values), len(places), values.shape[2])), values.shape[1] - 1
    for step, place in enumerate(places):
        before = max(min(int(place), last - 1), 0)
        after, weight = min(before + 1, last), place - before
        for row in range(len(values)):
            for column in range(values.shape[2]):
                low = values[row, before, column]
                result[row, step, column] = low + weight * (values[row, after, column] - low)
    return result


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
