"""The window on a recording, with a timeline to scrub."""

from dynosim.core.arrays import Floats
from dynosim.viewer.drawing import overlays
from dynosim.viewer.drawing.canvas import Canvas
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.stage import TRACK_SECONDS, TRAIL_SECONDS, RenderState
from dynosim.viewer.recording import Recording
from dynosim.viewer.window.base import Pixel, Window


class ReplayPlayer:
    def __init__(self, recording: Recording) -> None:
        self.recording, self.stage = recording, recording.stage
        self.seek(0)

    @property
    def outcome(self) -> str | None:
        if self.index < len(self.recording) - 1:
            return None
        return str(self.recording.result.get("outcome", "stopped"))

    def advance(self) -> None:
        self.seek(self.index + 1)

    def seek(self, index: int) -> None:
        self.index = min(max(index, 0), len(self.recording) - 1)
        self.frame = self.recording[self.index]

    def restore(self, painter: Painter, trail_seconds: float = TRACK_SECONDS) -> None:
        """After a jump, give `painter` the earlier frames that it needs for the trails and the planner's name."""
        painter.reset(self.stage)
        recent = range(max(self.index - round(trail_seconds / self.stage.dt), 0), self.index + 1)
        with_interventions = {entry["frame"] for entry in self.recording.interventions}
        for earlier in sorted(frame for frame in with_interventions if 0 <= frame < recent.start):
            painter.follow(self.recording[earlier])
        painter.trails.clear()
        for earlier in recent:
            painter.follow(self.recording[earlier])

    def attention(self, robot: int = 0) -> Floats:
        return self.recording.attention(self.index, robot)


class ReplayWindow(Window):
    KEYS = (
        ("timeline", "click or drag to any moment"),
        ("←  →    ,", "a second back or on; one step back"),
        ("R", "from the start"),
        *Window.KEYS,
    )
    player: ReplayPlayer

    def __init__(self, recording: Recording, size: tuple[int, int] | None = None) -> None:
        super().__init__(ReplayPlayer(recording), size)
        self._last = max(len(recording) - 1, 1)
        self._scrubbing_to: int | None = None
        second = round(1 / recording.stage.dt)
        self.actions |= {
            "left": lambda: self.seek(self.player.index - second),
            "right": lambda: self.seek(self.player.index + second),
            ",": self._step_back,
            "r": lambda: self.seek(0),
        }

    def seek(self, index: int, trail_seconds: float = TRACK_SECONDS) -> None:
        self.player.seek(index)
        self.player.restore(self.painter, trail_seconds)
        self.elapsed = 0.0

    def refresh(self, seconds: float) -> None:
        if self._scrubbing_to not in (None, self.player.index):  # seek once per image, not once per mouse event
            self.seek(self._scrubbing_to or 0, TRAIL_SECONDS)
        super().refresh(seconds if self._scrubbing_to is None else 0.0)

    def press(self, pixel: Pixel, button: int) -> None:
        if overlays.timeline_box(self.painter.map.size).inflate(20, 8).collidepoint(pixel):
            self._scrubbing_to = self._index_at(pixel)

    def drag(self, start: Pixel, end: Pixel) -> None:
        if self._scrubbing_to is None:
            super().drag(start, end)
        else:
            self._scrubbing_to = self._index_at(end)

    def release(self, pixel: Pixel, button: int, *, has_dragged: bool) -> None:
        if self._scrubbing_to is None:
            super().release(pixel, button, has_dragged=has_dragged)
        else:
            self._scrubbing_to = None
            self.seek(self._index_at(pixel))

    def draw_overlays(self, canvas: Canvas, state: RenderState) -> None:
        marks = [entry["frame"] / self._last for entry in self.player.recording.interventions]
        overlays.draw_timeline(canvas, self.player.index / self._last, marks)
        super().draw_overlays(canvas, state)

    def _index_at(self, pixel: Pixel) -> int:
        box = overlays.timeline_box(self.painter.map.size)
        return round(min(max((pixel[0] - box.left) / box.width, 0.0), 1.0) * (len(self.player.recording) - 1))

    def _step_back(self) -> None:
        self.paused = True
        self.seek(self.player.index - 1)
