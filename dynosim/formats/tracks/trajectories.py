"""One reader for every trajectory format. The format is detected from the content."""

import math
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.core.records import Trajectories
from dynosim.formats.files import HDF5, MAP_ADVICE, PARQUET, SQLITE, decode, read_bytes, refuse_carmen
from dynosim.formats.tables.columns import (
    PEDESTRIAN,
    NamedTable,
    is_header,
    name_columns,
    same_track,
    sort_unique_rows,
)
from dynosim.formats.tables.delimited import parse_text
from dynosim.formats.tables.table import COLUMNS_ADVICE, NO_HINTS, Hints, Table, parse_parquet, warn_skipped_rows
from dynosim.formats.tracks import containers, datasets
from dynosim.formats.tracks.velocities import (
    FOOTSTEP_END,
    add_footstep_ends,
    check_guessed_layout,
    derived_velocities,
    find_frame_rate,
    stated_velocities,
    velocity_columns,
    warn_if_implausible,
)

PEOPLE_COLUMNS = ("time", "id", "x", "y", "vx", "vy", "confidence")  # of the people.csv that `dynosim map` writes
MIN_CONFIDENCE = 0.5  # a row of that file with less is more likely nobody
_MAX_GAP = 2.0  # seconds; a gap longer than this and than 5 of the person's sampling intervals means absence
_BINARY_READERS = {PARQUET: parse_parquet, SQLITE: containers.parse_jupedsim, HDF5: containers.parse_hdf5}


def read_trajectories(
    path: str | Path, *, frame_rate: float | None = None, columns: str | None = None, skip_bad_rows: bool = False
) -> Trajectories:
    """Read recorded people from any format in docs/formats.md, which is detected from the content.

    Args:
        path: A file, a generated dataset or an MRCLAM folder.
        frame_rate: Frames per second, for a file that counts frames. It overrides the file's own.
        columns: A header that replaces the file's, as in "time,id,x[mm],y[mm]".
        skip_bad_rows: Leave out incomplete or conflicting rows, with a warning, instead of refusing the file.

    Returns:
        One row per sample, in metres and seconds, sorted by episode, id and time. Robots and vehicles are left out.

    Raises:
        InputError: Names the file, the line and the fix. Each assumption is reported as a `DynosimWarning`.
    """
    return read_agents(Path(path), Hints(frame_rate, columns, skip_bad_rows))[0]


def read_agents(path: Path, hints: Hints = NO_HINTS) -> tuple[Trajectories, Trajectories | None]:
    """The people, and the robot if the file has one."""
    if path.is_dir() and not datasets.is_dataset(path):
        return _read_mrclam(path), None
    table = _without_unlikely_rows(name_track_columns(read_table(path, hints)))
    kinds = table.agent_types()
    people, robots = table.select(kinds == PEDESTRIAN), table.select(kinds == "robot")
    if not len(people):
        raise InputError(f"{path}: holds no people")
    tracks = to_trajectories(people, hints)[0]
    return tracks, to_trajectories(robots, hints, of_people=False)[0] if len(robots) else None


def _without_unlikely_rows(table: NamedTable) -> NamedTable:
    """Only if the columns are, or begin with, `dynosim map`'s: another program's confidence may have another scale."""
    titles = [heading.name for heading in table.headings or ()]
    named = [title for title in titles if title not in ("", "unnamed_0")]
    if set(named) != set(PEOPLE_COLUMNS) and tuple(named[: len(PEOPLE_COLUMNS)]) != PEOPLE_COLUMNS:
        return table
    confidences = table.numbers_or_none(titles.index("confidence"))
    return table if confidences is None else table.select(~(confidences < MIN_CONFIDENCE))


def track_bounds(tracks: Trajectories) -> Ints:
    """The first row of each continuous track of one person, and then the number of rows."""
    gaps = np.diff(tracks.times)
    breaks = ~same_track(tracks.episodes, tracks.ids)
    bounds = np.flatnonzero(np.concatenate([[True], breaks, [True]]))
    for person in np.unique(np.searchsorted(bounds, np.flatnonzero((gaps > _MAX_GAP) & ~breaks), side="right")):
        span = slice(bounds[person - 1], bounds[person] - 1)
        breaks[span] = gaps[span] > max(_MAX_GAP, 5 * float(np.median(gaps[span])))
    return np.flatnonzero(np.concatenate([[True], breaks, [True]]))


def to_trajectories(table: NamedTable, hints: Hints, *, of_people: bool = True) -> tuple[Trajectories, Ints]:
    """The samples, and for each of the table's rows the index of its sample, or -1."""
    if hints.frame_rate is not None and not 0 < hints.frame_rate < math.inf:
        raise InputError(f"{table.path}: the frame rate must be above 0, not {hints.frame_rate}")
    clock = "time" if table.has("time") else "frame"
    needed = [clock, "episode", "id", "x", "y", *FOOTSTEP_END, *velocity_columns(table)]
    usable = np.flatnonzero(table.complete_rows(*needed)) if hints.skip_bad_rows else np.arange(len(table))
    samples = np.full(len(table), -1)
    if not len(usable):
        raise InputError(f"{table.path}: no row has a time, an id and a position; {COLUMNS_ADVICE}")
    with hints.suggest_skipping():
        tracks, samples[usable] = _convert_rows(table.take(usable), hints, of_people)
    if hints.skip_bad_rows:
        warn_skipped_rows(table, len(np.unique(samples[usable])))
    return tracks, samples


def _convert_rows(table: NamedTable, hints: Hints, of_people: bool) -> tuple[Trajectories, Ints]:
    ids, episodes = table.labels("id", default=1), table.labels("episode")
    times, positions = table.times_or_frames(), table.positions()
    if not table.has("id"):
        _check_one_person(table, episodes, times, positions)
    stated = stated_velocities(table)
    states = positions if stated is None else np.hstack([positions, np.nan_to_num(stated)])
    rows = sort_unique_rows(table, episodes, ids, times, states, np.arange(len(ids)), keep_first=hints.skip_bad_rows)
    samples = _sample_indices(rows, episodes, ids, times)
    episodes, ids, times, positions = episodes[rows], ids[rows], times[rows], positions[rows]
    stated = None if stated is None else stated[rows]

    same_person = same_track(episodes, ids)
    if not table.has("time"):
        times = times / (hints.frame_rate or find_frame_rate(table, times, positions, stated, same_person))
    derived = derived_velocities(times, positions, same_person)
    if table.headings is None:
        check_guessed_layout(table, derived, rows)
    if of_people:
        warn_if_implausible(derived, ids, same_person, table.path)
    velocities = derived if stated is None else np.where(np.isfinite(stated), stated, derived)
    tracks = Trajectories(episodes, ids, times, positions, velocities)
    if table.has("time", *FOOTSTEP_END):
        tracks, starts = add_footstep_ends(tracks, np.column_stack([table.values(name) for name in FOOTSTEP_END])[rows])
        return tracks, starts[samples]
    return tracks, samples


def _sample_indices(kept: Ints, episodes: Ints, ids: Ints, times: Floats) -> Ints:
    """Each row's sample. A duplicate row gets the sample of the row that was kept."""
    order = kept if len(kept) == len(ids) else np.lexsort((times, ids, episodes))
    samples, is_kept = np.empty(len(ids), np.int64), np.zeros(len(ids), bool)
    is_kept[kept] = True
    samples[order] = np.cumsum(is_kept[order]) - 1
    return samples


def _check_one_person(table: NamedTable, episodes: Ints, times: Floats, positions: Floats) -> None:
    """A table without ids is read as one track, unless many of its times have several positions."""
    titles = [heading.name for heading in table.headings or ()]
    distinct_rows = len(np.unique(np.column_stack([episodes, times, positions]), axis=0))
    if len(np.unique(episodes + 1j * times)) < 0.9 * distinct_rows:
        raise InputError(f"{table.path}: no column for id among: {', '.join(titles)}; {COLUMNS_ADVICE}")
    unused = [title for index, title in enumerate(titles) if index not in table.index.values()]
    if unknown := " or ".join(title for title in unused if title not in ("", "z", "unnamed_0")):
        warn(f"{table.path}: has no id, so is read as one person; if {unknown:.100} is one, {COLUMNS_ADVICE}")


def read_table(path: Path, hints: Hints = NO_HINTS) -> Table:
    if path.is_dir():
        _refuse_bag(path)
        return hints.apply_columns(datasets.read_episode_shards(path))
    data = read_bytes(path)
    for signature, parse in _BINARY_READERS.items():
        if data.startswith(signature):
            return hints.apply_columns(parse(data, path))
    refuse_carmen(data, path)
    return parse_table(decode(data, path), path, hints)


def parse_table(text: str, path: Path, hints: Hints, first_line: int = 1) -> Table:
    if text.lstrip().startswith("{"):
        return hints.apply_columns(containers.parse_trajnet(text, path, first_line))
    with hints.suggest_skipping():
        return hints.apply_columns(parse_text(text, path, is_header, first_line, blank_ragged=hints.skip_bad_rows))


def name_track_columns(table: Table) -> NamedTable:
    """Like `name_columns`, but a position and a time or frame are required."""
    named = name_columns(table)
    missing = [name for name in ("x", "y") if not named.has(name)]
    if not named.has("time") and not named.has("frame"):
        missing.append("time")
    if missing:
        found = ", ".join(heading.name for heading in table.headings or ())
        raise InputError(f"{table.path}: no column for {' or '.join(missing)} among: {found}; {COLUMNS_ADVICE}")
    return named


def _read_mrclam(folder: Path) -> Trajectories:
    """The robots of an MRCLAM set, as people 1 to 5."""
    files = sorted(folder.glob("Robot[0-9]_Groundtruth.dat"))
    if not files:
        _refuse_bag(folder)
        raise InputError(f"{folder}: is a folder, but not an MRCLAM set; name a trajectory file")
    robots = [read_trajectories(file) for file in files]
    ids = np.repeat([int(file.name[len("Robot")]) for file in files], [len(robot.ids) for robot in robots])
    fields = ("times", "positions", "velocities")
    return Trajectories(np.zeros_like(ids), ids, *(np.concatenate([getattr(r, f) for r in robots]) for f in fields))


def _refuse_bag(folder: Path) -> None:
    if any(folder.glob("*.db3")) or any(folder.glob("*.mcap")):
        raise InputError(f"{folder}: is a ROS 2 bag, not a table; {MAP_ADVICE}")
