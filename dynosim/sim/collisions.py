"""Contact between the robot and anything else, at every physics step."""

import math

import numpy as np

from dynosim.agents.bodies import CrowdSweep
from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, clearance

_WALL_REACH = 5.0
_NOBODY_APPEARING = np.zeros((0, 0), bool)


class ContactMonitor:
    """Keeps the smallest gaps so far, between surfaces. A negative one is a collision."""

    def __init__(self, walls: Walls, radius: float) -> None:
        self.person_gap = math.inf
        self.wall_gap = math.inf
        self.walls = walls
        self._radius = radius
        self._appeared: set[int] = set()

    @property
    def appearances(self) -> int:
        """Recorded people who touched the robot in their first second."""
        return len(self._appeared)

    @property
    def collision(self) -> str | None:
        return "person" if self.person_gap < 0 else "wall" if self.wall_gap < 0 else None

    def check(self, robot: Floats, crowd: CrowdSweep) -> None:
        """`robot` holds its state after each physics step."""
        appearing = _NOBODY_APPEARING if crowd.appearing is None else crowd.appearing
        gap, popped_up = _gap_to_people(robot, self._radius, crowd.positions, crowd.radii, appearing)
        if crowd.appearing is not None:
            self._appeared.update(crowd.ids[popped_up].tolist())
        self.person_gap = min(self.person_gap, gap)
        if self.walls.rows:
            self.wall_gap = min(self.wall_gap, _gap_to_walls(robot, self._radius, self.walls))


@compiled
def _gap_to_people(
    robot: Floats, radius: float, people: Floats, radii: Floats, appearing: Bools
) -> tuple[float, Bools]:
    smallest, popped_up = math.inf, np.zeros(len(radii), np.bool_)
    for step in range(len(people)):
        for person in range(len(radii)):
            dx, dy = people[step, person, 0] - robot[step, 0], people[step, person, 1] - robot[step, 1]
            gap = length(dx, dy) - radius - radii[person]
            if len(appearing) and appearing[step, person]:
                popped_up[person] |= gap < 0
            elif gap < smallest:  # false for NaN, which marks someone absent
                smallest = gap
    return smallest, popped_up


@compiled
def _gap_to_walls(robot: Floats, radius: float, walls: Walls) -> float:
    nearest = radius + _WALL_REACH
    for step in range(len(robot)):
        nearest = clearance(walls, robot[step, 0], robot[step, 1], nearest)
    return nearest - radius if nearest < radius + _WALL_REACH - 1e-9 else math.inf
