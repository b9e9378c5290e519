"""Simulated sensors: odometry, the ideal detector and the lidar, with their latency."""

import math
from collections import deque
from dataclasses import fields, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.geometry import driven, to_polar, wrap_all
from dynosim.core.records import NO_ID, Command, Detections, Objects, Observation, People, RobotState
from dynosim.core.settings import draw
from dynosim.sensors.lidar import MIN_RANGE, Lidar, at_shin_height
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.visibility import in_view
from dynosim.world.world import World


class TrueState(NamedTuple):
    """The true state at one time."""

    time: float
    robot: RobotState
    people: People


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
        people = People(*(getattr(now.people, part.name).copy() for part in fields(People)))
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
            steps = after.people.positions[rows[rows >= 0]] - before.people.positions[rows >= 0]
            velocities[rows >= 0] = steps / (after.time - before.time)
        return replace(before.people, positions=before.people.positions + (time - before.time) * velocities)


class Sensors:
    """Odometry, the lidar, and the ideal detector of people and landmarks."""

    def __init__(
        self, settings: SensorSettings, world: World, landmarks: Floats, *, holonomic: bool, seed: int
    ) -> None:
        self._settings = settings
        self.world = self._floor_plan = world  # only the lidar's `world` gets furniture; the detector sees over it
        self._landmarks = landmarks
        self._holonomic = holonomic
        has_lidar = not world.is_open if settings.lidar.enabled is None else settings.lidar.enabled
        self._lidar = Lidar(settings.lidar, settings.noise.lidar, seed) if has_lidar else None
        self._odometry_rng = seeds.stream(seed, "odometry")
        self._detection_rng = seeds.stream(seed, "detections")
        self._delay = _StateHistory(settings.latency)
        self._furnished = world
        errors, rng = settings.odometry, seeds.stream(seed, "odometry errors")
        self._scale, self._turn_scale = 1 + draw(errors.scale_error, rng), 1 + draw(errors.turn_scale_error, rng)
        self._drift = draw(errors.drift, rng)

    @property
    def sensed(self) -> TrueState:
        """The true state that the last observation measured, `latency` seconds before `observe` was called."""
        return self._delay.delayed

    def furnish(self, world: World, objects: Objects) -> None:
        """Update the furniture. `world` is the floor plan with the furniture among `objects` as solid boxes."""
        if world is not self._furnished:
            self._furnished = world
            self.world = at_shin_height(self._floor_plan, objects) if self._settings.lidar.height == "shin" else world

    def observe(self, time: float, robot: RobotState, people: People) -> Observation:
        """The readings that arrive at `time`, stamped with the time at which they were taken."""
        time, robot, people = self._delay.push(TrueState(time, robot, people))
        landmark_ids = np.arange(1, len(self._landmarks) + 1)
        ideal = self._settings.detector == "ideal"
        seen_people = self._detect(robot.pose, people.ids, people.positions, people) if ideal else Detections()
        seen_landmarks = self._detect(robot.pose, landmark_ids, self._landmarks, people)
        return Observation(
            time,
            self._odometry(robot.motion),
            self._add_clutter(seen_people, self._settings.clutter) if ideal else seen_people,
            self._add_clutter(seen_landmarks, clutter=0.0),
            self._lidar.scan(time, self.world, robot.pose, people) if self._lidar else None,
        )

    def _odometry(self, motion: Command) -> Command:
        """Wheel radius error scales the speed, track width error scales the turn rate, and unequal wheels add drift."""
        noise = self._settings.noise
        v, omega, lateral = self._odometry_rng.standard_normal(3).tolist()
        return Command(
            self._scale * motion.v + noise.speed * v,
            self._turn_scale * motion.omega + self._drift * motion.v + noise.turn_rate * omega,
            self._scale * motion.lateral + noise.speed * lateral if self._holonomic else 0.0,
        )

    def _detect(self, pose: Floats, ids: Ints, positions: Floats, people: People) -> Detections:
        if not len(ids):
            return Detections()
        settings, rng = self._settings, self._detection_rng
        ranges, bearings = to_polar(pose, positions)
        seen = in_view(settings, self._floor_plan.walls, pose, positions, people.positions, people.radii)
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
