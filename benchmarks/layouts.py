"""Generated floor plans, to test planners, crowds and mappers in buildings that they were not tuned on."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.world.grid import inside_polygon, polygon_edges
from dynosim.world.layouts import rectangle
from dynosim.world.world import World

_THICKNESS = 0.12  # metres, of inner walls
_ATTEMPTS = 10_000  # random draws before `free_point` gives up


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
        polygons.append(rectangle(left, middle - _THICKNESS / 2, right, middle + _THICKNESS / 2))
        for front, inwards in ((bottom, 1), (top, -1)):
            back = middle - inwards * _THICKNESS / 2
            inner = front + inwards * _THICKNESS
            sides = np.linspace(left, right - _THICKNESS, rooms + 1)
            sides[1:-1] += rng.uniform(-0.15, 0.15, rooms - 1)
            polygons += [rectangle(side, inner, side + _THICKNESS, back) for side in sides]
            jambs = [left]
            for low, high in zip(sides[:-1] + _THICKNESS, sides[1:], strict=True):
                jamb, desk = rng.uniform(low + 0.1, high - 0.1 - door), rng.uniform(low, high - 1.2)
                jambs += [jamb, jamb + door]
                doors.append((jamb + door / 2, (front + inner) / 2))
                boxes.append((low, min(inner, back), high, max(inner, back)))
                clutter.append(rectangle(desk, back, desk + 1.2, back - inwards * 0.7))
            polygons += [rectangle(low, front, high, inner) for low, high in np.reshape([*jambs, right], (-1, 2))]
        ring = rectangle(left - corridor / 2, bottom - corridor / 2, right + corridor / 2, top + corridor / 2)
        tour += [(tour[-1][0], ring[0, 1]), *ring, ring[0]]
    depth = min(0.5, corridor / 2 - 0.5, corridor - door)  # cabinets block neither the tour nor a door's width
    for start in np.arange(corridor, lefts[-1] - corridor - 2.0, 4.0) if depth > 0.1 else ():
        for wall, inwards in ((0.0, 1), (bottoms[-1], -1)):
            near = start + rng.uniform(0, 1.5)
            clutter.append(rectangle(near, wall, near + rng.uniform(0.5, 1.2), wall + inwards * depth))
    walk = np.array(tour)
    walk = walk[np.append(True, np.abs(np.diff(walk, axis=0)).sum(axis=1) > 1e-9)]
    outline = rectangle(0, 0, lefts[-1], bottoms[-1])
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
    ring = rectangle(gap / 2, gap / 2, right - gap / 2, top - gap / 2)
    return Layout(rectangle(0, 0, right, top), polygons, gap, np.vstack([ring, ring[0]]))


def any_layout(seed: int, *, narrowest: float = 0.9) -> Layout:
    """A small office, corridor or hall, depending on the seed, with no passage under `narrowest` metres wide."""
    wider = narrowest + np.random.default_rng([seed, 1]).uniform(0.0, 1.0)
    if seed % 3 == 0:
        return office(seed, door=narrowest, corridor=wider + 0.5, rooms=2)
    return bent_corridor(seed, width=wider) if seed % 3 == 1 else pillar_hall(seed, gap=narrowest)


def _points(numbers: np.ndarray) -> Floats:
    return np.column_stack([numbers.real, numbers.imag])
