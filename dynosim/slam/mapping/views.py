"""A few scans from each place, in bins of one degree. They keep the beams without a return until the map is drawn."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import compose
from dynosim.core.records import Scan

BINS = 360  # round the lidar; bin 0 is centred on the robot's heading
_PLACE_SIZE = 0.4  # metres; trades memory against the number of views
_PLACE_TURN = math.tau / 8  # radians of heading, likewise
_MIN_OPEN_SCANS = 3  # in a row without a return; fewer are a dropout
_MAX_COUNT = 255  # of scans, so that a count fits in a byte
OPEN_RANGE = 10.0  # metres that a beam without a return clears at most, since dark surfaces vanish early


class View(NamedTuple):
    scan_number: int
    origin: tuple[float, float]  # the lidar's position in the robot's frame
    open_range: float  # metres
    ranges: NDArray[np.float16]  # (BINS,), the nearest return; inf without one, and NaN without a valid beam
    open_scans: NDArray[np.uint8]  # (BINS,), the scans at this place that agree that the bin is open; 0 if it is not


class Views:
    """Each place keeps its latest view and the one with the most returns, so memory grows only with the area."""

    def __init__(self, max_range: float) -> None:
        self.has_returned: Bools = np.zeros(BINS, bool)  # in any scan; a sector that a filter blanks never has
        self._max_range = max_range
        self._places: dict[tuple[int, ...], tuple[View, View]] = {}
        self._missing = np.zeros(BINS, np.int64)  # scans in a row without a return

    def add(self, scan_number: int, pose: Floats, scan: Scan) -> None:
        """`pose` is the robot's in the map, and only names the place."""
        place = round(pose[0] / _PLACE_SIZE), round(pose[1] / _PLACE_SIZE), round(pose[2] / _PLACE_TURN) % 8
        ranges = _bin_ranges(np.asarray(scan.bearings, float), np.asarray(scan.ranges, float))
        self.has_returned |= np.isfinite(ranges)
        self._missing = np.where(ranges == math.inf, self._missing + 1, 0)
        # Returns fade out at the edge of a surface, so the bins on either side must be open too.
        missing = np.minimum(self._missing, np.minimum(np.roll(self._missing, 1), np.roll(self._missing, -1)))
        fullest, latest = self._places.get(place, (None, None))
        earlier = 0 if latest is None else latest.open_scans.clip(max=_MAX_COUNT - 1)
        open_scans = np.where(missing >= _MIN_OPEN_SCANS, earlier + 1, 0)
        open_range = min(0.95 * scan.reach, OPEN_RANGE, self._max_range)
        stored = ranges.clip(max=np.where(ranges < math.inf, self._max_range, math.inf)).astype(np.float16)
        view = View(scan_number, scan.origin, open_range, stored, open_scans.astype(np.uint8))
        self._places[place] = max(view, fullest or view, key=lambda each: np.isfinite(each.ranges).sum()), view

    def arrays(self, poses: Floats) -> "ViewArrays":
        """All the views in order of time. `poses` are the robot's, one for each scan."""
        by_number = {view.scan_number: view for pair in self._places.values() for view in pair}
        numbers, origins, open_ranges, ranges, open_scans = zip(*(by_number[n] for n in sorted(by_number)), strict=True)
        lidars = compose(poses[list(numbers)], np.column_stack([origins, np.zeros(len(numbers))]))
        return ViewArrays(lidars, np.array(open_ranges), np.array(ranges, np.float32), np.array(open_scans))


class ViewArrays(NamedTuple):
    lidars: Floats  # (V, 3): the lidar's position, and the robot's heading
    open_ranges: Floats  # (V,)
    ranges: Floats  # (V, BINS)
    open_scans: NDArray[np.uint8]  # (V, BINS)


@compiled
def _bin_ranges(bearings: Floats, ranges: Floats) -> Floats:
    """The shortest range in each bin. A beam counts in every bin up to halfway to its nearer neighbour."""
    binned, beams, scale = np.full(BINS, np.nan), len(ranges), BINS / math.tau
    for beam in range(beams):
        if not (ranges[beam] > 0 or ranges[beam] == -math.inf) or not math.isfinite(bearings[beam]):
            continue
        before, after = abs(bearings[beam] - bearings[beam - 1]), abs(bearings[(beam + 1) % beams] - bearings[beam])
        half = min(0.5 * min(before, after) * scale, 5.0) if math.isfinite(before + after) else 0.0
        middle = bearings[beam] * scale
        for unwrapped in range(
            min(math.ceil(middle - half), round(middle)), max(math.floor(middle + half), round(middle)) + 1
        ):
            if not binned[unwrapped % BINS] < ranges[beam]:
                binned[unwrapped % BINS] = ranges[beam]
    return binned
