"""Point-to-line ICP against surfels or walls, with a pose prior. It gives no information along a bare corridor."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import length, tangent_to_world
from dynosim.slam.mapping.surfels import WEIGHT, has_normal, nearest_surfel
from dynosim.world.walls import Walls, nearest_wall

_MAX_ITERATIONS = 15  # bounds the time of one match
_CONVERGED_STEP = 3e-4  # metres that a step moves a point at a range of 5 m
_UNCONFIRMED_SURFEL_WEIGHT = 0.05  # such a surfel may be a person, so it must not outweigh the odometry
_OPEN_SIGMAS = np.array([0.15, 0.15, math.radians(3)])  # m, rad; a match as uncertain leaves a motion half open
_NO_SURFELS = np.empty((0, 6)), np.empty(0, np.int64)


class IcpSettings(NamedTuple):
    sigma: float = 0.03  # metres; the noise of a surfel along its normal
    sigma_per_metre: float = 0.002  # further noise for each metre of range
    point_weight: float = 0.2  # the weight of a point-to-point pair, in which neither surfel has a normal
    loss_scale: float = 0.1  # metres; of the Geman-McClure loss
    max_distance: float = 0.25  # metres from a surfel to its counterpart in the map
    spurious_share: float = 0.002  # of the information, which noise in the normals adds in every direction


class Match(NamedTuple):
    """Near `pose`, a change δ in x, y and heading costs ½ δᵀ information δ − gradientᵀ δ, without the prior."""

    pose: Floats
    information: Floats
    gradient: Floats
    fit: float  # the share of the scan that lies on the map
    overlap: float = 1.0  # the same share, if the map's unconfirmed surfels count too

    def open_shares(self) -> Floats:
        """How far the match leaves the robot's forward, sideways and turning motion open, each from 0 to 1."""
        axes = tangent_to_world(self.pose) * _OPEN_SIGMAS
        return np.linalg.inv(np.eye(3) + axes.T @ self.information @ axes).diagonal()


def align(
    surfels: Floats, target: tuple[Floats, Ints] | Walls, guess: Floats, covariance: Floats, settings: IcpSettings
) -> Match:
    """The pose at which `surfels` lie on `target`: walls, or surfels and their index. `covariance` is the guess's."""
    reference, index, walls = (*_NO_SURFELS, target) if isinstance(target, Walls) else (*target, None)
    prior, pose = np.linalg.inv(covariance), guess.copy()
    shift, turn = 2 * math.sqrt(max(covariance[0, 0], covariance[1, 1])), 2 * math.sqrt(covariance[2, 2])
    return Match(pose, *_align(surfels, reference, index, walls, pose, prior, shift, turn, tuple(settings)))


@compiled
def _align(
    surfels: Floats,
    reference: Floats,
    index: Ints,
    walls: Walls | None,
    pose: Floats,
    prior: Floats,
    shift: float,
    turn: float,
    settings: tuple[float, ...],
) -> tuple[Floats, Floats, float, float]:
    """Gauss-Newton on `pose`, in place. The loss is widened by the pose's error (`shift`, `turn`), less each step."""
    sigma, sigma_per_metre, point_weight, loss_scale, max_distance, spurious_share = settings
    system, moved = np.zeros((3, 4)), np.zeros(3)  # the information, with the gradient as a fourth column
    fit = overlap = 0.0
    for iteration in range(_MAX_ITERATIONS):
        cos, sin, fit, overlap = math.cos(pose[2]), math.sin(pose[2]), 0.0, 0.0
        system.fill(0.0)
        xx = xy = yy = 0.0  # the translation's information, from the scan's normals times the map's normals
        for row in range(len(surfels)):
            dx, dy = cos * surfels[row, 0] - sin * surfels[row, 1], sin * surfels[row, 0] + cos * surfels[row, 1]
            sx, sy = cos * surfels[row, 2] - sin * surfels[row, 3], sin * surfels[row, 2] + cos * surfels[row, 3]
            distance = length(dx, dy)
            margin = min(shift + turn * distance, 0.7)
            x, y = pose[0] + dx, pose[1] + dy
            if walls is None:
                other = nearest_surfel(reference, index, x, y, sx, sy, max_distance + margin)
                if other < 0:
                    continue
                ex, ey = x - reference[other, 0], y - reference[other, 1]
                nx, ny, map_weight = reference[other, 2], reference[other, 3], reference[other, WEIGHT]
            else:
                gap, wall_x, wall_y = nearest_wall(walls, x, y, max_distance + margin, walls.members, 0)
                if math.isnan(wall_x) or gap < 1e-9:
                    continue
                ex, ey = x - wall_x, y - wall_y
                nx, ny, map_weight = ex / gap, ey / gap, math.inf
                sx, sy = nx, ny  # a wall's normal has no noise, so it needs no check against the scan's
            weight = 1 / ((sigma**2 + (sigma_per_metre * distance) ** 2) * (1 + 1 / map_weight))
            if not has_normal(nx, ny):
                nx, ny, weight = sx, sy, weight / 2
            to_line = has_normal(nx, ny)
            if to_line:
                norm = 1 / length(nx, ny)
                nx, ny = nx * norm, ny * norm
            else:
                nx, ny, weight = 1.0, 0.0, 2 * point_weight * weight
            squared = (nx * ex + ny * ey) ** 2 if to_line else ex * ex + ey * ey
            weight /= (1 + squared / (loss_scale + margin) ** 2) ** 2
            closeness = 1 / (1 + (squared / loss_scale**2) ** 2)
            overlap += closeness
            if map_weight < 1:
                weight *= _UNCONFIRMED_SURFEL_WEIGHT
            else:
                fit += closeness
            for _ in range(1 if to_line else 2):  # a point-to-point pair has a residual along each axis
                jacobian = (nx, ny, ny * dx - nx * dy, -nx * ex - ny * ey)
                for i in range(3):
                    for j in range(4):
                        system[i, j] += weight * jacobian[i] * jacobian[j]
                if not has_normal(surfels[row, 2], surfels[row, 3]):
                    sx, sy = nx, ny
                xx, xy, yy = xx + weight * nx * sx, xy + weight * (nx * sy + ny * sx) / 2, yy + weight * ny * sy
                nx, ny = -ny, nx
        _remove_spurious_information(system, xx, xy, yy, spurious_share)
        x, y, heading = _solve_step(system, prior, moved)
        narrow = shift + 5 * turn < 0.2 * loss_scale
        if iteration == _MAX_ITERATIONS - 1 or (narrow and length(x, y) + 5 * abs(heading) < _CONVERGED_STEP):
            break
        for axis, change in enumerate((x, y, heading)):
            pose[axis] += change
            moved[axis] += change
        shift, turn = shift / 2.5, turn / 2.5
    return system[:, :3].copy(), system[:, 3].copy(), fit / max(len(surfels), 1), overlap / max(len(surfels), 1)


@compiled
def _remove_spurious_information(system: Floats, xx: float, xy: float, yy: float, spurious_share: float) -> None:
    """Noisy normals give information even along a featureless corridor.

    The noise in the scan's normals and in the map's is independent, so it cancels in their product (xx, xy, yy).
    Along the weakest direction, only the information in that product is kept; the rest is marginalised out.
    """
    angle = math.atan2(2 * system[0, 1], system[0, 0] - system[1, 1]) / 2
    ux, uy = -math.sin(angle), math.cos(angle)
    along = np.empty(4)
    for j in range(4):
        along[j] = ux * system[0, j] + uy * system[1, j]
    apparent = ux * along[0] + uy * along[1]
    if apparent > 1e-9:
        real = xx * ux * ux + 2 * xy * ux * uy + yy * uy * uy - spurious_share * (system[0, 0] + system[1, 1])
        removed = 1 - min(max(real / apparent, 0.0), 1.0) ** 2
        for i in range(3):
            for j in range(4):
                system[i, j] -= removed * along[i] * along[j] / apparent


@compiled
def _solve_step(system: Floats, prior: Floats, moved: Floats) -> tuple[float, float, float]:
    """Solve the 3 × 3 normal equations, with the prior, by Gauss-Jordan elimination."""
    total = system.copy()
    for i in range(3):
        for j in range(3):
            total[i, j] += prior[i, j]
            total[i, 3] -= prior[i, j] * moved[j]
    for pivot in range(3):
        for i in range(3):
            factor = 0.0 if i == pivot else total[i, pivot] / total[pivot, pivot]
            for j in range(4):
                total[i, j] -= factor * total[pivot, j]
    return total[0, 3] / total[0, 0], total[1, 3] / total[1, 1], total[2, 3] / total[2, 2]
