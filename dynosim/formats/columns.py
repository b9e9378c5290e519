"""The names and units that trajectory columns go by."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from dynosim.core.errors import InputError
from dynosim.formats.tables import Heading, Table

# Earlier names win where a file has several.
_NAMES = {
    "time": "time t timestamp time_stamp stamp seconds secs datetime date_time",
    "frame": "frame frame_id frameid frame_number frame_no frame_num frame_idx frame_index fr f step",
    "id": "track_id trackid person_id personid persid pers_id ped_id pedid pedestrian_id agent_id agentid "
    "object_id id person pedestrian ped agent track pid p",
    "x": "x pos_x posx position_x x_pos x_position px x_center xcenter",
    "y": "y pos_y posy position_y y_pos y_position py y_center ycenter",
    "vx": "vx v_x vel_x velx velocity_x x_vel x_velocity xvelocity",
    "vy": "vy v_y vel_y vely velocity_y y_vel y_velocity yvelocity",
    "speed": "speed velocity",
    "heading": "heading motion_angle direction angle",
    "episode": "episode episode_id case",
    "agent_type": "agent_type",
}
_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_SPEEDS = {"km/h": 1 / 3.6, "kmh": 1 / 3.6} | {
    unit + per_second: scale for unit, scale in _LENGTHS.items() for per_second in ("/s", "_s", "ps")
}
_UNITS = {
    "time": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0},
    "x": _LENGTHS,
    "y": _LENGTHS,
    "vx": _SPEEDS,
    "vy": _SPEEDS,
    "speed": _SPEEDS,
    "heading": {"rad": 1.0, "radians": 1.0} | dict.fromkeys(("deg", "degrees", "°"), math.pi / 180),
}

# The published layouts without a header, by delimiter and number of columns.
_BARE_LAYOUTS = {
    (" ", 4): "frame id x y",  # ETH/UCY
    (",", 4): "frame id x y",
    (" ", 8): "frame id x z y vx vz vy",  # ETH obsmat
    (",", 6): "time id x y speed heading",  # ATC extracts, den520d
    (" ", 6): "time id x y speed heading",
    (",", 8): "time id x/mm y/mm z/mm speed[mm/s] heading facing",  # ATC's own download
}


@dataclass(frozen=True)
class Column:
    index: int
    scale: float  # to metres, seconds and radians


def _find(meaning: str, headings: Collection[Heading]) -> list[tuple[int, str | None]]:
    """Each column that carries the best-ranked name for `meaning`, with its unit."""
    for name in _NAMES[meaning].split():
        spellings = {name: None} | {f"{name}_{unit}": unit for unit in _UNITS.get(meaning, ())}
        found = [(i, h.unit or spellings[h.name]) for i, h in enumerate(headings) if h.name in spellings]
        if found:
            return found
    return []


def names_a_position(headings: Collection[Heading]) -> bool:
    return bool(_find("x", headings) and _find("y", headings))


def locate_columns(table: Table) -> dict[str, Column]:
    """Which column holds what."""
    headings = table.headings or _bare_headings(table)
    columns = {}
    for meaning in _NAMES:
        found = _find(meaning, headings)
        if len(found) > 1:
            raise InputError(f"{table.path}: {len(found)} columns hold '{meaning}'; remove or rename all but one")
        for index, unit in found:
            units = _UNITS.get(meaning, {})
            if unit and units and unit not in units:
                raise InputError(f"{table.path}: unknown unit '{unit}' for {meaning}; use {', '.join(units)}")
            columns[meaning] = Column(index, units.get(unit or "", 1.0))
    return columns


def _bare_headings(table: Table) -> list[Heading]:
    layout = _BARE_LAYOUTS.get((" " if table.delimiter == " " else ",", len(table.columns)))
    if layout is None:
        raise InputError(
            f"{table.path}: {len(table.columns)} columns with no header match no known layout; "
            "add a first line such as 'time,id,x,y'"
        )
    if len(table.columns) == 8:
        # A spreadsheet may have changed the delimiter; obsmat's height column is always zero.
        is_obsmat = not (table.numbers(3, "column 4").any() or table.numbers(6, "column 7").any())
        layout = _BARE_LAYOUTS[" " if is_obsmat else ",", 8]
    return [Heading.parse(title) for title in layout.split()]
