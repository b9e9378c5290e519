"""Follows a route from corner to corner, for both people and the robot."""

from typing import Protocol

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.world.walls import Walls, clearance, line_is_clear

LOST = -1  # instead of a corner's index, when a wall blocks the route
_CORNER_TOLERANCE = 0.25  # metres from a corner at which it counts as reached
_LOOKAHEAD = 3.0  # metres checked for walls; a limit keeps a tick's cost independent of the world's size


class Router(Protocol):
    """Plans routes around walls. The crowd is given one, since A* belongs to the planners package."""

    def route(self, start: Floats, goal: Floats) -> Floats | None: ...

    def connected(self, start: Floats, goal: Floats) -> bool: ...

    def for_radius(self, radius: float) -> "Router": ...


@compiled
def next_corner(walls: Walls, x: float, y: float, corners: Floats, current: int, margin: float) -> int:
    """The index of the corner to move towards: a later one once the line to it is clear, or `LOST` if blocked."""
    if current + 1 < len(corners):  # an agent that is already close to a wall may stay that close
        margin = 0.9 * clearance(walls, x, y, margin / 0.9)
    for index in range(current + 1, len(corners)):
        corner_x, corner_y = corners[index, 0], corners[index, 1]
        reached = length(corners[current, 0] - x, corners[current, 1] - y) < _CORNER_TOLERANCE
        needed = 0.0 if reached else min(margin, 0.9 * clearance(walls, corner_x, corner_y, margin / 0.9))
        if not line_is_clear(walls, x, y, corner_x, corner_y, needed):
            break
        current = index
    dx, dy = corners[current, 0] - x, corners[current, 1] - y
    share = min(_LOOKAHEAD / max(length(dx, dy), 1e-9), 1.0)
    return current if line_is_clear(walls, x, y, x + share * dx, y + share * dy, 0.02) else LOST
