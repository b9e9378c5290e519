"""What people make of the robot. It acts on the velocity that they want, so it works with every crowd model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dynosim.agents.settings import CrowdSettings, Dealer
from dynosim.core import seeds
from dynosim.core.arrays import Floats, Records, compiled
from dynosim.core.geometry import distance_to_segment, length
from dynosim.core.records import RobotState
from dynosim.core.settings import draw
from dynosim.world.walls import Walls, clearance, line_is_clear
from dynosim.world.world import World

_NOTICE_GAP = 1.5  # metres between bodies, within which the robot begins to dawn on the distracted
_STAND_GAP = 0.5  # that the curious leave in front of it
_BRUSH_GAP = 0.25  # and on their way round it
_IN_THE_WAY = 0.25  # metres from its line of travel
_ONLOOKERS = 1.2  # metres round the best spot; latecomers stop behind whoever is there
_SIGHT = 10.0
_NERVE, _BOLD_FOR = 2.0, 6.0  # seconds held up before the wary pass close after all, and for how long
_HURRY = 1.2  # of their speed

_PLAN_STEP = 0.5
FORESIGHT = _PLAN_STEP * np.arange(7)  # the times from now of a plan's points
_CHANGES = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2)  # m/s
_DIRECTIONS = 16
_CLOSENESS = 8.0  # the cost of a metre too close, now; a change of 1 m/s costs 1
_PACE = 1.5  # the added cost of changing pace: people would rather swerve
_DITHER = 0.5  # and of changing their mind


@dataclass(slots=True)
class Attitude:
    """One person's. As it stands it is attentive: they see the robot, and their model does the rest."""

    reaction_time: float | None = None  # distracted
    curious_range: float = 0.0
    curious_time: float = 0.0
    gap: float = 0.0  # wary
    since: float = math.inf  # when the robot came near the distracted, or caught the eye of the curious
    last_swerve: Floats = field(default_factory=lambda: np.zeros(2))

    def heeds(self, position: Floats, radius: float, robot: RobotState, time: float) -> bool:
        """Whether they know of the robot. Call it each tick."""
        if self.reaction_time is None:
            return True
        is_near = math.dist(position, robot.pose[:2]) < radius + robot.radius + _NOTICE_GAP
        self.since = min(self.since, time) if is_near else math.inf
        return time >= self.since + self.reaction_time

    def approach(
        self, position: Floats, radius: float, speed: float, robot: RobotState, crowd: Floats, world: World, time: float
    ) -> Floats | None:
        """The plan of someone curious, to a spot in the robot's way; None before and after their one look.

        `crowd` holds everyone's position.
        """
        if not self.curious_range:
            return None
        if time >= self.since + self.curious_time:
            self.gap = _BRUSH_GAP  # they stand nose to nose with it, and must walk round
            return None
        centre = robot.pose[:2]
        if self.since > time and math.dist(position, centre) > self.curious_range:
            return None
        if not world.line_is_clear(position, centre):
            return None
        self.since, pace = min(self.since, time), math.hypot(*robot.velocity)
        way = robot.velocity / pace if pace > 0.1 else np.array([math.cos(robot.pose[2]), math.sin(robot.pose[2])])
        nearest, ahead = radius + robot.radius + _STAND_GAP, float((position - centre) @ way)
        spot = centre + way * np.clip(ahead, nearest + 0.5 * pace, nearest + 1.5 * pace)
        is_there = nearest / 2 < ahead < nearest + 1.5 * pace + _IN_THE_WAY
        is_there &= math.dist(position, centre + ahead * way) < _IN_THE_WAY
        distance = max(math.dist(spot, position), 1e-9)
        nearer = crowd[np.hypot(*(crowd - spot).T) < min(distance - 1e-6, _ONLOOKERS)]
        is_taken = (np.hypot(*(nearer - position).T) < 2 * radius + _STAND_GAP).any()
        stays = is_there or is_taken or not world.line_is_clear(position, spot, 0.8 * radius)
        return straight(position, (spot - position) / distance * (0 if stays else min(speed, 1.5 * distance)), distance)

    def keep_off(self, plan: Floats, radius: float, others: Floats, world: World) -> Floats:
        """The velocity along `plan`, changed to keep the distances in `others`."""
        self.last_swerve = swerve(plan, radius, others, self.last_swerve, world.walls)
        velocity: Floats = (plan[1] - plan[0]) / FORESIGHT[1] + self.last_swerve
        return velocity


def straight(position: Floats, velocity: Floats, distance: float) -> Floats:
    """The plan of someone who walks on for `distance`, or for the plan's first step at least."""
    duration = max(distance / max(math.hypot(*velocity), 1e-9), FORESIGHT[1])
    return position + np.minimum(FORESIGHT, duration)[:, None] * velocity


def as_obstacle(robot: RobotState, distance: float) -> Floats:
    return np.array([[*robot.pose[:2], *robot.velocity, robot.radius + distance]])


class Attitudes:
    """Deals attitudes out, and applies them to a simulated crowd."""

    def __init__(self, settings: CrowdSettings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self._dealer = Dealer("attitude", seed)
        self._unusual: dict[int, Attitude] = {}

    def draw(self, number: int, shares: Mapping[str, float] | None = None) -> Attitude | None:
        """The attitude of the `number`-th person, by `shares` or else the crowd's; None if attentive."""
        name, traits = self._dealer.deal(shares or self._settings.attitude, number), self._settings.traits
        if name in (None, "attentive"):
            return None
        rng = seeds.stream(self._seed, "traits", number)
        if name == "distracted":
            return Attitude(reaction_time=draw(traits.reaction_time, rng))
        if name == "curious":
            return Attitude(curious_range=traits.curious_range, curious_time=draw(traits.curious_time, rng))
        return Attitude(gap=draw(traits.wary_gap, rng))

    def admit(self, identity: int, shares: Mapping[str, float] | None) -> None:
        if attitude := self.draw(identity, shares):
            self._unusual[identity] = attitude

    def forget(self, identity: int) -> None:
        self._unusual.pop(identity, None)

    def apply(self, bodies: Records, intents: Records, robot: RobotState, world: World, time: float) -> None:
        """Set who heeds the robot, and change what the curious and the wary want."""
        if not self._unusual:
            return
        reach = max(_SIGHT, self._settings.traits.curious_range)
        rows = np.flatnonzero((np.hypot(*(bodies["position"] - robot.pose[:2]).T) < reach) | intents["lingers"])
        for row, identity in zip(rows.tolist(), bodies["id"][rows].tolist(), strict=True):
            if (attitude := self._unusual.get(identity)) is None:
                continue
            body, intent = bodies[row], intents[row]
            position, radius, speed = body["position"], float(body["radius"]), float(body["speed"])
            body["heeds_robot"] = attitude.heeds(position, radius, robot, time)
            plan, gap = attitude.approach(position, radius, speed, robot, bodies["position"], world, time), _BRUSH_GAP
            intent["lingers"] = plan is not None
            if plan is not None:
                intent["anchor_time"] = time
            elif attitude.gap and time >= intent["bold_until"] and world.line_is_clear(position, robot.pose):
                ahead = math.dist(position, intent["corners"][intent["corner"]])
                plan, gap = straight(position, body["desired"], ahead), attitude.gap
                if time - intent["free_at"] > _NERVE:  # there is no wider way round
                    intent["bold_until"] = time + _BOLD_FOR
            if plan is not None:
                wanted = attitude.keep_off(plan, radius, as_obstacle(robot, radius + gap), world)
                body["desired"] = wanted * min(1.0, _HURRY * speed / max(math.hypot(*wanted), 1e-9))


@compiled
def swerve(plan: Floats, radius: float, others: Floats, last: Floats, walls: Walls) -> Floats:
    """The velocity to add to `plan`, which holds where someone means to be at the times `FORESIGHT`.

    `others` has rows of x, y, vx, vy and the distance to keep between centres. `last` is the last answer.
    """
    best, x, y = np.zeros(2), plan[0, 0], plan[0, 1]
    least = _closeness(plan, others, 0.0, 0.0)
    if least == 0.0:
        return best
    least += _DITHER * (last[0] ** 2 + last[1] ** 2)
    vx, vy = (plan[1, 0] - x) / _PLAN_STEP, (plan[1, 1] - y) / _PLAN_STEP
    heading, room = math.atan2(vy, vx), min(radius + 0.05, 0.9 * clearance(walls, x, y, 2 * radius))
    for change in _CHANGES:
        for direction in range(_DIRECTIONS):
            angle = math.tau * direction / _DIRECTIONS
            ux, uy = change * math.cos(heading + angle), change * math.sin(heading + angle)
            effort = change**2 * (1 + _PACE * min(length(vx, vy), 1.0) * math.cos(angle) ** 2)
            effort += 0.01 * change * math.sin(angle)  # with nothing else to choose by, to the right
            cost = effort + _DITHER * ((ux - last[0]) ** 2 + (uy - last[1]) ** 2) + _closeness(plan, others, ux, uy)
            if cost < least and line_is_clear(
                walls, x, y, plan[1, 0] + _PLAN_STEP * ux, plan[1, 1] + _PLAN_STEP * uy, room
            ):
                least, best[0], best[1] = cost, ux, uy
    return best


@compiled
def _closeness(plan: Floats, others: Floats, ux: float, uy: float) -> float:
    cost = 0.0
    for other in range(len(others)):
        x, y, vx, vy = others[other, 0], others[other, 1], others[other, 2] - ux, others[other, 3] - uy
        for step in range(len(plan) - 1):
            now, then = step * _PLAN_STEP, (step + 1) * _PLAN_STEP
            x1, y1 = plan[step, 0] - vx * now, plan[step, 1] - vy * now
            x2, y2 = plan[step + 1, 0] - vx * then, plan[step + 1, 1] - vy * then
            cost += _CLOSENESS * max(others[other, 4] - distance_to_segment(x, y, x1, y1, x2, y2), 0.0) / (1 + now)
    return cost
