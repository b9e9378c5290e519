"""Printing. Results go to standard output, and everything else to standard error."""

import json
import math
import signal
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TypeVar

from dynosim.core.errors import InputError

Item = TypeVar("Item")


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def progress(items: Sequence[Item]) -> Iterator[Item]:
    """A bar on a terminal, and nothing elsewhere."""
    from dynosim.core.progress import progress_bar

    with progress_bar(shown=sys.stderr.isatty(), transient=True) as bar:
        yield from bar.track(items, description="")


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_fields(fields: Iterable[tuple[str, str | None]]) -> None:
    """Aligned lines of label and value; those without a value are left out."""
    rows = [(label, value) for label, value in fields if value is not None]
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(f"{label:<{width}}  {value}")


def print_figures(figures: Mapping[str, Any], *, as_json: bool) -> None:
    if as_json:
        print_json(figures)
    else:
        shown = {name: value for name, value in figures.items() if value is not None}
        print_fields(
            (name, f"{value:.4g}" if isinstance(value, float) else str(value)) for name, value in shown.items()
        )


def metres(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f} m"


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults stand for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def parse_numbers(text: str, flag: str, form: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(",")) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} {text}: write {form}, as numbers with a comma between")
    return numbers


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    width, _, height = text.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal() and 640 <= int(width) <= 8192 and 420 <= int(height) <= 8192):
        raise InputError(f"--size {text}: write WxH, from 640x420 to 8192x8192")
    return int(width), int(height)


def finds_display() -> bool:
    from dynosim.viewer.window.display import has_display

    if not (found := has_display()):
        note("there is no display, so this runs headless")
    return found


def check_distinct(outputs: Sequence[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Not even --force may write two things to one file, or over an input."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already reads or writes that file; choose another name")
        taken.add(path.resolve())


@contextmanager
def resumable() -> Iterator[None]:
    """Ctrl-C and SIGTERM both stop the workers in good order."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        note("stopped; finished work is kept, so run the same command again to resume")
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def working() -> Iterator[None]:
    """Keeps what users' own code prints off standard output, and says so if numba has to compile."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                note("compiling the numerical code; this takes a minute or two, and only the first time")
            self.said = True

        def on_end(self, _: object) -> None:
            pass

    with redirect_stdout(sys.stderr), event.install_listener("numba:compile", Announcer()):
        yield
