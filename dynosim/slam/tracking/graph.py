"""The dynamic SLAM graph: robot poses, the nearest people's positions at each step, and landmarks.

All factors are native to GTSAM, so none calls back into Python.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gtsam
import numpy as np

from dynosim.core.arrays import Floats, Ints, Records, compiled
from dynosim.core.geometry import from_polar, point_jacobians, tangent_to_world
from dynosim.core.records import Detections
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Kinematics
from dynosim.slam.tracking.window import Factor, SlidingWindow
from dynosim.world.sensor_settings import SensorNoise

_NO_KEY = -1
_NO_POINTS = np.empty((0, 4)), np.empty((0, 4, 4)), np.empty((0, 2)), np.empty((0, 2, 2))
_UNIT_NOISE = {rows: gtsam.noiseModel.Unit.Create(rows) for rows in (2, 4)}
_ORIGIN = np.zeros(2)
_REWEIGHTING_ITERATIONS = 3  # trades time against convergence
_STEADY_VARIANCE_RATIO = 0.1  # of a kinematic factor's variance, where the residuals are zero
_VARIANCE_RATIO_PER_RESIDUAL = 1.5  # added for each unit of squared residual; smoothed residuals are well below 1
_RESIDUAL_SMOOTHING = 1.0  # steps; the sigma of the kernel that averages the squared residuals


class Solution(NamedTuple):
    """The covariances of people and landmarks are relative to the robot."""

    pose: Floats
    pose_covariance: Floats
    states: Floats  # (N, 4), of the people given to `add_people`, in their order
    covariances: Floats  # (N, 4, 4)
    landmarks: Floats  # (L, 2)
    landmark_covariances: Floats  # (L, 2, 2)


class _KinematicTerm(NamedTuple):
    """A kinematic factor before reweighting, and the function that replaces it in the window."""

    keys: Sequence[int]
    blocks: Floats
    target: Floats
    replace: Callable[[Factor], None]


class DynamicGraph:
    def __init__(self, pose: Floats, covariance: Floats, noise: SensorNoise, settings: TrackerSettings) -> None:
        self.people: dict[int, list[int]] = {}  # by each person's id, the keys of their positions, newest last
        self._terms: dict[int, list[_KinematicTerm]] = {}  # their kinematic factors, likewise
        self._landmarks: list[int] = []
        self._settings = settings
        self._detection_noise = detection_noise(noise.range, noise.bearing, settings.huber)
        self._dt = self._previous_dt = 1.0
        self._window = SlidingWindow()
        self._window.add_pose(pose)
        self.add_pose_prior(pose, np.linalg.inv(covariance), np.zeros(3))

    def add_odometry(self, guess: Floats, twist: Floats, sigmas: Floats, dt: float) -> None:
        """Begin a new step, with a new pose."""
        if len(self._window) >= self._settings.window:
            self._window.marginalise_oldest()
        before = self._window.newest_pose
        self._window.add_factor(odometry_factor(before, self._window.add_pose(guess), twist, sigmas), before)
        self._previous_dt, self._dt = self._dt, dt

    def add_people(self, predicted: Records, kinematics: Kinematics) -> None:
        """Give these people a position at the new step. All other people leave the graph."""
        old_people, old_terms, window = self.people, self._terms, self._settings.window
        self.people, self._terms = {}, {}
        if not len(predicted):
            return
        blocks, targets = kinematic_terms(
            kinematics.carry, kinematics.drift, kinematics.covariances, self._dt, self._previous_dt
        )
        states = predicted["state"]
        for row, person in enumerate(predicted["id"].tolist()):
            if person not in old_people:
                self.people[person] = self._add_person(states[row], predicted["covariance"][row])
                continue
            self.people[person] = [*old_people[person][1 - window :], self._window.add_position(states[row, :2])]
            keys = self.people[person][-3:]
            replace = self._window.add_factor(kinematic_factor(keys, blocks[row], targets[row]), keys[0])
            term = _KinematicTerm(keys, blocks[row], targets[row], replace)
            self._terms[person] = [*old_terms.get(person, []), term][2 - window :]

    def add_detections(self, detections: Detections) -> None:
        """The detections have their tracks' ids. Detections of people outside the graph are skipped."""
        for row, (person, distance, bearing) in enumerate(_as_rows(detections)):
            if person in self.people:
                noise = self._detection_noise
                if detections.sigmas is not None:
                    sigma = detections.sigmas[row]
                    noise = detection_noise(sigma, sigma / max(distance, 0.1), self._settings.huber)
                self._add_detection(self.people[person][-1], distance, bearing, noise)

    def add_landmark_detections(self, detections: Detections, pose: Floats) -> None:
        """The ids count landmarks from 0, in the order of their first detection."""
        guesses = from_polar(pose, detections.ranges, detections.bearings)
        for (index, distance, bearing), guess in zip(_as_rows(detections), guesses, strict=True):
            if index == len(self._landmarks):
                self._landmarks.append(self._window.add_landmark(guess))
            self._add_detection(self._landmarks[index], distance, bearing, self._detection_noise)

    def add_landmark_priors(self, positions: Floats, covariances: Floats) -> None:
        """Add the landmarks of an earlier graph, as independent priors."""
        for position, covariance in zip(positions, covariances, strict=True):
            self._landmarks.append(key := self._window.add_landmark(position))
            prior = gtsam.PriorFactorPoint2(key, position, gtsam.noiseModel.Gaussian.Covariance(covariance))
            self._window.add_factor(prior, self._window.newest_pose)

    def add_pose_prior(self, pose: Floats, information: Floats, gradient: Floats) -> None:
        """Constrain the newest pose, for example by a scan match. See `pose_information_factor`."""
        key = self._window.newest_pose
        self._window.add_factor(pose_information_factor(key, pose, information, gradient), key)

    def solve(self) -> Solution:
        keys = [key for positions in self.people.values() for key in positions[-2:]] + self._landmarks
        covariance = self._window.optimise(keys)
        pose = self._window.poses()[-1]
        to_world = tangent_to_world(pose)
        if not keys:
            return Solution(pose, to_world @ covariance @ to_world.T, *_NO_POINTS)
        points = self._window.points(np.array(keys, np.int64))
        # Remove the part of each point's error that it shares with the robot.
        shared = point_jacobians(pose, points).reshape(-1, 3) @ to_world
        cross = shared @ covariance[-3:, :-3]
        relative = covariance[:-3, :-3] - cross - cross.T + shared @ covariance[-3:, -3:] @ shared.T

        split = 2 * len(self.people)
        to_state = np.kron([[0, 1], [-1 / self._dt, 1 / self._dt]], np.eye(2))
        return Solution(
            pose,
            to_world @ covariance[-3:, -3:] @ to_world.T,
            points[:split].reshape(-1, 4) @ to_state.T,
            to_state @ _diagonal_blocks(relative[: 2 * split, : 2 * split], 4) @ to_state.T,
            points[split:],
            _diagonal_blocks(relative[2 * split :, 2 * split :], 2),
        )

    def reweight(self) -> None:
        """Scale each kinematic factor's noise by the residuals around it, and solve again.

        People walk steadily for seconds and then turn sharply, so no single noise fits a whole track. With less noise,
        the steady parts constrain the robot's heading better.
        """
        for _ in range(_REWEIGHTING_ITERATIONS if self._terms else 0):
            for terms in self._terms.values():
                keys, blocks, targets = (np.array(part) for part in list(zip(*terms, strict=True))[:3])
                squares = ((np.einsum("skij,skj->si", blocks, self._window.points(keys)) - targets) ** 2).sum(axis=1)
                steps = np.arange(len(terms))
                kernel = np.exp(-0.5 * ((steps[:, None] - steps) / _RESIDUAL_SMOOTHING) ** 2)
                ratios = _STEADY_VARIANCE_RATIO + _VARIANCE_RATIO_PER_RESIDUAL * kernel @ squares / kernel.sum(axis=1)
                for term, scale in zip(terms, (ratios**-0.5).tolist(), strict=True):
                    term.replace(kinematic_factor(term.keys, scale * term.blocks, scale * term.target))
            self._window.optimise([])

    def smoothed_poses(self) -> Floats:
        return self._window.poses()

    def smoothed_people(self, people: Ints) -> Floats:
        """(N, steps in the window, 2), with NaN where a person was not in the graph."""
        keys = np.full((len(people), len(self._window)), _NO_KEY)
        for row, person in enumerate(people.tolist()):
            if own := self.people.get(person, [])[-len(self._window) :]:
                keys[row, -len(own) :] = own
        return self._window.points(keys)

    def _add_person(self, state: Floats, covariance: Floats) -> list[int]:
        """Turn a Kalman filter's estimate into positions at the last two steps. Returns their keys."""
        to_positions = np.kron([[1, -self._dt], [1, 0]], np.eye(2))
        keys = [self._window.add_position(position) for position in (to_positions @ state).reshape(2, 2)]
        before = self._window.newest_pose - 1
        factor = relative_prior_factor([before, *keys], self._window.values, to_positions @ covariance @ to_positions.T)
        self._window.add_factor(factor, before)
        return keys

    def _add_detection(self, point: int, distance: float, bearing: float, noise: Any) -> None:
        pose = self._window.newest_pose
        self._window.add_factor(gtsam.BearingRangeFactor2D(pose, point, gtsam.Rot2(bearing), distance, noise), pose)


def odometry_factor(before: int, after: int, twist: Floats, sigmas: Floats) -> Factor:
    return gtsam.BetweenFactorPose2(before, after, gtsam.Pose2.Expmap(twist), gtsam.noiseModel.Diagonal.Sigmas(sigmas))


def detection_noise(sigma_range: float, sigma_bearing: float, huber: float) -> Any:
    gaussian = gtsam.noiseModel.Diagonal.Sigmas(np.array([sigma_bearing, sigma_range]))
    return gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(huber), gaussian)


@compiled
def kinematic_terms(
    carry: Floats, drift: Floats, covariances: Floats, dt: float, previous_dt: float
) -> tuple[Floats, Floats]:
    """Whitened blocks (N, 3, 2, 2) and right-hand sides (N, 2) for positions a, b, c, oldest first.

    The residual is (c − b) / dt − carry (b − a) / previous_dt − drift. With carry 1 and no drift it is
    DynoSLAM's constant-velocity factor (equation 6); with carry 0, its Mahalanobis factor (equation 20).
    """
    blocks, targets = np.zeros((len(carry), 3, 2, 2)), np.empty((len(carry), 2))
    for row in range(len(carry)):
        xx, xy, yy = covariances[row, 0, 0], covariances[row, 0, 1], covariances[row, 1, 1]
        if not (xx > 0 and xx * yy > xy * xy):
            raise FloatingPointError("a kinematic covariance is not positive definite")
        first, second = 1 / math.sqrt(xx), 1 / math.sqrt(yy - xy * xy / xx)  # the whitener's diagonal
        mixed = -xy / xx * second
        targets[row, 0], targets[row, 1] = first * drift[row, 0], mixed * drift[row, 0] + second * drift[row, 1]
        for step, scale in enumerate((carry[row] / previous_dt, -1 / dt - carry[row] / previous_dt, 1 / dt)):
            blocks[row, step, 0, 0], blocks[row, step, 1, 0] = scale * first, scale * mixed
            blocks[row, step, 1, 1] = scale * second
    return blocks, targets


def kinematic_factor(keys: Sequence[int], blocks: Floats, target: Floats) -> Factor:
    origin = gtsam.Values()
    for key in keys:
        origin.insert(key, _ORIGIN)
    linear = gtsam.JacobianFactor(keys[0], blocks[0], keys[1], blocks[1], keys[2], blocks[2], target, _UNIT_NOISE[2])
    return gtsam.LinearContainerFactor(linear, origin)


def relative_prior_factor(keys: Sequence[int], values: Any, covariance: Floats) -> Factor:
    """A prior on two successive positions, relative to a pose. The keys are (pose, first, second).

    The prior is relative, so it does not constrain the robot's pose. `values` holds the means.
    """
    estimate = values.atPose2(keys[0])
    pose = np.array([estimate.x(), estimate.y(), estimate.theta()])
    points = np.array([values.atPoint2(key) for key in keys[1:]])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    by_pose = -whitener @ point_jacobians(pose, points).reshape(4, 3) @ tangent_to_world(pose)
    linear = gtsam.JacobianFactor(
        keys[0], by_pose, keys[1], whitener[:, :2], keys[2], whitener[:, 2:], np.zeros(4), _UNIT_NOISE[4]
    )
    return gtsam.LinearContainerFactor(linear, values)


def pose_information_factor(key: int, pose: Floats, information: Floats, gradient: Floats) -> Factor:
    """The cost ½ δᵀ information δ − gradientᵀ δ around `pose`. The information may be singular, as in a corridor."""
    to_world = tangent_to_world(pose)
    around = gtsam.Values()
    around.insert(key, gtsam.Pose2(*pose))
    linear = gtsam.HessianFactor(key, to_world.T @ information @ to_world, to_world.T @ gradient, 0.0)
    return gtsam.LinearContainerFactor(linear, around)


def _as_rows(detections: Detections) -> "zip[tuple[int, float, float]]":
    return zip(detections.ids.tolist(), detections.ranges.tolist(), detections.bearings.tolist(), strict=True)


def _diagonal_blocks(matrix: Floats, size: int) -> Floats:
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size).diagonal(axis1=0, axis2=2).transpose(2, 0, 1).copy()
