"""Where to go next, read from the scene graph: goals by name, picking and placing, and searching."""

import math
from collections.abc import Sequence

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import to_local
from dynosim.core.records import Belief, Manipulation
from dynosim.planners.settings import Task
from dynosim.planners.tasks.goal_finder import GoalFinder
from dynosim.scene.graph import SceneGraph
from dynosim.scene.nodes import Room, SceneObject
from dynosim.scene.vocabulary import plain

_IN_THE_ROOM = 0.6  # metres from the place that stands for it
_ARM_SLACK = 0.15  # metres of reach kept in hand, for what the robot has wrong
_JUST_SEEN = 1.0  # seconds
_SET_DOWN_AHEAD = 0.5  # metres


class TaskExecutor:
    """Works through tasks. It asks for a pick or a place through `request`, and waits to hear how that went.

    What the arm holds, or is busy with, outlasts any change of orders.
    """

    def __init__(self, graph: SceneGraph, reach: float) -> None:
        self._graph, self._reach = graph, reach
        self._tasks: list[Task] = []
        self._found_last_goal = False
        self.held: SceneObject | None = None
        self._chosen: SceneObject | None = None
        self._request: Manipulation | None = None
        self._awaited: tuple[Task, SceneObject | None, Floats] | None = None  # with the arm's object and spot

    def set_tasks(self, tasks: Sequence[Task]) -> None:
        self._tasks, self._chosen, self._found_last_goal = list(tasks), None, False

    @property
    def has_last_goal(self) -> bool:
        """Whether no task is left, or only a `go` to a room or an object whose place is known."""
        return self._awaited is None and (self._found_last_goal or not self._tasks)

    def request(self) -> Manipulation | None:
        """What the arm should begin now. Each request is given once."""
        request, self._request = self._request, None
        return request

    def manipulated(self, worked: bool) -> None:
        """The arm has finished. If it failed, the task is tried again."""
        awaited, self._awaited = self._awaited, None
        if awaited is None or not worked:
            return
        task, thing, spot = awaited
        if task.pick and thing is not None:
            self.held = thing
            if any(known is thing for known in self._graph.objects):  # it may have been seen to go already
                self._graph.remove(thing, source="action")
        elif self.held is not None:
            top = thing.position[2] + thing.size[2] / 2 if thing else 0.0
            self._graph.move(self.held, position=(*spot, top + self.held.size[2] / 2), support=thing, source="action")
            self.held = None
        if self._tasks[:1] == [task]:
            self._next_task()

    def goal(self, belief: Belief, finder: GoalFinder) -> Floats:
        while self._tasks and self._awaited is None and self._holds(self._tasks[0].pick):
            self._next_task()
        if not self._tasks or self._awaited is not None:
            return belief.pose[:2]
        task, position = self._tasks[0], belief.pose[:2]
        self._found_last_goal = len(self._tasks) == 1 and task.go is not None
        room = None if task.pick else self._room(task.name, position)
        if room is not None:
            spot = finder.middle_of(room)
            if math.dist(position, spot) < _IN_THE_ROOM:
                ahead = position + _SET_DOWN_AHEAD * np.array([math.cos(belief.pose[2]), math.sin(belief.pose[2])])
                self._arrived(task, belief, None, ahead)
            return spot
        thing = self._choose(task, position, finder)
        if thing is None or not thing.located:
            self._found_last_goal = False
            return finder.search(position, thing.room if thing else task.room and self._graph.room(task.room).id)
        if finder.gap(thing, position) < self._reach - _ARM_SLACK and self._graph.time - thing.last_seen < _JUST_SEEN:
            self._arrived(task, belief, thing, finder.nearest_point_on(thing, position))
        return finder.beside(thing, position)

    def _holds(self, name: str | None) -> bool:
        return bool(name and self.held and plain(name) in (plain(self.held.label), plain(str(self.held.id))))

    def _room(self, name: str, position: Floats) -> Room | None:
        rooms = [room for room in self._graph.rooms if plain(name) in (plain(room.label), plain(str(room.id)))]
        return min(rooms, key=lambda room: math.dist(np.mean(room.polygon, axis=0), position), default=None)

    def _choose(self, task: Task, position: Floats, finder: GoalFinder) -> SceneObject | None:
        """The nearest that fits, kept to for as long as it does."""
        fitting = self._graph.find(task.name, room=task.room) or self._graph.find(task.name)
        fitting = fitting or [thing for thing in self._graph.objects if str(thing.id) == task.name]
        if not any(thing is self._chosen for thing in fitting):
            self._chosen = fitting[int(finder.distances(position, fitting).argmin())] if fitting else None
        return self._chosen

    def _arrived(self, task: Task, belief: Belief, thing: SceneObject | None, spot: Floats) -> None:
        if task.pick and thing is not None:
            self._request = Manipulation("pick", thing.label, to_local(belief.pose, np.array(thing.position[:2])))
            self._awaited = task, thing, spot
        elif task.place and self.held is not None:
            self._request = Manipulation("place", self.held.label, to_local(belief.pose, spot))
            self._awaited = task, thing, spot
        elif len(self._tasks) > 1:  # the last task is kept, so that the robot drives all the way to its goal
            self._next_task()

    def _next_task(self) -> None:
        self._tasks, self._chosen = self._tasks[1:], None
