"""Planning with the flow: den520d's corridors, ATC's unwalked space, and head-on encounters with a learned map."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from benchmarks.common import TUNING_SEED, data_folder, show, sized, summaries, work_folder
from benchmarks.flow import batch
from dynosim import Episode, FlowMap, GridPlanner, load_scenario, read_map, read_trajectories
from dynosim.core.errors import InputError
from dynosim.sim.scenarios.loading import ScenarioLike

# The robot drives round the block, with the streams, and keeps what its own tracker saw.
LEARNING = {
    "robot.waypoints": [[-9, -3.5], [9, -3.5], [9, 3.5]],
    "robot.goal": [-9, 3.5],
    "robot.loop": True,
    "time_limit": sized(90, 1),
}
STREAM: tuple[dict[str, Any], ...] = {"x": 15, "y": [-0.3, 2.4]}, {"x": -15, "y": [-2.4, -0.8]}
# One wide corridor with a lane each way. The straight line to the goal lies in the oncoming one.
LANES = {
    "name": "lanes",
    "world": {"walls": [[-15, -3, 15, -3], [-15, 3, 15, 3]]},
    "robot": {"start": [-10, 1, 0], "goal": [10, 1], "max_speed": 1.3, "max_turn_rate": 1.5},
    "crowd": {
        "count": 8,
        "routes": [
            {"start": {**s, "x": [-12, 12]}, "waypoints": [{**s, "x": -s["x"]}], "then": "leave"} for s in STREAM
        ],
        "sources": [{"start": s, "waypoints": [{**s, "x": -s["x"]}], "rate": 0.35} for s in STREAM],
    },
}


def corridors() -> None:
    data, flow, rows = data_folder() / "den520d", FlowMap(), []
    for side in ("before", "after"):
        for path in sorted(data.glob(f"{side}/*.csv"))[: sized(None, 1)]:
            flow.fit(*batch(path))
        for cost in ("upstream", "cliff"):
            route = GridPlanner(read_map(data / "map.yaml"), flow=flow, flow_cost=cost).plan((25.5, 74.5), (80.5, 24.5))
            y = route.path[route.path[:, 0] == 45.5, 1][0]  # the island between the corridors lies at y = 70
            rows.append([f"{side}, {cost}", "upper" if y > 70 else "lower", route.length])
    show("den520d, from (25.5, 74.5) to (80.5, 24.5)", ["The reversal, cost", "Corridor", "Length (m)"], rows)


def unwalked() -> None:
    """Between the two ends of people's tracks in a test hour. Walked means in a cell with a training sample."""
    data, rows = data_folder() / "atc", []
    tracks, occupancy = read_trajectories(data / "16_test.csv"), read_map(data / "map.yaml")
    walks = [tracks.positions[tracks.ids == person][[0, -1]] for person in np.unique(tracks.ids)]
    walks = [ends for ends in walks if math.dist(*ends) > 30][: sized(20, 1)]
    flow = FlowMap()
    for path in sorted(data.glob("*_train.csv"))[sized(0, -1) :]:
        flow.fit(*batch(path))
    for cost in sized((None, "upstream", "cliff", "intensity"), ("upstream",)):
        planner, paths = GridPlanner(occupancy, flow=flow, flow_cost=cost) if cost else GridPlanner(occupancy), []
        for ends in walks:
            with suppress(InputError):  # the scanned map has a speck where the track ends
                paths.append(planner.plan(*ends).path)
        shares = [1 - flow.predict(path, *np.ones((3, len(path)))).covered.mean() for path in paths]
        rows.append([cost or "no flow map", len(paths), float(np.mean(shares)), float(np.max(shares))])
    show("The share of a route on ATC where nobody has walked", ["Cost", "Routes", "Mean", "Worst"], rows)


def encounters(
    scenario: ScenarioLike, learning: dict[str, Any], conditions: dict[str, Any], episodes: int, seed: int = 0
) -> None:
    name, rows = load_scenario(scenario).name, []
    if not (path := work_folder("flow") / f"{name}.npz").exists():
        learner = Episode(load_scenario(scenario, learning | {"flow.learn": True}), seed=TUNING_SEED)
        learner.run()
        assert learner.flow is not None
        learner.flow.save(path)
    for label, changes in {"no map": {"flow.map": None}, **conditions}.items():
        changes = {"flow.map": str(path), "flow.learn": False} | changes | sized({}, {"time_limit": 1})
        (row,) = summaries(scenario, overrides=changes, episodes=episodes, seed=seed)
        rows.append(
            [label, *(row[key] for key in ("head_on_encounters", "success", "time", "people_delay", "tick_ms"))]
        )
    titles = ["", "Head-on encounters", "Success", "Time (s)", "People's delay (s)", "Tick (ms)"]
    show(f"{name}, {episodes} seeds", titles, rows)


def main() -> None:
    corridors()
    unwalked()
    encounters("two-corridors", LEARNING, {"a learned map": {}}, sized(30, 1))
    local = {"planners.route.flow_weight": 0}
    conditions = {"the MPC's cost alone": local, "with A*'s cost": {}}
    learning = {"robot.start": [-10, -1.5], "robot.goal": [10, -1.5], "robot.loop": True} | sized({}, {"time_limit": 1})
    encounters(LANES, learning, conditions, sized(20, 1))
