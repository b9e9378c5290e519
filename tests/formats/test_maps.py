import warnings

import numpy as np
import pytest
from PIL import Image

from dynosim import DynosimWarning, InputError, World, read_map
from dynosim.core.records import OccupancyMap
from dynosim.formats.maps import write_map


@pytest.fixture
def ros_map(write, tmp_path):
    def make(pixels, keys="", origin="[0, 0, 0]"):
        Image.fromarray(np.array(pixels, np.uint8)).save(tmp_path / "map.png")
        return read_map(write("map.yaml", f"image: map.png\nresolution: 0.5\norigin: {origin}\n{keys}"))

    return make


@pytest.mark.parametrize(
    ("keys", "blocked"),
    [
        ("free_thresh: 0.196", [True, True, False]),
        ("free_thresh: 0.25", [True, False, False]),
        ("negate: 1", [False, True, True]),
        ("mode: raw", [False, True, True]),
    ],
)
def test_ros_thresholds(ros_map, keys, blocked):
    assert ros_map([[0, 205, 255]], keys).blocked.tolist() == [blocked]


@pytest.mark.parametrize(
    ("keys", "pixels", "expected"),
    [
        ("free_thresh: 0\noccupied_thresh: 1", [255, 254, 1, 0], "f??o"),
        ("free_thresh: 0.2\noccupied_thresh: 0.6", [204, 203, 103, 102], "f??o"),
        ("free_thresh: 0.2\noccupied_thresh: 0.8\nnegate: 1", [51, 52, 203, 204], "f??o"),
        ("free_thresh: 0\nmode: raw", [0, 1, 100, 255], "foo?"),
    ],
)
def test_a_pixel_on_a_threshold_is_free_or_occupied_as_in_nav2(ros_map, keys, pixels, expected):
    grid = ros_map([pixels], keys)
    assert "".join(np.where(grid.unknown, "?", np.where(grid.blocked, "o", "f"))[0]) == expected


def test_transparent_is_unknown(ros_map):
    assert ros_map([[[255] * 4, [255, 255, 255, 0]]], "mode: scale").blocked.tolist() == [[False, True]]


def test_a_rotated_origin_turns_the_map(ros_map):
    world = World(occupancy=ros_map([[0, 255], [255, 255]], origin="[10, 0, 1.5707963268]"))
    assert world.is_solid(np.array([[9.25, 0.25], [9.25, 0.75], [10.25, 0.25]])).tolist() == [True, False, True]


def test_moving_ai_rows_start_at_the_top(write):
    text = "type octile\r\nheight 2\r\nwidth 3\r\nmap\r\n@T.\r\n.G.\r\n"
    assert read_map(write("a.map", text)).blocked.tolist() == [[False] * 3, [True, True, False]]
    with pytest.raises(InputError, match="states 2 rows"):
        read_map(write("b.map", text[:-5]))


def test_a_missing_image_is_named(write):
    with pytest.raises(InputError, match=r"gone\.pgm: no such file"):
        read_map(write("map.yaml", "image: gone.pgm\nresolution: 1\norigin: [0, 0, 0]"))


def test_a_saved_map_is_read_back_with_its_unknown_cells(tmp_path):
    states = np.random.default_rng(0).integers(0, 3, (7, 11))
    saved = OccupancyMap(states > 0, 0.05, np.array([-1.25, 3.5, 0.3]), states == 2)
    write_map(tmp_path / "my map: 1.yaml", saved)
    with warnings.catch_warnings(action="error"):
        read = read_map(tmp_path / "my map: 1.yaml")
    assert (read.blocked == saved.blocked).all() and (read.unknown == saved.unknown).all()
    assert (read.resolution, read.origin.tolist()) == (0.05, [-1.25, 3.5, 0.3])
    # map_server has the top row first, and these three shades.
    assert (tmp_path / "my map: 1.pgm").read_bytes() == b"P5\n11 7\n255\n" + np.uint8([254, 0, 205])[
        states[::-1]
    ].tobytes()
    with pytest.raises(InputError, match="already exists"):
        write_map(tmp_path / "my map: 1.yaml", saved)


def test_grey_that_is_read_as_free_is_warned_of_unless_it_is_a_soft_edge(write):
    path = write("map.yaml", "image: map.pgm\nresolution: 1\norigin: [0, 0, 0]\nfree_thresh: 0.25\n")
    write("map.pgm", b"P5\n4 1\n255\n" + bytes([0, 205, 205, 254]))
    with pytest.warns(DynosimWarning, match="set free_thresh: 0.196"):
        assert read_map(path).blocked.tolist() == [[True, False, False, False]]
    write("map.pgm", b"P5\n4 1\n255\n" + bytes([0, 205, 220, 240]))
    with warnings.catch_warnings(action="error"):
        read_map(path)
