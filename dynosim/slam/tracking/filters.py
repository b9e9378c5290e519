"""Kalman filtering and data association. Every track has a filter, which the graph overrides for its people."""

import math

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints, Records, compiled, record_type
from dynosim.core.geometry import point_jacobians
from dynosim.forecasting.base import Kinematics

# Vectors are along the world's axes, and the covariance is relative to the robot. As in the graph, the velocity is the
# difference of the last two positions.
TRACK = record_type(
    [
        ("id", np.int64),
        ("has_sensor_id", np.bool_),
        ("state", np.float64, 4),  # position and velocity
        ("covariance", np.float64, (4, 4)),
        ("hits", np.int64),
        ("unseen", np.float64),  # seconds since the last detection
        ("misses", np.int64),  # in a row, while the person should have been visible
        ("confirmed", np.bool_),
        ("score", np.float64),  # the sum of the detections' evidence, within limits
        # The rest is kept only for detections from the lidar.
        ("confidence", np.float64),  # the probability that there is a person at the estimate
        ("evidence", np.float64),  # of the last detection
        ("mean_evidence", np.float64),
        ("mean_innovation", np.float64),  # metres from the prediction to the detection
        ("hit_rate", np.float64),  # the recent share of ticks with a detection
        ("anchor", np.float64, 2),  # the position of the last clear detection
        ("displacement", np.float64, 2),  # over the last few seconds
        ("has_walked", np.bool_),
    ]
)
UNMATCHED = -1
GATE = 16.0  # squared Mahalanobis distance; a true detection falls outside 3 times in 10,000
_INITIAL_SPEED_SIGMA = 1.0  # m/s along each axis, about a walking speed
_DISPLACEMENT_MEMORY = 3.0  # seconds; the time constant with which a track's displacement decays


def new_tracks(positions: Floats, covariances: Floats) -> Records:
    tracks = np.zeros(len(positions), TRACK)
    tracks["state"][:, :2] = positions
    tracks["covariance"][:, :2, :2] = covariances
    tracks["covariance"][:, 2:, 2:] = _INITIAL_SPEED_SIGMA**2 * np.eye(2)
    tracks["hits"] = 1
    return tracks


def predict(tracks: Records, kinematics: Kinematics, dt: float) -> None:
    parts = kinematics.carry, kinematics.drift, kinematics.covariances
    carry, drift, noise = (np.ascontiguousarray(part, float) for part in parts)
    _predict(tracks, carry, drift, noise, float(dt))


@compiled
def _predict(tracks: Records, carry: Floats, drift: Floats, noise: Floats, dt: float) -> None:
    """The new velocity is `carry` times the old, plus drift and noise. The position moves by the new velocity."""
    decay = math.exp(-dt / _DISPLACEMENT_MEMORY)
    for row in range(len(tracks)):
        state, covariance = tracks[row].state, tracks[row].covariance
        for axis in range(2):
            state[2 + axis] = carry[row] * state[2 + axis] + drift[row, axis]
            state[axis] += dt * state[2 + axis]
            tracks[row].displacement[axis] = decay * tracks[row].displacement[axis] + dt * state[2 + axis]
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
    """Update each of these rows with one detection. As in the graph, the loss is Huber's."""
    jacobian, innovation = np.eye(2, 4), np.empty(2)
    for index, row in enumerate(rows):
        state = tracks[row].state
        innovation[0], innovation[1] = positions[index, 0] - state[0], positions[index, 1] - state[1]
        kalman_update(state, tracks[row].covariance, jacobian, innovation, noise[index], huber, 1)


@compiled
def kalman_update(
    state: Floats, covariance: Floats, jacobian: Floats, innovation: Floats, noise: Floats, threshold: float, power: int
) -> None:
    """Update a state and its covariance in place, with a 2D measurement.

    The noise of an outlier is multiplied by (Mahalanobis distance / `threshold`) ** `power`. Power 1 is Huber's loss.
    """
    size, dx, dy = len(state), innovation[0], innovation[1]
    cross, hxx, hxy, hyy = np.zeros((2, size)), 0.0, 0.0, 0.0  # H P, and H P Hᵀ
    for i in range(size):
        for j in range(size):
            cross[0, i] += jacobian[0, j] * covariance[j, i]
            cross[1, i] += jacobian[1, j] * covariance[j, i]
        hxx += cross[0, i] * jacobian[0, i]
        hxy += cross[0, i] * jacobian[1, i]
        hyy += cross[1, i] * jacobian[1, i]
    scale = 1.0
    for _ in range(2):  # first to find the Mahalanobis distance, and then with the noise scaled
        xx, xy, yy = hxx + scale * noise[0, 0], hxy + scale * noise[0, 1], hyy + scale * noise[1, 1]
        determinant = xx * yy - xy * xy
        scale = max(math.sqrt((yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant) / threshold, 1.0) ** power
    for i in range(size):
        gain_x = (cross[0, i] * yy - cross[1, i] * xy) / determinant
        gain_y = (cross[1, i] * xx - cross[0, i] * xy) / determinant
        state[i] += gain_x * dx + gain_y * dy
        for j in range(i, size):
            covariance[i, j] -= gain_x * cross[0, j] + gain_y * cross[1, j]
            covariance[j, i] = covariance[i, j]


@compiled
def to_points(
    pose: Floats, ranges: Floats, bearings: Floats, sigma_range: float, sigma_bearing: float
) -> tuple[Floats, Floats]:
    """Detections as points, with the covariances that their range and bearing noise gives along the world's axes."""
    points, noise = np.empty((len(ranges), 2)), np.empty((len(ranges), 2, 2))
    for row in range(len(ranges)):
        along = math.cos(pose[2] + bearings[row]), math.sin(pose[2] + bearings[row])
        across = (max(ranges[row], 0.1) * sigma_bearing) ** 2
        for i in range(2):
            points[row, i] = pose[i] + ranges[row] * along[i]
            for j in range(2):
                noise[row, i, j] = (sigma_range**2 - across) * along[i] * along[j] + across * (i == j)
    return points, noise


def covariances_from_pose(pose: Floats, pose_covariance: Floats, points: Floats) -> Floats:
    """(N, 2, 2): the covariance that an error in the robot's pose adds to each point relative to the robot."""
    jacobians = point_jacobians(pose, points)
    return jacobians @ pose_covariance @ jacobians.mT


def assign(points: Floats, noise: Floats, means: Floats, covariances: Floats, costs: Floats | None = None) -> Ints:
    """The track of each detection in the most likely one-to-one assignment within the gates.

    `costs` (detections, tracks) are added to the squared Mahalanobis distances; inf forbids a pair.
    """
    tracks = np.full(len(points), UNMATCHED)
    costs = np.zeros((len(points), len(means))) if costs is None else costs
    savings = _savings(*map(np.ascontiguousarray, (points, noise, means, covariances, costs)))
    rows, columns = scipy.optimize.linear_sum_assignment(savings, maximize=True)
    matched = savings[rows, columns] > 0
    tracks[rows[matched]] = columns[matched]
    return tracks


@compiled
def _savings(points: Floats, noise: Floats, means: Floats, covariances: Floats, costs: Floats) -> Floats:
    """An unmatched detection costs `GATE`. Otherwise one more match would justify any number of bad ones."""
    savings, determinants = np.zeros(costs.shape), np.empty(len(means))
    for row in range(len(points)):
        least = math.inf
        for track in range(len(means)):
            if costs[row, track] < math.inf:
                xx, yy = noise[row, 0, 0] + covariances[track, 0, 0], noise[row, 1, 1] + covariances[track, 1, 1]
                xy = noise[row, 0, 1] + covariances[track, 0, 1]
                x, y, determinant = points[row, 0] - means[track, 0], points[row, 1] - means[track, 1], xx * yy - xy**2
                determinants[track], least = determinant, min(least, determinant)
                saving = GATE - (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant - costs[row, track]
                savings[row, track] = saving if saving > 0 else 0.0
        for track in range(len(means)):
            if savings[row, track]:  # the determinant stops an uncertain track from taking a certain one's detection
                saving = savings[row, track] - math.log(determinants[track] / least)
                savings[row, track] = saving if saving > 0 else 0.0
    return savings
