"""Which objects look alike: median embeddings, their clusters, and a threshold estimated from the data."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints
from dynosim.scene.labels import normalise_label
from dynosim.scene.nodes import SceneObject

_SAMPLE_SIZE = 100  # objects used to estimate the noise between views; more would only take longer
_MEDIAN_VARIANCE = 1.3  # the variance of a median of a few views, as a multiple of the variance of their mean
_MIN_THRESHOLD_RATIO = 0.4  # the lowest threshold, as a fraction of the distance between two views of one object


@dataclass(frozen=True, slots=True)
class Descriptors:
    vectors: Floats  # (N, D), one median embedding per object
    noise: Floats  # (N,), the expected squared error of each vector

    def cluster_means(self, clusters: Ints) -> "Descriptors":
        order, counts = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        sums = np.add.reduceat(self.vectors[order], np.cumsum(counts) - counts)
        return Descriptors(sums / counts[:, None], np.bincount(clusters, self.noise) / counts**2)


def group_by_label(objects: Sequence[SceneObject]) -> dict[str, list[SceneObject]]:
    groups = defaultdict(list)
    for obj in objects:
        groups[normalise_label(obj.label)].append(obj)
    return groups


def median_embeddings(objects: Sequence[SceneObject]) -> Floats:
    """One row per object, each of which must have views. A median is robust to a view of the wrong object."""
    counts = np.array([len(obj.embeddings) for obj in objects])
    found = np.empty((len(objects), objects[0].embeddings.shape[1] if objects else 0))
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        views = np.array([objects[row].embeddings for row in rows.tolist()], dtype=np.float32).swapaxes(1, 2)
        views = np.sort(np.ascontiguousarray(views), axis=2)  # several times faster than np.median
        found[rows] = (views[..., (count - 1) // 2] + views[..., count // 2]) / 2
    return found


class AppearanceModel:
    """Measures the distance between the appearances of objects.

    Noise alone makes two medians differ, especially with few views. That part is estimated from `view_distance`, the
    typical distance between two views of one object, and is subtracted.
    """

    def __init__(self, objects: Sequence[SceneObject], threshold: float | None = None) -> None:
        seen = [obj.embeddings for obj in objects if len(obj.embeddings)]
        self._scale = float(np.median([float(np.linalg.norm(views[0])) for views in seen[:_SAMPLE_SIZE]] or [0.0]))
        several = [views for views in seen if len(views) > 1]
        sample = several[:: len(several) // _SAMPLE_SIZE + 1]
        distances = [np.linalg.norm(views - np.roll(views, len(views) // 2, axis=0), axis=1) for views in sample]
        self.view_distance = float(np.median(np.concatenate(distances))) if distances else 0.0
        self._fixed_threshold = threshold

    def descriptors(self, objects: Sequence[SceneObject]) -> Descriptors:
        counts = np.array([len(obj.embeddings) for obj in objects])
        # The user's threshold applies to raw distances, as in the paper, so no noise is subtracted.
        per_view = self.view_distance**2 / 2 * (self._fixed_threshold is None)
        return Descriptors(median_embeddings(objects), per_view / counts * np.where(counts > 2, _MEDIAN_VARIANCE, 1.0))

    def threshold(self, distances: Sequence[Floats]) -> float:
        """The centre of the widest gap in `distances`, which are those at which objects would be merged.

        The search is bounded: objects much closer than two views of one object always match, and objects several
        times further apart never do.
        """
        if self._fixed_threshold is not None or not self._scale:
            return self._fixed_threshold or 0.0
        view_distance, scale = self.view_distance, self._scale
        found = np.sort(np.concatenate([np.empty(0), *distances]))
        if view_distance > 1e-3 * scale:
            noiseless_norm = math.sqrt(max(scale**2 - view_distance**2 / 2, scale**2 / 9))
            high = min(3 * view_distance, noiseless_norm)
            low = _MIN_THRESHOLD_RATIO * min(view_distance, high)
            levels = np.concatenate([[low], found[(found > low) & (found < high)], [high]])
            return _centre_of_widest_gap(levels)
        # Single views give no estimate of the noise, so assume that the nearest pair matches.
        low, high = max(found.min(initial=scale), 0.02 * scale), 0.9 * scale
        levels = np.concatenate([[min(low, high / 2)], found[(found > low) & (found < high)], [high]])
        return math.exp(_centre_of_widest_gap(np.log(levels)))


def _centre_of_widest_gap(levels: Floats) -> float:
    """The last gap ends at the search bound and not at a measured distance, so it has half the weight."""
    widths = np.diff(levels) * np.append(np.ones(len(levels) - 2), 0.5)
    return float(levels[widths.argmax()] + levels[widths.argmax() + 1]) / 2


def descriptor_distances(first: Descriptors, second: Descriptors) -> Floats:
    """The square root of REACT's equation 3, after subtracting the expected noise."""
    squares = first.vectors @ (-2 * second.vectors.T)
    squares += ((first.vectors**2).sum(axis=1) - first.noise)[:, None]
    squares += (second.vectors**2).sum(axis=1) - second.noise
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


def linkage(descriptors: Descriptors) -> Floats:
    """SciPy's linkage matrix for average-linkage clustering."""
    if len(descriptors.noise) < 2:
        return np.empty((0, 4))
    condensed = scipy.spatial.distance.squareform(descriptor_distances(descriptors, descriptors), checks=False)
    return np.asarray(scipy.cluster.hierarchy.linkage(condensed, "average"))


def flat_clusters(links: Floats, threshold: float) -> Ints:
    """Each object's cluster number, from 0."""
    if not len(links):
        return np.zeros(1, np.int64)
    return np.asarray(scipy.cluster.hierarchy.fcluster(links, threshold, "distance"), np.int64) - 1


def cluster_objects(objects: Sequence[SceneObject], threshold: float | None = None) -> float:
    """Set each object's `cluster`, and share attributes within clusters. Returns the threshold used."""
    model = AppearanceModel(objects, threshold)
    comparable = defaultdict(list)  # departed objects may have embeddings from an earlier model
    for label, objects_of_label in group_by_label(objects).items():
        for obj in (obj for obj in objects_of_label if len(obj.embeddings)):
            comparable[label, obj.embeddings.shape[1]].append(obj)
    groups = list(comparable.values())
    linkages = [linkage(model.descriptors(group)) for group in groups]
    threshold, first = model.threshold([links[:, 2] for links in linkages]), 0
    for group, links in zip(groups, linkages, strict=True):
        numbers = flat_clusters(links, threshold) + first
        for number in np.unique(numbers).tolist():
            _share_within([group[row] for row in np.flatnonzero(numbers == number)], number)
        first = int(numbers.max()) + 1
    return threshold


def _share_within(members: Sequence[SceneObject], number: int) -> None:
    """Copy attributes and the decay rate to the members that lack them."""
    shared = {key: value for obj in reversed(members) for key, value in obj.attributes.items()}
    rate = next((obj.decay_rate for obj in members if obj.decay_rate is not None), None)
    for obj in members:
        obj.cluster, obj.attributes = number, shared | obj.attributes
        obj.decay_rate = rate if obj.decay_rate is None else obj.decay_rate
