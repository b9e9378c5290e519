"""A map of dynamics: densities over heading and speed, learned from batches of observations."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.errors import InputError
from dynosim.core.settings import validated
from dynosim.flow import lookup, reservoir, storage
from dynosim.flow.cells import Cells, rotate
from dynosim.flow.lookup import NO_CELL, Lookup
from dynosim.flow.mixtures import fitting, histograms
from dynosim.flow.settings import FlowModel

_CELLS_PER_TASK = 32  # for one thread at a time; fewer balance the load better, with more overhead
_FIT_OVERHEAD = 30  # the fixed time of fitting a cell, in samples
_MIN_HEADING_SPEED = 1e-3  # m/s; a slower velocity has no direction, and gets a random heading


@dataclass(frozen=True, slots=True)
class Prediction:
    """A map's densities for some samples. Where the map has no data, the heading is uniform."""

    density: Floats  # of heading and speed; 0 outside the cells of a method that has no background
    heading_density: Floats
    bin_probability: Floats
    covered: Bools


class FlowMap:
    """The density of people's heading and speed at any place, learned from their tracks.

    `FlowMap(method="rheos", cell=0.5)`: the keywords are the keys of a scenario's `flow` block.

    Args:
        method: `blend` (the default), `rheos`, `online`, `history`, `interval`, `histogram` or `stef`.
        cell: The side of a cell, in metres.
        capacity: The most samples kept in a cell.
        components: The most Gaussians in a cell.
        order: How their number is chosen, `bic` or `mean-shift`. The default depends on the method.
        decay: For `blend` and `online`, the factor on the weight of older data at each batch.
        smoothing: For `blend`, the σ of the kernel over neighbours, in metres.
        background: The weight of the uniform background, in observations.
        bins: The number of heading bins, for `histogram` and `stef`.
    """

    def __init__(self, **settings: Any) -> None:
        self.model = validated(FlowModel, settings, "flow")
        self.cells = Cells(self.model)
        self.batch = 1
        self.revision = 1  # grows with every change
        self.speed_counts = np.zeros(histograms.SPEED_BINS)
        self._lookup: tuple[int, Lookup] | None = None

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.cells)

    @property
    def observations(self) -> int:
        """The total number of samples added."""
        return int(self.cells.table["observations"].sum())

    @classmethod
    def load(cls, path: str | Path) -> "FlowMap":
        """Open a saved `.npz`, or a CLiFF map in XML or CSV, which becomes an `online` map. More data can be added."""
        stored = storage.read(Path(path))
        flow = cls(**stored.model.model_dump())
        flow.cells, flow.batch, flow.speed_counts = stored.cells, stored.batch, stored.speed_counts
        return flow

    def save(self, path: str | Path, *, layout: str = "online", overwrite: bool = False) -> None:
        """Write `.npz`, or a CLiFF map as `.xml` or as `.csv` in the `online` or `lhmp` layout.

        Only `.npz` keeps everything. An existing file is an InputError, unless `overwrite` is set.
        """
        self.refit()
        stored = storage.Stored(self.model, self.cells, self.batch, self.speed_counts)
        storage.write(stored, Path(path), layout=layout, overwrite=overwrite)

    def fit(self, positions: ArrayLike, velocities: ArrayLike, times: ArrayLike = 0.0) -> None:
        """Learn from one batch: `begin_batch`, `add` and `refit` together.

        Args:
            positions: (N, 2), in metres.
            velocities: (N, 2), in m/s.
            times: (N,) or one for all, in seconds. Only `stef` uses them.
        """
        self.begin_batch()
        self.add(positions, velocities, times)
        self.refit()

    def begin_batch(self) -> None:
        """Start a batch. Older data decays in the cells that get new data; `interval` drops all older data at once."""
        self.batch += 1
        if self.model.method == "interval":
            self.cells.decay(np.arange(len(self)), 0.0)
            self.revision += 1

    def add(self, positions: ArrayLike, velocities: ArrayLike, times: ArrayLike = 0.0) -> None:
        """Observations for the present batch, given as to `fit`. They take effect at the next `refit`.

        The result does not depend on how a batch is split, or on how often `refit` is called during it.
        """
        points, headings, speeds, timestamps = _check_samples(positions, velocities, times)
        draws = _uniform_draws(self.observations, len(points))
        headings = np.where(speeds < _MIN_HEADING_SPEED, math.tau * draws[:, 0] - math.pi, headings)
        rows = self.cells.find_or_create(points)
        touched, counts = np.unique(rows, return_counts=True)
        table = self.cells.table
        self._decay_for_batch(touched)
        table["batch"][touched], table["ratios"][touched] = self.batch, np.nan
        table["observations"][touched] += counts
        table["mass"][touched] += counts
        table["stale_since"][touched[table["stale_since"][touched] == 0]] = self.revision
        self.speed_counts += histograms.count_speeds(speeds)
        if self.model.is_binned:
            bins = histograms.bin_of(headings - table["rotation"][rows], self.model.bins)
            np.add.at(table["bins"], (rows, bins), 1.0)
            if self.model.method == "stef":
                np.add.at(table["spectra"], (rows, bins), histograms.phases(timestamps))
        else:
            offsets, priorities = points - table["centre"][rows], 1 / (1 - draws[:, 1])
            samples = np.column_stack([headings, speeds, offsets, np.ones(len(rows)), priorities])
            samples = rotate(samples, -table["rotation"][rows], reservoir.HEADING, reservoir.DX)
            reservoir.insert(table["samples"], table["filled"], rows, samples)

    def refit(self, most: int | None = None, *, samples: float = math.inf) -> int:
        """Fit the cells that have changed, oldest change first, and return their number.

        Args:
            most: Fit no more cells than this.
            samples: Stop after about this many samples, which bounds the computing time.
        """
        table = self.cells.table
        stale = np.flatnonzero(table["stale_since"])
        stale = stale[np.argsort(table["stale_since"][stale], kind="stable")[:most]]
        work = table["filled"][stale] + _FIT_OVERHEAD
        stale = stale[np.cumsum(work) - work < samples]
        self._fit(stale)
        return len(stale)

    def density(self, positions: ArrayLike, headings: ArrayLike, speeds: ArrayLike, times: ArrayLike = 0.0) -> Floats:
        """The density per radian and m/s. The arguments broadcast, so one position may go with many headings.

        Args:
            positions: (..., 2), in metres.
            headings: In radians, anticlockwise from +x.
            speeds: In m/s.
            times: In seconds. Only `stef` uses them.
        """
        points = np.asarray(positions, dtype=float)
        x, y, *rest = np.broadcast_arrays(points[..., 0], points[..., 1], headings, speeds, times)
        columns = [np.array(column, dtype=float).ravel() for column in rest]
        prediction = self.predict(np.column_stack([x.ravel(), y.ravel()]), columns[0], np.abs(columns[1]), columns[2])
        return np.where(columns[1] < 0, 0.0, prediction.density).reshape(x.shape)

    def predict(self, points: Floats, headings: Floats, paces: Floats, times: Floats, bins: int = 0) -> Prediction:
        """For each of N samples, its `density`, `heading_density`, `bin_probability` and whether it is `covered`.

        Args:
            points: (N, 2), in metres.
            headings: (N,), in radians.
            paces: (N,) speeds, in m/s.
            times: (N,), in seconds.
            bins: The number of bins of heading for `bin_probability`; 0 leaves that out.
        """
        snapshot, model = self.lookup(), self.model
        results, cells = lookup.evaluate(snapshot, points, headings, paces, 0 if model.is_binned else bins)
        joint, heading, in_bin, confidence = results.T
        covered, speed_density = cells != NO_CELL, histograms.speed_density(self.speed_counts, paces)
        if model.is_binned and covered.any():
            rows = snapshot.rows[cells[covered]]
            heading[covered], in_bin[covered] = self._predict_binned(rows, headings[covered], times[covered], bins or 1)
            joint = heading * speed_density
        weight = confidence if model.kernel_width else covered.astype(float)
        background = (1 - weight) / math.tau
        return Prediction(
            weight * joint + (background * speed_density if model.kernel_width else 0.0),
            weight * heading + background,
            weight * in_bin + (1 - weight) / max(bins, 1),
            covered,
        )

    def lookup(self) -> Lookup:
        """A snapshot of the fitted cells as plain arrays, for compiled code. Later learning does not change it."""
        if self._lookup is None or self._lookup[0] != self.revision:
            self._lookup = self.revision, Lookup.of(self.cells, self.model)
        return self._lookup[1]

    def _decay_for_batch(self, rows: Ints) -> None:
        """Decay the cells that the present batch reaches for the first time."""
        table = self.cells.table
        first = table["batch"][rows] < self.batch
        if self.model.method == "online":
            closing = rows[first | (table["filled"][rows] == 0)]
            self._fit(closing[table["stale_since"][closing] > 0])
            self.cells.close_batch(closing)
        self.cells.decay(rows[first], self.model.batch_decay)

    def _predict_binned(self, rows: Ints, headings: Floats, times: Floats, bins: int) -> tuple[Floats, Floats]:
        """The density of each heading, and the probability of its bin when the circle is cut into `bins`."""
        table, model_bins = self.cells.table, self.model.bins
        if self.model.method == "stef":
            probabilities = histograms.probabilities_at(table["bins"], table["spectra"], rows, times)
        else:
            probabilities = histograms.normalise(table["bins"][rows])
        probabilities = histograms.rotate(probabilities, table["rotation"][rows])
        # The fraction of each of the model's bins that lies in each requested bin.
        fine = (np.arange(2 * model_bins * bins) + 0.5) * math.pi / (model_bins * bins)
        overlap = np.zeros((bins, model_bins))
        np.add.at(overlap, (histograms.bin_of(fine, bins), histograms.bin_of(fine, model_bins)), model_bins / len(fine))
        density = probabilities[np.arange(len(rows)), histograms.bin_of(headings, model_bins)] * model_bins / math.tau
        return density, (probabilities * overlap[histograms.bin_of(headings, bins)]).sum(axis=1)

    def _fit(self, rows: Ints) -> None:
        if not len(rows):
            return
        table = self.cells.table
        if self.model.is_binned:
            table["mixture"][rows] = histograms.as_mixtures(table["bins"][rows], self.speed_counts)
        else:
            self._fit_mixtures(rows)
        table["fitted_mass"][rows], table["stale_since"][rows] = table["mass"][rows], 0
        self.revision += 1

    def _fit_mixtures(self, rows: Ints) -> None:
        table, model = self.cells.table, self.model
        options = fitting.FitOptions(model.components, model.uses_mean_shift)
        if model.method == "blend":
            options = options._replace(full_sweep=False, tolerance=3e-3, prior_samples=1.0)
        steps = np.ones(len(rows))
        if model.method == "online":
            # Equation 3 of Zhu et al. is one step per batch, so each refit repeats that step with the batch so far.
            rows = rows[table["filled"][rows] > 0]
            table["mixture"][rows] = table["previous_mixture"][rows]
            steps = (1 - table["previous_mass"][rows] / np.maximum(table["mass"][rows], 1e-300)).clip(1e-9, 1.0)

        def fit_chunk(first: int) -> None:
            chunk = slice(first, first + _CELLS_PER_TASK)
            fitting.refit(table["samples"], table["filled"], table["mixture"], steps[chunk], rows[chunk], options)

        fit_chunk(0)  # before the pool starts, so that threads do not race to compile it
        if len(rows) > _CELLS_PER_TASK:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(fit_chunk, range(_CELLS_PER_TASK, len(rows), _CELLS_PER_TASK)))


def headings_and_speeds(velocities: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(velocities[:, 1], velocities[:, 0]), np.hypot(velocities[:, 0], velocities[:, 1])


def _uniform_draws(first: int, count: int) -> Floats:
    """Two uniform numbers for each observation, which depend only on its index."""
    rng = seeds.stream(0, "flow")
    cast(np.random.PCG64, rng.bit_generator).advance(2 * first)
    return rng.random((count, 2))


def _check_samples(positions: ArrayLike, velocities: ArrayLike, times: ArrayLike) -> tuple[Floats, ...]:
    """Points, headings, speeds and times."""
    points, vectors, timestamps = (np.asarray(values, dtype=float) for values in (positions, velocities, times))
    if points.shape[1:] != (2,) or vectors.shape != points.shape or timestamps.shape not in ((), points.shape[:1]):
        raise InputError(f"positions and velocities must both be (N, 2), not {points.shape} and {vectors.shape}")
    if not (np.all(np.abs(points) < 1e9) and np.all(np.abs(vectors) < 1e9) and np.isfinite(timestamps).all()):
        raise InputError("a position, velocity or time is not finite, or beyond a billion; leave that sample out")
    return points, *headings_and_speeds(vectors), np.broadcast_to(timestamps, len(points))
