"""The measures of DynoSLAM's Table I, for estimates on the same steps as the truth."""

from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import rotation
from dynosim.formats.logs.readings import Truth

PREDICTION_STEPS = 20


@dataclass(frozen=True, slots=True)
class Estimates:
    poses: Floats  # (T, 3)
    people: Floats  # (T, N, 2), in the truth's columns; NaN where there is no estimate


def score(estimates: Estimates, truth: Truth) -> dict[str, float | None]:
    own, true = estimates.poses[:, :2], truth.poses[:, :2]
    turn, shift = rigid_alignment(own, true)
    estimated_nearest, true_nearest = (
        _nearest(own, estimates.people),
        _nearest(true, np.where(np.isnan(estimates.people), np.nan, truth.people)),
    )
    return {
        "robot_rmse": rmse(own - true),
        "people_rmse": rmse(estimates.people - truth.people),
        "ate": rmse(own @ turn.T + shift - true),
        "rpe": mean(np.abs(_steps(estimates.poses) - _steps(truth.poses))),
        "sde": mean(np.abs(estimated_nearest - true_nearest)),
        "people_aligned_rmse": rmse(estimates.people @ turn.T + shift - truth.people),
    }


def rigid_alignment(points: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """The rotation and shift that bring `points` closest to `targets`."""
    centred, centred_targets = ((p - p.mean(axis=0)) @ np.array([1, 1j]) for p in (points, targets))
    turn = rotation(float(np.angle((centred_targets * centred.conj()).sum())))
    return turn, targets.mean(axis=0) - turn @ points.mean(axis=0)


def rmse(errors: Floats) -> float | None:
    """Of the vectors along the last axis that are known."""
    squared = mean((errors**2).sum(axis=-1))
    return None if squared is None else float(np.sqrt(squared))


def mean(values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _steps(poses: Floats) -> np.ndarray:
    """Each step's translation in the frame that it started from, as a complex number."""
    return np.asarray(np.diff(poses[:, 0] + 1j * poses[:, 1]) * np.exp(-1j * poses[:-1, 2]))


def _nearest(robot: Floats, people: Floats) -> Floats:
    return np.asarray(np.fmin.reduce(np.linalg.norm(people - robot[:, None], axis=2), axis=1, initial=np.nan))
