import math
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import (
    Belief,
    Command,
    DynosimWarning,
    FlowMap,
    Forecast,
    InputError,
    ObjectDetections,
    Scan,
    SceneGraph,
    Tracks,
    Watcher,
    World,
)
from dynosim.core.geometry import to_local
from dynosim.core.records import Correction, Landmarks, Objects, People
from dynosim.flow.learner import FlowLearner
from dynosim.flow.settings import FlowSettings
from dynosim.scene.settings import SceneSettings
from dynosim.scene.updater import SceneUpdater
from dynosim.sensors.objects import ObjectSensor
from dynosim.world.sensor_settings import ObjectSensorSettings
from dynosim.world.walls import cast_ray

RNG = np.random.default_rng(0)
EMBEDDINGS = RNG.normal(size=(3, 16))
NOBODY = People(np.empty(0, int), *[np.empty((0, 2))] * 2, *[np.empty(0)] * 2, np.empty((0, 2)))
SHORT_RANGE = ObjectSensorSettings(range=1)


def views(look, count):
    return EMBEDDINGS[look] + np.random.default_rng(count).normal(0, 0.05, (count, 16))


def frame(objects, pose=(0, 0, 0), size=0.1):
    """Each object is (label, x, y) in the world, and optionally an index into EMBEDDINGS."""
    points = to_local(np.array(pose, float), np.reshape([obj[1:3] for obj in objects], (-1, 2)))
    looks = [EMBEDDINGS[obj[3]] + RNG.normal(0, 0.05, 16) for obj in objects if len(obj) > 3]
    count, embeddings = len(objects), np.array(looks) if looks else np.empty((len(objects), 0))
    positions = np.column_stack([points, np.full(count, 0.9)])
    labels = tuple(obj[0] for obj in objects)
    return ObjectDetections(labels, positions, np.full(count, -pose[2]), np.full((count, 3), size), embeddings)


def observe(watcher, *objects, times=1, pose=(0, 0, 0), **more):
    for _ in range(times):
        watcher.observe(0.0, np.array(pose, float), frame(objects, pose), **more)


def graph_with(*objects):
    return SceneGraph(
        objects=[
            {"id": i, "label": t[0], "position": (*t[1:3], 0.9), "embeddings": views(t[3], 6) if len(t) > 3 else None}
            for i, t in enumerate(objects)
        ]
    )


def net_changes(graph):
    return [(c.action, c.object) for c in graph.changes if not c.retracted and c.action != "doubted"]


def positions(graph):
    return {obj.id: pytest.approx(obj.position[:2], abs=0.02) for obj in graph.objects}


@pytest.fixture
def graph():
    return graph_with(("mug", 1, 1))


def test_one_view_changes_nothing_and_several_do(graph):
    watcher = Watcher(graph)
    for _ in range(5):
        observe(watcher, times=2)
        observe(watcher, ("mug", 1, 1))
    observe(watcher, ("mug", 1, 1), ("cat", 2, 2))
    assert net_changes(graph) == []
    observe(watcher, ("book", 3, 0), times=6)
    assert net_changes(graph) == [("added", "book"), ("removed", "mug")]


def test_occluded_or_distant_objects_are_not_missed(graph):
    observe(Watcher(graph, world=World([[0.5, -9, 0.5, 9]])), times=30)
    observe(Watcher(graph), times=30, pose=(20, 0, 0))
    someone = Tracks(
        np.arange(1), np.full((1, 2), 0.5), np.zeros((1, 2)), np.zeros((1, 4, 4)), np.full(1, 0.2), np.zeros(1)
    )
    observe(Watcher(graph), times=30, people=someone)
    assert net_changes(graph) == []


def scan_of(world):
    bearings = np.linspace(-math.pi, math.pi, 360, endpoint=False)
    return Scan(bearings, np.array([cast_ray(world.walls, 0.0, 0.0, math.cos(b), math.sin(b), 9.0) for b in bearings]))


def test_without_a_floor_plan_occlusion_is_judged_from_the_scan():
    graph = graph_with(("behind a wall", -2, 0), ("in the open", 0, 2), ("on the table", 2.1, 0), ("table", 2, 0))
    scan = scan_of(World([[-1.9, -1, -1.9, 1]], [[(1.5, -0.5), (2.5, -0.5), (2.5, 0.5), (1.5, 0.5)]]))
    graph.objects[3].size, watcher = (1, 1, 1), Watcher(graph)
    for _ in range(9):
        watcher.observe(0.0, np.zeros(3), frame([("table", 2, 0)], size=1.0), scan=scan)
    assert net_changes(graph) == [("removed", "in the open"), ("removed", "on the table")]


@pytest.mark.parametrize("has_plan", [True, False])
@pytest.mark.parametrize("legs", [[(2, 0.14), (2, -0.14)], [(0.8, 0.2), (0.95, 0.2)], "unscanned", []])
def test_an_object_is_not_missed_where_an_untracked_person_may_hide_it(has_plan, legs):
    graph, walls = graph_with(("box", 3, 0)), [[3.4, -5, 3.4, 5]]
    square = 0.05 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    scan = scan_of(World(walls, [square + leg for leg in legs if legs != "unscanned"]))
    if legs == "unscanned":
        scan = Scan(scan.bearings[:120], scan.ranges[:120])
    watcher = Watcher(graph, world=World(walls) if has_plan else None)
    for _ in range(20):
        watcher.observe(0.0, np.zeros(3), frame([]), scan=scan)
    assert net_changes(graph) == ([] if legs else [("removed", "box")])


@pytest.mark.parametrize("order", [1, -1])
def test_a_move_between_rooms_is_one_move_whichever_end_is_seen_first(graph, order):
    watcher = Watcher(graph)
    for objects, pose in [([], (0, 0, 0)), ([("mug", 21, 1)], (20, 0, 0))][::order]:
        observe(watcher, *objects, times=8, pose=pose)
    assert (net_changes(graph), positions(graph)) == ([("moved", "mug")], {0: (21, 1)})


@pytest.mark.parametrize("spot", [(1, 1), (3, 0)], ids=["in its spot", "elsewhere"])
def test_a_different_appearance_means_a_different_object(spot):
    graph = graph_with(("mug", 1, 1, 0))
    observe(Watcher(graph), ("mug", *spot, 1), times=9)
    assert net_changes(graph) == [("added", "mug"), ("removed", "mug")]


def test_appearance_has_priority_over_distance():
    graph = graph_with(("chair", 0, 1, 0), ("chair", 3, 1, 1))
    observe(Watcher(graph), ("chair", 0, 2, 1), ("chair", 3, 2, 0), times=9)
    assert positions(graph) == {0: (3, 2), 1: (0, 2)}


@given(st.integers(0, 9999), st.integers(1, 4), st.integers(1, 4))
def test_look_alikes_are_paired_by_minimum_distance_in_any_order_of_detection(seed, gone, come):
    rng = np.random.default_rng(seed)
    points = 3.0 * np.column_stack(divmod(rng.permutation(25)[: gone + come], 5)) + rng.uniform(0, 1, (gone + come, 2))
    graph = graph_with(*(("chair", *point) for point in points[:gone]))
    watcher, moves = Watcher(graph, sensor=SHORT_RANGE), min(gone, come)
    for row in rng.permutation(gone + come):
        observe(watcher, *[("chair", *points[row])][: int(row >= gone)], times=6, pose=(*points[row] + 0.3, 0))
    few, many = sorted((points[:gone], points[gone:]), key=len)
    least = min(sum(map(math.dist, few, order)) for order in permutations(many, moves))
    kept = [obj for obj in graph.objects if obj.id in range(gone)]
    assert sum(math.dist(obj.position[:2], points[obj.id]) for obj in kept) == pytest.approx(least)
    assert [np.array(obj.history)[:, 1:3].tolist() for obj in kept] == [[points[t.id].tolist()] for t in kept]
    expected = ["added"] * (come - moves) + ["moved"] * moves + ["removed"] * (gone - moves)
    assert sorted(action for action, _ in net_changes(graph)) == expected
    assert (len(graph.objects), len(graph.departed)) == (come, gone - moves)


def test_chairs_that_shift_along_a_line_keep_their_order():
    graph = graph_with(("chair", 0, 1), ("chair", -2, 1))
    observe(Watcher(graph), ("chair", -0.9, 1), ("chair", 2, 1), times=9)
    assert positions(graph) == {0: (2, 1), 1: (-0.9, 1)}


def test_objects_seen_together_or_held_by_the_robot_are_not_paired_as_a_move(graph):
    watcher = Watcher(graph)
    observe(watcher, ("mug", 1, 1), ("mug", 3, 1), times=4)
    observe(watcher, ("mug", 3, 1), times=9)
    assert net_changes(graph) == [("added", "mug"), ("removed", "mug")]
    graph = graph_with(("mug", 1, 1))
    watcher = Watcher(graph)
    graph.remove(graph.objects[0], source="action")
    observe(watcher, ("mug", 3, 1), times=4)
    assert net_changes(graph) == [("removed", "mug"), ("added", "mug")]


def test_an_object_that_was_only_occluded_has_not_changed(graph):
    watcher = Watcher(graph)
    observe(watcher, times=9)
    observe(watcher, ("mug", 1, 1), times=3)
    assert (net_changes(graph), positions(graph), graph.objects[0].moves) == ([], {0: (1, 1)}, 0)


NOISY = ObjectSensorSettings(miss_rate=0.2, false_rate=0.5, label_confusion=0.1, size_noise=0.15)
SIZES = np.array([[0.1, 0.1, 0.1], [0.12, 0.1, 0.1], [1, 1, 0.7]])
ROOM = Objects(
    ("a", "b", "c"), ("mug", "can", "table"), np.array([[1, 1, 0.9], [2, -1, 0.9], [-2, 0, 0.9]]), np.zeros(3), SIZES
)


def frames(settings, count, objects=ROOM):
    sensor = ObjectSensor(settings, World().walls, 0)
    return [sensor.observe(time, np.zeros(3), objects, "111", NOBODY) for time in range(count)]


def test_the_detector_has_the_stated_error_rates_and_keeps_the_true_detections():
    clean, noisy = frames(ObjectSensorSettings(miss_rate=0.2), 700), frames(NOISY, 700)
    false, mugs, ratios = [], [], []
    for plain, seen in zip(clean, noisy, strict=True):
        rows = [seen.positions.tolist().index(position) for position in plain.positions.tolist()]
        np.testing.assert_array_equal(seen.embeddings[rows], plain.embeddings)
        false.append(len(seen.labels) - len(rows))
        mugs += [seen.labels[row] for row, label in zip(rows, plain.labels, strict=True) if label == "mug"]
        ratios += np.log(seen.sizes[rows] / plain.sizes).ravel().tolist()
    assert (set(mugs), mugs.count("can") / len(mugs)) == ({"mug", "can"}, pytest.approx(0.1, abs=0.04))
    assert (np.mean(false), np.std(ratios)) == (pytest.approx(0.5, abs=0.1), pytest.approx(0.15, abs=0.01))
    assert np.corrcoef(false[1:], false[:-1])[0, 1] == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize("with_embeddings", [True, False])
def test_a_noisy_detector_gives_the_true_objects_and_no_others(with_embeddings):
    graph = SceneGraph()
    watcher = Watcher(graph, sensor=NOISY)
    swapped = replace(ROOM, labels=("bowl", "can", "table"))
    for seen in frames(NOISY, 300) + frames(NOISY, 100, swapped):
        watcher.observe(0.0, np.zeros(3), seen if with_embeddings else replace(seen, embeddings=seen.embeddings[:, :0]))
    assert sorted(net_changes(graph)) == [
        *(("added", label) for label in ("bowl", "can", "mug", "table")),
        ("removed", "mug"),
    ]
    assert graph.find("table")[0].size == pytest.approx((1, 1, 0.7), rel=0.05)


class Robot:
    """The scene graph and the flow map as the mind runs them, on a clock that does not start at 0."""

    def __init__(self, graph, flow=None):
        self.flow = FlowLearner(FlowSettings(learn=True, horizon=0), flow)
        self.updater, self.time = (
            SceneUpdater(graph, SceneSettings(away=50), SHORT_RANGE, World(), self.flow.map),
            1000.0,
        )

    def stay(self, pose, *objects, walker=(), correction=None, landmarks=(), ticks=10):
        at, marks = np.reshape(walker, (-1, 2)), np.reshape(landmarks, (-1, 2))
        people = Tracks(np.arange(len(at)), at, 0 * at + [1, 0], np.zeros((len(at), 4, 4)), 0 * at[:, 0], 0 * at[:, 0])
        belief = Belief(0, np.array(pose, float), np.eye(3), Command(), people, Forecast(np.ones(1)))
        for tick in range(ticks):
            self.time += 0.5
            belief = replace(belief, landmarks=Landmarks(np.arange(len(marks)), marks))
            now = replace(belief, time=self.time, correction=None if tick else correction)
            self.updater.update(now, frame(objects, pose))
            self.flow.update(now)


@pytest.mark.parametrize("known", [True, False], ids=["from a file", "seen on the first pass"])
@pytest.mark.parametrize("drift", [0.2, 0.6, 3.0])
def test_a_loop_closure_retracts_changes_caused_by_drift(known, drift):
    graph = graph_with(*[("mug", 0.5, 0)][:known])
    robot = Robot(graph)
    if not known:
        robot.stay((0, 0, 0), ("mug", 0.5, 0))
    robot.stay((20, 0, 0), ticks=20)
    robot.stay((0, drift, 0), ("mug", 0.5, drift), ("book", -0.5, drift))
    before = np.array([[0, 0, 0], [20, 0, 0], [0, drift, 0]])
    closure = Correction(before, before * [1, 0, 1], robot.time - np.array([18, 10, 3]))
    robot.stay((0, 0, 0), ("mug", 0.5, 0), ("book", -0.5, 0), correction=closure, ticks=1)
    assert sorted(net_changes(graph)) == [("added", "book"), ("added", "mug")][: 2 - known]
    assert positions(graph) == {0 if known else "mug-1": (0.5, 0), "book-1": (-0.5, 0)}
    assert [change.position[1] for change in robot.updater.changes] == pytest.approx([0] * (2 - known), abs=1e-9)


@pytest.mark.parametrize("by", ["a closure", "landmarks"])
def test_places_objects_and_flow_move_together_once_and_what_was_loaded_stays(by):
    graph, flow, marks = graph_with(("bed", 9, 9)), FlowMap(), np.array([[1.0, 0], [0, 2]])
    flow.fit([(-0.5, -0.5)], [(1, 0)])
    robot = Robot(graph, flow)
    robot.stay((0, 0, 0), ("mug", 0.5, 0), walker=(0.5, 1.5), landmarks=marks)
    pose = np.array([5, 0, math.pi / 2])
    closure = Correction(np.zeros((1, 3)), pose[None]) if by == "a closure" else None
    robot.stay(pose, ("mug", 5, 0.5), correction=closure, landmarks=marks @ [[0, 1], [-1, 0]] + [5, 0])
    assert (net_changes(graph), positions(graph)) == ([("added", "mug")], {0: (9, 9), "mug-1": (5, 0.5)})
    assert graph.objects[1].yaw == pytest.approx(math.pi / 4, abs=0.01)  # half of its sightings have been turned
    np.testing.assert_allclose([place.position for place in graph.places], [(5, 0), (3.5, 0.5)], atol=1e-9)
    np.testing.assert_allclose(flow.cells.table["centre"], [(-0.5, -0.5), (3.5, 0.5)])
    assert flow.density((3.5, 0.5), math.pi / 2, 1) > 10 * flow.density((3.5, 0.5), 0, 1)


def test_a_false_object_that_lasted_long_enough_to_be_added_is_retracted():
    graph = SceneGraph()
    watcher = Watcher(graph, sensor=NOISY)
    observe(watcher, ("cat", 1, 1), times=20)
    assert net_changes(graph) == [("added", "cat")]
    observe(watcher, times=10)
    assert (net_changes(graph), graph.objects, graph.departed) == ([], [], [])


def test_furniture_reported_by_speech_blocks_nothing_until_it_is_seen():
    graph = SceneGraph(rooms=[{"id": 1, "label": "hall", "polygon": [(-3, -3), (3, -3), (3, 3), (-3, 3)]}])
    graph.add("crate", room="hall", size=(2, 2, 2), source="speech")
    robot = Robot(graph)
    assert robot.updater.world.is_open
    robot.stay((2, 2, 0), ("crate", 2.5, 2))
    assert (net_changes(graph), positions(graph)) == ([("added", "crate")], {"crate-1": (2.5, 2)})


def test_a_closure_moves_histories_and_merges_duplicate_places():
    graph = SceneGraph()
    robot = Robot(graph)
    robot.stay((0, 0, 0), ("mug", 0.5, 0))
    robot.stay((0, 0, 0), ("mug", -0.5, 0))
    robot.stay((9, 0, 0))
    closure = Correction(np.array([[0, 0, 0], [9, 0, 0.0]]), np.array([[0, 2, 0], [0, 2.1, 0]]))
    robot.stay((0, 2.1, 0), correction=closure, ticks=1)
    assert (graph.objects[0].history[0][1:3], positions(graph)) == (pytest.approx((0.5, 2)), {"mug-1": (-0.5, 2)})
    assert [place.position for place in graph.places] == [(0, 2)]


def test_embeddings_of_another_model_never_mix_with_the_graphs(graph, tmp_path):
    graph.objects[0].embeddings = np.ones((2, 5))
    graph.departed.append(graph_with(("cat", 0, 0), ("mug", 50, 50, 1)).objects[1])
    with pytest.warns(DynosimWarning, match="by label alone") as warnings:
        observe(Watcher(graph), ("mug", 1, 1, 0), ("book", 3, 1, 0), times=5)
    assert (len(warnings), net_changes(graph)) == (1, [("added", "book")])
    with pytest.raises(InputError, match="one model"):
        graph.add("pen", position=(0, 0, 0), embeddings=np.ones((1, 3)))
    graph.save(tmp_path / "g.json")
    assert len(SceneGraph.load(tmp_path / "g.json").objects) == 2
