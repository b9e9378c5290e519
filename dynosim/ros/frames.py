"""The robot's frames: where its sensors are mounted, and where its base is in the odometry's frame."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import driven, twist_between
from dynosim.formats.logs.robot_log import Mounting, is_reset
from dynosim.formats.logs.ros.messages import TransformTree, frame_name, stamp_seconds
from dynosim.ros.bus import Bus, Qos
from dynosim.ros.config import TF_MESSAGE, NodeParameters, tf_topics
from dynosim.ros.stamps import CLOCK_RESET_JUMP

_HISTORY = 400  # poses; 2 s of the fastest odometry


class PoseHistory:
    """Recent poses by their stamps."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._poses: deque[tuple[float, Floats]] = deque(maxlen=_HISTORY)

    @property
    def newest(self) -> Floats | None:
        return self._poses[-1][1] if self._poses else None

    def add(self, stamp: float, pose: Floats) -> bool:
        """False for a pose that is repeated or out of order, which is ignored."""
        if self._poses and 0 <= self._poses[-1][0] - stamp < CLOCK_RESET_JUMP:
            return False
        if self._poses and stamp < self._poses[-1][0]:
            self._poses.clear()
        self._poses.append((stamp, pose))
        return True

    def at(self, stamp: float, twist: Floats) -> Floats | None:
        """Interpolated, or extrapolated with `twist` for up to the timeout. None if no pose is that near."""
        if not self._poses:
            return None
        newest, pose = self._poses[-1]
        if 0 <= stamp - newest <= self._timeout:
            return driven(pose, twist * (stamp - newest))
        if self._poses[0][0] <= stamp < newest:
            after = next(index for index, (time, _) in enumerate(self._poses) if time > stamp)
            (start, first), (end, second) = self._poses[after - 1], self._poses[after]
            if is_reset(first, second, end - start):
                return second
            if end - start <= 2 * self._timeout:
                return driven(first, twist_between(first, second) * (stamp - start) / (end - start))
        return None


class Frames:
    """Listens to the namespace's TF and to the global one. They are kept apart, since robots reuse frame names."""

    def __init__(self, bus: Bus, parameters: NodeParameters) -> None:
        self._parameters = parameters
        self.base, self._odometry_frame = parameters.base_frame, parameters.odom_frame  # until odometry names them
        self._trees = {topic: TransformTree() for topic in tf_topics(bus)}
        self._mountings: dict[str, Mounting] = {}
        self._base_poses = PoseHistory(parameters.timeout)
        self.topic = "/tf"  # of the tree in use
        for topic in self._trees:
            bus.subscribe(topic, TF_MESSAGE, partial(self._on_tf, topic), Qos.SENSOR)
            bus.subscribe(f"{topic}_static", TF_MESSAGE, partial(self._on_static_tf, topic), Qos.STATIC_TF)

    @property
    def has_tf(self) -> bool:
        return bool(self._trees)

    @property
    def odom(self) -> str:
        """The frame that TF has above the base. A filter's may have another name than the raw odometry's."""
        above = self._trees[self.topic].ancestors(self.base) if self._trees else []
        return self._parameters.odom_frame if self._parameters.odom_frame in above else self._odometry_frame

    def name_after(self, odometry: Any) -> None:
        self._odometry_frame = frame_name(odometry.header.frame_id) or self._odometry_frame
        if (base := frame_name(odometry.child_frame_id) or self.base) != self.base:
            self.base = base
            self._mountings.clear()

    def choose_tree(self, laser: str, *, may_wait: bool) -> bool:
        """Use the first tree that joins the laser to the base. With `may_wait`, only the namespace's own will do."""
        for topic in list(self._trees)[: 1 if may_wait else None]:
            tree = self._trees[topic]
            if tree.connected(laser, self.base) and (laser != self.base or len(tree.ancestors(laser)) > 1):
                if topic != self.topic:
                    self.topic, self._mountings, self._base_poses = topic, {}, PoseHistory(self._parameters.timeout)
                return True
        return self.has_tf and laser == self.base

    def mounting(self, frame: str) -> Mounting | None:
        if frame == self.base:
            return Mounting()
        is_new = self._trees and frame not in self._mountings
        if is_new and (found := self._trees[self.topic].mounting(frame, self.base)) is not None:
            self._mountings[frame] = found
        return self._mountings.get(frame)

    def base_pose(self, stamp: float, twist: Floats, odometry: Floats | None) -> Floats | None:
        """The base in the frame `odom` at `stamp`: from TF, as in REP 105, or from `odometry` if TF has not got it."""
        if not self._trees or self.odom not in self._trees[self.topic].ancestors(self.base):
            return odometry
        pose = self._base_poses.at(stamp, twist)
        return self._newest_base_pose() if pose is None else pose

    def _newest_base_pose(self) -> Floats | None:
        found = self._trees[self.topic].mounting(self.base, self.odom)
        return None if found is None else np.array([found.x, found.y, found.yaw])

    def _on_tf(self, topic: str, message: Any) -> None:
        self._trees[topic].add(message)
        for edge in message.transforms if topic == self.topic else ():
            is_above_base = frame_name(edge.child_frame_id) in self._trees[topic].ancestors(self.base)
            moves_base = is_above_base and frame_name(edge.header.frame_id) == self.odom
            if moves_base and (pose := self._newest_base_pose()) is not None:
                self._base_poses.add(stamp_seconds(edge.header), pose)

    def _on_static_tf(self, topic: str, message: Any) -> None:
        self._trees[topic].add(message)
        self._mountings.clear()
