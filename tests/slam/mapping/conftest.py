import math
from types import SimpleNamespace

import numpy as np
import pytest

from dynosim.core.geometry import to_polar, to_world, twist_between, wrap
from dynosim.core.records import Command, Detections, Observation, Scan
from dynosim.sensors.lidar import cast_beams


def along(stops, stride=0.2):
    """Poses that turn on the spot at each stop, and then drive straight to the next."""
    poses = [np.array([*stops[0], 0.0])]
    for stop in np.array(stops[1:], float):
        x, y, heading = poses[-1]
        if (length := math.dist((x, y), stop)) > 1e-6:
            turn = wrap(math.atan2(stop[1] - y, stop[0] - x) - heading)
            poses += list(np.linspace(poses[-1], (x, y, heading + turn), math.ceil(abs(turn) / 0.15) + 1)[1:])
            poses += list(np.linspace(poses[-1], (*stop, heading + turn), math.ceil(length / stride) + 1)[1:])
    return np.array(poses)


def sense(world, poses, *, times=None, beams=180, view=math.tau, origin=(0, 0), reach=15.0, people=None, **odometry):
    """What a robot at these poses reads. `people(step)` gives their positions; it detects those within reach."""
    rng, bearings = np.random.default_rng(0), ((np.arange(beams) + 0.5) / beams - 0.5) * view
    times = 0.2 * np.arange(len(poses)) if times is None else times
    for step, (time, pose) in enumerate(zip(times.tolist(), poses, strict=True)):
        motion = Command()
        if step:
            twist = twist_between(poses[step - 1], pose) * odometry.get("scale", 1.03)
            twist += rng.normal(0, 0.005, 3) * [1, 0, 1]
            twist[2] += odometry.get("drift", 0.02) * twist[0]
            forward, lateral, turn = twist / (time - times[step - 1])
            motion = Command(forward, turn, lateral)
        discs = np.array(people(step) if people else [], float).reshape(-1, 2)
        lidar = np.append(to_world(pose, np.array(origin, float)), pose[2])
        ranges = cast_beams(world.walls, lidar, bearings, reach, discs, np.full(len(discs), 0.25))
        scan = Scan(bearings, ranges + rng.normal(0, 0.02, beams), origin, reach)
        yield Observation(time, motion, Detections(np.arange(len(discs)), *to_polar(pose, discs)), scan=scan)


def occupied(occupancy):
    cells = np.argwhere(occupancy.blocked & ~occupancy.unknown)[:, ::-1]
    return to_world(occupancy.origin, (cells + 0.5) * occupancy.resolution)


@pytest.fixture
def robot():
    return SimpleNamespace(along=along, sense=sense, occupied=occupied)
