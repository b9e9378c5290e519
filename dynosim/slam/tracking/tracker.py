"""From observations to a belief. It needs no simulator: a real robot's log feeds it the same way."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, Ints, rows_of
from dynosim.core.errors import InputError, warn
from dynosim.core.geometry import driven, rotation, to_local, to_world
from dynosim.core.records import Belief, Correction, Detections, Observation, Scan, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Kinematics, Prior, PriorContext
from dynosim.forecasting.forecaster import Forecaster
from dynosim.forecasting.registry import DEFAULT_PRIOR, make_prior
from dynosim.slam.detection.detector import PeopleDetector
from dynosim.slam.mapping.icp import Match
from dynosim.slam.mapping.mapper import Mapper
from dynosim.slam.tracking import filters
from dynosim.slam.tracking.association import UNMATCHED
from dynosim.slam.tracking.factors import carried_along, tangent_to_world, transition
from dynosim.slam.tracking.graph import DynamicGraph
from dynosim.slam.tracking.landmarks import LandmarkTable
from dynosim.slam.tracking.motion import MotionModel
from dynosim.slam.tracking.readings import beams_on_people, time_step
from dynosim.slam.tracking.scan_matching import Localiser
from dynosim.slam.tracking.track_table import TrackTable
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

# Even a perfect sensor gets this much doubt, which keeps the graph well conditioned.
_NOISE_FLOOR = {"speed": 0.005, "turn_rate": 0.002, "range": 0.005, "bearing": 0.001}
_START_SIGMA = 1e-3
_SLIPPED = 4.0  # standard deviations: a match further from the prediction says that the wheels were wrong
_ON_THE_MAP = 0.03  # metres: how well a pose is known relative to the map that was just drawn from it
_IDENTITY = np.eye(3)
_INCUMBENT_BONUS = 1.0  # metres; stops people from flickering in and out of the graph
_NUMERICAL_FAILURES = (RuntimeError, FloatingPointError, np.linalg.LinAlgError)


class Tracker:
    """Estimates the robot, people and landmarks together, from the pose `start` (x, y, heading).

    `prior` moves people on, `dt` is the usual seconds between observations, and `sensors` is their data sheet.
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
        # A map of its own is drawn from the start, which therefore cannot be wrong.
        distance, angle = (0.0, 0.0) if mapping else self._settings.start_doubt
        self._pose_covariance: Floats = np.diag(np.maximum([distance / 2, distance / 2, angle / 2], _START_SIGMA) ** 2)
        self._motion = MotionModel(self._noise, sensors.odometry, dt, holonomic=holonomic)
        self._detector = PeopleDetector(self._world) if sensors.detector == "lidar" else None
        self._people = TrackTable(self._settings, sensors, person_radius, dt)
        self._landmarks = LandmarkTable(self._settings.max_landmarks)
        self._graph = DynamicGraph(self._pose, self._pose_covariance, self._noise, self._settings)
        self._belief: Belief | None = None
        self._time: float | None = None

    @property
    def forecast_seconds(self) -> float:
        """The time spent in the prior during the last update."""
        return self.forecaster.seconds

    def update(self, observation: Observation) -> Belief:
        """The belief after this observation. They come in order of time, at any intervals."""
        correction = self._take(observation, solve=True)
        people = self._remember(observation.time, smoothed=True)
        forecast = self.forecaster.forecast(people)
        pose, landmarks = self._pose.copy(), self._landmarks.as_landmarks()
        time, scan, motion = observation.time, observation.scan, self._motion.velocity
        doubt, suspects = self._pose_covariance, self._people.suspects()
        self._belief = Belief(time, pose, doubt, motion, people, forecast, landmarks, scan, correction, suspects)
        return self._belief

    def absorb(self, observation: Observation) -> None:
        """Add an observation to the graph, and leave solving it to the next `update`."""
        self._take(observation, solve=False)
        self._remember(observation.time, smoothed=False)

    def smoothed(self) -> tuple[Floats, Floats]:
        """The window with hindsight: poses (S, 3), and (N, S, 2) positions for the last belief's people.

        It solves the window a few times more, and the graph keeps what that learns.
        """
        ids = self._people.tracks["id"][self._people.confirmed]
        self._graph.reweigh()
        return self._graph.smoothed_poses(), self._graph.smoothed_people(ids)

    def _take(self, observation: Observation, *, solve: bool) -> Correction | None:
        dt, self._time = time_step(observation, self._time), observation.time
        before, scan, seen, landmarks = self._pose, observation.scan, observation.people, observation.landmarks
        twist, sigmas = self._motion.predict(observation.odometry, dt, checked=bool(scan and self._matcher))
        kinematics = self._predict(twist, sigmas, dt)
        match = None
        if scan is not None and self._matcher is not None:
            match = self._matcher.match(scan, self._on_people(scan, seen), self._pose, self._pose_covariance)
        elif len(landmarks.ids) and dt:
            sigmas = np.hypot(sigmas, self._landmarks.lost_by(landmarks, *self._locate(landmarks))[[0, 0, 1]])
        sigmas, slip = self._adopt(match, sigmas)
        if self._detector is not None:
            seen = self._detector.detect(observation.time, scan, self._pose, self._people.tracks)
        rows = self._people.match(seen.ids, *self._locate(seen), seen.evidence)
        if len(landmarks.ids):
            landmarks = self._landmarks.match(landmarks, *self._locate(landmarks))
            if match is None and observation.odometry is not None and self._settings.learn_odometry:
                self._motion.wheels.see(landmarks.ids, *self._locate(landmarks, np.zeros(3)))

        joint = self._nearest_confirmed()
        try:
            if dt:
                self._graph.move_robot(self._pose, twist, sigmas, dt)
                self._graph.move_people(self._people.tracks[joint], kinematics.select(joint))
            self._add_measurements(seen, rows, landmarks, match)
            if solve:
                self._solve(joint)
        except _NUMERICAL_FAILURES as failure:
            self.failures += 1
            reason = next((line for line in str(failure).splitlines() if line.strip()), type(failure).__name__)
            warn(f"the tracker failed numerically at {observation.time:g} s and restarted its window: {reason}")
            self._restart_graph()
            joint[:] = False

        self._filter_the_rest(seen, rows, joint & solve)
        self._people.forget_the_lost(self._pose, self._world, scan)
        if match is not None and dt:
            self._motion.learn(before, self._pose, dt)
        if scan is None or self.mapper is None:
            return None
        if match is not None and self._pose_covariance[0, 0] + self._pose_covariance[1, 1] > _ON_THE_MAP**2:
            # Along a corridor the pose drifts, but the map is drawn from it, and so drifts along.
            self._graph.see_walls(self._pose, np.diag([1.0, 1.0, 0.0]) / _ON_THE_MAP**2, np.zeros(3))
        correction = self.mapper.add(observation.time, scan, self._on_people(scan, seen), self._pose, slip)
        if correction is not None:
            self._follow(correction)
        return correction

    def _predict(self, twist: Floats, sigmas: Floats, dt: float) -> Kinematics:
        """Dead-reckon the robot, and move everyone on by the prior."""
        before, tracks = self._pose, self._people.tracks
        self._pose = driven(before, twist)
        carry, slip = transition(before, self._pose), tangent_to_world(self._pose) * sigmas
        self._pose_covariance = carry @ self._pose_covariance @ carry.T + slip @ slip.T

        kinematics = self.forecaster.prior.unforeseen(len(tracks), dt)
        if self._belief is not None and len(self._belief.people.ids):
            rows = rows_of(tracks["id"], self._belief.people.ids)
            expected = self.forecaster.prior.kinematics(self._belief.people, self._belief.forecast, dt)
            kinematics.assign(rows >= 0, expected.select(rows[rows >= 0]))
        filters.predict(tracks, kinematics, dt)
        return kinematics

    def _on_people(self, scan: Scan, seen: Detections) -> Bools:
        if not self._settings.mapping.mask_people:
            return np.zeros(len(scan.ranges), bool)
        return beams_on_people(scan, self._pose, self._people.tracks, seen, self._radius)

    def _adopt(self, match: Match | None, sigmas: Floats) -> tuple[Floats, Floats]:
        """Move to the matched pose. Returns the odometry's sigmas, and the covariance that the step is left with."""
        axes, tracks = tangent_to_world(self._pose), self._people.tracks
        if match is not None:
            surprise, self._pose = match.pose - self._pose, match.pose
            if (surprise**2 > _SLIPPED**2 * self._pose_covariance.diagonal()).any():
                if not sigmas.any():  # this is the first step, so it was the start that was wrong
                    self._pose_covariance = self._pose_covariance + (surprise @ surprise) * np.eye(3)
                    self._restart_graph()
                sigmas = np.maximum(sigmas, np.abs(surprise @ axes))
        slip = (axes * sigmas**2) @ axes.T
        if match is not None:
            slip = lapack.dgesv(_IDENTITY + slip @ match.information, slip)[2]
        # Seen from a robot that has slipped, everything else is that much less certain.
        if len(tracks):
            carried = carried_along(self._pose, tracks["state"][:, :2].copy())
            carried[[person in self._graph for person in tracks["id"].tolist()]] = 0
            tracks["covariance"][:, :2, :2] += carried @ slip @ carried.mT
        self._landmarks.blur(self._pose, slip)
        return sigmas, slip

    def _locate(self, detections: Detections, pose: Floats | None = None) -> tuple[Floats, Floats]:
        pose = self._pose if pose is None else pose
        ranges, bearings = np.asarray(detections.ranges, float), np.asarray(detections.bearings, float)
        points, noise = filters.locate(pose, ranges, bearings, self._noise.range, self._noise.bearing)
        return points, noise if detections.sigmas is None else detections.sigmas[:, None, None] ** 2 * np.eye(2)

    def _nearest_confirmed(self) -> Bools:
        tracks, joint = self._people.tracks, self._people.confirmed
        if len(joint) and joint.sum() > self._settings.joint_people:
            distances = np.where(joint, np.hypot(*(tracks["state"][:, :2] - self._pose[:2]).T), np.inf)
            distances -= [_INCUMBENT_BONUS * (person in self._graph) for person in tracks["id"].tolist()]
            joint[np.argsort(distances, kind="stable")[self._settings.joint_people :]] = False
        return joint

    def _add_measurements(self, seen: Detections, rows: Ints, landmarks: Detections, match: Match | None) -> None:
        matched = rows != UNMATCHED
        if self._graph.people:
            self._graph.see_people(replace(seen.select(matched), ids=self._people.tracks["id"][rows[matched]]))
        if len(landmarks.ids):
            self._graph.see_landmarks(landmarks, self._pose)
        if match is not None:
            self._graph.see_walls(match.pose, match.information, match.gradient)

    def _solve(self, joint: Bools) -> None:
        solution, tracks = self._graph.solve(), self._people.tracks
        if not joint.all():  # people outside the graph are known relative to the robot, so they follow its correction
            self._carry_people_to(solution.pose)
        if len(solution.states):
            np.linalg.cholesky(solution.covariances)  # raises if round-off has ruined them
            tracks["state"][joint], tracks["covariance"][joint] = solution.states, solution.covariances
        self._pose, self._pose_covariance = solution.pose, solution.pose_covariance
        self._landmarks.positions, self._landmarks.covariances = solution.landmarks, solution.landmark_covariances

    def _carry_people_to(self, pose: Floats) -> None:
        states = self._people.tracks["state"]
        states[:, :2] = to_world(pose, to_local(self._pose, states[:, :2]))
        states[:, 2:] = states[:, 2:] @ rotation(pose[2] - self._pose[2]).T

    def _follow(self, correction: Correction) -> None:
        """A loop closure has moved the map. The robot moves with it, and so does all that it sees."""
        pose, tracks = correction.after[-1].copy(), self._people.tracks
        turn = tangent_to_world(pose - self._pose)
        both = np.kron(np.eye(2), turn[:2, :2])
        tracks["covariance"] = both @ tracks["covariance"] @ both.T
        self._landmarks.follow(correction)
        self._carry_people_to(pose)
        self.forecaster.follow(self._pose, pose)
        if self._detector is not None:
            self._detector.follow(self._pose, pose)
        self._pose, self._pose_covariance = pose, turn @ self._pose_covariance @ turn.T
        self._restart_graph()

    def _restart_graph(self) -> None:
        """Begin a new window from the pose, the filters and the landmarks."""
        self._graph = DynamicGraph(self._pose, self._pose_covariance, self._noise, self._settings)
        shared = carried_along(self._pose, self._landmarks.positions)
        absolute = self._landmarks.covariances + shared @ self._pose_covariance @ shared.mT
        self._graph.restore_landmarks(self._landmarks.positions, absolute)

    def _filter_the_rest(self, seen: Detections, rows: Ints, joint: Bools) -> None:
        if not len(rows):
            return
        new = rows == UNMATCHED
        filtered = ~new
        filtered[~new] = ~joint[rows[~new]]
        if new.any() or filtered.any():
            points, noise = self._locate(seen)
            filters.correct(
                self._people.tracks, rows[filtered], points[filtered], noise[filtered], self._settings.huber
            )
            self._people.add(seen.ids[new], points[new], noise[new], seen.select(new).evidence)

    def _remember(self, time: float, *, smoothed: bool) -> Tracks:
        people = self._people.as_tracks(self._people.confirmed)
        hindsight = self._graph.smoothed_people(people.ids) if smoothed and self._graph.people else None
        self.forecaster.remember(time, people, self._pose, hindsight)
        return people
