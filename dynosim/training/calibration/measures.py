"""The distributions by which simulated walkers are compared with real ones."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.training.calibration.clips import DT, STRIDE, velocities

_FAR = 3.0  # m: whoever comes no nearer than this to anybody has no closest pass
_QUANTILES = np.linspace(0.025, 0.975, 20)


class Measure(NamedTuple):
    title: str
    unit: str
    scale: float  # the difference that counts as 1 in `mismatch`


# Gait and tracking noise make up much of real people's acceleration, so it counts for little.
MEASURES = {
    "ade": Measure("Distance from the real path", "m", 0.1),
    "speed": Measure("Speed", "m/s", 0.1),
    "slowest_speed": Measure("Slowest speed", "m/s", 0.2),
    "closest_pass": Measure("Closest pass", "m", 0.1),
    "peak_acceleration": Measure("Peak acceleration", "m/s²", 1.0),
}
Samples = dict[str, Floats]  # by measure: one value per person, but for `speed`, which has one per person and tick


def measure(paths: Floats, real: Floats, scored: Bools) -> Samples:
    """Of the people `scored`, in paths of the shape (ticks, people, 2) with NaN while they are out of view."""
    moving = velocities(paths[:, scored])
    speeds, closest = np.linalg.norm(moving, axis=2), _closest_passes(paths)[scored]
    accelerations = np.linalg.norm(moving[STRIDE:] - moving[:-STRIDE], axis=2) / (STRIDE * DT)
    return {
        "ade": np.nanmean(np.linalg.norm((paths - real)[:, scored], axis=2), axis=0),
        "speed": speeds[np.isfinite(speeds)],
        "slowest_speed": np.nanmin(speeds, axis=0),
        "closest_pass": closest[closest < _FAR],
        "peak_acceleration": np.nanmax(accelerations, axis=0),
    }


def pooled(parts: Iterable[Samples]) -> Samples:
    every = list(parts)
    return {name: np.concatenate([part[name] for part in every]) for name in MEASURES}


def distances(simulated: Samples, real: Samples) -> dict[str, float]:
    """For each measure, the mean gap between the quantiles (the Wasserstein distance); for `ade`, its mean."""
    gaps = {
        name: float(np.abs(np.quantile(simulated[name], _QUANTILES) - np.quantile(real[name], _QUANTILES)).mean())
        for name in MEASURES
        if len(simulated[name]) and len(real[name])
    }
    return gaps | {"ade": float(simulated["ade"].mean())}


def mismatch(simulated: Samples, real: Samples) -> float:
    """The one number that a fit lowers."""
    return sum(gap / MEASURES[name].scale for name, gap in distances(simulated, real).items())


@compiled
def _closest_passes(paths: Floats) -> Floats:
    closest = np.full(paths.shape[1], np.inf)
    for points in paths:
        for first in range(len(points)):
            for second in range(first if points[first, 0] == points[first, 0] else 0):
                squared = (points[first, 0] - points[second, 0]) ** 2 + (points[first, 1] - points[second, 1]) ** 2
                if squared < closest[first]:  # which NaN never is
                    closest[first] = squared
                if squared < closest[second]:
                    closest[second] = squared
    return np.sqrt(closest)
