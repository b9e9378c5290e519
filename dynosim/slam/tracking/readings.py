"""What the tracker does to readings before it uses them: checks them, and picks out the beams that met people."""

import math

import numpy as np

from dynosim.core.arrays import Bools, Floats, Records, compiled
from dynosim.core.errors import InputError
from dynosim.core.geometry import to_local
from dynosim.core.records import NO_ID, Command, Detections, Observation, Scan
from dynosim.slam.detection.detector import GLIMPSED

_MARGIN = 0.2  # metres around a person
_MASKED_UNSEEN = 0.5  # seconds; after that, nobody knows where the person is


def time_step(observation: Observation, last_time: float | None) -> float:
    """The time since the last observation, or 0 for the first. It refuses one that is unsound."""
    odometry, place = observation.odometry or Command(), f"the observation at {observation.time:g} s"
    total = observation.time + odometry.v + odometry.omega + odometry.lateral
    for detections in (observation.people, observation.landmarks):
        if not len(detections.ids):
            continue
        total += detections.ranges.sum() + detections.bearings.sum()
        named = detections.ids[detections.ids != NO_ID].tolist()
        if len(set(named)) < len(named):
            raise InputError(f"{place} holds one id twice; keep one detection per id")
    if not math.isfinite(total):
        raise InputError(f"{place} holds a number that is not finite; leave that reading out")
    if observation.scan is not None and np.shape(observation.scan.ranges) != np.shape(observation.scan.bearings):
        raise InputError(f"the scan of {place} has more ranges than bearings, or fewer; give one of each per beam")
    if last_time is not None and observation.time <= last_time:
        raise InputError(f"{place} is not after the one at {last_time:g} s; give them in order")
    return 0.0 if last_time is None else observation.time - last_time


def beams_on_people(scan: Scan, pose: Floats, tracks: Records, seen: Detections, radius: float) -> Bools:
    """Which beams end on someone who is tracked, or has just been detected."""
    if not len(tracks) and not len(seen.ids):
        return np.zeros(len(scan.ranges), bool)
    fresh = seen.ranges * np.exp(1j * seen.bearings)
    if seen.evidence is not None:
        fresh = fresh[seen.evidence > GLIMPSED]
    tracked = tracks["state"][tracks["confirmed"] & (tracks["unseen"] < _MASKED_UNSEEN), :2]
    centres = np.concatenate([to_local(pose, tracked), np.asarray(fresh, complex).view(float).reshape(-1, 2)])
    return _near_any(scan.points(), centres, radius + _MARGIN)


@compiled
def _near_any(points: Floats, centres: Floats, radius: float) -> Bools:
    near = np.zeros(len(points), np.bool_)
    for centre in range(len(centres)):
        x, y = centres[centre, 0], centres[centre, 1]
        for row in range(len(points)):
            near[row] |= (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2 < radius * radius
    return near
