"""Which prior does best in the closed loop. It chooses the default, so it keeps to the tuning seeds and data."""

from itertools import groupby

from benchmarks.common import TUNING_SEED, replay, show, summaries
from dynosim import load_scenario

PRIORS = ("cvm", "mlp", "gat", "gat-mc", "gat-fm")


def main() -> None:
    scenarios = [load_scenario("crossing", {"crowd.count": 15}), "circle-20", replay("crowds_zara01", 5.5)]
    rows = summaries(scenarios, priors=PRIORS, episodes=12, seed=TUNING_SEED)
    lines = [
        [name, *(f"{row['success']:.2f} / {row['time']:.1f} / {row['forecast_ade']:.2f}" for row in group)]
        for name, group in groupby(rows, key=lambda row: row["scenario"])
    ]
    show("Priors in the loop, 12 seeds: success / time (s) / forecast ADE (m)", ["Scenario", *PRIORS], lines)
