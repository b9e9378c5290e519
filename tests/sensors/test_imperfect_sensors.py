import math

import numpy as np
import pytest

from dynosim import Command, InputError, People, RobotState, SensorSettings, World, load_scenario
from dynosim.core.geometry import driven, to_world
from dynosim.core.records import Objects
from dynosim.sensors.lidar import Gait
from dynosim.sensors.suite import Sensors

EXACT = dict.fromkeys(("speed", "turn_rate", "range", "bearing", "lidar"), 0)
STILL = RobotState(np.zeros(3), np.zeros(2), Command(), 0.3)


def crowd(positions, velocities=(0, 0)):
    positions = np.array(positions, float).reshape(-1, 2)
    velocities, count = 0 * positions + velocities, len(positions)
    headings = np.arctan2(velocities[:, 1], velocities[:, 0])
    return People(np.arange(1, count + 1), positions, velocities, headings, np.full(count, 0.3), positions)


def sensors(seed=0, **settings):
    return Sensors(SensorSettings(noise=EXACT, **settings), World(), np.empty((0, 2)), holonomic=False, seed=seed)


def test_with_the_lidar_detector_people_come_only_in_a_dense_scan():
    observation = sensors(detector="lidar", clutter=5).observe(0.0, STILL, crowd([2, 0]))
    assert not len(observation.people.ids)
    assert len(observation.scan.ranges) == 720
    assert observation.scan.ranges.min() == pytest.approx(1.7, abs=1e-3)


def test_the_default_beams_follow_the_detector_and_the_view_but_stated_ones_stay():
    dense = load_scenario("crossing", {"sensors.detector": "lidar", "sensors.lidar.range": 9})
    assert load_scenario(dense, {"sensors.lidar.field_of_view": math.pi}).sensors.lidar.beams == 360
    assert load_scenario(dense, {"sensors.lidar.beams": 90}).sensors.lidar.beams == 90
    assert load_scenario(dense, {"sensors.detector": "ideal"}).sensors.lidar.beams == 90
    with pytest.raises(InputError, match="needs the lidar"):
        load_scenario(dense, {"sensors.lidar.enabled": False})


@pytest.mark.parametrize("seed", range(20))
def test_a_mounted_lidar_agrees_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    pose, mount, people = rng.uniform(-4, 4, 3), rng.uniform(-1, 1, 3) * [0.4, 0.4, 7], crowd(rng.normal(0, 5, (40, 2)))
    lidar = {"enabled": True, "beams": 200, "range": 8, "mount": mount.tolist(), "field_of_view": (2, 6.3)[seed % 2]}
    scan = sensors(lidar=lidar).observe(0.0, RobotState(pose, np.zeros(2), Command(), 0.3), people).scan
    assert np.exp(1j * scan.bearings.mean()) == pytest.approx(np.exp(1j * mount[2]))
    local = ((people.positions - to_world(pose, mount[:2])) @ [1, 1j])[:, None] / np.exp(1j * (pose[2] + scan.bearings))
    entries = np.maximum(local.real - np.sqrt(np.maximum(0.09 - local.imag**2, 0)), 0.01)
    expected = np.where((local.real > 0) & (abs(local.imag) < 0.3) & (entries <= 8), entries, np.inf).min(axis=0)
    assert scan.ranges == pytest.approx(expected)
    assert (scan.origin, scan.reach) == (tuple(mount[:2]), 8)


def test_legs_alternate_at_a_walking_cadence_and_stop_when_standing():
    gait, times = Gait(), np.arange(0, 10, 0.02)
    legs = np.array([gait.legs(time, crowd([1.3 * time, 0], (1.3, 0)))[0] for time in times])
    assert legs.mean(axis=1)[:, 0] == pytest.approx(1.3 * times)
    steps = np.count_nonzero(np.diff(legs[:, 0, 0] > legs[:, 1, 0]))
    assert 17 <= steps <= 20  # 100 to 120 a minute
    speeds = np.diff(legs[:, 0, 0]) / 0.02
    assert -0.2 < speeds.min() < 0.2 and speeds.max() > 2.4  # one leg stands while the other swings
    assert gait.legs(11.0, crowd([0, 0]))[0] == pytest.approx(gait.legs(12.0, crowd([0, 0]))[0])


@pytest.mark.parametrize(("label", "height", "widest"), [("Dining table", "shin", 0), ("crate", "shin", 1)])
def test_at_shin_height_a_table_is_its_legs(label, height, widest):
    suite = sensors(detector="lidar", lidar={"height": height, "beams": 3000})
    suite.furnish(World(), Objects(("a",), (label,), np.array([[3, 0, 0.35]]), np.zeros(1), np.array([[1, 1, 0.7]])))
    points = suite.observe(0.0, STILL, crowd([])).scan.points()
    points = abs(points[np.isfinite(points[:, 0])] - [3, 0])
    assert points.max() == pytest.approx(0.5)
    assert points.min() == pytest.approx(0 if widest else 0.46, abs=0.01)


@pytest.mark.parametrize("latency", [0.03, 0.1, 0.25])
def test_delayed_readings_are_stamped_with_their_measurement_time(latency):
    suite, pose, believed, last = sensors(latency=latency), np.zeros(3), np.zeros(3), None
    for tick in range(12):
        motion = Command(0.1 * tick)
        pose = driven(pose, np.array([0.1 * motion.v, 0, 0]))
        seen = suite.observe(tick / 10, RobotState(pose, np.zeros(2), motion, 0.3), crowd([5 + tick / 10, 0], (1, 0)))
        assert seen.time == pytest.approx(tick / 10 - latency)
        believed[0] += 0 if last is None else seen.odometry.v * (seen.time - last)
        assert believed[0] + seen.people.ranges[0] == pytest.approx(5 + seen.time)
        last = seen.time
    assert 0 < believed[0] < pose[0]


def test_odometry_scale_and_drift_errors_are_drawn_once_an_episode():
    moving = RobotState(np.zeros(3), np.zeros(2), Command(2.0, 0.5), 0.3)
    errors = {"scale_error": 0.02, "turn_scale_error": -0.1, "drift": 0.01}
    odometry = sensors(odometry=errors).observe(0.0, moving, crowd([])).odometry
    assert (odometry.v, odometry.omega) == pytest.approx((2.04, 0.47))
    suites = [sensors(seed, odometry={"scale_error": [-0.1, 0.1]}) for seed in range(5)]
    speeds = {suite.observe(time, moving, crowd([])).odometry.v for suite in suites for time in (0.0, 0.1)}
    assert len(speeds) == 5 and all(1.8 <= speed <= 2.2 for speed in speeds)
