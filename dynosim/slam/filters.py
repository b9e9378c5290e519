"""A Kalman filter for every person. The graph overrules it for those who are in the graph."""

import numpy as np

from dynosim.core.arrays import Floats, Records
from dynosim.slam.priors import Kinematics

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
    ]
)
_BIRTH_SPEED = 1.0  # m/s per axis, as a standard deviation


def born(positions: Floats, covariances: Floats) -> Records:
    tracks = np.zeros(len(positions), TRACK)
    tracks["state"][:, :2] = positions
    tracks["covariance"][:, :2, :2] = covariances
    tracks["covariance"][:, 2:, 2:] = _BIRTH_SPEED**2 * np.eye(2)
    tracks["hits"] = 1
    return tracks


def predict(tracks: Records, kinematics: Kinematics, dt: float) -> None:
    gain = np.vstack([dt * np.eye(2), np.eye(2)])  # from the new velocity to the new state
    transition = np.zeros((len(tracks), 4, 4))
    transition[:, :2, :2] = np.eye(2)
    transition[:, :, 2:] = kinematics.carry[:, None, None] * gain
    tracks["state"] = (transition @ tracks["state"][..., None])[..., 0] + kinematics.drift @ gain.T
    tracks["covariance"] = transition @ tracks["covariance"] @ transition.mT + gain @ kinematics.covariances @ gain.T
    tracks["unseen"] += dt


def corrected(tracks: Records, positions: Floats, noise: Floats, huber: float) -> Records:
    """The tracks after one detection each. As in the graph, a far-off detection counts for less."""
    covariance = tracks["covariance"]
    innovation = (positions - tracks["state"][:, :2])[..., None]
    surprise = np.sqrt(innovation.mT @ np.linalg.solve(covariance[:, :2, :2] + noise, innovation))
    expected = covariance[:, :2, :2] + noise * np.maximum(surprise / huber, 1.0)
    gain = np.linalg.solve(expected, covariance[:, :2]).mT
    updated = tracks.copy()
    updated["state"] += (gain @ innovation)[..., 0]
    shrunk = covariance - gain @ covariance[:, :2]
    updated["covariance"] = (shrunk + shrunk.mT) / 2
    return updated


def detection_covariances(ranges: Floats, angles: Floats, sigma_range: float, sigma_bearing: float) -> Floats:
    """Range and bearing noise along the world's axes."""
    along = np.column_stack([np.cos(angles), np.sin(angles)])
    radial = along[:, :, None] * along[:, None, :]
    across = (np.maximum(ranges, 0.1) * sigma_bearing)[:, None, None] ** 2
    return sigma_range**2 * radial + across * (np.eye(2) - radial)
