"""The files that hold ROS messages: ROS 1's bag, MCAP and SQLite.

Each is read from front to back, and its index is ignored. So memory does not grow with the file, and a truncated
recording, which rosbags refuses, is read up to the cut.
"""

import io
import math
import os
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
from dynosim.formats.files import SQLITE, ZSTD, translate_read_errors

# The first bytes of each format.
_ROS1 = b"#ROSBAG V2.0\n"
_MCAP = b"\x89MCAP0\r\n"
_BAG_FILE_NAME = re.compile(r".*\.(bag|bag\.active|mcap|db3)(\.zstd)?", re.IGNORECASE)
_MAX_RECORD_BYTES = 1 << 30  # bounds the memory that a damaged length field can claim
_SQLITE_TABLE_LEAF = b"\x0d"  # the first byte of a page that holds rows (sqlite.org/fileformat.html)


@dataclass(frozen=True, slots=True)
class Channel:
    topic: str
    kind: str  # the message's type without its package, such as LaserScan
    ros1: bool  # or else serialised as CDR


Message = tuple[Channel, float, bytes]  # with the recorder's time, in seconds


def bag_files(path: Path) -> list[Path]:
    """The files of a bag, in order. Empty if `path` is not a bag."""
    if path.name == "metadata.yaml" and path.exists():
        path = path.parent
    with translate_read_errors(path):
        if not path.is_dir():
            with path.open("rb") as file:
                return [path] if file.read(16).startswith((_ROS1, _MCAP, SQLITE, ZSTD)) else []
        files = [
            file for file in path.iterdir() if _BAG_FILE_NAME.fullmatch(file.name) and not file.name.startswith(".")
        ]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    if not files:
        raise InputError(f"{path}: is a folder with no .db3, .mcap or .bag file; name a log, or a ROS 2 bag's folder")
    files.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
    if len({re.sub(r"\d+|\.active|\.zstd", "", file.name) for file in files}) > 1:
        raise InputError(f"{path}: holds several recordings; name one of {', '.join(file.name for file in files)}")
    return files


def read_messages(path: Path, kinds: Collection[str], on_damage: Callable[[], None]) -> Iterator[Message]:
    """One file's messages of these kinds, in the order in which they were written."""
    with translate_read_errors(path), path.open("rb") as file:
        start = file.read(16)
        try:
            if start.startswith(_ROS1):
                file.seek(len(_ROS1))
                yield from _read_ros1(file, {}, kinds, on_damage)
            elif start.startswith(_MCAP):
                file.seek(len(_MCAP))
                if not (yield from _read_mcap(file, {}, {}, kinds, on_damage)):
                    on_damage()
            elif start.startswith(SQLITE):
                yield from _read_sqlite(path, kinds, on_damage)
            elif start.startswith(ZSTD):
                file.seek(0)
                with tempfile.TemporaryDirectory() as folder:
                    with Path(folder, "bag").open("wb") as output:
                        _decompress(file, "zstd", output, on_damage)
                    yield from read_messages(Path(folder, "bag"), kinds, on_damage)
            else:
                on_damage()
        except (EOFError, KeyError, TypeError, ValueError, struct.error, sqlite3.Error):
            on_damage()


def _read_ros1(
    file: BinaryIO, channels: dict[bytes, Channel], kinds: Collection[str], on_damage: Callable[[], None]
) -> Iterator[Message]:
    """Records of a header and data, each preceded by its length (wiki.ros.org/Bags/Format/2.0)."""
    while length := file.read(4):
        header = _parse_ros1_fields(_read_exactly(file, int.from_bytes(length, "little")))
        opcode, size = header[b"op"], _read_integer(file, 4)
        if opcode == b"\x05":  # a chunk; if it is not compressed, its records simply follow
            if header[b"compression"] != b"none":
                # The chunk that was open when the recorder crashed has no size yet.
                data = file.read(min(size or _MAX_RECORD_BYTES, _MAX_RECORD_BYTES))
                with _open_chunk(data, header[b"compression"].decode(), on_damage) as chunk:
                    yield from _read_ros1(chunk, channels, kinds, on_damage)
            continue
        data = _read_exactly(file, size)
        if opcode == b"\x07":  # a connection
            kind = _parse_ros1_fields(data)[b"type"].decode().rpartition("/")[2]
            channels.setdefault(header[b"conn"], Channel(header[b"topic"].decode(errors="replace"), kind, ros1=True))
        elif opcode == b"\x02" and (channel := channels.get(header[b"conn"])) and channel.kind in kinds:
            # A message.
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield channel, seconds + nanoseconds * 1e-9, data
        elif opcode == b"\x03" and not any(header[b"index_pos"]):  # the header of a bag that was never closed
            on_damage()


def _parse_ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        end = offset + 4 + int.from_bytes(data[offset : offset + 4], "little")
        name, _, value = data[offset + 4 : end].partition(b"=")
        fields[name], offset = value, end
    return fields


def _read_mcap(
    file: BinaryIO,
    schemas: dict[int, str],
    channels: dict[int, Channel],
    kinds: Collection[str],
    on_damage: Callable[[], None],
) -> Generator[Message, None, bool]:
    """Records of an opcode, a length and content (mcap.dev/spec). Returns whether the end marker was reached."""
    while opcode := file.read(1):
        size = _read_integer(file, 8)
        if opcode in (b"\x0f", b"\x02"):  # only the index follows
            return True
        if opcode == b"\x06":  # a chunk; a truncated one is read up to the cut
            record = io.BytesIO(file.read(min(size, _MAX_RECORD_BYTES)))
            record.seek(28)
            compression, size = _read_string(record), _read_integer(record, 8)
            with _open_chunk(record.read(min(size, _MAX_RECORD_BYTES)), compression, on_damage) as chunk:
                yield from _read_mcap(chunk, schemas, channels, kinds, on_damage)
            continue
        record = io.BytesIO(data := _read_exactly(file, size))
        if opcode == b"\x03":  # a schema
            number = _read_integer(record, 2)
            schemas[number] = re.split("[/:]", _read_string(record))[-1]
        elif opcode == b"\x04":  # a channel
            number, schema = struct.unpack("<HH", record.read(4))
            topic, encoding = _read_string(record), _read_string(record)
            if encoding in ("cdr", "ros1"):
                channels[number] = Channel(topic, schemas.get(schema, ""), ros1=encoding == "ros1")
        elif opcode == b"\x05":  # a message
            number, _, nanoseconds = struct.unpack_from("<HIQ", data)
            if (channel := channels.get(number)) and channel.kind in kinds:
                yield channel, nanoseconds * 1e-9, _decompress_message(data[22:], channel)
    return False


def _read_sqlite(path: Path, kinds: Collection[str], on_damage: Callable[[], None]) -> Iterator[Message]:
    # A recorder that crashed leaves its newest messages in a write-ahead log, which `immutable` would ignore.
    log = path.with_name(f"{path.name}-wal")
    has_log = log.exists() and log.stat().st_size > 0
    mode = "mode=ro" if has_log else "immutable=1"
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # opens a file that is shorter than its header states
        channels = {
            int(number): Channel(str(topic), kind, ros1=False)
            for number, topic, full_name in database.execute("SELECT id, name, type FROM topics")
            if (kind := str(full_name).rpartition("/")[2]) in kinds
        }
        (page_size,) = database.execute("PRAGMA page_size").fetchone()
        topics = ",".join(map(str, channels))
        query = f"SELECT id, topic_id, timestamp, data FROM messages WHERE topic_id IN ({topics})"

        def rows() -> Iterator[Any]:
            last_id = 0
            # SQLite would pad a partial last page with zeros, and return a wrong message without an error.
            if has_log or path.stat().st_size % page_size == 0:
                with suppress(sqlite3.DatabaseError):
                    for row in database.execute(f"{query} ORDER BY id"):
                        last_id = row[0]
                        yield row
                    return
            on_damage()
            yield from _recover_rows(path, page_size, query, last_id)

        for _, number, nanoseconds, data in rows():
            if number in channels and isinstance(nanoseconds, int) and isinstance(data, bytes):
                yield channels[number], nanoseconds * 1e-9, _decompress_message(data, channels[number])


def _recover_rows(path: Path, page_size: int, query: str, last_id: int) -> Iterator[Any]:
    """The rows of `query` after `last_id`, from a damaged file.

    The B-tree's inner pages are written long after the rows below them, so a query often finds nothing in a truncated
    file. In a temporary copy, each leaf page is therefore made the root of the table in turn.
    """
    pages = path.stat().st_size // page_size
    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        os.truncate(copy_path := shutil.copyfile(path, Path(folder, "bag")), pages * page_size)
        with closing(sqlite3.connect(copy_path)) as copy:
            copy.execute("PRAGMA writable_schema = ON")
            for page in range(2, pages + 1):  # page 1 holds the schema
                file.seek((page - 1) * page_size)
                if file.read(1) != _SQLITE_TABLE_LEAF:
                    continue
                copy.execute("UPDATE sqlite_master SET rootpage = ? WHERE name = 'messages'", (page,))
                copy.execute("PRAGMA writable_schema = RESET")  # reloads the schema
                copy.execute("PRAGMA writable_schema = ON")
                with suppress(sqlite3.DatabaseError):
                    # One query per row: a cursor reads ahead, and would lose the row before a damaged one.
                    ids = copy.execute("SELECT id FROM messages NOT INDEXED WHERE id > ?", (last_id,)).fetchall()
                    for row_id in ids:
                        with suppress(sqlite3.DatabaseError):
                            yield from copy.execute(f"{query} AND id = ?", row_id).fetchall()


def _decompress_message(data: bytes, channel: Channel) -> bytes:
    """rosbag2 can compress each message. CDR begins with a zero byte, so the two cannot be confused."""
    if channel.ros1 or not data.startswith(ZSTD):
        return data
    _decompress(io.BytesIO(data), "zstd", output := io.BytesIO(), lambda: None)
    return output.getvalue()


@contextmanager
def _open_chunk(data: bytes, compression: str, on_damage: Callable[[], None]) -> Iterator[BinaryIO]:
    """A chunk's records. Damage inside one chunk does not affect the chunks after it."""
    records = io.BytesIO(b"" if compression else data)
    if compression:
        _decompress(io.BytesIO(data), compression, records, on_damage, _MAX_RECORD_BYTES)
        records.seek(0)
    try:
        yield records
    except (EOFError, KeyError, ValueError, struct.error):
        on_damage()


def _decompress(
    source: BinaryIO, codec: str, target: BinaryIO, on_damage: Callable[[], None], max_bytes: float = math.inf
) -> None:
    import pyarrow  # which has all three of bz2, lz4 and zstd

    try:
        stream = pyarrow.CompressedInputStream(source, codec)
        while target.tell() < max_bytes and (block := stream.read(1 << 16)):
            target.write(block)
    except (OSError, ValueError, pyarrow.ArrowException):
        on_damage()


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if size > _MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _read_integer(file: BinaryIO, size: int) -> int:
    return int.from_bytes(_read_exactly(file, size), "little")


def _read_string(file: BinaryIO) -> str:
    return _read_exactly(file, _read_integer(file, 4)).decode(errors="replace")
