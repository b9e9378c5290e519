"""Passive safety (Maček et al., 2008): the robot's speed is limited so that it can stop before any contact.

People may follow their forecast, stop early, or deviate from it. An unseen person may step out of any occlusion.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Floats, compiled, inlined
from dynosim.core.dynamics import Limits
from dynosim.core.geometry import length
from dynosim.core.records import Tracks
from dynosim.planners.base import PlannerContext
from dynosim.planners.settings import PredictiveSettings
from dynosim.world.footprint import Footprint, gap_to_point

_ENFORCED_TIME = 2.0  # s at the start of each plan to which the rule applies
_OCCLUSION_TIME = 0.6  # s for which it applies to occlusions; by then the lidar sees further round the corner
_BRAKING_FACTOR = 0.85  # of the maximum deceleration; the rest covers error in the measured speed
_PERSON_DECELERATION = 3.0  # m/s², the hardest that a person brakes
_POSITION_SIGMAS, _MAX_POSITION_MARGIN = 1.0, 0.2  # of a track's position added to the gap, and the cap in m
_VELOCITY_SIGMAS, _MAX_VELOCITY_MARGIN = 0.5, 0.5  # of its velocity added to the gap's growth, and the cap in m/s
_HIDDEN_RADIUS = 0.2  # m, of a person who may be hidden
_DETECTION_DELAY = 0.1  # s for which someone walks in view before they are tracked
_CHECKS = 4  # points along the braking path
_REAR_VIEW = 5.5  # rad; with a narrower field of view the robot cannot see behind itself
_FAR_AWAY = 1e9  # m, a position that disables a row


class Hazards(NamedTuple):
    people: Floats  # (steps, N, 6): x, y, vx, vy, the gap to keep from that point, and the speed at which it grows
    body: Footprint
    braking: float
    turn_braking: float
    reaction: float  # seconds before it begins to brake
    may_reverse: bool


def knows_walls_behind(context: PlannerContext) -> bool:
    return context.has_floor_plan or context.sensors.lidar.field_of_view > _REAR_VIEW


def no_hazards(body: Footprint, may_reverse: bool) -> Hazards:
    return Hazards(np.empty((0, 0, 6)), body, 1.0, 1.0, 0.0, may_reverse)


def find_hazards(
    people: Tracks,
    means: Floats,
    occlusions: Floats,
    pose: Floats,
    context: PlannerContext,
    body: Footprint,
    settings: PredictiveSettings,
    caution: float,
) -> Hazards:
    """`means` (N, H, 2) is the forecast at the planner's steps. `occlusions` (M, 2) may hide a person."""
    robot, sensors, dt = context.robot, context.sensors, context.dt
    braking, turn_braking = (
        _BRAKING_FACTOR * (limit or 1e3) for limit in (robot.max_acceleration, robot.max_turn_acceleration)
    )
    reaction = dt + robot.velocity_lag / 2
    steps = min(math.ceil(_ENFORCED_TIME / dt), means.shape[1]) if settings.halting else 0
    rows: Floats = np.empty((steps, 0, 6))
    # A robot that stops instantly need not slow for visible people, and dodges them better at speed.
    if robot.max_acceleration or robot.velocity_lag or robot.command_delay or sensors.latency:
        sigmas = np.sqrt(np.abs(np.einsum("nii->ni", people.covariances).reshape(-1, 2, 2).mean(axis=2)))
        gaps = (
            people.radii
            + settings.margin_at(caution)
            + caution * np.minimum(_POSITION_SIGMAS * sigmas[:, 0], _MAX_POSITION_MARGIN)
        )
        growths = caution * (settings.stray_speed + np.minimum(_VELOCITY_SIGMAS * sigmas[:, 1], _MAX_VELOCITY_MARGIN))
        paths = np.concatenate([people.positions[:, None], means[:, :steps]], axis=1)
        stop_time = reaction + robot.max_speed / braking
        rows = _within_reach(paths, gaps, growths, pose, body.radius, robot.max_speed, stop_time, dt)
    if len(occlusions) and steps:
        delay = _DETECTION_DELAY + sensors.latency + robot.command_delay
        hidden = np.zeros((steps, len(occlusions), 6))
        hidden[..., :2], hidden[..., 4:] = (
            occlusions,
            (_HIDDEN_RADIUS + caution * settings.hidden_speed * delay, caution * settings.hidden_speed),
        )
        hidden[math.ceil(_OCCLUSION_TIME / dt) :, :, 0] = _FAR_AWAY
        rows = np.concatenate([rows, hidden], axis=1)
    view = sensors.lidar.field_of_view if sensors.detector == "lidar" else sensors.field_of_view
    return Hazards(rows, body, braking, turn_braking, reaction, view > _REAR_VIEW and knows_walls_behind(context))


@compiled
def _within_reach(
    paths: Floats, gaps: Floats, growths: Floats, pose: Floats, radius: float, speed: float, stop_time: float, dt: float
) -> Floats:
    steps = paths.shape[1] - 1
    rows, count = np.empty((steps, len(paths), 6)), 0
    for person in range(len(paths)):
        is_near = False
        for step in range(steps):
            x, y = paths[person, step, 0], paths[person, step, 1]
            later = min(step + 3, steps)
            span = (later - step) * dt
            vx, vy = (paths[person, later, 0] - x) / span, (paths[person, later, 1] - y) / span
            for column, value in enumerate((x, y, vx, vy, gaps[person], growths[person])):
                rows[step, count, column] = value
            reach = speed * step * dt + (speed + length(vx, vy) + growths[person]) * stop_time
            is_near |= length(x - pose[0], y - pose[1]) < radius + gaps[person] + reach
        count += is_near
    return rows[:, :count].copy()


@inlined
def limit_for_stopping(
    limits: Limits,
    hazards: Hazards,
    step: int,
    pose: tuple[float, float, float],
    wanted: tuple[float, float],
    slowest: tuple[float, float],
) -> tuple[float, float]:
    """The control nearest to `wanted`, between it and the hardest braking, after which the robot can stop in time."""
    a, b = wanted
    if not (limits.holonomic or hazards.may_reverse) and a < 0:
        wanted = a, b = max(a, min(slowest[0], 0.0)), b
    if step >= len(hazards.people):
        return a, b
    for part in (1.0, 2 / 3, 1 / 3, 0.0):
        a = slowest[0] + part * (wanted[0] - slowest[0])
        if limits.holonomic or hazards.body.swing:  # turning a disc cannot cause contact
            b = slowest[1] + part * (wanted[1] - slowest[1])
        if limits.turning_radius:
            b = min(max(b, -abs(a) / limits.turning_radius), abs(a) / limits.turning_radius)
        vx, vy, omega = (a, b, 0.0) if limits.holonomic else (a * math.cos(pose[2]), a * math.sin(pose[2]), b)
        if not part or can_stop(hazards, step, pose[0], pose[1], pose[2], vx, vy, omega):
            break
    return a, b


@inlined
def can_stop(
    hazards: Hazards, step: int, x: float, y: float, heading: float, vx: float, vy: float, omega: float
) -> bool:
    """Whether the robot can hold this motion for its reaction time and brake, without moving into anyone."""
    people, body, speed = hazards.people, hazards.body, length(vx, vy)
    braking_time = max(speed / hazards.braking, abs(omega) / hazards.turn_braking if body.swing else 0.0, 1e-6)
    stop_time, run = hazards.reaction + braking_time, hazards.reaction + braking_time / 2
    for person in range(people.shape[1]):
        dx, dy = people[step, person, 0] - x, people[step, person, 1] - y
        wx, wy, gap, growth = (
            people[step, person, 2],
            people[step, person, 3],
            people[step, person, 4],
            people[step, person, 5],
        )
        # A quick test first: each of the two paths lies within a disc about its midpoint.
        distance = length(dx + (wx * stop_time - vx * run) / 2, dy + (wy * stop_time - vy * run) / 2)
        person_speed = length(wx, wy)
        if distance > body.radius + gap + (growth + person_speed / 2) * stop_time + speed * run / 2:
            continue
        for check in range(1, _CHECKS + 1):
            time = stop_time * check / _CHECKS
            driven = time - max(time - hazards.reaction, 0.0) ** 2 / (2 * braking_time)
            turn = omega * driven
            bend = min(max(turn / 2, -0.7), 0.7)
            own_x, own_y = driven * (vx - bend * vy), driven * (vy + bend * vx)
            slowing = min(time, person_speed / _PERSON_DECELERATION)
            min_walked = slowing - _PERSON_DECELERATION * slowing**2 / (2 * max(person_speed, 1e-9))
            walked = min(max(((own_x - dx) * wx + (own_y - dy) * wy) / max(person_speed**2, 1e-9), min_walked), time)
            at_x, at_y = dx + walked * wx, dy + walked * wy
            required = gap + growth * time
            if length(at_x - own_x, at_y - own_y) > body.radius + required:
                continue
            clearance, nx, ny, lever = gap_to_point(body, own_x, own_y, heading + turn, at_x, at_y)
            if clearance < required:
                if nx * (vx - 2 * bend * vy) + ny * (vy + 2 * bend * vx) + lever * omega < -1e-3:
                    return False
                if clearance < gap:  # the person is overtaking, so braking would cause contact sooner
                    break
    return True
