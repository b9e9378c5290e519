"""Plug-ins: finding their classes by name (built in, installed, or `module:Class`), and making them."""

import importlib
import inspect
import re
import sys
from collections.abc import Mapping
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Generic, TypeVar

from dynosim.core.errors import DynosimError, InputError, suggest

Base = TypeVar("Base")
Context = TypeVar("Context")

DEFINED_HERE: dict[str, type] = {}  # by name, the classes given to us that no other process could import


class Plugin(Generic[Context]):
    """The base of planners, priors, estimators and crowd models. Each episode makes a new instance.

    A subclass's `__init__` may take the context, keyword parameters of its own, or both. `self.context` is set by then.
    """

    context: Context

    def __init__(self, context: Context | None = None) -> None:
        if context is not None:
            self.context = context


def create(kind: type[Base], context: object, custom: Mapping[str, Any], block: str) -> Base:
    """An instance, with the keyword parameters that it declares taken from the scenario's `<block>.custom`."""
    declared = list(inspect.signature(kind.__init__).parameters.values())[1:]
    given = _parameters_for(kind, custom)
    takes_context = bool(declared) and _is_context(declared[0], given)
    own = {each.name: each for each in declared[takes_context:] if each.kind != each.VAR_POSITIONAL}
    keywords = _keywords(kind, own, given, f"{block}.custom")
    instance = kind.__new__(kind)
    object.__setattr__(instance, "context", context)  # even on a frozen dataclass
    kind.__init__(instance, *[context][:takes_context], **keywords)
    return instance


def declared_parameters(kind: type) -> dict[str, inspect.Parameter]:
    """The parameters of a class's `__init__` that a `custom` block can set."""
    declared = list(inspect.signature(kind.__init__).parameters.values())[1:]  # type: ignore[misc]
    own = [each for each in declared if each.kind != each.VAR_POSITIONAL and not _is_named_as_context(each)]
    is_bare = all(each.kind == each.VAR_KEYWORD for each in own)  # see `_keywords`
    return {} if is_bare else {each.name: each for each in own}


def _parameters_for(kind: type, custom: Mapping[str, Any]) -> dict[str, Any]:
    """A block under a class's name is for that class alone, so that several can be compared in one run."""
    blocks = {key: value for key, value in custom.items() if key[:1].isupper() and isinstance(value, Mapping)}
    return {key: value for key, value in custom.items() if key not in blocks} | dict(blocks.get(kind.__name__, {}))


def _is_context(first: inspect.Parameter, given: Mapping[str, Any]) -> bool:
    if first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD):
        return False
    if _is_named_as_context(first):
        return True
    is_plain = first.annotation in (int, float, str, bool, "int", "float", "str", "bool")
    return first.default is first.empty and not is_plain and first.name not in given


def _is_named_as_context(parameter: inspect.Parameter) -> bool:
    return parameter.name in ("context", "ctx") or "Context" in str(parameter.annotation)


def _keywords(kind: type, own: Mapping[str, inspect.Parameter], given: Mapping[str, Any], place: str) -> dict[str, Any]:
    named = {name: each for name, each in own.items() if each.kind != each.VAR_KEYWORD}
    if named and len(named) == len(own) and not reads(kind, "custom"):
        for key in given.keys() - named.keys():
            raise InputError(f"{place}.{key}: {kind.__name__} has no such parameter; {suggest(key, named)}")
    for name, each in named.items():
        if name not in given and each.default is each.empty:
            raise InputError(f"{kind.__name__} needs a value for '{name}'; set {place}.{name}, or give it a default")
        if type(each.default) in (int, float) and not isinstance(given.get(name), int | float | None):
            raise InputError(f"{place}.{name}: should be a number, like its default (got {given[name]!r:.60})")
    # A bare **kwargs is usually handed on to the base class, which takes none.
    takes_any = bool(named) and len(named) < len(own)
    return {key: value for key, value in given.items() if key in named or takes_any}


def reads(kind: type, attribute: str) -> bool:
    """Whether the class's methods use that attribute. A class that reads `settings.custom` may use undeclared keys."""
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return any(attribute in member.__code__.co_names for member in members if inspect.isfunction(member))


def load_class(name: str, *, kind: str, built_in: Mapping[str, str], base: type[Base]) -> type[Base]:
    """The class that `name` stands for. Packages register theirs in the group `dynosim.<kind>s`."""
    if name in DEFINED_HERE and name not in built_in:
        if not issubclass(DEFINED_HERE[name], base):
            raise InputError(f"{kind} '{name}': derive it from dynosim.{base.__name__}")
        return DEFINED_HERE[name]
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
        derived = "" if base is object else f" that derives from dynosim.{base.__name__}"
        raise InputError(f"{kind} '{name}': '{module_name}' has no class '{class_name}'{derived}")
    return found


def name_of(kind: type) -> str:
    """What a scenario calls a class: `module:Class` if it can be imported, and otherwise its own name."""
    module = sys.modules.get(kind.__module__) if kind.__module__ != "__main__" else None
    if getattr(module, kind.__qualname__, None) is kind and (
        kind.__module__.startswith("dynosim.") or _origin(kind.__module__)
    ):
        return f"{kind.__module__}:{kind.__qualname__}"
    DEFINED_HERE[kind.__name__] = kind
    return kind.__name__


def _origin(module_name: str) -> str | None:
    """The file that a module would be imported from, found without running anything."""
    spec, folders = None, [*sys.path, str(Path.cwd())]
    for part in module_name.split("."):
        spec = PathFinder.find_spec(part, folders)
        folders = list(spec.submodule_search_locations or ()) if spec else []
    return spec.origin if spec else None


def check_is_plugin(name: str, place: str) -> None:
    """Importing a module runs it. So a module that only a file names must look like a plug-in, from its source."""
    module_name, _, class_name = name.partition(":")
    origin = _origin(module_name)
    source = Path(origin).read_bytes() if origin and origin.endswith(".py") else b""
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
        hint = suggest(name, [*built_in, *installed])
        raise InputError(f"unknown {kind} '{name}'; {hint} (your own is named module:Class)")
    return installed[name]
