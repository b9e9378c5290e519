"""Installed fonts for the characters that matplotlib's own font lacks, such as those of a Chinese name."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from dynosim.core.errors import warn

_DEFAULT_FAMILY = "DejaVu Sans"


def fallback_font(text: str) -> font_manager.FontEntry | None:
    """The installed font that has the most of the characters that the default lacks; None if none has any."""
    wanted = "" if text.isascii() else _lacking(text, font_manager.findfont(_DEFAULT_FAMILY))
    return _best_font("".join(sorted(set(wanted)))) if wanted else None


@lru_cache(maxsize=1024)
def _best_font(wanted: str) -> font_manager.FontEntry | None:
    best = min(_installed_fonts(), key=lambda font: len(_lacking(wanted, font.fname)))
    lacking = _lacking(wanted, best.fname)
    if lacking:
        _warn_of_boxes()
    return None if lacking == wanted else best


def add_fallback_fonts(figure: Figure) -> None:
    for label in figure.findobj(Text):
        if (font := fallback_font(label.get_text())) and font.name not in label.get_fontfamily():
            label.set_fontfamily([*label.get_fontfamily(), font.name])


@contextmanager
def drawing_text(figure: Figure) -> Iterator[None]:
    """For laying out or saving a figure. One warning replaces matplotlib's, which come for each character."""
    add_fallback_fonts(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


@cache
def _installed_fonts() -> list[font_manager.FontEntry]:
    """Regular styles first. matplotlib's "Last Resort" font is left out, since it has a box for every character."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):  # installed since matplotlib made its list, or unreadable
            manager.addfont(path)
    fonts = [font for font in manager.ttflist if not font.name.startswith("Last Resort")]
    return sorted(fonts, key=lambda font: (font.style != "normal", font.weight not in (400, "normal"), font.fname))


def _lacking(text: str, path: str) -> str:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return text
    return "".join(char for char in text if char.isprintable() and not font.get_char_index(ord(char)))


@cache
def _warn_of_boxes() -> None:
    warn("pictures show boxes for some characters of a name; install a font that has them, such as Noto Sans CJK")
