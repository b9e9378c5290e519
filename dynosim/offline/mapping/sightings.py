"""The people of a log. Each row waits on disk, relative to its scan's pose, until the last loop has been closed."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from dynosim.core.arrays import Floats, Records
from dynosim.core.geometry import rotation, to_local
from dynosim.core.records import Belief
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.learner import sure_of
from dynosim.flow.settings import FlowSettings
from dynosim.formats.files import atomic_path

ROW = np.dtype([("scan", "i8"), ("id", "i8"), ("position", "f8", 2), ("velocity", "f8", 2), ("sure", "?")])
_ROWS_PER_PART = 50_000
_LASTING = 1.0  # seconds for which a track must have been seen, to count for the flow and the replay


class Sightings:
    def __init__(self, spill: IO[bytes], period: float) -> None:
        self._spill, self._least_rows = spill, max(math.ceil(_LASTING / period), 2)
        self.rows = 0
        self.sure_rows: Counter[int] = Counter()  # by id: the scans in which someone was seen, at a known velocity

    def add(self, scan: int, belief: Belief) -> None:
        people = belief.people
        if not len(people.ids):
            return
        rows = np.zeros(len(people.ids), ROW)
        rows["scan"], rows["id"] = scan, people.ids
        rows["position"] = to_local(belief.pose, people.positions)
        rows["velocity"] = people.velocities @ rotation(belief.pose[2])
        rows["sure"] = sure_of(people)
        self._spill.write(rows.tobytes())
        self.rows += len(rows)
        self.sure_rows.update(dict(zip(people.ids.tolist(), rows["sure"].astype(int).tolist(), strict=True)))

    def parts(self, poses: Floats) -> Iterator[Records]:
        """All rows, in the frame of the scans' final `poses`."""
        self._spill.seek(0)
        while data := self._spill.read(_ROWS_PER_PART * ROW.itemsize):
            rows = np.frombuffer(data, ROW).copy()
            pose = poses[rows["scan"]]
            for name in ("position", "velocity"):
                turned = (rows[name] @ [1, 1j]) * np.exp(1j * pose[:, 2])
                rows[name] = np.column_stack([turned.real, turned.imag])
            rows["position"] += pose[:, :2]
            yield rows

    def firm_parts(self, poses: Floats) -> Iterator[Records]:
        """Without the rows at which someone was only expected, nor the tracks that were only glimpsed."""
        lasting = [person for person, count in self.sure_rows.items() if count >= self._least_rows]
        for rows in self.parts(poses):
            yield rows[rows["sure"] & np.isin(rows["id"], lasting)]


def write_people(path: Path, parts: Iterator[Records], times: Floats, *, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("w", newline="") as file:
        file.write("time,id,x,y,vx,vy\n")
        for rows in parts:
            table = np.column_stack([times[rows["scan"]], rows["id"], rows["position"], rows["velocity"]])
            np.savetxt(file, table, "%.6f,%d,%.4f,%.4f,%.4f,%.4f")


def learn_flow(parts: Iterator[Records], times: Floats, settings: FlowSettings) -> FlowMap | None:
    """The whole log is one batch, so that its start counts as much as its end."""
    flow = FlowMap.load(settings.map) if settings.map else FlowMap(**settings.model.model_dump())
    sampled = np.diff((times - times[0]) // settings.sample_period, prepend=-1) > 0
    flow.begin_batch()
    for rows in parts:
        if len(rows := rows[sampled[rows["scan"]]]):
            flow.add(rows["position"], rows["velocity"], times[rows["scan"]])
    flow.refit()
    return flow if len(flow) else None
