"""Real sequences of scans for training the people detector, from the bags of Leigh et al.'s leg_tracker.

They are model-labelled: where the lidar stands still, a return is a person's if its place is mostly free.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from rosbags.highlevel import AnyReader
from scipy.cluster.hierarchy import fclusterdata
from scipy.spatial import KDTree

import dynosim
from benchmarks.common import data_folder, sized
from benchmarks.people_scenes import NOBODY, UNKNOWN, Labelled, PoseErrors, StrayReturns
from dynosim.core.arrays import Floats, Ints
from dynosim.core.records import Observation, Scan

# Each with its seconds between scans. In the other raw bags, the lidar or the furniture is moved.
_STANDING = {"demo_stationary_simple_environment": 0.1} | {f"raw/positive_{n}": 0.133 for n in (1, 2, 3, 6, 7)}
_DRIVING = ("/left_scan", "/rear_scan", "/right_scan")  # the topics of negative_2, which has no people
_HELD_OUT_SHARE = 0.2  # the end of each recording
_SCANS = 45  # in each sequence


class Recording(NamedTuple):
    dt: float
    step: float  # radians between beams
    ranges: Floats  # (T, B)
    owners: Ints  # (T, B): 0 for any person
    poses: Floats  # (T, 3)

    def part(self, rng: np.random.Generator, *, held_out: bool) -> "Recording":
        """A random stretch, at times played backwards."""
        split = round((1 - _HELD_OUT_SHARE) * len(self.ranges))
        rows = np.arange(split, len(self.ranges)) if held_out else np.arange(split)
        rows = rows[rng.integers(max(len(rows) - _SCANS, 1)) :][:_SCANS][:: rng.choice([-1, 1, 1])]
        return Recording(self.dt, self.step, self.ranges[rows], self.owners[rows], self.poses[rows])


def _read(name: str, topic: str | None = None) -> list[Scan]:
    scans = []
    with AnyReader([data_folder() / "bags" / "legs" / f"{name}.bag"]) as bag:
        links = [link for link in bag.connections if link.msgtype.endswith("LaserScan") and topic in (None, link.topic)]
        for link, _, raw in bag.messages(links):
            message = vars(bag.deserialize(raw, link.msgtype))
            ranges = np.where(message["ranges"] > message["range_min"], message["ranges"].astype(float), np.nan)
            scans.append(Scan(message["angle_increment"] * (np.arange(len(ranges)) - len(ranges) / 2), ranges))
    return scans[: sized(None, 20)]


@cache
def _standing(name: str) -> Recording:
    scans = _read(name)
    points = np.array([scan.points() for scan in scans])
    returns, shares = np.isfinite(points[..., 0]), np.zeros(points.shape[:2])
    for other, has_return in zip(*(part[:: len(scans) // 40 + 1] for part in (points, returns)), strict=True):
        shares[returns] += KDTree(other[has_return]).query(points[returns], distance_upper_bound=0.1)[0] < 0.1
    shares /= shares.max()
    owners = np.where(shares > 0.6, NOBODY, UNKNOWN)
    for row, moved in enumerate(returns & (shares < 0.3)):
        beams = np.flatnonzero(moved)
        groups = fclusterdata(points[row, beams], 0.35, "distance") if len(beams) > 1 else np.empty(0)
        for members in (beams[groups == group] for group in np.unique(groups)):
            if len(members) >= 4 and np.ptp(points[row, members], axis=0).max() < 1.2:
                owners[row, members] = 0
    step = float(np.diff(scans[0].bearings)[0])
    return Recording(_STANDING[name], step, np.array([s.ranges for s in scans]), owners, np.zeros((len(scans), 3)))


@cache
def _driving(topic: str) -> Recording:
    scans, dt = _read("negative_2", topic), 0.133
    tracker = dynosim.Tracker([0, 0, 0], prior="cvm", dt=dt, holonomic=True, mapping=True)
    ranges = np.array([scan.ranges for scan in scans])
    beyond_body = np.where(ranges > 0.5, ranges, np.nan)
    observations = (Observation(dt * k, scan=Scan(scans[0].bearings, row)) for k, row in enumerate(beyond_body))
    poses = np.array([tracker.update(observation).pose for observation in observations])
    return Recording(dt, float(np.diff(scans[0].bearings)[0]), ranges, np.full(ranges.shape, NOBODY), poses)


def recorded(seed: int, *, held_out: bool) -> Iterator[Labelled]:
    """A real room, or none, with real walkers pasted in at other bearings. Speed, size and the beams are varied."""
    rng = np.random.default_rng([seed, held_out])
    source = _driving(rng.choice(_DRIVING)) if rng.random() < 0.7 else _standing(rng.choice(list(_STANDING)))
    room = source.part(rng, held_out=held_out)
    ranges, owners = room.ranges.copy(), room.owners.copy()
    if rng.random() < 0.2:
        ranges[ranges < rng.uniform(2, 12)] = np.inf
    for _ in range(rng.integers(4)):
        name = rng.choice([*_STANDING, *list(_STANDING)[:1] * 4])  # the first has several people, in all directions
        _paste(rng, ranges, owners, room, _standing(name).part(rng, held_out=held_out))
    first = rng.integers(ranges.shape[1] // 2) * (rng.random() < 0.3)
    beams = slice(first, ranges.shape[1] - first // 2, rng.choice([1, 1, 1, 2, 3]))
    bearings = room.step * (np.arange(ranges.shape[1]) - ranges.shape[1] / 2)[beams]
    scale, dt, noise = rng.uniform(0.85, 1.2), room.dt * rng.uniform(0.65, 1.2), 0.02 * rng.random() ** 2
    errors, reach = PoseErrors(rng, may_be_lost=True), rng.uniform(5, 15)
    strays = StrayReturns(rng, 0.25)
    for tick in range(0, len(ranges), rng.choice([1, 1, 1, 1, 2])):
        measured = scale * ranges[tick, beams] + rng.normal(0, noise, len(bearings))
        measured, hit = strays.add(measured, owners[tick, beams], reach)
        scan = Scan(bearings, np.where(measured > reach, np.inf, measured), reach=reach)
        yield Labelled(tick * dt, scan, errors.estimate(room.poses[tick] * [scale, scale, 1]), hit, None)


def _paste(rng: np.random.Generator, ranges: Floats, owners: Ints, room: Recording, walkers: Recording) -> None:
    """The walkers keep their direction while the robot turns, and travel along with it."""
    offset, size = rng.uniform(-2, 2), ranges.shape[1]
    for tick in range(min(len(ranges), len(walkers.ranges))):
        beams = np.flatnonzero(walkers.owners[tick] == 0)
        angle = offset + room.poses[0, 2] - room.poses[tick, 2]
        moved = (beams + round(angle / room.step) + (size - walkers.ranges.shape[1]) // 2) % round(math.tau / room.step)
        legs, moved = walkers.ranges[tick, beams[moved < size]], moved[moved < size]
        in_front = ~(ranges[tick, moved] < legs + 0.15)
        ranges[tick, moved[in_front]], owners[tick, moved[in_front]] = legs[in_front], 0
