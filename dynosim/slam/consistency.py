"""Checks the scans against the odometry, to find a wrong mounting of the laser, or odometry that is frozen or scaled.

The laser's motion between keyframes comes from scan matching alone. A linear fit to the odometry's motion then gives
the mounting and the odometry's scales, as in hand-eye calibration. Planar vectors are complex numbers here.
"""

import cmath
import math
from collections import deque
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import drive, wrap
from dynosim.core.records import Observation, Scan
from dynosim.formats.logs.robot_log import Mounting
from dynosim.slam.mapping.icp import IcpSettings, Match, align
from dynosim.slam.mapping.surfels import WEIGHT, build_index, extract_surfels
from dynosim.world.sensor_settings import SensorSettings

_STEP_DISTANCE, _STEP_ANGLE = 0.15, 0.12  # metres and radians of odometry between keyframes; ICP converges from there
_STEP_TIME = 0.29  # seconds between keyframes at most, since frozen odometry reports no motion
_MAX_STEP_TIME = 1.5  # seconds; scans that are further apart are not compared
_REST = 2.0  # seconds between steps once the scans and the odometry agree, to save time
_MAX_STEPS = 5000  # that are kept, which bounds the memory and the time of a fit
_MAX_BEAMS = 360  # more take time and add little
_MAX_RANGE = 20.0  # metres; a small tilt moves returns from further away
_MIN_SURFELS = 15  # fewer may all be on one group of people
_MIN_FIT, _GOOD_FIT = 0.6, 0.85  # shares of a scan on the keyframe: to use a match, and to try no other guess
_GUESS_COVARIANCE = np.diag([0.2, 0.2, 0.05]) ** 2  # m², rad²; wide, so that the guess does not bias the match

_MIN_SIGMAS = np.array([0.01, 0.01, 0.007])  # metres and radians; errors of a match that its information leaves out
_SLIP = np.array([[0.1, 0.05], [0.04, 0.05], [0.05, 0.15]])  # sigmas of x, y and heading, per metre and per radian
_TIMING_SIGMA = 0.05  # seconds between the clocks of the laser and the odometry
_OUTLIER = 12.0  # χ² at which a step's cost is capped, so that no single step decides
_MIN_EVIDENCE = 28.0  # of capped χ² against the stated mounting and scales; takes at least three steps
_RECENT_STEPS = 12  # the odometry has failed if three quarters of these are outliers, and no fit explains them
_MIN_OUTLIERS = 4  # of those, while there are fewer
_MIN_BIAS = 0.7  # their mean error over their mean absolute error; a laser that sees the ground errs both ways
_AGREED_STEPS = 8  # steps that drive, and as many that turn, after which agreement is established

# What mapping tolerates. Smaller errors are common on real robots.
_YAW_TOLERANCE = math.radians(10)
_PLACE_TOLERANCE = 0.25  # metres
_SCALE_TOLERANCE = 1.3  # a factor, either way

# The fit's parameters: the complex factor on the translation, the laser's complex offset, and the factor on the turn.
_STATED = np.array([1.0, 0.0, 0.0, 0.0, 1.0])
_PRIOR_INFORMATION = np.diag([1.0, 1.0, 4.0, 4.0, 1.0])  # sigmas of 1, and of 0.5 m for the offset


@dataclass(frozen=True, slots=True)
class Disagreement:
    """How the scans contradict the odometry."""

    kind: Literal["mounting", "odometry"]
    description: str  # a clause for a message, such as "the laser seems to be turned by 180°"
    mounting: Mounting | None = None  # the mounting that fits, if the kind is "mounting"


class _Step(NamedTuple):
    """The laser's motion from one keyframe to the next, as x, y and heading along the robot's stated axes."""

    by_odometry: Floats
    by_scans: Floats
    information: Floats  # (3, 3), of their difference; zero along a bare corridor


class _Keyframe(NamedTuple):
    time: float
    surfels: Floats  # about the laser
    velocity: Floats  # (3,), by odometry


class ConsistencyCheck:
    """Call `update` with each observation. `disagreement` is None until the scans contradict the odometry.

    `mounting` is the one with which the scans were made, by default `sensors.lidar.mount`. Once the two agree, it
    compares them only every few seconds, unless it is `thorough`.
    """

    def __init__(self, sensors: SensorSettings, mounting: Mounting | None = None, *, thorough: bool = False) -> None:
        self.disagreement: Disagreement | None = None
        self._mounting, self._noise = mounting or Mounting(*sensors.lidar.mount), sensors.noise
        self._icp = IcpSettings(sigma=max(1.5 * sensors.noise.lidar, 0.03))
        self._steps: deque[_Step] = deque(maxlen=_MAX_STEPS)
        self._outliers: deque[bool] = deque(maxlen=_RECENT_STEPS)
        self._rest = 0.0 if thorough else _REST
        self._keyframe: _Keyframe | None = None
        self._odometry = (0.0, 0.0, 0.0)  # the pose since the keyframe
        self._time = self._rest_until = -math.inf
        self._last_motion: Floats = np.zeros(3)
        self._origin = 0j
        self._drives = self._turns = self._unjudged = 0

    @property
    def compared(self) -> bool:
        """Whether it has seen enough motion for the lack of a disagreement to mean something."""
        return len(self._steps) >= _AGREED_STEPS

    def update(self, observation: Observation) -> None:
        time, motion, scan = observation.time, observation.odometry, observation.scan
        dt, self._time = time - self._time, time
        if motion is None or time < self._rest_until:
            self._keyframe = None
            return
        last = self._keyframe
        if last is not None:
            x, y, turn = self._odometry = drive(*self._odometry, motion.v, motion.lateral, motion.omega, dt)
            if math.hypot(x, y) < _STEP_DISTANCE and abs(turn) < _STEP_ANGLE and time - last.time < _STEP_TIME:
                return
        if scan is None:
            return
        self._origin = complex(*scan.origin)
        self._keyframe = _Keyframe(time, self._surfels(scan), np.array([motion.v, motion.lateral, motion.omega]))
        if last is not None and time - last.time < _MAX_STEP_TIME:
            if step := self._measure(last, self._keyframe, dt):
                self._add(step)
            if min(self._drives, self._turns) >= _AGREED_STEPS and not (self.disagreement or self._outliers[-1]):
                self._rest_until = time + self._rest
        self._odometry = (0.0, 0.0, 0.0)

    def _surfels(self, scan: Scan) -> Floats:
        """Only those of objects that are wider than a person."""
        stride = max(len(scan.ranges) // _MAX_BEAMS, 1)
        points = Scan(scan.bearings[::stride], scan.ranges[::stride]).points()
        surfels = extract_surfels(points, 0.0, 0.0, _MAX_RANGE, max(1.25 * self._noise.lidar, 0.02))
        return surfels.compress(surfels[:, WEIGHT] >= 1, axis=0)

    def _measure(self, first: _Keyframe, second: _Keyframe, dt: float) -> _Step | None:
        x, y, turn = self._odometry
        shift = complex(x, y) + (cmath.exp(1j * turn) - 1) * self._origin
        by_odometry = np.array([shift.real, shift.imag, turn])
        match = self._match(first.surfels, second.surfels, by_odometry)
        if match is None:
            return None
        self._last_motion = match.pose
        sigmas = (
            _MIN_SIGMAS + _SLIP @ (abs(shift), abs(turn)) + _TIMING_SIGMA * np.abs(second.velocity - first.velocity)
        )
        white = np.array([self._noise.speed, 0.0, self._noise.turn_rate]) ** 2 * dt * (second.time - first.time)
        information = np.linalg.solve(np.eye(3) + match.information * (sigmas**2 + white), match.information)
        return _Step(by_odometry, match.pose, information)

    def _match(self, reference: Floats, surfels: Floats, by_odometry: Floats) -> Match | None:
        """The odometry is only the first guess. Others are its turn either way, and the last step again."""
        if min(len(reference), len(surfels)) < _MIN_SURFELS:
            return None
        target, turn = (reference, build_index(reference)), by_odometry * (0, 0, 1)
        best = align(surfels, target, by_odometry, _GUESS_COVARIANCE, self._icp)
        for guess in (self._last_motion, -turn, turn):
            if best.fit >= _GOOD_FIT:
                break
            match = align(surfels, target, guess, _GUESS_COVARIANCE, self._icp)
            best = match if match.fit > best.fit + 0.05 else best
        return best if best.fit >= _MIN_FIT else None

    def _add(self, step: _Step) -> None:
        """Keep a step in which the scans could show motion, and judge again whenever there are 10% more."""
        if max(motion @ step.information @ motion for motion in step[:2]) < _OUTLIER / 2:
            return
        self._steps.append(step)
        self._drives += math.hypot(*step.by_scans[:2]) > _STEP_DISTANCE / 2
        self._turns += abs(step.by_scans[2]) > _STEP_ANGLE / 2
        error, was_failing = step.by_scans - step.by_odometry, self._is_failing()
        self._outliers.append(bool(error @ step.information @ error > _OUTLIER))
        self._unjudged += 1
        if self._unjudged > len(self._steps) // 10 or self._is_failing() != was_failing:
            self._unjudged, self.disagreement = 0, self._judge()

    def _is_failing(self) -> bool:
        return sum(self._outliers) >= max(_MIN_OUTLIERS, 0.75 * len(self._outliers))

    def _judge(self) -> Disagreement | None:
        odometry, scans, information = map(np.array, zip(*self._steps, strict=True))
        cost = _costs(scans - odometry, information).sum()
        if cost < _MIN_EVIDENCE:
            return None
        fit = min((_fit(odometry, scans, information, mirrored) for mirrored in (False, True)), key=lambda f: f.cost)
        fits = cost - fit.cost > max(_MIN_EVIDENCE, fit.cost / 4) and fit.cost < len(scans) * _OUTLIER / 2
        if fits and (found := _interpret(fit, self._origin, self._mounting)):
            return found
        if not self._is_failing():
            return None
        recent = slice(-len(self._outliers), None)
        errors = (scans - odometry)[recent]
        if np.linalg.norm(errors.sum(axis=0)) < _MIN_BIAS * np.linalg.norm(errors, axis=1).sum():
            return None
        frozen = np.abs(odometry[recent]).sum() < 0.4 * np.abs(scans[recent]).sum()
        problem = "stands still while the scans move" if frozen else "fits the scans with no mounting of the laser"
        return Disagreement("odometry", f"the odometry {problem}")


class _Fit(NamedTuple):
    parameters: Floats  # as in `_STATED`
    sigmas: Floats
    mirrored: bool
    cost: float


def _costs(errors: Floats, information: Floats) -> Floats:
    return np.minimum(np.einsum("ni,nij,nj->n", errors, information, errors), _OUTLIER)  # type: ignore[no-any-return]


def _fit(odometry: Floats, scans: Floats, information: Floats, mirrored: bool) -> _Fit:
    """Reweighted least squares: shift by scans = factor × shift by odometry + (exp(i turn) − 1) × offset."""
    if mirrored:
        flip = np.array([1.0, -1.0, -1.0])
        scans, information = scans * flip, information * np.outer(flip, flip)
    shift, lever = odometry[:, :2] @ [1, 1j], np.exp(1j * scans[:, 2]) - 1
    columns = np.column_stack([shift, 1j * shift, lever, 1j * lever])
    design = np.zeros((len(scans), 3, 5))
    design[:, 0, :4], design[:, 1, :4], design[:, 2, 4] = columns.real, columns.imag, odometry[:, 2]
    weighted = design.mT @ information
    normal, right = weighted @ design, (weighted @ (scans - design @ _STATED)[..., None])[..., 0]
    weights = np.ones(len(scans))
    for _ in range(5):
        covariance = np.linalg.inv(_PRIOR_INFORMATION + np.tensordot(weights, normal, 1))
        parameters = _STATED + covariance @ (weights @ right)
        errors = scans - design @ parameters
        weights = 1 / (1 + np.einsum("ni,nij,nj->n", errors, information, errors) / _OUTLIER) ** 2
    # A negative factor on the turn belongs to the other fit. A mirror image needs one more step of evidence.
    cost = math.inf if parameters[4] < 0 else float(_costs(errors, information).sum()) + mirrored * _OUTLIER
    return _Fit(parameters, np.sqrt(covariance.diagonal()), mirrored, cost)


def _interpret(fit: _Fit, origin: complex, stated: Mounting) -> Disagreement | None:
    """Only an error that exceeds its tolerance by its own sigma counts."""
    factor, offset, turn_factor = complex(*fit.parameters[:2]), complex(*fit.parameters[2:4]), fit.parameters[4]
    factor_sigma, offset_sigma = fit.sigmas[:2].max(), fit.sigmas[2:4].max()
    for noun, scale, sigma in (("distance", abs(factor), factor_sigma), ("turn", turn_factor, fit.sigmas[4])):
        if not 1 / _SCALE_TOLERANCE - 2 * sigma < scale < _SCALE_TOLERANCE + 2 * sigma:
            size = (
                f"{1 / scale:.2g} times the {noun} that the scans show" if scale > 0.05 else f"a {noun}, the scans none"
            )
            return Disagreement("odometry", f"the odometry reports {size}")
    yaw = -cmath.phase(factor)
    place = (factor * origin + offset) * cmath.exp(1j * yaw)
    turned = abs(yaw) > _YAW_TOLERANCE + fit.sigmas[1]
    place = place if abs(place - origin) > 2 * offset_sigma else origin
    moved = abs(place - origin) > _PLACE_TOLERANCE + offset_sigma
    if not (fit.mirrored or turned or moved):
        return None
    corrected = wrap(yaw + (-stated.yaw if fit.mirrored else stated.yaw))
    change = math.degrees(wrap(corrected - stated.yaw))
    faults = {
        "the other way up": fit.mirrored,
        f"turned by {abs(change):.0f}°": abs(change) > math.degrees(_YAW_TOLERANCE),
        f"{abs(place - origin):.1f} m from its stated place": moved,
    }
    description = "the laser seems to be " + " and ".join(text for text, found in faults.items() if found)
    return Disagreement(
        "mounting", description, Mounting(place.real, place.imag, corrected, stated.upside_down != fit.mirrored)
    )
