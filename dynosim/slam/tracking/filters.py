"""A Kalman filter for every person. The graph overrules it for those who are in the graph."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints, Records, compiled
from dynosim.forecasting.base import Kinematics

# Vectors lie along the world's axes; the covariance is relative to the robot. Velocity is the
# difference of the last two positions, as it is in the graph.
TRACK = np.dtype(
    [
        ("id", np.int64),
        ("named", np.bool_),  # the sensor gave the id
        ("state", np.float64, 4),
        ("covariance", np.float64, (4, 4)),
        ("hits", np.int64),
        ("unseen", np.float64),
        ("misses", np.int64),  # in a row, while they should have been in view
        ("confirmed", np.bool_),
        ("score", np.float64),  # the evidence that it is a person, summed; only where detections bring evidence
        ("travel", np.float64, 2),  # its displacement over the last seconds
        ("walked", np.bool_),  # it has been seen to walk
    ]
)
_BIRTH_SPEED = 1.0  # m/s per axis, as a standard deviation
_TRAVEL_MEMORY = 3.0  # seconds


def born(positions: Floats, covariances: Floats) -> Records:
    tracks = np.zeros(len(positions), TRACK)
    tracks["state"][:, :2] = positions
    tracks["covariance"][:, :2, :2] = covariances
    tracks["covariance"][:, 2:, 2:] = _BIRTH_SPEED**2 * np.eye(2)
    tracks["hits"] = 1
    return tracks


def predict(tracks: Records, kinematics: Kinematics, dt: float) -> None:
    carry, drift, noise = (
        np.ascontiguousarray(part, float) for part in (kinematics.carry, kinematics.drift, kinematics.covariances)
    )
    _predict(tracks, carry, drift, noise, float(dt))


@compiled
def _predict(tracks: Records, carry: Floats, drift: Floats, noise: Floats, dt: float) -> None:
    """The new velocity is `carry` times the old, with drift and noise. The position then moves by it."""
    for row in range(len(tracks)):
        state, covariance = tracks[row].state, tracks[row].covariance
        for axis in range(2):
            state[2 + axis] = carry[row] * state[2 + axis] + drift[row, axis]
            state[axis] += dt * state[2 + axis]
            tracks[row].travel[axis] = math.exp(-dt / _TRAVEL_MEMORY) * tracks[row].travel[axis] + dt * state[2 + axis]
        for i in range(4):
            for j in range(4):
                covariance[i, j] *= carry[row] ** (i // 2 + j // 2)
                covariance[i, j] += noise[row, i % 2, j % 2] * (i // 2) * (j // 2)
        for i in range(2):
            for j in range(4):
                covariance[i, j] += dt * covariance[2 + i, j]
        for i in range(4):
            for j in range(2):
                covariance[i, j] += dt * covariance[i, 2 + j]
        tracks[row].unseen += dt


@compiled
def correct(tracks: Records, rows: Ints, positions: Floats, noise: Floats, huber: float) -> None:
    """Give each of these rows one detection. As in the graph, a far-off detection counts for less."""
    gain, before = np.empty((4, 2)), np.empty((2, 4))
    for seen in range(len(rows)):
        state, covariance, weight = tracks[rows[seen]].state, tracks[rows[seen]].covariance, 1.0
        dx, dy = positions[seen, 0] - state[0], positions[seen, 1] - state[1]
        for _ in range(2):  # once to find the surprise, and once with the noise widened by it
            xx, xy = covariance[0, 0] + weight * noise[seen, 0, 0], covariance[0, 1] + weight * noise[seen, 0, 1]
            yy = covariance[1, 1] + weight * noise[seen, 1, 1]
            determinant = xx * yy - xy * xy
            weight = max(math.sqrt((yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant) / huber, 1.0)
        for i in range(4):
            before[0, i], before[1, i] = covariance[0, i], covariance[1, i]
            gain[i, 0] = (before[0, i] * yy - before[1, i] * xy) / determinant
            gain[i, 1] = (before[1, i] * xx - before[0, i] * xy) / determinant
            state[i] += gain[i, 0] * dx + gain[i, 1] * dy
        for i in range(4):
            for j in range(i, 4):
                covariance[i, j] -= gain[i, 0] * before[0, j] + gain[i, 1] * before[1, j]
                covariance[j, i] = covariance[i, j]


@compiled
def locate(
    pose: Floats, ranges: Floats, bearings: Floats, sigma_range: float, sigma_bearing: float
) -> tuple[Floats, Floats]:
    """Detections as points, with their range and bearing noise along the world's axes."""
    points, noise = np.empty((len(ranges), 2)), np.empty((len(ranges), 2, 2))
    for seen in range(len(ranges)):
        along = math.cos(pose[2] + bearings[seen]), math.sin(pose[2] + bearings[seen])
        across = (max(ranges[seen], 0.1) * sigma_bearing) ** 2
        for i in range(2):
            points[seen, i] = pose[i] + ranges[seen] * along[i]
            for j in range(2):
                noise[seen, i, j] = (sigma_range**2 - across) * along[i] * along[j] + across * (i == j)
    return points, noise
