"""The cost per metre of moving through a flow map, from 0 (with the flow) to 2 (against it).

The upstream and Down-the-CLiFF costs are those of Swaminathan et al., 2018.
"""

import math
from typing import Literal

import numpy as np

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import wrap
from dynosim.flow.lookup import Lookup, component_buffer, components_at
from dynosim.flow.mixtures.gaussians import HEADING, HH, HS, SPEED, SS, WEIGHT, mean_direction

Cost = Literal["upstream", "cliff", "intensity"]

UNKNOWN_COST = 0.5  # the cost where nothing was observed; at 0, routes would follow the walls against the flow
_UNVISITED_COST = 4.0  # added where nobody walks on a well-observed map; more than going against a stream
_WELL_OBSERVED = 7000.0  # decayed observations in the whole map at which half of `_UNVISITED_COST` applies
_MAX_MAHALANOBIS = 10.0  # distances are capped here, and scaled to the range of the upstream cost
_GRID_HEADING_VARIANCE = (math.pi / 8) ** 2  # rad²: an 8-connected path can be this far from the flow's heading


def per_metre(flow: Lookup, cost: Cost, points: Floats, headings: Floats, max_speed: float = math.inf) -> Floats:
    """The cost at each point for each heading, shaped (points, headings)."""
    base, drift_x, drift_y, mass = upstream(flow, points).T[..., None]
    if cost == "cliff":
        costs = _down_the_cliff(flow, points, headings, float(max_speed))
    elif cost == "upstream":
        costs = (base - drift_x * np.cos(headings) - drift_y * np.sin(headings)).clip(0.0)
    else:
        busy = np.percentile(upstream(flow, flow.centres)[:, 3], 90) if len(flow.centres) else 1.0
        costs = np.minimum(mass / max(busy, 1e-9), 2.0).repeat(len(headings), axis=1)
    return np.asarray(costs + _unvisited_cost(flow) * (flow.background / (mass + flow.background)) ** 2)


def _unvisited_cost(flow: Lookup) -> float:
    """Near 0 on a sparse map, where empty means unobserved. On a well-observed map, empty means avoided."""
    evidence = (float(flow.masses.sum()) / _WELL_OBSERVED) ** 4
    return _UNVISITED_COST * evidence / (1 + evidence)


@compiled
def upstream(flow: Lookup, points: Floats) -> Floats:
    """Rows of base, drift (x, y) and observations. Going along the unit vector u costs base − drift · u."""
    terms, components = np.empty((len(points), 4)), component_buffer()
    for i in range(len(points)):
        count, confidence, terms[i, 3], _ = components_at(flow, points[i, 0], points[i, 1], components)
        x, y = mean_direction(components[:count])
        terms[i, 0] = confidence + (1 - confidence) * UNKNOWN_COST
        terms[i, 1], terms[i, 2] = confidence * x, confidence * y
    return terms


@compiled
def _down_the_cliff(flow: Lookup, points: Floats, headings: Floats, max_speed: float) -> Floats:
    """Assumes that the robot matches each component's speed, up to `max_speed`."""
    costs, components = np.empty((len(points), len(headings))), component_buffer()
    for i in range(len(points)):
        count, confidence, _, _ = components_at(flow, points[i, 0], points[i, 1], components)
        for j in range(len(headings)):
            distance = 0.0
            for k in range(count):
                hh, hs, ss = components[k, HH] + _GRID_HEADING_VARIANCE, components[k, HS], components[k, SS]
                dh, ds = wrap(headings[j] - components[k, HEADING]), min(max_speed - components[k, SPEED], 0.0)
                squared = (ss * dh**2 - 2 * hs * dh * ds + hh * ds**2) / (hh * ss - hs * hs)
                distance += components[k, WEIGHT] * min(math.sqrt(squared), _MAX_MAHALANOBIS)
            costs[i, j] = confidence * 2 * distance / _MAX_MAHALANOBIS + (1 - confidence) * UNKNOWN_COST
    return costs
