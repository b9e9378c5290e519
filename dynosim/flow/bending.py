"""Forecasts that bend along the flow, where the prior has little to go on (after CLiFF-LHMP)."""

import math

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length, wrap
from dynosim.core.records import Forecast, Tracks
from dynosim.flow.lookup import Lookup, component_buffer, components_at
from dynosim.flow.mixtures.gaussians import HEADING, HH, WEIGHT
from dynosim.world.sliding import slide_along_walls
from dynosim.world.world import World

PRIOR_HORIZON = 2.0  # seconds for which someone in sight is left to the prior
_OUT_OF_SIGHT = 0.35  # seconds unseen: more than a missed detection or two
_TURNING_TIME = 0.6  # seconds
_JOINS_WITHIN = 0.7**2  # rad²: people follow the streams that go roughly their own way
_STRAIGHT_ON = 0.02  # the weight of following none
_LOOK_EVERY = 0.3  # metres between readings of the map


def bend(forecast: Forecast, people: Tracks, flow: Lookup, horizon: float, world: World | None = None) -> Forecast:
    """Carried on to `horizon`, and bent beyond 2 s, or from where someone was last seen, but not through a wall."""
    dt, known = float(forecast.times[0]), len(forecast.times)
    times = dt * np.arange(1, max(math.ceil(horizon / dt - 1e-9), known) + 1)
    steps = np.minimum(np.arange(len(times)), known - 1)
    paths = np.concatenate([people.positions[:, None], forecast.means], axis=1)
    straight = paths[:, steps + 1] + (np.arange(len(times)) - steps)[:, None] * (paths[:, -1:] - paths[:, -2:-1])
    first = min(round(PRIOR_HORIZON / dt), known)
    paths = np.concatenate([paths[:, :1], straight], axis=1)
    means = _bent(flow, paths, np.ascontiguousarray(people.velocities), people.unseen, dt, max(first, 1))[:, 1:].copy()
    if world is not None and not world.is_open:
        slide_along_walls(
            world.walls, np.ascontiguousarray(people.positions), means.reshape(len(means), 1, len(times), 2)
        )
    growth = covariance_growth(times, forecast.times[-1])
    samples = None
    if forecast.samples is not None:
        samples = _about(means, forecast.samples, forecast.means, np.sqrt(growth.ravel()))
    return Forecast(times, means, forecast.covariances[:, steps] * growth, samples)


def covariance_growth(times: Floats, horizon: float) -> Floats:
    """(H, 1, 1) factors that extend a covariance beyond `horizon`. The sigma grows a little faster than time."""
    return np.maximum(times / horizon, 1.0)[:, None, None] ** 2.5


@compiled
def _about(means: Floats, samples: Floats, old_means: Floats, widening: Floats) -> Floats:
    """The samples' offsets from `old_means`, about `means`. The last offset is kept for any later steps."""
    moved = np.empty((len(samples), samples.shape[1], len(widening), 2))
    for person, sample, step in np.ndindex(moved.shape[:3]):
        known = min(step, samples.shape[2] - 1)
        for i in range(2):
            offset = samples[person, sample, known, i] - old_means[person, known, i]
            moved[person, sample, step, i] = means[person, step, i] + offset * widening[step]
    return moved


@compiled
def _bent(flow: Lookup, paths: Floats, velocities: Floats, unseen: Floats, dt: float, first: int) -> Floats:
    found = component_buffer()
    for person in range(len(paths)):
        start, back = first, 0
        if unseen[person] > _OUT_OF_SIGHT:
            # The tracker has carried them on in a straight line, so go back along it to where they were seen.
            start, back = 1, round(unseen[person] / dt) + 1
            for i in range(2):
                paths[person, 1, i] = paths[person, 0, i] + dt * velocities[person, i]
        dx = paths[person, start, 0] - paths[person, start - 1, 0]
        dy = paths[person, start, 1] - paths[person, start - 1, 1]
        x, y = paths[person, start, 0] - back * dx, paths[person, start, 1] - back * dy
        heading, stride, travelled, wanted = math.atan2(dy, dx), length(dx, dy), _LOOK_EVERY, 0.0
        for step in range(start + 1 - back, paths.shape[1]):
            if travelled >= _LOOK_EVERY:
                wanted, travelled = heading + turn_towards_flow(flow, x, y, heading, found)[0], 0.0
            heading += (wanted - heading) * (1 - math.exp(-dt / _TURNING_TIME))
            x, y, travelled = x + stride * math.cos(heading), y + stride * math.sin(heading), travelled + stride
            if step > 0:
                paths[person, step, 0], paths[person, step, 1] = x, y
    return paths


@compiled
def turn_towards_flow(flow: Lookup, x: float, y: float, heading: float, found: Floats) -> tuple[float, float]:
    """The turn towards the streams that someone here would join, and the trust in the map. `found` is scratch."""
    count, trust, _, _ = components_at(flow, x, y, found)
    total, turn = _STRAIGHT_ON + 0.2 * (1 - trust), 0.0
    for k in range(count):
        offset, spread = wrap(found[k, HEADING] - heading), found[k, HH] + _JOINS_WITHIN
        weight = trust * found[k, WEIGHT] * math.exp(-0.5 * offset**2 / spread) * math.sqrt(_JOINS_WITHIN / spread)
        total, turn = total + weight, turn + weight * offset * _JOINS_WITHIN / spread
    return turn / total, trust
