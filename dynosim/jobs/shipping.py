"""Packing the files, modules and classes that an episode needs for a worker, and hashing their content.

A worker on a cluster shares no disk with this process. No worker can import a class that a notebook defines.
"""

import ast
import base64
import dis
import hashlib
import inspect
import io
import logging
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from importlib.util import resolve_name
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import yaml

from dynosim.core.errors import InputError
from dynosim.core.plugins import DEFINED_HERE
from dynosim.formats.files import read_bytes
from dynosim.formats.maps import map_files
from dynosim.formats.serialization import read_yaml_mapping
from dynosim.sim.scenarios.loading import files_of
from dynosim.sim.scenarios.scenario import Scenario

MODULES_FOLDER = "modules"  # in a bundle, holds the source files of plug-ins


@dataclass
class Bundle:
    """The files that some scenarios need."""

    files: dict[str, bytes] = field(default_factory=dict)  # by path within the bundle
    bundled_paths: dict[str, str] = field(default_factory=dict)  # from the local path to the path within the bundle

    def add_scenario(self, scenario: Scenario) -> None:
        for key, path in files_of(scenario.model_dump()).items():
            if str(path) not in self.bundled_paths:
                contents = _read_map_files(path) if key == "world.map" else _read_files(path)
                folder = digest(contents)
                self.files |= {f"{folder}/{name}": data for name, data in contents.items()}
                self.bundled_paths[str(path)] = folder if path.is_dir() else f"{folder}/{path.name}"
        for plugin in scenario.plugins:
            self.files |= {f"{MODULES_FOLDER}/{name}": data for name, data in _plugin_sources(plugin).items()}

    def unpack(self, folder: Path) -> None:
        for name, data in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)


def scenario_data(scenario: Scenario) -> dict[str, Any]:
    """The scenario as JSON data, to send to a worker or to store."""
    try:
        return scenario.model_dump(mode="json")
    except ValueError as error:
        raise InputError(
            f"{scenario.name}: a 'custom' setting cannot be sent to a worker ({error}); "
            "give numbers, text or lists, and make the object in your class's __init__"
        ) from None


def digest(contents: dict[str, bytes]) -> str:
    hashes = sorted(f"{name} {hashlib.sha256(data).hexdigest()}" for name, data in contents.items())
    return hashlib.sha256("\n".join(hashes).encode()).hexdigest()[:16]


def code_digest(plugin: str) -> str | None:
    """A hash of a user's class and the local modules that it uses. None for a built-in or installed plug-in."""
    files = _plugin_sources(plugin)
    files |= {"": fingerprint(plugin).encode()} if plugin in DEFINED_HERE else {}
    return digest(files) if files else None


def _plugin_sources(plugin: str) -> dict[str, bytes]:
    modules = {plugin.partition(":")[0]} if ":" in plugin else set()
    if plugin in DEFINED_HERE:
        modules = {part.__name__ for part in _class_dependencies(plugin) if isinstance(part, ModuleType)} - {"__main__"}
    return {name: data for module in modules for name, data in _source_files(module).items()}


def local_folder(module_name: str) -> Path | None:
    """The folder that a loaded module was imported from. None if it is installed."""
    module = sys.modules.get(module_name)
    if module is None or not getattr(module, "__file__", None) or _is_installed(Path(str(module.__file__))):
        return None
    path = Path(str(module.__file__)).resolve()
    return path.parents[module.__name__.count(".") + (path.name == "__init__.py")]


def _source_files(module_name: str) -> dict[str, bytes]:
    """The source of a loaded module that is not installed, and of the local modules that it imports."""
    if (root := local_folder(module_name)) is None:
        return {}
    found: dict[str, bytes] = {}
    pending = [sys.modules[module_name].__name__]
    while pending:
        for file in _files_of_module(pending.pop(), root):
            if (name := file.relative_to(root).as_posix()) not in found:
                found[name] = file.read_bytes()
                pending += _imports(found[name], package=".".join(file.relative_to(root).parts[:-1]))
    return found


def _is_installed(path: Path) -> bool:
    return any(path.is_relative_to(sysconfig.get_path(kind)) for kind in ("purelib", "platlib", "stdlib"))


def _files_of_module(name: str, root: Path) -> list[Path]:
    parts = name.split(".")
    packages = [root.joinpath(*parts[:depth], "__init__.py") for depth in range(1, len(parts) + 1)]
    files = [*packages, root.joinpath(*parts[:-1], f"{parts[-1]}.py")]
    return [] if parts[0] == "dynosim" else [file for file in files if file.is_file()]


def _imports(source: bytes, package: str) -> Iterable[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _read_files(path: Path) -> dict[str, bytes]:
    files = sorted(file for file in path.iterdir() if file.is_file()) if path.is_dir() else [path]
    return {file.name: file.read_bytes() for file in files}


def _read_map_files(path: Path) -> dict[str, bytes]:
    """A ROS map's image can be in any folder, so the YAML file is changed to name a copy in its own folder."""
    image = map_files(path)[-1]
    if image == path:
        return _read_files(path)
    description = yaml.safe_dump(read_yaml_mapping(path) | {"image": image.name})
    return {path.name: description.encode(), image.name: read_bytes(image)}


def pickle_class(name: str) -> str:
    """The class of that name and everything that it refers to, as a pickle in base 64."""
    kind = DEFINED_HERE[name]
    module = sys.modules.get(kind.__module__) if kind.__module__ != "__main__" else None
    if module is not None:
        cloudpickle.register_pickle_by_value(module)
    try:
        return base64.b64encode(cloudpickle.dumps(kind)).decode()
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker ({type(error).__name__}: {error}); "
            "open files and connections in its __init__, or move it into a module"
        ) from error
    finally:
        if module is not None:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(name: str) -> str:
    """A hash of a class's code and the values that it uses. Unlike a pickle, it is the same in every process."""
    parts = (part.__name__ if isinstance(part, ModuleType) else part for part in _class_dependencies(name))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _class_dependencies(name: str) -> Iterator[str | ModuleType]:
    """The modules that a class refers to, and its code and values as text."""
    home_module, pending = DEFINED_HERE[name].__module__, [DEFINED_HERE[name]]
    seen: dict[int, Any] = {}  # holds a reference to each value, so that Python does not reuse its id
    while pending:
        value: Any = pending.pop()
        if isinstance(value, str | bytes | int | float | complex | np.generic | PurePath | None):
            yield repr(value)
        elif id(value) not in seen:
            seen[id(value)] = value
            if isinstance(value, ModuleType):
                yield value
            elif isinstance(value, type | FunctionType) and value.__module__ not in (home_module, "__main__"):
                yield from (sys.modules.get(value.__module__, ""), value.__qualname__)
            else:
                pending += _referenced_values(value)


def _referenced_values(value: Any) -> list[Any]:
    if isinstance(value, type):
        members = vars(value).items()
        own = {key: part for key, part in members if not key.startswith(("__", "_abc")) or inspect.isfunction(part)}
        return [*value.__bases__, own]
    if isinstance(value, FunctionType):
        used = [value.__globals__[name] for name in _globals_read(value.__code__) if name in value.__globals__]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *used, *cells]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, np.ndarray) or (hasattr(value, "detach") and hasattr(value, "cpu")):  # or a tensor
        array = value if isinstance(value, np.ndarray) else value.detach().cpu().float().numpy()
        return array.ravel().tolist() if array.dtype == object else [hashlib.sha256(array.tobytes()).digest()]
    if isinstance(value, dict | list | tuple):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if is_dataclass(value):
        return [type(value), *(getattr(value, part.name, None) for part in fields(value))]
    if isinstance(value, logging.Logger | io.IOBase):  # their state depends on the process, not on the class
        return []
    if inspect.isfunction(wrapped := getattr(value, "__wrapped__", None)):  # wrapped by numba or a cache
        return [wrapped]
    return [type(value), getattr(value, "__dict__", None)]


def _globals_read(code: CodeType) -> list[str]:
    """Reads the bytecode, because `co_names` would count `belief.pose` as a use of a global variable `pose`."""
    return [
        *(step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")),
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _globals_read(inner)),
    ]
