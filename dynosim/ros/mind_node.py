"""The mind on a robot: a tick for each newest scan, and a command for each tick."""

import traceback
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import compose, inverse
from dynosim.core.records import Command, Observation
from dynosim.formats.logs.ros.message_fields import Fields, header, transform_fields
from dynosim.mind.decision import Decision
from dynosim.mind.mind import Mind
from dynosim.ros import messages
from dynosim.ros.bus import Bus
from dynosim.ros.config import TF_MESSAGE, NodeParameters, tf_topics
from dynosim.ros.map_server import MapServer, parse_stamped_pose
from dynosim.ros.robot_io import CommandOutput, SensorInput
from dynosim.sim.briefing import load_mind
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.simulation import Simulation

_MAX_START_ERROR = (1.0, 0.5)  # m and rad; the search for an initial pose grows with these
_TF_AHEAD = 0.5  # seconds for which map → odom is dated ahead, as AMCL and slam_toolbox do, so that lookups succeed


def first_mind(scenario: Scenario, seed: int) -> Mind:
    """With no orders. A start that is a box is drawn as the simulator draws it for that seed."""
    if scenario.perception == "oracle":
        raise InputError(f"{scenario.name}: no robot knows the truth; add --set perception=slam")
    drawn = Simulation(scenario, seed).robot if scenario.robot and not scenario.robot.start.is_fixed else None
    mind = load_mind(scenario, start=drawn.pose if drawn else None, seed=seed)
    mind.stop()
    return mind


class MindNode:
    """A `watcher` only maps, tracks and learns flow, and leaves the usual topics and TF to the user's navigation."""

    def __init__(self, bus: Bus, scenario: Scenario, mind: Mind, *, seed: int, watcher: bool, out: Path) -> None:
        self._bus, self._scenario, self._seed, self.mind = bus, scenario, seed, mind
        self._parameters = parameters = NodeParameters.of(bus)
        self.pose: Floats = mind.estimator.context.start
        self._warning: str | None = None  # the words of the mind's last warning
        self._prefix = "~/" if watcher else ""
        self._maps = MapServer(bus, lambda: (self.mind, self.pose), parameters.map_frame, self._prefix, out)
        self._sends_tf = bus.parameter("publish_tf", not watcher) and bus.has("tf2_msgs")
        for topic in tf_topics(bus) if self._sends_tf else ():
            bus.advertise(topic, TF_MESSAGE)
        bus.advertise(f"{self._prefix}pose", "geometry_msgs/PoseWithCovarianceStamped")
        bus.advertise(f"{self._prefix}plan", "nav_msgs/Path")
        bus.advertise("people", "geometry_msgs/PoseArray")
        bus.advertise("people_markers", "visualization_msgs/MarkerArray")
        bus.subscribe("initialpose", "geometry_msgs/PoseWithCovarianceStamped", self._take_pose)
        if not watcher:
            bus.subscribe("goal_pose", "geometry_msgs/PoseStamped", self._take_goal)
            bus.serve("~/stop", "std_srvs/Trigger", self._stop)
        self._sensors = SensorInput(bus, parameters, scenario)
        self.wheels = None if watcher else CommandOutput(bus, parameters, self._sensors)

    def run(self) -> None:
        x, y, heading = self.pose
        self._bus.info(f"ready, at ({x:.2f}, {y:.2f}) m and {heading:.2f} rad; publish initialpose if that is wrong")
        with self.wheels.watchdog() if self.wheels else nullcontext():
            while self._bus.running:
                self._bus.poll(0.05)
                self.work()

    def work(self) -> None:
        """Whatever the messages taken so far ask for. A failure stops the robot, and the next scan is tried afresh."""
        try:
            if self.wheels:
                self.wheels.match_type()
            observation = self._sensors.observe(self.pose)
            if self._sensors.was_mounted_wrongly:
                self._bus.warn("starting afresh: TF has come late, and its laser is not at sensors.lidar.mount")
                self._restart(self._sensors.dead_reckoned(self.mind.estimator.context.start), np.zeros(2))
            elif observation is not None:
                with self.wheels.during_tick() if self.wheels else nullcontext():
                    self._report(self._tick(observation))
                    self._maps.publish()
            elif self._sensors.is_repeated and self.wheels:
                self._sensors.is_repeated = False
                self.wheels.repeat()
            else:
                self._maps.publish()
        except Exception:  # a user's planner may raise anything
            self._halt()
            self._bus.warn(f"stopping: a tick failed\n{traceback.format_exc(limit=-3)}")

    def _tick(self, observation: Observation) -> Decision:
        assert observation.scan
        now = observation.time + self._sensors.age(observation.scan)
        decision = self.mind.step(observation, now=now)
        self.pose = decision.belief.pose
        if self.wheels:
            self.wheels.drive(decision.plan.command)
            self._log_warning(decision.warning)
        if decision.arrived:
            self.mind.stop()
            self._bus.info("arrived")
        return decision

    def _log_warning(self, warning: str | None) -> None:
        """Log the mind's warning when it begins, and not again when only its figures change."""
        words = warning and "".join(filter(str.isalpha, warning))
        if warning and words != self._warning:
            self._bus.warn(warning)
        self._warning = words

    def _report(self, decision: Decision) -> None:
        bus, parameters, belief, sensors = self._bus, self._parameters, decision.belief, self._sensors
        stamped = header(sensors.stamp, parameters.map_frame)
        if self._sends_tf and (base := sensors.pose_in_odom()) is not None:
            origin = compose(self.pose, inverse(base))  # map → odom, as in REP 105
            edge = transform_fields(sensors.stamp + _TF_AHEAD, parameters.map_frame, sensors.frames.odom, origin)
            bus.publish(sensors.frames.topic, {"transforms": [edge]})
        bus.publish(f"{self._prefix}pose", messages.pose_with_covariance(stamped, self.pose, belief.pose_covariance))
        if bus.subscriber_count(f"{self._prefix}plan"):
            corners = np.empty((0, 2)) if decision.route is None else np.vstack([self.pose[:2], decision.route])
            bus.publish(f"{self._prefix}plan", messages.path(stamped, corners))
        if bus.subscriber_count("people"):
            bus.publish("people", messages.pose_array(stamped, belief.people.positions, belief.people.velocities))
        if bus.subscriber_count("people_markers"):
            bus.publish("people_markers", messages.tracked_people(stamped, belief))
        self._maps.mark_outdated()

    def _take_goal(self, message: Any) -> None:
        x, y, _ = parse_stamped_pose(message.header, message.pose, self._parameters.map_frame, self.pose)
        if self.mind.goal is None or tuple(self.mind.goal) != (x, y):  # some send theirs again and again
            self.mind.set_goal((x, y))
            self._warning = None  # so that it is logged again, if it keeps the robot from starting
            self._bus.info(f"driving to ({x:.2f}, {y:.2f})")

    def _take_pose(self, message: Any) -> None:
        pose = parse_stamped_pose(message.header, message.pose.pose, self._parameters.map_frame)
        variances = np.nan_to_num(np.asarray(message.pose.covariance)[[0, 7, 35]]).clip(0)
        self._restart(pose, np.minimum(2 * np.sqrt([variances[:2].max(), variances[2]]), _MAX_START_ERROR))

    def _restart(self, pose: Floats, stated_error: Floats) -> None:
        """Start afresh from there, with the same goal. What was learned stays if it lies in a floor plan's frame."""
        error = np.maximum(stated_error, self._scenario.tracker.start_doubt).tolist()
        self._halt()
        scenario, goal = load_scenario(self._scenario, {"tracker.start_doubt": error}), self.mind.goal
        flow = self.mind.flow if scenario.robot and scenario.robot.knows_floor_plan else None
        self.mind, self.pose = load_mind(scenario, start=pose, seed=self._seed, flow=flow), pose
        self.mind.stop()
        if goal is not None:
            self.mind.set_goal(goal)
        self._sensors.reset()
        self._maps.mark_outdated()

    def _stop(self, _: Any) -> Fields:
        self.mind.stop()
        self._halt()
        return {"success": True}

    def _halt(self) -> None:
        if self.wheels:
            self.wheels.drive(Command())
