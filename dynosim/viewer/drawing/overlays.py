"""Overlays on the map: the scale bar, messages, help, the timeline, and details of a selected person or point."""

import math
from collections.abc import Sequence

import numpy as np
import pygame

from dynosim.core.arrays import Floats
from dynosim.flow import lookup
from dynosim.sim.matching import match_to_truth
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.canvas import Canvas, text_width, truncate
from dynosim.viewer.drawing.stage import TRACK_SECONDS, RenderState

_MARGIN = 16  # pixels from the edge of the map
_CARD_WIDTH = 196  # pixels
_RADIUS = 72  # pixels, of the flow density plot
_MAX_SPEED = 2.0  # m/s at the rim of that plot, which covers walking
_MIN_ATTENTION = 0.03  # smaller attention weights are not drawn, to reduce clutter


def round_length(minimum: float) -> float:
    """The smallest length of 1, 2 or 5 times a power of ten that is at least `minimum`."""
    power = 10.0 ** math.floor(math.log10(minimum))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= minimum)


def draw_scale_bar(canvas: Canvas, scale: float) -> None:
    metres = round_length(55 / scale)
    left, right, y = _MARGIN + 0.5, _MARGIN + 0.5 + metres * scale, canvas.size[1] - _MARGIN + 0.5
    canvas.lines([left, y - 4, left, y, left, y, right, y, right, y, right, y - 4], palette.INK, 1.4)
    canvas.text(f"{metres:g} m", (right + 7, y - 2), size=12)


def draw_banner(canvas: Canvas, text: str, y: float, colour: str = palette.INK) -> None:
    """One centred line of white text on a coloured background."""
    text = truncate(text, canvas.size[0] - 70)
    centre, half = canvas.size[0] / 2, text_width(text) / 2
    canvas.lines([centre - half, y, centre + half, y], colour, 28)
    canvas.text(text, (centre, y), palette.WHITE, anchor="center")


def draw_status(canvas: Canvas, text: str) -> None:
    canvas.text(text, (canvas.size[0] - _MARGIN, canvas.size[1] - _MARGIN - 2), palette.WALL, 12, "midright")


def draw_prompt(canvas: Canvas, typed: str) -> None:
    box = pygame.Rect(0, 0, min(640, canvas.size[0] - 40), 38)
    box.midbottom = (canvas.size[0] // 2, canvas.size[1] - 44)
    canvas.card(box, edge=palette.ROBOT)
    while text_width(typed, 14) > box.width - 32:
        typed = typed[1:]
    hint = truncate("Tell the robot what has changed, then press Enter", box.width - 32, 14)
    end = canvas.text(typed or hint, (box.left + 14, box.centery), palette.INK if typed else palette.MUTED, 14).right
    x = end + 1.5 if typed else box.left + 12.5
    canvas.lines([x, box.top + 10, x, box.bottom - 10], palette.ROBOT, 1.4)


def draw_help(canvas: Canvas, keys: Sequence[tuple[str, str]]) -> None:
    row_height = min(22, (canvas.size[1] - 70) // len(keys))
    box = pygame.Rect(0, 0, 540, row_height * len(keys) + 58)
    box.center = (canvas.size[0] // 2, canvas.size[1] // 2)
    canvas.card(box)
    canvas.text("Keys", (box.left + 22, box.top + 24), size=15, bold=True)
    for row, (key, description) in enumerate(keys):
        canvas.text(key, (box.left + 22, box.top + 52 + row_height * row), palette.ROBOT, bold=True)
        canvas.text(description, (box.left + 200, box.top + 52 + row_height * row))


def timeline_box(size: tuple[int, int]) -> pygame.Rect:
    return pygame.Rect(_MARGIN + 8, size[1] - 62, max(size[0] - 2 * _MARGIN - 16, 1), 24)


def draw_timeline(canvas: Canvas, progress: float, marks: Sequence[float]) -> None:
    """`progress` and the `marks` of interventions are fractions of the recording."""
    box = timeline_box(canvas.size)
    x, y = box.left + progress * box.width, box.centery
    canvas.lines([box.left, y, box.right, y], palette.LINE, 6)
    canvas.lines([box.left, y, x, y], palette.ROBOT, 6)
    canvas.dots([(box.left + mark * box.width, y - 10) for mark in marks], 3, palette.DANGER)
    canvas.dots((x, y), 9, palette.WHITE)
    canvas.dots((x, y), 7, palette.ROBOT)


def draw_person(canvas: Canvas, state: RenderState, identity: int, attention: Floats) -> None:
    frame = state.frame
    if identity not in frame.people.ids:
        return
    row = int(np.argmax(frame.people.ids == identity))
    position = state.people[row]
    trail = state.trails.people(np.array([identity]), TRACK_SECONDS, 150)[0]
    canvas.paths(np.vstack([trail, position]), palette.INK, 1.6, 0.6)
    canvas.discs(position, frame.people.radii[row] + 5 / canvas.scale, palette.INK, outline=2.0)
    lines = [("speed", f"{math.hypot(*frame.people.velocities[row]):.2f} m/s")]
    tracks = np.flatnonzero(match_to_truth(frame.belief.people, frame.people) == row).tolist() if frame.belief else []
    if frame.belief is not None and len(tracks):
        estimate, unseen = frame.belief.people.positions[tracks[0]], frame.belief.people.unseen[tracks[0]]
        error = math.dist(estimate, frame.people.positions[row])
        lines += [("error", f"{error:.2f} m"), ("unseen for", f"{unseen:.1f} s")]
        own = attention[attention[:, 0] == tracks[0]]
        _draw_attention(canvas, np.vstack([state.estimates, state.extrapolate(frame.belief.pose)[:2]]), own)
        to_others = own[own[:, 0] != own[:, 1], 2].sum()
        lines.append(("on others", f"{to_others:.0%} attention") if len(own) else ("attention", "needs a GAT"))
    elif frame.belief is not None:
        lines.append(("tracked", "no"))
    box = _draw_card(canvas, f"person {identity}", 20 * len(lines))
    for index, (name, value) in enumerate(lines):
        canvas.text(name, (box.left + 14, box.top + 44 + 20 * index), palette.WALL, 12)
        canvas.text(value, (box.right - 14, box.top + 44 + 20 * index), size=12, anchor="midright")


def draw_density(canvas: Canvas, state: RenderState, point: Floats) -> None:
    """A polar plot of the flow density at `point`: the angle is the heading, and the radius is the speed."""
    if (flow := state.frame.flow) is None:
        return
    canvas.discs(point, flow.cell / 2, palette.INK, outline=2.0)
    vx, vy = np.meshgrid(*2 * [np.linspace(-_MAX_SPEED, _MAX_SPEED, 41)])
    speeds, headings = np.hypot(vx, vy).ravel(), np.arctan2(vy, vx).ravel()
    density = lookup.evaluate(flow, np.tile(point, (len(speeds), 1)), headings, speeds, 0)[0][:, 0]
    strength = np.sqrt(density / max(density.max(), 1e-12)) * (speeds <= _MAX_SPEED)
    shades = 255 * (1 - strength[:, None] * (1 - palette.heading_colours(headings)))
    image = pygame.surfarray.make_surface(shades.reshape(41, 41, 3).swapaxes(0, 1)[:, ::-1].astype(np.uint8))

    box = _draw_card(canvas, f"flow at ({point[0]:.1f}, {point[1]:.1f})", 2 * _RADIUS + 26)
    x, y = box.centerx, box.top + 38 + _RADIUS
    canvas.surface.blit(pygame.transform.smoothscale(image, (2 * _RADIUS, 2 * _RADIUS)), (x - _RADIUS, y - _RADIUS))
    canvas.discs([(x, y)] * 2, [_RADIUS / 2, _RADIUS], palette.MUTED, 0.6, outline=1.0)
    canvas.lines([x - _RADIUS, y, x + _RADIUS, y, x, y - _RADIUS, x, y + _RADIUS], palette.MUTED, 0.7, 0.5)
    caption = "rings at 1 and 2 m/s" if density.any() else "nobody seen here yet"
    canvas.text(caption, (x, box.bottom - 16), palette.WALL, 11, "center")


def _draw_attention(canvas: Canvas, nodes: Floats, rows: Floats) -> None:
    for target, other, weight in rows.tolist():
        if target != other and weight > _MIN_ATTENTION and 0 <= other < len(nodes):
            ends = nodes[[int(target), int(other)]]
            canvas.lines(ends, palette.OBJECT, 1.0 + 9 * min(weight, 1.0), 0.7)
            canvas.text(f"{weight:.0%}", ends.mean(axis=0), palette.INK, 11, "midbottom", bold=True)


def _draw_card(canvas: Canvas, title: str, height: int) -> pygame.Rect:
    """Leaves the canvas in pixels, for the card's contents."""
    canvas.camera = None
    box = pygame.Rect(_MARGIN, _MARGIN, _CARD_WIDTH, height + 42)
    canvas.card(box)
    canvas.text(title, (box.left + 14, box.top + 20), bold=True)
    return box
