"""Printing. Results go to standard output, and everything else to standard error."""

import json
import signal
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, TypeVar

Item = TypeVar("Item")


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def with_progress(items: Sequence[Item]) -> Iterator[Item]:
    """Iterate, with a progress bar if standard error is a terminal."""
    from dynosim.core.progress import progress_bar

    with progress_bar(shown=sys.stderr.isatty(), transient=True) as bar:
        yield from bar.track(items, description="")


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Aligned lines of label and value; a field whose value is None is left out."""
    rows = [(label, value) for label, value in fields if value is not None]
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(f"{label:<{width}}  {value}")


def print_values(values: Mapping[str, Any], *, as_json: bool) -> None:
    if as_json:
        print_json(values)
    else:
        rounded = {name: f"{value:.4g}" for name, value in values.items() if isinstance(value, float)}
        print_fields({**values, **rounded}.items())


def format_metres(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f} m"


def check_display() -> bool:
    """Whether a window can be opened. Prints a note if not."""
    from dynosim.viewer.window import has_display

    if not (found := has_display()):
        note("there is no display, so this runs headless")
    return found


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """On Ctrl-C or SIGTERM, let the work clean up, then explain how to resume and exit."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        note("stopped; finished work is kept, so run the same command again to resume")
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Redirect what plug-ins print to standard error, and show the progress of any compilation."""
    from dynosim.core.code_cache import on_compiling

    def show(done: int) -> None:
        if not done:
            note("compiling the numerical code; this takes up to a minute, and only the first time")
        elif not done % 25 and sys.stderr.isatty():
            note(f"compiled {done} functions")

    with redirect_stdout(sys.stderr), on_compiling(show):
        yield
