"""Whether chance constraints beat fixed margins, as collisions against the time taken."""

from typing import Any

from benchmarks.common import show, sized, summaries
from dynosim import load_scenario
from dynosim.evaluation.reports.tables import cell

# A robot that people ignore, so that all of the avoiding is its own, and by its margins alone.
BASE = {"crowd.count": 12, "robot.visible": False, "robot.kinematics": "holonomic"}
BASE |= {"planners.mpc.halting": False, "planners.mpc.courtesy": 0}
# At a risk of 0.5 the ellipses vanish, and the fixed margin is all that is left.
SETTINGS: dict[str, dict[str, Any]] = {
    **{f"risk {risk}": {"planners.mpc.risk": risk, "planners.mpc.margin": 0.05} for risk in (0.25, 0.05, 0.002)},
    **{f"fixed {margin} m": {"planners.mpc.risk": 0.5, "planners.mpc.margin": margin} for margin in (0.15, 0.3, 0.45)},
}


def main() -> None:
    scenarios = [load_scenario("crossing", BASE | changes | {"name": name}) for name, changes in SETTINGS.items()]
    rows = [
        (row["scenario"], cell(row["collision"], 3, row["collision_ci"]), cell(row["time"], 2, row["time_ci"]))
        for row in summaries(sized(scenarios, scenarios[:1]), episodes=sized(500, 1), jobs=sized(None, 1))
    ]
    show("Margins, 500 seeds each", ["Margins", "Collisions", "Time in successes (s)"], rows)
