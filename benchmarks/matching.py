"""REACT: its four scenes, simulated from its Table I; real images from ETH-80; and the time for 1,000 objects."""

import math
from collections import Counter
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.common import QUICK, TUNING_SEED, data_folder, show, sized
from dynosim import SceneGraph, ViewEmbedder, World, match_scenes
from dynosim.scene.nodes import View
from dynosim.sensors.objects import ObjectSensor
from dynosim.world.sensor_settings import ObjectSensorSettings

Kind = tuple[str, str]  # a label and a look
Case = tuple[list[Kind], list[Kind], SceneGraph, SceneGraph]

# Counts by label and look: at the first visit, new at the second, and absent from it. Then the floor's side.
SCENES = {
    "Flat": (
        "2 chair 1, 1 table 1, 1 table 2, 2 picture 1, 2 picture 2, 1 bed 1, 1 picture 3, 1 picture 4, 1 picture 5, "
        "1 lamp 1, 1 journal 1, 1 journal 2",
        "1 chair 2, 1 journal 3, 1 bed 2, 1 table 3, 1 laptop 1, 1 coffee-machine 1",
        "1 journal 2, 1 bed 1",
        8,
    ),
    "LabFront": ("15 chair 1, 3 table 1", "1 chair 2, 1 chair 3, 1 chair 4", "3 chair 1", 8),
    "CoffeeRoom": (
        "7 chair 1, 1 chair 2, 2 chair 3, 1 table 1, 1 table 2, 1 table 3, 2 couch 1",
        "1 chair 4, 1 chair 5",
        "1 chair 1, 1 chair 3",
        7,
    ),
    "StudyHall": (
        "25 chair 1, 3 chair 2, 2 chair 3, 10 table 1, 1 table 2, 2 couch 1",
        "2 chair 1, 1 chair 4",
        "1 chair 2, 2 chair 3, 1 table 1, 1 couch 1",
        14,
    ),
}
# A view lies 0.73 from its object's true look, and two looks are 0.85 apart.
SENSOR = ObjectSensorSettings(appearance_noise=0.7, view_dependence=0.2)


def kinds(text: str) -> list[tuple[str, str]]:
    return [(label, look) for count, label, look in map(str.split, text.split(",")) for _ in range(int(count))]


def visit(
    things: list[tuple[str, str]], places: np.ndarray, sensor: ObjectSensor, rng: np.random.Generator
) -> SceneGraph:
    """Each object is seen 4 to 12 times, from within half a turn."""
    objects = []
    for index in rng.permutation(len(things)).tolist():
        angles = rng.uniform(0, math.tau) + rng.uniform(0, math.pi, rng.integers(4, 13))
        position = [*(places[index] + rng.normal(0, 0.04, 2)), 0.4]
        views = sensor.views(things[index][0], things[index][1], angles)
        objects.append({"id": index, "label": things[index][0], "position": position, "embeddings": views})
    return SceneGraph(objects=objects)


def two_visits(scene: tuple[str, str, str, int], seed: int) -> Case:
    """A third of what stays is moved, by about a metre."""
    rng, sensor = np.random.default_rng(seed), ObjectSensor(SENSOR, World().walls, seed)
    first, new, absent = map(kinds, scene[:3])
    places, staying = rng.uniform(0, scene[3], (len(first), 2)), list(range(len(first)))
    for kind in absent:
        staying.remove(rng.choice([index for index in staying if first[index] == kind]))
    moved = places[staying] + rng.normal(0, 0.7, (len(staying), 2)) * (rng.random((len(staying), 1)) < 1 / 3)
    second, later = (
        [first[index] for index in staying] + new,
        np.vstack([moved, rng.uniform(0, scene[3], (len(new), 2))]),
    )
    return first, second, visit(first, places, sensor, rng), visit(second, later, sensor, rng)


def scores(cases: list[Case], **options: Any) -> list[float]:
    """F1 of matched, absent and new, pooled over cases, and the mean travel. Identical objects are interchangeable."""
    right, claimed, travel = np.zeros(3), np.zeros(3), []
    for first, second, before, after in cases:
        found, old, new = match_scenes(before, after, **options), Counter(first), Counter(second)
        pairs = Counter(first[int(a)] if first[int(a)] == second[int(b)] else None for a, b in found.matched)
        answers: tuple[Counter[Any], ...] = (
            pairs,
            Counter(first[int(a)] for a in found.absent),
            Counter(second[int(b)] for b in found.new),
        )
        for index, (answer, truth) in enumerate(zip(answers, (old & new, old - new, new - old), strict=True)):
            right[index] += 2 * (answer & truth).total()
            claimed[index] += answer.total() + truth.total()
        travel.append(found.travel)
    return [*(right / np.maximum(claimed, 1)).tolist(), float(np.mean(travel))]


def simulated_scenes(seed: int = 0) -> None:
    rows = []
    for name, scene in SCENES.items():
        cases = [two_visits(scene, seed + index) for index in range(sized(50, 1))]
        # As in the paper, greedy gets the threshold that suits it best. REACT has to find its own.
        tuning = [two_visits(scene, TUNING_SEED + index) for index in range(sized(10, 1))]
        best = max(
            np.arange(0.5, 1.3, 0.05), key=lambda value: sum(scores(tuning, method="greedy", threshold=value)[:3])
        )
        rows += [
            [f"{name}, REACT", *scores(cases)],
            [f"{name}, greedy", *scores(cases, method="greedy", threshold=best)],
        ]
    show("REACT's scenes, simulated, 50 seeds", ["Scene", "F1 matched", "F1 absent", "F1 new", "Travel (m)"], rows)


def eth80(angles: tuple[int, ...]) -> SceneGraph:
    """All objects get one label and one position, so that only their looks can tell them apart."""
    folder = data_folder() / "scene/eth80"
    names = sorted({path.name.partition("-")[0] for path in (folder / "images").iterdir()})

    def views(name: str) -> list[View]:
        stems = (f"{name}-090-{angle:03d}" for angle in angles)
        return [View(image=str(folder / f"images/{s}.png"), mask=str(folder / f"masks/{s}-map.png")) for s in stems]

    return SceneGraph(objects=[{"id": n, "label": "object", "position": (0, 0, 0), "views": views(n)} for n in names])


def real_images() -> None:
    known, unseen, embedder = eth80((0, 90, 180, 270)), eth80((45, 135, 225, 315)), ViewEmbedder()
    rows: list[list[Any]] = []
    for name in ("the backbone alone", "with the triplet loss"):
        if rows:
            embedder.train(known)
        embedder.embed_graph(known)
        embedder.embed_graph(unseen)
        pairs = match_scenes(known, unseen).matched
        middles = np.array([np.median(thing.embeddings, axis=0) for thing in known.objects])
        views = np.array([thing.embeddings for thing in unseen.objects])
        nearest = np.linalg.norm(views[:, :, None] - middles, axis=3).argmin(axis=2)
        by_view = float((nearest == np.arange(len(middles))[:, None]).mean())
        rows.append([name, 2 * sum(a == b for a, b in pairs) / (len(pairs) + len(middles)), by_view])
    show("ETH-80, on views never trained on", ["Embedding", "F1 of the matching", "Single views named right"], rows)


def speed() -> None:
    rows = []
    for labels, looks in ((20, 5), (1, 50), (1, 1)):
        text = ", ".join(f"{1000 // labels // looks} label{i} {j}" for i in range(labels) for j in range(looks))
        graphs, seconds = two_visits((text, "1 other 1", "1 label0 0", 60), 0)[2:], []
        for _ in range(sized(7, 1)):
            started = perf_counter()
            match_scenes(*graphs)
            seconds.append(perf_counter() - started)
        rows.append([f"{labels} labels of {looks} looks", 1000 * float(np.median(seconds))])
    show("Matching 1,000 objects", ["Objects", "ms"], rows)


def main() -> None:
    simulated_scenes()
    speed()
    if not QUICK:  # it needs the extra `vision` and a download
        real_images()
