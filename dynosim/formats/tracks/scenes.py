"""Trajectories resampled to a fixed time step and grouped into scenes. A scene is everyone present at one step."""

from pathlib import Path

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.errors import InputError
from dynosim.core.records import Trajectories
from dynosim.formats.tables.columns import same_track
from dynosim.formats.tracks.trajectories import track_bounds


def typical_step(tracks: Trajectories, path: Path) -> float:
    gaps = np.diff(tracks.times)[same_track(tracks.episodes, tracks.ids)]
    if not len(gaps):
        raise InputError(f"{path}: too short: nobody has more than one position; use longer tracks")
    return max(round(float(np.median(gaps)), 6), 1e-3)


class SceneTable:
    """Rows are sorted by track, and then by step."""

    def __init__(self, people: Trajectories, robots: Trajectories | None, dt: float) -> None:
        self._origin, self._dt = float(people.times.min()), dt
        parts = [_resample(tracks, self._origin, dt) for tracks in (people, robots) if tracks]
        self.is_robot = np.repeat([False, True][: len(parts)], [len(part[0]) for part in parts])
        episodes, steps, self._steps_before, self._steps_after, self.positions = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._rows = np.lexsort((steps, episodes))
        changes = (np.diff(steps[self._rows]) != 0) | (np.diff(episodes[self._rows]) != 0)
        self._bounds = np.flatnonzero(np.concatenate([[True], changes, [True]]))
        self.sizes = np.diff(self._bounds)
        firsts = self._rows[self._bounds[:-1]]
        self.episodes, self.steps = episodes[firsts], steps[firsts]

    def scenes_with(self, behind: int, ahead: int) -> Ints:
        """The scenes in which some person's track has at least `behind` earlier and `ahead` later steps."""
        enough = (self._steps_before >= behind) & (self._steps_after >= ahead) & ~self.is_robot
        return np.flatnonzero(np.add.reduceat(enough[self._rows], self._bounds[:-1]))

    def time(self, scene: int) -> float:
        return self._origin + self._dt * int(self.steps[scene])

    def rows(self, scene: int) -> Ints:
        return self._rows[self._bounds[scene] : self._bounds[scene + 1]]

    def paths(self, rows: Ints, history: int, horizon: int) -> Floats:
        """(N, history + horizon, 2), with NaN beyond each track's ends."""
        steps = np.arange(1 - history, horizon + 1)
        inside = (steps >= -self._steps_before[rows, None]) & (steps <= self._steps_after[rows, None])
        return np.where(inside[..., None], self.positions[(rows[:, None] + steps) * inside], np.nan)


def _resample(tracks: Trajectories, origin: float, dt: float) -> tuple[Ints, Ints, Ints, Ints, Floats]:
    """For each new row: its episode, its step, the number of the track's earlier and later steps, and its position."""
    bounds = track_bounds(tracks)
    steps = (tracks.times - origin) / dt
    first = np.ceil(steps[bounds[:-1]] - 1e-3).astype(np.int64)
    last = np.floor(steps[bounds[1:] - 1] + 1e-3).astype(np.int64)
    lengths = np.maximum(last - first + 1, 0)
    behind = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    grid = np.repeat(first, lengths) + behind
    positions = _interpolate(steps, tracks.positions, bounds, grid, lengths)
    return (np.repeat(tracks.episodes[bounds[:-1]], lengths), grid, behind, np.repeat(last, lengths) - grid, positions)


@compiled
def _interpolate(steps: Floats, positions: Floats, bounds: Ints, grid: Ints, lengths: Ints) -> Floats:
    result, done = np.empty((len(grid), 2)), 0
    for track in range(len(lengths)):
        old, new = slice(bounds[track], bounds[track + 1]), slice(done, done + lengths[track])
        for axis in range(2):
            result[new, axis] = np.interp(grid[new], steps[old], positions[old, axis])
        done += lengths[track]
    return result
