import json
import math

import numpy as np
import pytest
from PIL import Image

from dynosim import Change, InputError, SceneGraph, World, derive_places
from dynosim.scene.places import walking_distances


def test_a_version_1_graph_opens_and_survives_saving(home, tmp_path):
    assert [home.room_label(obj) for obj in home.find("Chair")] == ["kitchen", "kitchen", "living room"]
    home.objects[0].colour = "<red>"  # a key of the user's own
    home.save(tmp_path / "g.json")
    assert SceneGraph.load(tmp_path / "g.json").model_dump() == home.model_dump()


def test_changes_from_any_detector_are_applied_and_logged(home):
    home.apply(Change(action="moved", object="mug", position=(9, 1, 0.5), source="perception"))
    home.apply(Change(action="removed", object="chair", source_room="living room"))
    home.apply(Change(action="added", object="book", target_room="bedroom", support="bed"))
    assert [(str(change), change.source) for change in home.changes] == [
        ("mug moved from kitchen to bedroom", "perception"),
        ("chair removed from living room", "user"),
        ("book added to bedroom", "user"),
    ]
    with pytest.raises(InputError, match="2 fit"):
        home.apply(Change(action="removed", object="chair"))


def test_an_object_that_is_removed_twice_departs_once(home):
    mug = home.objects[0]
    home.remove(mug)
    home.remove(mug)
    assert home.departed == [mug]


@pytest.mark.parametrize("where", [{}, {"room": "moon"}, {"position": (1, 2)}])
def test_a_refused_move_changes_nothing(home, where):
    home.advance(60.0)
    before = home.model_dump()
    with pytest.raises(InputError):
        home.move(home.objects[0], **where)
    assert home.model_dump() == before


def test_the_chance_of_a_move_follows_the_paper_and_is_logged_once(home):
    home.objects[0].decay_rate = 0.01
    for time in (100, 200, 300):
        home.advance(time)
    assert 1 - home.chances_moved()[0] == pytest.approx(2 / (1 + math.exp(0.01 * 300)))
    assert [(change.object, change.source, change.time) for change in home.changes] == [("mug", "time", 200)]
    assert home.chances_moved()[6] == 0  # the bed


def test_decay_rates_are_learned_and_shared_by_label(home):
    moved, other = home.find("plate")
    for visit in range(1, 201):
        home.advance(10.0 * visit)
        home.see(moved) if visit % 10 else home.move(moved, position=(5, 1, 1))
    other.last_seen = home.time
    home.advance(home.time + 100 * math.log(2))  # the median wait, at one move in 100 s
    assert home.chances_moved()[-2:] == pytest.approx([0.5, 0.5], abs=0.04)


def test_places_fill_the_free_space_and_doors_join_rooms(home, cli):
    world = World([[4, 0, 4, 1.5], [4, 2.5, 4, 4], [8, 0, 8, 4], [12, 0, 12, 3]], [[[9, 0], [11, 0], [11, 2], [9, 2]]])
    derive_places(home, world)
    assert [(door.rooms, pytest.approx(door.position, abs=0.25)) for door in home.doors] == [
        ((1, 2), (4, 2)),
        ((3, 4), (12, 3.6)),
    ]
    assert min(world.clearance(np.array(place.position)) for place in home.places) > 0.249
    joined = {frozenset((place.room, home.places[other].room)) for place in home.places for other in place.neighbours}
    assert {rooms for rooms in joined if len(rooms) == 2} == {frozenset((1, 2)), frozenset((3, 4))}
    home.save("g.json")
    assert cli("scene", "plot", "g.json", "--out", "g.png", "--json").json["doors"] == 2
    assert Image.open("g.png").width > 1000


def test_spark_dsg_keeps_its_long_ids_and_drops_its_agents(write):
    big = 2**62

    def node(identity, layer, kind, **attributes):
        return {"id": big + identity, "layer": layer, "attributes": {"type": kind, "position": [1, 2, 3], **attributes}}

    nodes = [
        node(
            1,
            2,
            "ObjectNodeAttributes",
            name="O(1)",
            semantic_label=5,
            bounding_box={"min": [0, 0, 0], "max": [1, 2, 3]},
        ),
        node(2, 2, "AgentNodeAttributes"),
        node(3, 3, "PlaceNodeAttributes", distance=0.8),
        node(4, 4, "RoomNodeAttributes", name="R(0)"),
    ]
    edges = [{"source": big + 3, "target": big + 1}, {"source": big + 4, "target": big + 3}]
    (obj,) = SceneGraph.load(write("dsg.json", json.dumps({"nodes": nodes, "edges": edges}))).objects
    assert (obj.id, obj.room, obj.label, obj.size) == (big + 1, big + 4, "class 5", (1, 2, 3))


OBJECT = '{"id": 1, "label": "mug", "position": [0, 0, 0]}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 2, "objects": []}', "newer dynosim"),
        ('{"objects": [', "line 1: is truncated"),
        ('{"objects": [], "objects": []}', "twice"),
        (f'{{"objects": [{OBJECT}, {OBJECT}]}}', "two objects have the id 1"),
        (f'{{"objects": [{OBJECT.replace("0]", "NaN]")}]}}', r"objects\.0\.position\.2"),
        (f'{{"objects": [{OBJECT[:-1]}, "embeddings": [[1], [1, 2]]}}]}}', "one length"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ('{"nodes": [{}]}', "Spark-DSG"),
    ],
)
def test_bad_graphs_give_clear_errors(write, text, message):
    with pytest.raises(InputError, match=message):
        SceneGraph.load(write("g.json", text))


def test_a_support_narrows_a_search_and_the_robots_own_moves_are_not_counted():
    graph = SceneGraph()
    graph.add("table", position=(0, 0, 0.4), size=(3, 1, 0.8), orientation=(0, 0, math.sin(0.4), math.cos(0.4)))
    on, off = (graph.add("mug", position=(1.2, y, 0.9)) for y in (1.2, -1.2))
    assert (graph.objects[0].yaw, [mug.id for mug in graph.find("mug", support="table")]) == (
        pytest.approx(0.8),
        [on.id],
    )
    graph.move(on, position=(5, 5, 1), source="action")
    graph.move(off, position=(6, 6, 1))
    assert (on.moves, off.moves) == (0, 1)


def test_a_rate_stated_for_a_label_overrides_the_table(home):
    home.decay_rates = {"Mug": 0.02}
    home.advance(100)
    assert home.chances_moved()[0] == pytest.approx(1 - 2 / (1 + math.exp(2)))


def test_a_u_shaped_room_contains_its_guessed_positions_and_its_paths():
    outline = [(0, 0), (9, 0), (9, 9), (7, 9), (7, 2), (2, 2), (2, 9), (0, 9)]
    graph = SceneGraph(rooms=[{"id": 1, "label": "hall", "polygon": outline}])
    assert World(polygons=[outline]).is_solid(np.array([graph.add("mug", room="hall").position[:2]]))[0]
    derive_places(graph, World(np.hstack([outline, np.roll(outline, 1, axis=0)])))
    assert walking_distances(graph, np.array([1.0, 8]), np.array([[8.0, 8]])) == pytest.approx([19], abs=2)
