import json
import math
import zipfile
from pathlib import Path

import gymnasium
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from dynosim import Episode, InputError, Interventions, Recording, load_scenario, run
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.camera import Camera
from dynosim.viewer.drawing.canvas import Canvas
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.stage import Stage
from dynosim.viewer.layers.registry import LAYERS
from dynosim.viewer.recording import record

SAMPLE = Path(__file__).parent.parent / "samples/recording-v1.zip"
TIMINGS = ("tick_ms", "stage_ms")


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
    np.testing.assert_allclose(camera.zoomed(3, (450, 250)).to_metres((450, 250)), [4, 5])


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


def test_recording_and_filming_change_nothing(cli, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    done = cli(
        "run", "frontal", "--set", "time_limit=1", "--record", "r", "--video", "v.mp4", "--size", "641x420", "--json"
    )
    plain = run(load_scenario("frontal", {"time_limit": 1})).to_dict()
    assert "no display" in done.err
    assert {k: v for k, v in done.json.items() if k not in TIMINGS} == {
        k: v for k, v in plain.items() if k not in TIMINGS
    }
    assert imageio_ffmpeg.count_frames_and_secs("v.mp4")[0] == 60
    assert cli("replay", "r", "--video", "v.gif", "--json").json["frames"] == 11
    assert Image.open("v.gif").n_frames == 20


def test_interventions_take_effect_and_are_recorded(tmp_path):
    episode = Episode(load_scenario("house-mission", {"perception": "oracle", "world.events": [], "time_limit": 30}))
    user = Interventions(episode)
    with record(episode, tmp_path / "r") as recorder:
        recorder.add(episode.step())
        user.add_person((15, 2))
        user.move_person(1, (15, 4))
        user.move_object("table-1", (12, 1))
        user.tell("I ate the banana")
        user.set_planner("dwa")
        user.set_prior("gat")
        user.set_goal((7.5, 5))
        for impossible in (
            lambda: user.set_goal((6, 5)),
            lambda: user.add_person((15, 4)),
            lambda: user.move_object("table-1", (15, 4)),
        ):
            with pytest.raises(InputError):
                impossible()
        for frame in episode:
            recorder.add(frame)
    recording = Recording(tmp_path / "r")
    kinds = ["person added", "person moved", "object moved", "said", "planner", "prior", "goal"]
    assert [entry["kind"] for entry in recording.interventions] == kinds
    assert (recording.result["outcome"], recording.result["planner"]) == ("success", "dwa")
    assert math.dist(recording[-1].robot.pose[:2], (7.5, 5)) < 0.3
    assert recording[1].people.positions.tolist() == [[15, 4]]
    assert "banana" not in recording[1].scene.objects.labels


def test_a_version_1_recording_plays():
    recording = Recording(SAMPLE)
    painter = Painter(recording.stage, (800, 500), panel=False)
    painter.follow(frame := recording[-1])
    x, y = painter.camera.to_pixels(frame.people.positions[0] + [0, 0.2]).astype(int)
    assert (len(recording), tuple(painter.picture(frame)[y, x])) == (
        3,
        pytest.approx(palette.rgb(palette.PEOPLE), abs=40),
    )
    assert frame.scene.objects.labels == ("mug",)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("recording.json", lambda data: json.dumps(json.loads(data) | {"version": 2}), "newer dynosim"),
        ("frames/0", lambda data: data[:-40], "truncated"),
        ("frames/0", lambda data: data.replace(b'"People"', b'"system"'), "not a recording"),
    ],
)
def test_bad_recordings_are_named(tmp_path, member, change, message):
    with zipfile.ZipFile(SAMPLE) as good, zipfile.ZipFile(tmp_path / "r", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, change(good.read(name)) if name == member else good.read(name))
    with pytest.raises(InputError, match=message):
        Recording(tmp_path / "r")[0]


@pytest.mark.parametrize("observation", ["truth", "belief"])
def test_gymnasium_renders(observation):
    environment = gymnasium.make("dynosim/Navigation-v0", observation=observation, render_mode="rgb_array")
    environment.reset(seed=0)
    before = environment.render()
    environment.step(np.ones(2, np.float32))
    assert before.shape == (480, 640, 3)
    assert (before == palette.rgb(palette.ROBOT)).all(axis=2).sum() > 100
    assert (environment.render() != before).any()
