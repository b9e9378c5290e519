"""Delimited text with any separator: finds the header, comments and units, and splits the rows into columns."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dynosim.core.errors import InputError, warn
from dynosim.formats.tables.table import SPREADSHEET_ERROR, BadRow, Heading, Table, check_rows, is_number

_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|%|//|```)")
_PROSE = re.compile(r":|\b(in|is|are|of|the)\b", re.IGNORECASE)
_CAPTION = re.compile(r"^\s*(columns?|fields|format|header)\s*[:=]\s*", re.IGNORECASE)
_TOTALS = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b", re.IGNORECASE)
MAX_COLUMNS = 10_000  # a wider file is not a table of samples
_HEADER_SEARCH_LINES = 100  # non-empty lines at the top in which the header and the first row must lie

_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "inch": 0.0254}
_SPEEDS = {"km/h": 1 / 3.6, "kmh": 1 / 3.6, "mph": 0.44704} | {
    unit + per_second: scale for unit, scale in _LENGTHS.items() for per_second in ("/s", "_s", "ps")
}
_ANGLES = {"rad": 1.0, "radians": 1.0} | dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)

# For each quantity, the factors to metres, seconds and radians.
UNITS = {
    "time": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0},
    **dict.fromkeys(("x", "y", "range"), _LENGTHS),
    **dict.fromkeys(("vx", "vy", "speed", "v", "lateral"), _SPEEDS),
    "omega": {f"{unit}/s": scale for unit, scale in _ANGLES.items()},
    **dict.fromkeys(("heading", "theta", "bearing"), _ANGLES),
}
_UNIT_SPELLINGS = {
    "m": "met(er|re)s?",
    "cm": "centimet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "ft": "feet|foot",
    "inch": "in|inches",
    "s": "secs?|seconds?",
    "ms": "msecs?|milliseconds?",
    "min": "minutes?",
    "rad": "radian",
    "deg": "degree",
    "px": "pixels?",  # recognised only so that it can be refused
}
_KNOWN_UNITS = {*_UNIT_SPELLINGS, *(unit for units in UNITS.values() for unit in units)}
_NO_UNIT = ("", "-", "--", "#", "n/a", "none", "nan")
_UNIT_IN_COMMENT = re.compile(r"(?:\b(?:x\W+y|coordinates|positions)\b.{0,80}\bin +|\bunits?\s*[:=]\s*)([a-z]+)\b(?!/)")


def parse_text(
    text: str,
    path: Path,
    is_header: Callable[[Collection[Heading]], bool],
    first_line: int = 1,
    *,
    blank_ragged: bool = False,
) -> Table:
    """Split text into columns.

    `is_header` recognises the header, which may be a comment. With `blank_ragged`, a row with too few or too many
    values becomes a row of empty cells instead of an error.
    """
    check_rows(text.count("\n"), path)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), first_line) if line.strip(' \t\xa0,;|"')]
    if any(len(line) > 30 * MAX_COLUMNS for _, line in lines[:_HEADER_SEARCH_LINES]):
        raise InputError(f"{path}: has a line too long for the limit of {MAX_COLUMNS:,} columns; is it a table?")
    header, units, first, delimiter = _find_header([line for _, line in lines[:_HEADER_SEARCH_LINES]], path, is_header)
    above = [line for _, line in lines[:first]]
    # Files joined end to end repeat their header.
    rows = [row for row in lines[first:] if row[1] not in (header, units) and not _COMMENT.match(row[1])]
    while len(rows) > 1 and _TOTALS.match(rows[-1][1]) and not _TOTALS.match(rows[0][1]):
        warn(f"{path}, line {rows.pop()[0]}: left out, as a spreadsheet's row of totals")
    if delimiter == "\t" and header is None:
        delimiter = " "  # without a header no cell may be empty, and tabs and spaces are often mixed
    columns = _split_rows(rows, delimiter, path, blank_ragged)
    _check_no_thousands(columns, path)
    headings = None if header is None else _parse_headings(header)
    if headings is not None:
        while len(headings) > len(columns) and not headings[-1].name:
            headings.pop()
        if len(headings) > len(columns):
            raise InputError(f"{path}, line {rows[0][0]}: {len(columns)} values under {len(headings)} titles")
    titled = max((index + 1 for index, heading in enumerate(headings or ()) if heading.name), default=0)
    while len(columns) > titled and not pc.max(pc.utf8_length(columns[-1])).as_py():
        columns.pop()  # a delimiter at the end of each row
    headings = headings and headings[: len(columns)]
    if headings is not None and len(columns) > len(headings):
        raise InputError(
            f"{path}, line {rows[0][0]}: {len(columns)} values under {len(headings)} titles; "
            "give every column a title, and use ';' between numbers that have decimal commas"
        )
    stated = [] if units is None else _split_titles(units)
    if stated and _detect_delimiter(units or "") == " " and len(stated) != len(columns):
        raise InputError(f"{path}: {len(stated)} units over {len(columns)} columns; write '-' for a column without one")
    numbers, preamble = np.array([n for n, _ in rows]), "\n".join(above)
    return Table(path, headings, columns, numbers, is_text=True, preamble=preamble, units=tuple(stated))


def _check_no_thousands(columns: list[pa.ChunkedArray], path: Path) -> None:
    """Refuse 1,234 in a file with decimal points, and 1.234 in one with decimal commas: both are ambiguous."""

    def count_matches(column: pa.ChunkedArray, pattern: str) -> int:
        return int(pc.sum(pc.match_substring_regex(column, pattern)).as_py() or 0)

    if not any(pc.any(pc.match_substring(column, ",")).as_py() for column in columns):
        return
    marked = {mark: [count_matches(column, rf"^\s*-?\d*[{mark}]\d+\s*$") for column in columns] for mark in ".,"}
    if not (any(marked["."]) and any(marked[","])):
        return
    for mark, counts in marked.items():
        for number, (column, count) in enumerate(zip(columns, counts, strict=True), 1):
            if count and count == count_matches(column, rf"^\s*-?[1-9]\d?\d?[{mark}]\d{{3}}\s*$"):
                raise InputError(f"{path}: in column {number}, '{mark}' may separate thousands; save it without them")


def _find_header(
    lines: list[str], path: Path, is_header: Callable[[Collection[Heading]], bool]
) -> tuple[str | None, str | None, int, str]:
    """The header and the row of units if there are any, the index of the first row, and the rows' delimiter."""
    known = [index for index, line in enumerate(lines) if is_header(_parse_headings(line))]
    row = next((index for index in range(known[0] + 1 if known else 0, len(lines)) if _is_row(lines[index])), None)
    if row is None:
        raise InputError(f"{path}: found no rows of numbers; is it the right file?")
    delimiter = _detect_delimiter(lines[row])
    count = len(_split_cells(lines[row], delimiter))

    def rank(index: int) -> tuple[bool, bool, int]:
        return len(_split_titles(lines[index])) == count, not _COMMENT.match(lines[index]), index

    def is_units(index: int) -> bool:
        fits = not _COMMENT.match(lines[index]) or len(_split_titles(lines[index])) == count
        return fits and index not in known and _is_row_of_units(_split_titles(lines[index]))

    # A comment may mention x and y without being the header.
    titled = [
        i for i in known if i < row and (any(rank(i)[:2]) or not _PROSE.search(" ".join(_split_titles(lines[i]))))
    ]
    if titled:
        header = max(titled, key=rank)
        units = next(filter(is_units, range(header + 1, row)), None)
        first = row if _COMMENT.match(lines[header]) else (units or header) + 1
        return lines[header], None if units is None else lines[units], first, delimiter
    # Unknown titles are still a header: guessing the columns instead would misread them.
    units = row - 1 if row and len(_split_titles(lines[row - 1])) == count and is_units(row - 1) else None
    header = (row if units is None else units) - 1
    above = lines[header] if header >= 0 and not _COMMENT.match(lines[header]) else ""
    titles = _parse_headings(above)
    is_titled = len(titles) == count < 2 * sum(bool(title.name) for title in titles)
    return above if is_titled else None, None if units is None else lines[units], row, delimiter


def _detect_delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted and not re.search(r",\s", unquoted):
            return delimiter
    words = unquoted.split()
    has_decimal_commas = len(words) > 2 and all(map(is_number, words))
    return "," if "," in unquoted and not has_decimal_commas else " "


def _split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the title before it
        return re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", line)
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))


def _is_row(line: str) -> bool:
    cells = [word for cell in _split_cells(line, _detect_delimiter(line)) for word in cell.split()]
    return not _COMMENT.match(line) and sum(map(is_number, cells)) >= max(2, len(cells) / 4)


def _parse_headings(line: str) -> list[Heading]:
    return [Heading.parse(title) for title in _split_titles(line)]


def _split_titles(line: str) -> list[str]:
    line = _CAPTION.sub("", line.lstrip("#%/ "))
    if _detect_delimiter(line) == " " and re.fullmatch(r"(\s*[\[(][^\])]*[\])])+\s*", line):  # units with no titles
        return line.split()
    return _split_cells(line, _detect_delimiter(line))


def _split_rows(rows: list[tuple[int, str]], delimiter: str, path: Path, blank_ragged: bool) -> list[pa.ChunkedArray]:
    lines = ["\t".join(line.split()) if delimiter == " " else line for _, line in rows]
    delimiter = "\t" if delimiter == " " else delimiter
    names = [str(index) for index in range(len(_split_cells(lines[0], delimiter)))]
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
    counts = [len(_split_cells(line, delimiter)) for line in lines]
    if blank_ragged and (usual_count := Counter(counts).most_common(1)[0][0]) > 1:
        blank = delimiter * (usual_count - 1)
        padded = [
            (n, line if count == usual_count else blank)
            for (n, _), line, count in zip(rows, lines, counts, strict=True)
        ]
        return _split_rows(padded, delimiter, path, blank_ragged=False)
    for (number, _), count in zip(rows, counts, strict=True):
        if count != len(names):
            raise BadRow(
                f"{path}, line {number}: {count} values where line {rows[0][0]} has {len(names)}; "
                "if the file is not truncated, fix or remove the row"
            )
    raise InputError(f"{path}: a quotation mark is never closed; save the table again")


def normalise_unit(unit: str) -> str:
    """The short name of a unit in any spelling, or '' for a placeholder such as a dash."""
    unit = unit.strip(" \t'\"[]()").lower()
    parts = [
        next((short for short, long in _UNIT_SPELLINGS.items() if re.fullmatch(long, p)), p) for p in unit.split("/")
    ]
    return "" if unit in _NO_UNIT else "/".join(parts)


def _is_row_of_units(cells: Sequence[str]) -> bool:
    units = [normalise_unit(cell) for cell in cells if normalise_unit(cell)]
    return sum(unit in _KNOWN_UNITS for unit in units) >= min(len(units) / 2, 3)


def length_unit_in(comments: str) -> str | None:
    """The unit of length that a comment states, as in '#X,Y,Z: the coordinates (in cm)'."""
    units = map(normalise_unit, _UNIT_IN_COMMENT.findall(comments.lower()))
    return next((unit for unit in units if unit in _LENGTHS), None)
