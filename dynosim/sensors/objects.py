"""A simulated object detector: labels, noisy poses, view-dependent embeddings, and false or mislabelled detections."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.core.geometry import to_local, wrap_all
from dynosim.core.records import ObjectDetections, Objects, People
from dynosim.world.sensor_settings import ObjectSensorSettings
from dynosim.world.visibility import objects_in_view
from dynosim.world.walls import Walls

_EMBEDDING_SIZE = 32  # numbers in an appearance vector

# The template for false objects in a world without objects.
_DEFAULT_TEMPLATE = Objects(("",), ("object",), np.array([[0.0, 0.0, 0.1]]), np.zeros(1), np.full((1, 3), 0.2))
_PLACEMENT_ATTEMPTS = 50  # random draws to find a visible spot for a false object
_FALSE_LOOKS = 20  # different appearances of false objects, per label


class ObjectSensor:
    def __init__(self, settings: ObjectSensorSettings, walls: Walls, seed: int) -> None:
        self._settings, self._walls = settings, walls
        self._rng = seeds.stream(seed, "objects")
        self._errors = ObjectErrors(settings, walls, seed)
        self._next_time = 0.0

    def set_walls(self, walls: Walls) -> None:
        """Call when a door has opened or closed."""
        self._walls = self._errors.walls = walls

    def observe(
        self, time: float, pose: Floats, objects: Objects, looks: Sequence[str], people: People
    ) -> ObjectDetections | None:
        """The detections, or None between the detector's frames."""
        settings, rng = self._settings, self._rng
        if time + 1e-9 < self._next_time:
            return None
        self._next_time = time + settings.period
        seen = objects_in_view(
            settings, self._walls, pose, objects.positions, objects.sizes, people.positions, people.radii
        )
        rows = np.flatnonzero(seen & (rng.random(len(seen)) >= settings.miss_rate))
        rows = rows[_by_bearing(_to_robot_frame(pose, objects.positions[rows]))]
        found = self._detect(pose, objects, looks, rows, rng)
        if settings.label_confusion:
            labels = self._errors.labels(objects)
            found = replace(found, labels=tuple(labels[row] for row in rows))
        if settings.false_rate:
            false = self._errors.false_objects(pose, objects, people)
            extra = self._detect(pose, false, false.ids, np.arange(len(false.ids)), self._errors.rng)
            found = _concatenate(found, extra)
        return replace(found, sizes=self._errors.sizes(found.sizes)) if settings.size_noise else found

    def _detect(
        self, pose: Floats, objects: Objects, looks: Sequence[str], rows: Ints, rng: np.random.Generator
    ) -> ObjectDetections:
        dx, dy = (pose[:2] - objects.positions[rows, :2]).T
        angles = np.arctan2(dy, dx) - objects.yaws[rows]
        views = [self.views(objects.labels[row], looks[row], angles[i : i + 1], rng) for i, row in enumerate(rows)]
        positions = _to_robot_frame(pose, objects.positions[rows])
        return ObjectDetections(
            tuple(objects.labels[row] for row in rows),
            positions + rng.normal(0.0, self._settings.position_noise, (len(rows), 3)),
            wrap_all(objects.yaws[rows] - pose[2] + rng.normal(0.0, self._settings.yaw_noise, len(rows))),
            objects.sizes[rows],
            np.vstack([np.empty((0, _EMBEDDING_SIZE)), *views]),
        )

    def views(self, label: str, look: str, angles: Floats, rng: np.random.Generator | None = None) -> Floats:
        """The object's embedding from each viewing angle, measured in the object's frame."""
        base, harmonics = _appearance(label, look)
        waves = np.column_stack([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)]) / math.sqrt(2)
        sigma = self._settings.appearance_noise / math.sqrt(_EMBEDDING_SIZE)
        noise = (rng or self._rng).normal(0.0, sigma, (len(angles), _EMBEDDING_SIZE))
        return np.asarray(base + self._settings.view_dependence * waves @ harmonics + noise)


def _to_robot_frame(pose: Floats, positions: Floats) -> Floats:
    return np.column_stack([to_local(pose, positions[:, :2]), positions[:, 2]])


def _by_bearing(local: Floats) -> Ints:
    """The order by bearing, so that the order does not reveal identities."""
    return np.argsort(np.arctan2(local[:, 1], local[:, 0]))


def _concatenate(first: ObjectDetections, second: ObjectDetections) -> ObjectDetections:
    labels, order = first.labels + second.labels, _by_bearing(np.vstack([first.positions, second.positions]))
    names = ("positions", "yaws", "sizes", "embeddings")
    columns = (np.concatenate([getattr(first, name), getattr(second, name)])[order] for name in names)
    return ObjectDetections(tuple(labels[row] for row in order), *columns)


@lru_cache(maxsize=1024)
def _appearance(label: str, look: str) -> tuple[Floats, Floats]:
    """A base embedding and its view harmonics. They are the same in every episode, so saved graphs stay valid."""
    of_label = seeds.stream(0, label).standard_normal(_EMBEDDING_SIZE)
    vectors = np.vstack([of_label, seeds.stream(1, f"{label}/{look}").standard_normal((5, _EMBEDDING_SIZE))])
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return 0.8 * units[0] + 0.6 * units[1], units[2:]


class ObjectErrors:
    """Detector errors. They persist for a few frames, so counting detections does not filter them out.

    Call each method once a frame. The random stream is separate, so true detections do not depend on these errors.
    """

    def __init__(self, settings: ObjectSensorSettings, walls: Walls, seed: int) -> None:
        self._settings, self.walls = settings, walls
        self.rng = seeds.stream(seed, "object errors")
        self._confused: dict[str, bool] = {}
        self._false: list[tuple[str, str, Floats, float, Floats]] = []  # rows of `Objects`; the id is the look

    def labels(self, objects: Objects) -> list[str]:
        """Each object's label in this frame. A wrong label is always that of the object nearest in size."""
        for identity, (redraw, chance) in zip(objects.ids, self.rng.random((len(objects.ids), 2)), strict=True):
            if identity not in self._confused or redraw >= self._settings.error_persistence:
                self._confused[identity] = chance < self._settings.label_confusion
        is_wrong = [self._confused[identity] for identity in objects.ids]
        return [_confused_label(objects, row) if is_wrong[row] else label for row, label in enumerate(objects.labels)]

    def false_objects(self, pose: Floats, objects: Objects, people: People) -> Objects:
        """False objects, anywhere in view. Each copies a real object's label, size and height, but not its look."""
        settings, rng, templates = self._settings, self.rng, objects if objects.ids else _DEFAULT_TEMPLATE
        persists = rng.random(len(self._false)) < settings.error_persistence
        persists &= self._in_view(pose, np.array([entry[2] for entry in self._false]).reshape(-1, 3), people)
        self._false = [entry for entry, stays in zip(self._false, persists, strict=True) if stays]
        count = rng.poisson(settings.false_rate * (1 - settings.error_persistence))
        for row in rng.integers(len(templates.ids), size=count):
            bearings = pose[2] + settings.field_of_view * rng.uniform(-0.5, 0.5, _PLACEMENT_ATTEMPTS)
            offsets = settings.range * np.sqrt(rng.random(_PLACEMENT_ATTEMPTS)) * np.exp(1j * bearings)
            heights = np.full(_PLACEMENT_ATTEMPTS, templates.positions[row, 2])
            spots = np.column_stack([offsets.real, offsets.imag, heights])
            spots[:, :2] += pose[:2]
            look, yaw = f"false {rng.integers(_FALSE_LOOKS)}", rng.uniform(-np.pi, np.pi)
            for spot in spots[self._in_view(pose, spots, people)][:1]:
                self._false.append((look, templates.labels[row], spot, yaw, templates.sizes[row]))
        looks, labels, places, yaws, sizes = zip(*self._false, strict=True) if self._false else [()] * 5
        return Objects(looks, labels, np.reshape(places, (-1, 3)), np.array(yaws, float), np.reshape(sizes, (-1, 3)))

    def sizes(self, sizes: Floats) -> Floats:
        return sizes * np.exp(self.rng.normal(0.0, self._settings.size_noise, sizes.shape))

    def _in_view(self, pose: Floats, spots: Floats, people: People) -> Bools:
        return objects_in_view(self._settings, self.walls, pose, spots, 0 * spots, people.positions, people.radii)


def _confused_label(objects: Objects, row: int) -> str:
    nearest = np.argsort(np.abs(np.log(objects.sizes / objects.sizes[row])).sum(axis=1), kind="stable")
    return next((objects.labels[other] for other in nearest if objects.labels[other] != objects.labels[row]), "object")
