"""Simulated sensors: odometry, the ideal detector and the lidar, with their latency."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.geometry import driven, to_polar, to_world, wrap_all
from dynosim.core.records import NO_ID, Command, Detections, Objects, Observation, People, RobotState, Scan
from dynosim.core.settings import draw
from dynosim.sensors.lidar import MIN_RANGE, Lidar, RobotShapes, at_shin_height
from dynosim.world.grid import polygon_edges
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.walls import Walls
from dynosim.world.world import World


class TrueState(NamedTuple):
    """The true state at one time."""

    time: float
    robot: RobotState
    people: People  # and the other robots, as discs


class _StateHistory:
    """Returns the true state of `latency` seconds ago, interpolated between ticks.

    The first results have negative times. Before time 0 the robot is at rest, and people have constant velocity.
    """

    delayed: TrueState  # the last result of `push`

    def __init__(self, latency: float) -> None:
        self._latency = latency
        self._states: deque[TrueState] = deque()  # from the last state at or before `delayed`

    def push(self, now: TrueState) -> TrueState:
        """Store the current state and return the delayed one. Its `robot.motion` is the mean since the last result."""
        if not self._latency:
            self.delayed = now
            return now
        states, time = self._states, round(now.time - self._latency, 9)
        since = self.delayed.time if states else time
        # Copy, since a crowd may change its arrays in place.
        people = now.people.select(np.arange(len(now.people.ids)))
        states.append(TrueState(now.time, replace(now.robot, pose=now.robot.pose.copy()), people))
        v, lateral, omega = (self._integrate_motion(since, time) / max(time - since, 1e-9)).tolist()
        while len(states) > 1 and states[1].time <= time:
            states.popleft()
        before = states[0]
        pose = driven(before.robot.pose, self._integrate_motion(before.time, time))
        robot = replace(before.robot, pose=pose, motion=Command(v, omega, lateral))
        self.delayed = TrueState(time, robot, self._people_at(time))
        return self.delayed

    def _integrate_motion(self, start: float, end: float) -> Floats:
        """The robot's integrated (forward, lateral, turn) motion between two times."""
        total = np.zeros(3)
        for before, after in pairwise(self._states):
            motion, overlap = after.robot.motion, min(end, after.time) - max(start, before.time)
            total += max(overlap, 0.0) * np.array([motion.v, motion.lateral, motion.omega])
        return total

    def _people_at(self, time: float) -> People:
        before = self._states[0]
        velocities = before.people.velocities.copy()
        if time > before.time:
            after = self._states[1]
            rows = rows_of(before.people.ids, after.people.ids)
            steps = after.people.positions.take(rows, 0) - before.people.positions if len(after.people.ids) else 0.0
            np.copyto(velocities, steps / (after.time - before.time), where=rows[:, None] >= 0)
        return replace(before.people, positions=before.people.positions + (time - before.time) * velocities)


class Sensors:
    """Odometry, the lidar, and the ideal detector of people, other robots and landmarks.

    `outlines` has each other robot by its id: its corners about the centre of its disc, or none if it is round.
    """

    def __init__(
        self,
        settings: SensorSettings,
        world: World,
        landmarks: Floats,
        *,
        holonomic: bool,
        seed: int,
        outlines: Mapping[int, Floats] | None = None,
    ) -> None:
        self._settings = settings
        # Only the lidar's `world` gets furniture; the detector sees over it.
        self.world = self._detector_world = self._floor_plan = self._without_doors = world
        self._outlines = outlines or {}
        self._landmarks = landmarks
        self._holonomic = holonomic
        has_walls = not world.is_open or len(world.doorways.segments)
        has_lidar = has_walls if settings.lidar.enabled is None else settings.lidar.enabled
        self._lidar = Lidar(settings.lidar, settings.noise.lidar, seed) if has_lidar else None
        self._odometry_rng = seeds.stream(seed, "odometry")
        self._detection_rng = seeds.stream(seed, "detections")
        self._robot_rng = seeds.stream(seed, "robot detections")
        self._delay = _StateHistory(settings.latency)
        self._furnished = world
        self._closed_doors: Floats | None = None
        errors, rng = settings.odometry, seeds.stream(seed, "odometry errors")
        self._scale, self._turn_scale = 1 + draw(errors.scale_error, rng), 1 + draw(errors.turn_scale_error, rng)
        self._drift = draw(errors.drift, rng)

    @property
    def sensed(self) -> TrueState:
        """The true state that the last observation measured, `latency` seconds before `observe` was called."""
        return self._delay.delayed

    @property
    def occluding_walls(self) -> Walls:
        """What a detector cannot see through: the floor plan and the closed doors."""
        return self._detector_world.walls

    def furnish(self, world: World, objects: Objects, closed_doors: Floats | None = None) -> None:
        """Update the furniture and the doors. `world` is the floor plan with the furniture as solid boxes."""
        if world is self._furnished and closed_doors is self._closed_doors:
            return
        if world is not self._furnished:
            is_low = self._settings.lidar.height == "shin"
            self._without_doors = at_shin_height(self._floor_plan, objects) if is_low else world
        self._furnished, self._closed_doors = world, closed_doors
        doors = np.empty((0, 4)) if closed_doors is None else closed_doors
        self.world, self._detector_world = self._without_doors.with_walls(doors), self._floor_plan.with_walls(doors)

    def observe(self, time: float, robot: RobotState, bodies: People) -> Observation:
        """The readings that arrive at `time`, stamped with the time at which they were taken.

        `bodies` holds the people, and then the other robots as discs.
        """
        time, robot, bodies = self.sense(time, robot, bodies)
        people, robots = self._people_and_robots(bodies)
        seen_people, rng = Detections(), self._detection_rng
        if ideal := self._settings.detector == "ideal":
            seen_people = self._detect(robot.pose, people.ids, people.positions, bodies, rng)
        if ideal and robots is not None:  # with a stream of their own, so that one out of sight changes no reading
            seen = self._detect(robot.pose, robots.ids, robots.positions, bodies, self._robot_rng)
            names = ("ids", "ranges", "bearings")
            seen_people = Detections(*[np.append(getattr(seen_people, name), getattr(seen, name)) for name in names])
        seen_landmarks = self._detect(robot.pose, np.arange(1, len(self._landmarks) + 1), self._landmarks, bodies, rng)
        return Observation(
            time,
            self._odometry(robot.motion),
            self._add_clutter(seen_people, self._settings.clutter) if ideal else seen_people,
            self._add_clutter(seen_landmarks, clutter=0.0),
            self.scan(),
        )

    def sense(self, time: float, robot: RobotState, bodies: People) -> TrueState:
        """The first part of `observe`: store the true state, and give the one that is measured now."""
        return self._delay.push(TrueState(time, robot, bodies))

    def scan(self) -> Scan | None:
        """The lidar's sweep of the `sensed` state; None without a lidar."""
        if self._lidar is None:
            return None
        time, robot, bodies = self.sensed
        people, robots = self._people_and_robots(bodies)
        return self._lidar.scan(time, self.world, robot.pose, people, self._shapes(robots))

    def _people_and_robots(self, bodies: People) -> tuple[People, People | None]:
        if not self._outlines:
            return bodies, None
        is_person = np.arange(len(bodies.ids)) < len(bodies.ids) - len(self._outlines)
        return bodies.select(is_person), bodies.select(~is_person)

    def _shapes(self, robots: People | None) -> RobotShapes | None:
        if robots is None:
            return None
        outlines = [self._outlines[identity] for identity in robots.ids.tolist()]
        poses = np.column_stack([robots.positions, robots.headings])
        corners = [to_world(pose, outline) for pose, outline in zip(poses, outlines, strict=True) if len(outline)]
        discs = np.column_stack([robots.positions, robots.radii])[[not len(outline) for outline in outlines]]
        return RobotShapes(discs, np.vstack([np.empty((0, 4)), *map(polygon_edges, corners)]))

    def _odometry(self, motion: Command) -> Command:
        """Wheel radius error scales the speed, track width error scales the turn rate, and unequal wheels add drift."""
        noise = self._settings.noise
        v, omega, lateral = self._odometry_rng.standard_normal(3).tolist()
        return Command(
            self._scale * motion.v + noise.speed * v,
            self._turn_scale * motion.omega + self._drift * motion.v + noise.turn_rate * omega,
            self._scale * motion.lateral + noise.speed * lateral if self._holonomic else 0.0,
        )

    def _detect(
        self, pose: Floats, ids: Ints, positions: Floats, bodies: People, rng: np.random.Generator
    ) -> Detections:
        if not len(ids):
            return Detections()
        settings, (ranges, bearings) = self._settings, to_polar(pose, positions)
        seen = in_view(settings, self._detector_world.walls, pose, positions, bodies.positions, bodies.radii)
        seen &= rng.random(len(ids)) >= settings.miss_rate
        noise = rng.standard_normal((2, len(ids)))
        ranges = np.maximum(ranges + settings.noise.range * noise[0], MIN_RANGE)
        return Detections(ids[seen], ranges[seen], wrap_all(bearings + settings.noise.bearing * noise[1])[seen])

    def _add_clutter(self, true: Detections, clutter: float) -> Detections:
        """Add clutter and drop ids as configured. Sort by bearing, so that the order does not reveal identities."""
        settings, rng = self._settings, self._detection_rng
        if settings.ids and not clutter:
            return true
        count = rng.poisson(clutter)
        ranges = np.append(true.ranges, np.maximum(settings.range * np.sqrt(rng.random(count)), MIN_RANGE))
        bearings = np.append(true.bearings, (rng.random(count) - 0.5) * min(settings.field_of_view, math.tau))
        ids = np.full(len(ranges), NO_ID)
        if settings.ids:
            ids[: len(true.ids)] = true.ids
        order = np.argsort(bearings)
        return Detections(ids[order], ranges[order], bearings[order])
