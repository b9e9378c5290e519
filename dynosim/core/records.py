"""The records that the stages of a tick exchange: one array per field, one row per person."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.geometry import wrap_all
from dynosim.core.optional import optional_module

NO_ID = -1
FIRST_ROBOT_ID = 900_000  # plus its number, a robot's id where it is listed among people


@dataclass(frozen=True, slots=True)
class People:
    """The true state of the crowd. The robot's mind never receives one."""

    ids: Ints  # (N,)
    positions: Floats  # (N, 2)
    velocities: Floats  # (N, 2)
    headings: Floats  # (N,)
    radii: Floats  # (N,)
    goals: Floats  # (N, 2), NaN where unknown
    seated: Bools | None = None  # (N,); None if nobody sits

    @classmethod
    def of_robots(cls, robots: "Sequence[RobotState]") -> "People":
        """The robots as discs, with ids from `FIRST_ROBOT_ID`."""
        rows = np.array([(*robot.pose, *robot.velocity, robot.radius) for robot in robots]).reshape(-1, 6)
        positions, headings, velocities, radii = (rows[:, part].copy() for part in (slice(2), 2, slice(3, 5), 5))
        ids, goals = FIRST_ROBOT_ID + np.arange(len(rows)), np.full((len(rows), 2), np.nan)
        return cls(ids, positions, velocities, headings, radii, goals)

    def select(self, rows: Bools | Ints) -> "People":
        """A copy of those rows."""
        seated = None if self.seated is None else self.seated[rows]
        columns = self.positions[rows], self.velocities[rows], self.headings[rows], self.radii[rows], self.goals[rows]
        return People(self.ids[rows], *columns, seated)

    def joined(self, robots: "People | None") -> "People":
        """These people, and then the robots."""
        if robots is None or not len(robots.ids):
            return self
        names = ("ids", "positions", "velocities", "headings", "radii", "goals")
        columns: list[Any] = [np.concatenate([getattr(self, name), getattr(robots, name)]) for name in names]
        columns.append(None if self.seated is None else np.append(self.seated, np.zeros(len(robots.ids), bool)))
        return People(*columns)


@dataclass(frozen=True, slots=True)
class Command:
    """A velocity in the robot's own frame, in m/s and rad/s. Only a holonomic robot uses `lateral` (to its left)."""

    v: float = 0.0
    omega: float = 0.0
    lateral: float = 0.0


@dataclass(frozen=True, slots=True)
class RobotState:
    """The true state of the robot."""

    pose: Floats  # (3,)
    velocity: Floats  # (2,), in the world frame
    motion: Command  # its velocity during the last tick
    radius: float


@dataclass(frozen=True, slots=True)
class Detections:
    """Ranges in metres and bearings in radians, from the robot's centre. An id of -1 asks for data association."""

    ids: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    ranges: Floats = field(default_factory=lambda: np.empty(0))
    bearings: Floats = field(default_factory=lambda: np.empty(0))
    sigmas: Floats | None = None  # metres, in any direction, if the detector gives them; else `sensors.noise` applies
    evidence: Floats | None = None  # the log odds that each is a person, if the detector gives them

    def select(self, rows: Bools) -> "Detections":
        """The detections in the rows that are true."""
        extras = (None if column is None else column[rows] for column in (self.sigmas, self.evidence))
        return Detections(self.ids[rows], self.ranges[rows], self.bearings[rows], *extras)


@dataclass(frozen=True, slots=True)
class Scan:
    """One sweep of a 2D lidar. As in REP 117, a range is inf for no return, −inf if too close, and NaN if invalid."""

    bearings: Floats  # (B,), radians from the robot's heading, however the lidar is mounted
    ranges: Floats  # (B,), metres from the lidar
    origin: tuple[float, float] = (0.0, 0.0)  # the lidar's position in the robot's frame
    reach: float = math.inf  # the lidar's maximum range, if known
    beam_times: Floats | None = None  # (B,), seconds after the observation's time at which each beam was taken

    def points(self) -> Floats:
        """The returns in the robot's frame, (B, 2), with NaN for the beams that have none."""
        ranges = np.where(np.isfinite(self.ranges), self.ranges, np.nan)
        return np.column_stack([ranges * np.cos(self.bearings), ranges * np.sin(self.bearings)]) + self.origin


@dataclass(frozen=True, slots=True)
class Objects:
    """Boxes in the world, upright and turned by their yaw."""

    ids: tuple[str, ...]
    labels: tuple[str, ...]
    positions: Floats  # (N, 3), of the centres
    yaws: Floats  # (N,)
    sizes: Floats  # (N, 3)


@dataclass(frozen=True, slots=True)
class ObjectDetections:
    """One frame of an object detector, in the robot's frame. It gives labels and appearance embeddings, but no ids."""

    labels: tuple[str, ...]
    positions: Floats  # (N, 3)
    yaws: Floats  # (N,)
    sizes: Floats  # (N, 3)
    embeddings: Floats  # (N, D); D may be 0


@dataclass(frozen=True, slots=True)
class Observation:
    """All that the robot senses at one time. Leave out what it has no sensor for.

    `time` is in seconds, on any clock that runs forwards. `odometry` is its mean velocity since the last observation,
    or None without any. `people`, `landmarks`, `scan` and `objects` are in the robot's own frame.
    """

    time: float
    odometry: Command | None = Command()
    people: Detections = field(default_factory=Detections)
    landmarks: Detections = field(default_factory=Detections)
    scan: Scan | None = None
    objects: ObjectDetections | None = None
    sentences: tuple[str, ...] = ()  # what has been said to it since the last observation
    manipulated: bool | None = None  # whether the pick or place that it last asked for worked, once that is known
    truth: "Truth | None" = None  # only with `perception: oracle`


@dataclass(frozen=True, slots=True)
class Tracks:
    """Estimated people, a row each, in metres and seconds.

    `positions` and `velocities` (N, 2) lie along the world's axes. `covariances` (N, 4, 4) are relative to the robot.
    `unseen` is the time since each was last detected.
    """

    ids: Ints  # (N,)
    positions: Floats  # (N, 2)
    velocities: Floats  # (N, 2)
    covariances: Floats  # (N, 4, 4), over x, y, vx, vy
    radii: Floats  # (N,)
    unseen: Floats  # (N,), seconds since the last detection

    @classmethod
    def exactly(cls, people: People, rows: Bools | Ints | slice = slice(None)) -> "Tracks":
        """Those `rows` of the true people, as tracks with zero covariance."""
        if isinstance(rows, slice) or rows.dtype == bool:  # `take` is several times faster, but needs indices
            rows = np.arange(len(people.ids))[rows]
        positions, velocities, count = people.positions.take(rows, 0), people.velocities.take(rows, 0), len(rows)
        return cls(
            people.ids[rows], positions, velocities, np.zeros((count, 4, 4)), people.radii[rows], np.zeros(count)
        )


@dataclass(frozen=True, slots=True)
class Forecast:
    """Where each tracked person will be, in the rows of `Tracks`.

    A prior that gives `samples` may leave out the means and covariances, which are then those of the samples.
    """

    times: Floats  # (H,), seconds ahead
    means: Floats = field(default_factory=lambda: np.empty(0))  # (N, H, 2)
    covariances: Floats = field(default_factory=lambda: np.empty(0))  # (N, H, 2, 2), relative to the robot
    samples: Floats | None = None  # (N, S, H, 2), from priors that draw them


@dataclass(frozen=True, slots=True)
class Landmarks:
    ids: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    positions: Floats = field(default_factory=lambda: np.empty((0, 2)))


@dataclass(frozen=True, slots=True)
class Truth:
    """The true state, which the mind gets only with `perception: oracle`."""

    pose: Floats  # (3,)
    motion: Command
    people: Tracks  # those within the sensor's range
    landmarks: Landmarks


@dataclass(frozen=True, slots=True)
class Correction:
    """How a loop closure deformed the map: poses along the robot's past path, before it and after."""

    before: Floats  # (K, 3)
    after: Floats  # (K, 3)
    times: Floats | None = None  # (K,), ascending: when the robot was at each pose

    def apply(self, points: Floats, seen_at: Floats | None = None) -> tuple[Floats, Floats]:
        """Where `points` (N, 2) are now, and the angle by which each has turned.

        Each follows the pose from which it was seen, at its time in `seen_at`, or else the nearest pose.
        """
        if seen_at is None or self.times is None:
            from scipy.spatial import KDTree

            nearest = KDTree(self.before[:, :2]).query(points)[1]
        else:
            nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, seen_at)
        before, after = self.before[nearest], self.after[nearest]
        turns = wrap_all(after[:, 2] - before[:, 2])
        offsets = ((points - before[:, :2]) @ [1, 1j]) * np.exp(1j * turns)
        return after[:, :2] + np.column_stack([offsets.real, offsets.imag]), turns


@dataclass(frozen=True, slots=True)
class Belief:
    """The robot's estimate of its own state and of the people's. It is all that a planner gets.

    `pose` is x and y in metres and the heading in radians, in the map's frame. `people` holds a row for each tracked
    person, and `forecast` their futures in the same rows.
    """

    time: float
    pose: Floats  # (3,)
    pose_covariance: Floats  # (3, 3), along the world's axes
    motion: Command  # its own velocity, as measured
    people: Tracks
    forecast: Forecast
    landmarks: Landmarks = field(default_factory=Landmarks)
    scan: Scan | None = None
    correction: Correction | None = None  # on the tick at which a loop closure moved the map
    suspects: Tracks | None = None  # unconfirmed tracks, if there are any


@dataclass(frozen=True, slots=True)
class Plan:
    """A command, with the planned path and the planner's status."""

    command: Command
    path: Floats | None = None  # (H, 2), the planned positions
    safe: bool = True  # False: no safe plan exists, and this is the least unsafe one
    solver_failed: bool = False


@dataclass(frozen=True, slots=True)
class Manipulation:
    """A request to the robot's arm."""

    kind: Literal["pick", "place"]
    label: str
    position: Floats  # (2,), in the robot's frame


@dataclass(frozen=True, slots=True)
class Trajectories:
    """Recorded people, one row per sample, sorted by episode, then id, then time."""

    episodes: Ints
    ids: Ints
    times: Floats
    positions: Floats  # (R, 2)
    velocities: Floats  # (R, 2)

    def to_pandas(self) -> Any:
        """As a `pandas.DataFrame` with the columns episode, id, time, x, y, vx and vy."""
        columns = (self.episodes, self.ids, self.times, *self.positions.T, *self.velocities.T)
        names = ("episode", "id", "time", "x", "y", "vx", "vy")
        return optional_module("pandas", "a data frame").DataFrame(dict(zip(names, columns, strict=True)))


@dataclass(frozen=True, slots=True)
class OccupancyMap:
    """A map as a grid. `blocked[row, column]` has row 0 at the bottom; unknown cells are blocked."""

    blocked: np.ndarray
    resolution: float
    origin: Floats  # (3,), the pose of the lower-left corner
    unknown: np.ndarray | None = None  # which of the blocked cells have never been seen
