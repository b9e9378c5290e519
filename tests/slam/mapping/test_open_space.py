"""Beams without a return, in maps made from the true poses."""

import math

import numpy as np
import pytest

from dynosim.core.geometry import to_world
from dynosim.core.records import Scan
from dynosim.core.tracker_settings import MappingSettings
from dynosim.sensors.lidar import cast_beams
from dynosim.slam.mapping.mapper import Mapper
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

BEARINGS = np.radians(np.arange(-179.5, 180))
WALLS = [(0, 0, 8, 0), (8, 0, 8, 2), (8, 3, 8, 5), (8, 5, 0, 5), (0, 5, 0, 0)]
OPEN, SHUT, FIELD = World(WALLS), World([*WALLS, (8, 2, 8, 3)]), World()
HEDGES = World([(-20, -8, 20, -8), (-20, 8, 20, 8)])
LAP = [(1.2, 1), (7, 1), (7, 4), (1, 4), (1, 1), (3, 1)]


def mapped(poses, world, fault=None, people=None, reach=12.0):
    """`world`, `fault` and `people` are functions of the step. A fault says which beams do not return."""
    mapper, rng = Mapper(poses[0], MappingSettings(close_loops=False), 0.02), np.random.default_rng(0)
    for step, pose in enumerate(poses):
        discs = np.array(people(step) if people else [], float).reshape(-1, 2)
        ranges = cast_beams(world(step).walls, pose, BEARINGS, reach, discs, np.full(len(discs), 0.25))
        if fault:
            ranges[fault(step, pose, ranges, rng)] = math.inf
        scan = Scan(BEARINGS, ranges + rng.normal(0, 0.01, 360), reach=reach)
        mapper.add(0.3 * step, scan, np.zeros(360, bool), pose + rng.normal(0, 0.002, 3), np.zeros((3, 3)))
    return mapper.occupancy()


def free_points(occupancy):
    return to_world(occupancy.origin, (np.argwhere(~occupancy.blocked)[:, ::-1] + 0.5) * occupancy.resolution)


def is_free(occupancy, centre, radius):
    cells = (np.hypot(*(free_points(occupancy) - centre).T) < radius).sum()
    return cells * occupancy.resolution**2 > 0.95 * math.pi * radius**2


def incidence(pose, ranges):
    """Each beam's angle from the normal of the room's wall that it meets."""
    angles = pose[2] + BEARINGS
    on_end_wall = np.abs(np.abs(pose[0] + ranges.clip(max=99) * np.cos(angles) - 4) - 4) < 1e-6
    return np.arccos(np.abs(np.where(on_end_wall, np.cos(angles), np.sin(angles))))


FAULTS = {
    "blanked sector": lambda step, pose, ranges, rng: np.abs(BEARINGS) > 2.2,
    "sector blanked later": lambda step, pose, ranges, rng: (np.abs(BEARINGS - 1.5) < 0.6) & (step > 90),
    "dropouts": lambda step, pose, ranges, rng: rng.random(360) < 0.4,
    "grazing angles": lambda step, pose, ranges, rng: incidence(pose, ranges) > math.radians(50),
    "glass": lambda step, pose, ranges, rng: (incidence(pose, ranges) > 0.15) & (np.sin(pose[2] + BEARINGS) > 0.5),
    "dark walls": lambda step, pose, ranges, rng: ranges > 2.5,
    "blind at first": lambda step, pose, ranges, rng: np.full(360, step < 40),
    "blind at last": lambda step, pose, ranges, rng: np.full(360, step > 150),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("world", [SHUT, OPEN], ids=["shut", "open"])
def test_walls_stay_and_only_the_door_leads_outside(robot, fault, world):
    poses = robot.along(LAP, stride=0.15)
    poses = np.vstack([poses, np.tile(poses[-1], (20, 1))])
    occupancy = mapped(poses, lambda step: world, FAULTS[fault])
    walls = np.vstack([np.linspace(wall[:2], wall[2:], 30) for wall in world.segments])
    gaps = np.linalg.norm(walls[:, None] - robot.occupied(occupancy), axis=2).min(axis=1)
    assert np.mean(gaps < 0.15) > (0.85 if fault == "glass" else 0.99)  # glass is not seen head on in the corners
    free = free_points(occupancy)
    free = free[(free[:, 1] < 4.5) | (free[:, 0] < 7)] if fault == "glass" else free  # nothing returns in that corner
    outside = free[(np.abs(free - [4, 2.5]) > [4.2, 2.7]).any(axis=1)]
    if world is SHUT:
        assert not len(outside)
    else:
        # Seen from x = 7 at the nearest, and from y = 1 to 4, the door shows this wedge.
        assert (np.abs(outside[:, 1] - 2.5) < 0.8 + 2 * (outside[:, 0] - 8)).all()
        assert is_free(occupancy, (8.8, 2.5), 0.3)


@pytest.mark.parametrize("reach", [3.0, 30.0])
def test_open_ground_clears_as_far_as_the_lidar_reaches_up_to_ten_metres(robot, reach):
    occupancy = mapped(robot.along([(0, 0), (4, 0)]), lambda step: FIELD, reach=reach)
    cleared = min(reach, 10)
    assert is_free(occupancy, (2, 0), 0.9 * cleared) and np.abs(free_points(occupancy)[:, 1]).max() < cleared + 0.1


@pytest.mark.parametrize("drives", [False, True])
def test_a_door_that_opens_onto_a_field_clears(robot, drives):
    poses = robot.along([(3, 2.5), (7.6, 2.5)], stride=0.12) if drives else np.tile([5.0, 2.2, 0.3], (40, 1))
    occupancy = mapped(poses, lambda step: SHUT if step < 25 else OPEN)
    assert is_free(occupancy, (8, 2.5), 0.3) and is_free(occupancy, (9.5, 2.6), 0.3)
    assert not is_free(mapped(poses, lambda step: OPEN if step < 25 else SHUT), (8.5, 2.5), 0.3)


@pytest.mark.parametrize("drives", [False, True])
@pytest.mark.parametrize("leaves", [False, True])
def test_someone_who_stood_in_a_field_is_cleared_once_they_have_left(robot, drives, leaves):
    poses = robot.along([(0, 0), (7, 0), (0, 0)], stride=0.12) if drives else np.zeros((60, 3))
    occupancy = mapped(poses, lambda step: HEDGES, people=lambda step: [(5, 2)] * (step < 35 or not leaves))
    assert is_free(occupancy, (5, 2), 0.5) == leaves
    assert (np.abs(robot.occupied(occupancy)[:, 1]) > 7.5).all() == leaves


def test_someone_who_walked_across_a_field_undetected_leaves_no_trail(robot):
    walker = np.linspace((-3, 2), (5, 3), 30)
    occupancy = mapped(np.zeros((50, 3)), lambda step: FIELD, people=lambda step: walker[step : step + 1])
    assert not len(robot.occupied(occupancy)) and is_free(occupancy, (0, 0), 8)


def test_a_dark_pillar_stays_when_the_robot_has_left_it_behind(robot):
    poses = robot.along([(0, 0), (8, 0)], stride=0.12)
    occupancy = mapped(poses, lambda step: FIELD, FAULTS["dark walls"], lambda step: [(2, 1.5)])
    assert len(robot.occupied(occupancy)) > 10 and is_free(occupancy, (4, -4), 3)


def test_the_glint_that_moves_along_glass_is_not_masked_as_a_walker(robot):
    corridor, poses = World([(-9, -1.5, 30, -1.5), (-9, 1.2, 30, 1.2)]), robot.along([(0, 0), (12, 0)], stride=0.1)
    tracker = Tracker(poses[0], prior="cvm", sensors=SensorSettings(detector="lidar"), mapping=True)
    for each in robot.sense(corridor, poses, times=0.1 * np.arange(len(poses)), beams=720, scale=1.0):
        bearings, ranges = each.scan.bearings, each.scan.ranges
        ranges[np.where(bearings < 0, np.abs(bearings + math.pi / 2) > 0.04, ranges > 2.5)] = math.inf
        tracker.update(each)
    free = free_points(tracker.mapper.occupancy())
    assert not ((free[:, 1] < -1.7) & (np.abs(free[:, 0] - 7) < 3)).any()
