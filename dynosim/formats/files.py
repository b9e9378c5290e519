"""Reading and writing users' files: size limits, encodings, format signatures, JSON and atomic writes."""

import bz2
import gzip
import io
import json
import os
import re
import uuid
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dynosim.core.errors import InputError, warn

MAX_FILE_BYTES = 1 << 30  # after decompression; bounds the memory for a file that is read whole

# The first bytes of each format.
ZIP = b"PK\x03\x04"
GZIP = b"\x1f\x8b"
ZSTD = b"\x28\xb5\x2f\xfd"
PARQUET = b"PAR1"
SQLITE = b"SQLite format 3\0"
HDF5 = b"\x89HDF\r\n\x1a\n"

MAP_ADVICE = "`dynosim map` reads it, and writes the people in it to people.csv"

_AS_CSV = "save the table as CSV"
_UNPACK = "unpack it, or pack it with gzip"
_CHECK = "check the path"
# A pattern for the first bytes, the format's name, and advice for a user who gave it in place of text.
_BINARY_FORMATS = (
    (rb"#ROSBAG V\d", "a ROS 1 bag", MAP_ADVICE),
    (rb"\x89MCAP", "an MCAP log", MAP_ADVICE),
    (rb"PK\x03\x04.*(xl/|opendocument\.spreadsheet)|\xd0\xcf\x11\xe0", "a spreadsheet workbook", _AS_CSV),
    (rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", "a NumPy .npz archive", f"{_CHECK}, or {_AS_CSV}"),
    (rb"PK\x03\x04", "a zip archive", "name a file from inside it"),
    (rb".{257}ustar[\0 ]", "a tar archive", "name a file from inside it"),
    (rb"BZh\d1AY&SY", "a bzip2 file", _UNPACK),
    (rb"\xfd7zXZ", "an xz file", _UNPACK),
    (re.escape(ZSTD), "a Zstandard file", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"\x93NUMPY", "a NumPy .npy array", _AS_CSV),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is unsafe to open", _AS_CSV),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _AS_CSV),
    (rb"ARROW1\0", "an Arrow or Feather file", f"{_AS_CSV} or Parquet"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _AS_CSV),
    (rb"PAR1[\0-\x1f]", "a Parquet table", _CHECK),
    (re.escape(SQLITE), "an SQLite database", _CHECK),
    (re.escape(HDF5), "an HDF5 file", _CHECK),
    (rb"(?=.{0,64}\0).{0,16}SPARK_DSG", "a binary Spark-DSG graph", "have Spark-DSG save it as .json"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|P[456]\n", "an image", _CHECK),
    (rb"\0{3}.ftyp|\x1a\x45\xdf\xa3|RIFF.{4}AVI ", "a video", _CHECK),
    (rb"%PDF-\d", "a PDF document", _CHECK),
)
_CARMEN_LINE = re.compile(rb"^(# CARMEN Logfile|(FLASER|RLASER|ROBOTLASER\d|RAWLASER\d|ODOM) [-\d])", re.MULTILINE)


@contextmanager
def translate_read_errors(path: Path) -> Iterator[None]:
    """Turn an error in reading or unzipping into an InputError that names the file."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip file is truncated or damaged; copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """A file's content, unzipped if it is gzipped."""
    with translate_read_errors(path), path.open("rb") as file:
        data = _read_limited(file, max_bytes, path, known_size=path.stat().st_size)
        if data.startswith(GZIP):
            return _read_limited(gzip.GzipFile(fileobj=io.BytesIO(data)), max_bytes, path)
    return data


def _read_limited(file: io.BufferedIOBase, max_bytes: int, path: Path, known_size: int = 0) -> bytes:
    parts: list[bytes] = []
    size = 0
    while max(size, known_size) <= max_bytes:
        if not (part := file.read(1 << 24)):
            return b"".join(parts)
        parts.append(part)
        size += len(part)
    raise InputError(f"{path}: holds over {max_bytes >> 20:,} MB, which is the limit for a file of its kind; split it")


def decode(data: bytes, path: Path) -> str:
    """Text with LF line ends, whatever encoding and line ends it was saved with."""
    refuse_binary(data, path)
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32, with or without a byte-order mark
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so only labels can be misread.
        text = data.decode("utf-8", errors="replace")
        if len(re.findall("[\x80-\ufffc]", text)) <= text.count("\ufffd"):  # more than a stray byte
            text = re.sub("[\x7f-\x9f]", "?", data.decode("cp1252", errors="replace"))
        if "\0" not in text:
            warn(f"{path}: is not UTF-8, so letters outside ASCII may be read wrongly; save it as UTF-8")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file, nor binary data of a format that is read here; check the path")
    return normalise_newlines(text)


def normalise_newlines(text: str) -> str:
    """Convert line ends to LF, and remove byte-order and end-of-file marks."""
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def parse_json(text: str, path: Path) -> Any:
    def reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path}: '{repeated}' is given twice in one block; keep one")
        return content

    try:
        return json.loads(text.replace("\xa0", " "), object_pairs_hook=reject_duplicate_keys)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is truncated, or not JSON ({error.msg})") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply, or holds a number with thousands of digits") from None


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """A JSON file that dynosim wrote, with a `version` of at most `newest`."""
    content = parse_json(read_text(path), path)
    check_version(content.get("version") if isinstance(content, dict) else None, newest, path)
    return dict(content)


def check_version(version: object, newest: int, path: Path) -> None:
    version = int(float(str(version))) if re.fullmatch(r"\d{1,9}(\.0)?", str(version)) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: has no format version, so dynosim did not write it; check the path")
    if version > newest:
        raise InputError(f"{path}: version {version} is from a newer dynosim, which this one cannot read; upgrade")


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Call this before long work, so that a bad output path fails early."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another name, or replace it with --force")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot write in {folder}; choose another place")


@contextmanager
def atomic_path(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path that replaces `path` only once it has been written whole."""
    check_writable(path, overwrite=overwrite)
    target = path.resolve()  # write through a link instead of replacing it
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def remove_temporary_files(folder: Path) -> None:
    """Remove what `atomic_path` left below `folder` when its process was killed. Nothing may be writing there."""
    for path in folder.rglob(f".{'[0-9a-f]' * 8}.*"):
        with suppress(OSError):
            path.unlink()


def write_text(path: Path, text: str, *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="")


def refuse_binary(head: bytes, path: Path) -> None:
    """Raise an InputError that names the format, if `head` is the start of a known binary format."""
    for pattern, name, advice in _BINARY_FORMATS:
        if re.match(pattern, head[:4096], re.DOTALL):
            raise InputError(f"{path}: is {name}, not a text file; {advice}")


def refuse_carmen(head: bytes, path: Path) -> None:
    """A CARMEN log is text with rows of numbers, so it could be mistaken for a damaged table."""
    if head.startswith(b"BZh"):
        with suppress(OSError):
            head = bz2.BZ2Decompressor().decompress(head[: 1 << 20], max_length=1 << 16)  # a block is up to 900 kB
    if _CARMEN_LINE.search(head[: 1 << 16]):
        raise InputError(f"{path}: is a CARMEN log of laser scans, not a table; {MAP_ADVICE}")


def iso_seconds(text: str) -> float:
    """An ISO 8601 time as seconds since 1970, in UTC where it names no zone. Raises ValueError for other text."""
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
