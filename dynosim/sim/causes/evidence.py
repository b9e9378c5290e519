"""What the robot sensed and believed of the person or obstacle that it hit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import from_polar, move_with, to_world
from dynosim.core.interpolation import resample
from dynosim.core.records import FIRST_ROBOT_ID, Belief, Objects, Observation, People
from dynosim.planners.people import WALKING_SPEED, with_walking_suspects
from dynosim.sim.frames import Frame
from dynosim.sim.matching import BODY_REACH, TRACKED_DISTANCE, gaps_to_people, match_points, truth_at
from dynosim.sim.scenarios.scenario import RobotSettings
from dynosim.world.doors import Doorways
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.objects import footprints, is_furniture, nearest_furniture
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.walls import nearest_wall
from dynosim.world.world import World

LOOKBACK = 10.0  # s of frames that are kept as evidence; long enough for the slowest preset to leave someone's way
_MIN_RETURNS = 2  # on a person, for them to have reached the lidar; one can be noise
_OBSTACLE_REACH = 0.3  # m from the point of contact, within which a return or a mark shows the obstacle


@dataclass(frozen=True)
class Ending:
    """The last frames of an episode, and the facts that stayed the same. It comes from an episode or a recording."""

    frames: Sequence[Frame]  # with the other robots among their people
    dt: float
    robot: RobotSettings
    sensors: SensorSettings
    floor_plan: World
    goal: Floats | None
    safety: bool  # whether the planner also got the unconfirmed tracks that walk

    @cached_property
    def times(self) -> Floats:
        return np.array([frame.time for frame in self.frames])

    @cached_property
    def body(self) -> Footprint:
        return Footprint.of(self.robot)

    @cached_property
    def furnished(self) -> World:
        """The floor plan with the furniture, as it was at the end."""
        objects = self.frames[-1].objects
        return self.floor_plan.with_polygons(footprints(objects)[is_furniture(objects)]) if objects else self.floor_plan

    @cached_property
    def closed_doors(self) -> Doorways:
        """Those that were closed in the last tick."""
        doors, is_open = self.floor_plan.doorways, self.frames[-2:][0].doors_open
        return doors if is_open is None else doors.select(~is_open)

    @cached_property
    def world(self) -> World:
        """All that the robot could hit in the last tick, apart from people and robots."""
        return self.furnished.with_walls(self.closed_doors.segments)

    def name_of(self, identity: int) -> str:
        discs = self.frames[-1].robot_discs
        return (
            f"robot {identity - FIRST_ROBOT_ID}"
            if discs is not None and identity in discs.ids
            else f"person {identity}"
        )

    @cached_property
    def last_tick(self) -> list[tuple[Floats, People]]:
        """The truth at several times within the last tick, since a contact can be over by its end."""
        return [truth_at(self.frames, time) for time in np.linspace(self.times[-1] - self.dt, self.times[-1], 11)[1:]]

    def pose_at(self, time: float) -> Floats:
        return truth_at(self.frames, time)[0]

    def gap_to(self, pose: Floats, point: Floats) -> float:
        """From the robot's outline at `pose`."""
        return gap_to_point(self.body, pose[0], pose[1], pose[2], point[0], point[1])[0]

    def belief_of(self, frame: Frame) -> Belief:
        assert frame.belief
        return with_walking_suspects(frame.belief) if self.safety else frame.belief


@dataclass(frozen=True, slots=True)
class MatchedTrack:
    """The track of the person who was hit, at one frame."""

    row: int
    belief: Belief
    origin: Floats  # the pose that takes the place of the belief's, to bring the track into the true frame

    def forecast(self, times: Floats) -> Floats:
        """The forecast mean at these times of the episode, in the true frame."""
        belief, ahead = self.belief, self.belief.forecast.times > 0  # a user's forecast may start at 0, or be empty
        path = np.vstack([belief.people.positions[self.row], belief.forecast.means[self.row, ahead]])
        means = resample(path, np.append(0.0, belief.forecast.times[ahead]), times - belief.time, axis=0)
        return move_with(belief.pose, self.origin, means)

    @property
    def depends_on_pose(self) -> bool:
        """A track from the robot's own sensors shares the pose's error, so that error cannot cause a contact."""
        return self.origin is self.belief.pose


class HitPerson:
    """A person, or another robot. `sensed`, `held` and `tracks` have an entry for each frame."""

    def __init__(self, ending: Ending, *, is_robot: bool = False) -> None:
        self._ending, self.id = ending, _who_was_hit(ending, is_robot)
        self.name = ending.name_of(self.id)
        present = [(frame, row) for frame in ending.frames if (row := self._row_in(frame.people)) is not None]
        self.radius = float(present[-1][0].people.radii[present[-1][1]])
        # Their velocity in the last frame is changed by the contact itself.
        self.velocity: Floats = next(frame.people.velocities[row] for frame, row in present[-2:])
        self._times = np.array([frame.time for frame, _ in present])
        self._positions = np.array([frame.people.positions[row] for frame, row in present])
        self.tracks = [self._track(frame) for frame in ending.frames]
        self.sensed: Bools = np.array([self._is_sensed(frame.observation) for frame in ending.frames])
        self.held: Bools = np.array([track is not None for track in self.tracks])
        if math.hypot(*self.velocity) < WALKING_SPEED:  # someone who stands is avoided as an obstacle just as well
            self.held |= [_is_marked(ending, frame, self._positions[-1], BODY_REACH) for frame in ending.frames]

    def path(self, times: Floats) -> Floats:
        """Their true positions: NaN before they appeared, and at constant velocity after the end."""
        known = np.append(self._times, self._times[-1] + 1.0)
        path = resample(np.vstack([self._positions, self._positions[-1] + self.velocity]), known, times, axis=0)
        return np.where(times[:, None] < known[0] - 1e-6, np.nan, path)

    def gap(self, pose: Floats, position: Floats) -> float:
        return self._ending.gap_to(pose, position) - self.radius

    def _row_in(self, people: People) -> int | None:
        return next(iter(np.flatnonzero(people.ids == self.id).tolist()), None)

    def _track(self, frame: Frame) -> MatchedTrack | None:
        if frame.belief is None:
            return None
        belief = self._ending.belief_of(frame)
        pose, people = truth_at(self._ending.frames, belief.time)
        if (row := self._row_in(people)) is None:
            return None
        # Tracks usually drift with the pose. Those of a user's estimator may be right in the world frame instead.
        best, least = None, math.inf
        for origin in (pose, belief.pose):
            points = move_with(belief.pose, origin, belief.people.positions)
            track = _match_of(row, people, points)
            if track >= 0 and (error := math.dist(points[track], people.positions[row])) < least:
                best, least = MatchedTrack(track, belief, origin), error
        return best

    def _is_sensed(self, observation: Observation | None) -> bool:
        """By the sensor that finds people."""
        if observation is None:
            return False
        if observation.truth is not None:
            return self.id in observation.truth.people.ids
        ending, detections = self._ending, observation.people
        pose, people = truth_at(ending.frames, observation.time)
        if (row := self._row_in(people)) is None:
            return False
        if ending.sensors.detector == "lidar":
            near = _returns_near(observation, pose, people.positions[row], max(BODY_REACH, self.radius + 0.1))
            off_walls = sum(ending.world.clearance(point) > 3 * ending.sensors.noise.lidar for point in near)
            return off_walls >= _MIN_RETURNS
        if ending.sensors.ids:
            return self.id in detections.ids
        points = from_polar(pose, detections.ranges, detections.bearings)
        return _match_of(row, people, points) >= 0


class HitObstacle:
    """A wall, a closed door or a piece of furniture. `sensed` and `held` have an entry for each frame."""

    radius = 0.0

    def __init__(self, ending: Ending) -> None:
        self._ending, walls, body = ending, ending.world.walls, ending.body
        poses = [pose for pose, _ in ending.last_tick]
        gaps = [max(gap_to_walls(body, walls, x, y, heading, body.radius)[0], 0.0) for x, y, heading in poses]
        self.pose = poses[int(np.argmin(gaps))]  # the first that touches
        outline = to_world(self.pose, np.vstack([body.corners, np.zeros(2)]))
        points = np.array([nearest_wall(walls, x, y, 2 * body.radius + 1.0, walls.members, 0)[1:] for x, y in outline])
        self.point: Floats = min(points, key=lambda point: ending.gap_to(self.pose, point))
        furniture = furniture_near(ending.frames[-1].objects, self.point, ending.floor_plan.clearance(self.point))
        door = door_near(ending.closed_doors, self.point, 1e-6)
        self.name = door or furniture or f"the wall at ({self.point[0]:z.1f}, {self.point[1]:z.1f})"
        # Known: on the floor plan or in the scene graph, so the robot relies on its pose to avoid it.
        self.known: Bools = np.full(len(ending.frames), ending.robot.knows_floor_plan and not door)
        if furniture:
            graphs = (frame.scene.objects if frame.scene else None for frame in ending.frames)
            self.known = np.array([bool(furniture_near(objects, self.point, _OBSTACLE_REACH)) for objects in graphs])
        self.held = self.known | [_is_marked(ending, frame, self.point, _OBSTACLE_REACH) for frame in ending.frames]
        self.sensed: Bools = np.array([self._is_sensed(frame.observation) for frame in ending.frames])

    def path(self, times: Floats) -> Floats:
        """NaN, since it is among the world's walls."""
        return np.full((len(times), 2), np.nan)

    def gap(self, pose: Floats, _: Floats) -> float:
        """To the walls near the contact. A pose that is far off may overlap others, which do not count."""
        ending, (x, y, heading) = self._ending, pose
        to_contact = ending.gap_to(pose, self.point)
        return to_contact if to_contact > 1 else gap_to_walls(ending.body, ending.world.walls, x, y, heading, 1.0)[0]

    def _is_sensed(self, observation: Observation | None) -> bool:
        if observation is None:
            return False
        return bool(
            len(_returns_near(observation, self._ending.pose_at(observation.time), self.point, _OBSTACLE_REACH))
        )


def furniture_near(objects: Objects | None, point: Floats, reach: float) -> str | None:
    """Words such as "the crate at (4.0, 2.0)" for the nearest piece of furniture, if it is within `reach`."""
    if objects is None or (nearest := nearest_furniture(objects, point, reach)) is None:
        return None
    label, (x, y, _) = objects.labels[nearest[0]], objects.positions[nearest[0]]
    return f"the {label} at ({x:z.1f}, {y:z.1f})"


def door_near(doors: Doorways, point: Floats, reach: float) -> str | None:
    """Words such as "the closed door at (5.0, 1.5)" for the nearest of these doors, if it is within `reach`."""
    distances = doors.distances(point[None])[0]
    if distances.min(initial=math.inf) >= reach:
        return None
    x, y = doors.segments[distances.argmin()].reshape(2, 2).mean(axis=0)
    return f"the closed door at ({x:z.1f}, {y:z.1f})"


def _who_was_hit(ending: Ending, is_robot: bool) -> int:
    """The one with the smallest gap in the last tick. Someone who appeared on top of the robot comes last."""
    pose, people = truth_at(ending.frames, ending.times[-1] - ending.dt)
    was_clear = set(people.ids[gaps_to_people(ending.body, pose, people) >= 0].tolist())
    candidates = [
        (ending.name_of(identity).startswith("robot") != is_robot, gap > 0.1, identity not in was_clear, gap, identity)
        for pose, people in ending.last_tick
        for gap, identity in zip(gaps_to_people(ending.body, pose, people).tolist(), people.ids.tolist(), strict=True)
    ]
    return min(candidates)[-1]


def _match_of(row: int, people: People, points: Floats) -> int:
    """The point that is paired with this person, or -1. Only their neighbours take part, since a crowd may be large."""
    near = np.flatnonzero(np.hypot(*(people.positions - people.positions[row]).T) < 4 * TRACKED_DISTANCE)
    return int(match_points(people.positions[near], points, TRACKED_DISTANCE)[near == row][0])


def _returns_near(observation: Observation, pose: Floats, point: Floats, reach: float) -> Floats:
    points = to_world(pose, observation.scan.points()) if observation.scan else np.empty((0, 2))
    return points[np.hypot(*(points - point).T) < reach]


def _is_marked(ending: Ending, frame: Frame, point: Floats, reach: float) -> bool:
    """Whether the obstacle layer has a mark near a true point, relative to the robot."""
    if frame.obstacles is None or frame.belief is None:
        return False
    marks = move_with(frame.belief.pose, ending.pose_at(frame.belief.time), frame.obstacles[:, :2])
    return bool((np.hypot(*(marks - point).T) < reach).any())
