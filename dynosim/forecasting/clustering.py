"""A few paths that stand for many samples: the centres of k-means clusters."""

import numpy as np

from dynosim.core.arrays import Floats, compiled

_ITERATIONS = 8


@compiled
def representatives(samples: Floats, count: int) -> Floats:
    """From (N, S, H, 2) to (N, count, H, 2). Paths are compared by their middles and ends."""
    people, draws, steps = samples.shape[:3]
    chosen = samples[:, :count].copy()
    for person in range(people):
        points = np.hstack((samples[person, :, steps // 2].copy(), samples[person, :, -1].copy()))
        centres, cluster = points[:count].copy(), np.zeros(draws, np.int64)
        for _ in range(_ITERATIONS):
            sums, sizes = np.zeros((count, 4)), np.zeros(count)
            for draw in range(draws):
                nearest = np.inf
                for centre in range(count):
                    squared = 0.0
                    for axis in range(4):
                        squared += (points[draw, axis] - centres[centre, axis]) ** 2
                    if squared < nearest:
                        nearest, cluster[draw] = squared, centre
                sums[cluster[draw]] += points[draw]
                sizes[cluster[draw]] += 1
            for filled in np.flatnonzero(sizes):
                centres[filled] = sums[filled] / sizes[filled]
        chosen[person][sizes > 0] = 0.0
        for draw in range(draws):
            chosen[person, cluster[draw]] += samples[person, draw] / sizes[cluster[draw]]
    return chosen
