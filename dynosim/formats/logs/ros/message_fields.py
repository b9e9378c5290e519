"""From records to ROS messages, as nested dictionaries that rosbags' types and rclpy's can both be filled from."""

import math
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Command, People, Scan
from dynosim.formats.logs.robot_log import Mounting

Fields = dict[str, Any]

_MARKER_CYLINDER = 3  # Marker.CYLINDER
_MARKER_DELETE_ALL = 3  # Marker.DELETEALL
_PERSON_HEIGHT = 1.7  # metres; only for display


def header(time: float, frame: str) -> Fields:
    seconds, nanoseconds = divmod(round(time * 1e9), 10**9)
    return {"stamp": {"sec": seconds, "nanosec": nanoseconds}, "frame_id": frame}


def pose_fields(pose: Floats, height: float = 0.0) -> Fields:
    x, y, heading = map(float, pose)
    quaternion = {"z": math.sin(heading / 2), "w": math.cos(heading / 2)}
    return {"position": {"x": x, "y": y, "z": height}, "orientation": quaternion}


def transform_fields(time: float, parent: str, child: str, pose: Floats, *, upside_down: bool = False) -> Fields:
    """A TransformStamped."""
    translation, quaternion = pose_fields(pose).values()
    if upside_down:  # the same yaw, with a roll of 180°
        quaternion = {"x": quaternion["w"], "y": quaternion["z"], "z": 0.0, "w": 0.0}
    transform = {"translation": translation, "rotation": quaternion}
    return {"header": header(time, parent), "child_frame_id": child, "transform": transform}


def odometry_fields(time: float, frame: str, base: str, pose: Floats, motion: Command) -> Fields:
    twist = {"linear": {"x": float(motion.v), "y": float(motion.lateral)}, "angular": {"z": float(motion.omega)}}
    return {
        "header": header(time, frame),
        "child_frame_id": base,
        "pose": {"pose": pose_fields(pose)},
        "twist": {"twist": twist},
    }


def scan_fields(time: float, frame: str, scan: Scan, mounting: Mounting) -> Fields:
    """A LaserScan, in the laser's own frame. The scan's bearings must ascend evenly."""
    angles, ranges = scan.bearings - mounting.yaw, scan.ranges
    if mounting.upside_down:
        angles, ranges = -angles[::-1], ranges[::-1]
    angles = angles - math.tau * round(float(angles.mean()) / math.tau)
    return {
        "header": header(time, frame),
        "angle_min": float(angles[0]),
        "angle_max": float(angles[-1]),
        "angle_increment": float(angles[-1] - angles[0]) / max(len(angles) - 1, 1),
        "range_max": float(scan.reach),
        "ranges": ranges.astype(np.float32),
    }


def people_poses(time: float, frame: str, people: People) -> Fields:
    """A PoseArray."""
    poses = np.column_stack([people.positions, people.headings])
    return {"header": header(time, frame), "poses": [pose_fields(pose) for pose in poses]}


def people_markers(time: float, frame: str, people: People) -> Fields:
    """A MarkerArray of cylinders, whose ids are the people's."""
    stamped, poses = header(time, frame), np.column_stack([people.positions, people.headings])
    markers = [
        {
            "header": stamped,
            "ns": "people",
            "id": person % 2**31,
            "type": _MARKER_CYLINDER,
            "pose": pose_fields(pose, _PERSON_HEIGHT / 2),
            "scale": {"x": 2 * radius, "y": 2 * radius, "z": _PERSON_HEIGHT},
            "color": {"r": 0.9, "g": 0.62, "a": 1.0},
        }
        for person, pose, radius in zip(people.ids.tolist(), poses, people.radii.tolist(), strict=True)
    ]
    return {"markers": [{"header": stamped, "action": _MARKER_DELETE_ALL}, *markers]}
