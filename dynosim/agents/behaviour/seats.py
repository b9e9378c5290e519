"""The seats on furniture, and the people who sit down on them and stand up again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dynosim.agents.bodies import RobotSweep
from dynosim.core.arrays import Bools, Floats, Records
from dynosim.core.geometry import wrap
from dynosim.core.records import Objects
from dynosim.world.objects import is_furniture
from dynosim.world.world import World

_SEAT_WIDTH = 0.6  # m of a bench for each person, at least
_BENCH_RATIO = 1.5  # of length to depth, from which people sit only along a long side
_SEAT_DEPTH = 0.1  # m from the front edge back to the centre of someone who sits
_STANDING_GAP = 0.1  # m between the front edge and the body of someone who is about to sit
_OPEN_SPACE = 0.5  # m of clearance in front of a side; with more, it is no better to face
_SPEED = 0.6  # m/s, so that sitting down or standing up takes under a second
_TURN_RATE = 5.0  # rad/s
_ROBOT_GAP = 0.1  # m; people do not move nearer than this to a robot


@dataclass(frozen=True, slots=True)
class Seat:
    """Two are equal if they are the same part of one object, which has not moved."""

    object_id: str
    object_pose: tuple[float, ...]
    number: int
    edge: Floats = field(compare=False)  # the middle of its front edge
    heading: float = field(compare=False)

    def ahead(self, distance: float) -> Floats:
        return self.edge + distance * np.array([math.cos(self.heading), math.sin(self.heading)])

    def standing_point(self, radius: float) -> Floats:
        return self.ahead(radius + _STANDING_GAP)


def find_seats(objects: Objects, names: Sequence[str], world: World, radius: float) -> list[Seat]:
    """The seats on the furniture with those labels or ids. Each faces along its yaw, or else the most open side."""
    seats = []
    for row in np.flatnonzero(is_furniture(objects)).tolist():
        identity, label, centre = objects.ids[row], objects.labels[row], objects.positions[row, :2]
        if identity not in names and label not in names:
            continue
        pose, sides = (*centre.tolist(), float(objects.yaws[row])), []
        for quarter in (0, 1, 3, 2):
            depth, width = np.roll(objects.sizes[row, :2], quarter)
            if depth < _BENCH_RATIO * width:
                heading, count = (
                    wrap(pose[2] + quarter * math.pi / 2),
                    max(int(width / max(_SEAT_WIDTH, 2 * radius)), 1),
                )
                edges = (depth / 2 + 1j * width * ((np.arange(count) + 0.5) / count - 0.5)) * np.exp(1j * heading)
                points = centre + np.column_stack([edges.real, edges.imag])
                sides.append([Seat(identity, pose, k, point, heading) for k, point in enumerate(points)])
        seats += max(sides, key=lambda side: round(sum(_open_space(seat, world) for seat in side) / len(side), 3))
    return seats


def _open_space(seat: Seat, world: World) -> float:
    point = seat.ahead(_OPEN_SPACE + _STANDING_GAP)
    return world.clearance(point, _OPEN_SPACE) if world.line_is_clear(seat.ahead(0.01), point) else 0.0


@dataclass(slots=True)
class _Sitter:
    seat: Seat
    position: Floats
    heading: float
    way: list[Floats]  # the points that are still to pass
    rises: bool = False


class Sitters:
    """Moves the people who sit, in place of the crowd model, to which furniture is a wall."""

    def __init__(self) -> None:
        self._by_id: dict[int, _Sitter] = {}

    def seat_of(self, identity: int) -> Seat | None:
        """From when the person begins to sit down, until they stand again."""
        return self._by_id[identity].seat if identity in self._by_id else None

    def seated(self, bodies: Records) -> Bools | None:
        """Who is on their seat; None if nobody is."""
        ids = [identity for identity, sitter in self._by_id.items() if not sitter.way]
        return np.isin(bodies["id"], ids) if ids else None

    def sit_down(self, body: Records, seat: Seat) -> float:
        """Returns the seconds that it will take."""
        position, way = body["position"].copy(), [seat.standing_point(float(body["radius"])), seat.ahead(-_SEAT_DEPTH)]
        self._by_id[int(body["id"])] = _Sitter(seat, position, float(body["heading"]), way)
        return (math.dist(position, way[0]) + math.dist(*way)) / _SPEED

    def stand_up(self, body: Records) -> None:
        sitter = self._by_id[int(body["id"])]
        has_left_floor = len(sitter.way) < 2
        sitter.way = [sitter.seat.standing_point(float(body["radius"])) if has_left_floor else sitter.position]
        sitter.rises = True

    def remove(self, identity: int) -> None:
        self._by_id.pop(identity, None)

    def advance(
        self, bodies: Records, robots: Sequence[RobotSweep], world: World, dt: float, walk: Callable[[], Floats]
    ) -> tuple[Floats, list[int]]:
        """One tick, in which `walk` moves the others. Returns all paths, and the rows of who has stood up."""
        if not self._by_id:
            return walk(), []
        rows = {row: self._by_id[i] for row, i in enumerate(bodies["id"].tolist()) if i in self._by_id}
        for row, sitter in rows.items():
            # The others would not see someone whose centre is inside furniture, so they avoid the knees.
            knees = sitter.seat.ahead(0.02)
            is_inside = (sitter.position - knees) @ (knees - sitter.seat.edge) < 0 and len(sitter.way) < 2
            bodies[row]["position"] = knees if is_inside else sitter.position
            bodies[row]["velocity"] = bodies[row]["desired"] = 0.0
        path, risen = walk(), []
        for row, sitter in rows.items():
            body, before = bodies[row], sitter.position
            if sitter.way:
                self._move(sitter, float(body["radius"]), robots, world, dt)
            turn = wrap(sitter.seat.heading - sitter.heading)
            sitter.heading = wrap(sitter.heading + min(max(turn, -_TURN_RATE * dt), _TURN_RATE * dt))
            body["position"], body["velocity"] = sitter.position, (sitter.position - before) / dt
            body["heading"], body["turn_rate"] = sitter.heading, 0.0
            path[:, row] = np.linspace(before, sitter.position, len(path) + 1)[1:]
            if sitter.rises and not sitter.way:
                del self._by_id[int(body["id"])]
                risen.append(row)
        return path, risen

    def _move(self, sitter: _Sitter, radius: float, robots: Sequence[RobotSweep], world: World, dt: float) -> None:
        """One step along the way, unless a robot, new furniture or the seat's last user is in it."""
        target = sitter.way[0]
        distance = math.dist(sitter.position, target)
        is_there = distance <= _SPEED * dt
        point = target if is_there else sitter.position + (target - sitter.position) * _SPEED * dt / distance
        for robot in robots:
            gap, gap_before = (math.dist(at, robot.states[-1, :2]) for at in (point, sitter.position))
            if gap < min(radius + robot.before.radius + _ROBOT_GAP, gap_before):
                return
        if sitter.rises and distance and world.clearance(target, radius) < radius / 2:
            return
        if not sitter.rises and any(other.rises and other.seat == sitter.seat for other in self._by_id.values()):
            return
        sitter.position, sitter.way = point, sitter.way[is_there:]
