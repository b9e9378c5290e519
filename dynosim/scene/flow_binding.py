"""Flow on places (Rheos, figure 2): hash cells bind to the nearest place, move with it, and return when it goes."""

from collections.abc import Sequence

import numpy as np
import scipy

from dynosim.flow.cells import IN_HASH
from dynosim.flow.flow_map import FlowMap
from dynosim.scene.nodes import Id, Place

_NOTICEABLE = 0.02  # metres or radians


class FlowBinder:
    """Call `follow` whenever places may have moved or gone, and `bind` when poses have been stable."""

    def __init__(self, flow: FlowMap, *, reach: float = 1.5) -> None:
        self._flow, self._reach = flow, reach
        self._owners: dict[Id, int] = {}
        self._headings: dict[int, float] = {}
        self.follow([])  # a saved map may be bound to the places of another graph

    def bind(self, places: Sequence[Place]) -> None:
        cells = self._flow.cells
        free = np.flatnonzero(cells.table["owner"] == IN_HASH)
        if not len(free) or not places:
            return
        distances, nearest = scipy.spatial.KDTree([place.position for place in places]).query(
            cells.table["centre"][free]
        )
        rows = {owner: row for row, owner in enumerate(cells.table["owner"].tolist())}
        targets = []
        for place in (places[index] for index in nearest[distances <= self._reach]):
            owner = self._owners.setdefault(place.id, len(self._owners))
            if owner not in rows:
                rows[owner], self._headings[owner] = (
                    int(cells.append(np.array([place.position]), owner)[0]),
                    place.heading,
                )
            targets.append(rows[owner])
        self._merge(free[distances <= self._reach], np.array(targets, np.int64))

    def follow(self, places: Sequence[Place]) -> None:
        cells = self._flow.cells
        present = {self._owners[place.id]: place for place in places if place.id in self._owners}
        owners, centres, orphans = cells.table["owner"].tolist(), cells.table["centre"].tolist(), []
        for row, (owner, (x, y)) in enumerate(zip(owners, centres, strict=True)):
            if owner in present:
                place = present[owner]
                turn = place.heading - self._headings[owner]
                if abs(turn) + abs(place.position[0] - x) + abs(place.position[1] - y) > _NOTICEABLE:
                    cells.move(row, np.array(place.position), turn)
                    self._headings[owner] = place.heading
                    self._flow.revision += 1
            elif owner != IN_HASH:
                orphans.append(row)
        if orphans:
            self._merge(np.array(orphans), cells.under(cells.table["centre"][orphans]))

    def _merge(self, sources: np.ndarray, targets: np.ndarray) -> None:
        if len(sources):
            self._flow.cells.merge(sources, targets, self._flow.revision)
            self._flow.revision += 1
