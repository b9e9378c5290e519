"""The true state of the doors, which open for those who come and never close on anyone."""

from collections.abc import Iterator

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.errors import InputError
from dynosim.core.geometry import distance_to_segment, length, ray_to_segment
from dynosim.core.records import People
from dynosim.world.doors import DoorSettings
from dynosim.world.world import World

_SENSOR_RANGE = 1.5  # m from a body's centre, within which an automatic door opens
_ARM_LENGTH = 0.6  # m from a person's body, at which they open a door that they walk towards
_MIN_SPEED = 0.1  # m/s; someone who is slower walks towards nothing
_HOLD_GAP = 0.25  # m from a body, within which an open door does not close
_HOLD_TIME = 2.0  # s; nor does it close on someone who would reach it this soon, since they could not stop
_OPEN_TIMES = {"manual": 5.0, "automatic": 1.0, "locked": 0.0}  # s
_JAMB_TOLERANCE = 0.14  # m by which each end of a door may reach into a wall


class Doors:
    """`is_open` and `closed` are replaced when a door moves, and never changed in place."""

    def __init__(self, settings: tuple[DoorSettings, ...], floor_plan: World) -> None:
        for index, fault in misplaced_doors(floor_plan):
            raise InputError(f"world.doors.{index}: {fault}")
        self._segments, self._automatic = floor_plan.doorways
        self._locked = np.array([door.kind == "locked" for door in settings], bool)
        self._open_times = np.array([_OPEN_TIMES[d.kind] if d.open_time is None else d.open_time for d in settings])
        self._close_at = np.full(len(settings), -np.inf)
        self.locked: Floats = self._segments[self._locked]
        self.is_open: Bools = np.zeros(len(settings), bool)
        self.closed: Floats = self._segments

    def update(self, time: float, dt: float, people: People, robots: People) -> None:
        """Open and close the doors for the tick that begins at `time`. One with a robot in it at the start is open."""
        bodies = people.joined(robots)
        states = np.column_stack([bodies.positions, bodies.velocities, bodies.radii])
        opened, held = _users(self._segments, self._automatic, states, len(people.ids) if time else len(states), dt)
        opened &= ~self._locked
        self._close_at[opened] = time + self._open_times[opened]
        is_open = opened | (self.is_open & (held | (time < self._close_at - 1e-9)))
        if (is_open != self.is_open).any():
            self.is_open, self.closed = is_open, self._segments[~is_open]


def misplaced_doors(floor_plan: World) -> Iterator[tuple[int, str]]:
    """The index of each door that is not in an opening of its own, and what is wrong with it."""
    segments = floor_plan.doorways.segments
    for index, (start, end) in enumerate(segments.reshape(-1, 2, 2)):
        inset = _JAMB_TOLERANCE * (end - start) / np.linalg.norm(end - start)
        name = f"the door from ({start[0]:g}, {start[1]:g}) to ({end[0]:g}, {end[1]:g})"
        if floor_plan.is_solid((start + end)[None] / 2)[0] or not floor_plan.line_is_clear(
            start + inset, end - inset, 0.01
        ):
            yield index, f"{name} crosses a wall or lies on one; leave a gap in the wall, and put the door across it"
        elif not World(segments[:index]).line_is_clear(start + inset, end - inset, 0.01):
            yield index, f"{name} overlaps an earlier door; remove one of them"


@compiled
def _users(doors: Floats, automatic: Bools, bodies: Floats, people: int, dt: float) -> tuple[Bools, Bools]:
    """Which doors someone opens, and which someone keeps from closing.

    `bodies` has rows of x, y, vx, vy and radius. Only the first `people` of them can open a manual door.
    """
    opened, held = np.zeros(len(doors), np.bool_), np.zeros(len(doors), np.bool_)
    for door in range(len(doors)):
        x1, y1, x2, y2 = doors[door]
        for row in range(len(bodies)):
            x, y, vx, vy, radius = bodies[row]
            distance, speed = distance_to_segment(x, y, x1, y1, x2, y2), length(vx, vy)
            seconds = ray_to_segment(x, y, vx, vy, x1, y1, x2, y2) if speed > _MIN_SPEED else np.inf
            is_close = distance < radius + _HOLD_GAP
            held[door] |= is_close or seconds < _HOLD_TIME
            if automatic[door]:
                opened[door] |= is_close or distance <= _SENSOR_RANGE
            elif row < people:  # someone who is pushed against a door opens it too
                touches = distance_to_segment(x + vx * dt, y + vy * dt, x1, y1, x2, y2) < radius
                opened[door] |= touches or (speed > _MIN_SPEED and seconds * speed < radius + _ARM_LENGTH + speed * dt)
    return opened, held
