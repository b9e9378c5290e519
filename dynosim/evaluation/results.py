"""An evaluation's results, as lists, data frames and figures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from dynosim.core.errors import InputError, suggest
from dynosim.core.optional import optional_module
from dynosim.evaluation.episode_metrics import COLUMNS
from dynosim.evaluation.experiment import condition_name
from dynosim.evaluation.reports import statistics, tables
from dynosim.evaluation.reports.statistics import Row
from dynosim.jobs.ledger import read_ledger
from dynosim.planners.registry import PLANNERS
from dynosim.sim.scenarios.loading import value_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, slots=True, repr=False)
class Evaluation:
    """What `evaluate` returns. The manual's page on evaluation defines each key.

    Attributes:
        summary: A row for each scenario, planner, prior, variant and combination of varied values.
        comparisons: The paired test of each two rows that differ in one of those.
        episodes: A row for each episode.
        paths: The robot's path in each episode, as up to 60 points, in the order of `episodes`.
        configuration: Every resolved setting, and the versions of libraries.
    """

    summary: list[Row]
    comparisons: list[Row]
    episodes: list[Row]
    paths: list[list[list[float]]] = field(default_factory=list)
    configuration: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a folder that `evaluate` wrote, finished or not. Nothing is run or changed."""
        configuration, entries = read_ledger(Path(folder) / "config.json")
        if not isinstance(configuration.get("conditions"), dict):
            raise InputError(f"{folder}: holds no evaluation; a dataset opens with dynosim.read_trajectories")
        try:
            return cls.of(entries.values(), configuration)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{folder}: its journal does not fit its config.json; restore the two together") from None

    @classmethod
    def of(cls, entries: Iterable[Row], configuration: dict[str, Any]) -> Self:
        """From the entries of a journal, and the folder's `config.json`."""
        scenarios = configuration["conditions"]
        order = {name: index for index, name in enumerate(scenarios)}
        entries = sorted(entries, key=lambda entry: (order[condition_name(entry)], entry["seed"]))
        given = {condition_name(entry): entry.get("settings", {}) for entry in entries}
        blank = dict.fromkeys(COLUMNS) | {"variant": None}
        rows = [{key: entry.get(key) for key in blank} | {"varied": entry.get("varied", {})} for entry in entries]
        safety = safety_by_condition(entries, configuration)
        rows = [row | {"safety": safety[condition_name(row)]} for row in rows]
        limits = {name: scenario["time_limit"] for name, scenario in scenarios.items()}
        summary = statistics.summarise(rows, limits)
        keys = list(dict.fromkeys(key for settings in given.values() for key in settings))
        for row in summary:  # where a row does not set a key that another row sets, show the scenario's value
            name = condition_name(row)
            row["settings"] = {key: given[name].get(key, value_at(scenarios[name], key)) for key in keys}
        paths = [entry.get("path", []) for entry in entries]
        return cls(summary, statistics.compare(rows, limits), rows, paths, configuration)

    def to_pandas(self, table: Literal["summary", "episodes", "comparisons"] = "summary") -> Any:
        """One of the lists as a `pandas.DataFrame`. Each varied key gets a column, as do the ends of each interval."""
        if table not in ("summary", "episodes", "comparisons"):
            raise InputError(f"there is no table '{table}'; {suggest(table, ('summary', 'episodes', 'comparisons'))}")
        return optional_module("pandas", "a data frame").DataFrame([_flatten(row) for row in getattr(self, table)])

    def plot(
        self,
        metric: str = "success",
        against: str | None = None,
        *,
        scenario: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a metric with its 95% intervals, and return the axes.

        Args:
            metric: A key of the summary.
            against: A varied key, by default the first; or another metric, such as `time`.
            scenario: Its name, where there are several.
            ax: Your own matplotlib axes; by default, those of a new figure.
        """
        from dynosim.evaluation.reports import figures

        return figures.draw_metric(ax or figures.new_axes(), self, metric, against, scenario)

    def plot_paths(self, *, scenario: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Overlay each row's paths on the floor plan, with a cross where one ends in a collision. Returns the axes."""
        from dynosim.evaluation.reports import figures

        if not any(self.paths):
            raise InputError("there are no paths to draw: no episode had a robot, or dynosim 0.1.0 wrote the folder")
        return figures.draw_paths(ax or figures.new_axes(), self, scenario)

    def __repr__(self) -> str:
        return tables.headline_table(self.summary).plain()

    def _repr_html_(self) -> str:
        return tables.headline_table(self.summary).html()


def safety_by_condition(entries: Iterable[Row], configuration: dict[str, Any]) -> dict[str, bool]:
    """Whether each condition of a folder ran with the Controller's safety stages.

    Journals up to 0.2.0 do not record it. Release 0.1.0 had no such stages, and 0.2.0 ran only its built-in planners
    with them. The planner's name is enough to decide, so opening a folder never imports a plug-in.
    """
    had_stages = configuration.get("dynosim") != "0.1.0"
    derived = {
        name: had_stages and scenario["robot"] is not None and scenario["planner"] in PLANNERS
        for name, scenario in configuration["conditions"].items()
    }
    return derived | {condition_name(entry): entry["safety"] for entry in entries if entry.get("safety") is not None}


def _flatten(row: Row) -> Row:
    flat: Row = {}
    for key, value in row.items():
        if key in ("varied", "settings"):
            flat |= value
        elif key == "causes":
            flat |= {f"cause_{cause}": count for cause, count in (value or {}).items()}
        elif key.endswith("_ci"):
            flat |= dict(zip((f"{key[:-3]}_low", f"{key[:-3]}_high"), value or (None, None), strict=True))
        else:
            flat[key] = value
    return flat
