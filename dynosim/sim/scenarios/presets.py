"""Presets of commercial robots. docs/robots.md cites the makers' documents, and marks our assumptions."""

import math
from collections.abc import Mapping
from typing import Any, Literal

from dynosim.core.robot import RobotModel
from dynosim.world.sensor_settings import SensorSettings

Preset = Literal["turtlebot3", "turtlebot4", "jackal", "tiago", "wheelchair"]


def _box(back: float, front: float, side: float) -> dict[str, Any]:
    return {"footprint": [[front, side], [-back, side], [-back, -side], [front, -side]]}


# No maker states these values, so all presets assume the same ones.
_ASSUMED = {"kinematics": "unicycle", "command_delay": 0.1, "velocity_lag": 0.1}
_LIMITS = ("max_speed", "max_reverse_speed", "max_turn_rate", "max_acceleration", "max_turn_acceleration")
_LIDAR = ("mount", "field_of_view", "range")
# For each preset: the shape, the values of `_LIMITS`, and the values of `_LIDAR`.
_PRESETS: dict[str, tuple[dict[str, Any], tuple[float, ...], tuple[Any, ...]]] = {
    # ROBOTIS TurtleBot3 Burger, with the LDS-02 lidar that it has had since 2022
    "turtlebot3": (_box(0.105, 0.041, 0.105), (0.22, 0.22, 2.84, 2.5, 3.2), ([-0.032, 0, 0], math.tau, 8.0)),
    # Clearpath TurtleBot 4, in its safe mode. Its lidar faces left
    "turtlebot4": ({"radius": 0.171}, (0.31, 0.31, 1.9, 0.9, 7.725), ([-0.04, 0, math.pi / 2], math.tau, 12.0)),
    # Clearpath Jackal, with a lidar on its front mount
    "jackal": (_box(0.256, 0.256, 0.208), (2.0, 2.0, 4.0, 20.0, 25.0), ([0.12, 0, 0], 4.71, 20.0)),
    # PAL Robotics TIAGo, on its PMB-2 base, with the limits of its ROS 2 controller
    "tiago": ({"radius": 0.275}, (1.0, 0.2, 1.05, 0.5, 1.05), ([0.202, 0, 0], 3.84, 25.0)),
    # WHILL Model CR, which turns about its rear axle
    "wheelchair": (_box(0.133, 0.745, 0.27), (0.567, 0.557, 0.8, 0.89, 1.8), ([0.6, 0, 0], 4.71, 20.0)),
}


def with_body(robot: dict[str, Any]) -> dict[str, Any]:
    """A `robot` block with its preset's values as defaults. The block's own radius replaces the preset's footprint."""
    if (name := _preset_name(robot)) is None:
        return robot
    shape, limits, _ = _PRESETS[name]
    has_shape = "radius" in robot or robot.get("footprint") is not None
    if "footprint" in robot and "footprint" in shape:  # footprint set to null: use the enclosing disc
        shape = {"radius": max(math.hypot(*corner) for corner in shape["footprint"])}
    body = _ASSUMED | dict(zip(_LIMITS, limits, strict=True)) | ({} if has_shape else shape)
    return body | robot | {"preset": name}


def with_lidar(scenario: dict[str, Any]) -> dict[str, Any]:
    """A scenario with its preset's lidar as the defaults of `sensors.lidar`."""
    name, sensors = _preset_name(scenario.get("robot")), scenario.get("sensors") or {}
    if name is None or not isinstance(sensors, Mapping) or not isinstance(own := sensors.get("lidar") or {}, Mapping):
        return scenario
    return scenario | {"sensors": {**sensors, "lidar": _lidar_of(name) | dict(own)}}


def sensors_of_other(
    shared: SensorSettings, first_preset: Preset | None, own: Mapping[str, Any], preset: Preset | None
) -> dict[str, Any]:
    """Another robot's `sensors` block: its own keys, over the scenario's, over its preset's lidar.

    The scenario's lidar keys count only where they differ from what the first robot would have had without them.
    """
    keys = shared.model_dump()
    unstated = SensorSettings.model_validate({"detector": shared.detector, "lidar": _lidar_of(first_preset)}).lidar
    same_view = {"detector": shared.detector, "lidar": {"field_of_view": shared.lidar.field_of_view}}
    defaults = unstated.model_dump() | {"beams": SensorSettings.model_validate(same_view).lidar.beams}
    keys["lidar"] = _lidar_of(preset) | {key: value for key, value in keys["lidar"].items() if value != defaults[key]}
    for key, value in own.items():
        keys[key] = keys[key] | dict(value) if isinstance(value, Mapping) and isinstance(keys.get(key), dict) else value
    return keys


def _lidar_of(preset: str | None) -> dict[str, Any]:
    return dict(zip(_LIDAR, _PRESETS[preset][2], strict=True)) if preset else {}


def drop_overridden_keys(overrides: Mapping[str, Any], scenario: dict[str, Any], time_limit: float) -> dict[str, Any]:
    """A scenario without the keys that would silently take precedence over `overrides`, which are applied later.

    A preset replaces the scenario's whole body and lidar. For a slower robot the time limit (the scenario's, or else
    `time_limit`) grows in proportion. A radius replaces a footprint.
    """
    robot = scenario.get("robot")
    if not isinstance(robot, Mapping):
        return scenario
    if (name := _preset_name({"preset": overrides.get("robot.preset")})) is None:
        return scenario | {"robot": _without(robot, ["footprint"])} if "robot.radius" in overrides else scenario
    scenario = scenario | {"robot": _without(robot, RobotModel.model_fields)}
    if isinstance(sensors := scenario.get("sensors"), Mapping) and isinstance(sensors.get("lidar"), Mapping):
        scenario["sensors"] = {**sensors, "lidar": _without(sensors["lidar"], _LIDAR)}
    before = with_body(dict(robot)).get("max_speed", RobotModel.model_fields["max_speed"].default)
    after, limit = overrides.get("robot.max_speed", _PRESETS[name][1][0]), scenario.get("time_limit", time_limit)
    has_an_end = (robot.get("goal") is not None or robot.get("tasks")) and not robot.get("loop")
    if has_an_end and all(isinstance(value, int | float) for value in (before, after, limit)) and 0 < after < before:
        scenario["time_limit"] = round(limit * before / after, 1)
    return scenario


def _preset_name(robot: Any) -> str | None:
    name = str(robot.get("preset")).lower() if isinstance(robot, Mapping) else None
    return name if name in _PRESETS else None


def _without(block: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    return {key: value for key, value in block.items() if key not in keys}
