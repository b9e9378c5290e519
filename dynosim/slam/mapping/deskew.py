"""Corrects each sweep for the robot's motion while it was taken, and checks the beams' times against the scans.

Some drivers state times for a sweep that runs the other way, or that has been corrected already.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import between, driven, to_world
from dynosim.core.records import Scan
from dynosim.slam.mapping.icp import IcpSettings, align
from dynosim.slam.mapping.surfels import WEIGHT, build_index, scan_surfels

_STATED, _REVERSED, _INSTANT = range(3)  # the possible true times of the beams
_TRIAL_INTERVAL = 0.4  # seconds between two scans that are compared
_MIN_TRIAL_SKEW = math.radians(1)  # the turn during a sweep; with less, every timing fits alike
_MAX_TRIALS = 60  # comparisons, after which the timing is settled
_STATED_LEAD = 0.05  # of a scan's fit, summed over the trials; the margin by which another timing must fit better
_TRIAL_ICP = IcpSettings(loss_scale=0.05)  # a narrow loss, so that the fit shows a bend of a few centimetres
_TRIAL_COVARIANCE = np.diag([0.1, 0.1, 0.05]) ** 2  # m², rad²; of the predicted pose of one scan from the other


class _Sample(NamedTuple):
    time: float
    scan: Scan
    pose: Floats
    velocity: Floats


class Deskewer:
    """While the robot turns, it matches pairs of scans under each possible timing, and uses the one that fits best."""

    def __init__(self) -> None:
        self._fits, self._trials = np.array([_STATED_LEAD, 0.0, 0.0]), 0
        self._earlier: _Sample | None = None

    def correct(self, time: float, scan: Scan, pose: Floats, velocity: Floats) -> tuple[Scan, Scan]:
        """The scan as if taken at `time`: corrected beam by beam, and only as a whole, which keeps its even spacing.

        `pose` is the predicted pose, and `velocity` is forward, sideways and turn.
        """
        if scan.beam_times is None or not len(scan.ranges):
            return scan, scan
        if self._earlier is None or (time - self._earlier.time >= _TRIAL_INTERVAL and self._trials < _MAX_TRIALS):
            self._compare(_Sample(time, scan, pose.copy(), velocity))
        times = _true_times(scan, int(self._fits.argmax()))
        middle = driven(np.zeros(3), velocity * times.mean())
        x, y = to_world(middle, np.array(scan.origin, float)).tolist()
        return deskewed(scan, times, velocity), replace(scan, bearings=scan.bearings + middle[2], origin=(x, y))

    def _compare(self, later: _Sample) -> None:
        earlier, self._earlier = self._earlier, later
        duration = np.ptp(_true_times(later.scan, _STATED))
        if earlier is None or duration * max(abs(earlier.velocity[2]), abs(later.velocity[2])) < _MIN_TRIAL_SKEW:
            return
        self._trials += 1
        for timing in (_STATED, _REVERSED, _INSTANT):
            reference, surfels = (
                scan_surfels(deskewed(each.scan, _true_times(each.scan, timing), each.velocity))
                for each in (earlier, later)
            )
            reference[:, WEIGHT] = 1.0  # or small objects would not count in the fit
            target, guess = (reference, build_index(reference)), between(earlier.pose, later.pose)
            self._fits[timing] += align(surfels, target, guess, _TRIAL_COVARIANCE, _TRIAL_ICP).fit


def deskewed(scan: Scan, times: Floats, velocity: Floats) -> Scan:
    """The scan from the robot's pose at time 0, if each beam was taken at its time and the velocity was constant."""
    origin, turns = complex(*scan.origin), velocity[2] * times
    has_return = np.isfinite(scan.ranges) & (scan.ranges > 0)
    moved = complex(velocity[0], velocity[1]) * times * np.exp(0.5j * turns) + origin * (np.exp(1j * turns) - 1)
    # Each return relative to the direction of its own beam, so that the bearings do not wrap.
    ends = np.where(has_return, scan.ranges, 1.0) + has_return * moved * np.exp(-1j * (scan.bearings + turns))
    bearings, ranges = scan.bearings + turns + np.angle(ends), np.where(has_return, np.abs(ends), scan.ranges)
    return replace(scan, bearings=bearings, ranges=ranges, beam_times=None)


def _true_times(scan: Scan, timing: int) -> Floats:
    stated = np.asarray(scan.beam_times, float)
    return (stated, stated.min() + stated.max() - stated, 0 * stated)[timing]
