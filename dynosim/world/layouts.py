"""Generated floor plans.

A `Layout` is for testing planners, crowds and mappers in buildings that they were not tuned on. A `Building` is a
scenario's `world.layout`. The `field` suite depends on those buildings: add a new kind rather than change one.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.world.grid import inside_polygon, polygon_edges
from dynosim.world.world import World

_THICKNESS = 0.12  # metres, of inner walls
_ATTEMPTS = 10_000  # random draws before `free_point` gives up

Kind = Literal["office", "ward", "shop"]

_LENGTH = 16.0  # metres along x, of every `Building`
_DEPTH = 10.0  # metres along y
_LOBBY = 3.0  # metres kept free at both ends of x, so that a scenario can put starts and goals there


@dataclass(frozen=True)
class Layout:
    """A closed building. A disc narrower than `narrowest` can move between any two places where it fits."""

    outline: Floats  # (K, 2), the corners of the outer wall
    polygons: list[Floats]  # inner walls and pillars
    narrowest: float  # the width of the tightest passage, in metres
    tour: Floats  # (T, 2), a polyline along the centres of the corridors
    doors: Floats = field(default_factory=lambda: np.empty((0, 2)))  # their centres
    rooms: Floats = field(default_factory=lambda: np.empty((0, 4)))  # left, bottom, right, top; door i is room i's
    clutter: list[Floats] = field(default_factory=list)  # furniture, which is on no floor plan

    @property
    def walls(self) -> Floats:
        """The outer wall as segments, (K, 4)."""
        return polygon_edges(self.outline)

    @cached_property
    def world(self) -> World:
        """The floor plan, without the clutter."""
        return World(self.walls, self.polygons)

    @cached_property
    def cluttered(self) -> World:
        """The floor plan with the clutter."""
        return World(self.walls, [*self.polygons, *self.clutter])

    def settings(self, *, clutter: bool = False) -> dict[str, Any]:
        """The `world` block of a scenario."""
        polygons = [*self.polygons, *(self.clutter if clutter else [])]
        return {"walls": self.walls.tolist(), "polygons": [polygon.tolist() for polygon in polygons]}

    def free_point(self, rng: np.random.Generator, clearance: float = 0.5) -> Floats:
        """A point indoors, at least `clearance` metres from every wall and all clutter."""
        for _ in range(_ATTEMPTS):
            point = rng.uniform(self.outline.min(axis=0), self.outline.max(axis=0))
            is_indoors = inside_polygon(point[None], self.outline)[0]
            if is_indoors and self.cluttered.clearance(point, clearance + 0.1) > clearance:
                return point
        raise InputError(f"no place in this layout is {clearance} m from every wall; ask for less")


def office(
    seed: int, *, door: float = 0.9, corridor: float = 2.0, blocks: tuple[int, int] = (1, 1), rooms: int = 3
) -> Layout:
    """Columns and rows of `blocks`, each surrounded by corridors, with two rows of `rooms` rooms back to back.

    The tour goes once around each block, so each block gives a loop closure.
    """
    rng = np.random.default_rng(seed)
    min_side = max(2.6, 2 * door + 0.4)
    widths = rng.uniform(min_side, min_side + 2.0, (blocks[0], 1)) * rooms
    depths = rng.uniform(min_side + 0.4, min_side + 2.0, (blocks[1], 2))
    lefts = corridor + np.append(0, np.cumsum(widths + corridor))
    bottoms = corridor + np.append(0, np.cumsum(depths.sum(axis=1) + corridor))
    polygons, doors, boxes, clutter = [], [], [], []
    tour = [(corridor / 2, corridor / 2)]
    for row, column in itertools.product(range(blocks[1]), range(blocks[0])):
        left, right = lefts[column], lefts[column + 1] - corridor
        bottom, middle, top = bottoms[row] + np.append(0, np.cumsum(depths[row]))
        polygons.append(_box(left, middle - _THICKNESS / 2, right, middle + _THICKNESS / 2))
        for front, inwards in ((bottom, 1), (top, -1)):
            back = middle - inwards * _THICKNESS / 2
            inner = front + inwards * _THICKNESS
            sides = np.linspace(left, right - _THICKNESS, rooms + 1)
            sides[1:-1] += rng.uniform(-0.15, 0.15, rooms - 1)
            polygons += [_box(side, inner, side + _THICKNESS, back) for side in sides]
            jambs = [left]
            for low, high in zip(sides[:-1] + _THICKNESS, sides[1:], strict=True):
                jamb, desk = rng.uniform(low + 0.1, high - 0.1 - door), rng.uniform(low, high - 1.2)
                jambs += [jamb, jamb + door]
                doors.append((jamb + door / 2, (front + inner) / 2))
                boxes.append((low, min(inner, back), high, max(inner, back)))
                clutter.append(_box(desk, back, desk + 1.2, back - inwards * 0.7))
            polygons += [_box(low, front, high, inner) for low, high in np.reshape([*jambs, right], (-1, 2))]
        ring = _box(left - corridor / 2, bottom - corridor / 2, right + corridor / 2, top + corridor / 2)
        tour += [(tour[-1][0], ring[0, 1]), *ring, ring[0]]
    depth = min(0.5, corridor / 2 - 0.5, corridor - door)  # cabinets block neither the tour nor a door's width
    for start in np.arange(corridor, lefts[-1] - corridor - 2.0, 4.0) if depth > 0.1 else ():
        for wall, inwards in ((0.0, 1), (bottoms[-1], -1)):
            near = start + rng.uniform(0, 1.5)
            clutter.append(_box(near, wall, near + rng.uniform(0.5, 1.2), wall + inwards * depth))
    walk = np.array(tour)
    walk = walk[np.append(True, np.abs(np.diff(walk, axis=0)).sum(axis=1) > 1e-9)]
    outline = _box(0, 0, lefts[-1], bottoms[-1])
    return Layout(outline, polygons, min(door, corridor), walk, np.array(doors), np.array(boxes), clutter)


def bent_corridor(seed: int, *, width: float = 2.0, bends: int = 2, leg: tuple[float, float] = (3.0, 6.0)) -> Layout:
    """A corridor with closed ends, whose bends are of 45° to 90°. The tour runs from one end to the other."""
    rng = np.random.default_rng(seed)
    headings = [0.0]
    for _ in range(bends):
        turn = rng.choice([-1, 1]) * min(rng.uniform(math.pi / 4, 2.2), math.pi / 2)
        headings.append(headings[-1] + (turn if abs(headings[-1] + turn) <= math.pi / 2 else -turn))
    along = np.exp(1j * (np.array(headings) + rng.uniform(-math.pi, math.pi)))
    middle = np.append(0, np.cumsum(along * np.maximum(rng.uniform(*leg, bends + 1), 1.5 * width)))
    before, after = np.append(along[0], along), np.append(along, along[-1])
    mitres = 0.5j * width * (before + after) / (1 + (before * after.conj()).real)
    outline = np.append(middle - mitres, (middle + mitres)[::-1])
    middle[[0, -1]] += 0.5 * width * along[[0, -1]] * [1, -1]
    return Layout(_points(outline), [], width, _points(middle))


def pillar_hall(seed: int, *, gap: float = 1.2, pillars: tuple[int, int] = (3, 3)) -> Layout:
    """A hall with columns and rows of `pillars` of mixed shapes, at least `gap` apart. The tour goes round them."""
    rng = np.random.default_rng(seed)
    pitch = gap + 0.8
    polygons = []
    for cell in itertools.product(range(pillars[0]), range(pillars[1])):
        radius, corners = rng.uniform(0.15, 0.4), rng.choice([3, 4, 4, 6, 8])
        centre = gap + 0.4 + pitch * np.array(cell) + rng.uniform(-1, 1, 2) * (0.4 - radius)
        angles = np.arange(corners) / corners + rng.random()  # in turns
        polygons.append(centre + _points(radius * np.exp(1j * math.tau * angles)))
    right, top = gap + pitch * np.array(pillars)
    ring = _box(gap / 2, gap / 2, right - gap / 2, top - gap / 2)
    return Layout(_box(0, 0, right, top), polygons, gap, np.vstack([ring, ring[0]]))


def any_layout(seed: int, *, narrowest: float = 0.9) -> Layout:
    """A small office, corridor or hall, depending on the seed, with no passage under `narrowest` metres wide."""
    wider = narrowest + np.random.default_rng([seed, 1]).uniform(0.0, 1.0)
    if seed % 3 == 0:
        return office(seed, door=narrowest, corridor=wider + 0.5, rooms=2)
    return bent_corridor(seed, width=wider) if seed % 3 == 1 else pillar_hall(seed, gap=narrowest)


def _box(x1: float, y1: float, x2: float, y2: float) -> Floats:
    (left, right), (bottom, top) = sorted((x1, x2)), sorted((y1, y2))
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], dtype=float)


def _points(numbers: np.ndarray) -> Floats:
    return np.column_stack([numbers.real, numbers.imag])


@dataclass
class Building:
    """A generated building, in the form of a scenario's `world` block."""

    walls: list[list[float]] = field(default_factory=list)
    polygons: list[list[list[float]]] = field(default_factory=list)
    objects: list[dict[str, Any]] = field(default_factory=list)  # clutter, which is on no floor plan

    def add_box(self, x1: float, y1: float, x2: float, y2: float) -> None:
        self.polygons.append(_box(x1, y1, x2, y2).round(2).tolist())

    def add_clutter(self, label: str, x: float, y: float, length: float, width: float) -> None:
        place, size = np.round([x, y], 2).tolist(), np.round([length, width, 1.0], 2).tolist()
        self.objects.append({"label": label, "position": place, "size": size})


def draw_building(kind: Kind, rng: np.random.Generator) -> Building:
    building = Building(walls=polygon_edges(_box(0, 0, _LENGTH, _DEPTH)).tolist())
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
