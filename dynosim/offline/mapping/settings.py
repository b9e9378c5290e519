"""The one configuration with which the mind runs on every log."""

import math
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from dynosim.core.errors import InputError
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario

_LARGEST_ROBOT = 10.0  # metres
_LOCAL = 1e4  # metres; odometry that starts farther out is on a survey's grid


def log_scenario(log: RobotLog, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A robot that has only its lidar and odometry. The data sheet of the lidar is the log's; all else is the same.

    As in ROS, the map's frame is the odometry's at the first scan.
    """
    if (distance := math.hypot(log.mounting.x, log.mounting.y)) > _LARGEST_ROBOT:
        raise InputError(f"{log.path}: has its laser {distance:,.0f} m from the robot's base; give --mounting X,Y,YAW")
    with closing(log.scans()) as scans:
        scan = next(scans)
    beams, first_pose = len(scan.bearings), log.odometry[0]
    lidar = {
        "beams": min(beams, 10_000),
        "range": min(scan.reach, 100.0),
        "field_of_view": min(float(np.ptp(scan.bearings)) * beams / (beams - 1), 2 * np.pi),
        "mount": [log.mounting.x, log.mounting.y, float(scan.bearings.mean())],
    }
    start = first_pose.tolist() if (np.abs(first_pose) < _LOCAL).all() else [0, 0, 0]
    data = {
        "name": log.path.name,
        "dt": min(max(round(log.period, 2), 0.02), 1.0),
        "prior": "cvm",
        "obstacles": {"enabled": False},  # nothing is planned, so there is nothing to avoid
        "tracker": {"joint_people": 0},  # the scan fixes the pose far better than swinging legs do
        "robot": {"start": start, "knows_floor_plan": False},
        "sensors": {"detector": "lidar", "ids": False, "lidar": lidar},
    }
    scenario = load_scenario(data, overrides)
    if scenario.perception != "slam" or scenario.robot is None or scenario.robot.knows_floor_plan:
        raise InputError("mapping a log needs 'perception: slam' and 'robot.knows_floor_plan: false'; leave those keys")
    return scenario
