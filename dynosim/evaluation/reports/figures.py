"""Figures of an evaluation, sized for a paper's column."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dynosim.core import seeds
from dynosim.core.errors import InputError, suggest
from dynosim.evaluation.experiment import condition_name
from dynosim.evaluation.reports.statistics import RATES, Row, as_text, group_by_condition
from dynosim.evaluation.reports.tables import TITLES, with_short_paths
from dynosim.viewer.drawing import palette
from dynosim.viewer.fonts import drawing_text
from dynosim.viewer.plots.figures import draw_world, save_figure
from dynosim.world.layouts import draw_building
from dynosim.world.world import World

if TYPE_CHECKING:
    from dynosim.evaluation.results import Evaluation

_FIGURE_SIZE = (3.4, 2.4)  # inches, without the legend; the width of one column in a two-column paper
# TrueType, since publishers refuse Type 3 fonts. SVG text stays editable.
_PAPER_STYLE: dict[Any, Any] = {"font.size": 8, "pdf.fonttype": 42, "svg.fonttype": "none", "legend.fontsize": 7}
_ERROR_BAR_STYLE: dict[str, Any] = {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7, "capsize": 1.5}  # points
_MARKERS = "osD^vPX"  # so that rows can be told apart in grey
_DASHES = ("-", "--", "-.", ":")
_SWEEP_METRICS = ("success", "collision", "time", "min_clearance_in_successes")  # plotted against each varied key
_PATHS_SHOWN = 12  # per row; more would hide each other
_MAX_LEGEND_ENTRIES = 24  # a longer legend would be taller than the plot


def new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(5, 3.4), layout="constrained")[1]


def write_figures(evaluation: "Evaluation", maps: Mapping[str, World | None], folder: Path, extension: str) -> None:
    """Write the figures of each scenario in `maps`. Its value is the floor plan, if that comes from a map file."""
    names = list(dict.fromkeys(row["scenario"] for row in evaluation.summary))
    stems = [_file_name(name) for name in names]
    with matplotlib.rc_context(_PAPER_STYLE):
        for number, (name, stem) in enumerate(zip(names, stems, strict=True), 1):
            if name not in maps:  # an earlier run wrote this scenario's figures
                continue
            stem += f"-{number}" * (stems.count(stem) > 1)
            keys = _varied_keys(_rows_of(evaluation, name))
            for metric, against in [("success", "time"), *((metric, key) for key in keys for metric in _SWEEP_METRICS)]:
                path = folder / f"{stem}-{metric}-against-{_file_name(against)}.{extension}"
                _save(draw_metric(_column_axes(), evaluation, metric, against, name), path)
            _save(draw_paths(_column_axes(), evaluation, name, maps[name]), folder / f"{stem}-paths.{extension}")


def _column_axes() -> Axes:
    return Figure(figsize=_FIGURE_SIZE, layout="constrained").subplots()


def _save(axes: Axes, path: Path) -> None:
    """The figure grows by its legend's height, so that many rows do not squeeze the plot."""
    figure, legend = axes.figure, axes.get_legend()
    assert isinstance(figure, Figure) and legend
    with drawing_text(figure):
        figure.set_figheight(_FIGURE_SIZE[1] + legend.get_window_extent().height / figure.dpi)
    save_figure(figure, path, overwrite=True)


def draw_metric(axes: Axes, evaluation: "Evaluation", metric: str, against: str | None, scenario: str | None) -> Axes:
    rows = _rows_of(evaluation, scenario)
    keys, metrics = _varied_keys(rows), [key[:-3] for key in rows[0] if key.endswith("_ci")]
    against = against or next(iter(keys), "time")
    for name, known in ((metric, metrics), (against, [*keys, *metrics])):
        if name not in known:
            raise InputError(f"cannot plot '{name}'; {suggest(name, known)}")
    line_key = against if against in keys else next(iter(keys), None)  # each line connects the values of this key
    values = [row["varied"].get(against, row["settings"].get(against)) for row in rows]
    is_numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    names = list(dict.fromkeys(map(as_text, values)))
    x_values = values if is_numeric else [names.index(as_text(value)) for value in values]
    labels, handles = _legend_labels(rows, exclude=line_key), []
    for index, label in enumerate(dict.fromkeys(labels)):
        series = [i for i, each in enumerate(labels) if each == label]
        y, y_errors = means_and_errors([rows[i] for i in series], metric)
        x, x_errors = np.array([x_values[i] for i in series], float), None
        order = np.argsort(x, kind="stable")
        if against not in keys:
            x, x_errors = means_and_errors([rows[i] for i in series], against)
        style: dict[str, Any] = {
            "color": palette.SERIES[index % len(palette.SERIES)],
            "marker": _MARKERS[index % len(_MARKERS)],
            "ls": _DASHES[index % len(_DASHES)] if is_numeric or against not in keys else "none",
        }
        x_errors = None if x_errors is None else x_errors[:, order]
        bars = axes.errorbar(x[order], y[order], y_errors[:, order], x_errors, label=label, **style, **_ERROR_BAR_STYLE)
        handles.append(bars.lines[0])
    if against in keys and not is_numeric:
        axes.set_xticks(range(len(names)), names, parse_math=False)
    elif against in keys:
        if min(values) > 0 and max(values) >= 50 * min(values):
            axes.set_xscale("log")
        if len(names) <= 8:
            axes.set_xticks(sorted(set(values)), [f"{value:g}" for value in sorted(set(values))])
            axes.minorticks_off()
    if metric in RATES:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, -0.02), min(high, 1.02))
    axes.set_xlabel(_title(against), parse_math=False)
    axes.set_ylabel(_title(metric), parse_math=False)
    axes.grid(color=palette.LINE, linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    _add_legend(axes, handles, labels)
    return axes


def draw_paths(axes: Axes, evaluation: "Evaluation", name: str | None, floor_plan: World | None = None) -> Axes:
    """Without a `floor_plan`, the walls come from the folder's configuration, which lacks a map file's cells."""
    rows, handles = _rows_of(evaluation, name), []
    scenarios = evaluation.configuration["conditions"].values()
    scenario = next(each for each in scenarios if each["name"] == rows[0]["scenario"])
    layout, first_seed = scenario["world"].get("layout"), evaluation.configuration["seed"]
    plan = asdict(draw_building(layout, seeds.stream(first_seed, "layout"))) if layout else scenario["world"]
    world = floor_plan or World(plan["walls"], plan["polygons"])
    draw_world(axes, world, width=1.2)
    with_paths = [row | {"path": path} for row, path in zip(evaluation.episodes, evaluation.paths, strict=True)]
    episodes = group_by_condition(with_paths)
    styles = cycle((colour, dashes) for dashes in _DASHES for colour in palette.SERIES)
    for row in rows:
        colour, dashes = next(styles)
        # A generated layout is drawn for the first seed, and only that seed's path fits it.
        for episode in episodes[condition_name(row)][: 1 if layout else _PATHS_SHOWN]:
            path = np.reshape(episode["path"], (-1, 2))
            axes.plot(*path.T, color=colour, ls=dashes, linewidth=0.7, alpha=0.6)
            if episode["outcome"] == "collision":
                axes.plot(*path[-1:].T, "x", color=colour, markersize=4, zorder=3)
        handles += axes.plot([], [], color=colour, ls=dashes)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.update_datalim(axes.dataLim.padded(0.3).get_points())  # otherwise straight paths give very thin axes
    axes.autoscale_view()
    _add_legend(axes, handles, _legend_labels(rows))
    return axes


def _rows_of(evaluation: "Evaluation", scenario: str | None) -> list[Row]:
    names = list(dict.fromkeys(row["scenario"] for row in evaluation.summary))
    if scenario not in names and (scenario is not None or len(names) != 1):
        raise InputError(f"name the scenario to draw, with scenario=; {suggest(scenario or '', names)}")
    return [row for row in evaluation.summary if scenario in (None, row["scenario"])]


def _varied_keys(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row["varied"]))


def _legend_labels(rows: Sequence[Row], exclude: str | None = None) -> list[str]:
    """The user's own label, or else the planner, followed by the other values that differ between rows."""
    priors = {row["prior"] for row in rows if not row["variant"]}
    labels = []
    for row in with_short_paths(rows):
        names = [row[key] for key in ("planner", "prior")[: 1 + (len(priors) > 1)] if key != exclude]
        skipped = (exclude, "planner", "prior")
        varied = [f"{key}={as_text(value)}" for key, value in row["varied"].items() if key not in skipped]
        labels.append(", ".join([*([row["variant"]] if row["variant"] else names), *varied]))
    return labels


def means_and_errors(rows: Sequence[Row], metric: str) -> tuple[np.ndarray, np.ndarray]:
    means = np.array([row[metric] for row in rows], float)
    ends = np.array([row[f"{metric}_ci"] or (np.nan, np.nan) for row in rows], float)
    return means, np.abs(ends.T - means)


def _add_legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Above the axes, where it hides no data."""
    distinct = list(dict.fromkeys(labels))
    if (more := len(distinct) - _MAX_LEGEND_ENTRIES) > 0:
        handles = [*handles[:_MAX_LEGEND_ENTRIES], Line2D([], [], ls="none")]
        distinct = [*distinct[:_MAX_LEGEND_ENTRIES], f"and {more} more"]
    columns = max(1, min(len(distinct), 52 // (max(map(len, distinct)) + 7)))
    distinct = [textwrap.fill(label, 48) for label in distinct]
    layout: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0, "columnspacing": 1}
    legend = axes.legend(handles, distinct, ncols=columns, frameon=False, **layout)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _title(key: str) -> str:
    return TITLES[key][0] if key in TITLES else key


def _file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text).strip(".")[:80] or "_"
