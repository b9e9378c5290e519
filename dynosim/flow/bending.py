"""Extending forecasts along the flow, beyond the time in which a prior is reliable (after CLiFF-LHMP)."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length, wrap
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.lookup import Lookup, component_buffer, components_at
from dynosim.flow.mixtures.gaussians import HEADING, HH, WEIGHT

_PRIOR_HORIZON = 2.0  # seconds of a visible person's forecast that stay as the prior gave them
_OCCLUSION_TIME = 0.35  # seconds undetected after which a person is occluded; longer than a missed detection or two
_TURN_TIME_CONSTANT = 0.6  # seconds in which a heading converges to the flow's
_JOIN_VARIANCE = 0.7**2  # rad²: people follow only the components whose heading is near their own
_STRAIGHT_WEIGHT = 0.02  # of going straight, against at most 1 for all components together
_UNKNOWN_WEIGHT = 0.2  # added to that where the map has no data
_LOOKUP_SPACING = 0.3  # metres of path between lookups of the map; less is smoother, and takes longer
_MAX_STEP = 0.1  # seconds: the longest integration step, so that a path does not depend on the forecast's times


def bend(forecast: Forecast, people: Tracks, flow: Lookup, horizon: float) -> Forecast:
    """The forecast extended to `horizon` seconds, with means that follow the flow. Walls are ignored.

    The forecast's future times are kept, and may be uneven. Its last interval is repeated up to `horizon`.
    """
    if forecast.times[0] <= 0:  # the present positions come from `people`
        forecast = resample_forecast(forecast, people.positions, forecast.times[forecast.times > 0])
    end, count = forecast.times[-1], len(forecast.times)
    interval = end - forecast.times[-2] if count > 1 else end
    times = np.append(forecast.times, end + interval * np.arange(1, math.ceil((horizon - end) / interval - 1e-6) + 1))
    straight = resample_forecast(replace(forecast, samples=None), people.positions, times)
    paths = np.concatenate([people.positions[:, None], straight.means], axis=1)
    kept = max(int(np.searchsorted(forecast.times, _PRIOR_HORIZON + 1e-6)), 1)
    _follow_flow(flow, paths, np.append(0.0, times), np.ascontiguousarray(people.velocities), people.unseen, kept)
    means, growth, samples = paths[:, 1:].copy(), covariance_growth(times, end), forecast.samples
    if samples is not None:  # they keep their offsets from the mean, which grow like the sigma
        offsets = (samples - forecast.means[:, None]).take(np.arange(len(times)), axis=2, mode="clip")
        samples = means[:, None] + offsets * np.sqrt(growth[:, 0]).repeat(2, axis=1)
    return Forecast(times, means, straight.covariances * growth, samples)


def covariance_growth(times: Floats, horizon: float) -> Floats:
    """(H, 1, 1) factors that extend a covariance beyond `horizon`. The sigma grows a little faster than time."""
    return np.maximum(times / horizon, 1.0)[:, None, None] ** 2.5


@compiled
def _follow_flow(flow: Lookup, paths: Floats, times: Floats, velocities: Floats, unseen: Floats, kept: int) -> None:
    """Overwrite `paths` after index `kept`, or all of an occluded person's. Index 0 is the present."""
    components = component_buffer()
    for person in range(len(paths)):
        if unseen[person] > _OCCLUSION_TIME:
            # The tracker has extrapolated the position, so start from the last detection.
            start, time, vx, vy = 0, -unseen[person], velocities[person, 0], velocities[person, 1]
            x, y = paths[person, 0, 0] + time * vx, paths[person, 0, 1] + time * vy
        else:
            start, time, x, y = kept, times[kept], paths[person, kept, 0], paths[person, kept, 1]
            interval = time - times[kept - 1]
            vx, vy = (x - paths[person, kept - 1, 0]) / interval, (y - paths[person, kept - 1, 1]) / interval
        heading, speed, travelled, target = math.atan2(vy, vx), length(vx, vy), _LOOKUP_SPACING, 0.0
        for step in range(start + 1, len(times)):
            substeps = max(math.ceil((times[step] - time) / _MAX_STEP - 1e-6), 1)
            dt, time = (times[step] - time) / substeps, times[step]
            for _ in range(substeps):
                if travelled > _LOOKUP_SPACING - 1e-9:
                    target, travelled = heading + turn_towards_flow(flow, x, y, heading, components)[0], 0.0
                heading += (target - heading) * (1 - math.exp(-dt / _TURN_TIME_CONSTANT))
                x, y = x + speed * dt * math.cos(heading), y + speed * dt * math.sin(heading)
                travelled += speed * dt
            paths[person, step, 0], paths[person, step, 1] = x, y


@compiled
def turn_towards_flow(flow: Lookup, x: float, y: float, heading: float, components: Floats) -> tuple[float, float]:
    """The expected turn in radians of a person here, and the map's confidence. `components` is a work buffer."""
    count, confidence, _, _ = components_at(flow, x, y, components)
    total, turn = _STRAIGHT_WEIGHT + _UNKNOWN_WEIGHT * (1 - confidence), 0.0
    for k in range(count):
        offset, variance = wrap(components[k, HEADING] - heading), components[k, HH] + _JOIN_VARIANCE
        weight = confidence * components[k, WEIGHT] * math.exp(-0.5 * offset**2 / variance)
        weight *= math.sqrt(_JOIN_VARIANCE / variance)
        total, turn = total + weight, turn + weight * offset * _JOIN_VARIANCE / variance
    return turn / total, confidence
