"""Priors that run a trained model on the tracker's own estimates."""

import warnings
from functools import lru_cache

import numpy as np
import scipy

from dynosim.core.arrays import Floats, compiled
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.bending import covariance_growth
from dynosim.forecasting.base import Kinematics, Past, Prior, PriorContext
from dynosim.forecasting.model_file import MotionModel
from dynosim.forecasting.model_inputs import ModelInputs, model_history, model_inputs, surroundings, track_traits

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
    reuse = 0.1
    mode = "single"  # the key of this prior's covariance scales in the model card
    sample_count = 1

    def __init__(self, context: PriorContext, model: MotionModel) -> None:
        super().__init__(context)
        card = model.card
        self.model = model
        self.history = card.dt * (card.history - 1)
        self._past_times = card.dt * np.arange(1 - card.history, 1)
        self._detected_paths: dict[int, Floats] = {}  # by id: the mean forecast at the last detection
        self._noise = _whitened_noise(self.sample_count, card.noise_size)[None].astype(np.float32)
        self._calibration = np.array(card.calibration.get(self.mode, np.ones(card.horizon)))

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        futures, means, covariances = self.predict(self.inputs(people, past))
        card, starts, times = self.model.card, np.ascontiguousarray(people.positions, float), np.asarray(times, float)
        covariances = _covariances_at(covariances[: len(starts)], self._calibration, card.dt, times)
        if times[-1] > card.dt * card.horizon:
            covariances *= covariance_growth(times, card.dt * card.horizon)
        samples = _positions_at(futures, starts, card.dt, times) if self.sample_count > 1 else None
        return Forecast(times, _positions_at(means[:, None], starts, card.dt, times)[:, 0], covariances, samples)

    def predict(self, inputs: ModelInputs) -> tuple[Floats, Floats, Floats]:
        """Samples, means and uncalibrated covariances, on the model's own steps."""
        futures, means = self.model.futures(inputs, self._noise.repeat(len(inputs.history), axis=0))
        process_noise = _DEFAULT_PROCESS_NOISE if self.sample_count == 1 else 0.0
        return futures, means, _covariances(futures, means, inputs.traits, self.model.card.dt, process_noise)

    def kinematics(self, people: Tracks, forecast: Forecast, dt: float) -> Kinematics:
        """The factor uses the predicted *change* of velocity. The velocity itself was estimated from detections
        that are already in the graph, so using it would count them twice."""
        if self.sample_count > 1 and forecast.samples is not None:  # there are none just after a change of prior
            paths, density = forecast.samples, _MIN_PROCESS_NOISE**2
        else:
            paths, density = forecast.means[:, None], _BASE_NOISE_RATIO * self.context.settings.acceleration_noise**2
        drift, covariances = _factor(np.ascontiguousarray(paths), forecast.times[0], density, float(dt))
        self._steer_occluded(drift, people, forecast, dt)
        return Kinematics(np.ones(len(drift)), drift, covariances)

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
        dt, with_robot = self.model.card.dt, self.context.robot_visible and past.heeded
        tracks = np.concatenate([past.people, past.robot[None]]) if with_robot else past.people
        history = model_history(tracks, people.velocities, self.context.dt, self._past_times)
        traits = track_traits(np.ascontiguousarray(people.covariances, float), len(tracks))
        walls, flow = past.world.walls if past.world else None, None if past.flow is None else past.flow.lookup()
        return model_inputs(history, traits, dt, around=surroundings(history, dt, walls, flow))


class SampledPrior(LearnedPrior):
    """The empirical mean and covariance of samples, in the forecast and in a Mahalanobis factor.

    These are DynoSLAM's equations 17, 18 and 20, applied to accelerations. The divisor is N, as the noise has mean 0.
    """

    sample_count = 16

    def sample(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        inputs = self.inputs(people, past)
        noise = self.context.rng.standard_normal((len(inputs.history), count, self.model.card.noise_size))
        starts, times = np.ascontiguousarray(people.positions, float), np.asarray(times, float)
        return _positions_at(self.model.futures(inputs, noise)[0], starts, self.model.card.dt, times)


class MonteCarloPrior(SampledPrior):
    """`gat-mc`: rollouts of the `gat` model with noise on each predicted velocity (DynoSLAM, equations 14 to 16)."""

    mode = "rollouts"


class FlowMatchingPrior(SampledPrior):
    """`gat-fm`: samples from a flow-matching model. `cover` returns k-means centres of many samples."""

    mode = "flow"

    def cover(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        return cluster_centres(self.sample(people, past, times, count * _SAMPLES_PER_CLUSTER), count)


@compiled
def _covariances(futures: Floats, means: Floats, traits: Floats, dt: float, process_noise: float) -> Floats:
    """(N, H, 2, 2): the scatter of the samples, plus what follows from the uncertain present state and the noise.

    A few samples miss the rare large errors of a track, so the state's share is added even if they model it too.
    """
    people, samples, steps, _ = futures.shape
    covariances = np.zeros((people, steps, 2, 2))
    for n, h in np.ndindex(people, steps):
        t, xx, xy, yy = dt * (h + 1), 0.0, 0.0, 0.0
        for s in range(samples):
            x, y = futures[n, s, h, 0] - means[n, h, 0], futures[n, s, h, 1] - means[n, h, 1]
            xx, xy, yy = xx + x * x / samples, xy + x * y / samples, yy + y * y / samples
        added = traits[n, 1] ** 2 + (traits[n, 2] * t) ** 2 + process_noise**2 * t**3 / 3 + _MIN_SIGMA**2
        covariances[n, h, 0, 0], covariances[n, h, 1, 1] = xx + added, yy + added
        covariances[n, h, 0, 1] = covariances[n, h, 1, 0] = xy
    return covariances


@compiled
def _covariances_at(covariances: Floats, scales: Floats, dt: float, times: Floats) -> Floats:
    """The covariances of the model's steps times their `scales`, interpolated at `times` and held beyond the ends."""
    result = np.empty((len(covariances), len(times), 2, 2))
    for h, time in enumerate(times):
        place = min(max(time / dt - 1, 0.0), len(scales) - 1)
        step = min(int(place), len(scales) - 2)
        before, after = (step + 1 - place) * scales[step], (place - step) * scales[step + 1]
        for n, i, j in np.ndindex(len(covariances), 2, 2):
            result[n, h, i, j] = before * covariances[n, step, i, j] + after * covariances[n, step + 1, i, j]
    return result


@compiled
def _positions_at(futures: Floats, starts: Floats, dt: float, times: Floats) -> Floats:
    """Positions at `times` of the people at `starts`, from displacements at the model's steps. It extrapolates."""
    positions = np.empty((len(starts), futures.shape[1], len(times), 2))
    for h, time in enumerate(times):
        step = min(max(int(time / dt), 0), futures.shape[2] - 1)
        weight = time / dt - step
        for n, s, axis in np.ndindex(len(starts), futures.shape[1], 2):
            before = futures[n, s, step - 1, axis] if step else 0.0
            positions[n, s, h, axis] = starts[n, axis] + before + weight * (futures[n, s, step, axis] - before)
    return positions


@compiled
def _factor(paths: Floats, interval: float, density: float, dt: float) -> tuple[Floats, Floats]:
    """The drift and the covariance over `dt`, from second differences over the start of `paths` (N, S, H, 2).

    The scatter of these accelerations is added as white noise to the spectral `density`.
    """
    people, samples, steps, _ = paths.shape
    span = min(max(round(_ACCELERATION_INTERVAL / interval), 1), (steps - 1) // 2)
    mean, squares, sample = np.zeros((people, 2)), np.zeros((people, 2, 2)), np.zeros(2)
    for n, s in np.ndindex(people, samples if span else 0):
        for i in range(2):
            sample[i] = (paths[n, s, 2 * span, i] - 2 * paths[n, s, span, i] + paths[n, s, 0, i]) / (
                span * interval
            ) ** 2
            mean[n, i] += sample[i] / samples
        for i, j in np.ndindex(2, 2):
            squares[n, i, j] += sample[i] * sample[j] / samples
    drift, covariances = np.empty((people, 2)), np.empty((people, 2, 2))
    for n, i, j in np.ndindex(people, 2, 2):
        outer = mean[n, i] * mean[n, j]
        scatter = 2 * _ACCELERATION_INTERVAL * (squares[n, i, j] - outer)
        drift[n, i] = _ACCELERATION_GAIN * mean[n, i] * dt
        covariances[n, i, j] = (density * (i == j) + scatter + _ACCELERATION_NOISE_TIME * outer) * dt
    return drift, covariances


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
