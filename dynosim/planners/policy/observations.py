"""What a policy observes, in the robot's own frame, and its actions, scaled to ±1. docs/learning.md gives the layouts.

The environments and `PolicyPlanner` share this code, so that a policy sees the same in both.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, field_validator

from dynosim.core.arrays import Floats, Ints, as_array, compiled
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import length, rotation, to_local
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Command, Scan, Tracks, Truth
from dynosim.core.robot import RobotModel
from dynosim.core.settings import Settings

Kind = Literal["belief", "lidar", "truth"]  # alone, each names a flat vector
Part = Literal["truth", "belief", "forecast", "lidar", "route"]  # a list of them names a dictionary
Vector = NDArray[np.float32]
Observed = Vector | dict[str, Vector]

LIMIT = 100.0  # every entry is clipped to ± this
FLAT_INPUT = "observation"  # the name of a flat vector, where it needs one
_ROBOT_FEATURES = 7  # the goal, the next corner and the velocity
_BODY_FEATURES = 8
_STATE_FEATURES = 6  # of a person: present, position, velocity and radius
_COVARIANCE_FEATURES = 3  # xx, xy and yy
_FORECAST_FEATURES = 2 + _COVARIANCE_FEATURES
_FLAT_FORECAST_TIME = 1.0  # s ahead, of the forecast in a flat `belief`
_FORECAST_TIMES = np.array([0.5, 1.0, 1.5, 2.0])  # s
_PAUSE = 1.5  # s, longer than any tick; after it, the newest scan stands in for the past ones, as at the start
_ROUTE_POINTS, _ROUTE_SPACING = 10, 0.5  # the spacing in metres


class ObservationSettings(Settings):
    """The environment's arguments that fix the layout of an observation."""

    observation: Kind | tuple[Part, ...] = "belief"
    people: Annotated[int, Field(ge=0, le=10_000)] = 8
    beams: Annotated[int, Field(ge=1, le=10_000)] = 64
    scans: Annotated[int, Field(ge=1, le=100)] = 3

    @field_validator("observation", mode="before")
    @classmethod
    def _check_names(cls, given: Any) -> Any:
        if isinstance(given, str):
            if given in get_args(Kind):
                return given
            cure = f"write ['{given}']" if given in get_args(Part) else suggest(given, get_args(Kind))
            raise ValueError(f"unknown observation '{given}'; {cure}")
        if not isinstance(given, Sequence) or not given:
            raise ValueError(f"give one name, or a list of one or more of {', '.join(get_args(Part))}")
        for part in given:
            if part not in get_args(Part):
                raise ValueError(f"unknown observation '{part}'; {suggest(str(part), get_args(Part))}")
        return tuple(dict.fromkeys(given))

    @property
    def is_flat(self) -> bool:
        return isinstance(self.observation, str)

    @property
    def parts(self) -> tuple[str, ...]:
        return (self.observation,) if isinstance(self.observation, str) else self.observation

    def shapes(self, lidar_beams: int) -> dict[str, tuple[int, ...]]:
        """Each array's shape by its name. Only the flat `lidar` depends on the beams that the robot's lidar has."""
        tracked = _STATE_FEATURES + _COVARIANCE_FEATURES
        if isinstance(self.observation, str):
            row = _STATE_FEATURES if self.observation == "truth" else tracked + _FORECAST_FEATURES
            return {
                FLAT_INPUT: (_ROBOT_FEATURES + (lidar_beams if self.observation == "lidar" else self.people * row),)
            }
        shapes = {
            "truth": (self.people, _STATE_FEATURES),
            "belief": (self.people, tracked),
            "forecast": (self.people, len(_FORECAST_TIMES), _FORECAST_FEATURES),
            "lidar": (self.scans, self.beams),
            "route": (_ROUTE_POINTS, 2),
        }
        return {"robot": (_ROBOT_FEATURES,), "body": (_BODY_FEATURES,)} | {part: shapes[part] for part in self.parts}


class Observer:
    """Makes one robot's observations in one episode. Call `observe` once a tick, since it keeps the past scans."""

    def __init__(self, settings: ObservationSettings, robot: RobotModel) -> None:
        self._settings, self._parts, self._is_flat = settings, settings.parts, settings.is_flat
        self._body = _body_features(robot)
        self._scans, self._scanned_at = np.empty((0, settings.beams), np.float32), -math.inf

    def observe(self, belief: Belief, route: Floats, truth: Truth | None = None) -> Observed:
        """Without a `truth`, the belief's tracks fill that part."""
        parts, slots, motion, pose = self._parts, self._settings.people, belief.motion, belief.pose
        robot = _robot_features(pose, route, float(motion.v), float(motion.lateral), float(motion.omega))
        if self._is_flat:
            return np.concatenate([robot, self._flat_part(belief).ravel()])
        observed = {"robot": robot, "body": self._body.copy()}
        if "truth" in parts:
            source = truth or belief
            observed["truth"] = _people_features(source.pose, source.people, slots)[0]
        if "belief" in parts or "forecast" in parts:
            tracks, rows = _track_features(belief, slots)
            if "belief" in parts:
                observed["belief"] = tracks
            if "forecast" in parts:
                forecast = replace(belief.forecast, samples=None)
                forecast = resample_forecast(forecast, belief.people.positions, _FORECAST_TIMES)
                observed["forecast"] = _gaussians(pose, forecast.means[rows], forecast.covariances[rows], slots)
        if "lidar" in parts:
            observed["lidar"] = self._with_past_scans(_scan_of(belief), belief.time)
        if "route" in parts:
            observed["route"] = _route_features(pose, route)
        return observed

    def _flat_part(self, belief: Belief) -> Vector:
        slots, forecast = self._settings.people, belief.forecast
        if "truth" in self._parts:
            return _people_features(belief.pose, belief.people, slots)[0]
        if "lidar" in self._parts:  # 0 for a beam without a return, or an invalid one
            return np.nan_to_num(1 / np.maximum(_scan_of(belief).ranges, 1 / LIMIT)).astype(np.float32)
        tracks, rows = _track_features(belief, slots)
        step = int(np.abs(forecast.times - _FLAT_FORECAST_TIME).argmin())
        later = _gaussians(belief.pose, forecast.means[rows, step], forecast.covariances[rows, step], slots)
        return np.hstack([tracks, later])

    def _with_past_scans(self, scan: Scan, time: float) -> Vector:
        bearings, ranges, (x, y) = np.asarray(scan.bearings, float), np.asarray(scan.ranges, float), scan.origin
        newest = _sectors(bearings, ranges, float(x), float(y), self._settings.beams)[None]
        past = newest.repeat(self._settings.scans, axis=0) if time > self._scanned_at + _PAUSE else self._scans
        self._scans, self._scanned_at = np.concatenate([newest, past[:-1]]), time
        return self._scans.copy()


def decode_action(action: ArrayLike, robot: RobotModel) -> Command:
    """Unicycle: speed and turn rate. Holonomic: forward and leftward speed, with no turning."""
    values = as_array(action).ravel().tolist()
    if len(values) != 2 or not math.isfinite(sum(values)):
        raise InputError(f"an action is two finite numbers from -1 to 1, not {action!r:.80}")
    first, second = min(max(values[0], -1.0), 1.0), min(max(values[1], -1.0), 1.0)
    if robot.holonomic:
        return Command(first * robot.max_speed, 0.0, second * robot.max_speed)
    span = robot.max_speed + robot.max_reverse_speed
    return Command((first + 1) / 2 * span - robot.max_reverse_speed, second * robot.max_turn_rate)


def _scan_of(belief: Belief) -> Scan:
    if belief.scan is None:
        raise InputError("this policy needs the lidar; add --set sensors.lidar.enabled=true")
    return belief.scan


def _body_features(robot: RobotModel) -> Vector:
    """The limits that an action is scaled to, so that one policy can drive several robots."""
    ahead = [x for x, _ in robot.footprint] if robot.footprint else [-robot.radius, robot.radius]
    seconds_to_speed = robot.max_speed / (robot.max_acceleration or math.inf)
    speeds = robot.max_speed, robot.max_reverse_speed, robot.max_turn_rate, min(seconds_to_speed, LIMIT)
    return np.array([max(ahead), -min(ahead), robot.half_width, *speeds, robot.holonomic], np.float32)


def _people_features(pose: Floats, people: Tracks, slots: int) -> tuple[Vector, Ints]:
    """A row for each slot, nearest first, and the rows of `people` that fill them."""
    return _nearest(pose, people.positions, people.velocities, people.radii, slots)


def _track_features(belief: Belief, slots: int) -> tuple[Vector, Ints]:
    """As `_people_features`, with each position's covariance."""
    people = belief.people
    states, rows = _people_features(belief.pose, people, slots)
    gaussians = _gaussians(belief.pose, people.positions[rows], people.covariances[rows, :2, :2], slots)
    return np.hstack([states, gaussians[:, 2:]]), rows


def _gaussians(pose: Floats, means: Floats, covariances: Floats, slots: int) -> Vector:
    """x, y, xx, xy and yy along the last axis, with zeros in the slots beyond the people."""
    turn, features = rotation(pose[2]), np.zeros((slots, *means.shape[1:-1], _FORECAST_FEATURES), np.float32)
    entries = (turn.T @ covariances @ turn)[..., [0, 0, 1], [0, 1, 1]]
    features[: len(means)] = np.concatenate([to_local(pose, means), entries], axis=-1).clip(-LIMIT, LIMIT)
    return features


@compiled
def _store_turned(row: Vector, column: int, x: float, y: float, heading: float) -> None:
    """Store a vector of the world's frame along the robot's axes."""
    cos, sin = math.cos(heading), math.sin(heading)
    row[column], row[column + 1] = _clipped(cos * x + sin * y), _clipped(cos * y - sin * x)


@compiled
def _clipped(value: float) -> float:
    return min(max(value, -LIMIT), LIMIT)


@compiled
def _robot_features(pose: Floats, route: Floats, v: float, lateral: float, omega: float) -> Vector:
    features = np.empty(_ROBOT_FEATURES, np.float32)
    _store_turned(features, 0, route[-1, 0] - pose[0], route[-1, 1] - pose[1], pose[2])
    _store_turned(features, 2, route[0, 0] - pose[0], route[0, 1] - pose[1], pose[2])
    features[4], features[5], features[6] = _clipped(v), _clipped(lateral), _clipped(omega)
    return features


@compiled
def _nearest(pose: Floats, positions: Floats, velocities: Floats, radii: Floats, slots: int) -> tuple[Vector, Ints]:
    features, rows = np.zeros((slots, _STATE_FEATURES), np.float32), np.empty(min(slots, len(radii)), np.int64)
    squares = (positions[:, 0] - pose[0]) ** 2 + (positions[:, 1] - pose[1]) ** 2
    for slot in range(len(rows)):
        rows[slot] = row = squares.argmin()
        squares[row], features[slot, 0], features[slot, 5] = math.inf, 1.0, _clipped(radii[row])
        _store_turned(features[slot], 1, positions[row, 0] - pose[0], positions[row, 1] - pose[1], pose[2])
        _store_turned(features[slot], 3, velocities[row, 0], velocities[row, 1], pose[2])
    return features, rows


@compiled
def _route_features(pose: Floats, route: Floats) -> Vector:
    """Evenly spaced points along the route. Beyond its end, the goal is repeated."""
    features, x, y, corner = np.empty((_ROUTE_POINTS, 2), np.float32), pose[0], pose[1], 0
    for point in range(_ROUTE_POINTS):
        left = _ROUTE_SPACING
        while corner < len(route):
            dx, dy = route[corner, 0] - x, route[corner, 1] - y
            distance = length(dx, dy)
            if distance > left:
                x, y = x + dx * left / distance, y + dy * left / distance
                break
            x, y, left, corner = route[corner, 0], route[corner, 1], left - distance, corner + 1
        _store_turned(features[point], 0, x - pose[0], y - pose[1], pose[2])
    return features


@compiled
def _sectors(bearings: Floats, ranges: Floats, origin_x: float, origin_y: float, count: int) -> Vector:
    """1 / the distance from the robot's centre to the nearest return in each sector, from behind it anticlockwise.

    A return also counts in the sectors whose middle its beam covers, so that a coarse lidar leaves no false gaps.
    """
    nearness, per_radian = np.zeros(count, np.float32), count / math.tau
    spacing = abs((bearings[1] - bearings[0] + math.pi) % math.tau - math.pi) if len(bearings) > 1 else 0.0
    for beam in range(len(ranges)):
        if not 0 < ranges[beam] < math.inf:
            continue
        x, y = origin_x + ranges[beam] * math.cos(bearings[beam]), origin_y + ranges[beam] * math.sin(bearings[beam])
        inverse, place = 1 / max(length(x, y), 1 / LIMIT), (math.atan2(y, x) + math.pi) * per_radian
        half_width = 0.5 * spacing * per_radian * min(ranges[beam] * inverse, 2.0)
        first = min(math.ceil(place - half_width - 0.5), math.floor(place))
        last = max(math.floor(place + half_width - 0.5), math.floor(place))
        for sector in range(first, last + 1):
            nearness[sector % count] = max(nearness[sector % count], inverse)
    return nearness
