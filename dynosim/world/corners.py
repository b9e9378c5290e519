"""Following a route from corner to corner, for people and the robot alike."""

from typing import Protocol

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, clearance, line_is_clear

LOST = -1
_CORNER_REACH = 0.25


class Router(Protocol):
    """Finds ways around walls. The crowd is handed one, since A* lives with the planners."""

    def route(self, start: Floats, goal: Floats) -> Floats | None: ...

    def connected(self, start: Floats, goal: Floats) -> bool: ...


@compiled
def next_corner(walls: Walls, x: float, y: float, corners: Floats, current: int, margin: float) -> int:
    """The corner to head for: a later one once the way to it is clear, or `LOST` if this one is hidden."""
    # Someone already close to a wall may carry on at that distance.
    margin = 0.9 * clearance(walls, x, y, margin / 0.9)
    for index in range(current + 1, len(corners)):
        corner_x, corner_y = corners[index, 0], corners[index, 1]
        reached = length(corners[current, 0] - x, corners[current, 1] - y) < _CORNER_REACH
        needed = 0.0 if reached else min(margin, 0.9 * clearance(walls, corner_x, corner_y, margin / 0.9))
        if not line_is_clear(walls, x, y, corner_x, corner_y, needed):
            break
        current = index
    return current if line_is_clear(walls, x, y, corners[current, 0], corners[current, 1], 0.02) else LOST
