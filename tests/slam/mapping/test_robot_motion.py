"""The pose where scans say little, sweeps taken in motion, and the measures of a map's quality."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dynosim.core.errors import InputError
from dynosim.core.geometry import driven, to_world, wrap_all
from dynosim.core.records import Command, Observation, OccupancyMap, Scan
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.sensors.lidar import cast_beams
from dynosim.slam.mapping.quality import ReturnSample, explained_share
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

ROOM = World([(-4, -3, 6, -3), (6, -3, 6, 5), (6, 5, -4, 5), (-4, 5, -4, -3), (4, 5, 4, 3.5), (-4, -1, -2.5, -1)])
CORRIDOR = World([(-2, -1, 500, -1), (-2, 1, 500, 1), (-2, -1, -2, 1)])


def mapper_after(observations, start=(0, 0, 0), **options):
    settings = TrackerSettings(mapping={"close_loops": False})
    tracker = Tracker(start, prior="cvm", dt=0.2, mapping=True, settings=settings, **options)
    for observation in observations:
        tracker.update(observation)
    assert not tracker.failures
    tracker.mapper.finish()
    return tracker.mapper


def without_odometry(observations):
    return [replace(each, odometry=None) for each in observations]


@pytest.mark.parametrize("noisy_share", [0.0, 0.15])
def test_the_pose_comes_to_rest_when_scans_show_only_noise(robot, noisy_share):
    poses, rng = (
        np.array([driven(np.zeros(3), step * np.array([0.1, 0, 0.1])) for step in range(200)]),
        np.random.default_rng(0),
    )
    readings = without_odometry(robot.sense(ROOM, poses))
    for each in readings[20:]:
        each.scan.ranges[:] = np.where(rng.random(180) < noisy_share, rng.uniform(1, 5, 180), math.inf)
    mapper = mapper_after(readings)
    steps = np.diff(mapper.trajectory()[1][20:], axis=0)
    assert np.hypot(*steps[:, :2].T).sum() < 4 and np.abs(wrap_all(steps[:, 2])).sum() < 1.5  # of 18 m and 18 rad
    assert mapper.quality().unconstrained_time == pytest.approx(36, abs=1)


def test_in_a_bare_corridor_the_speed_holds_for_a_minute(robot):
    poses = robot.along([(0, 0), (40, 0)], stride=0.2)
    mapper = mapper_after(without_odometry(robot.sense(CORRIDOR, poses, reach=6.0, times=0.5 * np.arange(len(poses)))))
    estimates = mapper.trajectory()[1]
    assert estimates[100] == pytest.approx(poses[100], rel=0.1, abs=0.05)
    assert estimates[-1] == pytest.approx(estimates[160], abs=0.05)
    assert mapper.quality().unconstrained_time == pytest.approx(90, abs=3)


def test_a_few_poles_are_enough_without_odometry(robot):
    poles = [(x, (-1) ** x * (2 + x % 3)) for x in range(-2, 12, 2)] + [(1, -3), (5, -2), (9, -3)]
    poses = robot.along([(0, 0), (6, 0)], stride=0.1)
    readings = robot.sense(World(), poses, beams=360, people=lambda step: poles)
    mapper = mapper_after(Observation(each.time, None, scan=each.scan) for each in readings)
    assert mapper.trajectory()[1][-1] == pytest.approx(poses[-1], abs=1.0)  # it lags until they are confirmed


def slalom(order, stated):
    """True poses, and sweeps of 0.2 s that run in this `order` of bearings: 1, -1, or 0 for all at once."""
    bearings, ramp = np.radians(np.arange(-179, 180, 2.0)), np.linspace(0, 0.2, 180, endpoint=False)
    times, rng, origin = ramp[::order] if order else 0 * ramp, np.random.default_rng(0), np.array([0.2, 0.0])
    twists = [np.array([0.5, 0, 1.5 * math.sin(step / 5)]) * min(step / 3, 1) for step in range(50)]
    pose, poses, readings, nobody = np.zeros(3), [], [], (np.empty((0, 2)), np.empty(0))
    for step, twist in enumerate(twists):
        ranges = rng.normal(0, 0.01, 180)
        for beam, time in enumerate(times):
            at = driven(pose, twist * time)
            ranges[beam] += cast_beams(
                ROOM.walls, np.append(to_world(at, origin), at[2]), bearings[[beam]], 20, *nobody
            )[0]
        scan, last = Scan(bearings, ranges, (0.2, 0.0), 20.0, ramp if stated else None), twists[max(step - 1, 0)]
        readings.append(Observation(0.2 * step, Command(last[0], last[2]), scan=scan))
        poses.append(pose)
        pose = driven(pose, 0.2 * twist)
    return np.array(poses), readings


def slalom_error(order, *, stated):
    """The RMS error, over the second half, of a point 3 m ahead of the robot."""
    poses, readings = slalom(order, stated)
    ahead = [
        [to_world(pose, np.array([3.0, 0])) for pose in each]
        for each in (poses, mapper_after(readings).trajectory()[1])
    ]
    return np.sqrt((np.subtract(*ahead)[25:] ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("order", [1, -1])
def test_a_sweep_is_corrected_for_the_motion_even_if_it_runs_against_its_stated_times(order):
    assert slalom_error(order, stated=True) < slalom_error(order, stated=False) / 3


def test_a_scan_that_was_corrected_already_is_left_alone():
    assert slalom_error(0, stated=True) < 0.03


@pytest.mark.parametrize("beam_times", [np.zeros(2), np.array([0, math.nan, 0]), np.array([0, 50, 100])])
def test_bad_beam_times_are_refused(beam_times):
    with pytest.raises(InputError, match="beam_times"):
        mapper_after([Observation(0.0, scan=Scan(np.arange(3.0), np.ones(3), beam_times=beam_times))])


@pytest.mark.parametrize("world", [None, ROOM])
def test_too_close_is_treated_as_an_invalid_beam(robot, world):
    poses, results = robot.along([(0, 0), (2, 0), (2, 1)]), []
    for value in (math.nan, -math.inf):
        tracker = Tracker(
            poses[0], prior="cvm", sensors=SensorSettings(detector="lidar"), world=world, mapping=not world
        )
        for each in robot.sense(ROOM, poses, people=lambda step: [(3, 0.1 * step)]):
            each.scan.ranges[100:130:3] = each.scan.ranges[10:30] = value
            belief = tracker.update(
                Observation(each.time, each.odometry, scan=replace(each.scan, beam_times=np.full(180, 1e-3)))
            )
        results.append([belief.pose, belief.people.positions, world is None and tracker.mapper.occupancy().blocked])
    assert all(map(np.array_equal, *results))


def test_quality_of_a_room(robot):
    quality = mapper_after(robot.sense(ROOM, robot.along([(0, 0), (5, 0), (5, 2), (-1, 2)]))).quality()
    assert quality.explained > 0.98 and quality.free_area == pytest.approx(78, abs=3) and quality.unconstrained_time < 1


def test_early_and_late_returns_count_alike_in_a_long_log():
    sample, blocked = ReturnSample(), np.zeros((40, 40), bool)
    blocked[20, 30] = True  # centred on (1.525, 1.025)
    for number in range(1000):
        sample.add(number, np.tile([1.0, 0.0], (500, 1)))
    poses = np.where(np.arange(1000)[:, None] < 300, [1.5, 0.1, math.pi / 2], [1.5, 0.25, math.pi / 2])
    occupancy = OccupancyMap(blocked, 0.05, np.zeros(3), np.zeros_like(blocked))
    assert explained_share(sample.points(poses), occupancy) == pytest.approx(0.3, abs=0.02)
