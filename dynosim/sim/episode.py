"""The closed loop: sense, decide, move."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from dynosim.control.controller import checked_plan
from dynosim.core.arrays import Floats
from dynosim.core.clock import StageClock
from dynosim.core.errors import DynosimError, warn
from dynosim.core.optional import optional_module
from dynosim.core.records import Command, Manipulation
from dynosim.flow.flow_map import FlowMap
from dynosim.mind.mind import Mind
from dynosim.planners.base import Planner
from dynosim.planners.registry import planner_class
from dynosim.scene.graph import SceneGraph
from dynosim.sim.briefing import load_mind
from dynosim.sim.causes.diagnosis import Cause, diagnose
from dynosim.sim.causes.evidence import LOOKBACK, Ending
from dynosim.sim.frames import STAGES, Frame, History, Intervention
from dynosim.sim.results import Result, Tally
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario, with_layout
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.sensing import Sensing
from dynosim.sim.simulation import Simulation


class Episode:
    """One run of a scenario. Iterate over it for its frames, or call `run` for its result.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        seed: The same seed gives the same episode.
        planner: A name or a class, in place of the scenario's.
        prior: A name, a model file or a class, in place of the scenario's.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        seed: int = 0,
        planner: str | type[Planner] | None = None,
        prior: str | type | None = None,
    ) -> None:
        names = {"planner": planner.__name__ if isinstance(planner, type) else planner, "prior": prior}
        self.scenario = with_layout(load_scenario(scenario, {key: name for key, name in names.items() if name}), seed)
        self.seed = seed
        self.simulation = simulation = Simulation(self.scenario, seed)
        self.mind: Mind | None = None
        if simulation.robot is not None and self.scenario.robot is not None:
            self._sensing = Sensing(simulation, seed)
            kind = planner if isinstance(planner, type) else None
            self.mind = load_mind(self.scenario, start=simulation.robot.pose, seed=seed, planner=kind)
            if len(simulation.stops):
                self.mind.set_goal(simulation.stops[-1], waypoints=simulation.stops[:-1], loop=self.scenario.robot.loop)
        elif not isinstance(planner, type):
            planner_class(self.scenario.planner)  # a misspelt name is an error even with no robot to plan for
        self.interventions: list[Intervention] = []  # since the last frame, which the next one will carry
        self.finished = False
        self._manipulation: Manipulation | None = None
        self.history = History()
        self._recent: deque[Frame] = deque(maxlen=math.ceil(LOOKBACK / self.scenario.dt) + 1)
        self._tally = Tally(self.scenario.robot, self.scenario.dt)

    @property
    def planner(self) -> Planner | None:
        """The robot's local planner."""
        return self.mind.planner if self.mind else None

    @planner.setter
    def planner(self, planner: Planner) -> None:
        if self.mind is not None:
            self.mind.planner = planner
            if not hasattr(planner, "context"):
                planner.context = self.mind.context
            if planner.context.world is not self.mind.context.world:
                planner.set_world(self.mind.context.world)

    @property
    def flow(self) -> FlowMap | None:
        """The robot's current flow map."""
        return self.mind.flow if self.mind else None

    @property
    def scene(self) -> SceneGraph | None:
        """The robot's current scene graph."""
        return self.mind.scene if self.mind else None

    def __iter__(self) -> Iterator[Frame]:
        while not self.finished:
            yield self.step()

    def run(self) -> Result:
        """Step to the end, and return the result."""
        for _ in self:
            pass
        return self.result()

    def step(self, command: Command | None = None) -> Frame:
        """One tick: sense, decide, move. A `command` takes the place of the planner's, and is not filtered."""
        return self.act(self.perceive(plan=command is None), command)

    def perceive(self, *, plan: bool = True) -> Frame:
        """The first half of `step`: sense and decide. Look at the frame, then hand it to `act`."""
        if self.finished:
            raise DynosimError("the episode is over; make a new one")
        simulation, mind, clock = self.simulation, self.mind, StageClock()
        self.finished = simulation.outcome is not None
        frame = self._true_frame()
        if mind is None:
            return frame
        observation = self._sensing.observe()
        clock.lap("sensors")
        plan = plan and not self.finished
        decision = mind.step(observation, plan=plan)
        for sentence, told in zip(observation.sentences, decision.replies, strict=True):
            self.interventions.append(Intervention("said", sentence, told.summary))
        self._manipulation = decision.manipulation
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

    def act(self, frame: Frame, command: Command | None = None) -> Frame:
        """The second half of `step`: move by the frame's plan, or by `command`. Returns the finished frame."""
        simulation, clock = self.simulation, StageClock()
        if command is not None and self.mind is not None:
            frame = replace(frame, plan=checked_plan(command))
        if not self.finished:
            if self._manipulation is not None:
                simulation.manipulate(self._manipulation)
            simulation.step(frame.plan.command if frame.plan else Command())
            clock.lap("crowd")
            motion = simulation.robot.motion if simulation.robot else Command()
            frame = replace(frame, stage_ms=frame.stage_ms | clock.stage_ms, motion=motion)
        if self.interventions:
            frame, self.interventions = replace(frame, interventions=tuple(self.interventions)), []
        if self.finished and simulation.crowd.stuck:
            warn(f"{simulation.crowd.stuck} of the people are stuck; look for a gap that is too narrow, or blocked")
        self._tally.add(frame)
        self.history.add(frame)
        self._recent.append(frame)
        return frame

    def to_pandas(self) -> Any:
        """The truth as a `pandas.DataFrame`, with a row for each agent at each tick. It runs the episode to its end."""
        from dynosim.formats.tracks.datasets import (
            EPISODE_COLUMNS,  # Arrow is slow to import
            EpisodeTableWriter,
        )
        from dynosim.sim.frames import add_frame

        pandas, rows = optional_module("pandas", "a data frame"), list[list[Any]]()
        table = EpisodeTableWriter(rows.append)
        if self.history.stride > 1:
            warn(f"this long episode has kept one tick in {self.history.stride}; call to_pandas() before running it")
        for frame in chain(self.history.frames, self):
            add_frame(table, self.simulation.landmarks, frame)
        return pandas.DataFrame(rows, columns=EPISODE_COLUMNS).drop(columns="episode")

    def stop(self) -> None:
        """End it here, as `stopped`. The next step gives the last frame."""
        self.simulation.outcome = self.simulation.outcome or "stopped"

    def attention(self) -> Floats:
        """At the last frame: rows of who attends, to whom and how much, by rows of the belief. The robot comes last."""
        return self.mind.estimator.forecaster.attention() if self.mind else np.empty((0, 3))

    def result(self) -> Result:
        """How the episode went, once it has ended."""
        simulation, tally = self.simulation, self._tally
        if simulation.outcome is None:
            raise DynosimError("the episode is still running; call run(), or step it to its end")
        gap = min(simulation.contacts.person_gap, simulation.contacts.wall_gap)
        tick_ms, stage_ms = tally.timings()
        return Result(
            scenario=self.scenario.name,
            seed=self.seed,
            planner=self.scenario.planner,
            prior=self.scenario.prior,
            outcome=simulation.outcome,
            time=simulation.time,
            collided_with=simulation.contacts.collision,
            min_clearance=gap if math.isfinite(gap) else None,
            at_fault=simulation.contacts.at_fault,
            safety=self.mind is not None and self.mind.controller.safety,
            stuck_people=simulation.crowd.stuck,
            appearances=simulation.contacts.appearances,
            robot_rmse=tally.robot_error.value,
            people_rmse=tally.people_error.value,
            unsafe_ticks=tally.unsafe_ticks,
            solver_failures=tally.solver_failures,
            tracker_failures=self.mind.estimator.failures if self.mind else 0,
            tick_ms=tick_ms,
            stage_ms=stage_ms,
            scene_error=tally.scene_error if self.scene else None,
            changes=[change.model_dump(mode="json") for change in self.mind.scene_updater.changes]
            if self.mind and self.mind.scene_updater
            else [],
            cause=self._cause,
            near_misses=simulation.contacts.near_misses if simulation.robot else None,
            **(tally.driving.figures() if tally.driving else {}),
        )

    def _true_frame(self) -> Frame:
        simulation = self.simulation
        return Frame(
            simulation.time, simulation.people, dict.fromkeys(STAGES, 0.0), simulation.robot, objects=simulation.objects
        )

    @cached_property
    def _cause(self) -> Cause | None:
        scenario, simulation, frames = self.scenario, self.simulation, list(self._recent)
        if scenario.robot is None or self.mind is None or simulation.outcome is None or not frames:
            return None
        if frames[-1].time < simulation.time:  # the caller has not asked for the last frame
            frames.append(self._true_frame())
        goal, safety = simulation.stops[-1] if len(simulation.stops) else self.mind.goal, self.mind.controller.safety
        ending = Ending(frames, scenario.dt, scenario.robot, scenario.sensors, simulation.floor_plan, goal, safety)
        diagnosis = diagnose(ending, simulation.outcome, simulation.contacts.collision)
        return diagnosis.cause if diagnosis else None


def run(
    scenario: ScenarioLike,
    *,
    seed: int = 0,
    planner: str | type[Planner] | None = None,
    prior: str | type | None = None,
) -> Result:
    """Run one episode to its end, and return its `Result`. The arguments are those of `Episode`."""
    return Episode(scenario, seed=seed, planner=planner, prior=prior).run()


def check_scenario(scenario: Scenario, seed: int) -> None:
    """Raise any error that would stop an episode from starting, without running the planner's code."""
    planner_class(scenario.planner)
    Episode(scenario, seed=seed, planner=Planner)
