"""A search's results, as rows and tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from dynosim.core.errors import InputError
from dynosim.evaluation.reports import statistics, tables
from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.tuning.cost import Cost, has_failed
from dynosim.evaluation.tuning.search import Candidate, Search
from dynosim.formats.files import read_json

VERSION = 1  # of the result file
RESULT_FILE = "result.json"
# The heading and the number of decimals of each figure of a candidate.
FIGURES = {
    "cost": ("Cost", 2),
    "failure": ("Failure rate", 3),
    **{name: tables.TITLES[name] for name in ("at_fault", "near_misses", "time")},
    "turning": tables.TITLES["turning_in_successes"],
}
FRONTS = ("failure", "near_misses")  # each is traded against time
_SHARED = ("episodes", "cost", "time", *FRONTS)  # the figures that are also given on shared seeds
_STATUSES = ("best", "finalist", "promoted", "dropped", "error", "invalid")  # in the order of the table


@dataclass(frozen=True, slots=True, repr=False)
class Tuning:
    """What `tune` returns. The manual's page on tuning defines each key.

    Attributes:
        best: The best candidate's values, by scenario key.
        gain: How much lower its cost is than the defaults', on the seeds that played no part in selecting the
            finalists. None if the defaults are the best, or do not run.
        gain_ci: The 95% interval of that.
        episodes: The number of episodes that were run.
        weights: Those of the cost.
        candidates: A row for each, the best first. Candidate 0 is the defaults.
    """

    best: dict[str, Any]
    gain: float | None
    gain_ci: list[float] | None
    episodes: int
    weights: dict[str, float]
    candidates: list[Row]

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a folder in which `tune` has finished. Nothing is run or changed."""
        content = read_json(path := Path(folder) / RESULT_FILE, VERSION)
        if missing := [part.name for part in fields(cls) if part.name not in content]:
            raise InputError(f"{path}: has no '{missing[0]}'; run the same 'dynosim tune' again to rewrite it")
        return cls(**{part.name: content[part.name] for part in fields(cls)})

    def __repr__(self) -> str:
        return finalists_table(self).plain()

    def _repr_html_(self) -> str:
        return finalists_table(self).html()


def summarise(search: Search, cost: Cost) -> Tuning:
    working = [each for each in search.candidates if each.works]
    fewest = min((len(each.seeds) for each in working), default=0)
    rows = {each: _row(each, _status(each, search, fewest), cost) for each in search.candidates}
    # Seeds differ in difficulty, so fronts are found on shared ones: the second rung's, or else the first's.
    has_promoted = any(row["status"] == "promoted" for row in rows.values())
    compared = [each for each in working if rows[each]["status"] != "dropped" or not has_promoted]
    seeds = min((len(each.seeds) for each in compared), default=0)
    shared = {each: _figures(each.episodes(seeds), cost) for each in compared}
    for each, row in rows.items():
        row["shared"] = {name: shared[each][name] for name in _SHARED} if each in shared else None
        for metric in FRONTS:
            row[f"on_{metric}_front"] = each in shared and _is_on_front(shared[each], shared.values(), metric)
    ordered = sorted(
        rows.values(), key=lambda row: (_STATUSES.index(row["status"]), -row["episodes"], row["cost"] or 0)
    )
    gain, episodes = _mean("gain", search.gains), sum(row["episodes"] for row in ordered)
    return Tuning(search.best.values, gain["gain"], gain["gain_ci"], episodes, dict(cost.weights), ordered)


def _status(candidate: Candidate, search: Search, fewest_seeds: int) -> str:
    if not candidate.works:
        return "invalid" if candidate.invalid else "error"
    if candidate in search.finalists:
        return "best" if candidate is search.best else "finalist"
    return "promoted" if len(candidate.seeds) > fewest_seeds else "dropped"


def _row(candidate: Candidate, status: str, cost: Cost) -> Row:
    errors = [each["error"] for each in candidate.episodes() if each["error"]]
    row = {"candidate": candidate.number, "status": status, "values": candidate.values}
    faults = {"errors": len(errors), "error": candidate.invalid or next(iter(errors), None)}
    return row | _figures(candidate.episodes(), cost) | faults


def _figures(episodes: Sequence[Row], cost: Cost) -> Row:
    row = {"episodes": len(episodes)} | _mean("cost", cost.per_episode(episodes), lowest=0.0)
    row |= _rate("failure", [has_failed(each) for each in episodes])
    row |= _rate("at_fault", [bool(each["at_fault"]) for each in episodes])
    successes = [each for each in episodes if not has_failed(each)]
    for name, group in (("near_misses", episodes), ("time", successes), ("turning", successes)):
        row |= _mean(name, [each[name] for each in group if each[name] is not None], lowest=0.0)
    return row


def _mean(name: str, values: Sequence[float], lowest: float = -float("inf")) -> Row:
    interval = statistics.mean_interval(values)
    return {name: fmean(values) if values else None, f"{name}_ci": interval and [max(end, lowest) for end in interval]}


def _rate(name: str, hits: Sequence[bool]) -> Row:
    interval = list(statistics.wilson_interval(sum(hits), len(hits))) if hits else None
    return {name: fmean(hits) if hits else None, f"{name}_ci": interval}


def _is_on_front(row: Row, rows: Iterable[Row], metric: str) -> bool:
    """Whether no other is as good in both `metric` and time, and better in one."""
    own, points = (
        (row["time"], row[metric]),
        {(each["time"], each[metric]) for each in rows if each["time"] is not None},
    )
    return own in points and not any(time <= own[0] and value <= own[1] for time, value in points - {own})


def finalists(tuning: Tuning) -> list[Row]:
    return [row for row in tuning.candidates if row["status"] in ("best", "finalist")]


def finalists_table(tuning: Tuning) -> tables.TextTable:
    """A column for each finalist, since there are few of them and there may be many keys."""
    shown, keys = finalists(tuning), _keys(tuning)
    lines = [[key, *(statistics.as_text(row["values"].get(key, "(default)")) for row in shown)] for key in keys]
    lines.append(["Episodes", *(str(row["episodes"]) for row in shown)])
    for name, (title, decimals) in FIGURES.items():
        lines.append([title, *(tables.cell(row[name], decimals, row[f"{name}_ci"]) for row in shown)])
    note = f"{len(tuning.candidates)} candidates in {tuning.episodes} episodes. Brackets are 95% confidence intervals."
    if tuning.gain is not None:
        note += f"\nOn new seeds, the best costs {tables.cell(tuning.gain, 2, tuning.gain_ci)} less than the defaults."
    elif shown[0]["candidate"] == 0:
        note += "\nNo candidate clearly beat the defaults."
    return tables.TextTable(["Candidate", *map(_label, shown)], lines, labels=1, note=note)


def _label(row: Row) -> str:
    roles = ["best"] * (row["status"] == "best") + ["defaults"] * (row["candidate"] == 0)
    return f"{row['candidate']} ({', '.join(roles)})" if roles else str(row["candidate"])


def candidates_csv(tuning: Tuning) -> str:
    keys, shared = _keys(tuning), {f"shared_{name}": name for name in _SHARED}
    after = ["episodes", *FIGURES, *shared, *(f"on_{metric}_front" for metric in FRONTS), "errors", "error"]
    lines: list[list[object]] = [["candidate", "status", *keys, *after]]
    for row in tuning.candidates:
        flat = row | {column: (row["shared"] or {}).get(name) for column, name in shared.items()}
        lines.append([row["candidate"], row["status"], *map(row["values"].get, keys), *map(flat.get, after)])
    return tables.csv_text(lines)


def _keys(tuning: Tuning) -> list[str]:
    return sorted({key for row in tuning.candidates for key in row["values"]})
