"""Rooms and objects as a scenario states them, and the geometry of an object's box."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from dynosim.core.arrays import Bools, Floats
from dynosim.core.records import Objects
from dynosim.core.settings import Coordinate, NonNegative, Point, Settings

_SMALLEST_FURNITURE = 0.3  # metres, along the box's longer side and in height
_ON_THE_FLOOR = 0.2


def _lifted(point: Any) -> Any:
    return [*point, None] if isinstance(point, list | tuple) and len(point) == 2 else point


# x, y and the height of the box's middle; without a height, it stands on whatever is there.
Spot = Annotated[
    tuple[Coordinate, Coordinate, Coordinate | None],
    BeforeValidator(_lifted, json_schema_input_type=Point | tuple[float, float, float | None]),
]
Name = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True), WithJsonSchema({"type": ["string", "number"]})]
_Side = Annotated[float, Field(gt=0, le=1000)]


class RoomSettings(Settings):
    label: Name
    polygon: tuple[Point, ...] = Field(min_length=3)


class ObjectSettings(Settings):
    label: Name
    position: Spot
    id: Name | None = None  # for events to name it by; the label will do where it is the only one
    size: tuple[_Side, _Side, _Side] = (0.15, 0.15, 0.1)
    yaw: Coordinate = 0.0
    look: Name = "1"  # objects of one label and look are identical
    spots: tuple[Spot, ...] = ()  # further places, among which it is moved at random
    move_rate: NonNegative = 0.0  # such moves per second


class Event(Settings):
    time: NonNegative = 0.0  # 0 is before the robot arrives
    add: ObjectSettings | None = None
    remove: Name | None = None
    move: Name | None = None
    to: Spot | None = None
    yaw: Coordinate | None = None
    say: str | None = None  # to the robot; words alone move nothing

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if sum(kind is not None for kind in (self.add, self.remove, self.move)) > 1:
            raise ValueError("an event has only one of 'add', 'remove' and 'move'; split it")
        if not (self.add or self.remove or self.move or self.say):
            raise ValueError("an event needs 'add', 'remove', 'move' or 'say'")
        if (self.move is None) != (self.to is None):
            raise ValueError("'move' and 'to' go together")
        return self


def is_furniture(objects: Objects) -> Bools:
    """Whether each is large enough, and near enough to the floor, to block the way."""
    sizes = objects.sizes
    large = np.minimum(sizes[:, :2].max(axis=1), sizes[:, 2]) >= _SMALLEST_FURNITURE
    return np.asarray(large & (objects.positions[:, 2] - sizes[:, 2] / 2 < _ON_THE_FLOOR))


def footprints(objects: Objects) -> Floats:
    """(N, 4, 2) corners."""
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * objects.sizes[:, None, :2] / 2
    turned = (corners[..., 0] + 1j * corners[..., 1]) * np.exp(1j * objects.yaws)[:, None]
    return objects.positions[:, None, :2] + np.stack([turned.real, turned.imag], axis=-1)


def distances_to_boxes(objects: Objects, point: Floats) -> Floats:
    """From above; 0 inside a box."""
    offsets = point[:2] - objects.positions[:, :2]
    local = (offsets[:, 0] + 1j * offsets[:, 1]) * np.exp(-1j * objects.yaws)
    outside = np.maximum(np.abs(np.column_stack([local.real, local.imag])) - objects.sizes[:, :2] / 2, 0.0)
    return np.asarray(np.hypot(*outside.T))
