"""Where someone could be standing just out of the lidar's sight."""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length, to_world
from dynosim.core.records import Belief
from dynosim.planners.people import SUSPECT_SIGMAS, are_walking
from dynosim.world.walls import Walls, clearance, line_is_clear

_KNOWN_VELOCITY = 0.35  # m/s, as a standard deviation
_WITHIN = 4.0  # metres
_OPENING = 0.6  # metres of depth behind an edge that a person could come through
_BODY = 0.2  # metres
_HALF_HIDDEN = 0.1  # metres into the shadow: someone who shows less than this is not found
_DEPTHS = (0.25, 0.45, 0.7)  # metres behind an edge, at the first of which there is room
_WIDER_THAN_A_LEG = 0.25  # metres


def find_shadows(belief: Belief, walls: Walls) -> Floats:
    """(M, 2): a spot behind each near edge of a wall or an obstacle, and each suspect whose motion is not known yet."""
    suspects = belief.suspects
    unknown: Floats = np.empty((0, 2))
    if suspects is not None:
        is_new = suspects.covariances[:, 2, 2] > _KNOWN_VELOCITY**2
        unknown = suspects.positions[is_new & ~are_walking(suspects, SUSPECT_SIGMAS)]
    if belief.scan is None:
        return unknown
    scan, order = belief.scan, np.argsort(belief.scan.bearings, kind="stable")
    eye = to_world(belief.pose, np.array(scan.origin, float))
    angles, ranges = belief.pose[2] + np.asarray(scan.bearings, float)[order], np.asarray(scan.ranges, float)[order]
    return np.vstack([unknown, _behind_edges(eye, angles, ranges, walls)])


@compiled
def _behind_edges(eye: Floats, angles: Floats, ranges: Floats, walls: Walls) -> Floats:
    spots, count = np.empty((len(ranges), 2)), 0
    for beam in range(len(ranges) - 1):
        near, far, side = (beam, beam + 1, -1) if ranges[beam] < ranges[beam + 1] else (beam + 1, beam, 1)
        edge = ranges[near]
        if not (edge < _WITHIN and ranges[far] - edge > _OPENING):
            continue
        at_x, at_y = eye[0] + edge * math.cos(angles[near]), eye[1] + edge * math.sin(angles[near])
        if clearance(walls, at_x, at_y, 0.2) > 0.15 or not _hides(angles, ranges, near, side, edge + _DEPTHS[0]):
            continue
        cos, sin = math.cos(angles[far]), math.sin(angles[far])
        for depth in _DEPTHS:
            out_x, out_y = eye[0] + (edge + depth) * cos, eye[1] + (edge + depth) * sin
            x, y = out_x - side * _HALF_HIDDEN * sin, out_y + side * _HALF_HIDDEN * cos
            if edge + depth < ranges[far] and line_is_clear(walls, x, y, out_x, out_y, _HALF_HIDDEN):
                if not count or length(x - spots[count - 1, 0], y - spots[count - 1, 1]) > _BODY:
                    spots[count, 0], spots[count, 1], count = x, y, count + 1
                break
    return spots[:count]


@compiled
def _hides(angles: Floats, ranges: Floats, edge: int, side: int, depth: float) -> bool:
    """Whether the shadow that begins at this beam is wide enough for a person."""
    beam = edge
    while 0 <= beam < len(ranges) and abs(angles[beam] - angles[edge]) * depth < _WIDER_THAN_A_LEG:
        if ranges[beam] > depth + _BODY:
            return False
        beam += side
    return True
