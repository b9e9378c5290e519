"""Checks at every physics step for collisions and near misses, and whether the robot was at fault."""

import math
from collections.abc import Sequence

import numpy as np

from dynosim.agents.bodies import CrowdSweep
from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.records import People, RobotState
from dynosim.world.footprint import Footprint, Gap, gap_to_point, gap_to_robot, gap_to_walls
from dynosim.world.walls import Walls

PERSONAL_SPACE = 0.5  # metres between surfaces; a smaller gap to a person counts as an intrusion
_WALL_RANGE = 5.0  # metres; walls further away are not searched for the minimum clearance
_MIN_FAULT_SPEED = 0.01  # m/s; a robot that closes in more slowly is not at fault
_NEAR_MISS_GAP = 0.2  # metres between surfaces, which one wrong step or a late track would close
_NEAR_MISS_SPEED = 0.1  # m/s at which the robot's own motion must narrow that gap
_ENCOUNTER_GAP = 0.5  # metres that someone must get away before they can count again
_APPEARED, _NEAR, _MISSED = range(3)  # the rows of flags from `_gap_to_people`
_NOBODY_APPEARING = np.zeros((0, 0), bool)


class ContactMonitor:
    """Tracks the smallest gaps so far between surfaces. A negative gap is a collision."""

    def __init__(self, walls: Walls, body: Footprint) -> None:
        self.person_gap = math.inf
        self.wall_gap = math.inf
        self.robot_gap = math.inf
        self.at_fault: bool | None = None  # whether the robot's point of first contact was moving into the contact
        self.near_misses = 0
        self.walls = walls
        self._body = body
        self._appeared: set[int] = set()
        self._counted: set[int] = set()  # those whose present encounter has had its near miss

    @property
    def appearances(self) -> int:
        """Recorded people who touched the robot in their first second."""
        return len(self._appeared)

    @property
    def collision(self) -> str | None:
        """What the robot has touched: `person`, `robot`, `wall` or None. A closed door counts as a wall."""
        if self.person_gap < 0:
            return "person"
        return "robot" if self.robot_gap < 0 else "wall" if self.wall_gap < 0 else None

    def check(self, robot: Floats, crowd: CrowdSweep, others: Sequence[tuple[Footprint, Floats]] = ()) -> None:
        """`robot` holds (x, y, vx, vy, heading, turn rate) after each physics step, as does each of the `others`."""
        appearing = _NOBODY_APPEARING if crowd.appearing is None else crowd.appearing
        gap, closing, flags = _gap_to_people(robot, self._body, crowd.positions, crowd.radii, appearing)
        if self._counted or gap < _NEAR_MISS_GAP:
            new = set(crowd.ids[flags[_MISSED]].tolist()) - self._counted
            self.near_misses += len(new)
            self._counted = new | (self._counted & set(crowd.ids[flags[_NEAR]].tolist()))
        if crowd.appearing is not None:
            self._appeared.update(crowd.ids[flags[_APPEARED]].tolist())
        self.person_gap = min(self.person_gap, gap)
        for other in others:
            if (robot_closing := self._check_robot(robot, *other)) is not None and gap >= 0:
                gap, closing = self.robot_gap, robot_closing
        if self.walls.rows:
            wall_gap, wall_closing = _gap_to_walls(robot, self._body, self.walls, min(self.wall_gap, _WALL_RANGE))
            self.wall_gap, closing = min(self.wall_gap, wall_gap), closing if gap < 0 else wall_closing
        if self.at_fault is None and self.collision:
            self.at_fault = bool(closing > _MIN_FAULT_SPEED)

    def gap_to_walls(self, pose: Floats) -> float:
        """At one instant; infinite if no wall is within `_WALL_RANGE`."""
        if not self.walls.rows:
            return math.inf
        x, y, heading = pose.tolist()
        gap = gap_to_walls(self._body, self.walls, x, y, heading, _WALL_RANGE)[0]
        return gap if gap < _WALL_RANGE else math.inf

    def _check_robot(self, robot: Floats, body: Footprint, other: Floats) -> float | None:
        """Lower `robot_gap`. Returns the closing speed at the first contact, if there is one."""
        bounds = np.hypot(*(robot[:, :2] - other[:, :2]).T) - self._body.radius - body.radius
        # Where no contact is possible, the gap at the nearest step is near enough to the smallest.
        for step in np.flatnonzero(bounds < 0).tolist() or [int(bounds.argmin())]:
            if bounds[step] < min(max(self.robot_gap, 0.0), _WALL_RANGE):
                gap = gap_to_robot(self._body, robot[step, [0, 1, 4]], body, other[step, [0, 1, 4]])
                self.robot_gap = min(self.robot_gap, gap[0])
                if gap[0] < 0:
                    return _closing_speed(robot, step, gap)
        return None


def proximity(body: Footprint, robot: RobotState, people: People) -> tuple[float, float]:
    """The gap to the nearest person, and the seconds until the first contact if everyone kept their velocity.

    Each is infinite if there is none. For the time, a polygon counts as the disc that gives each person's present gap.
    """
    return _proximity(body, robot.pose, robot.velocity, people.positions, people.velocities, people.radii)


@compiled
def _proximity(
    body: Footprint, pose: Floats, velocity: Floats, positions: Floats, velocities: Floats, radii: Floats
) -> tuple[float, float]:
    smallest = soonest = math.inf
    for person in range(len(radii)):
        x, y = positions[person, 0], positions[person, 1]
        gap = gap_to_point(body, pose[0], pose[1], pose[2], x, y)[0] - radii[person]
        dx, dy = x - pose[0], y - pose[1]
        vx, vy = velocity[0] - velocities[person, 0], velocity[1] - velocities[person, 1]
        approach, excess = dx * vx + dy * vy, gap * (2 * length(dx, dy) - gap)  # distance² less that at contact
        discriminant = approach**2 - (vx * vx + vy * vy) * excess
        smallest = min(smallest, gap)
        if gap <= 0:
            soonest = 0.0
        elif approach > 0 and discriminant >= 0:
            soonest = min(soonest, excess / (approach + math.sqrt(discriminant)))
    return smallest, soonest


@compiled
def _closing_speed(robot: Floats, step: int, gap: Gap) -> float:
    """How fast the robot's own motion narrows a gap."""
    return -(gap[1] * robot[step, 2] + gap[2] * robot[step, 3] + gap[3] * robot[step, 5])


@compiled
def _gap_to_people(
    robot: Floats, body: Footprint, people: Floats, radii: Floats, appearing: Bools
) -> tuple[float, float, Bools]:
    """The smallest gap, and the closing speed at the first contact.

    Then flags: who appeared overlapping the robot, who came within `_ENCOUNTER_GAP`, and who had a near miss.
    """
    smallest, closing, flags = math.inf, 0.0, np.zeros((3, len(radii)), np.bool_)
    for step in range(len(people)):
        for person in range(len(radii)):
            x, y = people[step, person, 0], people[step, person, 1]
            lower_bound = length(x - robot[step, 0], y - robot[step, 1]) - body.radius - radii[person]
            if not lower_bound < max(smallest, _ENCOUNTER_GAP):  # also for NaN, which marks someone absent
                continue
            found = gap_to_point(body, robot[step, 0], robot[step, 1], robot[step, 4], x, y)
            gap = found[0] - radii[person]
            if len(appearing) and appearing[step, person]:
                flags[_APPEARED, person] |= gap < 0
                continue
            speed = _closing_speed(robot, step, found)
            flags[_NEAR, person] |= gap < _ENCOUNTER_GAP
            flags[_MISSED, person] |= gap < _NEAR_MISS_GAP and speed > _NEAR_MISS_SPEED
            if gap < smallest:
                smallest, closing = gap, speed if smallest >= 0 else closing
    return smallest, closing, flags


@compiled
def _gap_to_walls(robot: Floats, body: Footprint, walls: Walls, reach: float) -> tuple[float, float]:
    """The smallest gap, or infinity if none is under `reach`, and the closing speed at the first contact."""
    smallest, closing = math.inf, 0.0
    for step in range(len(robot)):
        within = max(min(smallest, reach), 0.0)
        found = gap_to_walls(body, walls, robot[step, 0], robot[step, 1], robot[step, 4], within)
        if found[0] < min(smallest, within):
            closing = _closing_speed(robot, step, found) if smallest >= 0 else closing
            smallest = found[0]
    return smallest, closing
