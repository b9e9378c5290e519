"""ROS map_server and MovingAI maps."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from PIL import Image
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dynosim.core.arrays import Bools
from dynosim.core.errors import InputError
from dynosim.core.records import OccupancyMap
from dynosim.core.settings import Coordinate, validated
from dynosim.formats.files import read_text
from dynosim.formats.images import MAX_PIXELS, read_image
from dynosim.formats.yaml_files import read_yaml_mapping

_PASSABLE = ".GS"  # ground and swamp
_IMPASSABLE = "@OTW"  # out of bounds, trees and water
_IMAGE_SUFFIXES = {".pgm", ".png", ".jpg", ".jpeg", ".bmp"}


def read_map(path: str | Path) -> OccupancyMap:
    """Read a map of either kind, told apart by its content."""
    path = Path(path)
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        raise InputError(f"{path}: an image has no scale; name the map's YAML file instead")
    text = read_text(path)
    return _read_moving_ai(text, path) if _is_moving_ai(text) else _read_ros(path)


def is_map(path: Path) -> bool:
    return (
        path.suffix.lower() in _IMAGE_SUFFIXES or _is_moving_ai(read_text(path)) or "image" in read_yaml_mapping(path)
    )


def map_files(path: Path) -> list[Path]:
    """The map's own file, and its image if it has one."""
    if path.suffix.lower() in _IMAGE_SUFFIXES or _is_moving_ai(read_text(path)):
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
        raise InputError(f"{path}: the header promises {height} rows, but there are {len(rows)}")
    for number, row in rows:
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} cells, but the header promises {width}")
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
    free_thresh: float = Field(0.196, ge=0, le=1)
    mode: Annotated[Literal["trinary", "scale", "raw"], BeforeValidator(lambda v: str(v).lower())] = "trinary"


def _ros_description(path: Path) -> _RosDescription:
    content = read_yaml_mapping(path)
    if "image" not in content:
        raise InputError(f"{path}: not a map: a ROS map has an 'image' key, a MovingAI map starts with 'type'")
    return validated(_RosDescription, content, str(path))


def _read_ros(path: Path) -> OccupancyMap:
    description = _ros_description(path)
    blocked = ~_free_pixels(read_image(path.parent / description.image), description)[::-1]
    return OccupancyMap(blocked, description.resolution, np.array(description.origin))


def _free_pixels(image: Image.Image, description: _RosDescription) -> Bools:
    """What map_server calls free. Occupied, unknown and partly occupied cells all block the way."""
    if image.mode.startswith("I"):  # 16 bits per pixel
        shade, opaque = np.asarray(image) / 65535.0, np.True_
    else:
        pixels = np.asarray(image.convert("RGBA"))
        shade, opaque = pixels[..., :3].sum(axis=2) / 765.0, pixels[..., 3] == 255
    if description.mode == "raw":  # the pixel is the occupancy in per cent
        return np.round(shade * 255) / 100 < description.free_thresh
    occupancy = shade if description.negate else 1.0 - shade
    return (occupancy < description.free_thresh) & opaque
