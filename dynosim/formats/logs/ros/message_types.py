"""The standard messages' layouts, from rosbags. A bag's own definitions are not needed for these."""

import struct
from functools import cache
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from dynosim.formats.logs.ros.bag_files import Channel

TF = "tf2_msgs/msg/TFMessage"
SCANS = {"LaserScan": "sensor_msgs/msg/LaserScan", "MultiEchoLaserScan": "sensor_msgs/msg/MultiEchoLaserScan"}
TYPES = {**SCANS, "Odometry": "nav_msgs/msg/Odometry", "TFMessage": TF, "tfMessage": TF}


@cache
def typestore(ros1: bool) -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TF not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF))
    return store


def decode_message(channel: Channel, data: bytes) -> Any:
    """Raises a ValueError if the bytes are not a message of the channel's type."""
    store = typestore(channel.ros1)
    try:
        return (store.deserialize_ros1 if channel.ros1 else store.deserialize_cdr)(data, TYPES[channel.kind])
    except (SerdeError, AssertionError, IndexError, ValueError, struct.error):
        raise ValueError("it is damaged") from None


def encode_message(kind: str, fields: dict[str, Any], *, ros1: bool) -> bytes:
    """A message of the type `kind`. Fields that are left out are zero, or empty."""
    store = typestore(ros1)
    return bytes((store.serialize_ros1 if ros1 else store.serialize_cdr)(_build_message(store, kind, fields), kind))


def _build_message(store: Typestore, kind: str, fields: dict[str, Any]) -> Any:
    values: dict[str, Any] = {}
    layout: Any = store.fielddefs[kind][1]
    for name, (form, detail) in layout:
        given = fields.get(name)
        if form == Nodetype.NAME:
            values[name] = _build_message(store, detail, given or {})
        elif form == Nodetype.BASE:
            values[name] = given or ("" if detail[0] == "string" else 0)
        elif detail[0][0] == Nodetype.NAME:
            values[name] = [_build_message(store, detail[0][1], item) for item in given or ()]
        else:
            length = detail[1] if form == Nodetype.ARRAY else 0
            values[name] = np.zeros(length, detail[0][1][0]) if given is None else given
    return store.types[kind](**values)
