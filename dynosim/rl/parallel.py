"""Several learning robots in one scenario, with PettingZoo's Parallel API."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from dynosim.core.errors import InputError
from dynosim.planners.policy.observations import Observed, Vector
from dynosim.rl.agents import Info
from dynosim.rl.task import Task

ByAgent = dict[str, Any]


class ParallelNavigationEnv(ParallelEnv[str, Observed, Vector]):
    """`robot_0` is the scenario's `robot`, and `other_robots` follow. One that has ended stands, and is no agent."""

    def __init__(self, task: Task) -> None:
        self.task, self.render_mode = task, task.render_mode
        self.metadata = {"name": "dynosim_navigation_v0", "is_parallelizable": True, **task.metadata}
        count = 1 + max(len(scenario.other_robots) for scenario in task.draws.extremes)
        self.possible_agents = [f"robot_{number}" for number in range(count)]
        self.agents: list[str] = []
        self.observation_spaces = {name: task.observation_space() for name in self.possible_agents}
        self.action_spaces = {name: task.action_space() for name in self.possible_agents}
        self._rng = seeding.np_random()[0]

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, dict[str, Info]]:
        if seed is not None:
            self._rng = seeding.np_random(seed)[0]
        observations, info = self.task.reset(seed, self._rng, options)
        self.agents = self.possible_agents[: len(observations)]
        return dict(zip(self.agents, observations.values(), strict=True)), {name: dict(info) for name in self.agents}

    def step(self, actions: Mapping[str, Vector]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """An action for a robot that has ended is ignored."""
        names = self.possible_agents
        if not isinstance(actions, Mapping) or not {*self.agents} <= actions.keys() <= {*names}:
            given = list(actions) if isinstance(actions, Mapping) else type(actions).__name__
            raise InputError(f"give a dictionary with an action for each of {self.agents}, not {given}")
        steps = self.task.step({number: actions[names[number]] for number in self.task.live})
        self.agents = [names[number] for number in self.task.live]
        observations, rewards, terminations, truncations, infos = (
            {names[number]: step[field] for number, step in steps.items()} for field in range(5)
        )
        return observations, rewards, terminations, truncations, infos

    def render(self) -> np.ndarray | None:
        return self.task.render()
