"""What the Gymnasium and PettingZoo environments share: their arguments, episodes, rewards, pictures and copies."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from numpy.typing import ArrayLike

from dynosim.core.errors import InputError, warn
from dynosim.core.records import Command
from dynosim.core.settings import validated
from dynosim.planners.policy.observations import FLAT_INPUT, LIMIT, ObservationSettings, Observed, decode_action
from dynosim.rl.agents import ORACLE, Agent, Info, needs_belief, needs_mind_for_route
from dynosim.rl.draws import ScenarioDraws, Scenarios
from dynosim.sim.frames import Frame
from dynosim.sim.loop import Driver, Loop
from dynosim.sim.pilot import Pilot
from dynosim.sim.robots import robot_key
from dynosim.sim.scenarios.loading import load_scenario, with_layout
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.simulation import Simulation

if TYPE_CHECKING:
    from dynosim.viewer.drawing.painter import Painter

Reward = Callable[[Info], float]
Transition = tuple[Observed, float, bool, bool, Info]  # as Gymnasium's `step` gives it

_END_REWARDS = {"success": 10.0, "collision": -10.0}
_TIME_COST = 0.2  # per second
_PICTURE_SIZE = (640, 480)


def default_reward(info: Info) -> float:
    return float(info["progress"] - _TIME_COST * info["dt"] + _END_REWARDS.get(info.get("outcome", ""), 0.0))


class Task:
    """Robots are given by their numbers. With `all_robots` each one learns; otherwise only robot 0 does.

    The other arguments are those of `NavigationEnv`.
    """

    def __init__(
        self,
        scenario: Scenarios,
        *,
        all_robots: bool,
        reward: Reward | None = None,
        overrides: Mapping[str, Any] | None = None,
        ranges: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **layout: Any,
    ) -> None:
        self.settings = settings = validated(ObservationSettings, layout, "")
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"unknown render_mode '{render_mode}'; use 'rgb_array'")
        if reward is not None and not callable(reward):
            raise InputError("reward: give a function of a step's info, such as lambda info: info['progress']")
        for name, keys in (("overrides", overrides), ("ranges", ranges)):
            if not isinstance(keys, Mapping | None):
                raise InputError(f"{name}: give a dictionary by scenario key, such as {{'crowd.count': ...}}")
        needs: dict[str, Any] = ORACLE if settings.observation == "truth" else {}
        needs = needs | ({"sensors.lidar.enabled": True} if "lidar" in settings.parts else {})
        for key in sorted(needs.keys() & (ranges or {}).keys()):
            raise InputError(f"ranges: this observation sets {key} itself; remove that key")
        self.draws = ScenarioDraws(scenario, {**(overrides or {}), **needs}, ranges or {})
        self._reward, self.render_mode, self._all_robots = reward or default_reward, render_mode, all_robots
        self.learners = [own for each in self.draws.extremes for own in self._checked_learners(each)]
        beams = sorted({own.sensors.lidar.beams for own in self.learners})
        if settings.observation == "lidar" and len(beams) > 1:
            raise InputError(
                f"observation='lidar' has an entry for each beam, and these lidars have from {beams[0]} to "
                f"{beams[-1]}; use observation=['lidar'], which has a fixed size"
            )
        self.shapes = settings.shapes(beams[0])
        self.scenario = self.draws.scenarios[0]  # the episode's, and before any, the first
        self.metadata = {"render_modes": ["rgb_array"], "render_fps": round(1 / self.scenario.dt)}
        self.live: list[int] = []  # the learning robots that have not ended
        self._seed: int | None = None
        self._commands: list[dict[int, Command]] = []  # since the last reset
        self._drawn: set[int] = set()  # the steps that were rendered, from which the picture has its trails
        self._observations: dict[int, Observed] = {}

    def __getstate__(self) -> dict[str, Any]:
        """An episode holds solvers and sessions that cannot be copied, so what is kept is how to make it again."""
        return {key: part for key, part in vars(self).items() if key not in ("_loop", "_agents", "_frames", "_painter")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._seed is None:
            return
        self._begin(self.scenario, self._seed)
        for step, commands in enumerate([*state["_commands"], None]):
            if step in state["_drawn"]:
                self._follow()
            if commands is None or list(commands) != self.live:
                break
            self._advance(commands)
        if not data_equivalence(self._observations, state["_observations"], exact=True):
            warn("the environment's copy differs from it; a plug-in must draw only from its context's rng")

    def observation_space(self) -> gymnasium.Space[Any]:
        boxes: dict[str, gymnasium.Space[Any]] = {
            name: gymnasium.spaces.Box(-LIMIT, LIMIT, shape, np.float32) for name, shape in self.shapes.items()
        }
        return boxes[FLAT_INPUT] if self.settings.is_flat else gymnasium.spaces.Dict(boxes)

    def action_space(self) -> gymnasium.Space[Any]:
        return gymnasium.spaces.Box(-1.0, 1.0, (2,), np.float32)

    def reset(
        self, seed: int | None, rng: np.random.Generator, options: Mapping[str, Any] | None
    ) -> tuple[dict[int, Observed], Info]:
        """Without a seed, one is drawn from far above those that evaluations use."""
        seed = int(rng.integers(2**31, 2**62)) if seed is None else seed
        scenario, values = self.draws.draw(seed, (options or {}).get("scenario"))
        learners = self._learners(scenario)
        if any(needs_mind_for_route(self.settings, own) and not needs_belief(self.settings, own) for own in learners):
            scenario = scenario if self.settings.is_flat else load_scenario(scenario, ORACLE)
        self._begin(scenario, seed)
        return self._observations, {"seed": seed, "scenario": scenario.name} | ({"drawn": values} if values else {})

    def step(self, actions: Mapping[int, ArrayLike]) -> dict[int, Transition]:
        """`actions` has one for each of the `live` robots."""
        if not self.live:
            raise gymnasium.error.ResetNeeded("call reset() before step(), and again after an episode has ended")
        before, transitions = self._frames, {}
        self._advance({n: decode_action(actions[n], self._agents[n].robot.settings) for n in self.live})
        for number, observation in self._observations.items():
            frame = self._frames[number]
            info = self._agents[number].info(before[number], frame)
            ends = frame.outcome in ("success", "collision"), frame.outcome in ("timeout", "done")
            transitions[number] = observation, self._checked_reward(info), *ends, info
        return transitions

    def render(self) -> np.ndarray | None:
        if self.render_mode is None or self._seed is None:
            return None
        return self._follow().picture(self._whole_frame()).copy()

    def _learners(self, scenario: Scenario) -> Sequence[Scenario]:
        return scenario.per_robot() if self._all_robots else [scenario]

    def _checked_learners(self, scenario: Scenario) -> Sequence[Scenario]:
        learners = self._learners(scenario) or [scenario]
        for number, own in enumerate(learners):
            key, robot = robot_key(number), own.robot
            if robot is None or not (robot.goal or robot.tasks or robot.patrol):
                raise InputError(f"{scenario.name}: an environment needs a robot with a goal; add {key}.goal")
            if "lidar" in self.settings.parts and not own.sensors.lidar.enabled:
                raise InputError(f"{scenario.name}: the observation needs each lidar; enable that of {key}")
        return learners

    def _begin(self, scenario: Scenario, seed: int) -> None:
        self.live = []  # in case the episode cannot start
        simulation = Simulation(with_layout(scenario, seed), seed)
        count = len(simulation.robots) if self._all_robots else 1
        self._agents = [Agent(simulation, robot, self.settings) for robot in simulation.robots[:count]]
        pilots: list[Driver] = [agent.pilot for agent in self._agents]
        self._loop = Loop(simulation, pilots + [Pilot(simulation, robot, None) for robot in simulation.robots[count:]])
        self._painter: Painter | None = None
        self.scenario, self._seed, self._commands, self._drawn = scenario, seed, [], set()
        self._plans, self.live = dict.fromkeys(range(count), False), list(range(count))
        self._perceive()

    def _advance(self, commands: dict[int, Command]) -> None:
        frames = self._frames
        self._loop.act(frames, {n: self._agents[n].plan(frames[n], command) for n, command in commands.items()})
        self._commands.append(commands)
        self._perceive()

    def _perceive(self) -> None:
        self._frames = frames = self._loop.perceive(self._plans)
        self._observations = {number: self._agents[number].observe(frames[number]) for number in self.live}
        self.live = [number for number in self.live if frames[number].outcome is None]

    def _checked_reward(self, info: Info) -> float:
        try:
            reward = self._reward(info)
        except KeyError as error:
            if error.args and error.args[0] in ("outcome", "is_success", "collided_with", "cause"):
                raise InputError(f"reward: info has {error} only at the last step; use info.get({error})") from error
            raise
        try:
            if math.isfinite(number := float(reward)):
                return number
        except (TypeError, ValueError):
            pass
        raise InputError(f"reward: the function must give one finite number, but gave {reward!r:.60} for {info}")

    def _whole_frame(self) -> Frame:
        return replace(self._frames[0], other_robots=tuple(self._frames[1:]))

    def _follow(self) -> "Painter":
        from dynosim.viewer.drawing.painter import Painter
        from dynosim.viewer.drawing.stage import Stage

        assert self._seed is not None
        if self._painter is None:
            self._painter = Painter(Stage.of(self._loop.simulation, self._seed), _PICTURE_SIZE, panel=False)
        if len(self._commands) not in self._drawn:
            self._painter.follow(self._whole_frame())
            self._drawn.add(len(self._commands))
        return self._painter
