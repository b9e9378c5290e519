"""A scenario's doors, and what a floor plan shows of them."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from dynosim.core.arrays import Bools, Floats
from dynosim.core.settings import Coordinate, NonNegative, Settings

_MIN_WIDTH = 0.3  # m


class DoorSettings(Settings):
    segment: tuple[Coordinate, Coordinate, Coordinate, Coordinate]
    kind: Literal["manual", "automatic", "locked"] = "manual"
    open_time: NonNegative | None = None  # s open after its last use; by default 5, or 1 if automatic

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        if (width := math.dist(self.segment[:2], self.segment[2:])) < _MIN_WIDTH:
            raise ValueError(f"it is only {width:g} m wide; write its segment as [x1, y1, x2, y2], from jamb to jamb")
        return self


class Doorways(NamedTuple):
    """The openings that have a door. A floor plan does not show whether one is open or locked."""

    segments: Floats = np.empty((0, 4))
    automatic: Bools = np.empty(0, bool)

    @classmethod
    def of(cls, doors: tuple[DoorSettings, ...]) -> "Doorways":
        segments = np.array([door.segment for door in doors], dtype=float).reshape(-1, 4)
        return cls(segments, np.array([door.kind == "automatic" for door in doors], bool))

    def select(self, rows: Bools) -> "Doorways":
        return Doorways(self.segments[rows], self.automatic[rows])

    def distances(self, points: Floats) -> Floats:
        """(N, doors): from each point to each door."""
        starts, spans = self.segments[:, :2], self.segments[:, 2:] - self.segments[:, :2]
        offsets = points[:, None, :2] - starts
        along = np.clip((offsets * spans).sum(axis=2) / (spans**2).sum(axis=1), 0.0, 1.0)
        return np.asarray(np.linalg.norm(offsets - along[..., None] * spans, axis=2))
