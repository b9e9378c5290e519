"""Flat vectors for policies, in the robot's own frame, and actions scaled to ±1."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import rotation, to_local
from dynosim.core.records import Belief, Command
from dynosim.core.robot import RobotModel

Kind = Literal["belief", "lidar", "truth"]
Vector = NDArray[np.float32]

LIMIT = 100.0  # every entry is clipped to ± this
ROBOT_FEATURES = 7  # the goal, the next corner and the velocity
PERSON_FEATURES = {"truth": 6, "belief": 14}
_FORECAST_TIME = 1.0  # s ahead, of the forecast in a `belief` observation


def check_kind(kind: str) -> None:
    if kind not in ("belief", "lidar", "truth"):
        raise InputError(f"unknown observation '{kind}'; {suggest(kind, ('belief', 'lidar', 'truth'))}")


def encode(kind: Kind, belief: Belief, route: Floats, slots: int) -> Vector:
    """What a policy sees, in training and as a planner alike. In training, the truth is the oracle's belief."""
    check_kind(kind)
    motion, scan = belief.motion, belief.scan
    robot = *to_local(belief.pose, route[[-1, 0]]).ravel().tolist(), motion.v, motion.lateral, motion.omega
    if kind != "lidar":
        rest = _nearest_people(kind, belief, slots)
    elif scan is not None:
        rest = np.nan_to_num(1 / np.maximum(scan.ranges, 1 / LIMIT))  # 0 for a beam without a return, or an invalid one
    else:
        raise InputError("this policy needs the lidar; add --set sensors.lidar.enabled=true")
    return np.append(robot, rest).clip(-LIMIT, LIMIT).astype(np.float32)


def _nearest_people(kind: Kind, belief: Belief, slots: int) -> Floats:
    """A row for each slot: 1, position, velocity and radius; for `belief` also the covariance and the forecast."""
    people, forecast, turn = belief.people, belief.forecast, rotation(belief.pose[2])
    offsets = people.positions - belief.pose[:2]
    nearest = np.argsort((offsets**2).sum(axis=1), kind="stable")[:slots]
    columns = [np.ones(len(nearest)), offsets[nearest] @ turn, people.velocities[nearest] @ turn, people.radii[nearest]]
    if kind == "belief":
        step = int(np.abs(forecast.times - _FORECAST_TIME).argmin())
        now, later = (
            (turn.T @ covariances @ turn).reshape(-1, 4)[:, [0, 1, 3]]
            for covariances in (people.covariances[nearest, :2, :2], forecast.covariances[nearest, step])
        )
        columns += [now, to_local(belief.pose, forecast.means[nearest, step]), later]
    rows = np.zeros((slots, PERSON_FEATURES[kind]))
    rows[: len(nearest)] = np.column_stack(columns)
    return rows


def decode_action(action: NDArray[np.floating], robot: RobotModel) -> Command:
    """Unicycle: speed and turn rate. Holonomic: forward and leftward speed, with no turning."""
    values = np.asarray(action, dtype=float).ravel().tolist()
    if len(values) != 2 or not math.isfinite(sum(values)):
        raise InputError(f"an action is two finite numbers from -1 to 1, not {values}")
    first, second = (min(max(value, -1.0), 1.0) for value in values)
    if robot.holonomic:
        return Command(first * robot.max_speed, 0.0, second * robot.max_speed)
    span = robot.max_speed + robot.max_reverse_speed
    return Command((first + 1) / 2 * span - robot.max_reverse_speed, second * robot.max_turn_rate)
