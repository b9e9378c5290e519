"""Which tracks are walking, for the planners, the obstacle layer and the Controller."""

from dataclasses import fields, replace

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.records import Belief, Forecast, Tracks

WALKING_SPEED = 0.4  # m/s; above the velocity error of a standing person's track, and below a slow walk
SUSPECT_SIGMAS = 1.3  # low: avoiding a false walker costs less than missing a real one
_SUSPECT_SPREAD = 0.3  # m/s at which the sigma of an unconfirmed track's forecast grows


def are_walking(tracks: Tracks, sigmas: float = 0.0) -> Bools:
    """Those faster than `WALKING_SPEED`, and than that many `sigmas` of their own velocity estimate."""
    velocities, covariances = (np.ascontiguousarray(part, float) for part in (tracks.velocities, tracks.covariances))
    return _are_walking(velocities, covariances, float(sigmas))


@compiled
def _are_walking(velocities: Floats, covariances: Floats, sigmas: float) -> Bools:
    walking = np.empty(len(velocities), np.bool_)
    for row in range(len(walking)):
        variance = sigmas**2 * abs(covariances[row, 2, 2] + covariances[row, 3, 3]) / 2
        walking[row] = velocities[row, 0] ** 2 + velocities[row, 1] ** 2 > max(variance, WALKING_SPEED**2)
    return walking


def with_walking_suspects(belief: Belief) -> Belief:
    """Adds the unconfirmed tracks that walk to the people, at constant velocity. Confirming them takes too long."""
    suspects, forecast = belief.suspects, belief.forecast
    if suspects is None or not (walking := are_walking(suspects, SUSPECT_SIGMAS)).any():
        return belief
    columns = (
        np.concatenate([getattr(belief.people, f.name), getattr(suspects, f.name)[walking]]) for f in fields(Tracks)
    )
    times = forecast.times[:, None]
    means = suspects.positions[walking, None] + times * suspects.velocities[walking, None]
    covariances = suspects.covariances[walking, None, :2, :2] + (_SUSPECT_SPREAD * times[..., None]) ** 2 * np.eye(2)
    samples = forecast.samples
    if samples is not None:
        samples = np.concatenate([samples, means[:, None].repeat(samples.shape[1], axis=1)])
    means, covariances = np.concatenate([forecast.means, means]), np.concatenate([forecast.covariances, covariances])
    return replace(belief, people=Tracks(*columns), forecast=Forecast(forecast.times, means, covariances, samples))
