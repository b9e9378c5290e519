"""Real rclpy, with each node in a process of its own. `make test-ros` runs these, on loopback alone."""

import dataclasses
import json
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from importlib.util import find_spec

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader
from scipy.spatial import KDTree

import dynosim
from dynosim.core.geometry import to_world
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.messages import stamp_seconds
from dynosim.ros.bus import Qos, _fill_message, _ros_type, open_bus
from dynosim.ros.config import parse_twist

pytestmark = pytest.mark.skipif(
    find_spec("rclpy") is None or [name for _, name in socket.if_nameindex()] != ["lo"],
    reason="needs rclpy, and a network without robots: run `make test-ros`",
)

PATIENCE = 400  # seconds; a first start has to compile
HALL = {
    "time_limit": 300,
    "world": {"walls": [[0, 0, 14, 0], [14, 0, 14, 8], [14, 8, 0, 8], [0, 8, 0, 0], [9, 0, 9, 3]]},
    "robot": {"start": {"x": [1, 2], "y": [1, 2], "heading": 0}, "goal": [12, 2], "max_speed": 1.0},
    "crowd": {"people": [{"start": [8, 6], "waypoints": [[1, 4]]}, {"start": [5, 1], "waypoints": [[4, 7]]}]},
}


@pytest.fixture
def start(tmp_path):
    started = []

    def start(node, scenario, arguments):
        (path := tmp_path / f"{node}.yaml").write_text(yaml.safe_dump(scenario))
        command = [sys.executable, "-m", "dynosim", "ros", node, *([path] if scenario else []), *arguments.split()]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


class Probe:
    def __init__(self, bus):
        self.bus, self.heard = bus, defaultdict(list)

    def listen(self, topic, kind, qos=Qos.RELIABLE):
        self.bus.subscribe(topic, kind, self.heard[topic].append, qos)
        return self.heard[topic]

    def until(self, holds, seconds=PATIENCE):
        deadline = time.monotonic() + seconds
        while not holds():
            assert time.monotonic() < deadline
            self.bus.poll(0.02)

    def call(self, name, kind, request=None):
        client = self.bus._node.create_client(_ros_type(kind, "srv"), name)
        self.until(client.service_is_ready)
        future = client.call_async(_fill_message(client.srv_type.Request(), request or {}))
        self.until(future.done, 60)
        return future.result()


@pytest.fixture
def probe():
    with open_bus("probe") as bus:
        yield Probe(bus)


def test_one_node_drives_the_other_to_its_goal_among_people(start, probe):
    ros = "--ros-args -r __ns:=/robot1 -r scan:=front -p use_sim_time:=true"
    people = probe.listen("/robot1/people_markers", "visualization_msgs/MarkerArray")
    commands = probe.listen("/robot1/cmd_vel", "geometry_msgs/TwistStamped")
    scans = probe.listen("/robot1/front", "sensor_msgs/LaserScan")
    start("mind", HALL, ros)
    sim = start("sim", HALL | {"time_limit": 40}, f"--lockstep --wait --send-goal --seed 4 {ros} -- --headless --json")
    probe.until(lambda: sim.poll() is not None)
    result = json.loads(sim.stdout.read())
    assert (result["outcome"], sim.returncode) == ("success", 0) and result["time"] < 25
    assert max(len(message.markers) for message in people) >= 5  # one that clears, and two for each person
    assert scans and 0 < stamp_seconds(commands[-1].header) < 1000

    goal = {"header": fields.header(0, "map"), "pose": fields.pose_fields([2, 1, 0])}
    plan = probe.call("/robot1/dynosim_mind/get_plan", "nav_msgs/GetPlan", {"goal": goal}).plan
    assert plan.poses[0].pose.position.x > 11 and max(pose.pose.position.y for pose in plan.poses) > 3
    grid = probe.call("/robot1/dynosim_mind/get_map", "nav_msgs/GetMap").map
    assert len(grid.data) == grid.info.width * grid.info.height and {0, 100} <= set(grid.data)
    saved = probe.call("/robot1/dynosim_mind/save_maps", "std_srvs/Trigger")
    assert saved.success and len(dynosim.FlowMap.load(f"{saved.message}/flow.npz"))
    flows = probe.listen("/robot1/flow", "sensor_msgs/PointCloud2", Qos.LATCHED)
    probe.until(lambda: flows and flows[-1].width, 30)


def test_the_robot_stops_without_a_goal_without_scans_and_on_shutdown(start, probe):
    commands = probe.listen("cmd_vel", "geometry_msgs/Twist")
    probe.bus.advertise("goal_pose", "geometry_msgs/PoseStamped")
    empty = HALL | {"crowd": {"count": 0}, "prior": "cvm", "robot": HALL["robot"] | {"max_speed": 0.3}}
    mind, sim = start("mind", empty, ""), start("sim", empty, "--headless --wait --json")

    def is_moving():
        return parse_twist(commands[-1]) != dynosim.Command()

    probe.until(lambda: len(commands) > 10 and probe.bus.subscriber_count("goal_pose"))
    assert {parse_twist(message) for message in commands} == {dynosim.Command()}
    probe.bus.publish("goal_pose", {"header": fields.header(0, "map"), "pose": fields.pose_fields([12, 2, 0])})
    probe.until(is_moving, 30)
    sim.send_signal(signal.SIGSTOP)
    probe.until(lambda: not is_moving(), 2)
    sim.send_signal(signal.SIGCONT)
    probe.until(is_moving, 30)
    for process in (mind, sim):
        process.terminate()
        probe.until(lambda process=process: process.poll() is not None, 60)
        probe.bus.poll(0.1)
        assert not is_moving() and process.returncode == 0
    assert json.loads(sim.stdout.read())["outcome"] == "stopped"


def test_the_watchdog_stops_a_base_without_a_timeout_when_the_mind_is_killed(start, probe):
    poses = probe.listen("ground_truth/pose", "geometry_msgs/PoseStamped")
    empty = HALL | {"crowd": {"count": 0}, "prior": "cvm", "robot": HALL["robot"] | {"max_speed": 0.3}}
    start("watchdog", None, "")
    mind = start("mind", empty, "--ros-args -p enable_stamped_cmd_vel:=true")  # the other two have to follow
    start("sim", empty, "--headless --send-goal --ros-args -p timeout:=1000")

    def travelled(ticks):
        return abs(poses[-1].pose.position.x - poses[-1 - ticks].pose.position.x) if len(poses) > ticks else 0.0

    probe.until(lambda: travelled(10) > 0.2)
    mind.kill()
    count = len(poses)
    probe.until(lambda: len(poses) > count + 20, 30)
    assert travelled(5) == 0


def as_fields(message):
    names = [field.name for field in dataclasses.fields(message) if not field.name.startswith("_")]
    parts = {name: getattr(message, name) for name in names}
    return {name: as_fields(part) if dataclasses.is_dataclass(part) else part for name, part in parts.items()}


def test_a_real_bag_gives_about_the_map_that_dynosim_map_gives(start, probe, data):
    log = dynosim.read_log(bag := data / "bags" / "wheelchair_mcap")
    mount = [log.mounting.x, log.mounting.y, log.mounting.yaw]
    robot = {"start": log.odometry[0].tolist(), "knows_floor_plan": False}
    scenario = {"dt": round(log.period, 2), "prior": "cvm", "robot": robot, "sensors": {"lidar": {"mount": mount}}}
    start("mind", scenario, f"--watch --ros-args -r scan:={log.scan_topic} -r odom:={log.odometry_topic}")
    offline = dynosim.map_log(log).occupancy

    poses = probe.listen("/dynosim_mind/pose", "geometry_msgs/PoseWithCovarianceStamped")
    kinds = {log.scan_topic: "sensor_msgs/LaserScan", log.odometry_topic: "nav_msgs/Odometry"}
    for topic, kind in kinds.items():
        probe.bus.advertise(topic, kind)
    probe.until(lambda: all(map(probe.bus.subscriber_count, kinds)))
    probe.call("/dynosim_mind/get_map", "nav_msgs/GetMap")  # by its answer, the node has found us too
    with AnyReader([bag]) as reader:
        for connection, _, raw in reader.messages([c for c in reader.connections if c.topic in kinds]):
            answers, deadline = len(poses), time.monotonic() + 2
            probe.bus.publish(connection.topic, as_fields(reader.deserialize(raw, connection.msgtype)))
            while connection.topic == log.scan_topic and len(poses) == answers and time.monotonic() < deadline:
                probe.bus.poll(0.02)  # as fast as the node can follow
    assert len(poses) > 0.98 * len(log)

    saved = probe.call("/dynosim_mind/save_maps", "std_srvs/Trigger").message
    walls = [
        to_world(grid.origin, (np.argwhere(grid.blocked & ~grid.unknown)[:, ::-1] + 0.5) * grid.resolution)
        for grid in (offline, dynosim.read_map(f"{saved}/map.yaml"))
    ]
    shares = [np.mean(KDTree(one).query(other)[0] < 0.4) for one, other in (walls, walls[::-1])]
    assert min(shares) > 0.85  # over 110 m without a loop, the least difference between two runs grows to decimetres
