"""Plane geometry and SE(2). A pose is (x, y, heading); a segment is (x1, y1, x2, y2)."""

import math
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats, compiled

CHI_SQUARED_95 = -2 * math.log(0.05)  # with two degrees of freedom


@compiled
def wrap(angle: float) -> float:
    """The same angle in [-π, π)."""
    return angle - math.tau * np.floor((angle + math.pi) / math.tau)


def wrap_all(angles: Floats) -> Floats:
    return (angles + math.pi) % math.tau - math.pi


@compiled
def length(x: float, y: float) -> float:
    """Several times faster than `math.hypot`, because it does not guard against overflow."""
    return math.sqrt(x * x + y * y)


def rotation(angle: float) -> Floats:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def to_world(pose: Floats, points: Floats) -> Floats:
    return points @ rotation(pose[2]).T + pose[:2]


def to_local(pose: Floats, points: Floats) -> Floats:
    return (points - pose[:2]) @ rotation(pose[2])


def move_with(before: Floats, after: Floats, points: Floats) -> Floats:
    """Where points that are fixed to a frame lie after the frame moves from one pose to another."""
    return to_world(after, to_local(before, points))


def compose(frame: Floats, pose: Floats) -> Floats:
    """The SE(2) product: `pose`, given in `frame`, in the parent frame. Each is one pose (3,) or many (N, 3)."""
    (x, y, turn), (u, v, heading), maths = _unpack(frame), _unpack(pose), math if frame.ndim == 1 else np
    cos, sin = maths.cos(turn), maths.sin(turn)
    return np.array([x + cos * u - sin * v, y + sin * u + cos * v, turn + heading]).T


def between(frame: Floats, pose: Floats) -> Floats:
    """`pose` relative to `frame`, so that `compose(frame, between(frame, pose))` is `pose`."""
    (x, y, turn), (u, v, heading), maths = _unpack(frame), _unpack(pose), math if frame.ndim == 1 else np
    cos, sin, dx, dy = maths.cos(turn), maths.sin(turn), u - x, v - y
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, wrap_all(heading - turn)]).T


def inverse(pose: Floats) -> Floats:
    return between(pose, np.zeros(3))


def within(offset: Floats, distance: float, angle: float) -> bool:
    """Whether each of these relative poses is within a distance and an angle of zero."""
    x, y, turn = _unpack(offset)
    small = (x * x + y * y <= distance**2) & (abs(turn) <= angle)
    return bool(small if offset.ndim == 1 else small.all())


def _unpack(pose: Floats) -> Any:
    """x, y and heading. For one pose, Python's floats are many times faster than numpy's."""
    return pose.tolist() if pose.ndim == 1 else pose.T


def tangent_to_world(pose: Floats) -> Floats:
    """The matrix that turns a small change in a pose's own frame, as GTSAM uses, into world x, y and heading."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    return np.array((cos, -sin, 0.0, sin, cos, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)


def step_jacobian(before: Floats, after: Floats) -> Floats:
    """The Jacobian of the pose after a step by the pose before the step, in world x, y and heading."""
    return np.array((1.0, 0.0, before[1] - after[1], 0.0, 1.0, after[0] - before[0], 0.0, 0.0, 1.0)).reshape(3, 3)


@compiled
def point_jacobians(pose: Floats, points: Floats) -> Floats:
    """(N, 2, 3): the Jacobians of points that are fixed to a pose, by its world x, y and heading."""
    jacobians = np.zeros((len(points), 2, 3))
    for row in range(len(points)):
        jacobians[row, 0, 0] = jacobians[row, 1, 1] = 1.0
        jacobians[row, 0, 2], jacobians[row, 1, 2] = pose[1] - points[row, 1], points[row, 0] - pose[0]
    return jacobians


def from_polar(pose: Floats, ranges: Floats, bearings: Floats) -> Floats:
    angles = pose[2] + bearings
    return pose[:2] + ranges[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def to_polar(pose: Floats, points: Floats) -> tuple[Floats, Floats]:
    x, y = to_local(pose, points).T
    return np.hypot(x, y), np.arctan2(y, x)


@compiled
def drive(
    x: float, y: float, heading: float, v: float, lateral: float, omega: float, dt: float
) -> tuple[float, float, float]:
    """The pose after holding a body-frame velocity for `dt`: an exact arc."""
    half_turn = 0.5 * omega * dt
    if abs(half_turn) < 0.1:  # a series for sin(x) / x, which is also right at 0
        chord = dt * (1.0 - half_turn**2 * (1 / 6 - half_turn**2 * (1 / 120)))
    else:
        chord = dt * math.sin(half_turn) / half_turn
    cos, sin = math.cos(heading + half_turn), math.sin(heading + half_turn)
    return x + chord * (v * cos - lateral * sin), y + chord * (v * sin + lateral * cos), heading + omega * dt


@compiled
def closest_on_segment(x: float, y: float, x1: float, y1: float, x2: float, y2: float) -> tuple[float, float]:
    dx, dy = x2 - x1, y2 - y1
    along = ((x - x1) * dx + (y - y1) * dy) / max(dx * dx + dy * dy, 1e-300)
    along = min(max(along, 0.0), 1.0)
    return x1 + along * dx, y1 + along * dy


@compiled
def distance_to_segment(x: float, y: float, x1: float, y1: float, x2: float, y2: float) -> float:
    near_x, near_y = closest_on_segment(x, y, x1, y1, x2, y2)
    return length(x - near_x, y - near_y)


@compiled
def ray_to_segment(x: float, y: float, dx: float, dy: float, x1: float, y1: float, x2: float, y2: float) -> float:
    """The multiple of (dx, dy) at which a ray meets a segment, or infinity."""
    ex, ey = x2 - x1, y2 - y1
    cross = dx * ey - dy * ex
    if abs(cross) < 1e-14:
        return math.inf
    along_ray = ((x1 - x) * ey - (y1 - y) * ex) / cross
    along_segment = ((x1 - x) * dy - (y1 - y) * dx) / cross
    # The slack stops a ray from slipping through the joint between two walls.
    return along_ray if along_ray >= 0.0 and -1e-9 <= along_segment <= 1.0 + 1e-9 else math.inf


@compiled
def ray_to_disc(x: float, y: float, dx: float, dy: float, cx: float, cy: float, radius: float) -> float:
    """The distance at which a ray with a unit direction enters a disc, or infinity."""
    along = (cx - x) * dx + (cy - y) * dy
    inside = radius * radius - ((cx - x) ** 2 + (cy - y) ** 2 - along * along)
    if along <= 0.0 or inside < 0.0:
        return math.inf
    return max(along - math.sqrt(inside), 0.0)


def ellipse_axes(covariances: Floats) -> tuple[Floats, Floats, Floats]:
    """The semi-axes, and the major one's angle, of the ellipses that hold 95% of 2D Gaussians."""
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    major, minor = np.sqrt(CHI_SQUARED_95 * np.maximum([mean + spread, mean - spread], 0.0))
    return major, minor, np.arctan2(2 * xy, xx - yy) / 2


def squared_mahalanobis(offsets: Floats, covariances: Floats) -> Floats:
    """The squared Mahalanobis distances of 2D offsets, broadcast against their covariances."""
    x, y = offsets[..., 0], offsets[..., 1]
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    return np.asarray((yy * x * x - 2 * xy * x * y + xx * y * y) / np.maximum(xx * yy - xy * xy, 1e-30))


def twist_between(before: Floats, after: Floats) -> Floats:
    """The (forward, lateral, turn) that `drive` needs for one second to get from one pose to the other."""
    turn = wrap(after[2] - before[2])
    along, across = (after[:2] - before[:2]) @ rotation(before[2] + turn / 2) / np.sinc(turn / math.tau)
    return np.array([along, across, turn])


def driven(pose: Floats, twist: Floats) -> Floats:
    """The pose after applying a twist: the SE(2) exponential map, and the inverse of `twist_between`."""
    return np.array(drive(pose[0], pose[1], pose[2], twist[0], twist[1], twist[2], 1.0))
