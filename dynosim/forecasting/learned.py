"""Priors that run a trained model on the tracker's own estimates."""

import warnings
from functools import lru_cache

import numpy as np
import scipy

from dynosim.core.arrays import Floats, compiled
from dynosim.core.interpolation import resample
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.bending import covariance_growth
from dynosim.forecasting.base import Kinematics, Past, Prior, PriorContext
from dynosim.forecasting.model_file import MotionModel
from dynosim.forecasting.model_inputs import MAX_SIGMAS, ModelInputs, model_inputs, surroundings

_IDENTITY = np.eye(2)
_DEFAULT_PROCESS_NOISE = 0.5  # m/s per √s: shapes the covariance of a model without samples; calibration scales it
_MIN_SIGMA = 0.01  # metres: keeps a forecast's covariance invertible
_SAMPLES_PER_CLUSTER = 20  # in `cover`; more gives better centres, and takes longer
_KMEANS_ITERATIONS = 8  # in `cover`; likewise

# The tracker's kinematic factor. A predicted acceleration partly repeats the tracker's own noise, and its timing is
# more reliable than its direction. So only a part of it is used, and the factor is loosened along it.
_ACCELERATION_INTERVAL = 0.3  # seconds between the three forecast positions that give the acceleration
_ACCELERATION_GAIN = 0.25  # the fraction of the acceleration that enters the factor's mean
_ACCELERATION_NOISE_TIME = 0.3  # seconds: times the squared acceleration, the noise density added along it
_BASE_NOISE_RATIO = 0.6  # the noise density at zero acceleration, as a fraction of constant velocity's
_MIN_PROCESS_NOISE = 0.3  # m/s per √s: covers motion that no sample predicted
_OCCLUDED_TIME_CONSTANT = 0.1  # seconds in which an undetected person's velocity converges to their forecast's


class LearnedPrior(Prior):
    """`mlp` and `gat`: one forecast, and an L2 factor with the same weight for everyone (DynoSLAM, equation 19)."""

    calibrate_online = True
    avoid_walls = True
    mode = "single"  # the key of this prior's covariance scales in the model card
    sample_count = 1

    def __init__(self, context: PriorContext, model: MotionModel) -> None:
        super().__init__(context)
        card = model.card
        self.model = model
        self.history = card.dt * (card.history - 1)
        self._times = card.dt * np.arange(card.horizon + 1)
        self._detected_paths: dict[int, Floats] = {}  # by id: the mean forecast at the last detection
        self._noise = _whitened_noise(self.sample_count, card.noise_size)
        self._calibration = np.array(card.calibration.get(self.mode, np.ones(card.horizon)))

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        inputs, count = self.inputs(people, past), len(people.ids)
        futures, means, covariances = (field[:count] for field in self.predict(inputs))
        within = np.clip(times, self._times[1], self._times[-1])
        growth = covariance_growth(times, self._times[-1])
        covariances = resample(covariances * self._calibration[:, None, None], self._times[1:], within, axis=1) * growth
        samples = self._to_positions(futures, people, times) if self.sample_count > 1 else None
        return Forecast(times, self._to_positions(means[:, None], people, times)[:, 0], covariances, samples)

    def predict(self, inputs: ModelInputs) -> tuple[Floats, Floats, Floats]:
        """Samples, means and uncalibrated covariances, on the model's own steps."""
        futures = self.model.futures(inputs, np.broadcast_to(self._noise, (len(inputs.history), *self._noise.shape)))
        means = futures.mean(axis=1)
        return futures, means, self._covariances(futures - means[:, None], inputs.traits.astype(float))

    def kinematics(self, people: Tracks, forecast: Forecast, dt: float) -> Kinematics:
        """The factor uses the predicted *change* of velocity. The velocity itself was estimated from detections
        that are already in the graph, so using it would count them twice."""
        acceleration, density = self._acceleration(forecast)
        drift = _ACCELERATION_GAIN * acceleration * dt
        density = density + _ACCELERATION_NOISE_TIME * acceleration[:, :, None] * acceleration[:, None]
        self._steer_occluded(drift, people, forecast, dt)
        return Kinematics(np.ones(len(drift)), drift, density * dt)

    def _acceleration(self, forecast: Forecast) -> tuple[Floats, Floats]:
        """Each person's acceleration, and the spectral density of its error."""
        density = _BASE_NOISE_RATIO * self.context.settings.acceleration_noise**2 * _IDENTITY
        return _initial_acceleration(forecast.means, forecast.times), density

    def _steer_occluded(self, drift: Floats, people: Tracks, forecast: Forecast, dt: float) -> None:
        """Undetected people follow the forecast from their last detection. A new one would feed back on itself."""
        paths, gain = {}, min(dt / _OCCLUDED_TIME_CONSTANT, 1.0)
        for row, (person, unseen) in enumerate(zip(people.ids.tolist(), people.unseen.tolist(), strict=True)):
            paths[person] = forecast.means[row]
            if unseen:
                path = paths[person] = self._detected_paths.get(person, forecast.means[row])
                step = round(unseen / forecast.times[0])
                first, last = max(min(step - 2, len(path) - 4), 0), min(step + 1, len(path) - 1)
                velocity = (path[last] - path[first]) / (max(last - first, 1) * forecast.times[0])
                drift[row] = (velocity - people.velocities[row]) * gain * (last > first)
        self._detected_paths = paths

    def attention(self, people: Tracks, past: Past) -> Floats:
        """Rows of (person, neighbour, weight). Indices are rows of `people`; the robot's is `len(people.ids)`."""
        inputs = self.inputs(people, past)
        if self.model.card.kind == "mlp" or not len(people.ids):
            return np.empty((0, 3))
        return np.column_stack([inputs.edges[1], inputs.edges[0], self.model.attention(inputs).ravel()])

    def inputs(self, people: Tracks, past: Past) -> ModelInputs:
        """A row for each person, then one for the robot if people react to it."""
        dt, card = self.context.dt, self.model.card
        with_robot = self.context.robot_visible and past.heeded
        tracks = np.concatenate([past.people, past.robot[None]]) if with_robot else past.people
        track_times, model_times = dt * np.arange(1 - tracks.shape[1], 1), card.dt * np.arange(1 - card.history, 1)
        history = resample(tracks, track_times, model_times, axis=1, outside=np.nan)
        # A new track has no history, but the tracker may know its velocity.
        new = np.flatnonzero(np.isnan(history[: len(people.ids), -2, 0]))
        history[new, -2] = people.positions[new] - card.dt * people.velocities[new]
        traits = np.zeros((len(tracks), 3))
        traits[len(people.ids) :, 0] = 1.0
        variances = np.einsum("nii->ni", people.covariances).reshape(-1, 2, 2).mean(axis=2)
        traits[: len(people.ids), 1:] = np.sqrt(variances).clip(max=MAX_SIGMAS)
        walls, flow = past.world.walls if past.world else None, None if past.flow is None else past.flow.lookup()
        return model_inputs(history, traits, card.dt, around=surroundings(history, card.dt, walls, flow))

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        process_noise = _DEFAULT_PROCESS_NOISE**2 * self._times[1:] ** 3 / 3
        return (self._state_variances(traits) + process_noise + _MIN_SIGMA**2)[..., None, None] * _IDENTITY

    def _state_variances(self, traits: Floats) -> Floats:
        """(N, H): the position variance that follows from the uncertainty of the present position and velocity."""
        return traits[:, 1:2] ** 2 + (traits[:, 2:3] * self._times[1:]) ** 2

    def _to_positions(self, futures: Floats, people: Tracks, times: Floats) -> Floats:
        """Convert displacements at the model's steps to positions at `times`."""
        # NumPy broadcasts over complex numbers several times faster than over a last axis of two.
        paths = np.ascontiguousarray(futures).view(complex)
        from_now = np.concatenate([np.zeros_like(paths[:, :, :1]), paths], axis=2)
        starts = (people.positions @ [1, 1j])[:, None, None, None]
        return np.ascontiguousarray(starts + resample(from_now, self._times, times, axis=2)).view(float)


class SampledPrior(LearnedPrior):
    """The empirical mean and covariance of samples, in the forecast and in a Mahalanobis factor.

    These are DynoSLAM's equations 17, 18 and 20, applied to accelerations. The divisor is N, as the noise has mean 0.
    """

    sample_count = 16

    def sample(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        inputs = self.inputs(people, past)
        noise = self.context.rng.standard_normal((len(inputs.history), count, self.model.card.noise_size))
        return self._to_positions(self.model.futures(inputs, noise)[: len(people.ids)], people, times)

    def _acceleration(self, forecast: Forecast) -> tuple[Floats, Floats]:
        if forecast.samples is None:  # the forecast is from before a change of prior
            return super()._acceleration(forecast)
        accelerations = _initial_acceleration(forecast.samples, forecast.times)
        mean = accelerations.mean(axis=1)
        deviations = accelerations - mean[:, None]
        density = 2 * _ACCELERATION_INTERVAL * deviations.mT @ deviations / deviations.shape[1]  # as white noise
        return mean, density + _MIN_PROCESS_NOISE**2 * _IDENTITY

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        return _sample_covariances(deviations) + _MIN_SIGMA**2 * _IDENTITY


class MonteCarloPrior(SampledPrior):
    """`gat-mc`: rollouts of the `gat` model with noise on each predicted velocity (DynoSLAM, equations 14 to 16)."""

    mode = "rollouts"

    def _covariances(self, deviations: Floats, traits: Floats) -> Floats:
        # Rollouts all start from the estimate, so its uncertainty is added.
        return super()._covariances(deviations, traits) + self._state_variances(traits)[..., None, None] * _IDENTITY


class FlowMatchingPrior(SampledPrior):
    """`gat-fm`: samples from a flow-matching model. `cover` returns k-means centres of many samples."""

    mode = "flow"

    def cover(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        return cluster_centres(self.sample(people, past, times, count * _SAMPLES_PER_CLUSTER), count)


@compiled
def _sample_covariances(deviations: Floats) -> Floats:
    """(N, H, 2, 2) covariances of the zero-mean `deviations` (N, S, H, 2)."""
    people, samples, steps, _ = deviations.shape
    covariances = np.zeros((people, steps, 2, 2))
    for n, s, h in np.ndindex(people, samples, steps):
        for i in range(2):
            for j in range(2):
                covariances[n, h, i, j] += deviations[n, s, h, i] * deviations[n, s, h, j] / samples
    return covariances


def _initial_acceleration(paths: Floats, times: Floats) -> Floats:
    """A second difference over the start of `paths` (..., H, 2)."""
    span = min(max(round(_ACCELERATION_INTERVAL / times[0]), 1), (len(times) - 1) // 2)
    if span == 0:
        return np.zeros_like(paths[..., 0, :])
    return (paths[..., 2 * span, :] - 2 * paths[..., span, :] + paths[..., 0, :]) / (span * times[0]) ** 2


@lru_cache
def _whitened_noise(count: int, size: int) -> Floats:
    """The same draws on every tick, with exactly zero mean and, as far as their number allows, unit covariance.

    New draws on each tick would make the covariances jitter, and with them the robot's commands.
    """
    if count == 1:
        return np.zeros((1, size))
    noise = np.random.default_rng(0).standard_normal((count, size))
    left, _, right = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    rank = min(count - 1, size)
    return np.asarray(left[:, :rank] @ right[:rank] * np.sqrt(count * size / rank))


def cluster_centres(samples: Floats, count: int) -> Floats:
    """The mean paths (N, count, H, 2) of k-means clusters of `samples` (N, S, H, 2), by middle and last point."""
    centres = samples[:, :count].copy()
    for person, paths in enumerate(samples):
        points = paths[:, [paths.shape[1] // 2, -1]].reshape(-1, 4)
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which keeps its first sample
            labels = scipy.cluster.vq.kmeans2(points, points[:count], _KMEANS_ITERATIONS, minit="matrix")[1]
        for label in np.unique(labels):
            centres[person, label] = paths[labels == label].mean(axis=0)
    return centres
