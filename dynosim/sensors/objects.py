"""A simulated object detector: labels, noisy poses, and appearance vectors that depend on the view."""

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

DIMENSIONS = 32

_ANYTHING = Objects(("",), ("object",), np.array([[0.0, 0.0, 0.1]]), np.zeros(1), np.full((1, 3), 0.2))
_TRIES = 50  # at finding a spot in view
_LOOKS = 20  # of false objects, per label


class ObjectSensor:
    def __init__(self, settings: ObjectSensorSettings, walls: Walls, seed: int) -> None:
        self._settings, self._walls = settings, walls
        self._rng = seeds.stream(seed, "objects")
        self._errors = ObjectErrors(settings, walls, seed)
        self._next_time = 0.0

    def observe(
        self, time: float, pose: Floats, objects: Objects, looks: Sequence[str], people: People
    ) -> ObjectDetections | None:
        """None between the detector's frames."""
        settings, rng = self._settings, self._rng
        if time + 1e-9 < self._next_time:
            return None
        self._next_time = time + settings.period
        seen = objects_in_view(
            settings, self._walls, pose, objects.positions, objects.sizes, people.positions, people.radii
        )
        rows = np.flatnonzero(seen & (rng.random(len(seen)) >= settings.miss_rate))
        rows = rows[_by_bearing(_local(pose, objects.positions[rows]))]
        found = self._detect(pose, objects, looks, rows, rng)
        if settings.label_confusion:
            labels = self._errors.labels(objects)
            found = replace(found, labels=tuple(labels[row] for row in rows))
        if settings.false_rate:
            ghosts = self._errors.ghosts(pose, objects, people)
            found = _joined(found, self._detect(pose, ghosts, ghosts.ids, np.arange(len(ghosts.ids)), self._errors.rng))
        return replace(found, sizes=self._errors.sizes(found.sizes)) if settings.size_noise else found

    def _detect(
        self, pose: Floats, objects: Objects, looks: Sequence[str], rows: Ints, rng: np.random.Generator
    ) -> ObjectDetections:
        dx, dy = (pose[:2] - objects.positions[rows, :2]).T
        angles = np.arctan2(dy, dx) - objects.yaws[rows]
        views = [self.views(objects.labels[row], looks[row], angles[i : i + 1], rng) for i, row in enumerate(rows)]
        return ObjectDetections(
            tuple(objects.labels[row] for row in rows),
            _local(pose, objects.positions[rows]) + rng.normal(0.0, self._settings.position_noise, (len(rows), 3)),
            wrap_all(objects.yaws[rows] - pose[2] + rng.normal(0.0, self._settings.yaw_noise, len(rows))),
            objects.sizes[rows],
            np.vstack([np.empty((0, DIMENSIONS)), *views]),
        )

    def views(self, label: str, look: str, angles: Floats, rng: np.random.Generator | None = None) -> Floats:
        """The object's appearance from each angle, in its own frame."""
        base, harmonics = _appearance(label, look)
        waves = np.column_stack([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)]) / math.sqrt(2)
        sigma = self._settings.appearance_noise / math.sqrt(DIMENSIONS)
        noise = (rng or self._rng).normal(0.0, sigma, (len(angles), DIMENSIONS))
        return np.asarray(base + self._settings.view_dependence * waves @ harmonics + noise)


def _local(pose: Floats, positions: Floats) -> Floats:
    return np.column_stack([to_local(pose, positions[:, :2]), positions[:, 2]])


def _by_bearing(local: Floats) -> Ints:
    """An order that tells nothing."""
    return np.argsort(np.arctan2(local[:, 1], local[:, 0]))


def _joined(first: ObjectDetections, second: ObjectDetections) -> ObjectDetections:
    labels, order = first.labels + second.labels, _by_bearing(np.vstack([first.positions, second.positions]))
    names = ("positions", "yaws", "sizes", "embeddings")
    columns = (np.concatenate([getattr(first, name), getattr(second, name)])[order] for name in names)
    return ObjectDetections(tuple(labels[row] for row in order), *columns)


@lru_cache(maxsize=1024)
def _appearance(label: str, look: str) -> tuple[Floats, Floats]:
    """The same in every episode, so that a graph from one visit knows the objects of the next."""
    of_label = seeds.stream(0, label).standard_normal(DIMENSIONS)
    vectors = np.vstack([of_label, seeds.stream(1, f"{label}/{look}").standard_normal((5, DIMENSIONS))])
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return 0.8 * units[0] + 0.6 * units[1], units[2:]


class ObjectErrors:
    """Call each method once a frame. Its random stream is its own, so true detections are the same without it."""

    def __init__(self, settings: ObjectSensorSettings, walls: Walls, seed: int) -> None:
        self._settings, self._walls = settings, walls
        self.rng = seeds.stream(seed, "object errors")
        self._confused: dict[str, bool] = {}
        self._ghosts: list[tuple[str, str, Floats, float, Floats]] = []  # the fields of `Objects`; the id is its look

    def labels(self, objects: Objects) -> list[str]:
        """What each is called in this frame. An object is always mistaken for the same thing: the nearest in size."""
        for identity, (again, chance) in zip(objects.ids, self.rng.random((len(objects.ids), 2)), strict=True):
            if identity not in self._confused or again >= self._settings.error_persistence:
                self._confused[identity] = chance < self._settings.label_confusion
        return [_rival(objects, row) if self._confused[i] else objects.labels[row] for row, i in enumerate(objects.ids)]

    def ghosts(self, pose: Floats, objects: Objects, people: People) -> Objects:
        """False objects, anywhere in view. Each has the label, size and height of a real one, and a look of its own."""
        settings, rng, models = self._settings, self.rng, objects if objects.ids else _ANYTHING
        lasts = rng.random(len(self._ghosts)) < settings.error_persistence
        lasts &= self._in_view(pose, np.array([ghost[2] for ghost in self._ghosts]).reshape(-1, 3), people)
        self._ghosts = [ghost for ghost, stays in zip(self._ghosts, lasts, strict=True) if stays]
        count = rng.poisson(settings.false_rate * (1 - settings.error_persistence))
        for row in rng.integers(len(models.ids), size=count):
            bearings = pose[2] + settings.field_of_view * rng.uniform(-0.5, 0.5, _TRIES)
            offsets = settings.range * np.sqrt(rng.random(_TRIES)) * np.exp(1j * bearings)
            spots = np.column_stack([offsets.real, offsets.imag, np.full(_TRIES, models.positions[row, 2])])
            spots[:, :2] += pose[:2]
            look, yaw = f"false {rng.integers(_LOOKS)}", rng.uniform(-np.pi, np.pi)
            for spot in spots[self._in_view(pose, spots, people)][:1]:
                self._ghosts.append((look, models.labels[row], spot, yaw, models.sizes[row]))
        looks, labels, places, yaws, sizes = zip(*self._ghosts, strict=True) if self._ghosts else [()] * 5
        return Objects(looks, labels, np.reshape(places, (-1, 3)), np.array(yaws, float), np.reshape(sizes, (-1, 3)))

    def sizes(self, sizes: Floats) -> Floats:
        return sizes * np.exp(self.rng.normal(0.0, self._settings.size_noise, sizes.shape))

    def _in_view(self, pose: Floats, spots: Floats, people: People) -> Bools:
        return objects_in_view(self._settings, self._walls, pose, spots, 0 * spots, people.positions, people.radii)


def _rival(objects: Objects, row: int) -> str:
    nearest = np.argsort(np.abs(np.log(objects.sizes / objects.sizes[row])).sum(axis=1), kind="stable")
    return next((objects.labels[other] for other in nearest if objects.labels[other] != objects.labels[row]), "object")
