"""HSFM: against pyminisim's traces, in jams and traps, and for speed beside JuPedSim."""

import csv
import math
from itertools import groupby
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.common import data_folder, optional, peer, show, sized
from dynosim import load_scenario
from dynosim.sim.simulation import Simulation

ROOM: list[list[float]] = [[0, 0, 15, 0], [0, 15, 15, 15], [0, 0, 0, 15], [15, 0, 15, 6.9], [15, 8.1, 15, 15]]
# Walls, people, where they start, their goal, and the x beyond which they are out.
ESCAPES: dict[str, tuple[list[list[float]], int, dict[str, list[int]], list[float], int]] = {
    "1.2 m door": (ROOM, 200, {"x": [0, 15], "y": [0, 15]}, [25, 7.5], 15),
    "U shape": ([[0, 3, 6, 3], [6, 3, 6, -3], [6, -3, 0, -3]], 20, {"x": [1, 6], "y": [-3, 3]}, [12, 0], 6),
    "L shape": ([[0, 3, 6, 3], [6, 3, 6, -3]], 20, {"x": [1, 6], "y": [-3, 3]}, [12, 8], 6),
}


def distances_from_pyminisim(data: Path) -> dict[str, float]:
    with (data / "episodes/hsfm_pyminisim.csv").open() as file:
        rows = list(csv.DictReader(file))
    distances = {}
    for case, group in groupby(rows, key=lambda row: row["case"]):
        table = np.array(
            [[float(row[key]) for key in ("time", "x", "y", "theta", "goal_x", "goal_y", "speed")] for row in group]
        )
        people = [
            {"start": row[1:4], "waypoints": [row[4:6]], "speed": row[6]} for row in table[table[:, 0] == 0].tolist()
        ]
        crowd, worst = Simulation(load_scenario({"crowd": {"people": people}}), 0).crowd, 0.0
        for time in np.unique(table[:, 0]):
            worst = max(worst, np.hypot(*(table[table[:, 0] == time, 1:3] - crowd.people.positions).T).max())
            crowd.step()
        distances[case] = float(worst)
    return distances


def escape(name: str, seed: int) -> tuple[float, int, float]:
    """Seconds until all are out, wall crossings, and the top speed at any physics step."""
    walls, count, start, goal, out = ESCAPES[name]
    scenario = {
        "world": {"walls": walls},
        "crowd": {"count": count, "routes": [{"start": start, "waypoints": [goal]}]},
    }
    crowd, crossings, fastest = Simulation(load_scenario(scenario), seed).crowd, 0, 0.0
    for tick in range(1, 6000):
        path = np.concatenate([crowd.people.positions[None], crowd.step().positions]) @ np.array([1, 1j])
        fastest = max(fastest, np.abs(np.diff(path, axis=0)).max() * 100)
        for x1, y1, x2, y2 in walls:
            local = (path - complex(x1, y1)) / complex(x2 - x1, y2 - y1)  # the wall runs from 0 to 1
            crossings += int(((local.imag[1:] * local.imag[:-1] < 0) & (np.abs(local.real[1:] - 0.5) < 0.5)).sum())
        if (path[-1].real > out).all():
            return tick / 10, crossings, float(fastest)
    return math.inf, crossings, float(fastest)


def step_times(count: int) -> tuple[float, float]:
    """Microseconds per 0.01 s step, ours and JuPedSim's, for the same people in the same walled square.

    Ours is the crowd's whole tick over ten, routing and decisions included. The best of five rounds counts.
    """
    side = max(10.0, math.sqrt(3 * count))
    corners = [(0, 0), (side, 0), (side, side), (0, side)]
    walls = [[*corners[k - 1], *corners[k]] for k in range(4)]
    ours, theirs, ticks = [], [], 50 if count <= 1000 else 20
    for seed in range(sized(5, 1)):
        crowd = Simulation(load_scenario({"world": {"walls": walls}, "crowd": {"count": count}}), seed).crowd
        other = _jupedsim(corners, crowd.people)
        crowd.step()
        started = perf_counter()
        for _ in range(ticks):
            crowd.step()
        ours.append((perf_counter() - started) / ticks * 1e5)
        if count <= 1000:
            started = perf_counter()
            other.iterate(200)
            theirs.append((perf_counter() - started) / 200 * 1e6)
    return min(ours), min(theirs, default=math.nan)


def _jupedsim(corners: list[tuple[float, float]], people: Any) -> Any:
    jupedsim = peer("jupedsim")

    simulation = jupedsim.Simulation(model=jupedsim.SocialForceModel(), geometry=corners, dt=0.01)
    for position, goal in zip(people.positions[:1000].tolist(), people.goals.tolist(), strict=False):
        stage = simulation.add_waypoint_stage(tuple(goal), 0.3)
        journey = simulation.add_journey(jupedsim.JourneyDescription([stage]))
        simulation.add_agent(
            jupedsim.SocialForceModelAgentParameters(
                position=tuple(position),
                orientation=(1, 0),
                journey_id=journey,
                stage_id=stage,
                desired_speed=1.15,
            )
        )
    return simulation


def main() -> None:
    with optional("the comparison with pyminisim"):
        show(
            "HSFM against pyminisim", ["Case", "Largest distance (m)"], distances_from_pyminisim(data_folder()).items()
        )
    seeds, names = range(sized(5, 1)), sized(list(ESCAPES), ["U shape"])
    rows = [(name, *map(max, zip(*(escape(name, seed) for seed in seeds), strict=True))) for name in names]
    show(
        f"Getting out, worst of {len(seeds)} seeds",
        ["Place", "All out after (s)", "Wall crossings", "Top speed (m/s)"],
        rows,
    )
    times = {count: step_times(count) for count in sized([15, 100, 1000, 10_000], [15, 100])}
    rows = [(count, ours, theirs, theirs / ours) for count, (ours, theirs) in times.items()]
    show("One physics step", ["People", "dynosim (µs)", "JuPedSim (µs)", "Ratio"], rows)
    fewer, most = list(times)[-2:]
    print(f"{most:,} people cost {times[most][0] / times[fewer][0]:.1f} times {fewer:,}.")
