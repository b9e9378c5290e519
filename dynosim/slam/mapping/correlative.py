"""Correlative scan matching by branch and bound (Hess, Kohler, Rapp and Andor, 2016, V-B), and recovery with it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import between, within, wrap_all
from dynosim.slam.mapping.icp import Match
from dynosim.slam.mapping.surfels import MIN_SQUARED_NORMAL


class Window(NamedTuple):
    """A limit on a change of pose, in each direction."""

    distance: float  # metres
    angle: float  # radians


_MAX_POINTS = 200  # of a scan that are scored, which bounds the time for each branch
_MAX_BRANCHES = 40_000  # that are scored, which bounds the time of a search
_CELLS_PER_WINDOW = 30  # a wider window gets larger cells, so that it takes no longer
_CELL_LIMITS = (0.1, 0.25)  # metres
_MAX_RANGE = 15.0  # metres; points further away would need a finer step in heading
_PEAK_RATIO = 0.88  # of the best score; a pose that scores more is returned as an alternative
_SAME_PEAK = Window(0.6, math.radians(5))  # peaks that lie closer together are one place

_POOR_FIT_RATIO = 0.8  # of the usual fit; below this, ICP may have started too far from the true pose
_LOST_FIT_RATIO = 0.4  # of the usual fit; below this, the match is probably wrong
_MIN_SCORE = 0.25  # the score and the fit, from 0 to 1, that a search result needs
_MIN_IMPROVEMENT = 1.15  # the factor by which a search result must fit better than the first match
_ICP_BASIN = Window(0.25, math.radians(6))  # the sigmas of a guess from which ICP alone converges
_MAX_WINDOW = Window(8.0, math.pi)  # bounds the time of a search
_MAX_BACKOFF = 30  # scans without a search, after searches that did not help


class Peaks(NamedTuple):
    """The poses that score nearly as well as the best pose, which comes first. Scores run from 0 to 1."""

    poses: Floats
    scores: Floats
    resolution: float  # metres
    complete: bool  # False if the search stopped at its limit, and so may have missed peaks

    def covariance(self) -> Floats:
        """The uncertainty of a peak's pose, which comes from the size of the search's steps."""
        return np.diag([self.resolution, self.resolution, 0.02]) ** 2

    def is_unique(self) -> bool:
        """Whether the search was complete, and all its peaks are one place."""
        offsets = between(self.poses[0], self.poses)
        return self.complete and within(offsets, _SAME_PEAK.distance + self.resolution, _SAME_PEAK.angle)


class Recovery:
    """Runs ICP, and restarts ICP from a correlative search if the fit is worse than usual or the guess is uncertain."""

    def __init__(self, min_window: Window, min_window_when_lost: Window, expected_fit: float = 0.0) -> None:
        self._min_window, self._min_window_when_lost = min_window, min_window_when_lost
        self._expected_fit = expected_fit
        self._usual_fit = self._lost_fit = 0.0
        self._backoff = self._failures = 0

    def match(
        self,
        icp: Callable[[Floats, Floats], Match],
        find_peaks: Callable[..., Peaks | None],
        guess: Floats,
        covariance: Floats,
        min_fit: float = 0.0,
    ) -> Match:
        """`icp` and `find_peaks` are `align` and `search`, with the scan and the map already bound.

        A search result needs `min_fit`, if that is above the usual minimum.
        """
        match = icp(guess, covariance)
        window = self._search_window(match, covariance)
        if window is None or min_fit >= 1:
            return match
        self._failures += 1
        self._backoff = min(2**self._failures, _MAX_BACKOFF)
        peaks = find_peaks(guess, window, _MIN_SCORE)
        if peaks is None:
            return match
        # Among peaks with similar scores, as along a corridor, prefer the peak nearest to the guess.
        offsets = peaks.poses - guess
        squared = (np.hypot(*offsets[:, :2].T) / window.distance) ** 2 + (wrap_all(offsets[:, 2]) / window.angle) ** 2
        found = icp(peaks.poses[np.argmax(peaks.scores * (1 - 0.1 * np.sqrt(squared)))], peaks.covariance())
        if found.fit <= max(_MIN_IMPROVEMENT * match.fit, _MIN_SCORE, min_fit) or self.is_lost(found):
            return match
        self._backoff = self._failures = 0
        return found

    def is_lost(self, match: Match) -> bool:
        return match.fit < self._lost_fit

    def _search_window(self, match: Match, covariance: Floats) -> Window | None:
        """Update the usual fit with this match. Returns None if no search is needed."""
        shift, turn = math.sqrt(max(covariance[0, 0], covariance[1, 1])), math.sqrt(covariance[2, 2])
        poor = match.fit < _POOR_FIT_RATIO * max(self._usual_fit, self._expected_fit)
        self._lost_fit = _LOST_FIT_RATIO * self._usual_fit
        self._usual_fit += 0.1 * (match.fit - self._usual_fit)
        self._backoff, self._failures = self._backoff - 1, self._failures if poor else 0
        if not (poor and self._backoff < 0) and shift < _ICP_BASIN.distance and turn < _ICP_BASIN.angle:
            return None
        smallest = self._min_window_when_lost if self.is_lost(match) else self._min_window
        return Window(*np.clip([3 * shift, 3 * turn], smallest, _MAX_WINDOW))


def search(surfels: Floats, reference: Floats, guess: Floats, window: Window, min_score: float) -> Peaks | None:
    """The poses around `guess` at which the surfels lie on the points of `reference`. None if all score too little."""
    resolution = min(max(window.distance / _CELLS_PER_WINDOW, _CELL_LIMITS[0]), _CELL_LIMITS[1])
    distances = np.hypot(surfels[:, 0], surfels[:, 1])
    max_range = max(_MAX_RANGE, float(np.median(distances))) if len(surfels) else 0.0
    points, weights = _weighted_sample(surfels[distances <= max_range], 2 * resolution)
    nearby = (reference[:, :2] - guess[:2]) / resolution
    nearby = nearby[np.abs(nearby).max(axis=1) < (max_range + window.distance) / resolution + 2]
    if len(points) < 10 or len(nearby) < 10:
        return None
    span = math.ceil(window.distance / resolution)
    depth = min(max(span.bit_length() - 1, 1), 5)
    corner = np.floor(nearby.min(axis=0)) - 2**depth - 3
    nearby -= corner
    pyramid = np.zeros((depth + 1, *(nearby.max(axis=0)[::-1].astype(int) + 4)), np.uint8)
    _fill_pyramid(pyramid, nearby)

    step = resolution / max(float(np.percentile(np.hypot(*points.T), 90)), 2.0)
    turns = math.ceil(min(window.angle, math.pi) / step)
    headings = guess[2] + step * np.arange(-turns, turns + 1)
    rotated = np.exp(1j * headings)[:, None] * (points @ [1, 1j]) / resolution - corner @ [1, 1j]
    columns, rows = np.floor(rotated.real).astype(np.int64), np.floor(rotated.imag).astype(np.int64)
    perfect = 255 * int(weights.sum())
    roots = _score_roots(pyramid[-1], columns, rows, weights, span, depth)
    roots = roots[np.argsort(roots[:, 0], kind="stable")]
    leaves, complete = _branch_and_bound(pyramid, columns, rows, weights, roots, span, min_score * perfect)
    if not len(leaves):
        return None
    leaves = leaves[np.argsort(-leaves[:, 0], kind="stable")]
    leaves = leaves[leaves[:, 0] >= _PEAK_RATIO * leaves[0, 0]]
    poses = np.column_stack([guess[:2] + resolution * leaves[:, 2:4], headings[leaves[:, 1]]])
    return Peaks(poses, leaves[:, 0] / perfect, resolution, complete)


def _weighted_sample(surfels: Floats, spacing: float) -> tuple[Floats, Ints]:
    """Evenly spaced points. Points with a rare normal, such as the door frames of a corridor, get more weight."""
    cells = np.floor(surfels[:, :2] / spacing).astype(np.int64)
    sample = surfels[np.unique(cells[:, 0] * 2**20 + cells[:, 1], return_index=True)[1]]
    normals = sample[:, 2] + 1j * sample[:, 3]
    oriented = np.abs(normals) ** 2 > MIN_SQUARED_NORMAL
    main_normal = np.exp(0.5j * np.angle(np.sum(normals[oriented] ** 2)))
    common = oriented & (np.abs((normals / main_normal).imag) < 0.5 * np.abs(normals))
    rarity = min(max(math.sqrt(common.sum() / max((~common).sum(), 1)), 1.0), 3.0)
    rows = np.linspace(0, len(sample) - 1, min(len(sample), _MAX_POINTS)).astype(int)
    return sample[rows, :2], np.where(common[rows], 4, round(4 * rarity))


@compiled
def _fill_pyramid(pyramid: NDArray[np.uint8], points: Floats) -> None:
    """Level 0 holds the closeness to a point. A cell of level h holds the maximum of the 2ʰ × 2ʰ cells from there."""
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        for row in range(int(y) - 2, int(y) + 3):
            for column in range(int(x) - 2, int(x) + 3):
                closeness = max(1 - ((column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2) / 6, 0.0)
                pyramid[0, row, column] = max(pyramid[0, row, column], int(255 * closeness**2))
    levels, rows, columns = pyramid.shape
    for level in range(1, levels):
        half = 1 << (level - 1)
        for row in range(rows):
            low, high, out = pyramid[level - 1, row], pyramid[level - 1, min(row + half, rows - 1)], pyramid[level, row]
            for column in range(columns):
                out[column] = max(low[column], high[column])
            for column in range(columns - half):
                out[column] = max(out[column], out[column + half])


@compiled
def _score(grid: NDArray[np.uint8], columns: Ints, rows: Ints, weights: Ints, x: int, y: int) -> int:
    total = 0
    for point in range(len(weights)):
        row, column = np.uint64(rows[point] + y), np.uint64(columns[point] + x)  # a negative index becomes huge
        if row < np.uint64(grid.shape[0]) and column < np.uint64(grid.shape[1]):
            total += weights[point] * grid[row, column]
    return total


@compiled
def _score_roots(grid: NDArray[np.uint8], columns: Ints, rows: Ints, weights: Ints, span: int, depth: int) -> Ints:
    """The coarsest branches, each a row of score, heading, x, y and level."""
    across = 2 * span // (1 << depth) + 1
    roots = np.empty((len(rows) * across**2, 5), np.int64)
    for root in range(len(roots)):
        heading, x, y = root // across**2, (root % across << depth) - span, (root // across % across << depth) - span
        roots[root, 0] = _score(grid, columns[heading], rows[heading], weights, x, y)
        roots[root, 1], roots[root, 2], roots[root, 3], roots[root, 4] = heading, x, y, depth
    return roots


@compiled
def _branch_and_bound(
    pyramid: NDArray[np.uint8], columns: Ints, rows: Ints, weights: Ints, roots: Ints, span: int, bound: float
) -> tuple[Ints, bool]:
    """Depth first, best child first. A branch is pruned if it scores less than `_PEAK_RATIO` of the best leaf."""
    stack, leaves = np.empty((len(roots) + 4 * len(pyramid), 5), np.int64), np.empty((_MAX_BRANCHES + 4, 5), np.int64)
    top, found, scored = len(roots), 0, 0
    for root in range(top):
        for field in range(5):
            stack[root, field] = roots[root, field]
    while top and scored < _MAX_BRANCHES:
        top -= 1
        score, heading, left, bottom, level = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3], stack[top, 4]
        if score < bound:
            continue
        if level == 0:
            for field in range(5):
                leaves[found, field] = stack[top, field]
            found, bound = found + 1, max(bound, _PEAK_RATIO * score)
            continue
        first = top
        for child in range(4):
            x, y = left + (child % 2 << level - 1), bottom + (child // 2 << level - 1)
            if x > span or y > span:
                continue
            score, place = _score(pyramid[level - 1], columns[heading], rows[heading], weights, x, y), top
            while place > first and stack[place - 1, 0] > score:
                for field in range(5):
                    stack[place, field] = stack[place - 1, field]
                place -= 1
            for field, value in enumerate((score, heading, x, y, level - 1)):
                stack[place, field] = value
            top, scored = top + 1, scored + 1
    return leaves[:found], top == 0
