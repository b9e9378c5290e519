"""Loads scenarios from built-in names, YAML files and dictionaries."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core import seeds
from dynosim.core.errors import InputError, suggest, warn
from dynosim.core.plugins import Plugin, check_is_plugin, name_of
from dynosim.core.settings import validated
from dynosim.formats.maps import is_image
from dynosim.formats.serialization import parse_yaml, read_yaml_mapping
from dynosim.sim.scenarios.presets import drop_overridden_keys
from dynosim.sim.scenarios.scenario import Scenario, WorldSettings
from dynosim.world.layouts import draw_building

ScenarioLike = Scenario | str | Path | Mapping[str, Any]

# The keys that name a file. Where a key may also hold a name, the value is the suffix that marks a file.
FILE_KEYS = dict.fromkeys(("world.map", "crowd.tracks", "flow.map", "scene.graph"), "")
FILE_KEYS |= dict.fromkeys(("planner", "prior", "crowd.prior"), ".onnx")
PLUGIN_KEYS = ("planner", "prior", "perception", "crowd.model", "crowd.prior")

_PACKAGE = Path(__file__).parents[2]
# A wheel has the built-in scenarios inside the package, and a checkout has them beside it.
_BUILT_IN = _PACKAGE / "scenarios" if (_PACKAGE / "scenarios").is_dir() else _PACKAGE.parent / "scenarios"


def load_scenario(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a scenario, with dotted keys changed: `load_scenario("crossing", {"crowd.count": 15})`.

    Args:
        source: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        overrides: Values by dotted key. A planner, prior, estimator or crowd model may be given as its class.

    Paths in a file are relative to that file; all others, to the working folder.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    if isinstance(source, Scenario):
        data, label = source.model_dump(mode="json", exclude_unset=True), source.name
    elif isinstance(source, Mapping):
        data, label = dict(source), "scenario"
    else:
        if is_image(path := _path_of(source)):
            raise InputError(
                f"{source}: is an image; name it in a scenario, as world: {{map: {path.name}, map_width: 20}}"
            )
        data, label = _with_absolute_paths({"name": path.stem, **read_yaml_mapping(path)}, path.parent), str(source)
        for key in (key for key in _plugin_keys(data) if key not in (overrides or {})):
            if isinstance(name := value_at(data, key), str) and ":" in name and not name.lower().endswith(".onnx"):
                check_is_plugin(name, f"{label}: {key}")
    data = drop_overridden_keys(overrides or {}, data, Scenario.model_fields["time_limit"].default)
    for key, value in (overrides or {}).items():
        data = _with_key(data, key.split("."), without_numpy(value), key)
    for key in _plugin_keys(data):
        if isinstance(kind := value_at(data, key), type):
            data = _with_key(data, key.split("."), name_of(kind), key)
        elif isinstance(kind, Plugin):
            raise InputError(f"{key}: give the class {type(kind).__name__} itself; each episode makes its own instance")
    return validated(Scenario, _with_absolute_paths(data, Path.cwd()), label)


def with_layout(scenario: Scenario, seed: int) -> Scenario:
    """The scenario with its `world.layout` generated for `seed`, as walls, polygons and objects."""
    if scenario.world.layout is None:
        return scenario
    own, drawn = scenario.world.model_dump(), draw_building(scenario.world.layout, seeds.stream(seed, "layout"))
    world = own | {key: [*own[key], *more] for key, more in asdict(drawn).items()} | {"layout": None}
    return scenario.model_copy(update={"world": WorldSettings.model_validate(world)})


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse `a.b=value` strings, whose values are YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {assignment}: write key=value, as in crowd.count=15")
        if key.strip() in overrides:
            warn(f"--set {key.strip()} is given twice, so the last is used; to compare values, use evaluate's --vary")
        overrides[key.strip()] = parse_yaml(value, f"--set {key}")
    return overrides


def files_of(data: Mapping[str, Any]) -> dict[str, Path]:
    """The files that a scenario's plain data names, by key."""
    keys = (*FILE_KEYS, *_plugin_keys(data))
    return {key: Path(value) for key in keys if is_file_setting(key, value := value_at(data, key))}


def is_file_setting(key: str, value: Any) -> bool:
    key = "planner" if key.startswith("other_robots.") and key.endswith(".planner") else key
    is_text = key in FILE_KEYS and isinstance(value, str | Path) and bool(str(value))
    return is_text and str(value).lower().endswith(FILE_KEYS[key])


def dotted(block: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested blocks to dotted keys, so that setting one key of a block keeps the block's other keys."""
    flat: dict[str, Any] = {}
    for key, value in block.items():
        is_place = str(key).rpartition(".")[2] in ("start", "goal")  # a place is replaced as a whole
        is_block = isinstance(value, Mapping) and value and not is_place
        flat |= dotted(value, f"{prefix}{key}.") if is_block else {f"{prefix}{key}": value}
    return flat


def without_numpy(value: Any) -> Any:
    """Convert a NumPy scalar to a Python number, which a scenario can validate and store."""
    return value.item() if isinstance(value, np.generic) else value


def with_files(data: dict[str, Any], replacement: Callable[[Path], Path | str]) -> dict[str, Any]:
    """A copy of a scenario's plain data, with each file's path replaced."""
    for key, path in files_of(data).items():
        data = _with_key(data, key.split("."), str(replacement(path)), key)
    return data


def value_at(data: Any, key: str) -> Any:
    """The value at a dotted key, or None."""
    for part in key.split("."):
        data = dict(zip(map(str, range(len(data))), data, strict=True)) if isinstance(data, list | tuple) else data
        data = data.get(part) if isinstance(data, Mapping) else None
    return data


def _plugin_keys(data: Mapping[str, Any]) -> list[str]:
    others = data.get("other_robots")
    count = len(others) if isinstance(others, list | tuple) else 0
    return [*PLUGIN_KEYS, *(f"other_robots.{index}.planner" for index in range(count))]


def _path_of(source: str | Path) -> Path:
    path = Path(source)
    if isinstance(source, str) and source in built_in_scenarios() | in_suites():
        return built_in_path(source)
    looks_like_a_name = isinstance(source, str) and not path.suffix and len(path.parts) == 1
    return built_in_path(str(source)) if looks_like_a_name and not path.is_file() else path


def _with_absolute_paths(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    return with_files(data, lambda path: (folder / path.expanduser()).absolute())


def _with_key(data: Any, parts: list[str], value: Any, key: str) -> Any:
    """A copy with one value changed. Copying protects the caller's data, and blocks shared by a YAML alias."""
    if not parts:
        return value
    head = parts[0]
    if isinstance(data, list | tuple):
        if not head.isdecimal() or int(head) >= len(data):
            raise InputError(f"cannot set {key}: '{head}' is not an index into a list of {len(data)}")
        return [_with_key(item, parts[1:], value, key) if i == int(head) else item for i, item in enumerate(data)]
    if data is not None and not isinstance(data, Mapping):
        raise InputError(f"cannot set {key}: what comes before '{head}' is a value, not a block")
    return {**(data or {}), head: _with_key((data or {}).get(head), parts[1:], value, key)}


def built_in_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.yaml"))}


def built_in_path(name: str) -> Path:
    """The file of a built-in scenario. A suite's scenarios are named `suite/name`."""
    known = built_in_scenarios() | in_suites()
    if name not in known:
        raise InputError(f"'{name}' is not a built-in scenario or a file; {suggest(name, known)}")
    return known[name]


def in_suites() -> dict[str, Path]:
    """The files of all suites' scenarios, by name. A suite is a folder of built-in scenarios."""
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(_BUILT_IN.glob("*/*.yaml"))}


def suite_scenarios(suite: str | None) -> list[str]:
    names = [name for name in in_suites() if name.startswith(f"{suite}/")]
    if suite is not None and not names:
        raise InputError(f"unknown suite '{suite}'; {suggest(suite, {name.partition('/')[0] for name in in_suites()})}")
    return names
