"""Turns observations into a belief. It needs no simulator: a real robot's log is used in the same way."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, Ints, compiled, rows_of
from dynosim.core.errors import InputError, warn
from dynosim.core.geometry import driven, move_with, rotation, step_jacobian, tangent_to_world, to_local, to_polar
from dynosim.core.records import NO_ID, Belief, Command, Correction, Detections, Landmarks, Observation, Scan, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Kinematics, Prior, PriorContext
from dynosim.forecasting.forecaster import Forecaster
from dynosim.forecasting.registry import DEFAULT_PRIOR, make_prior
from dynosim.slam.detection.detector import NO_CANDIDATES, PeopleDetector
from dynosim.slam.detection.sweep import Sweep
from dynosim.slam.mapping.deskew import Deskewer
from dynosim.slam.mapping.icp import Match
from dynosim.slam.mapping.localisation import Localiser
from dynosim.slam.mapping.mapper import Mapper
from dynosim.slam.tracking import filters
from dynosim.slam.tracking.filters import UNMATCHED, covariances_from_pose
from dynosim.slam.tracking.graph import DynamicGraph
from dynosim.slam.tracking.landmark_table import LandmarkTable
from dynosim.slam.tracking.lidar_tracks import LidarTracks
from dynosim.slam.tracking.odometry import MotionModel
from dynosim.slam.tracking.track_table import TrackTable
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

# The smallest sigmas, in m/s, rad/s, metres and radians, which keep the graph well conditioned with a perfect sensor.
_NOISE_FLOOR = {"speed": 0.005, "turn_rate": 0.002, "range": 0.005, "bearing": 0.001}
_MIN_START_SIGMA = 1e-3  # metres or radians, for the same reason
_SLIP_THRESHOLD = 4.0  # sigmas; if a scan match is further from the prediction, the odometry was wrong
_LOCAL_MAP_SIGMA = 0.03  # metres or radians; of a pose relative to the map that was just built from that pose
_JOINT_PEOPLE = 6  # in the graph, unless the settings say; each costs time
_JOINT_HYSTERESIS = 1.0  # metres; stops people from repeatedly entering and leaving the graph
_MASK_MARGIN = 0.2  # metres around a person's radius, for limbs and for errors in their position
_MASK_TIMEOUT = 0.5  # seconds unseen, after which a person's position is too uncertain to mask
_MAX_BEAM_TIME = 2.0  # seconds from the observation; no lidar is slower, so more is another unit or clock
_IDENTITY = np.eye(3)
_NUMERICAL_FAILURES = (RuntimeError, FloatingPointError, np.linalg.LinAlgError)


class Tracker:
    """Estimates the robot, people and landmarks together, from the pose `start` (x, y, heading).

    `prior` predicts people's motion, `dt` is the usual seconds between observations, and `sensors` gives their noise.
    Scans are matched against the walls of `world`; with `mapping`, against a map of its own, which is then `mapper`.
    A `holonomic` robot can drive sideways, and a `robot_visible` one is seen by people. `seed` seeds the prior.
    """

    def __init__(
        self,
        start: ArrayLike,
        *,
        prior: str | Prior = DEFAULT_PRIOR,
        dt: float = 0.1,
        sensors: SensorSettings | None = None,
        settings: TrackerSettings | None = None,
        world: World | None = None,
        person_radius: float = 0.3,
        holonomic: bool = False,
        robot_visible: bool = True,
        seed: int = 0,
        mapping: bool = False,
    ) -> None:
        self.failures = 0  # numerical failures recovered from
        self._settings = settings or TrackerSettings()
        sensors = sensors or SensorSettings()
        noise = sensors.noise
        self._noise = noise.model_copy(update={k: max(getattr(noise, k), v) for k, v in _NOISE_FLOOR.items()})
        self._world, self._radius = world or World(), person_radius
        if isinstance(prior, str):
            prior = make_prior(prior, PriorContext(dt, self._settings, seeds.stream(seed, "prior"), robot_visible))
        self.forecaster = Forecaster(prior, world)
        self._pose: Floats = np.array(start, dtype=float)
        if self._pose.shape != (3,) or not np.isfinite(self._pose).all():
            raise InputError("the tracker's start must be three finite numbers: x, y and heading")
        self.mapper = Mapper(self._pose, self._settings.mapping, noise.lidar) if mapping else None
        self._matcher = self.mapper or (None if self._world.is_open else Localiser(self._world, noise.lidar))
        # When mapping, the start defines the map's frame, so it has no error.
        distance, angle = (0.0, 0.0) if mapping else self._settings.start_doubt
        self._pose_covariance = np.diag(np.maximum([distance / 2, distance / 2, angle / 2], _MIN_START_SIGMA) ** 2)
        self._motion = MotionModel(self._noise, sensors.odometry, dt, holonomic=holonomic)
        self._deskewer = Deskewer()
        from_scans = sensors.detector == "lidar"
        self._detector = PeopleDetector(self._world)
        self._people = (LidarTracks if from_scans else TrackTable)(self._settings, sensors, person_radius, dt)
        # Matching the scan that shows the people gives a far better pose than their detections could.
        unset = 0 if from_scans and self._matcher else _JOINT_PEOPLE
        self._joint_people = unset if self._settings.joint_people is None else self._settings.joint_people
        self._landmarks = LandmarkTable(self._settings.max_landmarks)
        self._graph = DynamicGraph(self._pose, self._pose_covariance, self._noise, self._settings)
        self._belief: Belief | None = None
        self._time: float | None = None

    @property
    def forecast_seconds(self) -> float:
        """The time spent in the prior during the last update."""
        return self.forecaster.seconds

    def update(self, observation: Observation) -> Belief:
        """The belief after this observation. Observations come in order of time, at any intervals."""
        correction = self._process(observation, solve=True)
        people = self._update_history(observation.time, smoothed=True)
        forecast = self.forecaster.forecast(people)
        pose, landmarks = self._pose.copy(), Landmarks(self._landmarks.ids, self._landmarks.positions)
        time, scan, motion = observation.time, observation.scan, self._motion.velocity
        covariance, rows = self._pose_covariance, self._people.suspects()
        suspects = self._people.as_tracks(rows) if rows.any() else None
        self._belief = Belief(time, pose, covariance, motion, people, forecast, landmarks, scan, correction, suspects)
        return self._belief

    def confidences(self, ids: Ints) -> Floats:
        """The probability that a person is within 0.5 m of each of these tracks of the last belief.

        It is estimated with `detector: lidar`. Otherwise it is 1 for a confirmed track, and 0 for any other.
        """
        tracks = self._people.tracks
        values = tracks["confidence" if isinstance(self._people, LidarTracks) else "confirmed"]
        return np.append(values, 0.0)[rows_of(np.asarray(ids), tracks["id"])]

    def absorb(self, observation: Observation) -> None:
        """Add an observation to the graph, and leave solving the graph to the next `update`."""
        self._process(observation, solve=False)
        self._update_history(observation.time, smoothed=False)

    def smoothed(self) -> tuple[Floats, Floats]:
        """The smoothed window: poses (S, 3), and positions (N, S, 2) of the last belief's people.

        This reweights the kinematic factors and solves the window again. The graph keeps the new weights.
        """
        ids = self._people.tracks["id"][self._people.confirmed]
        self._graph.reweight()
        return self._graph.smoothed_poses(), self._graph.smoothed_people(ids)

    def _process(self, observation: Observation, *, solve: bool) -> Correction | None:
        """Predict, match the scan, associate the detections, update the graph and the filters, and extend the map."""
        _check_observation(observation, self._time)
        dt, self._time = 0.0 if self._time is None else observation.time - self._time, observation.time
        before, scan, people, landmarks = self._pose, observation.scan, observation.people, observation.landmarks
        twist, sigmas = self._motion.predict(observation.odometry, dt, matching=bool(scan and self._matcher))
        kinematics = self._predict(twist, sigmas, dt)
        match = deskewed = None
        if scan is not None:
            motion = self._motion.velocity
            velocity = np.array([motion.v, motion.lateral, motion.omega])
            deskewed, scan = self._deskewer.correct(observation.time, scan, self._pose, velocity)
        if scan is not None and deskewed is not None and self._matcher is not None:
            match = self._matcher.match(deskewed, self._people_mask(scan, people), self._pose, self._pose_covariance)
        elif len(landmarks.ids) and dt:
            sigmas = np.hypot(sigmas, self._landmarks.pose_error(landmarks, *self._to_points(landmarks))[[0, 0, 1]])
        sigmas, step_covariance = self._apply_match(match, sigmas)
        if isinstance(table := self._people, LidarTracks):
            sweep = None if scan is None else Sweep.of(scan, self._pose)
            found = NO_CANDIDATES if sweep is None else self._detector.detect(observation.time, sweep)
            people = Detections(np.full(len(found.points), NO_ID), *to_polar(self._pose, found.points), *found[1:3])
            rows = table.match_candidates(found)
        else:
            rows = table.match(people.ids, *self._to_points(people), people.evidence)
        if len(landmarks.ids):
            landmarks = self._landmarks.match(landmarks, *self._to_points(landmarks))
            if match is None and observation.odometry is not None and self._settings.learn_odometry:
                self._motion.calibration.update(landmarks.ids, *self._to_points(landmarks, np.zeros(3)))

        joint = self._select_joint_people()
        try:
            if dt:
                self._graph.add_odometry(self._pose, twist, sigmas, dt)
                self._graph.add_people(self._people.tracks[joint], kinematics.select(joint))
            self._add_measurements(people, rows, landmarks, match)
            if solve:
                self._solve(joint)
        except _NUMERICAL_FAILURES as failure:
            self.failures += 1
            reason = next((line for line in str(failure).splitlines() if line.strip()), type(failure).__name__)
            warn(f"the tracker failed numerically at {observation.time:g} s and restarted its window: {reason}")
            self._restart_graph()
            joint[:] = False

        points, noise = self._to_points(people)  # from the solved pose
        self._correct_filters(points, noise, rows, joint & solve)
        if isinstance(table, LidarTracks):
            table.confirm(table.review(found._replace(points=points), rows, sweep))
        else:
            if (new := rows == UNMATCHED).any():
                table.add(people.ids[new], points[new], noise[new], people.select(new).evidence)
            table.remove_lost(self._pose, self._world)
        if dt and (match is not None or observation.odometry is None):
            self._motion.update(before, self._pose, dt, match)
        if scan is None or deskewed is None or self.mapper is None:
            return None
        if match is not None and self._pose_covariance[0, 0] + self._pose_covariance[1, 1] > _LOCAL_MAP_SIGMA**2:
            # Along a corridor the pose drifts, but the map drifts with it, so the relative error stays small.
            heading = float(self._pose_covariance[2, 2] > _LOCAL_MAP_SIGMA**2)
            self._graph.add_pose_prior(self._pose, np.diag([1.0, 1.0, heading]) / _LOCAL_MAP_SIGMA**2, np.zeros(3))
        masked = self._people_mask(scan, people)
        correction = self.mapper.add(observation.time, deskewed, masked, self._pose, step_covariance)
        if correction is not None:
            self._apply_correction(correction)
        return correction

    def _predict(self, twist: Floats, sigmas: Floats, dt: float) -> Kinematics:
        """Dead-reckon the robot, and predict every track with the prior."""
        before, tracks = self._pose, self._people.tracks
        self._pose = driven(before, twist)
        jacobian, noise = step_jacobian(before, self._pose), tangent_to_world(self._pose) * sigmas
        self._pose_covariance = jacobian @ self._pose_covariance @ jacobian.T + noise @ noise.T

        kinematics = self.forecaster.prior.unforeseen(len(tracks), dt)
        if self._belief is not None and len(self._belief.people.ids):
            rows = rows_of(tracks["id"], self._belief.people.ids)
            expected = self.forecaster.prior.kinematics(self._belief.people, self._belief.forecast, dt)
            kinematics.assign(rows >= 0, expected.select(rows[rows >= 0]))
        filters.predict(tracks, kinematics, dt)
        return kinematics

    def _people_mask(self, scan: Scan, detections: Detections) -> Bools:
        """Which beams end on a person who is tracked, or has just been detected."""
        tracks = self._people.tracks
        if not self._settings.mapping.mask_people or not (len(tracks) or len(detections.ids)):
            return np.zeros(len(scan.ranges), bool)
        detected = detections.ranges * np.exp(1j * detections.bearings)
        if detections.evidence is not None:
            detected = detected[detections.evidence > 0]
        tracked = to_local(self._pose, tracks["state"][tracks["confirmed"] & (tracks["unseen"] < _MASK_TIMEOUT), :2])
        centres = np.concatenate([tracked, np.asarray(detected, complex).view(float).reshape(-1, 2)])
        return _is_near_any(scan.points(), centres, self._radius + _MASK_MARGIN)

    def _apply_match(self, match: Match | None, sigmas: Floats) -> tuple[Floats, Floats]:
        """Move to the matched pose. Returns the odometry's sigmas, and the step's covariance after the match."""
        axes, tracks, landmarks = tangent_to_world(self._pose), self._people.tracks, self._landmarks
        if match is not None:
            innovation, self._pose = match.pose - self._pose, match.pose
            if (innovation**2 > _SLIP_THRESHOLD**2 * self._pose_covariance.diagonal()).any():
                if not sigmas.any():  # this is the first step, so the start pose was wrong
                    self._pose_covariance = self._pose_covariance + (innovation @ innovation) * np.eye(3)
                    self._restart_graph()
                sigmas = np.maximum(sigmas, np.abs(innovation @ axes))
        step = (axes * sigmas**2) @ axes.T
        if match is not None:
            step = lapack.dgesv(_IDENTITY + step @ match.information, step)[2]
        # Covariances are relative to the robot, so the step's error adds to each. The graph does this for its people.
        if len(tracks):
            added = covariances_from_pose(self._pose, step, tracks["state"][:, :2].copy())
            if self._graph.people:
                added[[person in self._graph.people for person in tracks["id"].tolist()]] = 0
            tracks["covariance"][:, :2, :2] += added
        if len(landmarks.ids):
            landmarks.covariances = landmarks.covariances + covariances_from_pose(self._pose, step, landmarks.positions)
        return sigmas, step

    def _to_points(self, detections: Detections, pose: Floats | None = None) -> tuple[Floats, Floats]:
        pose = self._pose if pose is None else pose
        ranges, bearings = np.asarray(detections.ranges, float), np.asarray(detections.bearings, float)
        points, noise = filters.to_points(pose, ranges, bearings, self._noise.range, self._noise.bearing)
        return points, noise if detections.sigmas is None else detections.sigmas[:, None, None] ** 2 * np.eye(2)

    def _select_joint_people(self) -> Bools:
        """The tracks to estimate in the graph: the nearest confirmed ones."""
        if not self._joint_people:
            return np.zeros(len(self._people.tracks), bool)
        tracks, joint = self._people.tracks, self._people.confirmed
        if len(joint) and joint.sum() > self._joint_people:
            distances = np.where(joint, np.hypot(*(tracks["state"][:, :2] - self._pose[:2]).T), np.inf)
            distances -= [_JOINT_HYSTERESIS * (person in self._graph.people) for person in tracks["id"].tolist()]
            joint[np.argsort(distances, kind="stable")[self._joint_people :]] = False
        return joint

    def _add_measurements(self, people: Detections, rows: Ints, landmarks: Detections, match: Match | None) -> None:
        if self._graph.people:
            matched = rows != UNMATCHED
            self._graph.add_detections(replace(people.select(matched), ids=self._people.tracks["id"][rows[matched]]))
        if len(landmarks.ids):
            self._graph.add_landmark_detections(landmarks, self._pose)
        if match is not None:
            self._graph.add_pose_prior(match.pose, match.information, match.gradient)

    def _solve(self, joint: Bools) -> None:
        solution, tracks = self._graph.solve(), self._people.tracks
        if not joint.all():  # people outside the graph are known relative to the robot, so they move with its estimate
            self._move_tracks_with_robot(solution.pose)
        if len(solution.states):
            np.linalg.cholesky(solution.covariances)  # raises if rounding has left one not positive definite
            tracks["state"][joint], tracks["covariance"][joint] = solution.states, solution.covariances
        self._pose, self._pose_covariance = solution.pose, solution.pose_covariance
        self._landmarks.positions, self._landmarks.covariances = solution.landmarks, solution.landmark_covariances

    def _move_tracks_with_robot(self, pose: Floats) -> None:
        states = self._people.tracks["state"]
        states[:, :2] = move_with(self._pose, pose, states[:, :2])
        states[:, 2:] = states[:, 2:] @ rotation(pose[2] - self._pose[2]).T

    def _apply_correction(self, correction: Correction) -> None:
        """After a loop closure, move the robot and all estimates with the map."""
        pose, tracks = correction.after[-1].copy(), self._people.tracks
        turn = tangent_to_world(pose - self._pose)
        state_turn = np.kron(np.eye(2), turn[:2, :2])
        tracks["covariance"] = state_turn @ tracks["covariance"] @ state_turn.T
        self._landmarks.apply_correction(correction)
        self._move_tracks_with_robot(pose)
        tracks["anchor"] = move_with(self._pose, pose, tracks["anchor"])
        self.forecaster.follow(self._pose, pose)
        self._detector.history.apply_correction(self._pose, pose)
        self._pose, self._pose_covariance = pose, turn @ self._pose_covariance @ turn.T
        self._restart_graph()

    def _restart_graph(self) -> None:
        """Begin a new window from the pose, the filters and the landmarks."""
        self._graph = DynamicGraph(self._pose, self._pose_covariance, self._noise, self._settings)
        shared = covariances_from_pose(self._pose, self._pose_covariance, self._landmarks.positions)
        self._graph.add_landmark_priors(self._landmarks.positions, self._landmarks.covariances + shared)

    def _correct_filters(self, points: Floats, noise: Floats, rows: Ints, joint: Bools) -> None:
        """Correct the matched tracks that the graph has not."""
        filtered = rows != UNMATCHED
        filtered[filtered] = ~joint[rows[filtered]]
        filters.correct(self._people.tracks, rows[filtered], points[filtered], noise[filtered], self._settings.huber)

    def _update_history(self, time: float, *, smoothed: bool) -> Tracks:
        """Give the confirmed tracks to the forecaster, and return them."""
        people = self._people.as_tracks(self._people.confirmed)
        positions = self._graph.smoothed_people(people.ids) if smoothed and self._graph.people else None
        self.forecaster.remember(time, people, self._pose, positions)
        return people


def _check_observation(observation: Observation, last_time: float | None) -> None:
    odometry, name = observation.odometry or Command(), f"the observation at {observation.time:g} s"
    total = observation.time + odometry.v + odometry.omega + odometry.lateral
    for detections in (observation.people, observation.landmarks):
        if not len(detections.ids):
            continue
        total += detections.ranges.sum() + detections.bearings.sum()
        ids = detections.ids[detections.ids != NO_ID].tolist()
        if len(set(ids)) < len(ids):
            raise InputError(f"{name} holds one id twice; keep one detection per id")
    if not math.isfinite(total):
        raise InputError(f"{name} holds a number that is not finite; leave that reading out")
    if observation.scan is not None and np.shape(observation.scan.ranges) != np.shape(observation.scan.bearings):
        raise InputError(f"the scan of {name} has more ranges than bearings, or fewer; give one of each per beam")
    if observation.scan is not None and (times := observation.scan.beam_times) is not None:
        in_seconds = (np.abs(times) <= _MAX_BEAM_TIME).all()
        if not in_seconds or np.shape(times) != np.shape(observation.scan.ranges):
            raise InputError(f"the scan of {name} has bad beam_times; give each beam's seconds after it, or None")
    if last_time is not None and observation.time <= last_time:
        raise InputError(f"{name} is not after the one at {last_time:g} s; give them in order")


@compiled
def _is_near_any(points: Floats, centres: Floats, radius: float) -> Bools:
    near = np.zeros(len(points), np.bool_)
    for x, y in centres:
        for row in range(len(points)):
            near[row] |= (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2 < radius**2
    return near
