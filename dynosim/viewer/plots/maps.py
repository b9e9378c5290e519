"""Plots of maps: a flow map, a route, the map built from a log, and a scene graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from dynosim.core.arrays import Floats, Records
from dynosim.core.errors import InputError
from dynosim.core.geometry import to_world
from dynosim.core.records import Objects, OccupancyMap
from dynosim.flow.flow_map import FlowMap
from dynosim.planners.routes.grid_planner import GridPath
from dynosim.scene.graph import SceneGraph
from dynosim.scene.snapshot import take_snapshot
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.annotations import flow_arrows, non_overlapping
from dynosim.viewer.plots.figures import add_legend, draw_grid, map_figure, style_axes, wall_points
from dynosim.world.objects import footprints, is_furniture
from dynosim.world.world import World

_MAX_ARROWS_ACROSS = 90  # flow arrows along the longer side; more would be unreadable
_MAX_SPEED = 2.5  # m/s at the rim of the density plot, which covers brisk walking
_PANEL_SIZE = 9.0  # inches along the longer side of a log's map
_MAX_PIXELS = 1300  # along that side; just under its size in the saved image, so that no thin wall is skipped
_UNKNOWN, _FREE, _OCCUPIED = range(3)  # where several cells share a pixel, the greatest value is drawn


def plot_flow(flow: FlowMap, world: World, name: str, point: Sequence[float] | None = None) -> Figure:
    """Arrows for the flow map, and a polar plot of the density at `point` if that is given."""
    extent = np.vstack([flow.lookup().centres, wall_points(world)])
    title = f"{name}: {flow.model.method}, {len(flow):,} cells of {flow.model.cell:g} m"
    figure, axes = map_figure(world, extent, title, margin=flow.model.cell)
    figure.set_figwidth(figure.get_figwidth() + (1.3 if point is None else 3.4))
    _draw_flow(axes, flow)
    grid = figure.add_gridspec(1, 2, width_ratios=[8, 1.1 if point is None else 3.2])
    axes.set_subplotspec(grid[0])
    side = figure.add_subplot(grid[1], projection="polar")
    if point is not None:
        _draw_density(side, flow, point)
        axes.plot(*point, "o", markersize=13, markerfacecolor="none", markeredgecolor=palette.INK, markeredgewidth=2)
    else:
        side.set(xticks=[], yticks=[])
        side.set_title("heading", color=palette.WALL, fontsize=9)
    _draw_colour_wheel(side, 0.88 if point is None else _MAX_SPEED, 0.5 if point is None else 0.12)
    return figure


def _draw_flow(axes: Axes, flow: FlowMap) -> None:
    arrows = flow_arrows(flow.lookup(), max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())) / _MAX_ARROWS_ACROSS)
    if len(arrows.centres):
        width = 0.13 * float(np.hypot(*arrows.vectors.T).max())
        style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "units": "xy", "scale": 1, "pivot": "middle"}
        style |= {"width": width, "headwidth": 3.6, "headlength": 3.6, "headaxislength": 3.2}
        axes.quiver(*arrows.centres.T, *arrows.vectors.T, color=arrows.colours, **style)


def _draw_colour_wheel(axes: Axes, inner: float, width: float) -> None:
    headings = np.linspace(0, math.tau, 120, endpoint=False)
    axes.bar(headings, width, math.tau / 110, inner, color=palette.heading_colours(headings), linewidth=0)
    axes.set_ylim(0, inner + width)
    axes.spines["polar"].set_visible(False)


def _draw_density(axes: Axes, flow: FlowMap, point: Sequence[float]) -> None:
    if not flow.predict(np.array([point], dtype=float), np.zeros(1), np.ones(1), np.zeros(1)).covered[0]:
        centres = flow.cells.table["centre"] if len(flow) else np.zeros((1, 2))
        (x1, y1), (x2, y2) = centres.min(axis=0), centres.max(axis=0)
        raise InputError(
            f"the map has no cell at ({point[0]:g}, {point[1]:g}); "
            f"its cells lie from ({x1:g}, {y1:g}) to ({x2:g}, {y2:g})"
        )
    headings, speeds = np.meshgrid(np.linspace(-math.pi, math.pi, 181), np.linspace(0, _MAX_SPEED, 76))
    shades = LinearSegmentedColormap.from_list("density", ["white", palette.SKY, palette.ROBOT, palette.INK])
    axes.pcolormesh(headings, speeds, np.sqrt(flow.density(point, headings, speeds)), cmap=shades, shading="gouraud")
    axes.set_xticks(np.radians([0, 90, 180, 270]))
    axes.set_yticks([1, 2], ["1", "2 m/s"])
    axes.grid(color=palette.MUTED, alpha=0.3)
    style_axes(axes, f"√density at ({point[0]:g}, {point[1]:g})")


def plot_route(world: World, route: GridPath, name: str, flow: FlowMap | None = None) -> Figure:
    around = world.segments.reshape(-1, 2) if flow is None else flow.lookup().centres
    extent = np.vstack([around, route.path])
    figure, axes = map_figure(world, extent, f"{name}: {route.length:.2f} m", margin=0.0 if flow is None else 2.0)
    if flow is not None:
        _draw_flow(axes, flow)
    axes.plot(*route.path.T, color=palette.ROBOT, linewidth=2, label="path")
    axes.plot(*route.path[0], "o", color=palette.ROBOT, markeredgecolor="white", markersize=9, label="start")
    axes.plot(*route.path[-1], "*", color=palette.DANGER, markeredgecolor="white", markersize=16, label="goal")
    add_legend(figure)
    return figure


def plot_log(
    name: str, occupancy: OccupancyMap, poses: Floats, returns: Floats, people: Records, flow: FlowMap | None
) -> Figure:
    """The map with the robot's path and people's tracks, the laser's `returns` (N, 2) over it, and the flow.

    `people` has `id` and `position`, in time order.
    """
    image, cell = _downsample(occupancy)
    known = to_world(occupancy.origin, (np.argwhere(image != _UNKNOWN)[:, ::-1] + 0.5) * cell)
    points = np.vstack([known, poses[:, :2]])
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    width, height = _PANEL_SIZE * np.maximum((high - low) / (high - low).max(), (0.35, 0.15))
    count = 2 if flow is None else 3
    rows, columns = (count, 1) if width > 1.3 * height else (1, count)
    figure = Figure(figsize=(columns * (width + 0.6), rows * (height + 0.8) + 0.4), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.set_facecolor(palette.SOLID)
        colours = [palette.SOLID, palette.WHITE, palette.INK]
        draw_grid(axes, image, cell, occupancy.origin, colours, interpolation_stage="rgba")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)", ylabel="y (m)")

    panels[0].plot(*poses[:, :2].T, color=palette.ROBOT, linewidth=0.9, label="robot")
    panels[0].plot(*poses[0, :2], "o", color=palette.ROBOT, markeredgecolor=palette.WHITE, label="start")
    if len(people):
        people = people[np.argsort(people["id"], kind="stable")]
        tracks = np.split(people["position"], np.flatnonzero(np.diff(people["id"])) + 1)
        label = f"people seen for a second or more ({len(tracks):,})"
        panels[0].add_collection(LineCollection(tracks, color=palette.PEOPLE, linewidth=1.2, label=label, zorder=3))
    style_axes(panels[0], f"{name}: {len(poses):,} scans")
    panels[1].plot(*returns.T, ".", color=palette.DANGER, markersize=1.2, markeredgewidth=0, alpha=0.5)
    style_axes(panels[1], "The laser's returns, which should lie on the map's walls")
    if flow is not None:
        _draw_flow(panels[2], flow)
        style_axes(panels[2], f"Flow, in cells of {flow.model.cell:g} m")
    add_legend(figure)
    return figure


def _downsample(occupancy: OccupancyMap) -> tuple[np.ndarray, float]:
    """The map reduced by max pooling, which keeps thin walls, and its new resolution in metres."""
    states = np.where(occupancy.blocked, np.uint8(_OCCUPIED), np.uint8(_FREE))
    if occupancy.unknown is not None:
        states[occupancy.unknown] = _UNKNOWN
    factor = math.ceil(max(states.shape) / _MAX_PIXELS)
    for axis in range(2):
        states = np.maximum.reduceat(states, np.arange(0, states.shape[axis], factor), axis)
    return states, factor * occupancy.resolution


def plot_scene(graph: SceneGraph, world: World, name: str) -> Figure:
    snapshot = take_snapshot(graph)
    layout, objects = snapshot.layout, snapshot.objects
    extent = np.vstack([*layout.room_polygons, layout.places, footprints(objects).reshape(-1, 2)])
    title = f"{name}: {len(graph.rooms)} rooms, {len(graph.places)} places, {len(graph.objects)} objects"
    figure, axes = map_figure(world, extent, title, margin=0.6)
    for index, (label, polygon) in enumerate(zip(layout.room_labels, layout.room_polygons, strict=True)):
        colour = palette.SERIES[index % 6]
        axes.fill(*polygon.T, facecolor=(colour, 0.07), edgecolor=(colour, 0.6), linewidth=1, zorder=0.5)
        x, y = layout.label_positions[index]
        axes.text(x, y, label, color=palette.WALL, alpha=0.7, ha="center", va="center", weight="bold", parse_math=False)
    if len(layout.places):
        segments = list(layout.edges.reshape(-1, 2, 2))
        axes.add_collection(LineCollection(segments, color=palette.MUTED, linewidth=0.5, alpha=0.3))
        axes.plot(*layout.places.T, ".", color=palette.MUTED, markersize=3, label="places")
    if len(layout.doors):
        axes.plot(*layout.doors.T, "D", color=palette.INK, markerfacecolor="white", markersize=6, label="doors")
    if graph.objects:
        draw_objects(axes, objects)
        _draw_moves(axes, graph)
    add_legend(figure)
    return figure


def draw_objects(axes: Axes, objects: Objects) -> None:
    large = is_furniture(objects)
    axes.add_collection(
        PolyCollection(list(footprints(objects)[large]), facecolor=palette.WOOD, edgecolor=palette.WOOD_EDGE, zorder=2)
    )
    if not large.all():
        axes.plot(*objects.positions[~large, :2].T, "s", color=palette.OBJECT, markersize=4, zorder=3, label="objects")
    character_width = np.ptp(axes.get_xlim()) / 125
    centres = objects.positions[:, :2] + np.where(large, 0.0, 1.9 * character_width)[:, None] * [0, 1]
    sizes = character_width * np.array([(len(label), 2.0) for label in objects.labels]).reshape(-1, 2)
    for row in non_overlapping(centres, sizes, np.argsort(large, kind="stable")):
        (x, y), label, colour = centres[row], objects.labels[row], palette.WALL if large[row] else palette.OBJECT
        text = axes.text(x, y, label, ha="center", va="center", fontsize=7, color=colour, parse_math=False, zorder=4)
        text.set_clip_on(True)  # the plot may show only a part of the building


def _draw_moves(axes: Axes, graph: SceneGraph) -> None:
    moved = [obj for obj in graph.objects if obj.history]
    if paths := [np.array([*(past[1:3] for past in obj.history), obj.position[:2]]) for obj in moved]:
        lines = LineCollection(paths, color=palette.BELIEF, linewidth=1.2, linestyle="--", label="moves", zorder=2.5)
        axes.add_collection(lines)
    unlocated = [obj for obj in graph.objects if not obj.located]
    for objs, marker, label in ((graph.departed, "x", "removed"), (unlocated, "$?$", "only the room is known")):
        if objs:
            x, y = np.array([obj.position[:2] for obj in objs]).T
            axes.plot(x, y, linestyle="", marker=marker, color=palette.DANGER, label=label, zorder=5)
