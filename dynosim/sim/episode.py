"""The closed loop: sense, decide, move."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dynosim.control.controller import checked_plan
from dynosim.core.arrays import Floats
from dynosim.core.errors import DynosimError, InputError, warn
from dynosim.core.optional import optional_module
from dynosim.core.records import Command
from dynosim.flow.flow_map import FlowMap
from dynosim.mind.mind import Mind
from dynosim.planners.base import Planner
from dynosim.planners.registry import is_policy_file, planner_class
from dynosim.scene.graph import SceneGraph
from dynosim.sim.frames import Frame, History, Intervention
from dynosim.sim.loop import Loop
from dynosim.sim.pilot import Pilot, true_frame
from dynosim.sim.results import Result, Tally
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario, with_layout
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.simulation import Simulation

Commands = Command | Mapping[int, Command] | None  # the first robot's, or any robots' by their numbers


class Episode:
    """One run of a scenario. Iterate over it for its frames, or call `run` for its result.

    Robots are numbered: 0 is the scenario's `robot`, and `other_robots` follow from 1. `mind`, `planner`, `flow` and
    `scene` are the first robot's.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        seed: The same seed gives the same episode.
        planner: A name or a class, in place of the scenario's. `Planner` itself leaves robot 0 to your commands.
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
        kind = planner if isinstance(planner, type) else None
        names: dict[str, Any] = {"planner": planner.__name__ if isinstance(planner, type) else planner, "prior": prior}
        if kind is Planner:
            scenario = loaded = load_scenario(scenario)
            others = enumerate(loaded.other_robots)
            names |= {f"other_robots.{index}.planner": other.planner or loaded.planner for index, other in others}
        self.scenario = with_layout(load_scenario(scenario, {key: name for key, name in names.items() if name}), seed)
        self.seed = seed
        self.simulation = simulation = Simulation(self.scenario, seed)
        self.pilots = [
            Pilot(simulation, robot, None if getattr(robot.settings, "planner", None) else kind)
            for robot in simulation.robots
        ]
        self._loop = Loop(simulation, self.pilots)
        self.mind: Mind | None = self.pilots[0].mind if self.pilots else None
        if kind is None:
            planner_class(self.scenario.planner)  # a misspelt name is an error even with no robot to plan for
        self.interventions: list[Intervention] = []  # since the last frame, which the next one will carry
        self.finished = False
        self.history = History()
        self._crowd_tally = Tally(None, self.scenario.dt)  # for a scenario without a robot

    @property
    def minds(self) -> list[Mind]:
        """Each robot's mind."""
        return [pilot.mind for pilot in self.pilots]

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

    def step(self, command: Commands = None) -> Frame:
        """One tick: sense, decide, move. A `command` takes the place of the planner's, and is not filtered.

        A `Command` is for the first robot. A dictionary such as `{0: Command(1.0), 2: Command()}` is for any of them.
        """
        return self.act(self.perceive(plan=dict.fromkeys(self._by_number(command), False)), command)

    def perceive(self, *, plan: bool | Mapping[int, bool] = True) -> Frame:
        """The first half of `step`: sense and decide. Look at the frame, then hand it to `act`.

        `plan=False` skips the first robot's planner. A dictionary such as `{2: False}` skips any robots' planners.
        """
        if self.finished:
            raise DynosimError("the episode is over; make a new one")
        self.finished = self.simulation.outcome is not None
        if not self.pilots:
            return true_frame(self.simulation)
        first, *others = self._loop.perceive(plan if isinstance(plan, Mapping) else {0: plan})
        assert first.observation
        for sentence, told in zip(first.observation.sentences, self.pilots[0].replies, strict=True):
            self.interventions.append(Intervention("said", sentence, told.summary))
        return replace(first, other_robots=tuple(others)) if others else first

    def act(self, frame: Frame, command: Commands = None) -> Frame:
        """The second half of `step`: move by the frame's plans, or by `command`. Returns the finished frame."""
        simulation, given = self.simulation, {n: checked_plan(each) for n, each in self._by_number(command).items()}
        frames = self._loop.act([frame, *frame.other_robots], given, is_last=self.finished)
        frame = frames[0] if frames else replace(frame, stage_ms=frame.stage_ms | self._loop.stage_ms)
        if self.interventions or frame.other_robots:
            frame = replace(frame, other_robots=tuple(frames[1:]), interventions=tuple(self.interventions))
            self.interventions = []
        if self.finished and simulation.crowd.stuck:
            warn(f"{simulation.crowd.stuck} of the people are stuck; look for a gap that is too narrow, or blocked")
        if not self.pilots:
            self._crowd_tally.add(frame)
        self.history.add(frame)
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
        self.simulation.stop()

    def attention(self, robot: int = 0) -> Floats:
        """At the last frame: rows of who attends, to whom and how much, by rows of the belief. The robot comes last."""
        return self.minds[robot].estimator.forecaster.attention() if self.pilots else np.empty((0, 3))

    def result(self) -> Result:
        """How the episode went, once it has ended: for the first robot, with the others' results in `other_robots`."""
        simulation = self.simulation
        if simulation.outcome is None:
            raise DynosimError("the episode is still running; call run(), or step it to its end")
        if not self.pilots:
            return self._crowd_tally.result(
                self.scenario, self.seed, simulation.outcome, simulation.time, simulation.crowd.stuck
            )
        first, *others = (pilot.result(self.seed) for pilot in self.pilots)
        return replace(first, other_robots=tuple(others))

    def _by_number(self, command: Commands) -> Mapping[int, Command]:
        if command is None or not self.pilots:
            return {}
        commands = command if isinstance(command, Mapping) else {0: command}
        for number in commands:
            if number not in range(len(self.pilots)):
                raise InputError(f"there is no robot {number!r}; they are numbered from 0 to {len(self.pilots) - 1}")
        return commands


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
    """Raise any error that would stop an episode from starting, without running the planner's code.

    A policy file holds no code, so it is tried on the first observation.
    """
    robots = scenario.per_robot() or [scenario]
    for own in robots:
        planner_class(own.planner)
    is_file = {number: is_policy_file(own.planner) for number, own in enumerate(robots)}
    others = enumerate(robots[1:])
    idle = {f"other_robots.{index}.planner": own.planner if is_file[index + 1] else "straight" for index, own in others}
    episode = Episode(load_scenario(scenario, idle), seed=seed, planner=None if is_file[0] else Planner)
    if any(is_file.values()):
        episode.perceive(plan=is_file)
