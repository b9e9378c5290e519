"""The mind's node in closed loop with the simulator's, with the faults and habits of real robots between them."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from dynosim import Command, load_scenario
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.messages import TransformTree, stamp_seconds
from dynosim.ros.commands import Watchdog
from dynosim.ros.config import adapt_for_ros, parse_twist
from dynosim.ros.mind_node import MindNode, first_mind
from dynosim.ros.sim_node import SimNode, externally_driven_episode
from dynosim.ros.stamps import AgeMeter, Clocks
from tests.ros.fake_bus import FakeBus, message_of

ROOM = {
    "prior": "cvm",
    "world": {"walls": [[0, 0, 8, 0], [8, 0, 8, 5], [8, 5, 0, 5], [0, 5, 0, 0]]},
    "robot": {"start": [1, 1.5, 0], "goal": [7, 1.5], "knows_floor_plan": False},
    "sensors": {"lidar": {"beams": 360}},
}
JACKAL = {"robot.preset": "jackal", "robot.max_speed": 1}
TURTLEBOT = {"robot.preset": "turtlebot4", "robot.goal": [2.5, 1.5]}
PLAIN, STAMPED = "geometry_msgs/Twist", "geometry_msgs/TwistStamped"


class Robot:
    def __init__(self, bus, changes, believed=None, seed=0):
        self.bus, scenario = bus, adapt_for_ros(load_scenario(ROOM, changes), detections=False)
        self.sim = SimNode(bus, externally_driven_episode(scenario, seed))
        scenario = load_scenario(scenario, believed)
        self.node = MindNode(bus, scenario, first_mind(scenario, seed), seed=seed, watcher=False, out=Path())
        self.node.mind.set_goal(self.sim.frame.goal)
        bus.time += self.sim.time

    def drive(self, seconds):
        """The speed at each tick, until the episode ends."""
        speeds = []
        while len(speeds) < round(10 * seconds) and not self.sim.episode.finished:
            self.bus.advance(0.1)
            self.sim.step()
            self.bus.release()
            self.node.work()
            self.node.wheels.check()
            speeds.append(self.sim.frame.robot.motion.v)
        return np.array(speeds)

    @property
    def outcome(self):
        return self.sim.episode.simulation.outcome


def overwrite(value, where):
    """A fault that sets the ranges at the laser's angles for which `where` holds."""

    def fault(scan):
        angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
        scan.ranges = np.where(where(angles, scan.ranges), value, scan.ranges).astype(np.float32)

    return fault


@pytest.mark.parametrize(
    ("clock", "topics"),
    [("simulated", "scan odom"), ("system", "scan odom"), ("other", "scan odom"), ("system", "odom")],
)
def test_ever_later_data_slow_it_stop_it_and_are_logged_once(clock, topics):
    bus = FakeBus()
    bus.muted, bus.time = set() if clock == "simulated" else {"/clock"}, 0 if clock == "system" else 1.7e9
    robot, speeds = Robot(bus, JACKAL), []
    assert robot.drive(1.5)[-1] > 0.9 and not bus.warnings
    for delay in np.linspace(0.04, 1, 25):
        bus.delays = dict.fromkeys(topics.split(), delay)
        speeds += list(robot.drive(0.1))
    assert 0.1 < speeds[11] < 0.8 and abs(speeds[-1]) < 0.01 and robot.outcome is None
    assert [text.partition(":")[0] for text in bus.warnings if "later" in text] == ["slowing", "stopping"]
    bus.delays, bus._held = {}, []
    assert robot.drive(1.5).max() > 0.8


def test_a_stamp_at_the_start_of_a_slow_sweep_is_not_late():
    bus = FakeBus()
    bus.faults["scan"], bus.delays["scan"] = lambda scan: setattr(scan, "time_increment", 0.2 / 359), 0.2
    assert Robot(bus, JACKAL).drive(2)[-1] > 0.9 and not bus.warnings


@pytest.mark.parametrize(
    ("offset", "ages"),
    [
        (lambda t: -2, (0, 0)),  # the stamps' clock is ahead
        (lambda t: 0.8, (0.8, 0.8)),  # late from the start
        (lambda t: t / 10, (5, 10)),  # so late in the end that it looks like another clock
        (lambda t: 100 + 2e-4 * t, (0, 0)),  # another clock, which drifts
        (lambda t: 100.0 * (t < 30), (0, 0)),  # set forwards
        (lambda t: 100.0 * (t > 30), (0, 0)),  # set back
        (lambda t: -0.8 * (t == 49), (0, 0)),  # one wrong stamp
    ],
)
def test_ages_on_clocks_that_differ(offset, ages):
    meter, found = AgeMeter(Clocks(bus := FakeBus()), 0.0), {}
    for time in range(101):
        bus.time, bus.wall_time = 1000.0 + time, time
        meter.add(stamp := bus.time - offset(time))
        found[time] = meter.age(stamp)
    assert (found[50], found[100]) == pytest.approx(ages, abs=1e-3)


def test_a_slow_simulator_is_not_late_without_use_sim_time():
    robot = Robot(bus := FakeBus(), JACKAL)
    for _ in range(15):
        bus.advance(0.3)
        speed = robot.drive(0.1)
    assert speed > 0.9 and not bus.warnings


def test_struts_in_the_scan_are_ignored():
    bus = FakeBus()
    bus.faults["scan"] = overwrite(0.13, lambda angles, _: np.abs(np.abs(angles + math.pi / 2) - 1) < 0.06)
    robot = Robot(bus, TURTLEBOT)
    assert robot.drive(7).min() >= 0 and robot.outcome == "success" and not bus.warnings


def test_too_close_ahead_stops_it_until_it_has_gone():
    robot = Robot(bus := FakeBus(), JACKAL)
    robot.drive(1)
    bus.faults["scan"] = overwrite(-math.inf, lambda angles, _: np.abs(angles) < math.pi / 3)
    assert abs(robot.drive(1)[-1]) < 0.01 and ["too close" in text for text in bus.warnings] == [True]
    bus.faults.clear()
    assert robot.drive(1)[-1] > 0.5


@pytest.mark.parametrize(("no_return", "start"), [(0.0, [2, 2.5, 0]), (math.nan, [1, 2.5, 0])])
def test_it_drives_with_nothing_in_range(no_return, start):
    bus = FakeBus()
    bus.faults["scan"] = overwrite(no_return, lambda _, ranges: np.isinf(ranges))
    robot = Robot(bus, {"robot.start": start, "robot.goal": [5, 2.5], "sensors.lidar.range": 1.5})
    robot.drive(6)
    assert robot.outcome == "success" and not bus.warnings


def test_zeros_clear_a_box_that_is_taken_from_open_ground():
    robot = Robot(bus := FakeBus(), {"world.walls": []})
    robot.node.mind.stop()
    bus.faults["scan"], counts = overwrite(1.5, lambda angles, _: np.abs(angles) < 0.2), []
    for seconds in (0.5, 2):
        robot.drive(seconds)
        counts.append(len(robot.node.mind.context.world.obstacles))
        bus.faults["scan"] = overwrite(0.0, lambda *_: True)
    assert counts[0] > 3 and counts[1] == 0


def test_it_stops_when_the_lidar_fails_to_zeros():
    robot = Robot(bus := FakeBus(), JACKAL)
    robot.drive(1)
    bus.faults["scan"] = overwrite(0.0, lambda *_: True)
    assert abs(robot.drive(1.5)[-1]) < 0.01 and "check the lidar" in bus.warnings[0]


def test_a_namespaced_robot_uses_its_own_tf_and_not_another_robots():
    bus = FakeBus(namespace="/tb4")
    bus.muted = {"/tf", "/tf_static", "tf_static"}
    robot = Robot(bus, TURTLEBOT, {"sensors.lidar.mount": [0, 0, 0]})
    bus.muted = {"/tf"}
    bus.publish("/tf_static", {"transforms": [fields.transform_fields(0, "base_link", "laser", [0, 0, 3])]})
    assert not robot.drive(0.5).any()
    bus.deliver("tf_static", bus.sent["tf_static"][0])
    robot.drive(7)
    assert robot.outcome == "success" and not bus.warnings
    parents = [
        {edge.header.frame_id for each in bus.sent[topic] for edge in each.transforms} for topic in ("tf", "/tf")
    ]
    assert parents == [{"map", "odom"}, {"odom"}]


def test_without_tf_the_preset_holds():
    bus = FakeBus(namespace="/tb4")
    bus.muted = {"/tf", "/tf_static", "tf", "tf_static"}
    robot = Robot(bus, TURTLEBOT, {"sensors.lidar.mount": [-0.04, 0, 1.5708]})
    robot.drive(9)
    assert robot.outcome == "success" and ["no transform" in text for text in bus.warnings] == [True]


def test_it_stops_on_a_mounting_that_the_scans_contradict_and_starts_afresh_when_tf_comes():
    bus = FakeBus(namespace="/tb4")
    bus.muted = {"/tf", "/tf_static", "tf", "tf_static"}
    robot = Robot(bus, TURTLEBOT | {"robot.goal": [3.5, 1.5]}, {"sensors.lidar.mount": [0, 0, 0]})
    speeds = robot.drive(9)
    assert np.abs(speeds).sum() / 10 < 1 and abs(speeds[-1]) < 0.01 and robot.outcome is None
    assert "sensors.lidar.mount to" in bus.warnings[-1] and len(bus.warnings) == 2
    bus.muted.clear()
    bus.deliver("tf_static", bus.sent["tf_static"][0])
    robot.drive(12)
    assert robot.outcome == "success"


def test_map_to_odom_fits_the_filters_tf_and_not_the_raw_odometry():
    def drift(odometry):
        odometry.pose.pose.position.y += 3
        odometry.header.frame_id = "wheel_odom"

    bus = FakeBus()
    bus.faults["odom"], bus.delays["scan"] = drift, 0.1
    robot, frames = Robot(bus, JACKAL), TransformTree()
    robot.drive(1.5)
    scanned = stamp_seconds(bus.sent["pose"][-1].header)
    frames.add(
        next(
            each
            for each in bus.sent["/tf"]
            if stamp_seconds(each.transforms[0].header) == scanned and each.transforms[0].child_frame_id == "base_link"
        )
    )
    frames.add(bus.sent["/tf"][-1])
    base = frames.mounting("base_link", "map")
    np.testing.assert_allclose([base.x, base.y, base.yaw], robot.node.pose, atol=1e-6)


def test_both_nodes_take_the_command_type_of_their_peers():
    scenario = adapt_for_ros(load_scenario(ROOM), detections=False)
    sim = SimNode(planner := FakeBus(), externally_driven_episode(scenario, 0))
    mind = MindNode(base := FakeBus(), scenario, first_mind(scenario, 0), seed=0, watcher=False, out=Path())
    for peers, kind in (({STAMPED}, STAMPED), (set(), STAMPED), ({PLAIN}, PLAIN), ({PLAIN, STAMPED}, STAMPED)):
        for _ in range(4):
            for bus, node in ((planner, sim), (base, mind)):
                bus.peers = peers
                bus.advance(0.5)
                node.work()
        twist = {"angular": {"z": 0.1 * len(planner.sent["cmd_vel"]) + 0.1}}
        planner.publish("cmd_vel", {"twist": twist} if kind == STAMPED else twist)
        sim.step()
        assert sim.frame.robot.motion.omega == twist["angular"]["z"] and base.kinds["cmd_vel"] == kind


def test_the_watchdog_stops_a_base_once_commands_cease():
    watchdog = Watchdog(bus := FakeBus())
    for tick in range(16):
        if tick < 10:
            bus.deliver("cmd_vel", message_of(PLAIN, {"linear": {"x": 0.2}}))
        bus.advance(0.11)
        watchdog.work()
        if bus.sent["cmd_vel"]:
            break
    assert (tick, parse_twist(bus.sent["cmd_vel"][0]), len(bus.warnings)) == (13, Command(), 1)


def test_nav2s_parameters_get_the_robots_shape_limits_and_lidar(cli, write):
    scan = {"data_type": "LaserScan", "obstacle_max_range": 2.5}
    costmap = {"robot_radius": 0.22, "filters": ["keepout"], "keepout": {"enabled": "X"}, "layer": {"scan": scan}}
    given = {
        "controller_server": {"ros__parameters": {"FollowPath": {"vx_max": 0.5, "ax_min": -3.0, "gamma": 0.015}}},
        "local_costmap": costmap,
        "collision_monitor": {"base_frame_id": "base_footprint"},
        "velocity_smoother": {"min_velocity": [-0.5, 0.0, -2.0]},
    }
    path = write("nav2.yaml", yaml.safe_dump(given))
    done = cli("ros", "nav2", "corridor", path, "--set", "robot.preset=tiago", "--set", "sensors.lidar.range=2")
    scan = {"data_type": "LaserScan", "obstacle_max_range": 1.8, "inf_is_valid": True}
    assert yaml.safe_load(done.out) == {
        "controller_server": {"ros__parameters": {"FollowPath": {"vx_max": 1.0, "ax_min": -0.5, "gamma": 0.015}}},
        "local_costmap": {"robot_radius": 0.275, "footprint": "[]", "layer": {"scan": scan}},
        "collision_monitor": {"base_frame_id": "base_link"},
        "velocity_smoother": {"min_velocity": [-0.2, 0.0, -1.05]},
    }
    assert "no controller_server" in cli("ros", "nav2", "corridor", write("other.yaml", "a: 1")).err
