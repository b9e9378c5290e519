"""The flow cost of MPC and MPPI: how much each nearby spot runs against the way that the robot is going.

It is charged per second, for the route's direction and not the robot's own. Standing still or turning away therefore
saves nothing, and only a change of lane does.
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

_SPACING = 0.4  # metres between readings of the map
_KEPT_FOR = 1.0  # seconds
_GOING_ON, _MERGING = 8.0, 1.5  # seconds beyond the horizon, and metres before the next corner
_ACROSS, _TOLL = 4.0, 0.25  # metres to either side in which it looks for a better lane, and the flow cost of each
_LOOKS = 3  # for that, along each plan
_BESIDE, _FAINT = 0.6, 0.3  # metres, and the trust at which a stream there counts for half
_LANE_CHANGE = 0.5  # metres: as far as the solver trusts the cost's slope


class Lanes(NamedTuple):
    terms: Floats  # [row, column]: base, drift x and drift y, as in `costs.upstream`
    left: float
    bottom: float
    spacing: float
    speed: float  # the robot's
    toll: float


class LaneCost:
    def __init__(self, flow: FlowMap, weight: float, max_speed: float, horizon: float) -> None:
        self._flow, self._weight, self._speed = flow, weight * max_speed, float(max_speed)
        self._reach = max(max_speed * (horizon + _KEPT_FOR), _ACROSS)
        self._read_at = -math.inf

    def around(self, position: Floats, time: float) -> Lanes:
        if time - self._read_at >= _KEPT_FOR:
            spacing = max(_SPACING, self._reach / 30)
            low, count = np.floor((position - self._reach) / spacing) * spacing, int(2 * self._reach / spacing) + 2
            points = np.ascontiguousarray(low + np.indices((count, count))[::-1].reshape(2, -1).T * spacing)
            terms = self._weight * _widened(
                costs.upstream(self._flow.lookup(), points).reshape(count, count, -1), spacing
            )
            self._lanes = Lanes(terms, float(low[0]), float(low[1]), spacing, self._speed, self._weight * _TOLL)
            self._read_at = time
        return self._lanes


def _widened(terms: Floats, spacing: float) -> Floats:
    """A robot also meets those who pass beside it, so the empty strip along a stream counts as that stream."""
    unknown = np.array([costs.UNKNOWN, 0.0, 0.0])
    near = scipy.ndimage.gaussian_filter(terms[..., :3] - unknown, _BESIDE / spacing, mode="nearest", axes=(0, 1))
    trust = near[..., :1] / (1 - costs.UNKNOWN)
    return np.asarray(unknown + near * (1 + _FAINT) / (trust + _FAINT))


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
def _going_on(lanes: Lanes, walls: Walls, x: float, y: float, ux: float, uy: float, to_corner: float) -> float:
    """What lies beyond the horizon, which is what makes a change of lane worth its while.

    It may go on in any lane beside it, for a toll, so that the cost falls all the way across to the best.
    """
    best = _rate(lanes, x, y, ux, uy)
    for side in (-1.0, 1.0):
        for lane in range(1, int(_ACROSS / lanes.spacing) + 1):
            aside = side * lane * lanes.spacing
            rate = _rate(lanes, x - aside * uy, y + aside * ux, ux, uy) + lanes.toll * abs(aside)
            if rate < best:
                if not line_is_clear(walls, x, y, x - aside * uy, y + aside * ux, 0.0):
                    break
                best = rate
    return best * min(max(to_corner - _MERGING, 0.0) / lanes.speed, _GOING_ON)


@compiled
def add_lane_costs(
    totals: Floats, poses: Floats, heading_for: Ints, corners: Floats, lanes: Lanes, walls: Walls, dt: float
) -> None:
    # Were it charged at the horizon alone, every plan would put the change of lane off until later.
    stride = max(poses.shape[1] // _LOOKS, 1)
    looks = poses.shape[1] // stride
    for plan in range(len(poses)):
        for step in range(poses.shape[1]):
            if heading_for[plan, step] >= 0:
                x, y = poses[plan, step, 0], poses[plan, step, 1]
                dx, dy = corners[heading_for[plan, step], 0] - x, corners[heading_for[plan, step], 1] - y
                distance = max(length(dx, dy), 0.5)
                totals[plan] += dt * _rate(lanes, x, y, dx / distance, dy / distance)
                if (step + 1) % stride == 0:
                    totals[plan] += _going_on(lanes, walls, x, y, dx / distance, dy / distance, distance) / looks


@compiled
def lane_pulls(path: Floats, targets: Floats, lanes: Lanes, walls: Walls, dt: float) -> Floats:
    """(H, 3) rows of a, b, c. The cost (a x + b y − c)² has the lane cost's slope across the route at `path`."""
    pulls = np.zeros((len(path), 3))
    for step in range(len(path)):
        x, y = path[step, 0], path[step, 1]
        distance = max(length(targets[step, 0] - x, targets[step, 1] - y), 0.5)
        ux, uy = (targets[step, 0] - x) / distance, (targets[step, 1] - y) / distance
        slope = 0.0
        for side in (-1.0, 1.0):
            at_x, at_y = x - side * lanes.spacing / 2 * uy, y + side * lanes.spacing / 2 * ux
            beyond = _going_on(lanes, walls, at_x, at_y, ux, uy, distance) / len(path)
            slope += side / lanes.spacing * (dt * _rate(lanes, at_x, at_y, ux, uy) + beyond)
        scale = math.sqrt(abs(slope) / (2 * _LANE_CHANGE))
        pulls[step, 0], pulls[step, 1] = -uy * scale, ux * scale
        pulls[step, 2] = (-uy * x + ux * y - math.copysign(_LANE_CHANGE, slope)) * scale
    return pulls
