"""Nav2's parameters, fitted to a scenario's robot in `dynosim ros sim`."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dynosim.core.errors import InputError, warn
from dynosim.core.robot import RobotModel
from dynosim.formats.serialization import read_yaml_mapping
from dynosim.sim.scenarios.loading import value_at
from dynosim.sim.scenarios.scenario import Scenario

_NO_LIMIT = 10.0  # m/s² and rad/s², for a robot without acceleration limits, since Nav2 needs a number
_INFLATION = 0.5  # metres beyond the robot's radius, about as in Nav2's own parameters
_HORIZON = 3.0  # seconds that Nav2's MPPI looks ahead, rounded up; the local costmap must reach as far


def nav2_parameters(scenario: Scenario, path: Path) -> dict[str, Any]:
    """The content of a `nav2_params.yaml`, with the robot's shape, limits, base frame and lidar.

    It changes the user's own file, because the other parameters differ between ROS distributions.
    """
    robot, nodes = scenario.robot, read_yaml_mapping(path)
    assert robot
    if not isinstance(value_at(nodes, "controller_server.ros__parameters"), dict):
        raise InputError(f"{path}: has no controller_server; name the nav2_params.yaml of nav2_bringup")
    if robot.turning_radius:
        warn("Nav2 is set up for a robot that turns on the spot; for a car, choose its Ackermann model and a planner")
    if not any("vx_max" in block for block in _blocks(nodes["controller_server"])):
        warn(f"{path}: its controller is not MPPI, so set that controller's speed limits yourself")
    reach = max(_HORIZON * robot.max_speed, 2.5)  # metres; at least Nav2's default
    marking = min(reach, 0.9 * scenario.sensors.lidar.range)  # `inf` is read as full range, which must not mark
    replaced = _limits(robot) | {
        "inflation_radius": round(robot.radius + _INFLATION, 3),
        "obstacle_max_range": round(marking, 3),
        "raytrace_max_range": round(marking + 0.5, 3),
    }
    for block in _blocks(nodes):
        block |= {key: value for key, value in replaced.items() if type(block.get(key)) in (type(value), int)}
        block |= {key: "base_link" for key, value in block.items() if value == "base_footprint"}
        if block.get("data_type") == "LaserScan":
            block["inf_is_valid"] = True  # otherwise someone who walks away in the open is never cleared
        if "robot_radius" in block or ("footprint" in block and "resolution" in block):
            block |= {"robot_radius": robot.radius, "footprint": json.dumps(robot.footprint or [])}
            for name in block.pop("filters", ()):  # they wait for masks, which the simulator does not publish
                block.pop(name, None)
        if block.get("rolling_window"):
            block["width"] = block["height"] = math.ceil(2 * reach)
    return nodes


def _limits(robot: RobotModel) -> dict[str, Any]:
    """By the names that the MPPI controller, the velocity smoother and the behaviours give them."""
    forward, turn = robot.max_speed, robot.max_turn_rate
    back = forward if robot.holonomic else robot.max_reverse_speed
    linear, angular = robot.max_acceleration or _NO_LIMIT, robot.max_turn_acceleration or _NO_LIMIT
    return {
        "vx_max": forward,
        "vx_min": -back,
        "wz_max": turn,
        "ax_max": linear,
        "ax_min": -linear,
        "az_max": angular,
        "max_velocity": [forward, 0.0, turn],
        "min_velocity": [-back, 0.0, -turn],
        "max_accel": [linear, 0.0, angular],
        "max_decel": [-linear, 0.0, -angular],
        "max_rotational_vel": turn,
        "rotational_acc_lim": angular,
    }


def _blocks(block: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield block
    for value in block.values():
        if isinstance(value, dict):
            yield from _blocks(value)
