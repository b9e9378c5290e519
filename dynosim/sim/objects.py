"""The true objects, moved by events, at random or by the robot; and the robot's initial scene graph of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dynosim.agents.behaviour.placement import BlockedPlaceError
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import to_world
from dynosim.core.records import Manipulation, Objects
from dynosim.scene.graph import SceneGraph
from dynosim.scene.labels import normalise_label, unused_id
from dynosim.scene.nodes import Room, SceneObject
from dynosim.sensors.objects import ObjectSensor
from dynosim.sim import assets
from dynosim.sim.scenarios.scenario import Scenario, WorldSettings
from dynosim.world.objects import Event, ObjectSettings, distances_to_boxes, footprints, is_furniture, nearest_furniture
from dynosim.world.world import World

_GRASP_TOLERANCE = 0.35  # metres of error in the object's position that a pick tolerates

_INITIAL_VIEWS = 8  # embeddings per object in the initial graph, from evenly spaced angles


@dataclass(frozen=True, slots=True)
class Item:
    id: str
    settings: ObjectSettings
    position: tuple[float, float, float]
    yaw: float


@dataclass(slots=True)
class Hand:
    """One robot's gripper."""

    held: Item | None = None
    last_placed: Item | None = None


def as_objects(items: list[Item]) -> Objects:
    return Objects(
        tuple(item.id for item in items),
        tuple(item.settings.label for item in items),
        np.array([item.position for item in items]).reshape(-1, 3),
        np.array([item.yaw for item in items], dtype=float),
        np.array([item.settings.size for item in items]).reshape(-1, 3),
    )


class WorldObjects:
    def __init__(self, world: WorldSettings, floor_plan: World, seed: int) -> None:
        self.items: list[Item] = []
        self.sentences: list[str] = []  # all that events have said so far
        self._floor_plan, self._rng = floor_plan, seeds.stream(seed, "furnishing")
        self._ids: set[str] = set()
        for settings in world.objects:
            self.items.append(self._make_item(settings))
        self.initial_items = list(self.items)
        self._events = sorted(world.events, key=lambda event: event.time)
        self._check_events(world)
        self._furniture: Floats = np.empty((0, 4, 2))
        self.world = floor_plan
        self._update()
        self.advance(0.0, 0.0, np.empty((0, 3)))

    @property
    def may_change(self) -> bool:
        """Whether `advance` has anything to do."""
        return bool(self._events) or any(item.settings.move_rate for item in self.items)

    def advance(self, time: float, dt: float, bodies: Floats) -> None:
        """Apply due events and random moves. Furniture waits until its place is clear of `bodies` (x, y, radius)."""
        due = [event for event in self._events if event.time <= time + 1e-9]
        self._events = [event for event in due if not self._apply_event(event, bodies)] + self._events[len(due) :]
        for item in [item for item in self.items if item.settings.move_rate and item.settings.spots]:
            chance, choice = self._rng.random(2)  # always draw both, so that later draws do not depend on `bodies`
            places = (item.settings.position, *item.settings.spots)
            spots = [spot for spot in places if math.dist(spot[:2], item.position[:2]) > 1e-6]
            if spots and chance < item.settings.move_rate * dt:
                self.move(item.id, spots[int(choice * len(spots))], bodies)

    def describe_obstacle(self, point: Floats) -> str | None:
        """Words such as "inside the chair at (3, 0.4)", if furniture is nearer to `point` than any wall."""
        if (nearest := nearest_furniture(self.objects, point, self._floor_plan.clearance(point))) is None:
            return None
        item, gap = self.items[nearest[0]], nearest[1]
        name = f"the {item.settings.label} at ({item.position[0]:g}, {item.position[1]:g})"
        return f"{gap:.2f} m from {name}, which is too close" if gap else f"inside {name}"

    def naming_furniture(self, error: BlockedPlaceError) -> InputError:
        """The error, or a more exact one if it is furniture that blocks the place."""
        obstacle = self.describe_obstacle(error.point)
        return error if obstacle is None else InputError(f"{error.subject} is {obstacle}; move one of them")

    def move(
        self, name: str, spot: tuple[float, float, float | None], bodies: Floats, yaw: float | None = None
    ) -> bool:
        """Move an object. Return False if someone is in the way."""
        item = self._find_item(name)
        if item is None:
            return True  # removed, or held by the robot
        others = [other for other in self.items if other is not item]
        position = _resting_position(spot, item.settings, others)
        moved = replace(item, position=position, yaw=item.yaw if yaw is None else yaw)
        if _overlaps_someone(moved, bodies):
            return False
        self.items = [moved if other is item else other for other in self.items]
        self._update()
        return True

    def handle(self, manipulation: Manipulation, hand: Hand, pose: Floats, radius: float, reach: float) -> bool:
        """Pick or place an object. Return whether that succeeded."""
        point = to_world(pose, manipulation.position)
        if not self._floor_plan.line_is_clear(pose, point):
            return False
        if manipulation.kind == "place" and hand.held is not None:
            position = _resting_position((point[0], point[1], None), hand.held.settings, self.items)
            item = replace(hand.held, position=position)
            if _overlaps_someone(item, np.array([[pose[0], pose[1], radius]])):
                return False
            self.items, hand.held, hand.last_placed = [*self.items, item], None, item
        elif manipulation.kind == "pick" and hand.held is None:
            errors = np.hypot(*(self.objects.positions[:, :2] - point).T)
            errors[distances_to_boxes(self.objects, pose) > reach] = math.inf
            errors[[normalise_label(label) != normalise_label(manipulation.label) for label in self.objects.labels]] = (
                math.inf
            )
            if errors.min(initial=math.inf) > _GRASP_TOLERANCE:
                return False
            hand.held = self.items.pop(int(errors.argmin()))
        else:
            return False
        self._update()
        return True

    def _apply_event(self, event: Event, bodies: Floats) -> bool:
        """Apply an event. Return False if it must wait because someone is in the way."""
        if event.move is not None and event.to is not None and not self.move(event.move, event.to, bodies, event.yaw):
            return False
        if event.add is not None:
            added = Item("", event.add, _resting_position(event.add.position, event.add, self.items), event.add.yaw)
            if _overlaps_someone(added, bodies):
                return False
            self.items.append(self._make_item(event.add))
        if event.remove is not None:
            gone = self._find_item(event.remove)
            self.items = [item for item in self.items if item is not gone]
        self.sentences += [event.say] if event.say else []
        self._update()
        return True

    def _make_item(self, settings: ObjectSettings) -> Item:
        if settings.id in self._ids:
            raise InputError(f"world.objects: two objects have the id '{settings.id}'; give each its own")
        identity = settings.id or unused_id(settings.label, self._ids)
        self._ids.add(identity)
        return Item(identity, settings, _resting_position(settings.position, settings, self.items), settings.yaw)

    def _find_item(self, name: str) -> Item | None:
        return next((item for item in self.items if name in (item.id, item.settings.label)), None)

    def _check_events(self, world: WorldSettings) -> None:
        labels = [settings.label for settings in (*world.objects, *(event.add for event in self._events if event.add))]
        ids = self._ids | {event.add.id for event in self._events if event.add and event.add.id}
        for index, event in enumerate(world.events):
            name = event.move or event.remove
            if name is not None and name not in ids and labels.count(name) != 1:
                cure = "give the intended object an 'id'" if name in labels else suggest(name, sorted({*ids, *labels}))
                raise InputError(f"world.events.{index}: {labels.count(name)} objects are called '{name}'; {cure}")

    def _update(self) -> None:
        self.objects = as_objects(self.items)
        self.looks = [item.settings.look for item in self.items]
        furniture = footprints(self.objects)[is_furniture(self.objects)]
        if not np.array_equal(furniture, self._furniture):
            self._furniture, self.world = furniture, self._floor_plan.with_polygons(furniture)


def _resting_position(
    spot: tuple[float, float, float | None], settings: ObjectSettings, others: list[Item]
) -> tuple[float, float, float]:
    """The position of a box's centre. Without a height, the box rests on much larger furniture or on the floor."""
    x, y, z = spot
    if z is None:
        around = as_objects(others)
        under = (distances_to_boxes(around, np.array([x, y])) == 0) & is_furniture(around)
        under &= around.sizes[:, :2].prod(axis=1) > 4 * settings.size[0] * settings.size[1]  # no chair on a table
        z = (around.positions[under, 2] + around.sizes[under, 2] / 2).max(initial=0.0) + settings.size[2] / 2
    return float(x), float(y), float(z)


def _overlaps_someone(item: Item, bodies: Floats) -> bool:
    box = as_objects([item])
    return bool(is_furniture(box)[0]) and any(distances_to_boxes(box, body)[0] < body[2] + 0.1 for body in bodies)


def starting_graph(scenario: Scenario, seed: int) -> SceneGraph:
    """The robot's initial scene graph: from a file, or from views of each object before any event."""
    numbered = enumerate(scenario.world.rooms, 1)
    rooms = [Room(id=index, label=room.label, polygon=list(room.polygon)) for index, room in numbered]
    if scenario.scene.graph is not None:
        graph = SceneGraph.load(scenario.scene.graph)
        return graph if graph.rooms else SceneGraph.model_validate(dict(graph) | {"rooms": rooms})
    floor_plan = assets.world_for(scenario.world)
    sensor = ObjectSensor(scenario.sensors.objects, floor_plan.walls, seed)
    angles = np.arange(_INITIAL_VIEWS) * math.tau / _INITIAL_VIEWS
    objects = [
        SceneObject(
            id=item.id,
            label=item.settings.label,
            position=item.position,
            orientation=item.yaw,
            size=item.settings.size,
            embeddings=sensor.views(item.settings.label, item.settings.look, angles),
        )
        for item in (WorldObjects(scenario.world, floor_plan, seed).initial_items if scenario.scene.known else ())
    ]
    return SceneGraph(building=scenario.name, rooms=rooms, objects=objects)
