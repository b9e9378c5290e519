"""Priors that run a trained model on the tracker's own estimates."""

from functools import lru_cache

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.interpolation import resample
from dynosim.core.records import Forecast, Tracks
from dynosim.forecasting.base import Kinematics, Past, Prior, PriorContext
from dynosim.forecasting.clustering import representatives
from dynosim.forecasting.model_file import MotionModel
from dynosim.forecasting.model_inputs import ModelInputs, model_inputs
from dynosim.forecasting.surroundings import surroundings
from dynosim.world.sliding import keep_off_walls

_IDENTITY = np.eye(2)
_WANDER = 0.5  # m/s per √s; shapes a covariance where the model gives none, before calibration scales it
_LEAST_SIGMA = 0.01  # metres
_FACTOR_SPAN = 0.3  # seconds; the factor's acceleration is read from this span of the forecast and the next
# A forecast's acceleration is partly the echo of the tracker's own noise, and tells when someone turns better than how.
_TRUSTED = 0.25  # the share of it that the factor takes as known
_DOUBTED = 0.3  # seconds; the rest loosens the factor along it
_STEADIER = 0.6  # of constant velocity's variance, where no acceleration is foreseen
_STEERING = 0.1  # seconds in which someone hidden takes up their forecast's velocity
_LEAST_WANDER = 0.3  # m/s per √s
_DRAWS_PER_REPRESENTATIVE = 20


class LearnedPrior(Prior):
    """`mlp` and `gat`: one forecast, and an L2 factor that trusts every prediction alike (DynoSLAM, equation 19)."""

    calibrate_online = True
    mode = "single"
    sample_count = 1

    def __init__(self, context: PriorContext, model: MotionModel) -> None:
        super().__init__(context)
        card = model.card
        self.model = model
        self.history = card.dt * (card.history - 1)
        self._times = card.dt * np.arange(card.horizon + 1)
        self._last_seen: dict[int, Floats] = {}  # each person's forecast from then
        self._noise = _balanced_noise(self.sample_count, card.noise_size)
        self._calibration = np.array(card.calibration.get(self.mode, np.ones(card.horizon)))

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        inputs, count = self.inputs(people, past), len(people.ids)
        futures, means, covariances = (field[:count] for field in self.predict(inputs))
        # Standard deviations grow about linearly, so they, not variances, are carried on past the horizon.
        within = np.clip(times, self._times[1], self._times[-1])
        growth = np.maximum(times / self._times[-1], 1.0)[:, None, None] ** 2.5
        covariances = resample(covariances * self._calibration[:, None, None], self._times[1:], within, axis=1) * growth
        samples = self._placed(futures, people, past, times) if self.sample_count > 1 else None
        return Forecast(times, self._placed(means[:, None], people, past, times)[:, 0], covariances, samples)

    def predict(self, inputs: ModelInputs) -> tuple[Floats, Floats, Floats]:
        """Samples, means and uncalibrated covariances, on the model's own steps."""
        futures = self.model.futures(inputs, np.broadcast_to(self._noise, (len(inputs.history), *self._noise.shape)))
        means = futures.mean(axis=1)
        return futures, means, self._covariances(futures - means[:, None], inputs.traits.astype(float))

    def kinematics(self, people: Tracks, forecast: Forecast, dt: float) -> Kinematics:
        """The factor takes the predicted *change* of velocity. The velocity itself came from detections
        that are in the graph already, and would count them twice."""
        acceleration, density = self._acceleration(forecast)
        drift = _TRUSTED * acceleration * dt
        density = density + _DOUBTED * acceleration[:, :, None] * acceleration[:, None]
        self._steer_the_hidden(drift, people, forecast, dt)
        return Kinematics(np.ones(len(drift)), drift, density * dt)

    def _acceleration(self, forecast: Forecast) -> tuple[Floats, Floats]:
        """Each person's, and the spectral density of its error."""
        return _acceleration(
            forecast.means, forecast.times
        ), _STEADIER * self.context.settings.acceleration_noise**2 * _IDENTITY

    def _steer_the_hidden(self, drift: Floats, people: Tracks, forecast: Forecast, dt: float) -> None:
        """They follow the forecast from when they were last seen. A fresh one would feed on its own output."""
        paths = {}
        for row, (person, unseen) in enumerate(zip(people.ids.tolist(), people.unseen.tolist(), strict=True)):
            path = paths[person] = self._last_seen.get(person, forecast.means[row]) if unseen else forecast.means[row]
            if unseen:
                step = round(unseen / forecast.times[0])
                first, last = max(min(step - 2, len(path) - 4), 0), min(step + 1, len(path) - 1)
                velocity = (path[last] - path[first]) / (max(last - first, 1) * forecast.times[0])
                drift[row] = (velocity - people.velocities[row]) * min(dt / _STEERING, 1.0) * (last > first)
        self._last_seen = paths

    def attention(self, people: Tracks, past: Past) -> Floats:
        """Rows of who attends, to whom and how much. People go by their rows, and the robot comes after them."""
        inputs = self.inputs(people, past)
        if self.model.card.kind == "mlp" or not len(people.ids):
            return np.empty((0, 3))
        return np.column_stack([inputs.edges[1], inputs.edges[0], self.model.attention(inputs).ravel()])

    def inputs(self, people: Tracks, past: Past) -> ModelInputs:
        """People in their rows, then the robot if they can see it."""
        dt, card = self.context.dt, self.model.card
        is_seen = self.context.robot_visible and past.heeded
        tracks = np.concatenate([past.people, past.robot[None]]) if is_seen else past.people
        history = resample(
            tracks,
            dt * np.arange(1 - tracks.shape[1], 1),
            card.dt * np.arange(1 - card.history, 1),
            axis=1,
            outside=np.nan,
        )
        # Someone only just seen has no past, but the tracker may know their velocity.
        new = np.flatnonzero(np.isnan(history[: len(people.ids), -2, 0]))
        history[new, -2] = people.positions[new] - card.dt * people.velocities[new]
        traits = np.zeros((len(tracks), 3))
        traits[len(people.ids) :, 0] = 1.0
        variances = np.einsum("nii->ni", people.covariances).reshape(-1, 2, 2).mean(axis=2)
        traits[: len(people.ids), 1:] = np.sqrt(variances).clip(max=(1.0, 1.5))
        walls, flow = past.world.walls if past.world else None, None if past.flow is None else past.flow.lookup()
        return model_inputs(history, traits, card.dt, around=surroundings(history, card.dt, walls, flow))

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        t = self._times[1:]
        variances = traits[:, 1:2] ** 2 + (traits[:, 2:3] * t) ** 2 + _WANDER**2 * t**3 / 3 + _LEAST_SIGMA**2
        return variances[..., None, None] * _IDENTITY

    def _placed(self, futures: Floats, people: Tracks, past: Past, times: Floats) -> Floats:
        """Displacements on the model's steps, as positions at `times` that no wall lies in the way of."""
        # A point as one number, which NumPy moves several times faster than two.
        paths = np.ascontiguousarray(futures).view(complex)
        from_now = np.concatenate([np.zeros_like(paths[:, :, :1]), paths], axis=2)
        starts = (people.positions @ [1, 1j])[:, None, None, None]
        placed = np.ascontiguousarray(starts + resample(from_now, self._times, times, axis=2)).view(float)
        if past.world is not None and not past.world.known.is_open:  # an obstacle may be a person, and move on
            keep_off_walls(past.world.known.walls, np.ascontiguousarray(people.positions), placed)
        return placed


class SampledPrior(LearnedPrior):
    """The empirical mean and covariance of samples, in the forecast and in a Mahalanobis factor.

    These are DynoSLAM's equations 17, 18 and 20, but of accelerations, and divided by N since the noise is balanced.
    """

    def sample(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        inputs = self.inputs(people, past)
        noise = self.context.rng.standard_normal((len(inputs.history), count, self.model.card.noise_size))
        return self._placed(self.model.futures(inputs, noise)[: len(people.ids)], people, past, times)

    def _acceleration(self, forecast: Forecast) -> tuple[Floats, Floats]:
        if forecast.samples is None:  # it came from the prior before this one
            return super()._acceleration(forecast)
        accelerations = _acceleration(forecast.samples, forecast.times)
        mean = accelerations.mean(axis=1)
        deviations = accelerations - mean[:, None]
        # As white noise, in the units of the factor; the floor is for what no sample foresaw.
        return mean, 2 * _FACTOR_SPAN * deviations.mT @ deviations / deviations.shape[1] + _LEAST_WANDER**2 * _IDENTITY

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        return _scatter(deviations) + _LEAST_SIGMA**2 * _IDENTITY


class MonteCarloPrior(SampledPrior):
    """`gat-mc`: rollouts of the `gat` model with noise on each predicted velocity (DynoSLAM, equations 14 to 16)."""

    mode = "rollouts"
    sample_count = 16

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        # Rollouts all start from the estimate, so the doubt about that is added.
        doubt = traits[:, 1:2] ** 2 + (traits[:, 2:3] * self._times[1:]) ** 2
        return super()._covariances(deviations, traits) + doubt[..., None, None] * _IDENTITY


class FlowMatchingPrior(SampledPrior):
    """`gat-fm`: samples from a flow. Its `cover` is the k-means centres of 20 times as many."""

    mode = "flow"
    sample_count = 16

    def cover(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        return representatives(self.sample(people, past, times, count * _DRAWS_PER_REPRESENTATIVE), count)


@compiled
def _scatter(deviations: Floats) -> Floats:
    """(N, H, 2, 2) mean outer products of (N, S, H, 2)."""
    people, samples, steps, _ = deviations.shape
    found = np.zeros((people, steps, 2, 2))
    for person, sample, step in np.ndindex(people, samples, steps):
        for i in range(2):
            for j in range(2):
                found[person, step, i, j] += (
                    deviations[person, sample, step, i] * deviations[person, sample, step, j] / samples
                )
    return found


def _acceleration(paths: Floats, times: Floats) -> Floats:
    """A second difference over the start of `paths` (..., H, 2)."""
    span = min(max(round(_FACTOR_SPAN / times[0]), 1), (len(times) - 1) // 2)
    if span == 0:
        return np.zeros_like(paths[..., 0, :])
    return (paths[..., 2 * span, :] - 2 * paths[..., span, :] + paths[..., 0, :]) / (span * times[0]) ** 2


@lru_cache
def _balanced_noise(count: int, size: int) -> Floats:
    """The same draws on every tick, with exactly zero mean and, as far as their number allows, unit covariance.

    Fresh draws would make the ellipses, and so the robot, tremble.
    """
    if count == 1:
        return np.zeros((1, size))
    noise = np.random.default_rng(0).standard_normal((count, size))
    left, _, right = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    rank = min(count - 1, size)
    return np.asarray(left[:, :rank] @ right[:rank] * np.sqrt(count * size / rank))
