"""The truth about objects: where they are, and how the schedule, chance and the robot move them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import to_world
from dynosim.core.records import Manipulation, Objects
from dynosim.scene.graph import SceneGraph
from dynosim.scene.nodes import Room, SceneObject
from dynosim.scene.vocabulary import free_id, plain
from dynosim.sensors.objects import ObjectSensor
from dynosim.sim import assets
from dynosim.sim.scenarios.scenario import Scenario, WorldSettings
from dynosim.world.objects import Event, ObjectSettings, distances_to_boxes, footprints, is_furniture
from dynosim.world.world import World

_GRASP = 0.35  # metres by which the robot may misjudge where an object is

_VIEWS = 8


@dataclass(frozen=True, slots=True)
class Item:
    id: str
    stated: ObjectSettings
    position: tuple[float, float, float]
    yaw: float


def as_objects(items: list[Item]) -> Objects:
    return Objects(
        tuple(item.id for item in items),
        tuple(item.stated.label for item in items),
        np.array([item.position for item in items]).reshape(-1, 3),
        np.array([item.yaw for item in items], dtype=float),
        np.array([item.stated.size for item in items]).reshape(-1, 3),
    )


class WorldObjects:
    def __init__(self, settings: WorldSettings, floor_plan: World, seed: int) -> None:
        self.items: list[Item] = []
        self.held: Item | None = None
        self.set_down: Item | None = None  # the last that the robot put somewhere
        self.said: list[str] = []  # and not heard yet
        self._floor_plan, self._rng = floor_plan, seeds.stream(seed, "furnishing")
        self._ids: set[str] = set()
        for stated in settings.objects:
            self.items.append(self._made(stated))
        self.last_visit = list(self.items)
        self._events = sorted(settings.events, key=lambda event: event.time)
        self._check_events(settings)
        self._furniture: Floats = np.empty((0, 4, 2))
        self.world = floor_plan
        self._update()
        self.advance(0.0, 0.0, np.empty((0, 3)))

    def advance(self, time: float, dt: float, bodies: Floats) -> None:
        """`bodies` holds x, y and radius. Furniture waits for its place to be clear of them."""
        due = [event for event in self._events if event.time <= time + 1e-9]
        self._events = [event for event in due if not self._happen(event, bodies)] + self._events[len(due) :]
        for item in [item for item in self.items if item.stated.move_rate and item.stated.spots]:
            chance, choice = self._rng.random(2)  # both always, so that where bodies are changes no later draw
            places = (item.stated.position, *item.stated.spots)
            spots = [spot for spot in places if math.dist(spot[:2], item.position[:2]) > 1e-6]
            if spots and chance < item.stated.move_rate * dt:
                self.move(item.id, spots[int(choice * len(spots))], bodies)

    def move(
        self, name: str, spot: tuple[float, float, float | None], bodies: Floats, yaw: float | None = None
    ) -> bool:
        """False if someone is in the way."""
        item = self._named(name)
        if item is None:
            return True  # the robot has taken it
        others = [other for other in self.items if other is not item]
        moved = replace(item, position=_resting(spot, item.stated, others), yaw=item.yaw if yaw is None else yaw)
        if _lands_on_someone(moved, bodies):
            return False
        self.items = [moved if other is item else other for other in self.items]
        self._update()
        return True

    def handle(self, manipulation: Manipulation, pose: Floats, radius: float, reach: float) -> bool:
        point = to_world(pose, manipulation.position)
        if not self._floor_plan.line_is_clear(pose, point):
            return False
        if manipulation.kind == "place" and self.held is not None:
            item = replace(self.held, position=_resting((point[0], point[1], None), self.held.stated, self.items))
            if _lands_on_someone(item, np.array([[pose[0], pose[1], radius]])):
                return False
            self.items, self.held, self.set_down = [*self.items, item], None, item
        elif manipulation.kind == "pick" and self.held is None:
            misses = np.hypot(*(self.objects.positions[:, :2] - point).T)
            misses[distances_to_boxes(self.objects, pose) > reach] = math.inf
            misses[[plain(label) != plain(manipulation.label) for label in self.objects.labels]] = math.inf
            if misses.min(initial=math.inf) > _GRASP:
                return False
            self.held = self.items.pop(int(misses.argmin()))
        else:
            return False
        self._update()
        return True

    def _happen(self, event: Event, bodies: Floats) -> bool:
        if event.move is not None and event.to is not None and not self.move(event.move, event.to, bodies, event.yaw):
            return False
        if event.add is not None:
            added = Item("", event.add, _resting(event.add.position, event.add, self.items), event.add.yaw)
            if _lands_on_someone(added, bodies):
                return False
            self.items.append(self._made(event.add))
        if event.remove is not None:
            gone = self._named(event.remove)
            self.items = [item for item in self.items if item is not gone]
        self.said += [event.say] if event.say else []
        self._update()
        return True

    def _made(self, stated: ObjectSettings) -> Item:
        if stated.id in self._ids:
            raise InputError(f"world.objects: two objects have the id '{stated.id}'; give each its own")
        identity = stated.id or free_id(stated.label, self._ids)
        self._ids.add(identity)
        return Item(identity, stated, _resting(stated.position, stated, self.items), stated.yaw)

    def _named(self, name: str) -> Item | None:
        return next((item for item in self.items if name in (item.id, item.stated.label)), None)

    def _check_events(self, settings: WorldSettings) -> None:
        labels = [stated.label for stated in (*settings.objects, *(event.add for event in self._events if event.add))]
        ids = self._ids | {event.add.id for event in self._events if event.add and event.add.id}
        for index, event in enumerate(settings.events):
            name = event.move or event.remove
            if name is not None and name not in ids and labels.count(name) != 1:
                cure = "give the one meant an 'id'" if name in labels else suggest(name, sorted({*ids, *labels}))
                raise InputError(f"world.events.{index}: {labels.count(name)} objects are called '{name}'; {cure}")

    def _update(self) -> None:
        self.objects = as_objects(self.items)
        self.looks = [item.stated.look for item in self.items]
        furniture = footprints(self.objects)[is_furniture(self.objects)]
        if not np.array_equal(furniture, self._furniture):
            self._furniture, self.world = furniture, self._floor_plan.with_polygons(furniture)


def _resting(
    spot: tuple[float, float, float | None], stated: ObjectSettings, others: list[Item]
) -> tuple[float, float, float]:
    x, y, z = spot
    if z is None:
        around = as_objects(others)
        under = (distances_to_boxes(around, np.array([x, y])) == 0) & is_furniture(around)
        under &= around.sizes[:, :2].prod(axis=1) > 4 * stated.size[0] * stated.size[1]  # a chair goes beside a table
        z = (around.positions[under, 2] + around.sizes[under, 2] / 2).max(initial=0.0) + stated.size[2] / 2
    return float(x), float(y), float(z)


def _lands_on_someone(item: Item, bodies: Floats) -> bool:
    box = as_objects([item])
    return bool(is_furniture(box)[0]) and any(distances_to_boxes(box, body)[0] < body[2] + 0.1 for body in bodies)


def starting_graph(scenario: Scenario, seed: int) -> SceneGraph:
    """From a file, or else as a walk around each object would have left it, before anything was moved."""
    numbered = enumerate(scenario.world.rooms, 1)
    rooms = [Room(id=index, label=room.label, polygon=list(room.polygon)) for index, room in numbered]
    if scenario.scene.graph is not None:
        graph = SceneGraph.load(scenario.scene.graph)
        return graph if graph.rooms else SceneGraph.model_validate(dict(graph) | {"rooms": rooms})
    floor_plan = assets.world_for(scenario.world)
    sensor = ObjectSensor(scenario.sensors.objects, floor_plan.walls, seed)
    angles = np.arange(_VIEWS) * math.tau / _VIEWS
    objects = [
        SceneObject(
            id=item.id,
            label=item.stated.label,
            position=item.position,
            orientation=item.yaw,
            size=item.stated.size,
            embeddings=sensor.views(item.stated.label, item.stated.look, angles),
        )
        for item in (WorldObjects(scenario.world, floor_plan, seed).last_visit if scenario.scene.known else ())
    ]
    return SceneGraph(building=scenario.name, rooms=rooms, objects=objects)
