import io
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import InputError, Tracks
from dynosim.core.geometry import to_world
from dynosim.formats.logs.poses import Relations, read_relations
from dynosim.offline.mapping.map_log import score_relations
from dynosim.offline.mapping.outputs import Sightings


def test_people_follow_their_scan_when_a_loop_closure_moves_it():
    # Facing north from (1, 1), the robot sees someone 2 m ahead who walks to its right.
    people = Tracks(np.array([7]), np.array([[1.0, 3]]), np.array([[1.0, 0]]), np.zeros((1, 4, 4)), *np.zeros((2, 1)))
    sightings = Sightings(io.BytesIO(), 0.1)
    sightings.add(1, np.array([1, 1, math.pi / 2]), people, np.ones(1))
    ((row,),) = sightings.parts(np.array([[0, 0, 0], [10, 20, math.pi]]))
    assert [row["id"], *row["position"], *row["velocity"]] == pytest.approx([7, 8, 20, 0, 1])


@given(st.tuples(*[st.floats(-50, 50)] * 3))
def test_the_relation_error_is_the_same_in_any_frame(frame):
    poses = np.array([[0, 0, 0], [1, 2, math.pi / 2], [1, 5, -3.0]])
    moved = np.column_stack([to_world(np.array(frame), poses[:, :2]), poses[:, 2] + frame[2]])
    motions = np.array([[1, 2, math.pi / 2], [3.3, 0.4, -3 - math.pi / 2 + math.tau + math.radians(2)]])
    relations = Relations(Path("a"), np.array([[9, 3.01], [3, 4]]), motions)
    score = score_relations(relations, np.array([9.0, 3, 4]), moved)
    assert (score["translation_m"], score["rotation_deg"]) == pytest.approx((0.25, 1))


def test_bad_relations_are_named(write):
    with pytest.raises(InputError, match="line 2: a relation is 8 numbers"):
        read_relations(write("a", "1 2 0 0 0 0 0 0\n1 2 3\n"))
    with pytest.raises(InputError, match="belong together"):
        score_relations(read_relations(write("b", "1 2 0 0 0 0 0 0")), np.array([50.0, 51]), np.zeros((2, 3)))
