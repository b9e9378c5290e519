"""The window on a running episode, with the user's interventions."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

import numpy as np
import pygame

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Command
from dynosim.forecasting.registry import PRIOR_NAMES
from dynosim.planners.registry import PLANNERS
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.sim.interventions import Interventions
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.viewer.drawing import overlays, palette
from dynosim.viewer.drawing.canvas import Canvas
from dynosim.viewer.drawing.stage import RenderState, Stage
from dynosim.viewer.outputs import Outputs
from dynosim.viewer.window.base import Pixel, Window
from dynosim.world.objects import distances_to_boxes, footprints

_ARROW_KEYS = (pygame.K_UP, pygame.K_DOWN, pygame.K_LEFT, pygame.K_RIGHT)
_GRAB_TOLERANCE = 6  # pixels from an object within which a drag picks it up, so that small objects can be hit


class LivePlayer:
    """Steps an episode, and passes each frame to `observe`."""

    def __init__(self, episode: Episode, observe: Callable[[Frame], None]) -> None:
        self.episode, self._observe = episode, observe
        self.stage = Stage.of(episode.simulation, episode.seed)
        self.interventions = Interventions(episode)
        self.command: Command | None = None  # overrides the planner of the robot that `interventions` has
        self.advance()

    @property
    def outcome(self) -> str | None:
        return self.episode.simulation.outcome if self.episode.finished else None

    def advance(self) -> None:
        self.frame = self.episode.step(self.command and {self.interventions.robot: self.command})
        self._observe(self.frame)

    def attention(self, robot: int = 0) -> Floats:
        return self.episode.attention(robot)


class LiveWindow(Window):
    KEYS = (
        ("right click", "set the robot's goal"),
        ("Shift + drag", "add someone who walks from here to there"),
        ("drag a body", "move a person, or furniture"),
        ("arrows    D", "drive the robot; hand it back to the planner"),
        ("P    O", "the next planner; the next prior"),
        ("T", "tell the robot what has changed"),
        ("R    N", "restart; the next seed"),
        *Window.KEYS,
    )
    player: LivePlayer

    def __init__(self, start: Callable[[int], LivePlayer], seed: int, size: tuple[int, int] | None = None) -> None:
        """`start` begins an episode with a seed."""
        super().__init__(start(seed), size)
        self._start, stage = start, self.player.stage
        self._planners = list(dict.fromkeys([*(robot.planner for robot in stage.robots or (stage,)), *PLANNERS]))
        self._priors = list(dict.fromkeys([self.player.stage.prior, *PRIOR_NAMES]))
        self.typed: str | None = None
        self._drag_target: tuple[str, int | str | None] | None = None  # the kind of body, and its id
        self._drag_start: Floats = np.zeros(2)
        self._pointer: Floats = np.zeros(2)
        self.actions |= {
            "r": lambda: self._restart(self.player.episode.seed),
            "n": lambda: self._restart(self.player.episode.seed + 1),
            "p": self._next_planner,
            "o": self._next_prior,
            "d": lambda: self._set_manual(by_hand=self.player.command is None),
            **dict.fromkeys(("up", "down", "left", "right"), lambda: self._set_manual(by_hand=True)),
            **dict.fromkeys(("t", "return"), self._begin_typing),
        }

    def handle(self, event: pygame.event.Event) -> None:
        if self.typed is None or event.type != pygame.KEYDOWN:
            super().handle(event)
        elif event.key in (pygame.K_RETURN, pygame.K_KP_ENTER, pygame.K_ESCAPE):
            sentence, self.typed = self.typed.strip(), None
            if sentence and event.key != pygame.K_ESCAPE:
                self._intervene(lambda: self.player.interventions.tell(sentence))
        elif event.key == pygame.K_BACKSPACE:
            self.typed = self.typed[:-1]
        elif event.unicode.isprintable():
            self.typed += event.unicode

    def step(self) -> None:
        if self.player.command is not None:
            robot = self.player.episode.simulation.robots[self.painter.robot].settings
            up, down, left, right = (pygame.key.get_pressed()[key] for key in _ARROW_KEYS)
            self.player.command = Command((up - down) * robot.max_speed, (left - right) * robot.max_turn_rate)
        super().step()

    def choose_robot(self, number: int) -> None:
        """Later orders go to that robot. One that was driven by hand goes back to its planner."""
        if number != self.painter.robot:
            self._set_manual(by_hand=False)
        self.painter.robot = self.player.interventions.robot = number

    def press(self, pixel: Pixel, button: int) -> None:
        self._drag_start = self._pointer = self.painter.camera.to_metres(pixel)
        self._drag_target, objects = None, self.player.frame.objects
        if button != pygame.BUTTON_LEFT:
            return
        if pygame.key.get_mods() & pygame.KMOD_SHIFT:
            self._drag_target = "new person", None
        elif (person := self.person_at(pixel)) is not None:
            self._drag_target = "person", person
        elif objects is not None:
            tolerance = _GRAB_TOLERANCE / self.painter.camera.scale
            near = np.flatnonzero(distances_to_boxes(objects, self._drag_start) < tolerance)
            if len(near):  # take the smallest, which is usually on top
                self._drag_target = "object", objects.ids[near[objects.sizes[near].prod(axis=1).argmin()]]

    def drag(self, start: Pixel, end: Pixel) -> None:
        self._pointer = self.painter.camera.to_metres(end)
        if self._drag_target is None:
            super().drag(start, end)

    def release(self, pixel: Pixel, button: int, *, has_dragged: bool) -> None:
        (kind, identity), self._drag_target = self._drag_target or ("", None), None
        point, interventions = self.painter.camera.to_metres(pixel), self.player.interventions
        if kind == "new person":
            self._intervene(lambda: interventions.add_person(self._drag_start, point if has_dragged else None))
        elif kind == "person" and has_dragged:
            self._intervene(lambda: interventions.move_person(int(identity or 0), point))
        elif kind == "object" and has_dragged and (outline := self._dragged_outline(str(identity))) is not None:
            self._intervene(lambda: interventions.move_object(str(identity), outline.mean(axis=0)))
        elif button == pygame.BUTTON_RIGHT and not has_dragged:
            self._intervene(lambda: interventions.set_goal(point))
        elif kind == "person":  # select by id, because the person may have moved since the button was pressed
            self.selected_person, self.selected_point = int(identity or 0), None
        else:
            super().release(pixel, button, has_dragged=has_dragged)

    def draw_overlays(self, canvas: Canvas, state: RenderState) -> None:
        kind, identity = self._drag_target or ("", None)
        canvas.camera = self.painter.camera
        if kind == "object" and (outline := self._dragged_outline(str(identity))) is not None:
            canvas.polygon(outline, palette.WOOD_EDGE, 0.6)
        elif kind:
            radius = self.player.episode.scenario.crowd.radius[1]
            canvas.dashes(np.array([self._drag_start, self._pointer]), palette.PEOPLE, 2.0)
            canvas.discs(self._drag_start if kind == "new person" else self._pointer, radius, palette.PEOPLE, 0.5)
        super().draw_overlays(canvas, state)
        if self.typed is not None:
            overlays.draw_prompt(canvas, self.typed)

    def status_labels(self) -> list[str]:
        if self.player.outcome is not None:
            return ["R to restart", "N for the next seed"]
        return super().status_labels() + ["you are driving"] * (self.player.command is not None)

    def _dragged_outline(self, identity: str) -> Floats | None:
        objects = self.player.frame.objects
        if objects is None or identity not in objects.ids:
            return None
        return np.asarray(footprints(objects)[objects.ids.index(identity)] + self._pointer - self._drag_start)

    def _intervene(self, change: Callable[[], object]) -> None:
        if self.player.episode.simulation.outcome is not None:
            raise InputError("the episode is over; press R to restart it")
        change()
        if self.paused:  # the change appears only in the next frame
            self.single_step()

    def _next_planner(self) -> None:
        self._switch(self.player.interventions.set_planner, self._planners, self._scenario().planner)

    def _next_prior(self) -> None:
        self._switch(self.player.interventions.set_prior, self._priors, self._scenario().prior)

    def _scenario(self) -> Scenario:
        episode = self.player.episode
        return episode.pilots[self.painter.robot].scenario if episode.pilots else episode.scenario

    def _switch(self, change: Callable[[str], None], names: Sequence[str], current: str) -> None:
        name = names[(names.index(current) + 1) % len(names)]
        self._intervene(lambda: change(name))
        self.show_message(name)

    def _set_manual(self, *, by_hand: bool) -> None:
        if self.player.frame.robot is None:
            raise InputError("this scenario has no robot")
        if by_hand != (self.player.command is not None):
            self.player.command = Command() if by_hand else None
            self.player.interventions.note_driver(by_hand)

    def _begin_typing(self) -> None:
        if self.frame.scene is None:
            raise InputError("this scenario has no scene graph")
        self.typed = ""

    def _restart(self, seed: int) -> None:
        self.player = self._start(seed)
        self.player.interventions.robot = self.painter.robot
        self.painter.reset(self.player.stage)
        self.painter.follow(self.player.frame)
        self.selected_person, self.elapsed, self._drag_target = None, 0.0, None


class _Restarted(Exception):
    """Raised through the output files of a restarted episode, so that they are discarded as after an error."""


def watch(
    scenario: ScenarioLike,
    *,
    seed: int = 0,
    outputs: Outputs | None = None,
    size: tuple[int, int] | None = None,
    unattended: bool = False,
) -> Episode:
    """Run a scenario in a window, until the window is closed.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        seed: The seed of the first episode. The N key starts the next seed.
        outputs: The files to write, which hold the last episode that was shown.
        size: The window's width and height in pixels.
        unattended: Close the window after the episode, unless a key or a button was pressed.

    Returns:
        The last episode that was shown.
    """
    loaded = load_scenario(scenario)
    with ExitStack() as files:

        def start(seed: int) -> LivePlayer:
            episode = Episode(loaded, seed=seed)
            with suppress(_Restarted), files.pop_all():
                raise _Restarted
            return LivePlayer(episode, files.enter_context((outputs or Outputs()).of(episode)))

        window = LiveWindow(start, seed, size)
        window.unattended = unattended
        window.run()
        if not window.player.episode.finished:
            window.player.episode.stop()
            window.player.advance()
    return window.player.episode
