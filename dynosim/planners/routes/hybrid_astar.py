"""Hybrid A* (Dolgov et al., 2008): a search over poses, with the robot's footprint and kinematics."""

import heapq
import math
from collections.abc import Generator

import numpy as np

from dynosim.core.arrays import Floats, compiled, set_row
from dynosim.core.geometry import drive, length, wrap
from dynosim.core.robot import RobotModel
from dynosim.planners.routes.router import distances_to_go
from dynosim.world.corners import next_corner
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls, line_is_clear

_CELL = 0.6  # of a step: the resolution at which two poses count as one; below 1, so that a move leaves its cell
_HEADINGS = 48  # bins in a full turn
_STEERING = 0.88  # of a car's full lock; the rest is left for the path follower's corrections
_GEAR_CHANGE_COST = 0.7  # m, since the robot has to stop
_REVERSE_COST = 1.5  # m per metre in reverse
_SPIN_COST = 0.4  # m per radian turned on the spot
_PREFERRED_GAP = 0.15  # m from a wall, within which a move costs more
_HEURISTIC_WEIGHT = 2.0  # weighted A*: faster, and not optimal
_MAX_NODES = 30_000  # bounds the time of a search that fails
_NODES_PER_TICK = 1500  # a count, not a time, so that an episode does not depend on the machine's load
_CORNERS = 8  # of the route, that the heuristic uses
_COST, _TO_GO, _PARENT, _PRIORITY, _STATE = range(5, 10)  # a node's columns, after those of a path
_OPEN, _CLOSED, _DUPLICATE = range(3)
_UNFINISHED, _NO_PATH = -1, -2

Search = Generator[None, None, Floats | None]  # it yields after each tick's work, and returns the path


class HybridAStar:
    """Finds a path from a pose to a point further along a route, heading along that route."""

    def __init__(self, robot: RobotModel, goal_radius: float, step: float) -> None:
        self._body, self._half_width = Footprint.of(robot), robot.half_width
        self._turning_radius = robot.turning_radius / _STEERING
        self._arrival = max(0.5 * goal_radius, 0.08)
        self._can_reverse = robot.holonomic or robot.max_reverse_speed > 0
        turn = step / (self._turning_radius or 1.0)
        gears = ((1, 1.0), (-1, _REVERSE_COST))[: 1 + self._can_reverse]
        moves = [(gear * step, side * turn, cost * step) for gear, cost in gears for side in (0, 1, -1)]
        if not self._turning_radius:
            moves += [(0.0, side * math.tau / _HEADINGS, _SPIN_COST * math.tau / _HEADINGS) for side in (1, -1)]
        self._moves = np.array(moves)
        self._lookahead = 0.5 + self._body.swing + 2 * self._turning_radius  # m in which a bend can trap the robot

    def path(
        self, walls: Walls, pose: Floats, route: Floats, people: Floats, margin: float, *, reverse: bool = True
    ) -> Search:
        """Rows of x, y, heading, and the distance and turn of the move that ends there; None if there is no path.

        It keeps `margin` from walls and from `people`, whose rows are x, y and radius. Without `reverse` it only
        drives forwards.
        """
        corners = np.vstack([pose[:2], route])
        waypoints = np.column_stack([corners, distances_to_go(corners)])[:_CORNERS]
        # A robot that cannot back out needs a path that goes further.
        end_distance = waypoints[0, 2] - 0.7 - self._lookahead * (1 if self._can_reverse or not self._body.swing else 2)
        ends = max(end_distance, self._arrival), end_distance > self._arrival
        sizes = margin, 0.7 * self._half_width, max(self._turning_radius, _SPIN_COST)
        moves = self._moves if reverse else self._moves[self._moves[:, 0] >= 0]
        nodes, count = np.zeros((_MAX_NODES + len(moves), _STATE + 1)), 1
        nodes[0, :3], nodes[0, _TO_GO] = pose, waypoints[0, 2] + ends[0]
        while count < _MAX_NODES:
            limit = min(count + _NODES_PER_TICK, _MAX_NODES)
            count, last = _expand(nodes, count, limit, self._body, walls, people, moves, waypoints, *ends, *sizes)
            if last != _UNFINISHED:
                return None if last == _NO_PATH else _backtrack(nodes, last)
            yield
        return None

    def can_pursue(self, walls: Walls, pose: Floats, route: Floats, to_stop: float) -> bool:
        """Whether steering at the route's corners is free of collisions over the lookahead and `to_stop` metres."""
        sizes = self._half_width, self._turning_radius, self._lookahead + to_stop, self._arrival
        return _can_pursue(self._body, walls, np.ascontiguousarray(pose, float), np.ascontiguousarray(route), *sizes)


@compiled
def _can_pursue(
    body: Footprint,
    walls: Walls,
    pose: Floats,
    route: Floats,
    half_width: float,
    radius: float,
    lookahead: float,
    arrival: float,
) -> bool:
    x, y, heading, corner, driven = pose[0], pose[1], pose[2], 0, 0.0
    required = min(0.04, gap_to_walls(body, walls, x, y, heading, 1.0)[0]) - 1e-6
    for _ in range(400):
        corner = max(corner, next_corner(walls, x, y, route, corner, half_width + 0.2))
        dx, dy = route[corner, 0] - x, route[corner, 1] - y
        distance, error = length(dx, dy), wrap(math.atan2(dy, dx) - heading)
        if driven > lookahead or distance < arrival:
            return True
        if radius and length(distance * math.cos(error), distance * abs(math.sin(error)) - radius) < radius - arrival:
            return False  # the corner is inside its tightest circle
        max_turn = 0.1 / radius if radius else 0.1
        step = 0.1 if radius or abs(error) < 0.5 else 0.0
        x, y, heading = drive(x, y, heading, step, 0.0, min(max(error, -max_turn), max_turn), 1.0)
        driven += step
        if gap_to_walls(body, walls, x, y, heading, 0.1)[0] < required:
            return False
    return True


@compiled
def _gap(body: Footprint, walls: Walls, people: Floats, x: float, y: float, heading: float) -> float:
    gap = gap_to_walls(body, walls, x, y, heading, 2 * _PREFERRED_GAP)[0]
    for person in range(len(people)):
        gap = min(
            gap, gap_to_point(body, x, y, heading, people[person, 0], people[person, 1])[0] - people[person, 2] - 0.1
        )
    return gap


@compiled
def _to_go(
    walls: Walls, waypoints: Floats, x: float, y: float, heading: float, sight_margin: float
) -> tuple[float, float]:
    """The distance to the goal by the furthest visible corner, and the turn towards that corner."""
    for corner in range(len(waypoints) - 1, -1, -1):
        dx, dy = waypoints[corner, 0] - x, waypoints[corner, 1] - y
        if line_is_clear(walls, x, y, x + dx, y + dy, sight_margin):
            return length(dx, dy) + waypoints[corner, 2], abs(wrap(math.atan2(dy, dx) - heading))
    return math.inf, math.pi / 2


@compiled
def _expand(
    nodes: Floats,
    count: int,
    limit: int,
    body: Footprint,
    walls: Walls,
    people: Floats,
    moves: Floats,
    waypoints: Floats,
    end_distance: float,
    must_face: bool,
    margin: float,
    sight_margin: float,
    turn_cost: float,
) -> tuple[int, int]:
    """Resume the search with `count` nodes, until there are about `limit`.

    Returns their new number, and the path's last node, or else `_UNFINISHED` or `_NO_PATH`.
    """
    pose, step = nodes[0], moves[0, 0]
    margin = min(margin, _gap(body, walls, people, pose[0], pose[1], pose[2]) - 1e-6)
    frontier = [(nodes[node, _PRIORITY], node) for node in range(count) if nodes[node, _STATE] == _OPEN]
    heapq.heapify(frontier)
    closed = {-1}
    for node in range(count):
        if nodes[node, _STATE] == _CLOSED:
            closed.add(_cell(pose, step, nodes[node, 0], nodes[node, 1], nodes[node, 2]))
    while frontier and count < limit:
        node = heapq.heappop(frontier)[1]
        x, y, heading = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if nodes[node, _TO_GO] < 0:
            return count, node
        nodes[node, _STATE] = _DUPLICATE if _cell(pose, step, x, y, heading) in closed else _CLOSED
        if nodes[node, _STATE] == _DUPLICATE:
            continue
        closed.add(_cell(pose, step, x, y, heading))
        pieces = 1 if _gap(body, walls, people, x, y, heading) > margin + step else 4
        for move in range(len(moves)):
            distance, turn = moves[move, 0], moves[move, 1]
            to_x, to_y, to_heading = drive(x, y, heading, distance, 0.0, turn, 1.0)
            if _cell(pose, step, to_x, to_y, to_heading) in closed:
                continue
            gap = math.inf
            for piece in range(pieces, 0, -1):
                if gap >= margin:
                    at_x, at_y, turned = drive(x, y, heading, distance, 0.0, turn, piece / pieces)
                    gap = min(gap, _gap(body, walls, people, at_x, at_y, turned))
            if gap < margin:
                continue
            cost = nodes[node, _COST] + moves[move, 2] * (1 + 10 * max(1 - gap / _PREFERRED_GAP, 0.0) ** 2)
            if node:
                cost += _GEAR_CHANGE_COST * (distance != nodes[node, 3]) + 0.05 * (turn != nodes[node, 4])
            to_go, error = _to_go(walls, waypoints, to_x, to_y, to_heading, sight_margin)
            to_go = nodes[node, _TO_GO] + step if math.isinf(to_go) else to_go
            is_done = to_go < end_distance and not (must_face and (error > 0.3 or distance <= 0))
            values = (to_x, to_y, to_heading, distance, turn, cost, -1.0 if is_done else to_go, float(node))
            set_row(nodes, count, values)
            heuristic = 0.0 if is_done else max(to_go - end_distance, 0.0) + min(turn_cost, to_go) * error
            nodes[count, _PRIORITY] = cost + _HEURISTIC_WEIGHT * heuristic
            heapq.heappush(frontier, (nodes[count, _PRIORITY], count))
            count += 1
    return count, _UNFINISHED if frontier else _NO_PATH


@compiled
def _cell(start: Floats, step: float, x: float, y: float, heading: float) -> int:
    column, row = round((x - start[0]) / (_CELL * step)), round((y - start[1]) / (_CELL * step))
    turn = round((heading - start[2]) / math.tau * _HEADINGS) % _HEADINGS
    return ((column + 50_000) * 100_000 + row) * _HEADINGS + turn


def _backtrack(nodes: Floats, node: int) -> Floats:
    chain = [node]
    while nodes[chain[-1], _PARENT]:
        chain.append(int(nodes[chain[-1], _PARENT]))
    return nodes[chain[::-1], :_COST]
