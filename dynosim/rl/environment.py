"""Any scenario as a Gymnasium environment: `gymnasium.make("dynosim/Navigation-v0", scenario=...)`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np

from dynosim.core.errors import InputError, warn
from dynosim.core.records import Command
from dynosim.planners.base import Planner
from dynosim.rl import observations
from dynosim.rl.observations import Kind, Vector
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario

if TYPE_CHECKING:
    from dynosim.viewer.drawing.painter import Painter

SUCCESS_REWARD, COLLISION_REWARD = 10.0, -10.0
TIME_COST = 0.2  # per second
_PICTURE_SIZE = (640, 480)


class NavigationEnv(gymnasium.Env[Vector, Vector]):
    """The reward is metres gained along the route, less a cost of time, with ±10 at the end.

    It can be copied and pickled at any time, and the copy goes on identically. The copy replays the episode from its
    seed, which takes as long as those steps did.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`. Its robot needs a goal.
        observation: "belief" for the tracker's estimates, "lidar" for the scan, or "truth" for the people in range.
        people: How many of the nearest people an observation has room for.
        overrides: Scenario keys to change, as in {"crowd.count": 15}.
        render_mode: "rgb_array" or None.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "crossing",
        *,
        observation: Kind = "belief",
        people: int = 8,
        overrides: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
    ) -> None:
        observations.check_kind(observation)
        if people < 0:
            raise InputError(f"people is the number of slots in an observation, and cannot be {people}")
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"unknown render_mode '{render_mode}'; use 'rgb_array'")
        needs: dict[str, dict[str, Any]] = {
            "lidar": {"sensors.lidar.enabled": True},
            "truth": {"perception": "oracle", "prior": "cvm"},
        }
        self.scenario = load_scenario(scenario, {**(overrides or {}), **needs.get(observation, {})})
        self.metadata = self.metadata | {"render_fps": round(1 / self.scenario.dt)}
        robot = self.scenario.robot
        if robot is None or not (robot.goal or robot.tasks or robot.patrol):
            raise InputError(f"{self.scenario.name}: an environment needs a robot with a goal; add robot.goal")
        self.render_mode = render_mode
        self._body, self._kind, self._slots = robot, observation, people
        beams = self.scenario.sensors.lidar.beams
        rest = beams if observation == "lidar" else people * observations.PERSON_FEATURES[observation]
        shape = (observations.ROBOT_FEATURES + rest,)
        self.observation_space = gymnasium.spaces.Box(-observations.LIMIT, observations.LIMIT, shape, np.float32)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (2,), np.float32)
        self._episode: Episode | None = None
        self._painter: Painter | None = None
        self._commands: list[Command] = []  # since the last reset
        self._drawn: set[int] = set()  # the steps that were rendered, from which the picture has its trails

    def __getstate__(self) -> dict[str, Any]:
        """An episode holds solvers and sessions that cannot be copied, so what is kept is how to make it again."""
        state = {name: value for name, value in vars(self).items() if name != "_frame"}
        made = self._episode and (self._episode.scenario, self._episode.seed, self._observation())
        return state | {"_episode": made, "_painter": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_episode"] is None:
            return
        scenario, seed, observation = state["_episode"]
        episode = self._begin(scenario, seed)
        for step, command in enumerate([*state["_commands"], None]):
            if step in state["_drawn"]:
                self._follow(episode)
            if command is None or self._frame.outcome is not None:
                break
            self._advance(episode, command)
        if not np.array_equal(self._observation(), observation):
            warn("the environment's copy differs from it; a plug-in must draw only from its context's rng")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """With a seed, the episode is that of `dynosim run --seed`."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31, 2**62)) if seed is None else seed
        self._begin(self.scenario, seed)
        return self._observation(), {"seed": seed}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """One tick. An action is speed and turn rate, or a holonomic robot's two speeds, each from -1 to 1."""
        episode = self._episode
        if episode is None or self._frame.outcome is not None:
            raise gymnasium.error.ResetNeeded("call reset() before step(), and again after an episode has ended")
        simulation, before, route = episode.simulation, self._frame.robot, self._frame.route
        self._advance(episode, observations.decode_action(action, self._body))
        assert before and simulation.robot and route is not None
        gained = math.dist(before.pose[:2], route[0]) - math.dist(simulation.robot.pose[:2], route[0])
        reward = gained - TIME_COST * self.scenario.dt
        outcome = self._frame.outcome
        reward += SUCCESS_REWARD if outcome == "success" else COLLISION_REWARD if outcome == "collision" else 0.0
        info: dict[str, Any] = (
            {"outcome": outcome, "is_success": outcome == "success", "time": simulation.time} if outcome else {}
        )
        terminated, truncated = outcome in ("success", "collision"), outcome in ("timeout", "done")
        return self._observation(), reward, terminated, truncated, info

    def render(self) -> np.ndarray | None:
        """The viewer's own picture of the last observation, as (height, width, 3) bytes."""
        if self.render_mode is None or self._episode is None:
            return None
        return self._follow(self._episode).picture(self._frame).copy()

    def _begin(self, scenario: ScenarioLike, seed: int) -> Episode:
        self._episode, self._painter = Episode(scenario, seed=seed, planner=Planner), None
        self._commands, self._drawn = [], set()
        self._frame: Frame = self._episode.perceive(plan=False)
        return self._episode

    def _advance(self, episode: Episode, command: Command) -> None:
        frame = self._frame
        assert episode.mind and frame.belief and frame.route is not None
        episode.act(frame, episode.mind.controller.step(frame.belief, frame.route, command).command)
        self._commands.append(command)
        self._frame = episode.perceive(plan=False)

    def _follow(self, episode: Episode) -> "Painter":
        from dynosim.viewer.drawing.painter import Painter
        from dynosim.viewer.drawing.stage import Stage

        if self._painter is None:
            self._painter = Painter(Stage.of(episode.simulation, episode.seed), _PICTURE_SIZE, panel=False)
        if len(self._commands) not in self._drawn:
            self._painter.follow(self._frame)
            self._drawn.add(len(self._commands))
        return self._painter

    def _observation(self) -> Vector:
        belief, route = self._frame.belief, self._frame.route
        assert self._episode and self._episode.mind and belief and route is not None
        belief = self._episode.mind.controller.predict(belief)  # what a `PolicyPlanner` will get
        return observations.encode(self._kind, belief, route, self._slots)
