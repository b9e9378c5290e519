"""An image to draw on, and the camera that converts between metres and pixels."""

import re
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pygame
from numpy.typing import ArrayLike

from dynosim.core.arrays import Floats
from dynosim.core.geometry import ellipse_axes
from dynosim.viewer.drawing import palette, raster

_MIN_SCALE = 0.01  # pixels per metre; the limits keep pixel coordinates in a usable range
_MAX_SCALE = 2000.0
_DASH_LENGTH = 7.0  # pixels, and as many between two dashes
_UNUSUAL_CHARACTER = re.compile("[^\0-\u04ff\u2000-\u22ff]")  # not Latin, Greek, Cyrillic or a common symbol
_FLIP_Y = np.array([1.0, -1.0])  # y points up in the world, and down in an image
Colour = str | Floats  # one for all shapes, or a row of red, green and blue from 0 to 1 for each


@dataclass(frozen=True, slots=True)
class Camera:
    x: float  # metres, of the point at the centre of the image
    y: float
    scale: float  # pixels per metre
    size: tuple[int, int]

    @classmethod
    def fit(cls, points: Floats, size: tuple[int, int], margin: float = 0.0) -> "Camera":
        low, high = points.min(axis=0), points.max(axis=0)
        scale = float(np.min((np.array(size) - 2 * margin).clip(1) / np.maximum(high - low, 4.0)))
        return cls(float(low[0] + high[0]) / 2, float(low[1] + high[1]) / 2, max(scale, _MIN_SCALE), size)

    def to_pixels(self, points: Floats) -> Floats:
        return (points - (self.x, self.y)) * (self.scale * _FLIP_Y) + (self.size[0] / 2, self.size[1] / 2)

    def to_metres(self, pixel: ArrayLike) -> Floats:
        return np.asarray((np.asarray(pixel) - np.array(self.size) / 2) * _FLIP_Y / self.scale + (self.x, self.y))

    def centre_on(self, point: Floats) -> "Camera":
        return replace(self, x=float(point[0]), y=float(point[1]))

    def pan(self, dx: float, dy: float) -> "Camera":
        return replace(self, x=self.x - dx / self.scale, y=self.y + dy / self.scale)

    def zoom(self, factor: float, pixel: ArrayLike) -> "Camera":
        """The point under `pixel` stays there."""
        camera = replace(self, scale=min(max(self.scale * factor, _MIN_SCALE), _MAX_SCALE))
        return camera.centre_on(np.array([self.x, self.y]) + self.to_metres(pixel) - camera.to_metres(pixel))


class Canvas:
    """Shapes are placed in metres through `camera`, or in pixels while it is None. Widths are always in pixels."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.size = size
        self.camera: Camera | None = None
        self.pixels = np.full((size[1], size[0], 4), 255, np.uint8)
        self.surface = pygame.image.frombuffer(self.pixels.data, size, "RGBX")

    def clear(self, colour: str) -> None:
        self.surface.fill(colour)

    def lines(self, segments: ArrayLike, colour: Colour, width: float = 1.0, opacity: ArrayLike = 1.0) -> None:
        ends = self.to_pixels(segments).reshape(-1, 4)
        raster.draw_lines(self.pixels, ends, float(width), _rgba(colour, opacity, len(ends)))

    def paths(self, points: Floats, colour: str, width: float = 1.0, opacity: ArrayLike = 1.0) -> None:
        """(..., T, 2), with NaN for a gap. `opacity` broadcasts against the T − 1 pieces of each path."""
        pieces = np.concatenate([points[..., :-1, :], points[..., 1:, :]], axis=-1)
        drawn = ~np.isnan(pieces[..., 0] + pieces[..., 2])
        self.lines(pieces[drawn], colour, width, np.broadcast_to(opacity, drawn.shape)[drawn])

    def dashes(self, points: Floats, colour: str, width: float) -> None:
        """A dashed path. Dashes are counted from its end, so that they do not move when its start does."""
        along = np.append(0.0, np.cumsum(np.hypot(*np.diff(points[::-1], axis=0).T)))
        step = max(_DASH_LENGTH / self.scale, along[-1] / 2000)
        dash_ends = np.arange(2 * int(along[-1] / step / 2 + 1)) * step
        self.lines(np.column_stack([np.interp(dash_ends, along, axis) for axis in points[::-1].T]), colour, width)

    def arrows(self, centres: Floats, vectors: Floats, colour: Colour, width: float, opacity: ArrayLike = 1.0) -> None:
        tips, barb = centres + vectors / 2, np.array([[-0.26, 0.17], [-0.17, -0.26]])
        parts = np.stack([tips - vectors, tips, tips + vectors @ barb, tips, tips, tips + vectors @ barb.T], axis=1)
        colour = colour if isinstance(colour, str) else colour.repeat(3, axis=0)
        self.lines(parts, colour, width, np.broadcast_to(opacity, len(tips)).repeat(3))

    def discs(
        self, centres: ArrayLike, radii: ArrayLike, colour: Colour, opacity: ArrayLike = 1.0, outline: float = 0.0
    ) -> None:
        self._ellipses(centres, (radii, radii, 0.0), colour, opacity, outline)

    def dots(
        self, centres: ArrayLike, pixels: float, colour: Colour, opacity: ArrayLike = 1.0, outline: float = 0.0
    ) -> None:
        """Discs whose radius is in pixels, at any zoom."""
        self.discs(centres, pixels / self.scale, colour, opacity, outline)

    def ellipses(
        self, centres: Floats, covariances: Floats, colour: str, opacity: ArrayLike, outline: float = 0.0
    ) -> None:
        """The 95% confidence ellipses of 2D Gaussians."""
        self._ellipses(centres, ellipse_axes(covariances), colour, opacity, outline)

    def polygon(self, corners: ArrayLike, colour: str, opacity: float = 1.0) -> None:
        if np.isfinite(points := self.to_pixels(corners)).all():
            raster.fill_polygon(self.pixels.view(np.uint32).reshape(self.size[::-1]), points, _rgba(colour, opacity, 1))

    def card(self, box: pygame.Rect, edge: str = palette.LINE) -> None:
        pygame.draw.rect(self.surface, palette.WHITE, box, border_radius=6)
        pygame.draw.rect(self.surface, edge, box, 1, border_radius=6)

    def text(
        self,
        text: str,
        at: ArrayLike,
        colour: str = palette.INK,
        size: int = 13,
        anchor: str = "midleft",
        *,
        bold: bool = False,
    ) -> pygame.Rect:
        image, (x, y) = _render_text(text, colour, size, bold), np.clip(self.to_pixels(at)[0], -1e6, 1e6).tolist()
        return self.surface.blit(image, image.get_rect(**{anchor: (round(x), round(y))}))

    def to_pixels(self, points: ArrayLike) -> Floats:
        pairs = np.array(points, dtype=float, order="C").reshape(-1, 2)
        return pairs if self.camera is None else self.camera.to_pixels(pairs)

    @property
    def scale(self) -> float:
        return 1.0 if self.camera is None else self.camera.scale

    def _ellipses(
        self, centres: ArrayLike, axes: tuple[ArrayLike, ...], colour: Colour, opacity: ArrayLike, outline: float
    ) -> None:
        """`axes` holds the two semi-axes, and the angle of the first."""
        points = self.to_pixels(centres)
        shapes = np.empty((len(points), 5))
        shapes[:, :2], shapes[:, 2], shapes[:, 3], shapes[:, 4] = points, *axes
        shapes[:, 2:] *= self.scale, self.scale, -1.0
        raster.draw_ellipses(self.pixels, shapes, float(outline), _rgba(colour, opacity, len(shapes)))


def text_width(text: str, size: int = 13, *, bold: bool = False) -> int:
    return _render_text(text, palette.INK, size, bold).get_width()


def truncate(text: str, width: int, size: int = 13, *, bold: bool = False) -> str:
    if text_width(text, size, bold=bold) <= width:
        return text
    text = text[: width // 3]
    font = _font_for(text, size, bold)
    while text and font.size(text + "…")[0] > width:
        text = text[:-1]
    return text + "…"


def _rgba(colour: Colour, opacity: ArrayLike, count: int) -> Floats:
    colours = np.empty((count, 4))
    colours[:, :3], colours[:, 3] = palette.rgb(colour) if isinstance(colour, str) else 255 * colour, opacity
    return colours


@lru_cache(maxsize=1024)
def _render_text(text: str, colour: str, size: int, bold: bool) -> pygame.Surface:
    return _font_for(text[:500], size, bold).render("".join(filter(str.isprintable, text[:500])), True, colour)


def _font_for(text: str, size: int, bold: bool) -> pygame.font.Font:
    if not _UNUSUAL_CHARACTER.search(text):
        return _font(size, bold)
    from dynosim.viewer.fonts import fallback_font  # imports matplotlib, which is slow

    other = fallback_font(text)
    return _font(size, bold, other.fname if other else None)


@cache
def _font(size: int, bold: bool, path: str | None = None) -> pygame.font.Font:
    """By default matplotlib's, so that text is the same on every machine. Found by path, since the import is slow."""
    pygame.font.init()
    spec = find_spec("matplotlib")
    assert spec and spec.origin
    default = Path(spec.origin).parent / f"mpl-data/fonts/ttf/DejaVuSans{'-Bold' * bold}.ttf"
    return pygame.font.Font(path or default, size)
