"""Labelled scans for the people classifier: random simulated rooms, and the legs and clutter of leg_tracker's bags."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from benchmarks.layouts import bent_corridor, office
from dynosim.core.arrays import Floats, Ints
from dynosim.core.records import People, Scan
from dynosim.sensors.lidar import Gait, cast_beams
from dynosim.world.walls import clearance, index_walls

_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
_SCANS_PER_ROOM = 24


@dataclass(frozen=True)
class Labelled:
    scan: Scan  # from the origin, heading along x
    owners: Ints  # the row in `people` that each beam met, or -1
    people: Floats  # (N, 2), their middles
    torsos: bool


def simulated(seed: int) -> Iterator[Labelled]:
    """Scans in one building with random clutter, each with other people and another lidar."""
    rng = np.random.default_rng(seed)
    layout = office(seed, rooms=2) if seed % 2 else bent_corridor(seed, width=2.0 + seed % 7)
    middle = layout.free_point(rng, 0.25)
    shapes, posts = _clutter(rng, complex(*middle))
    edges = [np.column_stack([_xy(shape), _xy(np.roll(shape, 1))]) for shape in shapes]
    walls = index_walls(np.vstack([*edges, *([layout.cluttered.segments] if seed % 3 else [])]))
    for _ in range(_SCANS_PER_ROOM):
        eye = np.append(middle + rng.normal(0, 1.2, 2), rng.uniform(-math.pi, math.pi))
        if clearance(walls, eye[0], eye[1], 0.3) < 0.25:
            continue
        step = math.radians(rng.choice([0.25, 0.35, 0.5, 0.5, 0.5, 0.7, 1.0]))
        view = rng.choice([math.pi, 1.5 * math.pi, math.tau, math.tau])
        bearings, torsos = np.arange(-view / 2, view / 2 - 1e-6, step), rng.random() < 0.5
        places = eye[:2] + rng.normal(0, rng.uniform(1.5, 5), (rng.integers(3, 16), 2))
        beside = places[: len(places) // 2] + _xy(rng.uniform(0.5, 0.9) * _turns(rng, len(places) // 2))
        people = [eye[:2]]
        for place in (*places, *beside):
            is_free = (
                clearance(walls, place[0], place[1], 0.3) > 0.25 and np.hypot(*(posts[:, :2] - place).T).min() > 0.3
            )
            people += [place] if is_free and np.hypot(*(np.array(people) - place).T).min() > 0.5 else []
        middles = np.reshape(people[1:], (-1, 2))
        discs = _torsos(rng, middles) if torsos else _legs(rng, middles)
        empty = cast_beams(walls, eye, bearings, 15.0, posts[:, :2].copy(), posts[:, 2].copy())
        bodies = cast_beams(index_walls(np.empty((0, 4))), eye, bearings, 15.0, *discs)
        local = (middles - eye[:2]) @ [1, 1j] / np.exp(1j * eye[2])
        owners, met = np.full(len(bearings), -1), bodies < empty
        if met.any():
            owners[met] = np.abs((bodies[met] * np.exp(1j * bearings[met]))[:, None] - local).argmin(axis=1)
        ranges, owners = _with_faults(rng, np.minimum(empty, bodies), owners)
        yield Labelled(Scan(bearings, ranges), owners, _xy(local), torsos)


def _xy(points: np.ndarray) -> Floats:
    return np.column_stack([points.real, points.imag])


def _turns(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.exp(1j * rng.uniform(0, math.tau, count))


def _clutter(rng: np.random.Generator, middle: complex) -> tuple[list[np.ndarray], Floats]:
    """Polygons with complex corners, and round things as rows of x, y and radius."""
    shapes, posts = [], [(middle.real + 50, middle.imag, 0.1)]
    for turn in _turns(rng, int(rng.integers(10, 45))):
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


def _legs(rng: np.random.Generator, middles: Floats) -> tuple[Floats, Floats]:
    """The simulator's own, or thicker, thinner and less regular ones."""
    count, facing = len(middles), _turns(rng, len(middles))
    velocities = _xy(facing * rng.uniform(0.1, 1.9, count) * (rng.random(count) < 0.65))
    people = People(
        rng.permutation(10_000)[:count], middles, velocities, np.angle(facing), np.full(count, 0.3), middles
    )
    legs, radii = Gait().legs(0.0, people)
    if rng.random() < 0.5:
        return legs, radii
    return legs + rng.normal(0, 0.025, legs.shape), radii * np.tile(rng.uniform(0.55, 1.45, count), 2)


def _torsos(rng: np.random.Generator, middles: Floats) -> tuple[Floats, Floats]:
    """The simulator's discs, or trunks that are wider than deep, with swinging arms."""
    count = len(middles)
    if rng.random() < 0.6:
        return middles, np.where(rng.random(count) < 0.4, 0.3, rng.uniform(0.19, 0.36, count))
    facing, size, swing = _turns(rng, count), rng.uniform(0.85, 1.25, count), rng.normal(0, 0.08, count)
    parts = [(0, 0.125), (0.06j, 0.11), (-0.06j, 0.11), (swing + 0.22j, 0.045), (-swing - 0.22j, 0.045)]
    discs = np.vstack([middles + _xy(size * facing * offset) for offset, _ in parts])
    return discs, np.concatenate([size * radius for _, radius in parts])


def _with_faults(rng: np.random.Generator, ranges: Floats, owners: Ints) -> tuple[Floats, Ints]:
    """Noise, and for half of the scans what real lidars add: wide beams, mixed returns at edges, and dropouts."""
    if rng.random() < 0.5:
        ranges = np.minimum(ranges, 100.0)
        beside = np.roll(ranges, 1)
        grows = (beside < ranges - 0.2) & (rng.random(len(ranges)) < rng.random())
        mixed = np.minimum(ranges - beside, 1.0) * rng.random(len(ranges)) ** 3
        ranges, owners = np.where(grows, beside + mixed, ranges), np.where(grows, np.roll(owners, 1), owners)
        ranges[ranges > rng.uniform(5, 15)] = np.inf
        ranges[rng.random(len(ranges)) < 0.15 * rng.random() ** 3] = np.nan
    return ranges + rng.normal(0, rng.choice([0.005, 0.01, 0.02, 0.02, 0.03]), len(ranges)), owners


def read_bag(path: Path) -> tuple[list[Scan], list[Floats]]:
    """All of a bag's scans, whatever their topic, and the legs marked in each, if it has marks."""
    scans, legs = [], []
    with AnyReader([path]) as bag:
        wanted = [link for link in bag.connections if link.msgtype.endswith(("LaserScan", "PoseArray"))]
        for link, _, raw in bag.messages(wanted):
            message = vars(bag.deserialize(raw, link.msgtype))
            if "poses" in message:
                legs.append(np.array([[pose.position.x, pose.position.y] for pose in message["poses"]]))
                continue
            ranges = message["ranges"].astype(float)
            ranges = np.where(ranges > message["range_min"], ranges, np.nan)
            scans.append(Scan(message["angle_min"] + message["angle_increment"] * np.arange(len(ranges)), ranges))
    return scans, legs


def pasted(rng: np.random.Generator, room: Scan, walkers: list[tuple[Scan, Floats]]) -> Labelled:
    """Real legs, turned to other bearings in a real room without people, and at times seen with fewer beams."""
    ranges, owners = room.ranges * rng.uniform(0.9, 1.15), np.full(len(room.ranges), -1)
    people: list[complex] = []
    for scan, legs in walkers:
        on_legs = (np.linalg.norm(scan.points()[:, None] - legs, axis=2) < 0.22).any(axis=1)
        shift = int(rng.integers(-300, 300))
        on_legs, moved = np.roll(on_legs, shift), np.roll(scan.ranges, shift)
        middle = legs.mean(axis=0) @ [1, 1j] * np.exp(1j * shift * (room.bearings[1] - room.bearings[0]))
        taken = Scan(room.bearings, ranges).points() @ [1, 1j]
        if np.ptp(legs, axis=0).max() < 0.7 and abs(middle) > 0.4 and not (np.abs(taken - middle) < 0.35).any():
            front = on_legs & ~(ranges < moved)
            ranges[front], owners[front] = moved[front], len(people)
            people.append(middle * (1 + 0.03 / abs(middle)))  # the marks lie on the legs' near side
    kept = slice(int(rng.integers(3)), None, int(rng.choice([1, 1, 1, 2, 3])))
    return Labelled(Scan(room.bearings[kept], ranges[kept]), owners[kept], _xy(np.array(people, complex)), False)
