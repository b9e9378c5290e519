import math

import numpy as np
import pytest

from dynosim.core.records import Scan
from dynosim.slam.mapping.occupancy import OccupancyGrid

BEARINGS = np.linspace(-math.pi, math.pi, 720, endpoint=False)


def occupied_points(grid):
    return (np.argwhere(grid.evidence > 0)[:, ::-1] + grid.corner + 0.5) * grid.resolution


def ring(radius, **more):
    return Scan(BEARINGS, np.full(720, float(radius)), **more)


@pytest.mark.parametrize("pose", [(0, 0, 0), (-312.4, 77.7, 2.0)])
def test_returns_are_occupied_the_beams_are_free_and_the_rest_unknown(pose):
    grid, pose = OccupancyGrid(), np.array(pose, float)
    grid.insert(pose, ring(2, origin=(0.5, 0)))
    lidar = pose[:2] + 0.5 * np.array([math.cos(pose[2]), math.sin(pose[2])])
    assert np.abs(np.hypot(*(occupied_points(grid) - lidar).T) - 2).max() < 0.036
    assert np.sign(grid.at(lidar + np.array([[1, 0], [2.2, 0], [900, 0]]))).tolist() == [-1, 0, 0]


def test_growing_keeps_what_was_seen():
    grid = OccupancyGrid()
    grid.insert(np.zeros(3), ring(2))
    seen = occupied_points(grid)
    grid.insert(np.array([-40.0, -25, 1]), ring(2))
    assert (grid.at(seen) > 0).all()


def test_what_stood_for_long_is_cleared_once_it_is_seen_through():
    grid = OccupancyGrid()
    for _ in range(100):
        grid.insert(np.zeros(3), ring(2))
    old_cells = occupied_points(grid)
    for _ in range(14):
        grid.insert(np.zeros(3), ring(4))
    assert (grid.at(old_cells) < 0).all()


def test_masked_beams_only_clear_and_invalid_ones_do_nothing():
    grid = OccupancyGrid()
    for invalid in (math.nan, 0, -1, -math.inf, math.inf):
        grid.insert(np.zeros(3), ring(invalid))
    assert not grid.evidence.any() and grid.as_map().unknown.all()
    grid.insert(np.zeros(3), ring(2), np.ones(720, bool))
    assert not len(occupied_points(grid)) and grid.at(np.array([[1.5, 0]])) < 0


def test_a_grid_is_added_where_its_corner_is_put():
    part, whole = OccupancyGrid(), OccupancyGrid()
    part.insert(np.array([3.0, 0, 0]), ring(1))
    evidence, (x, y, _) = part.crop()
    whole.add(evidence, np.array([-y, x, math.pi / 2]))
    assert np.abs(np.hypot(*(occupied_points(whole) - [0, 3]).T) - 1).max() < 0.04
