"""Any scenario as a Gymnasium environment: `gymnasium.make("dynosim/Navigation-v0", scenario=...)`."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.planners.navigator import Navigator
from dynosim.sim import assets
from dynosim.sim.episode import planner_context
from dynosim.sim.loading import ScenarioLike, load_scenario
from dynosim.sim.perception import Perception
from dynosim.sim.simulation import Simulation
from dynosim.training import observations
from dynosim.training.observations import Kind, Vector

SUCCESS_REWARD, COLLISION_REWARD = 10.0, -10.0
TIME_COST = 0.2  # per second


class NavigationEnv(gymnasium.Env[Vector, Vector]):
    """The reward is metres gained along the route, less a cost of time, with ±10 at the end."""

    metadata: dict[str, Any] = {"render_modes": []}  # noqa: RUF012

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
        lidar = {"sensors.lidar.enabled": True} if observation == "lidar" else {}
        self.scenario = load_scenario(scenario, {**(overrides or {}), **lidar})
        if self.scenario.robot is None or self.scenario.robot.goal is None:
            raise InputError(f"{self.scenario.name}: an environment needs a robot with a goal; add robot.goal")
        self.render_mode = render_mode
        self._body, self._kind, self._slots = self.scenario.robot, observation, people
        rest = (
            self.scenario.sensors.lidar.beams
            if observation == "lidar"
            else people * observations.PERSON_FEATURES[observation]
        )
        shape = (observations.ROBOT_FEATURES + rest,)
        self.observation_space = gymnasium.spaces.Box(-observations.LIMIT, observations.LIMIT, shape, np.float32)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (2,), np.float32)
        self._simulation: Simulation | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """With a seed, the episode is that of `dynosim run --seed`."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31, 2**62)) if seed is None else seed
        simulation = self._simulation = Simulation(self.scenario, seed)
        assert simulation.robot
        router = assets.router_for(simulation.world, self._body.radius)
        context = planner_context(simulation, self._body, seed)
        self._navigator = Navigator(simulation.stops, context, router, loop=self._body.loop)
        self._perception = None if self._kind == "truth" else Perception(simulation, self._body, simulation.robot, seed)
        return self._observe(simulation), {"seed": seed}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        simulation = self._simulation
        if simulation is None or simulation.robot is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        before = math.dist(simulation.robot.pose[:2], self._corner)
        simulation.step(observations.decode_action(action, self._body))
        reward = before - math.dist(simulation.robot.pose[:2], self._corner) - TIME_COST * self.scenario.dt
        outcome = simulation.outcome
        reward += SUCCESS_REWARD if outcome == "success" else COLLISION_REWARD if outcome == "collision" else 0.0
        info = {"outcome": outcome, "is_success": outcome == "success", "time": simulation.time} if outcome else {}
        return (
            self._observe(simulation),
            reward,
            outcome in ("success", "collision"),
            outcome in ("timeout", "done"),
            info,
        )

    def _observe(self, simulation: Simulation) -> Vector:
        robot, people = simulation.robot, simulation.people
        assert robot
        if self._perception is None:
            return observations.encode_people(robot.pose, robot.motion, self._route(robot.pose), people, self._slots)
        belief = self._perception.believe(
            self._perception.sensors.observe(simulation.time, robot, people), robot, people
        )
        route = self._route(belief.pose, belief.pose_covariance)
        if self._kind == "lidar" and belief.scan is not None:
            return observations.encode_lidar(belief, route, belief.scan)
        return observations.encode_belief(belief, route, self._slots)

    def _route(self, pose: Floats, covariance: Floats | None = None) -> Floats:
        route = self._navigator.route(pose, covariance)
        self._corner = route[0].tolist()
        return route
