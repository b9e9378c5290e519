"""Near misses against time on `field-2`: the MPC, the baselines, and the MPC with one part changed.

A front has three points, which differ in one margin, on the same 200 episodes. The plot is `fronts.png`.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dynosim
from benchmarks.common import TUNING_SEED, evaluated, show, sized, work_folder
from benchmarks.field import BRIEF, scenarios, tuned
from dynosim.core.arrays import Floats
from dynosim.evaluation.reports.tables import cell

SEEDS = sized(20, 1)
LEARNING_EPISODES = sized(10, 1)
MARGINS = (0.05, 0.13, 0.25)
# The settings, the key that moves along the front, and its values.
Front = tuple[dict[str, Any], str, tuple[float, ...]]
MPC: Front = ({}, "planners.mpc.margin", MARGINS)
# A finalist of `tuning` that fails more often than `sfm`'s defaults, but is quicker and has fewer near misses.
QUICK_SFM = {"planners.sfm.anticipation": 2.2, "planners.sfm.range": 0.463, "planners.sfm.wall_strength": 0.655}
BASELINES: dict[str, Front] = {
    "dwa": ({"planner": "dwa"} | tuned("dwa"), "planners.dwa.margin", (0.05, 0.173, 0.3)),
    "orca": ({"planner": "orca"} | tuned("orca"), "planners.orca.margin", (0.0, 0.082, 0.2)),
    "sfm": ({"planner": "sfm"} | QUICK_SFM, "planners.sfm.strength", (0.35, 0.722, 1.5)),
}
PARTS: dict[str, Front] = {
    "with `cvm`": ({"prior": "cvm"}, "planners.mpc.margin", MARGINS),
    "with covariances": ({"planners.mpc.risk": 0.32}, "planners.mpc.margin", (0.0, 0.08, 0.2)),
    "with the solver": ({"planners.mpc.solver": True}, "planners.mpc.margin", MARGINS),
    "with a flow map": ({"flow.learn": False}, "planners.mpc.margin", MARGINS),
}


def learned_flow(name: str) -> str:
    """The file of the flow map that the robot's own tracks give, in episodes on tuning seeds."""
    if not (path := work_folder("flow") / f"{name.replace('/', '-')}.npz").exists():
        changes = BRIEF | {"flow.learn": True}
        for seed in range(TUNING_SEED, TUNING_SEED + LEARNING_EPISODES):
            episode = dynosim.Episode(dynosim.load_scenario(name, changes), seed=seed)
            episode.run()
            assert episode.flow is not None
            episode.flow.save(partial := path.with_suffix(f".{seed}.npz"), overwrite=True)
            changes["flow.map"] = str(partial)
        partial.replace(path)
    return str(path)


def measure(front: Front) -> Floats:
    """(points, episodes, 2): the time over the free run's, which is NaN in a failure, and the near misses."""
    settings, key, values = front
    places = [
        dynosim.load_scenario(name, {"flow.map": learned_flow(name)}) if "flow.learn" in settings else name
        for name in scenarios("field-2")
    ]
    points = []
    for value in values:
        rows = evaluated(places, episodes=SEEDS, overrides=settings | BRIEF | {key: value}).episodes
        rows.sort(key=lambda row: (row["scenario"], row["seed"]))
        points.append(
            [[row["time_ratio"] if row["outcome"] == "success" else None, row["near_misses"]] for row in rows]
        )
    return np.array(points, float)


def means(front: Floats) -> Floats:
    """(2, points): time and near misses, in order of time."""
    points = np.nansum(front, axis=1) / np.isfinite(front).sum(axis=1).clip(1)
    return np.array(points[points[:, 0].argsort()].T)


def excess(front: Floats, ours: Floats) -> float:
    """How many more near misses the front has at equal time, on average over the times that both cover.

    Where they cover no time in common, their nearest ends are compared.
    """
    theirs, mine = means(front), means(ours)
    times = np.linspace(max(theirs[0, 0], mine[0, 0]), min(theirs[0, -1], mine[0, -1]), 20)
    return float(np.mean(np.interp(times, *theirs) - np.interp(times, *mine)))


def excess_cell(front: Floats, ours: Floats) -> str:
    """With a bootstrap interval. Both fronts get the same episodes, which cancels how hard each one is."""
    draws = np.random.default_rng(0).integers(ours.shape[1], size=(2000, ours.shape[1]))
    low, high = np.percentile([excess(front[:, draw], ours[:, draw]) for draw in draws], [2.5, 97.5])
    return cell(excess(front, ours), 2, (low, high))


def plot(fronts: dict[str, Floats]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, names in zip(figure.subplots(1, 2, sharey=True), (BASELINES, PARTS), strict=True):
        axes.plot(*means(fronts["mpc"]), "o-", color="black", label="mpc", zorder=3)
        for name in (name for name in names if name in fronts):
            axes.plot(*means(fronts[name]), "o--", label=name.replace("`", ""))
        axes.set(xlabel="Time / free run", ylabel="Near misses per episode", ylim=(0, None))
        axes.legend(frameon=False)
    figure.savefig(work_folder("") / "fronts.png", dpi=110)


def main() -> None:
    others = sized(BASELINES | PARTS, dict(list(PARTS.items())[-1:]))
    fronts = {name: measure(front) for name, front in ({"mpc": MPC} | others).items()}
    rows = [
        [
            name,
            *(f"{time:.2f} / {misses:.2f}" for time, misses in means(front).T),
            float(np.isnan(front[..., 0]).mean()),
            "-" if name == "mpc" else excess_cell(front, fronts["mpc"]),
        ]
        for name, front in fronts.items()
    ]
    titles = ["", "Quick", "Middle", "Careful", "Failures", "More near misses at equal time"]
    show(f"Time over the free run / near misses, {SEEDS} seeds a scenario", titles, rows)
    plot(fronts)
