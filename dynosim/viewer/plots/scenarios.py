"""The plot of a scenario before it runs."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, MultipleLocator

from dynosim.agents.settings import Place
from dynosim.core.arrays import Floats
from dynosim.sim.mission import start_pose
from dynosim.sim.survey import Journey, Survey
from dynosim.viewer.drawing import palette
from dynosim.viewer.plots.figures import draw_doors, map_figure
from dynosim.viewer.plots.maps import draw_objects
from dynosim.viewer.plots.trajectories import draw_robot_body
from dynosim.world.objects import footprints

_MAX_GRID_LINES = 120  # along the longer side; a larger world gets a line every 10 m, or 100
_MAX_NAMED_TRIPS = 12  # more names would hide the plan
_UNREACHABLE = (
    ("robots cannot reach", palette.ROBOT, "//", True),
    ("people cannot reach", palette.DANGER, "\\\\", False),
)
_MAX_CAPTIONS = 6  # problems that are written out above the plot


def scenario_figure(survey: Survey) -> Figure:
    """Each problem that has a place is a cross, with its number in `survey.problems` from 1."""
    scenario, count = survey.scenario, len(survey.problems)
    title = scenario.name + (f": {count} problem{'s' * (count > 1)}" if count else "")
    for number, problem in enumerate(survey.problems[:_MAX_CAPTIONS], 1):
        title += "\n" + textwrap.shorten(f"{number}. {problem.text.partition(';')[0]}", 110)
    figure, axes = map_figure(survey.floor_plan, _extent(survey), title, margin=0.7)
    figure.set_size_inches(1.35 * figure.get_size_inches() + (0, 0.4 + 0.2 * title.count("\n")))
    _draw_metre_grid(axes)
    _shade_unreachable_floor(axes, survey)
    for room in scenario.world.rooms:
        corners = np.array(room.polygon)
        corner = corners[np.argmax(corners @ [-1, 1])]
        _write(axes, corner, room.label, palette.MUTED, (5, -5), ha="left", va="top", weight="bold")
    draw_doors(axes, survey.floor_plan.doorways.segments, [door.kind for door in scenario.world.doors])
    for door in scenario.world.doors:
        if door.kind == "locked":
            _write(axes, np.reshape(door.segment, (2, 2)).mean(axis=0), "locked", palette.DANGER, (0, 4), va="bottom")
    if survey.objects.ids:
        draw_objects(axes, survey.objects)
    if scenario.world.landmarks:
        axes.plot(*np.transpose(scenario.world.landmarks), "^", color=palette.MUTED, label="landmark")
    _draw_crowd(axes, survey)
    _draw_robots(axes, survey)
    for number, problem in enumerate(survey.problems, 1):
        if problem.point is not None:
            style: dict[str, Any] = {"markersize": 12, "markeredgecolor": palette.WHITE, "zorder": 9}
            axes.plot(*problem.point, "X", color=palette.DANGER, label="problem", **style)
            _write(axes, problem.point, str(number), palette.DANGER, (8, -4), ha="left", va="top", weight="bold")
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure


def _extent(survey: Survey) -> Floats:
    world, journeys = survey.scenario.world, (*survey.robots, *survey.trips)
    places = [place for journey in journeys for place in (journey.start, *journey.stops)]
    places += [sink.at for sink in survey.scenario.crowd.sinks.values()]
    parts = [survey.floor_plan.segments, survey.floor_plan.doorways.segments, footprints(survey.objects)]
    parts += [np.column_stack([place.x, place.y]) + np.array([[-1], [1]]) * place.ring for place in places]
    parts += [np.array(points) for points in (world.landmarks, *(room.polygon for room in world.rooms))]
    return np.vstack([part.reshape(-1, 2) for part in parts])


def _draw_metre_grid(axes: Axes) -> None:
    size = max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()))
    spacing = 10 ** max(math.ceil(math.log10(size / _MAX_GRID_LINES)), 0)
    labelled = np.diff(MaxNLocator(24, steps=[1, 2, 5, 10]).tick_values(0, size))[0]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MultipleLocator(max(labelled, spacing)))
        axis.set_minor_locator(MultipleLocator(spacing))
    axes.grid(which="both", color=palette.MUTED, alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def _shade_unreachable_floor(axes: Axes, survey: Survey) -> None:
    limits = axes.axis()
    for label, colour, hatch, by_robots in _UNREACHABLE:
        if found := survey.unreachable_floor(by_robots=by_robots):
            grid, cells = found
            x, y = grid.centres(np.indices(cells.shape).reshape(2, -1).T).T.reshape(2, *cells.shape)
            style: dict[str, Any] = {"edgecolor": (colour, 0.5), "linewidth": 0}
            axes.contourf(x, y, cells, [0.5, 1.5], colors="none", hatches=[hatch], zorder=0.4).set(**style)
            axes.fill([], [], hatch=2 * hatch, label=label, facecolor="none", **style)
    axes.axis(limits)


def _draw_crowd(axes: Axes, survey: Survey) -> None:
    for journey in survey.trips:
        _draw_legs(axes, journey, palette.PEOPLE, "people's route", 1.0)
        _draw_places(axes, journey.stops, ".", palette.PEOPLE, "waypoint")
        if ".sources." in journey.key:
            _draw_places(axes, [journey.start], "^", palette.BELIEF, "source")
        else:
            _draw_places(axes, [journey.start], "o", palette.PEOPLE, "people's start", is_filled=True)
        if len(survey.trips) <= _MAX_NAMED_TRIPS:
            _write(axes, journey.start.middle, journey.key.removeprefix("crowd."), palette.WALL, (0, 7), va="bottom")
    if survey.seats:
        edges = np.array([seat.ahead(0.1) for seat in survey.seats])
        axes.plot(*edges.T, "s", color=palette.PEOPLE, markersize=4, label="seat", zorder=5)
    for name, sink in survey.scenario.crowd.sinks.items():
        _draw_places(axes, [sink.at], "v", palette.OBJECT, "sink")
        _write(axes, sink.at.middle, name, palette.OBJECT, (0, -7), va="top")


def _draw_robots(axes: Axes, survey: Survey) -> None:
    for number, (journey, body) in enumerate(zip(survey.robots, survey.bodies, strict=True)):
        colour = palette.OTHER_ROBOT if number else palette.ROBOT
        _draw_legs(axes, journey, colour, "other robot's route" if number else "robot's route", 2.0)
        _draw_places(axes, journey.stops[:-1], ".", colour, None)
        _draw_places(axes, journey.stops[-1:], "*", colour, None if number else "goal")
        _draw_places(axes, [journey.start], "", colour, None, is_filled=True)
        if journey.origin is not None:
            stops = np.array([leg[-1] for leg in journey.legs])
            draw_robot_body(axes, body, start_pose(body, journey.origin, stops), colour)
            _write(axes, journey.origin + np.array([0, body.radius]), f"robot {number}", colour, (0, 2), va="bottom")


def _draw_legs(axes: Axes, journey: Journey, colour: str, label: str, width: float) -> None:
    if journey.legs:
        axes.add_collection(
            LineCollection(journey.legs, color=colour, linewidth=width, alpha=0.7, label=label, zorder=2.5)
        )


def _draw_places(
    axes: Axes, places: Iterable[Place], marker: str, colour: str, label: str | None, *, is_filled: bool = False
) -> None:
    """A marker in the middle of each, with its box and its ring."""
    style: dict[str, Any] = {
        "facecolor": (colour, 0.12 * is_filled),
        "edgecolor": colour,
        "linestyle": "--",
        "zorder": 2.5,
    }
    for place in places:
        (left, right), (bottom, top) = place.x, place.y
        if left < right or bottom < top:
            axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, **style))
        if place.ring:
            axes.add_patch(Circle(tuple(place.middle), place.ring, **style | {"facecolor": "none"}))
        size = 13 if marker == "*" else 8
        axes.plot(*place.middle, marker=marker, linestyle="", color=colour, markersize=size, label=label, zorder=6)


def _write(axes: Axes, point: Floats, text: str, colour: str, offset: tuple[float, float], **style: Any) -> None:
    """`offset` is in points."""
    label = axes.annotate(text, tuple(point), offset, textcoords="offset points", parse_math=False, zorder=10)
    label.set(color=colour, fontsize=8, path_effects=[withStroke(linewidth=2, foreground=palette.WHITE)], ha="center")
    label.set(**style)
