"""The robot's mission: drawing and checking its start and goal, and judging its tasks by the true state."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dynosim.agents.behaviour.placement import BlockedPlaceError, Discs
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.core.geometry import wrap
from dynosim.planners.routes.router import router_for
from dynosim.planners.settings import Task
from dynosim.scene.labels import normalise_label
from dynosim.sim.objects import Hand, Item, WorldObjects
from dynosim.sim.scenarios.scenario import RobotSettings, WorldSettings
from dynosim.world.footprint import Footprint, gap_to_walls
from dynosim.world.grid import inside_polygon
from dynosim.world.objects import distances_to_boxes
from dynosim.world.world import World

_ATTEMPTS = 2000  # random draws of a start and goal before giving up

_ROBOT_GAP = 0.3  # metres between robots at a drawn start, and between those at a drawn goal
_PLACE_TOLERANCE = 0.1  # metres by which a placed object's centre may lie outside its target


def draw_mission(
    robot: RobotSettings, key: str, world: World, rng: np.random.Generator, starts: Discs = (), goals: Discs = ()
) -> tuple[Floats, Floats]:
    """The start pose, and the stops (M, 2) with the goal last. A robot without a goal has no stops.

    `key` names the robot in errors. Places that are drawn keep clear of the other robots' `starts` and `goals`.
    """
    is_fixed = robot.start.is_fixed and (robot.goal is None or robot.goal.is_fixed)
    for _ in range(1 if is_fixed else _ATTEMPTS):
        start = robot.start.draw(rng)
        goal = robot.goal.draw(rng) if robot.goal else None
        stops = stops_of(robot, goal)
        problem = _find_problem(robot, key, start, stops, world)
        if problem is None and not is_fixed and len(stops) and math.dist(start, stops[-1]) < robot.min_trip:
            problem = InputError(f"{key}.min_trip: no start and goal are {robot.min_trip:g} m apart; lower it")
        for name, place, point, taken in (("start", robot.start, start, starts), ("goal", robot.goal, goal, goals)):
            if problem is not None or place is None or point is None or place.is_fixed:
                continue
            if any(math.dist(point, at) < robot.radius + radius + _ROBOT_GAP for at, radius in taken):
                problem = InputError(f"{key}.{name}: the other robots leave no room in {place}; make it larger")
        if problem is None:
            return start_pose(robot, start, stops), stops_of(robot, goal, start)
    assert problem
    raise problem


def stops_of(robot: RobotSettings, goal: Floats | None, start: Floats | None = None) -> Floats:
    """The waypoints and the goal. Given the `start`, a loop with one stop goes there and back."""
    stops = np.empty((0, 2)) if goal is None else np.array([*robot.waypoints, goal])
    return np.vstack([stops, start]) if robot.loop and len(stops) == 1 and start is not None else stops


def start_pose(robot: RobotSettings, position: Floats, stops: Floats) -> Floats:
    """Without a stated heading, the robot faces its first stop."""
    dx, dy = stops[0] - position if len(stops) else (1.0, 0.0)
    return np.append(position, wrap(math.atan2(dy, dx) if robot.start.heading is None else robot.start.heading))


def _find_problem(robot: RobotSettings, name: str, start: Floats, stops: Floats, world: World) -> InputError | None:
    """An error if a place is not free or not reachable; otherwise None."""
    keys = ["start", *(f"waypoints.{index}" for index in range(len(robot.waypoints))), "goal"]
    places, router = list(zip(keys, [start, *stops], strict=False)), router_for(world, robot.half_width)
    for key, point in places:
        clearance = world.clearance(point, robot.radius + 1.0)
        # The goal may be close to a wall, as long as the robot can get within `goal_radius`.
        needed = robot.half_width - (0.5 * robot.goal_radius if key == "goal" else 0.0)
        if key == "start" and robot.footprint:
            x, y, heading = start_pose(robot, start, stops)
            needed = math.inf if gap_to_walls(Footprint.of(robot), world.walls, x, y, heading, 1.0)[0] <= 0 else 0.0
        if clearance < max(needed, 1e-9):
            return BlockedPlaceError.at(f"{name}.{key}: ({point[0]:g}, {point[1]:g})", point, clearance)
    for (_, before), (key, point) in pairwise(places):
        if not router.connected(before, point):
            return InputError(
                f"{name}.{key}: ({point[0]:g}, {point[1]:g}) is unreachable from ({before[0]:g}, {before[1]:g}); "
                f"move it, or open a gap wider than the robot's {2 * robot.half_width:g} m"
            )
    return None


class TaskJudge:
    """Checks tasks in order against the true state. The robot's own belief is not used."""

    def __init__(
        self,
        tasks: Sequence[Task],
        world: WorldSettings,
        world_objects: WorldObjects,
        hand: Hand,
        reach: float,
        key: str,
    ) -> None:
        self._hand = hand
        self._tasks, self._rooms, self._objects, self._reach = list(tasks), world.rooms, world_objects, reach
        declared = [*world.objects, *(event.add for event in world.events if event.add)]
        rooms = {normalise_label(room.label) for room in world.rooms}
        objects = {normalise_label(name) for thing in declared for name in (thing.label, thing.id) if name}
        for index, task in enumerate(tasks):
            for name, known in ((task.name, objects if task.pick else rooms | objects), (task.room, rooms)):
                if name is not None and normalise_label(name) not in known:
                    cure = suggest(name, sorted(known)) if known else "add it under world.rooms or world.objects"
                    part = "goal" if len(tasks) == 1 and task.go else f"tasks.{index}"
                    raise InputError(f"{key}.{part}: the world has no '{name}'; {cure}")

    def all_done(self, position: Floats) -> bool:
        while self._tasks and self._is_done(self._tasks[0], position):
            self._tasks.pop(0)
        return not self._tasks

    def _is_done(self, task: Task, position: Floats) -> bool:
        held, last_placed = self._hand.held, self._hand.last_placed
        if task.pick:
            return held is not None and _has_name(held, task.name)
        if task.place:
            if held is not None or last_placed is None:
                return False
            return self._is_at(task.name, np.array(last_placed.position), _PLACE_TOLERANCE)
        return self._is_at(task.name, position, self._reach)

    def _is_at(self, name: str, point: Floats, reach: float) -> bool:
        if rooms := [room for room in self._rooms if normalise_label(room.label) == normalise_label(name)]:
            return any(inside_polygon(point[None, :2].copy(), np.array(room.polygon))[0] for room in rooms)
        near = distances_to_boxes(self._objects.objects, point) <= reach
        return any(is_near and _has_name(item, name) for item, is_near in zip(self._objects.items, near, strict=True))


def _has_name(item: Item, name: str) -> bool:
    return normalise_label(name) in (normalise_label(item.settings.label), normalise_label(item.id))
