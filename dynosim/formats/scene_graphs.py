"""Scene graph files: dynosim's JSON, and Spark-DSG's (from Hydra and Khronos), converted to dynosim's layout."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from dynosim.core.errors import InputError
from dynosim.formats.files import check_version, parse_json, read_text, write_text

VERSION = 1

# The (layer, partition) of each Spark-DSG layer, where the file has no `layer_names`.
_DEFAULT_LAYER_KEYS = {"OBJECTS": (2, 0), "PLACES": (3, 0), "MESH_PLACES": (3, 1), "ROOMS": (4, 0), "BUILDINGS": (5, 0)}
_NODE_SYMBOL = re.compile(r"[A-Za-z](\(\d+\)|\d+)")  # Hydra names a node after its id, as in O(12)
_MIN_PLACE_RADIUS = 0.3  # metres; gives a room an area even if its places state no clearance


def read_scene_graph(path: Path) -> dict[str, Any]:
    content = parse_json(read_text(path), path)
    if not isinstance(content, dict) or not {"nodes", "rooms", "objects"} & content.keys():
        raise InputError(f"{path}: is not a scene graph, which has 'rooms' and 'objects', or Spark-DSG's 'nodes'")
    if "nodes" in content and "objects" not in content:
        try:
            return _from_spark_dsg(content)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
            raise InputError(
                f"{path}: is not a complete Spark-DSG graph ({error!r:.80}); save it again as JSON"
            ) from None
    check_version(content.get("version", VERSION), VERSION, path)
    return content


def write_scene_graph(content: dict[str, Any], path: Path, *, overwrite: bool) -> None:
    """One node to a line, which keeps the file readable and its diffs small."""

    def format_value(value: Any) -> str:
        if not (isinstance(value, list) and value):
            return json.dumps(value)
        return "[\n" + ",\n".join(f"    {json.dumps(node)}" for node in value) + "\n  ]"

    body = ",\n".join(f"  {json.dumps(key)}: {format_value(value)}" for key, value in content.items())
    write_text(path, f"{{\n{body}\n}}\n", overwrite=overwrite)


def _from_spark_dsg(content: dict[str, Any]) -> dict[str, Any]:
    layers = {name: _layer_nodes(content, name) for name in _DEFAULT_LAYER_KEYS}
    layers["PLACES"] = layers["PLACES"] or layers["MESH_PLACES"]
    neighbours: dict[int, list[int]] = {}
    for edge in content.get("edges") or ():
        neighbours.setdefault(edge["source"], []).append(edge["target"])
        neighbours.setdefault(edge["target"], []).append(edge["source"])

    def neighbours_in(layer: str, identity: int) -> list[int]:
        return [other for other in neighbours.get(identity, ()) if other in layers[layer]]

    def room_of(identity: int) -> int | None:
        rooms = neighbours_in("ROOMS", identity)
        if identity in layers["OBJECTS"]:
            parents = neighbours_in("PLACES", identity) + neighbours_in("MESH_PLACES", identity)
            rooms += [room for place in parents for room in neighbours_in("ROOMS", place)]
        return rooms[0] if rooms else None

    places = [
        {
            "id": identity,
            "position": node["position"][:2],
            "room": room_of(identity),
            "clearance": max(node.get("distance", 0.0), 0.0),
            "neighbours": [other for other in neighbours_in("PLACES", identity) if other > identity],
        }
        for identity, node in layers["PLACES"].items()
    ]
    rooms = [
        {"id": identity, "label": _node_name(node, "room", identity), "polygon": _room_outline(node, places, identity)}
        for identity, node in layers["ROOMS"].items()
    ]
    doors = [
        {
            "rooms": (identity, other),
            "position": np.mean([layers["ROOMS"][i]["position"][:2] for i in (identity, other)], 0).tolist(),
        }
        for identity in layers["ROOMS"]
        for other in neighbours_in("ROOMS", identity)
        if other > identity
    ]
    objects = [_convert_object(identity, node, room_of(identity)) for identity, node in layers["OBJECTS"].items()]
    building = next(
        (_node_name(node, "building", identity) for identity, node in layers["BUILDINGS"].items()), "building"
    )
    return {"building": building, "rooms": rooms, "doors": doors, "places": places, "objects": objects}


def _layer_nodes(content: dict[str, Any], name: str) -> dict[int, dict[str, Any]]:
    """The attributes of a named layer's nodes, by id, each with its `label` if it has one.

    A layer is a number and a partition. The same number's other partitions hold other things, such as agents' poses
    beside the objects and mesh places beside the places.
    """
    key = (content.get("layer_names") or {}).get(name, _DEFAULT_LAYER_KEYS[name])
    key = (key["layer"], key["partition"]) if isinstance(key, dict) else (key, 0) if isinstance(key, int) else key
    labelspaces = (content.get("metadata") or {}).get("labelspaces") or {}
    pairs = labelspaces.get("_l{}p{}".format(*key)) or labelspaces.get(name) or ()
    classes = {int(number): label for number, label in dict(pairs).items()}
    nodes = {}
    for node in content["nodes"]:
        attributes = node["attributes"]
        is_agent = "timestamp" in node or "Agent" in attributes.get("type", "")  # older files have no partitions
        if (node["layer"], node.get("partition", 0)) == key and not is_agent:
            node_name = str(attributes.get("name") or "")
            is_named = node_name and not _NODE_SYMBOL.fullmatch(node_name)
            label = node_name if is_named else classes.get(attributes.get("semantic_label"))
            nodes[node["id"]] = attributes | {"label": label}
    return nodes


def _node_name(node: dict[str, Any], kind: str, identity: int) -> str:
    return str(node["label"] or node.get("name") or f"{kind} {identity & ((1 << 56) - 1)}")  # the top byte is a letter


def _convert_object(identity: int, node: dict[str, Any], room: int | None) -> dict[str, Any]:
    box = node.get("bounding_box") or {}
    if box.get("type", "AABB") in ("INVALID", None):
        box = {}
    # A node's position is the centroid of its mesh, which is not the middle of its box.
    size, centre = box.get("dimensions", [0.1] * 3), box.get("world_P_center") or node["position"]
    if "min" in box and "dimensions" not in box:
        size = np.subtract(box["max"], box["min"]).tolist()
        if box.get("type") == "AABB":  # only then are the corners in the world's frame
            centre = np.mean([box["min"], box["max"]], axis=0).tolist()
    return {
        "id": identity,
        "label": node["label"] or f"class {node.get('semantic_label', 0)}",
        "position": centre,
        "room": room,
        "orientation": box.get("world_R_center") or node.get("world_R_object") or 0.0,
        "size": [abs(side) for side in size],
        "last_seen": node.get("last_update_time_ns", 0) / 1e9,
        "embeddings": _view_embeddings(node.get("semantic_feature")),
    }


def _view_embeddings(feature: Any) -> Any:
    """The matrix is written row by row, and has a column for each view."""
    if not isinstance(feature, dict):
        return [feature] if feature else []
    return np.reshape(feature["data"], (feature["rows"], -1)).T if feature.get("data") else []


def _room_outline(room: dict[str, Any], places: list[dict[str, Any]], identity: int) -> list[list[float]]:
    """Spark-DSG's rooms have no outline, so use the convex hull of the free space around the room's places."""
    discs = [(place["position"], place["clearance"]) for place in places if place["room"] == identity]
    angles = np.arange(8) * np.pi / 4
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack(
        [centre + max(radius, _MIN_PLACE_RADIUS) * ring for centre, radius in discs or [(room["position"][:2], 1.0)]]
    )
    return list(points[scipy.spatial.ConvexHull(points).vertices].round(3).tolist())
