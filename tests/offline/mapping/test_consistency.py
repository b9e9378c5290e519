import math
from dataclasses import replace
from itertools import islice

import pytest

import dynosim
from dynosim.slam.consistency import ConsistencyCheck


@pytest.fixture(scope="module")
def episode():
    """A drive among people, with the field suite's latency and odometry errors."""
    episode = dynosim.Episode("field/reception", seed=10_000, planner="orca", prior="cvm")
    return episode.scenario.sensors, [frame.observation for frame in islice(episode, 80)]


def first_disagreement(episode, change):
    """With the metres driven until then."""
    check, distance = ConsistencyCheck(episode[0]), 0.0
    for observation in episode[1]:
        check.update(change(observation))
        distance += 0.1 * observation.odometry.v
        if check.disagreement:
            break
    return check.disagreement, distance


def test_a_right_mounting_is_not_contradicted(episode):
    found, distance = first_disagreement(episode, lambda observation: observation)
    assert found is None and distance > 2


@pytest.mark.parametrize(("degrees", "metres"), [(20, 1.2), (90, 0.7), (180, 0.7)])
def test_a_turned_laser_is_found_soon(episode, degrees, metres):
    def turn(observation):
        scan = observation.scan
        return replace(observation, scan=replace(scan, bearings=scan.bearings + math.radians(degrees)))

    found, distance = first_disagreement(episode, turn)
    assert found.kind == "mounting" and distance < metres
    assert math.cos(found.mounting.yaw - episode[0].lidar.mount[2] + math.radians(degrees)) > math.cos(0.3)


@pytest.mark.parametrize("scale", [0, 0.5, 2])
def test_frozen_or_scaled_odometry_is_found(episode, scale):
    def change(observation):
        motion = observation.odometry
        return replace(observation, odometry=dynosim.Command(scale * motion.v, bool(scale) * motion.omega))

    found, distance = first_disagreement(episode, change)
    assert (found.kind, found.mounting) == ("odometry", None) and distance < 2
