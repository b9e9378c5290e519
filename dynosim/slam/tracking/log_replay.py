"""Turns a log's readings, which have irregular timestamps, into the tracker's observations."""

import math
from collections.abc import Iterator

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import drive, twist_between
from dynosim.core.records import NO_ID, Command, Detections, Observation
from dynosim.formats.logs.sensor_log import Readings

_MIN_STEP = 0.015  # seconds; detections closer together than this share a step


def typical_step(readings: Readings) -> float:
    """The median seconds between scans."""
    gaps = np.diff(readings.times)
    gaps = gaps[gaps > _MIN_STEP]
    return round(float(np.clip(np.median(gaps), 0.02, 0.25)), 3) if len(gaps) else 0.1


def observations(readings: Readings, dt: float) -> Iterator[Observation]:
    """One observation at each scan, and about every `dt` between scans."""
    times, firsts = _step_times(readings, dt)
    poses = _dead_reckon(readings.odometry_times, readings.odometry, times)
    for step, time in enumerate(times.tolist()):
        odometry = Command()
        if step:
            forward, lateral, turn = twist_between(poses[step - 1], poses[step]) / (time - times[step - 1])
            odometry = Command(forward, turn, lateral)
        rows = np.arange(firsts[step], firsts[step + 1])
        is_landmark = readings.is_landmark[rows]
        people, landmarks = _detections(readings, rows[~is_landmark]), _detections(readings, rows[is_landmark])
        yield Observation(time, odometry, people, landmarks)


def _step_times(readings: Readings, dt: float) -> tuple[Floats, Ints]:
    """The time of each step, and the row of its first detection."""
    stamps = np.unique(np.concatenate([readings.times, readings.odometry_times[:1], readings.odometry_times[-1:]]))
    times = [float(stamps[0])]
    for stamp in stamps[1:].tolist():
        if (gap := stamp - times[-1]) > _MIN_STEP:
            times += np.linspace(times[-1], stamp, min(max(round(gap / dt), 1), math.ceil(60 / dt)) + 1)[1:].tolist()
    return np.array(times), np.append(np.searchsorted(readings.times, times), len(readings.times))


def _detections(readings: Readings, rows: Ints) -> Detections:
    """The detections in these rows, without repeats of an id."""
    ids = readings.ids[rows]
    is_first = np.zeros(len(rows), bool)
    is_first[np.unique(ids, return_index=True)[1]] = True
    rows = rows[is_first | (ids == NO_ID)]
    return Detections(readings.ids[rows], readings.ranges[rows], readings.bearings[rows])


@compiled
def _dead_reckon(stamps: Floats, motions: Floats, times: Floats) -> Floats:
    poses = np.empty((len(times), 3))
    x, y, heading, now, row = 0.0, 0.0, 0.0, times[0], -1
    for step in range(len(times)):
        while now < times[step]:
            while row + 1 < len(stamps) and stamps[row + 1] <= now:
                row += 1
            until = min(times[step], stamps[row + 1]) if row + 1 < len(stamps) else times[step]
            if row >= 0:
                x, y, heading = drive(x, y, heading, motions[row, 0], motions[row, 1], motions[row, 2], until - now)
            now = until
        poses[step] = x, y, heading
    return poses
