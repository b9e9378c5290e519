"""The base window: playback, the camera, layers, and the selection of a robot, a person or a point."""

import math
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Protocol

import numpy as np
import pygame

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.formats.files import atomic_path
from dynosim.sim.frames import Frame
from dynosim.viewer.drawing import overlays, palette
from dynosim.viewer.drawing.canvas import Canvas
from dynosim.viewer.drawing.layers import LAYERS
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.stage import RenderState, Stage

SIZE = (1280, 760)  # pixels, by default
_MIN_SIZE = (640, 420)  # pixels that the panel and the overlays need
_FRAME_RATE = 60  # images per second, at most
_SPEEDS = (0.125, 0.25, 0.5, 1, 2, 4, 8, 16)  # multiples of real time
_STEP_BUDGET = 0.05  # seconds of computing per image; beyond this, playback slows and the window stays responsive
_CLICK_TOLERANCE = 4  # pixels that the pointer may move before a click becomes a drag
_MESSAGE_SECONDS = 3.0  # long enough to read one line
_AUTO_CLOSE_SECONDS = 3.0  # for which an unattended window shows the outcome

Pixel = tuple[int, int]


class Player(Protocol):
    """A source of frames: a running episode, or a recording."""

    stage: Stage
    frame: Frame

    @property
    def outcome(self) -> str | None:
        """None until the last frame."""

    def advance(self) -> None: ...

    def attention(self, robot: int) -> Floats: ...


class Window:
    KEYS: tuple[tuple[str, str], ...] = (
        ("Space    .", "pause; one step"),
        ("−  +", "slower, faster"),
        ("drag    wheel", "pan; zoom"),
        ("F    Home", "follow the robot; see everything"),
        ("click", "a robot's belief, a person's track, or the flow there"),
        ("0 to 9   M   L   W   G", "show or hide a layer, as in the legend"),
        ("S", "save a screenshot"),
        ("Q    Esc", "quit"),
    )

    def __init__(self, player: Player, size: tuple[int, int] | None = None) -> None:
        pygame.display.init()
        pygame.display.set_caption(f"dynosim: {player.stage.name}")
        pygame.display.set_mode(size or SIZE, pygame.RESIZABLE)
        self.player, self.painter = player, Painter(player.stage, size or SIZE)
        self.painter.follow(player.frame)
        self.is_open, self.paused, self.speed, self.shows_help = True, False, 1.0, False
        self.unattended = False
        self.selected_person: int | None = None
        self.selected_point: Floats | None = None
        self.elapsed = 0.0  # simulated seconds since the displayed frame
        self._pressed_at: Pixel | None = None
        self._has_dragged = False
        self._message: tuple[float, str, str] = (-math.inf, "", "")
        self.actions: dict[str, Callable[[], object]] = {
            "space": self.toggle_pause,
            ".": self.single_step,
            "-": lambda: self._change_speed(-1),
            **dict.fromkeys("+=", lambda: self._change_speed(1)),
            "f": self._toggle_following,
            "home": self._reset_view,
            "s": self._screenshot,
            **dict.fromkeys("?/", lambda: setattr(self, "shows_help", not self.shows_help)),
            "escape": self._escape,
            "q": self.close,
        }

    def run(self) -> None:
        clock = pygame.time.Clock()
        self.refresh(0.0)  # the first image may trigger compilation, whose time must not count as playback
        clock.tick()
        with ExitStack() as cleanup:
            cleanup.callback(pygame.display.quit)
            # Ctrl-C closes the window between ticks, so that output files are still written.
            if threading.current_thread() is threading.main_thread():
                cleanup.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: self.close()))
            since_end = 0.0
            while self.is_open and since_end < _AUTO_CLOSE_SECONDS:
                self.refresh(seconds := clock.tick(_FRAME_RATE) / 1000)
                since_end = since_end + seconds if self.unattended and self.player.outcome else 0.0

    def refresh(self, seconds: float) -> None:
        """Handle input events, advance playback by `seconds`, and draw."""
        for event in pygame.event.get():
            self.unattended &= event.type not in (pygame.KEYDOWN, pygame.MOUSEBUTTONDOWN)
            try:
                self.handle(event)
            except InputError as error:
                self.show_message(str(error), palette.DANGER)
        self._advance_time(seconds)
        screen = pygame.display.get_surface()
        assert screen
        size = max(screen.get_width(), _MIN_SIZE[0]), max(screen.get_height(), _MIN_SIZE[1])
        if size != self.painter.image.size:
            self.painter.resize(size)
        self.painter.picture(self.player.frame, self.elapsed, self.player.outcome, self.draw_overlays)
        screen.blit(self.painter.image.surface, (0, 0))
        pygame.display.flip()

    def handle(self, event: pygame.event.Event) -> None:
        if event.type == pygame.QUIT:
            self.close()
        elif event.type == pygame.KEYDOWN:
            is_character = event.unicode.strip() and event.unicode.isprintable()
            self._press_key(event.unicode.lower() if is_character else pygame.key.name(event.key))
        elif event.type == pygame.MOUSEWHEEL:
            self.painter.camera = self.painter.camera.zoom(1.15**event.precise_y, pygame.mouse.get_pos())
        elif event.type == pygame.MOUSEBUTTONDOWN and event.button <= pygame.BUTTON_RIGHT:
            self._press_button(event.pos, event.button)
        elif event.type == pygame.MOUSEMOTION and self._pressed_at is not None:
            self._has_dragged |= math.dist(event.pos, self._pressed_at) > _CLICK_TOLERANCE
            if self._has_dragged:
                self.drag(self._pressed_at, event.pos)
                self._pressed_at = event.pos
        elif event.type == pygame.MOUSEBUTTONUP and event.button <= pygame.BUTTON_RIGHT and self._pressed_at:
            self._pressed_at = None
            self.release(event.pos, event.button, has_dragged=self._has_dragged)

    def press(self, pixel: Pixel, button: int) -> None:
        """Called when a mouse button is pressed on the map."""

    def drag(self, start: Pixel, end: Pixel) -> None:
        self.painter.follows_robot = False
        self.painter.camera = self.painter.camera.pan(end[0] - start[0], end[1] - start[1])

    def release(self, pixel: Pixel, button: int, *, has_dragged: bool) -> None:
        if button != pygame.BUTTON_LEFT or has_dragged:
            return
        if (robot := self.robot_at(pixel)) is not None:
            self.choose_robot(robot)
        else:
            camera, previous = self.painter.camera, self.selected_point
            point, self.selected_person, self.selected_point = camera.to_metres(pixel), self.person_at(pixel), None
            is_same_point = previous is not None and math.dist(point, previous) * camera.scale < 3 * _CLICK_TOLERANCE
            if self.selected_person is None and not is_same_point and self.frame.flow is not None:
                self.selected_point = point

    @property
    def frame(self) -> Frame:
        """The frame of the robot whose belief is drawn."""
        return self.player.frame.of_robot(self.painter.robot)

    def choose_robot(self, number: int) -> None:
        self.painter.robot = number

    def robot_at(self, pixel: Pixel) -> int | None:
        """The number of the robot there, if there are several."""
        camera, frame = self.painter.camera, self.player.frame
        states = [own.robot for own in frame.robot_frames if own.robot and frame.other_robots]
        point = camera.to_metres(pixel)
        gaps = [math.dist(state.pose[:2] + self.elapsed * state.velocity, point) - state.radius for state in states]
        return int(np.argmin(gaps)) if min(gaps, default=math.inf) < _CLICK_TOLERANCE / camera.scale else None

    def person_at(self, pixel: Pixel) -> int | None:
        people, camera = self.player.frame.people, self.painter.camera
        positions = people.positions + self.elapsed * people.velocities
        gaps = np.hypot(*(positions - camera.to_metres(pixel)).T) - people.radii
        return int(people.ids[gaps.argmin()]) if gaps.min(initial=math.inf) < _CLICK_TOLERANCE / camera.scale else None

    def draw_overlays(self, canvas: Canvas, state: RenderState) -> None:
        canvas.camera = self.painter.camera
        if self.selected_person is not None:
            overlays.draw_person(canvas, state, self.selected_person, self.player.attention(self.painter.robot))
        elif self.selected_point is not None:
            overlays.draw_density(canvas, state, self.selected_point)
        canvas.camera = None
        overlays.draw_status(canvas, "   ·   ".join([*self.status_labels(), "? for keys"]))
        if perf_counter() - self._message[0] < _MESSAGE_SECONDS:
            overlays.draw_banner(canvas, self._message[1], 64, self._message[2])
        if self.shows_help:
            overlays.draw_help(canvas, self.KEYS)

    def status_labels(self) -> list[str]:
        labels = {"paused": self.paused, f"{self.speed:g}×": self.speed != 1, "following": self.painter.follows_robot}
        return [label for label, is_active in labels.items() if is_active]

    def show_message(self, text: str, colour: str = palette.INK) -> None:
        self._message = perf_counter(), text, colour

    def step(self) -> None:
        if self.player.outcome is None:
            self.player.advance()
            self.painter.follow(self.player.frame)

    def single_step(self) -> None:
        self.paused, self.elapsed = True, 0.0
        self.step()

    def toggle_pause(self) -> None:
        self.paused, self.elapsed = not self.paused, 0.0

    def close(self) -> None:
        self.is_open = False

    def _advance_time(self, seconds: float) -> None:
        dt, deadline = self.player.stage.dt, perf_counter() + _STEP_BUDGET
        self.elapsed += 0.0 if self.paused else seconds * self.speed
        while self.elapsed >= dt and self.player.outcome is None and perf_counter() < deadline:
            self.step()
            self.elapsed -= dt
        self.elapsed = 0.0 if self.player.outcome else min(self.elapsed, dt)

    def _press_key(self, key: str) -> None:
        if key in self.actions:
            self.actions[key]()
        self.painter.hidden ^= {layer.name for layer in LAYERS if layer.key == key}

    def _press_button(self, pixel: Pixel, button: int) -> None:
        if pixel[0] >= self.painter.map.size[0]:
            self.painter.hidden ^= set(filter(None, [self.painter.panel.layer_at(pixel[1])]))
        else:
            self._pressed_at, self._has_dragged = pixel, False
            self.press(pixel, button)

    def _change_speed(self, by: int) -> None:
        self.speed = _SPEEDS[min(max(_SPEEDS.index(self.speed) + by, 0), len(_SPEEDS) - 1)]

    def _toggle_following(self) -> None:
        self.painter.follows_robot = not self.painter.follows_robot

    def _reset_view(self) -> None:
        self.painter.follows_robot = False
        self.painter.fit_camera()

    def _escape(self) -> None:
        if not (self.shows_help or self.selected_person is not None or self.selected_point is not None):
            self.close()
        self.shows_help, self.selected_person, self.selected_point = False, None, None

    def _screenshot(self) -> None:
        path = next(path for number in count(1) if not (path := Path(f"dynosim-{number:03d}.png")).exists())
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            pygame.image.save(self.painter.image.surface, file, "png")
        self.show_message(f"saved {path}")
