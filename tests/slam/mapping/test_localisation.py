import math

import numpy as np
import pytest

from benchmarks.layouts import office
from dynosim.core.geometry import between, within
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.world import World


def rough(start, seed):
    angle = np.random.default_rng(seed).uniform(0, math.tau)
    return start + np.array([0.9 * math.cos(angle), 0.9 * math.sin(angle), math.radians(28) * (-1) ** seed])


@pytest.mark.parametrize("sigma", [(0, 0), (1.0, 0.5)])
@pytest.mark.parametrize("seed", range(6))
def test_a_rough_start_in_a_floor_plan_without_its_furniture(robot, seed, sigma):
    layout = office(seed)
    poses = robot.along(layout.tour)[15 * seed :][:15]
    settings = TrackerSettings(start_doubt=sigma)
    tracker = Tracker(rough(poses[0], seed), prior="cvm", dt=0.2, world=layout.world, settings=settings)
    for each in robot.sense(layout.cluttered, poses, view=4.7, origin=(0.25, 0.1)):
        each.scan.ranges[::7] = np.nan
        belief = tracker.update(each)
    assert within(between(poses[-1], belief.pose), 0.05, 0.02)


def test_it_localises_in_the_map_that_it_made(robot):
    layout = office(7)
    poses = robot.along(layout.tour)
    readings = list(robot.sense(layout.cluttered, poses, beams=360))
    tracker = Tracker(poses[0], prior="cvm", dt=0.2, mapping=True)
    for each in readings:
        tracker.update(each)
    world = World(occupancy=tracker.mapper.occupancy())
    for first in (0, 61, 122):
        tracker = Tracker(rough(poses[first], first), prior="cvm", dt=0.2, world=world)
        found = np.array([tracker.update(each).pose for each in readings[first : first + 40]])
        assert within(between(poses[first : first + 40], found)[10:], 0.1, 0.02)
