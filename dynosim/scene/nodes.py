"""The nodes of a scene graph, and the record of a change. Their fields are the keys of the JSON file."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from dynosim.core.arrays import Floats
from dynosim.core.settings import Coordinate, NonNegative, Point
from dynosim.formats.files import iso_seconds


def _parse_id(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("an id must be an integer or a string")
    return value


def _parse_embeddings(value: Any) -> Floats:
    try:
        views = np.array([] if value is None else value, dtype=float, ndmin=2)
    except (ValueError, TypeError, OverflowError):
        views = np.full(1, np.nan)
    if views.ndim != 2 or not np.all(np.abs(views) < 1e15):
        raise ValueError("give one list of finite numbers per view, all of one length")
    return views if views.size else np.empty((0, 0))


def _parse_timestamp(value: Any) -> Any:
    """ISO 8601 times count from 1970, in UTC where they name no zone."""
    return iso_seconds(value) if isinstance(value, str) and value[4:5] == "-" else value


def _check_rotation(value: tuple[float, ...]) -> tuple[float, ...]:
    if len(value) not in (3, 4):
        raise ValueError("give a yaw, [roll, pitch, yaw], or a quaternion [x, y, z, w]")
    return value


Id = Annotated[int | str, PlainValidator(_parse_id)]
Label = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
Position = tuple[Coordinate, Coordinate, Coordinate]
Size = tuple[NonNegative, NonNegative, NonNegative]
Embeddings = Annotated[np.ndarray, PlainValidator(_parse_embeddings), PlainSerializer(lambda views: views.tolist())]
Orientation = (
    float | Annotated[tuple[float, ...], AfterValidator(_check_rotation)] | dict[Literal["w", "x", "y", "z"], float]
)
Timestamp = Annotated[float, BeforeValidator(_parse_timestamp)]
Action = Literal["added", "moved", "removed"]
Source = Literal["perception", "action", "speech", "time", "user"]


class Node(BaseModel):
    """The base of all nodes. Unknown keys are kept, and saved again."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_null_fields(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}


class Room(Node):
    """A room and its outline, in metres."""

    id: Id
    label: Label
    polygon: list[Point] = Field(min_length=3)


class Door(Node):
    """An opening between two rooms, which are given by id."""

    rooms: tuple[Id, Id]
    position: Point


class Place(Node):
    """A point of free space that the robot can navigate by."""

    id: Id
    position: Point
    room: Id | None = None
    clearance: NonNegative = 0.0  # metres to the nearest wall
    heading: float = 0.0  # radians by which map corrections have rotated the place
    neighbours: list[Id] = Field(default_factory=list)


class View(Node):
    """Image files, relative to the graph's file."""

    image: str
    mask: str | None = None


class SceneObject(Node):
    """An object as an upright box, with its appearance and its history of moves. In metres, radians and seconds."""

    id: Id
    label: Label
    position: Position  # of the centre of its box
    room: Id | None = None
    orientation: Orientation = 0.0
    size: Size = (0.1, 0.1, 0.1)
    decay_rate: NonNegative | None = None  # per second; None: as for its label
    last_seen: Timestamp = 0.0
    embeddings: Embeddings = Field(default_factory=lambda: np.empty((0, 0)))
    views: list[View] = Field(default_factory=list)
    history: list[tuple[float, Coordinate, Coordinate, Coordinate]] = Field(default_factory=list)  # time, x, y, z
    located: bool = True  # False: only its room is known, and `position` is a guess
    doubted: bool = False  # unseen for so long that it has probably moved
    cluster: int | None = None  # shared by objects that look alike
    attributes: dict[str, Any] = Field(default_factory=dict)  # the user's own; shared within a cluster
    moves: int = Field(0, ge=0)  # the number of moves observed in `watched`
    watched: NonNegative = 0.0  # seconds of observation

    @property
    def yaw(self) -> float:
        """The rotation about the vertical axis in radians, for any form of `orientation`."""
        rotation = self.orientation
        if isinstance(rotation, float | int):
            return rotation
        if len(rotation) == 3 and isinstance(rotation, tuple):
            return rotation[2]
        x, y, z, w = (
            rotation if isinstance(rotation, tuple) else (rotation.get(axis, 0.0) for axis in ("x", "y", "z", "w"))
        )
        return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


class Change(Node):
    """One change to a scene graph, in MM-3DSGU's format for all sources. Rooms and objects are named by label.

    Args:
        action: `added`, `moved`, `removed`, or `doubted` for an object that has probably moved by now.
        object: The object's label.
        source_room: The room that the object was in.
        target_room: The room that the object is in now.
        support: The object that it stands on now.
        position: x, y and z of the centre of its box, in metres.
        size: The box's length, width and height, in metres.
        id: Which object of that label.
        source: `perception`, `action`, `speech`, `time` or `user`.
        time: In seconds, on the graph's clock.
        retracted: Later evidence showed that the change was a mistake, or one half of a move.
    """

    action: Action | Literal["doubted"]
    object: Label
    source_room: Label | None = None
    target_room: Label | None = None
    support: Label | None = None
    position: Position | None = None
    size: Size | None = None
    id: Id | None = None
    source: Source = "user"
    time: float = 0.0
    retracted: bool = False

    def __str__(self) -> str:
        rooms = (f" {word} {room}" for word, room in (("from", self.source_room), ("to", self.target_room)) if room)
        return f"{self.object} {self.action}{''.join(rooms)}"
