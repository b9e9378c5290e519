"""Finds free goal points: beside an object, in a room, or at a place that has not been searched yet."""

import math
from collections.abc import Sequence

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import to_local, to_world
from dynosim.core.robot import RobotModel
from dynosim.planners.routes.router import router_for
from dynosim.scene.graph import SceneGraph, point_inside
from dynosim.scene.nodes import Id, Room, SceneObject
from dynosim.scene.places import walking_distances
from dynosim.world.world import World

_GOAL_CLEARANCE = 0.2  # m of clearance beyond the robot's radius, at a goal
_SEARCH_RANGE = 2.0  # m; a visible place within this range counts as searched
_ANGLES = np.linspace(0, math.tau, 16, endpoint=False)  # around an object, at which goal points are tried
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class GoalFinder:
    """Valid for one arrangement of the furniture. Results are cached, so that a goal stays fixed during the drive."""

    def __init__(self, graph: SceneGraph, floor_plan: World, world: World, robot: RobotModel) -> None:
        self._graph, self._floor_plan, self._world = graph, floor_plan, world
        self._router, self._radius = router_for(world, robot.half_width), robot.radius
        self._beside: dict[Id, tuple[Sequence[float], Floats]] = {}
        self._centres: dict[Id, Floats] = {}
        self._places = [place for place in graph.places if self._is_free(np.array(place.position))]
        self._points = np.array([place.position for place in self._places]).reshape(-1, 2)
        self._searched = np.zeros(len(self._places), bool)
        self._searching: int | None = None

    def distances(self, position: Floats, objects: Sequence[SceneObject]) -> Floats:
        return walking_distances(self._graph, position, np.array([obj.position[:2] for obj in objects]))

    def nearest_point_on(self, obj: SceneObject, position: Floats, inset: float = 0.15) -> Floats:
        frame, half = np.array([*obj.position[:2], obj.yaw]), np.maximum(np.array(obj.size[:2]) / 2 - inset, 0.0)
        return to_world(frame, to_local(frame, position).clip(-half, half))

    def gap(self, obj: SceneObject, position: Floats) -> float:
        """The distance to the object's box; infinite through a wall."""
        nearest = self.nearest_point_on(obj, position, inset=0.0)
        return math.dist(position, nearest) if self._floor_plan.line_is_clear(position, nearest) else math.inf

    def beside(self, obj: SceneObject, position: Floats) -> Floats:
        was_at, goal = self._beside.get(obj.id, ((math.inf, 0.0, 0.0), position))
        if math.dist(was_at, obj.position) > 0.2:
            centre, min_radius = np.array(obj.position[:2]), min(obj.size[:2]) / 2 + self._radius + _GOAL_CLEARANCE
            goals = (centre + (min_radius + np.arange(0, 2.0, 0.1))[:, None, None] * _DIRECTIONS).reshape(-1, 2)
            costs = np.array([self.gap(obj, goal) for goal in goals]) + 0.03 * np.hypot(*(goals - position).T)
            free = filter(self._is_free, goals[np.argsort(costs, kind="stable")])
            goal = next((point for point in free if self._router.connected(position, point)), centre)
            self._beside[obj.id] = obj.position, goal
        return goal

    def room_centre(self, room: Room) -> Floats:
        if room.id not in self._centres:
            centre = np.array(point_inside(room))
            inside = [point for point, place in zip(self._points, self._places, strict=True) if place.room == room.id]
            self._centres[room.id] = min(
                inside,
                key=lambda point: math.dist(point, centre) - 2 * self._world.clearance(point, 1.0),
                default=centre,
            )
        return self._centres[room.id]

    def search(self, position: Floats, room: Id | None) -> Floats:
        """The nearest place not searched yet, in `room` while it has any. When all are done, it starts again."""
        if not self._places:
            return position
        for row in np.flatnonzero(np.hypot(*(self._points - position).T) < _SEARCH_RANGE).tolist():
            self._searched[row] |= self._floor_plan.line_is_clear(position, self._points[row])
        if self._searching is None or self._searched[self._searching]:
            self._searched &= not self._searched.all()
            elsewhere = np.array([room is not None and place.room != room for place in self._places])
            costs = walking_distances(self._graph, position, self._points) + 1e4 * elsewhere + 1e6 * self._searched
            self._searching = int(costs.argmin())
            self._searched[self._searching] |= not self._router.connected(position, self._points[self._searching])
        return np.asarray(self._points[self._searching])

    def _is_free(self, point: Floats) -> bool:
        return self._world.clearance(point, self._radius + 1.0) >= self._radius + _GOAL_CLEARANCE
