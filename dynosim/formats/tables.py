"""Tables as people really save them: delimited text or Parquet, with or without a header."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError

_SPREADSHEET_ERROR = r"#(N/A|[A-Z]+(/0)?[!?])"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//)")
NO_VALUE = re.compile(rf"|{_SPREADSHEET_ERROR}|n/?a|nan|null|none", re.IGNORECASE)
MAX_ROWS = 50_000_000  # of a table that is read whole
MAX_COLUMNS = 10_000
_MAX_CELL = 1000  # characters, in a column that is read as text
_HEADER_SEARCH_LINES = 100
_UNIT = re.compile(r"[\[(]\s*(.*?)\s*[\])]$|/\s*(\S+)$")
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")


class BadRow(InputError):
    """A fault in one row, which a reader may offer to skip."""


@dataclass(frozen=True)
class Heading:
    """A column's title, reduced to a lower-case name and the unit that it states, if any."""

    name: str
    unit: str | None = None

    @classmethod
    def parse(cls, title: str) -> "Heading":
        title = title.strip().strip("'\"").strip().lower()[:200]
        unit = _UNIT.search(title)
        name = re.sub(r"[\W_]+", "_", title[: unit.start()] if unit else title).strip("_")
        return cls(name, (unit[1] or unit[2]) if unit else None)


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[Heading] | None
    columns: list[pa.ChunkedArray]
    line_numbers: Ints | None = None  # of each row, in a text file
    preamble: str = ""  # the comments and titles above the rows
    delimiter: str = ","

    def place(self, row: int) -> str:
        where = f"row {row + 1}" if self.line_numbers is None else f"line {self.line_numbers[row]}"
        return f"{self.path}, {where}"

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def select(self, keep: Bools) -> "Table":
        return self.take(np.flatnonzero(keep))

    def take(self, rows: Ints) -> "Table":
        """`rows` must be in rising order."""
        if len(rows) == len(self):
            return self
        return replace(self, columns=[column.take(rows) for column in self.columns], line_numbers=self._lines[rows])

    def followed_by(self, other: "Table") -> "Table":
        pairs = zip(self.columns, other.columns, strict=True)
        columns = [pa.chunked_array(mine.chunks + theirs.chunks, theirs.type) for mine, theirs in pairs]
        return replace(other, columns=columns, line_numbers=np.concatenate([self._lines, other._lines]))

    @property
    def _lines(self) -> Ints:
        return np.arange(1, len(self) + 1) if self.line_numbers is None else self.line_numbers

    def texts(self, column: int, *, lower: bool = False) -> np.ndarray:
        coded = pc.dictionary_encode(self._strings(column).combine_chunks())
        words = [word.strip().lower() if lower else word.strip() for word in coded.dictionary.to_pylist()]
        if max(map(len, words), default=0) > _MAX_CELL:
            raise InputError(f"{self.path}: column {column + 1} has a cell of over {_MAX_CELL} characters; mend it")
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

    def numbers(self, column: int, meaning: str) -> Floats:
        values = self.numbers_or_none(column)
        if values is not None and np.isfinite(values).all():
            return values
        texts = self.texts(column).tolist()
        bad = [not _NUMBER.fullmatch(text) for text in texts] if values is None else ~np.isfinite(values)
        row = int(np.argmax(bad))
        raise BadRow(f"{self.place(row)}: {meaning} is '{texts[row]}', not a finite number; mend or remove the row")

    def readable(self, column: int, is_readable: Callable[[str], bool]) -> Bools:
        texts, rows = np.unique(self.texts(column), return_inverse=True)
        return np.asarray(np.array([is_readable(text) for text in texts.tolist()], bool)[rows])

    def timestamps(self, column: int) -> Floats:
        """ISO 8601 dates and times as seconds since 1970; UTC where they name no zone."""
        texts, rows = np.unique(self.texts(column), return_inverse=True)
        seconds = np.empty(len(texts))
        for index, text in enumerate(texts.tolist()):
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                place = self.place(int(np.argmax(rows == index)))
                raise BadRow(f"{place}: time is '{text}'; write seconds or an ISO 8601 time") from None
            seconds[index] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return seconds[rows]

    def _strings(self, column: int) -> pa.ChunkedArray:
        try:
            return pc.fill_null(pc.cast(self.columns[column], pa.string()), "")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(f"{self.path}: column {column + 1} holds neither numbers nor text") from None


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip(" \t\xa0'\"")) is not None


def check_rows(count: int, path: Path) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{path}: has {count:,} rows, and the limit for a table that is read whole is {MAX_ROWS:,}")


def parse_parquet(data: bytes, path: Path) -> Table:
    try:
        check_rows(pyarrow.parquet.read_metadata(pa.BufferReader(data)).num_rows, path)
        table = pyarrow.parquet.read_table(pa.BufferReader(data), use_threads=False)
    except (pa.ArrowException, OSError):
        raise InputError(f"{path}: the Parquet file is truncated or damaged; copy it again") from None
    return Table(path, [Heading.parse(name) for name in table.column_names], table.columns)


def parse_text(text: str, path: Path, is_header: Callable[[Collection[Heading]], bool], first_line: int = 1) -> Table:
    """Split text into columns. `is_header` tells the header, which may be a comment, from a title."""
    check_rows(text.count("\n"), path)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), first_line) if line.strip(' \t\xa0,;|"')]
    if any(len(line) > 30 * MAX_COLUMNS for _, line in lines[:_HEADER_SEARCH_LINES]):
        raise InputError(f"{path}: has a line too long for the limit of {MAX_COLUMNS:,} columns; is it a table?")
    header, first, delimiter = _find_header([line for _, line in lines[:_HEADER_SEARCH_LINES]], path, is_header)
    above = [line for _, line in lines[:first]]
    # Files joined end to end repeat their header.
    rows = [row for row in lines[first:] if row[1] != header and not _COMMENT.match(row[1])]
    if delimiter == "\t" and header is None:
        delimiter = " "  # without a header no cell may be empty, and tabs and spaces are often mixed
    columns = _split_rows(rows, delimiter, path)
    _check_no_thousands(columns, path)
    headings = None if header is None else _headings(header)
    if headings is not None:
        while headings and not headings[-1].name:
            headings.pop()
        if len(headings) > len(columns):
            raise InputError(f"{path}, line {rows[0][0]}: {len(columns)} values under {len(headings)} titles")
    while len(columns) > len(headings or "") and not pc.max(pc.utf8_length(columns[-1])).as_py():
        columns.pop()  # a delimiter at the end of each row
    if headings is not None and len(columns) > len(headings):
        raise InputError(
            f"{path}, line {rows[0][0]}: {len(columns)} values under {len(headings)} titles; "
            "give every column a title, and use ';' between numbers that have decimal commas"
        )
    return Table(path, headings, columns, np.array([n for n, _ in rows]), "\n".join(above), delimiter)


def _check_no_thousands(columns: list[pa.ChunkedArray], path: Path) -> None:
    """Among decimal points, 1,234 is a thousand, and so is 1.234 among decimal commas. Neither is for us to guess."""

    def holds(column: pa.ChunkedArray, pattern: str) -> int:
        return int(pc.sum(pc.match_substring_regex(column, pattern)).as_py() or 0)

    if not any(pc.any(pc.match_substring(column, ",")).as_py() for column in columns):
        return
    marked = {mark: [holds(column, rf"^\s*-?\d*[{mark}]\d+\s*$") for column in columns] for mark in ".,"}
    for mark, other in (".,", ",."):
        for index, count in enumerate(marked[mark]):
            if (
                count
                and any(marked[other])
                and count == holds(columns[index], rf"^\s*-?[1-9]\d?\d?[{mark}]\d{{3}}\s*$")
            ):
                raise InputError(f"{path}: in column {index + 1}, '{mark}' may part thousands; save it without them")


def _find_header(
    lines: list[str], path: Path, is_header: Callable[[Collection[Heading]], bool]
) -> tuple[str | None, int, str]:
    """The header if there is one, the index of the first row, and the rows' delimiter."""
    known = next((index for index, line in enumerate(lines) if is_header(_headings(line))), -1)
    row = next((index for index in range(known + 1, len(lines)) if _is_row(lines[index])), None)
    if row is None:
        raise InputError(f"{path}: found no rows of numbers; is it the right file?")
    delimiter = _delimiter(lines[row])
    if known >= 0:
        is_comment = _COMMENT.match(lines[known])
        return lines[known], row if is_comment else known + 1, delimiter
    # Titles that we do not know are still a header: guessing the columns instead would misread them.
    above = lines[row - 1] if row and not _COMMENT.match(lines[row - 1]) else ""
    titles, count = _headings(above), len(_cells(lines[row], delimiter))
    return above if len(titles) == count < 2 * sum(bool(title.name) for title in titles) else None, row, delimiter


def _delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted and not re.search(r",\s", unquoted):
            return delimiter
    words = unquoted.split()
    has_decimal_commas = len(words) > 2 and all(map(is_number, words))
    return "," if "," in unquoted and not has_decimal_commas else " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the title before it
        return re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", line)
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))


def _is_row(line: str) -> bool:
    cells = [word for cell in _cells(line, _delimiter(line)) for word in cell.split()]
    return not _COMMENT.match(line) and sum(map(is_number, cells)) >= max(2, len(cells) / 4)


def _headings(line: str) -> list[Heading]:
    line = line.lstrip("#%/ ")
    return [Heading.parse(title) for title in _cells(line, _delimiter(line))]


def _split_rows(rows: list[tuple[int, str]], delimiter: str, path: Path) -> list[pa.ChunkedArray]:
    lines = ["\t".join(line.split()) if delimiter == " " else line for _, line in rows]
    delimiter = "\t" if delimiter == " " else delimiter
    names = [str(index) for index in range(len(_cells(lines[0], delimiter)))]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO("\n".join(lines).encode() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        if table.num_rows == len(rows):
            return list(table.columns)
    except pa.ArrowInvalid:
        pass  # Arrow does not know the line's number in the file, so look for it below.
    for (number, _), line in zip(rows, lines, strict=True):
        if (count := len(_cells(line, delimiter))) != len(names):
            raise InputError(
                f"{path}, line {number}: {count} values where line {rows[0][0]} has {len(names)}; "
                "mend or remove the row (is the file truncated?)"
            )
    raise InputError(f"{path}: a quotation mark is never closed; save the table again")
