"""Online calibration: ellipses scaled until 95% of where people were later seen falls inside them."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import CHI_SQUARED_95
from dynosim.core.records import Forecast, Tracks

_AHEAD = (0.5, 1.0, 2.0)  # seconds at which forecasts are checked
_EVERY = 0.2  # seconds; forecasts closer together repeat each other's errors
_LATE = 0.06  # seconds by which a check may miss its time
_EDGES = CHI_SQUARED_95 * np.exp(np.linspace(-2.0, 3.0, 51))  # of squared Mahalanobis distances
_TRUST = 60.0  # the checks that the model's own calibration counts for
_MEMORY = 2000.0  # checks


class OnlineCalibration:
    """For a few horizons, a fading histogram of the errors in standard deviations of the raw forecast."""

    def __init__(self) -> None:
        below = 1 - np.exp(-_EDGES / 2)
        self._counts = np.tile(_TRUST * np.diff(below, prepend=0.0, append=1.0), (len(_AHEAD), 1))
        self._open: list[deque[tuple[float, Ints, Floats, Floats]]] = [deque() for _ in _AHEAD]
        self._noted_at = -math.inf
        self.scales = np.ones(len(_AHEAD))  # of the covariance

    def forget_open_forecasts(self) -> None:
        """For when the frame has moved under them."""
        for waiting in self._open:
            waiting.clear()

    def calibrated(self, time: float, people: Tracks, forecast: Forecast) -> Forecast:
        """Check the forecasts that are due against `people`, and scale this one."""
        for horizon, waiting in enumerate(self._open):
            while waiting and waiting[0][0] < time + _LATE:
                due, ids, means, covariances = waiting.popleft()
                if due > time - _LATE:
                    counts, seen = self._counts[horizon], people.unseen == 0
                    self.scales[horizon] = _check(counts, ids, means, covariances, people.ids, people.positions, seen)
        if time >= self._noted_at + _EVERY - 1e-6:
            self._noted_at = time
            for ahead, waiting in zip(_AHEAD, self._open, strict=True):
                step = min(int(np.searchsorted(forecast.times, ahead - 1e-6)), len(forecast.times) - 1)
                stated = people.ids, forecast.means[:, step].copy(), forecast.covariances[:, step].copy()
                waiting.append((time + float(forecast.times[step]), *stated))
        scales = np.interp(forecast.times, _AHEAD, self.scales)
        return replace(forecast, covariances=forecast.covariances * scales[:, None, None])


@compiled
def _check(
    counts: Floats, then: Ints, means: Floats, covariances: Floats, ids: Ints, positions: Floats, seen: np.ndarray
) -> float:
    """Add the errors of those still in sight to `counts`, and return the scale that would have held 95%."""
    for before in range(len(then)):
        for now in range(len(ids)):
            if ids[now] == then[before] and seen[now]:
                x, y = positions[now, 0] - means[before, 0], positions[now, 1] - means[before, 1]
                xx, xy, yy = covariances[before, 0, 0], covariances[before, 0, 1], covariances[before, 1, 1]
                squared = (yy * x * x - 2 * xy * x * y + xx * y * y) / max(xx * yy - xy * xy, 1e-18)
                for column in range(len(counts)):
                    counts[column] *= 1 - 1 / _MEMORY
                column = 0
                while column < len(_EDGES) and _EDGES[column] < squared:
                    column += 1
                counts[column] += 1
    left, column = 0.95 * counts.sum() - counts[0], 1
    while column < len(_EDGES) - 1 and left > counts[column]:
        left, column = left - counts[column], column + 1
    share = min(max(left / max(counts[column], 1e-9), 0.0), 1.0)
    return float((_EDGES[column - 1] + share * (_EDGES[column] - _EDGES[column - 1])) / CHI_SQUARED_95)
