"""Velocities and frame rates of recorded people: stated, derived from positions or footsteps, and checked."""

import re
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.core.records import Trajectories
from dynosim.formats.tables.columns import NamedTable, same_track
from dynosim.formats.tables.table import COLUMNS_ADVICE, Heading, Table

_PLAUSIBLE_SPEEDS = (0.15, 3.0)  # m/s, for the upper quartile; outside this, a unit or the frame rate is likely wrong
_VEHICLE_SPEED = 6.0  # m/s; a track that is faster for most of its length is likely a vehicle's

_ASSUMED_STRIDE = 0.4  # seconds between annotated frames, as in ETH/UCY
_CITR_RATE = 29.97  # frames per second
_DUT_RATE = 23.98  # frames per second; this dataset has the same columns as CITR (both Yang et al.)
_HERMES_RATE = 16.0  # frames per second
_STATED_RATE = re.compile(r"(?:frame[ _]?rate|fps)\D{0,5}(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_RATE_ADVICE = "if that is wrong, give --frame-rate (crowd.frame_rate in a scenario)"

FOOTSTEP_END = ("end_time", "end_x", "end_y")  # in Vadere's .traj, a row is one footstep
_MAX_PAUSE_SAMPLES = 10_000  # bounds the samples added for one pause between footsteps


def velocity_columns(table: NamedTable) -> tuple[str, ...]:
    """The two quantities that state the velocity, or none."""
    return next((pair for pair in (("vx", "vy"), ("speed", "heading")) if table.has(*pair)), ())


def derived_velocities(times: Floats, positions: Floats, same_person: Bools) -> Floats:
    """Central differences, one-sided at the ends of a track, and zero for a lone sample."""
    rows = np.arange(len(times))
    before, after = rows - np.concatenate([[0], same_person]), rows + np.concatenate([same_person, [0]])
    return (positions[after] - positions[before]) / np.maximum(times[after] - times[before], 1e-12)[:, None]


def stated_velocities(table: NamedTable) -> Floats | None:
    if not (names := velocity_columns(table)):
        return None
    first, second = map(table.values_or_nan, names)
    if names == ("vx", "vy"):
        return np.column_stack([first, second])
    return first[:, None] * np.column_stack([np.cos(second), np.sin(second)])


def check_guessed_layout(table: NamedTable, derived: Floats, rows: Ints) -> None:
    """Without a header, only the numbers can show that the columns are not in the published order or units."""
    moving = np.flatnonzero(np.hypot(*derived.T) > 0.3)[:10_000]
    if len(moving) < 4 or not table.has("speed"):
        return
    speed, heading = (table.values_or_nan(name)[rows[moving]] for name in ("speed", "heading"))
    stated, actual = speed * np.exp(1j * heading), derived[moving] @ [1, 1j]

    def fits(candidate: np.ndarray) -> bool:
        return bool(np.median(np.nan_to_num(np.abs(candidate / actual - 1))) < 0.5)

    if fits(stated):
        return
    swapped = speed + 1j * heading, heading * np.exp(1j * speed), speed * np.exp(1j * np.radians(heading))
    mismatch = f"{table.path}: has no header, and in the usual order and units its velocities do not fit its positions"
    if any(map(fits, (*swapped, 100 * stated, 1000 * stated))):
        raise InputError(f"{mismatch}, though in others they would; {COLUMNS_ADVICE}")
    warn(f"{mismatch}; if they are not speed and heading, {COLUMNS_ADVICE}")


def warn_if_implausible(velocities: Floats, ids: Ints, same_person: Bools, path: Path) -> None:
    speeds = np.hypot(*velocities.T)
    if not speeds.any():
        return
    upper_quartile = float(np.percentile(speeds[speeds > 0], 75))
    if not _PLAUSIBLE_SPEEDS[0] <= upper_quartile <= _PLAUSIBLE_SPEEDS[1] and not path.name.endswith("Groundtruth.dat"):
        warn(
            f"{path}: people move at about {upper_quartile:.3g} m/s, which is an implausible speed; "
            f"check --frame-rate, or {COLUMNS_ADVICE}"
        )
        return
    firsts = np.flatnonzero(np.concatenate([[True], ~same_person]))
    lengths = np.diff(firsts, append=len(ids))
    fast = ids[firsts[(lengths >= 5) & (np.add.reduceat(speeds > _VEHICLE_SPEED, firsts) > lengths / 2)]]
    if len(fast):
        warn(
            f"{path}: {len(fast):,} of the people, such as id {fast[0]}, mostly move at over {_VEHICLE_SPEED:g} m/s; "
            "if they are vehicles, remove them, or mark them in a column 'agent_type'"
        )


def find_frame_rate(
    table: Table, frames: Floats, positions: Floats, velocities: Floats | None, same_person: Bools
) -> float:
    """For samples in order of person and frame. `same_person` marks those whose next sample is of that person."""
    stated = _STATED_RATE.search(table.preamble)
    if rate := table.frame_rate or (stated and float(stated[1].replace(",", "."))):
        return rate
    strides = np.diff(frames)[same_person]
    if table.headings is None and len(table.columns) == 5:
        warn(f"{table.path} gives no frame rate: taking it as {_HERMES_RATE:g}, as in the HERMES runs; {_RATE_ADVICE}")
        return _HERMES_RATE
    if velocities is not None and {Heading("x_est"), Heading("vx_est")} <= set(table.headings or ()):
        steps = np.diff(positions, axis=0)[same_person] / strides[:, None]
        implied = np.nansum(steps * velocities[1:][same_person]) / max(np.sum(steps**2), 1e-12)  # least squares
        return _DUT_RATE if abs(implied / _DUT_RATE - 1) < 0.1 else _CITR_RATE
    stride = most_common_stride(strides)
    warn(
        f"{table.path} gives no frame rate: taking its stride of {stride:g} frames as {_ASSUMED_STRIDE} s; "
        f"{_RATE_ADVICE}"
    )
    return stride / _ASSUMED_STRIDE


def most_common_stride(strides: Floats) -> float:
    sizes, counts = np.unique(strides[strides > 0].round(9), return_counts=True)
    return float(sizes[counts.argmax()]) if len(sizes) else 1.0


def add_footstep_ends(starts: Trajectories, ends: Floats) -> tuple[Trajectories, Ints]:
    """Add the end of each person's last footstep, and one sample per second while they stand between two steps.

    `ends` is (R, 3): time, x and y. Also returns the new row of each start.
    """
    durations = ends[:, 0] - starts.times  # negative for someone who starts by waiting
    moves = durations > 1e-9
    velocities = np.where(moves[:, None], ends[:, 1:] - starts.positions, 0) / np.where(moves, durations, 1)[:, None]
    arrivals = np.where(moves, ends[:, 0], starts.times + 1)
    is_last = np.append(~same_track(starts.episodes, starts.ids), True)
    pauses = np.append(starts.times[1:], 0) - arrivals
    added = np.where(is_last, moves, np.ceil(pauses - 1e-6).clip(0, _MAX_PAUSE_SAMPLES)).astype(np.int64)
    rows = np.cumsum(added + 1) - added - 1
    steps = np.repeat(np.arange(len(added)), added + 1)
    offsets = np.arange(len(steps)) - rows[steps]  # 0 for a step's start
    is_start = offsets == 0
    return Trajectories(
        starts.episodes[steps],
        starts.ids[steps],
        np.where(is_start, starts.times[steps], arrivals[steps] + offsets - 1),
        np.where(is_start[:, None], starts.positions[steps], ends[steps, 1:]),
        np.where((is_start | is_last[steps])[:, None], velocities[steps], 0.0),
    ), rows
