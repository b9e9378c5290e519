"""Prints docs/api.md from the docstrings of the public names. `make api` runs it."""

import inspect
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any

from pydantic import BaseModel

import dynosim

HEADING = """# API reference

Every name in `dynosim.__all__`, from its docstring. [Python API](python.md) shows how they fit together.
`make api` remakes this page."""


def call(name: str, function: Any) -> str:
    """Without annotations, and with only those defaults that read well."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        is_plain = default is parameter.empty or isinstance(default, str | float | int | tuple | None)
        if parameter.name not in ("self", "cls"):
            parameters.append(parameter.replace(annotation=parameter.empty, default=default if is_plain else ...))
    return f"{name}{inspect.Signature(parameters)}".replace("=Ellipsis", "=...")


def prose(value: Any) -> str:
    """Indented sections, such as `Args:`, become lists."""
    lines = []
    for line in (inspect.getdoc(value) or "").splitlines():
        name, colon, text = line.strip().partition(": ")
        is_entry = line.startswith("    ") and not line.startswith("     ") and colon and len(name.split()) < 4
        lines.append(f"- `{name}`: {text}" if is_entry else f"{line}\n" if line.endswith(":") else line.strip())
    return "\n".join(lines)


def members(kind: type) -> Iterator[str]:
    own = {key: None for base in kind.__mro__ if base.__module__.startswith("dynosim") for key in vars(base)}
    for key in (key for key in own if not key.startswith(("_", "model_"))):
        part = getattr(kind, key, None)
        if isinstance(part, property | cached_property) or inspect.isroutine(part):
            title = key if isinstance(part, property | cached_property) else call(key, part)
            yield f"- `{title}`: {' '.join((inspect.getdoc(part) or '').split())}"


def section(name: str) -> Iterator[str]:
    value = getattr(dynosim, name)
    yield f"## `{name}`"
    if isinstance(value, type) and issubclass(value, BaseModel):
        yield f"Keys: {', '.join(f'`{key}`' for key in value.model_fields)}."
    elif is_dataclass(value):
        yield f"Fields: {', '.join(f'`{field.name}`' for field in fields(value))}."
    elif inspect.isfunction(value) or inspect.isfunction(value.__init__):
        yield f"`{call(name, value if inspect.isfunction(value) else value.__init__)}`"
    yield prose(value)
    if isinstance(value, type) and (listed := "\n".join(members(value))):
        yield listed


if __name__ == "__main__":
    print(HEADING, *(part for name in sorted(dynosim.__all__, key=str.lower) for part in section(name)), sep="\n\n")
