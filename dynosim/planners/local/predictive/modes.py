"""Splits a bimodal forecast into two Gaussians, so that the space between its modes stays free."""

import math
from dataclasses import fields, replace

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.records import Belief, Forecast, Tracks

_MIN_MODE_WEIGHT = 0.15  # of the samples, so that an outlier is not a mode
_MIN_BETWEEN_VARIANCE = 0.85  # of the total variance; cutting one Gaussian in half gives 0.64
_MIN_MODE_DISTANCE = 0.5  # m at the horizon; the robot could not pass between closer modes


def split_modes(belief: Belief) -> Belief:
    """The belief with one row for each mode, in the people and in the forecast."""
    forecast = belief.forecast
    if forecast.samples is None or not len(forecast.means):
        return belief
    means, covariances, person_rows = _split(
        *(np.ascontiguousarray(part, float) for part in (forecast.samples, forecast.means, forecast.covariances))
    )
    if len(person_rows) == len(forecast.means):
        return belief
    people = Tracks(*(getattr(belief.people, part.name)[person_rows] for part in fields(Tracks)))
    return replace(belief, people=people, forecast=Forecast(forecast.times, means, covariances))


@compiled
def _split(samples: Floats, whole_means: Floats, whole_covariances: Floats) -> tuple[Floats, Floats, Ints]:
    people, count, steps, _ = samples.shape
    means, covariances = np.zeros((2 * people, steps, 2)), np.zeros((2 * people, steps, 2, 2))
    person_rows, rows = np.empty(2 * people, np.int64), 0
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
            person_rows[rows], rows = person, rows + 1
    return means[:rows], covariances[:rows], person_rows[:rows]


@compiled
def _best_cut(ends: Floats) -> tuple[Ints, int]:
    """The samples' order along their main axis, and the index that splits two modes, or 0 (Otsu, 1979)."""
    count, x, y = len(ends), ends[:, 0] - ends[:, 0].sum() / len(ends), ends[:, 1] - ends[:, 1].sum() / len(ends)
    axis = 0.5 * math.atan2(2 * (x * y).sum(), (x * x - y * y).sum())
    along = x * math.cos(axis) + y * math.sin(axis)
    order, best, best_variance, below = np.argsort(along), 0, _MIN_BETWEEN_VARIANCE * (along * along).sum(), 0.0
    for cut in range(1, count):
        below += along[order[cut - 1]]
        separation = -below * count / (cut * (count - cut))
        if (
            min(cut, count - cut) >= _MIN_MODE_WEIGHT * count
            and separation > _MIN_MODE_DISTANCE
            and -below * separation > best_variance
        ):
            best, best_variance = cut, -below * separation
    return order, best


@compiled
def _moments(points: Floats, members: Ints, whole: Floats, mean: Floats, covariance: Floats) -> None:
    """One mode's mean and covariance, inflated by the ratio of the `whole` covariance to that of all samples."""
    for member in members:
        for i in range(2):
            mean[i] += points[member, i] / len(members)
    inflation = (whole[0, 0] + whole[1, 1]) / max(points[:, 0].var() + points[:, 1].var(), 1e-9)
    for i in range(2):
        for j in range(2):
            covariance[i, j] = 0.01 * whole[i, j]
            for member in members:
                spread = (points[member, i] - mean[i]) * (points[member, j] - mean[j])
                covariance[i, j] += inflation * spread / len(members)
