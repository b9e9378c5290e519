"""How well the robot tracked and forecast people during an episode. `docs/evaluation.md` defines each metric."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dynosim.core.arrays import Bools, Floats, Ints, rows_of
from dynosim.core.geometry import CHI_SQUARED_95, ellipse_axes, move_with, rotation, squared_mahalanobis, to_world
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import NO_ID, Forecast, Observation, People, RobotState, Tracks
from dynosim.sim.frames import Frame
from dynosim.sim.matching import BODY_REACH, MATCH_DISTANCE, TRACKED_DISTANCE, match_points, truth_at
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World

HORIZONS = (1, 2)  # s ahead at which the forecast's error and ellipse are reported
_START_TIME = 1.0  # s that the tracker gets to find people, before it is scored
_NEAR = 3.0  # m from the robot, within which people should be tracked
_FALSE_TRACK_RANGE = 4.0  # m from the robot, within which a false track affects the plan
_MIN_RETURNS = 8  # on a person, for them to be in the lidar's plain view
_FORECAST_INTERVAL = 0.5  # s between scored forecasts; trades the number of samples against run time


@dataclass(frozen=True, slots=True)
class _PendingForecast:
    tick: int
    forecast: Forecast  # at each later tick
    tracks: Tracks
    ids: Ints  # the true id of each track's person by MOTA's matching, or `NO_ID`
    tracked_ids: Ints  # the same within `TRACKED_DISTANCE`
    true_pose: Floats
    believed_pose: Floats


class ForecastCheck(NamedTuple):
    """One tracked person's forecast at one horizon, against the truth."""

    error: float  # m
    straight_error: float  # m, of a straight line from the track's own position and velocity
    ellipse: float  # m, the whole long axis of the 95% ellipse
    inside: bool
    hidden: bool  # the track was undetected when the forecast was made


class PerceptionMetrics:
    """Call `add` with each frame. Errors are relative to the robot, since drift of the pose does not affect a plan."""

    def __init__(self, sensors: SensorSettings, floor_plan: World, dt: float) -> None:
        self._sensors, self._floor_plan, self._dt = sensors, floor_plan, dt
        self._mota = TrackingScore(sensors, floor_plan)
        self._frames: deque[Frame] = deque(maxlen=math.ceil(sensors.latency / dt) + 2)
        self._pending: deque[_PendingForecast] = deque()
        self._tick, self._stride = 0, max(round(_FORECAST_INTERVAL / dt), 1)
        self._steps = {max(round(horizon / dt), 1) - 1: horizon for horizon in HORIZONS}
        self.sums: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(2))  # by metric: a total and a count
        self.checks: dict[int, list[ForecastCheck]] = {horizon: [] for horizon in HORIZONS}

    def add(self, frame: Frame) -> None:
        belief = frame.belief
        assert belief and frame.robot and frame.observation
        self._frames.append(frame)
        ids = self._mota.add(frame.robot, frame.people, belief.people)
        pose, people = truth_at(self._frames, belief.time)
        tracked_ids = np.full(len(ids), NO_ID)
        if frame.time >= _START_TIME:
            positions = move_with(belief.pose, pose, belief.people.positions)
            rows = match_points(positions, people.positions, TRACKED_DISTANCE)
            tracked_ids, found = np.append(people.ids, NO_ID)[rows], rows >= 0
            near = self._near_and_in_view(frame.observation, pose, people)
            velocities = belief.people.velocities[found] @ rotation(pose[2] - belief.pose[2]).T
            self._count("near_tracked", np.isin(np.flatnonzero(near), rows))
            self._count("false_tracks", ~found[np.hypot(*(positions - pose[:2]).T) < _FALSE_TRACK_RANGE])
            self._count("velocity_error", np.hypot(*(velocities - people.velocities[rows[found]]).T))
        self._score_forecasts(frame.people)
        steps = round(belief.forecast.times.max(initial=0.0) / self._dt)
        if self._tick % self._stride == 0 and len(ids) and steps:
            # The belief is as old as its observation, and each step is compared with the truth of a later frame.
            times = frame.time - belief.time + self._dt * np.arange(1, steps + 1)
            means_only = Forecast(belief.forecast.times, belief.forecast.means, belief.forecast.covariances)
            forecast = resample_forecast(means_only, belief.people.positions, times)
            pending = _PendingForecast(self._tick, forecast, belief.people, ids, tracked_ids, pose, belief.pose)
            self._pending.append(pending)
        self._tick += 1

    def scores(self) -> dict[str, float | None]:
        """A metric without samples is left out."""
        means = {name: float(total / count) for name, (total, count) in self.sums.items() if count}
        for horizon, checks in self.checks.items():
            if checks:
                means[f"forecast_error_{horizon}s"] = float(np.mean([check.error for check in checks]))
                means[f"ellipse_{horizon}s"] = float(np.median([check.ellipse for check in checks]))
        return {"mota": self._mota.mota, **means}

    def _count(self, name: str, values: Floats | Bools) -> None:
        self.sums[name] += values.sum(), len(values)

    def _near_and_in_view(self, observation: Observation, pose: Floats, people: People) -> Bools:
        near = np.hypot(*(people.positions - pose[:2]).T) < _NEAR
        if self._sensors.detector != "lidar" or observation.scan is None:
            positions = people.positions
            return near & in_view(self._sensors, self._floor_plan.walls, pose, positions, positions, people.radii)
        if near.any():
            distances = cdist(people.positions[near], to_world(pose, observation.scan.points()))
            near[near] = (distances < BODY_REACH).sum(axis=1) >= _MIN_RETURNS
        return near

    def _score_forecasts(self, people: People) -> None:
        self._pending = deque(past for past in self._pending if self._tick - past.tick <= len(past.forecast.times))
        for past in self._pending:
            step, forecast = self._tick - past.tick - 1, past.forecast
            found, offsets = _forecast_errors(past, past.ids, step, people)
            inside = squared_mahalanobis(offsets, forecast.covariances[found, step]) <= CHI_SQUARED_95
            self._count("forecast_coverage", inside)
            self._count("forecast_ade", np.hypot(*offsets.T))
            if step == len(forecast.times) - 1:
                self._count("forecast_fde", np.hypot(*offsets.T))
            if horizon := self._steps.get(step):
                self.checks[horizon] += _check_forecast(past, step, people)


def _check_forecast(past: _PendingForecast, step: int, people: People) -> list[ForecastCheck]:
    found, offsets = _forecast_errors(past, past.tracked_ids, step, people)
    forecast, tracks, covariances = past.forecast, past.tracks, past.forecast.covariances[found, step]
    straight = tracks.positions[found] + forecast.times[step] * tracks.velocities[found]
    columns = (
        np.hypot(*offsets.T),
        np.hypot(*(offsets + forecast.means[found, step] - straight).T),
        2 * ellipse_axes(covariances)[0],
        squared_mahalanobis(offsets, covariances) <= CHI_SQUARED_95,
        tracks.unseen[found] > 0,
    )
    return list(map(ForecastCheck, *(column.tolist() for column in columns)))


def _forecast_errors(past: _PendingForecast, ids: Ints, step: int, people: People) -> tuple[Bools, Floats]:
    """Which tracks' people are still present, and their offsets from the forecast in the belief's frame."""
    rows = rows_of(ids, people.ids)
    found = rows >= 0
    positions = move_with(past.true_pose, past.believed_pose, people.positions[rows[found]])
    return found, positions - past.forecast.means[found, step]


class TrackingScore:
    """CLEAR MOT (Bernardin and Stiefelhagen, 2008), over the people that the sensor could see."""

    def __init__(self, sensors: SensorSettings, world: World) -> None:
        self._sensors, self._world = sensors, world
        self._track_of: dict[int, int] = {}
        self._people = self._errors = 0

    @property
    def mota(self) -> float | None:
        return 1 - self._errors / self._people if self._people else None

    def add(self, robot: RobotState, people: People, tracks: Tracks) -> Ints:
        """Returns the true id of each track's person, or `NO_ID`."""
        distances = np.linalg.norm(people.positions[:, None] - tracks.positions, axis=2)
        last = np.array([self._track_of.get(person, NO_ID) for person in people.ids.tolist()], np.int64)
        continues = last[:, None] == tracks.ids
        # A match from the last frame that is still in range costs less than any new match.
        costs = np.where(distances < MATCH_DISTANCE, distances - 10 * MATCH_DISTANCE * (1 + continues), 0.0)
        rows, columns = linear_sum_assignment(costs)
        rows, columns = (side[costs[rows, columns] < 0] for side in (rows, columns))
        visible = in_view(
            self._sensors, self._world.walls, robot.pose, people.positions, people.positions, people.radii
        )
        switches = int(((last[rows] != NO_ID) & ~continues[rows, columns]).sum())
        self._people += int(visible.sum())
        self._errors += int(visible.sum() - visible[rows].sum()) + len(tracks.ids) - len(columns) + switches
        self._track_of.update(zip(people.ids[rows].tolist(), tracks.ids[columns].tolist(), strict=True))
        identities = np.full(len(tracks.ids), NO_ID)
        identities[columns] = people.ids[rows]
        return identities
