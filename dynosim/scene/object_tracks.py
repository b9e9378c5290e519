"""Object tracks for change detection: the evidence for each object, and the pairing of departures with arrivals."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import wrap, wrap_all
from dynosim.core.records import Correction
from dynosim.scene.graph import SceneGraph, without
from dynosim.scene.nodes import Change, Id, SceneObject
from dynosim.scene.react import assign, stack_views
from dynosim.world.sensor_settings import ObjectSensorSettings

POSE_WINDOW = 50  # detections over which a pose is averaged; more is smoother, but follows small shifts more slowly
MAX_VIEWS = 16  # embeddings kept per object, to bound memory and the time of clustering
NEVER = -1  # a frame number before all others
_FALSE_REMOVAL_PROBABILITY = 1e-5  # the accepted probability that a run of misses removes an object that is present
_FALSE_ADDITION_RATE = 4e-4  # the accepted number of false objects added per frame
_MIN_GATE = 0.25  # metres; the association gate without detector noise, which allows for error in the robot's pose
_CANDIDATE_TIMEOUT = 300  # frames without a detection after which a candidate is dropped
_WEIGHT_BIN = 2.0  # seconds; detections this close in time are assumed to share one error of the robot's pose
_MOVE_FIELDS = ("position", "room", "located", "orientation", "size", "embeddings", "history", "last_seen")


@dataclass(frozen=True, slots=True)
class Thresholds:
    """How many hits or misses in a row are too many to be explained by the detector's error rates."""

    hits_to_add: int
    hits_to_trust: int  # a new object that disappears after fewer hits was a false positive
    misses_to_remove: int
    wrong_label_weight: float  # a detection with another label counts as this many misses
    gate: float  # metres within which a detection may be associated with an object

    @classmethod
    def of(cls, sensor: ObjectSensorSettings, confirmations: int) -> "Thresholds":
        log_miss = math.log(min(max(sensor.miss_rate, 0.05), 0.99))
        persistence, error_rate = sensor.error_persistence, sensor.false_rate + sensor.label_confusion
        log_repeat = math.log(min(max(persistence + (1 - persistence) * sensor.label_confusion, 0.1), 0.99))
        false_runs = error_rate * (1 - persistence)  # runs of errors that start per frame
        hits = 1 + math.ceil(math.log(_FALSE_ADDITION_RATE / false_runs) / log_repeat) if error_rate else 0
        misses = math.ceil(math.log(_FALSE_REMOVAL_PROBABILITY) / log_miss)
        gate = _MIN_GATE + 3 * sensor.position_noise
        trusted = 2 * hits if sensor.false_rate else 0
        return cls(max(confirmations, hits), trusted, max(confirmations, misses), min(log_repeat / log_miss, 1.0), gate)

    def confirms(self, candidate: "ObjectTrack") -> bool:
        """Whether the candidate has enough hits, and one label has a clear majority."""
        lead = 2 * candidate.labels[candidate.obj.label] - candidate.hits
        return candidate.hits >= self.hits_to_add and 2 * lead >= self.hits_to_add

    def rejects(self, candidate: "ObjectTrack", frame: int) -> bool:
        """Whether to drop the candidate. One with more hits is allowed more misses."""
        max_misses = min(max(candidate.hits, 3), self.misses_to_remove)
        return candidate.misses >= max_misses or frame - candidate.last_frame > _CANDIDATE_TIMEOUT


@dataclass(slots=True, eq=False)
class ObjectTrack:
    """The detections of one object at one location. The object is in the graph, or is an unconfirmed candidate."""

    obj: SceneObject
    first_frame: int = NEVER
    last_frame: int = NEVER
    hits: int = 0
    misses: float = 0.0  # since the last hit
    labels: Counter[str] = field(default_factory=Counter)  # detections per label
    viewpoint: tuple[float, float] = (math.inf, math.inf)  # the robot's position at the last stored embedding
    # Each time's weight in the averaged position. Any remaining weight is that of the position loaded with the graph.
    time_weights: dict[float, float] = field(default_factory=dict)

    def add_detection(self, time: float, position: Floats, yaw: float, size: Floats) -> Floats:
        """Update the running means. Returns the new position, which the caller sets through the graph."""
        self.hits += 1
        obj, weight = self.obj, 1 / min(self.hits, POSE_WINDOW)
        obj.orientation = wrap(obj.yaw + weight * wrap(yaw - obj.yaw))
        length, width, height = (obj.size + (size - obj.size) / self.hits).tolist()
        obj.size = (length, width, height)
        latest = max(self.time_weights, default=-math.inf)
        latest = latest if time - latest < _WEIGHT_BIN else time
        self.time_weights = {start: old * (1 - weight) for start, old in self.time_weights.items() if old > 1e-4}
        self.time_weights[latest] = self.time_weights.get(latest, 0.0) + weight
        return np.asarray(obj.position + weight * (position - obj.position))


def correct_poses(tracks: list[ObjectTrack], correction: Correction) -> tuple[Floats, Floats]:
    """Each track's position and yaw, as if all its detections had been made from the corrected robot poses."""
    positions = np.array([track.obj.position for track in tracks]).reshape(-1, 3)
    yaws = np.array([track.obj.yaw for track in tracks], dtype=float)
    parts = [(row, time, weight) for row, track in enumerate(tracks) for time, weight in track.time_weights.items()]
    owners, times, weights = np.array(parts).reshape(-1, 3).T
    rows = owners.astype(np.int64)
    points, angles = correction.apply(positions[rows, :2], times)
    np.add.at(positions[:, :2], rows, weights[:, None] * (points - positions[rows, :2]))
    np.add.at(yaws, rows, weights * angles)
    return positions, wrap_all(yaws)


@dataclass(slots=True, eq=False)
class _Arrival:
    seen: SceneObject  # the object when it was confirmed
    change: Change | None = None  # the logged addition or move
    origin: ObjectTrack | None = None  # the paired departure, which holds a copy of the object before the move
    removal: Change | None = None  # the logged removal that the pairing retracted


class MoveMatcher:
    """Holds the track of each object in the graph, and pairs departures with arrivals to explain them as moves.

    Pairs minimise the total distance, as in REACT. A later detection can change the best assignment, so every pairing
    can be undone, and its logged changes retracted.
    """

    def __init__(self, graph: SceneGraph, gate: float, look_alike: Callable[[SceneObject, SceneObject], bool]) -> None:
        self._graph, self._gate, self._look_alike = graph, gate, look_alike
        self.tracks: dict[Id, ObjectTrack] = {}
        self._arrivals: dict[ObjectTrack, _Arrival] = {}

    @property
    def origins(self) -> list[ObjectTrack]:
        """The tracks at the earlier locations of the objects that have moved."""
        return [arrival.origin for arrival in self._arrivals.values() if arrival.origin is not None]

    def track_of(self, obj: SceneObject) -> ObjectTrack:
        if obj.id not in self.tracks or self.tracks[obj.id].obj is not obj:
            self.tracks[obj.id] = ObjectTrack(obj, hits=POSE_WINDOW)
        return self.tracks[obj.id]

    def is_new(self, track: ObjectTrack) -> bool:
        return track in self._arrivals

    def add_arrival(self, track: ObjectTrack) -> None:
        """The object enters the graph at the next `reassign`."""
        self._arrivals[track] = _Arrival(track.obj)

    def add_departure(self, track: ObjectTrack) -> None:
        self.finalise(track)
        self._graph.remove(track.obj, source="perception")

    def finalise(self, track: ObjectTrack) -> None:
        """Exclude the track from later reassignments."""
        self._arrivals.pop(track, None)

    def retract_arrival(self, track: ObjectTrack) -> None:
        """Undo an arrival that was a false positive."""
        self._undo(track)
        self.finalise(track)

    def reassign(self) -> None:
        """Update the graph to the assignment of minimum total distance, over all departures and arrivals."""
        departed = [self.track_of(obj) for obj in self._graph.departed]
        departures, arrivals = departed + self.origins, list(self._arrivals)
        costs = np.array([[self._move_cost(old, new) for new in arrivals] for old in departures])
        pairs = {arrivals[column]: departures[row] for row, column in assign(costs)}
        for track, arrival in self._arrivals.items():
            origin = pairs.get(track)
            if origin is not arrival.origin or (origin is not None and self._never_left(origin, track)):
                self._undo(track)
        for track, arrival in list(self._arrivals.items()):
            if arrival.change is None:
                self._pair(pairs[track], track) if track in pairs else self._add(track)

    def _move_cost(self, old: ObjectTrack, new: ObjectTrack) -> float:
        """The distance moved. Infinite if the objects look different, or were both present at the same time."""
        if old.last_frame >= new.first_frame or not self._look_alike(old.obj, self._arrivals[new].seen):
            return math.inf
        # The bonus breaks the tie between an object that stayed and a chain of moves through its location.
        return -self._gate if self._never_left(old, new) else math.dist(old.obj.position, new.obj.position)

    def _never_left(self, old: ObjectTrack, new: ObjectTrack) -> bool:
        """Whether the object reappeared where it was missed: it was occluded, or the robot's pose had drifted."""
        return old.misses > 0 and math.dist(old.obj.position, new.obj.position) < self._gate

    def _add(self, track: ObjectTrack) -> None:
        seen, arrival = track.obj, self._arrivals[track]
        fields = seen.model_dump(include={"orientation", "size", "embeddings"})
        track.obj = arrival.seen = self._graph.add(seen.label, position=seen.position, source="perception", **fields)
        track.obj.last_seen = seen.last_seen
        self.tracks[track.obj.id], arrival.change = track, self._graph.changes[-1]

    def _pair(self, origin: ObjectTrack, track: ObjectTrack) -> None:
        graph, obj, seen, arrival = self._graph, origin.obj, track.obj, self._arrivals[track]
        if self._never_left(origin, track):
            graph.departed, graph.objects = without(graph.departed, obj), [*graph.objects, obj]
            graph.retract(obj, "removed")
            graph.relocate(obj, seen.position)
            obj.moves, track.first_frame = obj.moves - 1, NEVER
            self.finalise(track)
        else:
            removals = (c for c in reversed(graph.changes) if c.id == obj.id and c.action == "removed")
            arrival.origin, arrival.removal, origin.obj = origin, next(removals, None), obj.model_copy()
            arrival.change = graph.move(obj, position=seen.position, source="perception")
        self.merge_into(obj, track)

    def merge_into(self, obj: SceneObject, track: ObjectTrack) -> None:
        """Identify the track with this object of the graph, which takes the track's measurements."""
        seen = track.obj
        obj.orientation, obj.size, obj.last_seen = seen.orientation, seen.size, seen.last_seen
        if not len(obj.embeddings) or obj.embeddings.shape[1] == seen.embeddings.shape[1]:
            obj.embeddings = stack_views(obj.embeddings[: MAX_VIEWS // 2], seen.embeddings[: MAX_VIEWS // 2])
        track.obj, self.tracks[obj.id] = obj, track

    def _undo(self, track: ObjectTrack) -> None:
        graph, obj, arrival = self._graph, track.obj, self._arrivals[track]
        if arrival.change is None:
            return
        arrival.change.retracted, graph.objects = True, without(graph.objects, obj)
        del self.tracks[obj.id]
        if (origin := arrival.origin) is not None:
            track.obj = obj.model_copy(update={"embeddings": arrival.seen.embeddings})
            for name in _MOVE_FIELDS:
                setattr(obj, name, getattr(origin.obj, name))
            origin.obj, self.tracks[obj.id] = obj, origin
            graph.departed.append(obj)
            if arrival.removal is not None:
                arrival.removal.retracted = False
        arrival.change = arrival.origin = arrival.removal = None
