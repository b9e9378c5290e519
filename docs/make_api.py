"""Prints docs/api.md from the docstrings of the public names. `make api` runs it."""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any

from pydantic import BaseModel

import dynosim

HEADING = """# API reference

Every name in `dynosim.__all__`. Each heading links to the source, which describes every argument and member, as
`help(dynosim.NAME)` does. [Python API](python.md) shows how they fit together. `make api` remakes this page."""


def call(name: str, function: Any) -> str:
    """Without annotations, and with only those defaults that read well."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        is_plain = default is parameter.empty or isinstance(default, str | float | int | tuple | None)
        if parameter.name not in ("self", "cls"):
            parameters.append(parameter.replace(annotation=parameter.empty, default=default if is_plain else ...))
    return f"{name}{inspect.Signature(parameters)}".replace("=Ellipsis", "=...")


def listed(title: str, names: Iterable[str]) -> Iterator[str]:
    if public := [f"`{name}`" for name in names if not name.startswith(("_", "model_"))]:
        yield f"{title}: {', '.join(public)}."


def members(kind: type) -> Iterator[str]:
    for key in {key: None for base in kind.__mro__ if base.__module__.startswith("dynosim") for key in vars(base)}:
        part = getattr(kind, key, None)
        if isinstance(part, property | cached_property):
            yield key
        elif inspect.isroutine(part):
            yield call(key, part)


def section(name: str) -> Iterator[str]:
    value = getattr(dynosim, name)
    yield f"## [`{name}`](../{value.__module__.replace('.', '/')}.py)"
    yield " ".join((inspect.getdoc(value) or "").partition("\n\n")[0].split())
    if isinstance(value, type) and issubclass(value, BaseModel):
        yield from listed("Keys", value.model_fields)
    elif is_dataclass(value):
        yield from listed("Fields", (field.name for field in fields(value)))
    elif inspect.isfunction(value) or inspect.isfunction(value.__init__):
        yield f"`{call(name, value if inspect.isfunction(value) else value.__init__)}`"
    if isinstance(value, type):
        yield from listed("Members", members(value))


if __name__ == "__main__":
    print(HEADING, *(part for name in sorted(dynosim.__all__, key=str.lower) for part in section(name)), sep="\n\n")
