"""Scales a prior's covariances by the errors that the robot sees, and limits their size."""

import math
from collections import deque

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import CHI_SQUARED_95
from dynosim.core.records import Forecast, Tracks

_CHECK_HORIZONS = (0.5, 1.0, 2.0)  # seconds ahead at which forecasts are compared with later estimates
_CHECK_PERIOD = 0.2  # seconds between checked forecasts; closer ones have nearly the same errors
_CHECK_TOLERANCE = 0.06  # seconds by which a check may be early or late: just over half the usual tick
_MISS_RATE = 0.05  # of the 95% ellipse
_STEP = 0.02  # of a scale's logarithm at a miss; less is steadier, but adapts later
_SCALE_LIMITS = (0.15, 20.0)
_MAX_RADIUS, _MAX_RADIUS_GROWTH = 2.0, 1.7  # m and m/s: the longest half axis; people rarely stray further


class OnlineCalibration:
    """Scales covariances so that the 95% ellipse holds 95% of the positions at which people are later detected.

    Each check moves its horizon's scale by one small step: up if the position was outside the ellipse, and else down.
    So a large error, such as a track that jumps to another person, counts no more than a small one.
    """

    def __init__(self, adapts: bool = True) -> None:
        self._adapts = adapts
        self._pending: list[deque[tuple[float, Ints, Forecast, int]]] = [deque() for _ in _CHECK_HORIZONS]
        self._last_queued = -math.inf
        self.scales = np.ones(len(_CHECK_HORIZONS))  # factors on the covariance

    def clear_pending(self) -> None:
        """Drop the unchecked forecasts, which a jump of the map frame makes invalid."""
        for queue in self._pending:
            queue.clear()

    def update(self, time: float, people: Tracks, forecast: Forecast) -> Forecast:
        """Check the forecasts that are due against `people`, and return `forecast` with scaled covariances."""
        for index, queue in enumerate(self._pending):
            while queue and queue[0][0] < time + _CHECK_TOLERANCE:
                due, ids, old, step = queue.popleft()
                if due > time - _CHECK_TOLERANCE:
                    now = people.ids, people.positions, people.unseen
                    self.scales[index] = _adapted(self.scales[index], ids, old.means, old.covariances, step, *now)
        times = forecast.times
        if self._adapts and time >= self._last_queued + _CHECK_PERIOD - 1e-6:
            self._last_queued, kept = time, Forecast(times, forecast.means.copy(), forecast.covariances.copy())
            for horizon, queue in zip(_CHECK_HORIZONS, self._pending, strict=True):
                step = min(math.ceil(horizon / times[0] - 1e-6), len(times)) - 1
                queue.append((time + times[step], people.ids, kept, step))
        return Forecast(times, forecast.means, _scaled(forecast.covariances, times, self.scales), forecast.samples)


@compiled
def row_of(identity: int, ids: Ints) -> int:
    """-1 if it is absent."""
    for row in range(len(ids)):
        if ids[row] == identity:
            return row
    return -1


@compiled
def _adapted(
    scale: float,
    old_ids: Ints,
    means: Floats,
    covariances: Floats,
    step: int,
    ids: Ints,
    positions: Floats,
    unseen: Floats,
) -> float:
    """The scale after checking one step of the old forecast for each of its people who is detected now."""
    for old in range(len(old_ids)):
        new = row_of(old_ids[old], ids)
        if new >= 0 and unseen[new] == 0:
            x, y = positions[new, 0] - means[old, step, 0], positions[new, 1] - means[old, step, 1]
            xx, xy, yy = covariances[old, step, 0, 0], covariances[old, step, 0, 1], covariances[old, step, 1, 1]
            missed = yy * x * x - 2 * xy * x * y + xx * y * y > scale * CHI_SQUARED_95 * (xx * yy - xy * xy)
            scale *= math.exp(_STEP * (missed - _MISS_RATE))
    return min(max(scale, _SCALE_LIMITS[0]), _SCALE_LIMITS[1])


@compiled
def _scaled(covariances: Floats, times: Floats, scales: Floats) -> Floats:
    """Scales are linear in time between the horizons. An ellipse that would be too long keeps its shape."""
    result, horizons = np.empty(covariances.shape), _CHECK_HORIZONS
    for h, time in enumerate(times):
        k = int(time > horizons[1])
        weight = min(max((time - horizons[k]) / (horizons[k + 1] - horizons[k]), 0.0), 1.0)
        wanted = scales[k] + weight * (scales[k + 1] - scales[k])
        limit = (_MAX_RADIUS + _MAX_RADIUS_GROWTH * time) ** 2 / CHI_SQUARED_95
        for n in range(len(covariances)):
            xx, xy, yy = covariances[n, h, 0, 0], covariances[n, h, 0, 1], covariances[n, h, 1, 1]
            scale = min(wanted, limit / ((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)))
            for i, j in np.ndindex(2, 2):
                result[n, h, i, j] = scale * covariances[n, h, i, j]
    return result
