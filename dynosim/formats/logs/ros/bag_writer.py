"""A simulated episode as a bag: the topics that a real robot would record, and the ground truth."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import driven, inverse
from dynosim.core.records import Observation, People
from dynosim.formats.files import check_writable
from dynosim.formats.logs.robot_log import Mounting
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.message_types import TF, TYPES, encode_message, typestore

_TOPIC_TYPES = {
    "/scan": TYPES["LaserScan"],
    "/odom": TYPES["Odometry"],
    "/tf": TF,
    "/tf_static": TF,
    "/ground_truth/pose": "geometry_msgs/msg/PoseStamped",
    "/ground_truth/people": "geometry_msgs/msg/PoseArray",
    "/ground_truth/markers": "visualization_msgs/msg/MarkerArray",
}
_NO_TIME_LIMIT = QosTime(0, 0)
_LATCHED_QOS = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _NO_TIME_LIMIT,
    _NO_TIME_LIMIT,
    QosLiveliness.AUTOMATIC,
    _NO_TIME_LIMIT,
    avoid_ros_namespace_conventions=False,
)
_FILE_SUFFIXES = (".bag", ".mcap", ".db3")


class BagWriter:
    def __init__(self, writer: Any, mounting: Mounting) -> None:
        self._writer, self._mounting = writer, mounting
        self._ros1 = isinstance(writer, rosbag1.Writer)
        self._connections: dict[str, Any] = {}
        self._odometry: tuple[float, Floats] | None = None  # when it was last read, and its pose

    def add(self, time: float, observation: Observation, pose: Floats, people: People) -> None:
        """One tick: the observation that arrived at `time`, and the true robot pose and people at that time."""
        if self._odometry is None:
            laser = self._mounting
            laser_pose = np.array([laser.x, laser.y, laser.yaw])
            static = fields.transform_fields(time, "base_link", "laser", laser_pose, upside_down=laser.upside_down)
            self._write("/tf_static", time, {"transforms": [static]})
            self._odometry = observation.time, pose.copy()
        # `world` is a child of the base, so that the user's own localisation can publish the parent of `odom`.
        transforms = [fields.transform_fields(time, "base_link", "world", inverse(pose))]
        (last_stamp, odometry_pose), motion, stamp = self._odometry, observation.odometry, observation.time
        if motion is not None:
            odometry_pose = driven(
                odometry_pose, (stamp - last_stamp) * np.array([motion.v, motion.lateral, motion.omega])
            )
            if stamp >= 0:  # delayed sensors begin before time 0, which ROS cannot express
                transforms.insert(0, fields.transform_fields(stamp, "odom", "base_link", odometry_pose))
                self._write("/odom", time, fields.odometry_fields(stamp, "odom", "base_link", odometry_pose, motion))
        self._odometry = stamp, odometry_pose
        self._write("/tf", time, {"transforms": transforms})
        if observation.scan is not None and stamp >= 0:
            self._write("/scan", time, fields.scan_fields(stamp, "laser", observation.scan, self._mounting))
        truth = {"header": fields.header(time, "world"), "pose": fields.pose_fields(pose)}
        self._write("/ground_truth/pose", time, truth)
        self._write("/ground_truth/people", time, fields.people_poses(time, "world", people))
        self._write("/ground_truth/markers", time, fields.people_markers(time, "world", people))

    def _write(self, topic: str, time: float, content: fields.Fields) -> None:
        if topic not in self._connections:
            latched = {"latching": 1} if self._ros1 else {"offered_qos_profiles": [_LATCHED_QOS]}
            self._connections[topic] = self._writer.add_connection(
                topic,
                _TOPIC_TYPES[topic],
                typestore=typestore(self._ros1),
                **(latched if topic == "/tf_static" else {}),
            )
        nanoseconds = max(round(time * 1e9), 1)  # ROS 1 treats a time of 0 as unset
        self._writer.write(
            self._connections[topic], nanoseconds, encode_message(_TOPIC_TYPES[topic], content, ros1=self._ros1)
        )


@contextmanager
def write_bag(path: Path, mounting: Mounting, *, overwrite: bool = False) -> Iterator[BagWriter]:
    """A ROS 1 `.bag`, a single ROS 2 `.mcap` or `.db3`, or under any other name a ROS 2 bag's folder.

    The bag appears when the `with` block ends without an error.
    """
    suffix, target = path.suffix.lower(), path.resolve()
    if suffix in _FILE_SUFFIXES:
        check_writable(path, overwrite=overwrite)
    else:
        _check_folder(path, overwrite)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as scratch:
            written = Path(scratch, target.name)
            storage = rosbag2.StoragePlugin.MCAP if suffix == ".mcap" else rosbag2.StoragePlugin.SQLITE3
            writer = (
                rosbag1.Writer(written)
                if suffix == ".bag"
                else rosbag2.Writer(written, version=8, storage_plugin=storage)
            )
            with writer:
                yield BagWriter(writer, mounting)
            if suffix in (".mcap", ".db3"):
                written = next(file for file in written.iterdir() if file.suffix == suffix)
            elif target.is_dir():
                target.rename(Path(scratch, f"{target.name}.old"))
            written.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error


def _check_folder(path: Path, overwrite: bool) -> None:
    """Even with --force, a folder is replaced only if it holds nothing but a bag."""
    if path.is_file():
        raise InputError(f"{path}: is a file; name a folder, or end the name in {', '.join(_FILE_SUFFIXES)}")
    files = list(path.iterdir()) if path.is_dir() else []
    is_bag = path / "metadata.yaml" in files
    if any(not is_bag or (file.name != "metadata.yaml" and file.suffix not in (".db3", ".mcap")) for file in files):
        raise InputError(f"{path}: holds other files than a bag's; choose another name")
    check_writable(path / "metadata.yaml", overwrite=overwrite)
