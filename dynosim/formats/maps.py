"""ROS map_server and MovingAI maps, floor plans as plain images, and image files."""

import io
import json
import warnings
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import scipy
from PIL import Image, ImageOps
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dynosim.core.arrays import Bools, Floats
from dynosim.core.errors import InputError, warn
from dynosim.core.records import OccupancyMap
from dynosim.core.settings import Coordinate, validated
from dynosim.formats.files import atomic_path, check_writable, read_bytes, read_text, write_text
from dynosim.formats.serialization import read_yaml_mapping

_PASSABLE = ".GS"  # ground and swamp
_IMPASSABLE = "@OTW"  # out of bounds, trees and water
_IMAGE_SUFFIXES = {".pgm", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
# The grey values that ROS's map_saver writes.
_OCCUPIED_PIXEL = 0
_UNKNOWN_PIXEL = 205
_FREE_PIXEL = 254
_FREE_THRESH = 0.196  # just under the occupancy of an unknown pixel, which is 50 / 255
_ROUNDING = 1e-9  # of occupancy; as in Nav2, a pixel exactly on a threshold is free or occupied, and not unknown

_WALL_SHADE = (
    0.65  # of the way from a floor plan's darkest shade to its lightest; grey is a wall, and a pale tint is not
)
_MIN_CONTRAST = 0.2  # between those shades, from black at 0 to white at 1
_FINEST_CELL = 0.025  # m; finer pixels are merged, since they would only slow down routes and beams

MAX_PIXELS = 100_000_000  # bounds the memory for one image or map
_IMAGE_FORMATS = ("PPM", "PNG", "JPEG", "BMP", "TIFF", "GIF", "WEBP")  # some others, such as EPS, would run a program


def read_map(path: str | Path) -> OccupancyMap:
    """Read a ROS map_server map from its YAML file, or a MovingAI `.map`, whose cells are then 1 m wide."""
    path = Path(path)
    if is_image(path):
        raise InputError(
            f"{path}: an image has no scale; name the map's YAML file instead, "
            "or use the image in a scenario, as world.map with world.map_width"
        )
    text = read_text(path)
    return _read_moving_ai(text, path) if _is_moving_ai(text) else _read_ros(path)


def read_floor_plan(path: Path, resolution: float | None, width: float | None, min_wall: float = 0.0) -> OccupancyMap:
    """A drawing of dark walls, with its lower-left corner at the origin. Lengths are in metres.

    The scale is the `resolution` of a pixel, or else the `width` of the image. Lines under `min_wall` are dropped.
    """
    image = ImageOps.exif_transpose(read_image(path))
    resolution = resolution or (width or 0.0) / image.width
    if not image.mode.startswith("I"):  # a transparent background is paper
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("L")
    shades = np.asarray(image)[::-1]
    darkest, lightest = int(shades.min()), int(shades.max())
    if lightest - darkest < _MIN_CONTRAST * (255 if image.mode == "L" else 65535):
        raise InputError(f"{path}: shows no walls; draw them dark on a light background")
    blocked = shades < darkest + _WALL_SHADE * (lightest - darkest)
    if blocked.mean() > 0.5:
        warn(f"{path}: is mostly dark, and dark is solid; if its walls are the light lines, invert the image")
    if (pixels := min(round(min_wall / resolution), max(blocked.shape))) > 1:
        blocked = scipy.ndimage.grey_opening(blocked, pixels)
        if not blocked.any():
            raise InputError(f"{path}: has no wall that is {min_wall:g} m thick; lower world.map_min_wall")
    factor = max(int(_FINEST_CELL / resolution), 1)
    for axis in range(2):
        blocked = np.logical_or.reduceat(blocked, np.arange(0, blocked.shape[axis], factor), axis)
    return OccupancyMap(blocked, factor * resolution, np.zeros(3))


def write_map(path: str | Path, occupancy: OccupancyMap, *, overwrite: bool = False) -> None:
    """Save a map for ROS's map_server: the YAML file at `path`, and a PGM image of the same name beside it."""
    path, image = saved_map_files(Path(path))
    check_writable(path, overwrite=overwrite)
    pixels = np.where(occupancy.blocked, np.uint8(_OCCUPIED_PIXEL), np.uint8(_FREE_PIXEL))
    if occupancy.unknown is not None:
        pixels[occupancy.unknown] = _UNKNOWN_PIXEL
    with atomic_path(image, overwrite=overwrite) as temporary:
        Image.fromarray(pixels[::-1]).save(temporary, "PPM")
    origin = ", ".join(f"{number:.6f}" for number in occupancy.origin)
    description = (
        f"image: {json.dumps(image.name, ensure_ascii=False)}\nmode: trinary\n"
        f"resolution: {float(occupancy.resolution)}\norigin: [{origin}]\n"
        f"negate: 0\noccupied_thresh: 0.65\nfree_thresh: {_FREE_THRESH}\n"
    )
    write_text(path, description, overwrite=overwrite)


def saved_map_files(path: Path) -> tuple[Path, Path]:
    """The two files that `write_map` makes, so that they can be checked before the work is done."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path}: a map is saved as a YAML file, with its image beside it; end the name with .yaml")
    return path, path.with_suffix(".pgm")


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGE_SUFFIXES


def is_map(path: Path) -> bool:
    return is_image(path) or _is_moving_ai(read_text(path)) or "image" in read_yaml_mapping(path)


def map_files(path: Path) -> list[Path]:
    """The map's own file, and its image if it has one."""
    if is_image(path) or _is_moving_ai(read_text(path)):
        return [path]
    return [path, path.parent / _ros_description(path).image]


def _is_moving_ai(text: str) -> bool:
    return text[:1000].lower().split(maxsplit=1)[:1] in (["type"], ["height"], ["width"])


def _read_moving_ai(text: str, path: Path) -> OccupancyMap:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    try:
        header_end = [line.lower() for _, line in lines].index("map")
        header = dict(line.lower().split() for _, line in lines[:header_end])
        height, width = int(header["height"]), int(header["width"])
    except (ValueError, KeyError):
        raise InputError(f"{path}: a MovingAI map starts with 'type', 'height H', 'width W', 'map'") from None
    if height * width > MAX_PIXELS:
        raise InputError(f"{path}: has {height * width:,} cells, and the limit is {MAX_PIXELS:,}; crop it")
    rows = lines[header_end + 1 :]
    if len(rows) != height or not rows:
        raise InputError(f"{path}: the header states {height} rows, but there are {len(rows)}")
    for number, row in rows:
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} cells, but the header states {width}")
        if unknown := set(row) - set(_PASSABLE + _IMPASSABLE):
            raise InputError(
                f"{path}, line {number}: unknown terrain '{min(unknown)}'; use one of {_PASSABLE}{_IMPASSABLE}"
            )
    cells = np.frombuffer("".join(row for _, row in rows).encode(), np.uint8).reshape(height, width)
    return OccupancyMap(np.isin(cells, list(_IMPASSABLE.encode()))[::-1].copy(), 1.0, np.zeros(3))


class _RosDescription(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)  # other ROS tools add keys of their own

    image: str
    resolution: float = Field(ge=1e-4, le=1000)
    origin: tuple[Coordinate, Coordinate, Coordinate]
    negate: bool = False
    free_thresh: float = Field(_FREE_THRESH, ge=0, le=1)
    occupied_thresh: float = 0.65
    mode: Annotated[Literal["trinary", "scale", "raw"], BeforeValidator(lambda v: str(v).lower())] = "trinary"


def _ros_description(path: Path) -> _RosDescription:
    content = read_yaml_mapping(path)
    if "image" not in content:
        raise InputError(f"{path}: not a map: a ROS map has an 'image' key, a MovingAI map starts with 'type'")
    return validated(_RosDescription, content, str(path))


def _read_ros(path: Path) -> OccupancyMap:
    """Only cells that map_server reads as free are free. Occupied, unknown and partly occupied cells are blocked."""
    description = _ros_description(path)
    brightness, opaque = _brightness(read_image(path.parent / description.image))
    if description.mode == "raw":  # the pixel is the occupancy in per cent
        occupancy: Floats = np.round(brightness * 255) / 100
        free, unknown = occupancy <= min(description.free_thresh, 0.99), occupancy > 1
    else:
        occupancy = brightness if description.negate else 1.0 - brightness
        free = (occupancy <= description.free_thresh + _ROUNDING) & opaque
        between = ~free & (occupancy < description.occupied_thresh - _ROUNDING)
        unknown = ~opaque | (between & (description.mode == "trinary"))
        if description.mode == "trinary" and _grey_is_free(brightness, free):
            warn(
                f"{path}: grey ({_UNKNOWN_PIXEL}), which ROS saves for unknown space, is free under its free_thresh of "
                f"{description.free_thresh:g}; to keep out of unknown space, set free_thresh: {_FREE_THRESH}"
            )
    return OccupancyMap(~free[::-1], description.resolution, np.array(description.origin), unknown[::-1].copy())


def _brightness(image: Image.Image) -> tuple[Floats, Bools]:
    """From 0 for black to 1 for white, and which pixels are opaque."""
    if image.mode.startswith("I"):  # 16 bits per pixel
        return np.asarray(image) / 65535.0, np.ones((image.height, image.width), bool)
    pixels = np.asarray(image.convert("RGBA"))
    return pixels[..., :3].sum(axis=2) / 765.0, pixels[..., 3] == 255


def _grey_is_free(brightness: Floats, free: Bools) -> bool:
    """Whether most grey free cells have ROS's value for unknown. Anti-aliased edges have a few pixels of every grey."""
    greys = np.round(brightness[free & (brightness < 0.98)] * 255).astype(np.uint8)
    return bool(np.count_nonzero(greys == _UNKNOWN_PIXEL) > len(greys) / 2)


def read_image(path: Path) -> Image.Image:
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(io.BytesIO(data), formats=_IMAGE_FORMATS)
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        image.load()
    except Image.DecompressionBombError:
        raise InputError(
            f"{path}: has over {MAX_PIXELS:,} pixels, which is the limit; crop it or scale it down"
        ) from None
    except (OSError, ValueError, SyntaxError, EOFError):
        raise InputError(f"{path}: is truncated, or not an image; export it again") from None
    return image
