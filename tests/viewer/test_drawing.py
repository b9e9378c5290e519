import math
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest

from dynosim import DynosimWarning, Episode, Recording, World, load_scenario
from dynosim.viewer import fonts
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.canvas import Camera, Canvas
from dynosim.viewer.drawing.layers import LAYERS
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.panel import _robot_metrics
from dynosim.viewer.drawing.stage import RenderState, Stage, Trails
from dynosim.viewer.plots.figures import map_figure, save_figure
from dynosim.viewer.recording import record
from dynosim.viewer.window.base import Window


@pytest.mark.parametrize(
    ("draw", "area"),
    [
        (lambda c: c.discs((40.3, 50.7), 20, "#000000"), math.pi * 400),
        (lambda c: c.discs((40.3, 50.7), 20, "#000000", outline=2), math.tau * 20 * 2),
        (lambda c: c.discs((0, 0), 20, "#000000", 0.5), math.pi * 400 / 8),
        (lambda c: c.lines([10, 10, 70, 90], "#000000", 4), 400 + math.pi * 4),
        (lambda c: c.polygon([10.5, 10, 90, 20.2, 30, 80], "#000000"), (79.5 * 70 - 10.2 * 19.5) / 2),
        (lambda c: c.lines([-1e9, 50, 1e9, 50, np.nan, 0, 1, 1], "#000000", 2), 200),
    ],
)
def test_shapes_cover_their_true_area(draw, area):
    canvas = Canvas((100, 100))
    draw(canvas)
    assert (1 - canvas.pixels[..., 0] / 255).sum() == pytest.approx(area, rel=0.02)


def test_zooming_keeps_the_point_under_the_pointer():
    camera = Camera(3, 4, 50, (800, 600))
    np.testing.assert_allclose(camera.to_pixels(np.array([4.0, 5.0])), [450, 250])
    np.testing.assert_allclose(camera.zoom(3, (450, 250)).to_metres((450, 250)), [4, 5])


def test_every_layer_draws_something_and_a_recording_draws_the_same(tmp_path):
    episode = Episode(load_scenario("house", {"time_limit": 3, "prior": "gat-fm", "robot.knows_floor_plan": False}))
    live = Painter(Stage.of(episode.simulation, 0), (900, 560))
    with record(episode, tmp_path / "r") as recorder:
        frames = []
        for frame in episode:
            recorder.add(frame)
            frames.append(frame)
    recording = Recording(tmp_path / "r")
    replayed = Painter(recording.stage, (900, 560))
    for index in range(21):
        live.follow(frames[index])
        replayed.follow(recording[index])
    whole = live.picture(frames[20]).astype(int)
    assert np.abs(whole - replayed.picture(recording[20])).max() <= 2
    assert recording.attention(20)[:, 2].sum() == pytest.approx(len(frames[20].belief.people.ids))
    for layer in LAYERS:
        live.hidden = {layer.name}
        assert (live.picture(frames[20]) != whole)[:, : live.map.size[0]].any(), layer.name


@pytest.mark.parametrize("observation", ["truth", "belief"])
def test_gymnasium_renders(observation):
    environment = gymnasium.make("dynosim/Navigation-v0", observation=observation, render_mode="rgb_array")
    environment.reset(seed=0)
    before = environment.render()
    environment.step(np.ones(2, np.float32))
    assert before.shape == (480, 640, 3)
    assert (before == palette.rgb(palette.ROBOT)).all(axis=2).sum() > 100
    assert (environment.render() != before).any()


def test_the_sensors_view_is_the_lidars_when_the_lidar_finds_the_people():
    lidar = {"mount": [1, 0, math.pi / 2], "field_of_view": math.pi / 2, "range": 3}
    episode = Episode({"prior": "cvm", "robot": {}, "sensors": {"detector": "lidar", "lidar": lidar}}, planner="sfm")
    stage, shapes = Stage.of(episode.simulation, 0), []
    state = RenderState(stage, stage.floor_plan(), episode.step(), Trails(0.1))
    (layer,) = (layer for layer in LAYERS if layer.name == "sensor's view")
    layer.draw(SimpleNamespace(polygon=lambda corners, *_: shapes.append(corners)), state)
    side = 3 / math.sqrt(2)
    np.testing.assert_allclose(shapes[0][[0, 1, -1]], [[1, 0], [1 + side, side], [1 - side, side]], atol=1e-6)


@pytest.mark.parametrize("body", [{"radius": 0.4}, {"footprint": [[0.4, 0.2], [-0.4, 0.2], [-0.4, -0.2], [0.4, -0.2]]}])
def test_the_panels_clearance_counts_furniture(body):
    world = {"objects": [{"label": "crate", "position": [2, 0], "size": [1, 1, 1]}]}
    episode = Episode({"prior": "cvm", "world": world, "robot": {"start": [0, 0, 0], **body}}, planner="straight")
    stage = Stage.of(episode.simulation, 0)
    state = RenderState(stage, stage.floor_plan(), episode.step(), Trails(0.1))
    assert ("clearance", "1.10 m", palette.INK) in _robot_metrics(state)


def test_a_name_that_the_default_font_lacks_gets_another_font_or_one_plain_warning(tmp_path, recwarn):
    fonts._warn_of_boxes.cache_clear()
    for name, count in (("\u210a", 0), ("\U00030000\U00030001", 1)):  # matplotlib's STIX has the first
        figure, axes = map_figure(World(), np.zeros((1, 2)), name)
        for suffix in ("png", "pdf"):
            save_figure(figure, tmp_path / f"a.{suffix}", overwrite=True)
        assert [warning.category for warning in recwarn] == [DynosimWarning] * count
        assert len(axes._left_title.get_fontfamily()) > 1 or count


def test_the_help_lists_the_key_of_every_layer():
    (keys,) = (keys for keys, description in Window.KEYS if "layer" in description)
    assert {layer.key.upper() for layer in LAYERS if not layer.key.isdigit()} <= set(keys.split())
