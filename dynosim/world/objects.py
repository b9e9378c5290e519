"""A scenario's rooms, objects and events, and the geometry of an object's box."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from dynosim.core.arrays import Bools, Floats
from dynosim.core.records import Objects
from dynosim.core.settings import Coordinate, NonNegative, Point, Settings

_MIN_FURNITURE_SIZE = 0.3  # metres, of the box's longer side and of its height
_MAX_FURNITURE_GAP = 0.2  # metres from the floor to the box; a higher object does not block the way


def _add_missing_height(point: Any) -> Any:
    return [*point, None] if isinstance(point, list | tuple) and len(point) == 2 else point


# x, y and the height of the box's centre. Without a height, the box rests on the floor or on furniture.
Spot = Annotated[
    tuple[Coordinate, Coordinate, Coordinate | None],
    BeforeValidator(_add_missing_height, json_schema_input_type=Point | tuple[float, float, float | None]),
]
Name = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True), WithJsonSchema({"type": ["string", "number"]})]
_Side = Annotated[float, Field(gt=0, le=1000)]


class RoomSettings(Settings):
    label: Name
    polygon: tuple[Point, ...] = Field(min_length=3)


class ObjectSettings(Settings):
    label: Name
    position: Spot
    id: Name | None = None  # for events to refer to; a unique label also works
    size: tuple[_Side, _Side, _Side] = (0.15, 0.15, 0.1)
    yaw: Coordinate = 0.0
    look: Name = "1"  # objects of one label and look are identical
    spots: tuple[Spot, ...] = ()  # other places, among which the object moves at random
    move_rate: NonNegative = 0.0  # random moves per second


class Event(Settings):
    time: NonNegative = 0.0  # 0 is before the robot arrives
    add: ObjectSettings | None = None
    remove: Name | None = None
    move: Name | None = None
    to: Spot | None = None
    yaw: Coordinate | None = None
    say: str | None = None  # a sentence for the robot; it does not move any object

    @model_validator(mode="after")
    def _check_one_action(self) -> Self:
        if sum(kind is not None for kind in (self.add, self.remove, self.move)) > 1:
            raise ValueError("an event has only one of 'add', 'remove' and 'move'; split it")
        if not (self.add or self.remove or self.move or self.say):
            raise ValueError("an event needs 'add', 'remove', 'move' or 'say'")
        if (self.move is None) != (self.to is None):
            raise ValueError("'move' and 'to' go together")
        return self


def is_furniture(objects: Objects) -> Bools:
    """Whether each object is large enough, and near enough to the floor, to block the way."""
    sizes = objects.sizes
    large = np.minimum(sizes[:, :2].max(axis=1), sizes[:, 2]) >= _MIN_FURNITURE_SIZE
    return np.asarray(large & (objects.positions[:, 2] - sizes[:, 2] / 2 < _MAX_FURNITURE_GAP))


def footprints(objects: Objects) -> Floats:
    """The corners (N, 4, 2) of each box on the floor."""
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * objects.sizes[:, None, :2] / 2
    turned = (corners[..., 0] + 1j * corners[..., 1]) * np.exp(1j * objects.yaws)[:, None]
    return objects.positions[:, None, :2] + np.stack([turned.real, turned.imag], axis=-1)


def distances_to_boxes(objects: Objects, point: Floats) -> Floats:
    """The horizontal distance from a point to each box; 0 inside a box."""
    offsets = point[:2] - objects.positions[:, :2]
    local = (offsets[:, 0] + 1j * offsets[:, 1]) * np.exp(-1j * objects.yaws)
    outside = np.maximum(np.abs(np.column_stack([local.real, local.imag])) - objects.sizes[:, :2] / 2, 0.0)
    return np.asarray(np.hypot(*outside.T))


def nearest_furniture(objects: Objects, point: Floats, reach: float) -> tuple[int, float] | None:
    """The row of the nearest piece of furniture and the distance to it, if that is under `reach`."""
    gaps = np.where(is_furniture(objects), distances_to_boxes(objects, point), np.inf)
    return (int(gaps.argmin()), float(gaps.min())) if gaps.min(initial=np.inf) < reach else None
