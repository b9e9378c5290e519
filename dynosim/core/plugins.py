"""Finding planners, priors and crowd models by name: built in, installed, or `module:Class`."""

import importlib
import sys
from collections.abc import Mapping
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


def _installed(name: str, kind: str, built_in: Mapping[str, str]) -> str:
    installed = {entry.name: entry.value for entry in entry_points(group=f"dynosim.{kind.replace(' ', '_')}s")}
    if name not in installed:
        cure = suggest(name, [*built_in, *installed])
        raise InputError(f"unknown {kind} '{name}'; {cure} (your own is named module:Class)")
    return installed[name]
