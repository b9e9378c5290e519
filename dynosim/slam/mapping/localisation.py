"""Localisation in a known map: matches each scan against the walls of a floor plan or a saved map."""

import math
from functools import cached_property

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.records import Scan
from dynosim.slam.mapping.correlative import Peaks, Recovery, Window, search
from dynosim.slam.mapping.icp import IcpSettings, Match, align
from dynosim.slam.mapping.surfels import extract_surfels
from dynosim.world.walls import Walls, cast_ray, nearest_wall
from dynosim.world.world import World

_MIN_SIGMA = 0.02  # metres; even with a perfect lidar, the map has errors
_LOSS_SCALE = 3.0  # sigmas; small, because furniture that is not in the map stands near the walls
_MAX_DISTANCE = 4.0  # sigmas from a wall, beyond which a return is from something else
_MAX_BEAMS = 240  # more take time and add nothing, since the map's errors dominate
_FIT_BEAMS = 45  # beams from which the fit is computed; each needs a ray cast
_FIT_TOLERANCE = 0.15  # metres from a wall, besides the noise, within which a return fits
_THROUGH_WALL_WEIGHT = 4  # of a return from behind a wall, relative to a return that fits
_SEARCH_WINDOW = Window(1.5, math.radians(40))  # the smallest window; covers a roughly given start pose
_WALL_POINT_SPACING = 0.1  # metres; the size of the search's smallest cells


class Localiser:
    """Runs ICP, and a correlative search when beams pass through walls, which shows that the pose is wrong."""

    def __init__(self, world: World, lidar_sigma: float) -> None:
        self._world, sigma = world, max(lidar_sigma, _MIN_SIGMA)
        self._icp = IcpSettings(
            sigma,
            sigma_per_metre=0.0,
            loss_scale=_LOSS_SCALE * sigma,
            max_distance=_MAX_DISTANCE * sigma,
            spurious_share=0.0,
        )
        self._recovery = Recovery(_SEARCH_WINDOW, _SEARCH_WINDOW, expected_fit=1.0)

    def match(self, scan: Scan, masked: Bools, guess: Floats, covariance: Floats) -> Match | None:
        """Match the scan against the walls, from a `guess` with that covariance. None if the scan has no returns."""
        points, (x, y), walls = scan.points(), map(float, scan.origin), self._world.walls
        points = points[~masked & (scan.ranges > 0) & np.isfinite(points[:, 0])]
        if not len(points):
            return None
        sample = points[:: math.ceil(len(points) / _MAX_BEAMS)]
        sample = np.hstack([sample, np.zeros_like(sample)])  # as surfels without normals

        def icp(start: Floats, start_covariance: Floats) -> Match:
            match = align(sample, walls, start, start_covariance, self._icp)
            return match._replace(fit=_fit(walls, match.pose, sample, x, y, _FIT_TOLERANCE + 3 * self._icp.sigma))

        def find_peaks(start: Floats, window: Window, min_score: float) -> Peaks | None:
            surfels = extract_surfels(points, x, y, math.inf, 1.25 * self._icp.sigma)
            return search(surfels, self._wall_points, start, window, min_score)

        return self._recovery.match(icp, find_peaks, guess, covariance)

    @cached_property
    def _wall_points(self) -> Floats:
        starts, spans = self._world.segments[:, :2], self._world.segments[:, 2:] - self._world.segments[:, :2]
        counts = (np.hypot(*spans.T) / _WALL_POINT_SPACING).astype(int) + 1
        rows = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return np.asarray(starts[rows] + spans[rows] * ((steps + 0.5) / counts[rows])[:, None])


@compiled
def _fit(walls: Walls, pose: Floats, points: Floats, lidar_x: float, lidar_y: float, tolerance: float) -> float:
    """The weighted share of returns on a wall, not behind one. Shorter returns may be clutter, and are skipped."""
    cos, sin, on_wall, through_wall = math.cos(pose[2]), math.sin(pose[2]), 1, 0
    x, y = pose[0] + cos * lidar_x - sin * lidar_y, pose[1] + sin * lidar_x + cos * lidar_y
    for beam in range(0, len(points), max(len(points) // _FIT_BEAMS, 1)):
        u, v = points[beam, 0] - lidar_x, points[beam, 1] - lidar_y
        dx, dy, distance = cos * u - sin * v, sin * u + cos * v, length(u, v)
        if not math.isnan(nearest_wall(walls, x + dx, y + dy, tolerance, walls.members, 0)[1]):
            on_wall += 1
        elif cast_ray(walls, x, y, dx / distance, dy / distance, distance) < distance:
            through_wall += 1
    return on_wall / (on_wall + _THROUGH_WALL_WEIGHT * through_wall)
