"""Runs a prior in the loop: stores each track's history, forecasts, applies the maps and calibrates covariances."""

import math
from bisect import bisect_left
from dataclasses import fields, replace

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.clock import working_time
from dynosim.core.geometry import move_with
from dynosim.core.interpolation import resample
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.bending import bend
from dynosim.flow.flow_map import FlowMap
from dynosim.forecasting.base import Past, Prior, complete_forecast
from dynosim.forecasting.calibration import OnlineCalibration, row_of
from dynosim.forecasting.learned import LearnedPrior
from dynosim.forecasting.registry import make_prior
from dynosim.world.sliding import slide_along_walls
from dynosim.world.world import World

KEPT_HISTORY = 2.0  # seconds of positions that are kept even if the prior needs fewer; a dataset stores them
_MAX_VELOCITY_CHANGE = 0.3  # m/s; after a larger change of any track, the last forecast is not reused
_VELOCITY_CHANGE_GAIN = 0.5  # the share of a smaller change that lasts, as in the network's own next forecast
_NOT_SMOOTHED = np.empty((0, 0, 2))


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
        self._times: list[float] = []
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
        self.calibration = OnlineCalibration(prior.context.settings.calibrate) if prior.calibrate_online else None
        self._kept = dt * _steps(max(prior.history, KEPT_HISTORY), dt)
        self._reused_steps, steps = int(prior.reuse / dt + 1e-6), _steps(prior.context.settings.horizon, dt)
        self._prior_times = dt * np.arange(1, steps + self._reused_steps + 1)
        self._future_times = self._prior_times[:steps]
        self._stored: tuple[float, Ints, Floats, Forecast] | None = None  # the prior's last call: time, ids and states

    def remember(self, time: float, people: Tracks, pose: Floats, smoothed: Floats | None = None) -> None:
        """Append to the history. `smoothed` (N, S, 2) holds better estimates of the last S positions, or NaN."""
        first = max(bisect_left(self._times, time - self._kept + 1e-6) - 1, 0)
        positions, pose = (np.ascontiguousarray(part, float) for part in (people.positions, pose))
        smoothed = _NOT_SMOOTHED if smoothed is None else np.ascontiguousarray(smoothed)
        self._positions = _extended_history(self.ids, self._positions, first, people.ids, positions, pose, smoothed)
        self.ids, self._times = people.ids, [*self._times[first:], time]
        self._people, self._attention = people, None

    def follow(self, before: Floats, after: Floats) -> None:
        """Transform the history after the robot's pose estimate has jumped, as at a loop closure."""
        self._positions, self._stored = np.ascontiguousarray(move_with(before, after, self._positions)), None
        if self.calibration is not None:
            self.calibration.clear_pending()

    def past(self, seconds: float | None = None) -> Past:
        """The history, resampled to one tick apart. By default it is as long as the prior needs."""
        times, dt = np.array([round(time - self._times[-1], 9) for time in self._times]), self.prior.context.dt
        wanted = dt * np.arange(-_steps(self.prior.history if seconds is None else seconds, dt), 1)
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
            forecast = self._reused(people) if self._reused_steps else self._from_prior(people)
        else:
            forecast = Forecast(times, np.empty((0, len(times), 2)), np.empty((0, len(times), 2, 2)))
        forecast = self._apply_maps(forecast, people, slide=self.prior.avoid_walls)
        if count and self.calibration is not None:
            forecast = self.calibration.update(float(self._times[-1]), people, forecast)
        self._last_means, self.seconds = forecast.means, working_time() - started if count else 0.0
        return forecast

    def _from_prior(self, people: Tracks) -> Forecast:
        past, times, limit = self.past(), self._prior_times, self.prior.context.settings.forecast_people
        if len(people.ids) <= limit or not isinstance(self.prior, LearnedPrior):
            return complete_forecast(self.prior, self.prior.forecast(people, past, times), len(people.ids), times)
        near = np.argsort(np.hypot(*(people.positions - past.robot[-1]).T), kind="stable")[:limit]
        nearest = Tracks(*(getattr(people, field.name)[near] for field in fields(Tracks)))
        forecast = self.prior.forecast(nearest, replace(past, people=past.people[near]), times)
        # The others go straight on, with the spread of the median forecast.
        typical = np.argsort(forecast.covariances[:, -1].trace(axis1=1, axis2=2), kind="stable")[limit // 2]
        rows = np.full(len(people.ids), typical)
        means = people.positions[:, None] + times[:, None] * people.velocities[:, None]
        rows[near], means[near] = np.arange(limit), forecast.means
        samples = forecast.samples
        if samples is not None:
            samples = _shifted(samples - forecast.means[:, None], rows, np.zeros((len(rows), 4)), 0, times)
            samples += means[:, None]
        return Forecast(times, means, forecast.covariances[rows], samples)

    def _reused(self, people: Tracks) -> Forecast:
        """The stored forecast, shifted to the present. The prior is called if that is old, or a track has changed."""
        now, dt, times = self._times[-1], self.prior.context.dt, self._future_times
        states = np.concatenate([people.positions, people.velocities, people.unseen[:, None]], axis=1, dtype=float)
        change = math.inf
        if self._stored is not None and 0 < (age := round((now - self._stored[0]) / dt)) <= self._reused_steps:
            _, old_ids, old_states, forecast = self._stored
            rows, departures, change = _shifts(old_ids, old_states, people.ids, states, age * dt)
        if change > _MAX_VELOCITY_CHANGE:
            forecast, age = self._from_prior(people), 0
            self._stored = now, people.ids, states, forecast
            rows, departures = np.arange(len(states)), np.zeros((len(states), 4))
        means = _shifted(forecast.means[:, None], rows, departures, age, times)[:, 0]
        samples = None if forecast.samples is None else _shifted(forecast.samples, rows, departures, age, times)
        return Forecast(times, means, forecast.covariances[rows, : len(times)], samples)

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


def _steps(seconds: float, dt: float) -> int:
    return math.ceil(seconds / dt - 1e-9)


@compiled
def _extended_history(
    old_ids: Ints, old: Floats, first: int, ids: Ints, positions: Floats, pose: Floats, smoothed: Floats
) -> Floats:
    """The steps of `old` from `first` on, and the present: a row for each of `ids`, then the robot's."""
    steps = old.shape[1] - first + 1
    history = np.full((len(ids) + 1, steps, 2), np.nan)
    for row in range(len(ids) + 1):
        is_robot = row == len(ids)
        old_row = len(old_ids) if is_robot else row_of(ids[row], old_ids)
        for step, axis in np.ndindex(steps, 2):
            if step == steps - 1:
                history[row, step, axis] = pose[axis] if is_robot else positions[row, axis]
            elif old_row >= 0:
                history[row, step, axis] = old[old_row, first + step, axis]
            if not is_robot and steps - step <= smoothed.shape[1] and not math.isnan(smoothed[row, step - steps, axis]):
                history[row, step, axis] = smoothed[row, step - steps, axis]
    return history


@compiled
def _shifts(old_ids: Ints, old_states: Floats, ids: Ints, states: Floats, elapsed: float) -> tuple[Ints, Floats, float]:
    """Each track's old row, its departure (N, 4) from constant velocity, and the largest change of velocity.

    A state is the position, the velocity and the time unseen. A new track counts as an infinite change.
    """
    rows, departures, largest = np.empty(len(ids), np.int64), np.zeros((len(ids), 4)), 0.0
    for n in range(len(ids)):
        rows[n] = row = row_of(ids[n], old_ids)
        if row < 0:
            return rows, departures, math.inf
        if states[n, 4] < elapsed / 2:  # an undetected track follows its forecast, which says nothing new
            for i in range(4):
                departures[n, i] = (
                    states[n, i] - old_states[row, i] - (elapsed * old_states[row, i + 2] if i < 2 else 0)
                )
            largest = max(largest, math.hypot(departures[n, 2], departures[n, 3]))
    return rows, departures, largest


@compiled
def _shifted(paths: Floats, rows: Ints, departures: Floats, first: int, times: Floats) -> Floats:
    """These `rows` of `paths` (N, S, H, 2) from step `first` on, moved by each track's departure."""
    result = np.empty((len(rows), paths.shape[1], len(times), 2))
    for n, s in np.ndindex(len(rows), paths.shape[1]):
        for h in range(len(times)):
            for axis in range(2):
                shift = departures[n, axis] + _VELOCITY_CHANGE_GAIN * times[h] * departures[n, 2 + axis]
                result[n, s, h, axis] = paths[rows[n], s, first + h, axis] + shift
    return result
