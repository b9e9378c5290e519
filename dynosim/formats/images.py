"""Image files."""

import io
import warnings
from pathlib import Path

from PIL import Image

from dynosim.core.errors import InputError
from dynosim.formats.files import read_bytes

MAX_PIXELS = 100_000_000
_FORMATS = ("PPM", "PNG", "JPEG", "BMP", "TIFF", "GIF", "WEBP")  # some others, such as EPS, would run a program


def read_image(path: Path) -> Image.Image:
    data = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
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
