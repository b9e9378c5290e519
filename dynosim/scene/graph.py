"""The scene graph: a building of rooms, places and objects, changed through four primitives."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import to_local
from dynosim.core.settings import NonNegative, validated
from dynosim.formats.scene_graphs import VERSION, read_scene_graph, write_scene_graph
from dynosim.scene.labels import chance_moved, learned_rates, normalise_label, unused_id
from dynosim.scene.nodes import Change, Door, Id, Node, Place, Room, SceneObject, Source, Timestamp
from dynosim.world.grid import inside_polygon

_SUPPORT_MARGIN = 0.5  # metres from a support's box within which an object counts as on or beside the support
_MAX_HISTORY = 100  # earlier positions per object, to bound the size of the file


class SceneGraph(Node):
    """A building's `rooms`, `doors`, `places` and `objects`, with a log of `changes`. Its fields are its file's keys.

    Open one with `load`, or build one from plain data: `SceneGraph(objects=[{"id": 1, "label": "mug", "position":
    (1, 2, 0.8)}])`. Lengths are in metres, angles in radians and times in seconds. Change it through MM-3DSGU's
    primitives `find`, `add`, `remove` and `move`. Their `source` goes into the log: `user`, `perception`, `action`,
    `speech` or `time`.
    """

    version: int = VERSION
    building: str = "building"
    time: Timestamp = 0.0  # seconds, on the clock of `last_seen`
    rooms: list[Room] = Field(default_factory=list)
    doors: list[Door] = Field(default_factory=list)
    places: list[Place] = Field(default_factory=list)
    objects: list[SceneObject] = Field(default_factory=list)
    departed: list[SceneObject] = Field(default_factory=list)  # removed, and kept in case they are seen again
    decay_rates: dict[str, NonNegative] = Field(default_factory=dict)  # by label; they override the built-in table
    changes: list[Change] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for layer in ("rooms", "places", "objects"):
            seen: set[Id] = set()
            for node in getattr(self, layer):
                if node.id in seen:
                    raise ValueError(f"two {layer} have the id {node.id!r}; give each its own")
                seen.add(node.id)
        if len(embedding_lengths(self.objects)) > 1:
            raise ValueError("the objects' embeddings differ in length; make them all with one model")
        rooms = {normalise_label(room.label): room.id for room in self.rooms}
        rooms |= {str(room.id): room.id for room in self.rooms}
        for obj in self.objects:
            if obj.room is None:
                obj.room = self._room_id_at(obj.position)
            elif rooms:
                obj.room = rooms.get(str(obj.room), rooms.get(normalise_label(str(obj.room))))
                if obj.room is None:
                    raise ValueError(f"object {obj.id!r} is in a room that is not listed; add it, or leave 'room' out")
        self.time = max([self.time, *(obj.last_seen for obj in self.objects)])
        return self

    @classmethod
    def load(cls, path: str | Path) -> "SceneGraph":
        """Open a JSON file in dynosim's format or in Spark-DSG's."""
        graph = validated(cls, read_scene_graph(Path(path)), str(path))
        folder = Path(path).absolute().parent
        for view in (view for obj in (*graph.objects, *graph.departed) for view in obj.views):
            view.image, view.mask = str(folder / view.image), view.mask and str(folder / view.mask)
        return graph

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write JSON, with image paths relative to it. An existing file is an InputError, unless `overwrite` is set."""
        content: dict[str, Any] = self.model_dump(mode="json") | {"version": VERSION}
        folder = Path(path).absolute().parent
        for view in (view for obj in content["objects"] + content["departed"] for view in obj["views"]):
            view |= {key: os.path.relpath(view[key], folder) for key in ("image", "mask") if view[key]}
        write_scene_graph(content, Path(path), overwrite=overwrite)

    def room(self, name: Id) -> Room:
        """The room of that id or label. Raises InputError if there is none, or if several share the label."""
        found = [room for room in self.rooms if room.id == name]
        found = found or [room for room in self.rooms if normalise_label(room.label) == normalise_label(str(name))]
        if len(found) > 1:
            raise InputError(f"{len(found)} rooms are called '{name}'; name one by its id")
        if not found:
            raise InputError(f"there is no room '{name}'; {suggest(str(name), (room.label for room in self.rooms))}")
        return found[0]

    def room_label(self, thing: SceneObject) -> str | None:
        """The label of the room that an object is in, or None."""
        return next((room.label for room in self.rooms if room.id == thing.room), None)

    def find(self, label: str, *, room: Id | None = None, support: str | None = None) -> list[SceneObject]:
        """The objects of a label, whatever its case and punctuation.

        Args:
            label: Such as "tv remote".
            room: Only those in the room of this id or label.
            support: Only those on or beside an object of this label.
        """
        found = [obj for obj in self.objects if normalise_label(obj.label) == normalise_label(label)]
        if room is not None:
            found = [obj for obj in found if obj.room == self.room(room).id]
        if support is not None and found:
            supports = self.find(support)
            found = [obj for obj in found if any(_is_on_or_beside(obj, base) for base in supports if base is not obj)]
        return found

    def add(
        self,
        label: str,
        *,
        position: Sequence[float] | None = None,
        room: Id | None = None,
        support: SceneObject | None = None,
        source: Source = "user",
        **fields: Any,
    ) -> SceneObject:
        """Add an object, log the change, and return the object. Give a `position`, a `room` or a `support`.

        Args:
            label: Its class.
            position: x, y and z of the centre of its box. Without one it is not `located` until it is seen.
            room: The id or label of the room that it is in.
            support: The object that it is on.
            source: The source of the change, for the log.
            fields: Further fields of the object, such as `id`, `size` and `embeddings`.
        """
        taken = {obj.id for obj in (*self.objects, *self.departed)}
        if fields.get("id") in taken:
            raise InputError(f"an object already has the id {fields['id']!r}; choose another")
        known = {"id": unused_id(label, taken), "label": label, "position": (0, 0, 0)}
        obj = validated(SceneObject, known | fields, "the new object")
        if len(obj.embeddings) and embedding_lengths(self.objects) - {obj.embeddings.shape[1]}:
            raise InputError(f"the {label}'s embeddings differ in length from the graph's; make all with one model")
        self._set_location(obj, position, room, support)
        self.objects.append(obj)
        self._log("added", obj, None, source, support)
        return obj

    def remove(self, thing: SceneObject, *, source: Source = "user") -> Change:
        """Remove an object, and return the logged change. The object is kept in `departed`, in case it reappears."""
        self.objects = without(self.objects, thing)
        if not self._has_departed(thing):
            self.departed.append(thing)
            self._count_move(thing, thing.last_seen, source)
        return self._log("removed", thing, self.room_label(thing), source, None)

    def move(
        self,
        thing: SceneObject,
        *,
        position: Sequence[float] | None = None,
        room: Id | None = None,
        support: SceneObject | None = None,
        source: Source = "user",
    ) -> Change:
        """Move an object to a `position`, `room` or `support`, given as to `add`, and return the logged change.

        An object that was removed comes back, and its removal is retracted.
        """
        before, last_seen = self.room_label(thing), thing.last_seen
        self._set_location(thing, position, room, support)  # first, because it may refuse the location
        if self._has_departed(thing):
            self.departed = without(self.departed, thing)
            self.objects.append(thing)
            self.retract(thing, "removed")
        else:
            self._count_move(thing, last_seen, source)
        return self._log("moved", thing, before, source, support)

    def apply(self, change: Change) -> Change:
        """Apply a change from a detector of your own, and return the change as it was logged.

        A move or a removal must match exactly one object, by its label, `source_room` and `id`.
        """
        supports = self.find(change.support, room=change.target_room) if change.support else []
        where: dict[str, Any] = {"position": change.position, "room": change.target_room, "source": change.source}
        where["support"] = supports[0] if len(supports) == 1 else None
        if change.action == "added":
            self.add(change.object, **where, **change.model_dump(include={"id", "size"}, exclude_none=True))
            return self.changes[-1]
        found = [obj for obj in self.find(change.object, room=change.source_room) if change.id in (None, obj.id)]
        if len(found) != 1 or change.action == "doubted":
            raise InputError(f"'{change.action}' needs exactly one {change.object}, and {len(found)} fit; give an id")
        return self.move(found[0], **where) if change.action == "moved" else self.remove(found[0], source=change.source)

    def see(self, thing: SceneObject) -> None:
        """Record that the object was seen at its known position, at the graph's `time`. This clears `doubted`."""
        thing.watched += max(self.time - thing.last_seen, 0.0)
        thing.last_seen, thing.doubted = self.time, False

    def advance(self, time: float) -> None:
        """Set the clock forward to `time`. Objects that have more likely moved than not are logged as doubted."""
        self.time = max(self.time, time)
        for obj, chance in zip(self.objects, self.chances_moved().tolist(), strict=True):
            if chance > 0.5 and not obj.doubted:
                obj.doubted = True
                self._log("doubted", obj, self.room_label(obj), "time", None)

    def chances_moved(self) -> np.ndarray:
        """For each of `objects`, the probability that it has moved since it was last seen (MM-3DSGU, equation 1)."""
        rates = learned_rates(self.objects, self.departed, self.decay_rates)
        return chance_moved(rates, self.time - np.array([obj.last_seen for obj in self.objects]))

    def retract(self, thing: SceneObject, action: str) -> None:
        """Mark the object's latest change of that `action` as retracted. Only the log changes."""
        for change in reversed(self.changes):
            if change.id == thing.id and change.action == action:
                change.retracted = True
                return

    def relocate(self, thing: SceneObject, position: Sequence[float]) -> None:
        """Correct the estimate of an object's x, y and z. This is not a move, so nothing is logged."""
        x, y, z = map(float, position)
        thing.position, thing.room, thing.located = (x, y, z), self._room_id_at(position), True

    def _room_id_at(self, position: Sequence[float]) -> Id | None:
        point = np.array([position[:2]], dtype=float)
        return next((room.id for room in self.rooms if inside_polygon(point, np.array(room.polygon))[0]), None)

    def _set_location(
        self, obj: SceneObject, position: Sequence[float] | None, room: Id | None, support: SceneObject | None
    ) -> None:
        before, was_located = (obj.last_seen, *obj.position), obj.located
        if position is not None:
            if len(position) != 3 or not np.all(np.abs(position) <= 1e7):
                raise InputError(f"the position of the {obj.label} must be three finite numbers")
            self.relocate(obj, position)
        elif support is not None:
            x, y, z = support.position
            obj.position, obj.room = (x, y, z + (support.size[2] + obj.size[2]) / 2), support.room
        elif room is not None:
            x, y = point_inside(self.room(room))
            obj.position, obj.room = (x, y, obj.size[2] / 2), self.room(room).id
        else:
            raise InputError(f"say where the {obj.label} is: give a position, a room or a support")
        if was_located and any(other is obj for other in (*self.objects, *self.departed)):
            obj.history = [*obj.history, before][-_MAX_HISTORY:]
        obj.located, obj.last_seen, obj.doubted = position is not None, self.time, False

    def _has_departed(self, thing: SceneObject) -> bool:
        return any(other is thing for other in self.departed)

    def _count_move(self, obj: SceneObject, last_seen: float, source: Source) -> None:
        if source != "action":  # decay rates model moves by people, not by the robot
            obj.moves += 1
            obj.watched += max(self.time - last_seen, 0.0) / 2  # on average, it moved halfway through

    def _log(
        self, action: Any, obj: SceneObject, before: str | None, source: Source, support: SceneObject | None
    ) -> Change:
        arrives = action in ("added", "moved")
        change = Change(
            action=action,
            object=obj.label,
            source_room=before,
            target_room=self.room_label(obj) if arrives else None,
            support=support.label if support else None,
            position=obj.position if arrives and obj.located else None,
            size=obj.size if arrives and obj.located else None,
            id=obj.id,
            source=source,
            time=self.time,
        )
        self.changes.append(change)
        return change


def embedding_lengths(objects: Sequence[SceneObject]) -> set[int]:
    return {obj.embeddings.shape[1] for obj in objects if len(obj.embeddings)}


def without(objects: list[SceneObject], unwanted: SceneObject) -> list[SceneObject]:
    """Compares by identity, because `==` on nodes would compare arrays."""
    return [obj for obj in objects if obj is not unwanted]


def place_edges(graph: SceneGraph) -> tuple[Floats, Ints]:
    """The places' positions (P, 2), and the edges between them as pairs of rows (E, 2)."""
    places, rows = graph.places, {place.id: row for row, place in enumerate(graph.places)}
    edges = [(row, rows[other]) for row, place in enumerate(places) for other in place.neighbours if other in rows]
    return np.array([place.position for place in places]).reshape(-1, 2), np.array(edges, np.int64).reshape(-1, 2)


def point_inside(room: Room) -> tuple[float, float]:
    """A point near the room's centroid that is inside the room, even if the room is not convex."""
    polygon, fractions = np.array(room.polygon), np.linspace(0.02, 0.98, 25)
    unit_grid = np.stack(np.meshgrid(fractions, fractions), axis=-1).reshape(-1, 2)
    points = polygon.min(axis=0) + unit_grid * np.ptp(polygon, axis=0)
    inside = points[inside_polygon(points, polygon)]
    inside = inside if len(inside) else polygon
    x, y = inside[np.hypot(*(inside - inside.mean(axis=0)).T).argmin()].tolist()
    return x, y


def _is_on_or_beside(obj: SceneObject, support: SceneObject) -> bool:
    offset = to_local(np.array([*support.position[:2], support.yaw]), np.array(obj.position[:2]))
    return obj.room == support.room and bool(np.all(np.abs(offset) <= np.array(support.size[:2]) / 2 + _SUPPORT_MARGIN))
