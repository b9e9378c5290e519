"""REACT (Nguyen, Verdoja and Kyrki): matches the objects of two visits by appearance and distance moved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.settings import validated
from dynosim.scene import appearance
from dynosim.scene.graph import SceneGraph, embedding_lengths
from dynosim.scene.nodes import Change, Id, SceneObject

Pair = tuple[SceneObject, SceneObject]
_MIN_MOVE = 0.3  # metres; a smaller displacement is treated as noise
_MAX_PER_LABEL = 10_000  # objects; memory grows with the square of this number


@dataclass(frozen=True, slots=True)
class Matching:
    """The correspondence between the objects of two visits, by id."""

    matched: list[tuple[Id, Id]]
    absent: list[Id]
    new: list[Id]
    travel: float  # metres, summed over the matched pairs
    threshold: float  # the distance between embeddings below which objects look alike
    threshold_stated: bool = False  # the user gave it, so it is a raw distance with no noise subtracted


class _LabelGroup:
    """The objects of one label that have views, in both visits."""

    def __init__(self, before: list[SceneObject], after: list[SceneObject], model: appearance.AppearanceModel) -> None:
        self.before, self.after = before, after
        self.descriptors = model.descriptors(before), model.descriptors(after)
        self.linkages = [appearance.linkage(descriptors) for descriptors in self.descriptors]
        self.distances = appearance.descriptor_distances(*self.descriptors)

    def merge_distances(self) -> Floats:
        nearest = self.distances.min(axis=0), self.distances.min(axis=1)
        return np.concatenate([*nearest, *(links[:, 2] for links in self.linkages)])

    def match_clusters(self, threshold: float) -> Iterator[Pair]:
        earlier, later = (appearance.flat_clusters(links, threshold) for links in self.linkages)
        means = self.descriptors[0].cluster_means(earlier), self.descriptors[1].cluster_means(later)
        distances = appearance.descriptor_distances(*means)
        # Link each cluster to its nearest in the other visit. This also rejoins a cluster that noise has split.
        rows = np.concatenate([np.arange(distances.shape[0]), distances.argmin(axis=0)])
        columns = np.concatenate([distances.argmin(axis=1), np.arange(distances.shape[1])])
        near, size = distances[rows, columns] <= threshold, sum(distances.shape)
        ends = rows[near], len(distances) + columns[near]
        links = scipy.sparse.coo_array((np.ones(near.sum()), ends), shape=(size, size))
        components = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        members: dict[int, tuple[list[SceneObject], list[SceneObject]]] = {}
        for visit, (objects, numbers) in enumerate([(self.before, earlier), (self.after, len(distances) + later)]):
            for obj, component in zip(objects, components[numbers].tolist(), strict=True):
                members.setdefault(component, ([], []))[visit].append(obj)
        for before, after in members.values():
            yield from _pair_by_distance(before, after)

    def match_greedily(self, threshold: float) -> Iterator[Pair]:
        rows, columns = np.nonzero(self.distances <= threshold)
        order = np.argsort(self.distances[rows, columns], kind="stable")
        free_before, free_after = np.ones(len(self.before), bool), np.ones(len(self.after), bool)
        for row, column in zip(rows[order].tolist(), columns[order].tolist(), strict=True):
            if free_before[row] and free_after[column]:
                free_before[row] = free_after[column] = False
                yield self.before[row], self.after[column]


def match_scenes(
    before: SceneGraph,
    after: SceneGraph,
    *,
    threshold: float | None = None,
    method: str = "react",
) -> Matching:
    """Sort two visits' objects into matched, absent and new. Objects without embeddings match by label alone.

    Args:
        before: The earlier visit's graph.
        after: The later visit's graph. Neither is changed.
        threshold: The Euclidean distance below which two embeddings match. By default, estimated from the data.
        method: `react` pairs look-alikes by minimum total distance; `greedy`, the paper's baseline, by appearance.

    Returns:
        `matched` pairs of ids, the `absent` and `new` ids, the total `travel` in metres, and the `threshold` used.
    """
    all_objects = [*before.objects, *after.objects]
    _check_inputs(all_objects, threshold, method)
    old, new = appearance.group_by_label(before.objects), appearance.group_by_label(after.objects)
    shared = [label for label in old if label in new]
    if too_many := [label for label in shared if max(len(old[label]), len(new[label])) > _MAX_PER_LABEL]:
        raise InputError(f"over {_MAX_PER_LABEL:,} objects are labelled '{too_many[0]}'; match room by room")
    with_views = [[[obj for obj in visit[label] if len(obj.embeddings)] for visit in (old, new)] for label in shared]
    model = appearance.AppearanceModel(all_objects, threshold)
    groups = [_LabelGroup(earlier, later, model) for earlier, later in with_views if earlier and later]
    stated, threshold = threshold is not None, model.threshold([group.merge_distances() for group in groups])
    match = _LabelGroup.match_greedily if method == "greedy" else _LabelGroup.match_clusters
    pairs = [pair for group in groups for pair in match(group, threshold)]

    old_ids, new_ids = ({pair[visit].id for pair in pairs} for visit in (0, 1))
    for label in shared:
        absent = [obj for obj in old[label] if obj.id not in old_ids]
        pairs += _pair_by_distance(absent, [obj for obj in new[label] if obj.id not in new_ids], by_label=True)
    partner = {earlier.id: later for earlier, later in pairs}
    found = {obj.id for obj in partner.values()}
    return Matching(
        [(obj.id, partner[obj.id].id) for obj in before.objects if obj.id in partner],
        [obj.id for obj in before.objects if obj.id not in partner],
        [obj.id for obj in after.objects if obj.id not in found],
        math.fsum(math.dist(earlier.position, later.position) for earlier, later in pairs),
        threshold,
        stated,
    )


def revise_scene(graph: SceneGraph, visit: SceneGraph, matching: Matching) -> list[Change]:
    """Update `graph` from a later visit. Matched objects keep their ids, histories and attributes.

    Args:
        graph: The earlier graph, which is changed in place. It gains the visit's embeddings and views.
        visit: The later graph.
        matching: The result of `match_scenes` for the two. A threshold given there is also used for clustering.

    Returns:
        The changes that were logged.
    """
    first, graph.time = len(graph.changes), max(graph.time, visit.time)
    old, new = ({obj.id: obj for obj in source.objects} for source in (graph, visit))
    for earlier, later in ((old[a], new[b]) for a, b in matching.matched):
        if math.dist(earlier.position, later.position) > _MIN_MOVE:
            graph.move(earlier, position=later.position, source="perception")
        else:
            graph.see(earlier)
            graph.relocate(earlier, later.position)
        earlier.orientation, earlier.attributes = later.orientation, earlier.attributes | later.attributes
        earlier.embeddings = stack_views(earlier.embeddings, later.embeddings)
        earlier.views = earlier.views + [view.model_copy() for view in later.views if view not in earlier.views]
    for identity in matching.absent:
        graph.remove(old[identity], source="perception")
    for obj in (new[identity] for identity in matching.new):
        fields = obj.model_dump(exclude={"id", "label", "position", "room"})
        graph.add(obj.label, position=obj.position, source="perception", **fields)
    threshold = matching.threshold if matching.threshold_stated else None
    appearance.cluster_objects([*graph.objects, *graph.departed], threshold)
    return graph.changes[first:]


def stack_views(views: Floats, more: Floats) -> Floats:
    """Concatenate two arrays of embeddings, either of which may have the shape (0, 0)."""
    return np.vstack([views, more]) if len(views) and len(more) else views if len(views) else more


class OnlineMatcher:
    """Matches objects during a visit. After the last view, the result equals that of `match_scenes`.

    Args:
        before: The earlier visit's graph. The later one grows in `visit`.
        threshold: As for `match_scenes`.
    """

    def __init__(self, before: SceneGraph, *, threshold: float | None = None) -> None:
        self.visit = SceneGraph(rooms=before.rooms, time=before.time)
        self._before, self._threshold = before, threshold
        self._by_id: dict[Id, SceneObject] = {}

    def observe(self, identity: Id, label: str, position: ArrayLike, embedding: ArrayLike) -> None:
        """Add one view of one object, with the best estimate so far of its position.

        Args:
            identity: Your tracker's id for the object, the same for all its views in this visit.
            label: Its class.
            position: x, y and z in metres.
            embedding: The view's vector.
        """
        fields: dict[str, Any] = {"id": identity, "label": label, "position": np.asarray(position).tolist()}
        view = validated(SceneObject, fields | {"embeddings": embedding}, "the view")
        known = self._by_id.setdefault(identity, view)
        if known is view:
            self.visit.objects.append(view)
        else:
            _check_inputs([known, view], None, "react")
            known.position, known.embeddings = view.position, stack_views(known.embeddings, view.embeddings)

    def matching(self) -> Matching:
        """The result so far, as from `match_scenes`. Objects that have not been seen yet count as absent."""
        return match_scenes(self._before, self.visit, threshold=self._threshold)


def _check_inputs(objects: Sequence[SceneObject], threshold: float | None, method: str) -> None:
    if method not in ("react", "greedy"):
        raise InputError(f"unknown method '{method}'; {suggest(method, ('react', 'greedy'))}")
    if threshold is not None and not 0 <= threshold < math.inf:
        raise InputError(f"the threshold must be 0 or more, not {threshold}")
    if len(lengths := embedding_lengths(objects)) > 1:
        raise InputError(f"embeddings have {min(lengths)} and {max(lengths)} numbers; make them all with one model")


def _pair_by_distance(before: list[SceneObject], after: list[SceneObject], *, by_label: bool = False) -> list[Pair]:
    """Pair objects at the minimum total distance. With `by_label`, one of each pair must have no embeddings."""
    if not before or not after:
        return []
    if len(before) == len(after) == 1 and not by_label:
        return [(before[0], after[0])]
    travel = scipy.spatial.distance.cdist([obj.position for obj in before], [obj.position for obj in after])
    if by_label:
        rows, columns = ([len(obj.embeddings) > 0 for obj in visit] for visit in (before, after))
        travel[np.outer(rows, columns)] = math.inf
    return [(before[row], after[column]) for row, column in assign(travel)]


def assign(costs: Floats, unpaired: float = 1e9) -> list[tuple[int, int]]:
    """The (row, column) pairs of minimum total cost. With distances as costs, this is REACT's equation 1.

    An infinite cost forbids a pair, and each pair that is not made costs `unpaired`.
    """
    if not costs.size:
        return []
    rows, columns = scipy.optimize.linear_sum_assignment(np.minimum(costs, unpaired))
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if costs[pair] < math.inf]
