"""Soft costs on circular zones: personal space, occlusions, inside a group, and ahead of a faster person."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length

_GROUP_DISTANCE, _GROUP_VELOCITY = 1.6, 0.35  # m and m/s within which two people count as a group
_GROUP_WEIGHT = 4.0  # relative to personal space
_RIGHT_OF_WAY_TIME = 0.8  # s ahead of a faster person, at which a zone is centred
_RIGHT_OF_WAY_RADIUS = 0.7  # m
_RIGHT_OF_WAY_SPEED = 0.6  # m/s; slower people get no such zone, however slow the robot is
_OCCLUSION_GAP = 0.6  # m to keep from an occlusion, since people cut corners


@compiled
def social_zones(
    means: Floats, spaces: Floats, occlusions: Floats, pose: Floats, width: float, speed: float, reach: float, dt: float
) -> Floats:
    """(H, M, 4): the centre, radius and weight of each zone at each step, for forecasts `means` (N, H, 2).

    `width` is the robot's half-width, `speed` its maximum, and `spaces` the radii of personal space.
    """
    people, steps = means.shape[0], means.shape[1]
    later = min(round(1.0 / dt), steps - 1)
    velocities = (means[:, later] - means[:, 0]) / (max(later, 1) * dt)
    zones, count = np.empty((steps, 4 * people + len(occlusions), 4)), 0
    for occlusion in range(len(occlusions)):
        for step in range(steps):
            for column, value in enumerate(
                (occlusions[occlusion, 0], occlusions[occlusion, 1], width + _OCCLUSION_GAP, 1.0)
            ):
                zones[step, count, column] = value
        count += 1
    for one in range(people):
        if length(means[one, later, 0] - pose[0], means[one, later, 1] - pose[1]) > reach:
            continue
        vx, vy = velocities[one, 0], velocities[one, 1]
        count = _add_zone(zones, count, means[one], means[one], 0.0, 0.0, width + spaces[one], 1.0)
        if length(vx, vy) > max(speed, _RIGHT_OF_WAY_SPEED):
            count = _add_zone(
                zones,
                count,
                means[one],
                means[one],
                _RIGHT_OF_WAY_TIME * vx,
                _RIGHT_OF_WAY_TIME * vy,
                _RIGHT_OF_WAY_RADIUS,
                1.0,
            )
        for other in range(one):
            distance = length(means[one, 0, 0] - means[other, 0, 0], means[one, 0, 1] - means[other, 0, 1])
            relative_speed = length(vx - velocities[other, 0], vy - velocities[other, 1])
            if (
                2 * width < distance < _GROUP_DISTANCE
                and relative_speed < _GROUP_VELOCITY
                and count < 2 * people + len(occlusions)
            ):
                count = _add_zone(zones, count, means[one], means[other], 0.0, 0.0, distance / 2, _GROUP_WEIGHT)
    return zones[:, :count].copy()


@compiled
def _add_zone(
    zones: Floats, count: int, one: Floats, other: Floats, dx: float, dy: float, radius: float, weight: float
) -> int:
    """Append a zone at an offset from the midpoint of two paths. Returns the new count."""
    for step in range(len(zones)):
        x, y = (one[step, 0] + other[step, 0]) / 2 + dx, (one[step, 1] + other[step, 1]) / 2 + dy
        for column, value in enumerate((x, y, radius, weight)):
            zones[step, count, column] = value
    return count + 1


@compiled
def add_social_costs(totals: Floats, poses: Floats, corner_indices: Ints, zones: Floats, weight: float) -> None:
    """`weight` is the cost of one step at the centre of a zone."""
    for step in range(poses.shape[1]):
        left, right, low, high = math.inf, -math.inf, math.inf, -math.inf
        for plan in range(len(poses)):
            x, y = poses[plan, step, 0], poses[plan, step, 1]
            left, right, low, high = min(left, x), max(right, x), min(low, y), max(high, y)
        for zone in range(zones.shape[1]):
            x, y, radius = zones[step, zone, 0], zones[step, zone, 1], zones[step, zone, 2]
            if max(left - x, x - right, low - y, y - high) > radius:  # in a crowd, most zones are far from every plan
                continue
            for plan in range(len(poses)):
                dx, dy = poses[plan, step, 0] - x, poses[plan, step, 1] - y
                if dx * dx + dy * dy < radius**2 and corner_indices[plan, step] >= 0:
                    totals[plan] += weight * zones[step, zone, 3] * (1 - (dx * dx + dy * dy) / radius**2)
