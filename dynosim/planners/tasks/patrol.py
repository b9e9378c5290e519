"""Revisiting objects, to keep the scene graph up to date."""

import math
from typing import Literal

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief
from dynosim.planners.tasks.goal_finder import GoalFinder
from dynosim.scene.graph import SceneGraph
from dynosim.scene.nodes import Id, SceneObject

Order = Literal["decay", "round-robin"]

_VISIT_COST = 2.0  # m added to each visit's distance, for slowing down and turning
_VISIT_TIMEOUT = 8.0  # s beside an object without seeing it or ruling it out
_VISIT_RADIUS = 1.5  # m from an object's last place, from where the robot can see whether it has moved


class Patrol:
    """`decay` goes where the graph is most likely wrong, per metre of travel. `round-robin` visits all in turn."""

    def __init__(self, order: Order, graph: SceneGraph) -> None:
        self._order, self._graph = order, graph
        self._target: SceneObject | None = None
        self._since = 0.0
        self._arrived_at = math.inf
        self._this_round: set[Id] = set()
        self._tried: dict[Id, float] = {}

    def goal(self, belief: Belief, finder: GoalFinder) -> Floats:
        position, now, target = belief.pose[:2], self._graph.time, self._target
        if target is not None and math.dist(position, finder.beside(target, position)) < _VISIT_RADIUS:
            self._arrived_at = min(self._arrived_at, now)
        is_gone = not any(obj is target for obj in self._graph.objects)
        waited = now - self._arrived_at
        if target is None or target.last_seen > self._since or waited > (0.0 if is_gone else _VISIT_TIMEOUT):
            if target is not None:
                self._tried[target.id] = now
            self._target, self._since, self._arrived_at = self._choose(position, finder), now, math.inf
        return finder.search(position, None) if self._target is None else finder.beside(self._target, position)

    def _choose(self, position: Floats, finder: GoalFinder) -> SceneObject | None:
        graph = self._graph
        probabilities = graph.chances_moved()
        unseen = graph.time - np.array([max(o.last_seen, self._tried.get(o.id, -math.inf)) for o in graph.objects])
        rows = np.flatnonzero((probabilities > 0) & (unseen > 1.0))
        if not len(rows):
            return None
        objects = [graph.objects[row] for row in rows]
        distances = finder.distances(position, objects)
        if self._order == "round-robin":
            self._this_round |= {obj.id for obj, wait in zip(graph.objects, unseen, strict=True) if wait <= 1.0}
            if all(obj.id in self._this_round for obj in objects):
                self._this_round = set()
            return objects[int(np.where([obj.id in self._this_round for obj in objects], np.inf, distances).argmin())]
        # The expected time for which each object has been wrong. One visit also covers an object's neighbours.
        wrong_for, places = probabilities[rows] * unseen[rows], np.array([obj.position[:2] for obj in objects])
        together = np.linalg.norm(places[:, None] - places, axis=2) < 2 * _VISIT_RADIUS
        return objects[int((together @ wrong_for / (distances + _VISIT_COST)).argmax())]
