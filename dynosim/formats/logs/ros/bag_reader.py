"""ROS bags and MCAP files. One pass finds the topics, the laser's mounting and the odometry; a second streams scans."""

from array import array
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, warn
from dynosim.core.records import Scan
from dynosim.formats.logs.robot_log import NO_ODOMETRY, Mounting, RobotLog, interpolate_odometry, warn_unreadable
from dynosim.formats.logs.ros.bag_files import Channel, read_messages
from dynosim.formats.logs.ros.message_types import SCANS, TYPES, decode_message
from dynosim.formats.logs.ros.messages import (
    TransformTree,
    frame_name,
    parse_pose,
    parse_scan,
    planar_pose,
    stamp_seconds,
)

_FROM_TF = "tf"  # in place of a topic: the transform from the odom frame to the base
_MAX_CLOCK_OFFSET = 2.0  # seconds; two topics whose delays to the recorder differ by more use different clocks


@dataclass(slots=True)
class _TopicSummary:
    """The times and poses of one topic's messages, without the ranges."""

    frame: str  # the laser's frame, or the odometry's child frame
    rows: "array[float]" = field(default_factory=lambda: array("d"))

    def __len__(self) -> int:
        return len(self.rows) // 6

    def add(self, index: int, recorded: float, stamp: float, pose: Floats | None = None) -> None:
        self.rows.extend([index, recorded, stamp, *((0, 0, 0) if pose is None else pose.tolist())])

    def columns(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The messages' indices in the bag, the recorder's times, the stamps and the poses."""
        table = np.array(self.rows).reshape(-1, 6)
        unstamped = np.ptp(table[:, 2]) == 0 and len(table) > 1
        return table[:, 0], table[:, 1], table[:, 1 if unstamped else 2].copy(), table[:, 3:]


class _FirstPass:
    """The topics that could be the laser or the odometry, and the TF tree."""

    def __init__(self, files: list[Path], *, odometry_from_tf: bool) -> None:
        self.scans: dict[str, _TopicSummary] = {}
        self.odometry: dict[str, _TopicSummary] = {}
        self.transforms: dict[str, _TopicSummary] = {}  # odometry in TF, by child frame
        self.frames = TransformTree()
        self.damaged: set[Path] = set()
        self._odometry_from_tf, self._skip_tf = odometry_from_tf, False
        index, errors, first_error = 0, 0, ""
        for file in files:
            for channel, recorded, data in read_messages(file, TYPES, partial(self.damaged.add, file)):
                index += 1
                try:
                    self._add_message(channel, index, recorded, data)
                except ValueError as error:
                    problem = f"{file}: the message on {channel.topic} at {recorded:.3f} s cannot be used, as {error}"
                    first_error, errors = first_error or problem, errors + 1
        warn_unreadable(errors, first_error, "message")

    def _add_message(self, channel: Channel, index: int, recorded: float, data: bytes) -> None:
        if channel.kind in SCANS:
            message = decode_message(channel, data)
            parse_scan(message, Mounting())  # so that both passes leave out the same scans
            series = self.scans.setdefault(channel.topic, _TopicSummary(frame_name(message.header.frame_id)))
            if (frame := frame_name(message.header.frame_id)) != series.frame:
                raise ValueError(f"it is from the laser '{frame}', and the topic's first scan from '{series.frame}'")
            series.add(index, recorded, stamp_seconds(message.header))
            # TF is often most of a bag's messages, and is not needed once every laser is connected to the base.
            self._skip_tf = bool(self.odometry) and not self._odometry_from_tf and self._lasers_connected()
        elif channel.kind == "Odometry":
            message = decode_message(channel, data)
            pose = parse_pose(message)
            series = self.odometry.setdefault(channel.topic, _TopicSummary(frame_name(message.child_frame_id)))
            series.add(index, recorded, stamp_seconds(message.header), pose)
        elif (static := channel.topic.endswith("_static")) or not self._skip_tf:
            self.frames.add(message := decode_message(channel, data))
            for stamped in () if static else message.transforms:
                if "odom" in stamped.header.frame_id.rpartition("/")[2].lower():
                    pose = planar_pose(stamped.transform.translation, stamped.transform.rotation)
                    child = frame_name(stamped.child_frame_id)
                    series = self.transforms.setdefault(child, _TopicSummary(child))
                    series.add(index, recorded, stamp_seconds(stamped.header), pose)

    def _lasers_connected(self) -> bool:
        bases = [series.frame for series in self.odometry.values()]
        return all(any(self.frames.connected(laser.frame, base) for base in bases) for laser in self.scans.values())


def read_bag(
    path: Path, files: list[Path], scan_topic: str | None, odometry_topic: str | None, mounting: Mounting | None
) -> RobotLog:
    odometry_topic = _FROM_TF if odometry_topic == f"/{_FROM_TF}" else odometry_topic
    found = _FirstPass(files, odometry_from_tf=odometry_topic == _FROM_TF)
    if not found.scans:
        if found.damaged:
            raise InputError(f"{path}: is damaged or ends before its first LaserScan, or is not a bag; copy it again")
        raise InputError(f"{path}: has no sensor_msgs/LaserScan messages; record the topic of a 2D laser")
    for file in sorted(found.damaged):
        warn(f"{file}: is truncated or damaged; using the messages that can be read")
    topic = _choose_topic(path, found.scans, scan_topic, ["scan"], "--scan-topic")
    laser = found.scans[topic]
    source, odom = _choose_odometry(path, found, topic, odometry_topic)

    tree = found.frames
    odom_child = odom.frame if odom and tree.connected(odom.frame, laser.frame) else None
    base = odom_child if odom_child and "base" in odom_child else tree.base_of(laser.frame) or odom_child
    laser_mounting = mounting or (tree.mounting(laser.frame, base) if base else None) or Mounting()
    if odom and not base and not mounting:
        warn(
            f"{path}: has no TF from the robot's base to '{laser.frame}', so the laser is taken to be on the base and "
            "to face ahead; if it is not, give --mounting X,Y,YAW"
        )

    stamps = laser.columns()[2]
    odometry = _odometry_at_scans(path, laser, odom) if odom else np.full((len(stamps), 3), np.nan)
    if base and odom_child and odom_child != base and (offset := tree.mounting(base, odom_child)):
        shift = complex(offset.x, offset.y) * np.exp(1j * odometry[:, 2])  # from the odometry's sensor to the base
        odometry += np.column_stack([shift.real, shift.imag, np.full(len(shift), offset.yaw)])

    def scans() -> Generator[Scan, None, None]:
        for file in files:
            for channel, _, data in read_messages(file, SCANS, lambda: None):
                if channel.topic == topic:
                    try:
                        scan = parse_scan(message := decode_message(channel, data), laser_mounting)
                    except ValueError:
                        continue  # reported by the first pass
                    if frame_name(message.header.frame_id) == laser.frame:
                        yield scan

    return RobotLog(path, topic, source, laser_mounting, stamps, odometry, scans)


def _choose_topic(
    path: Path, topics: dict[str, _TopicSummary], wanted: str | None, usual_names: list[str], flag: str, extra: str = ""
) -> str:
    """The topic that was asked for; or else the only one, or the one with a usual name. `extra` lists other choices."""
    by_name = {topic.strip("/"): topic for topic in topics}
    if wanted is None and len(topics) == 1:
        return next(iter(topics))
    for name in usual_names if wanted is None else [wanted.strip("/")]:
        if name in by_name:
            return by_name[name]
    endings = [topic for topic in topics if topic.rpartition("/")[2] == usual_names[-1]]
    if wanted is None and len(endings) == 1:
        return endings[0]
    problem = f"has no such messages on '{wanted}'" if wanted else "has several candidate topics"
    choices = [f"{topic} ({len(series):,} messages)" for topic, series in sorted(topics.items())]
    raise InputError(f"{path}: {problem}; give {flag} one of {', '.join(filter(None, [*choices, extra]))}")


def _choose_odometry(
    path: Path, found: _FirstPass, scan_topic: str, wanted: str | None
) -> tuple[str | None, _TopicSummary | None]:
    if wanted == NO_ODOMETRY:
        return None, None
    above_laser = found.frames.ancestors(found.scans[scan_topic].frame)
    in_tf = next((found.transforms[frame] for frame in above_laser if frame in found.transforms), None)
    if in_tf is None and len(found.transforms) == 1:
        (in_tf,) = found.transforms.values()
    if wanted is None and not found.odometry:
        return (_FROM_TF, in_tf) if in_tf else (None, None)
    if wanted == _FROM_TF and in_tf:
        return _FROM_TF, in_tf
    beside_scan = f"{scan_topic.rpartition('/')[0]}/odom".strip("/")
    others = f"{_FROM_TF}, {NO_ODOMETRY}" if in_tf else NO_ODOMETRY
    topic = _choose_topic(path, found.odometry, wanted, [beside_scan, "odom"], "--odom-topic", others)
    return topic, found.odometry[topic]


def _odometry_at_scans(path: Path, laser: _TopicSummary, odom: _TopicSummary) -> Floats:
    """The odometry's pose at each scan."""
    indices, recorded, stamps, _ = laser.columns()
    odometry_indices, odometry_recorded, odometry_stamps, poses = odom.columns()
    arrivals = odometry_indices.searchsorted(indices)
    offset = np.median(recorded - stamps) - np.median(odometry_recorded - odometry_stamps)
    if abs(offset) > _MAX_CLOCK_OFFSET:
        by_recorder = interpolate_odometry(recorded, arrivals, odometry_recorded, poses)
        if np.isfinite(by_recorder).mean() > 0.5:
            warn(f"{path}: the laser's clock is {abs(offset):,.1f} s off the odometry's; pairing them as they arrived")
            return by_recorder
    return interpolate_odometry(stamps, arrivals, odometry_stamps, poses)
