"""The simulator as a robot: sensors and the truth out, commands in."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import compose, driven, from_polar, inverse
from dynosim.core.records import Command, OccupancyMap
from dynosim.formats.logs.robot_log import Mounting
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.planners.base import Planner
from dynosim.ros import messages
from dynosim.ros.bus import Bus, Qos
from dynosim.ros.commands import CommandTopic
from dynosim.ros.config import TF_MESSAGE, NodeParameters, tf_topics
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.sim.results import Result
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario

# Seconds that lockstep waits for a command before it sends the scan again.
_FIRST_RESEND_DELAY = 1.0  # short, since the first scan is lost if the other node has not subscribed yet
_RESEND_DELAY = 10.0  # long, so that a slow planner does not get scans twice
_OPEN_MARGIN = 10.0  # metres of free map around the start and the goals, since a world without walls has no bounds
_LASER_FRAME = "laser"


def externally_driven_episode(scenario: Scenario, seed: int) -> Episode:
    """An episode whose commands come from ROS. Its own mind is not used, so it gets the fastest settings."""
    if scenario.other_robots:  # they share these settings, and their minds are used
        return Episode(scenario, seed=seed, planner=Planner)
    idle = {"perception": "oracle", "prior": "cvm", "obstacles.enabled": False, "flow.learn": False}
    return Episode(load_scenario(scenario, idle | {"planners.safety": False}), seed=seed, planner=Planner)


class SimNode:
    """Steps in real time, or in `lockstep`, once for each command.

    With `wait`, the clock and the sensors run but the episode does not, until a command is not zero. With `send_goal`,
    the node publishes the start pose and the goal, as a user would from RViz.
    """

    def __init__(
        self, bus: Bus, episode: Episode, *, lockstep: bool = False, wait: bool = False, send_goal: bool = False
    ) -> None:
        self._bus, self.episode, self._lockstep, self._is_waiting = bus, episode, lockstep, wait
        self._parameters, scenario = NodeParameters.of(bus), episode.scenario
        assert scenario.robot and episode.simulation.robot
        self.frame = episode.perceive(plan=False)
        self.observe: Callable[[Frame], None] = lambda _: None
        self._epoch = scenario.dt + scenario.sensors.latency  # the episode's start; ROS reads a stamp of 0 as unset
        self._odometry = episode.simulation.robot.pose.copy()
        self._mounting = Mounting(*scenario.sensors.lidar.mount)
        self._command: tuple[float, Command] | None = None  # with its time of arrival
        self._last_step = self._scan_sent = bus.wall()
        self._is_answered, self._response_ms = False, deque[float](maxlen=100_000)
        self._announced: dict[str, object] | None = {} if send_goal else None
        self._publishes_map_tf = bus.parameter("publish_map_tf", False)

        bus.advertise("/clock", "rosgraph_msgs/Clock")
        bus.advertise("odom", "nav_msgs/Odometry")
        bus.advertise("scan", "sensor_msgs/LaserScan")
        bus.advertise("ground_truth/pose", "geometry_msgs/PoseStamped")
        bus.advertise("ground_truth/goal", "geometry_msgs/PoseStamped")
        bus.advertise("ground_truth/people", "geometry_msgs/PoseArray")
        bus.advertise("ground_truth/markers", "visualization_msgs/MarkerArray")
        if scenario.sensors.detector == "ideal":
            bus.advertise("detections", "geometry_msgs/PoseArray")
        if send_goal:
            bus.advertise("initialpose", "geometry_msgs/PoseWithCovarianceStamped")
            bus.advertise("goal_pose", "geometry_msgs/PoseStamped")
        grid = messages.occupancy_grid(fields.header(self._epoch, self._parameters.map_frame), self._true_map())
        for topic in ("ground_truth/map", "map")[: 1 + scenario.robot.knows_floor_plan]:
            bus.advertise(topic, "nav_msgs/OccupancyGrid", Qos.LATCHED)
            bus.publish(topic, grid)
        self._tf_topics = tf_topics(bus)
        for topic in self._tf_topics:
            bus.advertise(topic, TF_MESSAGE)
            bus.advertise(f"{topic}_static", TF_MESSAGE, Qos.LATCHED)
            mount = np.array(scenario.sensors.lidar.mount)
            laser = fields.transform_fields(self._epoch, self._parameters.base_frame, _LASER_FRAME, mount)
            bus.publish(f"{topic}_static", {"transforms": [laser]})
        self._commands = CommandTopic(bus, self._parameters, "publishers", self._on_command)
        self.publish()

    @property
    def time(self) -> float:
        return self._epoch + self.frame.time

    def run(self) -> None:
        while self._bus.running and not self.episode.finished:
            self._bus.poll(self.work())

    def work(self) -> float:
        """Step if a step is due. Returns the seconds to wait for messages before the next call."""
        now, dt = self._bus.wall(), self.episode.scenario.dt
        self._commands.match_type()
        self._send_start_and_goal()
        if self._lockstep and self._command is None:
            if now > self._scan_sent + (_RESEND_DELAY if self.frame.time else _FIRST_RESEND_DELAY):
                self.publish()
            return dt
        if not self._lockstep or self._is_waiting:
            if now < self._last_step + dt:
                return self._last_step + dt - now
            self._last_step = max(self._last_step + dt, now - dt / 2)  # after a delay, do not run faster to catch up
        self.step()
        return 0.0

    def step(self) -> None:
        received, command = self._command or (-math.inf, Command())
        command = command if self.time - received <= self._parameters.timeout else Command()
        self._is_waiting &= command == Command()
        if self._is_waiting:
            self._epoch += self.episode.scenario.dt
        else:
            self.observe(self.episode.act(self.frame, command))
            before, self.frame = self.frame.observation, self.episode.perceive(plan=False)
            assert before and self.frame.observation
            motion, seconds = self.frame.observation.odometry or Command(), self.frame.observation.time - before.time
            self._odometry = driven(self._odometry, seconds * np.array([motion.v, motion.lateral, motion.omega]))
        if self._lockstep:
            self._bus.poll(0.0)  # discard commands that were sent before the next scan
            self._command = None
        self.publish()

    def result(self) -> Result:
        """The result as in `dynosim run`, without the mind's metrics. A tick is the time from a scan to its command."""
        self.episode.stop()  # has no effect if the episode has ended
        self.episode.finished = True
        self.observe(self.episode.act(self.frame))
        median, p99 = np.percentile(self._response_ms or [0.0], [50, 99]).tolist()
        result = replace(self.episode.result(), planner="ros", prior="none", robot_rmse=None, people_rmse=None)
        # The cause of a collision needs the belief, which is in the other node.
        cause = result.cause if result.outcome == "timeout" else None
        return replace(result, cause=cause, tick_ms={"median": median, "p99": p99})

    def publish(self) -> None:
        """Publish the current frame. The scan goes last, because it triggers the planner's tick."""
        bus, parameters, frame, observation = self._bus, self._parameters, self.frame, self.frame.observation
        assert observation and observation.scan and frame.robot
        stamp, now = self._epoch + observation.time, fields.header(self.time, parameters.map_frame)
        bus.publish("/clock", {"clock": now["stamp"]})
        motion = Command() if self._is_waiting else observation.odometry or Command()
        bus.publish(
            "odom", fields.odometry_fields(stamp, parameters.odom_frame, parameters.base_frame, self._odometry, motion)
        )
        for topic in self._tf_topics:
            edges = [fields.transform_fields(stamp, parameters.odom_frame, parameters.base_frame, self._odometry)]
            if self._publishes_map_tf:
                origin = compose(frame.robot.pose, inverse(self._odometry))
                edges.append(fields.transform_fields(self.time, parameters.map_frame, parameters.odom_frame, origin))
            bus.publish(topic, {"transforms": edges})
        if self.episode.scenario.sensors.detector == "ideal":
            points = from_polar(np.zeros(3), observation.people.ranges, observation.people.bearings)
            bus.publish(
                "detections", messages.pose_array(fields.header(stamp, parameters.base_frame), points, 0 * points)
            )
        bus.publish("ground_truth/pose", {"header": now, "pose": fields.pose_fields(frame.robot.pose)})
        if frame.goal is not None:
            bus.publish("ground_truth/goal", self._goal_fields(frame.goal))
        for topic, build in (("people", fields.people_poses), ("markers", fields.people_markers)):
            if bus.subscriber_count(f"ground_truth/{topic}"):
                bus.publish(f"ground_truth/{topic}", build(self.time, parameters.map_frame, frame.people))
        scan = fields.scan_fields(stamp, _LASER_FRAME, observation.scan, self._mounting)
        self._scan_sent, self._is_answered = bus.wall(), False
        bus.publish("scan", scan | {"scan_time": self.episode.scenario.dt})

    def _on_command(self, command: Command) -> None:
        self._command = self.time, command
        if not (self._is_answered or self._is_waiting):
            self._response_ms.append(1000 * (self._bus.wall() - self._scan_sent))
        self._is_answered = True

    def _goal_fields(self, goal: Floats) -> fields.Fields:
        stamped = fields.header(self.time, self._parameters.map_frame)
        return {"header": stamped, "pose": fields.pose_fields(np.append(goal, 0.0))}

    def _send_start_and_goal(self) -> None:
        """The topics are not latched. The pose goes once, to the first subscriber; the goal also to each new one."""
        bus, announced, robot, goal = self._bus, self._announced, self.frame.robot, self.frame.goal
        if announced is None or robot is None:
            return
        if "initialpose" not in announced and bus.subscriber_count("initialpose"):
            announced["initialpose"] = True
            stamped = fields.header(self.time, self._parameters.map_frame)
            bus.publish("initialpose", messages.pose_with_covariance(stamped, robot.pose, np.zeros((3, 3))))
        if goal is not None and announced.get("goal") != (state := (bus.subscriber_count("goal_pose"), *goal)):
            announced["goal"] = state
            bus.publish("goal_pose", self._goal_fields(goal))

    def _true_map(self) -> OccupancyMap:
        simulation = self.episode.simulation
        if not simulation.floor_plan.is_open:
            return simulation.floor_plan.as_map()
        points = np.vstack([self._odometry[:2], simulation.stops])
        width, height = np.ceil((np.ptp(points, axis=0) + 2 * _OPEN_MARGIN) / 0.1).astype(int)
        return OccupancyMap(np.zeros((height, width), bool), 0.1, np.append(points.min(axis=0) - _OPEN_MARGIN, 0.0))
