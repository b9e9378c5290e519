"""What a plan keeps away from: each mode of each person's forecast, occlusions, personal space and groups."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Forecast
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.predictive.costs import IMPACT, RADIUS, TOUCH, XX, XY, YY, X, Y
from dynosim.planners.local.predictive.occlusions import find_occlusions
from dynosim.planners.settings import PredictiveSettings

_SCALE_PER_QUANTILE = 1 / 2.94  # a logistic distribution with this scale has its 95% quantile at 1
_MIN_SCALE = 0.02  # m; keeps the cost of an exactly known person smooth
_TOUCH_WEIGHT = 0.6  # of a contact while the robot stands, relative to one at a closing speed of 1 m/s
_STOP_WEIGHT, _STRAIGHT_WEIGHT = 0.8, 10.0  # of a person who stops now or goes straight on, relative to the forecast
_STOP_DECAY, _STRAIGHT_DECAY = 1.2, 0.4  # s in which those weights fall by a factor of e
_PERSON_STOPPING_TIME = 0.25  # s
_HIDDEN_WEIGHT = 0.13  # of someone who may step out of an occlusion, relative to a forecast
_HIDDEN_RADIUS = 0.2  # m, of a person who may be hidden
_MIN_BETWEEN_VARIANCE = 0.85  # of the samples' variance, for two modes; cutting a Gaussian in half gives 0.64
_GROUP_DISTANCE, _GROUP_VELOCITY = 1.6, 0.35  # m and m/s within which two people count as a group
_ZONE_LEAD = 0.3  # s of a person's walk, by which their personal space lies ahead of them
_GROUP_WEIGHT = 12.0  # relative to personal space


def find_hazards(
    belief: Belief, context: PlannerContext, settings: PredictiveSettings, times: Floats, caution: float
) -> tuple[Floats, Floats]:
    """The `people` and the `zones` of a `Problem`. `caution` scales the margins, from 1 down."""
    people, robot, sensors = belief.people, context.robot, context.sensors
    forecast, rows = belief.forecast, np.arange(len(people.ids))
    chances: Floats = np.ones(len(rows))
    if settings.modes and forecast.samples is not None and len(rows):
        forecast, rows, chances = split_modes(forecast)
    forecast = resample_forecast(replace(forecast, samples=None), people.positions[rows], times)
    # New observations will arrive before the later steps, so the ellipses stop growing there.
    growing = np.minimum(np.arange(len(times)), max(int(np.sum(times < settings.safe_horizon + 1e-9)) - 1, 0))
    # People who ignore the robot neither make up for an error in the forecast nor avoid a later contact.
    wariness = 1.0 if context.robot_visible else settings.wariness
    variance = (caution * NormalDist().inv_cdf(1 - settings.risk / wariness) * _SCALE_PER_QUANTILE) ** 2
    discounts = wariness * settings.penalty * context.dt * np.exp(-times / (wariness * settings.penalty_decay))
    means, radii = np.ascontiguousarray(forecast.means, float), people.radii[rows]
    reaches = robot.radius + robot.max_speed * times + settings.personal_space + 1.0
    near = (np.hypot(means[..., 0] - belief.pose[0], means[..., 1] - belief.pose[1]) < reaches).any(axis=1)
    means, radii, chances = means[near], radii[near], chances[near]
    scales, margin = variance * forecast.covariances[near][:, growing], settings.margin_at(caution)
    found = [_people(means, scales, radii + margin, robot.half_width, chances[:, None] * discounts, _TOUCH_WEIGHT)]
    growth_times = caution * np.minimum(times, 1.0)[:, None]  # s for which a disc has grown
    if settings.halting and (robot.max_acceleration or robot.velocity_lag or robot.command_delay):
        close = np.hypot(*(people.positions - belief.pose[:2]).T) < robot.radius + robot.max_speed + 1.5
        stopping = _PERSON_STOPPING_TIME * (1 - np.exp(-times / _PERSON_STOPPING_TIME))
        # Two cases that a forecast may miss: the person stops short, or goes straight on and does not give way.
        for walked, stray, weight, time_constant in (
            (stopping, 0.0, _STOP_WEIGHT, _STOP_DECAY),
            (times, settings.stray_speed, _STRAIGHT_WEIGHT, _STRAIGHT_DECAY),
        ):
            places = people.positions[close] + walked[:, None, None] * people.velocities[close]
            sizes = people.radii[close] + margin + stray * growth_times
            found.append(_discs(places, sizes, 0.04, weight * discounts * np.exp(-times / time_constant)))
    if settings.halting and settings.hidden_speed and (sensors.detector == "lidar" or sensors.occlusion != "none"):
        spots = find_occlusions(belief, context.world.walls)
        sizes = _HIDDEN_RADIUS + settings.hidden_speed * growth_times
        found.append(_discs(spots, sizes, 0.1, _HIDDEN_WEIGHT * discounts))
    spaces = radii + settings.personal_space + robot.half_width
    weights = settings.courtesy * caution * context.dt * chances
    return np.concatenate(found, axis=1), _zones(means, spaces, weights, context.dt, _ZONE_LEAD)


def _discs(centres: Floats, radii: Floats, scale: float, weights: Floats) -> Floats:
    """Hazards that cost only while the robot moves. `centres` are (H, N, 2), or (N, 2) if they stand."""
    discs = np.zeros((len(weights), centres.shape[-2], 8))
    discs[..., [X, Y]], discs[..., RADIUS] = centres, radii
    discs[..., [XX, YY]], discs[..., IMPACT] = scale**2, weights[:, None]
    return discs


def split_modes(forecast: Forecast) -> tuple[Forecast, np.ndarray, Floats]:
    """A forecast with a row for each mode; each row's person; and its probability.

    Samples are cut at their mean, across the main axis of their last positions.
    """
    assert forecast.samples is not None
    ends = (forecast.samples[:, :, -1] - forecast.samples[:, :, -1].mean(axis=1, keepdims=True)) @ np.array([1, 1j])
    along = (ends * np.exp(-0.5j * np.angle((ends**2).sum(axis=1, keepdims=True)))).real
    sides = along > 0
    shares = sides.mean(axis=1)
    is_split = (along * sides).mean(axis=1) ** 2 > _MIN_BETWEEN_VARIANCE * shares * (1 - shares) * along.var(axis=1)
    parts = [(forecast.means[~is_split], forecast.covariances[~is_split], np.flatnonzero(~is_split), 1.0)]
    for row in np.flatnonzero(is_split):
        for side in (sides[row], ~sides[row]):
            paths, whole = forecast.samples[row, side], forecast.covariances[row]
            spread = paths.var(axis=0).sum(axis=1) / np.maximum(forecast.samples[row].var(axis=0).sum(axis=1), 1e-9)
            scaled = spread[None, :, None, None] * whole
            parts.append((paths.mean(axis=0)[None], scaled, np.array([row]), side.mean()))
    means, covariances, rows = (np.concatenate([part[column] for part in parts]) for column in range(3))
    chances = np.concatenate([np.full(len(part[2]), part[3]) for part in parts])
    return Forecast(forecast.times, means, covariances), rows, chances


@compiled
def _people(means: Floats, scales: Floats, radii: Floats, width: float, weights: Floats, touch: float) -> Floats:
    people = np.empty((means.shape[1], len(means), 8))
    for n, step in np.ndindex(len(means), means.shape[1]):
        row, scale = people[step, n], scales[n, step]
        row[X], row[Y], row[RADIUS] = means[n, step, 0], means[n, step, 1], radii[n]
        row[XX], row[XY], row[YY] = scale[0, 0] + _MIN_SCALE**2, scale[0, 1], scale[1, 1] + _MIN_SCALE**2
        # The chance of contact at the mean, which falls as the forecast spreads out.
        peak = 1 - math.exp(-((radii[n] + width) ** 2) / (6.4 * math.sqrt(row[XX] * row[YY] - row[XY] ** 2)))
        row[TOUCH], row[IMPACT] = touch * peak * weights[n, step], peak * weights[n, step]
    return people


@compiled
def _zones(means: Floats, spaces: Floats, weights: Floats, dt: float, lead: float) -> Floats:
    """A zone round each person, centred ahead so that the robot passes behind; and one between two of a group."""
    count, steps = len(means) * (weights.sum() > 0), means.shape[1]
    later = min(round(1.0 / dt), steps - 1)
    velocities = (means[:, later] - means[:, 0]) / (max(later, 1) * dt)
    zones, found = np.empty((steps, count * (count + 1) // 2, 4)), 0
    for one in range(count):
        for other in range(one + 1):
            apart = length(means[one, 0, 0] - means[other, 0, 0], means[one, 0, 1] - means[other, 0, 1])
            relative = length(velocities[one, 0] - velocities[other, 0], velocities[one, 1] - velocities[other, 1])
            if one != other and not (0 < apart < _GROUP_DISTANCE and relative < _GROUP_VELOCITY):
                continue
            for step in range(steps):
                zone = zones[step, found]
                for axis in range(2):
                    zone[axis] = (means[one, step, axis] + means[other, step, axis]) / 2 + lead * velocities[one, axis]
                zone[2] = spaces[one] if one == other else apart / 2 + 0.3
                zone[3] = weights[one] * (1.0 if one == other else _GROUP_WEIGHT)
            found += 1
    return zones[:, :found].copy()
