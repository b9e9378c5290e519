"""Change detection: compares the objects that should be visible with those detected (MM-3DSGU, section 4.2)."""

import math
import sys
from dataclasses import replace

import numpy as np
import scipy

from dynosim.core.arrays import Floats
from dynosim.core.errors import warn
from dynosim.core.geometry import to_local, to_world, wrap_all
from dynosim.core.records import Correction, ObjectDetections, Scan, Tracks
from dynosim.scene import appearance
from dynosim.scene.graph import SceneGraph, embedding_lengths
from dynosim.scene.labels import normalise_label
from dynosim.scene.nodes import SceneObject
from dynosim.scene.object_tracks import MAX_VIEWS, POSE_WINDOW, MoveMatcher, ObjectTrack, Thresholds, correct_poses
from dynosim.scene.react import assign, stack_views
from dynosim.scene.snapshot import to_boxes
from dynosim.world.objects import distances_to_boxes
from dynosim.world.sensor_settings import ObjectSensorSettings
from dynosim.world.visibility import objects_in_view
from dynosim.world.world import World

_MIN_HITS_FOR_APPEARANCE = 10  # hits before a track's mean embedding is reliable enough to reject a detection
_VIEWPOINT_SPACING = 0.4  # metres that the robot moves between stored embeddings, so that the views differ
_SIGHT_LINE_MARGIN = 0.2  # metres beside a line of sight that must also be clear: a body is wider than its legs
_BOX_TOLERANCE = 0.25  # metres from a detected box within which a lidar return belongs to that box
_KNOWN_TOLERANCE = 0.12  # metres from a known wall or box within which a return is no person's; a leg is further
_OWN_BODY = 0.25  # metres from the lidar within which a return may be part of the robot


class Watcher:
    """Keeps a scene graph up to date from an object detector's frames. No single view adds or removes anything.

    Args:
        graph: The graph, which is changed in place and logs each change.
        sensor: The detector's error rates, as in `sensors.objects`. With higher rates, a change needs more frames.
        world: The walls, which occlude objects.
        confirmations: The fewest detections that add an object, and the fewest misses that remove one.
        threshold: The distance below which two embeddings match. By default, estimated from the data.
    """

    def __init__(
        self,
        graph: SceneGraph,
        *,
        sensor: ObjectSensorSettings | None = None,
        world: World | None = None,
        confirmations: int = 3,
        threshold: float | None = None,
    ) -> None:
        self._graph, self._sensor, self._world = graph, sensor or ObjectSensorSettings(), world or World()
        self._confirmations, self._fixed_threshold = confirmations, threshold
        self._limits = Thresholds.of(self._sensor, confirmations)
        self._moves = MoveMatcher(graph, self._limits.gate, self._look_alike)
        self._candidates: list[ObjectTrack] = []
        self._frame, self._start_time, self._has_warned = 0, graph.time, False
        self._first_change = self._changes_read = len(graph.changes)
        self._recluster()

    def observe(
        self, time: float, pose: Floats, seen: ObjectDetections, people: Tracks | None = None, scan: Scan | None = None
    ) -> None:
        """Process one frame. Pass empty frames too, because they show which objects are missing.

        Args:
            time: In seconds, on the graph's clock.
            pose: The robot's x and y in metres, and its heading in radians.
            seen: The detections, in the robot's frame.
            people: Tracked people, who may occlude objects.
            scan: The lidar scan, which shows what else may occlude them: people who are not tracked, and walls.
        """
        self._read_external_changes()
        self._graph.advance(time)
        self._frame += 1
        known = [self._moves.track_of(obj) for obj in self._graph.objects if obj.located]
        tracks, seen = known + self._candidates, self._drop_incompatible_embeddings(seen)
        positions = np.column_stack([to_world(pose, seen.positions[:, :2]), seen.positions[:, 2]])
        associated = self._associate(tracks, seen, positions)
        for index, label in enumerate(seen.labels):
            if index not in associated:
                obj = SceneObject(id=0, label=label, position=positions[index].tolist())
                self._candidates.append(ObjectTrack(obj, first_frame=self._frame))
            self._add_detection(associated.get(index) or self._candidates[-1], pose, positions[index], seen, index)
        for track in self._find_missed(tracks, list(associated.values()), pose, people, scan):
            track.misses += 1

        limits = self._limits
        confirmed = [track for track in self._candidates if limits.confirms(track)]
        self._candidates = [t for t in self._candidates if t not in confirmed and not limits.rejects(t, self._frame)]
        missing = [track for track in known if track.misses >= limits.misses_to_remove]
        for track in missing:
            if self._moves.is_new(track) and track.hits < limits.hits_to_trust:
                self._moves.retract_arrival(track)
            else:
                self._moves.add_departure(track)
        for track in confirmed:
            self._add_confirmed(track)
        if missing or confirmed:
            self._moves.reassign()
            self._recluster()

    def correct(self, correction: Correction) -> None:
        """Apply a loop closure, whose `times` are on the graph's clock.

        Detected objects move with the poses from which they were seen. Objects that were loaded with the graph stay.
        Changes that were caused only by drift are retracted.
        """
        self._read_external_changes()
        tracks = [t for t in (*self._moves.tracks.values(), *self._moves.origins, *self._candidates) if t.time_weights]
        for track, position, yaw in zip(tracks, *correct_poses(tracks, correction), strict=True):
            self._graph.relocate(track.obj, position.tolist())
            track.obj.orientation = float(yaw)
        self._correct_history(correction, [track.obj for track in tracks])
        present = [self._moves.track_of(obj) for obj in self._graph.objects if obj.located]
        points, removed = np.reshape([track.obj.position for track in present], (-1, 3)), set[ObjectTrack]()
        for pair in sorted(scipy.spatial.KDTree(points).query_pairs(self._limits.gate)):
            old, new = sorted((present[row] for row in pair), key=lambda track: track.first_frame)
            if removed.isdisjoint((old, new)) and self._is_duplicate(old, new):
                old.misses += 1
                self._moves.add_departure(old)
                removed.add(old)
        self._moves.reassign()

    def _drop_incompatible_embeddings(self, seen: ObjectDetections) -> ObjectDetections:
        length = seen.embeddings.shape[1] if seen.labels else 0
        if not length or embedding_lengths([*self._graph.objects, *(t.obj for t in self._candidates)]) <= {length}:
            return seen
        if not self._has_warned:
            warn("the detector's embeddings differ in length from the graph's, so objects are matched by label alone")
            self._has_warned = True
        return replace(seen, embeddings=seen.embeddings[:, :0])

    def _correct_history(self, correction: Correction, objects: list[SceneObject]) -> None:
        changes = self._graph.changes[self._first_change :]
        logged = [(c, c.position) for c in changes if c.position and c.source in ("perception", "action")]
        points = np.reshape([point[:2] for _, point in logged], (-1, 2))
        points = correction.apply(points, np.array([change.time for change, _ in logged]))[0]
        for (change, point), (x, y) in zip(logged, points.tolist(), strict=True):
            change.position = (x, y, point[2])
        for obj in (obj for obj in objects if obj.history):
            past = np.array(obj.history)
            this_visit = past[:, 0] > self._start_time
            past[this_visit, 1:3] = correction.apply(past[this_visit, 1:3], past[this_visit, 0])[0]
            obj.history = [(time, x, y, z) for time, x, y, z in past.tolist()]

    def _is_duplicate(self, old: ObjectTrack, new: ObjectTrack) -> bool:
        return self._moves.is_new(new) and old.last_frame < new.first_frame and self._look_alike(old.obj, new.obj)

    def _read_external_changes(self) -> None:
        """Reset the track of each object that the arm, speech or the user has changed."""
        graph = self._graph
        for change in graph.changes[self._changes_read :]:
            obj = next((obj for obj in (*graph.objects, *graph.departed) if obj.id == change.id), None)
            if obj is not None and change.source not in ("perception", "time"):
                self._moves.finalise(self._moves.track_of(obj))
                weights = {change.time: 1.0} if change.source == "action" and obj.located else {}
                is_held = (change.source, change.action) == ("action", "removed")  # a held object matches no arrival
                last = sys.maxsize if is_held else self._frame
                self._moves.tracks[obj.id] = ObjectTrack(obj, last_frame=last, hits=POSE_WINDOW, time_weights=weights)
        self._changes_read = len(graph.changes)

    def _recluster(self) -> None:
        objects = [*self._graph.objects, *self._graph.departed]
        self._view_distance = appearance.AppearanceModel(objects).view_distance
        self._threshold = appearance.cluster_objects(objects, self._fixed_threshold)

    def _looks_different(self, obj: SceneObject, embedding: Floats) -> bool:
        # A few views from one side differ more from an object's mean than the clustering threshold allows for.
        limit = max(self._threshold, 1.3 * self._view_distance)
        if not len(obj.embeddings) or obj.embeddings.shape[1] != len(embedding):
            return False
        has_threshold = self._view_distance or self._fixed_threshold
        return bool(has_threshold and np.linalg.norm(obj.embeddings.mean(axis=0) - embedding) > limit)

    def _look_alike(self, known: SceneObject, seen: SceneObject) -> bool:
        return normalise_label(known.label) == normalise_label(seen.label) and not (
            len(seen.embeddings) and self._looks_different(known, seen.embeddings.mean(axis=0))
        )

    def _associate(
        self, tracks: list[ObjectTrack], seen: ObjectDetections, positions: Floats
    ) -> dict[int, ObjectTrack]:
        """Data association: the track for each detection that passes the semantic and the geometric test."""
        known_positions = np.array([track.obj.position for track in tracks]).reshape(-1, 3)
        distances, gate = np.linalg.norm(positions[:, None] - known_positions, axis=2), self._limits.gate
        costs = np.full(distances.shape, math.inf)
        for index, row in np.argwhere(distances <= gate).tolist():
            obj, hits, embedding = tracks[row].obj, tracks[row].hits, seen.embeddings[index]
            if normalise_label(obj.label) == normalise_label(seen.labels[index]):
                is_established = hits >= _MIN_HITS_FOR_APPEARANCE and len(obj.embeddings) >= self._confirmations
                if not (is_established and self._looks_different(obj, embedding)):
                    costs[index, row] = distances[index, row]
            elif self._sensor.label_confusion and not self._looks_different(obj, embedding):
                ratios = (seen.sizes[index] + 0.01) / (np.array(obj.size) + 0.01)
                if np.abs(np.log(ratios)).max() < 0.2 + 4 * self._sensor.size_noise:
                    costs[index, row] = distances[index, row] + gate
        return {index: tracks[row] for index, row in assign(costs, unpaired=2 * gate)}

    def _add_detection(
        self, track: ObjectTrack, pose: Floats, position: Floats, seen: ObjectDetections, index: int
    ) -> None:
        obj, label, embedding = track.obj, seen.labels[index], seen.embeddings[index]
        label = obj.label if normalise_label(label) == normalise_label(obj.label) else label
        track.labels[label] += 1
        if track in self._candidates:
            obj.label = track.labels.most_common(1)[0][0]
        elif label != obj.label:  # either a wrong label, or another object has replaced this one
            track.misses += self._limits.wrong_label_weight
            return
        track.last_frame, track.misses = self._frame, 0.0
        position = track.add_detection(self._graph.time, position, pose[2] + seen.yaws[index], seen.sizes[index])
        self._graph.relocate(obj, position.tolist())
        self._graph.see(obj)
        same_length = not len(obj.embeddings) or obj.embeddings.shape[1] == len(embedding)
        if same_length and (
            len(obj.embeddings) < self._confirmations or math.dist(pose[:2], track.viewpoint) > _VIEWPOINT_SPACING
        ):
            views = stack_views(obj.embeddings, embedding[None] if len(embedding) else np.empty((0, 0)))
            # Keep the oldest half, so that many views from one side do not replace all the others.
            obj.embeddings = np.delete(views, MAX_VIEWS // 2, axis=0) if len(views) > MAX_VIEWS else views
            track.viewpoint = (pose[0], pose[1])

    def _find_missed(
        self,
        tracks: list[ObjectTrack],
        hit: list[ObjectTrack],
        pose: Floats,
        people: Tracks | None,
        scan: Scan | None,
    ) -> list[ObjectTrack]:
        """The undetected tracks that are clearly visible, with a margin for position error."""
        boxes, walls = to_boxes([track.obj for track in tracks]), self._world.walls
        bodies, radii = (people.positions, people.radii) if people else (np.empty((0, 2)), np.empty(0))
        in_view = objects_in_view(self._sensor, walls, pose, boxes.positions, boxes.sizes, bodies, radii, margin=0.15)
        missed = [tracks[row] for row in np.flatnonzero(in_view).tolist() if tracks[row] not in hit]
        if scan is None or not missed:
            return missed
        detected = to_boxes([track.obj for track in hit])

        def is_harmless(end: Floats, point: Floats) -> bool:
            """Whether a return in the line of sight to `point` cannot be from something that hides it."""
            if self._world.is_open:  # it could be a wall, unless it is on detected furniture under the point
                under = distances_to_boxes(detected, point) == 0
                return bool(distances_to_boxes(detected, end)[under].min(initial=math.inf) < _BOX_TOLERANCE)
            return bool(min(self._world.clearance(end), distances_to_boxes(boxes, end).min()) < _KNOWN_TOLERANCE)

        def is_clear(point: Floats) -> bool:
            ends = _returns_in_the_way(scan, pose, point)
            return ends is not None and all(is_harmless(end, point) for end in ends)

        return [track for track in missed if is_clear(np.array(track.obj.position))]

    def _add_confirmed(self, track: ObjectTrack) -> None:
        """Prefer a match with an object that was reported by speech and has not been located yet."""
        graph, seen = self._graph, track.obj
        unlocated = [obj for obj in graph.objects if not obj.located and self._look_alike(obj, seen)]
        unlocated.sort(key=lambda obj: (obj.room != seen.room, math.dist(obj.position, seen.position)))
        if unlocated and unlocated[0].room == seen.room:
            graph.relocate(unlocated[0], seen.position)
            graph.see(unlocated[0])
        elif unlocated and not any(self._look_alike(obj, seen) for obj in graph.departed):
            graph.move(unlocated[0], position=seen.position, source="perception")
        else:
            self._moves.add_arrival(track)
            return
        self._moves.merge_into(unlocated[0], track)


def _returns_in_the_way(scan: Scan, pose: Floats, point: Floats) -> Floats | None:
    """The returns near the line from the lidar to `point`, in the world. None if no beam looks that way."""
    x, y = to_local(pose, point[:2]) - scan.origin
    distance, spacing = math.hypot(x, y), np.ptp(scan.bearings) / max(len(scan.bearings) - 1, 1)
    angles = np.abs(wrap_all(scan.bearings - math.atan2(y, x)))
    towards = (angles <= max(math.atan2(_SIGHT_LINE_MARGIN, distance), spacing)) & (scan.ranges > 0)
    if not towards.any() or distance > scan.reach:
        return None
    ranges = np.clip(scan.ranges, 0.0, distance)
    beside = (ranges > _OWN_BODY) & (ranges * np.sin(np.minimum(angles, math.pi / 2)) <= _SIGHT_LINE_MARGIN)
    return to_world(pose, scan.points()[(towards | beside) & (ranges < distance)])
