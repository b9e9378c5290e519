"""The errors and warnings that dynosim raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class DynosimError(Exception):
    """Base of every error that has a message meant for the user."""


class InputError(DynosimError, ValueError):
    """A file, setting or argument is wrong. The message says where, and how to fix it."""


class PlannerError(DynosimError):
    """A planner returned something that is not a finite command."""


class DynosimWarning(UserWarning):
    """Something was assumed or recovered from, and the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DynosimWarning, stacklevel=2)


def suggest(word: str, known: Iterable[str]) -> str:
    """A hint for a misspelt name: the nearest known one, or else all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"
