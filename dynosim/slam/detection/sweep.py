"""Scans resampled to evenly spaced beams over a full circle, and motion detection from the recent ones.

An object has moved if its returns lie where earlier beams passed through, or near earlier returns that are gone.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import from_polar, length, move_with, to_polar, to_world, wrap
from dynosim.core.records import Scan

_OUT_OF_VIEW = 0.0  # the range of a beam outside the field of view, which thus counts as occluded
_MIN_STEP = math.radians(0.2)  # denser beams are subsampled, to save time
_HISTORY_INTERVAL = 0.25  # seconds between stored sweeps; trades time against evidence
_HISTORY_LENGTH = 4.0  # seconds; likewise
_MIN_AGE = 0.35  # seconds; a walker's leg stands still for about this long, so newer sweeps are not compared
_TOLERANCE = 0.07  # metres between two returns from one object, for noise and errors in position
_TOLERANCE_PER_METRE = 0.015  # more for each metre of range, for errors in heading
_MAX_FREE_RANGE = 10.0  # metres within which a missing return means free space
_MAX_MISSED_SHARE = 0.05  # of the beams at walls; if more give no return, a missing return does not prove free space
_WALL_SAMPLES = 40  # returns from walls that are checked in each stored sweep; trades time against noise
_WALL_PRIOR = 1000.0  # beams that are taken to have hit walls, so that a few misses change little
_WALL_DECAY = 0.975  # of the counts, for each stored sweep: a memory of about ten seconds
_VACATED_RADIUS = 0.9  # metres from a vacated place within which to look for the person who left
_MAX_SELF_RANGE = 1.0  # metres from the lidar within which a return may come from the robot itself
_DISC_SAMPLES = np.arange(-3, 4) / 3  # radii to the side of a disc's centre, at which its visibility is checked
MIN_LOG_ODDS = -4.5  # of a person's shape; a less likely segment does not vote, which trades time against misses
KNOWN_WALKER = math.inf  # the log odds of a beam that hit a person who has been seen to walk
_HITS, _PASSES, _NO_RETURNS, _LOG_ODDS = range(4)  # the columns of `_count_beams`


class Sweep(NamedTuple):
    pose: Floats  # (3,): the lidar's position in the world, and the direction of beam 0
    step: float  # radians, anticlockwise
    ranges: Floats  # inf: no return; NaN: invalid; 0: outside the field of view
    max_range: float

    @classmethod
    def of(cls, scan: Scan, pose: Floats) -> "Sweep":
        """The bearings may come in any order, and with gaps."""
        first, step, beams, blank = _beam_layout(np.asarray(scan.bearings, float).tobytes())
        ranges = blank.copy()
        ranges[beams] = np.where(scan.ranges > 0, scan.ranges, np.nan)
        lidar = np.append(to_world(pose, np.array(scan.origin, float)), pose[2] + first)
        return cls(lidar, step, ranges, float(scan.reach))

    def points(self, beams: Ints) -> Floats:
        return from_polar(self.pose, self.ranges[beams], beams * self.step)

    def is_visible(self, points: Floats, radius: float) -> Bools:
        """Whether most beams towards a disc at each point get as far as the disc."""
        distances, bearings = (column[:, None] for column in to_polar(self.pose, points))
        angles = bearings + np.arctan2(radius * _DISC_SAMPLES, distances)
        measured = self.ranges[np.rint(angles % math.tau / self.step).astype(int) % len(self.ranges)]
        occluded = (measured < distances - radius) | (measured == _OUT_OF_VIEW) | (distances > self.max_range)
        return np.asarray(occluded.sum(axis=1) <= 1)


class Motion(NamedTuple):
    """The evidence from earlier sweeps about each of several objects."""

    moved: Floats  # from 0 to 1
    static: Floats  # from 0 to 1; both are 0 for an object whose place was occluded
    log_odds: Floats  # the mean log odds of the object's shape while static, and so from other viewpoints
    may_be_glass: Bools  # seen head on: the place had mostly no return before, from a lidar that misses walls


class _StoredSweep(NamedTuple):
    time: float
    sweep: Sweep
    log_odds: Floats  # for each beam, that it hit the shape of a person
    candidate_points: Floats  # (N, 2): returns that might be from people


class SweepHistory:
    """The sweeps of the last few seconds, which serve as a local map of free space and static objects."""

    def __init__(self) -> None:
        self._stored: list[_StoredSweep] = []
        self._wall_counts = np.zeros((1, 4))  # what earlier sweeps measured where later ones found walls

    def add(self, time: float, sweep: Sweep, log_odds: Floats, candidate_points: Floats) -> None:
        if not self._stored or time - self._stored[-1].time >= _HISTORY_INTERVAL:
            recent = [past for past in self._stored if time - past.time < _HISTORY_LENGTH]
            self._check_walls(sweep, log_odds, recent)
            self._stored = [*recent, _StoredSweep(time, sweep, log_odds, candidate_points)]

    def apply_correction(self, before: Floats, after: Floats) -> None:
        for past in self._stored:
            lidar = past.sweep.pose
            lidar[:] = *move_with(before, after, lidar[:2]), lidar[2] + after[2] - before[2]
            past.candidate_points[:] = move_with(before, after, past.candidate_points)

    def motion(self, time: float, sweep: Sweep, points: Floats, owners: Ints, centres: Floats) -> Motion:
        """The motion of the objects at `centres`. `points` are their returns, and `owners` the object of each."""
        old = [past for past in self._stored if _MIN_AGE <= time - past.time <= _HISTORY_LENGTH + _HISTORY_INTERVAL]
        if not old:
            moved, static, log_odds = np.zeros((3, len(centres)))
            return Motion(moved, static, log_odds, np.zeros(len(centres), bool))
        counts = np.zeros((len(centres), 4))
        for past in old:
            _count_beams(*past.sweep, past.log_odds, points, owners, counts)
        returns = np.bincount(owners, minlength=len(centres))
        passes, hits = (counts[:, _PASSES] + 0.5 * counts[:, _NO_RETURNS]) / returns, counts[:, _HITS] / returns
        # Beams often miss thin, dark or far objects, so a hit counts for more than a pass.
        appeared, static = passes / (passes + 3 * hits + 0.3), hits / (hits + 0.3 * passes + 0.3)
        moved = np.maximum(appeared, (1 - static) * _vacated_share(old[-1].candidate_points, sweep, centres))
        may_be_glass = (counts[:, _NO_RETURNS] > 2 * counts[:, _PASSES]) & self._misses_walls()
        return Motion(moved, static, counts[:, _LOG_ODDS] / np.maximum(counts[:, _HITS], 1), may_be_glass)

    def hits_robot(self, sweep: Sweep, beams: Ints) -> Bools:
        """Whether each beam hit part of the robot: its range is short, and stayed the same while the robot moved."""
        ranges = sweep.ranges[beams]
        near = np.asarray(ranges < _MAX_SELF_RANGE)
        from_other_poses = [
            past.sweep.ranges[beams]
            for past in (self._stored if near.any() else ())
            if len(past.sweep.ranges) == len(sweep.ranges)
            and math.dist(past.sweep.pose[:2], sweep.pose[:2]) + abs(wrap(past.sweep.pose[2] - sweep.pose[2])) > 0.15
        ]
        if not from_other_poses:
            return np.zeros_like(near)
        return near & (np.mean(np.abs(np.array(from_other_poses) - ranges) < 0.04, axis=0) > 0.7)

    def _check_walls(self, sweep: Sweep, log_odds: Floats, earlier: list[_StoredSweep]) -> None:
        """Count how the earlier sweeps measured this sweep's smooth surfaces that are unlike people."""
        ranges = np.where(
            np.isfinite(sweep.ranges) & (sweep.ranges > 0) & (log_odds <= MIN_LOG_ODDS), sweep.ranges, np.nan
        )
        steps = np.abs(ranges[2:] - ranges[:-2]) < _TOLERANCE + _TOLERANCE_PER_METRE * ranges[2:]
        beams = np.flatnonzero(steps[2:] & steps[:-2]) + 2
        points = sweep.points(beams[:: len(beams) // _WALL_SAMPLES + 1])
        owners = np.zeros(len(points), np.int64)
        self._wall_counts *= _WALL_DECAY
        for past in earlier:
            _count_beams(*past.sweep, past.log_odds, points, owners, self._wall_counts)

    def _misses_walls(self) -> bool:
        misses, hits = self._wall_counts[0, [_NO_RETURNS, _HITS]].tolist()
        return bool(misses > _MAX_MISSED_SHARE * (misses + hits + _WALL_PRIOR))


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
    blank = np.full(max(round(math.tau / step), 1), _OUT_OF_VIEW)
    beams = np.rint((bearings - first) % math.tau / step).astype(np.int64) % len(blank)
    blank[: beams.max(initial=-1) + 1] = np.nan
    return first, step, beams, blank


def _vacated_share(old_points: Floats, sweep: Sweep, centres: Floats) -> Floats:
    """The share of the old returns near each centre whose places are free in `sweep`.

    This finds a person who walks straight away from the lidar, into space that their own body occluded.
    """
    counts = np.zeros((len(old_points), 4))
    _count_beams(*sweep, np.zeros(len(sweep.ranges)), old_points, np.arange(len(counts)), counts)
    near = np.abs((centres @ [1, 1j])[:, None] - old_points @ [1, 1j]) < _VACATED_RADIUS
    passes, hits = (near @ counts[:, [_PASSES, _HITS]]).T
    return np.asarray(passes / (passes + hits + 1))


@compiled
def _count_beams(
    lidar: Floats, step: float, ranges: Floats, reach: float, odds: Floats, points: Floats, owners: Ints, counts: Floats
) -> None:
    """Add to the `counts` of each point's owner whether the sweep hit the point, passed it or had no return there."""
    for point in range(len(points)):
        x, y = points[point, 0] - lidar[0], points[point, 1] - lidar[1]
        distance = max(length(x, y), 0.1)
        tolerance = _TOLERANCE + _TOLERANCE_PER_METRE * distance
        middle, half = (math.atan2(y, x) - lidar[2]) % math.tau / step, 0.7 * tolerance / distance / step + 0.5
        occluded, passes, best = False, 0, -math.inf
        for unwrapped in range(math.ceil(middle - half), math.floor(middle + half) + 1):
            beam = unwrapped % len(ranges)
            if abs(ranges[beam] - distance) <= tolerance and ranges[beam] > 0 and odds[beam] != KNOWN_WALKER:
                best = max(best, odds[beam])
            elif ranges[beam] <= distance + tolerance:
                occluded |= abs(unwrapped - middle) <= 0.5 * half + 0.5
            elif math.isfinite(ranges[beam]):
                passes += 1
        if best > -math.inf:
            counts[owners[point], _HITS] += 1
            counts[owners[point], _LOG_ODDS] += best
        elif not occluded and (passes or distance < min(0.9 * reach, _MAX_FREE_RANGE)):
            counts[owners[point], _PASSES if passes else _NO_RETURNS] += 1
