"""Finding planners, priors and crowd models by name: built in, installed, or `module:Class`."""

import importlib
import re
import sys
from collections.abc import Mapping
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from pathlib import Path
from typing import TypeVar

from dynosim.core.errors import DynosimError, InputError, suggest

Base = TypeVar("Base")


def load_class(name: str, *, kind: str, built_in: Mapping[str, str], base: type[Base]) -> type[Base]:
    """The class that `name` stands for. Packages register theirs in the group `dynosim.<kind>s`."""
    target = built_in.get(name) or (name if ":" in name else _installed(name, kind, built_in))
    module_name, _, class_name = target.partition(":")
    # A console script does not search the working folder, which is where users keep their own modules.
    if name not in built_in and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except DynosimError:
        raise
    except Exception as error:
        raise InputError(
            f"{kind} '{name}': importing '{module_name}' failed ({type(error).__name__}: {error}); "
            "the module must import cleanly from the working folder or an installed package"
        ) from error
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{kind} '{name}': '{module_name}' has no class '{class_name}' that derives from dynosim.{base.__name__}"
        )
    return found


def check_is_plugin(name: str, place: str) -> None:
    """Importing a module runs it. So one that a file names, and the user did not, must read as a plug-in first."""
    module_name, _, class_name = name.partition(":")
    spec, folders = None, [*sys.path, str(Path.cwd())]
    for part in module_name.split("."):
        spec = PathFinder.find_spec(part, folders)
        folders = list(spec.submodule_search_locations or ()) if spec else []
    source = Path(spec.origin).read_bytes() if spec and spec.origin and spec.origin.endswith(".py") else b""
    is_loaded = module_name in sys.modules
    if not is_loaded and not (
        b"dynosim" in source and re.search(rf"class\s+{re.escape(class_name)}\s*\(".encode(), source)
    ):
        raise InputError(
            f"{place}: no module '{module_name}' uses dynosim and defines '{class_name}', so nothing was imported; "
            "if you trust it, name it yourself with --set"
        )


def _installed(name: str, kind: str, built_in: Mapping[str, str]) -> str:
    installed = {entry.name: entry.value for entry in entry_points(group=f"dynosim.{kind.replace(' ', '_')}s")}
    if name not in installed:
        cure = suggest(name, [*built_in, *installed])
        raise InputError(f"unknown {kind} '{name}'; {cure} (your own is named module:Class)")
    return installed[name]
