"""A recording cut into short clips that a crowd model can act again."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.records import Trajectories
from dynosim.formats.tracks.trajectories import visit_edges

DT = 0.1
STRIDE = 5  # ticks over which a velocity is taken: about a step, so that the sway of gait cancels
WALKING = 0.3  # m/s
_LONGEST = 12.0  # seconds in a clip
_SHORTEST_WALK = 20  # ticks
_MOST_PEOPLE = 120  # in a clip
_WIDEST_BEND = 2.0  # m off the straight line; beyond it, they had somewhere else to go on the way
_CROWD_RADIUS, _CROWD = 1.5, 5.0  # more than this many others within this many metres hold someone up


@dataclass(frozen=True)
class Clip:
    """Everyone's positions at each tick: (ticks, people, 2), with NaN while they are out of view."""

    paths: Floats

    @cached_property
    def present(self) -> Bools:
        return ~np.isnan(self.paths[..., 0])

    @cached_property
    def first(self) -> Ints:
        return self.present.argmax(axis=0)

    @cached_property
    def last(self) -> Ints:
        return len(self.paths) - 1 - self.present[::-1].argmax(axis=0)

    def at(self, ticks: Ints) -> Floats:
        """Each person's position at a tick of their own."""
        return self.paths[np.minimum(ticks, self.last), np.arange(len(ticks))]

    @cached_property
    def paces(self) -> Floats:
        """Each person's mean speed."""
        speeds = np.linalg.norm(velocities(self.paths), axis=2)
        return np.nansum(speeds, axis=0) / np.maximum(np.isfinite(speeds).sum(axis=0), 1)

    @cached_property
    def walks(self) -> Bools:
        """Who walks long enough, and straight enough, for a start and a goal to describe it."""
        start, trip = self.at(self.first), self.at(self.last) - self.at(self.first)
        length, offsets = np.linalg.norm(trip, axis=1), self.paths - start
        bend = np.nanmax(np.abs(offsets[..., 0] * trip[:, 1] - offsets[..., 1] * trip[:, 0]), axis=0)
        ticks = self.last - self.first
        is_direct = (bend <= _WIDEST_BEND * length) & (length > 0.75 * self.paces * ticks * DT)
        return (ticks >= _SHORTEST_WALK) & is_direct & (self.paces > np.where(self.crowded, 0.1, WALKING))

    @cached_property
    def crowded(self) -> Bools:
        """Whose pace was the crowd's rather than their own."""
        near = (separations(self.paths[::STRIDE]) < _CROWD_RADIUS).sum(axis=(0, 2))
        crowded = near > _CROWD * self.present[::STRIDE].sum(axis=0)
        return np.asarray(crowded | (crowded.mean() > 0.6))  # at a jam's edge, most neighbours are out of view

    @cached_property
    def work(self) -> float:
        """About what acting it costs: a tick counts as 20, a person in it as 1, and each neighbour as 0.1."""
        neighbours = STRIDE * (separations(self.paths[::STRIDE]) < 3.0).sum()
        return float(20 * len(self.paths) + self.present.sum() + 0.1 * neighbours)


def velocities(paths: Floats) -> Floats:
    return (paths[STRIDE:] - paths[:-STRIDE]) / (STRIDE * DT)


def separations(paths: Floats) -> Floats:
    """(ticks, people, people), infinite from oneself and from those out of view."""
    points = paths[..., 0] + 1j * paths[..., 1]
    distances = np.nan_to_num(np.abs(points[:, :, None] - points[:, None]), nan=np.inf)
    distances[:, *np.diag_indices(paths.shape[1])] = np.inf
    return distances


def cut_clips(tracks: Trajectories, most: int, rng: np.random.Generator) -> list[Clip]:
    """At most this many clips with someone walking in them, in random order. No two overlap in time."""
    edges = visit_edges(tracks)
    begins, ends, episodes = tracks.times[edges[:-1]], tracks.times[edges[1:] - 1], tracks.episodes[edges[:-1]]
    is_long = ends - begins >= _SHORTEST_WALK * DT
    # Windows are counted from each episode's first walker, and only those with somebody in them are listed.
    numbers = np.unique(episodes, return_inverse=True)[1]
    origins = np.full(len(edges), np.inf)
    np.minimum.at(origins, numbers[is_long], begins[is_long])
    windows = {
        (int(episodes[visit]), float(origins[numbers[visit]] + _LONGEST * index))
        for visit in rng.permutation(np.flatnonzero(is_long))[: 20 * most]
        for index in _windows_of(begins[visit] - origins[numbers[visit]], ends[visit] - origins[numbers[visit]], most)
    }
    clips: list[Clip] = []
    for episode, start in rng.permutation(np.array(sorted(windows), object))[: 10 * most].tolist():
        visits = np.flatnonzero((episodes == episode) & (begins < start + _LONGEST - DT) & (ends > start + DT))
        clip = _clip(tracks, edges, _neighbourhood(tracks, edges, visits, start, rng), start)
        if clip.walks.any():
            clips.append(clip)
        if len(clips) == most:
            break
    return clips


def _windows_of(begin: float, end: float, most: int) -> range:
    first, last = int(begin / _LONGEST), math.ceil(end / _LONGEST)
    return range(first, last, max((last - first) // most, 1))


def _neighbourhood(tracks: Trajectories, edges: Ints, visits: Ints, start: float, rng: np.random.Generator) -> Ints:
    """Of a very large crowd, those around one of them."""
    if len(visits) <= _MOST_PEOPLE:
        return visits
    middle = start + _LONGEST / 2
    rows = [edges[v] + np.searchsorted(tracks.times[edges[v] : edges[v + 1] - 1], middle) for v in visits.tolist()]
    distances = np.linalg.norm(tracks.positions[rows] - tracks.positions[rng.choice(rows)], axis=1)
    return np.sort(visits[np.argsort(distances, kind="stable")[:_MOST_PEOPLE]])


def _clip(tracks: Trajectories, edges: Ints, visits: Ints, start: float) -> Clip:
    grid = DT * np.arange(round(_LONGEST / DT) + 1)
    paths = np.full((len(grid), len(visits), 2), np.nan)
    for column, visit in enumerate(visits.tolist()):
        rows = slice(edges[visit], edges[visit + 1])
        times = tracks.times[rows] - start
        inside = (grid >= times[0] - 1e-3) & (grid <= times[-1] + 1e-3)
        for axis in range(2):
            paths[inside, column, axis] = np.interp(grid[inside], times, tracks.positions[rows, axis])
    present = ~np.isnan(paths[..., 0])
    ticks = np.flatnonzero(present.any(axis=1))
    return Clip(paths[ticks[0] : ticks[-1] + 1, present.any(axis=0)] if len(ticks) else paths[:, :0])
