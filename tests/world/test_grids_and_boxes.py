import math

import numpy as np
import pytest

from dynosim import World
from dynosim.core.records import Objects, OccupancyMap
from dynosim.world.objects import distances_to_boxes, footprints, is_furniture
from dynosim.world.sensor_settings import ObjectSensorSettings
from dynosim.world.visibility import objects_in_view


def boxes(*rows):
    """Each row is x, y, z, yaw and the three sides."""
    table = np.array(rows, float)
    return Objects(("",) * len(rows), ("",) * len(rows), table[:, :3], table[:, 3], table[:, 4:])


@pytest.mark.parametrize("seed", range(3))
def test_a_turned_maps_clearance_is_the_distance_to_its_blocked_cells_and_its_rim(seed):
    rng = np.random.default_rng(seed)
    blocked, origin = rng.random((6, 8)) < 0.2, rng.uniform(-3, 3, 3)
    world, cells = (
        World(occupancy=OccupancyMap(blocked, 0.5, origin)),
        np.argwhere(np.pad(blocked, 1, constant_values=1)),
    )
    grid = world.grid(9.0)
    probes = rng.integers(0, grid.clearance.shape, (40, 2))
    local = (probes + 0.5) * grid.resolution
    expected = np.linalg.norm((np.abs(local[:, None] - (cells - 0.5) * 0.5) - 0.25).clip(0), axis=2).min(axis=1)
    np.testing.assert_allclose(grid.clearance[tuple(probes.T)], expected, atol=1e-9)
    assert [world.clearance(point) for point in grid.centres(probes)] == pytest.approx(expected)


def test_beyond_a_map_all_is_solid():
    world = World(occupancy=OccupancyMap(np.zeros((2, 2), bool), 1.0, np.zeros(3)))
    assert world.is_solid(np.array([[1.0, 1], [3, 1], [1, -1]])).tolist() == [False, True, True]


def test_a_clear_line_keeps_its_margin():
    world, ends = World([[0, 0.3, 0, 5]]), (np.array([-9.0, 0]), np.array([9.0, 0]))
    assert [world.line_is_clear(*ends, margin) for margin in (0.29, 0.31)] == [True, False]


def test_a_box_turns_anticlockwise_with_its_yaw():
    box = boxes([1, 2, 0, math.atan2(3, 4), 10, 2, 1])
    assert footprints(box)[0, 0] == pytest.approx([1 + 4 - 0.6, 2 + 3 + 0.8])
    assert distances_to_boxes(box, np.array([9.0, 8.0])) == pytest.approx([5])


def test_furniture_is_large_and_on_the_floor():
    chair, shoe, lamp = [0, 0, 0.4, 0, 0.4, 0.4, 0.8], [0, 0, 0.05, 0, 0.3, 0.1, 0.1], [0, 0, 2, 0, 0.5, 0.5, 0.5]
    assert is_furniture(boxes(chair, shoe, lamp)).tolist() == [True, False, False]


@pytest.mark.parametrize(("height", "hides"), [(0.8, False), (1.8, True)])
def test_only_furniture_above_the_sensor_hides_things(height, hides):
    things, nobody = boxes([2, 0, height / 2, 0, 1, 1, height], [4, 0, 1, 0, 0.1, 0.1, 0.1]), np.empty((0, 2))
    sensor, walls = ObjectSensorSettings(), World().walls
    seen = objects_in_view(sensor, walls, np.zeros(3), things.positions, things.sizes, nobody, np.empty(0))
    assert seen.tolist() == [True, not hides]
