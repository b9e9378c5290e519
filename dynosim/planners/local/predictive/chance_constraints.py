"""Chance constraints. With n a unit vector and z the normal quantile of 1 − risk,

    n · (robot − mean) ≥ radii + z √(nᵀ Σ n)

keeps the chance of touching that person below the risk, whichever n is chosen (Blackmore et al., 2011).
"""

import math
from statistics import NormalDist

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.records import Belief
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive.rollouts import ChanceConstraints, ellipse_margin
from dynosim.planners.settings import PredictiveSettings
from dynosim.world.footprint import Footprint, gap_to_point, polygon_to_walls
from dynosim.world.walls import Walls, contacts

PERSON_PLANES = 3  # per step
WALL_PLANES = 2
_LEAST_MARGIN = 0.03  # metres; oversteps are measured in margins
_IRRELEVANT = 3.0  # the slack in a half-plane that stands for nothing


def build_constraints(
    belief: Belief,
    context: PlannerContext,
    body: Footprint,
    settings: PredictiveSettings,
    times: Floats,
    caution: float,
) -> ChanceConstraints:
    """The belief's forecast is at `times`. `caution` scales the ellipses, from 1 down to 0."""
    forecast, robot = belief.forecast, context.robot
    # The robot will look again before the later steps come, so their ellipses stop growing.
    growing = times <= max(settings.safe_horizon, times[0]) + 1e-9
    covariances = forecast.covariances.take(np.minimum(np.arange(len(times)), growing.sum() - 1), axis=1)
    spread = (caution * NormalDist().inv_cdf(1 - settings.risk)) ** 2 * covariances
    distances = belief.people.radii + settings.margin_at(caution)
    ranges = robot.radius + robot.max_speed * times
    near = _within_reach(np.ascontiguousarray(forecast.means, float), spread, distances, belief.pose, ranges)
    penalties = settings.penalty * np.exp(-times / settings.penalty_decay) * context.dt
    return ChanceConstraints(
        *near,
        body,
        max(settings.margin_at(caution), _LEAST_MARGIN),
        settings.wall_margin,
        max(settings.wall_margin, _LEAST_MARGIN),
        penalties,
        int(growing.sum()),
    )


@compiled
def _within_reach(
    means: Floats, spreads: Floats, distances: Floats, pose: Floats, ranges: Floats
) -> tuple[Floats, Floats, Floats]:
    """The means, spreads and distances of `ChanceConstraints`, for those whom the robot could touch."""
    near, count = np.empty(len(means), np.int64), 0
    for person in range(len(means)):
        for step in range(len(ranges)):
            reach = (
                ranges[step] + distances[person] + math.sqrt(spreads[person, step, 0, 0] + spreads[person, step, 1, 1])
            )
            if length(means[person, step, 0] - pose[0], means[person, step, 1] - pose[1]) < reach:
                near[count], count = person, count + 1
                break
    centres, ellipses, radii = np.empty((len(ranges), count, 2)), np.empty((len(ranges), count, 3)), np.empty(count)
    for slot in range(count):
        person, radii[slot] = near[slot], distances[near[slot]]
        for step in range(len(ranges)):
            centres[step, slot, 0], centres[step, slot, 1] = means[person, step, 0], means[person, step, 1]
            for column in range(3):
                ellipses[step, slot, column] = spreads[person, step, column // 2, min(column, 1)]
    return centres, ellipses, radii


@compiled
def plane_count(walls: Walls) -> int:
    return PERSON_PLANES + (WALL_PLANES if walls.rows else 0)


@compiled
def half_planes(path: Floats, steps: int, constraints: ChanceConstraints, walls: Walls) -> Floats:
    """(H, planes, 4): n and the least n · pose, in margins, for the people and walls nearest to `path`.

    The seed decides on which side each is passed; what is left for the solver is convex in the pose.
    """
    planes = np.zeros((len(path), plane_count(walls), 4))
    planes[:, :, 3] = -_IRRELEVANT
    candidates, gaps = np.empty((len(constraints.distances), 4)), np.empty(len(constraints.distances))
    body, surfaces, wall_scale = constraints.body, np.empty((WALL_PLANES, 3)), 1 / constraints.wall_margin
    for step in range(steps):
        x, y, heading = path[step, 0], path[step, 1], path[step, 2]
        for person in range(len(gaps)):
            mean_x, mean_y = constraints.means[step, person]
            distance, nx, ny, lever = gap_to_point(body, x, y, heading, mean_x, mean_y)
            reach = ellipse_margin(constraints.spreads, step, person, nx, ny)
            gaps[person] = distance - constraints.distances[person] - reach
            candidates[person] = _plane(x, y, heading, gaps[person], nx, ny, lever, 1 / (reach + constraints.margin))
        for plane in range(min(PERSON_PLANES, len(gaps))):
            nearest = gaps.argmin()
            planes[step, plane] = candidates[nearest]
            gaps[nearest] = np.inf
        if not len(body.corners):
            for surface in range(contacts(walls, x, y, body.radius + constraints.wall_gap + 1.5, surfaces)):
                nx, ny, distance = surfaces[surface]
                gap = distance - body.radius - constraints.wall_gap
                planes[step, PERSON_PLANES + surface] = _plane(x, y, heading, gap, nx, ny, 0.0, wall_scale)
            continue
        nx, ny = 0.0, 0.0
        for plane in range(PERSON_PLANES, planes.shape[1]):
            gap, nx, ny, lever = polygon_to_walls(body, walls, x, y, heading, constraints.wall_gap + 1.0, nx, ny)
            if not (nx or ny):
                break
            planes[step, plane] = _plane(x, y, heading, gap - constraints.wall_gap, nx, ny, lever, wall_scale)
    return planes


@compiled
def _plane(
    x: float, y: float, heading: float, spare: float, nx: float, ny: float, lever: float, scale: float
) -> tuple[float, float, float, float]:
    """A gap with `spare` to give at a pose, linearised there."""
    return scale * nx, scale * ny, scale * lever, scale * (nx * x + ny * y + lever * heading - spare)
