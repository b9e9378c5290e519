from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from dynosim import GridPlanner, InputError, World
from dynosim.core.records import OccupancyMap
from dynosim.planners.routes.astar import FlowCostmap, astar
from dynosim.planners.routes.router import AStarRouter


@given(st.integers(0, 10_000))
def test_astar_costs_what_dijkstra_costs(seed):
    rng = np.random.default_rng(seed)
    weights = np.where(rng.random((9, 9)) < 0.25, np.inf, rng.uniform(1, 3, (9, 9)))
    weights[0, 0] = weights[8, 8] = 1
    graph = np.zeros((81, 81))
    for r, c, dr, dc in product(range(9), range(9), (-1, 0, 1), (-1, 0, 1)):
        if 0 <= r + dr < 9 and 0 <= c + dc < 9 and np.isfinite(weights[[r + dr, r, r + dr], [c + dc, c + dc, c]]).all():
            graph[9 * r + c, 9 * (r + dr) + c + dc] = np.hypot(dr, dc) * weights[r + dr, c + dc]
    assert astar(weights, FlowCostmap.none(), (0, 0), (8, 8))[1] == pytest.approx(dijkstra(graph, indices=0)[80])


def test_the_radius_closes_a_gap():
    blocked = np.zeros((31, 31), bool)
    blocked[:, 15] = True
    blocked[13:18, 15] = False  # 0.5 m wide
    room = OccupancyMap(blocked, 0.1, np.zeros(3))
    assert GridPlanner(room, radius=0.25).plan([0.55, 1.55], [2.55, 1.55]).length == pytest.approx(2.0)
    with pytest.raises(InputError, match="cannot be reached"):
        GridPlanner(room, radius=0.26).plan([0.55, 1.55], [2.55, 1.55])


@given(st.integers(0, 10_000))
def test_routes_keep_their_distance_from_walls(seed):
    world, start, goal = (
        World(np.random.default_rng(seed).uniform(-3, 3, (4, 4))),
        np.array([-20.0, 1]),
        np.array([4.0, 0]),
    )
    route = AStarRouter(world, 0.35).route(start, goal)
    assert route[-1].tolist() == goal.tolist()
    assert len(route) < 15
    assert min(world.clearance(point) for a, b in pairwise([start, *route]) for point in np.linspace(a, b, 60)) > 0.32
