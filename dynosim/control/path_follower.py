"""Follows a recovery path, by feedback on the lateral and heading errors at the axle (Samson's law)."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import drive, wrap
from dynosim.core.records import Belief, Command
from dynosim.core.robot import RobotModel

_MAX_SPEED = 0.7  # m/s; the paths pass close to walls
_SETTLING_DISTANCE = 0.25  # m over which an error decays
_CUSP_TOLERANCE = 0.02  # m or rad from a change of direction, at which it counts as reached
_MAX_LATERAL_ERROR = 0.2  # m; further off, the path's clearance no longer holds
_STEERING_DISTANCE = 0.1  # m that the robot may travel while its turn rate changes


class PathFollower:
    """The rows of `path` are the x, y and heading at the end of each move, and the move's distance and turn."""

    def __init__(self, robot: RobotModel, path: Floats) -> None:
        self._robot, self._path, self._index = robot, path, 0
        distances, turns = path[:, 3], path[:, 4]
        gears = np.where(distances, np.sign(distances), 2 * np.sign(turns))
        self._curvatures = turns / np.where(distances, distances, np.inf)
        self._is_cusp = np.append(gears[1:] != gears[:-1], True)
        sizes = self._sizes = np.abs(np.where(distances, distances, turns))
        self._to_cusp = np.zeros(len(path))  # from the end of each move to the next change of direction
        for index in reversed(np.flatnonzero(~self._is_cusp).tolist()):
            self._to_cusp[index] = self._to_cusp[index + 1] + sizes[index + 1]

    @property
    def ahead(self) -> Floats:
        return self._path[self._index :, :2].copy()

    @property
    def remaining(self) -> float:
        """The metres and radians of the moves that are left, summed."""
        return float(self._sizes[self._index :].sum())

    def command(self, belief: Belief, period: float) -> Command | None:
        """None at the end of the path, or if the robot has left it."""
        robot, (x, y, heading) = self._robot, belief.pose.tolist()
        while self._index < len(self._path):
            to_x, to_y, to_heading, distance, turn = self._path[self._index].tolist()
            along = (to_x - x) * math.cos(to_heading) + (to_y - y) * math.sin(to_heading)
            remaining = math.copysign(1, distance or turn) * (along if distance else wrap(to_heading - heading))
            if remaining > _CUSP_TOLERANCE * self._is_cusp[self._index]:
                break
            self._index += 1
        else:
            return None
        to_cusp = remaining + self._to_cusp[self._index]
        if not distance:
            return Command(0.0, robot.turn_rate_for(math.copysign(to_cusp, turn), period))

        gear, curvature = math.copysign(1, distance), self._curvatures[self._index]
        near_x, near_y, tangent = drive(to_x, to_y, to_heading, 1.0, 0.0, curvature, -gear * remaining)
        lateral_error = (y - near_y) * math.cos(tangent) - (x - near_x) * math.sin(tangent)
        heading_error = wrap(heading - tangent)
        if abs(lateral_error) > _MAX_LATERAL_ERROR:
            return None
        slowdown = max(1 - 3 * abs(heading_error), 0.3 if robot.turning_radius else 0.0)  # a car must roll to steer
        speed = self._speed_limit(gear, to_cusp, period) * slowdown
        bandwidth = math.sqrt(robot.max_turn_acceleration or math.inf)
        settling = max(_SETTLING_DISTANCE, speed * (2.5 * period + robot.velocity_lag), speed / bandwidth)
        omega = gear * speed * (curvature - lateral_error / settling**2)
        return Command(gear * speed, omega - 2 * max(speed, 0.1) / settling * heading_error)

    def _speed_limit(self, gear: float, to_cusp: float, period: float) -> float:
        robot, braking = self._robot, self._robot.max_acceleration or math.inf
        speed = min(_MAX_SPEED, robot.max_speed if gear > 0 or robot.holonomic else robot.max_reverse_speed)
        speed = min(speed, math.sqrt(braking * to_cusp), to_cusp / (period + robot.velocity_lag))
        # The curvatures ahead must be within the turn rate limit, and their changes within the turn acceleration.
        ahead = self._curvatures[max(self._index - 1, 0) : self._index + 4 + int(3 * speed**2 / braking)]
        speed = min(speed, 0.85 * robot.max_turn_rate / max(np.abs(ahead).max(), 1e-9))
        turn_acceleration = robot.max_turn_acceleration or math.inf
        return min(speed, math.sqrt(_STEERING_DISTANCE * turn_acceleration / max(np.ptp(ahead), 0.3)))
