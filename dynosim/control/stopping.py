"""The path along which the robot would brake to rest, and its clearance from walls and people."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.dynamics import Limits, respond
from dynosim.core.geometry import drive, length
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

_CHECK_SPACING = 0.025  # m that the footprint moves between collision checks
_STOPPED_SPEED = 0.003  # m/s; a base with lag never quite reaches 0
_MAX_TICKS = 1200  # of a stopping path


class WallMargins(NamedTuple):
    """The gap to keep from a wall, in metres: `fixed`, plus the pose's uncertainty, plus a part for distance."""

    fixed: float
    xx: float  # the position's covariance, times the squared number of sigmas; it counts along the wall's normal
    xy: float
    yy: float
    max_pose_margin: float
    growth: float  # per metre along the path
    max_growth: float


@compiled
def stopping_path(
    limits: Limits, braking: Limits, swing: float, state: Floats, command: Floats, hold: int, keep_arc: bool
) -> Floats:
    """The pose after each tick of executing `command` for `hold` ticks, and then stopping within the `braking` limits.

    `state` is x, y, heading, v, omega and lateral. With `keep_arc` the robot keeps its curvature while it brakes.
    """
    path = np.empty((_MAX_TICKS, 3))
    x, y, heading, motion = state[0], state[1], state[2], (state[3], state[4], state[5])
    for tick in range(_MAX_TICKS):
        omega = 0.0
        if tick >= hold and keep_arc and abs(motion[0]) > _STOPPED_SPEED:
            speed_ratio = respond(braking, (0.0, 0.0, 0.0), motion)[0] / motion[0]
            omega = motion[1] * (1 - (1 - speed_ratio) / limits.response)
        wanted = (command[0], command[1], command[2]) if tick < hold else (0.0, omega, 0.0)
        motion = respond(limits if tick < hold else braking, wanted, motion)
        x, y, heading = drive(x, y, heading, motion[0], motion[2], motion[1], limits.dt)
        path[tick, 0], path[tick, 1], path[tick, 2] = x, y, heading
        if tick >= hold and length(motion[0], motion[2]) + swing * abs(motion[1]) < _STOPPED_SPEED:
            return path[: tick + 1]
    return path


@compiled
def wall_slack(body: Footprint, walls: Walls, margins: WallMargins, start: Floats, path: Floats) -> float:
    """The path's worst violation of the margins, in metres, as a negative number; 0 if there is none.

    A robot that starts inside its margin may move anywhere that is no closer to a wall.
    """
    max_margin = margins.fixed + margins.max_pose_margin + margins.max_growth
    x, y, heading = start[0], start[1], start[2]
    start_gap = gap_to_walls(body, walls, x, y, heading, max_margin + 1.0)[0]
    slack, travelled, clear_until = 0.0, 0.0, start_gap - max_margin
    for tick in range(len(path)):
        dx, dy, turn = path[tick, 0] - x, path[tick, 1] - y, path[tick, 2] - heading
        moved = length(dx, dy) + body.swing * abs(turn)
        checks = math.ceil(moved / _CHECK_SPACING)
        for check in range(1, checks + 1):
            part, travelled = check / checks, travelled + moved / checks
            if travelled < clear_until:
                continue
            gap, nx, ny, _ = gap_to_walls(
                body, walls, x + part * dx, y + part * dy, heading + part * turn, max_margin + 1.0
            )
            variance = margins.xx * nx * nx + 2 * margins.xy * nx * ny + margins.yy * ny * ny
            required = min(margins.fixed + min(math.sqrt(max(variance, 0.0)), margins.max_pose_margin), start_gap)
            required += min(margins.growth * max(travelled - 0.1, 0.0), margins.max_growth)
            slack, clear_until = min(slack, gap - required), travelled + gap - max_margin
            # The gap grows again beyond a thin wall, so the rest of the path counts as penetration.
            if gap < min(start_gap, 0.0) - 0.05:
                return slack - (len(path) - tick) * moved
        x, y, heading = path[tick, 0], path[tick, 1], path[tick, 2]
    return slack


@compiled
def gaps_to_people(body: Footprint, people: Floats, path: Floats, dt: float, ticks: int) -> Floats:
    """The smallest gap to each person along the path, and then at its end until `ticks` have passed.

    The rows of `people` are x, y, vx, vy and radius.
    """
    gaps = np.full(len(people), np.inf)
    for person in range(len(people)):
        for tick in range(max(len(path), ticks)):
            row, time = min(tick, len(path) - 1), (tick + 1) * dt
            x, y = people[person, 0] + time * people[person, 2], people[person, 1] + time * people[person, 3]
            gap = gap_to_point(body, path[row, 0], path[row, 1], path[row, 2], x, y)[0] - people[person, 4]
            gaps[person] = min(gaps[person], gap)
    return gaps
