import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.layouts import office
from dynosim.core.geometry import to_local, to_polar
from dynosim.core.records import Command, Detections, Observation, Scan
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.slam.mapping.loop_closure import _CONFIRMATION_TIMEOUT
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.world import World

ROOM = World([(0, 0, 7, 0), (7, 0, 7, 5), (7, 5, 0, 5), (0, 5, 0, 0)], [[(3, 4.4), (4, 4.4), (4, 5), (3, 5)]])


def mapping(start, **settings):
    return Tracker(start, prior="cvm", dt=0.2, mapping=True, settings=TrackerSettings(mapping=settings))


def run(observations, start, **settings):
    tracker = mapping(start, **settings)
    beliefs = [tracker.update(observation) for observation in observations]
    assert not tracker.failures
    return tracker.mapper, beliefs


def worst_error(mapper, poses):
    return np.hypot(*(mapper.trajectory()[1] - poses)[:, :2].T).max()


@pytest.mark.parametrize(
    ("seed", "lidar"), [(0, {"beams": 90}), (1, {"beams": 1080, "view": 4.7, "origin": (0.3, -0.1)})]
)
def test_an_office_is_mapped_with_single_walls_despite_bad_odometry(robot, seed, lidar):
    layout = office(seed)
    poses = robot.along(layout.tour)
    mapper, _ = run(robot.sense(layout.cluttered, poses, **lidar), poses[0])
    mapper.finish()
    points = robot.occupied(mapper.occupancy())
    assert worst_error(mapper, poses) < 0.1
    assert (
        len(points) > 1000 and np.mean([layout.cluttered.clearance(point, 0.3) > 0.13 for point in points[::5]]) < 0.01
    )


def test_without_odometry_on_an_uneven_epoch_clock_with_a_gap(robot):
    layout = office(2)
    poses = np.delete(robot.along(layout.tour[:4]), range(20, 28), axis=0)  # it drove 1.6 m unseen
    steps = np.random.default_rng(0).uniform(0.15, 0.25, len(poses))
    steps[20] = 8.0
    times = 1.7e9 + np.cumsum(steps)
    readings = (replace(each, odometry=None) for each in robot.sense(layout.cluttered, poses, times=times))
    mapper, beliefs = run(readings, poses[0])
    assert worst_error(mapper, poses) < 0.1
    assert np.array_equal(mapper.trajectory()[0], times)
    assert beliefs[10].motion.v == pytest.approx(math.dist(poses[9, :2], poses[10, :2]) / steps[10], abs=0.1)


def test_odometry_that_stalls_and_catches_up_is_not_counted_twice(robot):
    poses = robot.along([(1, 1), (3, 1), (3, 3), (5, 3)])
    readings = list(robot.sense(ROOM, poses, view=math.pi))
    late = sum(each.odometry.omega for each in readings[13:19])
    readings[13:19] = [replace(each, odometry=Command()) for each in readings[13:19]]
    readings[18] = replace(readings[18], odometry=Command(0, late))
    assert late * 0.2 > 0.7 and worst_error(run(readings, poses[0])[0], poses) < 0.06


def test_a_loop_closure_moves_the_map_the_robot_and_all_that_it_sees(robot):
    layout = office(3)
    poses = robot.along([*layout.tour, layout.tour[2], layout.tour[3]])
    readings = list(robot.sense(layout.cluttered, poses, reach=4.0, drift=0.0, scale=1.0))
    blind = slice(100, 140)  # the lidar fails, while the wheels slip
    readings[blind] = [
        replace(
            each,
            scan=replace(each.scan, ranges=each.scan.ranges * np.nan),
            odometry=replace(each.odometry, omega=each.odometry.omega + 0.01),
        )
        for each in readings[blind]
    ]
    guide = Detections(np.array([7]), np.array([0.6]), np.array([0.0]))
    mapper, beliefs = run((replace(each, people=guide) for each in readings), poses[0])
    unclosed, _ = run(readings, poses[0], close_loops=False)
    assert (
        math.dist(beliefs[-1].pose[:2], poses[-1, :2])
        < 0.06
        < math.dist(unclosed.trajectory()[1][-1, :2], poses[-1, :2]) / 2
    )
    assert worst_error(mapper, poses) < worst_error(unclosed, poses)

    corrected = [belief for belief in beliefs if belief.correction is not None]
    assert corrected
    for belief in corrected:
        assert belief.correction.after[-1] == pytest.approx(belief.pose)
        assert (np.diff(belief.correction.times) >= 0).all()
        assert to_local(belief.pose, belief.people.positions)[0] == pytest.approx([0.6, 0], abs=0.12)
    for earlier, later in pairwise(corrected):
        shared = len(earlier.correction.after) - 1
        assert later.correction.before[:shared] == pytest.approx(earlier.correction.after[:shared])


@pytest.mark.parametrize("masking", [True, False])
def test_someone_who_stood_for_a_minute_and_left_is_cleared_from_the_map(robot, masking):
    poses, place = np.tile([1.0, 1, 0], (75, 1)), np.array([3.0, 2])
    times = np.append(np.arange(60.0), 60 + 0.3 * np.arange(15))
    tracker = mapping(poses[0], mask_people=masking)
    for step, each in enumerate(robot.sense(ROOM, poses, times=times, people=lambda step: [place] * (step < 60))):
        tracker.update(each)
        if step in (59, 74):
            drawn = np.hypot(*(robot.occupied(tracker.mapper.occupancy()) - place).T).min() < 0.4
            assert drawn == (step == 59 and not masking)


def test_undetected_walkers_do_not_bias_the_pose(robot):
    poses, starts = robot.along([(0, 0), (8, 0)], stride=0.1), np.array([[1.5, 0.5], [2.5, -0.5], [-1.5, 0.2]])
    corridor = World([(-99, -1.5, 99, -1.5), (-99, 1.5, 99, 1.5)])
    readings = robot.sense(
        corridor, poses, beams=720, scale=1.0, people=lambda step: starts + np.array([0.06 * step, 0])
    )
    assert worst_error(run(readings, poses[0], mask_people=False)[0], poses) < 0.15


def test_revisiting_a_place_keeps_the_number_of_submaps_bounded(robot):
    poses = robot.along([(2, 2), (5, 2)] * 24, stride=0.5)
    tracker, counts = mapping(poses[0]), []
    for each in robot.sense(ROOM, poses, beams=90):
        tracker.update(each)
        counts.append(tracker.mapper.submaps)
    assert max(counts) <= _CONFIRMATION_TIMEOUT + 12  # of the 47 that it made
    assert worst_error(tracker.mapper, poses) < 0.06
    assert max(ROOM.clearance(point) for point in robot.occupied(tracker.mapper.occupancy())) < 0.13


def test_reading_the_map_changes_nothing(robot):
    poses = robot.along([(1, 1), (6, 1), (6, 3)])
    tracker = mapping(poses[0])
    for each in robot.sense(ROOM, poses):
        tracker.update(each), tracker.mapper.occupancy(), tracker.mapper.trajectory()
    assert np.array_equal(tracker.mapper.trajectory()[1], run(robot.sense(ROOM, poses), poses[0])[0].trajectory()[1])


@pytest.mark.parametrize("ranges", [[], [math.nan] * 9, [math.inf] * 9, [0.0] * 9, [2.0], [2.0] * 9])
def test_with_empty_scans_and_a_jump_the_trajectory_is_the_odometry(ranges):
    scan = Scan(np.linspace(-1, 1, len(ranges)), np.array(ranges))
    assert mapping((0, 0, 0)).mapper.occupancy().unknown.all()
    mapper, _ = run([Observation(time, Command(1.0), scan=scan) for time in (0.0, 40.0, 80.0)], (5, 0, 0))
    mapper.finish()
    assert mapper.trajectory()[1] == pytest.approx(np.array([[5, 0, 0], [45, 0, 0], [85, 0, 0]]), abs=1e-6)
    assert mapper.occupancy().blocked.size < 1e6


def test_landmarks_stay_in_place_while_mapping(robot):
    poses, marks = robot.along([(1, 1), (6, 1), (6, 3)]), np.array([[2.0, 4], [5, 4]])
    seen = (Detections(np.array([1, 2]), *to_polar(pose, marks)) for pose in poses)
    _, beliefs = run((replace(each, landmarks=next(seen)) for each in robot.sense(ROOM, poses)), poses[0])
    assert beliefs[-1].landmarks.positions == pytest.approx(marks, abs=0.04)
