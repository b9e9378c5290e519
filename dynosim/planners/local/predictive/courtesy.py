"""Places that are free, but rude or rash to take: by a person or a shadow, in a group, ahead of someone faster."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length

_TOGETHER, _ALIKE = 1.6, 0.35  # metres and m/s, within which two people count as company
_GROUP_WEIGHT = 4.0
_RIGHT_OF_WAY = 0.8  # seconds of someone's walk
_WIDTH = 0.7  # metres
_WALKING = 0.6  # m/s
_BERTH = 0.6  # metres from a shadow, since whoever comes round a corner cuts it


@compiled
def rude_places(
    means: Floats, spaces: Floats, shadows: Floats, pose: Floats, width: float, speed: float, reach: float, dt: float
) -> Floats:
    """(H, M, 4): the middle, radius and weight of each place at each step, for forecasts `means` (N, H, 2).

    `width` is half of the robot's, and `speed` its highest.
    """
    people, steps = means.shape[0], means.shape[1]
    later = min(round(1.0 / dt), steps - 1)
    velocities = (means[:, later] - means[:, 0]) / (max(later, 1) * dt)
    places, count = np.empty((steps, 4 * people + len(shadows), 4)), 0
    for shadow in range(len(shadows)):
        for step in range(steps):
            for column, value in enumerate((shadows[shadow, 0], shadows[shadow, 1], width + _BERTH, 1.0)):
                places[step, count, column] = value
        count += 1
    for one in range(people):
        if length(means[one, later, 0] - pose[0], means[one, later, 1] - pose[1]) > reach:
            continue
        vx, vy = velocities[one, 0], velocities[one, 1]
        count = _add(places, count, means[one], means[one], 0.0, 0.0, width + spaces[one], 1.0)
        if length(vx, vy) > max(speed, _WALKING):
            count = _add(places, count, means[one], means[one], _RIGHT_OF_WAY * vx, _RIGHT_OF_WAY * vy, _WIDTH, 1.0)
        for other in range(one):
            apart = length(means[one, 0, 0] - means[other, 0, 0], means[one, 0, 1] - means[other, 0, 1])
            unlike = length(vx - velocities[other, 0], vy - velocities[other, 1])
            if 2 * width < apart < _TOGETHER and unlike < _ALIKE and count < 2 * people + len(shadows):
                count = _add(places, count, means[one], means[other], 0.0, 0.0, apart / 2, _GROUP_WEIGHT)
    return places[:, :count].copy()


@compiled
def _add(
    places: Floats, count: int, one: Floats, other: Floats, dx: float, dy: float, radius: float, weight: float
) -> int:
    """A place that keeps an offset from half way between two paths."""
    for step in range(len(places)):
        x, y = (one[step, 0] + other[step, 0]) / 2 + dx, (one[step, 1] + other[step, 1]) / 2 + dy
        for column, value in enumerate((x, y, radius, weight)):
            places[step, count, column] = value
    return count + 1


@compiled
def add_courtesy_costs(totals: Floats, poses: Floats, heading_for: Ints, places: Floats, price: float) -> None:
    """`price` is that of a step in the very middle of such a place."""
    for step in range(poses.shape[1]):
        left, right, low, high = math.inf, -math.inf, math.inf, -math.inf
        for plan in range(len(poses)):
            x, y = poses[plan, step, 0], poses[plan, step, 1]
            left, right, low, high = min(left, x), max(right, x), min(low, y), max(high, y)
        for place in range(places.shape[1]):
            x, y, radius = places[step, place, 0], places[step, place, 1], places[step, place, 2]
            if max(left - x, x - right, low - y, y - high) > radius:  # in a crowd, most are out of every plan's way
                continue
            for plan in range(len(poses)):
                dx, dy = poses[plan, step, 0] - x, poses[plan, step, 1] - y
                if dx * dx + dy * dy < radius**2 and heading_for[plan, step] >= 0:
                    totals[plan] += price * places[step, place, 3] * (1 - (dx * dx + dy * dy) / radius**2)
