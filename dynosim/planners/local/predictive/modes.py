"""Someone who may go left or right is two possible people, and not one wide one in the middle."""

import math
from dataclasses import fields, replace

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.records import Belief, Forecast, Tracks

_LEAST_SHARE = 0.15  # of the samples, in each mode
_DISTINCT = 0.85  # of the variance that lies between the modes; cutting one Gaussian in half gives 0.64
_LEAST_APART = 0.5  # metres, at the end


def by_modes(belief: Belief) -> Belief:
    """With a row for each mode, in the people and in the forecast."""
    forecast = belief.forecast
    if forecast.samples is None or not len(forecast.means):
        return belief
    means, covariances, owners = _split(
        *(np.ascontiguousarray(part, float) for part in (forecast.samples, forecast.means, forecast.covariances))
    )
    if len(owners) == len(forecast.means):
        return belief
    people = Tracks(*(getattr(belief.people, part.name)[owners] for part in fields(Tracks)))
    return replace(belief, people=people, forecast=Forecast(forecast.times, means, covariances))


@compiled
def _split(samples: Floats, whole_means: Floats, whole_covariances: Floats) -> tuple[Floats, Floats, Ints]:
    people, count, steps, _ = samples.shape
    means, covariances = np.zeros((2 * people, steps, 2)), np.zeros((2 * people, steps, 2, 2))
    owners, rows = np.empty(2 * people, np.int64), 0
    for person in range(people):
        order, cut = _best_cut(samples[person, :, -1])
        for first, end in ((0, cut), (cut, count)):
            if first == end:
                continue
            for step in range(steps):
                if cut:
                    whole = whole_covariances[person, step]
                    _moments(
                        samples[person, :, step], order[first:end], whole, means[rows, step], covariances[rows, step]
                    )
                    continue
                for i in range(2):
                    means[rows, step, i] = whole_means[person, step, i]
                    for j in range(2):
                        covariances[rows, step, i, j] = whole_covariances[person, step, i, j]
            owners[rows], rows = person, rows + 1
    return means[:rows], covariances[:rows], owners[:rows]


@compiled
def _best_cut(ends: Floats) -> tuple[Ints, int]:
    """The samples in order along their main axis, and where two modes part; 0 if there is only one (Otsu, 1979)."""
    count, x, y = len(ends), ends[:, 0] - ends[:, 0].sum() / len(ends), ends[:, 1] - ends[:, 1].sum() / len(ends)
    axis = 0.5 * math.atan2(2 * (x * y).sum(), (x * x - y * y).sum())
    along = x * math.cos(axis) + y * math.sin(axis)
    order, best, most, below = np.argsort(along), 0, _DISTINCT * (along * along).sum(), 0.0
    for cut in range(1, count):
        below += along[order[cut - 1]]
        apart = -below * count / (cut * (count - cut))
        if min(cut, count - cut) >= _LEAST_SHARE * count and apart > _LEAST_APART and -below * apart > most:
            best, most = cut, -below * apart
    return order, best


@compiled
def _moments(points: Floats, members: Ints, whole: Floats, mean: Floats, covariance: Floats) -> None:
    """Of one mode, widened as the forecast's `whole` covariance is wider than all the samples' scatter."""
    for member in members:
        for i in range(2):
            mean[i] += points[member, i] / len(members)
    widening = (whole[0, 0] + whole[1, 1]) / max(points[:, 0].var() + points[:, 1].var(), 1e-9)
    for i in range(2):
        for j in range(2):
            covariance[i, j] = 0.01 * whole[i, j]
            for member in members:
                spread = (points[member, i] - mean[i]) * (points[member, j] - mean[j])
                covariance[i, j] += widening * spread / len(members)
