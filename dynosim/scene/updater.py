"""Updates the scene graph from each belief, and gives planners the floor plan with the known furniture."""

from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Correction, ObjectDetections
from dynosim.flow.flow_map import FlowMap
from dynosim.scene.graph import SceneGraph
from dynosim.scene.nodes import Change
from dynosim.scene.places import AnchoredPlaces, FlowBinder, derive_places
from dynosim.scene.settings import SceneSettings
from dynosim.scene.snapshot import Layout, SceneSnapshot, take_snapshot
from dynosim.scene.watcher import Watcher
from dynosim.world.objects import footprints, is_furniture
from dynosim.world.sensor_settings import ObjectSensorSettings
from dynosim.world.world import World

_FURNITURE_TOLERANCE = 0.08  # metres that a corner may shift before the planners' world is rebuilt, which is slow


class SceneUpdater:
    def __init__(
        self,
        graph: SceneGraph,
        settings: SceneSettings,
        sensor: ObjectSensorSettings,
        floor_plan: World,
        flow: FlowMap | None,
    ) -> None:
        self.graph = graph
        self.world = floor_plan  # with the furniture that the graph holds
        self._settings, self._floor_plan = settings, floor_plan
        self._start_time = graph.time + settings.away
        self._first_change = len(graph.changes)
        if not graph.places:
            derive_places(graph, floor_plan, spacing=settings.place_spacing)
        is_unmapped = floor_plan.is_open and not graph.rooms
        self._anchored = AnchoredPlaces(graph, settings.place_spacing) if is_unmapped else None
        self._watcher = Watcher(
            graph, sensor=sensor, world=floor_plan, confirmations=settings.confirmations, threshold=settings.threshold
        )
        reach = max(1.5 * settings.place_spacing, flow.model.cell if flow is not None else 0.0)
        self._binder = None
        if flow is not None and settings.bind_flow:
            self._binder = FlowBinder(flow, reach=reach, learned_only=True)
        self._first_time: float | None = None  # a robot's clock need not begin at zero
        self._stable_since = 0.0
        self._furniture: Floats = np.empty((0, 4, 2))
        self._layout = Layout.of(graph)
        graph.advance(self._start_time)
        self.refresh()

    @property
    def changes(self) -> list[Change]:
        """The changes of this visit that have not been retracted."""
        return [change for change in self.graph.changes[self._first_change :] if not change.retracted]

    def update(self, belief: Belief, detections: ObjectDetections | None) -> None:
        if self._first_time is None:
            self._first_time = self._stable_since = belief.time
        offset = self._start_time - self._first_time
        if (correction := self._correct_places(belief, offset)) is not None:
            self._watcher.correct(correction)
            self._stable_since = belief.time
        if detections is not None:
            time = self._start_time + (belief.time - self._first_time)
            self._watcher.observe(time, belief.pose, detections, belief.people, belief.scan)
        if self._anchored is not None:
            count = len(self.graph.places)
            visible_people = belief.people.positions[belief.people.unseen == 0]
            self._anchored.add_places(np.vstack([belief.pose[:2], visible_people]), belief)
            if correction is not None or count != len(self.graph.places):
                self._layout = Layout.of(self.graph)
        if detections is not None or correction is not None:
            self.refresh()
        if self._binder is not None and belief.time - self._stable_since >= self._settings.stable_window:
            self._binder.bind(self.graph.places)
            self._stable_since = belief.time

    def refresh(self) -> None:
        """Call after any change to the graph's objects."""
        self.snapshot: SceneSnapshot = take_snapshot(self.graph, self._layout)
        objects = self.snapshot.objects
        located = np.array([obj.located for obj in self.graph.objects], bool)
        furniture, previous = footprints(objects)[is_furniture(objects) & located], self._furniture
        if furniture.shape != previous.shape or np.any(np.abs(furniture - previous) > _FURNITURE_TOLERANCE):
            self._furniture, self.world = furniture, self._floor_plan.with_polygons(furniture)

    def _correct_places(self, belief: Belief, offset: float) -> Correction | None:
        """Apply this tick's correction of the map, if any, and return it with times on the graph's clock."""
        if (closure := belief.correction) is not None:
            if self._binder is not None:
                self._binder.follow([])  # unbind: the flow learner applies the loop closure itself
            if self._anchored is not None:
                self._anchored.close_loop(closure, belief)
            return closure if closure.times is None else replace(closure, times=closure.times + offset)
        correction = None if self._anchored is None else self._anchored.follow_landmarks(belief)
        if correction is not None and self._binder is not None:
            self._binder.follow(self.graph.places)
        return correction
