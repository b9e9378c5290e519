"""Which objects look alike: median embeddings, their clusters, and the threshold that the data suggest."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from dynosim.core.arrays import Floats, Ints
from dynosim.scene.nodes import SceneObject
from dynosim.scene.vocabulary import plain

_SCATTER_FROM = 100  # objects, which are plenty to measure how much views differ


def by_label(objects: Sequence[SceneObject]) -> dict[str, list[SceneObject]]:
    groups = defaultdict(list)
    for thing in objects:
        groups[plain(thing.label)].append(thing)
    return groups


def medians(objects: Sequence[SceneObject]) -> Floats:
    """One row each; all must have views. A median shrugs off the view that showed something else."""
    counts = np.array([len(thing.embeddings) for thing in objects])
    found = np.empty((len(objects), objects[0].embeddings.shape[1] if objects else 0))
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        views = np.array([objects[row].embeddings for row in rows], dtype=np.float32).swapaxes(1, 2)
        views = np.sort(np.ascontiguousarray(views), axis=2)  # several times faster than np.median
        found[rows] = (views[..., (count - 1) // 2] + views[..., count // 2]) / 2
    return found


def distances(first: Floats, second: Floats) -> Floats:
    squares = first @ (-2 * second.T)
    squares += (first**2).sum(axis=1)[:, None]
    squares += (second**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


def tree(looks: Floats) -> Floats:
    """SciPy's linkage. Clusters are as far apart as their mean embeddings, as in REACT."""
    if len(looks) < 2:
        return np.empty((0, 4))
    return np.asarray(hierarchy.linkage(squareform(distances(looks, looks), checks=False), "centroid"))


def cut(links: Floats, count: int, threshold: float) -> Ints:
    """Each object's cluster, from 0."""
    if count < 2:
        return np.zeros(count, np.int64)
    return np.asarray(hierarchy.fcluster(links, threshold, "distance"), np.int64) - 1


def view_distance(objects: Sequence[SceneObject]) -> float:
    """The typical distance between two views of one object; 0 if none has two."""
    several = [thing.embeddings for thing in objects if len(thing.embeddings) > 1]
    sample = several[:: len(several) // _SCATTER_FROM + 1]
    gaps = [np.linalg.norm(views - np.roll(views, len(views) // 2, axis=0), axis=1) for views in sample]
    return float(np.median(np.concatenate(gaps))) if gaps else 0.0


def choose_threshold(gaps: Floats, objects: Sequence[SceneObject]) -> float:
    """The middle of the widest empty band among `gaps`, the distances at which objects would be joined.

    Objects nearer than most of one object's own views are alike, and those several times as far apart are not.
    """
    seen = [thing for thing in objects if len(thing.embeddings)]
    if not seen:
        return 0.0
    scale = float(np.median([np.linalg.norm(thing.embeddings[0]) for thing in seen[:_SCATTER_FROM]]))
    scatter = view_distance(seen)
    if scatter > 1e-3 * scale:
        low, high = 0.6 * scatter, max(min(3 * scatter, scale), 1.2 * scatter)
    else:
        low, high = 0.02 * scale + 1e-9, 0.9 * scale + 1e-6
    levels = np.log(np.concatenate([[low], np.sort(gaps[(gaps > low) & (gaps < high)]), [high]]))
    if scatter <= 1e-3 * scale and len(levels) > 2 and not (gaps <= low).any():
        levels = levels[1:]  # with single views nothing tells how near is alike, so the nearest pair is taken to be
    widths = np.diff(levels)
    widths[-1] *= 1.0 if (gaps >= high).any() and len(widths) < 0.5 * len(gaps) and high < scale else 0.5
    band = int(widths.argmax())
    return math.exp((levels[band] + levels[band + 1]) / 2)


def cluster(objects: Sequence[SceneObject], threshold: float | None = None) -> float:
    """Number the clusters of look-alikes, and share attributes within each. Returns the threshold used."""
    groups = [seen for group in by_label(objects).values() if (seen := [o for o in group if len(o.embeddings)])]
    trees = [tree(medians(group)) for group in groups]
    if threshold is None:
        threshold = choose_threshold(np.concatenate([np.empty(0), *(links[:, 2] for links in trees)]), objects)
    first = 0
    for group, links in zip(groups, trees, strict=True):
        numbers = cut(links, len(group), threshold) + first
        for number in np.unique(numbers).tolist():
            share_within([group[row] for row in np.flatnonzero(numbers == number)], number)
        first = int(numbers.max()) + 1
    return threshold


def share_within(members: Sequence[SceneObject], number: int) -> None:
    """What one member knows, the others learn. Nothing that a member has of its own is replaced."""
    shared = {key: value for thing in reversed(members) for key, value in thing.attributes.items()}
    rate = next((thing.decay_rate for thing in members if thing.decay_rate is not None), None)
    for thing in members:
        thing.cluster, thing.attributes = number, shared | thing.attributes
        thing.decay_rate = rate if thing.decay_rate is None else thing.decay_rate
