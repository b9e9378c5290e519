"""Short drives in a simulated room, so that no code is compiled or loaded while a real robot moves."""

import warnings
from itertools import islice
from typing import Any

import numpy as np

from dynosim.core.errors import DynosimWarning
from dynosim.core.records import Command
from dynosim.core.robot import RobotModel
from dynosim.mind.settings import MindSettings
from dynosim.planners.base import Planner
from dynosim.planners.routes.flow_router import FlowRouter
from dynosim.sim.episode import Episode
from dynosim.sim.scenarios.scenario import Scenario

# A room with one inner wall, and the start and end of two people's walks. In metres, for a robot of radius 0.35 m.
_WALLS = np.array([[-3, -5, 9, -5], [9, -5, 9, 5], [9, 5, -3, 5], [-3, 5, -3, -5], [5, -1, 5, 1]])
_WALKS = np.array([[[3, 2], [-2, 2]], [[3, -2], [-2, -2]]])
_TICKS = 20  # among people; trades start-up time against the code that is reached
_LOOP_TICKS = 100  # of 0.4 s each: three laps, so that a loop is closed


def warm_up(scenario: Scenario) -> None:
    assert scenario.robot
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynosimWarning)
        _drive_among_people(scenario, scenario.robot.model_dump(include={*RobotModel.model_fields, "knows_floor_plan"}))
        if not scenario.robot.knows_floor_plan:
            _drive_a_loop()


def _drive_among_people(scenario: Scenario, body: dict[str, Any]) -> None:
    """Drive with the scenario's own robot, sensors, prior and planner, towards a crate and a wall."""
    scale = max(body["radius"] / 0.35, 1.0)
    crate = {"label": "crate", "position": [2 * scale, 0.3], "size": [0.6, 0.6, 0.6]}
    walkers = [{"start": start, "waypoints": [end]} for start, end in (scale * _WALKS).tolist()]
    room = scenario.model_dump(include=set(MindSettings.model_fields) - {"scene"}) | {
        "world": {"walls": (scale * _WALLS).tolist(), "events": [{"time": 0, "add": crate}]},
        "robot": body | {"start": [0, 0, 0], "goal": [7 * scale, 0]},
    }
    # A person very near the robot is handled by separate code. Only the oracle reports that person in the first tick.
    bystander = {"start": [0, body["radius"] + 0.35], "radius": 0.3}
    Episode(room | {"perception": "oracle", "crowd": {"people": [bystander]}}).step()
    episode = Episode(room | {"crowd": {"people": walkers}})
    assert episode.mind
    for _ in islice(episode, _TICKS):
        pass
    episode.mind.occupancy()
    FlowRouter(episode.mind.context).route(np.zeros(2), np.array([7 * scale, 0]))


def _drive_a_loop() -> None:
    """Drive in circles to reach the loop closure code, which runs only after a long distance."""
    robot = {"start": [0, -2, 0], "knows_floor_plan": False}
    room = {"dt": 0.4, "prior": "cvm", "world": {"walls": _WALLS.tolist()}, "robot": robot, "crowd": {"count": 0}}
    episode = Episode(room, planner=Planner)
    assert episode.mind
    for _ in range(_LOOP_TICKS):
        if not episode.finished:
            episode.step(Command(1.0, 0.5))
    episode.mind.occupancy()
