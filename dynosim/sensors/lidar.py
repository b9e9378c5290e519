"""A simulated 2D lidar, which sees people as discs at torso height, or as two swinging legs at shin height."""

import math
import re
from typing import NamedTuple

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length, ray_to_disc, ray_to_segment, to_world, wrap
from dynosim.core.records import Objects, People, Scan
from dynosim.world.objects import footprints, is_furniture
from dynosim.world.sensor_settings import LidarSettings
from dynosim.world.walls import Walls, cast_ray
from dynosim.world.world import World

MIN_RANGE = 0.01  # metres; noise must not make a range negative
# Matches the labels of furniture that stands on legs.
_FURNITURE_WITH_LEGS = re.compile(r"(?<![a-z])(table|desk|chair|stool|bench)[^a-z]*$", re.IGNORECASE)
_FURNITURE_LEG_WIDTH = 0.04  # metres

_STEP_AT_UNIT_SPEED = 0.62  # metres at 1 m/s; step length grows with √speed, to 0.71 m at 1.3 m/s
_SHIN_SWING = 0.35  # step lengths to either side of the hip; the shin swings less than the foot
_LEG_RADIUS = (0.05, 0.07)  # metres, with trousers
_HALF_STANCE = (0.08, 0.14)  # metres from the body's centre to each leg's, when standing
_HALF_TRACK = 0.08  # metres, the same when walking
_SEATED_SHINS = 0.2  # metres ahead of the centre of someone who sits
_ADULT_RADIUS = 0.2  # metres; smaller bodies have proportionally smaller legs
_FULL_SWING_SPEED = 0.4  # m/s; below this speed the swing fades to 0
_IRRATIONALS = np.sqrt([2.0, 3.0, 5.0])  # multiplied by an id, they give three evenly spread fractions


class RobotShapes(NamedTuple):
    """The other robots in the world's frame, at any height."""

    discs: Floats  # (N, 3): x, y and radius of the round ones
    edges: Floats  # (M, 4), of the others


class Lidar:
    """All beams of a sweep are taken at one instant."""

    def __init__(self, settings: LidarSettings, sigma: float, seed: int) -> None:
        self._settings, self._sigma, self._rng = settings, sigma, seeds.stream(seed, "lidar")
        shares = (np.arange(settings.beams) + 0.5) / settings.beams - 0.5
        self._bearings = shares * settings.field_of_view + wrap(settings.mount[2])
        self._gait = Gait() if settings.height == "shin" else None

    def scan(self, time: float, world: World, pose: Floats, people: People, robots: RobotShapes | None = None) -> Scan:
        origin, reach = self._settings.mount[:2], self._settings.range
        discs = self._gait.legs(time, people) if self._gait else (people.positions, people.radii)
        lidar_pose = np.array([*to_world(pose, np.array(origin)).tolist(), pose[2]])
        ranges = cast_beams(world.walls, lidar_pose, self._bearings, reach, *discs)
        if robots is not None:
            _stop_at_robots(ranges, lidar_pose, self._bearings, reach, *robots)
        noise = self._rng.normal(0.0, self._sigma, len(ranges))
        return Scan(self._bearings, np.maximum(ranges + noise, MIN_RANGE), origin, reach)


def at_shin_height(floor_plan: World, objects: Objects) -> World:
    """The floor plan with its furniture, where each table, desk, chair, stool and bench is four legs."""
    boxes, solid = footprints(objects), is_furniture(objects)
    on_legs = solid & np.array([bool(_FURNITURE_WITH_LEGS.search(label)) for label in objects.labels], bool)
    corners = boxes[on_legs]
    # Each leg is the box, shrunk along both of its sides towards one corner.
    sides = np.array([np.roll(corners, shift, axis=1) - corners for shift in (1, -1)])
    along, across = _FURNITURE_LEG_WIDTH * sides / np.linalg.norm(sides, axis=3, keepdims=True)
    legs = np.stack([corners, corners + along, corners + along + across, corners + across], axis=2)
    return floor_plan.with_polygons(np.concatenate([boxes[solid & ~on_legs], legs.reshape(-1, 4, 2)]))


@compiled
def cast_beams(walls: Walls, pose: Floats, bearings: Floats, reach: float, discs: Floats, radii: Floats) -> Floats:
    """The range at each of the ascending `bearings` from `pose`. A disc is tested only against beams towards it."""
    ranges, dx, dy = np.empty(len(bearings)), np.empty(len(bearings)), np.empty(len(bearings))
    for beam in range(len(bearings)):
        dx[beam], dy[beam] = math.cos(pose[2] + bearings[beam]), math.sin(pose[2] + bearings[beam])
        ranges[beam] = cast_ray(walls, pose[0], pose[1], dx[beam], dy[beam], reach)
    for disc in range(len(discs)):
        x, y, radius = discs[disc, 0], discs[disc, 1], radii[disc]
        distance = length(x - pose[0], y - pose[1])
        if distance - radius > reach:
            continue
        bearing = wrap(math.atan2(y - pose[1], x - pose[0]) - pose[2])
        half_angle = math.asin(min(radius / max(distance, 1e-9), 1.0)) + 1e-6
        for turn in (-math.tau, 0.0, math.tau):
            beam = int(np.searchsorted(bearings, bearing + turn - half_angle))
            while beam < len(bearings) and bearings[beam] <= bearing + turn + half_angle:
                hit = ray_to_disc(pose[0], pose[1], dx[beam], dy[beam], x, y, radius)
                if hit < ranges[beam] and hit <= reach:
                    ranges[beam] = hit
                beam += 1
    return ranges


@compiled
def _stop_at_robots(ranges: Floats, pose: Floats, bearings: Floats, reach: float, discs: Floats, edges: Floats) -> None:
    for beam in range(len(bearings)):
        x, y, dx, dy = pose[0], pose[1], math.cos(pose[2] + bearings[beam]), math.sin(pose[2] + bearings[beam])
        hit = math.inf
        for row in range(len(discs)):
            hit = min(hit, ray_to_disc(x, y, dx, dy, discs[row, 0], discs[row, 1], discs[row, 2]))
        for row in range(len(edges)):
            hit = min(hit, ray_to_segment(x, y, dx, dy, edges[row, 0], edges[row, 1], edges[row, 2], edges[row, 3]))
        if hit < ranges[beam] and hit <= reach:
            ranges[beam] = hit


class Gait:
    """Tracks the phase of each person's stride."""

    def __init__(self) -> None:
        self._phases: dict[int, float] = {}
        self._time: float | None = None

    def legs(self, time: float, people: People) -> tuple[Floats, Floats]:
        """The centres (2 N, 2) and radii (2 N,) of all left legs, and then of all right legs."""
        dt, self._time = 0.0 if self._time is None else time - self._time, time
        # Leg radius, stance and initial phase follow from the id, so they use no random draws.
        thickness, stance, start = ((people.ids[:, None] % 10_007 * _IRRATIONALS) % 1).T
        size = np.minimum(people.radii / _ADULT_RADIUS, 1.0)
        velocities = people.velocities @ [1, 1j]
        speeds = np.abs(velocities)
        steps = size * _STEP_AT_UNIT_SPEED * np.sqrt(np.clip(speeds, 0.01, 2.5))
        ids = people.ids.tolist()
        phases = np.array([self._phases.get(i, math.tau * share) for i, share in zip(ids, start, strict=True)])
        phases += math.pi * speeds * dt / steps
        self._phases = dict(zip(ids, phases.tolist(), strict=True))

        walking = np.minimum(speeds / _FULL_SWING_SPEED, 1.0)
        swing = _SHIN_SWING * steps * walking * np.sin(phases) * velocities / np.maximum(speeds, 1e-9)
        apart = size * (walking * _HALF_TRACK + (1 - walking) * np.interp(stance, (0, 1), _HALF_STANCE))
        left = swing + 1j * apart * np.exp(1j * people.headings)
        offsets = np.column_stack([left.real, left.imag])
        radii = size * np.interp(thickness, (0, 1), _LEG_RADIUS)
        centres = people.positions
        if people.seated is not None:
            ahead = np.column_stack([np.cos(people.headings), np.sin(people.headings)])
            centres = centres + (_SEATED_SHINS * size * people.seated)[:, None] * ahead
        return np.vstack([centres + offsets, centres - offsets]), np.tile(radii, 2)
