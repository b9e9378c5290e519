"""Splits a sweep into short segments, and describes each for the detector's network.

A segment's features are its cutouts: the depths around it in this sweep and in three earlier ones, sampled in metres so
that near and far objects look alike. They also count how the last 4 s of sweeps measured the segment's place.
The trained weights depend on every constant here.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, Records, compiled, set_row
from dynosim.core.geometry import length

_MAX_RANGE = 12.0  # metres; the network is trained up to this range
_MAX_BEAM_SPACING = 0.14  # metres; with more, a leg fits between two beams
_MAX_RANGE_JUMP = 0.11  # metres between returns from one surface, beyond what the beam spacing explains
_MAX_GAP = 0.04  # metres of missing returns that do not end a surface
_MAX_SEGMENT_LENGTH = 0.28  # metres; a longer surface is split, since it may be several people
_FINE_DEPTH = 0.1  # metres that a cutout's first channel resolves
_COARSE_DEPTH = 0.9  # metres that its second channel resolves
_TOLERANCE = 0.06  # metres between two returns from one object, for noise and errors in position
_TOLERANCE_PER_METRE = 0.012  # more for each metre of range, for errors in heading
_SAMPLED_RETURNS = 24  # from which the agreement of whole sweeps is estimated


def _bin_edges(bins: int, linear: float, cubic: float) -> Floats:
    """Metres to the side of a segment. The bins are narrowest in the middle."""
    shares = np.linspace(-1, 1, bins + 1)
    return linear * shares + cubic * shares**3


_EDGES, _PAST_EDGES = _bin_edges(33, 0.3, 0.45), _bin_edges(19, 0.5, 0.35)
_AGES = np.array([0.1, 0.2, 0.4, 0.7, 1.0, 1.4, 2.0, 2.9, 4.0])  # seconds; the earlier sweeps that are used
_GROUP = 3  # sweeps that are counted together. The first group also gives cutouts.
_HIT, _PASSED, _NO_RETURN, _OCCLUDED = range(4)
_SAME_READING = _OCCLUDED  # the column that counts the same range on the same beam; occlusions are the remainder

# The columns: the cutout, earlier cutouts each with its viewpoint and age, counts by group, and single numbers.
_BINS, _PAST_BINS = len(_EDGES) - 1, len(_PAST_EDGES) - 1
_PAST_SIZE = 2 * _PAST_BINS + 3
_COUNTS = 2 * _BINS + _GROUP * _PAST_SIZE
_WHOLE_SWEEP = _COUNTS + 4 * len(_AGES) // _GROUP
FEATURES = _WHOLE_SWEEP + 8


@compiled
def split_segments(ranges: Floats, step: float) -> Ints:
    """The first beam of each segment, and the beam after its last. A surface ends at a jump, and is split evenly."""
    segments, count, first, last = np.empty((len(ranges), 2), np.int64), 0, -1, -1
    max_range = min(_MAX_RANGE, _MAX_BEAM_SPACING / step)
    for beam in range(len(ranges) + 1):
        at_end = beam == len(ranges)
        if not at_end and not 0.0 < ranges[beam] <= max_range:
            continue
        if last >= 0:
            spacing = ranges[last] * step
            has_gap = at_end or (beam - last - 1) * spacing > _MAX_GAP
            if has_gap or abs(ranges[beam] - ranges[last]) > _MAX_RANGE_JUMP + 1.5 * spacing:
                width = length((last - first) * spacing, 0.5 * (ranges[last] - ranges[first]))
                beams = last + 1 - first
                parts = min(int(width / _MAX_SEGMENT_LENGTH) + 1, beams)
                for part in range(parts):
                    segments[count, 0] = first + beams * part // parts
                    segments[count, 1] = first + beams * (part + 1) // parts
                    count += 0.0 < ranges[segments[count, 0]] <= max_range
                first = -1
        first, last = beam if first < 0 else first, beam
    return segments[:count]


@compiled
def segment_centres(lidar: Floats, step: float, ranges: Floats, segments: Ints) -> Floats:
    """Rows of each segment's x and y, its mean range, and its direction from the lidar along the world's axes."""
    centres = np.empty((len(segments), 4))
    for row in range(len(segments)):
        total, count = 0.0, 0
        for beam in range(segments[row, 0], segments[row, 1]):
            if math.isfinite(ranges[beam]):
                total, count = total + ranges[beam], count + 1
        distance, angle = total / count, lidar[2] + step * (segments[row, 0] + segments[row, 1] - 1) / 2
        centres[row, 0], centres[row, 1] = lidar[0] + distance * math.cos(angle), lidar[1] + distance * math.sin(angle)
        centres[row, 2], centres[row, 3] = distance, angle
    return centres


@compiled
def describe(
    time: float, lidar: Floats, step: float, ranges: Floats, segments: Ints, centres: Floats, past: Records, newest: int
) -> Floats:
    """(N, FEATURES). `past` and `newest` are those of a `SweepHistory`."""
    features, earlier = np.zeros((len(segments), FEATURES), np.float32), _earlier_rows(time, past, newest)
    whole = _describe_sweep(lidar, step, ranges, past, earlier)
    for row in range(len(segments)):
        set_row(features[:, _WHOLE_SWEEP:], row, whole)
        out, first, beams = features[row], segments[row, 0], segments[row, 1] - segments[row, 0]
        distance, angle = centres[row, 2], centres[row, 3]
        _cut_out(out, 0, _EDGES, ranges, step, distance, angle - lidar[2])
        for rank, index in enumerate(earlier[:_GROUP]):
            sweep, start = past[index], 2 * _BINS + rank * _PAST_SIZE
            x, y, age = centres[row, 0] - sweep.pose[0], centres[row, 1] - sweep.pose[1], time - sweep.time
            old_distance, old_angle = max(length(x, y), 0.05), math.atan2(y, x)
            old_ranges = sweep.ranges[: sweep.size]
            _cut_out(out, start + 3, _PAST_EDGES, old_ranges, sweep.step, old_distance, old_angle - sweep.pose[2])
            sideways = old_distance * math.sin(angle - old_angle)
            out[start], out[start + 1] = _squash(sideways / age, 1.0), _squash((distance - old_distance) / age, 1.0)
            out[start + 2] = _AGES[rank] / age
        for beam in (first + beams // 4, first + 3 * beams // 4):
            hit = beam if math.isfinite(ranges[beam]) else first
            x, y = _end_of(lidar, step, ranges, hit)
            for rank, index in enumerate(earlier):
                start, reading = _COUNTS + 4 * (rank // _GROUP), _reading(past, index, x, y)
                if reading != _OCCLUDED:
                    out[start + reading] += 0.5 / _GROUP
                # Parts of the robot, and reflections from a wall that it follows, keep their range and their beam.
                if abs(past[index].ranges[hit] - ranges[hit]) < 0.04:
                    out[start + _SAME_READING] += 0.5 / _GROUP
        out[-4], out[-3] = len(earlier) / len(_AGES), 5 * beams * step * distance
        out[-2], out[-1] = math.log(distance * step / 0.025), math.log(distance / 3.0)
    return features


@compiled
def _describe_sweep(lidar: Floats, step: float, ranges: Floats, past: Records, earlier: Ints) -> Floats:
    """How earlier sweeps measured this one's returns, and the share of returns that begin a surface.

    These show whether the poses are right, and whether the lidar misses surfaces or gives stray returns.
    """
    returns, jumps, counts = 0, 0, np.zeros(4)
    for beam in range(len(ranges)):
        if 0 < ranges[beam] < _MAX_RANGE:
            returns, jumps = returns + 1, jumps + (not abs(ranges[beam] - ranges[beam - 1]) < 2 * _MAX_RANGE_JUMP)
    rank, stride = 0, returns // _SAMPLED_RETURNS + 1
    for beam in range(len(ranges)):
        if 0 < ranges[beam] < _MAX_RANGE:
            rank += 1
            if rank % stride == 0:
                x, y = _end_of(lidar, step, ranges, beam)
                for index in earlier[1 : 2 * _GROUP : 2]:
                    counts[_reading(past, index, x, y)] += 1
    total = counts[_HIT] + counts[_PASSED] + counts[_NO_RETURN] + 3
    return np.array(
        [counts[_HIT] / total, counts[_PASSED] / total, counts[_NO_RETURN] / total, 3 * jumps / (returns + 5)]
    )


def mirrored_columns() -> tuple[Ints, Floats]:
    """The order and the signs of the columns that exchange left and right."""
    order, signs = np.arange(FEATURES), np.ones(FEATURES, np.float32)
    order[: 2 * _BINS] = order[: 2 * _BINS].reshape(2, -1)[:, ::-1].ravel()
    for start in range(2 * _BINS, _COUNTS, _PAST_SIZE):
        cutout = slice(start + 3, start + _PAST_SIZE)
        order[cutout], signs[start] = order[cutout].reshape(2, -1)[:, ::-1].ravel(), -1
    return order, signs


@compiled
def _earlier_rows(time: float, past: Records, newest: int) -> Ints:
    """For each of `_AGES` in turn, the newest unused sweep that is about that old, while there is one."""
    rows, count = np.empty(len(_AGES), np.int64), 0
    for back in range(len(past)):
        row = (newest - back) % len(past)
        if count < len(_AGES) and 0.85 * _AGES[count] - 0.02 <= time - past[row].time <= 1.25 * _AGES[-1]:
            rows[count], count = row, count + 1
    return rows[:count]


@compiled
def _cut_out(
    out: Floats, start: int, edges: Floats, ranges: Floats, step: float, distance: float, angle: float
) -> None:
    """From column `start`, write the least depth behind a point in each bin from right to left: fine, then coarse."""
    size, bins = len(ranges), len(edges) - 1
    # Bins are arcs at the point's range. Those of a near point would span more than a half circle.
    middle, beams_per_metre = angle % math.tau / step, 1 / (max(distance, 0.5) * step)
    for index in range(bins):
        low, high = middle + edges[index] * beams_per_metre, middle + edges[index + 1] * beams_per_metre
        first, last = math.ceil(low), math.floor(high)
        if last < first:
            first = last = math.floor((low + high) / 2 + 0.5)
        nearest = math.inf
        for unwrapped in range(first, last + 1):
            beam = unwrapped + size * ((unwrapped < 0) - (unwrapped >= size))
            value = ranges[min(max(beam, 0), size - 1)]
            nearest = value if value < nearest else nearest  # an invalid beam counts as no return
        depth = min(max(nearest - distance, -_COARSE_DEPTH), _COARSE_DEPTH)
        out[start + index], out[start + bins + index] = _squash(depth, _FINE_DEPTH), depth / _COARSE_DEPTH


@compiled
def _reading(past: Records, index: int, x: float, y: float) -> int:
    """Whether a stored sweep hit a point, passed it, had no return there, or was occluded."""
    sweep = past[index]
    x, y = x - sweep.pose[0], y - sweep.pose[1]
    distance = max(length(x, y), 0.1)
    tolerance = _TOLERANCE + _TOLERANCE_PER_METRE * distance
    middle = (math.atan2(y, x) - sweep.pose[2]) % math.tau / sweep.step
    half, reading = (
        0.7 * tolerance / distance / sweep.step + 0.5,
        _NO_RETURN if distance < sweep.max_range else _OCCLUDED,
    )
    for unwrapped in range(math.ceil(middle - half), math.floor(middle + half) + 1):
        measured = sweep.ranges[unwrapped if 0 <= unwrapped < sweep.size else unwrapped % sweep.size]
        if abs(measured - distance) <= tolerance and measured > 0:
            return _HIT
        if measured < distance and abs(unwrapped - middle) <= 0.5 * half + 0.5:
            reading = _OCCLUDED
        elif reading == _NO_RETURN and distance < measured < math.inf:
            reading = _PASSED
    return reading


@compiled
def _end_of(lidar: Floats, step: float, ranges: Floats, beam: int) -> tuple[float, float]:
    angle = lidar[2] + beam * step
    return lidar[0] + ranges[beam] * math.cos(angle), lidar[1] + ranges[beam] * math.sin(angle)


@compiled
def _squash(value: float, scale: float) -> float:
    return value / (abs(value) + scale)
