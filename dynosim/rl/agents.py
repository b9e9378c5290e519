"""A learning robot in one episode: the stages that run for it, its observations, and its `info`."""

import math
from typing import Any

from dynosim.core.records import Command, Plan
from dynosim.planners.base import Planner
from dynosim.planners.policy.observations import ObservationSettings, Observed, Observer
from dynosim.sim.collisions import PERSONAL_SPACE, proximity
from dynosim.sim.frames import Frame
from dynosim.sim.pilot import Pilot
from dynosim.sim.robots import SimulatedRobot
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.simulation import Simulation
from dynosim.sim.true_pilot import TruePilot
from dynosim.world.footprint import gap_to_robot

Info = dict[str, Any]
ORACLE = {"perception": "oracle", "prior": "cvm"}  # the cheapest mind that has the true pose


def needs_belief(settings: ObservationSettings, scenario: Scenario) -> bool:
    """The flat `lidar` does, since its goal is relative to the estimated pose."""
    reads_it = settings.observation == "lidar" or not {"belief", "forecast"}.isdisjoint(settings.parts)
    return reads_it or bool(scenario.planners.safety)


def needs_mind_for_route(settings: ObservationSettings, scenario: Scenario) -> bool:
    """Tasks get their goals from the scene graph. The route of the flat `truth` follows all that the mind learns."""
    assert scenario.robot
    world, robot = scenario.world, scenario.robot
    is_furnished = world.objects or world.events or world.layout or world.doors
    learns = is_furnished or scenario.flow.enabled or scenario.has_scene_graph or not robot.knows_floor_plan
    return bool(robot.tasks or robot.patrol or (settings.is_flat and learns))


class Agent:
    """After each of its pilot's frames call `observe`, and before the next one `plan`."""

    def __init__(self, simulation: Simulation, robot: SimulatedRobot, settings: ObservationSettings) -> None:
        self._simulation, self.robot, scenario = simulation, robot, robot.scenario
        self._has_belief = needs_belief(settings, scenario)
        self._observer = Observer(settings, robot.settings)
        self._reads_truth = "truth" in settings.parts and scenario.perception != "oracle"
        self.pilot: Pilot | TruePilot
        if self._has_belief or needs_mind_for_route(settings, scenario):
            self.pilot = Pilot(simulation, robot, Planner)
        else:
            self.pilot = TruePilot(simulation, robot, with_scan="lidar" in settings.parts)

    def observe(self, frame: Frame) -> Observed:
        belief, pilot, truth = frame.belief, self.pilot, None
        assert belief and frame.route is not None
        if isinstance(pilot, Pilot):
            belief = pilot.mind.controller.predict(belief)  # what a `PolicyPlanner` will get
            truth = pilot.sensing.truth() if self._reads_truth else None
        return self._observer.observe(belief, frame.route, truth)

    def plan(self, frame: Frame, command: Command) -> Plan:
        if isinstance(self.pilot, TruePilot):
            return Plan(command)
        assert frame.belief and frame.route is not None
        return self.pilot.mind.controller.step(frame.belief, frame.route, command)

    def info(self, before: Frame, frame: Frame) -> Info:
        """The true figures of the step between two frames."""
        robot, state, contacts = self.robot, self.robot.state, self.robot.contacts
        assert before.robot and before.route is not None
        corner = before.route[0].tolist()
        progress = math.dist(before.robot.pose.tolist()[:2], corner) - math.dist(state.pose.tolist()[:2], corner)
        person_gap, seconds = proximity(robot.footprint, state, frame.people)
        gap = contacts.gap_to_walls(state.pose)
        if frame.robot_discs is not None:
            gap = self._lowered_by_robots(gap)
            seconds = min(seconds, proximity(robot.footprint, state, frame.robot_discs)[1])
        if frame.outcome == "collision":  # the contact may have begun and ended within the step
            person_gap = min(person_gap, contacts.person_gap) if contacts.person_gap < 0 else person_gap
            gap, seconds = min(gap, contacts.person_gap, contacts.wall_gap, contacts.robot_gap), 0.0
        info: Info = {
            "time": frame.time,
            "dt": robot.scenario.dt,
            "progress": progress,
            "clearance": min(gap, person_gap),
            "intrusion": max(PERSONAL_SPACE - person_gap, 0.0),
            "time_to_collision": seconds,
        }
        if frame.outcome is None:
            return info
        cause = None
        if self._has_belief and isinstance(self.pilot, Pilot):
            self.pilot.finish(frame, None, {})
            cause = self.pilot.cause
        ending = {"outcome": frame.outcome, "is_success": frame.outcome == "success"}
        return info | ending | {"collided_with": contacts.collision, "cause": cause}

    def _lowered_by_robots(self, gap: float) -> float:
        body, pose = self.robot.footprint, self.robot.state.pose
        for other in self._simulation.robots:
            lower_bound = math.dist(pose[:2], other.state.pose[:2]) - body.radius - other.footprint.radius
            if other is not self.robot and lower_bound < gap:
                gap = min(gap, gap_to_robot(body, pose, other.footprint, other.state.pose)[0])
        return gap
