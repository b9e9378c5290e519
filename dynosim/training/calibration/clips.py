"""Short clips of a recording, and what they show without simulation: free speeds, passing side, groups and walls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation
from scipy.sparse.csgraph import connected_components

from dynosim.agents.bodies import NO_GROUP
from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.records import OccupancyMap, Trajectories
from dynosim.formats.tracks.trajectories import track_bounds
from dynosim.world.world import World

DT = 0.1  # seconds in a tick
STRIDE = 5  # ticks over which a velocity is measured: about one footstep, so that body sway cancels
_MIN_FREE_SPEED = 0.3  # m/s: a lower mean speed, outside a crowd, is not a walk to a goal
_CLIP_DURATION = 12.0  # seconds; in a longer clip, simulated people drift further from the recorded situation
_MIN_WALK_TICKS = 20  # a shorter track shows too little to compare
_MAX_PEOPLE = 120  # in a clip, which bounds the time to simulate it
_MAX_DEVIATION = 2.0  # metres from the straight line; more suggests a goal on the way
_CROWD_RADIUS = 1.5  # metres within which neighbours are counted
_CROWD_NEIGHBOURS = 5.0  # with more than this on average, the crowd limits a person's speed
_WALL_RESOLUTION = 0.2  # metres: about a body's radius
_MIN_SAMPLES = 3  # people or pairs from which a setting is estimated
_GROUP_DISTANCE = 1.1  # metres: companions stay this close on average
_PASSING_DISTANCE = 2.5  # metres: oncoming people who pass further apart did not have to choose a side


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
        """Each person's position at their entry of `ticks`."""
        return self.paths[np.minimum(ticks, self.last), np.arange(len(ticks))]

    @cached_property
    def mean_speeds(self) -> Floats:
        """Each person's mean speed."""
        speeds = np.linalg.norm(velocities(self.paths), axis=2)
        return np.nansum(speeds, axis=0) / np.maximum(np.isfinite(speeds).sum(axis=0), 1)

    @cached_property
    def walks(self) -> Bools:
        """Who walks long enough, and straight enough, for a start and a goal to describe it."""
        start, trip = self.at(self.first), self.at(self.last) - self.at(self.first)
        length, offsets = np.linalg.norm(trip, axis=1), self.paths - start
        deviation = np.nanmax(np.abs(offsets[..., 0] * trip[:, 1] - offsets[..., 1] * trip[:, 0]), axis=0)
        ticks = self.last - self.first
        is_direct = (deviation <= _MAX_DEVIATION * length) & (length > 0.75 * self.mean_speeds * ticks * DT)
        return (
            (ticks >= _MIN_WALK_TICKS) & is_direct & (self.mean_speeds > np.where(self.crowded, 0.1, _MIN_FREE_SPEED))
        )

    @cached_property
    def crowded(self) -> Bools:
        """Whose speed was limited by a crowd."""
        near = (separations(self.paths[::STRIDE]) < _CROWD_RADIUS).sum(axis=(0, 2))
        crowded = near > _CROWD_NEIGHBOURS * self.present[::STRIDE].sum(axis=0)
        return np.asarray(crowded | (crowded.mean() > 0.6))  # at a jam's edge, most neighbours are out of view

    @cached_property
    def cost(self) -> float:
        """The approximate cost of simulation: 20 per tick, and in each tick 1 per person and 0.1 per neighbour."""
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


def cut_clips(tracks: Trajectories, max_clips: int, rng: np.random.Generator) -> list[Clip]:
    """At most `max_clips` clips with someone walking in them, in random order. No two overlap in time."""
    edges = track_bounds(tracks)
    begins, ends, episodes = tracks.times[edges[:-1]], tracks.times[edges[1:] - 1], tracks.episodes[edges[:-1]]
    is_long = ends - begins >= _MIN_WALK_TICKS * DT
    # Windows are counted from each episode's first walker, and only those with somebody in them are listed.
    numbers = np.unique(episodes, return_inverse=True)[1]
    origins = np.full(len(edges), np.inf)
    np.minimum.at(origins, numbers[is_long], begins[is_long])
    windows = set()
    for visit in rng.permutation(np.flatnonzero(is_long))[: 20 * max_clips]:
        origin = origins[numbers[visit]]
        first, last = int((begins[visit] - origin) / _CLIP_DURATION), math.ceil((ends[visit] - origin) / _CLIP_DURATION)
        for index in range(first, last, max((last - first) // max_clips, 1)):
            windows.add((int(episodes[visit]), float(origin + _CLIP_DURATION * index)))
    clips: list[Clip] = []
    for episode, start in rng.permutation(np.array(sorted(windows), object))[: 10 * max_clips].tolist():
        visits = np.flatnonzero((episodes == episode) & (begins < start + _CLIP_DURATION - DT) & (ends > start + DT))
        clip = _make_clip(tracks, edges, _neighbourhood(tracks, edges, visits, start, rng), start)
        if clip.walks.any():
            clips.append(clip)
        if len(clips) == max_clips:
            break
    return clips


def _neighbourhood(tracks: Trajectories, edges: Ints, visits: Ints, start: float, rng: np.random.Generator) -> Ints:
    """The visits to keep: in a very large crowd, those nearest to one random person."""
    if len(visits) <= _MAX_PEOPLE:
        return visits
    middle = start + _CLIP_DURATION / 2
    rows = [edges[v] + np.searchsorted(tracks.times[edges[v] : edges[v + 1] - 1], middle) for v in visits.tolist()]
    distances = np.linalg.norm(tracks.positions[rows] - tracks.positions[rng.choice(rows)], axis=1)
    return np.sort(visits[np.argsort(distances, kind="stable")[:_MAX_PEOPLE]])


def _make_clip(tracks: Trajectories, edges: Ints, visits: Ints, start: float) -> Clip:
    grid = DT * np.arange(round(_CLIP_DURATION / DT) + 1)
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


def free_speeds(clips: Sequence[Clip]) -> tuple[float, float] | None:
    """The uniform range with the mean and sigma of uncrowded walkers' speeds. None if there were too few."""
    speeds = np.concatenate([clip.mean_speeds[clip.walks & ~clip.crowded] for clip in clips])
    crowded = sum(int((clip.walks & clip.crowded).sum()) for clip in clips)
    if not len(speeds) or (crowded and len(speeds) < max(_MIN_SAMPLES, 0.05 * crowded)):
        return None
    speeds = np.clip(speeds, *np.percentile(speeds, [2, 98]))  # one cyclist must not widen it
    half = min(3**0.5 * speeds.std(), speeds.mean() - _MIN_FREE_SPEED)
    return round(float(speeds.mean() - half), 2), round(float(speeds.mean() + half), 2)


def passing_side(clips: Sequence[Clip]) -> str | None:
    """The side that oncoming people keep to significantly more often. None if there are too few passes to tell."""
    lefts = np.concatenate([_passes_on_the_left(clip) for clip in clips])
    # People meet in clusters, so passes are not independent: hence three standard deviations.
    excess, threshold = 2 * int(lefts.sum()) - len(lefts), 3 * len(lefts) ** 0.5
    if abs(excess) > threshold:
        return "right" if excess > 0 else "left"
    return "none" if len(lefts) >= 200 else None


def companion_spacing(clips: Sequence[Clip]) -> float | None:
    """The median distance from someone in a group to their nearest companion."""
    spacings = np.concatenate([_companion_distances(clip).min(axis=1) for clip in clips])
    spacings = spacings[np.isfinite(spacings)]
    return float(np.median(spacings)) if len(spacings) >= 2 * _MIN_SAMPLES else None


def infer_walls(clips: Sequence[Clip]) -> World:
    """Walls around the area that people covered. A dense crowd fills its space, so these are near the real walls."""
    points = np.concatenate([clip.paths[clip.present] for clip in clips])
    low = points.min(axis=0) - 4 * _WALL_RESOLUTION
    if np.ptp(points, axis=0).max() > 2000 * _WALL_RESOLUTION:
        return World()
    columns, rows = ((points - low) / _WALL_RESOLUTION).astype(int).T
    visited = np.zeros((rows.max() + 5, columns.max() + 5), bool)
    visited[rows, columns] = True
    body = np.ones((3, 3), bool)
    free = binary_dilation(binary_closing(visited, body, iterations=2), body)
    return World(occupancy=OccupancyMap(~free, _WALL_RESOLUTION, np.append(low, 0.0)))


def find_groups(clip: Clip) -> Ints:
    """Each person's group, or NO_GROUP."""
    together = np.isfinite(_companion_distances(clip))
    return np.where(together.any(axis=1), connected_components(together)[1], NO_GROUP)


def _companion_distances(clip: Clip) -> Floats:
    """The mean distance of each uncrowded pair that walks together for most of the way; else infinity."""
    distances = separations(clip.paths[::STRIDE])
    shared = np.isfinite(distances).sum(axis=0)
    means = np.where(np.isfinite(distances), distances, 0.0).sum(axis=0) / np.maximum(shared, 1)
    seen, free = clip.present[::STRIDE].sum(axis=0), clip.walks & ~clip.crowded
    together = (shared > 0.7 * np.maximum.outer(seen, seen)) & (means < _GROUP_DISTANCE) & np.outer(free, free)
    return np.where(together, means, np.inf)


def _passes_on_the_left(clip: Clip) -> Bools:
    velocity = velocities(clip.paths)
    paths = clip.paths[: len(velocity)]
    distances = separations(paths)
    first, second = np.nonzero(np.triu(distances.min(axis=0) < _PASSING_DISTANCE) & np.outer(clip.walks, clip.walks))
    ticks = distances.argmin(axis=0)[first, second]
    v1, v2, offset = velocity[ticks, first], velocity[ticks, second], paths[ticks, second] - paths[ticks, first]
    oncoming = (v1 * v2).sum(axis=1) < -0.8 * np.linalg.norm(v1, axis=1) * np.linalg.norm(v2, axis=1)
    return np.asarray(v1[:, 0] * offset[:, 1] > v1[:, 1] * offset[:, 0])[oncoming]
