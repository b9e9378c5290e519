"""Scene graph files: our own JSON, and Spark-DSG's, as plain data in our layout."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from dynosim.core.errors import InputError
from dynosim.formats.files import check_version, parse_json, read_text, write_text

VERSION = 1
_OBJECTS, _PLACES, _ROOMS, _BUILDINGS = 2, 3, 4, 5  # Spark-DSG's layers
_ROOM_MARGIN = 0.3  # metres, around a place that states no clearance


def read_scene_graph(path: Path) -> dict[str, Any]:
    content = parse_json(read_text(path), path)
    if not isinstance(content, dict) or not {"nodes", "rooms", "objects"} & content.keys():
        raise InputError(f"{path}: is not a scene graph, which has 'rooms' and 'objects', or Spark-DSG's 'nodes'")
    if "nodes" in content and "objects" not in content:
        try:
            return _from_spark_dsg(content)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
            raise InputError(f"{path}: is not a whole Spark-DSG graph ({error!r:.80}); save it again as JSON") from None
    check_version(content.get("version", VERSION), VERSION, path)
    return content


def write_scene_graph(content: dict[str, Any], path: Path, *, overwrite: bool) -> None:
    """One node to a line, which keeps the file readable and its differences small."""

    def dumped(value: Any) -> str:
        if not (isinstance(value, list) and value):
            return json.dumps(value)
        return "[\n" + ",\n".join(f"    {json.dumps(node)}" for node in value) + "\n  ]"

    body = ",\n".join(f"  {json.dumps(key)}: {dumped(value)}" for key, value in content.items())
    write_text(path, f"{{\n{body}\n}}\n", overwrite=overwrite)


def _from_spark_dsg(content: dict[str, Any]) -> dict[str, Any]:
    layers: dict[int, dict[int, Any]] = {layer: {} for layer in (_OBJECTS, _PLACES, _ROOMS, _BUILDINGS)}
    for node in content["nodes"]:
        # Agents' poses share the objects' layer.
        is_agent = "timestamp" in node or "Agent" in node["attributes"].get("type", "")
        if node["layer"] in layers and not is_agent:
            layers[node["layer"]][node["id"]] = node["attributes"]
    linked: dict[int, list[int]] = {}
    for edge in content.get("edges") or ():
        linked.setdefault(edge["source"], []).append(edge["target"])
        linked.setdefault(edge["target"], []).append(edge["source"])

    def within(layer: int, identity: int) -> list[int]:
        return [other for other in linked.get(identity, ()) if other in layers[layer]]

    def room_of(identity: int) -> int | None:
        through_places = [room for place in within(_PLACES, identity) for room in within(_ROOMS, place)]
        return next(iter(within(_ROOMS, identity) or (through_places if identity in layers[_OBJECTS] else ())), None)

    places = [
        {
            "id": identity,
            "position": node["position"][:2],
            "room": room_of(identity),
            "clearance": max(node.get("distance", 0.0), 0.0),
            "neighbours": [other for other in within(_PLACES, identity) if other > identity],
        }
        for identity, node in layers[_PLACES].items()
    ]
    rooms = [
        {"id": identity, "label": _name(node, "room", identity), "polygon": _hull(node, places, identity)}
        for identity, node in layers[_ROOMS].items()
    ]
    doors = [
        {
            "rooms": (identity, other),
            "position": np.mean([layers[_ROOMS][i]["position"][:2] for i in (identity, other)], 0).tolist(),
        }
        for identity in layers[_ROOMS]
        for other in within(_ROOMS, identity)
        if other > identity
    ]
    objects = [_object(identity, node, room_of(identity)) for identity, node in layers[_OBJECTS].items()]
    building = next((_name(node, "building", identity) for identity, node in layers[_BUILDINGS].items()), "building")
    return {"building": building, "rooms": rooms, "doors": doors, "places": places, "objects": objects}


def _name(node: dict[str, Any], kind: str, identity: int) -> str:
    return str(node.get("name") or f"{kind} {identity & ((1 << 56) - 1)}")  # the top byte is a letter


def _object(identity: int, node: dict[str, Any], room: int | None) -> dict[str, Any]:
    box, name = node.get("bounding_box") or {}, node.get("name") or ""
    # Hydra names an object after its id, as in O(12). Its class is then known by number alone.
    is_named = name and not (name.endswith(")") and name[1:2] == "(")
    size = box.get("dimensions") or np.subtract(box.get("max", [0.1] * 3), box.get("min", [0.0] * 3)).tolist()
    feature = node.get("semantic_feature")
    views: Any = (
        np.reshape(feature["data"], (-1, feature["rows"])) if isinstance(feature, dict) and feature.get("rows") else []
    )
    return {
        "id": identity,
        "label": name if is_named else f"class {node.get('semantic_label', 0)}",
        "position": node["position"],
        "room": room,
        "orientation": box.get("world_R_center") or node.get("world_R_object") or 0.0,
        "size": [abs(side) for side in size],
        "last_seen": node.get("last_update_time_ns", 0) / 1e9,
        "embeddings": views,
    }


def _hull(room: dict[str, Any], places: list[dict[str, Any]], identity: int) -> list[list[float]]:
    """Spark-DSG's rooms have no outline, so they get that of the free space around their places."""
    discs = [(place["position"], place["clearance"]) for place in places if place["room"] == identity]
    angles = np.arange(8) * np.pi / 4
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    rims = np.vstack(
        [centre + max(radius, _ROOM_MARGIN) * ring for centre, radius in discs or [(room["position"][:2], 1.0)]]
    )
    return list(rims[scipy.spatial.ConvexHull(rims).vertices].round(3).tolist())
