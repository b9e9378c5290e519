"""Planning with the flow: the corridor on den520d, and head-on encounters with and without a learned map."""

import tempfile
from pathlib import Path

from benchmarks.common import TUNING_SEED, data_folder, show, summaries
from benchmarks.flow import batch
from dynosim import Episode, FlowMap, GridPlanner, load_scenario, read_map

# The robot drives round the block, with the streams, and keeps what its own tracker saw.
LEARNING = {
    "robot.waypoints": [[-9, -3.5], [9, -3.5], [9, 3.5]],
    "robot.goal": [-9, 3.5],
    "robot.loop": True,
    "time_limit": 90,
}
STREAM = {"x": 15, "y": [-0.3, 2.4]}, {"x": -15, "y": [-2.4, -0.8]}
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
        for path in sorted(data.glob(f"{side}/*.csv")):
            flow.fit(*batch(path))
        for cost in ("upstream", "cliff"):
            route = GridPlanner(read_map(data / "map.yaml"), flow=flow, flow_cost=cost).plan((25.5, 74.5), (80.5, 24.5))
            y = route.path[route.path[:, 0] == 45.5, 1][0]  # the island between the corridors lies at y = 70
            rows.append([f"{side}, {cost}", "upper" if y > 70 else "lower", route.length])
    show("den520d, from (25.5, 74.5) to (80.5, 24.5)", ["The reversal, cost", "Corridor", "Length (m)"], rows)


def encounters(scenario: object, learning: dict, conditions: dict, episodes: int, seed: int = 0) -> None:
    learner = Episode(load_scenario(scenario, learning | {"flow.learn": True}), seed=TUNING_SEED)
    learner.run()
    with tempfile.TemporaryDirectory() as folder:
        learner.flow.save(path := Path(folder) / "map.npz")
        rows = []
        for name, changes in {"no map": {"flow.map": None}, **conditions}.items():
            changes = {"flow.map": str(path), "flow.learn": False} | changes
            (row,) = summaries(scenario, overrides=changes, episodes=episodes, seed=seed)
            rows.append(
                [name, *(row[key] for key in ("head_on_encounters", "success", "time", "people_delay", "tick_ms"))]
            )
    titles = ["", "Head-on encounters", "Success", "Time (s)", "People's delay (s)", "Tick (ms)"]
    show(f"{learner.scenario.name}, {episodes} seeds", titles, rows)


def main() -> None:
    corridors()
    conditions = {"a learned map": {}}
    encounters("two-corridors", LEARNING, conditions, 30)
    local = {"planners.route.flow_weight": 0}
    conditions = {"the MPC's cost alone": local, "with A*'s cost": {}}
    encounters(LANES, {"robot.start": [-10, -1.5], "robot.goal": [10, -1.5], "robot.loop": True}, conditions, 20)
