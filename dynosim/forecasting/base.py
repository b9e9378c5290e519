"""The interface of a motion prior, the check of its output, and the two priors that need no training."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, as_array
from dynosim.core.errors import DynosimError
from dynosim.core.plugins import Plugin
from dynosim.core.records import Forecast, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.flow.flow_map import FlowMap
from dynosim.world.world import World

_IDENTITY = np.eye(2)
_UNCONSTRAINED_SIGMA = 10.0  # m/s: too large to smooth a track, but keeps an undetected person's state solvable
_WALKING_SIGMA = 0.7  # m/s per axis: the velocity of a person about whom nothing is known
_MIN_SAMPLE_VARIANCE = 0.02**2  # m²: one sample, or several equal ones, would give a singular covariance


@dataclass(frozen=True, slots=True)
class Past:
    """Recent positions, one tick apart and oldest first, and the maps. NaN before a person was first seen."""

    people: Floats  # (N, T, 2), in the rows of `Tracks`
    robot: Floats  # (T, 2)
    world: World | None = None  # the walls and obstacles that the robot knows of
    flow: FlowMap | None = None  # the robot's flow map, if any
    heeded: bool = True  # False: forecast people as if they had not noticed the robot


@dataclass(frozen=True, slots=True)
class Kinematics:
    """A linear motion model: next velocity = `carry` × present velocity + `drift` + noise with `covariances`."""

    carry: Floats  # (N,)
    drift: Floats  # (N, 2), m/s
    covariances: Floats  # (N, 2, 2), (m/s)²

    @classmethod
    def constant_velocity(cls, count: int, acceleration_noise: float, dt: float) -> "Kinematics":
        """DynoSLAM's equation 5. `acceleration_noise` is in m/s per √s, and `dt` in seconds."""
        variances = np.full((count, 1, 1), acceleration_noise**2 * dt)
        return cls(np.ones(count), np.zeros((count, 2)), variances * _IDENTITY)

    @classmethod
    def unconstrained(cls, count: int) -> "Kinematics":
        """A factor that leaves the velocity almost free."""
        return cls(np.zeros(count), np.zeros((count, 2)), np.full((count, 1, 1), _UNCONSTRAINED_SIGMA**2) * _IDENTITY)

    def select(self, rows: Bools | Ints) -> "Kinematics":
        """The factors of these people."""
        return Kinematics(self.carry[rows], self.drift[rows], self.covariances[rows])

    def assign(self, rows: Bools, other: "Kinematics") -> None:
        """Replace the factors of these people, in place."""
        self.carry[rows] = other.carry
        self.drift[rows] = other.drift
        self.covariances[rows] = other.covariances


@dataclass(frozen=True, slots=True)
class PriorContext:
    """A prior's inputs: the tick in seconds, the tracker's settings, and the only random generator it may use."""

    dt: float
    settings: TrackerSettings
    rng: np.random.Generator
    robot_visible: bool = True  # whether people react to the robot
    custom: Mapping[str, Any] = field(default_factory=dict)  # the scenario's `priors.custom`


class Prior(Plugin[PriorContext]):
    """A model of how people move. Override `forecast`; keyword parameters of `__init__` are set from `priors.custom`.

    The tracker's kinematic factor is constant velocity unless `kinematics` is overridden too.
    """

    history = 1.0  # seconds of past positions that `forecast` needs
    calibrate_online = False  # whether covariances are scaled to match the observed forecast errors
    avoid_walls = False  # whether forecasts slide along known walls even without a flow map
    reuse = 0.0  # seconds for which the last forecast is shifted in time, while everyone keeps their velocity

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        """Where `people` will be `times` (H,) seconds from now, in metres along the world's axes.

        Give means (N, H, 2) with covariances (N, H, 2, 2), or samples (N, S, H, 2), as arrays or torch tensors.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forecast(people, past, times)")

    def sample(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        """(N, count, H, 2) independent futures, in metres. By default the forecast's samples, or its mean, repeated.

        `dynosim forecast` takes `min_ade` from these if this is overridden, and else from the forecast's own samples.
        """
        forecast = complete_forecast(self, self.forecast(people, past, times), len(people.ids), times)
        futures = forecast.means[:, None] if forecast.samples is None else forecast.samples
        return futures[:, np.arange(count) % futures.shape[1]]

    def cover(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        """`count` futures, chosen so that one of them is likely to be close to the truth.

        If this is overridden, `dynosim forecast` scores them as `min_ade_centres`.
        """
        return self.sample(people, past, times, count)

    def attention(self, people: Tracks, past: Past) -> Floats:
        """Attention weights for the viewer, as rows of (person, neighbour, weight)."""
        return np.empty((0, 3))

    def kinematics(self, people: Tracks, forecast: Forecast, dt: float) -> Kinematics:
        """The tracker's factor between each person's velocity now and `dt` seconds later."""
        return self.unforeseen(len(people.ids), dt)

    def unforeseen(self, count: int, dt: float) -> Kinematics:
        """The factor for people who have no forecast yet."""
        return Kinematics.constant_velocity(count, self.context.settings.acceleration_noise, dt)


class ConstantVelocity(Prior):
    """`cvm`: velocity is a random walk (DynoSLAM, equations 5 and 6)."""

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        t, state = times[:, None, None], people.covariances[:, None]
        cross = state[..., :2, 2:] + state[..., 2:, :2]
        process_noise = self.context.settings.acceleration_noise**2 * t**3 / 3 * _IDENTITY
        covariances = state[..., :2, :2] + t * cross + t**2 * state[..., 2:, 2:] + process_noise
        return Forecast(times, people.positions[:, None] + times[:, None] * people.velocities[:, None], covariances)


class NoMotionModel(Prior):
    """`none`: each position is estimated from its own detection alone, and the forecast is that position."""

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        growth = (_WALKING_SIGMA * times[:, None, None]) ** 2 * _IDENTITY
        means = np.repeat(people.positions[:, None], len(times), axis=1)
        return Forecast(times, means, people.covariances[:, None, :2, :2] + growth)

    def unforeseen(self, count: int, dt: float) -> Kinematics:
        return Kinematics.unconstrained(count)


def complete_forecast(prior: Prior, output: Any, count: int, times: Floats) -> Forecast:
    """Check a prior's output for `count` people, convert it to NumPy, and take missing moments from its samples."""
    shape = (count, len(times), 2)
    not_finite = "numbers are not all finite (the past is NaN before someone was first seen)"

    def error(fault: str) -> DynosimError:
        return DynosimError(
            f"{type(prior).__name__}.forecast must return a dynosim.Forecast with means {shape} and covariances "
            f"{(*shape, 2)}, or with samples ({count}, S, {len(times)}, 2), but its {fault}"
        )

    if not isinstance(output, Forecast):
        output = Forecast(times, samples=output)
    samples = None if output.samples is None else as_array(output.samples)
    means = np.empty(0) if output.means is None else as_array(output.means)
    covariances = np.empty(0) if output.covariances is None else as_array(output.covariances)
    if samples is not None:
        if samples.ndim != 4 or not samples.size or (samples.shape[0], *samples.shape[2:]) != shape:
            raise error(f"samples have the shape {samples.shape}")
        if not np.isfinite(samples).all():
            raise error(not_finite)
        means = means if means.size else samples.mean(axis=1)
        if not covariances.size and means.shape == shape:
            offsets = samples - means[:, None]
            scatter = np.einsum("nshi,nshj->nhij", offsets, offsets) / max(samples.shape[1] - 1, 1)
            covariances = scatter + _MIN_SAMPLE_VARIANCE * _IDENTITY
    if means.shape != shape:
        raise error(f"means have the shape {means.shape}")
    if covariances.shape != (*shape, 2):
        fault = f"have the shape {covariances.shape}" if covariances.size else "are missing"
        raise error(f"covariances {fault}")
    if not math.isfinite(means.sum() + covariances.sum()):
        raise error(not_finite)
    return Forecast(times, means, covariances, samples)
