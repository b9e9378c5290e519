"""How well a map predicts samples that it has not seen: NLL, and Rheos' MLPD (equation 7) and MPP (equation 8)."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.flow.flow_map import FlowMap, headings_and_speeds
from dynosim.formats.files import atomic_path
from dynosim.formats.tables.table import NO_HINTS, Hints
from dynosim.formats.tracks.streaming import read_samples

_MIN_DENSITY = 1e-9  # keeps the logarithm finite, as in the online CLiFF paper
_HEADING_BINS = 8  # for the mean predictive probability


class Score:
    """Accumulates the scores of samples that are added in any number of parts."""

    def __init__(self, flow: FlowMap) -> None:
        self._flow = flow
        self._overall, self._covered = np.zeros(4), np.zeros(4)  # the count, and the sums for NLL, MLPD and MPP

    def add(self, positions: Floats, velocities: Floats, times: Floats) -> Floats:
        """Returns each sample's density, floored."""
        result = self._flow.predict(positions, *headings_and_speeds(velocities), times, _HEADING_BINS)
        density, heading = np.maximum([result.density, result.heading_density], _MIN_DENSITY)
        terms = np.column_stack([np.ones(len(density)), -np.log(density), np.log(heading), result.bin_probability])
        self._overall += terms.sum(axis=0)
        self._covered += terms[result.covered].sum(axis=0)
        return density

    def figures(self) -> dict[str, float | None]:
        figures: dict[str, float | None] = {}
        for suffix, (count, *sums) in (("", self._overall.tolist()), ("_covered", self._covered.tolist())):
            names = (name + suffix for name in ("nll", "mlpd", "mpp"))
            figures |= {name: total / count if count else None for name, total in zip(names, sums, strict=True)}
        samples = int(self._overall[0])
        return figures | {"coverage": float(self._covered[0] / max(samples, 1)), "samples": samples}


def score_file(
    flow: FlowMap, path: Path, hints: Hints = NO_HINTS, *, out: Path | None = None, overwrite: bool = False
) -> dict[str, float | None]:
    """`out` gets the density of each row of the file, in order. It is empty for a row that is not a person."""
    score, numbers, densities, written = Score(flow), np.empty(0, np.int64), np.empty(0), 0
    with ExitStack() as files:
        table = None
        if out:
            table = files.enter_context(files.enter_context(atomic_path(out, overwrite=overwrite)).open("w"))
            table.write("row,density\n")
        for samples in read_samples(path, hints):
            scored = score.add(samples.positions, samples.velocities, samples.times)
            if table is not None:  # rows can arrive out of order; write only those with no gap before them
                numbers = np.append(numbers, samples.row_numbers)
                densities = np.append(densities, np.append(scored, np.nan)[samples.rows])[np.argsort(numbers)]
                numbers.sort()
                ready = int(np.count_nonzero(numbers == written + np.arange(len(numbers))))
                lines = (f"{row},{value!r}\n" for row, value in enumerate(densities[:ready].tolist(), written + 1))
                table.write("".join(lines).replace("nan", ""))
                numbers, densities, written = numbers[ready:], densities[ready:], written + ready
    return score.figures()
