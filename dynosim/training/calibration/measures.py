"""The distributions by which simulated walkers are compared with real ones, and the table of that comparison."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.evaluation.reports.tables import TextTable
from dynosim.training.calibration.clips import DT, STRIDE, velocities

_MAX_PASS_DISTANCE = 3.0  # metres: a closest pass beyond this is no interaction, and is left out
_QUANTILES = np.linspace(0.025, 0.975, 20)  # at which two distributions are compared
_PERCENTILES = {"p10": 10, "median": 50, "p90": 90}  # that are reported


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
_REPORTED = [name for name in MEASURES if name != "ade"]
Samples = dict[str, Floats]  # by measure: one value per person, or for `speed` one per person and tick


def measure(paths: Floats, real: Floats, scored: Bools) -> Samples:
    """The measures of the `scored` people. Paths are (ticks, people, 2), with NaN while a person is out of view."""
    velocity = velocities(paths[:, scored])
    speeds, closest = np.linalg.norm(velocity, axis=2), _closest_passes(paths)[scored]
    accelerations = np.linalg.norm(velocity[STRIDE:] - velocity[:-STRIDE], axis=2) / (STRIDE * DT)
    return {
        "ade": np.nanmean(np.linalg.norm((paths - real)[:, scored], axis=2), axis=0),
        "speed": speeds[np.isfinite(speeds)],
        "slowest_speed": np.nanmin(speeds, axis=0),
        "closest_pass": closest[closest < _MAX_PASS_DISTANCE],
        "peak_acceleration": np.nanmax(accelerations, axis=0),
    }


def pool_samples(parts: Iterable[Samples]) -> Samples:
    samples = list(parts)
    return {name: np.concatenate([part[name] for part in samples]) for name in MEASURES}


def distances(simulated: Samples, real: Samples) -> dict[str, float]:
    """For each measure, the mean gap between the quantiles (the Wasserstein distance); for `ade`, its mean."""
    gaps = {
        name: float(np.abs(np.quantile(simulated[name], _QUANTILES) - np.quantile(real[name], _QUANTILES)).mean())
        for name in MEASURES
        if len(simulated[name]) and len(real[name])
    }
    return gaps | {"ade": float(simulated["ade"].mean())}


def mismatch(simulated: Samples, real: Samples) -> float:
    """The loss that calibration minimises."""
    return sum(gap / MEASURES[name].scale for name, gap in distances(simulated, real).items())


@compiled
def _closest_passes(paths: Floats) -> Floats:
    closest = np.full(paths.shape[1], np.inf)
    for points in paths:
        for first in range(len(points)):
            for second in range(0 if np.isnan(points[first, 0]) else first):
                squared = (points[first, 0] - points[second, 0]) ** 2 + (points[first, 1] - points[second, 1]) ** 2
                if squared < closest[first]:  # false for NaN
                    closest[first] = squared
                if squared < closest[second]:
                    closest[second] = squared
    return np.sqrt(closest)


def summary(samples: Mapping[str, Samples]) -> dict[str, dict[str, Any]]:
    """By model: `ade`, `mismatch`, and each measure's percentiles and `distance` from the real, or None."""
    rows = {}
    for model, values in samples.items():
        gaps = distances(values, samples["real"])
        row: dict[str, Any] = {"ade": gaps["ade"], "mismatch": mismatch(values, samples["real"])}
        for name in _REPORTED:
            row[name] = None
            if name in gaps:
                row[name] = {key: float(np.percentile(values[name], percent)) for key, percent in _PERCENTILES.items()}
                row[name]["distance"] = gaps[name]
        rows[model] = row
    return rows


def table(samples: Mapping[str, Samples]) -> TextTable:
    """Each distribution as its tenth percentile, median and ninetieth."""
    titles = [f"{MEASURES[name].title} ({MEASURES[name].unit})" for name in _REPORTED]
    rows = []
    for model, row in summary(samples).items():
        cells = [" / ".join(f"{row[m][key]:.2f}" for key in _PERCENTILES) if row[m] else "-" for m in _REPORTED]
        ade, total = ("-", "-") if model == "real" else (f"{row['ade']:.2f}", f"{row['mismatch']:.1f}")
        rows.append([model, ade, *cells, total])
    return TextTable(["People", "ADE (m)", *titles, "Mismatch"], rows, labels=1)
