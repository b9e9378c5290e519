"""Histograms of heading in each cell (Aion, and STeF with periodic terms), and of speed over the whole map.

The speed histogram serves the background, and the methods that model only heading.
"""

import math

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import wrap_all
from dynosim.flow.mixtures import gaussians

_DAY = 86_400.0  # seconds
FREQUENCIES = math.tau / np.array([7 * _DAY, *(_DAY / np.arange(1, 13)), 3600.0])  # rad/s: STeF's candidate periods
_PERIODS_KEPT = 2  # per bin; more would fit noise
SPEED_BINS = 100  # up to 5 m/s; part of the file format
_SPEED_STEP = 0.05  # m/s: the width of a bin


def bin_of(headings: Floats, bins: int) -> Ints:
    """Bin 0 is centred on +x."""
    return np.round(headings * bins / math.tau).astype(np.int64) % bins


def phases(times: Floats) -> np.ndarray:
    return np.exp(-1j * times[:, None] * FREQUENCIES)


def normalise(counts: Floats) -> Floats:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)


def rotate(counts: np.ndarray, angles: Floats) -> np.ndarray:
    """Rotate each row's bins (axis 1) by its angle. A bin is split between the two bins that it then overlaps."""
    bins = max(counts.shape[1], 1)
    whole, fraction = np.divmod(angles * bins / math.tau, 1.0)
    rows, columns = np.arange(len(counts))[:, None], np.arange(counts.shape[1]) - whole.astype(np.int64)[:, None]
    fraction = fraction.reshape(-1, *[1] * (counts.ndim - 1))
    return np.asarray((1 - fraction) * counts[rows, columns % bins] + fraction * counts[rows, (columns - 1) % bins])


def probabilities_at(counts: Floats, spectra: np.ndarray, cells: Ints, times: Floats) -> Floats:
    """STeF's (N, bins) at `times`: each bin's mean probability plus its strongest periodic terms, as in FreMEn."""
    means = normalise(counts)
    totals = np.maximum(counts.sum(axis=1), 1.0)[:, None, None]
    amplitudes = (spectra - means[..., None] * spectra.sum(axis=1, keepdims=True)) / totals
    strongest = np.argsort(-np.abs(amplitudes), axis=2)[..., :_PERIODS_KEPT]
    kept = np.take_along_axis(amplitudes, strongest, axis=2)[cells]
    periodic = 2 * (kept * np.exp(1j * times[:, None, None] * FREQUENCIES[strongest[cells]])).real.sum(axis=2)
    predicted = np.maximum(means[cells] + periodic, 0.0)
    return np.where(predicted.any(axis=1, keepdims=True), normalise(predicted), means[cells])


def as_mixtures(counts: Floats, speed_counts: Floats) -> Floats:
    """A component for each bin, so that planners, plots and exports need no special case."""
    bins = counts.shape[1]
    mixtures = np.zeros((*counts.shape, gaussians.COLUMNS))
    mixtures[..., gaussians.WEIGHT] = normalise(counts)
    mixtures[..., gaussians.HEADING] = wrap_all(np.arange(bins) * math.tau / bins)
    mixtures[..., gaussians.HH] = (math.tau / bins) ** 2 / 12
    speeds, weights = (np.arange(SPEED_BINS) + 0.5) * _SPEED_STEP, speed_counts + 1e-9
    mixtures[..., gaussians.SPEED] = mean = np.average(speeds, weights=weights)
    mixtures[..., gaussians.SS] = np.average((speeds - mean) ** 2, weights=weights) + _SPEED_STEP**2 / 12
    return mixtures


def count_speeds(speeds: Floats) -> Floats:
    bins = np.minimum(speeds / _SPEED_STEP, SPEED_BINS).astype(np.int64)
    return np.bincount(bins, minlength=SPEED_BINS + 1)[:SPEED_BINS].astype(float)


def speed_density(counts: Floats, speeds: Floats) -> Floats:
    """The histogram, mixed with a little of an exponential distribution so that no speed is impossible."""
    observed = np.append(counts, 0.0)[np.minimum(speeds / _SPEED_STEP, SPEED_BINS).astype(np.int64)] / _SPEED_STEP
    prior_count = 1.0 + 0.01 * counts.sum()
    return np.asarray((observed + prior_count * np.exp(-speeds)) / (counts.sum() + prior_count))
