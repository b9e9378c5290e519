"""Searches for a manoeuvre that would have avoided a collision, given the truth."""

import math
from itertools import product

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.dynamics import Limits, respond
from dynosim.core.geometry import drive, wrap
from dynosim.core.records import RobotState
from dynosim.core.robot import RobotModel
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

CHECK_STEP = 0.05  # s between checks; short enough that a runner cannot pass through the robot
_DIRECTIONS = np.arange(16) * math.tau / 16  # relative to the robot's heading
_DURATIONS = (0.4, 0.8, 1.5, 3.0, 6.0, math.inf)  # s of driving before it brakes: from a sidestep to outrunning them
# Rows of direction, duration, gear (1 forwards, -1 backwards), and the least share of its speed kept while turning.
# The first only brakes.
_MANOEUVRES = np.array([(0, 0, 1, 0), *product(_DIRECTIONS, _DURATIONS, (1, -1), (0, 1))], dtype=float)


def can_escape(robot: RobotModel, state: RobotState, walls: Walls, path: Floats, radius: float) -> bool:
    """Whether the robot can keep clear of the walls, and of a disc on `path` (T, 2), whose step is `CHECK_STEP`."""
    motion = float(state.motion.v), float(state.motion.omega), float(state.motion.lateral)
    manoeuvres = _MANOEUVRES if robot.max_reverse_speed else _MANOEUVRES[_MANOEUVRES[:, 2] > 0]
    limits, body = robot.limits(CHECK_STEP), Footprint.of(robot)
    return _any_is_clear(manoeuvres, limits, body, walls, state.pose, motion, path, radius)


@compiled
def _any_is_clear(
    manoeuvres: Floats,
    limits: Limits,
    body: Footprint,
    walls: Walls,
    pose: Floats,
    start_motion: tuple[float, float, float],
    path: Floats,
    radius: float,
) -> bool:
    for row in range(len(manoeuvres)):
        direction, duration, gear = pose[2] + manoeuvres[row, 0], manoeuvres[row, 1], manoeuvres[row, 2]
        x, y, heading, motion, is_clear = pose[0], pose[1], pose[2], start_motion, True
        for step in range(len(path)):
            error, wanted = wrap(direction - heading), (0.0, 0.0, 0.0)
            if step * limits.dt < duration and limits.holonomic:
                wanted = (limits.max_speed * math.cos(error), 0.0, limits.max_speed * math.sin(error))
            elif step * limits.dt < duration:
                # The turn rate from which it can still stop turning at `direction`.
                omega = min(abs(error) / limits.dt, math.sqrt(abs(error) * limits.turn_change / limits.dt))
                speed = limits.max_speed * max(math.cos(error), manoeuvres[row, 3])
                wanted = (gear * speed, math.copysign(omega, error), 0.0)
            motion = respond(limits, wanted, motion)
            x, y, heading = drive(x, y, heading, motion[0], motion[2], motion[1], limits.dt)
            # The path is NaN where there is no disc, which fails the first test.
            if gap_to_point(body, x, y, heading, path[step, 0], path[step, 1])[0] < radius or (
                walls.rows and gap_to_walls(body, walls, x, y, heading, 0.01)[0] < 0
            ):
                is_clear = False
                break
        if is_clear:
            return True
    return False
