"""The mind in a loop of its own, on a robot whose sensors have the faults of real ones."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dynosim import Command, InputError, Observation, Planner, Scan, World, load_mind, load_scenario
from dynosim.core.dynamics import DelayLine
from dynosim.core.geometry import driven, to_world, wrap
from dynosim.sensors.lidar import cast_beams
from dynosim.world.footprint import Footprint, gap_to_walls

ROOM = [[0, 0, 8, 0], [8, 0, 8, 5], [8, 5, 0, 5], [0, 5, 0, 0]]


class Robot:
    def __init__(self, robot, *, walls=ROOM, goal=(7.3, 2.5), planner="mpc", changes=None):
        scenario = {"prior": "cvm", "robot": {"start": [1, 2.5, 0], "knows_floor_plan": False} | robot}
        scenario |= {"sensors": {"lidar": {"beams": 360}}, "planners": {"safety": True}}
        self.scenario, self.world = load_scenario(scenario, changes), World(walls)
        self.mind = load_mind(self.scenario, planner=planner)
        self.mind.set_goal(goal)
        self.poses, self.motions, self.decisions = [self.mind.estimator.context.start], [Command()], []
        self._rng = np.random.default_rng(0)

    def scan(self, pose):
        lidar = self.scenario.sensors.lidar
        bearings = ((np.arange(360) + 0.5) / 360 - 0.5) * lidar.field_of_view + wrap(lidar.mount[2])
        at = np.append(to_world(pose, np.array(lidar.mount[:2])), pose[2])
        ranges = cast_beams(self.world.walls, at, bearings, lidar.range, np.empty((0, 2)), np.empty(0))
        return Scan(bearings, ranges + self._rng.normal(0, 0.01, 360), lidar.mount[:2], lidar.range)

    def drive(self, seconds, *, fault=lambda time, scan: scan, late=lambda time: 0.0):
        """Each tick gets the newest reading that has arrived. Reading `tick` arrives `late(tick / 10)` seconds late."""
        commands, body, taken = DelayLine(self.scenario.robot.command_delay), self.scenario.robot, 0
        for tick in range(round(10 * seconds)):
            now = tick / 10
            while taken <= tick and taken / 10 + late(taken / 10) <= now + 1e-9:
                scan = fault(taken / 10, self.scan(self.poses[taken]))
                self.decisions.append(self.mind.step(Observation(taken / 10, self.motions[taken], scan=scan), now=now))
                commands.send(now, self.decisions[-1].plan.command)
                taken += 1
            motion = body.limited(commands.mean(now, now + 0.1), self.motions[-1], 0.1)
            self.motions.append(motion)
            self.poses.append(driven(self.poses[-1], 0.1 * np.array([motion.v, motion.lateral, motion.omega])))
        return self

    @property
    def smallest_gap(self):
        body = Footprint.of(self.scenario.robot)
        return min(gap_to_walls(body, self.world.walls, *pose, 1.0)[0] for pose in self.poses)


class Constant(Planner):
    command = Command(1.0)

    def plan(self, belief, route):
        return self.command


class Reverse(Constant):
    command = Command(-1.0)


@pytest.mark.parametrize("safety", [True, False])
def test_the_speed_limit_falls_to_zero_over_half_a_second_of_lateness(safety):
    def decide(**now):
        scenario = {"robot": {"max_speed": 1}, "sensors": {"latency": 0.2}, "planners": {"safety": safety}}
        mind = load_mind(scenario | {"prior": "cvm"}, planner=Constant)
        mind.set_goal((9, 0))
        return mind.step(Observation(100.0), **now)

    decisions = [decide(), *(decide(now=100.2 + late) for late in (-0.3, 0, 0.05, 0.25, 0.5, 60))]
    assert [decision.plan.command.v for decision in decisions] == pytest.approx([1, 1, 1, 0.9, 0.5, 0, 0])
    assert [(decision.warning or "").partition(":")[0] for decision in decisions[3:6]] == ["", "slowing", "stopping"]
    assert "sensors.latency" in decisions[-1].warning
    with pytest.raises(InputError, match="now is the time"):
        decide(now=math.nan)


@pytest.mark.parametrize("planner", ["mpc", "straight", Constant])
@pytest.mark.parametrize("growth", [0.05, 0.2])
def test_it_touches_no_wall_while_the_data_arrive_ever_later(planner, growth):
    robot = Robot({"preset": "jackal", "max_speed": 1.0}, planner=planner, goal=(7.5, 2.5))
    robot.drive(14, late=lambda time: min(growth * time, 1.0))
    assert robot.smallest_gap > 0 and robot.poses[-1][0] > 2
    assert robot.decisions[-1].warning.startswith("stopping") and abs(robot.motions[-1].v) < 1e-3


def test_it_drives_on_when_the_data_are_on_time_again():
    robot = Robot({"preset": "jackal", "max_speed": 1.0}, planner="dwa")
    robot.drive(12, late=lambda time: 0.8 if 1 < time < 3 else 0.0)
    assert min(motion.v for motion in robot.motions[20:35]) < 0.01 and robot.decisions[-1].arrived


@pytest.mark.parametrize("value", [0.11, -math.inf])
def test_its_own_struts_in_the_scan_are_no_obstacle(value):
    rng = np.random.default_rng(1)

    def struts(_, scan):
        on_strut = np.abs(np.abs((scan.bearings + math.pi) % math.tau - math.pi) - 0.7) < 0.08
        return replace(scan, ranges=np.where(on_strut, value + rng.normal(0, 0.03, 360), scan.ranges))

    robot = Robot({"radius": 0.17, "max_speed": 0.8, "max_reverse_speed": 0.3}, goal=(4, 2.5)).drive(7, fault=struts)
    assert robot.decisions[-1].arrived and min(motion.v for motion in robot.motions) > -0.05
    assert robot.mind.context.world.clearance(np.array([2.5, 2.5])) > 2


@pytest.mark.parametrize(("start", "half_angle"), [(0, 1.05), (1, 1.05), (1, 0.02)])
def test_too_close_stops_it_for_as_long_as_that_lasts(start, half_angle):
    def covered(time, scan):
        too_close = (np.abs(scan.bearings) < half_angle) & (start <= time < 3)
        return replace(scan, ranges=np.where(too_close, -math.inf, scan.ranges))

    robot = Robot({"max_speed": 1.0}, planner=Constant, changes={"planners.safety": False}).drive(4, fault=covered)
    stopped = robot.decisions[10 * start : 30]
    assert {decision.plan.command for decision in stopped} == {Command()}
    assert all("too close" in decision.warning for decision in stopped)
    assert robot.decisions[30].warning is None and robot.motions[-1].v == 1.0


def speeds_after(planner, *scans):
    """The speed commanded for each scan, given as a function of its bearings in degrees, from 0 to 360."""
    mind = load_mind({"prior": "cvm", "robot": {"max_reverse_speed": 1}}, planner=planner)
    mind.set_goal((9, 0))
    degrees = np.arange(360) + 0.5
    observations = (Observation(k / 10, scan=Scan(np.radians(degrees), scan(degrees))) for k, scan in enumerate(scans))
    return [mind.step(observation).plan.command.v for observation in observations]


def reading(value, where):
    return lambda degrees: np.where(where(degrees), value, math.inf)


@pytest.mark.parametrize(
    ("where", "forwards", "backwards"),
    [
        (lambda d: (d < 12) | (d > 348), 0, 0),  # across the scan's two ends
        (lambda d: d < 4, 0, 0),  # narrow, but straight ahead
        (lambda d: (d > 20) & (d < 80) & (d % 4 < 2), 0, 0),  # wide, with beams missing
        (lambda d: (d > 120) & (d < 240), 1, 0),  # a dock
        (lambda d: (d > 40) & (d < 48), 1, -1),  # a strut
    ],
)
def test_which_sectors_of_the_first_scan_are_too_close_to_drive(where, forwards, backwards):
    scan = reading(-math.inf, where)
    assert speeds_after(Constant, scan) + speeds_after(Reverse, scan) == [forwards, backwards]


@pytest.mark.parametrize(("width", "speed"), [(8, 1), (60, 0)])
def test_a_strut_may_turn_from_a_return_to_too_close_but_a_hand_over_the_lidar_may_not(width, speed):
    scans = (reading(value, lambda d: (d > 30) & (d < 30 + width)) for value in (0.15, -math.inf))
    assert speeds_after(Constant, *scans) == [1, speed]


@pytest.mark.parametrize("preset", ["jackal", "tiago", "wheelchair"])
def test_it_does_not_reverse_into_a_wall_that_its_lidar_has_never_seen(preset):
    """The wall is too short to show at the edges of the view."""
    robot = Robot({"preset": preset}, walls=[*ROOM, [0.5, 2.3, 0.5, 2.7]], planner=Reverse).drive(2.5)
    assert min(pose[0] for pose in robot.poses) > 0.93


def test_it_reverses_over_its_own_track_and_where_its_lidar_looks():
    class ThereAndBack(Planner):
        def plan(self, belief, route):
            return Command(0.5 if belief.time < 1.5 else -0.5)

    there_and_back = Robot({"preset": "jackal"}, planner=ThereAndBack).drive(3.2)
    assert max(pose[0] for pose in there_and_back.poses) > 1.6 and 0.9 < there_and_back.poses[-1][0] < 1.15
    assert Robot({"preset": "turtlebot4"}, planner=Reverse).drive(1.4).poses[-1][0] < 0.75


def test_a_blanked_sector_does_not_count_as_seen():
    def blanked(_, scan):
        return replace(scan, ranges=np.where(np.cos(scan.bearings) < -0.5, math.inf, scan.ranges))

    assert Robot({"preset": "turtlebot4"}, planner=Reverse).drive(1.4, fault=blanked).poses[-1][0] > 0.93


def test_the_recovery_does_not_reverse_blind_either():
    """It faces a wall, with its goal behind it and a post that it cannot see just behind its back."""
    walls = [*ROOM, [1.45, 1, 1.45, 4], [0.62, 2.45, 0.62, 2.55]]
    car = {"kinematics": "car", "radius": 0.25, "max_speed": 0.6}
    changes = {"sensors.lidar.field_of_view": 3.5}
    robot = Robot(car, walls=walls, goal=(0.6, 4.5), planner="straight", changes=changes).drive(8)
    assert robot.smallest_gap > 0


@pytest.mark.parametrize("turn", [math.pi / 2, math.pi])
def test_it_stops_on_a_mounting_that_the_scans_contradict_and_names_the_right_one(turn):
    def turned(_, scan):
        return replace(scan, bearings=scan.bearings - turn)

    robot = Robot({"radius": 0.17, "max_speed": 0.4, "start": [3, 2.5, 0]}, goal=(6, 2.5)).drive(8, fault=turned)
    warning = robot.decisions[-1].warning
    assert math.dist(robot.poses[-1][:2], (3, 2.5)) < 0.8 and robot.motions[-20:] == 20 * [Command()]
    assert warning.startswith("stopping") and "sensors.lidar.mount" in warning
    assert abs(wrap(float(warning.partition("]")[0].rpartition(" ")[2]) - turn)) < 0.2
