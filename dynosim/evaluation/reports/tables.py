"""Results as text: CSV, Markdown, LaTeX, HTML and the terminal. Names from users are escaped in each format."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path

from dynosim.evaluation.episode_metrics import COLUMNS
from dynosim.evaluation.perception_metrics import HORIZONS
from dynosim.evaluation.reports.statistics import Row, as_text
from dynosim.sim.frames import STAGES

# The heading and the number of decimals of each metric.
TITLES = {
    "episodes": ("Episodes", 0),
    "success": ("Success rate", 3),
    "collision": ("Collision rate", 3),
    "at_fault": ("At-fault rate", 3),
    "person_collision": ("Rate of hitting a person", 3),
    "wall_collision": ("Rate of hitting a wall", 3),
    "robot_collision": ("Rate of hitting a robot", 3),
    "all_arrived": ("Rate of all robots arriving", 3),
    "last_arrival": ("Last arrival (s)", 2),
    "timeout": ("Timeout rate", 3),
    "error": ("Error rate", 3),
    "time": ("Time in successes (s)", 2),
    "time_ratio": ("Time / free run, in successes", 2),
    "path_length": ("Path in successes (m)", 2),
    "spl": ("SPL", 3),
    "stalled_time_in_successes": ("Stalled in successes (s)", 2),
    "mean_acceleration_in_successes": ("Mean acceleration in successes (m/s²)", 2),
    "mean_jerk_in_successes": ("Mean jerk in successes (m/s³)", 1),
    "min_clearance_in_successes": ("Least gap in successes (m)", 2),
    "intrusion_time_in_successes": ("Within 0.5 m of someone, in successes (s)", 2),
    "min_time_to_collision_in_successes": ("Least time to collision in successes (s)", 2),
    "people_delay_in_successes": ("Delay to people in successes (s)", 2),
    "turning_in_successes": ("Turning in successes (°/m)", 1),
    "stops_in_successes": ("Stops in successes", 2),
    "reversals_in_successes": ("Reversals in successes", 2),
    "near_misses": ("Near misses", 2),
    "near_tracked": ("Near people tracked", 3),
    "false_tracks": ("Share of false tracks", 3),
    "velocity_error": ("Velocity error (m/s)", 2),
    **{f"forecast_error_{horizon}s": (f"Forecast error at {horizon} s (m)", 2) for horizon in HORIZONS},
    **{f"ellipse_{horizon}s": (f"95% ellipse at {horizon} s (m)", 2) for horizon in HORIZONS},
    "robot_rmse": ("Robot RMSE (m)", 3),
    "people_rmse": ("People RMSE (m)", 3),
    "mota": ("Tracking MOTA", 3),
    "forecast_ade": ("Forecast ADE (m)", 3),
    "forecast_fde": ("Forecast FDE (m)", 3),
    "forecast_coverage": ("Share in the 95% ellipse", 3),
    **{f"{stage}_ms": (f"Median {stage} (ms)", 2) for stage in (*STAGES, "tick")},
}
_FOR_SEVERAL_ROBOTS = ("robot_collision", "all_arrived", "last_arrival")
_LATEX_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX_ESCAPES |= {character: f"\\{character}" for character in "&%$#_{}"}


@dataclass(frozen=True, slots=True)
class TextTable:
    titles: list[str]
    rows: list[list[str]]
    labels: int = 3  # leading columns of text; the rest are numbers
    note: str = ""  # printed below the table

    def markdown(self) -> str:
        rules = ["---" if column < self.labels else "---:" for column in range(len(self.titles))]
        rows = [[_escape_markdown(cell) for cell in row[: self.labels]] + row[self.labels :] for row in self.rows]
        titles = [*map(_escape_markdown, self.titles[: self.labels]), *self.titles[self.labels :]]
        table = "".join(f"| {' | '.join(row)} |\n" for row in [titles, rules, *rows])
        return table + (f"\n{_escape_markdown(self.note)}\n" if self.note else "")

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if column < self.labels else "right" for column in range(len(cells)))
            tagged = (
                f"<{tag} style='text-align:{side}'>{escape(text)}</{tag}>"
                for side, text in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        table = f"<table>{line(self.titles, 'th')}{''.join(line(row, 'td') for row in self.rows)}</table>"
        return f"<div style='overflow-x:auto'>{table}</div>" + (f"<p>{escape(self.note)}</p>" if self.note else "")

    def latex(self) -> str:
        header, *rows = (" & ".join(map(_escape_latex, row)) + r" \\" for row in [self.titles, *self.rows])
        columns = "l" * self.labels + "r" * (len(self.titles) - self.labels)
        lines = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{columns}}}"]
        lines += [r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
        if self.note:
            lines.append(rf"\multicolumn{{{len(self.titles)}}}{{l}}{{\footnotesize {_escape_latex(self.note)}}} \\")
        return "\n".join([*lines, r"\end{tabular}", ""])

    def plain(self) -> str:
        rows = [self.titles, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join((cell.ljust if i < self.labels else cell.rjust)(widths[i]) for i, cell in enumerate(row))
            for row in rows
        ]
        return "\n".join([*lines, self.note]).rstrip()


def with_short_paths(rows: Sequence[Row]) -> list[Row]:
    """For display: the files of policies and priors lose the folder that they all share."""
    short = [dict(row) for row in rows]
    for key in ("planner", "prior"):
        if files := [row for row in short if Path(row[key]).is_absolute()]:
            folder = os.path.commonpath([Path(row[key]).parent for row in files])
            for row in files:
                row[key] = os.path.relpath(row[key], folder)
    return short


def summary_table(summaries: Sequence[Row], columns: Sequence[str]) -> TextTable:
    """Each setting that differs between rows gets a column, and the settings that all rows share go in the note."""
    keys = summaries[0]["settings"] if summaries else ()
    settings = {key: [as_text(row["settings"][key]) for row in summaries] for key in keys}
    names = ["scenario", *["variant"] * any(row["variant"] for row in summaries), "planner", "prior"]
    shortened = with_short_paths(summaries)
    labels = {name.capitalize(): [row[name] for row in shortened] for name in names}
    labels["Safety stages"] = [on_or_off(row["safety"]) for row in summaries]
    labels |= {key: values for key, values in settings.items() if len(set(values)) > 1}
    shown = [name for name in columns if name != "error" or any(row["error"] for row in summaries)]
    if all(row.get("all_arrived") is None for row in summaries):
        shown = [name for name in shown if name not in _FOR_SEVERAL_ROBOTS]
    rows = [
        [cell(values[index], 0) for values in labels.values()]
        + [cell(row[name], TITLES[name][1], row.get(f"{name}_ci")) for name in shown]
        for index, row in enumerate(summaries)
    ]
    shared = ", ".join(f"{key}={cell(values[0], 0)}" for key, values in settings.items() if key not in labels)
    note = "Brackets are 95% confidence intervals." + (f" In every row, {shared}." if shared else "")
    return TextTable([*labels, *(TITLES[name][0] for name in shown)], rows, len(labels), note)


def headline_table(summaries: Sequence[Row]) -> TextTable:
    rates = ("success", "collision", "at_fault", "timeout", "error", "all_arrived")
    table = summary_table(summaries, ("episodes", *rates, "time", "min_clearance_in_successes"))
    if not any(row["causes"] and any(row["causes"].values()) for row in summaries):
        return table
    rows = [[*cells, failures_by_cause(row)] for cells, row in zip(table.rows, summaries, strict=True)]
    return replace(table, titles=[*table.titles, "Failures by cause"], rows=rows)


def failures_by_cause(summary: Row) -> str:
    """Such as "untracked 5, slow 1", the most frequent first."""
    counts = Counter[str](summary["causes"]).most_common()
    return ", ".join(f"{cause} {count}" for cause, count in counts if count) or "-"


def on_or_off(value: bool) -> str:
    return "on" if value else "off"


def cell(value: str | float | None, decimals: int, interval: Sequence[float] | None = None) -> str:
    if value is None or isinstance(value, str):
        return " ".join((value or "-").split())
    bounds = f" [{interval[0]:z.{decimals}f}, {interval[1]:z.{decimals}f}]" if interval else ""
    return f"{value:z.{decimals}f}{bounds}"


def episodes_csv(rows: Sequence[Row], columns: Sequence[str] = COLUMNS) -> str:
    varied = [key for key in dict.fromkeys(key for row in rows for key in row["varied"]) if key not in columns]
    cells = ([*(row[column] for column in (*columns, "variant")), *map(row["varied"].get, varied)] for row in rows)
    return csv_text([[*columns, "variant", *varied], *cells])


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(_escape_formula(as_text(value) if isinstance(value, list | dict) else value) for value in row)
    return text.getvalue()


def _escape_formula(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\|*_`<>\[\]&$~])", r"\\\1", text)


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)
