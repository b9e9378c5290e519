import json
import math
import re
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from dynosim import Episode, InputError, Interventions, Recording, load_scenario, run
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.layers import LAYERS
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.recording import _decode, _encode, record

SAMPLE = Path(__file__).parent.parent / "samples/recording-v1.zip"
FULL_SAMPLE = SAMPLE.with_name("recording-v1-0.2.0.zip")  # holds every class that a recording can store
TIMINGS = ("tick_ms", "stage_ms")


def test_recording_and_video_do_not_change_the_result(cli, monkeypatch):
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
        ("recording.json", lambda data: json.dumps(json.loads(data) | {"version": 3}), "newer dynosim"),
        ("frames/0", lambda data: data[:-40], "truncated"),
        ("frames/0", lambda data: data.replace(b'"People"', b'"system"'), "not a recording"),
    ],
)
def test_bad_recordings_give_clear_errors(tmp_path, member, change, message):
    with zipfile.ZipFile(SAMPLE) as good, zipfile.ZipFile(tmp_path / "r", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, change(good.read(name)) if name == member else good.read(name))
    with pytest.raises(InputError, match=message):
        Recording(tmp_path / "r")[0]


def class_names(value):
    """The names of all records within a value."""
    if is_dataclass(value):
        return {type(value).__name__}.union(*(class_names(getattr(value, field.name)) for field in fields(value)))
    return set().union(*map(class_names, value)) if isinstance(value, tuple) else set()


def test_a_recording_of_release_0_2_0_opens_whole():
    recording = Recording(FULL_SAMPLE)
    frames = tuple(recording)
    assert len(class_names((recording.stage, *frames))) == 21
    first, second, last = frames
    assert (recording.stage.occupancy.blocked.shape, first.observation.scan.ranges.shape) == ((8, 12), (240,))
    assert (first.belief.forecast.samples.shape, len(first.flow.centres)) == ((1, 8, 20, 2), 1)
    assert len(first.belief.suspects.ids) and len(first.obstacles) and len(recording.attention(0))
    layout = first.scene.layout
    assert (layout.room_labels, layout.label_positions.shape) == (("kitchen", "study"), (2, 2))
    assert layout.edges.shape[1] == 4 and len(layout.edges) >= len(layout.places) - 1 > 0
    assert (second.scene.objects.labels[1], second.scene.chances_moved[1]) == ("mug", 1)
    assert [entry.reply for entry in second.interventions] == ["mug moved from kitchen to study"]
    correction = last.belief.correction
    np.testing.assert_allclose(correction.after - correction.before, [[0.1, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(last.observation.truth.pose, last.robot.pose)


def test_a_recording_of_release_0_2_0_draws_every_layer():
    recording = Recording(FULL_SAMPLE)
    painter = Painter(recording.stage, (900, 560), panel=False)
    for frame in recording:
        painter.follow(frame)
    painter.hidden = {layer.name for layer in LAYERS}
    blank = painter.picture(frame).copy()
    for shown in LAYERS:
        painter.hidden = {layer.name for layer in LAYERS if layer is not shown}
        assert (painter.picture(frame) != blank).any(), shown.name


def test_stored_names_are_those_of_release_0_2_0():
    def keys(data):
        return set(re.findall(rb'"(\w+)":', data[8 : 8 + int.from_bytes(data[:8], "little")]))

    with zipfile.ZipFile(FULL_SAMPLE) as archive:
        for name in set(archive.namelist()) - {"recording.json"}:
            stored = archive.read(name)
            assert keys(stored) <= keys(_encode(_decode(stored))), name
