"""A table's cells as numbers, times and text, with errors that name the row; the user's hints; and Parquet."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.formats.files import iso_seconds

SPREADSHEET_ERROR = r"#(N/A|[A-Z]+(/0)?[!?])"
NO_VALUE = re.compile(rf"|{SPREADSHEET_ERROR}|n/?a|nan|null|none", re.IGNORECASE)
MAX_ROWS = 50_000_000  # bounds the memory for a table that is read whole
_MAX_CELL_LENGTH = 1000  # characters; NumPy gives every cell of a text column the length of the longest
_UNIT = re.compile(r"[\[(]\s*(.*?)\s*[\])]$|/\s*(\S+)$")
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")

COLUMNS_ADVICE = (
    "name the columns and any units with --columns (crowd.columns in a scenario), as in 'time,id,x[mm],y[mm]'"
)
_SKIP_ADVICE = "or leave such rows out with --skip-bad-rows (crowd.skip_bad_rows in a scenario)"


class BadRow(InputError):
    """An error in one row, which a reader may offer to skip."""


@dataclass(frozen=True)
class Heading:
    """A column's title, reduced to a lower-case name and the unit that it states, if any."""

    name: str
    unit: str | None = None

    @classmethod
    def parse(cls, title: str) -> "Heading":
        title = title.strip().strip("'\"").strip().lower()[:200]
        title = re.sub(r"-pid\d+$", "", title)  # Vadere adds which of its processors wrote the column
        unit = _UNIT.search(title)
        name = re.sub(r"[\W_]+", "_", title[: unit.start()] if unit else title).strip("_")
        return cls(name, (unit[1] or unit[2]) if unit else None)


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[Heading] | None
    columns: list[pa.ChunkedArray]
    line_numbers: Ints | None = None  # of each row in the file, from 1; None if they are consecutive
    is_text: bool = False  # errors then name a line, and otherwise a row
    preamble: str = ""  # the comments and titles above the rows
    units: tuple[str, ...] = ()  # of each column, if stated separately from the titles
    frame_rate: float | None = None  # if the format stores it

    @classmethod
    def of(cls, path: Path, cells: pa.Table, **fields: Any) -> Self:
        """From an Arrow table, whose column names are the titles."""
        return cls(path, [Heading.parse(name) for name in cells.column_names], cells.columns, **fields)

    def place(self, row: int) -> str:
        return f"{self.path}, {'line' if self.is_text else 'row'} {self._lines[row]}"

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def select(self, keep: Bools) -> Self:
        return self.take(np.flatnonzero(keep))

    def take(self, rows: Ints) -> Self:
        """`rows` must be in ascending order."""
        if len(rows) == len(self):
            return self
        return replace(self, columns=[column.take(rows) for column in self.columns], line_numbers=self._lines[rows])

    def concatenate(self, other: Self) -> Self:
        pairs = zip(self.columns, other.columns, strict=True)
        columns = [pa.chunked_array(first.chunks + second.chunks, second.type) for first, second in pairs]
        return replace(other, columns=columns, line_numbers=np.concatenate([self._lines, other._lines]))

    @property
    def _lines(self) -> Ints:
        return np.arange(1, len(self) + 1) if self.line_numbers is None else self.line_numbers

    def texts(self, column: int, *, lower: bool = False) -> np.ndarray:
        coded = pc.dictionary_encode(self._strings(column).combine_chunks())
        words = [word.strip().lower() if lower else word.strip() for word in coded.dictionary.to_pylist()]
        if max(map(len, words), default=0) > _MAX_CELL_LENGTH:
            raise InputError(
                f"{self.path}: column {column + 1} has a cell of over {_MAX_CELL_LENGTH} characters; fix it"
            )
        return np.asarray(np.array(words, dtype=str)[coded.indices.to_numpy()])

    def numbers_or_none(self, column: int) -> Floats | None:
        """The column as floats with NaN for empty cells, or None if it holds text."""
        values = self.columns[column]
        if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
            values = pc.utf8_trim(self._strings(column), " \t\xa0'")
            values = pc.replace_substring(pc.replace_substring(values, ",", "."), "−", "-")
            values = pc.if_else(pc.equal(values, ""), None, values)
        try:
            return np.asarray(pc.cast(values, pa.float64(), safe=False).to_numpy())
        except pa.ArrowInvalid:
            return None

    def numbers(self, column: int, quantity: str) -> Floats:
        values = self.numbers_or_none(column)
        if values is not None and np.isfinite(values).all():
            return values
        texts = self.texts(column).tolist()
        if values is None:
            bad = np.array([not _NUMBER.fullmatch(text) or has_non_ascii_digits(text) for text in texts])
        else:
            bad = ~np.isfinite(values)
        row = int(np.argmax(bad))
        raise BadRow(f"{self.place(row)}: {quantity} is '{texts[row]}', not a finite number; fix or remove the row")

    def numbers_or_nan(self, column: int, quantity: str, is_given: Callable[[str], bool] | None = None) -> Floats:
        """NaN for cells that are not finite numbers. Text that passes `is_given` must be a number."""
        numbers = self.numbers_or_none(column)
        if numbers is None:
            given, numbers = self.readable(column, is_given), np.full(len(self), np.nan)
            numbers[given] = self.select(given).numbers(column, quantity)
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def readable(self, column: int, is_readable: Callable[[str], bool] | None = None) -> Bools:
        """Which cells pass the test; by default, which are finite numbers."""
        if is_readable is None and (numbers := self.numbers_or_none(column)) is not None:
            return np.isfinite(numbers)
        is_readable = is_readable or is_number
        texts, rows = np.unique(self.texts(column), return_inverse=True)
        return np.asarray(np.array([is_readable(text) for text in texts.tolist()], bool)[rows])

    def timestamps(self, column: int) -> Floats:
        """ISO 8601 dates and times as seconds since 1970; UTC where they name no zone."""
        texts, rows = np.unique(self.texts(column), return_inverse=True)
        seconds = np.empty(len(texts))
        for index, text in enumerate(texts.tolist()):
            try:
                seconds[index] = iso_seconds(text)
            except ValueError:
                place = self.place(int(np.argmax(rows == index)))
                raise BadRow(f"{place}: time is '{text}'; write seconds or an ISO 8601 time") from None
        return seconds[rows]

    def _strings(self, column: int) -> pa.ChunkedArray:
        try:
            return pc.fill_null(pc.cast(self.columns[column], pa.string()), "")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(f"{self.path}: column {column + 1} holds neither numbers nor text") from None


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip(" \t\xa0'\"")) is not None


def has_non_ascii_digits(text: str) -> bool:
    """Digits outside ASCII, such as full-width ones, which Arrow cannot convert."""
    return any(character.isdecimal() and not character.isascii() for character in text)


def check_rows(count: int, path: Path) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{path}: has {count:,} rows, and the limit for a table that is read whole is {MAX_ROWS:,}")


@contextmanager
def translate_parquet_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError):
        raise InputError(f"{path}: the Parquet file is truncated or damaged; copy it again") from None


def parse_parquet(data: bytes, path: Path) -> Table:
    with translate_parquet_errors(path):
        check_rows(pyarrow.parquet.read_metadata(pa.BufferReader(data)).num_rows, path)
        return Table.of(path, pyarrow.parquet.read_table(pa.BufferReader(data), use_threads=False))


@dataclass(frozen=True, slots=True)
class Hints:
    """What the user states about a file: --frame-rate, --columns and --skip-bad-rows."""

    frame_rate: float | None = None
    columns: str | None = None  # a header that replaces the file's
    skip_bad_rows: bool = False

    def apply_columns(self, table: Table) -> Table:
        if self.columns is None:
            return table
        headings = [Heading.parse(title) for title in self.columns.split(",")]
        if len(headings) != len(table.columns):
            raise InputError(f"{table.path}: has {len(table.columns)} columns, and --columns names {len(headings)}")
        return replace(table, headings=headings)

    @contextmanager
    def suggest_skipping(self) -> Iterator[None]:
        """Add the advice to use --skip-bad-rows to the message of a `BadRow`."""
        try:
            yield
        except BadRow as error:
            raise InputError(str(error) if self.skip_bad_rows else f"{error}, {_SKIP_ADVICE}") from None


def warn_skipped_rows(table: Table, kept: int) -> None:
    if kept < len(table):
        warn(f"{table.path}: left out {len(table) - kept:,} rows that were incomplete or repeated")


NO_HINTS = Hints()
