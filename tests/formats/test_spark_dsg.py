import json

import numpy as np

from dynosim import SceneGraph

UPRIGHT = {"w": 1, "x": 0, "y": 0, "z": 0}


def node(identity, layer, partition, **attributes):
    return {"id": identity, "layer": layer, "partition": partition, "attributes": {"position": [1, 1, 1], **attributes}}


def load(write, nodes, edges=(), **more):
    edges = [{"source": source, "target": target} for source, target in edges]
    return SceneGraph.load(write("dsg.json", json.dumps({"nodes": nodes, "edges": edges, **more})))


def test_classes_are_named_by_their_own_layers_labelspace_and_views_are_columns(write):
    views = np.arange(6.0).reshape(2, 3)
    feature = {"rows": 3, "cols": 2, "data": views.T.ravel().tolist()}
    nodes = [
        node(1, 2, 0, name="O(1)", semantic_label=1, semantic_feature=feature),
        node(2, 2, 0, name="O(2)", semantic_label=9),
        node(3, 2, 0, name="my mug", semantic_label=1),
        node(4, 3, 0, distance=2),
        node(5, 4, 0, name="R(0)", semantic_label=1),
    ]
    labelspaces = {"_l2p0": [[1, "sofa"]], "_l4p0": [[1, "lounge"]]}
    graph = load(write, nodes, [(4, 1), (5, 4)], metadata={"labelspaces": labelspaces})
    assert [thing.label for thing in graph.objects] == ["sofa", "class 9", "my mug"]
    assert (graph.objects[0].room, graph.rooms[0].label) == (5, "lounge")
    assert graph.objects[0].embeddings.tolist() == views.tolist()


def test_an_object_is_where_its_box_is_if_it_has_one(write):
    boxes = [
        {"type": "RAABB", "dimensions": [1, 2, 3], "world_P_center": [4, 5, 6], "world_R_center": UPRIGHT},
        {"type": "AABB", "min": [3.5, 4, 4.5], "max": [4.5, 6, 7.5], "world_P_center": [0, 0, 0]},
        {"type": "OBB", "min": [-0.5, -1, -1.5], "max": [0.5, 1, 1.5], "world_P_center": [4, 5, 6]},
        {"type": "INVALID", "dimensions": [0, 0, 0], "world_P_center": [0, 0, 0]},
    ]
    graph = load(write, [node(i, 2, 0, bounding_box=box) for i, box in enumerate(boxes)])
    assert [(o.position, o.size) for o in graph.objects] == [((4, 5, 6), (1, 2, 3))] * 3 + [((1, 1, 1), (0.1,) * 3)]


def test_only_the_named_partition_of_a_layer_is_taken(write):
    nodes = [node(1, 2, 0), node(2, 2, 97), node(3, 3, 0), node(4, 3, 1), node(5, 3, 2)]

    def ids(graph):
        return [thing.id for thing in graph.objects], [place.id for place in graph.places]

    assert ids(load(write, nodes)) == ([1], [3])
    assert ids(load(write, nodes, layer_names={"PLACES": {"layer": 3, "partition": 2}})) == ([1], [5])
    assert ids(load(write, [n for n in nodes if n["id"] != 3])) == (
        [1],
        [4],
    )  # falls back to mesh places
