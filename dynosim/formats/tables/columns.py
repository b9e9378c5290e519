"""What each column holds, by its title or by a published layout, and its values in metres, seconds and radians."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.formats.tables.delimited import UNITS, length_unit_in, normalise_unit
from dynosim.formats.tables.table import (
    COLUMNS_ADVICE,
    NO_VALUE,
    BadRow,
    Heading,
    Table,
    has_non_ascii_digits,
    is_number,
)

# The titles accepted for each quantity. Where a file has several, the earliest is used.
_TITLES = {
    "time": "time t timestamp time_stamp stamp seconds secs datetime date_time simtime",
    "frame": "frame frame_id frameid frame_number frame_no frame_num frame_idx frame_index fr f step timestep",
    "id": "track_id trackid person_id personid persid pers_id ped_id pedid pedestrian_id agent_id agentid "
    "object_id id person pedestrian ped agent track pid p pedestrianid",
    "x": "x pos_x posx position_x x_pos x_position px x_center xcenter x_est startx",
    "y": "y pos_y posy position_y y_pos y_position py y_center ycenter y_est starty",
    "vx": "vx v_x vel_x velx velocity_x x_vel x_velocity xvelocity vx_est",
    "vy": "vy v_y vel_y vely velocity_y y_vel y_velocity yvelocity vy_est",
    "speed": "speed velocity",
    "heading": "heading motion_angle direction angle",
    "episode": "episode episode_id case",
    "agent_type": "agent_type agenttype object_type class category type label",
    **{f"end_{name}": f"end{name}" for name in ("time", "x", "y")},  # of a footstep
    "theta": "theta yaw orientation",
    **{name: name for name in ("kind", "v", "lateral", "omega", "range", "bearing")},
}
_MAX_TIME = 1e20  # in the file's unit; allows nanoseconds since 1970
_MAX_VALUE = 1e11  # in the file's unit; allows the Earth's circumference in millimetres

# Published layouts without a header.
_LAYOUT_BY_COUNT = {4: "frame id x y", 6: "time id x y speed heading"}  # ETH/UCY; ATC extracts and den520d
_OBSMAT_LAYOUT = "frame id x z y vx vz vy"
_ATC_LAYOUT = "time id x/mm y/mm z/mm speed[mm/s] heading facing"  # the original download

PEDESTRIAN = "pedestrian"
_SIMULATOR_TYPES = ("robot", "landmark")  # the other agent types of an episode table
_GENERIC_PERSON = "ped|pedestrian|person|people|human|walker"
_PERSON_WORDS = re.compile(
    rf"\b({_GENERIC_PERSON}|adult|child|children|kid|man|woman|male|female|elderly|senior|wheelchair|runner|jogger"
    r"|group|worker|staff|visitor|customer|shopper|passenger(?! car)|student|tourist|patient|leader|follower)s?\b"
)
_TRAFFIC_WORDS = re.compile(
    r"\b(veh|vehicle|car|van|truck|lorry|bus|tram|train|trailer|taxi|cart|forklift|agv|(motor|bi|tri)?cycl(e|ist)"
    r"|(motor)?biker?|moped|scooter|skater|animal|dog)s?\b"
)


@dataclass(frozen=True)
class NamedTable(Table):
    """A table whose columns are read by the quantity that they hold, such as "x" or "time"."""

    index: dict[str, int] = field(default_factory=dict)  # each quantity's column
    scale: dict[str, float] = field(default_factory=dict)  # to metres, seconds and radians

    def has(self, *quantities: str) -> bool:
        return self.index.keys() >= set(quantities)

    def values(self, quantity: str) -> Floats:
        numbers = self.numbers(self.index[quantity], quantity)
        if (huge := np.abs(numbers) > (_MAX_TIME if quantity in ("time", "end_time", "frame") else _MAX_VALUE)).any():
            raise BadRow(
                f"{self.place(int(huge.argmax()))}: {quantity} is {numbers[huge][0]:g}, past the limit; fix the row"
            )
        return numbers * self.scale[quantity]

    def values_or_nan(self, quantity: str) -> Floats:
        """For a quantity that a row may leave out."""
        numbers = self.numbers_or_nan(self.index[quantity], quantity, _has_value)
        return numbers * self.scale[quantity]

    def labels(self, quantity: str, default: int = 0) -> Ints:
        """Whole numbers are kept; other labels are numbered from 1 in sorted order. `default` if there is no column."""
        if (column := self.index.get(quantity)) is None:
            return np.full(len(self), default, np.int64)
        if self.numbers_or_none(column) is not None:
            numbers = self.numbers(column, quantity)
            if np.all((numbers >= 0) & (numbers < 2**53) & (numbers == np.round(numbers))):
                return numbers.astype(np.int64)
        texts = self.texts(column)
        names, rows = np.unique(texts, return_inverse=True)
        for name in names.tolist():
            # A number in full-width digits would otherwise become a label, and split its person in two.
            if NO_VALUE.fullmatch(name) or (is_number(name) and has_non_ascii_digits(name)):
                raise BadRow(
                    f"{self.place(int(np.argmax(texts == name)))}: {quantity} is '{name}'; fix or remove the row"
                )
        natural = sorted(range(len(names)), key=lambda index: (len(names[index]), names[index]))  # p2 before p10
        return np.argsort(natural)[rows] + 1

    def positions(self) -> Floats:
        return np.column_stack([self.values("x"), self.values("y")])

    def times_or_frames(self) -> Floats:
        if not self.has("time"):
            return self.values("frame")
        first = str(self.columns[self.index["time"]][0].as_py())
        is_date = not is_number(first) and first[:4].isdigit()
        return self.timestamps(self.index["time"]) if is_date else self.values("time")

    def complete_rows(self, *quantities: str) -> Bools:
        """Which rows have a value for each of these quantities that has a column. A velocity may be left out."""
        tests: dict[str, Callable[[str], bool]] = {
            **dict.fromkeys(("id", "episode"), _has_value),
            **dict.fromkeys(("vx", "vy", "speed", "heading"), lambda text: is_number(text) or not _has_value(text)),
            "time": lambda text: text[:4].isdigit() or is_number(text),
        }
        readable = [self.readable(self.index[name], tests.get(name)) for name in quantities if self.has(name)]
        return np.asarray(np.all([np.ones(len(self), bool), *readable], axis=0))

    def agent_types(self) -> np.ndarray:
        """Each row's type, with `PEDESTRIAN` for any kind of person. Warns of the types that readers leave out."""
        if not self.has("agent_type"):
            return np.full(len(self), PEDESTRIAN)
        texts = self.texts(self.index["agent_type"], lower=True)
        names, rows, counts = np.unique(texts, return_inverse=True, return_counts=True)
        # If some rows are marked 'pedestrian', an unknown type is not a person. Otherwise it is a group, such as 'red'.
        marks_people = any(re.fullmatch(f"({_GENERIC_PERSON})s?", name) for name in names.tolist())
        types = [PEDESTRIAN if _is_person(name, marks_people) else name for name in names.tolist()]
        known = (PEDESTRIAN, *_SIMULATOR_TYPES)
        if others := [f"{n:,} of '{name}'" for name, n in zip(types, counts, strict=True) if name not in known]:
            warn(
                f"{self.path}: left out the rows that are not people's: {', '.join(others):.200}; "
                "to keep them, give the column of types another name with --columns"
            )
        return np.array(types, dtype=str)[rows]


def _has_value(text: str) -> bool:
    return not NO_VALUE.fullmatch(text)


def _is_person(name: str, marks_people: bool) -> bool:
    words = re.sub(r"[\W\d_]+", " ", unicodedata.normalize("NFKC", name))
    if _PERSON_WORDS.search(words) or NO_VALUE.fullmatch(name):
        return True
    return not (name in _SIMULATOR_TYPES or marks_people or _TRAFFIC_WORDS.search(words))


def name_columns(table: Table) -> NamedTable:
    """Find which column holds each quantity, and in which unit."""
    headings = table.headings or _guess_headings(table)
    length_unit = length_unit_in(table.preamble)
    named = NamedTable(**vars(table))
    for quantity in _TITLES:
        found = _find_columns(quantity, headings)
        if len(found) > 1:
            raise InputError(f"{table.path}: {len(found)} columns hold '{quantity}'; remove or rename all but one")
        for index, unit in found:
            units = UNITS.get(quantity, {})
            stated = normalise_unit(unit or "".join(table.units[index : index + 1]))
            unit = stated or (length_unit if quantity in ("x", "y") else None)
            if unit and units and unit not in units:
                raise InputError(f"{table.path}: unknown unit '{unit}' for {quantity}; use {', '.join(units)}")
            named.index[quantity], named.scale[quantity] = index, units.get(unit or "", 1.0)
    return named


def is_header(headings: Collection[Heading]) -> bool:
    return any(all(_find_columns(name, headings) for name in pair) for pair in (("x", "y"), ("range", "bearing")))


def _find_columns(quantity: str, headings: Collection[Heading]) -> list[tuple[int, str | None]]:
    """The index and the unit of each column that has the best-ranked title for `quantity`."""
    for name in _TITLES[quantity].split():
        spellings = {name: None} | {f"{name}_{unit}": unit for unit in UNITS.get(quantity, ())}
        if found := [(i, h.unit or spellings[h.name]) for i, h in enumerate(headings) if h.name in spellings]:
            return found
    return []


def _guess_headings(table: Table) -> list[Heading]:
    """Recognise a published layout without a header from its numbers."""
    count = len(table.columns)
    layout = _petrack_layout(table) if count == 5 else _LAYOUT_BY_COUNT.get(count)
    if count == 8:  # obsmat's heights are always zero
        layout = _ATC_LAYOUT if _numbers_or_zero(table, 3).any() or _numbers_or_zero(table, 6).any() else _OBSMAT_LAYOUT
    if layout is None:
        raise InputError(f"{table.path}: {count} columns with no header match no known layout; {COLUMNS_ADVICE}")
    for column, title in enumerate(layout.split()[:2]):
        if title != "time" and np.any(_numbers_or_zero(table, column) % 1):
            raise InputError(
                f"{table.path}: has no header, and is not '{layout}', whose {title}s are whole numbers; "
                f"{COLUMNS_ADVICE}"
            )
    return [Heading.parse(title) for title in layout.split()]


def _numbers_or_zero(table: Table, column: int) -> Floats:
    """Zero for a cell that is not a finite number. Such cells are reported later, when the column is read."""
    return np.nan_to_num(table.numbers_or_nan(column, f"column {column + 1}"))


def _petrack_layout(table: Table) -> str | None:
    """Jülich's PeTrack writes id, frame, x, y and the person's height. The height shows the unit of length."""
    ids, frames, x, y, heights = (_numbers_or_zero(table, column) for column in range(5))
    height = float(np.median(heights))
    in_centimetres = 100 <= height <= 230
    layout = "id frame x/cm y/cm z" if in_centimetres else "id frame x y z"
    if re.search(r"frame[ _]?rate|fps", table.preamble, re.IGNORECASE):
        return layout

    def median_step(people: Floats, times: Floats) -> float:
        order = np.lexsort((times, people))
        steps = np.hypot(np.diff(x[order]), np.diff(y[order]))[np.diff(people[order]) == 0]
        return float(np.median(steps)) if len(steps) else np.inf

    if np.any(ids % 1) or median_step(ids, frames) >= median_step(frames, ids):  # the frame comes first
        return None
    return layout if in_centimetres or 1 <= height <= 2.3 else None


def sort_unique_rows(
    table: Table, episodes: Ints, ids: Ints, times: Floats, states: Floats, rows: Ints, *, keep_first: bool
) -> Ints:
    """`rows` by episode, id and time, without duplicates. Only with `keep_first` may a duplicate's state differ."""
    rows = rows[np.lexsort((times[rows], ids[rows], episodes[rows]))]
    duplicates = (np.diff(times[rows]) == 0) & same_track(episodes[rows], ids[rows])
    conflicts = duplicates & (np.abs(np.diff(states[rows], axis=0)).max(axis=1) > 1e-6)
    if conflicts.any() and not keep_first:
        row = rows[np.argmax(conflicts) + 1]
        raise BadRow(
            f"{table.place(row)}: person {ids[row]} is in two places, or at two velocities, at {times[row]:g}; "
            "check the columns' titles, remove one row"
        )
    return np.delete(rows, np.flatnonzero(duplicates) + 1)


def split_episodes(episodes: Ints, order: Ints) -> Iterator[tuple[int, Ints]]:
    """Each episode's number and its rows, from an `order` that is sorted by episode."""
    numbers, firsts = np.unique(episodes[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, firsts[1:]), strict=True)


def same_track(episodes: Ints, ids: Ints) -> Bools:
    """(R - 1,): whether each row and the next are of one person in one episode."""
    return np.asarray((np.diff(ids) == 0) & (np.diff(episodes) == 0))
