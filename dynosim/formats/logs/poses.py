"""Pose files for scoring a trajectory: the relations of Kümmerle et al. (2009), and the TUM format that evo reads."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.formats.files import read_text, write_text
from dynosim.formats.logs.robot_log import MAX_MAGNITUDE


@dataclass(frozen=True, slots=True)
class Relations:
    """The true motion between pairs of scans."""

    path: Path
    stamps: Floats  # (R, 2)
    motions: Floats  # (R, 3): the second pose in the frame of the first


def read_relations(path: str | Path) -> Relations:
    """Read lines of: time 1, time 2, x, y, z, roll, pitch, yaw."""
    path, rows = Path(path), []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if words := line.partition("#")[0].replace(",", " ").split():
            try:
                row = np.array(words, dtype=float)
            except ValueError:
                row = np.empty(0)
            if len(row) != 8 or not (np.abs(row) < MAX_MAGNITUDE).all():
                raise InputError(
                    f"{path}, line {number}: a relation is 8 numbers: two times, x, y, z, roll, pitch and yaw; "
                    "fix or remove the line"
                )
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: holds no relations; check the path")
    table = np.array(rows)
    return Relations(path, table[:, :2], table[:, [2, 3, 7]])


def write_tum(path: Path, times: Floats, poses: Floats, *, overwrite: bool = False) -> None:
    """Write lines of: time, position and quaternion."""
    lines = (
        f"{time:.6f} {x:.6f} {y:.6f} 0 0 0 {math.sin(heading / 2):.8f} {math.cos(heading / 2):.8f}\n"
        for time, (x, y, heading) in zip(times.tolist(), poses.tolist(), strict=True)
    )
    write_text(path, "".join(lines), overwrite=overwrite)
