"""What a prior returns, checked and filled in, so that a user's model need not be dressed up to fit."""

import math
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats, as_array
from dynosim.core.errors import DynosimError
from dynosim.core.records import Forecast

_VARIANCE_FLOOR = 0.02**2  # m²: one sample, or several alike, would otherwise claim certainty
_NOT_FINITE = "numbers are not all finite (the past is NaN before someone was first seen)"


def completed(prior: object, answer: Any, count: int, times: Floats) -> Forecast:
    """The forecast for `count` people, in NumPy arrays, with the samples' moments where it states none."""
    shape = (count, len(times), 2)
    if not isinstance(answer, Forecast):
        answer = Forecast(times, samples=answer)
    samples = None if answer.samples is None else as_array(answer.samples)
    means, covariances = (
        np.empty(0) if part is None else as_array(part) for part in (answer.means, answer.covariances)
    )
    if samples is not None:
        if samples.ndim != 4 or not samples.size or (samples.shape[0], *samples.shape[2:]) != shape:
            raise _misfit(prior, shape, f"samples have the shape {samples.shape}")
        if not np.isfinite(samples).all():
            raise _misfit(prior, shape, _NOT_FINITE)
        means = means if means.size else samples.mean(axis=1)
        if not covariances.size and means.shape == shape:
            offsets = samples - means[:, None]
            scatter = np.einsum("nshi,nshj->nhij", offsets, offsets) / max(samples.shape[1] - 1, 1)
            covariances = scatter + _VARIANCE_FLOOR * np.eye(2)
    if means.shape != shape:
        raise _misfit(prior, shape, f"means have the shape {means.shape}")
    if covariances.shape != (*shape, 2):
        fault = f"have the shape {covariances.shape}" if covariances.size else "are missing"
        raise _misfit(prior, shape, f"covariances {fault}")
    if not math.isfinite(means.sum() + covariances.sum()):
        raise _misfit(prior, shape, _NOT_FINITE)
    return Forecast(times, means, covariances, samples)


def _misfit(prior: object, shape: tuple[int, int, int], fault: str) -> DynosimError:
    return DynosimError(
        f"{type(prior).__name__}.forecast must return a dynosim.Forecast with means {shape} and covariances "
        f"{(*shape, 2)}, or with samples ({shape[0]}, S, {shape[1]}, 2), but its {fault}"
    )
