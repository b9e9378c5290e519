"""Keeps the recent past of each track, and asks the prior what comes next."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.records import Forecast, Tracks
from dynosim.slam.priors import Past, Prior


class Forecaster:
    def __init__(self, prior: Prior) -> None:
        dt = prior.context.dt
        self.prior = prior
        self._times = dt * np.arange(1, math.ceil(prior.context.settings.horizon / dt - 1e-9) + 1)
        length = math.ceil(prior.history / dt - 1e-9) + 1
        self._ids: Ints = np.empty(0, np.int64)
        self._past = Past(np.empty((0, length, 2)), np.full((length, 2), np.nan))

    def forecast(self, people: Tracks, pose: Floats, smoothed: Floats | None = None) -> Forecast:
        """`smoothed` (N, S, 2) holds better estimates of the last S positions, or NaN."""
        rows = rows_of(people.ids, self._ids)
        known = rows >= 0
        past = np.full((len(rows), *self._past.people.shape[1:]), np.nan)
        past[known, :-1] = self._past.people[rows[known], 1:]
        past[:, -1] = people.positions
        if smoothed is not None:
            steps = min(smoothed.shape[1], past.shape[1])
            np.copyto(past[:, -steps:], smoothed[:, -steps:], where=~np.isnan(smoothed[:, -steps:]))
        self._ids, self._past = people.ids, Past(past, np.vstack([self._past.robot[1:], pose[:2]]))
        if not len(rows):
            return Forecast(self._times, np.empty((0, len(self._times), 2)), np.empty((0, len(self._times), 2, 2)))
        return self.prior.forecast(people, self._past, self._times)
