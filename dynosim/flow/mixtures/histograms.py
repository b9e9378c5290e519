"""The models of heading alone: Aion's histogram, and STeF, which lets it swing with the time of day."""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import wrap_all
from dynosim.flow.mixtures import gaussians

_DAY = 86_400.0
FREQUENCIES = math.tau / np.array([7 * _DAY, *(_DAY / np.arange(1, 13)), 3600.0])
_PERIODS_KEPT = 2


def bin_of(headings: Floats, bins: int) -> Ints:
    """Bin 0 is centred on +x."""
    return np.round(headings * bins / math.tau).astype(np.int64) % bins


def phases(times: Floats) -> np.ndarray:
    return np.exp(-1j * times[:, None] * FREQUENCIES)


def shares(counts: Floats) -> Floats:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)


def turned(counts: np.ndarray, angles: Floats) -> np.ndarray:
    """Each row's bins, along axis 1, turned by its angle. A bin is shared between the two that it then overlaps."""
    bins = counts.shape[1]
    whole, part = np.divmod(angles * bins / math.tau, 1.0)
    rows, columns = np.arange(len(counts))[:, None], np.arange(bins) - whole.astype(np.int64)[:, None]
    part = part.reshape(-1, *[1] * (counts.ndim - 1))
    return np.asarray(
        (1 - part) * counts[rows, columns % max(bins, 1)] + part * counts[rows, (columns - 1) % max(bins, 1)]
    )


def shares_at(counts: Floats, spectra: np.ndarray, cells: Ints, times: Floats) -> Floats:
    """STeF's (N, bins): each bin's mean share, and its strongest periods, as in FreMEn."""
    means = shares(counts)
    totals = np.maximum(counts.sum(axis=1), 1.0)[:, None, None]
    amplitudes = (spectra - means[..., None] * spectra.sum(axis=1, keepdims=True)) / totals
    strongest = np.argsort(-np.abs(amplitudes), axis=2)[..., :_PERIODS_KEPT]
    kept = np.take_along_axis(amplitudes, strongest, axis=2)[cells]
    swing = 2 * (kept * np.exp(1j * times[:, None, None] * FREQUENCIES[strongest[cells]])).real.sum(axis=2)
    predicted = np.maximum(means[cells] + swing, 0.0)
    return np.where(predicted.any(axis=1, keepdims=True), shares(predicted), means[cells])


def as_mixtures(counts: Floats, speed: float, speed_variance: float) -> Floats:
    """A component for each bin, so that planners, plots and exports treat every method alike."""
    bins = counts.shape[1]
    mixtures = np.zeros((*counts.shape, gaussians.COLUMNS))
    mixtures[..., gaussians.WEIGHT] = shares(counts)
    mixtures[..., gaussians.HEADING] = wrap_all(np.arange(bins) * math.tau / bins)
    mixtures[..., gaussians.HH] = (math.tau / bins) ** 2 / 12
    mixtures[..., gaussians.SPEED], mixtures[..., gaussians.SS] = speed, speed_variance
    return mixtures
