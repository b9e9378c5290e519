"""Real against simulated distributions, as numbers and as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynosim.evaluation.reports.tables import TextTable
from dynosim.training.calibration.measures import MEASURES, Samples, distances, mismatch

_PERCENTILES = {"p10": 10, "median": 50, "p90": 90}
_SHOWN = [name for name in MEASURES if name != "ade"]


def summary(samples: Mapping[str, Samples]) -> dict[str, dict[str, Any]]:
    """By model: `ade`, `mismatch`, and each measure's percentiles and `distance` from the real, or None."""
    rows = {}
    for model, own in samples.items():
        gaps = distances(own, samples["real"])
        row: dict[str, Any] = {"ade": gaps["ade"], "mismatch": mismatch(own, samples["real"])}
        for name in _SHOWN:
            row[name] = None
            if name in gaps:
                row[name] = {key: float(np.percentile(own[name], share)) for key, share in _PERCENTILES.items()}
                row[name]["distance"] = gaps[name]
        rows[model] = row
    return rows


def table(samples: Mapping[str, Samples]) -> TextTable:
    """Each distribution as its tenth percentile, median and ninetieth."""
    titles = ["People", "ADE (m)", *(f"{MEASURES[name].title} ({MEASURES[name].unit})" for name in _SHOWN), "Mismatch"]
    rows = []
    for model, row in summary(samples).items():
        cells = [" / ".join(f"{row[name][key]:.2f}" for key in _PERCENTILES) if row[name] else "-" for name in _SHOWN]
        ade, total = ("-", "-") if model == "real" else (f"{row['ade']:.2f}", f"{row['mismatch']:.1f}")
        rows.append([model, ade, *cells, total])
    return TextTable(titles, rows, labels=1)
