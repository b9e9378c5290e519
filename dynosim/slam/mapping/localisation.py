"""Lidar against the floor plan, or a saved map: keeps the robot placed among the walls that it plans around."""

import math
from functools import cached_property

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.records import Scan
from dynosim.slam.mapping.correlative import Peaks, Recovery, Window, search
from dynosim.slam.mapping.icp import Match
from dynosim.slam.mapping.surfels import extract_surfels
from dynosim.world.walls import Walls, cast_ray, nearest_wall
from dynosim.world.world import World

_ITERATIONS = 3
_VAGUE = 0.08  # metres of doubt, at a range of 5 m
_MIN_SIGMA = 0.02
_MOST_BEAMS = 240  # more cost time and add nothing: their errors are those of the plan
_CHECKED_BEAMS = 45
_ON_WALL = 0.15  # metres
_THROUGH = 4  # returns on a wall, that one from behind a wall outweighs
_ROUGH_START = Window(1.5, math.radians(40))
_SPACING = 0.1  # metres between the points of a wall that a search scores against


class Localiser:
    """Point-to-line ICP, and a correlative search when beams pass through walls, as they do from a wrong start."""

    def __init__(self, world: World, sigma: float) -> None:
        self._world, self._sigma = world, max(sigma, _MIN_SIGMA)
        self._recovery = Recovery(_ROUGH_START, _ROUGH_START, expected_fit=1.0)

    def match(self, scan: Scan, masked: Bools, guess: Floats, covariance: Floats) -> Match | None:
        """The scan against the walls, from a `guess` with that covariance. None if it has no returns."""
        points, (x, y) = scan.points(), map(float, scan.origin)
        points = points[~masked & (scan.ranges > 0) & np.isfinite(points[:, 0])]
        if not len(points):
            return None
        sample = np.ascontiguousarray(points[:: math.ceil(len(points) / _MOST_BEAMS)])

        def refine(start: Floats, doubt: Floats) -> Match:
            pose, information, gradient = self._align(sample, start, doubt)
            return Match(pose, information, gradient, _fit(self._world.walls, pose, sample, x, y, 3 * self._sigma))

        def find_peaks(start: Floats, window: Window, min_score: float) -> Peaks | None:
            surfels = extract_surfels(points, x, y, math.inf, 1.25 * self._sigma)
            return search(surfels, self._wall_points, start, window, min_score)

        return self._recovery.match(refine, find_peaks, guess, covariance)

    def _align(self, points: Floats, guess: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        expected, found = np.linalg.inv(covariance), guess
        shift, turn = math.sqrt(covariance[0, 0] + covariance[1, 1]), math.sqrt(covariance[2, 2])
        # Each step trusts the pose more. A vague guess first gets a few gentler ones.
        gentle = int(math.log(max((shift + 5 * turn) / _VAGUE, 1.0), 1.4))
        for narrowing in [1.4] * gentle + [3.0] * _ITERATIONS:
            information, gradient = _normal_equations(self._world.walls, found, points, self._sigma, shift, turn)
            found = found + np.linalg.solve(information + expected, gradient + expected @ (guess - found))
            shift, turn = shift / narrowing, turn / narrowing
        return found, *_normal_equations(self._world.walls, found, points, self._sigma, shift, turn)

    @cached_property
    def _wall_points(self) -> Floats:
        starts, spans = self._world.segments[:, :2], self._world.segments[:, 2:] - self._world.segments[:, :2]
        counts = (np.hypot(*spans.T) / _SPACING).astype(int) + 1
        rows = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return np.asarray(starts[rows] + spans[rows] * ((steps + 0.5) / counts[rows])[:, None])


@compiled
def _normal_equations(
    walls: Walls, pose: Floats, points: Floats, sigma: float, shift: float, turn: float
) -> tuple[Floats, Floats]:
    information, gradient = np.zeros((3, 3)), np.zeros(3)
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for beam in range(len(points)):
        dx, dy = cos * points[beam, 0] - sin * points[beam, 1], sin * points[beam, 0] + cos * points[beam, 1]
        # A return further from any wall than the pose's doubt explains came from something else.
        tolerance = 2 * (sigma + shift + turn * math.sqrt(dx * dx + dy * dy))
        x, y = pose[0] + dx, pose[1] + dy
        distance, wall_x, wall_y = nearest_wall(walls, x, y, min(2 * tolerance, 2.0), walls.members, 0)
        if math.isnan(wall_x) or distance < 1e-9:
            continue
        nx, ny = (x - wall_x) / distance, (y - wall_y) / distance
        jacobian = (nx, ny, ny * dx - nx * dy)
        weight = 1.0 / (sigma**2 * (1.0 + (distance / tolerance) ** 2))  # Cauchy
        for row in range(3):
            gradient[row] -= weight * jacobian[row] * distance
            for column in range(3):
                information[row, column] += weight * jacobian[row] * jacobian[column]
    return information, gradient


@compiled
def _fit(walls: Walls, pose: Floats, points: Floats, lidar_x: float, lidar_y: float, noise: float) -> float:
    """Returns on a wall, against those from behind one. One that falls short says nothing: it may be clutter."""
    cos, sin, on, through = math.cos(pose[2]), math.sin(pose[2]), 1, 0
    x, y = pose[0] + cos * lidar_x - sin * lidar_y, pose[1] + sin * lidar_x + cos * lidar_y
    for beam in range(0, len(points), max(len(points) // _CHECKED_BEAMS, 1)):
        u, v = points[beam, 0] - lidar_x, points[beam, 1] - lidar_y
        dx, dy, distance = cos * u - sin * v, sin * u + cos * v, math.sqrt(u * u + v * v)
        if not math.isnan(nearest_wall(walls, x + dx, y + dy, _ON_WALL + noise, walls.members, 0)[1]):
            on += 1
        elif cast_ray(walls, x, y, dx / distance, dy / distance, distance) < distance:
            through += 1
    return on / (on + _THROUGH * through)
