"""Every planner on CrowdNav's protocols, and with SLAM on the other built-ins."""

from itertools import groupby

from benchmarks.common import show, sized, summaries
from dynosim.evaluation.reports.tables import cell
from dynosim.sim.scenarios.loading import built_in_scenarios

PLANNERS = ("mpc", "mppi", "dwa", "orca", "sfm")
CIRCLES = ("circle-5", "circle-20")
# These have benchmarks of their own, or no goal to reach.
HAVE_THEIR_OWN = ("clinic", "house", "house-mission", "study-hall", "two-corridors", "unknown-office")


def _table(title: str, rows: list[dict], planners: tuple[str, ...]) -> None:
    lines = [
        [name, *(f"{row['success']:.3f} / {cell(row['time'], 1)}" for row in group)]
        for name, group in groupby(rows, key=lambda row: row["scenario"])
    ]
    show(f"{title}: success / time (s)", ["Scenario", *planners], lines)


def main() -> None:
    rows = summaries(sized(CIRCLES, CIRCLES[:1]), planners=("mpc", "orca"), episodes=sized(500, 1))
    _table("CrowdNav, 500 cases", rows, ("mpc", "orca"))
    others = [name for name in built_in_scenarios() if name not in (*CIRCLES, *HAVE_THEIR_OWN)]
    _table(
        "With SLAM, 20 seeds", summaries(sized(others, ["frontal"]), planners=PLANNERS, episodes=sized(20, 1)), PLANNERS
    )
