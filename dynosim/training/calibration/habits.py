"""What can be read off a recording without simulating: free speeds, the side kept to, groups, and the walls."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation
from scipy.sparse.csgraph import connected_components

from dynosim.agents.bodies import NO_GROUP
from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.records import OccupancyMap
from dynosim.training.calibration.clips import STRIDE, WALKING, Clip, separations, velocities
from dynosim.world.world import World

_CELL = 0.2  # m: about a body's radius
_FEWEST = 3  # people or pairs to go by
_COMPANY = 1.1  # m: companions stay this near, on average
_MEETING = 2.5  # m: oncoming people who pass further apart had no side to choose


def free_speeds(clips: Sequence[Clip]) -> tuple[float, float] | None:
    """The uniform range with the mean and spread of those whom no crowd held up. None if there were too few."""
    paces = np.concatenate([clip.paces[clip.walks & ~clip.crowded] for clip in clips])
    crowded = sum(int((clip.walks & clip.crowded).sum()) for clip in clips)
    if not len(paces) or (crowded and len(paces) < max(_FEWEST, 0.05 * crowded)):
        return None
    paces = np.clip(paces, *np.percentile(paces, [2, 98]))  # one cyclist must not widen it
    half = min(3**0.5 * paces.std(), paces.mean() - WALKING)
    return round(float(paces.mean() - half), 2), round(float(paces.mean() + half), 2)


def side_kept(clips: Sequence[Clip]) -> str | None:
    """The side on which oncoming people pass each other more often than chance would have it. None if unclear."""
    lefts = np.concatenate([_passes_on_the_left(clip) for clip in clips])
    # People meet in bunches, so passes are not independent: hence three standard deviations.
    excess, chance = 2 * int(lefts.sum()) - len(lefts), 3 * len(lefts) ** 0.5
    if abs(excess) > chance:
        return "right" if excess > 0 else "left"
    return "none" if len(lefts) >= 200 else None


def companion_spacing(clips: Sequence[Clip]) -> float | None:
    """The median distance from someone in a group to their nearest companion."""
    spacings = np.concatenate([_companion_distances(clip).min(axis=1) for clip in clips])
    spacings = spacings[np.isfinite(spacings)]
    return float(np.median(spacings)) if len(spacings) >= 2 * _FEWEST else None


def trodden_floor(clips: Sequence[Clip]) -> World:
    """Walls around where anybody was. A dense crowd fills its space, so these are near the real ones."""
    points = np.concatenate([clip.paths[clip.present] for clip in clips])
    low = points.min(axis=0) - 4 * _CELL
    if np.ptp(points, axis=0).max() > 2000 * _CELL:
        return World()
    columns, rows = ((points - low) / _CELL).astype(int).T
    trodden = np.zeros((rows.max() + 5, columns.max() + 5), bool)
    trodden[rows, columns] = True
    body = np.ones((3, 3), bool)
    free = binary_dilation(binary_closing(trodden, body, iterations=2), body)
    return World(occupancy=OccupancyMap(~free, _CELL, np.append(low, 0.0)))


def groups_in(clip: Clip) -> Ints:
    """Each person's group, or NO_GROUP."""
    together = np.isfinite(_companion_distances(clip))
    return np.where(together.any(axis=1), connected_components(together)[1], NO_GROUP)


def _companion_distances(clip: Clip) -> Floats:
    """The mean distance of each two who walk together, by choice, for most of their way; else infinity."""
    distances = separations(clip.paths[::STRIDE])
    shared = np.isfinite(distances).sum(axis=0)
    means = np.where(np.isfinite(distances), distances, 0.0).sum(axis=0) / np.maximum(shared, 1)
    seen, free = clip.present[::STRIDE].sum(axis=0), clip.walks & ~clip.crowded
    together = (shared > 0.7 * np.maximum.outer(seen, seen)) & (means < _COMPANY) & np.outer(free, free)
    return np.where(together, means, np.inf)


def _passes_on_the_left(clip: Clip) -> Bools:
    moving = velocities(clip.paths)
    paths = clip.paths[: len(moving)]
    distances = separations(paths)
    first, second = np.nonzero(np.triu(distances.min(axis=0) < _MEETING) & np.outer(clip.walks, clip.walks))
    ticks = distances.argmin(axis=0)[first, second]
    mine, theirs, offset = moving[ticks, first], moving[ticks, second], paths[ticks, second] - paths[ticks, first]
    oncoming = (mine * theirs).sum(axis=1) < -0.8 * np.linalg.norm(mine, axis=1) * np.linalg.norm(theirs, axis=1)
    return np.asarray(mine[:, 0] * offset[:, 1] > mine[:, 1] * offset[:, 0])[oncoming]
