"""The files that hold ROS messages: ROS 1's bag, MCAP and SQLite.

Each is read from front to back, and its index is ignored. So memory does not grow with the file, and a recording
that was cut short, which rosbags refuses, is read as far as it goes.
"""

import io
import math
import re
import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from dynosim.core.errors import InputError
from dynosim.formats.files import reading

_ROS1, _MCAP, _SQLITE, _ZSTD = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"SQLite format 3\0", b"\x28\xb5\x2f\xfd"
_STORAGE = re.compile(r".*\.(bag|bag\.active|mcap|db3)(\.zstd)?", re.IGNORECASE)
_LARGEST_RECORD = 1 << 30
_SQLITE_TABLE_LEAF = b"\x0d"  # the first byte of a page that holds rows (sqlite.org/fileformat.html)


@dataclass(frozen=True, slots=True)
class Channel:
    topic: str
    kind: str  # the message's type without its package, such as LaserScan
    ros1: bool  # or else serialised as CDR


Message = tuple[Channel, float, bytes]  # with the recorder's time, in seconds


def bag_files(path: Path) -> list[Path]:
    """The files of a bag, in order. Empty if this is no bag."""
    if path.name == "metadata.yaml" and path.exists():
        path = path.parent
    with reading(path):
        if not path.is_dir():
            with path.open("rb") as file:
                return [path] if file.read(16).startswith((_ROS1, _MCAP, _SQLITE, _ZSTD)) else []
        files = [file for file in path.iterdir() if _STORAGE.fullmatch(file.name) and not file.name.startswith(".")]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    if not files:
        raise InputError(f"{path}: is a folder with no .db3, .mcap or .bag file; name a log, or a ROS 2 bag's folder")
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
    if len({re.sub(r"\d+|\.active|\.zstd", "", file.name) for file in files}) > 1:
        raise InputError(f"{path}: holds several recordings; name one of {', '.join(file.name for file in files)}")
    return files


def read_messages(path: Path, kinds: Collection[str], on_damage: Callable[[], None]) -> Iterator[Message]:
    """One file's messages of these kinds, in the order in which they were written."""
    with reading(path), path.open("rb") as file:
        start = file.read(16)
        try:
            if start.startswith(_ROS1):
                file.seek(len(_ROS1))
                yield from _ros1(file, {}, kinds, on_damage)
            elif start.startswith(_MCAP):
                file.seek(len(_MCAP))
                if not (yield from _mcap(file, {}, {}, kinds, on_damage)):
                    on_damage()
            elif start.startswith(_SQLITE):
                yield from _sqlite(path, kinds, on_damage)
            elif start.startswith(_ZSTD):
                file.seek(0)
                with tempfile.TemporaryDirectory() as folder:
                    with Path(folder, "bag").open("wb") as whole:
                        _unzip(file, "zstd", whole, on_damage)
                    yield from read_messages(Path(folder, "bag"), kinds, on_damage)
            else:
                on_damage()
        except (EOFError, KeyError, TypeError, ValueError, struct.error, sqlite3.Error):
            on_damage()


def _ros1(
    file: BinaryIO, channels: dict[bytes, Channel], kinds: Collection[str], on_damage: Callable[[], None]
) -> Iterator[Message]:
    """Records of a header and data, each led by its length (wiki.ros.org/Bags/Format/2.0)."""
    while length := file.read(4):
        header = _fields(_exactly(file, int.from_bytes(length, "little")))
        operation, size = header[b"op"], _integer(file, 4)
        if operation == b"\x05":  # a chunk; if it is not compressed, its records simply follow
            if header[b"compression"] != b"none":
                # The chunk that was open when the recorder died has no size yet.
                data = file.read(min(size or _LARGEST_RECORD, _LARGEST_RECORD))
                with _chunk(data, header[b"compression"].decode(), on_damage) as chunk:
                    yield from _ros1(chunk, channels, kinds, on_damage)
            continue
        data = _exactly(file, size)
        if operation == b"\x07":
            kind = _fields(data)[b"type"].decode().rpartition("/")[2]
            channels.setdefault(header[b"conn"], Channel(header[b"topic"].decode(errors="replace"), kind, ros1=True))
        elif operation == b"\x02" and (channel := channels.get(header[b"conn"])) and channel.kind in kinds:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield channel, seconds + nanoseconds * 1e-9, data
        elif operation == b"\x03" and not any(header[b"index_pos"]):
            on_damage()


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields, place = {}, 0
    while place < len(data):
        end = place + 4 + int.from_bytes(data[place : place + 4], "little")
        name, _, value = data[place + 4 : end].partition(b"=")
        fields[name], place = value, end
    return fields


def _mcap(
    file: BinaryIO,
    schemas: dict[int, str],
    channels: dict[int, Channel],
    kinds: Collection[str],
    on_damage: Callable[[], None],
) -> Generator[Message, None, bool]:
    """Records of an opcode, a length and content (mcap.dev/spec). Returns whether it came to the end of the data."""
    while operation := file.read(1):
        size = _integer(file, 8)
        if operation in (b"\x0f", b"\x02"):  # only the index follows
            return True
        if operation == b"\x06":  # a chunk, of which even a part is worth having
            record = io.BytesIO(file.read(min(size, _LARGEST_RECORD)))
            record.seek(28)
            compression, size = _string(record), _integer(record, 8)
            with _chunk(record.read(min(size, _LARGEST_RECORD)), compression, on_damage) as chunk:
                yield from _mcap(chunk, schemas, channels, kinds, on_damage)
            continue
        record = io.BytesIO(data := _exactly(file, size))
        if operation == b"\x03":
            number = _integer(record, 2)
            schemas[number] = re.split("[/:]", _string(record))[-1]
        elif operation == b"\x04":
            number, schema, topic, encoding = _integer(record, 2), _integer(record, 2), _string(record), _string(record)
            if encoding in ("cdr", "ros1"):
                channels[number] = Channel(topic, schemas.get(schema, ""), ros1=encoding == "ros1")
        elif operation == b"\x05":
            number, _, nanoseconds = struct.unpack_from("<HIQ", data)
            if (channel := channels.get(number)) and channel.kind in kinds:
                yield channel, nanoseconds * 1e-9, _unzipped_message(data[22:], channel)
    return False


def _sqlite(path: Path, kinds: Collection[str], on_damage: Callable[[], None]) -> Iterator[Message]:
    # A recorder that crashed leaves its newest messages in a write-ahead log, which `immutable` would ignore.
    log = path.with_name(f"{path.name}-wal")
    mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
        database.execute(
            "PRAGMA writable_schema = ON"
        )  # lets SQLite open a file that is shorter than its header states
        channels = {
            int(number): Channel(str(topic), kind, ros1=False)
            for number, topic, full_name in database.execute("SELECT id, name, type FROM topics")
            if (kind := str(full_name).rpartition("/")[2]) in kinds
        }
        topics = ",".join(map(str, channels))
        query = f"SELECT id, topic_id, timestamp, data FROM messages WHERE topic_id IN ({topics})"

        def rows() -> Iterator[Any]:
            last_id = 0
            try:
                for row in database.execute(f"{query} ORDER BY id"):
                    last_id = row[0]
                    yield row
            except sqlite3.DatabaseError:
                on_damage()
                yield from _recover_rows(path, query, last_id)

        for _, number, nanoseconds, data in rows():
            if number in channels and isinstance(nanoseconds, int) and isinstance(data, bytes):
                yield channels[number], nanoseconds * 1e-9, _unzipped_message(data, channels[number])


def _recover_rows(path: Path, query: str, last_id: int) -> Iterator[Any]:
    """The rows of `query` after `last_id`, from a damaged file.

    The B-tree's inner pages are written long after the rows below them, so a query often finds nothing in a truncated
    file. In a temporary copy, each leaf page is therefore made the root of the table in turn.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(sqlite3.connect(shutil.copyfile(path, Path(folder, "bag")))) as copy,
        path.open("rb") as file,
    ):
        copy.execute("PRAGMA writable_schema = ON")
        (page_size,) = copy.execute("PRAGMA page_size").fetchone()
        for page in range(2, path.stat().st_size // page_size + 1):  # page 1 holds the schema
            file.seek((page - 1) * page_size)
            if file.read(1) == _SQLITE_TABLE_LEAF:
                copy.execute("UPDATE sqlite_master SET rootpage = ? WHERE name = 'messages'", (page,))
                copy.execute("PRAGMA writable_schema = RESET")  # reloads the schema
                copy.execute("PRAGMA writable_schema = ON")
                with suppress(sqlite3.DatabaseError):
                    # One query a row: a cursor reads ahead, and would lose the row before a damaged one.
                    for (row_id,) in copy.execute(
                        "SELECT id FROM messages NOT INDEXED WHERE id > ?", (last_id,)
                    ).fetchall():
                        with suppress(sqlite3.DatabaseError):
                            yield from copy.execute(f"{query} AND id = ?", (row_id,)).fetchall()


def _unzipped_message(data: bytes, channel: Channel) -> bytes:
    """rosbag2 can compress each message. CDR begins with a zero byte, so the two cannot be confused."""
    if channel.ros1 or not data.startswith(_ZSTD):
        return data
    _unzip(io.BytesIO(data), "zstd", whole := io.BytesIO(), lambda: None)
    return whole.getvalue()


@contextmanager
def _chunk(data: bytes, compression: str, on_damage: Callable[[], None]) -> Iterator[BinaryIO]:
    """A chunk's records. Damage inside one chunk does not cost the chunks after it."""
    records = io.BytesIO(b"" if compression else data)
    if compression:
        _unzip(io.BytesIO(data), compression, records, on_damage, _LARGEST_RECORD)
        records.seek(0)
    try:
        yield records
    except (EOFError, KeyError, ValueError, struct.error):
        on_damage()


def _unzip(
    source: BinaryIO, codec: str, target: BinaryIO, on_damage: Callable[[], None], most: float = math.inf
) -> None:
    import pyarrow  # which has all three of bz2, lz4 and zstd

    try:
        stream = pyarrow.CompressedInputStream(source, codec)
        while target.tell() < most and (block := stream.read(1 << 16)):
            target.write(block)
    except (OSError, ValueError, pyarrow.ArrowException):
        on_damage()


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > _LARGEST_RECORD or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _integer(file: BinaryIO, size: int) -> int:
    return int.from_bytes(_exactly(file, size), "little")


def _string(file: BinaryIO) -> str:
    return _exactly(file, _integer(file, 4)).decode(errors="replace")
