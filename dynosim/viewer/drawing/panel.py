"""The side panel: the episode's metrics, the time of each stage of a tick, and the legend."""

import math
from collections import deque
from collections.abc import Collection

import numpy as np
import pygame

from dynosim.core.records import RobotState
from dynosim.sim.frames import STAGES, Frame, with_robots_as_people
from dynosim.sim.matching import gaps_to_people, match_to_truth
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.canvas import Canvas, truncate
from dynosim.viewer.drawing.layers import LAYERS, Layer
from dynosim.viewer.drawing.stage import RenderState
from dynosim.world.footprint import Footprint, gap_to_walls
from dynosim.world.objects import distances_to_boxes, footprints, is_furniture
from dynosim.world.world import World

PANEL_WIDTH = 244  # pixels
_LEFT = 18  # pixels, the left edge of the text
_RIGHT = PANEL_WIDTH - _LEFT
_ROWS = 35  # rows of text that must fit in the panel's height
_FULL_BAR_MS = 10.0  # the time that fills a stage's bar


class Panel:
    def __init__(self, height: int) -> None:
        self.canvas = Canvas((PANEL_WIDTH, height))
        self._row_height = min(20.0, (height - 16) / _ROWS)
        self._font_size = 13 if self._row_height >= 16 else 11
        self._timings: deque[list[float]] = deque(maxlen=10)
        self._legend: dict[str, float] = {}

    def add_frame(self, frame: Frame) -> None:
        self._timings.append([frame.stage_ms.get(stage, 0.0) for stage in STAGES])

    def layer_at(self, y: float) -> str | None:
        return next((name for name, row in self._legend.items() if abs(row - y) <= self._row_height / 2), None)

    def draw(self, state: RenderState, planner_and_prior: str, hidden: Collection[str]) -> None:
        canvas, frame = self.canvas, state.frame
        canvas.clear(palette.PANEL)
        canvas.lines([0.5, 0, 0.5, canvas.size[1]], palette.LINE)
        self._y = 8 + self._row_height
        canvas.text(truncate(state.stage.name, _RIGHT - _LEFT, 17, bold=True), (_LEFT, self._y), size=17, bold=True)
        self._y += 0.2 * self._row_height
        subtitle = f"seed {state.stage.seed}" + (f" · {planner_and_prior}" if frame.robot else "")
        self._draw_row(truncate(subtitle, _RIGHT - _LEFT, self._font_size))
        self._y += 0.5 * self._row_height
        self._draw_row("time", f"{frame.time:.1f} s")
        self._draw_row("people", str(len(frame.people.ids)))
        if frame.other_robots:
            self._draw_row(f"robot {frame.number}", frame.outcome or "running")
        for name, value, colour in _robot_metrics(state):
            self._draw_row(name, value, colour)
        timings = np.median(self._timings, axis=0) if self._timings else np.zeros(len(STAGES))
        self._draw_heading("TICK", f"{timings.sum():.1f} ms")
        for stage, milliseconds in zip(STAGES, timings.tolist(), strict=True):
            if frame.robot or stage == "crowd":
                self._draw_row(stage, f"{milliseconds:.1f}")
                end = 100 + 85 * min(milliseconds / _FULL_BAR_MS, 1.0)
                canvas.lines([[100, self._y, 185, self._y]], palette.LINE, 5)
                canvas.lines([[100, self._y, end, self._y]], palette.MUTED, 5)
        self._draw_heading("LAYERS", "")
        self._legend = {}
        for layer in LAYERS:
            if getattr(frame, layer.frame_field) is not None:
                self._draw_legend_entry(layer, is_shown=layer.name not in hidden)

    def _draw_row(self, name: str, value: str = "", colour: str = palette.INK) -> None:
        self._y += self._row_height
        self.canvas.text(name, (_LEFT, self._y), palette.WALL, self._font_size)
        self.canvas.text(value, (_RIGHT, self._y), colour, self._font_size, "midright")

    def _draw_heading(self, title: str, value: str) -> None:
        self._y += 1.6 * self._row_height
        rule_y = round(self._y - 0.8 * self._row_height) + 0.5
        self.canvas.lines([_LEFT, rule_y, _RIGHT, rule_y], palette.LINE)
        self.canvas.text(title, (_LEFT, self._y), palette.MUTED, 10, bold=True)
        self.canvas.text(value, (_RIGHT, self._y), palette.INK, self._font_size, "midright")

    def _draw_legend_entry(self, layer: Layer, *, is_shown: bool) -> None:
        self._y += self._row_height
        canvas, self._legend[layer.name] = self.canvas, self._y
        _draw_swatch(canvas, layer, _LEFT + 9, self._y, layer.colour if is_shown else palette.LINE)
        canvas.text(layer.name, (_LEFT + 28, self._y), palette.INK if is_shown else palette.MUTED, self._font_size)
        side = min(16, int(self._row_height) - 1)
        canvas.card(pygame.Rect(_RIGHT - 18, round(self._y - side / 2), 18, side))
        canvas.text(layer.key.upper(), (_RIGHT - 9, self._y), palette.WALL, 10, "center")


def _clearance(state: RenderState, robot: RobotState) -> float:
    """Metres from the robot's outline to the nearest person, robot, wall or piece of furniture."""
    people, objects = with_robots_as_people(state.frame).people, state.frame.objects
    if state.body.footprint is None:
        gaps = np.hypot(*(people.positions - robot.pose[:2]).T) - people.radii
        if objects is not None:
            gaps = np.append(gaps, distances_to_boxes(objects, robot.pose)[is_furniture(objects)])
        return float(gaps.min(initial=state.occluding.clearance(robot.pose, 50.0))) - robot.radius
    body, (x, y, heading) = Footprint(state.body.footprint, robot.radius, robot.radius), robot.pose
    furniture = World(polygons=[] if objects is None else list(footprints(objects)[is_furniture(objects)]))
    to_walls = min(gap_to_walls(body, world.walls, x, y, heading, 50.0)[0] for world in (state.occluding, furniture))
    return float(gaps_to_people(body, robot.pose, people).min(initial=to_walls))


def _robot_metrics(state: RenderState) -> list[tuple[str, str, str]]:
    frame, robot, belief = with_robots_as_people(state.frame), state.frame.robot, state.frame.belief
    if robot is None or belief is None:
        return []
    gap = _clearance(state, robot)
    rows = match_to_truth(belief.people, frame.people)
    errors = belief.people.positions[rows >= 0] - frame.people.positions[rows[rows >= 0]]
    tracking_error = f"{math.sqrt((errors**2).sum(axis=1).mean()):.2f} m" if len(errors) else "no tracks"
    status, colour = "idle", palette.MUTED
    if frame.plan is not None:
        status, colour = ("ok", palette.BELIEF) if frame.plan.safe else ("no safe plan", palette.DANGER)
        status, colour = ("solver failed", palette.DANGER) if frame.plan.solver_failed else (status, colour)
    return [
        ("speed", f"{math.hypot(*robot.velocity):.2f} m/s", palette.INK),
        ("clearance", f"{gap:.2f} m" if gap < 40 else "clear", palette.DANGER if gap < 0.1 else palette.INK),
        ("robot's error", f"{math.dist(belief.pose[:2], robot.pose[:2]):.2f} m", palette.INK),
        ("tracking error", tracking_error, palette.INK),
        ("plan", status, colour),
    ]


def _draw_swatch(canvas: Canvas, layer: Layer, x: float, y: float, colour: str) -> None:
    match layer.swatch:
        case "box":
            canvas.polygon([x - 7, y - 4, x + 7, y - 4, x + 7, y + 4, x - 7, y + 4], colour)
        case "disc" | "tint":
            canvas.dots((x, y), 6, colour, 1.0 if layer.swatch == "disc" else 0.3)
        case "ring":
            canvas.dots((x, y), 5.2, colour, outline=1.6)
        case "line":
            canvas.lines([x - 7, y, x + 7, y], colour, 2.6)
        case "dashes":
            canvas.lines([x - 7, y, x - 3, y, x + 3, y, x + 7, y], colour, 2.2)
        case "cross":
            canvas.lines([x - 3, y - 3, x + 3, y + 3, x - 3, y + 3, x + 3, y - 3], colour, 1.2)
        case "arrow":
            canvas.arrows(np.array([[x, y]]), np.array([[-15.0, 0.0]]), colour, 1.6)
