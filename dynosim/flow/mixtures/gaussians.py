"""Semi-wrapped Gaussians: heading is wrapped around the circle, and speed is truncated at zero.

A mixture is an array with one row per component, in the columns named here.
"""

import math

from dynosim.core.arrays import Floats, compiled
from dynosim.core.geometry import wrap

# HH, HS and SS are the covariance of heading and speed. DX and DY are the mean offset of the component's samples
# from the cell's centre, in metres.
WEIGHT, HEADING, SPEED, HH, HS, SS, DX, DY = range(8)
COLUMNS = 8


@compiled
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@compiled
def _windings(variance: float) -> int:
    """The number of full turns to each side that covers five sigmas."""
    return min(max(math.ceil((5.0 * math.sqrt(variance) - math.pi) / math.tau), 0), 50)


@compiled
def density(mixture: Floats, heading: float, speed: float) -> float:
    """Equations 1 and 2 of Zhu et al. (Rheos' 2 and 3), renormalised for the truncation at zero speed."""
    total = 0.0
    for k in range(len(mixture)):
        hh, hs, ss = mixture[k, HH], mixture[k, HS], mixture[k, SS]
        determinant, d_speed, turns = hh * ss - hs * hs, speed - mixture[k, SPEED], _windings(hh)
        value = 0.0
        for winding in range(-turns, turns + 1):
            d_heading = wrap(heading - mixture[k, HEADING]) + math.tau * winding
            value += math.exp(-0.5 * (ss * d_heading**2 - 2 * hs * d_heading * d_speed + hh * d_speed**2) / determinant)
        positive_mass = _normal_cdf(mixture[k, SPEED] / math.sqrt(ss))
        total += mixture[k, WEIGHT] * value / (math.tau * math.sqrt(determinant) * positive_mass)
    return total


@compiled
def heading_density(mixture: Floats, heading: float) -> float:
    """The density with speed integrated out, from zero up."""
    total = 0.0
    for k in range(len(mixture)):
        hh, hs, ss, speed = mixture[k, HH], mixture[k, HS], mixture[k, SS], mixture[k, SPEED]
        value, turns = 0.0, _windings(hh)
        for winding in range(-turns, turns + 1):
            d_heading = wrap(heading - mixture[k, HEADING]) + math.tau * winding
            if d_heading**2 < 60 * hh:  # beyond this, the term is below 1e-13
                positive_mass = _normal_cdf((speed + hs / hh * d_heading) / math.sqrt(ss - hs * hs / hh))
                value += math.exp(-0.5 * d_heading**2 / hh) * positive_mass
        if value:
            total += mixture[k, WEIGHT] * value / (math.sqrt(math.tau * hh) * _normal_cdf(speed / math.sqrt(ss)))
    return total


@compiled
def mean_direction(mixture: Floats) -> tuple[float, float]:
    """The expected unit vector of the heading: shorter where headings vary more."""
    x, y = 0.0, 0.0
    for k in range(len(mixture)):
        resultant = mixture[k, WEIGHT] * math.exp(-0.5 * mixture[k, HH])
        x, y = x + resultant * math.cos(mixture[k, HEADING]), y + resultant * math.sin(mixture[k, HEADING])
    return x, y
