"""The buildings of `world.layout`. The field suites depend on them: add a new kind rather than change one."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.world.grid import polygon_edges

_THICKNESS = 0.12  # metres, of inner walls

Kind = Literal["office", "ward", "shop"]

_LENGTH = 16.0  # metres along x, of every `Building`
_DEPTH = 10.0  # metres along y
_LOBBY = 3.0  # metres kept free at both ends of x, so that a scenario can put starts and goals there


def rectangle(x1: float, y1: float, x2: float, y2: float) -> Floats:
    (left, right), (bottom, top) = sorted((x1, x2)), sorted((y1, y2))
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], dtype=float)


@dataclass
class Building:
    """A generated building, in the form of a scenario's `world` block."""

    walls: list[list[float]] = field(default_factory=list)
    polygons: list[list[list[float]]] = field(default_factory=list)
    objects: list[dict[str, Any]] = field(default_factory=list)  # clutter, which is on no floor plan

    def add_box(self, x1: float, y1: float, x2: float, y2: float) -> None:
        self.polygons.append(rectangle(x1, y1, x2, y2).round(2).tolist())

    def add_clutter(self, label: str, x: float, y: float, length: float, width: float) -> None:
        place, size = np.round([x, y], 2).tolist(), np.round([length, width, 1.0], 2).tolist()
        self.objects.append({"label": label, "position": place, "size": size})


def draw_building(kind: Kind, rng: np.random.Generator) -> Building:
    building = Building(walls=polygon_edges(rectangle(0, 0, _LENGTH, _DEPTH)).tolist())
    {"office": _add_office, "ward": _add_ward, "shop": _add_shop}[kind](building, rng)
    return building


def _add_office(building: Building, rng: np.random.Generator) -> None:
    """Three walls across the building, each with two doors, and cabinets between the walls."""
    for x in np.array([4.0, 8.0, 12.0]) + rng.uniform(-0.6, 0.6, 3):
        doors, widths = np.array([rng.uniform(1.2, 4.0), rng.uniform(6.0, 8.8)]), rng.uniform(1.2, 1.6, 2)
        edges = np.concatenate([[0.0], np.column_stack([doors - widths / 2, doors + widths / 2]).ravel(), [_DEPTH]])
        for bottom, top in edges.reshape(-1, 2):
            building.add_box(x, bottom, x + _THICKNESS, top)
    for x in (6.0, 10.0):
        for y in (rng.uniform(0.8, 3.5), rng.uniform(6.5, 9.2)):
            building.add_clutter("cabinet", x, y, 0.6, rng.uniform(0.6, 1.4))


def _add_ward(building: Building, rng: np.random.Generator) -> None:
    """One corridor between two rows of rooms, with trolleys parked along it."""
    middle, width = rng.uniform(4.5, 5.5), rng.uniform(2.3, 2.8)
    for side, far in ((-1, 0.0), (1, _DEPTH)):
        near = middle + side * width / 2
        splits = np.linspace(_LOBBY, _LENGTH - _LOBBY - _THICKNESS, 4)
        splits[1:3] += rng.uniform(-0.5, 0.5, 2)
        for x in splits:
            building.add_box(x, near, x + _THICKNESS, far)
        doors = rng.uniform(splits[:-1] + 0.4, splits[1:] - 1.5)
        edges = np.concatenate([splits[:1], np.column_stack([doors, doors + 1.2]).ravel(), splits[-1:]])
        for left, right in edges.reshape(-1, 2):
            building.add_box(left, near, right, near + side * _THICKNESS)
            if right - left > 1.6 and (left + right > _LENGTH) == (side > 0):  # never two that face each other
                building.add_clutter("trolley", (left + right) / 2, near - side * 0.3, 1.0, 0.55)


def _add_shop(building: Building, rng: np.random.Generator) -> None:
    """Rows of shelves with a cross aisle, and pallets beside the shelves."""
    cross, y = rng.uniform(6.5, 9.5), rng.uniform(1.8, 2.2)
    while y + 0.8 < _DEPTH - 1.7:
        building.add_box(_LOBBY + rng.uniform(0, 0.8), y, cross - 0.9, y + 0.8)
        building.add_box(cross + 0.9, y, _LENGTH - _LOBBY - rng.uniform(0, 0.8), y + 0.8)
        building.add_clutter("pallet", rng.choice([cross - 2.0, cross + 2.0]), y - 0.3, 0.8, 0.55)
        y += 0.8 + rng.uniform(1.8, 2.3)
