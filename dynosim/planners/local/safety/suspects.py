"""A planner cannot wait until the tracker is sure: whatever walks is kept clear of as a person."""

from dataclasses import fields, replace

import numpy as np

from dynosim.core.arrays import Bools
from dynosim.core.records import Belief, Forecast, Tracks

_WALKING, _SIGMAS = 0.45, 1.3  # m/s, and standard deviations of the velocity
_SPREAD = 0.3  # m/s at which the doubt about where they will be grows


def are_walking(suspects: Tracks) -> Bools:
    doubts = np.sqrt((suspects.covariances[:, 2, 2] + suspects.covariances[:, 3, 3]) / 2)
    return np.hypot(*suspects.velocities.T) > np.maximum(_SIGMAS * doubts, _WALKING)


def with_walking_suspects(belief: Belief) -> Belief:
    """They join the people, and are forecast to go straight on."""
    suspects, forecast = belief.suspects, belief.forecast
    if suspects is None or not (walking := are_walking(suspects)).any():
        return belief
    columns = (
        np.concatenate([getattr(belief.people, f.name), getattr(suspects, f.name)[walking]]) for f in fields(Tracks)
    )
    times = forecast.times[:, None]
    means = suspects.positions[walking, None] + times * suspects.velocities[walking, None]
    covariances = suspects.covariances[walking, None, :2, :2] + (_SPREAD * times[..., None]) ** 2 * np.eye(2)
    samples = forecast.samples
    if samples is not None:
        samples = np.concatenate([samples, means[:, None].repeat(samples.shape[1], axis=1)])
    means, covariances = np.concatenate([forecast.means, means]), np.concatenate([forecast.covariances, covariances])
    return replace(belief, people=Tracks(*columns), forecast=Forecast(forecast.times, means, covariances, samples))
