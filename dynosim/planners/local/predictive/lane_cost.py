"""The flow cost of MPC and MPPI: how much each nearby spot runs against the way that the robot is going.

It is charged per second, for the route's direction and not the robot's own. Standing still or turning away therefore
saves nothing, and only a change of lane does.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.flow import costs
from dynosim.flow.flow_map import FlowMap

_SPACING = 0.4  # metres between readings of the map
_KEPT_FOR = 1.0  # seconds
_GOING_ON, _MERGING = 8.0, 1.5  # seconds beyond the horizon, and metres before the next corner
_LANE_CHANGE = 0.5  # metres: as far as the solver trusts the cost's slope


class Lanes(NamedTuple):
    terms: Floats  # [row, column]: base, drift x and drift y, as in `costs.upstream`
    left: float
    bottom: float
    spacing: float
    speed: float  # the robot's


class LaneCost:
    def __init__(self, flow: FlowMap, weight: float, max_speed: float, horizon: float) -> None:
        self._flow, self._weight, self._speed = flow, weight * max_speed, float(max_speed)
        self._reach = max_speed * (horizon + _KEPT_FOR)
        self._read_at = -math.inf

    def around(self, position: Floats, time: float) -> Lanes:
        if time - self._read_at >= _KEPT_FOR:
            spacing = max(_SPACING, self._reach / 30)
            low, count = np.floor((position - self._reach) / spacing) * spacing, int(2 * self._reach / spacing) + 2
            points = np.ascontiguousarray(low + np.indices((count, count))[::-1].reshape(2, -1).T * spacing)
            terms = self._weight * costs.upstream(self._flow.lookup(), points).reshape(count, count, -1)
            self._lanes, self._read_at = Lanes(terms, float(low[0]), float(low[1]), spacing, self._speed), time
        return self._lanes


@compiled
def _rate(lanes: Lanes, x: float, y: float, along_x: float, along_y: float) -> float:
    """Interpolated between readings with a smooth step, so that its slope is continuous."""
    last = len(lanes.terms) - 1.000001
    across = min(max((x - lanes.left) / lanes.spacing, 0.0), last)
    up = min(max((y - lanes.bottom) / lanes.spacing, 0.0), last)
    right, above = (across % 1.0) ** 2 * (3 - 2 * (across % 1.0)), (up % 1.0) ** 2 * (3 - 2 * (up % 1.0))
    total = 0.0
    for i in range(2):
        for j in range(2):
            row, column = int(up) + i, int(across) + j
            drift = lanes.terms[row, column, 1] * along_x + lanes.terms[row, column, 2] * along_y
            total += (above if i else 1 - above) * (right if j else 1 - right) * (lanes.terms[row, column, 0] - drift)
    return total


@compiled
def _seconds(lanes: Lanes, dt: float, to_corner: float, is_last: bool) -> float:
    """A plan's last lane is the one that it will go on in, which is what makes a change of lane worth its while."""
    return dt + is_last * min(max(to_corner - _MERGING, 0.0) / lanes.speed, _GOING_ON)


@compiled
def add_lane_costs(totals: Floats, poses: Floats, heading_for: Ints, corners: Floats, lanes: Lanes, dt: float) -> None:
    for plan in range(len(poses)):
        for step in range(poses.shape[1]):
            if heading_for[plan, step] >= 0:
                x, y = poses[plan, step, 0], poses[plan, step, 1]
                dx, dy = corners[heading_for[plan, step], 0] - x, corners[heading_for[plan, step], 1] - y
                distance = max(length(dx, dy), 0.5)
                seconds = _seconds(lanes, dt, distance, step == poses.shape[1] - 1)
                totals[plan] += seconds * _rate(lanes, x, y, dx / distance, dy / distance)


@compiled
def lane_pulls(path: Floats, targets: Floats, lanes: Lanes, dt: float) -> Floats:
    """(H, 3) rows of a, b, c. The cost (a x + b y − c)² has the lane cost's slope across the route at `path`."""
    pulls = np.zeros((len(path), 3))
    for step in range(len(path)):
        x, y = path[step, 0], path[step, 1]
        distance = max(length(targets[step, 0] - x, targets[step, 1] - y), 0.5)
        ux, uy = (targets[step, 0] - x) / distance, (targets[step, 1] - y) / distance
        aside = lanes.spacing / 2
        left, right = (
            _rate(lanes, x - aside * uy, y + aside * ux, ux, uy),
            _rate(lanes, x + aside * uy, y - aside * ux, ux, uy),
        )
        slope = _seconds(lanes, dt, distance, step == len(path) - 1) * (left - right) / lanes.spacing
        scale = math.sqrt(abs(slope) / (2 * _LANE_CHANGE))
        pulls[step, 0], pulls[step, 1] = -uy * scale, ux * scale
        pulls[step, 2] = (-uy * x + ux * y - math.copysign(_LANE_CHANGE, slope)) * scale
    return pulls
