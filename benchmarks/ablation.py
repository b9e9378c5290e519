"""The MPC on the `field` suite, with each of its parts taken away in turn. `DYNOSIM_FIELD_SEEDS` sets the seeds."""

from typing import Any

import numpy as np

from benchmarks.common import show, sized
from benchmarks.field import episodes, show_pooled
from dynosim.evaluation.reports.statistics import mean_interval, paired_interval
from dynosim.evaluation.reports.tables import cell

# The suite's robots learn no flow unless they are told to, so that part is added instead.
PARTS: dict[str, dict[str, Any]] = {
    "the MPC": {},
    "no learned prior": {"prior": "cvm"},
    "no covariances": {"planners.mpc.risk": 0.5},
    "no modes": {"planners.mpc.modes": False},
    "no caution at occlusions": {"planners.mpc.hidden_speed": 0},
    "with a flow map, learned on the way": {"flow.learn": True},
}


def changes(whole: list[dict[str, Any]], other: list[dict[str, Any]]) -> list[str]:
    """In success, fault and time, on the same seeds, which cancels how hard each one is."""
    by_seed = {(row["scenario"], row["seed"]): row for row in whole}
    pairs, cells = [(row, by_seed[row["scenario"], row["seed"]]) for row in other], []
    successes = [(a["outcome"] == "success") - (b["outcome"] == "success") for a, b in pairs]
    for signs in (successes, [bool(a["at_fault"]) - bool(b["at_fault"]) for a, b in pairs]):
        cells.append(cell(float(np.mean(signs)), 3, paired_interval(signs.count(1), signs.count(-1), len(signs))))
    times = [a["time"] - b["time"] for a, b in pairs if a["outcome"] == b["outcome"] == "success"]
    return [*cells, cell(float(np.mean(times)) if times else None, 1, mean_interval(times))]


def show_ablation(groups: dict[str, list[dict[str, Any]]]) -> None:
    show_pooled("Ablation", groups)
    (first, whole), *others = groups.items()
    titles = ["", "Success", "At fault", "Time where both succeed (s)"]
    show(f"Less {first}, on the same seeds", titles, [[name, *changes(whole, group)] for name, group in others])


def main() -> None:
    show_ablation({name: episodes("field", "mpc", PARTS[name]) for name in list(PARTS)[sized(0, -2) :]})
