"""Any lidar's scan in one form: evenly spaced beams that go once round the circle."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import from_polar, length, to_world
from dynosim.core.records import Scan

OUT_OF_VIEW = 0.0  # as a range: what lies outside the view is as hidden as if the lidar were covered there
_FINEST_STEP = math.radians(0.2)  # denser beams are thinned


class Sweep(NamedTuple):
    eye: Floats  # (3,), the lidar's place in the world, and the direction of beam 0
    step: float  # radians, anticlockwise
    ranges: Floats  # inf: no return; NaN: invalid; `OUT_OF_VIEW`
    reach: float

    @classmethod
    def of(cls, scan: Scan, pose: Floats) -> "Sweep":
        """The bearings may come in any order, and with gaps."""
        first, step, beams, blank = _layout(np.asarray(scan.bearings, float).tobytes())
        ranges = blank.copy()
        ranges[beams] = np.where(scan.ranges > 0, scan.ranges, np.nan)
        eye = np.append(to_world(pose, np.array(scan.origin, float)), pose[2] + first)
        return cls(eye, step, ranges, float(scan.reach))

    def points(self, beams: Ints) -> Floats:
        return from_polar(self.eye, self.ranges[beams], beams * self.step)

    def shows(self, points: Floats, depth: float) -> Bools:
        """Whether most beams towards a body of radius `depth` at each point get as far as that body."""
        return _shows(*self, np.ascontiguousarray(points), depth)


@lru_cache(maxsize=4)
def _layout(given: bytes) -> tuple[float, float, Ints, Floats]:
    """The first bearing, the step, each bearing's beam, and a sweep without returns. Bearings seldom change."""
    bearings, first, step = np.frombuffer(given), 0.0, math.tau
    ordered = np.sort(bearings)
    if len(bearings) > 1:
        gaps = np.diff(ordered)
        usual = max(float(np.sort(gaps)[len(gaps) // 2]), 1e-9)
        first = float(ordered[(int(gaps.argmax()) + 1) if gaps.max() > 10 * usual else 0])
        step = usual * math.ceil(_FINEST_STEP / usual)
    blank = np.full(max(round(math.tau / step), 1), OUT_OF_VIEW)
    beams = np.rint((bearings - first) % math.tau / step).astype(np.int64) % len(blank)
    blank[: beams.max(initial=-1) + 1] = np.nan
    return first, step, beams, blank


@compiled
def _shows(eye: Floats, step: float, ranges: Floats, reach: float, points: Floats, depth: float) -> Bools:
    shown = np.empty(len(points), np.bool_)
    for row in range(len(points)):
        x, y, hidden = points[row, 0] - eye[0], points[row, 1] - eye[1], 0
        distance = length(x, y)
        for across in range(-3, 4):
            angle = math.atan2(y, x) - eye[2] + math.atan2(depth * across / 3, distance)
            found = ranges[round(angle % math.tau / step) % len(ranges)]
            hidden += found < distance - depth or found == OUT_OF_VIEW or distance > reach
        shown[row] = hidden <= 1
    return shown
