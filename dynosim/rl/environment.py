"""Any scenario as a Gymnasium environment: `gymnasium.make("dynosim/Navigation-v0", scenario=...)`."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from dynosim.planners.policy.observations import Observed, Vector
from dynosim.rl.agents import Info
from dynosim.rl.draws import ScenarioDraws, Scenarios
from dynosim.rl.task import Reward, Task
from dynosim.sim.scenarios.scenario import Scenario


class NavigationEnv(gymnasium.Env[Observed, Vector]):
    """Robot 0 learns, and any others drive themselves. docs/learning.md describes the observations and `info`.

    It can be copied and pickled at any time, and the copy goes on identically. The copy replays the episode from its
    seed, which takes as long as those steps did.

    Args:
        scenario: A built-in's or a suite's name, a YAML file, a dictionary or a `Scenario`; or a list of those, from
            which each reset draws one. The robot needs a goal.
        observation: A list of "truth", "belief", "forecast", "lidar" and "route", for a dictionary of a fixed size.
            "truth", "belief" or "lidar" alone gives one flat vector.
        people: How many of the nearest people an observation has room for.
        beams: The sectors to which the lidar is resampled, in a dictionary.
        scans: How many scans a dictionary holds, the newest included.
        reward: A function of each step's `info`. By default, the progress less a cost of time, with ±10 at the end.
        overrides: Scenario keys to change, as in {"crowd.count": 15}.
        ranges: Scenario keys to draw at each reset: between the ends of a tuple, or among the items of a list.
        render_mode: "rgb_array" or None.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenarios = "crossing",
        *,
        observation: str | Sequence[str] = "belief",
        people: int = 8,
        beams: int = 64,
        scans: int = 3,
        reward: Reward | None = None,
        overrides: Mapping[str, Any] | None = None,
        ranges: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.task = Task(
            scenario,
            all_robots=False,
            observation=observation,
            people=people,
            beams=beams,
            scans=scans,
            reward=reward,
            overrides=overrides,
            ranges=ranges,
            render_mode=render_mode,
        )
        self.render_mode, self.metadata = render_mode, self.task.metadata
        self.observation_space, self.action_space = self.task.observation_space(), self.task.action_space()

    @property
    def scenario(self) -> Scenario:
        """The present episode's. One that is assigned is used as it is, from the next reset on."""
        return self.task.scenario

    @scenario.setter
    def scenario(self, scenario: Scenarios) -> None:
        self.task.draws = ScenarioDraws(scenario, {}, {})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observed, Info]:
        """With a seed, the episode is that of `dynosim run --seed`. The option `scenario` chooses one by its name."""
        super().reset(seed=seed)
        observations, info = self.task.reset(seed, self.np_random, options)
        return observations[0], info

    def step(self, action: Vector) -> tuple[Observed, float, bool, bool, Info]:
        """One tick. An action is speed and turn rate, or a holonomic robot's two speeds, each from -1 to 1."""
        return self.task.step({0: action})[0]

    def render(self) -> np.ndarray | None:
        """The viewer's own picture of the last observation, as (height, width, 3) bytes."""
        return self.task.render()
