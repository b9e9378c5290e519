"""The interface of an estimator, which turns observations into a belief, and the oracle."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core.arrays import Floats, as_array
from dynosim.core.errors import DynosimError, InputError
from dynosim.core.plugins import Plugin, load_class
from dynosim.core.records import Belief, Command, Observation, OccupancyMap, Tracks
from dynosim.core.robot import RobotModel
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Prior
from dynosim.forecasting.forecaster import Forecaster
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

_ROW_SHAPES = {"ids": (), "positions": (2,), "velocities": (2,), "covariances": (4, 4), "radii": (), "unseen": ()}
ESTIMATORS = {"slam": "dynosim.mind.slam:Slam", "oracle": "dynosim.mind.estimator:Oracle"}


@dataclass(frozen=True, slots=True)
class EstimatorContext:
    """What an estimator knows before its first observation."""

    start: Floats  # the robot's pose: x, y and heading
    robot: RobotModel
    world: World | None  # the floor plan; None if the robot has to map
    dt: float  # the usual seconds between observations
    sensors: SensorSettings
    settings: TrackerSettings
    person_radius: float
    prior: Prior
    rng: np.random.Generator


class Estimator(Plugin[EstimatorContext]):
    """Locates the robot and tracks people. Override `update`, and select the class with `perception: module:Class`."""

    failures = 0  # numerical failures recovered from, which an episode's result reports

    def update(self, observation: Observation) -> Belief:
        """The belief after this observation. `self.belief(...)` makes one from a pose and tracks."""
        raise NotImplementedError(f"{type(self).__name__} must define update(observation)")

    def belief(
        self, observation: Observation, pose: ArrayLike, people: Tracks, pose_covariance: ArrayLike | None = None
    ) -> Belief:
        """A belief whose forecast comes from the scenario's prior. Call it once for each observation.

        `pose` is x, y and heading, and `pose_covariance` is 3 × 3, along the world's axes; left out, it is zero.
        """
        covariance = np.zeros((3, 3)) if pose_covariance is None else pose_covariance
        pose, covariance = _checked(self, "pose", pose, (3,)), _checked(self, "pose_covariance", covariance, (3, 3))
        people = _checked_tracks(self, people)
        self.forecaster.remember(observation.time, people, pose)
        forecast, motion = self.forecaster.forecast(people), observation.odometry or Command()
        return Belief(observation.time, pose, covariance, motion, people, forecast, scan=observation.scan)

    def occupancy(self) -> OccupancyMap | None:
        """The map that it has made, if it makes one."""
        return None

    @cached_property
    def forecaster(self) -> Forecaster:
        """Keeps each track's history, and runs the prior on it."""
        return Forecaster(self.context.prior)


def checked_belief(estimator: Estimator, belief: object) -> Belief:
    """A user's belief with arrays in every field, or one error that says what is wrong with it."""
    if not isinstance(belief, Belief):
        raise DynosimError(
            f"{type(estimator).__name__}.update returned {type(belief).__name__}; "
            "return self.belief(observation, pose, tracks), or a dynosim.Belief"
        )
    people = _checked_tracks(estimator, belief.people)
    shape = (len(people.ids), len(getattr(belief.forecast, "times", ())), 2)
    times = _checked(estimator, "forecast.times", getattr(belief.forecast, "times", None), shape[1:2])
    means = _checked(estimator, "forecast.means", getattr(belief.forecast, "means", None), shape)
    covariances = _checked(estimator, "forecast.covariances", belief.forecast.covariances, (*shape, 2))
    return replace(
        belief,
        pose=_checked(estimator, "pose", belief.pose, (3,)),
        pose_covariance=_checked(estimator, "pose_covariance", belief.pose_covariance, (3, 3)),
        people=people,
        forecast=replace(belief.forecast, times=times, means=means, covariances=covariances),
    )


def _checked_tracks(estimator: Estimator, people: object) -> Tracks:
    if not isinstance(people, Tracks):
        raise DynosimError(f"{type(estimator).__name__}: its people are {type(people).__name__}; give a dynosim.Tracks")
    count = np.size(people.ids)
    ids, *others = (
        _checked(estimator, f"people.{part.name}", getattr(people, part.name), (count, *_ROW_SHAPES[part.name]))
        for part in fields(Tracks)
    )
    if len(np.unique(ids)) < count:
        raise DynosimError(f"{type(estimator).__name__}: two of its tracks have the same id; give each its own")
    return Tracks(as_array(people.ids, np.int64), *others)


def _checked(estimator: Estimator, name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """A copy, since an estimator may go on writing into its own arrays."""
    array = as_array(value).copy()
    if not array.size and 0 in shape:  # an empty list means no people, whatever the shape
        return np.empty(shape)
    if array.shape != shape or not np.isfinite(array).all():
        fault = f"has the shape {array.shape}" if array.shape != shape else "holds a number that is not finite"
        raise DynosimError(f"{type(estimator).__name__}: its {name} {fault}; give finite numbers, shaped {shape}")
    return array


class Oracle(Estimator):
    """`perception: oracle`: the true state, from the simulator. The forecast still comes from the prior."""

    def update(self, observation: Observation) -> Belief:
        truth = observation.truth
        if truth is None:
            raise InputError(
                "perception: only the simulator can feed 'oracle'; set it to 'slam' for other observations"
            )
        time, pose, people, scan = observation.time, truth.pose, truth.people, observation.scan
        self.forecaster.remember(time, people, pose)
        forecast = self.forecaster.forecast(people)
        return Belief(time, pose, np.zeros((3, 3)), truth.motion, people, forecast, truth.landmarks, scan)


def estimator_class(name: str) -> type[Estimator]:
    return load_class(name, kind="estimator", built_in=ESTIMATORS, base=Estimator)
