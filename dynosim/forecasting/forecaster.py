"""Keeps the recent past of each track, and asks the prior what comes next."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.clock import working_time
from dynosim.core.geometry import to_local, to_world
from dynosim.core.interpolation import resample
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.flow_map import FlowMap
from dynosim.forecasting.answers import completed
from dynosim.forecasting.base import Past, Prior
from dynosim.forecasting.calibration import OnlineCalibration
from dynosim.forecasting.registry import make_prior
from dynosim.world.world import World


class Forecaster:
    """A prior, and the history that it is shown (DynoSLAM, equation 4)."""

    def __init__(self, prior: Prior, world: World | None = None) -> None:
        self._use(prior)
        self.world = world
        self.flow: FlowMap | None = None
        self.heeded = True  # these three are passed on in `Past`
        self.seconds = 0.0  # that the last forecast took
        self._ids: Ints = np.empty(0, np.int64)
        self._times = np.empty(0)
        self._people: Tracks | None = None
        self._attention: Floats | None = None  # worked out only if it is asked for
        self._positions: Floats = np.empty((1, 0, 2))  # a row for each of `_ids`, and a last one for the robot

    def switch_to(self, name: str) -> None:
        """Another prior, with the past that this one has gathered."""
        self._use(make_prior(name, self.prior.context))

    def _use(self, prior: Prior) -> None:
        dt = prior.context.dt
        self.prior = prior
        self.calibration = OnlineCalibration() if prior.calibrate_online and prior.context.settings.calibrate else None
        self._ahead = dt * np.arange(1, math.ceil(prior.context.settings.horizon / dt - 1e-9) + 1)
        self._behind = dt * np.arange(-math.ceil(prior.history / dt - 1e-9), 1)

    def remember(self, time: float, people: Tracks, pose: Floats, smoothed: Floats | None = None) -> None:
        """`smoothed` (N, S, 2) holds better estimates of the last S positions, or NaN."""
        first = max(int(np.searchsorted(self._times, time + self._behind[0] + 1e-6)) - 1, 0)
        rows = np.append(rows_of(people.ids, self._ids), len(self._ids))
        positions = np.full((len(rows), len(self._times) - first + 1, 2), np.nan)
        positions[rows >= 0, :-1] = self._positions[rows[rows >= 0], first:]
        positions[:-1, -1], positions[-1, -1] = people.positions, pose[:2]
        if smoothed is not None:
            steps = min(smoothed.shape[1], positions.shape[1])
            np.copyto(positions[:-1, -steps:], smoothed[:, -steps:], where=~np.isnan(smoothed[:, -steps:]))
        self._ids, self._times, self._positions = people.ids, np.append(self._times[first:], time), positions
        self._people, self._attention = people, None

    def follow(self, before: Floats, after: Floats) -> None:
        """Move the remembered past along with the robot, whose pose has jumped, as at a loop closure."""
        self._positions = to_world(after, to_local(before, self._positions))
        if self.calibration is not None:
            self.calibration.forget_open_forecasts()

    def past(self) -> Past:
        """The remembered positions, one tick apart."""
        even = resample(self._positions, (self._times - self._times[-1]).round(9), self._behind, axis=1, outside=np.nan)
        return Past(even[:-1], even[-1], self.world, self.flow, self.heeded)

    def attention(self) -> Floats:
        """Rows of who attends, to whom and how much, among the people last remembered."""
        if self._attention is None:
            self._attention = self.prior.attention(self._people, self.past()) if self._people else np.empty((0, 3))
        return self._attention

    def forecast(self, people: Tracks) -> Forecast:
        """For the people last remembered."""
        shape = (len(people.ids), len(self._ahead), 2)
        if not len(people.ids):
            self.seconds = 0.0
            return Forecast(self._ahead, np.empty(shape), np.empty((*shape, 2)))
        started = working_time()
        forecast = completed(self.prior, self.prior.forecast(people, self.past(), self._ahead), shape[0], self._ahead)
        if self.calibration is not None:
            forecast = self.calibration.calibrated(float(self._times[-1]), people, forecast)
        self.seconds = working_time() - started
        return forecast
