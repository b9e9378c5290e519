"""The truth half of a tick: the crowd, the robot's body, and how the episode ends."""

import math
from typing import Literal

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel, RobotSweep
from dynosim.agents.crowd import Crowd, SimulatedCrowd
from dynosim.agents.replay import ReplayedCrowd
from dynosim.agents.robot import at_rest, move
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.plugins import load_class
from dynosim.core.records import Command, People, RobotState
from dynosim.sim import assets
from dynosim.sim.collisions import ContactMonitor
from dynosim.sim.mission import draw_mission
from dynosim.sim.scenario import Scenario

Outcome = Literal["success", "collision", "timeout", "done"]

CROWD_MODELS = {
    "hsfm": "dynosim.agents.hsfm:Hsfm",
    "orca": "dynosim.agents.orca:OrcaCrowd",
    "learned": "dynosim.sim.learned_crowd:LearnedCrowd",
    "pyminisim": "dynosim.agents.pyminisim_adapter:PyminisimCrowd",
}
_WAYPOINT_SLACK = 1.5  # metres: nothing tells the robot that drift made it miss a waypoint


class Simulation:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self.world = assets.world_for(scenario.world)
        self.landmarks = np.array(scenario.world.landmarks, dtype=float).reshape(-1, 2)
        self.tick = 0
        self.outcome: Outcome | None = None
        self.robot: RobotState | None = None
        self.stops: Floats = np.empty((0, 2))
        self.contacts = ContactMonitor(self.world.walls, scenario.robot.radius if scenario.robot else 0.0)
        self._stops_passed = 0
        self._last_tick = math.ceil(scenario.time_limit / scenario.dt - 1e-9)
        if scenario.robot is not None:
            router = assets.router_for(self.world, scenario.robot.radius)
            mission = draw_mission(scenario.robot, self.world, router, seeds.stream(seed, "robot"))
            self.robot, self.stops = at_rest(mission.start, scenario.robot.radius), mission.stops
        self.crowd = self._make_crowd(seed)

    @property
    def time(self) -> float:
        return round(self.tick * self.scenario.dt, 9)

    @property
    def people(self) -> People:
        return self.crowd.people

    def step(self, command: Command) -> None:
        """Advance one tick. The robot follows `command` as far as its limits let it."""
        scenario, body, before = self.scenario, self.scenario.robot, self.robot
        if body is None or before is None:
            self.crowd.step(None)
        else:
            motion = body.limited(command, before.motion, scenario.dt)
            self.robot, states = move(before, motion, scenario.dt, scenario.substeps)
            self.contacts.check(states[1:], self.crowd.step(RobotSweep(before, states) if body.visible else None))
        self.tick += 1
        self.outcome = self._judge()

    def _judge(self) -> Outcome | None:
        body = self.scenario.robot
        if self.contacts.collision:
            return "collision"
        if body is None or self.robot is None or body.goal is None or body.loop:
            return "done" if self.tick >= self._last_tick else None
        distance = math.dist(self.robot.pose[:2], self.stops[self._stops_passed])
        if self._stops_passed < len(self.stops) - 1:
            self._stops_passed += distance < body.goal_radius + _WAYPOINT_SLACK
        elif distance < body.goal_radius:
            return "success"
        return "timeout" if self.tick >= self._last_tick else None

    def _make_crowd(self, seed: int) -> Crowd:
        scenario, settings = self.scenario, self.scenario.crowd
        context = CrowdContext(settings, self.world, scenario.dt, scenario.substeps, seeds.stream(seed, "crowd"))
        if settings.tracks is not None:
            return ReplayedCrowd(
                assets.recording_for(settings, settings.tracks), context, self.robot, scenario.time_limit
            )
        model = load_class(settings.model, kind="crowd model", built_in=CROWD_MODELS, base=CrowdModel)(context)
        return SimulatedCrowd(model, assets.router_for(self.world, settings.largest_radius), self.robot, seed)
