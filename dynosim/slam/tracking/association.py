"""Which detection belongs to which track."""

import math

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints, compiled

UNMATCHED = -1
GATE = 16.0  # squared Mahalanobis distance; a true detection falls outside it 3 times in 10,000


def assign(points: Floats, noise: Floats, means: Floats, covariances: Floats) -> Ints:
    """The track of each detection in the likeliest one-to-one assignment within the gates."""
    tracks = np.full(len(points), UNMATCHED)
    if not len(points) or not len(means):
        return tracks
    savings = _savings(*(np.ascontiguousarray(part, float) for part in (points, noise, means, covariances)))
    rows, columns = scipy.optimize.linear_sum_assignment(savings, maximize=True)
    matched = savings[rows, columns] > 0
    tracks[rows[matched]] = columns[matched]
    return tracks


@compiled
def _savings(points: Floats, noise: Floats, means: Floats, covariances: Floats) -> Floats:
    """(detections, tracks): what a match saves against leaving the detection out, or 0.

    Leaving one out has a bounded price, or one more match would justify any number of bad ones.
    """
    savings = np.zeros((len(points), len(means)))
    determinants, distances = np.empty(len(means)), np.empty(len(means))
    for row in range(len(points)):
        for track in range(len(means)):
            x, y = points[row, 0] - means[track, 0], points[row, 1] - means[track, 1]
            xx, xy = noise[row, 0, 0] + covariances[track, 0, 0], noise[row, 0, 1] + covariances[track, 0, 1]
            yy = noise[row, 1, 1] + covariances[track, 1, 1]
            determinants[track] = xx * yy - xy * xy
            distances[track] = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinants[track]
        sharpest = determinants.min()
        for track in range(len(means)):
            if distances[track] < GATE:  # the determinant stops a vague track from taking a sharp one's detection
                savings[row, track] = max(GATE - distances[track] - math.log(determinants[track] / sharpest), 0.0)
    return savings
