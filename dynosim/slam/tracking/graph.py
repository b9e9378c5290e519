"""The dynamic SLAM graph: robot poses, the nearest people's positions at each step, and landmarks."""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from dynosim.core.arrays import Floats, Ints, Records
from dynosim.core.geometry import from_polar
from dynosim.core.records import Detections
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Kinematics
from dynosim.slam.tracking import factors
from dynosim.slam.tracking.reweighting import Stride, reweigh
from dynosim.slam.tracking.window import SlidingWindow
from dynosim.world.sensor_settings import SensorNoise

_NO_KEY = -1
_REWEIGHINGS = 3
_NOBODY = np.empty((0, 4)), np.empty((0, 4, 4)), np.empty((0, 2)), np.empty((0, 2, 2))


@dataclass(frozen=True, slots=True)
class Solution:
    """Covariances of people and landmarks are relative to the robot."""

    pose: Floats
    pose_covariance: Floats
    states: Floats  # (N, 4), of the people given to `move_people`, in their order
    covariances: Floats  # (N, 4, 4)
    landmarks: Floats  # (L, 2)
    landmark_covariances: Floats  # (L, 2, 2)


class DynamicGraph:
    def __init__(self, pose: Floats, covariance: Floats, noise: SensorNoise, settings: TrackerSettings) -> None:
        self._settings = settings
        self._detection_noise = factors.detection_noise(noise.range, noise.bearing, settings.huber)
        self._window = SlidingWindow()
        self._trails: dict[int, list[int]] = {}  # the keys of each person's positions, the newest last
        self._strides: dict[int, list[Stride]] = {}  # their kinematic factors, likewise
        self._landmarks: list[int] = []
        self._dt = self._previous_dt = 1.0
        key = self._window.add_pose(pose)
        self._window.add_factor(factors.pose_information_factor(key, pose, np.linalg.inv(covariance), np.zeros(3)), key)

    def __contains__(self, person: int) -> bool:
        return person in self._trails

    @property
    def people(self) -> list[int]:
        """The ids of those who are in the graph."""
        return list(self._trails)

    def move_robot(self, guess: Floats, twist: Floats, sigmas: Floats, dt: float) -> None:
        if len(self._window) >= self._settings.window:
            self._window.marginalise_oldest()
        before = self._window.newest_pose
        self._window.add_factor(factors.odometry_factor(before, self._window.add_pose(guess), twist, sigmas), before)
        self._previous_dt, self._dt = self._dt, dt

    def move_people(self, predicted: Records, kinematics: Kinematics) -> None:
        """Give these people, and no others, a position at the new step."""
        if not len(predicted):
            self._trails, self._strides = {}, {}
            return
        blocks, targets = factors.kinematic_terms(
            kinematics.carry, kinematics.drift, kinematics.covariances, self._dt, self._previous_dt
        )
        trails, strides, states = {}, {}, predicted["state"]
        for row, person in enumerate(predicted["id"].tolist()):
            if person in self._trails:
                trail = [
                    *self._trails[person][1 - self._settings.window :],
                    self._window.add_position(states[row, :2]),
                ]
                replace = self._window.add_factor(
                    factors.kinematic_factor(trail[-3:], blocks[row], targets[row]), trail[-3]
                )
                strides[person] = [
                    *self._strides.get(person, []),
                    Stride(trail[-3:], blocks[row], targets[row], replace),
                ][2 - self._settings.window :]
            else:
                trail = self._enter(states[row], predicted["covariance"][row])
            trails[person] = trail
        self._trails, self._strides = trails, strides

    def see_people(self, detections: Detections) -> None:
        """Detections that carry their tracks' ids. Those of people outside the graph are skipped."""
        for row, (person, distance, bearing) in enumerate(_each(detections)):
            if person in self._trails:
                noise = self._detection_noise
                if detections.sigmas is not None:
                    sigma = detections.sigmas[row]
                    noise = factors.detection_noise(sigma, sigma / max(distance, 0.1), self._settings.huber)
                self._see(self._trails[person][-1], distance, bearing, noise)

    def see_landmarks(self, detections: Detections, pose: Floats) -> None:
        """Detections whose ids count landmarks from 0, in the order of their first sighting."""
        for (index, distance, bearing), guess in zip(
            _each(detections), from_polar(pose, detections.ranges, detections.bearings), strict=True
        ):
            if index == len(self._landmarks):
                self._landmarks.append(self._window.add_landmark(guess))
            self._see(self._landmarks[index], distance, bearing, self._detection_noise)

    def restore_landmarks(self, positions: Floats, covariances: Floats) -> None:
        """Carry landmarks over from a graph that failed, as independent priors."""
        for position, covariance in zip(positions, covariances, strict=True):
            self._landmarks.append(self._window.add_landmark(position))
            noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
            self._window.add_factor(
                gtsam.PriorFactorPoint2(self._landmarks[-1], position, noise), self._window.newest_pose
            )

    def see_walls(self, pose: Floats, information: Floats, gradient: Floats) -> None:
        """What a scan match says of the newest pose, in the terms of `pose_information_factor`."""
        key = self._window.newest_pose
        self._window.add_factor(factors.pose_information_factor(key, pose, information, gradient), key)

    def solve(self) -> Solution:
        keys = [key for trail in self._trails.values() for key in trail[-2:]] + self._landmarks
        covariance = self._window.optimise(keys)
        pose = self._window.poses()[-1]
        to_world = factors.tangent_to_world(pose)
        if not keys:
            return Solution(pose, to_world @ covariance @ to_world.T, *_NOBODY)
        points = self._window.points(np.array(keys, np.int64))
        # Take away the part of each point's error that it shares with the robot.
        shared = factors.carried_along(pose, points).reshape(-1, 3) @ to_world
        mixed = shared @ covariance[-3:, :-3]
        relative = covariance[:-3, :-3] - mixed - mixed.T + shared @ covariance[-3:, -3:] @ shared.T

        split = 2 * len(self._trails)
        to_state = _per_axis(0, 1, -1 / self._dt, 1 / self._dt)
        return Solution(
            pose,
            to_world @ covariance[-3:, -3:] @ to_world.T,
            points[:split].reshape(-1, 4) @ to_state.T,
            to_state @ _diagonal_blocks(relative[: 2 * split, : 2 * split], 4) @ to_state.T,
            points[split:],
            _diagonal_blocks(relative[2 * split :, 2 * split :], 2),
        )

    def reweigh(self) -> None:
        """With hindsight, tighten the kinematic factors where someone walked steadily, and loosen them in a turn."""
        for _ in range(_REWEIGHINGS if self._strides else 0):
            for strides in self._strides.values():
                reweigh(strides, self._window.points(np.array([stride.keys for stride in strides])))
            self._window.optimise([])

    def smoothed_poses(self) -> Floats:
        return self._window.poses()

    def smoothed_people(self, people: Ints) -> Floats:
        """(N, steps in the window, 2), with NaN wherever someone was not in the graph."""
        keys = np.full((len(people), len(self._window)), _NO_KEY)
        for row, person in enumerate(people.tolist()):
            if trail := self._trails.get(person, [])[-len(self._window) :]:
                keys[row, -len(trail) :] = trail
        return self._window.points(keys)

    def _enter(self, state: Floats, covariance: Floats) -> list[int]:
        to_positions = _per_axis(1, -self._dt, 1, 0)
        trail = [self._window.add_position(position) for position in (to_positions @ state).reshape(2, 2)]
        before = self._window.newest_pose - 1
        factor = factors.entry_factor([before, *trail], self._window.values, to_positions @ covariance @ to_positions.T)
        self._window.add_factor(factor, before)
        return trail

    def _see(self, point: int, distance: float, bearing: float, noise: Any) -> None:
        pose = self._window.newest_pose
        self._window.add_factor(factors.detection_factor(pose, point, distance, bearing, noise), pose)


def _per_axis(a: float, b: float, c: float, d: float) -> Floats:
    """The 2 × 2 matrix, applied to x and y alike."""
    return np.array((a, 0, b, 0, 0, a, 0, b, c, 0, d, 0, 0, c, 0, d), float).reshape(4, 4)


def _each(detections: Detections) -> "zip[tuple[int, float, float]]":
    return zip(detections.ids.tolist(), detections.ranges.tolist(), detections.bearings.tolist(), strict=True)


def _diagonal_blocks(matrix: Floats, size: int) -> Floats:
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size).diagonal(axis1=0, axis2=2).transpose(2, 0, 1).copy()
