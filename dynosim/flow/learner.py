"""A flow map in the loop: learning from the robot's own tracks, and moving cells when the map is corrected."""

import math

import numpy as np
import scipy

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.records import Belief, Correction, Tracks
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.settings import FlowSettings

_SAMPLES_PER_TICK = 900  # refitted; a count, not a time, so that an episode does not depend on the machine's load
_MAX_VELOCITY_VARIANCE = 0.5**2  # (m/s)², summed over both axes; excludes new tracks
_MERGE_DISTANCE = 0.4  # cell sizes; closer cells cover mostly the same area
_MIN_MOVE = 1e-9  # metres or radians; less is rounding error, and leaves a cell on the grid


def is_reliable(people: Tracks) -> Bools:
    """Which tracks were detected in this tick and have a well-estimated velocity."""
    velocity_variances = people.covariances[:, 2, 2] + people.covariances[:, 3, 3]
    return (people.unseen == 0) & (velocity_variances < _MAX_VELOCITY_VARIANCE)


class FlowLearner:
    def __init__(self, settings: FlowSettings, flow: FlowMap | None = None) -> None:
        if flow is None:
            flow = FlowMap.load(settings.map) if settings.map else FlowMap(**settings.model.model_dump())
        self.map = flow
        flow.cells.table["first_seen"] = np.nan  # cells of the initial map do not move at a loop closure
        self._settings = settings
        self._next_sample = self._next_batch = -math.inf

    def update(self, belief: Belief) -> None:
        """Move the cells after a loop closure, and learn from the tracks."""
        if belief.correction is not None:
            self._apply_correction(belief.correction)
        if self._settings.learn:
            self._learn(belief)

    def _apply_correction(self, correction: Correction) -> None:
        table = self.map.cells.table
        rows = np.flatnonzero(~np.isnan(table["first_seen"]))
        move_cells(self.map, rows, *correction.apply(table["centre"][rows], table["first_seen"][rows]))

    def _learn(self, belief: Belief) -> None:
        people, now = belief.people, belief.time + 1e-9
        if now >= self._next_batch:
            self.map.begin_batch()
            self._next_batch = belief.time + self._settings.batch
        if now >= self._next_sample:
            reliable = is_reliable(people)
            if reliable.any():
                old_count = len(self.map)
                self.map.add(people.positions[reliable], people.velocities[reliable], belief.time)
                self.map.cells.table["first_seen"][old_count:] = belief.time
            self._next_sample = belief.time + self._settings.sample_period
        self.map.refit(samples=_SAMPLES_PER_TICK)


def move_cells(flow: FlowMap, rows: Ints, centres: Floats, rotations: Floats) -> None:
    """Move cells to new centres and rotate them. Cells that then coincide, as after a loop closure, are merged."""
    moved = np.abs(centres - flow.cells.table["centre"][rows]).sum(axis=1) + np.abs(rotations) > _MIN_MOVE
    if not moved.any():
        return
    flow.cells.move(rows[moved], centres[moved], rotations[moved])
    sources, targets = _coincident_pairs(flow)
    if len(sources):
        if flow.model.method == "online":
            flow.refit()
            flow.cells.close_batch(np.concatenate([sources, targets]))
        flow.cells.table["off_grid"][targets] = 1  # a merged cell covers more than its own grid square
        flow.cells.merge(sources, targets, flow.revision)
    flow.revision += 1


def _coincident_pairs(flow: FlowMap) -> tuple[Ints, Ints]:
    """Disjoint pairs of cells to merge: the newer cells, and the older cells that they are merged into."""
    table, pairs, used = flow.cells.table, [], set[int]()
    first_seen = np.nan_to_num(table["first_seen"], nan=-np.inf)
    for first, second in sorted(scipy.spatial.KDTree(table["centre"]).query_pairs(_MERGE_DISTANCE * flow.model.cell)):
        if used.isdisjoint((first, second)):
            used.update((first, second))
            pairs.append((second, first) if first_seen[first] <= first_seen[second] else (first, second))
    sources, targets = np.array(pairs, np.int64).reshape(-1, 2).T
    return sources, targets
