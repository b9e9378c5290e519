"""A real robot's scans and odometry, from any kind of file: the laser's mounting, and the repair of timestamps."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import warn
from dynosim.core.geometry import twist_between, wrap_all
from dynosim.core.records import Command, Observation, Scan

NO_ODOMETRY = "none"  # in place of a topic: use no odometry
MAX_MAGNITUDE = 1e11  # a stamp, a position or an angle beyond this comes from a damaged file
_MAX_ODOMETRY_RATE = 10.0  # m/s and rad/s; odometry that jumps faster was reset
_MIN_RESET = 0.3  # metres or radians; odometry that stalls and catches up makes smaller jumps

_SMOOTHING_WINDOW = 21  # scans; enough to average out the bursts in which a busy logger stamps them
_MAX_GAP = 30.0  # seconds; every track has expired by then, so a longer gap has the same effect
_MIN_CLOCK_SETTING = 3e7  # seconds, about a year; stamps that advance by more come from a clock that was just set
_MIN_PAUSE = 5  # scan periods; a busy recorder writes up to this late
_STAMP_TOLERANCE = 0.2  # seconds by which a scan may precede the first odometry, or follow the last
_MAX_SWEEP_TIME = 1.0  # seconds; a driver that states a longer sweep has the wrong unit


@dataclass(frozen=True, slots=True)
class Mounting:
    """Where the laser sits on the robot: metres ahead and to the left of the base, and radians from its heading."""

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    upside_down: bool = False  # rolled by half a turn, so that it sweeps clockwise as seen from above


def scan_in_base_frame(
    ranges: Floats,
    first_angle: float,
    step: float,
    mounting: Mounting,
    min_range: float = 0.0,
    max_range: float = math.inf,
    beam_period: float = 0.0,
) -> Scan:
    """A scan with ascending bearings. From `max_range` up a reading is inf (no return); if invalid, it is NaN."""
    with np.errstate(invalid="ignore"):  # some drivers write signalling NaNs
        ranges = np.array(ranges, dtype=float)
        ranges[ranges >= max_range] = math.inf
        ranges[((ranges < min_range) | (ranges <= 0)) & (ranges > -math.inf)] = math.nan
    direction = -1 if mounting.upside_down else 1
    bearings = mounting.yaw + direction * (first_angle + step * np.arange(len(ranges)))
    order = np.arange(len(ranges))[:: -1 if direction * step < 0 else 1]
    beam_times = beam_period * order if 0 < beam_period * len(ranges) <= _MAX_SWEEP_TIME else None
    return Scan(bearings[order], ranges[order], (mounting.x, mounting.y), max_range, beam_times)


@dataclass(frozen=True)
class RobotLog:
    """A log of a 2D laser. Iterate over it for one `Observation` per scan, read from the file on demand.

    An observation's time is from `times`, which always increases, and not from `stamps`, which may not.
    """

    path: Path
    scan_topic: str
    odometry_topic: str | None
    mounting: Mounting
    stamps: Floats  # (N,), seconds: the scans' own, in the order of the file
    odometry: Floats  # (N, 3), the base's pose at each scan by odometry alone; NaN where there is none
    scans: Callable[[], Generator[Scan, None, None]]  # reads the N scans from the file again
    recorded: Floats | None = None  # (N,), seconds: when each scan was written, by the recorder's own clock

    @property
    def elapsed(self) -> Floats:
        """The seconds from the first scan to each, with gaps at their full length."""
        times = monotonic_times(self.stamps, self.recorded, math.inf)
        return np.asarray(times - times[0])

    @cached_property
    def times(self) -> Floats:
        """The stamps, corrected where the clock jitters or steps back, and with long gaps cut to 30 s."""
        return monotonic_times(self.stamps, self.recorded)

    @cached_property
    def period(self) -> float:
        """The typical seconds between scans."""
        return scan_period(self.times)

    @property
    def resets(self) -> Ints:
        """The scans at which the odometry has jumped since it was last known."""
        known = np.flatnonzero(np.isfinite(self.odometry).all(axis=1))
        poses = self.odometry[known]
        return known[1:][is_reset(poses[:-1], poses[1:], np.diff(self.times[known]))]

    def __len__(self) -> int:
        """The number of scans."""
        return len(self.stamps)

    def __iter__(self) -> Iterator[Observation]:
        """Read the scans from the file, each with the odometry's mean velocity since the previous scan."""
        times = self.times.tolist()
        for index, (time, scan) in enumerate(zip(times, self.scans(), strict=False)):
            if index:
                motion = mean_velocity(self.odometry[index - 1], self.odometry[index], time - times[index - 1])
            else:
                motion = Command() if self.odometry_topic else None
            yield Observation(time, motion, scan=scan)


def warn_unreadable(errors: int, first_error: str, noun: str) -> None:
    """One warning for all the lines or messages of a log that were left out."""
    if errors:
        warn(f"{first_error}; left out {f'{errors:,} such {noun}s' if errors > 1 else f'that {noun}'}")


def is_reset(before: Floats, after: Floats, seconds: Floats | float) -> Bools:
    """Whether odometry jumped from one pose (3,) to the next, or from each of many (N, 3), instead of driving there.

    A driver that restarts begins again at zero. So a step that ends much nearer to zero than to its own start is a
    reset too, however long it took.
    """

    def size(pose: Floats) -> Floats:
        return np.asarray(np.maximum(np.hypot(pose[..., 0], pose[..., 1]), np.abs(wrap_all(pose[..., 2]))))

    step = size(after - before)
    return np.asarray(step > _MIN_RESET + np.minimum(_MAX_ODOMETRY_RATE * seconds, 3 * size(after)))


def mean_velocity(before: Floats, after: Floats, seconds: float) -> Command | None:
    """The constant velocity between two odometry poses. None if either is unknown, or the odometry was reset."""
    if not np.isfinite(before + after).all() or is_reset(before, after, seconds):
        return None
    forward, lateral, turn = (twist_between(before, after) / seconds).tolist()
    return Command(forward, turn, lateral)


def scan_period(stamps: Floats) -> float:
    """The typical seconds from one scan to the next."""
    span = min(_SMOOTHING_WINDOW, max(len(stamps) // 4, 1))
    means = (stamps[span:] - stamps[:-span]) / span
    return max(float(np.median(means[means > 0])), 1e-3) if (means > 0).any() else 0.1


def monotonic_times(stamps: Floats, recorded: Floats | None = None, max_gap: float = _MAX_GAP) -> Floats:
    """Strictly increasing times, for scans in the order in which they were taken. Regular stamps are not changed."""
    if len(stamps) < 2:
        return stamps.copy()
    period, intervals = scan_period(stamps), np.diff(stamps)
    jumps = np.abs(intervals) > max(5.0, 20 * period)  # a gap, or a clock that was set
    steps = np.where(jumps, period, intervals)
    if np.count_nonzero(steps < period / 4) > max(0.05 * len(steps), 2):
        steps = uniform_filter1d(steps, _SMOOTHING_WINDOW)  # a laser scans evenly, so these are arrival times
    steps = np.where(steps > 0, np.maximum(steps, period / 4), period)
    back = np.pad(jumps & (intervals < 0), 1)  # a jump forward beside a jump back is one wrong stamp, and no gap
    gaps = jumps & (intervals > 0) & (intervals < _MIN_CLOCK_SETTING) & ~back[:-2] & ~back[2:]
    if recorded is not None:  # if the recorder saw no pause, the laser's clock was set
        gaps &= np.abs(np.diff(recorded)) > _MIN_PAUSE * period
    steps = np.where(gaps, np.minimum(intervals, max_gap), steps)
    return stamps + np.concatenate([[0.0], np.cumsum(steps - intervals)])


def interpolate_odometry(stamps: Floats, arrivals: Ints, times: Floats, poses: Floats) -> Floats:
    """Odometry's `poses` (K, 3), interpolated from their `times` to the scans' `stamps`. NaN in its gaps and resets.

    Once a clock has stepped back, a stamp may occur twice. `arrivals` is the number of poses in the log before
    each scan, and the scan takes the occurrence that is nearest in the log.
    """
    result, best_cost = np.full((len(stamps), 3), np.nan), np.full(len(stamps), np.inf)
    if not len(times):
        return result
    poses = np.column_stack([poses[:, :2], np.unwrap(poses[:, 2])])
    max_interval = max(1.0, 5 * scan_period(times))
    order = np.argsort(stamps)
    ordered = stamps[order]
    bounds = [0, *(np.flatnonzero(np.diff(times) < 0) + 1).tolist(), len(times)]
    for first, end in pairwise(bounds):
        run = times[first:end]
        rows = order[
            ordered.searchsorted(run[0] - _STAMP_TOLERANCE) : ordered.searchsorted(run[-1] + _STAMP_TOLERANCE, "right")
        ]
        wanted = stamps[rows]
        after = np.minimum(run.searchsorted(wanted), len(run) - 1)
        before = np.maximum(after - 1, 0)
        time_error = np.minimum(np.abs(run[after] - wanted), np.abs(run[before] - wanted))
        outside = (wanted < run[0]) | (wanted > run[-1])
        # In messages: the distance in the log, plus penalties for an inexact stamp and for extrapolation.
        cost = np.abs(first + after - arrivals[rows]) + np.where(time_error < 1e-6, 0, 3 + 10 * outside)
        interval = run[after] - run[before]
        known = (interval <= max_interval) | (time_error <= _STAMP_TOLERANCE)
        known &= (time_error < 1e-6) | outside | ~is_reset(poses[first + before], poses[first + after], interval)
        better = (cost < best_cost[rows]) & known
        best_cost[rows[better]] = cost[better]
        for axis in range(3):
            result[rows[better], axis] = np.interp(wanted[better], run, poses[first:end, axis])
    return result
