import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from dynosim import World
from dynosim.core.geometry import drive
from dynosim.world import walls

SEEDS = st.integers(0, 10_000)


def sampled(segments):
    share = np.linspace(0, 1, 4000)[:, None, None]
    return (segments[:, :2] * (1 - share) + segments[:, 2:] * share).reshape(-1, 2)


@given(SEEDS)
def test_clearance_is_the_distance_to_the_nearest_wall_point(seed):
    rng = np.random.default_rng(seed)
    segments, point = rng.uniform(-8, 8, (6, 4)), rng.uniform(-10, 10, 2)
    expected = min(np.hypot(*(sampled(segments) - point).T).min(), 5.0)
    assert World(segments).clearance(point) == pytest.approx(expected, abs=4e-3)


@given(SEEDS)
def test_rays_agree_with_solving_the_linear_system(seed):
    rng = np.random.default_rng(seed)
    segments, origin, angle = rng.uniform(-8, 8, (8, 4)), rng.uniform(-12, 12, 2), rng.uniform(0, math.tau)
    direction = np.array([math.cos(angle), math.sin(angle)])
    solved = [np.linalg.solve(np.column_stack([direction, s[:2] - s[2:]]), s[:2] - origin) for s in segments]
    expected = min((along for along, share in solved if 0 <= along <= 15 and 0 <= share <= 1), default=math.inf)
    world = World(segments)
    assert walls.cast_ray(world.walls, *origin, *direction, 15.0) == pytest.approx(expected)
    assert world.line_is_clear(origin, origin + 15 * direction) == math.isinf(expected)


@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        ([[x, 0, x + 0.1, 0] for x in np.arange(-2, 2, 0.1)], [[0, 1, 0.4]]),
        ([[0, 0, 5, 0], [0, 0, 0, 5]], [[0, 1, 0.4], [1, 0, 0.55]]),
    ],
    ids=["a wall in pieces is one surface", "a corner is two"],
)
def test_contacts(segments, expected):
    found = np.empty((4, 3))
    count = walls.contacts(World(segments).walls, 0.55, 0.4, 1.0, found)
    np.testing.assert_allclose(found[:count], expected, atol=1e-9)


def test_polygons_are_solid_even_where_concave():
    world = World(polygons=[[(0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)]])
    assert world.clearance(np.array([0.5, 2.0])) == 0
    assert world.clearance(np.array([2.0, 2.5])) == pytest.approx(1.0)


def test_driving_is_an_exact_arc():
    def rates(_, pose):
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
        return [1.2 * cos - 0.3 * sin, 1.2 * sin + 0.3 * cos, 0.8]

    expected = solve_ivp(rates, (0, 2), [1, 2, 0.5], rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(drive(1.0, 2.0, 0.5, 1.2, 0.3, 0.8, 2.0), expected, atol=1e-7)
