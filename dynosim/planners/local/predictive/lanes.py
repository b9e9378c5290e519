"""Chooses a lane along a long leg of the route: with the flow, and to one side of a corridor."""

import math

import numpy as np
import scipy

from dynosim.core.arrays import Floats
from dynosim.flow.costs import upstream
from dynosim.planners.base import PlannerContext
from dynosim.planners.settings import PredictiveSettings
from dynosim.world.walls import cast_ray

_LANE_CHANGE, _LANE_CHANGE_TIME = 2.5, 2.0  # m, or s at full speed if that is further, in which to reach a lane
_MERGE_DISTANCE = 1.5  # m before the next corner, where lanes no longer matter
_FLOW_DISTANCE = 8.0  # m of a lane whose flow counts
_SEARCH_WIDTH, _SPACING = 4.0, 0.2  # m to either side, and between lanes
_CORRIDOR_WIDTH = 4.0  # m; in a wider space there is no side to keep to
_WALL_GAP = 0.3  # m between the robot's side and the walls
_BLUR_SIGMA = 0.6  # m; the robot also meets people who pass beside it


def with_lane(route: Floats, position: Floats, context: PlannerContext, settings: PredictiveSettings) -> Floats:
    """The route with a new first corner in the cheapest lane. Costs are in metres of detour."""
    world, has_flow = context.world, context.flow is not None and settings.flow_weight > 0
    start, end, walls = complex(*position), complex(*route[0]), world.walls
    ahead, distance = max(_LANE_CHANGE, _LANE_CHANGE_TIME * context.robot.max_speed), abs(end - start)
    if distance < ahead + _MERGE_DISTANCE or not (has_flow or (settings.keep_right and walls.rows)):
        return route
    along, gap = (end - start) / distance, context.robot.half_width + _WALL_GAP
    stations = start + ahead * along, start + ahead / 2 * along  # two, so that a doorway does not end a corridor
    left, right = (
        min(_SEARCH_WIDTH, *(cast_ray(walls, at.real, at.imag, to.real, to.imag, _SEARCH_WIDTH) for at in stations))
        for to in (1j * along, -1j * along)
    )
    side_weight = settings.keep_right * (left + right < _CORRIDOR_WIDTH)
    if left + right < 2 * gap or not (has_flow or side_weight):
        return route
    offsets = np.linspace(gap - right, left - gap, math.ceil((left + right - 2 * gap) / _SPACING) + 1)
    lanes = stations[0] + 1j * along * offsets
    costs = np.abs(lanes - start) + np.abs(end - lanes) + side_weight * offsets
    if context.flow is not None and has_flow:
        length = min(distance - ahead - _MERGE_DISTANCE, _FLOW_DISTANCE)
        points = (lanes[:, None] + along * np.linspace(0, length, 4)).view(float).reshape(-1, 2)
        rates = (upstream(context.flow.lookup(), points) @ [1, -along.real, -along.imag, 0]).reshape(-1, 4).mean(axis=1)
        blurred = scipy.ndimage.gaussian_filter1d(rates, _BLUR_SIGMA / _SPACING, mode="nearest")
        costs += settings.flow_weight * length * blurred
    for lane in lanes[np.argsort(costs, kind="stable"), None].view(float):
        if all(world.line_is_clear(lane, point, gap - _WALL_GAP / 2) for point in (position, route[0])):
            return np.vstack([lane, route])
    return route
