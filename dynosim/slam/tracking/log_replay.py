"""Turns a log's readings, which have irregular timestamps, into the tracker's observations."""

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import driven, twist_between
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
    poses = _dead_reckon(readings, times)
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


def _dead_reckon(readings: Readings, times: Floats) -> Floats:
    """The poses at these times, from the origin. The robot stands until its first odometry."""
    knots = np.union1d(readings.odometry_times, times)
    motions = np.vstack([np.zeros(3), readings.odometry])[readings.odometry_times.searchsorted(knots[:-1], "right")]
    poses: Iterator[Floats] = accumulate(motions * np.diff(knots)[:, None], driven, initial=np.zeros(3))
    return np.array(list(poses))[knots.searchsorted(times)]
