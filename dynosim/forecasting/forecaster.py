"""Runs a prior in the loop: stores each track's history, forecasts, applies the maps and calibrates covariances."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled, rows_of
from dynosim.core.clock import working_time
from dynosim.core.geometry import CHI_SQUARED_95, move_with
from dynosim.core.interpolation import resample
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.bending import bend
from dynosim.flow.flow_map import FlowMap
from dynosim.forecasting.base import Past, Prior, complete_forecast
from dynosim.forecasting.registry import make_prior
from dynosim.world.sliding import slide_along_walls
from dynosim.world.world import World

KEPT_HISTORY = 2.0  # seconds of positions that are kept even if the prior needs fewer; a dataset stores them
_CHECK_HORIZONS = (0.5, 1.0, 2.0)  # seconds ahead at which forecasts are compared with later estimates
_CHECK_PERIOD = 0.2  # seconds between checked forecasts; closer ones have nearly the same errors
_CHECK_TOLERANCE = 0.06  # seconds by which a check may be early or late: just over half the usual tick
_BIN_EDGES = CHI_SQUARED_95 * np.exp(np.linspace(-2.0, 3.0, 51))  # squared Mahalanobis distances: scales 0.14 to 20
_INITIAL_COUNT = 60.0  # checks that the model's own calibration is worth; more is steadier, but adapts later
_FORGETTING_COUNT = 2000.0  # checks over which an error's weight falls by a factor of e


class Forecaster:
    """A prior, and the position history that is its input (DynoSLAM, equation 4)."""

    def __init__(self, prior: Prior, world: World | None = None) -> None:
        self._set_prior(prior)
        self.world = world
        self.flow: FlowMap | None = None
        self.heeded = True  # `world`, `flow` and `heeded` reach the prior through `Past`
        self.flow_horizon = 0.0  # seconds to which forecasts are extended along `flow`; 0 is off
        self.seconds = 0.0  # computing time of the last forecast
        self.ids: Ints = np.empty(0, np.int64)
        self._times = np.empty(0)
        self._people: Tracks | None = None
        self._last_means: Floats = np.empty(0)
        self._attention: Floats | None = None  # computed on demand
        self._positions: Floats = np.empty((1, 0, 2))  # a row for each of `_ids`, and a last one for the robot

    def switch_to(self, name: str) -> None:
        """Change the prior, and keep the history."""
        self._set_prior(make_prior(name, self.prior.context))

    def _set_prior(self, prior: Prior) -> None:
        dt = prior.context.dt
        self.prior = prior
        self.calibration = OnlineCalibration() if prior.calibrate_online and prior.context.settings.calibrate else None
        self._future_times = dt * np.arange(1, math.ceil(prior.context.settings.horizon / dt - 1e-9) + 1)

    def remember(self, time: float, people: Tracks, pose: Floats, smoothed: Floats | None = None) -> None:
        """Append to the history. `smoothed` (N, S, 2) holds better estimates of the last S positions, or NaN."""
        oldest = time + self._past_times(max(self.prior.history, KEPT_HISTORY))[0]
        first = max(int(np.searchsorted(self._times, oldest + 1e-6)) - 1, 0)
        rows = np.append(rows_of(people.ids, self.ids), len(self.ids))
        positions = np.full((len(rows), len(self._times) - first + 1, 2), np.nan)
        positions[rows >= 0, :-1] = self._positions[rows[rows >= 0], first:]
        positions[:-1, -1], positions[-1, -1] = people.positions, pose[:2]
        if smoothed is not None:
            steps = min(smoothed.shape[1], positions.shape[1])
            np.copyto(positions[:-1, -steps:], smoothed[:, -steps:], where=~np.isnan(smoothed[:, -steps:]))
        self.ids, self._times, self._positions = people.ids, np.append(self._times[first:], time), positions
        self._people, self._attention = people, None

    def follow(self, before: Floats, after: Floats) -> None:
        """Transform the history after the robot's pose estimate has jumped, as at a loop closure."""
        self._positions = move_with(before, after, self._positions)
        if self.calibration is not None:
            self.calibration.clear_pending()

    def _past_times(self, seconds: float) -> Floats:
        dt = self.prior.context.dt
        return dt * np.arange(-math.ceil(seconds / dt - 1e-9), 1)

    def past(self, seconds: float | None = None) -> Past:
        """The history, resampled to one tick apart. By default it is as long as the prior needs."""
        wanted = self._past_times(self.prior.history if seconds is None else seconds)
        times = (self._times - self._times[-1]).round(9)
        positions = resample(self._positions, times, wanted, axis=1, outside=np.nan)
        return Past(positions[:-1], positions[-1], self.world, self.flow, self.heeded)

    def attention(self) -> Floats:
        """The prior's attention weights among the people last passed to `remember`."""
        if self._attention is None:
            self._attention = self.prior.attention(self._people, self.past()) if self._people else np.empty((0, 3))
        return self._attention

    def forecast(self, people: Tracks) -> Forecast:
        """`people` must be those last passed to `remember`."""
        started, count, times = working_time(), len(people.ids), self._future_times
        if count:
            forecast = complete_forecast(self.prior, self.prior.forecast(people, self.past(), times), count, times)
        else:
            forecast = Forecast(times, np.empty((0, len(times), 2)), np.empty((0, len(times), 2, 2)))
        forecast = self._apply_maps(forecast, people, slide=self.prior.avoid_walls)
        if count and self.calibration is not None:
            forecast = self.calibration.update(float(self._times[-1]), people, forecast)
        self._last_means, self.seconds = forecast.means, working_time() - started if count else 0.0
        return forecast

    def bend_external(self, forecast: Forecast, people: Tracks) -> Forecast:
        """Apply the flow map to an estimator's own forecast. The last result of `forecast` is returned as it is."""
        if np.array_equal(forecast.means, self._last_means) or not np.any(forecast.times):
            return forecast
        return self._apply_maps(forecast, people, slide=False)

    def _apply_maps(self, forecast: Forecast, people: Tracks, *, slide: bool) -> Forecast:
        """Bend the forecast along the flow, if there is a map. Then slide it along walls, if bent or if `slide`."""
        if self.flow is not None and self.flow_horizon:
            forecast, slide = bend(forecast, people, self.flow.lookup(), self.flow_horizon), True
        if slide and self.world is not None and not self.world.known.is_open:
            # Not along obstacles: an obstacle may be a person, who can walk away.
            forecast = slide_along_walls(forecast, people.positions, self.world.known.walls)
        return forecast


class OnlineCalibration:
    """Scales covariances so that the 95% ellipse holds 95% of the positions at which people are later detected.

    Each of `_CHECK_HORIZONS` has a decaying histogram of the squared Mahalanobis errors of the unscaled forecast.
    """

    def __init__(self) -> None:
        chi_squared_cdf = 1 - np.exp(-_BIN_EDGES / 2)
        expected = _INITIAL_COUNT * np.diff(chi_squared_cdf, prepend=0.0, append=1.0)
        self._histograms = np.tile(expected, (len(_CHECK_HORIZONS), 1))
        self._pending: list[deque[tuple[float, Ints, Floats, Floats]]] = [deque() for _ in _CHECK_HORIZONS]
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
                due, ids, means, covariances = queue.popleft()
                if due > time - _CHECK_TOLERANCE:
                    histogram = self._histograms[index]
                    _add_errors(histogram, ids, means, covariances, people.ids, people.positions, people.unseen == 0)
                    self.scales[index] = _percentile_95(histogram) / CHI_SQUARED_95
        if time >= self._last_queued + _CHECK_PERIOD - 1e-6:
            self._last_queued = time
            for horizon, queue in zip(_CHECK_HORIZONS, self._pending, strict=True):
                step = min(int(np.searchsorted(forecast.times, horizon - 1e-6)), len(forecast.times) - 1)
                due = time + float(forecast.times[step])
                queue.append((due, people.ids, forecast.means[:, step].copy(), forecast.covariances[:, step].copy()))
        scales = np.interp(forecast.times, _CHECK_HORIZONS, self.scales)
        return replace(forecast, covariances=forecast.covariances * scales[:, None, None])


@compiled
def _add_errors(
    histogram: Floats, old_ids: Ints, means: Floats, covariances: Floats, ids: Ints, positions: Floats, detected: Bools
) -> None:
    """Add the squared Mahalanobis error of each person in the old forecast who is detected now."""
    for old in range(len(old_ids)):
        for new in range(len(ids)):
            if ids[new] == old_ids[old] and detected[new]:
                x, y = positions[new, 0] - means[old, 0], positions[new, 1] - means[old, 1]
                xx, xy, yy = covariances[old, 0, 0], covariances[old, 0, 1], covariances[old, 1, 1]
                squared = (yy * x * x - 2 * xy * x * y + xx * y * y) / max(xx * yy - xy * xy, 1e-18)
                histogram *= 1 - 1 / _FORGETTING_COUNT
                histogram[np.searchsorted(_BIN_EDGES, squared)] += 1


@compiled
def _percentile_95(histogram: Floats) -> float:
    """Interpolated within its bin, and limited to the range of `_BIN_EDGES`."""
    remaining, index = 0.95 * histogram.sum() - histogram[0], 1
    while index < len(_BIN_EDGES) - 1 and remaining > histogram[index]:
        remaining, index = remaining - histogram[index], index + 1
    fraction = min(max(remaining / max(histogram[index], 1e-9), 0.0), 1.0)
    return float(_BIN_EDGES[index - 1] + fraction * (_BIN_EDGES[index] - _BIN_EDGES[index - 1]))
