"""Attitudes to the robot: distracted, absorbed, curious or wary. They change velocities, so suit any crowd model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynosim.agents.bodies import gaps_to_robots
from dynosim.agents.settings import CrowdSettings, ShareSampler
from dynosim.core import seeds
from dynosim.core.arrays import Floats, Records, compiled
from dynosim.core.geometry import distance_to_segment, length
from dynosim.core.records import RobotState
from dynosim.core.settings import draw
from dynosim.world.walls import Walls, clearance, line_is_clear
from dynosim.world.world import World

_NOTICE_CLEARANCE = 1.5  # metres between bodies, within which a distracted person's reaction time runs
_STAND_CLEARANCE = 0.5  # metres between bodies, when a curious person stands in front of the robot
_PASS_CLEARANCE = 0.25  # metres between bodies, when a curious person walks around the robot
_STAND_TOLERANCE = 0.25  # metres from the robot's line of travel, within which a curious person stops
_ONLOOKER_RADIUS = 1.2  # metres around the target spot; later arrivals stop behind anyone within it
_ATTITUDE_RANGE = 10.0  # metres; people further from the robot are skipped, to save time
_WARY_TIMEOUT = 2.0  # seconds without progress, after which a wary person passes close to the robot
_IGNORE_GAP_TIME = 6.0  # seconds for which that person then ignores the wary gap
_MAX_SPEED_FACTOR = 1.2  # times the preferred speed, while avoiding the robot

_LOOK_UP_CLEARANCE = 0.3  # metres between the robot and an absorbed person's path, within which they look up
_STARTLE_TIME = 0.3  # seconds from looking up until their step changes
_EVASION_TIME = 1.0  # seconds for which they evade; then the crowd model avoids the robot
_EVASION_ACCELERATION = 3.0  # m/s², which stops a walker within one step
_EVASION_BURST = 0.5  # seconds, about one step, for which that acceleration is planned
_EVASION_CLEARANCE = 0.15  # metres between bodies that count as a safe pass

_PLAN_STEP = 0.5  # seconds between the points of a person's plan
PLAN_TIMES = _PLAN_STEP * np.arange(7)  # seconds from now, of each point of a plan
_SWERVE_SPEEDS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2)  # m/s, the sizes of the velocity changes that are tried
_SWERVE_DIRECTIONS = 16  # tried for each size; more are smoother but slower
_PROXIMITY_WEIGHT = 8.0  # cost per metre too close; a velocity change of 1 m/s costs 1
_SPEED_CHANGE_WEIGHT = 1.5  # extra cost of a change along the path, since people prefer to step sideways
_CONSISTENCY_WEIGHT = 0.5  # cost of differing from the last swerve, which prevents oscillation


@dataclass(slots=True)
class Attitude:
    """One person's attitude. The defaults mean attentive: the crowd model alone avoids the robot."""

    reaction_time: float | None = None  # distracted, absorbed
    look_ahead: float | None = None  # absorbed
    curious_range: float = 0.0
    curious_time: float = 0.0
    gap: float = 0.0  # wary
    since: float = math.inf  # when the robot came near (distracted), or was first seen (absorbed, curious)
    last_swerve: Floats = field(default_factory=lambda: np.zeros(2))

    def notices(
        self, position: Floats, velocity: Floats, radius: float, robot: RobotState, world: World, time: float
    ) -> bool:
        """Whether the person is aware of the robot. Call this every tick."""
        if self.reaction_time is None:
            return True
        is_near = math.dist(position, robot.pose[:2]) < radius + robot.radius + _NOTICE_CLEARANCE
        if self.look_ahead is not None and not (is_near and self.since <= time):
            # Only the robot's position counts, not its velocity, so a moving robot leaves less time to react.
            from_path = distance_to_segment(*robot.pose[:2], *position, *(position + self.look_ahead * velocity))
            is_near = from_path < radius + robot.radius + _LOOK_UP_CLEARANCE and world.line_is_clear(
                position, robot.pose
            )
        self.since = min(self.since, time) if is_near else math.inf
        return time >= self.since + self.reaction_time

    def plan_approach(
        self, position: Floats, radius: float, speed: float, robot: RobotState, crowd: Floats, world: World, time: float
    ) -> Floats | None:
        """A curious person's plan to a spot in the robot's path, or None before and after their one visit.

        `crowd` holds everyone's position.
        """
        if not self.curious_range:
            return None
        if time >= self.since + self.curious_time:
            self.gap = _PASS_CLEARANCE  # the person stands right in front of the robot, and must walk around it
            return None
        centre = robot.pose[:2]
        if self.since > time and math.dist(position, centre) > self.curious_range:
            return None
        if not world.line_is_clear(position, centre):
            return None
        self.since, robot_speed = min(self.since, time), math.hypot(*robot.velocity)
        facing = np.array([math.cos(robot.pose[2]), math.sin(robot.pose[2])])
        forward = robot.velocity / robot_speed if robot_speed > 0.1 else facing
        nearest, ahead = radius + robot.radius + _STAND_CLEARANCE, float((position - centre) @ forward)
        spot = centre + forward * np.clip(ahead, nearest + 0.5 * robot_speed, nearest + 1.5 * robot_speed)
        is_there = nearest / 2 < ahead < nearest + 1.5 * robot_speed + _STAND_TOLERANCE
        is_there &= math.dist(position, centre + ahead * forward) < _STAND_TOLERANCE
        distance = max(math.dist(spot, position), 1e-9)
        nearer = crowd[np.hypot(*(crowd - spot).T) < min(distance - 1e-6, _ONLOOKER_RADIUS)]
        is_taken = (np.hypot(*(nearer - position).T) < 2 * radius + _STAND_CLEARANCE).any()
        stays = is_there or is_taken or not world.line_is_clear(position, spot, 0.8 * radius)
        speed = 0 if stays else min(speed, 1.5 * distance)
        return _straight_plan(position, (spot - position) / distance * speed, distance)

    def avoid(self, plan: Floats, radius: float, others: Floats, world: World) -> Floats:
        """The velocity along `plan`, changed to keep the distances in `others`. See `_swerve`."""
        self.last_swerve = _swerve(plan, radius, others, self.last_swerve, world.walls)
        velocity: Floats = (plan[1] - plan[0]) / PLAN_TIMES[1] + self.last_swerve
        return velocity


def _straight_plan(position: Floats, velocity: Floats, distance: float) -> Floats:
    """Positions at `PLAN_TIMES` along a straight line of length `distance`, but of at least one step."""
    duration = max(distance / max(math.hypot(*velocity), 1e-9), PLAN_TIMES[1])
    return position + np.minimum(PLAN_TIMES, duration)[:, None] * velocity


def _evade(body: Any, robot: RobotState, world: World, dt: float) -> None:
    """Brake or sidestep as hard as a person can, in the direction that leaves the widest gap, unless already safe."""
    position, velocity, radius = body["position"], body["velocity"], float(body["radius"])
    angles = body["heading"] + np.linspace(-math.pi / 2, -3 * math.pi / 2, 9)  # from the right, by behind, to the left
    accelerations = _EVASION_ACCELERATION * np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    times = np.linspace(0, _EVASION_TIME, 21)[1:, None, None]
    burst = np.minimum(times, _EVASION_BURST)
    paths = position + times * velocity + burst * (times - burst / 2) * accelerations
    distances = np.linalg.norm(paths - robot.pose[:2] - times * robot.velocity, axis=2).min(axis=0)
    if distances[0] < radius + robot.radius + _EVASION_CLEARANCE:
        margin = min(radius, 0.9 * world.clearance(position, 2 * radius))
        free = (k for k in np.argsort(-distances) if world.line_is_clear(position, paths[len(times) // 2, k], margin))
        best = next(free, len(accelerations) // 2)  # with no room, brake
        # Models relax to the desired velocity too slowly for this, so the velocity itself is changed.
        body["velocity"] = velocity + accelerations[best] * min(dt, _EVASION_BURST)
    body["desired"] = body["velocity"]


def as_obstacle(robot: RobotState, distance: float) -> Floats:
    """The robot as one row of `_swerve`'s `others`."""
    return np.array([[*robot.pose[:2], *robot.velocity, robot.radius + distance]])


class Attitudes:
    """Assigns attitudes, and applies them to a simulated crowd."""

    def __init__(self, settings: CrowdSettings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self._sampler = ShareSampler("attitude", seed)
        self._by_id: dict[int, Attitude] = {}  # attentive people are left out

    def draw(self, number: int, shares: Mapping[str, float] | None = None) -> Attitude | None:
        """The attitude of the `number`-th person, from `shares` or else the crowd's shares. None means attentive."""
        name, traits = self._sampler.sample(shares or self._settings.attitude, number), self._settings.traits
        if name in (None, "attentive"):
            return None
        rng = seeds.stream(self._seed, "traits", number)
        if name == "distracted":
            return Attitude(reaction_time=draw(traits.reaction_time, rng))
        if name == "absorbed":
            return Attitude(reaction_time=_STARTLE_TIME, look_ahead=draw(traits.look_ahead, rng))
        if name == "curious":
            return Attitude(curious_range=traits.curious_range, curious_time=draw(traits.curious_time, rng))
        return Attitude(gap=draw(traits.wary_gap, rng))

    def add(self, identity: int, shares: Mapping[str, float] | None) -> None:
        if attitude := self.draw(identity, shares):
            self._by_id[identity] = attitude

    def remove(self, identity: int) -> None:
        self._by_id.pop(identity, None)

    def mark_aware(self) -> None:
        """Distracted and absorbed people who are near the robot now have already noticed it."""
        for attitude in self._by_id.values():
            if attitude.reaction_time is not None:
                attitude.since = -math.inf

    def apply(
        self, bodies: Records, intents: Records, robots: Sequence[RobotState], world: World, time: float, dt: float
    ) -> None:
        """Set who heeds robots, and change the desired velocity of absorbed, curious and wary people by the nearest."""
        if not self._by_id:
            return
        reach = max(_ATTITUDE_RANGE, self._settings.traits.curious_range)
        gaps = gaps_to_robots(bodies["position"], robots)
        is_near = (gaps + [[robot.radius] for robot in robots] < reach).any(axis=0)
        rows, nearest = np.flatnonzero(is_near | intents["watches_robot"]), gaps.argmin(axis=0)
        for row, identity in zip(rows.tolist(), bodies["id"][rows].tolist(), strict=True):
            if (attitude := self._by_id.get(identity)) is None:
                continue
            body, intent, robot = bodies[row], intents[row], robots[nearest[row]]
            position, radius, speed = body["position"], float(body["radius"]), float(body["speed"])
            body["heeds_robot"] = attitude.notices(position, body["velocity"], radius, robot, world, time)
            reacting_for = time - attitude.since - _STARTLE_TIME
            body["evades"] = attitude.look_ahead is not None and 0 <= reacting_for < _EVASION_TIME
            if body["evades"]:
                body["heeds_robot"] = False  # the crowd model's own avoidance may exceed what a person can do
                _evade(body, robot, world, dt)
            plan = attitude.plan_approach(position, radius, speed, robot, bodies["position"], world, time)
            intent["watches_robot"], gap = plan is not None, _PASS_CLEARANCE
            if plan is not None:
                intent["anchor_time"] = time
            elif attitude.gap and time >= intent["ignore_gap_until"] and world.line_is_clear(position, robot.pose):
                ahead = math.dist(position, intent["corners"][intent["corner"]])
                plan, gap = _straight_plan(position, body["desired"], ahead), attitude.gap
                if time - intent["stall_start"] > _WARY_TIMEOUT:  # there is no room to keep the gap
                    intent["ignore_gap_until"] = time + _IGNORE_GAP_TIME
            if plan is not None:
                wanted = attitude.avoid(plan, radius, as_obstacle(robot, radius + gap), world)
                body["desired"] = wanted * min(1.0, _MAX_SPEED_FACTOR * speed / max(math.hypot(*wanted), 1e-9))


@compiled
def _swerve(plan: Floats, radius: float, others: Floats, last: Floats, walls: Walls) -> Floats:
    """The lowest-cost velocity to add to `plan`, which holds a person's positions at `PLAN_TIMES`.

    `others` has rows of x, y, vx, vy and the distance to keep between centres. `last` is the previous result.
    """
    best, x, y = np.zeros(2), plan[0, 0], plan[0, 1]
    best_cost = _proximity_cost(plan, others, 0.0, 0.0)
    if best_cost == 0.0:
        return best
    best_cost += _CONSISTENCY_WEIGHT * (last[0] ** 2 + last[1] ** 2)
    vx, vy = (plan[1, 0] - x) / _PLAN_STEP, (plan[1, 1] - y) / _PLAN_STEP
    heading, margin = math.atan2(vy, vx), min(radius + 0.05, 0.9 * clearance(walls, x, y, 2 * radius))
    for change in _SWERVE_SPEEDS:
        for direction in range(_SWERVE_DIRECTIONS):
            angle = math.tau * direction / _SWERVE_DIRECTIONS
            ux, uy = change * math.cos(heading + angle), change * math.sin(heading + angle)
            cost = change**2 * (1 + _SPEED_CHANGE_WEIGHT * min(length(vx, vy), 1.0) * math.cos(angle) ** 2)
            cost += 0.01 * change * math.sin(angle)  # break ties to the right
            cost += _CONSISTENCY_WEIGHT * ((ux - last[0]) ** 2 + (uy - last[1]) ** 2)
            cost += _proximity_cost(plan, others, ux, uy)
            next_x, next_y = plan[1, 0] + _PLAN_STEP * ux, plan[1, 1] + _PLAN_STEP * uy
            if cost < best_cost and line_is_clear(walls, x, y, next_x, next_y, margin):
                best_cost, best[0], best[1] = cost, ux, uy
    return best


@compiled
def _proximity_cost(plan: Floats, others: Floats, ux: float, uy: float) -> float:
    cost = 0.0
    for other in range(len(others)):
        x, y, vx, vy = others[other, 0], others[other, 1], others[other, 2] - ux, others[other, 3] - uy
        for step in range(len(plan) - 1):
            now, then = step * _PLAN_STEP, (step + 1) * _PLAN_STEP
            x1, y1 = plan[step, 0] - vx * now, plan[step, 1] - vy * now
            x2, y2 = plan[step + 1, 0] - vx * then, plan[step + 1, 1] - vy * then
            intrusion = max(others[other, 4] - distance_to_segment(x, y, x1, y1, x2, y2), 0.0)
            cost += _PROXIMITY_WEIGHT * intrusion / (1 + now)
    return cost
