"""ROS bags and MCAP files. One pass finds the topics, the laser's mounting and the odometry; a second streams scans."""

from array import array
from collections import defaultdict
from collections.abc import Generator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, warn
from dynosim.core.geometry import compose
from dynosim.core.records import Scan
from dynosim.formats.logs.robot_log import NO_ODOMETRY, Mounting, RobotLog, interpolate_odometry, warn_unreadable
from dynosim.formats.logs.ros.bag_files import Channel, read_messages
from dynosim.formats.logs.ros.message_types import SCANS, TYPES, decode_message
from dynosim.formats.logs.ros.messages import (
    TransformTree,
    frame_name,
    parse_pose,
    parse_ranges,
    parse_scan,
    planar_pose,
    stamp_seconds,
)

_FROM_TF = "tf"  # in place of a topic: the transform from the odom frame to the base
_MAX_CLOCK_OFFSET = 2.0  # seconds; two topics whose delays to the recorder differ by more use different clocks
_MAX_PAUSE = 30.0  # seconds between the scans of two files; the parts of a split recording adjoin
_MAX_OVERLAP = 2.0  # seconds by which they may overlap, since a recorder writes its topics slightly out of order
_MAX_ZERO_STAMP = 0.5  # seconds; a stamp of zero is taken as true if the recorder's clock puts it this near
_MAX_RANGE = 300.0  # metres; no 2D laser reaches further


@dataclass(slots=True)
class _TopicSummary:
    """The times and poses of one topic's messages, without the ranges."""

    frame: str  # the laser's frame, or the odometry's child frame
    rows: "array[float]" = field(default_factory=lambda: array("d"))
    beyond_reach: list[float] = field(default_factory=list)  # the median reading of each scan that has a wrong unit

    def __len__(self) -> int:
        return len(self.rows) // 6

    def add(self, index: int, recorded: float, stamp: float, pose: Floats | None = None) -> None:
        self.rows.extend([index, recorded, stamp, *((0, 0, 0) if pose is None else pose.tolist())])

    def columns(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The messages' indices in the bag, the recorder's times, the stamps and the poses."""
        table = np.array(self.rows).reshape(-1, 6)
        recorded, stamps = table[:, 1], table[:, 2].copy()
        if np.ptp(stamps) == 0 and len(table) > 1:
            stamps = recorded.copy()
        elif stamps.any():  # a driver stamps with zero until it has a clock; a simulation may really start at zero
            expected = recorded - np.median((recorded - stamps)[stamps != 0])
            stamps = np.where((stamps == 0) & (np.abs(expected) > _MAX_ZERO_STAMP), expected, stamps)
        return table[:, 0], recorded, stamps, table[:, 3:]


class _FirstPass:
    """The topics that could be the laser or the odometry, and the TF tree of each namespace."""

    def __init__(self, files: list[Path], *, odometry_from_tf: bool) -> None:
        self.scans: dict[str, _TopicSummary] = {}
        self.odometry: dict[str, _TopicSummary] = {}
        self.spans: dict[Path, tuple[float, float]] = {}  # the recorder's times of each file's first and last scan
        self._trees: dict[str, TransformTree] = defaultdict(TransformTree)  # by namespace
        self._transforms: dict[str, dict[str, _TopicSummary]] = defaultdict(dict)  # odometry, by namespace and child
        self.damaged: set[Path] = set()
        self._odometry_from_tf, self._skip_tf = odometry_from_tf, False
        index, errors, first_error = 0, 0, ""
        for file in files:
            for channel, recorded, data in read_messages(file, TYPES, partial(self.damaged.add, file)):
                index += 1
                if channel.kind in SCANS:
                    self.spans[file] = self.spans.get(file, (recorded,))[0], recorded
                try:
                    self._add_message(channel, index, recorded, data)
                except ValueError as error:
                    problem = f"{file}: the message on {channel.topic} at {recorded:.3f} s cannot be used, as {error}"
                    first_error, errors = first_error or problem, errors + 1
        warn_unreadable(errors, first_error, "message")

    def tree(self, scan_topic: str) -> TransformTree:
        """The frames of the robot that has this laser."""
        tree = TransformTree()
        for namespace in self._namespaces(scan_topic):
            tree.update(self._trees[namespace])
        return tree

    def transforms(self, scan_topic: str) -> dict[str, _TopicSummary]:
        """That robot's odometry in TF, by child frame."""
        return {
            child: series for name in self._namespaces(scan_topic) for child, series in self._transforms[name].items()
        }

    def _namespaces(self, scan_topic: str) -> list[str]:
        """Those with TF, except other lasers', the laser's own last. Robots in namespaces often share frame names."""
        own = sorted(name for name in self._trees if _is_within(scan_topic, name))
        return [name for name in self._trees if not any(_is_within(topic, name) for topic in self.scans)] + own

    def _add_message(self, channel: Channel, index: int, recorded: float, data: bytes) -> None:
        if channel.kind in SCANS:
            message = decode_message(channel, data)
            scan = parse_scan(message, Mounting())  # so that both passes leave out the same scans
            series = self.scans.setdefault(channel.topic, _TopicSummary(frame_name(message.header.frame_id)))
            if (frame := frame_name(message.header.frame_id)) != series.frame:
                raise ValueError(f"it is from the laser '{frame}', and the topic's first scan from '{series.frame}'")
            series.add(index, recorded, stamp_seconds(message.header))
            series.beyond_reach += _reading_beyond_reach(message, scan)
            # TF is often most of a bag's messages, and is not needed once every laser is connected to the base.
            self._skip_tf = bool(self.odometry) and not self._odometry_from_tf and self._lasers_connected()
        elif channel.kind == "Odometry":
            message = decode_message(channel, data)
            pose = parse_pose(message)
            series = self.odometry.setdefault(channel.topic, _TopicSummary(frame_name(message.child_frame_id)))
            series.add(index, recorded, stamp_seconds(message.header), pose)
        elif (static := channel.topic.endswith("_static")) or not self._skip_tf:
            namespace = _namespace(channel.topic)
            self._trees[namespace].add(message := decode_message(channel, data))
            for stamped in () if static else message.transforms:
                if "odom" in stamped.header.frame_id.rpartition("/")[2].lower():
                    pose = planar_pose(stamped.transform.translation, stamped.transform.rotation)
                    child = frame_name(stamped.child_frame_id)
                    series = self._transforms[namespace].setdefault(child, _TopicSummary(child))
                    series.add(index, recorded, stamp_seconds(stamped.header), pose)

    def _lasers_connected(self) -> bool:
        bases = [series.frame for series in self.odometry.values()]
        trees = [(self.tree(topic), laser.frame) for topic, laser in self.scans.items()]
        return all(any(tree.connected(laser, base) for base in bases) for tree, laser in trees)


def _namespace(topic: str) -> str:
    return topic.strip("/").rpartition("/")[0]


def _is_within(topic: str, namespace: str) -> bool:
    return not namespace or topic.strip("/").startswith(f"{namespace}/")


def _reading_beyond_reach(message: Any, scan: Scan) -> list[float]:
    """The median reading, if nearly all are out of range. A code for no return is one value, and does not count."""
    returns = int(np.count_nonzero(np.abs(scan.ranges) < _MAX_RANGE))
    if returns > 0.1 * len(scan.ranges):
        return []
    readings = parse_ranges(message)
    readings = np.unique(readings[np.isfinite(readings) & (readings > 2 * min(scan.reach, _MAX_RANGE / 2))])
    return [float(np.median(readings))] if len(readings) > max(5, returns) else []


def _check_one_recording(path: Path, spans: dict[Path, tuple[float, float]]) -> None:
    for (_, end), (start, _) in pairwise(spans.values()):
        if not -_MAX_OVERLAP <= start - end <= _MAX_PAUSE:
            problem = f"starts {timedelta(seconds=round(start - end))} after" if start > end else "overlaps"
            names = ", ".join(file.name for file in spans)
            raise InputError(
                f"{path}: holds several recordings, as one file {problem} the one before; name one of {names}"
            )


def _check_unit(path: Path, topic: str, laser: _TopicSummary) -> None:
    if len(laser.beyond_reach) > len(laser) / 2:
        reading = float(np.median(laser.beyond_reach))
        raise InputError(
            f"{path}: the ranges on {topic} are around {reading:,.0f}, far beyond the laser's reach. "
            "They seem to be in millimetres or centimetres; publish them in metres, and record again"
        )


def read_bag(
    path: Path, files: list[Path], scan_topic: str | None, odometry_topic: str | None, mounting: Mounting | None
) -> RobotLog:
    odometry_topic = _FROM_TF if odometry_topic == f"/{_FROM_TF}" else odometry_topic
    found = _FirstPass(files, odometry_from_tf=odometry_topic == _FROM_TF)
    if not found.scans:
        if found.damaged:
            raise InputError(f"{path}: is damaged or ends before its first LaserScan, or is not a bag; copy it again")
        raise InputError(f"{path}: has no sensor_msgs/LaserScan messages; record the topic of a 2D laser")
    _check_one_recording(path, found.spans)
    for file in sorted(found.damaged):
        warn(f"{file}: is truncated or damaged; using the messages that can be read")
    topic = _choose_topic(path, found.scans, scan_topic, ["scan"], "--scan-topic")
    laser = found.scans[topic]
    _check_unit(path, topic, laser)
    source, odom = _choose_odometry(path, found, topic, odometry_topic)

    tree = found.tree(topic)
    odom_child = odom.frame if odom and tree.connected(odom.frame, laser.frame) else None
    base = odom_child if odom_child and "base" in odom_child else tree.base_of(laser.frame) or odom_child
    laser_mounting = mounting or (tree.mounting(laser.frame, base) if base else None) or Mounting()
    if odom and not base and not mounting:
        warn(
            f"{path}: has no TF from the robot's base to '{laser.frame}', so the laser is taken to be on the base and "
            "to face ahead; if it is not, give --mounting X,Y,YAW"
        )

    _, recorded, stamps, _ = laser.columns()
    odometry = _odometry_at_scans(path, laser, odom) if odom else np.full((len(stamps), 3), np.nan)
    if base and odom_child and odom_child != base and (offset := tree.mounting(base, odom_child)):
        odometry = compose(odometry, np.array([offset.x, offset.y, offset.yaw]))  # from its sensor to the base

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

    return RobotLog(path, topic, source, laser_mounting, stamps, odometry, scans, recorded)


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
    above_laser, transforms = (
        found.tree(scan_topic).ancestors(found.scans[scan_topic].frame),
        found.transforms(scan_topic),
    )
    in_tf = next((transforms[frame] for frame in above_laser if frame in transforms), None)
    if in_tf is None and len(transforms) == 1:
        (in_tf,) = transforms.values()
    robot = scan_topic.strip("/").partition("/")[0]
    other_robots = {topic.strip("/").partition("/")[0] for topic in found.scans} - {robot}
    candidates = {
        topic: series
        for topic, series in found.odometry.items()
        if wanted or not (_namespace(scan_topic) and any(_is_within(topic, other) for other in other_robots))
    }
    if wanted is None and not candidates:
        return (_FROM_TF, in_tf) if in_tf else (None, None)
    if wanted == _FROM_TF and in_tf:
        return _FROM_TF, in_tf
    beside_scan = f"{scan_topic.rpartition('/')[0]}/odom".strip("/")
    others = f"{_FROM_TF}, {NO_ODOMETRY}" if in_tf else NO_ODOMETRY
    topic = _choose_topic(path, candidates, wanted, [beside_scan, "odom"], "--odom-topic", others)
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
