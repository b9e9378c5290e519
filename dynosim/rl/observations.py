"""Flat vectors for policies, in the robot's own frame, and actions scaled to ±1."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dynosim.core.arrays import Floats, compiled
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import rotation
from dynosim.core.records import Belief, Command, People, Scan, Tracks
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
    if kind == "truth":
        return encode_people(belief.pose, belief.motion, route, belief.people, slots)
    if kind == "belief":
        return encode_belief(belief, route, slots)
    if belief.scan is None:
        raise InputError("this policy needs the lidar; add --set sensors.lidar.enabled=true")
    return encode_lidar(belief, route, belief.scan)


def encode_people(pose: Floats, motion: Command, route: Floats, people: People | Tracks, slots: int) -> Vector:
    """The robot's features, then the nearest people's."""
    vector = np.zeros(ROBOT_FEATURES + slots * PERSON_FEATURES["truth"], np.float32)
    velocity = motion.v, motion.lateral, motion.omega
    _fill(vector, pose, *velocity, route, people.positions, people.velocities, people.radii, slots)
    return vector


def encode_belief(belief: Belief, route: Floats, slots: int) -> Vector:
    """As `encode_people`, with each person's covariance, and forecast mean and covariance, after their own."""
    people, forecast, pose = belief.people, belief.forecast, belief.pose
    basic = encode_people(pose, belief.motion, route, people, slots)
    nearest = np.argsort(((people.positions - pose[:2]) ** 2).sum(axis=1), kind="stable")[:slots]
    step, turn = int(np.abs(forecast.times - _FORECAST_TIME).argmin()), rotation(pose[2])

    def local(covariances: Floats) -> Floats:
        return np.asarray((turn.T @ covariances @ turn).reshape(-1, 4)[:, [0, 1, 3]])

    extra = np.zeros((slots, PERSON_FEATURES["belief"] - PERSON_FEATURES["truth"]))
    ahead = (forecast.means[nearest, step] - pose[:2]) @ turn
    extra[: len(nearest)] = np.hstack(
        [local(people.covariances[nearest, :2, :2]), ahead, local(forecast.covariances[nearest, step])]
    )
    rows = np.hstack([basic[ROBOT_FEATURES:].reshape(slots, PERSON_FEATURES["truth"]), extra.clip(-LIMIT, LIMIT)])
    return np.append(basic[:ROBOT_FEATURES], rows).astype(np.float32)


def encode_lidar(belief: Belief, route: Floats, scan: Scan) -> Vector:
    """The robot's features, then 1 / range for each beam, which is 0 where it has no return or is invalid."""
    robot = encode_people(belief.pose, belief.motion, route, belief.people, slots=0)
    return np.append(robot, np.nan_to_num(1 / np.maximum(scan.ranges, 1 / LIMIT))).astype(np.float32)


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


@compiled
def _fill(
    vector: Vector,
    pose: Floats,
    v: float,
    lateral: float,
    omega: float,
    route: Floats,
    positions: Floats,
    velocities: Floats,
    radii: Floats,
    slots: int,
) -> None:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])

    def put(index: int, x: float, y: float) -> None:
        vector[index] = min(max(cos * x + sin * y, -LIMIT), LIMIT)
        vector[index + 1] = min(max(cos * y - sin * x, -LIMIT), LIMIT)

    put(0, route[-1, 0] - pose[0], route[-1, 1] - pose[1])
    put(2, route[0, 0] - pose[0], route[0, 1] - pose[1])
    vector[4], vector[5], vector[6] = v, lateral, omega
    squared = (positions[:, 0] - pose[0]) ** 2 + (positions[:, 1] - pose[1]) ** 2
    for slot in range(min(slots, len(squared))):
        person, index = squared.argmin(), ROBOT_FEATURES + 6 * slot
        squared[person] = np.inf
        vector[index], vector[index + 5] = 1.0, radii[person]
        put(index + 1, positions[person, 0] - pose[0], positions[person, 1] - pose[1])
        put(index + 3, velocities[person, 0], velocities[person, 1])
