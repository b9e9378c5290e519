"""The walls and the flow around each person, as a trained model is shown them."""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.flow.bending import turn_with_the_flow
from dynosim.flow.lookup import Lookup, scratch
from dynosim.world.walls import Walls, cast_ray

_BEARINGS = np.radians([-135, -90, -65, -45, -30, -18, -8, 0, 8, 18, 30, 45, 65, 90, 135])
_SIGHT = 5.0  # metres
_FLOW_AHEAD = np.array([0.0, 1.0, 2.0])  # metres
SURROUNDINGS = len(_BEARINGS) + 2 * len(_FLOW_AHEAD)


def heading_steps(dt: float) -> int:
    """The steps of the past that give a person's heading."""
    return max(round(0.4 / dt), 1)


def surroundings(past: Floats, dt: float, walls: Walls | None, flow: Lookup | None, mirror: float = 1.0) -> Floats:
    """(N, SURROUNDINGS) about each person's heading: how near the walls are, then the flow's turns and their trust.

    It is zero where there is nothing. With a `mirror` of -1, left and right are swapped.
    """
    found = np.zeros((len(past), SURROUNDINGS))
    if flow is None and (walls is None or not walls.rows):
        return found
    poses = _poses(np.ascontiguousarray(past), heading_steps(dt), 1e-4 * dt)
    if walls is not None and walls.rows:
        found[:, : len(_BEARINGS)] = _nearness(walls, poses, mirror * _BEARINGS)
    if flow is not None:
        found[:, len(_BEARINGS) :] = _flow_ahead(flow, poses, mirror)
    return found


@compiled
def _poses(past: Floats, steps: int, nudge: float) -> Floats:
    poses = np.empty((len(past), 3))
    for person in range(len(past)):
        first = max(past.shape[1] - 1 - steps, 0)
        while math.isnan(past[person, first, 0]):
            first += 1
        x, y = past[person, -1, 0], past[person, -1, 1]
        poses[person, 0], poses[person, 1] = x, y
        poses[person, 2] = math.atan2(y - past[person, first, 1], x - past[person, first, 0] + nudge)
    return poses


@compiled
def _nearness(walls: Walls, poses: Floats, bearings: Floats) -> Floats:
    found = np.empty((len(poses), len(bearings)))
    for person in range(len(poses)):
        for ray in range(len(bearings)):
            angle = poses[person, 2] + bearings[ray]
            distance = cast_ray(walls, poses[person, 0], poses[person, 1], math.cos(angle), math.sin(angle), _SIGHT)
            found[person, ray] = 2 * max(1 - distance / _SIGHT, 0.0) ** 2
    return found


@compiled
def _flow_ahead(flow: Lookup, poses: Floats, mirror: float) -> Floats:
    found, components = np.empty((len(poses), 2 * len(_FLOW_AHEAD))), scratch()
    for person in range(len(poses)):
        x, y, heading = poses[person, 0], poses[person, 1], poses[person, 2]
        for look, ahead in enumerate(_FLOW_AHEAD):
            turn, trust = turn_with_the_flow(
                flow, x + ahead * math.cos(heading), y + ahead * math.sin(heading), heading, components
            )
            found[person, 2 * look], found[person, 2 * look + 1] = 3 * mirror * turn, trust
    return found
