"""Fitting a cell's mixture by expectation maximisation (EM).

The number of components comes from Rheos' BIC sweep or CLiFF's mean shift. Online updates are the stochastic EM of Zhu
et al. Rows are copied in explicit loops, which numba compiles much faster than slice assignments.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import wrap
from dynosim.flow import reservoir
from dynosim.flow.mixtures.gaussians import COLUMNS, DX, DY, HEADING, HH, HS, SPEED, SS, WEIGHT

_POOR_FIT = math.log(0.1)  # mean log-likelihood below which a batch adds new components to an online mixture
_MIN_WEIGHT = 1e-3  # relative to the heavier components together; lighter components are dropped
_MEAN_SHIFT_STARTS = 40  # samples from which mean shift searches; more finds smaller modes, and takes longer
_SAMPLES_PER_COMPONENT = 4.0  # the minimum, so that a covariance can be estimated
_MIN_VARIANCE = 4e-4  # rad² or (m/s)²: stops a component from collapsing onto identical samples
_MAX_HEADING_VARIANCE = 4.0  # rad²: nearly uniform
_MAX_CORRELATION = 0.95  # keeps the covariance invertible
_WRAP_VARIANCE = 0.5  # rad²: a narrower component has negligible mass half a turn from its mean
_PRIOR_VARIANCE = 0.05  # rad² and (m/s)²: of the pseudo-samples that regularise a covariance
_MAX_ITERATIONS = 100  # of EM or mean shift, which bounds the time of a fit


class FitOptions(NamedTuple):
    components: int  # the maximum
    mean_shift: bool  # False chooses the number of components by BIC
    full_sweep: bool = True  # False ends the BIC sweep as soon as one more component is no better
    tolerance: float = 1e-3  # EM stops when the log-likelihood per sample rises by less than this
    prior_samples: float = 0.0  # pseudo-samples in each component


@compiled
def refit(heaps: Floats, filled: Ints, mixtures: Floats, steps: Floats, cells: Ints, options: FitOptions) -> None:
    """Move each cell's mixture towards its samples by its step size. A step of 1 ignores the old mixture."""
    for index in range(len(cells)):
        cell, step = cells[index], steps[index]
        if not filled[cell]:
            continue
        samples = reservoir.weighted_samples(heaps[cell], filled[cell])
        candidates, kept = np.zeros((2 * options.components, COLUMNS)), 0
        for k in range(options.components):
            for column in range(COLUMNS):
                candidates[kept, column] = mixtures[cell, k, column]
            kept += candidates[kept, WEIGHT] > 0 and step < 1.0
        if not (kept and _stochastic_step(samples, candidates[:kept], step, options)):
            new = _fit_by_mean_shift(samples, options) if options.mean_shift else _fit_by_bic(samples, options)
            for k in range(kept):
                candidates[k, WEIGHT] *= 1.0 - step
            for k in range(len(new)):
                new[k, WEIGHT] *= step
                for column in range(COLUMNS):
                    candidates[kept + k, column] = new[k, column]
            kept += len(new)
        keep_heaviest(candidates[:kept], mixtures[cell])


@compiled
def keep_heaviest(candidates: Floats, mixture: Floats) -> None:
    """Fill `mixture` from `candidates`, the heaviest first, with weights that sum to 1. Overwrites `candidates`."""
    mixture[:] = 0.0
    total = 0.0
    for slot in range(len(mixture)):
        best = 0
        for k in range(len(candidates)):
            best = k if candidates[k, WEIGHT] > candidates[best, WEIGHT] else best
        if candidates[best, WEIGHT] <= _MIN_WEIGHT * total:
            break
        for column in range(COLUMNS):
            mixture[slot, column] = candidates[best, column]
        total, candidates[best, WEIGHT] = total + candidates[best, WEIGHT], 0.0
    for slot in range(len(mixture)):
        mixture[slot, WEIGHT] /= max(total, 1e-300)


@compiled
def _stochastic_step(samples: Floats, mixture: Floats, step: float, options: FitOptions) -> bool:
    """Equations 3 to 8 of Zhu et al. False, with nothing changed, if the batch does not fit the mixture."""
    sums, weight = np.empty((len(mixture), COLUMNS)), samples[:, reservoir.WEIGHT].sum()
    if _e_step(samples, mixture, sums) < _POOR_FIT * weight:
        return False
    for k in range(len(mixture)):
        old = mixture[k, WEIGHT] * weight * (1.0 - step) / step
        sums[k, WEIGHT] += old
        for column in (HH, HS, SS, DX, DY):  # about its own mean, the old data's first moment is zero
            sums[k, column] += old * mixture[k, column]
    _m_step(sums, mixture, options)
    return True


@compiled
def _fit_by_bic(samples: Floats, options: FitOptions) -> Floats:
    """Rheos' equations 4 and 5."""
    n, seeds = samples[:, reservoir.WEIGHT].sum(), _kmeans_seeds(samples, options.components)
    best, lowest = seeds[:1].copy(), math.inf
    for count in range(1, min(len(seeds), max(int(n / _SAMPLES_PER_COMPONENT), 1)) + 1):
        mixture = seeds[:count].copy()
        criterion = (6 * count - 1) * math.log(n) - 2 * _run_em(samples, mixture, options)
        if criterion < lowest:
            best, lowest = mixture, criterion
        elif not options.full_sweep:
            break
    return best


@compiled
def _kmeans_seeds(samples: Floats, count: int) -> Floats:
    """k-means++ on the cylinder. A golden-ratio sequence replaces random draws, so a fit is deterministic."""
    seeds, distances = np.zeros((count, COLUMNS)), np.full(len(samples), 100.0)
    for k in range(count):
        total = 0.0
        for i in range(len(samples)):
            total += distances[i] * samples[i, reservoir.WEIGHT]
        if total < 1e-9:
            return seeds[:k]
        remaining, chosen = total * ((0.5 + 0.6180339887 * k) % 1.0), -1
        while remaining > 0 and chosen < len(samples) - 1:
            chosen += 1
            remaining -= distances[chosen] * samples[chosen, reservoir.WEIGHT]
        seeds[k, HEADING], seeds[k, SPEED] = samples[chosen, reservoir.HEADING], samples[chosen, reservoir.SPEED]
        for i in range(len(samples)):
            d_heading = wrap(samples[i, reservoir.HEADING] - seeds[k, HEADING])
            distances[i] = min(distances[i], d_heading**2 + (samples[i, reservoir.SPEED] - seeds[k, SPEED]) ** 2)
    return seeds


@compiled
def _fit_by_mean_shift(samples: Floats, options: FitOptions) -> Floats:
    single = _kmeans_seeds(samples, 1)
    _run_em(samples, single, options)
    n = samples[:, reservoir.WEIGHT].sum()
    bandwidth = math.sqrt(max(single[0, HH] + single[0, SS], 0.01)) * (4 / (3 * n)) ** 0.2  # Silverman's rule
    modes, count = np.zeros((2 * _MEAN_SHIFT_STARTS, COLUMNS)), 0
    for start in range(0, len(samples), max(len(samples) // _MEAN_SHIFT_STARTS, 1)):
        heading, speed = _find_mode(samples, start, bandwidth)
        k = 0
        while k < count and wrap(heading - modes[k, HEADING]) ** 2 + (speed - modes[k, SPEED]) ** 2 > bandwidth**2:
            k += 1
        modes[k, HEADING], modes[k, SPEED], count = heading, speed, max(count, k + 1)
        modes[k, WEIGHT] += 1.0
    mixture = np.empty((min(count, options.components, max(int(n / _SAMPLES_PER_COMPONENT), 1)), COLUMNS))
    keep_heaviest(modes[:count], mixture)
    _run_em(samples, mixture, options)
    return mixture


@compiled
def _find_mode(samples: Floats, start: int, bandwidth: float) -> tuple[float, float]:
    """Mean shift from the sample `start`."""
    heading, speed = samples[start, reservoir.HEADING], samples[start, reservoir.SPEED]
    for _ in range(_MAX_ITERATIONS):
        total, heading_sum, speed_sum = 1e-300, 0.0, 0.0
        for i in range(len(samples)):
            d_heading, d_speed = wrap(samples[i, reservoir.HEADING] - heading), samples[i, reservoir.SPEED] - speed
            kernel = samples[i, reservoir.WEIGHT] * math.exp(-0.5 * (d_heading**2 + d_speed**2) / bandwidth**2)
            total += kernel
            heading_sum, speed_sum = heading_sum + kernel * d_heading, speed_sum + kernel * d_speed
        heading, speed = wrap(heading + heading_sum / total), speed + speed_sum / total
        if abs(heading_sum) + abs(speed_sum) < 0.02 * bandwidth * total:
            break
    return heading, speed


@compiled
def _e_step(samples: Floats, mixture: Floats, sums: Floats) -> float:
    """Fill `sums` with each component's sufficient statistics, about its own mean; return the log-likelihood.

    The responsibilities are Rheos' equation 6, and the sums are equation 7 of Zhu et al.
    """
    count = len(mixture)
    terms = np.empty((count, 7))  # 0-2: the exponent's coefficients; 3: peak density; 4-6: a sample's heading moments
    for k in range(count):
        determinant = mixture[k, HH] * mixture[k, SS] - mixture[k, HS] ** 2
        terms[k, 0], terms[k, 1] = -0.5 * mixture[k, SS] / determinant, mixture[k, HS] / determinant
        terms[k, 2] = -0.5 * mixture[k, HH] / determinant
        terms[k, 3] = mixture[k, WEIGHT] / (math.tau * math.sqrt(determinant))
    sums[:] = 0.0
    likelihood = 0.0
    for i in range(len(samples)):
        total = 1e-300
        for k in range(count):
            d_heading = samples[i, reservoir.HEADING] - mixture[k, HEADING]
            d_heading -= math.tau * (int(d_heading > math.pi) - int(d_heading < -math.pi))
            d_speed = samples[i, reservoir.SPEED] - mixture[k, SPEED]
            speed_term = terms[k, 2] * d_speed * d_speed
            share, first, second = 0.0, 0.0, 0.0
            for _ in range(1 + (mixture[k, HH] > _WRAP_VARIANCE)):
                exponent = d_heading * (terms[k, 0] * d_heading + terms[k, 1] * d_speed) + speed_term
                value = terms[k, 3] * math.exp(exponent) if exponent > -25.0 or count == 1 else 0.0
                share += value
                first, second = first + value * d_heading, second + value * d_heading * d_heading
                d_heading -= math.copysign(math.tau, d_heading)
            terms[k, 4], terms[k, 5], terms[k, 6] = share, first, second
            total += share
        likelihood += samples[i, reservoir.WEIGHT] * math.log(total + 1e-12)
        scale = samples[i, reservoir.WEIGHT] / total
        for k in range(count):
            share, d_speed = scale * terms[k, 4], samples[i, reservoir.SPEED] - mixture[k, SPEED]
            sums[k, WEIGHT] += share
            sums[k, HEADING] += scale * terms[k, 5]
            sums[k, SPEED] += share * d_speed
            sums[k, HH] += scale * terms[k, 6]
            sums[k, HS] += scale * terms[k, 5] * d_speed
            sums[k, SS] += share * d_speed * d_speed
            sums[k, DX] += share * samples[i, reservoir.DX]
            sums[k, DY] += share * samples[i, reservoir.DY]
    return likelihood


@compiled
def _m_step(sums: Floats, mixture: Floats, options: FitOptions) -> None:
    """Equations 4 to 6 of Zhu et al., with a prior and bounds on the covariance."""
    total = sums[:, WEIGHT].sum() + 1e-300
    for k in range(len(mixture)):
        n = max(sums[k, WEIGHT], 1e-12)
        d_heading, d_speed, evidence = sums[k, HEADING] / n, sums[k, SPEED] / n, n + options.prior_samples
        hh = (sums[k, HH] - n * d_heading**2 + options.prior_samples * _PRIOR_VARIANCE) / evidence
        ss = (sums[k, SS] - n * d_speed**2 + options.prior_samples * _PRIOR_VARIANCE) / evidence
        hh, ss = min(max(hh, _MIN_VARIANCE), _MAX_HEADING_VARIANCE), max(ss, _MIN_VARIANCE)
        bound = _MAX_CORRELATION * math.sqrt(hh * ss)
        mixture[k, HH], mixture[k, SS] = hh, ss
        mixture[k, HS] = min(max((sums[k, HS] - n * d_heading * d_speed) / evidence, -bound), bound)
        mixture[k, WEIGHT], mixture[k, HEADING] = sums[k, WEIGHT] / total, wrap(mixture[k, HEADING] + d_heading)
        mixture[k, SPEED] = max(mixture[k, SPEED] + d_speed, 0.0)
        mixture[k, DX], mixture[k, DY] = sums[k, DX] / n, sums[k, DY] / n


@compiled
def _run_em(samples: Floats, mixture: Floats, options: FitOptions) -> float:
    """Improve `mixture` in place, from the means that it holds; return its log-likelihood."""
    sums, weight = np.zeros((len(mixture), COLUMNS)), samples[:, reservoir.WEIGHT].sum()
    for i in range(len(samples)):  # start by assigning each sample to its nearest component
        nearest, smallest, d_heading, d_speed = 0, math.inf, 0.0, 0.0
        for k in range(len(mixture)):
            dh = wrap(samples[i, reservoir.HEADING] - mixture[k, HEADING])
            ds = samples[i, reservoir.SPEED] - mixture[k, SPEED]
            if dh**2 + ds**2 < smallest:
                nearest, smallest, d_heading, d_speed = k, dh**2 + ds**2, dh, ds
        moments = (1.0, d_heading, d_speed, d_heading * d_heading, d_heading * d_speed, d_speed * d_speed)
        for column in range(len(moments)):
            sums[nearest, column] += samples[i, reservoir.WEIGHT] * moments[column]
    _m_step(sums, mixture, options)
    likelihood = -math.inf
    for _ in range(_MAX_ITERATIONS):
        before, likelihood = likelihood, _e_step(samples, mixture, sums)
        _m_step(sums, mixture, options)
        if likelihood - before < options.tolerance * weight:
            break
    return likelihood
