"""Reads a trajectory file in parts of bounded size, so that it may be larger than memory."""

import codecs
import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError
from dynosim.formats.files import (
    GZIP,
    HDF5,
    PARQUET,
    SQLITE,
    normalise_newlines,
    refuse_binary,
    refuse_carmen,
    translate_read_errors,
)
from dynosim.formats.tables.columns import PEDESTRIAN, NamedTable, same_track
from dynosim.formats.tables.table import NO_HINTS, Hints, Table, translate_parquet_errors
from dynosim.formats.tracks import datasets
from dynosim.formats.tracks.trajectories import (
    name_track_columns,
    parse_table,
    read_table,
    read_trajectories,
    to_trajectories,
)
from dynosim.formats.tracks.velocities import FOOTSTEP_END, velocity_columns

PART_BYTES = 16 << 20  # of text; parsing one part takes a few hundred MB
_BYTES_PER_ROW = 50  # of a typical text row; gives a part of a Parquet file about as many rows


@dataclass(frozen=True, slots=True)
class Samples:
    times: Floats
    positions: Floats
    velocities: Floats
    rows: Ints  # the sample of each file row that this part finishes; -1 if the row is not a person's
    row_numbers: Ints  # of those rows in the file, from 0


def read_samples(path: Path, hints: Hints = NO_HINTS, *, part_bytes: int = PART_BYTES) -> Iterator[Samples]:
    """People's positions and velocities. Velocities are derived across the boundaries between parts."""
    if path.is_dir() and not datasets.is_dataset(path):
        tracks = read_trajectories(path)
        rows = np.arange(len(tracks.times))
        yield Samples(tracks.times, tracks.positions, tracks.velocities, rows, rows)
    else:
        yield from _join_parts(path, _read_tables(path, hints, part_bytes), hints)


def _join_parts(path: Path, parts: Iterator[Table], hints: Hints) -> Iterator[Samples]:
    """Holds back each person's last row until the next part, which its central difference needs."""
    held: NamedTable | None = None  # stays None until a part has people
    held_numbers: Ints = np.empty(0, np.int64)  # -1 for a finished row, held only for the difference
    rows_read = 0
    for part, following in pairwise(chain(parts, [None])):
        assert part is not None
        table = name_track_columns(part) if held is None else held.concatenate(name_track_columns(part))
        numbers = np.concatenate([held_numbers, rows_read + np.arange(len(part))])
        rows_read += len(part)
        people = np.flatnonzero(table.agent_types() == PEDESTRIAN)
        if not len(people):
            yield Samples(np.empty(0), np.empty((0, 2)), np.empty((0, 2)), np.full(len(numbers), -1), numbers)
            continue
        samples = np.full(len(table), -1)
        tracks, samples[people] = to_trajectories(table.take(people), hints)
        from_earlier_part, is_pending, precedes_pending = np.zeros((3, len(tracks.times)), bool)
        from_earlier_part[samples[: len(held_numbers)]] = True
        same_person = same_track(tracks.episodes, tracks.ids)
        if not velocity_columns(table) and not table.has("time", *FOOTSTEP_END):
            if (same_person & from_earlier_part[1:] & ~from_earlier_part[:-1]).any():
                raise InputError(
                    f"{part.path}: is too large to sort in memory, and a person's rows are not in order of time; "
                    "sort it by time, or give it vx and vy"
                )
            is_pending = np.append(~same_person, True) & ~from_earlier_part & (following is not None)
            precedes_pending = np.append(is_pending[1:] & same_person, False)

        row_is_pending = (samples >= 0) & is_pending[samples]
        kept = np.flatnonzero(row_is_pending | ((samples >= 0) & precedes_pending[samples]))
        held, held_numbers = table.take(kept), np.where(row_is_pending, numbers, -1)[kept]
        finished = (numbers >= 0) & ~row_is_pending
        chosen = np.unique(samples[finished & (samples >= 0)])
        rows = np.where(samples[finished] < 0, -1, np.searchsorted(chosen, samples[finished]))
        yield Samples(
            tracks.times[chosen], tracks.positions[chosen], tracks.velocities[chosen], rows, numbers[finished]
        )
    if held is None:
        raise InputError(f"{path}: holds no people")


def _read_tables(path: Path, hints: Hints, part_bytes: int) -> Iterator[Table]:
    if path.is_dir():
        for shard in datasets.read_manifest(path)["shards"]["episodes"]:
            yield from map(hints.apply_columns, _parquet_tables(path / shard, part_bytes))
        return
    with translate_read_errors(path), path.open("rb") as file:
        start = file.read(4096)
        size = file.seek(0, 2)
    if start.startswith(PARQUET):
        yield from map(hints.apply_columns, _parquet_tables(path, part_bytes))
        return
    if is_zipped := start.startswith(GZIP):
        with suppress(zlib.error):  # reported by the readers below
            start = zlib.decompressobj(wbits=31).decompress(start, 16)
    is_binary = start.startswith((PARQUET, SQLITE, HDF5))
    if is_binary or size * (10 if is_zipped else 1) <= part_bytes:
        yield read_table(path, hints)
    else:
        yield from _text_tables(path, hints, _read_text_parts(path, is_zipped, part_bytes))


def _parquet_tables(path: Path, part_bytes: int) -> Iterator[Table]:
    first = 1
    with translate_parquet_errors(path), pyarrow.parquet.ParquetFile(path) as file:
        for batch in file.iter_batches(max(part_bytes // _BYTES_PER_ROW, 1), use_threads=False):
            yield Table.of(path, pa.table(batch), line_numbers=np.arange(first, first + len(batch)))
            first += len(batch)


def _text_tables(path: Path, hints: Hints, texts: Iterator[str]) -> Iterator[Table]:
    """The lines above the file's first row are put before each part, so that all parts are parsed the same way."""
    header_text, lines_read, first = "", 0, None
    for text in texts:
        if first is None:
            yield (first := parse_table(text, path, hints))
            assert first.line_numbers is not None
            header_text = "".join(f"{line}\n" for line in text.split("\n", first.line_numbers[0] - 1)[:-1])
        elif any(character.isdigit() for character in text):
            table = parse_table(header_text + text, path, hints, first_line=lines_read + 1 - header_text.count("\n"))
            if len(table.columns) != len(first.columns):
                raise InputError(f"{table.place(0)}: the number of columns changes; fix or split the file")
            yield replace(table, preamble=first.preamble, frame_rate=first.frame_rate)
        lines_read += text.count("\n")


def _read_text_parts(path: Path, is_zipped: bool, part_bytes: int) -> Iterator[str]:
    """Each part is whole lines, with LF line ends."""
    with translate_read_errors(path), gzip.open(path) if is_zipped else path.open("rb") as file:
        data, rest = file.read(part_bytes), ""
        refuse_carmen(data, path)
        refuse_binary(data, path)
        decoder = codecs.getincrementaldecoder(json.detect_encoding(data))(errors="replace")
        while data:
            text, data = rest + decoder.decode(data), file.read(part_bytes)
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if data else len(text)
            if not end or "\0" in text:
                raise InputError(f"{path}: this is not a text file with rows; check the path")
            rest = text[end:]
            yield normalise_newlines(text[:end])
