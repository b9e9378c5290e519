"""The HTML report: one self-contained page, with its charts."""

import json
from collections import Counter
from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from dynosim.evaluation.experiment import condition_name
from dynosim.evaluation.reports.statistics import Row, group_by_condition, row_label
from dynosim.evaluation.reports.tables import TextTable, cell, headline_table, on_or_off, summary_table
from dynosim.evaluation.results import Evaluation
from dynosim.viewer.drawing import palette
from dynosim.viewer.plots.figures import png_base64, style_axes

# The metrics in each of the report's tables.
_SECTIONS = {
    "Safety": (
        "person_collision",
        "at_fault",
        "wall_collision",
        "robot_collision",
        "near_misses",
        "min_clearance_in_successes",
    ),
    "Social behaviour": tuple(
        f"{name}_in_successes" for name in ("min_time_to_collision", "intrusion_time", "people_delay")
    ),
    "Progress": ("time_ratio", "spl", "path_length", "last_arrival", "stalled_time_in_successes"),
    "Smoothness": tuple(
        f"{name}_in_successes" for name in ("turning", "stops", "reversals", "mean_acceleration", "mean_jerk")
    ),
    "Tracking": ("robot_rmse", "people_rmse", "mota", "near_tracked", "false_tracks", "velocity_error"),
    "Forecasts": (
        *("forecast_error_1s", "forecast_error_2s", "ellipse_1s", "ellipse_2s"),
        *("forecast_ade", "forecast_fde", "forecast_coverage"),
    ),
    "Compute per tick": ("crowd_ms", "sensors_ms", "tracker_ms", "forecast_ms", "planner_ms", "tick_ms"),
}
_MAX_COMMANDS = 100  # for one cause of one row, to keep the page small
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #2b2f36; max-width: 1100px; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2.2rem 0 0.3rem; } h3 { margin: 1.2rem 0 0; } p { color: #5a616c; margin: 0.3rem 0 0.8rem; }
img { max-width: 100%; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; text-align: right; border-bottom: 1px solid #eceef0; white-space: nowrap; }
th { border-bottom: 2px solid #2b2f36; white-space: normal; } tr:hover td { background: #f5f7f9; }
.episodes { display: grid; grid-template-columns: repeat(auto-fill, minmax(440px, 1fr)); gap: 1.5rem; }
figure { margin: 0; } pre { background: #f5f7f9; padding: 0.6rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""


def render_report(evaluation: Evaluation, failures: Sequence[Row], worst: Sequence[Row]) -> str:
    """The rows of `failures` and `worst` have a `command`. The latter also have a `picture`: base 64 PNG, or None."""
    summaries, comparisons, rows = evaluation.summary, evaluation.comparisons, evaluation.episodes
    seeds = sorted({row["seed"] for row in rows})
    same_counts = len({row["episodes"] for row in summaries}) == 1
    parts = [
        "<h1>dynosim evaluation</h1>",
        f"<p>{len(rows):,} episodes. Every row used the same seeds, counting up from {seeds[0]}"
        f"{'' if same_counts else ', though some rows used more than others'}. "
        "Time and comfort are averaged over successes, so that an early collision does not improve them.</p>",
        headline_table(summaries).html(),
        "<h2>By scenario</h2><p>Success with its interval; then the median, quartiles, and 5th to 95th percentile.</p>",
    ]
    for name in dict.fromkeys(row["scenario"] for row in summaries):
        chart = _scenario_chart([row for row in summaries if row["scenario"] == name], rows)
        parts.append(f"<h3>{escape(name)}</h3>{_image(png_base64(chart, dpi=130), f'Results in {name}')}")
    if comparisons:
        parts += [
            "<h2>Paired comparisons</h2><p>First minus second, seed by seed. p is McNemar's exact test, not corrected "
            "for the number of pairs. Time is over the seeds where both succeeded.</p>",
            _comparison_table(comparisons).html(),
        ]
    parts += [f"<h2>{title}</h2>{summary_table(summaries, columns).html()}" for title, columns in _SECTIONS.items()]
    parts += [
        "<h2>The worst episodes</h2><p>Errors, collisions and timeouts first, then the smallest clearances.</p>",
        f"<div class='episodes'>{''.join(map(_episode_html, worst))}</div>",
    ]
    if failures:
        parts += [
            "<h2>Failures by cause</h2><p>To see why one failed, add <code>--record F</code> to its command, and "
            "then run <code>dynosim explain F</code>. <code>failures.csv</code> lists them all.</p>",
            *map(_failures_html, group_by_condition(failures).values()),
        ]
    parts += [
        "<h2>Configuration</h2><details><summary>Every setting and version</summary>",
        f"<pre>{escape(json.dumps(evaluation.configuration, indent=2))}</pre></details>",
    ]
    head = f"<meta charset='utf-8'><meta name='viewport' content='width=device-width'><style>{_STYLE}</style>"
    body = "\n".join(parts)
    return f"<!doctype html>\n<html lang='en'><title>dynosim evaluation</title>{head}\n{body}\n</html>\n"


def _comparison_table(comparisons: Sequence[Row]) -> TextTable:
    rows = [
        [
            *(row["scenario"], row["first"], row["second"]),
            f"{on_or_off(row['first_safety'])} / {on_or_off(row['second_safety'])}",
            cell(row["success"], 3, row["success_ci"]),
            *(str(row["only_first"]), str(row["only_second"]), f"{row['p_value']:.2g}"),
            cell(row["time"], 2, row["time_ci"]),
        ]
        for row in comparisons
    ]
    labels = ["Scenario", "First", "Second", "Safety stages"]
    success = ["Success rate, first minus second", "Only first succeeds", "Only second", "p"]
    return TextTable([*labels, *success, "Time, first minus second (s)"], rows, len(labels))


def _image(png: str, description: str) -> str:
    return f"<img src='data:image/png;base64,{png}' alt='{escape(description)}'>"


def _failures_html(rows: Sequence[Row]) -> str:
    """One condition's failures: a list of commands for each cause, the most frequent first."""
    parts = [f"<h3>{escape(rows[0]['scenario'])}, {escape(row_label(rows[0]))}</h3>"]
    failed = ("collision", "timeout", "error")
    causes = [row["cause"] or (row["outcome"] if row["outcome"] in failed else "another robot") for row in rows]
    for cause, count in Counter(causes).most_common():
        commands = [row["command"] for row, own in zip(rows, causes, strict=True) if own == cause]
        text = escape("\n".join(commands[:_MAX_COMMANDS]))
        parts.append(f"<details><summary>{escape(cause)}: {count}</summary><pre>{text}</pre></details>")
    return "".join(parts)


def _episode_html(row: Row) -> str:
    title = f"{row['scenario']}, {row_label(row)}, seed {row['seed']}: {row.get('error') or row['outcome']}"
    picture = _image(row["picture"], title) if row["picture"] else f"<p>{escape(title)}</p>"
    return f"<figure>{picture}<pre>{escape(row['command'])}</pre></figure>"


def _scenario_chart(summaries: Sequence[Row], rows: Sequence[Row]) -> Figure:
    """For one scenario: success with its interval, and the spread of time and of clearance."""
    figure = Figure(figsize=(11, 1.1 + 0.38 * len(summaries)), layout="constrained")
    success, time, clearance = figure.subplots(1, 3, sharey=True)
    groups = group_by_condition(rows)
    for y, summary in enumerate(summaries):
        colour = palette.SERIES[y % len(palette.SERIES)]
        group = groups[condition_name(summary)]
        success.plot(summary["success_ci"], [y, y], color=colour, linewidth=2)
        success.plot(summary["success"], y, "o", color=colour)
        times = [row["time"] for row in group if row["outcome"] == "success"]
        gaps = [row["min_clearance"] for row in group if row["min_clearance"] is not None and not row["collided_with"]]
        for axes, values in ((time, times), (clearance, gaps)):
            if values:
                low, first, median, third, high = np.percentile(values, [5, 25, 50, 75, 95])
                axes.plot([low, high], [y, y], color=colour, linewidth=1)
                axes.plot([first, third], [y, y], color=colour, linewidth=7, solid_capstyle="butt", alpha=0.6)
                axes.plot(median, y, "|", color=palette.INK, markersize=11)
    labels = [row_label(row)[-60:] for row in summaries]
    success.set_yticks(range(len(summaries)), labels, parse_math=False)
    success.set(xlim=(-0.03, 1.03), ylim=(len(summaries) - 0.4, -0.6))
    clearance.axvline(0, color=palette.DANGER, linewidth=0.8)
    titles = ("Success rate", "Time to the goal (s)", "Least gap, without a collision (m)")
    for axes, title in zip((success, time, clearance), titles, strict=True):
        style_axes(axes, title)
        axes.grid(axis="x", color="#ECEEF0")
        axes.locator_params(axis="x", nbins=6)
    return figure
