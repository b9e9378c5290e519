"""The mind node's link to the robot: sensor topics in as observations, and commands out through a watchdog."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import driven, to_local, to_polar, to_world, twist_between
from dynosim.core.records import NO_ID, Command, Detections, Observation
from dynosim.formats.logs.robot_log import MAX_MAGNITUDE, Mounting, mean_velocity
from dynosim.formats.logs.ros.messages import TransformTree, frame_name, parse_pose, parse_scan, stamp_seconds
from dynosim.ros.bus import Bus, Qos
from dynosim.ros.config import TF_MESSAGE, NodeParameters, parse_twist
from dynosim.sim.scenarios.scenario import Scenario

_CLOCK_RESET_JUMP = 1.0  # seconds; a stamp that is older by more means a clock reset, and by less a late message
_MAX_SCAN_GAP = 30.0  # seconds; limits the time step after a pause or a forward jump of the clock
_TF_TIMEOUT = 2.0  # seconds to wait for the laser's transform; a map started with the wrong mounting stays wrong
_WATCHDOG_PERIOD = 0.02  # seconds; much shorter than the timeout, so that a stop is prompt


class SensorInput:
    """Pairs the newest scan with odometry and detections by their stamps, which need not be on the node's clock."""

    def __init__(self, bus: Bus, parameters: NodeParameters, scenario: Scenario) -> None:
        self._bus, self._parameters, self._dt = bus, parameters, scenario.dt
        self.scan_received = self.odometry_received = -math.inf  # on the node's clock
        self.stamp = -math.inf  # of the last scan observed
        self.odometry: Floats | None = None  # the odometry pose at that scan; None if odometry had timed out
        self.is_repeated = False  # the same scan arrived twice: a lockstep simulator is waiting for a command
        self._time = 0.0  # follows the scans' stamps, but always increases
        self._scan: tuple[float, Any] | None = None
        self._detections: Any = None
        self._poses: deque[tuple[float, Floats]] = deque(maxlen=400)
        self._twist = np.zeros(3)
        self.odom_frame, self._base_frame = (
            parameters.odom_frame,
            parameters.base_frame,
        )  # until odometry names its frames
        self._default_mounting, self._laser_frame = Mounting(*scenario.sensors.lidar.mount), ""
        self._frames, self._mountings = TransformTree(), dict[str, Mounting]()
        self._tf_deadline = math.inf if bus.has("tf2_msgs") else -math.inf
        if bus.has("tf2_msgs"):
            bus.subscribe("/tf", TF_MESSAGE, self._frames.add, Qos.SENSOR)
            bus.subscribe("/tf_static", TF_MESSAGE, self._on_static_tf, Qos.STATIC_TF)
        if scenario.sensors.detector == "ideal":
            bus.subscribe("detections", "geometry_msgs/PoseArray", self._on_detections, Qos.NEWEST)
        bus.subscribe("odom", "nav_msgs/Odometry", self._on_odometry, Qos.SENSOR)
        bus.subscribe("scan", "sensor_msgs/LaserScan", self._on_scan, Qos.NEWEST)

    def observe(self, pose: Floats) -> Observation | None:
        """The observation of the newest scan, or None if there is no new scan. `pose` is the last pose estimate."""
        if self._scan is None or (mounting := self._laser_mounting()) is None:
            return None
        (stamp, message), self._scan = self._scan, None
        is_first, before, step = self.stamp == -math.inf, self.odometry, stamp - self.stamp
        step = min(step, _MAX_SCAN_GAP) if step > 0 and not is_first else self._dt
        self.stamp, self._time, self.odometry = stamp, self._time + step, self._odometry_at(stamp)
        motion = Command() if is_first and self.odometry is not None else None
        if before is not None and self.odometry is not None:
            motion = mean_velocity(before, self.odometry, step)
        return Observation(
            self._time, motion, self._detections_at_scan(pose, mounting), scan=parse_scan(message, mounting)
        )

    def reset(self) -> None:
        """Call when the mind is restarted, so that its first observation has no earlier motion."""
        self.stamp, self.odometry = -math.inf, None

    def _stamp_of(self, message: Any) -> float:
        return stamp_seconds(message.header) or self._bus.now()  # some drivers leave the stamp at zero

    def _on_scan(self, message: Any) -> None:
        if np.isnan(parse_scan(message, self._default_mounting).ranges).all():
            raise ValueError("none of its ranges is valid")
        stamp, newest = self._stamp_of(message), self._scan[0] if self._scan else self.stamp
        if stamp == newest:
            self.is_repeated = self._scan is None
        elif 0 < newest - stamp < _CLOCK_RESET_JUMP:
            raise ValueError("it is older than the previous scan")
        else:
            if stamp < newest:
                self._bus.warn("the scans' stamps have jumped back; continuing from the new time")
            self._scan, self.scan_received, self.is_repeated = (stamp, message), self._bus.now(), False
            self._laser_frame = frame_name(message.header.frame_id)

    def _on_odometry(self, message: Any) -> None:
        stamp, pose, motion = self._stamp_of(message), parse_pose(message), parse_twist(message.twist)
        if self._poses and 0 <= self._poses[-1][0] - stamp < _CLOCK_RESET_JUMP:
            return
        if self._poses and stamp < self._poses[-1][0]:
            self._poses.clear()
        self._poses.append((stamp, pose))
        self._twist = np.clip([motion.v, motion.lateral, motion.omega], -10, 10)
        self.odom_frame = frame_name(message.header.frame_id) or self.odom_frame
        self._base_frame, self.odometry_received = (
            frame_name(message.child_frame_id) or self._base_frame,
            self._bus.now(),
        )

    def _on_detections(self, message: Any) -> None:
        if not all(abs(pose.position.x) + abs(pose.position.y) < MAX_MAGNITUDE for pose in message.poses):
            raise ValueError("a position is not finite")
        self._detections = message

    def _on_static_tf(self, message: Any) -> None:
        self._frames.add(message)
        self._mountings.clear()

    def _odometry_at(self, stamp: float) -> Floats | None:
        if not self._poses:
            return None
        (newest, pose), timeout = self._poses[-1], self._parameters.timeout
        if 0 <= stamp - newest <= timeout:  # extrapolate; the next odometry message corrects any error
            return driven(pose, self._twist * (stamp - newest))
        if self._poses[0][0] <= stamp < newest:
            after = next(index for index, (time, _) in enumerate(self._poses) if time > stamp)
            (start, first), (end, second) = self._poses[after - 1], self._poses[after]
            if end - start <= 2 * timeout:
                return driven(first, twist_between(first, second) * (stamp - start) / (end - start))
        return pose if self._bus.now() - self.odometry_received <= timeout else None  # odometry uses another clock

    def _mounting(self, frame: str) -> Mounting | None:
        if frame not in self._mountings and (found := self._frames.mounting(frame, self._base_frame)) is not None:
            self._mountings[frame] = found
        return self._mountings.get(frame)

    def _laser_mounting(self) -> Mounting | None:
        """The mounting from TF, or else from the scenario. None while still waiting for TF."""
        if self._tf_deadline > -math.inf and (found := self._mounting(self._laser_frame)) is not None:
            return found
        self._tf_deadline = min(self._tf_deadline, self._bus.wall() + _TF_TIMEOUT)
        if self._bus.wall() < self._tf_deadline:
            return None
        if self._tf_deadline > -math.inf:
            self._bus.warn(
                f"TF has no transform from '{self._laser_frame}' to '{self._base_frame}'; using sensors.lidar.mount"
            )
        return self._default_mounting

    def _detections_at_scan(self, pose: Floats, laser: Mounting) -> Detections:
        """The last detections, as seen from where the robot is at this scan."""
        message, self._detections = self._detections, None
        if message is None or not len(message.poses):
            return Detections()
        points = np.array([[person.position.x, person.position.y] for person in message.poses])
        frame = frame_name(message.header.frame_id)
        if frame == self._parameters.map_frame:
            points = to_local(pose, points)
        elif frame == self.odom_frame and self.odometry is not None:
            points = to_local(self.odometry, points)
        elif sensor := laser if frame == self._laser_frame else self._mounting(frame or self._base_frame):
            points = to_world(np.array([sensor.x, sensor.y, sensor.yaw]), points * [1, -1 if sensor.upside_down else 1])
            if self.odometry is not None and (past_pose := self._odometry_at(self._stamp_of(message))) is not None:
                points = to_local(self.odometry, to_world(past_pose, points))
        else:
            self._bus.warn(f"dropped a message on detections: there is no transform for its frame '{frame}'")
            return Detections()
        return Detections(np.full(len(points), NO_ID), *to_polar(np.zeros(3), points))


class CommandOutput:
    """Publishes `cmd_vel`, and stops the robot when scans or odometry time out."""

    def __init__(self, bus: Bus, parameters: NodeParameters, sensors: SensorInput) -> None:
        self._bus, self._parameters, self._sensors = bus, parameters, sensors
        self._lock = threading.RLock()
        self._last_command, self._idle_since = Command(), bus.wall()
        bus.advertise("cmd_vel", parameters.command_type, Qos.LAST)

    def drive(self, command: Command) -> None:
        """Publish the command, or zero if the last scan or odometry is too old, as it is after a slow tick."""
        with self._lock:
            if command != Command() and (reason := self._timeout_reason()):
                self._bus.warn(f"stopping: {reason} for {self._parameters.timeout:g} s")
                command = Command()
            self._last_command = command
            self._bus.publish("cmd_vel", self._parameters.command_fields(self._bus.now(), command))

    def repeat(self) -> None:
        with self._lock:
            self._bus.publish("cmd_vel", self._parameters.command_fields(self._bus.now(), self._last_command))

    def check(self) -> None:
        with self._lock:
            if self._last_command == Command():
                return
            if self._timeout_reason():
                self.drive(self._last_command)
            # A simulated clock can stop together with the scans, so check the wall clock too, except during a tick.
            elif self._bus.wall() - self._idle_since > self._parameters.timeout:
                self._bus.warn(f"stopping: no new scan for {self._parameters.timeout:g} s")
                self.drive(Command())

    @contextmanager
    def during_tick(self) -> Iterator[None]:
        """Suspend the wall-clock check during a tick, because a lockstep simulator waits for the command."""
        self._idle_since = math.inf
        try:
            yield
        finally:
            self._idle_since = self._bus.wall()

    @contextmanager
    def watchdog(self) -> Iterator[None]:
        """Run the watchdog in its own thread, since a tick may hang. The robot is always stopped on exit."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_WATCHDOG_PERIOD):
                self.check()

        (thread := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self.drive(Command())

    def _timeout_reason(self) -> str | None:
        sensors, oldest = self._sensors, self._bus.now() - self._parameters.timeout
        if sensors.scan_received < oldest:
            return "no new scan"
        return "no odometry" if sensors.odometry is None or sensors.odometry_received < oldest else None
