"""Simulated sequences of scans for training the people detector: cluttered rooms, varied bodies, and real faults."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.layouts import bent_corridor, office
from dynosim.core.arrays import Floats, Ints
from dynosim.core.records import People, Scan
from dynosim.sensors.lidar import Gait, cast_beams
from dynosim.world.walls import Walls, clearance, index_walls

NOBODY, UNKNOWN = -1, -2  # owners of beams that did not end on a person, and of those that may have
_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
_NO_WALLS = index_walls(np.empty((0, 4)))
_REACH = 15.0
_SCANS = 70  # in each sequence

Complex = np.ndarray  # points in the plane as complex numbers


@dataclass(frozen=True)
class Labelled:
    time: float
    scan: Scan
    pose: Floats  # as the robot would estimate it
    owners: Ints  # for each beam, the row in `people` that it ended on
    people: Complex | None  # (N, 2): centres and velocities in the lidar's frame; None if only the beams are known
    torsos: bool = False


def simulated(seed: int) -> Iterator[Labelled]:
    """A robot drives among people in one building. Half of the lidars have the faults of real ones."""
    rng = np.random.default_rng(seed)
    width = 1.6 + seed % 7
    layout = office(seed, rooms=2, corridor=width) if seed % 2 else bent_corridor(seed, width=width, leg=(5, 9))
    middle, is_indoors = complex(*layout.free_point(rng, 0.35)), rng.random() < 0.8
    shapes, posts = _clutter(rng, middle, int(rng.integers(4, 45) * (1 if is_indoors else rng.random())))
    edges = np.vstack([np.column_stack([_xy(shape), _xy(np.roll(shape, 1))]) for shape in shapes])
    building = layout.cluttered.segments if is_indoors else np.empty((0, 4))
    crosses = [
        np.hstack([posts[:, :2] - posts[:, 2:] * axis, posts[:, :2] + posts[:, 2:] * axis]) for axis in np.eye(2)
    ]
    walkers = _Walkers(rng, index_walls(np.vstack([building, edges, *crosses])), middle)
    lidar = _Lidar(rng, index_walls(building), index_walls(edges), posts)
    torsos = rng.random() < 0.3
    bodies = _Bodies(rng, len(walkers.positions) - 1, torsos=torsos, varied=lidar.is_faulty or rng.random() < 0.2)
    dt = rng.choice([0.07, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.133, 0.133, 0.2, 0.25, 0.5, 1.0])
    errors = PoseErrors(rng, may_be_lost=lidar.is_faulty)
    for tick in range(_SCANS):
        for _ in range(steps := math.ceil(dt / 0.25)):
            walkers.step(dt / steps)
        place, turn = walkers.positions[0], np.exp(1j * walkers.headings[0])
        pose = np.array([place.real, place.imag, walkers.headings[0]])
        positions, velocities = walkers.positions[1:], walkers.velocities[1:]
        scan, owners = lidar.scan(
            pose, positions, *bodies.discs(tick * dt, positions, velocities, walkers.headings[1:])
        )
        people = np.column_stack([positions - place, velocities]) / turn
        yield Labelled(tick * dt, scan, errors.estimate(pose), owners, people, torsos)


class PoseErrors:
    """Jitter and drift. A robot that is lost believes that it stands still."""

    def __init__(self, rng: np.random.Generator, *, may_be_lost: bool) -> None:
        self._rng, self._drift, self._is_lost = rng, np.zeros(3), may_be_lost and rng.random() < 0.15
        self._sigmas = np.array([0.03, 0.03, 0.015]) * (0.1 + rng.random(3) ** 3)

    def estimate(self, pose: Floats) -> Floats:
        self._drift += 0.3 * self._rng.normal(0, self._sigmas)
        return (0 if self._is_lost else pose) + self._drift + self._rng.normal(0, self._sigmas)


class _Walkers:
    """Agents who walk, stop, turn and brush past each other. The first is the robot, and the second may escort it."""

    def __init__(self, rng: np.random.Generator, walls: Walls, middle: complex) -> None:
        self._rng, self._walls, self._gap = rng, walls, rng.uniform(0.4, 0.7)
        places = middle + rng.normal(0, rng.uniform(1.2, 4), (rng.integers(5, 20), 2)) @ [1, 1j]
        places = np.append(places, places[: len(places) // 2] + rng.uniform(0.5, 0.9) * _turns(rng, len(places) // 2))
        chosen = [middle]
        for place in places:
            if clearance(walls, place.real, place.imag, 0.3) > 0.22 and np.abs(place - chosen).min() > 0.5:
                chosen.append(place)
        count, self.positions = len(chosen), np.array(chosen)
        self.headings, self._stands = rng.uniform(0, math.tau, count), rng.random(count) < 0.15
        self._escort = rng.uniform(0.8, 2.5) * np.exp(1j * rng.normal(0, 0.7)) if rng.random() < 0.2 else None
        self.velocities = self._wanted = self._new_wishes()

    def _new_wishes(self) -> Complex:
        rng, count = self._rng, len(self.positions)
        speeds = rng.normal(1.1, 0.45, count).clip(0.15) * (1 + (rng.random(count) < 0.05))
        speeds[0] = rng.uniform(0.2, 1.4)
        directions = _turns(rng, count) + 0.2 * (self.positions[0] - self.positions)
        directions[0] += 1.2 * np.exp(1j * self.headings[0])
        return speeds * directions / np.abs(directions) * (rng.random(count) < 0.8) * ~self._stands

    def step(self, dt: float) -> None:
        rng, positions = self._rng, self.positions
        self._wanted = np.where(rng.random(len(positions)) < dt / 3, self._new_wishes(), self._wanted)
        if self._escort is not None and len(positions) > 1:
            error = positions[0] + self._escort * np.exp(1j * self.headings[0]) - positions[1]
            self._wanted[1] = self.velocities[0] + 0.7 * error / max(abs(error), 1)
        offsets = positions[:, None] - positions
        distances = np.abs(offsets) + 1e-9
        push = (offsets / distances * 5 * (self._gap + 0.25 - distances).clip(0)).sum(axis=1) * (self._wanted != 0)
        velocities = self.velocities + min(dt / 0.45, 1) * (self._wanted + push - self.velocities)
        for row, velocity in enumerate(velocities.tolist()):
            for turn in (0, 0.5, -0.5, 1, -1, 1.6, -1.6, math.pi):  # slide along what is in the way
                turned = velocity * complex(math.cos(turn), math.sin(turn)) * (1 - abs(turn) / 4)
                place = positions[row] + dt * turned
                if clearance(self._walls, place.real, place.imag, 0.3) > 0.21:
                    velocities[row] = turned
                    self._wanted[row] *= np.exp(0.7j * turn)
                    break
            else:
                velocities[row] = 0
        self.positions, self.velocities = positions + dt * velocities, velocities
        turns = np.angle(velocities * np.exp(-1j * self.headings)) * (np.abs(velocities) > 0.1)
        self.headings = self.headings + np.clip(turns, -4 * dt, 4 * dt) * np.append(0.35, np.ones(len(turns) - 1))


class _Bodies:
    """The simulator's own bodies, or `varied` ones: other gaits, loose trousers, coats, bags, arms, and carts."""

    def __init__(self, rng: np.random.Generator, count: int, *, torsos: bool, varied: bool) -> None:
        self._rng, self._torsos, self._varied = rng, torsos, varied
        self._gait, self._ids = Gait(), rng.permutation(10_000)[:count]
        self._radii = np.where(rng.random(count) < 0.5, rng.choice([0.2, 0.25, 0.3]), rng.uniform(0.18, 0.36, count))
        self._size, self._swing = rng.uniform(0.6, 1.5, count), rng.uniform(0.6, 1.4, count)
        self._coats = (rng.random(count) < 0.07) * rng.uniform(0.13, 0.3, count)
        self._bags = (rng.random(count) < 0.1) * rng.uniform(0.06, 0.13, count), 0.3 * _turns(rng, count)

    def discs(self, time: float, places: Complex, velocities: Complex, headings: Floats) -> tuple[Complex, Floats]:
        if self._torsos and not self._varied:
            return places, self._radii
        people = People(self._ids, _xy(places), _xy(velocities), headings, self._radii, _xy(places))
        legs, radii = self._gait.legs(time, people)
        offsets, facing = (legs @ [1, 1j]).reshape(2, -1) - places, np.exp(1j * headings)
        if not self._varied:
            return (places + offsets).ravel(), radii
        local = offsets / facing
        if self._torsos:  # a trunk that is wider than deep, with swinging arms
            arms = [(-0.5 * local[0].real + 0.22j, 0.045), (0.5 * local[0].real - 0.22j, 0.045)]
            parts, size = [(0, 0.125), (0.06j, 0.11), (-0.06j, 0.11), *arms], 0.85 + 0.45 * (self._size - 0.6)
            discs = np.concatenate([places + size * facing * offset for offset, _ in parts])
            return discs, np.concatenate([size * radius for _, radius in parts])
        # A real leg swings forward faster than it falls back, and trousers flutter.
        along = self._swing * local.real + 0.25 * (self._swing - 0.6) * np.abs(local.real)
        flutter = self._rng.normal(0, 0.004 + 0.01 * np.abs(velocities).clip(max=1), (2, 2, len(places)))
        shins = places + facing * (along + flutter[0] + 1j * (local.imag * (0.6 + 0.3 * self._size) + flutter[1]))
        radii = radii * np.tile(self._size, 2)
        calves = shins - 0.5 * radii.reshape(2, -1) * facing
        discs = np.concatenate([shins.ravel(), calves.ravel(), places, places + facing * self._bags[1]])
        return discs, np.concatenate([radii, 0.9 * radii, self._coats, self._bags[0]])


class _Lidar:
    def __init__(self, rng: np.random.Generator, building: Walls, clutter: Walls, posts: Floats) -> None:
        self._rng, self._building, self._clutter = rng, building, clutter
        self._posts, self.is_faulty = (posts[:, :2].copy(), posts[:, 2].copy()), rng.random() < 0.5
        step = math.radians(
            rng.choice([0.25, 0.35, 0.35, 0.5, 0.7, 1.0] if self.is_faulty else [0.25, *[0.5] * 5, 1.0])
        )
        view = rng.choice([0.5, 1, 1.2, 1.5, 1.5, 2, 2]) * math.pi
        self._bearings = np.arange(-view / 2, view / 2 - 1e-6, step) + rng.normal(0, 0.4)
        self._noise = rng.choice([0.005, 0.01, 0.02, 0.02, 0.03] if self.is_faulty else [0.01, 0.02, 0.02, 0.02, 0.03])
        self._reach = rng.uniform(4, _REACH) if self.is_faulty else _REACH
        # Parts of the robot, or a rider's legs.
        parts = rng.choice([0, 0, 0, 0, 1, 2])
        self._parts = rng.uniform(0.25, 0.75) * _turns(rng, 1) + 0.22 * _turns(rng, 1) * np.arange(parts)
        self._part_radii = np.full(parts, rng.uniform(0.02, 0.08))
        self._glass = rng.choice([-2, 2, 2, rng.uniform(-1, 1)]), rng.uniform(0.02, 0.3), rng.uniform(0.2, 1)
        self._widening, self._mixing, self._dropouts = rng.random(3) ** [1, 1, 3]
        self._strays = StrayReturns(rng, 0.2 if building.rows else 0.7)
        self._dark, self._tilt = 0.6 * rng.random(64) ** 6, rng.choice([0, 0, 0, 0.15])
        self._missing = rng.choice([np.inf, np.nan])

    def scan(self, pose: Floats, people: Complex, discs: Complex, radii: Floats) -> tuple[Scan, Ints]:
        def cast(walls: Walls, centres: Floats, sizes: Floats) -> Floats:
            return cast_beams(walls, pose, self._bearings, _REACH, centres, sizes)

        rng, place, beams = self._rng, complex(*pose[:2]), np.exp(1j * (pose[2] + self._bearings))
        walls = cast(self._building, _xy(place + self._parts * np.exp(1j * pose[2])), self._part_radii)
        if self.is_faulty:
            walls = np.minimum(self._through_glass(walls, place, beams), self._floor())
        empty = np.minimum(walls, cast(self._clutter, *self._posts))
        bodies = cast(_NO_WALLS, _xy(discs[radii > 0]), radii[radii > 0])
        ranges, owners, met = np.minimum(empty, bodies), np.full(len(beams), NOBODY), bodies < empty
        if met.any():
            surfaces = np.abs((place + bodies[met] * beams[met])[:, None] - discs) - radii
            owners[met] = np.abs(surfaces).argmin(axis=1) % len(people)
        if self.is_faulty:
            ranges, owners = self._with_faults(ranges, owners)
        return Scan(self._bearings, ranges + rng.normal(0, self._noise, len(ranges)), reach=self._reach), owners

    def _through_glass(self, ranges: Floats, place: complex, beams: Complex) -> Floats:
        """Glass and dark gloss return only the beams that meet them nearly head on, and not all of those."""
        threshold, max_incidence, share = self._glass
        points = place + ranges.clip(max=2 * _REACH) * beams
        surfaces = np.gradient(points)
        incidence = np.abs((surfaces / beams).real / (np.abs(surfaces) + 1e-9))
        returns = (incidence < max_incidence * self._rng.uniform(0.5, 1.3)) & (
            self._rng.random(len(ranges)) < 2 * share
        )
        is_glass = (np.sin(0.6 * points.real) * np.cos(0.5 * points.imag) > threshold) & (ranges > 0.8)
        return np.where(is_glass & ~returns, np.inf, ranges)

    def _floor(self) -> Floats:
        """Where the beams meet the floor while the robot rocks."""
        slopes = np.cos(self._bearings - self._rng.choice([0, 1.5, -1.5])) * self._tilt * self._rng.random() ** 4
        return np.where(slopes > 1e-3, 0.25 / slopes.clip(1e-3), np.inf)

    def _with_faults(self, ranges: Floats, owners: Ints) -> tuple[Floats, Ints]:
        """Wide beams, mixed returns at edges, dark clothes, dropouts, and stray returns."""
        rng, size = self._rng, len(ranges)
        ranges, shift = np.minimum(ranges, 100.0), rng.choice([-1, 1])
        beside = np.roll(ranges, shift)
        grows = (beside < ranges - 0.2) & (rng.random(size) < self._widening)
        mixed = np.minimum(ranges - beside, 1.0) * rng.random(size) ** 3 * self._mixing
        ranges, owners = np.where(grows, beside + mixed, ranges), np.where(grows, np.roll(owners, shift), owners)
        lost = rng.random(size) < 0.15 * self._dropouts + self._dark[owners] * (owners >= 0)
        ranges[lost | (ranges > self._reach * rng.uniform(0.9, 1, size))] = self._missing
        return self._strays.add(ranges, owners, self._reach)


class StrayReturns:
    """Short runs of returns from nothing, as sunlight and rain give. Most lidars get none."""

    def __init__(self, rng: np.random.Generator, probability: float) -> None:
        self._rng, self._rate = rng, 0.05 * rng.random() ** 2 * (rng.random() < probability)  # runs for each beam
        self._mean_length, self._spread = rng.uniform(1, 3), 0.05 * rng.random() ** 2

    def add(self, ranges: Floats, owners: Ints, reach: float) -> tuple[Floats, Ints]:
        rng, ranges, owners = self._rng, ranges.copy(), owners.copy()
        for first in rng.integers(len(ranges), size=rng.poisson(2 * rng.random() * self._rate * len(ranges))):
            beams = slice(first, first + rng.geometric(1 / self._mean_length))
            strays = reach * rng.random() ** 0.7 * rng.normal(1, self._spread, len(ranges[beams]))
            in_front = ~(ranges[beams] < strays)
            ranges[beams][in_front], owners[beams][in_front] = strays[in_front], NOBODY
        return ranges, owners


def _xy(points: Complex) -> Floats:
    return np.column_stack([points.real, points.imag])


def _turns(rng: np.random.Generator, count: int) -> Complex:
    return np.exp(1j * rng.uniform(0, math.tau, count))


def _clutter(rng: np.random.Generator, middle: complex, count: int) -> tuple[list[np.ndarray], Floats]:
    """Polygons with complex corners, and round things as rows of x, y and radius."""
    shapes, posts = [], [(middle.real + 50, middle.imag, 0.1)]
    for turn in _turns(rng, count):
        place, kind = middle + complex(*rng.normal(0, 3.5, 2)), rng.random()
        if kind < 0.4:  # a chair or a table
            sides = rng.uniform(0.35, 0.55, 2) if kind < 0.25 else rng.uniform(0.5, 1.6, 2)
            thickness, is_round = rng.uniform(0.02, 0.07), rng.random() < 0.5
            for leg in place + turn * (_SQUARE.real * sides[0] + 1j * _SQUARE.imag * sides[1]):
                posts += [(leg.real, leg.imag, thickness / 2)] if is_round else []
                shapes += [] if is_round else [leg + turn * thickness * _SQUARE]
        elif kind < 0.75:  # a box, a panel or a square pillar
            sides = np.exp(rng.uniform(np.log([0.04, 0.15]), np.log([1.0, 1.5])))
            sides = sides if kind < 0.6 else np.full(2, rng.uniform(0.15, 1.0))
            shapes.append(place + turn * (_SQUARE.real * sides[0] + 1j * _SQUARE.imag * sides[1]))
        elif kind < 0.81:  # a bag or a plant
            shapes.append(place + turn * rng.uniform(0.08, 0.4) * rng.uniform(0.4, 1, 7) * np.exp(0.9j * np.arange(7)))
        else:  # a post, a bin or a round pillar; one as thick as a torso could only be told from it by waiting
            posts.append((place.real, place.imag, rng.uniform(0.01, 0.17) if kind < 0.98 else rng.uniform(0.45, 0.8)))
    return [*shapes, middle + 50 + _SQUARE], np.array(posts)
