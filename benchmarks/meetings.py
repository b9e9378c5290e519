"""People who meet a robot: against NavWareSet's real ones, when absorbed, and at a door."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from benchmarks import meeting_runs as runs
from benchmarks.common import optional, show, sized
from dynosim import Command, load_scenario
from dynosim.core.arrays import Floats
from dynosim.sim.simulation import Simulation

MODELS = ("calibrated", "hsfm", "orca")
CROWDS: dict[str, dict[str, Any]] = {
    "calibrated": {"model": "calibrated"},
    "calibrated, robot_gap: 0.2": {"model": "calibrated", "calibrated": {"robot_gap": 0.2}},
    "calibrated, absorbed": {"model": "calibrated", "attitude": "absorbed"},
    "calibrated, distracted": {"model": "calibrated", "attitude": "distracted"},
    "hsfm": {"model": "hsfm"},
    "orca": {"model": "orca"},
}
# The robot's speed in m/s, and its heading from the person's.
APPROACHES = {"Standing": (0, math.pi), "Head on, 1 m/s": (1, math.pi), "Crossing, 1 m/s": (1, math.pi / 2)}


def _spread(values: Floats | list[float]) -> str:
    return " / ".join(f"{value:.2f}" for value in np.percentile(values, [10, 50, 90]))


def _acted_rows(split: Mapping[str, tuple[int, ...]], names: list[str]) -> Iterator[list[Any]]:
    for kind, scenes in split.items():
        cases = [meeting for scene in scenes for meeting in runs.meetings(scene)][: sized(None, 1)]
        yield [f"{kind} ({len(cases)}): real", _spread([runs.closest_approach(*each) for each in cases]), "-", "-"]
        for name in names:
            acted = runs.act_all(cases, CROWDS[name], 0, sized(5, 1))
            touches = f"{acted.touches.sum():.0f} of {len(acted.touches)}"
            yield [f"{kind}: {name}", _spread(acted.closest), float(acted.ade.mean()), touches]


def is_hit(crowd: Mapping[str, Any], speed: float, heading: float, seed: int) -> bool:
    """A blind robot and one person, who would come within 0.3 m of its centre after 4 s."""
    rng = np.random.default_rng(seed)
    pace, y = rng.uniform(2.5, 3.5) if seed % 10 == 9 else rng.uniform(1.0, 1.7), rng.uniform(-0.3, 0.3)
    person = {"start": [-4 * pace, y], "velocity": [pace, 0], "speed": pace, "waypoints": [[30, y]]}
    robot = {"start": [-4 * speed * math.cos(heading), -4 * speed * math.sin(heading), heading], "radius": 0.3}
    scenario = {"time_limit": 7, "robot": robot, "crowd": {**crowd, "people": [person]}}
    simulation = Simulation(load_scenario(scenario), seed)
    while simulation.outcome is None:
        simulation.step(Command(speed))
    return simulation.outcome == "collision"


def door(width: float, model: str) -> dict[str, Any]:
    """The robot drives east through a door at x = 0, against 0.4 people a second."""
    jambs = [[[-0.1, y * width / 2], [0.1, y * width / 2], [0.1, y * 4], [-0.1, y * 4]] for y in (-1, 1)]
    source = {"start": {"x": 7, "y": [-3, 3]}, "waypoints": [{"x": -7, "y": [-3, 3]}], "rate": 0.4}
    robot = {"start": [-4, 0, 0], "goal": [2.5, 0], "radius": 0.3, "max_acceleration": 1.5}
    crowd = {"model": model, "sources": [source], "warm_up": 10}
    return {"time_limit": 40, "world": {"polygons": jambs}, "robot": robot, "crowd": crowd}


def drive_through(simulation: Simulation) -> Iterator[None]:
    """Straight on at 0.7 m/s, but stop while anyone is in the way within 1 m. Yields after each tick."""
    while simulation.outcome is None:
        assert simulation.robot
        (ahead, aside), reach = (
            (simulation.people.positions - simulation.robot.pose[:2]).T,
            simulation.people.radii + 0.35,
        )
        simulation.step(Command(0.0 if ((ahead > 0) & (ahead < reach + 1) & (abs(aside) < reach)).any() else 0.7))
        yield


def _door_row(width: float, model: str, seeds: range) -> list[Any]:
    outcomes, times, shared = [], [], 0
    for seed in seeds:
        simulation, is_shared = Simulation(load_scenario(door(width, model)), seed), False
        for _ in drive_through(simulation):
            x, y = np.abs(simulation.bodies()[:, :2]).T
            in_door = (x < 0.5) & (y < width / 2)
            is_shared |= bool(in_door[-1] and in_door[:-1].any())
        outcomes.append(simulation.outcome)
        times.append(simulation.time)
        shared += is_shared
    counts = [outcomes.count(each) for each in ("success", "collision", "timeout")]
    return [f"{width:g} m, {model}", *counts, shared, f"{np.median(times):.1f}"]


def doors(seeds: range) -> None:
    rows = [_door_row(width, model, seeds) for width in sized((0.9, 1.4), (0.9,)) for model in MODELS[: sized(3, 1)]]
    titles = ["Door and crowd", "Through", "Collision", "Timeout", "In the door with someone", "Median time (s)"]
    show(f"A robot against a stream at a door, in {len(seeds)} runs", titles, rows)


def contacts(seeds: range) -> None:
    rows = []
    for model in MODELS[: sized(3, 1)]:
        for attitude in ("attentive", "absorbed", "distracted"):
            crowd = {"model": model, "attitude": attitude}
            hits = [sum(is_hit(crowd, *approach, seed) for seed in seeds) for approach in APPROACHES.values()]
            rows.append([f"{model}, {attitude}", *hits])
    show(f"Contacts with a blind robot, in {len(seeds)} meetings", ["People", *APPROACHES], rows)


def main() -> None:
    with optional("NavWareSet"):
        titles = ["People", "Closest approach (m): p10 / median / p90", "ADE (m)", "Touch the robot"]
        show("NavWareSet, held out", titles, _acted_rows(runs.HELD_OUT, list(CROWDS)[: sized(None, 1)]))
        show("NavWareSet, fitted", titles, _acted_rows(runs.FITTED, ["calibrated"]))
    contacts(range(sized(100, 1)))
    doors(range(sized(30, 1)))
