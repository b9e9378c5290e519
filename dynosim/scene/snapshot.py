"""A scene graph as immutable arrays, for drawing and recording."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Objects
from dynosim.scene.graph import SceneGraph, place_edges, point_inside
from dynosim.scene.nodes import Room, SceneObject
from dynosim.world.grid import inside_polygon
from dynosim.world.objects import distances_to_boxes


@dataclass(frozen=True, slots=True)
class Layout:
    """The layers that rarely change: rooms, doors and places."""

    room_labels: tuple[str, ...]
    room_polygons: tuple[Floats, ...]
    label_positions: Floats  # (R, 2), where each room's label is drawn
    doors: Floats  # (D, 2)
    places: Floats  # (P, 2)
    edges: Floats  # (E, 4), segments between places

    @classmethod
    def of(cls, graph: SceneGraph) -> "Layout":
        places, edges = place_edges(graph)
        return cls(
            tuple(room.label for room in graph.rooms),
            tuple(np.array(room.polygon) for room in graph.rooms),
            np.array([_label_position(graph, room) for room in graph.rooms]).reshape(-1, 2),
            np.array([door.position for door in graph.doors]).reshape(-1, 2),
            places,
            places[edges].reshape(-1, 4),
        )


@dataclass(frozen=True, slots=True)
class SceneSnapshot:
    layout: Layout
    objects: Objects
    chances_moved: Floats  # for each object, the probability that it is not at its position


def to_boxes(objects: Sequence[SceneObject]) -> Objects:
    return Objects(
        tuple(str(obj.id) for obj in objects),
        tuple(obj.label for obj in objects),
        np.array([obj.position for obj in objects]).reshape(-1, 3),
        np.array([obj.yaw for obj in objects], dtype=float),
        np.array([obj.size for obj in objects]).reshape(-1, 3),
    )


def _label_position(graph: SceneGraph, room: Room) -> Floats:
    """A point near the room's centre that is clear of furniture."""
    centre, objects = np.array(point_inside(room)), to_boxes(graph.objects)
    candidates = centre + np.array([(0.0, 0.0), *((x, y) for x in (0, -1.5, 1.5, -3, 3) for y in (0, -0.7, 0.7))])
    candidates = candidates[inside_polygon(candidates, np.array(room.polygon))]
    return next((point for point in candidates if distances_to_boxes(objects, point).min(initial=1.0) > 0.8), centre)


def take_snapshot(graph: SceneGraph, layout: Layout | None = None) -> SceneSnapshot:
    chances_moved = np.where([obj.located for obj in graph.objects], graph.chances_moved(), 1.0)
    return SceneSnapshot(layout or Layout.of(graph), to_boxes(graph.objects), chances_moved)
