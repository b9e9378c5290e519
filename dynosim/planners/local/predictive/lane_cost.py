"""The flow cost of MPC and MPPI: how much the flow at each nearby point opposes the route.

It is a cost per second, for the route's direction and not the robot's heading. So standing still or turning away does
not lower it, and only a change of lane does.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.flow import costs
from dynosim.flow.flow_map import FlowMap
from dynosim.world.walls import Walls, line_is_clear

_SPACING = 0.4  # m between samples of the flow map
_REFRESH_PERIOD = 1.0  # s; sampling the map is slow
_TERMINAL_TIME = 8.0  # s beyond the horizon that the terminal cost covers
_MERGE_DISTANCE = 1.5  # m before the next corner, where lanes no longer matter
_SEARCH_WIDTH = 4.0  # m to either side in which a better lane is looked for
_LANE_CHANGE_COST = 0.25  # in flow cost per metre sideways
_TERMINAL_POINTS = 3  # along each plan, at which the terminal cost is evaluated
_BLUR_SIGMA = 0.6  # m
_HALF_CONFIDENCE = 0.3  # the blurred confidence at which a stream counts for about half
_TRUST_REGION = 0.5  # m sideways, for which the solver uses the cost's slope


class Lanes(NamedTuple):
    terms: Floats  # [row, column]: base, drift x and drift y, as in `costs.upstream`
    left: float
    bottom: float
    spacing: float
    speed: float  # the robot's maximum
    change_cost: float


class LaneCost:
    def __init__(self, flow: FlowMap, weight: float, max_speed: float, horizon: float) -> None:
        self._flow, self._weight, self._speed = flow, weight * max_speed, float(max_speed)
        self._reach = max(max_speed * (horizon + _REFRESH_PERIOD), _SEARCH_WIDTH)
        self._read_at = -math.inf

    def around(self, position: Floats, time: float) -> Lanes:
        if time - self._read_at >= _REFRESH_PERIOD:
            spacing = max(_SPACING, self._reach / 30)
            low, count = np.floor((position - self._reach) / spacing) * spacing, int(2 * self._reach / spacing) + 2
            points = np.ascontiguousarray(low + np.indices((count, count))[::-1].reshape(2, -1).T * spacing)
            terms = self._weight * _blur(costs.upstream(self._flow.lookup(), points).reshape(count, count, -1), spacing)
            self._lanes = Lanes(
                terms, float(low[0]), float(low[1]), spacing, self._speed, self._weight * _LANE_CHANGE_COST
            )
            self._read_at = time
        return self._lanes


def _blur(terms: Floats, spacing: float) -> Floats:
    """The robot also meets people who pass beside it, so the empty strip along a stream gets that stream's cost."""
    unknown = np.array([costs.UNKNOWN_COST, 0.0, 0.0])
    near = scipy.ndimage.gaussian_filter(terms[..., :3] - unknown, _BLUR_SIGMA / spacing, mode="nearest", axes=(0, 1))
    confidence = near[..., :1] / (1 - costs.UNKNOWN_COST)
    return np.asarray(unknown + near * (1 + _HALF_CONFIDENCE) / (confidence + _HALF_CONFIDENCE))


@compiled
def _rate(lanes: Lanes, x: float, y: float, along_x: float, along_y: float) -> float:
    """The cost per second, interpolated with a smoothstep so that its slope is continuous."""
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
def _terminal_cost(lanes: Lanes, walls: Walls, x: float, y: float, ux: float, uy: float, to_corner: float) -> float:
    """The flow cost beyond the horizon, without which a change of lane would not pay off.

    It is the minimum over nearby lanes, each with a cost for moving there, so it falls steadily towards the best lane.
    """
    best = _rate(lanes, x, y, ux, uy)
    for side in (-1.0, 1.0):
        for lane in range(1, int(_SEARCH_WIDTH / lanes.spacing) + 1):
            offset = side * lane * lanes.spacing
            rate = _rate(lanes, x - offset * uy, y + offset * ux, ux, uy) + lanes.change_cost * abs(offset)
            if rate < best:
                if not line_is_clear(walls, x, y, x - offset * uy, y + offset * ux, 0.0):
                    break
                best = rate
    return best * min(max(to_corner - _MERGE_DISTANCE, 0.0) / lanes.speed, _TERMINAL_TIME)


@compiled
def add_lane_costs(
    totals: Floats, poses: Floats, corner_indices: Ints, corners: Floats, lanes: Lanes, walls: Walls, dt: float
) -> None:
    # With a terminal cost at the horizon only, every plan would postpone the change of lane.
    stride = max(poses.shape[1] // _TERMINAL_POINTS, 1)
    points = poses.shape[1] // stride
    for plan in range(len(poses)):
        for step in range(poses.shape[1]):
            if corner_indices[plan, step] >= 0:
                x, y = poses[plan, step, 0], poses[plan, step, 1]
                dx, dy = corners[corner_indices[plan, step], 0] - x, corners[corner_indices[plan, step], 1] - y
                distance = max(length(dx, dy), 0.5)
                totals[plan] += dt * _rate(lanes, x, y, dx / distance, dy / distance)
                if (step + 1) % stride == 0:
                    totals[plan] += _terminal_cost(lanes, walls, x, y, dx / distance, dy / distance, distance) / points


@compiled
def lane_residuals(path: Floats, targets: Floats, lanes: Lanes, walls: Walls, dt: float) -> Floats:
    """(H, 3) rows of a, b, c. The cost (a x + b y − c)² has the lane cost's slope across the route at `path`."""
    residuals = np.zeros((len(path), 3))
    for step in range(len(path)):
        x, y = path[step, 0], path[step, 1]
        distance = max(length(targets[step, 0] - x, targets[step, 1] - y), 0.5)
        ux, uy = (targets[step, 0] - x) / distance, (targets[step, 1] - y) / distance
        slope = 0.0
        for side in (-1.0, 1.0):
            at_x, at_y = x - side * lanes.spacing / 2 * uy, y + side * lanes.spacing / 2 * ux
            terminal = _terminal_cost(lanes, walls, at_x, at_y, ux, uy, distance) / len(path)
            slope += side / lanes.spacing * (dt * _rate(lanes, at_x, at_y, ux, uy) + terminal)
        scale = math.sqrt(abs(slope) / (2 * _TRUST_REGION))
        residuals[step, 0], residuals[step, 1] = -uy * scale, ux * scale
        residuals[step, 2] = (-uy * x + ux * y - math.copysign(_TRUST_REGION, slope)) * scale
    return residuals
