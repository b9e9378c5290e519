"""A real window on a virtual screen, with real key presses and clicks."""

import math
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pygame
import pytest
from PIL import Image

from dynosim import Episode, Recording, load_scenario, run, watch
from dynosim.viewer.drawing.overlays import timeline_box
from dynosim.viewer.outputs import Outputs
from dynosim.viewer.recording import record
from dynosim.viewer.window import has_display
from dynosim.viewer.window.base import Window
from dynosim.viewer.window.live import LivePlayer, LiveWindow
from dynosim.viewer.window.replay import ReplayWindow

pytestmark = pytest.mark.skipif(not all(map(shutil.which, ("Xvfb", "xdotool"))), reason="needs Xvfb and xdotool")
SIZE = (900, 560)


@pytest.fixture(scope="module")
def screen():
    with subprocess.Popen(
        ["Xvfb", "-displayfd", "1", "-screen", "0", "1200x800x24", "-nolisten", "tcp", "-noreset"],
        stdout=subprocess.PIPE,
    ) as server:
        yield f":{int(server.stdout.readline())}"
        server.terminate()


@pytest.fixture(autouse=True)
def display(screen, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"DISPLAY": screen, "SDL_VIDEODRIVER": "x11", "SDL_MOUSE_FOCUS_CLICKTHROUGH": "1"}.items():
        monkeypatch.setenv(name, value)
    assert has_display()
    yield
    pygame.display.quit()


class User:
    def __init__(self, window):
        self.window, self.id = window, pygame.display.get_wm_info()["window"]
        self.do("windowfocus", "--sync", self.id, "mousemove", "--window", self.id, 5, 5)

    def do(self, *words):
        """Send input, and let the window handle it without advancing time. F12 marks the end of the input."""
        subprocess.run(["xdotool", *map(str, words)], check=True)
        subprocess.run(["xdotool", "key", "--delay", "0", "F12"], check=True)
        deadline, events = time.monotonic() + 30, []
        while not any(event.type == pygame.KEYUP and event.key == pygame.K_F12 for event in events):
            assert time.monotonic() < deadline
            events = pygame.event.get()
            for event in events:
                self.window.handle(event)
        self.window.refresh(0.0)

    def keys(self, *names):
        self.do("key", *names)

    def to(self, point):
        return "mousemove", "--window", self.id, *self.window.painter.camera.to_pixels(np.array(point)).astype(int)

    def drag(self, start, end):
        self.do(*self.to(start), "mousedown", 1)
        self.do(*self.to(end), "mouseup", 1)


def live(scenario):
    return LiveWindow(lambda seed: LivePlayer(Episode(scenario, seed=seed), lambda _: None), 0, SIZE)


def test_playback_camera_and_layer_controls():
    user = User(window := live("doorway"))
    user.keys("space", "period", "period")
    window.refresh(1.0)
    assert window.player.frame.time == 0.2
    user.keys("plus", "space")
    window.refresh(0.051)
    assert window.player.frame.time == 0.3
    user.keys("n", "2", "question", "s")
    assert (window.player.episode.seed, window.player.frame.time, window.painter.hidden) == (1, 0, {"people"})
    assert (window.shows_help, Image.open("dynosim-001.png").size) == (True, SIZE)

    user.keys("Escape", "Home")
    home = window.painter.camera
    user.drag((-3, 3.8), (-1, 3.8))
    assert window.painter.camera.x == pytest.approx(home.x - 2, abs=0.05)
    user.do("click", 4)
    assert window.painter.camera.scale > home.scale
    user.keys("f")
    assert window.painter.camera.x == window.player.frame.robot.pose[0]
    user.keys("Home")
    assert window.painter.camera == home
    user.do("windowsize", "--sync", user.id, 1100, 700)
    assert window.painter.image.size == (1100, 700)
    user.keys("q")
    assert not window.is_open


def test_interventions():
    user = User(
        window := live(load_scenario("house-mission", {"flow.learn": True, "prior": "gat", "world.events": []}))
    )
    user.keys("space")
    user.do(*user.to((11.5, 6)), "click", 3)
    np.testing.assert_allclose(window.player.frame.goal, (11.5, 6), atol=0.05)
    user.do("keydown", "shift")
    user.drag((7.5, 3), (12, 3))
    user.do("keyup", "shift")
    user.drag((7.5, 3), (7.5, 5))
    np.testing.assert_allclose(window.player.frame.people.positions, [(7.5, 5)], atol=0.05)
    user.drag((10.4, 1), (11.4, 1))
    objects = window.player.frame.objects
    assert objects.positions[objects.labels.index("table"), 0] == pytest.approx(10.8, abs=0.05)

    user.do(*user.to(window.player.frame.people.positions[0]), "click", 1)
    assert (window.selected_person, len(window.player.attention()) > 0) == (1, True)
    user.do(*user.to((3, 3)), "click", 1)
    assert (window.selected_person, math.dist(window.selected_point, (3, 3)) < 0.05) == (None, True)
    user.keys("t")
    user.do("type", "I ate the banana")
    user.keys("Return", "p", "o")
    assert not window.player.episode.scene.find("banana")
    assert (window.player.episode.scenario.planner, window.player.episode.scenario.prior) == ("mppi", "none")

    user.do("keydown", "Left")
    user.keys("period")
    assert (window.player.frame.motion.v, window.player.frame.motion.omega) == (0, 1.5)
    user.do("keyup", "Left")
    user.keys("d", "period")
    assert window.player.frame.plan.path is not None


def test_watching_gives_the_same_result_and_a_restart_keeps_only_the_last_run(monkeypatch):
    def watch_two_episodes(window):
        user = User(window)
        for key in "nq":
            while not window.player.outcome:
                window.refresh(0.07)
            user.keys(key)

    scenario = load_scenario("crossing", {"time_limit": 1.5})
    monkeypatch.setattr(Window, "run", watch_two_episodes)
    watched, plain = watch(scenario, outputs=Outputs(record=Path("r")), size=SIZE).result(), run(scenario, seed=1)
    assert (watched.min_clearance, watched.people_rmse) == (plain.min_clearance, plain.people_rmse)
    assert (Recording("r").stage.seed, [path.name for path in Path().iterdir()]) == (1, ["r"])


def test_scrubbing_a_recording():
    episode = Episode(load_scenario("frontal", {"time_limit": 4, "perception": "oracle"}))
    with record(episode, Path("r")) as recorder:
        for frame in episode:
            recorder.add(frame)
    user = User(window := ReplayWindow(Recording("r"), SIZE))
    user.do("mousemove", "--window", user.id, *timeline_box(window.painter.map.size).center, "click", 1)
    assert window.player.frame.time == 2
    user.keys("Left", "comma")
    assert window.player.frame.time == 0.9


def test_a_scripted_run_ends_by_itself(cli, monkeypatch):
    monkeypatch.setattr("dynosim.viewer.window.base._AUTO_CLOSE_SECONDS", 0.1)
    done = cli("run", "frontal", "--set", "time_limit=0.3", "--json")
    assert (done.json["outcome"], "no display" in done.err) == ("timeout", False)


def test_a_click_chooses_the_robot_whose_belief_is_drawn_and_that_gets_orders():
    robots = {"robot": {"start": [0, 0], "goal": [6, 0]}, "other_robots": [{"start": [0, 4], "goal": [6, 4]}]}
    user = User(window := live(robots | {"planner": "straight", "prior": "cvm"}))
    user.keys("space")
    user.do(*user.to((0, 4)), "click", 1)
    user.do(*user.to((3, 2)), "click", 3)
    assert window.frame.belief.pose[1] == pytest.approx(4, abs=0.2)
    np.testing.assert_allclose([own.goal for own in window.frame.robot_frames], [(6, 0), (3, 2)], atol=0.05)
