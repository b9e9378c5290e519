"""The window on a running episode, in which the user can interfere."""

from collections.abc import Callable, Sequence

import numpy as np
import pygame

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Command
from dynosim.forecasting.registry import PRIOR_NAMES
from dynosim.planners.registry import PLANNERS
from dynosim.viewer.drawing import overlays, palette
from dynosim.viewer.drawing.canvas import Canvas
from dynosim.viewer.drawing.shot import Shot
from dynosim.viewer.window.base import Pixel, Window
from dynosim.viewer.window.players import LivePlayer
from dynosim.world.objects import distances_to_boxes, footprints

_ARROWS = (pygame.K_UP, pygame.K_DOWN, pygame.K_LEFT, pygame.K_RIGHT)
_GRAB = 6  # pixels from a small object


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
        self._start = start
        self._planners = list(dict.fromkeys([self.player.stage.planner, *PLANNERS]))
        self._priors = list(dict.fromkeys([self.player.stage.prior, *PRIOR_NAMES]))
        self.typed: str | None = None
        self._held: tuple[str, int | str | None] | None = None  # a kind of body, and which
        self._grip: Floats = np.zeros(2)
        self._pointer: Floats = np.zeros(2)
        self.actions |= {
            "r": lambda: self._restart(self.player.episode.seed),
            "n": lambda: self._restart(self.player.episode.seed + 1),
            "p": lambda: self._switch(
                self.player.interventions.set_planner, self._planners, self.player.episode.scenario.planner
            ),
            "o": lambda: self._switch(
                self.player.interventions.set_prior, self._priors, self.player.episode.scenario.prior
            ),
            "d": lambda: self._take_wheel(by_hand=self.player.command is None),
            **dict.fromkeys(("up", "down", "left", "right"), lambda: self._take_wheel(by_hand=True)),
            **dict.fromkeys(("t", "return"), self._begin_typing),
        }

    def handle(self, event: pygame.event.Event) -> None:
        if self.typed is None or event.type != pygame.KEYDOWN:
            super().handle(event)
        elif event.key in (pygame.K_RETURN, pygame.K_KP_ENTER, pygame.K_ESCAPE):
            sentence, self.typed = self.typed.strip(), None
            if sentence and event.key != pygame.K_ESCAPE:
                self._interfere(lambda: self.player.interventions.tell(sentence))
        elif event.key == pygame.K_BACKSPACE:
            self.typed = self.typed[:-1]
        elif event.unicode.isprintable():
            self.typed += event.unicode

    def step(self) -> None:
        robot = self.player.episode.scenario.robot
        if self.player.command is not None and robot is not None:
            up, down, left, right = (pygame.key.get_pressed()[key] for key in _ARROWS)
            self.player.command = Command((up - down) * robot.max_speed, (left - right) * robot.max_turn_rate)
        super().step()

    def press(self, pixel: Pixel, button: int) -> None:
        self._grip = self._pointer = self.painter.camera.to_metres(pixel)
        self._held, objects = None, self.player.frame.objects
        if button != pygame.BUTTON_LEFT:
            return
        if pygame.key.get_mods() & pygame.KMOD_SHIFT:
            self._held = "newcomer", None
        elif (person := self.person_at(pixel)) is not None:
            self._held = "person", person
        elif objects is not None:
            near = np.flatnonzero(distances_to_boxes(objects, self._grip) < _GRAB / self.painter.camera.scale)
            if len(near):  # the smallest, since it stands on the others
                self._held = "object", objects.ids[near[objects.sizes[near].prod(axis=1).argmin()]]

    def drag(self, start: Pixel, end: Pixel) -> None:
        self._pointer = self.painter.camera.to_metres(end)
        if self._held is None:
            super().drag(start, end)

    def release(self, pixel: Pixel, button: int, *, has_dragged: bool) -> None:
        (kind, identity), self._held = self._held or ("", None), None
        point, interventions = self.painter.camera.to_metres(pixel), self.player.interventions
        if kind == "newcomer":
            self._interfere(lambda: interventions.add_person(self._grip, point if has_dragged else None))
        elif kind == "person" and has_dragged:
            self._interfere(lambda: interventions.move_person(int(identity or 0), point))
        elif kind == "object" and has_dragged and (outline := self._carried(str(identity))) is not None:
            self._interfere(lambda: interventions.move_object(str(identity), outline.mean(axis=0)))
        elif button == pygame.BUTTON_RIGHT and not has_dragged:
            self._interfere(lambda: interventions.set_goal(point))
        elif kind == "person":  # they may have walked on since the button went down
            self.person, self.spot = int(identity or 0), None
        else:
            super().release(pixel, button, has_dragged=has_dragged)

    def decorate(self, canvas: Canvas, shot: Shot) -> None:
        kind, identity = self._held or ("", None)
        canvas.camera = self.painter.camera
        if kind == "object" and (outline := self._carried(str(identity))) is not None:
            canvas.polygon(outline, palette.WOOD_EDGE, 0.6)
        elif kind:
            radius = self.player.episode.scenario.crowd.radius[1]
            canvas.dashes(np.array([self._grip, self._pointer]), palette.PEOPLE, 2.0)
            canvas.discs(self._grip if kind == "newcomer" else self._pointer, radius, palette.PEOPLE, 0.5)
        super().decorate(canvas, shot)
        if self.typed is not None:
            overlays.prompt(canvas, self.typed)

    def states(self) -> list[str]:
        if self.player.outcome is not None:
            return ["R to restart", "N for the next seed"]
        return super().states() + ["you are driving"] * (self.player.command is not None)

    def _carried(self, identity: str) -> Floats | None:
        objects = self.player.frame.objects
        if objects is None or identity not in objects.ids:
            return None
        return np.asarray(footprints(objects)[objects.ids.index(identity)] + self._pointer - self._grip)

    def _interfere(self, change: Callable[[], object]) -> None:
        if self.player.episode.simulation.outcome is not None:
            raise InputError("the episode is over; press R to restart it")
        change()
        if self.paused:  # or it would not show
            self.single_step()

    def _switch(self, change: Callable[[str], None], names: Sequence[str], present: str) -> None:
        name = names[(names.index(present) + 1) % len(names)]
        self._interfere(lambda: change(name))
        self.say(name)

    def _take_wheel(self, *, by_hand: bool) -> None:
        if self.player.frame.robot is None:
            raise InputError("this scenario has no robot")
        if by_hand != (self.player.command is not None):
            self.player.command = Command() if by_hand else None
            self.player.interventions.note_driver(by_hand)

    def _begin_typing(self) -> None:
        if self.player.frame.scene is None:
            raise InputError("this scenario has no scene graph to tell anything")
        self.typed = ""

    def _restart(self, seed: int) -> None:
        self.player = self._start(seed)
        self.painter.begin(self.player.stage)
        self.painter.follow(self.player.frame)
        self.person, self.owed, self._held = None, 0.0, None
