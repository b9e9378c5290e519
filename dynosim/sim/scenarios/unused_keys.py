"""Warnings for keys that a scenario accepts, but that have no effect with its other settings."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

from pydantic import BaseModel

from dynosim.agents.models.registry import CROWD_MODELS
from dynosim.core.errors import warn
from dynosim.formats.maps import is_image
from dynosim.sim.scenarios.scenario import RobotSettings, Scenario


class _Rule(NamedTuple):
    keys: str  # keys or blocks, with spaces between
    is_used: Callable[[Scenario], Any]
    reason: str
    checks_files: bool = True  # False for the settings of alternatives, which a file may hold for --set to choose from


def _robot(scenario: Scenario) -> RobotSettings:
    return scenario.robot or RobotSettings()


def _uses_model(*names: str) -> Callable[[Scenario], bool]:
    """A user's model may read any key."""
    return lambda s: s.crowd.model in names or s.crowd.model not in (*CROWD_MODELS, "replay")


def _may_have_lidar(scenario: Scenario) -> bool:
    world, enabled = scenario.world, scenario.sensors.lidar.enabled
    return (
        bool(world.walls or world.doors or world.polygons or world.map or world.layout) if enabled is None else enabled
    )


_RULES = (
    _Rule(
        "world.map_resolution world.map_width world.map_min_wall",
        lambda s: s.world.map and is_image(s.world.map),
        "unless world.map is a plain image, such as a PNG",
    ),
    _Rule(
        "crowd.start_time crowd.episode crowd.frame_rate crowd.columns crowd.skip_bad_rows",
        lambda s: s.crowd.tracks,
        "on simulated people; it is for a recording in crowd.tracks",
    ),
    _Rule(
        "crowd.routes crowd.sinks crowd.min_trip crowd.speed crowd.tau crowd.warm_up",
        lambda s: not s.crowd.tracks,
        "on recorded people; it is for simulated ones",
    ),
    _Rule("crowd.reverse_at", lambda s: s.crowd.sources, "without crowd.sources"),
    _Rule("crowd.routes", lambda s: s.crowd.count[1], "while crowd.count is 0", False),
    _Rule("crowd.hsfm", _uses_model("hsfm", "pyminisim"), "unless crowd.model is hsfm or pyminisim", False),
    _Rule("crowd.orca", _uses_model("orca"), "unless crowd.model is orca", False),
    _Rule("crowd.calibrated", _uses_model("calibrated"), "unless crowd.model is calibrated", False),
    _Rule(
        "crowd.calibrated.robot_passing_gap crowd.calibrated.robot_crossing_gap crowd.calibrated.robot_space "
        "crowd.calibrated.robot_crossing_horizon crowd.calibrated.robot_effort crowd.calibrated.robot_variety",
        lambda s: s.crowd.calibrated.robot_gap is None,
        "while crowd.calibrated.robot_gap is set; set that to null",
    ),
    _Rule("crowd.prior crowd.choices", _uses_model("learned"), "unless crowd.model is learned", False),
    _Rule("robot.min_turning_radius", lambda s: _robot(s).kinematics == "car", "unless robot.kinematics is car", False),
    _Rule("robot.max_reverse_speed", lambda s: not _robot(s).holonomic, "on a holonomic robot; set max_speed", False),
    _Rule(
        "robot.min_trip",
        lambda s: (goal := _robot(s).goal) and not (goal.is_fixed and _robot(s).start.is_fixed),
        "unless the robot's start or goal is a box to draw from",
        False,
    ),
    _Rule(
        "sensors.clutter",
        lambda s: s.sensors.detector == "ideal",
        "with sensors.detector: lidar; it is for the ideal detector",
        False,
    ),
    _Rule(
        "sensors.field_of_view sensors.occlusion sensors.miss_rate",
        lambda s: s.sensors.detector == "ideal" or s.world.landmarks,
        "with sensors.detector: lidar; the lidar's keys are under sensors.lidar",
        False,
    ),
    _Rule(
        "sensors.lidar.beams sensors.lidar.range sensors.lidar.field_of_view sensors.lidar.height sensors.lidar.mount "
        "sensors.noise.lidar",
        _may_have_lidar,
        "while the lidar is off; set sensors.lidar.enabled=true",
        False,
    ),
    _Rule(
        "tracker.mapping",
        lambda s: not _robot(s).knows_floor_plan,
        "on a robot that knows the floor plan; set robot.knows_floor_plan=false",
        False,
    ),
    _Rule("tracker.start_doubt", lambda s: _robot(s).knows_floor_plan, "on a robot that makes its own map", False),
    _Rule("obstacles.range", lambda s: s.obstacles.enabled, "while obstacles.enabled is false", False),
    _Rule(
        "flow.method flow.cell flow.capacity flow.components flow.order flow.decay flow.smoothing flow.background "
        "flow.bins flow.sample_period flow.batch flow.horizon",
        lambda s: s.flow.enabled,
        "without a flow map; set flow.learn=true or flow.map",
        False,
    ),
    _Rule(
        "sensors.objects scene.graph scene.known scene.away scene.confirmations scene.threshold scene.place_spacing "
        "scene.bind_flow scene.stable_window",
        lambda s: s.has_scene_graph,
        "without a scene graph; set scene.enabled=true",
        False,
    ),
)


def warn_of_unused_keys(scenarios: Sequence[Scenario], changes: Iterable[str], *, in_files: bool = True) -> None:
    """Warn once of each key that none of the scenarios uses: among `changes`, and with `in_files` among their own."""
    changed, reasons = list(changes), dict[str, str]()
    users = [each for scenario in scenarios for each in scenario.per_robot() or [scenario]]
    for rule in (rule for rule in _RULES if not any(map(rule.is_used, users))):
        for key in rule.keys.split():
            is_in_file = in_files and rule.checks_files and any(_differs_from_default(s, key) for s in scenarios)
            given = [name for name in changed if f"{name}.".startswith(f"{key}.")] or [key] * is_in_file
            reasons = dict.fromkeys(given, rule.reason) | reasons
    for key, reason in reasons.items():
        warn(f"{key} has no effect {reason}")


def _differs_from_default(scenario: Scenario, key: str) -> bool:
    *path, name = key.split(".")
    block: BaseModel = reduce(getattr, path, scenario)
    return name in block.model_fields_set and getattr(block, name) != getattr(type(block)(), name)
