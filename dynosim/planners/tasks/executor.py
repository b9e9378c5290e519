"""Turns tasks into goals, using the scene graph: going to a named place, picking, placing and searching."""

import math
from collections.abc import Sequence

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import to_local
from dynosim.core.records import Belief, Manipulation
from dynosim.planners.settings import Task
from dynosim.planners.tasks.goal_finder import GoalFinder
from dynosim.scene.graph import SceneGraph
from dynosim.scene.labels import normalise_label
from dynosim.scene.nodes import Room, SceneObject

_ROOM_TOLERANCE = 0.6  # m from a room's goal point, at which the robot is in the room
_REACH_MARGIN = 0.15  # m of the arm's reach kept in reserve, for error in the poses
_MAX_SIGHTING_AGE = 1.0  # s; an object that was last seen before that may have moved
_PLACE_DISTANCE = 0.5  # m ahead of the robot, where it puts an object on the floor


class TaskExecutor:
    """Works through tasks. It asks for a pick or a place through `request`, and waits to hear how that went.

    New tasks do not cancel a pending pick or place, or change what the arm holds.
    """

    def __init__(self, graph: SceneGraph, reach: float) -> None:
        self._graph, self._reach = graph, reach
        self._tasks: list[Task] = []
        self._found_last_goal = False
        self.held: SceneObject | None = None
        self._chosen: SceneObject | None = None
        self._request: Manipulation | None = None
        self._pending: tuple[Task, SceneObject | None, Floats] | None = None  # with the arm's object and position

    def set_tasks(self, tasks: Sequence[Task]) -> None:
        self._tasks, self._chosen, self._found_last_goal = list(tasks), None, False

    @property
    def has_last_goal(self) -> bool:
        """Whether no task is left, or only a `go` to a room or an object whose place is known."""
        return self._pending is None and (self._found_last_goal or not self._tasks)

    def request(self) -> Manipulation | None:
        """What the arm should begin now. Each request is given once."""
        request, self._request = self._request, None
        return request

    def manipulated(self, worked: bool) -> None:
        """The arm has finished. If it failed, the task is tried again."""
        pending, self._pending = self._pending, None
        if pending is None or not worked:
            return
        task, obj, point = pending
        if task.pick and obj is not None:
            self.held = obj
            if any(known is obj for known in self._graph.objects):  # change detection may have removed it already
                self._graph.remove(obj, source="action")
        elif self.held is not None:
            top = obj.position[2] + obj.size[2] / 2 if obj else 0.0
            self._graph.move(self.held, position=(*point, top + self.held.size[2] / 2), support=obj, source="action")
            self.held = None
        if self._tasks[:1] == [task]:
            self._next_task()

    def goal(self, belief: Belief, finder: GoalFinder) -> Floats:
        while self._tasks and self._pending is None and _is_named(self.held, self._tasks[0].pick):
            self._next_task()
        if not self._tasks or self._pending is not None:
            return belief.pose[:2]
        task, position = self._tasks[0], belief.pose[:2]
        self._found_last_goal = len(self._tasks) == 1 and task.go is not None
        room = None if task.pick else self._room(task.name, position)
        if room is not None:
            point = finder.room_centre(room)
            if math.dist(position, point) < _ROOM_TOLERANCE:
                ahead = position + _PLACE_DISTANCE * np.array([math.cos(belief.pose[2]), math.sin(belief.pose[2])])
                self._on_arrival(task, belief, None, ahead)
            return point
        obj = self._choose(task, position, finder)
        if obj is None or not obj.located:
            self._found_last_goal = False
            return finder.search(position, obj.room if obj else task.room and self._graph.room(task.room).id)
        if (
            finder.gap(obj, position) < self._reach - _REACH_MARGIN
            and self._graph.time - obj.last_seen < _MAX_SIGHTING_AGE
        ):
            self._on_arrival(task, belief, obj, finder.nearest_point_on(obj, position))
        return finder.beside(obj, position)

    def _room(self, name: str, position: Floats) -> Room | None:
        rooms = [room for room in self._graph.rooms if _is_named(room, name)]
        return min(rooms, key=lambda room: math.dist(np.mean(room.polygon, axis=0), position), default=None)

    def _choose(self, task: Task, position: Floats, finder: GoalFinder) -> SceneObject | None:
        """The nearest matching object. The choice is kept while it still matches."""
        matches = self._graph.find(task.name, room=task.room) or self._graph.find(task.name)
        matches = matches or [obj for obj in self._graph.objects if str(obj.id) == task.name]
        if not any(obj is self._chosen for obj in matches):
            self._chosen = matches[int(finder.distances(position, matches).argmin())] if matches else None
        return self._chosen

    def _on_arrival(self, task: Task, belief: Belief, obj: SceneObject | None, point: Floats) -> None:
        if task.pick and obj is not None:
            self._request = Manipulation("pick", obj.label, to_local(belief.pose, np.array(obj.position[:2])))
            self._pending = task, obj, point
        elif task.place and self.held is not None:
            self._request = Manipulation("place", self.held.label, to_local(belief.pose, point))
            self._pending = task, obj, point
        elif len(self._tasks) > 1:  # the last task is kept, so that the robot drives all the way to its goal
            self._next_task()

    def _next_task(self) -> None:
        self._tasks, self._chosen = self._tasks[1:], None


def _is_named(node: Room | SceneObject | None, name: str | None) -> bool:
    return bool(name and node and normalise_label(name) in map(normalise_label, (node.label, str(node.id))))
