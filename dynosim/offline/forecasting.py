"""Scoring a prior on recorded tracks: observe some steps, predict the next."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, as_array
from dynosim.core.errors import DynosimError, InputError
from dynosim.core.geometry import CHI_SQUARED_95, squared_mahalanobis
from dynosim.core.records import Forecast, Tracks
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import Past, Prior, PriorContext, complete_forecast
from dynosim.forecasting.registry import make_prior
from dynosim.formats.tables.table import NO_HINTS, Hints
from dynosim.formats.tracks.scenes import SceneTable, typical_step
from dynosim.formats.tracks.trajectories import read_agents

BEST_OF = 20  # samples per person for minADE and minFDE, as is usual on ETH/UCY
_NO_ROBOT_POSITION = 1e8  # metres; in a scene without a robot, far enough to affect nobody


@dataclass(frozen=True, slots=True)
class Scene:
    """Everyone present at one step. Those seen throughout are scored; the others are their neighbours."""

    time: float
    past: Floats  # (N, observe, 2)
    future: Floats  # (N, horizon, 2)
    scored: Bools
    forecast: Forecast
    draws: Floats  # (N, at most BEST_OF, horizon, 2), independent of each other
    centres: Floats | None  # the same, but chosen to cover the distribution, if the prior defines `cover`


class ForecastTest:
    """A file split into `scenes`. For each, `predict` gives the prior the true past and returns its forecast."""

    def __init__(
        self, path: Path, prior: str, *, observe: int = 8, horizon: int = 12, hints: Hints = NO_HINTS, seed: int = 0
    ) -> None:
        if not (2 <= observe <= 1000 and 1 <= horizon <= 1000):
            raise InputError(
                f"--observe must be from 2 to 1000 and --horizon from 1 to 1000, not {observe} and {horizon}"
            )
        people, robots = read_agents(path, hints)
        self._dt, self._observe, self._horizon = typical_step(people, path), observe, horizon
        self._table = SceneTable(people, robots, self._dt)
        self._prior = make_prior(
            prior, PriorContext(self._dt, TrackerSettings(), seeds.stream(seed, "prior"), robots is not None)
        )
        self.scenes = self._table.scenes_with(observe - 1, horizon)
        if not len(self.scenes):
            raise InputError(f"{path}: no track has {observe + horizon} steps in a row; lower --observe or --horizon")

    def predict(self, scene: int) -> Scene:
        table, rows = self._table, self._table.rows(scene)
        paths, is_robot = table.paths(rows, self._observe, self._horizon), table.is_robot[rows]
        history, future = paths[~is_robot, : self._observe], paths[~is_robot, self._observe :]
        past = Past(
            history,
            paths[is_robot, : self._observe][0] if is_robot.any() else np.full_like(history[0], _NO_ROBOT_POSITION),
        )
        count, velocities = len(history), (history[:, -1] - history[:, -2]) / self._dt
        covariances = np.zeros((count, 4, 4))
        covariances[np.isnan(velocities[:, 0]), 2:, 2:] = np.eye(2)
        ids, radii = np.arange(count), np.full(count, 0.3)
        people = Tracks(ids, history[:, -1], np.nan_to_num(velocities), covariances, radii, np.zeros(count))
        times = self._dt * np.arange(1, self._horizon + 1)
        forecast = complete_forecast(self._prior, self._prior.forecast(people, past, times), count, times)
        draws = self._optional_paths("sample", people, past, times)
        if draws is None:  # a second forecast would give other samples than those that the mean came from
            draws = forecast.means[:, None] if forecast.samples is None else forecast.samples[:, :BEST_OF]
        scored = ~np.isnan(paths[~is_robot]).any(axis=(1, 2))
        centres = self._optional_paths("cover", people, past, times)
        return Scene(table.time(scene), history, future, scored, forecast, draws, centres)

    def _optional_paths(self, method: str, people: Tracks, past: Past, times: Floats) -> Floats | None:
        """What `sample` or `cover` gives, if the prior defines it."""
        if getattr(type(self._prior), method) is getattr(Prior, method):
            return None
        paths = as_array(getattr(self._prior, method)(people, past, times, BEST_OF))
        shape = (len(people.ids), BEST_OF, len(times), 2)
        if paths.ndim != 4 or not paths.size or paths[:, 0].shape != (shape[0], *shape[2:]):
            raise DynosimError(f"{type(self._prior).__name__}.{method} must return {shape}, not {paths.shape}")
        if not np.isfinite(paths).all():
            raise DynosimError(f"{type(self._prior).__name__}.{method} returned numbers that are not finite")
        return paths[:, :BEST_OF]


def score_scenes(scenes: Iterable[Scene]) -> dict[str, Any]:
    """The means over all scored people, as docs/priors.md defines them."""
    metrics, best_of = [], 0
    for scene in scenes:
        metrics.append(_scene_metrics(scene))
        best_of = max(best_of, scene.draws.shape[1])
    rows = {name: np.concatenate([entry[name] for entry in metrics]) for name in metrics[0]}
    means = {name: float(values.mean()) if len(values) else None for name, values in rows.items()}
    return {"samples": len(rows["ade"]), "best_of": best_of} | means


def _scene_metrics(scene: Scene) -> dict[str, Floats]:
    future, covariances = scene.future[scene.scored], scene.forecast.covariances[scene.scored]
    metrics = {}
    candidates = {"{}": scene.forecast.means[:, None], "min_{}": scene.draws, "min_{}_centres": scene.centres}
    for name, paths in candidates.items():
        errors = np.empty((0, 1, 1)) if paths is None else np.linalg.norm(paths[scene.scored] - future[:, None], axis=3)
        # The best path is chosen per person and per metric, as is usual on ETH/UCY.
        metrics[name.format("ade")] = errors.mean(axis=2).min(axis=1)
        metrics[name.format("fde")] = errors[..., -1].min(axis=1)
    distances = squared_mahalanobis(future - scene.forecast.means[scene.scored], covariances)
    determinants = np.maximum(np.linalg.det(covariances), 1e-30)
    metrics["nll"] = (0.5 * distances + 0.5 * np.log(determinants)).mean(axis=1) + math.log(math.tau)
    metrics["coverage_95"] = (distances <= CHI_SQUARED_95).mean(axis=1)
    return metrics
