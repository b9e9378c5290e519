"""One robot's part in the closed loop: its sensors, its mind, and its result."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from dynosim.core.clock import StageClock
from dynosim.core.records import Manipulation, Plan
from dynosim.planners.base import Planner
from dynosim.scene.sentences import SentenceResult
from dynosim.sim.briefing import load_mind
from dynosim.sim.causes.diagnosis import Cause, diagnose
from dynosim.sim.causes.evidence import LOOKBACK, Ending
from dynosim.sim.frames import STAGES, Frame, with_robots_as_people
from dynosim.sim.results import Result, Tally
from dynosim.sim.robots import SimulatedRobot
from dynosim.sim.sensing import Sensing
from dynosim.sim.simulation import Simulation


class Pilot:
    """Once its robot has ended it goes on sensing and estimating, but plans nothing and adds nothing to the result."""

    def __init__(self, simulation: Simulation, robot: SimulatedRobot, planner: type[Planner] | None) -> None:
        self._simulation, self.robot, self.scenario = simulation, robot, robot.scenario
        self.sensing = Sensing(simulation, robot.seed, robot.number)
        self.mind = load_mind(self.scenario, start=robot.state.pose, seed=robot.seed, planner=planner)
        if len(robot.stops):
            self.mind.set_goal(robot.stops[-1], waypoints=robot.stops[:-1], loop=robot.settings.loop)
        self.replies: tuple[SentenceResult, ...] = ()  # to the sentences of the last observation
        self.manipulation: Manipulation | None = None
        self._recent: deque[Frame] = deque(maxlen=math.ceil(LOOKBACK / self.scenario.dt) + 1)
        self._tally = Tally(robot.settings, self.scenario.dt)

    def perceive(self, *, plan: bool) -> Frame:
        """Sense and decide."""
        mind, clock, frame = self.mind, StageClock(), true_frame(self._simulation, self.robot)
        observation = self.sensing.observe()
        clock.lap("sensors")
        plan = plan and self.robot.outcome is None
        decision = mind.step(observation, plan=plan)
        self.replies, self.manipulation = decision.replies, None if self.robot.outcome else decision.manipulation
        return replace(
            frame,
            stage_ms=frame.stage_ms | clock.stage_ms | decision.stage_ms,
            observation=observation,
            belief=decision.belief,
            goal=decision.goal,
            route=decision.route,
            plan=decision.plan if plan and decision.route is not None else None,
            flow=mind.flow.lookup() if mind.flow is not None else None,
            obstacles=mind.context.world.obstacles if len(mind.context.world.obstacles) else None,
            scene=mind.scene_updater.snapshot if mind.scene_updater else None,
        )

    def finish(self, frame: Frame, plan: Plan | None, stage_ms: Mapping[str, float]) -> Frame:
        """The frame with what the robot has done since, which counts towards the result."""
        motion = self.robot.state.motion if self._simulation.time > frame.time else frame.motion
        frame = replace(frame, plan=plan, stage_ms={**frame.stage_ms, **stage_ms}, motion=motion)
        if frame.time <= self.robot.end_time:
            self._tally.add(frame)
            self._recent.append(frame)
        return frame

    def result(self, seed: int) -> Result:
        """How it went for this robot, which has ended."""
        robot, mind, contacts = self.robot, self.mind, self.robot.contacts
        assert robot.outcome
        gap, changes = min(contacts.person_gap, contacts.wall_gap, contacts.robot_gap), []
        if mind.scene_updater is not None:
            changes = [change.model_dump(mode="json") for change in mind.scene_updater.changes]
        return replace(
            self._tally.result(self.scenario, seed, robot.outcome, robot.end_time, self._simulation.crowd.stuck),
            collided_with=contacts.collision,
            min_clearance=gap if math.isfinite(gap) else None,
            at_fault=contacts.at_fault,
            safety=mind.controller.safety,
            appearances=contacts.appearances,
            tracker_failures=mind.estimator.failures,
            scene_error=self._tally.scene_error if mind.scene else None,
            changes=changes,
            cause=self.cause,
            near_misses=contacts.near_misses,
        )

    @cached_property
    def cause(self) -> Cause | None:
        """Why it collided or timed out. Read it only once the robot has ended."""
        scenario, robot, frames = self.scenario, self.robot, list(self._recent)
        if robot.outcome is None or not frames:
            return None
        if frames[-1].time < robot.end_time:  # the caller has not asked for the last frame
            frames.append(true_frame(self._simulation, robot))
        goal, safety = robot.stops[-1] if len(robot.stops) else self.mind.goal, self.mind.controller.safety
        frames, floor_plan = list(map(with_robots_as_people, frames)), self._simulation.floor_plan
        ending = Ending(frames, scenario.dt, robot.settings, scenario.sensors, floor_plan, goal, safety)
        diagnosis = diagnose(ending, robot.outcome, robot.contacts.collision)
        return diagnosis.cause if diagnosis else None


def true_frame(simulation: Simulation, robot: SimulatedRobot | None = None, **sensed: Any) -> Frame:
    """The true state now, and of what a robot has sensed only the fields given."""
    return Frame(
        simulation.time,
        simulation.people,
        dict.fromkeys(STAGES, 0.0),
        robot.state if robot else None,
        objects=simulation.objects,
        number=robot.number if robot else 0,
        outcome=robot.outcome if robot else simulation.outcome,
        robot_discs=simulation.robots_besides(robot.number) if robot else None,
        doors_open=simulation.doors.is_open if len(simulation.doors.is_open) else None,
        **sensed,
    )
