"""NavWareSet's meetings of a person and a robot, acted again, and which scenes the fit may see."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import data_folder
from dynosim import Command, load_scenario
from dynosim.agents.bodies import RobotSweep
from dynosim.core.arrays import Floats
from dynosim.core.records import RobotState
from dynosim.sim.simulation import Simulation
from dynosim.training.calibration.clips import DT, Clip

# The split was fixed before the first fit. Each part has both robots, and a robot that gives way and one that does not.
FITTED = {"head on": (1, 21), "crossing": (12, 19)}
HELD_OUT = {"head on": (8, 15), "crossing": (5, 25)}

ROBOT_RADIUS = 0.22  # metres
_BEFORE, _AFTER = 30, 20  # ticks around the closest approach
_FIRST_TICKS = 3  # over which the first velocity is measured, since positions are rounded to a centimetre


class Meeting(NamedTuple):
    person: Floats  # (ticks, 2)
    robot: Floats  # (ticks, 2)


@cache
def meetings(scene: int) -> list[Meeting]:
    """One for each file of the scene that holds the whole interval around the closest approach."""
    found = []
    for path in sorted((data_folder() / "navware" / f"{scene:02d}_poses").glob("*.csv")):
        rows = np.genfromtxt(path, delimiter=",", names=True)
        rows = rows[np.isfinite(rows["x"] + rows["robot_x"])]
        times = (rows["timestamp"] - rows["timestamp"][0]) * 1e-9
        grid = np.arange(0, times[-1], DT)
        poses = np.column_stack([np.interp(grid, times, rows[name]) for name in ("x", "y", "robot_x", "robot_y")])
        closest = int(np.hypot(*(poses[:, :2] - poses[:, 2:]).T).argmin())
        if _BEFORE <= closest < len(poses) - _AFTER:
            found.append(Meeting(*np.hsplit(poses[closest - _BEFORE : closest + _AFTER + 1], 2)))
    return found


def act(meeting: Meeting, crowd: Mapping[str, Any], seed: int) -> tuple[Floats, float]:
    """The simulated person's path and radius. They have the true start, first velocity and mean pace."""
    real, trip = meeting.person, meeting.person[-1] - meeting.person[0]
    person = {
        "start": real[0].tolist(),
        "velocity": ((real[_FIRST_TICKS] - real[0]) / (_FIRST_TICKS * DT)).tolist(),
        "speed": float(Clip(real[:, None]).mean_speeds[0]),
        "waypoints": [(real[-1] + 3 * trip / np.linalg.norm(trip)).tolist()],
    }
    simulated = Simulation(load_scenario({"crowd": {**crowd, "people": [person]}}), seed).crowd
    path, shares = [real[0]], np.linspace(0, 1, 11)[:, None]
    for here, step in zip(meeting.robot, np.diff(meeting.robot, axis=0), strict=False):
        state = RobotState(np.array([*here, np.arctan2(step[1], step[0])]), step / DT, Command(), ROBOT_RADIUS)
        simulated.step([RobotSweep(state, np.hstack([here + shares * step, np.tile(step / DT, (len(shares), 1))]))])
        path.append(simulated.people.positions[0])
    return np.array(path), float(simulated.people.radii[0])


def closest_approach(person: Floats, robot: Floats) -> float:
    return float(np.hypot(*(person - robot).T).min())


class Acted(NamedTuple):
    """One entry for each meeting and seed."""

    closest: Floats  # metres between centres
    ade: Floats
    touches: Floats


def act_all(cases: Sequence[Meeting], crowd: Mapping[str, Any], first_seed: int, repeats: int) -> Acted:
    rows = []
    for seed, meeting in enumerate(list(cases) * repeats, first_seed):
        path, radius = act(meeting, crowd, seed)
        closest = closest_approach(path, meeting.robot)
        rows.append((closest, np.hypot(*(path - meeting.person).T).mean(), closest < radius + ROBOT_RADIUS))
    return Acted(*np.array(rows).T)
