"""Scans resampled to evenly spaced beams over a full circle, and the store of the last few seconds of them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled, record_type
from dynosim.core.geometry import length, move_with
from dynosim.core.records import Scan

OUT_OF_VIEW = 0.0  # the range of a beam outside the field of view, which thus counts as occluded
_MIN_STEP = math.radians(0.2)  # denser beams are subsampled, to save time
_MIN_INTERVAL = 0.066  # seconds between stored sweeps
_STORED_SWEEPS = 64  # at that interval, they span the oldest age that the features use
STORED_SWEEP = record_type(
    [
        ("time", np.float64),
        ("pose", np.float64, 3),
        ("step", np.float64),
        ("max_range", np.float64),
        ("size", np.int64),  # of the used part of `ranges`; some lidars vary their number of beams
        ("ranges", np.float32, round(math.tau / _MIN_STEP) + 1),
    ],
    align=True,
)


class Sweep(NamedTuple):
    pose: Floats  # (3,): the lidar's position in the world, and the direction of beam 0
    step: float  # radians, anticlockwise
    ranges: Floats  # float32. inf: no return; NaN: invalid; 0: outside the field of view
    max_range: float

    @classmethod
    def of(cls, scan: Scan, pose: Floats) -> "Sweep":
        """The bearings may come in any order, and with gaps."""
        first, step, beams, blank = _beam_layout(np.asarray(scan.bearings, float).tobytes())
        ranges = blank.copy()
        ranges[beams] = np.where(scan.ranges > 0, scan.ranges, np.nan)
        (x, y, heading), (ahead, left) = pose.tolist(), scan.origin
        cos, sin = math.cos(heading), math.sin(heading)
        lidar = np.array([x + cos * ahead - sin * left, y + sin * ahead + cos * left, heading + first])
        return cls(lidar, step, ranges, float(scan.reach))


class SweepHistory:
    """A ring buffer of sweeps. `newest` is the row that was written last."""

    def __init__(self) -> None:
        self.sweeps, self.newest = np.zeros(_STORED_SWEEPS, STORED_SWEEP), 0
        self.sweeps["time"] = -math.inf
        self._time = -math.inf

    def add(self, time: float, sweep: Sweep) -> None:
        if time - self._time >= _MIN_INTERVAL:
            self.newest, self._time = (self.newest + 1) % _STORED_SWEEPS, time
            self.sweeps[self.newest] = time, sweep.pose, sweep.step, sweep.max_range, len(sweep.ranges), OUT_OF_VIEW
            self.sweeps["ranges"][self.newest, : len(sweep.ranges)] = sweep.ranges

    def apply_correction(self, before: Floats, after: Floats) -> None:
        """Move the sweeps with the robot, whose estimate has jumped from one pose to the other."""
        poses = self.sweeps["pose"]
        poses[:, :2] = move_with(before, after, poses[:, :2])
        poses[:, 2] += after[2] - before[2]


@lru_cache(maxsize=4)
def _beam_layout(bearing_bytes: bytes) -> tuple[float, float, Ints, Floats]:
    """The first bearing, the step, each bearing's beam, and the ranges of a sweep without returns."""
    bearings, first, step = np.frombuffer(bearing_bytes), 0.0, math.tau
    ordered = np.sort(bearings)
    if len(bearings) > 1:
        gaps = np.diff(ordered)
        median = max(float(np.sort(gaps)[len(gaps) // 2]), 1e-9)
        first = float(ordered[(int(gaps.argmax()) + 1) if gaps.max() > 10 * median else 0])
        step = median * math.ceil(_MIN_STEP / median - 1e-6)  # rounding must not change the step between scans
    blank = np.full(max(round(math.tau / step), 1), OUT_OF_VIEW, np.float32)
    beams = np.rint((bearings - first) % math.tau / step).astype(np.int64) % len(blank)
    blank[: beams.max(initial=-1) + 1] = np.nan
    return first, step, beams, blank


@compiled
def beam_shares(lidar: Floats, step: float, ranges: Floats, x: float, y: float, radius: float) -> tuple[float, float]:
    """The shares of the beams towards a disc that end in it, and that pass it. The first arguments are a `Sweep`'s."""
    x, y, hits, passes = x - lidar[0], y - lidar[1], 0, 0
    distance = max(length(x, y), radius)
    middle, half = (math.atan2(y, x) - lidar[2]) % math.tau / step, radius / distance / step
    first, last = math.floor(middle - half + 0.5), math.floor(middle + half + 0.5)
    for beam in range(first, last + 1):
        measured = ranges[beam % len(ranges)]
        passes += not measured <= distance + radius
        hits += abs(measured - distance) <= radius and measured != OUT_OF_VIEW
    return hits / (last + 1 - first), passes / (last + 1 - first)
