"""Exact signed distances between a robot's footprint and points or walls.

Each query returns a `Gap`: the distance, negative for an overlap, and its derivatives with respect to the robot's x, y
and heading.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import closest_on_segment, length, ray_to_segment, to_world
from dynosim.core.robot import RobotModel
from dynosim.world.grid import polygon_edges
from dynosim.world.walls import Walls, cells_around, index_walls, members_in_row, nearest_wall, segment_at

Gap = tuple[float, float, float, float]


class Footprint(NamedTuple):
    corners: Floats  # (K, 2) in the robot's frame; empty for a disc
    radius: float  # of the disc, or to the furthest corner
    swing: float  # metres that the outline moves per radian of turn, at most; 0 for a disc

    @classmethod
    def of(cls, robot: RobotModel) -> "Footprint":
        corners = np.array(robot.footprint or (), dtype=float).reshape(-1, 2)
        return cls(corners, robot.radius, robot.radius if len(corners) else 0.0)

    @property
    def middle(self) -> Floats:
        """The centre of its bounding box in the robot's frame, which may be far from the axle."""
        return (self.corners.min(axis=0) + self.corners.max(axis=0)) / 2 if len(self.corners) else np.zeros(2)


def gap_to_robot(body: Footprint, pose: Floats, other: Footprint, other_pose: Floats) -> Gap:
    """The gap between two robots' outlines, with the derivatives for the first."""
    x, y, heading = pose.tolist()
    to_middle = gap_to_point(body, x, y, heading, *to_world(other_pose, other.middle).tolist())
    if not len(other.corners):
        return to_middle[0] - other.radius, *to_middle[1:]
    edges = index_walls(polygon_edges(to_world(other_pose, other.corners)))
    gap = gap_to_walls(body, edges, x, y, heading, abs(to_middle[0]) + other.radius)
    inside = gap_to_point(other, other_pose[0], other_pose[1], other_pose[2], *to_world(pose, body.middle).tolist())[0]
    return (inside, *gap[1:]) if inside < 0 < gap[0] else gap


@compiled
def gap_to_point(body: Footprint, x: float, y: float, heading: float, point_x: float, point_y: float) -> Gap:
    dx, dy = point_x - x, point_y - y
    if not len(body.corners):
        distance = length(dx, dy)
        if not distance:
            return -body.radius, 1.0, 0.0, 0.0
        return distance - body.radius, -dx / distance, -dy / distance, 0.0
    cos, sin = math.cos(heading), math.sin(heading)
    ahead, left = cos * dx + sin * dy, cos * dy - sin * dx
    gap, own_x, own_y = _to_outline(body.corners, ahead, left)
    return _as_gap(gap, own_x, own_y, ahead, left, cos, sin)


@compiled
def gap_to_walls(body: Footprint, walls: Walls, x: float, y: float, heading: float, reach: float) -> Gap:
    """The gap to the nearest wall. If no wall is within `reach`, the gap is `reach` and its derivatives are 0."""
    if len(body.corners):
        return polygon_to_walls(body, walls, x, y, heading, reach, 0.0, 0.0)
    distance, wall_x, wall_y = nearest_wall(walls, x, y, body.radius + reach, walls.members, 0)
    if math.isnan(wall_x):
        return reach, 0.0, 0.0, 0.0
    return distance - body.radius, (x - wall_x) / max(distance, 1e-12), (y - wall_y) / max(distance, 1e-12), 0.0


@compiled
def polygon_to_walls(
    body: Footprint, walls: Walls, x: float, y: float, heading: float, reach: float, known_x: float, known_y: float
) -> Gap:
    """Like `gap_to_walls`, but skips walls whose normal is within about 45° of (`known_x`, `known_y`)."""
    corners, cos, sin = body.corners, math.cos(heading), math.sin(heading)
    back = front = right = left = 0.0
    for corner in range(len(corners)):
        back, front = min(back, corners[corner, 0]), max(front, corners[corner, 0])
        right, left = min(right, corners[corner, 1]), max(left, corners[corner, 1])
    best = (reach, 0.0, 0.0, 0.0)
    first_column, end_column, first_row, end_row = cells_around(walls, x, y, x, y, body.radius + reach)
    for row in range(first_row, end_row):
        for member in members_in_row(walls, row, first_column, end_column):
            x1, y1, x2, y2 = segment_at(walls, member)
            ax, ay = cos * (x1 - x) + sin * (y1 - y), cos * (y1 - y) - sin * (x1 - x)
            bx, by = cos * (x2 - x) + sin * (y2 - y), cos * (y2 - y) - sin * (x2 - x)
            apart = max(min(ax, bx) - front, back - max(ax, bx), min(ay, by) - left, right - max(ay, by))
            if apart > max(best[0], 0.0):  # even the bounding boxes are further apart than the best gap
                continue
            gap, own_x, own_y, wall_x, wall_y = _to_segment(corners, ax, ay, bx, by)
            if gap < best[0]:
                found = _as_gap(gap, own_x, own_y, wall_x, wall_y, cos, sin)
                if found[1] * known_x + found[2] * known_y < 0.7:
                    best = found
    return best


@compiled
def _to_outline(corners: Floats, x: float, y: float) -> tuple[float, float, float]:
    """A point's signed distance, and the nearest point of the outline."""
    best, best_x, best_y, inside = math.inf, 0.0, 0.0, False
    for corner in range(len(corners)):
        x1, y1, x2, y2 = corners[corner - 1, 0], corners[corner - 1, 1], corners[corner, 0], corners[corner, 1]
        near_x, near_y = closest_on_segment(x, y, x1, y1, x2, y2)
        squared = (x - near_x) ** 2 + (y - near_y) ** 2
        if squared < best:
            best, best_x, best_y = squared, near_x, near_y
        if (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1):
            inside = not inside
    return -math.sqrt(best) if inside else math.sqrt(best), best_x, best_y


@compiled
def _to_segment(
    corners: Floats, ax: float, ay: float, bx: float, by: float
) -> tuple[float, float, float, float, float]:
    """The signed distance, and the nearest points on the outline and the segment. One is always a vertex."""
    best, own_x, own_y, wall_x, wall_y, overlaps = math.inf, 0.0, 0.0, 0.0, 0.0, False
    for x, y in ((ax, ay), (bx, by)):
        distance, near_x, near_y = _to_outline(corners, x, y)
        overlaps |= distance < 0
        if abs(distance) < best:
            best, own_x, own_y, wall_x, wall_y = abs(distance), near_x, near_y, x, y
    for corner in range(len(corners)):
        x, y = corners[corner, 0], corners[corner, 1]
        overlaps |= ray_to_segment(x, y, corners[corner - 1, 0] - x, corners[corner - 1, 1] - y, ax, ay, bx, by) <= 1.0
        near_x, near_y = closest_on_segment(x, y, ax, ay, bx, by)
        distance = length(x - near_x, y - near_y)
        if distance < best:
            best, own_x, own_y, wall_x, wall_y = distance, x, y, near_x, near_y
    return -max(best, 1e-9) if overlaps else best, own_x, own_y, wall_x, wall_y


@compiled
def _as_gap(gap: float, own_x: float, own_y: float, other_x: float, other_y: float, cos: float, sin: float) -> Gap:
    """A `Gap` in the world frame, from the two nearest points in the robot's frame."""
    scale = 1.0 / gap if gap else 0.0
    ahead, left = (own_x - other_x) * scale, (own_y - other_y) * scale
    return gap, cos * ahead - sin * left, sin * ahead + cos * left, own_x * left - own_y * ahead
