import math
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import InputError, OnlineMatcher, SceneGraph, match_scenes, revise_scene
from dynosim.scene.nodes import View

EMBEDDINGS = np.random.default_rng(0).normal(size=(6, 24))


def visit(*objects, noise=0.15, views=5, seed=0, scale=1.0):
    """Each object is (id, index into EMBEDDINGS, x, y)."""
    rng = np.random.default_rng(seed)
    return SceneGraph(
        objects=[
            {
                "id": i,
                "label": "chair",
                "position": (x, y, 0),
                "embeddings": scale * rng.normal(EMBEDDINGS[look], noise, (views, 24)),
            }
            for i, look, x, y in objects
        ]
    )


BEFORE = [("a", 0, 0, 0), ("b", 0, 2, 0), ("c", 1, 4, 0), ("d", 2, 6, 0)]
AFTER = [(1, 0, 3.5, 0), (2, 0, 1.2, 0), (3, 1, 0, 0), (4, 3, 6, 0)]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize(("noise", "views"), [(0, 1), (0, 4), (0.05, 1), (0.15, 5), (0.8, 9)])
def test_the_threshold_comes_from_the_data(noise, views, scale):
    found = match_scenes(
        *(visit(*objects, noise=noise, views=views, seed=i, scale=scale) for i, objects in enumerate([BEFORE, AFTER]))
    )
    assert (found.matched, found.absent, found.new) == ([("a", 2), ("b", 1), ("c", 3)], ["d"], [4])
    assert found.travel == pytest.approx(6.7)


@pytest.mark.parametrize("views", [1, 5])
def test_a_lone_object_is_distinguished_from_its_replacement(views):
    before = visit(("a", 0, 0, 0), views=views)
    assert match_scenes(before, visit(("b", 0, 9, 9), seed=1, views=views)).matched == [("a", "b")]
    assert match_scenes(before, visit(("b", 1, 0, 0), seed=1, views=views)).matched == []


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)), min_size=9, max_size=9))
def test_the_total_distance_is_minimal(points):
    before, after = (
        visit(*((i, 0, *p) for i, p in enumerate(part)), seed=len(part)) for part in (points[:5], points[5:])
    )
    least = min(sum(map(math.dist, order, points[5:])) for order in permutations(points[:5], 4))
    assert match_scenes(before, after).travel == pytest.approx(least)
    assert match_scenes(before, after, method="greedy", threshold=3).travel >= least - 1e-9


def test_an_outlier_view_is_ignored_and_objects_without_views_match_by_label():
    before, after = visit(*BEFORE), visit(*AFTER, seed=1)
    after.objects[2].embeddings[0] = 100 * EMBEDDINGS[5]
    before.objects[3].embeddings = np.empty((0, 0))
    assert match_scenes(before, after).matched == [("a", 2), ("b", 1), ("c", 3), ("d", 4)]
    after.objects[0].embeddings = np.ones((2, 3))
    with pytest.raises(InputError, match="one model"):
        match_scenes(before, after)


def test_online_matching_ends_with_the_offline_result():
    before, after = visit(*BEFORE), visit(*AFTER, seed=1)
    online = OnlineMatcher(before)
    assert online.matching().absent == list("abcd")
    for view in range(5):
        for obj in after.objects:
            online.observe(obj.id, obj.label, obj.position, obj.embeddings[view])
    assert online.matching() == match_scenes(before, after)


def test_attributes_reach_a_new_look_alike_and_no_other(cli):
    before, after = visit(*BEFORE), visit(*AFTER, (5, 0, 9, 9), seed=1)
    before.objects[0].attributes = {"stackable": True}
    before.save("before.json")
    after.save("after.json")
    changes = revise_scene(before, after, match_scenes(before, after))
    assert [change.action for change in changes] == ["moved"] * 3 + ["removed"] + ["added"] * 2
    assert [obj.position[0] for obj in before.objects if obj.attributes] == [1.2, 3.5, 9]
    assert cli("scene", "match", "before.json", "after.json", "--json").json["new"] == [4, 5]


def test_a_revision_keeps_the_later_views_and_the_stated_threshold(cli):
    before, after = visit(*BEFORE), visit(*AFTER, seed=1)
    for name, graph in (("before", before), ("after", after)):
        for obj in graph.objects:
            obj.views = [View(image=f"{name}-{obj.id}.png")]
        graph.save(f"{name}.json")
    clusters = []
    for threshold in ([], ["--threshold", 100]):
        assert cli("scene", "match", "before.json", "after.json", *threshold, "--out", "g.json", "--force").code == 0
        revised = SceneGraph.load("g.json")
        clusters.append(len({obj.cluster for obj in revised.objects}))
    assert clusters == [3, 1]
    assert [Path(view.image).name for view in revised.objects[3].views] == ["before-d.png", "after-4.png"]
    assert len(revised.objects[3].embeddings) == 10


def test_a_few_centimetres_are_no_move_and_look_alikes_share_a_decay_rate():
    before, after = visit(*BEFORE), visit(*((i, look, x + 0.1, y) for i, look, x, y in BEFORE), seed=1)
    before.objects[0].decay_rate = 0.5
    assert revise_scene(before, after, match_scenes(before, after)) == []
    assert [obj.decay_rate for obj in before.objects] == [0.5, 0.5, None, None]
