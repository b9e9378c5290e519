"""CARMEN logs. One pass finds the lasers, their mounting and the odometry; a second streams the scans.

Each line is a message's name, its fields, and then: ipc_timestamp host logger_timestamp.
"""

import bz2
import gzip
import io
import json
import lzma
import math
import re
import zlib
from array import array
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError, warn
from dynosim.core.geometry import between, wrap_all
from dynosim.core.records import Scan
from dynosim.formats.files import GZIP, translate_read_errors
from dynosim.formats.logs.robot_log import (
    MAX_MAGNITUDE,
    NO_ODOMETRY,
    Mounting,
    RobotLog,
    interpolate_odometry,
    scan_in_base_frame,
    warn_unreadable,
)

# A logger often writes the front laser in several of these forms. The earlier forms hold more information.
_FRONT_LASERS = ("ROBOTLASER1", "FLASER", "ROBOTLASER0", "RAWLASER1", "LASER1")
_REAR_LASERS = ("ROBOTLASER2", "RLASER", "RAWLASER2", "LASER2")
_SICK_RESOLUTIONS = {180: 1.0, 181: 1.0, 360: 0.5, 361: 0.5, 400: 0.25, 401: 0.25}  # degrees, by the number of beams
_HISTOGRAM_BINS = 10_000  # of 1 cm each, to cover every laser's range

_LASER_NAME = re.compile(r"[FR]LASER|(ROBOT|RAW)?LASER\d")
_OPENERS: dict[bytes, Callable[..., Any]] = {GZIP: gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MAX_LINE_LENGTH = 1 << 20  # characters; bounds the memory for a file without line ends
_DEFAULT_MAX_RANGE = 80.0  # metres: what CARMEN assumes where a line states none


@dataclass(frozen=True, slots=True)
class _LaserLine:
    """One laser line."""

    stamp: float
    ranges: Floats
    angles: tuple[float, float] | None  # of the first beam, and between beams; FLASER and its kind state none
    max_range: float
    poses: list[float]  # the laser's x, y and heading by odometry, and then the robot's; or nothing


class _LaserSummary:
    """What the first pass keeps of one kind of laser line."""

    def __init__(self) -> None:
        self.stamps, self.poses, self.arrivals = array("d"), array("d"), array("q")
        self.histogram = np.zeros(_HISTOGRAM_BINS + 1, np.int64)  # of the readings

    def add(self, laser_line: _LaserLine, arrival: int) -> None:
        self.stamps.append(laser_line.stamp)
        self.poses.extend(laser_line.poses)
        self.arrivals.append(arrival)
        readings = np.minimum(laser_line.ranges[laser_line.ranges > 0], _HISTOGRAM_BINS / 100)
        np.add.at(self.histogram, (readings * 100).astype(np.int64), 1)


def read_carmen(path: Path, scan_topic: str | None, odometry_topic: str | None, mounting: Mounting | None) -> RobotLog:
    lasers, parameters, odometry_lines = _first_pass(path)
    name = _choose_laser(path, lasers, scan_topic)
    laser, rear = lasers[name], name in _REAR_LASERS
    stamps, poses = np.array(laser.stamps), np.array(laser.poses).reshape(-1, 6)
    mounting = mounting or _mounting_in_lines(poses) or _mounting_in_parameters(parameters, rear)

    sources = {name: poses[:, 3:], "ODOM": odometry_lines[:, 1:]}
    sources = {source: found for source, found in sources.items() if found.any()}  # all zeros mean no odometry
    source = odometry_topic.upper() if odometry_topic else next(iter(sources), None)
    if source is None or source == NO_ODOMETRY.upper():
        source, odometry = None, np.full((len(stamps), 3), np.nan)
    elif source not in sources:
        choices = ", ".join([*sources, NO_ODOMETRY])
        raise InputError(f"{path}: has no odometry in {source} lines; give --odom-topic one of {choices}")
    elif source == "ODOM":
        odometry = interpolate_odometry(stamps, np.array(laser.arrivals), odometry_lines[:, 0], odometry_lines[:, 1:])
    else:
        odometry = sources[source]

    no_return = _no_return_range(laser.histogram)
    resolution = parameters.get(f"laser_{'rear' if rear else 'front'}_laser_resolution")

    def scans() -> Generator[Scan, None, None]:
        for _, words in _read_lines(path):
            if words[0].upper() == name:
                try:
                    laser_line = _parse_laser(words)
                except ValueError:
                    continue  # reported by the first pass
                first, step = laser_line.angles or _sick_angles(len(laser_line.ranges), resolution)
                yield scan_in_base_frame(
                    laser_line.ranges, first, step, mounting, max_range=min(laser_line.max_range, no_return)
                )

    return RobotLog(path, name, source, mounting, stamps, odometry, scans)


def _first_pass(path: Path) -> tuple[dict[str, _LaserSummary], dict[str, float], Floats]:
    """The lasers by their lines' name, the numeric parameters, and the ODOM lines as stamp, x, y and heading."""
    lasers: dict[str, _LaserSummary] = defaultdict(_LaserSummary)
    parameters: dict[str, float] = {}
    odometry_lines, damaged_after, first_error, errors = array("d"), list[int](), "", 0
    for number, words in _read_lines(path, damaged_after.append):
        name = words[0].upper()
        try:
            if name == "ODOM":
                odometry_lines.extend([_parse_stamp(words, 7), *_parse_numbers(words[1:4])])
            elif _LASER_NAME.fullmatch(name):
                laser_line = _parse_laser(words)
                lasers[name].add(laser_line, len(odometry_lines) // 4)
            elif name == "PARAM" and len(words) > 2:
                with suppress(ValueError):
                    if abs(value := float(words[2])) < 1000:
                        parameters[words[1].lower()] = value
        except ValueError as error:
            first_error, errors = first_error or f"line {number}: {name} cannot be read, as {error}", errors + 1
    if not lasers:
        if not path.stat().st_size:
            raise InputError(f"{path}: is empty; check the path, or copy it again")
        if errors:
            raise InputError(f"{path}, {first_error}; no scan in it can be read, so copy or record it again")
        if damaged_after:
            raise InputError(f"{path}: the zipped file is truncated or damaged before its first scan; copy it again")
        raise InputError(
            f"{path}: is not a ROS bag or MCAP file, nor a CARMEN log with FLASER or ROBOTLASER1 lines; "
            "check the path, and unzip a bag that is zipped"
        )
    warn_unreadable(errors, f"{path}, {first_error}", "line")
    if damaged_after:
        warn(f"{path}: is truncated or damaged after line {damaged_after[0]:,}; using what comes before")
    return dict(lasers), parameters, np.array(odometry_lines).reshape(-1, 4)


def _choose_laser(path: Path, lasers: dict[str, _LaserSummary], wanted: str | None) -> str:
    if wanted is None:
        most_scans = max(len(laser.stamps) for laser in lasers.values())
        usable = [name for name, laser in lasers.items() if len(laser.stamps) > most_scans / 10]
        if found := next((name for name in _FRONT_LASERS if name in usable), usable[0] if len(usable) == 1 else None):
            return found
    elif wanted.upper() in lasers:
        return wanted.upper()
    problem = f"has no {wanted} lines" if wanted else "has several lasers"
    choices = ", ".join(f"{name} ({len(laser.stamps):,} scans)" for name, laser in lasers.items())
    raise InputError(f"{path}: {problem}; give --scan-topic one of {choices}")


def _mounting_in_lines(poses: Floats) -> Mounting | None:
    """The laser's pose in the robot's frame, if it is constant. In a log with corrected poses it is not."""
    if not len(poses) or not poses[:, 3:].any():
        return None
    relative = between(poses[:, 3:], poses[:, :3])
    relative[:, 2] = relative[0, 2] + wrap_all(relative[:, 2] - relative[0, 2])  # a rear laser's is ±π
    median = np.median(relative, axis=0)
    if np.abs(median).max() < 1e-4 or np.quantile(np.abs(relative - median), 0.9, axis=0).max() > 0.02:
        return None
    return Mounting(*median.round(5).tolist())


def _mounting_in_parameters(parameters: dict[str, float], rear: bool) -> Mounting:
    prefix = "robot_rearlaser" if rear else "robot_frontlaser"
    ahead = parameters.get(f"{prefix}_offset", 0.0)
    yaw = parameters.get(f"{prefix}_angular_offset", math.pi if rear else 0.0)
    return Mounting(-abs(ahead) if rear else ahead, parameters.get(f"{prefix}_side_offset", 0.0), yaw)


def _sick_angles(beams: int, resolution: float | None) -> tuple[float, float]:
    """The first angle and the step of a SICK laser, for lines that state none. An even count lacks the last beam."""
    if resolution is None or not 90 <= resolution * beams <= 361:
        resolution = _SICK_RESOLUTIONS.get(beams, 180 / (beams - 1))
    steps = beams if beams in _SICK_RESOLUTIONS and beams % 2 == 0 else beams - 1
    return -math.radians(resolution) * steps / 2, math.radians(resolution)


def _no_return_range(histogram: Ints) -> float:
    """The range from which a reading means that the beam had no return.

    Logs rarely state it correctly, and it varies: 81.9, 51.1, 50 or 8.19 m. It is a peak at the top of the histogram.
    """
    counts = np.cumsum(histogram)
    top = int(counts.searchsorted(0.9999 * counts[-1]))
    edge, lower = int(0.99 * top), int(0.9 * top)
    peak, below = counts[-1] - counts[edge], counts[edge] - counts[lower]
    return edge / 100 if top >= 400 and peak > 3 * below + 10 else math.inf


def _read_lines(path: Path, on_damage: Callable[[int], None] = lambda line: None) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any. A zipped file is read up to any damage."""
    with translate_read_errors(path), path.open("rb") as file:
        start = file.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        stream, number = opener(file) if opener else file, 0
        try:
            with io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)[:4]), errors="replace") as text:
                while line := text.readline(_MAX_LINE_LENGTH):
                    number += 1
                    if words := line.partition("#")[0].strip("\ufeff\x1a\0").split():
                        yield number, words
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            on_damage(number)


def _parse_laser(words: list[str]) -> _LaserLine:
    """Raises a ValueError that says what is wrong with the line."""
    name, stamp = words[0].upper(), _parse_stamp(words)
    fields = words[1:-3]
    if not name.startswith(("ROBOT", "RAW")):
        ranges, rest = _parse_ranges(fields)
        if len(rest) != (0 if name.startswith("LASER") else 6):
            raise ValueError(f"it does not hold the {len(ranges)} readings that it states")
        return _LaserLine(stamp, ranges, None, _DEFAULT_MAX_RANGE, _parse_numbers(rest))
    ranges, rest = _parse_ranges(fields[7:])
    first, _, step, max_range = _parse_numbers(fields[1:5])
    if not 0 < abs(step) * (len(ranges) - 1) < 2 * math.tau:
        raise ValueError(f"its beams cannot be {step:g} radians apart")
    # After the remissions, which the oldest logs leave out, come two poses and four or five numbers that are not used.
    lengths = (10, 11) if name.startswith("ROBOT") else (0,)
    if rest and rest[0].isdecimal() and len(rest) - 1 - int(rest[0]) in lengths:
        rest = rest[1 + int(rest[0]) :]
    if len(rest) not in lengths:
        raise ValueError(f"it does not hold the {len(ranges)} readings that it states")
    return _LaserLine(
        stamp, ranges, (first, step), max_range if max_range > 0 else _DEFAULT_MAX_RANGE, _parse_numbers(rest[:6])
    )


def _parse_stamp(words: list[str], min_words: int = 5) -> float:
    if len(words) < min_words:
        raise ValueError("it is truncated")
    return _parse_numbers(words[-3:-2])[0]


def _parse_ranges(fields: list[str]) -> tuple[Floats, list[str]]:
    """`fields` starts with a count and that many readings. Returns the readings and the remaining fields."""
    count = int(fields[0]) if fields and fields[0].isdecimal() and len(fields[0]) < 9 else 0
    if count < 2:
        raise ValueError("it has no count of readings")
    if len(fields) <= count:
        raise ValueError("it is truncated")
    try:
        return np.array(fields[1 : count + 1], dtype=float), fields[count + 1 :]
    except ValueError:
        raise ValueError("a reading is not a number") from None


def _parse_numbers(words: list[str]) -> list[float]:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        raise ValueError("a pose, an angle or the time is not a number") from None
    if not all(abs(number) < MAX_MAGNITUDE for number in numbers):
        raise ValueError("a pose, an angle or the time is not finite")
    return numbers
