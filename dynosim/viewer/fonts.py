"""Installed fonts for the characters that matplotlib's own font lacks, such as those of a Chinese name."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from dynosim.core.errors import warn

_DEFAULT_FAMILY = "DejaVu Sans"


@lru_cache(maxsize=1024)
def fallback_font(text: str) -> font_manager.FontEntry | None:
    """The installed font that has the most of the characters that the default lacks; None if none has any."""
    if not (wanted := _lacking(text, font_manager.findfont(_DEFAULT_FAMILY))):
        return None
    # matplotlib's "Last Resort" font has a box for every character.
    fonts = [font for font in font_manager.fontManager.ttflist if not font.name.startswith("Last Resort")]
    fonts.sort(key=lambda font: (font.style != "normal", font.weight not in (400, "normal"), font.fname))
    best = min(fonts, key=lambda font: len(_lacking(wanted, font.fname)))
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


def _lacking(text: str, path: str) -> str:
    if text.isascii():
        return ""
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return text
    return "".join(char for char in text if char.isprintable() and not font.get_char_index(ord(char)))


@cache
def _warn_of_boxes() -> None:
    warn(
        "pictures show boxes for some characters of a name; install a font that has them, such as Noto Sans CJK, "
        "and delete fontlist-*.json from matplotlib's cache folder"
    )
