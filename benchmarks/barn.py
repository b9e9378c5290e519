"""BARN (Perille et al., 2020): a Jackal with no map crosses 10 m of dense cylinders, on the challenge's 50 test worlds.

`python -m benchmarks.barn --tuning` uses 50 other worlds instead. It also takes `--worlds N`, `--planner` and `--set`.
"""

import argparse
import io
import math
import sys
import tarfile
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from benchmarks.common import QUICK, TUNING_SEED, Skipped, data_folder, evaluated, show, sized
from dynosim.core.arrays import Floats
from dynosim.evaluation.reports.statistics import Row, mean_interval, wilson_interval
from dynosim.evaluation.reports.tables import cell
from dynosim.sim.scenarios.loading import parse_overrides

TEST_WORLDS, TUNING_WORLDS = range(0, 300, 6), range(1, 300, 6)
START, GOAL = (-2.25, 3.0), (-2.25, 13.0)
ROBOT = {"preset": "jackal", "start": [*START, 1.57], "goal": GOAL, "goal_radius": 1.0, "knows_floor_plan": False}
TIME_LIMIT = 100.0  # s
TOP_SPEED = 2.0  # m/s; the optimal time is that of the reference path at this speed
CYLINDER_RADIUS = 0.075  # m
PATH_CELL, PATH_ORIGIN = 0.15, (-4.575, 5.075)  # m; the size of a path file's cells, and the place of cell (0, 0)
SIDES = 12  # of the polygon that encloses a cylinder; its corners stand out by 3 mm


def cylinders(world: bytes) -> Floats:
    """Their centres, from a Gazebo world. Only the direct children count: `<state>` lists each model again."""
    models = ElementTree.fromstring(world).findall("world/model")
    poses = [model.findtext("pose", "") for model in models if model.get("name", "").startswith("unit_cylinder")]
    return np.array([pose.split()[:2] for pose in poses], float)


def optimal_time(cells: Floats) -> float:
    path = np.vstack([START, cells * PATH_CELL + PATH_ORIGIN, GOAL])
    return float(np.hypot(*np.diff(path, axis=0).T).sum()) / TOP_SPEED


def score(episode: Row, optimal: float) -> float:
    """The challenge's score, from 0 to 0.5."""
    return optimal / min(max(episode["time"], 2 * optimal), 8 * optimal) if episode["outcome"] == "success" else 0.0


def scenario(number: int, centres: Floats) -> dict[str, Any]:
    angles = (np.arange(SIDES) + 0.5) * math.tau / SIDES
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) * CYLINDER_RADIUS / math.cos(math.pi / SIDES)
    world = {"polygons": (centres[:, None] + corners).round(4).tolist()}
    return {"name": f"barn-{number}", "time_limit": sized(TIME_LIMIT, 1.0), "world": world, "robot": ROBOT}


def read_worlds(numbers: Sequence[int]) -> list[tuple[dict[str, Any], float]]:
    """Each world's scenario and optimal time."""
    if not (path := data_folder() / "barn" / "BARN.tar.xz").is_file():
        raise Skipped(f"it needs {path} (see docs/data.md)")
    names = [(f"BARN/world_{number}.world", f"BARN/path_files/path_{number}.npy") for number in numbers]
    wanted, files = {name for pair in names for name in pair}, {}
    with tarfile.open(path) as archive:
        for member in archive:  # in the archive's order, since seeking back would decompress it again
            if member.name in wanted and (file := archive.extractfile(member)):
                files[member.name] = file.read()
    return [
        (scenario(number, cylinders(files[world])), optimal_time(np.load(io.BytesIO(files[cells]), allow_pickle=False)))
        for number, (world, cells) in zip(numbers, names, strict=True)
    ]


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.barn")
    parser.add_argument("--tuning", action="store_true", help="use worlds 1, 7, ... in place of 0, 6, ...")
    parser.add_argument("--worlds", type=int, default=sized(50, 1), metavar="N", help="only N, from easy to hard")
    parser.add_argument("--planner", action="append", help="by default mpc; repeat to compare")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a scenario key")
    options = parser.parse_args(arguments)
    is_tuning = options.tuning or QUICK
    pool = TUNING_WORLDS if is_tuning else TEST_WORLDS
    if not 1 <= options.worlds <= len(pool):
        parser.error(f"--worlds takes 1 to {len(pool)}")
    worlds = read_worlds([pool[round(index)] for index in np.linspace(0, len(pool) - 1, options.worlds)])
    optimal = {world["name"]: seconds for world, seconds in worlds}
    episodes = evaluated(
        [world for world, _ in worlds],
        episodes=1,
        planners=options.planner or ["mpc"],
        overrides=parse_overrides(options.set),
        seed=TUNING_SEED if is_tuning else 0,
    ).episodes
    rows = []
    for planner in dict.fromkeys(row["planner"] for row in episodes):
        own = [row for row in episodes if row["planner"] == planner]
        scores = [score(row, optimal[row["scenario"]]) for row in own]
        interval = (ends := mean_interval(scores)) and (max(ends[0], 0.0), min(ends[1], 0.5))
        times = [row["time"] for row in own if row["outcome"] == "success"]
        failures = [f"{row['scenario']} {row['outcome']}" for row in own if row["outcome"] != "success"]
        success = cell(len(times) / len(own), 2, wilson_interval(len(times), len(own)))
        time = cell(float(np.mean(times)) if times else None, 1)
        rows.append([planner, cell(float(np.mean(scores)), 3, interval), success, time, ", ".join(failures) or "-"])
    title = f"BARN, {len(worlds)} {'tuning' if is_tuning else 'test'} worlds"
    show(title, ["Planner", "Score", "Success", "Time in successes (s)", "Failures"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
