"""Renders frames as images, for the window, videos and Gymnasium."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynosim.core.geometry import to_local
from dynosim.core.records import OccupancyMap
from dynosim.scene.snapshot import Layout
from dynosim.sim.frames import Frame
from dynosim.viewer.drawing import overlays, palette
from dynosim.viewer.drawing.canvas import Camera, Canvas, text_width
from dynosim.viewer.drawing.layers import LAYERS
from dynosim.viewer.drawing.panel import PANEL_WIDTH, Panel
from dynosim.viewer.drawing.stage import RenderState, Stage, Trails
from dynosim.world.world import World

_MARGIN = 34  # pixels around the initial view
_SENTENCE_SECONDS = 5.0  # for which a sentence and its reply are shown, long enough to read both
_WALL_WIDTH = 0.1  # metres, the drawn width of walls that are line segments
_MAP_SAMPLE_PIXELS = 2  # an occupancy map is sampled this coarsely for speed; its outline hides the steps


class Painter:
    """Pass every frame to `follow`, and call `picture` at any rate. It draws the belief of the robot `robot`."""

    def __init__(self, stage: Stage, size: tuple[int, int], *, panel: bool = True) -> None:
        self.hidden: set[str] = set()
        self.follows_robot = False
        self.robot = 0
        self._has_panel = panel
        self._layers = sorted(LAYERS, key=lambda layer: layer.z_order)
        self._create_canvases(size)
        self.reset(stage)
        self.fit_camera()

    def reset(self, stage: Stage) -> None:
        """Start another episode, and keep the camera."""
        self.stage, self._floor_plan, self.trails = stage, stage.floor_plan(), Trails(stage.dt)
        self._names = [{"planner": robot.planner, "prior": stage.prior} for robot in stage.robots or (stage,)]
        self._chosen: tuple[Frame, Frame] | None = None
        self._last_sentence: tuple[float, str, str] | None = None
        self._background_key: tuple[object, object] | None = None

    def fit_camera(self) -> None:
        self.camera = Camera.fit(self.stage.extent, self.map.size, _MARGIN)

    def resize(self, size: tuple[int, int]) -> None:
        before = self.map.size
        self._create_canvases(size)
        growth = min(new / old for new, old in zip(self.map.size, before, strict=True))
        self.camera = replace(self.camera, size=self.map.size, scale=self.camera.scale * growth)

    def follow(self, frame: Frame) -> None:
        self.trails.add(frame)
        self.panel.add_frame(frame.of_robot(self.robot))
        for intervention in frame.interventions:
            if intervention.kind in self._names[0]:
                self._names[intervention.robot][intervention.kind] = intervention.detail
            elif intervention.kind == "said":
                self._last_sentence = frame.time, f"“{intervention.detail}”", intervention.reply

    def picture(
        self,
        frame: Frame,
        elapsed: float = 0.0,
        outcome: str | None = None,
        extra: Callable[[Canvas, RenderState], None] | None = None,
    ) -> np.ndarray:
        """(height, width, 3) bytes, valid until the next call. `extra` draws on top of the map."""
        if self._chosen is None or self._chosen[0] is not frame or self._chosen[1].number != self.robot:
            self._chosen = frame, frame.of_robot(self.robot)  # the panel is drawn again only for a new object
        frame = self._chosen[1]
        canvas, state = self.map, RenderState(self.stage, self._floor_plan, frame, self.trails, elapsed)
        if self.follows_robot and frame.robot is not None:
            self.camera = self.camera.centre_on(state.extrapolate(frame.robot.pose))
        self._draw_background(state)
        canvas.camera = self.camera
        for layer in self._layers:
            if layer.name not in self.hidden:
                layer.draw(canvas, state)
        canvas.camera = None
        overlays.draw_scale_bar(canvas, self.camera.scale)
        if self._last_sentence is not None and 0 <= frame.time - self._last_sentence[0] < _SENTENCE_SECONDS:
            overlays.draw_banner(canvas, self._last_sentence[1], canvas.size[1] - 128)
            overlays.draw_banner(canvas, self._last_sentence[2], canvas.size[1] - 96, palette.OBJECT)
        if outcome is not None:
            outcomes = Counter(own.outcome for own in frame.robot_frames) if frame.other_robots else {outcome: 1}
            colour = (
                palette.DANGER
                if "collision" in outcomes
                else palette.BELIEF
                if set(outcomes) == {"success"}
                else palette.WALL
            )
            if frame.other_robots:
                outcome = ", ".join(f"{count} × {name}" for name, count in outcomes.items())
            overlays.draw_banner(canvas, f"{outcome} at {frame.time:g} s", 30, colour)
        if extra is not None:
            extra(canvas, state)
        self.image.pixels[:, : canvas.size[0]] = canvas.pixels
        if self._has_panel:
            self._draw_panel(state)
        return self.image.pixels[..., :3]

    def _create_canvases(self, size: tuple[int, int]) -> None:
        self.image, self.panel = Canvas(size), Panel(size[1])
        self.map, self._background = (Canvas((size[0] - PANEL_WIDTH * self._has_panel, size[1])) for _ in range(2))
        self._panel_key: tuple[Frame, frozenset[str]] | None = None

    def _draw_background(self, state: RenderState) -> None:
        """The floor, walls and places are cached until the camera or the layout changes."""
        layout = state.frame.scene.layout if state.frame.scene and "scene graph" not in self.hidden else None
        shows_walls = "floor plan" not in self.hidden
        view = self.camera, shows_walls, state.body.plan_is_known
        if self._background_key is None or self._background_key[0] != view or self._background_key[1] is not layout:
            self._background_key, self._background.camera = (view, layout), self.camera
            _draw_floor(self._background, self.camera)
            if shows_walls:
                _draw_walls(self._background, self.camera, self._floor_plan, known=state.body.plan_is_known)
            if layout is not None:
                _draw_layout(self._background, layout)
        self.map.pixels[...] = self._background.pixels

    def _draw_panel(self, state: RenderState) -> None:
        if self._panel_key is None or self._panel_key[0] is not state.frame or self._panel_key[1] != self.hidden:
            self._panel_key = state.frame, frozenset(self.hidden)
            self.panel.draw(
                state, " · ".join(name.rpartition("/")[2] for name in self._names[self.robot].values()), self.hidden
            )
            self.image.pixels[:, self.map.size[0] :] = self.panel.canvas.pixels


def _draw_floor(canvas: Canvas, camera: Camera) -> None:
    canvas.clear(palette.FLOOR)
    (left, top), (right, bottom) = camera.to_metres((0, 0)), camera.to_metres(camera.size)
    step = overlays.round_length(36 / camera.scale)
    xs, ys = (np.arange(math.floor(low / step), high / step) * step for low, high in ((left, right), (bottom, top)))
    canvas.dots(np.stack(np.meshgrid(xs, ys), axis=-1), 1.0, palette.MUTED, 0.4)


def _draw_layout(canvas: Canvas, layout: Layout) -> None:
    canvas.lines(layout.edges, palette.OBJECT, 0.7, 0.09)
    canvas.dots(layout.places, 1.6, palette.OBJECT, 0.22)
    canvas.dots(layout.doors, 4.0, palette.OBJECT, 0.7, outline=1.5)
    for label, polygon, position in zip(layout.room_labels, layout.room_polygons, layout.label_positions, strict=True):
        if np.ptp(polygon[:, 0]) * canvas.scale > text_width(label.upper(), 12, bold=True):
            canvas.text(label.upper(), position, palette.FAINT, 12, "center", bold=True)


def _draw_walls(canvas: Canvas, camera: Camera, world: World, *, known: bool) -> None:
    """Walls that the robot was not given are pale, so that its own map is easy to see."""
    colour = palette.WALL if known else palette.LINE
    if world.occupancy is not None:
        _draw_occupancy(canvas, camera, world.occupancy)
    for polygon in world.polygons:
        is_thin = np.ptp(polygon, axis=0).min() < 0.5
        canvas.polygon(polygon, colour if is_thin else palette.SOLID)
    canvas.lines(world.segments[len(world.thin_walls) :], colour, 1.6)
    canvas.lines(world.thin_walls, colour, min(max(_WALL_WIDTH * camera.scale, 2.0), 6.0))


def _draw_occupancy(canvas: Canvas, camera: Camera, occupancy: OccupancyMap) -> None:
    blocked, (width, height) = occupancy.blocked, camera.size
    corner, right, down = to_local(occupancy.origin, camera.to_metres([(0, 0), (1, 0), (0, 1)])) / occupancy.resolution
    xs, ys = np.arange(1, width + 1, _MAP_SAMPLE_PIXELS), np.arange(1, height + 1, _MAP_SAMPLE_PIXELS)[:, None]
    columns, rows = (
        np.floor(corner[i] + xs * (right[i] - corner[i]) + ys * (down[i] - corner[i])).astype(int) for i in (0, 1)
    )
    inside = (rows >= 0) & (rows < blocked.shape[0]) & (columns >= 0) & (columns < blocked.shape[1])
    solid = ~inside | blocked[rows * inside, columns * inside]
    colour = np.array([*palette.rgb(palette.SOLID), 255], np.uint8).view(np.uint32)
    mask = solid.repeat(_MAP_SAMPLE_PIXELS, 0).repeat(_MAP_SAMPLE_PIXELS, 1)[:height, :width]
    np.copyto(canvas.pixels.view(np.uint32)[..., 0], colour, where=mask)
