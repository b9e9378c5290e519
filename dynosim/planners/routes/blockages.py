"""What blocks a passage for now: doors that were seen closed, and people or robots that stand in the way."""

import math
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import distance_to_segment, length, ray_to_segment, to_polar, to_world, wrap
from dynosim.core.records import Belief
from dynosim.planners.base import PlannerContext
from dynosim.planners.people import WALKING_SPEED
from dynosim.world.grid import polygon_edges
from dynosim.world.world import World

_MEMORY = 30.0  # s after which `forget_old` drops a blockage that has not been seen

_DOOR_RANGE = 8.0  # m; further away, too few beams meet a door
_DOOR_TOLERANCE = 0.15  # m from a door, within which a return is the door's
_MIN_INCIDENCE = 0.2  # the sine of the angle between a beam and a door; at less, a small error in pose misleads
_CLOSED_SHARE = 0.8  # of the beams that reach a doorway, which a closed door stops and a person in it does not
_FAULTY_DOOR_DISTANCE = 0.8  # m; an automatic door that is closed this near does not work
_PIECE_LENGTH = 0.1  # m; the router's grid has only one point of each obstacle segment

_STANDING_RANGE = 3.0  # m from the robot, within which someone can be in its way
_WAY_GAP = 0.25  # m between a body and the robot on its route, below which the body is in the way
_SAME_PLACE = 0.5  # m that someone may move, and still stand in one place
_LOST_TIME = 0.7  # s for which a place in view must be empty, since a detector misses people
_MARGINS = (0.15, 0.35)  # m round a body; the next is used if the local planner still does not get past
_CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(20) * math.tau / 20])


@dataclass(slots=True)
class _Body:
    position: Floats
    radius: float
    since: float  # from when it has been in the way, with its present margin
    seen_at: float
    checked_at: float  # when it was last seen, or its place was out of view
    level: int = 0  # 0 until it counts as a blockage; then one more than its index into `_MARGINS`


class Blockages:
    """Routes treat a blockage as an obstacle. It is remembered out of view, or the robot would turn back to it."""

    def __init__(self) -> None:
        self._closed_doors: dict[int, float] = {}  # when each was last seen closed
        self._bodies: list[_Body] = []
        self.has_changed = False  # since the last call of `added_to`

    def update(self, belief: Belief, context: PlannerContext, route: Floats | None, patience: float) -> None:
        """Someone becomes a blockage by standing in the way of `route` for `patience` seconds."""
        if belief.correction is not None:
            self.forget_bodies()
        if len(context.world.doorways.segments) and belief.scan is not None:
            self._look_at_doors(belief, context.world)
        if self._bodies or len(belief.people.ids):
            self._look_at_bodies(belief, context, np.empty((0, 2)) if route is None else route, patience)

    def forget_old(self, time: float) -> None:
        """For a new leg, or when no route is left: what has been out of view for long may have gone."""
        doors = {door: seen_at for door, seen_at in self._closed_doors.items() if time - seen_at < _MEMORY}
        self.has_changed |= len(doors) < len(self._closed_doors)
        self._closed_doors = doors
        self._keep([body for body in self._bodies if time - body.seen_at < _MEMORY])

    def forget_bodies(self, unseen_at: float = math.inf) -> None:
        """All of them, or those that are not in view at that time."""
        self._keep([body for body in self._bodies if body.seen_at >= unseen_at - _LOST_TIME])

    @property
    def has_bodies(self) -> bool:
        return any(body.level for body in self._bodies)

    def added_to(self, world: World, target: Floats, half_width: float) -> World:
        """The world for routes. It leaves out anyone who stands on the `target`, since no route could end there."""
        self.has_changed, doors = False, world.doorways.segments
        bodies = [body for body in self._bodies if body.level and not _covers(body, target, half_width)]
        if not (bodies or len(doors)):
            return world
        rings = (body.position + (body.radius + _MARGINS[body.level - 1]) * _CIRCLE for body in bodies)
        shapes = *map(polygon_edges, rings), *(_in_pieces(doors[door]) for door in sorted(self._closed_doors))
        return world.with_obstacles(np.vstack([obstacles_besides_doors(world), *shapes]))

    def reach_of_body_on(self, point: Floats, half_width: float) -> float:
        """How far from `point` anyone reaches who stands on it as a blockage; 0 if nobody does."""
        bodies = (body for body in self._bodies if body.level and _covers(body, point, half_width))
        return max((math.dist(body.position, point) + body.radius for body in bodies), default=0.0)

    def kind_near(self, point: Floats, world: World, reach: float) -> str | None:
        """`door` or `body`, if such a blockage is within `reach` of the point."""
        if (world.doorways.distances(point[None])[0, list(self._closed_doors)] < reach).any():
            return "door"
        gaps = (
            math.dist(body.position, point) - body.radius - _MARGINS[body.level - 1]
            for body in self._bodies
            if body.level
        )
        return "body" if min(gaps, default=math.inf) < reach else None

    def _look_at_doors(self, belief: Belief, world: World) -> None:
        scan, doors = belief.scan, world.doorways
        assert scan is not None
        distances, lidar = doors.distances(belief.pose[None])[0], to_world(belief.pose, np.array(scan.origin, float))
        angles, ranges = belief.pose[2] + np.asarray(scan.bearings, float), np.asarray(scan.ranges, float)
        for door in np.flatnonzero(distances < _DOOR_RANGE).tolist():
            stopped, passed = _count_beams(doors.segments[door], lidar, angles, ranges, min(scan.reach, _DOOR_RANGE))
            if stopped + passed < 2:
                continue
            will_open = doors.automatic[door] and distances[door] > _FAULTY_DOOR_DISTANCE
            is_closed = stopped >= _CLOSED_SHARE * (stopped + passed) and not will_open
            self.has_changed |= is_closed != (door in self._closed_doors)
            if is_closed:
                self._closed_doors[door] = belief.time
            else:
                self._closed_doors.pop(door, None)

    def _look_at_bodies(self, belief: Belief, context: PlannerContext, route: Floats, patience: float) -> None:
        time, tracks, room = belief.time, belief.people, context.robot.half_width + _WAY_GAP
        in_the_way = _rows_in_the_way(tracks.positions, tracks.radii, tracks.unseen, room, belief.pose, route)
        if not (self._bodies or len(in_the_way)):
            return
        blocking, known = in_the_way.tolist(), set[int]()
        for body in self._bodies:
            row = _row_at(body.position, tracks.positions, tracks.unseen)
            if row < 0:
                body.checked_at = (
                    time if body.level and not is_in_view(body.position, belief, context) else body.checked_at
                )
                continue
            body.seen_at = body.checked_at = time
            if row not in blocking:
                body.since = time
            elif time - body.since >= patience and body.level < len(_MARGINS):
                body.position, body.since, body.level = tracks.positions[row].copy(), time, body.level + 1
                self.has_changed = True
            known.add(row)
        self._keep([body for body in self._bodies if time - body.checked_at < _LOST_TIME])
        for row in blocking:
            if row not in known and math.hypot(*tracks.velocities[row].tolist()) <= WALKING_SPEED:
                self._bodies.append(_Body(tracks.positions[row].copy(), float(tracks.radii[row]), time, time, time))

    def _keep(self, bodies: list[_Body]) -> None:
        if len(bodies) < len(self._bodies):
            self.has_changed |= sum(body.level for body in bodies) != sum(body.level for body in self._bodies)
        self._bodies = bodies


def obstacles_besides_doors(world: World) -> Floats:
    """The world's obstacles, without the lidar's returns from doors."""
    return world.obstacles[(world.doorways.distances(world.obstacles) > _DOOR_TOLERANCE).all(axis=1)]


def is_in_view(point: Floats, belief: Belief, context: PlannerContext) -> bool:
    """Whether the sensor that finds people covers that point."""
    sensors, ((distance,), (bearing,)) = context.sensors, to_polar(belief.pose, point[None])
    sensor, heading = (sensors.lidar, sensors.lidar.mount[2]) if sensors.detector == "lidar" else (sensors, 0.0)
    if distance > min(sensor.range, sensors.range) or abs(wrap(bearing - heading)) > sensor.field_of_view / 2:
        return False
    return (context.world.known if context.has_floor_plan else context.world).line_is_clear(belief.pose, point)


def _covers(body: _Body, point: Floats, half_width: float) -> bool:
    return math.dist(body.position, point) < body.radius + _MARGINS[-1] + half_width


def _in_pieces(segment: Floats) -> Floats:
    points = np.linspace(segment[:2], segment[2:], math.ceil(math.dist(segment[:2], segment[2:]) / _PIECE_LENGTH) + 1)
    return np.hstack([points[:-1], points[1:]])


@compiled
def _rows_in_the_way(
    positions: Floats, radii: Floats, unseen: Floats, room: float, pose: Floats, route: Floats
) -> Ints:
    """Who is seen ahead on the start of the route, with less than `room` between their body and its line."""
    found = np.zeros(len(positions), np.bool_)
    for row in range(len(positions)):
        x, y, x1, y1, along = positions[row, 0], positions[row, 1], pose[0], pose[1], 0.0
        if unseen[row] >= _LOST_TIME or length(x - x1, y - y1) > _STANDING_RANGE:
            continue
        for leg in range(len(route)):
            x2, y2 = route[leg, 0], route[leg, 1]
            is_ahead = leg > 0 or (x - x1) * (x2 - x1) + (y - y1) * (y2 - y1) > 0
            is_near = along < _STANDING_RANGE and distance_to_segment(x, y, x1, y1, x2, y2) < radii[row] + room
            found[row] |= is_ahead and is_near
            x1, y1, along = x2, y2, along + length(x2 - x1, y2 - y1)
    return np.flatnonzero(found)


@compiled
def _row_at(point: Floats, positions: Floats, unseen: Floats) -> int:
    """The nearest track that is seen within `_SAME_PLACE` of the point, or -1."""
    nearest, smallest = -1, _SAME_PLACE
    for row in range(len(positions)):
        distance = length(positions[row, 0] - point[0], positions[row, 1] - point[1])
        if unseen[row] < _LOST_TIME and distance < smallest:
            nearest, smallest = row, distance
    return nearest


@compiled
def _count_beams(door: Floats, lidar: Floats, angles: Floats, ranges: Floats, reach: float) -> tuple[int, int]:
    """How many beams end at the door, and how many pass through it. Those near a jamb do not count."""
    span_x, span_y = door[2] - door[0], door[3] - door[1]
    x1, y1, x2, y2 = door[0] + 0.1 * span_x, door[1] + 0.1 * span_y, door[2] - 0.1 * span_x, door[3] - 0.1 * span_y
    stopped = passed = 0
    for beam in range(len(ranges)):
        dx, dy = math.cos(angles[beam]), math.sin(angles[beam])
        distance = ray_to_segment(lidar[0], lidar[1], dx, dy, x1, y1, x2, y2)
        sine = abs(dx * span_y - dy * span_x) / length(span_x, span_y)
        if distance < reach and sine > _MIN_INCIDENCE:
            beyond = (ranges[beam] - distance) * math.sqrt(sine)  # between the distance along the beam, and across
            stopped += abs(beyond) <= _DOOR_TOLERANCE
            passed += beyond > _DOOR_TOLERANCE
    return stopped, passed
