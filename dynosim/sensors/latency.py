"""Sensor latency: readings are taken from the truth as it was a while ago."""

from collections import deque
from dataclasses import fields, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, rows_of
from dynosim.core.geometry import driven
from dynosim.core.records import Command, People, RobotState


class Moment(NamedTuple):
    time: float
    robot: RobotState
    people: People


class DelayLine:
    """Gives back the truth of `latency` seconds ago, which may lie between two ticks.

    Before the first tick the robot stood still, and people walked as they then did, so the first times are negative.
    """

    delayed: Moment  # the last that `push` gave

    def __init__(self, latency: float) -> None:
        self._latency = latency
        self._moments: deque[Moment] = deque()  # from the last one at or before `delayed`

    def push(self, now: Moment) -> Moment:
        """The robot's `motion` in the result is its mean since the previous result."""
        if not self._latency:
            self.delayed = now
            return now
        moments, time = self._moments, round(now.time - self._latency, 9)
        since = self.delayed.time if moments else time
        # A crowd may go on writing into its arrays.
        people = People(*(getattr(now.people, part.name).copy() for part in fields(People)))
        moments.append(Moment(now.time, replace(now.robot, pose=now.robot.pose.copy()), people))
        v, lateral, omega = (self._travel(since, time) / max(time - since, 1e-9)).tolist()
        while len(moments) > 1 and moments[1].time <= time:
            moments.popleft()
        before = moments[0]
        pose = driven(before.robot.pose, self._travel(before.time, time))
        robot = replace(before.robot, pose=pose, motion=Command(v, omega, lateral))
        self.delayed = Moment(time, robot, self._people_at(time))
        return self.delayed

    def _travel(self, start: float, end: float) -> Floats:
        """Forward, lateral and turn between two times."""
        total = np.zeros(3)
        for before, after in pairwise(self._moments):
            motion, overlap = after.robot.motion, min(end, after.time) - max(start, before.time)
            total += max(overlap, 0.0) * np.array([motion.v, motion.lateral, motion.omega])
        return total

    def _people_at(self, time: float) -> People:
        before = self._moments[0]
        velocities = before.people.velocities.copy()
        if time > before.time:
            after = self._moments[1]
            rows = rows_of(before.people.ids, after.people.ids)
            steps = after.people.positions[rows[rows >= 0]] - before.people.positions[rows >= 0]
            velocities[rows >= 0] = steps / (after.time - before.time)
        return replace(before.people, positions=before.people.positions + (time - before.time) * velocities)
