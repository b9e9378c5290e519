"""Passive safety (Maček et al., 2008): the robot goes no faster than lets it be at rest before it could touch anyone.

People may follow their forecast, stop short of it, or stray from it. Someone unseen may step out of any shadow.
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

_GOVERNED_FOR = 2.0  # seconds of each plan
_SHADOWS_FOR = 0.6  # seconds; by then it will see further round the corner
_BRAKING = 0.85  # the share of its deceleration that it counts on
_STOPPING_SHORT = 3.0  # m/s², the hardest that a person brakes
_SIGMAS, _MOST_DOUBT = 1.0, 0.2  # of a track's position, and the metres that this may come to
_VELOCITY_SIGMAS, _MOST_VELOCITY_DOUBT = 0.5, 0.5
_HIDDEN_RADIUS = 0.2
_NOTICING = 0.1  # seconds for which someone walks in view before they are taken for a walker
_CHECKS = 4  # along the way to rest
_REAR_VIEW = 5.5  # radians: with a narrower view it cannot see whom it would back into
_NOWHERE = 1e9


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
    shadows: Floats,
    pose: Floats,
    context: PlannerContext,
    body: Footprint,
    settings: PredictiveSettings,
    caution: float,
) -> Hazards:
    """`means` (N, H, 2) are the forecast on the planner's steps, and `shadows` (M, 2) where someone may be hidden."""
    robot, sensors, dt = context.robot, context.sensors, context.dt
    braking, turn_braking = (_BRAKING * (most or 1e3) for most in (robot.max_acceleration, robot.max_turn_acceleration))
    reaction = dt + robot.velocity_lag / 2
    steps = min(math.ceil(_GOVERNED_FOR / dt), means.shape[1]) if settings.halting else 0
    rows: Floats = np.empty((steps, 0, 6))
    # A robot that can stop at once for whoever it sees would only spoil its dodging by slowing.
    if robot.max_acceleration or robot.velocity_lag or robot.command_delay or sensors.latency:
        doubts = np.sqrt(np.abs(np.einsum("nii->ni", people.covariances).reshape(-1, 2, 2).mean(axis=2)))
        gaps = people.radii + settings.margin_at(caution) + caution * np.minimum(_SIGMAS * doubts[:, 0], _MOST_DOUBT)
        strays = caution * (settings.stray_speed + np.minimum(_VELOCITY_SIGMAS * doubts[:, 1], _MOST_VELOCITY_DOUBT))
        paths = np.concatenate([people.positions[:, None], means[:, :steps]], axis=1)
        to_rest = reaction + robot.max_speed / braking
        rows = _within_reach(paths, gaps, strays, pose, body.radius, robot.max_speed, to_rest, dt)
    if len(shadows) and steps:
        unnoticed = _NOTICING + sensors.latency + robot.command_delay
        hidden = np.zeros((steps, len(shadows), 6))
        hidden[..., :2], hidden[..., 4:] = (
            shadows,
            (_HIDDEN_RADIUS + caution * settings.hidden_speed * unnoticed, caution * settings.hidden_speed),
        )
        hidden[math.ceil(_SHADOWS_FOR / dt) :, :, 0] = _NOWHERE
        rows = np.concatenate([rows, hidden], axis=1)
    view = sensors.lidar.field_of_view if sensors.detector == "lidar" else sensors.field_of_view
    return Hazards(rows, body, braking, turn_braking, reaction, view > _REAR_VIEW and knows_walls_behind(context))


@compiled
def _within_reach(
    paths: Floats, gaps: Floats, strays: Floats, pose: Floats, radius: float, speed: float, to_rest: float, dt: float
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
            for column, value in enumerate((x, y, vx, vy, gaps[person], strays[person])):
                rows[step, count, column] = value
            reach = speed * step * dt + (speed + length(vx, vy) + strays[person]) * to_rest
            is_near |= length(x - pose[0], y - pose[1]) < radius + gaps[person] + reach
        count += is_near
    return rows[:, :count].copy()


@inlined
def governed(
    limits: Limits,
    hazards: Hazards,
    step: int,
    pose: tuple[float, float, float],
    wanted: tuple[float, float],
    slowest: tuple[float, float],
) -> tuple[float, float]:
    """The control nearest to `wanted`, on the way to the hardest braking, after which it can still halt in time."""
    a, b = wanted
    if not (limits.holonomic or hazards.may_reverse) and a < 0:
        wanted = a, b = max(a, min(slowest[0], 0.0)), b
    if step >= len(hazards.people):
        return a, b
    for share in (1.0, 2 / 3, 1 / 3, 0.0):
        a = slowest[0] + share * (wanted[0] - slowest[0])
        if limits.holonomic or hazards.body.swing:  # a disc may turn as it likes
            b = slowest[1] + share * (wanted[1] - slowest[1])
        if limits.turning_radius:
            b = min(max(b, -abs(a) / limits.turning_radius), abs(a) / limits.turning_radius)
        vx, vy, omega = (a, b, 0.0) if limits.holonomic else (a * math.cos(pose[2]), a * math.sin(pose[2]), b)
        if not share or can_halt(hazards, step, pose[0], pose[1], pose[2], vx, vy, omega):
            break
    return a, b


@inlined
def can_halt(
    hazards: Hazards, step: int, x: float, y: float, heading: float, vx: float, vy: float, omega: float
) -> bool:
    """Whether it can hold this motion until it reacts, and brake, without moving into anyone's reach."""
    people, body, speed = hazards.people, hazards.body, length(vx, vy)
    braking_time = max(speed / hazards.braking, abs(omega) / hazards.turn_braking if body.swing else 0.0, 1e-6)
    to_rest, run = hazards.reaction + braking_time, hazards.reaction + braking_time / 2
    for person in range(people.shape[1]):
        dx, dy = people[step, person, 0] - x, people[step, person, 1] - y
        wx, wy, gap, stray = (
            people[step, person, 2],
            people[step, person, 3],
            people[step, person, 4],
            people[step, person, 5],
        )
        # Both ways lie within discs about their middles.
        apart = length(dx + (wx * to_rest - vx * run) / 2, dy + (wy * to_rest - vy * run) / 2)
        pace = length(wx, wy)
        if apart > body.radius + gap + (stray + pace / 2) * to_rest + speed * run / 2:
            continue
        for check in range(1, _CHECKS + 1):
            time = to_rest * check / _CHECKS
            driven = time - max(time - hazards.reaction, 0.0) ** 2 / (2 * braking_time)
            turn = omega * driven
            bend = min(max(turn / 2, -0.7), 0.7)
            own_x, own_y = driven * (vx - bend * vy), driven * (vy + bend * vx)
            slowing = min(time, pace / _STOPPING_SHORT)
            least = slowing - _STOPPING_SHORT * slowing**2 / (2 * max(pace, 1e-9))
            walked = min(max(((own_x - dx) * wx + (own_y - dy) * wy) / max(pace**2, 1e-9), least), time)
            at_x, at_y = dx + walked * wx, dy + walked * wy
            needed = gap + stray * time
            if length(at_x - own_x, at_y - own_y) > body.radius + needed:
                continue
            room, nx, ny, lever = gap_to_point(body, own_x, own_y, heading + turn, at_x, at_y)
            if room < needed:
                if nx * (vx - 2 * bend * vy) + ny * (vy + 2 * bend * vx) + lever * omega < -1e-3:
                    return False
                if room < gap:  # they catch it up, and braking would only bring that on
                    break
    return True
