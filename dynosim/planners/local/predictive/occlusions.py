"""Occlusions: places just outside the lidar's view, where a person could be."""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length, to_world
from dynosim.core.records import Belief
from dynosim.planners.people import SUSPECT_SIGMAS, are_walking
from dynosim.world.walls import Walls, clearance, line_is_clear

_MAX_VELOCITY_SIGMA = 0.35  # m/s; an unconfirmed track with more may be moving in any direction
_MAX_RANGE = 4.0  # m; the robot can stop for anyone who appears further away
_MIN_DEPTH = 0.6  # m of free depth behind an edge, for a person to come through
_PERSON_RADIUS = 0.2  # m
_LATERAL_OFFSET = 0.1  # m into the occlusion; a person who shows more than this is detected
_DEPTHS = (0.25, 0.45, 0.7)  # m behind an edge; the first that is free is used
_MIN_WIDTH = 0.25  # m; a narrower occlusion, such as a leg's, cannot hide a person


def find_occlusions(belief: Belief, walls: Walls) -> Floats:
    """(M, 2): a point behind each near edge of a wall or obstacle, and each unconfirmed track of unknown velocity."""
    suspects = belief.suspects
    unknown: Floats = np.empty((0, 2))
    if suspects is not None:
        is_new = suspects.covariances[:, 2, 2] > _MAX_VELOCITY_SIGMA**2
        unknown = suspects.positions[is_new & ~are_walking(suspects, SUSPECT_SIGMAS)]
    if belief.scan is None:
        return unknown
    scan, order = belief.scan, np.argsort(belief.scan.bearings, kind="stable")
    lidar = to_world(belief.pose, np.array(scan.origin, float))
    angles, ranges = belief.pose[2] + np.asarray(scan.bearings, float)[order], np.asarray(scan.ranges, float)[order]
    return np.vstack([unknown, _behind_edges(lidar, angles, ranges, walls)])


@compiled
def _behind_edges(lidar: Floats, angles: Floats, ranges: Floats, walls: Walls) -> Floats:
    points, count = np.empty((len(ranges), 2)), 0
    for beam in range(len(ranges) - 1):
        near, far, side = (beam, beam + 1, -1) if ranges[beam] < ranges[beam + 1] else (beam + 1, beam, 1)
        edge = ranges[near]
        if not (edge < _MAX_RANGE and ranges[far] - edge > _MIN_DEPTH):
            continue
        at_x, at_y = lidar[0] + edge * math.cos(angles[near]), lidar[1] + edge * math.sin(angles[near])
        if clearance(walls, at_x, at_y, 0.2) > 0.15 or not _is_wide_enough(
            angles, ranges, near, side, edge + _DEPTHS[0]
        ):
            continue
        cos, sin = math.cos(angles[far]), math.sin(angles[far])
        for depth in _DEPTHS:
            out_x, out_y = lidar[0] + (edge + depth) * cos, lidar[1] + (edge + depth) * sin
            x, y = out_x - side * _LATERAL_OFFSET * sin, out_y + side * _LATERAL_OFFSET * cos
            if edge + depth < ranges[far] and line_is_clear(walls, x, y, out_x, out_y, _LATERAL_OFFSET):
                if not count or length(x - points[count - 1, 0], y - points[count - 1, 1]) > _PERSON_RADIUS:
                    points[count, 0], points[count, 1], count = x, y, count + 1
                break
    return points[:count]


@compiled
def _is_wide_enough(angles: Floats, ranges: Floats, edge: int, side: int, depth: float) -> bool:
    """Whether the occlusion that begins at this beam is wide enough for a person."""
    beam = edge
    while 0 <= beam < len(ranges) and abs(angles[beam] - angles[edge]) * depth < _MIN_WIDTH:
        if ranges[beam] > depth + _PERSON_RADIUS:
            return False
        beam += side
    return True
