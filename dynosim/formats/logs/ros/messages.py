"""From ROS messages to records, and the TF tree. Works on rclpy's messages and on rosbags' alike."""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dynosim.core.arrays import Floats
from dynosim.core.errors import warn
from dynosim.core.records import Scan
from dynosim.formats.logs.robot_log import MAX_MAGNITUDE, Mounting, scan_in_base_frame

_MAX_TILT = math.radians(15)  # a laser that is tilted more gets a warning, since scans are treated as level


def stamp_seconds(header: Any) -> float:
    return float(header.stamp.sec + header.stamp.nanosec * 1e-9)


def frame_name(frame: str) -> str:
    """ROS 1 wrote one frame as both `odom` and `/odom`."""
    return frame.strip().lstrip("/")


def parse_ranges(message: Any) -> Floats:
    """The readings of a LaserScan, or the first echoes of a MultiEchoLaserScan, as they were published."""
    ranges = message.ranges
    if len(ranges) and hasattr(ranges[0], "echoes"):
        ranges = [beam.echoes[0] if len(beam.echoes) else math.nan for beam in ranges]
    with np.errstate(invalid="ignore"):  # some drivers write signalling NaNs
        return np.array(ranges, dtype=float)


def parse_scan(message: Any, mounting: Mounting) -> Scan:
    """A LaserScan, or the first echoes of a MultiEchoLaserScan. Raises a ValueError if it cannot be one."""
    ranges = parse_ranges(message)
    first, step = float(message.angle_min), float(message.angle_increment)
    if step == 0 and len(ranges) > 1:
        step = (message.angle_max - first) / (len(ranges) - 1)
    if not (abs(first) < MAX_MAGNITUDE and 0 < abs(step) * (len(ranges) - 1) < 2 * math.tau):
        raise ValueError("it has under two beams, or its angles are invalid")
    max_range = float(message.range_max) if message.range_max > max(message.range_min, 0) else math.inf
    beam_period = float(message.time_increment)
    return scan_in_base_frame(ranges, first, step, mounting, float(message.range_min), max_range, beam_period)


def parse_pose(message: Any) -> Floats:
    """The x, y and heading of an Odometry, or of a PoseWithCovarianceStamped."""
    return planar_pose(message.pose.pose.position, message.pose.pose.orientation)


def planar_pose(position: Any, rotation: Any) -> Floats:
    """A point and a quaternion as x, y and heading. Raises a ValueError unless they are finite."""
    x, y, z, w = rotation.x, rotation.y, rotation.z, rotation.w
    if not all(abs(number) < MAX_MAGNITUDE for number in (position.x, position.y, x, y, z, w)):
        raise ValueError("its pose is not finite")
    return np.array([position.x, position.y, math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)])


class TransformTree:
    """The latest transform from each frame to its parent. Give it every TFMessage, from `tf` and `tf_static` alike."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Any]] = {}

    def add(self, message: Any) -> None:
        for stamped in message.transforms:
            translation, quaternion = stamped.transform.translation, stamped.transform.rotation
            norm = math.hypot(quaternion.x, quaternion.y, quaternion.z, quaternion.w)
            if 1e-6 < norm < 10 and math.hypot(translation.x, translation.y, translation.z) < MAX_MAGNITUDE:
                parent = frame_name(stamped.header.frame_id)
                self._parents[frame_name(stamped.child_frame_id)] = parent, stamped.transform

    def update(self, other: "TransformTree") -> None:
        """Take over the other tree's transforms, in place of those with the same child."""
        self._parents |= other._parents

    def ancestors(self, frame: str) -> list[str]:
        """The frame, its parent, and so on to the root."""
        chain = [frame_name(frame)]
        while chain[-1] in self._parents and (parent := self._parents[chain[-1]][0]) not in chain:
            chain.append(parent)
        return chain

    def connected(self, one: str, other: str) -> bool:
        return self.ancestors(one)[-1] == self.ancestors(other)[-1]

    def base_of(self, laser: str) -> str | None:
        """The robot's base by REP 105's names, with or without a prefix, if one is connected to this frame."""
        names = [*self.ancestors(laser), *self._parents]
        for ending in ("base_link", "base_footprint", "base"):
            if found := next((n for n in names if n.rpartition("/")[2] == ending and self.connected(n, laser)), None):
                return found
        return None

    def mounting(self, laser: str, base: str) -> Mounting | None:
        """The laser's pose in the base's frame, or None while the two are not connected."""
        if not self.connected(laser, base):
            return None
        relative = np.linalg.inv(self._pose_in_root(base)) @ self._pose_in_root(laser)
        if abs(relative[2, 2]) < math.cos(_MAX_TILT):
            tilt = math.degrees(math.acos(abs(relative[2, 2])))
            warn(
                f"the frame '{laser}' is tilted by {tilt:.0f}° from '{base}', and is taken as level; use a level laser"
            )
        yaw = math.atan2(relative[1, 0], relative[0, 0])
        return Mounting(float(relative[0, 3]), float(relative[1, 3]), yaw, bool(relative[2, 2] < 0))

    def _pose_in_root(self, frame: str) -> Floats:
        total = np.eye(4)
        for child in self.ancestors(frame)[:-1]:
            transform, step = self._parents[child][1], np.eye(4)
            translation, quaternion = transform.translation, transform.rotation
            step[:3, :3] = Rotation.from_quat([quaternion.x, quaternion.y, quaternion.z, quaternion.w]).as_matrix()
            step[:3, 3] = translation.x, translation.y, translation.z
            total = step @ total
        return total
