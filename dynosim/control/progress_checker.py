"""Detects that the robot is stuck, like Nav2's progress checker."""

import math

from dynosim.core.robot import RobotModel

_REQUIRED_DISTANCE = 0.15  # m towards the goal that count as progress; more than the pose's noise
_REQUIRED_TURN = 0.3  # rad towards the route that count as progress, for a robot that turns on the spot
_TIME_ALLOWANCE = 1.5  # s without progress, on top of what the robot's limits explain
_REROUTE_DISTANCE = 3.0  # m; if the distance to go grows by this much, it is a new route


class ProgressChecker:
    def __init__(self, robot: RobotModel) -> None:
        to_accelerate = math.sqrt(2 * _REQUIRED_DISTANCE / (robot.max_acceleration or math.inf))
        starting = max(to_accelerate, math.sqrt(2 * _REQUIRED_TURN / (robot.max_turn_acceleration or math.inf)))
        moving = max(_REQUIRED_DISTANCE / robot.max_speed, _REQUIRED_TURN / robot.max_turn_rate)
        self.timeout = _TIME_ALLOWANCE + starting + robot.velocity_lag + moving  # s, after which it is stuck
        self.reset()

    def reset(self) -> None:
        self._best_distance = self._best_turn = math.inf
        self._progress_at = -math.inf

    def stalled_for(self, time: float, distance: float, turn: float = 0.0, tolerance: float = 0.0) -> float:
        """Seconds since the `distance` or the `turn` still to go last fell; 0 within `tolerance` of the end."""
        is_closer = distance < max(self._best_distance - _REQUIRED_DISTANCE, tolerance)
        if is_closer or distance > self._best_distance + _REROUTE_DISTANCE:
            self._best_distance, self._best_turn, self._progress_at = distance, turn, time
        elif turn < self._best_turn - _REQUIRED_TURN:
            self._best_turn, self._progress_at = turn, time
        return time - self._progress_at
