import math

import numpy as np
import pytest
from matplotlib.path import Path

from dynosim import Command, Episode, InputError, World, load_scenario
from dynosim.core.geometry import to_world
from dynosim.core.robot import RobotModel
from dynosim.world.footprint import Footprint, gap_to_walls

BOX = [[0.8, 0.25], [-0.2, 0.25], [-0.2, -0.25], [0.8, -0.25]]
ELL = [[0.6, 0.0], [0.1, 0.0], [0.1, 0.4], [-0.3, 0.4], [-0.3, -0.3], [0.6, -0.3]]


def drive(robot, command, seconds, **blocks):
    episode = Episode({"perception": "oracle", "prior": "cvm", "time_limit": seconds, "robot": robot, **blocks})
    while episode.simulation.outcome is None:
        episode.simulation.step(command)
    return episode.simulation


@pytest.mark.parametrize("delay", [0.0, 0.07, 0.3, 0.45])
def test_a_command_takes_effect_after_the_delay(delay):
    assert drive({"command_delay": delay}, Command(1.0), 2).robot.pose[0] == pytest.approx(2 - delay)


@pytest.mark.parametrize("kinematics", ["unicycle", "holonomic"])
def test_velocity_follows_a_command_with_the_stated_time_constant(kinematics):
    motion = drive({"velocity_lag": 0.5, "kinematics": kinematics}, Command(1.0), 1).robot.motion
    assert motion.v == pytest.approx(1 - math.exp(-2))


def test_a_car_cannot_turn_on_the_spot_nor_inside_its_tightest_circle():
    car = {"kinematics": "car", "min_turning_radius": 2.0}
    assert drive(car, Command(0.0, 0.8), 1).robot.pose == pytest.approx([0, 0, 0])
    for speed in (0.4, -0.4):
        assert math.dist(
            drive(car, Command(speed, 0.8), 5).robot.pose[:2], (0, math.copysign(2, speed))
        ) == pytest.approx(2)


@pytest.mark.parametrize("corners", [BOX, ELL])
def test_a_polygons_gap_and_gradient_agree_with_brute_force(corners):
    rng, body, shares = np.random.default_rng(0), Footprint.of(RobotModel(footprint=corners)), np.linspace(0, 1, 150)
    for _ in range(60):
        pose, wall = rng.uniform(-1, 1, 3) * [1, 1, 3], rng.uniform(-1.5, 1.5, (2, 2))
        outline, along = to_world(pose, body.corners), wall[0] + shares[:, None] * (wall[1] - wall[0])
        rim = (outline + shares[:, None, None] * (np.roll(outline, 1, axis=0) - outline)).reshape(-1, 2)
        walls = World([wall.ravel()]).walls
        gap, *gradient = gap_to_walls(body, walls, *pose, 9.0)
        if Path(outline).contains_points(along).any():
            assert gap < 0
            continue
        assert gap == pytest.approx(np.linalg.norm(rim[:, None] - along, axis=2).min(), abs=0.01)
        nudged = [gap_to_walls(body, walls, *(pose + 1e-6 * axis), 9.0)[0] for axis in np.eye(3)]
        assert gradient == pytest.approx((np.array(nudged) - gap) / 1e-6, abs=1e-3)


def test_a_polygon_fits_where_its_circle_would_not_and_hits_when_it_turns():
    world = {"walls": [[-1, 0.3, 9, 0.3], [-1, -0.3, 9, -0.3]]}
    assert drive({"footprint": BOX}, Command(1.0), 2, world=world).contacts.wall_gap == pytest.approx(0.05)
    contacts = drive({"footprint": BOX}, Command(0.0, 0.5), 2, world=world).contacts
    assert (contacts.collision, contacts.at_fault) == ("wall", True)


@pytest.mark.parametrize(
    ("command", "start", "end", "at_fault"),
    [
        (Command(0.3), [3, 0], [-9, 0], True),  # head on
        (Command(0.3), [-3, 0], [9, 0], False),  # walked into from behind
        (Command(), [3, 0], [-9, 0], False),
        (Command(-0.3), [3, 0], [-9, 0], False),  # backing away
        (Command(-0.3), [-3, 0], [9, 0], True),
        (Command(0.3), [0, 5], [0, 9], None),
    ],
)
def test_the_robot_is_at_fault_only_if_it_was_moving_towards_the_person(command, start, end, at_fault):
    crowd = {"people": [{"start": start, "waypoints": [end]}]}
    contacts = drive({"visible": False, "max_reverse_speed": 0.3}, command, 8, crowd=crowd).contacts
    assert contacts.at_fault is at_fault
    assert (contacts.collision is None) == (at_fault is None)


@pytest.mark.parametrize(
    "corners",
    [[[1, 1], [-1, -1], [1, -1], [-1, 2]], [[1, 1], [2, 1], [2, 2]], [[-1, 0], [0, 0], [1, 0]], [[1, 1]], "x"],
)
def test_a_bad_footprint_is_refused(corners):
    with pytest.raises(InputError, match=r"robot\.footprint"):
        load_scenario({"robot": {"footprint": corners}})


def test_any_key_overrides_a_preset():
    scenario = load_scenario({"robot": {"preset": "jackal", "max_speed": 1}, "sensors": {"lidar": {"range": 5}}})
    assert (scenario.robot.max_speed, scenario.robot.max_turn_rate, scenario.robot.half_width) == (1, 4, 0.208)
    assert (scenario.sensors.lidar.range, scenario.sensors.lidar.mount) == (5, (0.12, 0, 0))
    assert load_scenario(scenario.model_dump(mode="json")) == scenario
    disc = load_scenario({"robot": {"preset": "jackal", "radius": 0.5}}).robot
    assert (disc.radius, disc.footprint) == (0.5, None)


def test_a_preset_set_on_the_field_suite_has_the_makers_figures_and_not_the_suites():
    tiago, three, four = (
        load_scenario("field/door", {"robot.preset": name}) for name in ("tiago", "turtlebot3", "turtlebot4")
    )
    limits = tiago.robot.max_acceleration, tiago.robot.max_turn_rate, tiago.robot.max_turn_acceleration
    assert limits == (0.5, 1.05, 1.05) and three.sensors.lidar.range == 8
    assert four.sensors.lidar.mount == pytest.approx((-0.04, 0, 1.5708), abs=1e-4)


def test_a_preset_set_on_a_scenario_replaces_its_body_and_gets_the_time_that_it_needs():
    before, after = load_scenario("concourse"), load_scenario("concourse", {"robot.preset": "TurtleBot4"})
    assert (after.robot.radius, after.robot.max_speed, after.robot.goal) == (0.171, 0.31, before.robot.goal)
    assert after.time_limit == pytest.approx(before.time_limit * 1.5 / 0.31, abs=0.1)
    mine = load_scenario(after, {"robot.max_speed": 0.5, "time_limit": 9, "robot.preset": "wheelchair"})
    assert (mine.robot.max_speed, mine.robot.half_width, mine.time_limit) == (0.5, 0.27, 9)
    assert load_scenario(mine, {"robot.radius": 0.4}).robot.half_width == 0.4
