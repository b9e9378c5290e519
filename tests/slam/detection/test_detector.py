import math
from dataclasses import replace

import numpy as np
import pytest

from dynosim import Command, Observation, People, RobotState, SensorSettings, Tracker, World
from dynosim.core.geometry import driven, to_local
from dynosim.core.records import Detections, Objects, Scan
from dynosim.sensors.lidar import cast_beams
from dynosim.sensors.suite import Sensors
from dynosim.slam.detection.detector import PeopleDetector
from dynosim.slam.detection.features import describe, mirrored_columns, segment_centres, split_segments
from dynosim.slam.detection.sweep import Sweep, SweepHistory
from dynosim.world.objects import footprints

ROOM = World([[-6, -5, 6, -5], [6, -5, 6, 5], [6, 5, -6, 5], [-6, 5, -6, -5]])
HEIGHTS = pytest.mark.parametrize("height", ["shin", "torso"])


def walker(start, velocity, until=math.inf):
    return lambda time: (
        *(np.add(start, np.multiply(velocity, min(time, until)))),
        *np.multiply(velocity, time < until),
    )


def watch(seconds, walkers=(), *, dt=0.1, motion=(0, 0), furniture=None, corrupt=None, mapping=False, **lidar):
    """The time, the true people and the tracks at each tick, both in the robot's frame."""
    settings = SensorSettings(detector="lidar", lidar=lidar)
    sensors = Sensors(settings, ROOM, np.empty((0, 2)), holonomic=False, seed=0)
    if furniture:
        sensors.furnish(ROOM.with_polygons(footprints(furniture)), furniture)
    pose, world = np.zeros(3), None if mapping else ROOM
    tracker = Tracker(pose, prior="cvm", dt=dt, sensors=settings, world=world, mapping=mapping)
    for time in np.arange(0, seconds, dt):
        states = np.array([person(time) for person in walkers], float).reshape(-1, 4)
        places, count = states[:, :2].copy(), len(states)
        people = People(1 + np.arange(count), places, states[:, 2:], np.zeros(count), np.full(count, 0.3), places)
        observation = sensors.observe(time, RobotState(pose, np.zeros(2), Command(*motion), 0.3), people)
        belief = tracker.update(corrupt(observation) if corrupt else observation)
        yield (
            time,
            to_local(pose, places),
            replace(belief.people, positions=to_local(belief.pose, belief.people.positions)),
        )
        pose = driven(pose, dt * np.array([motion[0], 0, motion[1]]))


@HEIGHTS
@pytest.mark.parametrize(("beams", "velocity"), [(360, (0, 1.2)), (1440, (0.8, -0.3))])
def test_a_walker_is_one_track_despite_invalid_beams_and_an_odd_mount(height, beams, velocity):
    rng = np.random.default_rng(0)

    def corrupt(observation):
        ranges = np.where(rng.random(beams) < 0.05, rng.choice([np.nan, np.inf, 0.0], beams), observation.scan.ranges)
        return replace(observation, scan=replace(observation.scan, ranges=ranges))

    ticks = list(
        watch(3, [walker((2, -1), velocity)], corrupt=corrupt, height=height, beams=beams, mount=[0.3, -0.2, 2])
    )
    assert len({person for *_, tracks in ticks for person in tracks.ids}) == 1
    for _, truth, tracks in ticks[12:]:
        assert tracks.positions == pytest.approx(truth, abs=0.3)
    assert np.mean([tracks.velocities[0] for *_, tracks in ticks[12:]], axis=0) == pytest.approx(velocity, abs=0.15)


@HEIGHTS
def test_a_standing_person_is_tracked_but_furniture_is_not(height):
    places = np.array([[3, 0.5, 0.4], [-2.8, 1, 0.4], [0, -1.8, 0.4], [2.5, 3.2, 0.4]])
    sizes = np.array([[1.2, 0.7, 0.8], [0.45, 0.45, 0.8], [1, 1, 0.8], [0.5, 0.4, 0.8]])
    furniture = Objects(tuple("abcd"), ("table", "chair", "crate", "box"), places, np.arange(4.0), sizes)
    ticks = list(watch(12, [walker((-1, 3.6), (0, 0))], motion=(0.6, 0.5), furniture=furniture, height=height))
    assert max(len(tracks.ids) for *_, tracks in ticks) == 1
    found = [np.allclose(tracks.positions, truth, atol=0.2) for _, truth, tracks in ticks if len(tracks.ids)]
    assert all(found) and len(found) > 0.6 * len(ticks)


def test_someone_who_stands_for_a_minute_is_kept_and_is_dropped_on_leaving():
    arrives = walker((4, -3), (0, 1), until=3)
    ticks = list(watch(65, [lambda time: arrives(time) if time < 63 else (50, 0, 0, 0)], dt=0.25, height="shin"))
    assert {tuple(tracks.ids) for time, _, tracks in ticks if 2 < time < 63} == {tuple(ticks[10][2].ids)} != {()}
    assert not len(ticks[-4][2].ids)


def test_people_are_found_with_no_plan_and_no_odometry():
    walkers = [walker((3, 3), (-1, 0)), walker((-3, -2), (1, 0))]
    blind = lambda observation: replace(observation, odometry=None)  # noqa: E731
    for _, truth, tracks in list(watch(3, walkers, motion=(0.7, 0.4), corrupt=blind, mapping=True, height="shin"))[12:]:
        assert len(tracks.ids) == 2
        assert np.linalg.norm(truth[:, None] - tracks.positions, axis=2).min(axis=1).max() < 0.25


def test_parts_of_the_robot_that_look_like_legs_are_rarely_tracked():
    rider = lambda time: (0.5 * time + 0.6, 0.1, 0, 0)  # noqa: E731
    assert sum(len(tracks.ids) for *_, tracks in watch(9, [rider], motion=(0.5, 0), height="shin")) < 5


@pytest.mark.parametrize("order", [np.arange(500)[::-1], np.roll(np.arange(500), 123), np.r_[0:200, 260:500]])
def test_the_order_and_wrapping_of_beams_do_not_matter(order):
    bearings, ranges = np.linspace(1, 5, 500), np.random.default_rng(0).uniform(1, 9, 500)
    scan = Scan(np.angle(np.exp(1j * bearings[order])), ranges[order], (0.2, 0.1))
    sweep = Sweep.of(scan, np.zeros(3))
    beams = np.flatnonzero(sweep.ranges > 0)
    ends = sweep.ranges[beams] * np.exp(1j * (sweep.pose[2] + sweep.step * beams))
    points = sweep.pose[:2] + np.column_stack([ends.real, ends.imag])
    assert points[np.argsort(points[:, 0])] == pytest.approx(scan.points()[np.argsort(scan.points()[:, 0])], abs=1e-5)


@pytest.mark.parametrize("beams", [0, 1, 2, 90, 10_000])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0.0, 1e-6, 2.0, 1e9])
def test_a_featureless_scan_gives_no_detections(beams, value):
    detector, scan = PeopleDetector(World()), Scan(np.linspace(-3, 3, beams), np.full(beams, value))
    for time in (0.0, 0.5):
        assert not (detector.detect(time, Sweep.of(scan, np.zeros(3))).evidence > 0).any()


def features_of_poles(poses, side=1, jump=None):
    """Of a scan at the last pose, after one at each earlier pose. `jump` moves the last, as a loop closure would."""
    bearings, history = np.linspace(-3, 3, 601), SweepHistory()
    for tick, pose in enumerate(np.array(poses, float) * [1, side, side]):
        poles = np.array([[2.5, 0.4 * side], [2.8, 0.75 * side + 0.02 * side * tick]])
        sweep = Sweep.of(Scan(bearings, cast_beams(World().walls, pose, bearings, 9.0, poles, np.full(2, 0.1))), pose)
        if tick < len(poses) - 1:
            history.add(tick / 10, sweep)
    if jump is not None:
        history.apply_correction(pose, pose + jump)
        sweep = sweep._replace(pose=sweep.pose + jump)
    segments = split_segments(sweep.ranges, sweep.step)
    return describe(
        tick / 10, *sweep[:3], segments, segment_centres(*sweep[:3], segments), history.sweeps, history.newest
    )


def test_a_loop_closure_does_not_make_things_seem_to_move():
    poses = np.arange(20)[:, None] * [0.03, 0.01, 0.02]
    assert features_of_poles(poses, jump=np.array([0.5, -1, 0.4])) == pytest.approx(features_of_poles(poses), abs=1e-4)


def test_the_mirrored_features_that_training_uses_are_those_of_a_mirrored_scene():
    poses, (order, signs) = np.arange(20)[:, None] * [0.03, 0.01, 0.02], mirrored_columns()
    plain, mirrored = features_of_poles(poses), features_of_poles(poses, side=-1)[::-1]
    assert np.abs(plain[:, order] * signs - mirrored).mean() < 0.2 * np.abs(plain - mirrored).mean()


@HEIGHTS
def test_two_people_who_pass_shoulder_to_shoulder_keep_their_tracks(height):
    """One hides the other as they pass, so now and then a track is lost."""

    def keep_them(y):
        ticks = list(watch(4, [walker((1, y), (1, 0)), walker((5, y + 0.6), (-1, 0))], height=height))
        before, after = (
            tracks.ids[np.linalg.norm(truth[:, None] - tracks.positions, axis=2).argmin(axis=1)].tolist()
            for _, truth, tracks in (ticks[12], ticks[-1])
        )
        return before == after and len(set(before)) == 2

    assert sum(map(keep_them, (0.5, 0.8, 1.0, 1.2, 1.5, 2.0))) >= 5


def test_an_observation_without_a_scan_is_no_error():
    tracker = Tracker([0, 0, 0], prior="cvm", sensors=SensorSettings(detector="lidar"))
    assert not len(tracker.update(Observation(0.0)).people.ids)


def test_a_track_does_not_outlive_a_gap_in_the_log():
    tracker = Tracker([0, 0, 0], prior="cvm")
    ids = []
    for time, distance in [(0.0, 2.0), (0.1, 2.0), (0.2, 2.0), (12.0, 6.0), (12.1, 6.0), (12.2, 6.0)]:
        seen = Detections(np.array([-1]), np.array([distance]), np.zeros(1))
        ids.append(tracker.update(Observation(time, people=seen)).people.ids.tolist())
    assert len(ids[2]) == len(ids[5]) == 1 and ids[2] != ids[5]
