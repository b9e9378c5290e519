"""Policies from `examples/train_ppo.py`: on CrowdNav's circle, on the field suite, and from inside a learned crowd.

`DYNOSIM_POLICY_PARTS` chooses among `circle`, `field` and `learned`, and `DYNOSIM_POLICY_JOBS` sets the processes, by
default 2. `DYNOSIM_FIELD_SEEDS` sets the field suite's seeds, as in the `field` benchmark.
"""

import csv
import os
import runpy
from pathlib import Path
from typing import Any

from benchmarks import field
from benchmarks.common import ROOT, evaluated, peer, show, sized, work_folder
from dynosim.evaluation.reports.statistics import Row
from dynosim.evaluation.reports.tables import TITLES, cell

JOBS = sized(int(os.environ.get("DYNOSIM_POLICY_JOBS", 2)), 1)
EPISODES = sized(500, 1)
CIRCLE_STEPS, FIELD_STEPS, CROWD_STEPS = 2_000_000, 3_000_000, 500_000
FIGURES = ("success", "collision", "timeout", "time_ratio", "near_misses")


def train(out: Path, steps: int, *flags: str) -> str:
    """The policy's file. Only the steps end the training, so that it does not depend on the machine's speed."""
    if not (policy := out / "policy.onnx").exists():
        size = sized([str(steps), "0"], ["1", "0", "--envs", "2"])
        example = runpy.run_path(str(ROOT / "examples/train_ppo.py"))
        example["main"]([*size, "--minutes", "inf", "--jobs", str(JOBS), "--out", str(out), *flags])
    with (out / "curve.csv").open() as table:
        points = [[float(value) for value in row] for row in list(csv.reader(table))[1:]]
    shown = [[round(steps), *rest] for steps, *rest in points[:: -max(len(points) // 8, 1)][::-1]]
    show(f"Training episodes: {out.name}", ["Steps", "Minutes", "Success", "Collision", "Timeout"], shown)
    return str(policy)


def evaluate(scenarios: Any, episodes: int, planner: str, changes: dict[str, Any]) -> list[Row]:
    return evaluated(scenarios, episodes=episodes, planners=[planner], overrides=changes | field.BRIEF).episodes


def show_groups(title: str, groups: dict[str, list[Row]]) -> None:
    summaries = {name: field.pooled(group) for name, group in groups.items()}
    rows = [
        [name, *(cell(row[figure], TITLES[figure][1], row[f"{figure}_ci"]) for figure in FIGURES)]
        for name, row in summaries.items()
    ]
    show(f"{title}, {EPISODES} episodes", ["", *(TITLES[figure][0] for figure in FIGURES)], rows)


def circle(folder: Path) -> None:
    policy = train(folder / "circle", CIRCLE_STEPS)
    show_groups("circle-5", {"PPO": evaluate("circle-5", EPISODES, policy, {})})


def field_suite(folder: Path) -> None:
    """It learns on the true people without safety, and is then given the tracker's belief like any planner."""
    scenarios = field.scenarios("field-2")
    policy = train(folder / "field", FIELD_STEPS, "--scenario", *scenarios, "--observation", "truth", "lidar", "route")
    groups = {
        name: evaluate(scenarios, field.SEEDS, policy, {"planners.safety": safety})
        for name, safety in (("PPO", False), ("PPO with safety", True))
    }
    field.show_pooled("field-2", groups)
    field.show_pooled("field-2: driving", groups, field.DRIVING)
    field.show_scenarios("field-2", groups)


def learned_crowd(folder: Path) -> None:
    """The same training in each crowd model. The oracle leaves the crowd as the only change after training."""
    groups = {}
    for trained_in in sized(("learned", "calibrated", "hsfm"), ("learned",)):
        flags = "--scenario", "crossing", "--set", f"crowd.model={trained_in}"
        policy = train(folder / f"crowd-{trained_in}", CROWD_STEPS, *flags)
        for model in dict.fromkeys((trained_in, "calibrated")):
            changes = {"crowd.model": model, "perception": "oracle", "prior": "cvm"}
            groups[f"Trained in {trained_in}, among {model}"] = evaluate("crossing", EPISODES, policy, changes)
    show_groups("crossing", groups)


def main() -> None:
    peer("stable_baselines3")
    parts = {"circle": circle, "field": field_suite, "learned": learned_crowd}
    chosen = os.environ.get("DYNOSIM_POLICY_PARTS", " ".join(parts)).replace(",", " ").split()
    if unknown := set(chosen) - set(parts):
        raise ValueError(f"DYNOSIM_POLICY_PARTS: unknown part {min(unknown)}; choose from {', '.join(parts)}")
    for name in chosen:
        parts[name](work_folder("policies"))
