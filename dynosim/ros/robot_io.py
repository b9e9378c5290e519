"""The mind node's link to the robot: sensor topics in as observations, and commands out through a watchdog."""

import array
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import between, compose, to_local, to_polar, to_world, wrap
from dynosim.core.records import NO_ID, Command, Detections, Observation, Scan
from dynosim.formats.logs.robot_log import MAX_MAGNITUDE, Mounting, mean_velocity
from dynosim.formats.logs.ros.messages import frame_name, parse_pose, parse_ranges, parse_scan
from dynosim.ros.bus import Bus, Qos
from dynosim.ros.commands import CommandTopic
from dynosim.ros.config import NodeParameters, parse_twist
from dynosim.ros.frames import Frames, PoseHistory
from dynosim.ros.stamps import CLOCK_RESET_JUMP, AgeMeter, Clocks
from dynosim.sim.scenarios.scenario import Scenario

_MAX_SCAN_GAP = 30.0  # seconds; limits the time step after a pause or a forward jump of the clock
_TF_TIMEOUT = 2.0  # seconds to wait for the laser's transform; a map started with the wrong mounting stays wrong
_MAX_LOST_RETURNS = 0.25  # of the beams; if more lose their returns in one scan and none is left, the lidar has failed
_MOUNTING_TOLERANCE = 0.15  # metres and radians; a map that was begun with a smaller error is still of use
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
        self._return_share: float | None = None  # of the beams of the last scan that was accepted
        self._detections: Any = None
        self._poses, self._twist = PoseHistory(parameters.timeout), np.zeros(3)
        self._clocks, latency = Clocks(bus), scenario.sensors.latency
        self._scan_ages, self._odometry_ages = AgeMeter(self._clocks, latency), AgeMeter(self._clocks, latency)
        self._odometry_age = 0.0  # seconds, of the newest message when it arrived
        self._default_mounting, self._laser_frame = Mounting(*scenario.sensors.lidar.mount), ""
        self.frames = Frames(bus, parameters)
        self._is_without_tf = False  # the last scan was given the scenario's mounting
        self.was_mounted_wrongly = False  # TF came late, and contradicts the mounting of the scans since `reset`
        self._first_odometry: Floats | None = None
        self._tf_deadline = math.inf if self.frames.has_tf else -math.inf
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
        if self._first_odometry is None:
            self._first_odometry = self.odometry
        motion = Command() if is_first and self.odometry is not None else None
        if before is not None and self.odometry is not None:
            motion = mean_velocity(before, self.odometry, step)
        return Observation(
            self._time, motion, self._detections_at_scan(pose, mounting), scan=parse_scan(message, mounting)
        )

    def age(self, scan: Scan) -> float:
        """The seconds since the end of the last observed scan's sweep, or the odometry's delay if that is longer."""
        sweep = float(scan.beam_times.max()) if scan.beam_times is not None and self._scan_ages.shares_clock else 0.0
        return max(self._scan_ages.age(self.stamp) - sweep, self._odometry_age)

    def pose_in_odom(self) -> Floats | None:
        """The base in TF's odometry frame at the last scan. It differs from `odometry` if a filter publishes TF."""
        return self.frames.base_pose(self.stamp, self._twist, self.odometry)

    def reset(self) -> None:
        """Call when the mind is restarted, so that its first observation has no earlier motion."""
        self.stamp, self.odometry, self._first_odometry, self.was_mounted_wrongly = -math.inf, None, None, False

    def dead_reckoned(self, start: Floats) -> Floats:
        """The pose at the last scan by odometry alone, from `start` at the first scan since `reset`."""
        if self._first_odometry is None or self.odometry is None:
            return start
        return compose(start, between(self._first_odometry, self.odometry))

    def _on_scan(self, message: Any) -> None:
        self._check_ranges(message)
        if not (ranges := parse_ranges(message)).all():  # as NaN, a 0 would never clear an obstacle that has gone
            message.ranges = array.array("f", np.where(ranges == 0, math.inf, ranges))
        stamp, newest = self._clocks.stamp_of(message), self._scan[0] if self._scan else self.stamp
        if stamp == newest:
            self.is_repeated = self._scan is None
        elif 0 < newest - stamp < CLOCK_RESET_JUMP:
            raise ValueError("it is older than the previous scan")
        else:
            if stamp < newest:
                self._bus.warn("the scans' stamps have jumped back; continuing from the new time")
            self._scan, self.scan_received, self.is_repeated = (stamp, message), self._bus.now(), False
            self._laser_frame = frame_name(message.header.frame_id)
            self._scan_ages.add(stamp)

    def _check_ranges(self, message: Any) -> None:
        """Many lidars give 0 or NaN for no return. A scan of only those is open space, or else a lidar that failed."""
        ranges = parse_scan(message, self._default_mounting).ranges
        if np.isnan(ranges).all():
            if self._return_share is None and np.isnan(np.asarray(message.ranges, float)).all():
                raise ValueError("none of its ranges is valid")
            if (self._return_share or 0.0) > _MAX_LOST_RETURNS:
                raise ValueError("all its returns have gone at once; check the lidar")
        self._return_share = float(np.isfinite(ranges).mean())

    def _on_odometry(self, message: Any) -> None:
        stamp, pose, motion = self._clocks.stamp_of(message), parse_pose(message), parse_twist(message.twist)
        if self._poses.add(stamp, pose):
            self._twist = np.clip([motion.v, motion.lateral, motion.omega], -10, 10)
            self.frames.name_after(message)
            self._odometry_ages.add(stamp)
            self.odometry_received, self._odometry_age = self._bus.now(), self._odometry_ages.age(stamp)

    def _on_detections(self, message: Any) -> None:
        if not all(abs(pose.position.x) + abs(pose.position.y) < MAX_MAGNITUDE for pose in message.poses):
            raise ValueError("a position is not finite")
        self._detections = message

    def _odometry_at(self, stamp: float) -> Floats | None:
        if (pose := self._poses.at(stamp, self._twist)) is not None:
            return pose
        is_fresh = self._bus.now() - self.odometry_received <= self._parameters.timeout
        return self._poses.newest if is_fresh else None  # odometry uses another clock

    def _laser_mounting(self) -> Mounting | None:
        """The mounting from TF, or else from the scenario. None while still waiting for TF."""
        self._tf_deadline = min(self._tf_deadline, self._bus.wall() + _TF_TIMEOUT)
        may_wait = self._bus.wall() < self._tf_deadline
        if self.frames.choose_tree(self._laser_frame, may_wait=may_wait):
            found, assumed = self.frames.mounting(self._laser_frame), self._default_mounting
            assert found
            if self._is_without_tf:
                error = math.hypot(found.x - assumed.x, found.y - assumed.y, wrap(found.yaw - assumed.yaw))
                self.was_mounted_wrongly, self._is_without_tf = found.upside_down or error > _MOUNTING_TOLERANCE, False
            return found
        if may_wait:
            return None
        if self.frames.has_tf and not self._is_without_tf:
            self._bus.warn(
                f"TF has no transform from '{self._laser_frame}' to '{self.frames.base}'; using sensors.lidar.mount"
            )
        self._is_without_tf = True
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
        elif frame == self.frames.odom and (base := self.pose_in_odom()) is not None:
            points = to_local(base, points)
        elif sensor := laser if frame == self._laser_frame else self.frames.mounting(frame or self.frames.base):
            points = to_world(np.array([sensor.x, sensor.y, sensor.yaw]), points * [1, -1 if sensor.upside_down else 1])
            past_pose = self._odometry_at(self._clocks.stamp_of(message))
            if self.odometry is not None and past_pose is not None:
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
        self._topic = CommandTopic(bus, parameters, "subscribers")

    def match_type(self) -> None:
        with self._lock:
            self._topic.match_type()

    def drive(self, command: Command) -> None:
        """Publish the command, or zero if the last scan or odometry is too old, as it is after a slow tick."""
        with self._lock:
            if command != Command() and (reason := self._timeout_reason()):
                self._bus.warn(f"stopping: {reason} for {self._parameters.timeout:g} s")
                command = Command()
            self._last_command = command
            self._topic.publish(command)

    def repeat(self) -> None:
        with self._lock:
            self._topic.publish(self._last_command)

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
