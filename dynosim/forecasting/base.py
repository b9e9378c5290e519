"""Motion priors. Each gives the planner's forecast and the graph's kinematic factor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.plugins import Plugin
from dynosim.core.records import Forecast, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.flow.flow_map import FlowMap
from dynosim.forecasting.answers import completed
from dynosim.world.world import World

_IDENTITY = np.eye(2)
_ANY_SPEED = 10.0  # m/s: too loose to smooth anything, yet it keeps an unseen person determinate


@dataclass(frozen=True, slots=True)
class Past:
    """Recent estimates, one tick apart, the present last, and the place. NaN before someone was first seen."""

    people: Floats  # (N, T, 2), in the rows of `Tracks`
    robot: Floats  # (T, 2)
    world: World | None = None  # the walls and obstacles that the robot knows of
    flow: FlowMap | None = None  # its flow map, if it has one
    heeded: bool = True  # False: forecast people as if they had not noticed the robot


@dataclass(frozen=True, slots=True)
class Kinematics:
    """The next velocity of each person: `carry` × the present one + `drift`, give or take `covariances`."""

    carry: Floats  # (N,)
    drift: Floats  # (N, 2)
    covariances: Floats  # (N, 2, 2)

    @classmethod
    def constant_velocity(cls, count: int, acceleration_noise: float, dt: float) -> "Kinematics":
        """DynoSLAM's equation 5. `acceleration_noise` is in m/s per √s, and `dt` in seconds."""
        variances = np.full((count, 1, 1), acceleration_noise**2 * dt)
        return cls(np.ones(count), np.zeros((count, 2)), variances * _IDENTITY)

    @classmethod
    def unconstrained(cls, count: int) -> "Kinematics":
        """A factor that says next to nothing."""
        return cls(np.zeros(count), np.zeros((count, 2)), np.full((count, 1, 1), _ANY_SPEED**2) * _IDENTITY)

    def select(self, rows: Bools | Ints) -> "Kinematics":
        """The factors of these people."""
        return Kinematics(self.carry[rows], self.drift[rows], self.covariances[rows])

    def assign(self, rows: Bools, other: "Kinematics") -> None:
        """Replace the factors of these people, in place."""
        self.carry[rows], self.drift[rows], self.covariances[rows] = (
            other.carry,
            other.drift,
            other.covariances,
        )


@dataclass(frozen=True, slots=True)
class PriorContext:
    """What a prior is made with: the tick in seconds, the tracker's settings, and the only randomness it may use."""

    dt: float
    settings: TrackerSettings
    rng: np.random.Generator
    robot_visible: bool = True  # whether people react to the robot
    custom: Mapping[str, Any] = field(default_factory=dict)  # the scenario's `priors.custom`


class Prior(Plugin[PriorContext]):
    """A model of how people move. Override `forecast`; keyword parameters of `__init__` are set from `priors.custom`.

    The tracker's kinematic factor is constant velocity unless `kinematics` is overridden too.
    """

    history = 1.0  # seconds of the past that it needs
    calibrate_online = False  # whether its covariances are scaled by the errors that the robot sees

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        """Where `people` will be `times` (H,) seconds from now, in metres along the world's axes.

        Give means (N, H, 2) with covariances (N, H, 2, 2), or samples (N, S, H, 2), as arrays or torch tensors.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forecast(people, past, times)")

    def sample(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        """(N, count, H, 2) independent futures, in metres. By default the forecast's samples, or its mean, repeated.

        `dynosim forecast` takes `min_ade` from these if this is overridden, and else from the forecast's own samples.
        """
        forecast = completed(self, self.forecast(people, past, times), len(people.ids), times)
        futures = forecast.means[:, None] if forecast.samples is None else forecast.samples
        return futures[:, np.arange(count) % futures.shape[1]]

    def cover(self, people: Tracks, past: Past, times: Floats, count: int) -> Floats:
        """`count` futures, chosen so that one of them is likely to be close to the truth.

        If this is overridden, `dynosim forecast` scores them as `min_ade_centres`.
        """
        return self.sample(people, past, times, count)

    def attention(self, people: Tracks, past: Past) -> Floats:
        """Rows of who attends, to whom and how much, for the viewer."""
        return np.empty((0, 3))

    def kinematics(self, people: Tracks, forecast: Forecast, dt: float) -> Kinematics:
        """The tracker's factor between each person's velocity now and `dt` seconds on."""
        return self.unforeseen(len(people.ids), dt)

    def unforeseen(self, count: int, dt: float) -> Kinematics:
        """The factor for people who have no forecast yet."""
        return Kinematics.constant_velocity(count, self.context.settings.acceleration_noise, dt)


class ConstantVelocity(Prior):
    """`cvm`: velocity is a random walk (DynoSLAM, equations 5 and 6)."""

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        t, state = times[:, None, None], people.covariances[:, None]
        cross = state[..., :2, 2:] + state[..., 2:, :2]
        wander = self.context.settings.acceleration_noise**2 * t**3 / 3 * _IDENTITY
        covariances = state[..., :2, :2] + t * cross + t**2 * state[..., 2:, 2:] + wander
        return Forecast(times, people.positions[:, None] + times[:, None] * people.velocities[:, None], covariances)


class NoMotionModel(Prior):
    """`none`: each position rests on its own detection, and the forecast stands still."""

    _WALKING_SPEED = 0.7  # per axis, as a standard deviation

    def forecast(self, people: Tracks, past: Past, times: Floats) -> Forecast:
        spread = (self._WALKING_SPEED * times[:, None, None]) ** 2 * _IDENTITY
        means = np.repeat(people.positions[:, None], len(times), axis=1)
        return Forecast(times, means, people.covariances[:, None, :2, :2] + spread)

    def unforeseen(self, count: int, dt: float) -> Kinematics:
        return Kinematics.unconstrained(count)
