"""Both nodes without ROS, on a bus that passes real serialised messages, TF among them, on a clock of the test's."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from dynosim import Command, Episode, FlowMap, Planner, load_scenario, read_map
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.messages import TransformTree, parse_pose
from dynosim.ros import bus as real_bus
from dynosim.ros import messages as views
from dynosim.ros.config import adapt_for_ros, parse_twist
from dynosim.ros.mind_node import MindNode, first_mind
from dynosim.ros.sim_node import SimNode, externally_driven_episode
from dynosim.ros.warm_up import warm_up
from tests.ros.fake_bus import FakeBus, message_of

ROOM = {
    "time_limit": 20,
    "prior": "cvm",
    "planner": "tests.ros.test_nodes:Straight",
    "flow": {"learn": True},
    "world": {"walls": [[0, 0, 8, 0], [8, 0, 8, 5], [8, 5, 0, 5], [0, 5, 0, 0], [4, 2.5, 4, 5]]},
    "robot": {"start": [1, 1, 0], "goal": [6, 1]},
    "crowd": {"people": [{"start": [3, 4], "waypoints": [[0.8, 3]]}]},
}


class Straight(Planner):
    def plan(self, belief, route):
        offset = route[0] - belief.pose[:2]
        return Command(1.0, math.remainder(math.atan2(offset[1], offset[0]) - belief.pose[2], math.tau))


@pytest.fixture
def rig(tmp_path):
    def make(changes=None, *, believed=None, watcher=False, detections=False, goal=(6, 1), **options):
        bus, scenario = FakeBus(**options), adapt_for_ros(load_scenario(ROOM, changes), detections=detections)
        sim = SimNode(bus, externally_driven_episode(scenario, 0))
        scenario = load_scenario(scenario, believed)
        mind = MindNode(bus, scenario, first_mind(scenario, 0), seed=0, watcher=watcher, out=tmp_path)
        sim.publish()

        def ticks(count):
            for _ in range(count):
                mind.work()
                bus.time, bus.wall_time = bus.time + 0.1, bus.wall_time + 0.1
                if mind.wheels:
                    mind.wheels.check()
                if not sim.episode.finished:
                    sim.step()
            return parse_twist(bus.sent["cmd_vel"][-1]) if bus.sent["cmd_vel"] else None

        def send_goal(x, y, frame="map"):
            bus.publish("goal_pose", {"header": fields.header(0, frame), "pose": fields.pose_fields([x, y, 0])})

        if goal and not watcher:
            send_goal(*goal)
        return SimpleNamespace(bus=bus, sim=sim, mind=mind, ticks=ticks, send_goal=send_goal)

    return make


@pytest.mark.parametrize("tf", [True, False])
def test_one_node_drives_the_other_with_a_turned_laser_and_tf_is_true(rig, tf):
    mount = {"sensors.lidar.mount": [0.2, -0.1, 2.0]}
    run = rig(mount, believed={"sensors.lidar.mount": [0, 0, 0]} if tf else None, tf=tf, enable_stamped_cmd_vel=tf)
    run.ticks(30)
    run.mind.work()
    np.testing.assert_allclose(parse_pose(run.bus.sent["pose"][-1]), run.sim.frame.robot.pose, atol=0.05)
    if tf:
        frames = TransformTree()
        for message in run.bus.sent["/tf"][-2:]:
            frames.add(message)
        base = frames.mounting("base_link", "map")
        np.testing.assert_allclose([base.x, base.y, base.yaw], run.mind.pose, atol=1e-6)
    assert not run.bus.warnings
    run.ticks(25)
    assert run.sim.result().outcome == "success"


def test_a_policy_file_drives_the_node(rig):
    run = rig(believed={"planner": str(Path(__file__).parent.parent / "samples/policy-v1.onnx")})
    run.ticks(50)
    assert run.sim.result().outcome == "success"


def test_it_stands_until_it_has_a_sound_goal_and_stops_on_arrival(rig):
    run = rig(goal=None)
    for bad in ((math.nan, 1), (1e7, 1), (3, 1, "base_link")):
        run.send_goal(*bad)
    assert (run.ticks(3), len(run.bus.warnings)) == (Command(), 3)
    run.send_goal(2, 1)
    assert run.ticks(2).v == 1
    assert (run.ticks(12), run.mind.mind.goal) == (Command(), None)
    assert run.sim.frame.robot.pose[0] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("topic", ["scan", "odom"])
def test_half_a_second_of_silence_stops_it_and_it_goes_on_afterwards(rig, topic):
    run = rig()
    run.ticks(3)
    run.bus.muted.add(topic)
    assert run.ticks(4).v == 1 and run.ticks(2) == Command()
    run.bus.muted.clear()
    assert run.ticks(3).v == 1


def test_neither_a_frozen_laser_nor_a_frozen_clock_keeps_it_going(rig):
    run = rig()
    run.ticks(3)
    for _ in range(7):
        run.sim.publish()
        run.mind.work()
        run.bus.wall_time += 0.1
        run.mind.wheels.check()
    assert parse_twist(run.bus.sent["cmd_vel"][-1]) == Command()


def test_a_tick_that_raises_or_overruns_commands_zero(rig):
    run = rig()
    run.ticks(2)
    run.mind.mind.planner.plan = lambda *_: 1 / 0
    assert run.ticks(1) == Command() and "ZeroDivisionError" in run.bus.warnings[-1]
    run.mind.mind.planner.plan = lambda *_: setattr(run.bus, "time", run.bus.time + 0.6) or Command(1.0)
    assert run.ticks(1) == Command()
    del run.mind.mind.planner.plan
    assert run.ticks(1).v == 1


def test_bad_messages_are_dropped_and_only_the_newest_scan_is_used(rig):
    run = rig()
    run.ticks(12)
    scan = fields.scan_fields(run.sim.time + 0.01, "laser", run.sim.frame.observation.scan, fields.Mounting())
    run.bus.publish("scan", scan | {"ranges": np.empty(0, np.float32)})
    run.bus.publish("scan", scan | {"ranges": np.full(720, np.nan, np.float32)})
    run.bus.publish("scan", scan | {"header": fields.header(run.sim.time - 0.5, "laser")})
    run.bus.publish("odom", fields.odometry_fields(9, "odom", "base_link", [math.inf, 0, 0], Command()))
    assert len(run.bus.warnings) == 4
    before = len(run.bus.sent["pose"])
    for _ in range(3):
        run.sim.step()
    run.mind.work()
    run.mind.work()
    assert len(run.bus.sent["pose"]) == before + 1
    np.testing.assert_allclose(run.mind.pose, run.sim.frame.robot.pose, atol=0.05)


def test_an_initial_pose_replaces_a_wrong_start(rig):
    run = rig(believed={"robot.start": [6, 4, 2]}, goal=None)
    run.ticks(2)
    rough = views.pose_with_covariance(fields.header(0, "map"), [1.2, 0.9, 0.1], np.diag([0.25, 0.25, 0.07]))
    run.bus.publish("initialpose", rough)
    run.ticks(5)
    np.testing.assert_allclose(run.mind.pose, [1, 1, 0], atol=0.05)


@pytest.mark.parametrize("detections", [True, False])
def test_a_watcher_tracks_and_learns_and_leaves_the_navigation_alone(rig, detections):
    run = rig(watcher=True, detections=detections)
    run.ticks(18)
    assert not run.bus.sent["cmd_vel"] and len(run.bus.sent["map"]) == 1 and run.bus.sent["~/map"]
    assert {edge.header.frame_id for message in run.bus.sent["/tf"] for edge in message.transforms} == {"odom"}
    (seen,) = run.bus.sent["people"][-1].poses
    assert math.dist((seen.position.x, seen.position.y), run.sim.frame.people.positions[0]) < 0.4
    assert [marker.ns for marker in run.bus.sent["people_markers"][-1].markers] == ["", "people", "forecasts"]
    run.ticks(4)
    cloud = run.bus.sent["flow"][-1]
    rows = np.frombuffer(cloud.data, [(field.name, "<f4") for field in cloud.fields])
    assert len(rows) == cloud.width > 0 and np.median(np.cos(rows["heading"])) < -0.7
    assert len(run.bus.sent["flow_markers"][-1].markers[0].points) == 6 * len(rows)
    saved = [run.bus.services["~/save_maps"](None)["message"] for _ in range(2)]
    assert saved[1].endswith("002") and len(FlowMap.load(f"{saved[0]}/flow.npz"))
    grid = run.bus.services["~/get_map"](None)["map"]["data"]
    np.testing.assert_array_equal(read_map(f"{saved[0]}/map.yaml").blocked.ravel(), grid != 0)


def test_a_plan_goes_round_walls_and_with_the_flow(rig):
    walls = [*ROOM["world"]["walls"][:4], [3, 2.5, 5, 2.5], [4, 1.8, 4, 3.2]]
    run = rig({"world.walls": walls, "crowd.people": []})
    x = np.tile(np.linspace(0.5, 7.5, 30), 20)
    ends = [{"header": fields.header(0, "map"), "pose": fields.pose_fields([x, 2.5, 0])} for x in (1, 7, 20)]
    for y, speed in ((0.5, 1), (1.5, 1), (3.5, -1), (4.5, -1)):
        run.mind.mind.flow.fit(np.column_stack([x, 0 * x + y]), np.column_stack([0 * x + speed, 0.1 * np.sin(9 * x)]))

    def plan(start, goal):
        request = {
            name: message_of("geometry_msgs/PoseStamped", ends[end]) for name, end in (("start", start), ("goal", goal))
        }
        poses = run.bus.services["~/get_plan"](SimpleNamespace(**request))["plan"]["poses"]
        return np.array([[pose["pose"]["position"][axis] for axis in "xy"] for pose in poses])

    there, back = plan(0, 1), plan(1, 0)
    assert there[:, 1].min() < 1.5 and back[:, 1].max() > 3.5 and not len(plan(0, 2))
    assert np.hypot(*np.diff(there, axis=0).T).max() <= 0.1 and there[[0, -1]].tolist() == [[1, 2.5], [7, 2.5]]


def test_lockstep_is_the_episode_of_the_same_commands_however_slow():
    bus, scenario = FakeBus(), adapt_for_ros(load_scenario(ROOM, {"time_limit": 1}), detections=False)
    sim, plain = (
        SimNode(bus, externally_driven_episode(scenario, 3), lockstep=True, wait=True),
        Episode(scenario, seed=3),
    )
    for step in range(-2, 10):
        bus.wall_time += 3
        sim.work()
        assert sim.frame.time == pytest.approx(max(step, 0) / 10)
        command = Command(0.1 + step / 10, 0.3) if step >= 0 else Command()
        bus.publish("cmd_vel", {"linear": {"x": command.v}, "angular": {"z": command.omega}})
        sim.work()
        if step >= 0:
            plain.step(command)
    ours, theirs = sim.result().to_dict(), plain.run().to_dict()
    same = ("outcome", "time", "min_clearance")
    assert ours.keys() == theirs.keys() and [ours[key] for key in same] == [theirs[key] for key in same]
    assert ours["tick_ms"]["median"] == pytest.approx(3000)


def test_in_real_time_a_command_lasts_half_a_second():
    bus = FakeBus()
    sim = SimNode(bus, externally_driven_episode(adapt_for_ros(load_scenario(ROOM), detections=False), 0))
    bus.publish("cmd_vel", {"linear": {"x": 1.0}})
    for _ in range(101):
        bus.wall_time += 0.01
        sim.work()
    assert (sim.frame.time, sim.frame.robot.pose[0]) == pytest.approx((1.0, 1.5), abs=0.101)
    assert (sim.result().outcome, sim.episode.simulation.time) == ("stopped", sim.frame.time)


def test_without_ros_the_command_says_what_to_install(cli, monkeypatch):
    monkeypatch.setattr(real_bus, "find_spec", lambda _: None)
    for node in ("mind", "sim"):
        done = cli("ros", node, "doorway", "--ros-args", "-r", "scan:=front", "--", "--seed", "1")
        assert done.code == 2 and "finds no rclpy; install ROS 2" in done.err


def test_rviz_shows_only_topics_that_exist(cli, rig):
    manager = yaml.safe_load(Path(cli("ros", "rviz").out.strip()).read_text())["Visualization Manager"]
    topics = {part["Topic"]["Value"] for part in manager["Displays"] + manager["Tools"] if "Topic" in part}
    assert len(topics) > 6 and topics <= rig().bus.kinds.keys()


@pytest.mark.parametrize("preset", ["turtlebot3", "wheelchair"])
def test_the_rehearsal_suits_other_bodies(preset):
    calls = []

    class Counting(Straight):
        def plan(self, belief, route):
            calls.append(self.context.robot.max_speed)
            return super().plan(belief, route)

    scenario = adapt_for_ros(
        load_scenario({"prior": "cvm", "robot": {"preset": preset}}, {"planner": Counting}), detections=False
    )
    warm_up(scenario)
    assert len(calls) > 10 and set(calls) == {scenario.robot.max_speed}


def test_the_window_shows_the_episode_to_its_end(monkeypatch):
    from dynosim.ros import sim_window

    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    bus, shown, refresh = FakeBus(), [], sim_window.Window.refresh
    bus.running, bus.poll = True, lambda _: setattr(bus, "wall_time", bus.wall_time + 0.06)
    monkeypatch.setattr(sim_window.Window, "refresh", lambda w, s: (shown.append(w.player.frame.time), refresh(w, s)))
    sim = SimNode(
        bus, externally_driven_episode(adapt_for_ros(load_scenario(ROOM, {"time_limit": 0.2}), detections=False), 0)
    )
    sim_window.run_in_window(bus, sim)
    assert (sorted(set(shown)), sim.result().outcome) == (pytest.approx([0, 0.1, 0.2]), "timeout")
