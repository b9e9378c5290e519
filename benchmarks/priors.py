"""Which prior does best in the closed loop. It chooses the default, so it keeps to the tuning seeds and data."""

from itertools import groupby

from benchmarks.common import TUNING_SEED, show, summaries
from dynosim import load_scenario

PRIORS = ("cvm", "mlp", "gat", "gat-mc", "gat-fm")
SEEDS = 100


def main() -> None:
    scenarios = [load_scenario("crossing", {"crowd.count": 15})]
    rows = summaries(scenarios, priors=PRIORS, episodes=SEEDS, seed=TUNING_SEED)
    lines = [
        [name, *(f"{row['success']:.2f} / {row['time']:.1f} / {row['forecast_ade']:.2f}" for row in group)]
        for name, group in groupby(rows, key=lambda row: row["scenario"])
    ]
    show(f"Priors in the loop, {SEEDS} seeds: success / time (s) / forecast ADE (m)", ["Scenario", *PRIORS], lines)
