"""The fronts of a search: failures against time, and near misses against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynosim.evaluation.reports.figures import means_and_errors
from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.tuning.results import FIGURES, FRONTS, Tuning, finalists
from dynosim.viewer.drawing import palette
from dynosim.viewer.plots.figures import style_axes

_STYLES: dict[str, dict[str, Any]] = {
    "Candidate": {"marker": "o", "markersize": 4, "color": palette.MUTED},
    "Finalist": {"marker": "o", "markersize": 6, "color": palette.ROBOT},
    "Best": {"marker": "*", "markersize": 13, "color": palette.BELIEF},
    "Defaults": {"marker": "s", "markersize": 11, "color": palette.DANGER, "fillstyle": "none", "markeredgewidth": 1.5},
}
_Y_TITLES = {"failure": "Failure rate", "near_misses": "Near misses per episode"}


def front_figure(tuning: Tuning, title: str) -> Figure:
    """Seeds differ in difficulty, so each panel shows only figures from the same seeds."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    shared, final = [row | row["shared"] for row in tuning.candidates if row["shared"]], finalists(tuning)
    panels = figure.subplots(2, len(FRONTS))
    for (upper, lower), metric in zip(panels.T, FRONTS, strict=True):
        _draw_candidates(upper, shared, metric, f"The best {len(shared)}, on the same {shared[0]['episodes']} episodes")
        front = sorted((row["time"], row[metric]) for row in shared if row[f"on_{metric}_front"])
        upper.plot(*np.reshape(front, (-1, 2)).T, color=palette.INK, linewidth=1, drawstyle="steps-post", label="Front")
        _draw_candidates(lower, final, metric, f"The finalists, on {final[0]['episodes']}, with 95% intervals")
        (x, x_errors), (y, y_errors) = means_and_errors(final, "time"), means_and_errors(final, metric)
        lower.errorbar(x, y, y_errors, x_errors, ls="none", color=palette.FAINT, elinewidth=1)
    for axes in panels.flat:
        top = max(axes.get_ylim()[1], 0.05)
        axes.set_ylim(-0.07 * top, top)
    note = "Lower left is better. Numbers are those of candidates.csv."
    note += " Candidates with no success are not shown." * any(row["time"] is None for row in (*shared, *final))
    figure.suptitle(f"{title}\n{note}", x=0.01, ha="left", color=palette.INK, fontsize=11, parse_math=False)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _draw_candidates(axes: Axes, rows: Sequence[Row], metric: str, title: str) -> None:
    rows = [row for row in rows if row["time"] is not None]
    for group, style in _STYLES.items():
        if points := [(row["time"], row[metric]) for row in rows if group in _groups_of(row)]:
            axes.plot(*np.transpose(points), ls="none", zorder=3, label=group, **style)
    for row in (row for row in rows if row[f"on_{metric}_front"] or _groups_of(row) != {"Candidate"}):
        offset = (-14, -10) if _groups_of(row) == {"Candidate"} else (6, 6)  # points; nothing lies below the front
        axes.annotate(row["candidate"], (row["time"], row[metric]), offset, textcoords="offset points", fontsize=8)
    axes.set(xlabel=FIGURES["time"][0], ylabel=_Y_TITLES[metric])
    axes.margins(0.1)
    axes.grid(color=palette.LINE, linewidth=0.5)
    style_axes(axes, title)


def _groups_of(row: Row) -> set[str]:
    group = {"best": "Best", "finalist": "Finalist"}.get(row["status"], "Candidate")
    return {group, "Defaults"} if row["candidate"] == 0 else {group}
